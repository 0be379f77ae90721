"""The term spatial(area): its prior, its maps, and what it gains."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special

import bayesfrail as bf
from bayesfrail.api.fit import fitted_of
from bayesfrail.diagnostics.pointwise import pointwise
from bayesfrail.likelihood.exact import observations_of
from bayesfrail.numerics.namespace import NUMPY

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")


def lattice(side):
    """Return the pairs of a square's cells that share an edge."""
    cells = np.arange(side * side).reshape(side, side)
    pairs = [np.column_stack([x[:, :-1].ravel(), x[:, 1:].ravel()]) for x in (cells, cells.T)]
    return pd.DataFrame(np.vstack(pairs), columns=["area", "neighbour"])


def table(effects, rng, years=100, tilts=0.0):
    """Simulate Gompertz deaths by single ages, with these effects of areas at age 75."""
    index = pd.MultiIndex.from_product([range(len(effects)), range(60, 90)])
    df = index.to_frame(index=False, name=["area", "age"])
    x = df["age"] + 0.5 - 75
    own = np.asarray(effects)[df["area"]] + (tilts + np.zeros(len(effects)))[df["area"]] * x
    df["exposure"] = years * rng.lognormal(0, 0.5, len(effects))[df["area"]]
    return df.assign(deaths=rng.poisson(df["exposure"] * np.exp(-3.5 + 0.1 * x + own)))


def model(df, neighbours, **formulas):
    counts = bf.Counts(df, age="age", deaths="deaths", exposure="exposure")
    maps = None if neighbours is None else {"area": neighbours}
    formulas = {"level": "spatial(area)"} | formulas
    return bf.Model(counts, frailty=None, origin=60, neighbours=maps, **formulas)


def pairs_of(model):
    return model._routes.design.spec.special_terms[0].pairs


@pytest.fixture
def df():
    return table(np.zeros(9), np.random.default_rng(0))


# Two parts, a chain of three and a ring of four with a chord, and the islands 3 and 8.
PAIRS = [(0, 1), (1, 2), (4, 5), (5, 6), (6, 7), (7, 4), (4, 6)]


class TestPrior:
    @pytest.mark.parametrize("share", [0.3, 1 - 1e-9])
    def test_its_covariance_is_that_of_bym2(self, df, share):
        expected = np.eye(9)
        for part in ([0, 1, 2], [4, 5, 6, 7]):
            borders = np.array([[(a, b) in PAIRS or (b, a) in PAIRS for b in part] for a in part])
            inverse = linalg.pinvh(np.diag(borders.sum(axis=1)) - borders)
            expected[np.ix_(part, part)] = inverse / np.exp(np.log(np.diag(inverse)).mean())
        parametrisation = model(df, PAIRS)._routes.parametrisation
        free = parametrisation.medians() | {
            "level_spatial_area_sd_scaled": np.array([0.2]),
            "level_spatial_area_share": np.array([share]),
        }
        free = {name: np.tile(value, (18, 1)) for name, value in free.items()}
        free["level_spatial_area_z_0"], free["level_spatial_area_smooth_z"] = np.hsplit(
            np.eye(18), 2
        )
        (root,) = parametrisation.coefficients(NUMPY, free)["level_spatial_area"]
        assert_allclose(
            root.T @ root, 0.04 * ((1 - share) * np.eye(9) + share * expected), atol=1e-12
        )

    def test_a_new_area_varies_as_an_island_does(self, df):
        priors = {"level_spatial_area_sd": bf.Prior("Uniform", lower=0.2, upper=0.2001)}
        prior = model(df, PAIRS, priors=priors).prior_predictive(seed=1, draws=4000)
        logs = np.log(prior.hazard(70, at={"area": [3, 8, "new"]}).draws)
        for other in (8, "new"):
            difference = logs.sel(area=str(other)) - logs.sel(area="3")
            assert difference.std() == pytest.approx(0.2 * np.sqrt(2), rel=0.05)

    def test_the_share_needs_a_prior_between_0_and_1(self, df):
        priors = {"level_spatial_area_share": bf.Prior("HalfNormal", sigma=1)}
        with pytest.raises(bf.DataError, match="between 0 and 1"):
            model(df, PAIRS, priors=priors)


