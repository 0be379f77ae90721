"""The command gives the API's numbers, plain errors, and a folder that is whole or untouched."""

import base64
import csv
import re
import shlex
import signal
import subprocess
import sys
import warnings
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import competing
import life_tables as tables
import numpy as np
import pandas as pd
import pytest

import bayesfrail as bf
from bayesfrail.cli import inputs, main, run
from bayesfrail.cli.messages import in_flags
from bayesfrail.cli.options import SECTIONS
from bayesfrail.cli.output import write_csv

ROOT = Path(__file__).parents[2]
PEOPLE = "--entry entry --exit exit --event died"
MLE = f"people.csv {PEOPLE} --origin 60 --frailty none --method mle"
ODD = {"male": "$5 to $10 <script>alert(1)</script>", "female": "=1+1 女"}


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    bf.datasets.channing().to_csv("people.csv", index=False)

    def call(line):
        return main(["fit", *shlex.split(line)]), *capsys.readouterr()

    # A suite that a shell starts in the background inherits an ignored Ctrl-C.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield call
    signal.signal(signal.SIGINT, inherited)


def lives(df=None, **options):
    df = bf.datasets.channing() if df is None else df
    return bf.Lifetimes(df, **{"entry": "entry", "exit": "exit", "event": "died", **options})


def contents(folder):
    return {str(p): p.is_file() and p.read_bytes() for p in Path(folder).rglob("*")}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_leads_with_the_hazard_ratios(command):
    assert command(f"{MLE} --level sex --out results")[0] == 0
    text = Page("results/report.html").text
    assert text.index("Hazard ratios") < text.index("Estimates")
    expected = bf.Model(lives(), level="sex", origin=60, frailty=None).mle().hazard_ratios()
    np.testing.assert_allclose(
        pd.read_csv("results/hazard_ratios.csv")["hazard_ratio"], expected["hazard_ratio"]
    )


def test_hazard_ratios_that_are_refused_are_left_out_with_a_warning(command):
    df = bf.datasets.channing()
    # Each row's product is positive, but not with one column moved to the other side of 0.
    sign = np.where(np.arange(len(df)) % 2, 1, -1)
    x, y = sign * np.random.default_rng(0).uniform(1, 2, (2, len(df)))
    df.assign(x=x, y=y).to_csv("people.csv", index=False)
    status, out, err = command(f"{MLE} --level 'x + np.log(x * y)' --out results")
    assert status == 0 and "Log-likelihood" in out
    assert "The hazard ratios are left out" in err
    assert "The hazard ratios are left out" in Page("results/report.html").text
    assert not Path("results/hazard_ratios.csv").exists()


@pytest.mark.parametrize("options", ["", "--frailty gamma --variance sex"])
def test_a_model_without_a_covariate_for_a_ratio_does_not_warn_of_that(command, options):
    status, out, err = command(f"{MLE} {options}")
    assert status == 0 and "hazard ratios" not in (out + err).lower()


def test_a_fit_prints_the_apis_table_and_writes_its_results(command):
    df = bf.datasets.channing()
    df = df.assign(sex=df["sex"].astype(str).map(ODD))
    df.assign(unused=["refused", *range(len(df) - 1)]).to_csv("people.csv", index=False)
    status, out, err = command(
        f"people.csv {PEOPLE} --level sex --origin 60 --by sex --age 65 --seed 1 --draws 50 "
        "--prior 'central_slope=Normal(mu=0.1, sigma=0.02)' --out a/results/"
    )
    priors = {"central_slope": bf.Prior("Normal", mu=0.1, sigma=0.02)}
    model = bf.Model(lives(bf.read("people.csv")), level="sex", origin=60, priors=priors)
    with pytest.warns(bf.FitWarning) as heard:
        expected = model.fit(seed=1, draws=50, progress=False).life_expectancy(65, by="sex")
    assert status == 0 and repr(expected) in out
    assert err.count("Warning: ") == len(heard) and "Raise --draws" in err and ".py" not in err

    assert sorted(p.name for p in Path().iterdir()) == ["a", "people.csv"]
    assert repr(bf.load("a/results/fit.nc").life_expectancy(65, by="sex")) == repr(expected)
    table = pd.read_csv("a/results/life_expectancy.csv", index_col="sex")
    assert list(table.index) == [ODD["male"], "'" + ODD["female"]]
    np.testing.assert_allclose(table, expected.summary(), rtol=1e-12)
    assert pd.read_csv("a/results/rates.csv")["deaths"].sum() == 175

    page = Page("a/results/report.html")
    for text in ("457 people, 175 deaths", "Normal(mu=0.1, sigma=0.02)", "R-hat", "Raise --draws"):
        assert text in page.text
    assert ODD["male"] in page.text and not page.tags & {"script", "link"}
    figures = [link.removeprefix("data:image/svg+xml;base64,") for link in page.links]
    texts = ["".join(ElementTree.fromstring(base64.b64decode(x)).itertext()) for x in figures]
    assert len(texts) == 5 and all(ODD["male"] in text for text in texts[:4])


