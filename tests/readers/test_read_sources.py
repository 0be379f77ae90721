"""The Human Mortality Database, CDC WONDER and NCHS linked mortality files."""

import numpy as np
import pandas as pd
import pytest

import bayesfrail as bf

INF = float("inf")
CELLS = "2000 0 10.5 12 22.5\n2000 1-4 0.00 . .\n2000 5+ 30 40 70\n"


def hmd(folder, name, title, cells=CELLS):
    (folder / name).write_text(f"{title}\n\n  Year  Age  Female  Male  Total\n{cells}")
    return folder / name


def test_hmd_pair(tmp_path):
    deaths = hmd(tmp_path, "d.txt", "France, Total Population, Deaths (period 5x1)")
    lived = "2000 0 100 200 300\n2000 1-4 0 . .\n2000 5+ 300 400 700\n"
    exposures = hmd(tmp_path, "e.txt", "France, Total Population, Exposure to risk", lived)
    expected = {
        "year": [2000] * 6,
        "age": [0, 1, 5] * 2,
        "width": [1, 4, INF] * 2,
        "sex": ["female"] * 3 + ["male"] * 3,
        "deaths": [10.5, 0, 30, 12, np.nan, 40],
        "exposure": [100, 0, 300, 200, np.nan, 400],
    }
    pd.testing.assert_frame_equal(bf.read_hmd(deaths, exposures), pd.DataFrame(expected))

    for pair, message in [
        ((exposures, deaths), "Deaths file first"),
        ((hmd(tmp_path, "a", "", lived), hmd(tmp_path, "b", "")), "more deaths than years"),
        ((deaths, hmd(tmp_path, "c", "Italy, Exposure to risk", lived)), "of Italy"),
        ((deaths, hmd(tmp_path, "cExposures_5x1.txt", "", lived)), "periods or cohorts"),
        ((deaths, hmd(tmp_path, "f", "", lived.replace("5+", "5-9 1 1 2\n2000 10+"))), "groups"),
        ((hmd(tmp_path, "g", "", CELLS[:20]),), "stops before"),
        ((hmd(tmp_path, "h", "", CELLS.replace("30", "x")),), "Line 6 of h"),
        ((hmd(tmp_path, "i", "", CELLS * 2),), "twice"),
    ]:
        with pytest.raises(bf.DataError, match=message):
            bf.read_hmd(*pair)


def test_hmd_grouped_cohorts(tmp_path):
    path = hmd(tmp_path, "m", "Italy, Death rates (cohort 5x5)", CELLS.replace("2000", "1900-1904"))
    assert bf.read_hmd(path).loc[0, ["cohort", "year_width", "rate"]].tolist() == [1900, 5, 10.5]


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("BGR.Deaths_1x1.title_stripped", "deaths"),
        ("BGR.Deaths_1x1", "deaths"),
        ("BGR.Exposures_1x1", "exposure"),
        ("CAN.Deaths_5x1", "deaths"),
        ("CAN.Mx_5x1", "rate"),
        ("NLD.Deaths_1x1", "deaths"),
        ("NLD.Exposures_1x1", "exposure"),
    ],
)
def test_real_hmd_files(shared, name, column):
    path = shared / f"files/hmd/{name}.txt"
    raw = pd.read_csv(path, sep=r"\s+", skiprows=0 if "stripped" in name else 2, na_values=".")
    table = bf.read(path)
    assert list(table) == ["year", "age", "width", "sex", column]
    ages = [0, 1, *range(5, 111, 5)] if "5x1" in name else list(range(111))
    for sex, rows in table.groupby("sex"):
        np.testing.assert_allclose(rows[column], raw[sex.title()], rtol=1e-14)
        assert list(rows["year"]) == list(raw["Year"])
        assert list(rows["age"]) == ages * raw["Year"].nunique()
        assert list(rows["width"]) == [*np.diff(ages), INF] * raw["Year"].nunique()