class TestMaps:
    def test_pairs_may_come_in_any_order_twice_or_as_text(self, df):
        once = pairs_of(model(df, PAIRS))
        twice = pd.DataFrame([*PAIRS, *((b, a) for a, b in PAIRS), (3, 3), (8, None)])
        assert pairs_of(model(df, twice)) == once
        assert pairs_of(model(df, pd.DataFrame(PAIRS).astype(str))) == once

    def test_the_summary_names_the_islands(self, df):
        notes = model(df, PAIRS).fit(seed=1, draws=50, progress=False).summary().notes
        assert "The map of area has 7 pairs of neighbours, and 2 islands with none: 3, 8." in notes

    @pytest.fixture
    def squares(self):
        geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
        places = [0, 1, 2, 4, 6, 7, 9, 11, 13, 14]  # along a line; the last has no data
        boxes = [shapely.box(x, 0, x + 1, 1) for x in places]
        return geopandas.GeoDataFrame({"Area": range(10)}, geometry=boxes)

    def test_shapes_that_touch_are_neighbours(self, df, squares):
        assert pairs_of(model(df, squares[::-1])) == ((0, 1), (1, 2), (4, 5))
        assert pairs_of(model(df, squares.set_index("Area"))) == ((0, 1), (1, 2), (4, 5))

    def test_an_area_that_the_shapes_lack_is_named(self, df, squares):
        with pytest.raises(bf.DataError, match="lack the area '4'"):
            model(df, squares.drop(index=4))
        with pytest.raises(bf.DataError, match="need a column 'area'"):
            model(df, squares.rename(columns={"Area": "code"}))

    @pytest.mark.parametrize(
        ("neighbours", "formulas", "message"),
        [
            ([*PAIRS, (2, 19)], {}, "names '19', which the data do not have"),
            (pd.DataFrame(np.eye(9)), {}, "two columns of labels"),
            ("pairs.csv", {}, "two columns of labels"),
            ([(1, 1)], {}, "no two of the data's area border"),
            (None, {}, 'neighbours={"area": pairs}'),
            (PAIRS, {"level": "(1 | area)"}, "which no formula uses"),
            (PAIRS, {"slope": "spatial(area)"}, "goes in level= or shape="),
            (PAIRS, {"level": "spatial(area, by=age)"}, "one column and nothing else"),
        ],
    )
    def test_mistakes_are_named(self, df, neighbours, formulas, message):
        with pytest.raises(bf.DataError, match=message):
            model(df, neighbours, **formulas)

    def test_too_many_areas_are_refused(self):
        df = table(np.zeros(1001), np.random.default_rng(0))
        with pytest.raises(bf.DataError, match="1,000 in shape="):
            model(df, PAIRS, shape="spatial(area)")

    def test_denmarks_shapes_give_its_published_pairs(self, shared):
        geopandas = pytest.importorskip("geopandas")
        folder = shared / "files" / "areas"
        df = denmark(folder, "2010-14")
        shapes = geopandas.read_file(folder / "denmark.geojson").rename(columns={"id": "area"})
        published = pd.read_csv(folder / "denmark_neighbours.csv")
        assert pairs_of(danish_model(df, shapes)) == pairs_of(danish_model(df, published))


def test_group_effects_add_a_plain_term_of_the_same_areas(df):
    both = model(df, PAIRS, level="spatial(area) + (1 | area)")
    fit = both.fit(seed=1, draws=50, progress=False)
    effects = fit.group_effects("area").draws
    logs = np.log(fit.hazard(70, by="area").draws)
    assert_allclose(effects.sel(area=2) - effects.sel(area=5), logs.sel(area=2) - logs.sel(area=5))


def smooth_map(side, rng):
    """Return a few long waves with an SD of 0.12, and a little noise."""
    x, y = np.divmod(np.arange(side * side), side)
    waves = sum(
        np.cos(a * x + b * y + phase)
        for a, b, phase in zip(*rng.normal(0, 0.3, (2, 5)), rng.uniform(0, 7, 5), strict=True)
    )
    return 0.12 * (waves - waves.mean()) / waves.std() + rng.normal(0, 0.02, side * side)


def gaussian_field(side, rng):
    """Return effects with an SD of 0.12, whose correlation is exp(−distance/6)."""
    places = np.column_stack(np.divmod(np.arange(side * side), side))
    distance = np.linalg.norm(places[:, None] - places, axis=-1)
    field = np.linalg.cholesky(np.exp(-distance / 6)) @ rng.normal(size=side * side)
    return 0.12 * (field - field.mean()) / field.std()