def test_parquet_streams_and_a_drawn_seed_repeats_the_run(command, monkeypatch):
    bf.datasets.channing().to_parquet("people.parquet")
    monkeypatch.setattr(inputs, "read", None)
    line = f"people.parquet {PEOPLE} --level sex --origin 60 --at SEX=Male --draws 20 --age 70,80"
    status, out, _ = command(f"{line} --max-age 100 --out results")
    assert status == 0 and "in partitions" in out and "sex male" in out
    seed = re.search(r"Seed: (\d+)", out)[1]
    assert command(f"{line} --max-age 100 --seed {seed}")[1] == out
    assert f"--seed {seed}" in Page("results/report.html").text


@pytest.mark.parametrize("more", ["--in-memory", "--id id", "--level 'scale(id)'", "--na 999"])
def test_parquet_is_read_whole_where_options_need_that(command, more):
    bf.datasets.channing().to_parquet("people.parquet")
    status, out, _ = command(f"{MLE.replace('.csv', '.parquet')} {more}")
    assert status == 0 and "457 people" in out and "partitions" not in out


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("--frailty gamma", {"frailty": bf.Gamma()}),
        ("--baseline demoivre --omega 115", {"baseline": bf.DeMoivre(115)}),
        ("--baseline piecewise --cuts 75,85", {"baseline": bf.Piecewise([75, 85])}),
        ("--baseline Weibull --slope sex", {"baseline": bf.Weibull(), "slope": "sex"}),
    ],
)
def test_maximum_likelihood_prints_the_apis_table(command, line, options):
    expected = bf.Model(lives(), **{"level": "sex", "origin": 60, "frailty": None} | options).mle()
    status, out, err = command(f"{MLE} --level sex {line}")
    assert (status, err) == (0, "")
    assert out.split("Wald")[0] == repr(expected).split("Wald")[0]


def test_the_readers_and_the_datas_options_are_passed_on(command):
    df = bf.datasets.channing()
    df = df.assign(w=df["id"] % 3 + 1, sex=df["sex"].astype(object).mask(df.index < 4))
    expected = bf.Model(lives(df, weights="w", missing="drop"), level="sex", frailty=None).mle()
    saved = df.assign(entry=df["entry"] * 12, exit=df["exit"] * 12, died=df["died"] + 1)
    saved.rename(columns=str.upper).to_csv("odd.txt", sep="\t", decimal=",", na_rep="refused")
    status, out, _ = command(
        rf"odd.txt {PEOPLE} --event-label 2 --unit months --weights w --level sex --missing drop "
        r"--na refused --sep '\t' --decimal , --frailty none --method mle"
    )
    assert status == 0 and "4 rows with missing values dropped" in " ".join(out.split())
    assert f"Log-likelihood {expected.log_likelihood:.4f}" in out