def test_real_hmd_pairs_and_life_table(shared):
    folder = shared / "files/hmd"
    with pytest.warns(bf.FitWarning, match="1 year that only one file has: 2021"):
        cells = bf.read_hmd(
            folder / "BGR.Deaths_1x1.title_stripped.txt", folder / "BGR.Exposures_1x1.txt"
        )
    assert len(cells) == 74 * 111 * 2
    assert cells.set_index(["sex", "year", "age"]).loc["male", 1947, 1].tolist() == [
        1,
        2298.13,
        73050.36,
    ]
    with pytest.raises(bf.DataError, match="'deaths' and 'rate'"):
        bf.read_hmd(folder / "CAN.Deaths_5x1.txt", folder / "CAN.Mx_5x1.txt")

    table = bf.read_hmd(folder / "USA.fltper_1x1.txt")
    assert len(table) == 90 * 111
    assert table.iloc[-1].tolist() == [
        2022,
        110,
        INF,
        "female",
        0.70416,
        1,
        1.42,
        10,
        10,
        15,
        15,
        1.42,
    ]
    assert table.loc[0, ["lx", "Lx", "ex"]].tolist() == [100000, 96130, 62.8]


def test_real_wonder_export(shared):
    path = shared / "files/other/cdc_wonder.txt"
    message = "5 rows with no stated age, 20 rows with no population, 18 rows of a partial year"
    with pytest.warns(bf.FitWarning, match=message):
        cells = bf.read_wonder(path)
    assert list(cells) == ["year", "age", "width", "deaths", "exposure"]
    assert list(cells["age"]) == [0, 1, *range(5, 85, 5)] * 4
    assert list(cells["width"]) == [1, 4, *[5] * 16] * 4
    raw = pd.read_csv(path, sep="\t", nrows=115, na_values=["Not Applicable", "Suppressed"])
    usable = raw[raw["Population"].notna() & (raw["Year Code"] < 2022)]
    np.testing.assert_equal(
        cells[["year", "deaths", "exposure"]].values,
        usable[["Year Code", "Deaths", "Population"]].values,
    )
    everything = bf.read(path)
    np.testing.assert_equal(
        everything[["deaths", "population"]].values, raw[["Deaths", "Population"]].values
    )
    assert everything.loc[21, ["age", "width"]].tolist() == [100, INF]


def test_wonder_totals_and_suppressed_deaths(tmp_path):
    path = tmp_path / "export.csv"
    path.write_text(
        "Notes,State,State Code,Sex,Sex Code,Single-Year Ages,Single-Year Ages Code,Deaths,"
        "Population,Crude Rate\n"
        ',"Alaska","02","Male","M","1 year","1",Suppressed,500,Suppressed\n'
        ',"Alaska","02","Male","M","85+ years","85+",15,100,Unreliable\n'
        '"Total","Alaska","02","Male","M",,,20,600,Unreliable\n'
        '"---"\n"Show Zero Values: False"\n'
    )
    with pytest.warns(bf.FitWarning, match="1 row of totals.*suppressed.*1 row.*hides rows"):
        cells = bf.read_wonder(path)
    assert cells.iloc[1].tolist() == ["Alaska", "02", "male", 85, INF, 15, 100]
    assert list(cells["deaths"].isna()) == [True, False]
    assert len(bf.read_wonder(path, keep_all=True)) == 3


@pytest.mark.parametrize("reader", [bf.read_hmd, bf.read_wonder])
def test_an_ordinary_table_is_sent_to_read(tmp_path, reader):
    (tmp_path / "a.csv").write_text("age,deaths\n1,2\n")
    with pytest.raises(bf.DataError, match=r"use read\(\)"):
        reader(tmp_path / "a.csv")


# Deaths are counted with cut and uniq; 21012 died between the two releases.
@pytest.mark.parametrize(
    ("release", "deaths", "person"),
    [(2011, 732, (False, 91)), (2015, 1094, (True, 128))],
)
def test_real_nchs_layouts(shared, release, deaths, person):
    path = shared / f"files/nchs/NHANES_2003_2004_MORT_{release}_PUBLIC.dat"
    links = bf.read(path).set_index("id")
    assert (len(links), links["eligible"].sum(), links["died"].sum()) == (10122, 5610, deaths)
    assert tuple(links.loc[21012, ["died", "months_interview"]]) == person
    assert links.loc[21015].tolist() == [True, True, "heart disease", 24, 24]