def errors_and_coverage(fit, truth):
    logs = np.log(fit.hazard(75, by="area").draws).stack(sample=["chain", "draw"]).to_numpy()
    lower, upper = np.quantile(logs, [0.025, 0.975], axis=1)
    return logs.mean(axis=1) - truth, (lower < truth) & (truth < upper)


@pytest.mark.parametrize(
    ("maps", "draw_map"),
    [
        (1, smooth_map),
        pytest.param(30, smooth_map, marks=pytest.mark.slow),
        pytest.param(30, gaussian_field, marks=pytest.mark.slow),
    ],
)
def test_on_a_smooth_map_it_errs_less_than_independent_effects(maps, draw_map):
    results = {"spatial(area)": [], "(1 | area)": []}
    for seed in range(maps):
        rng = np.random.default_rng(seed)
        effects = draw_map(12, rng)
        df = table(effects, rng, years=50)
        for level, found in results.items():
            fit = model(df, lattice(12) if "spatial" in level else None, level=level).fit(
                seed=seed, draws=500, progress=False
            )
            found.append(errors_and_coverage(fit, effects - 3.5))
    (errors, covered), (plain_errors, _) = (np.hstack(found) for found in results.values())
    ratio = np.sqrt(np.mean(errors**2) / np.mean(plain_errors**2))
    print(f"ratio of errors {ratio:.3f}, coverage {covered.mean():.3f}")
    assert ratio <= 0.85
    assert maps == 1 or covered.mean() >= 0.92
    # Long waves are smoother than any draw from the prior, and so get intervals that are too wide.
    assert draw_map is smooth_map or covered.mean() <= 0.98


def test_a_smooth_map_of_the_rise_with_age_is_found_by_the_shape():
    rng = np.random.default_rng(0)
    tilts = smooth_map(8, rng) / 10
    df = table(np.zeros(64), rng, years=400, tilts=tilts)
    fit = model(df, lattice(8), shape="spatial(area)").fit(seed=1, draws=300, progress=False)
    young, old = np.log(fit.hazard([63, 87], by="area").draws).transpose("age", ...)
    rise = ((old - young) / 24).mean(["chain", "draw"])
    assert np.corrcoef(rise, tilts)[0, 1] > 0.9
    assert fit.summary().loc["shape_spatial_area_share", "lower"] > 0.5


def denmark(folder, period):
    df = pd.read_csv(folder / "denmark.csv.gz").query("sex != 'b' and period == @period")
    df = df.assign(area=df["id"], age=np.minimum(df["age"] // 5 * 5, 90)).query("age >= 30")
    df = df.groupby(["area", "sex", "age"], as_index=False)[["death", "exposure"]].sum()
    return df.assign(width=np.where(df["age"] == 90, np.inf, 5))


def danish_model(df, neighbours):
    counts = bf.Counts(df, age="age", width="width", deaths="death", exposure="exposure")
    level = "sex + (1 | area)" if neighbours is None else "sex + spatial(area)"
    maps = None if neighbours is None else {"area": neighbours}
    return bf.Model(counts, level=level, shape="sex", frailty=None, origin=30, neighbours=maps)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.03, 0.5])
def test_it_predicts_denmarks_held_out_deaths_no_worse(shared, share):
    """A random share of the deaths is fitted, and the others are held out."""
    folder = shared / "files" / "areas"
    df = denmark(folder, "2010-14").query("exposure > 0")
    maps = pd.read_csv(folder / "denmark_neighbours.csv"), None
    gains = []
    for seed in range(5):
        kept = np.random.default_rng(seed).binomial(df["death"].astype(int), share)
        fitted = df.assign(death=kept, exposure=share * df["exposure"])
        held = df.assign(death=df["death"] - kept, exposure=(1 - share) * df["exposure"])
        scores = []
        for neighbours in maps:
            fit = danish_model(fitted, neighbours).fit(seed=seed, draws=500, progress=False)
            spec = fitted_of(fit).spec
            design = danish_model(held, neighbours)._routes.design.under(spec)
            points = observations_of(design).points()
            everyone = np.arange(len(points.weight))
            blocks = pointwise(design, points, everyone, fitted_of(fit).posterior.coefficients)
            scores.append(sum(special.logsumexp(block, axis=0).sum() for block in blocks))
        gains.append(scores[0] - scores[1])
    print(f"gains in the log score {np.round(gains, 1)}")
    assert np.mean(gains) > -2 * np.std(gains, ddof=1) / np.sqrt(len(gains))