def test_counts_with_a_trend(command):
    cells = pd.MultiIndex.from_product([range(60, 90), [1990, 2000]], names=["x", "year"])
    cells = cells.to_frame().assign(e=1e5)
    cells["d"] = 1e5 * np.exp(-10 + 0.1 * (cells["x"] + 0.5) - 0.02 * (cells["year"] - 1999.5))
    cells.to_csv("cells.csv", index=False)
    line = "cells.csv --cell-age x --deaths d --exposure e --year year --level 'I(period - 2000)'"
    assert command(f"{line} --frailty none --method mle --out results")[0] == 0
    estimates = pd.read_csv("results/parameters.csv")["estimate"]
    np.testing.assert_allclose(estimates, [-10, -0.02, 0.1], rtol=1e-5)


def test_maximum_likelihood_says_what_it_does_not_use(command):
    status, _, err = command(f"{MLE} --by sex --seed 1")
    assert status == 0 and "does not use --seed, --by" in err


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        (f"poeple.csv {PEOPLE}", 1, "Did you mean 'people.csv'?"),
        (f"people.csv {PEOPLE} --level sx", 1, "no column 'sx'. Did you mean 'sex'?"),
        (
            "people.csv --entry exit --exit entry --event died",
            1,
            "as --follow-up in place of --exit",
        ),
        ("people.csv --exit exit", 1, "who died as --event"),
        (f"people.csv {PEOPLE} --level '__import__(os)'", 1, "cannot call"),
        (f"people.csv {PEOPLE} --by sex", 1, "no covariate 'sex'"),
        (f"people.csv {PEOPLE} --level sex --at sex=mael", 1, "Did you mean 'male'?"),
        (f"people.csv {PEOPLE} --origin 60 --age 50", 1, "origin"),
        (f"people.csv {PEOPLE} --draws 0", 1, "--draws must be a whole number"),
        (f"people.csv {PEOPLE} --out people.csv/results", 1, "people.csv is a file"),
        (f"people.csv {PEOPLE} --levle sex", 2, "--level"),
        (f"people.csv {PEOPLE} --age old", 2, "not a list of numbers"),
        (f"people.csv {PEOPLE} --cuts 70", 2, "goes with --baseline piecewise"),
        (f"people.csv {PEOPLE} --deaths died", 2, "not both"),
        (f"people.csv {PEOPLE} --prior a=1", 2, "Write a prior as in"),
        (f"people.csv {PEOPLE} --save-rows", 2, "needs --out"),
    ],
)
def test_errors_are_one_paragraph_and_come_before_sampling(
    command, line, status, message, monkeypatch
):
    monkeypatch.setattr(bf.Model, "fit", None)
    result, out, err = command(line)
    assert (result, out) == (status, "")
    assert err.startswith("Error: ") and err.count("\n") == 1 and message in err
    assert [path.name for path in Path().iterdir()] == ["people.csv"]


def test_advice_names_flags_and_leaves_the_users_words():
    message = (
        "First rows, by index: 3 (entry=60.0, exit='a) id=1'); 7 (entry=61.0). Of "
        """'level[origin=Peru]', pass unit="days", missing=['not known'] or missing="drop"."""
    )
    assert in_flags(message) == (
        "First rows, counting the data's rows from 0: 3 (entry=60.0, exit='a) id=1'); 7 "
        "(entry=61.0). Of 'level[origin=Peru]', pass --unit days, --na 'not known' or "
        "--missing drop."
    )
    assert in_flags("Pass skip=[4, 155] or decimal='.'.") == (
        "Pass --skip 4 --skip 155 or --decimal '.'."
    )


def test_no_cell_is_a_formula_and_numbers_stay_numbers(tmp_path):
    labels = ["=A1", "+1", "-x", "@SUM(A1)", " =A1", "\t=A1", "a;=A1", -3]
    table = pd.DataFrame({"mean": -1.5}, pd.Index(labels, name="=name"))
    write_csv(tmp_path / "table.csv", table)
    with (tmp_path / "table.csv").open() as stream:
        rows = list(csv.reader(stream, quoting=csv.QUOTE_NONNUMERIC))
    cells = ["'=name", *(f"'{label}" for label in labels[:-2]), "a;=A1", -3]
    assert rows == [[cell, -1.5 if i else "mean"] for i, cell in enumerate(cells)]