def test_real_nchs_people_match_the_reference(shared):
    folder = shared / "files/nchs"
    with pytest.warns(bf.FitWarning, match="4,512 not eligible.*223 whose age.*2 with zero months"):
        people = bf.read_nchs(
            folder / "NHANES_2003_2004_MORT_2015_PUBLIC.dat", folder / "DEMO_C.XPT"
        )
    assert len(people) == 5610 - 223
    assert (people["exit"] > people["entry"]).all()
    reference = pd.read_csv(shared / "reference/nhanes.csv").query("id <= 31126")
    ours = people.set_index("id").loc[reference["id"]].assign(male=lambda p: p["sex"] == "male")
    np.testing.assert_allclose(
        ours[["entry", "exit", "died", "male", "psu", "stratum"]].to_numpy(float),
        reference[["entry", "exit", "event", "male", "psu", "stratum"]],
        atol=1e-9,
    )
    ratio = ours["survey_weight"].to_numpy() / reference["w"].to_numpy()
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-9)


def test_nchs_later_cycles_and_examinations(tmp_path):
    records = [
        ("10   ..", " 26 24"),
        ("1100200", "  0  ."),
        ("10   ..", " 12 12"),
        ("3.   ..", "  .  ."),
    ]
    text = "".join(f"{100001 + i:<14}{a:<28}{b}\n" for i, (a, b) in enumerate(records))
    path = tmp_path / "links.dat"
    path.write_text(text)
    demographics = pd.DataFrame(
        {"seqn": range(100001, 100005), "RIDAGEYR": [60, 70, 80, 50]}
    ).assign(SDDSRVYR=9, RIAGENDR=2, WTINT2YR=5, WTMEC2YR=7, SDMVSTRA=1, SDMVPSU=1)
    with pytest.warns(
        bf.FitWarning, match="1 not eligible.*1 whose age.*1 with zero.*2 with an age"
    ):
        people = bf.read_nchs(path, demographics)
    np.testing.assert_allclose(people["exit"], [60.5 + 26 / 12, 70.5 + 1 / 24])
    assert (list(people["died"]), people["cause"][1]) == ([False, True], "cancer")

    with pytest.warns(bf.FitWarning, match="1 not examined.*1 with a top-coded age"):
        people = bf.read_nchs(path, demographics, start="exam", top_coded="keep")
    np.testing.assert_allclose(
        people[["entry", "exit", "survey_weight", "top_coded"]].to_numpy(float),
        [[60.5 + 2 / 12, 60.5 + 26 / 12, 7, 0], [80, 81, 7, 1]],
    )

    with pytest.raises(bf.DataError, match="same cycle"):
        bf.read_nchs(path, demographics.assign(seqn=range(4)))
    with pytest.raises(bf.DataError, match="lack 'SDMVPSU'"):
        bf.read_nchs(path, demographics.drop(columns="SDMVPSU"))
    path.write_text(text[:47])
    with pytest.raises(bf.DataError, match="Line 1 of"):
        bf.read_nchs(path, demographics)


def test_real_lexis_triangles(shared):
    path = shared / "files/hmd/HUN.Deaths_lexis.txt"
    raw = pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".")
    table = bf.read_hmd(path)
    assert list(table) == ["year", "age", "width", "cohort", "sex", "deaths"]
    men = table.query("sex == 'male'")
    np.testing.assert_allclose(men[["year", "cohort", "deaths"]], raw[["Year", "Cohort", "Male"]])


def test_triangles_are_summed_to_meet_squares(tmp_path):
    r_factors = "2000 0 2000 1 2 3\n2000 0 1999 4 . .\n2000 1+ . 5 6 11\n"
    deaths = tmp_path / "Deaths_lexis.txt"
    deaths.write_text(f"Year Age Cohort Female Male Total\n{r_factors}")
    lived = hmd(tmp_path, "e", "Exposure to risk", "2000 0 10 20 30\n2000 1+ 50 60 110\n")
    np.testing.assert_equal(bf.read_hmd(deaths, lived)["deaths"].values, [5, 5, np.nan, 6])
    np.testing.assert_equal(bf.read(deaths)["cohort"].values, [2000, 1999, np.nan] * 2)