def test_a_second_run_replaces_its_own_files_and_no_others(command):
    command(f"{MLE} --out results")
    report = Path("results/report.html")
    report.write_text(report.read_text().replace('content="param', 'content="fit.nc param'))
    for name in ("fit.nc", "job.log"):
        Path("results", name).write_text("earlier")
    assert command(f"{MLE} --level sex --out results")[0] == 0
    left = {p.name for p in report.parent.iterdir()}
    assert left == {"job.log", "hazard_ratios.csv", "parameters.csv", report.name}
    assert "sex=male" in Path("results/parameters.csv").read_text()

    Path("results/rates.csv").write_text("the user's own")
    before = contents(".")
    status, _, err = command(f"{MLE} --out results")
    assert status == 1 and "holds 'rates.csv'" in err and contents(".") == before


@pytest.mark.parametrize("out", ["results", "new/results"])
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_while_writing_leaves_nothing_behind(command, stop, out, monkeypatch):
    command(f"{MLE} --out results")
    before = contents(".")
    monkeypatch.setattr(run.Report, "write", lambda *_: signal.raise_signal(stop))
    status, _, err = command(f"{MLE} --level sex --out {out}")
    assert status == 128 + stop and "Traceback" not in err and contents(".") == before


@pytest.mark.parametrize("trouble", ["signal", "error"])
def test_trouble_between_two_moves_leaves_one_whole_run(command, trouble, monkeypatch):
    command(f"{MLE} --out results")
    before, rename, calls = contents("."), Path.rename, []

    def troubled(source, target):
        calls.append(source)
        if len(calls) == 4 and trouble == "error":
            raise OSError(5, "Input/output error", str(source))
        if len(calls) == 4:
            signal.raise_signal(signal.SIGINT)
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", troubled)
    status = command(f"{MLE} --level sex --out results")[0]
    after = contents(".")
    if trouble == "error":
        assert status == 1 and after == before
    else:
        assert status == 130 and after.keys() == {*before, "results/hazard_ratios.csv"}
        assert all(b"sex=male" in after[f"results/{n}"] for n in ("parameters.csv", "report.html"))


def test_help_loads_no_heavy_library():
    script = Path(sys.executable).with_name("bayesfrail")
    done = subprocess.run(
        [sys.executable, "-X", "importtime", script, "fit", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--survey-weights" in done.stdout
    loaded = set(re.findall(r"\| +(\w+)", done.stderr))
    assert "click" in loaded and not loaded & {"pymc", "pytensor", "nutpie", "matplotlib", "h5py"}


def test_the_manual_names_every_option_and_no_other():
    manual = (ROOT / "docs" / "command-line.md").read_text()
    options = [one for own in SECTIONS.values() for one in own]
    flags = {flag for one in options for flag in one.opts + one.secondary_opts}
    assert set(re.findall(r"--[a-z][a-z-]*", manual)) == flags | {"--help"}


def test_a_shape_on_a_standard_closed_with_its_rates(command):
    us = tables.us_rates()
    us.to_csv("us.csv", index=False)
    line = f"people.csv {PEOPLE} --origin 60 --level sex --shape 1 --baseline standard --seed 1"
    code, out, err = command(f"{line} --rates us.csv --rates-by sex --close-at 95 --age 75 --out r")
    assert (code, "Warning" in err) == (0, False)
    fit = bf.load("r/fit.nc")
    expected = fit.life_expectancy(75, close_with=bf.Rates(us, by="sex"), close_at=95)
    assert repr(expected) in out
    assert "Standard baseline, Gamma frailty, a smooth shape" in Page("r/report.html").text


def test_a_spline_by_maximum_likelihood(command):
    model = bf.Model(lives(), baseline=bf.Spline([70, 82, 95]), frailty=None, origin=60)
    out = command(f"{MLE} --baseline spline --knots 70,82,95")[1]
    assert f"Log-likelihood {model.mle().log_likelihood:.4f}" in out


def test_the_observed_life_table(command):
    line = f"people.csv {PEOPLE} --method observed --by sex --age 75 --max-age 95 --seed 1"
    code, _, err = command(f"{line} --level sex --out r")
    assert code == 0
    assert "fits no model, so it does not use --level" in err
    expected = bf.observed(lives(), by="sex", seed=1).life_expectancy(75, by="sex", max_age=95)
    written = pd.read_csv("r/life_expectancy.csv")
    np.testing.assert_allclose(written["mean"], expected.summary()["mean"])
    assert pd.read_csv("r/rates.csv")["deaths"].sum() == 175


def test_a_life_table_of_the_hmd_as_rates(command, shared):
    file = shared / "files" / "hmd" / "USA.fltper_1x1.txt"
    line = f"{MLE} --baseline standard --rates {shlex.quote(str(file))}"
    assert "Standard baseline" in command(f"{line} --rates-year 1970")[1]
    assert "choose a --rates-year" in command(line)[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--shape sex", "--baseline spline and --knots"),
        ("--baseline spline", "needs its ages"),
        ("--knots 70,80", "goes with --baseline spline"),
        ("--baseline standard", "needs a table of death rates"),
        ("--rates people.csv", "goes with --baseline standard or --close-at"),
        ("--baseline standard --rates people.csv", "In people.csv: The table has no column 'rate'"),
    ],
)
def test_curves_and_rates_that_lack_something(command, options, message):
    code, _, err = command(f"{MLE} {options}")
    assert code != 0
    assert message in " ".join(err.split())


def test_a_fits_own_warnings_are_printed_in_flags_and_shown_in_the_report(command):
    df = tables.us_rates().query("sex == 'male' and 30 <= age < 95")
    df = df.assign(exposure=1e6 * np.exp(-df["rate"].cumsum())).eval("deaths = exposure * rate")
    df.to_csv("cells.csv", index=False)
    cells = "cells.csv --cell-age age --deaths deaths --exposure exposure --growth 0.01"
    status, _, errors = command(f"{cells} --seed 1 --age 65 --out results")
    assert status == 0
    for text in (errors, Page("results/report.html").text):
        assert re.search(r"does not fit by age.* years .*Pass --shape 1", text)
        assert "simplefilter" not in text
    assert "Extrapolated beyond the data's ages, 30 to 95" in text
    assert "--baseline spline with --knots" in command(f"{cells} --method mle")[2]


def test_completed_years_have_a_flag(command):
    df = bf.datasets.channing()
    df = df.assign(entry=df["entry"] // 1, exit=df["exit"] // 1)
    df.to_csv("people.csv", index=False)
    assert "pass --completed-years" in command(MLE)[2]
    result = bf.Model(lives(df, completed_years=True), origin=60, frailty=None).mle()
    assert f"{result.log_likelihood:.4f}" in command(f"{MLE} --completed-years")[1]


@pytest.mark.slow
def test_causes_healthy_years_and_their_gaps(command):
    bf.datasets.flchain()[::4].to_csv("causes.csv", index=False)
    bf.datasets.diabetes_prevalence().to_csv("prevalence.csv", index=False)
    status, out, _ = command(
        "causes.csv --entry entry --exit exit --cause cause --level sex --origin 50 --age 65 "
        "--by sex --max-age 90 --without cancer --gap sex=female,male --prevalence prevalence.csv "
        "--draws 100 --seed 1 --out out"
    )
    assert status == 0
    assert "For the population, without cancer" in out

    def means(name):
        return pd.read_csv(f"out/{name}.csv")["mean"]

    assert means("years_lost").sum() + means("life_expectancy").sum() == pytest.approx(50)
    assert means("gap_by_cause").sum() == pytest.approx(means("gap")[0])
    assert -means("healthy_years").diff()[1] == pytest.approx(means("gap_in_healthy_years")[0])
    assert (means("without") > means("life_expectancy")).all()
    assert len(means("incidence")) == 8
    assert "Not shown" not in Path("out/report.html").read_text(encoding="utf-8")


def test_an_excess_since_entry(command):
    bf.datasets.diabetes()[::4].to_csv("patients.csv", index=False)
    nation = bf.datasets.denmark()
    nation.assign(rate=nation["deaths"] / nation["exposure"]).to_csv("rates.csv", index=False)
    status, out, _ = command(
        "patients.csv --entry entry --exit exit --event died --cohort birth --level entry "
        "--baseline weibull --frailty none --time since_entry --background --rates rates.csv "
        "--rates-by sex --age 60 --at period=2005 --draws 100 --seed 1 --out out"
    )
    assert status == 0
    assert "For the patients" in out
    assert "longest follow-up" in Page("out/report.html").text
    fit = bf.load("out/fit.nc")
    with warnings.catch_warnings(action="ignore"):
        expected = fit.relative_survival(60, to=65).summary()["mean"].iloc[0]
    assert pd.read_csv("out/relative_survival.csv")["mean"][0] == pytest.approx(expected)


def test_counts_by_cause_without_a_law(command):
    competing.cells().to_csv("cells.csv", index=False)
    line = "cells.csv --cell-age age --width width --deaths deaths --exposure exposure"
    status, out, _ = command(f"{line} --cause cause --method observed --gap male=0,1 --draws 50")
    assert status == 0
    assert "Parts of the gap in life expectancy (male 0 − 1)" in out
    status, _, err = command(f"{line} --cause cause --without cancr")
    assert status != 0
    assert "Did you mean 'cancer'" in err


def test_known_rates_may_have_labels_for_ages(command):
    rates = pd.DataFrame({"age": ["60-69", "70-79", "80+"], "rate": [0.015, 0.04, 0.12]})
    rates.to_csv("rates.csv", index=False)
    status, out, _ = command(f"{MLE} --baseline standard --rates rates.csv")
    standard = bf.Standard(bf.Rates(rates.assign(age=[60, 70, 80], w=[10, 10, np.inf]), width="w"))
    expected = bf.Model(lives(), baseline=standard, origin=60, frailty=None).mle()
    assert status == 0 and f"{expected.log_likelihood:.4f}" in out


def test_a_makeham_term_takes_a_formula_whose_column_is_read(command):
    law = bf.Law(
        bf.Gompertz(), origin=60, level=-5, slope=0.12, makeham=np.repeat([0.01, 0.04], 2000)
    )
    df = law.simulate(entry=60, seed=1).assign(group=np.repeat(["a", "b"], 2000))
    df.to_csv("people.csv", index=False)
    assert command(f"{MLE} --makeham-formula group --out results")[0] == 0
    expected = bf.Model(lives(df), origin=60, frailty=None, makeham="group").mle().estimates
    written = pd.read_csv("results/parameters.csv", index_col=0)["estimate"]
    assert "log_makeham[group=b]" in written
    np.testing.assert_allclose(written[expected.index], expected, rtol=1e-6)


def test_a_slope_of_zero_gives_the_standardised_mortality_ratio(command):
    pd.DataFrame({"age": [0], "width": [np.inf], "rate": [0.05]}).to_csv("rates.csv", index=False)
    assert command(f"{MLE} --baseline standard --rates rates.csv --slope 0 --out results")[0] == 0
    df = bf.datasets.channing()
    expected_deaths = 0.05 * (df["exit"] - df["entry"]).sum()
    level = pd.read_csv("results/parameters.csv")["estimate"].item()
    assert np.exp(level) == pytest.approx(df["died"].sum() / expected_deaths, rel=1e-4)


def test_neighbours_come_from_a_file_of_pairs(command):
    df = bf.datasets.channing()
    df.assign(wing=np.arange(len(df)) % 3).to_csv("people.csv", index=False)
    pd.DataFrame({"wing": [0], "next": [1]}).to_csv("pairs.csv", index=False)
    ages = ["--entry", "entry", "--exit", "exit", "--event", "died", "--origin", "60"]
    spatial = ["--level", "spatial(wing)", "--neighbours", "wing=pairs.csv", "--draws", "50"]
    assert main(["fit", "people.csv", *ages, *spatial, "--out", "spatial"]) == 0
    (saved,) = Path("spatial").glob("*.nc")
    assert "level_spatial_wing_share" in bf.load(saved).summary().index