@pytest.mark.parametrize("reader", [bf.read, bf.read_hmd])
@pytest.mark.parametrize("last", [100, 110])
def test_a_last_age_without_its_plus_is_open(tmp_path, reader, last):
    year = f"YEAR {last - 1} 0.5 0.4 0.5 10 4 8 20 2\nYEAR {last} 0.5 1 2 6 6 12 12 2\n"
    rows = year.replace("YEAR", "2000") + year.replace("YEAR", "2001")
    (tmp_path / "t.txt").write_text(f"Year Age mx qx ax lx dx Lx Tx ex\n{rows}")
    assert list(reader(tmp_path / "t.txt")["width"]) == [1, INF] * 2


def test_hmd_files_without_ages(tmp_path):
    (tmp_path / "b.txt").write_text("Italy, Births (1-year)\n\nYear Female Male Total\n2000 4 5 9")
    expected = {"year": [2000, 2000], "sex": ["female", "male"], "births": [4, 5]}
    assert bf.read(tmp_path / "b.txt").to_dict("list") == expected


def test_wonder_names_the_ages_and_deaths_that_it_loses(shared):
    with pytest.warns(bf.DataWarning, match="31% of the deaths are lost.*all ages from 85 on"):
        bf.read_wonder(shared / "files/wonder/single_years_of_age.txt")


def provisional(folder, years=None):
    chosen = f'"Year/Month: {years}"\n' if years else ""
    (folder / "pooled.txt").write_text(
        '"Notes"\t"Sex"\t"Sex Code"\tDeaths\tPopulation\n\t"Male"\t"M"\t15\t1000\n"---"\n'
        f'"Dataset: Provisional Mortality Statistics, 2018 through Last Week"\n{chosen}'
        '"Group By: Sex"\n"---"\n"5. Deaths occurring through"\n"July 02, 2022 as of July 10."\n'
    )
    return folder / "pooled.txt"


# Half a year is missing, of five years or of two.
@pytest.mark.parametrize("reader", [bf.read, bf.read_wonder])
@pytest.mark.parametrize(
    ("years", "share"), [(None, "10.0%"), ('2021; 2022 (provisional"\n"and partial)', "24.9%")]
)
def test_wonder_warns_of_a_pooled_partial_year(tmp_path, reader, years, share):
    with pytest.warns(bf.DataWarning, match=f"partial year.*too low, by about {share}"):
        reader(provisional(tmp_path, years))


def test_wonder_pools_whole_years_and_refuses_a_partial_one_alone(tmp_path):
    whole_years = provisional(tmp_path, "2020; 2021 (provisional)")
    assert list(bf.read_wonder(whole_years)["exposure"]) == [1000]
    with pytest.raises(bf.DataError, match="no population for a whole year"):
        bf.read_wonder(provisional(tmp_path, "2022 (provisional and partial)"))


@pytest.mark.parametrize("reader", [bf.read, lambda path: bf.read_wonder(path, keep_all=True)])
def test_wonder_as_a_spreadsheet_saves_it(tmp_path, reader):
    (tmp_path / "export.csv").write_text(
        "My query;;;;;\n\nNotes;Sex;Sex Code;Deaths;Population;\n"
        ";Male;M;15.0;1,200;\n;;;15;1200;\n---;;;;;\n"
    )
    table = reader(tmp_path / "export.csv")
    assert table[["deaths", "exposure", "notes"]].to_numpy().tolist() == [
        [15, 1200, ""],
        [15, 1200, "Total"],
    ]


def test_the_deaths_that_top_coding_costs_are_counted(shared):
    files = [
        shared / "files/nchs" / x for x in ("NHANES_2011_2012_MORT_2019_PUBLIC.dat", "DEMO_G.XPT")
    ]
    with pytest.warns(bf.DataWarning) as caught:
        kept, everyone = (bf.read_nchs(*files, top_coded=x)["died"].sum() for x in ("drop", "keep"))
    assert f"with {everyone - kept} of the {everyone} deaths" in str(caught[0].message)


def test_a_year_with_the_previous_years_population_is_named(shared):
    with pytest.warns(bf.DataWarning, match="population of 2021 repeats the previous year's"):
        bf.read_wonder(shared / "files/other/cdc_wonder.txt")
