"""Each area gets the colour of its own estimate, whatever the order of the shapes."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib import colormaps
from numpy.testing import assert_allclose
from shapely import MultiPolygon, box

import bayesfrail as bf

MEANS = {"a": 80.0, "b": 84.0, "c": 81.0}


@pytest.fixture
def life():
    means = np.add.outer(list(MEANS.values()), [0, 0]) - [[0, 4], [0, 0], [0, -3]]
    values = means + np.linspace(-1, 1, 101)[None, :, None, None] * [1, -1]
    coords = {"area": list(MEANS), "sex": ["female", "male"]}
    draws = xr.DataArray(values, coords, ["chain", "draw", "area", "sex"], name="life expectancy")
    return bf.Estimate(draws, unit="years", subject="population")


@pytest.fixture
def shapes():
    islands = MultiPolygon([box(0, 0, 0.4, 1), box(0.6, 0, 1, 1)])
    boxes = [islands, *(box(x, 0, x + 1, 1) for x in (1, 2, 3))]
    return gpd.GeoDataFrame({"Area": list("cxab")}, geometry=boxes, index=[7, 5, 3, 1])


def colour_at(ax, x):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())
    column, row = ax.transData.transform((x, 0.5)).astype(int)
    return pixels[len(pixels) - row, column] / 255


@pytest.mark.parametrize("as_index", [False, True])
def test_each_shape_has_its_areas_colour(life, shapes, as_index):
    shapes = shapes.set_index("Area") if as_index else shapes
    ax = life.sel(sex="female").plot(kind="map", shapes=shapes)
    for x, share in {0.2: 0.25, 0.8: 0.25, 2.5: 0.0, 3.5: 1.0}.items():
        assert_allclose(colour_at(ax, x), colormaps["viridis"](share), atol=0.01)
    assert_allclose(colour_at(ax, 1.5)[:3], 0.85, atol=0.01)
    assert "Grey areas" in " ".join(ax.texts[0].get_text().split())


def test_each_sex_has_a_map_on_one_scale(life, shapes):
    women, men, _ = life.plot(kind="map", shapes=shapes).figure.axes
    assert [women.get_title(), men.get_title()] == ["female", "male"]
    assert_allclose(colour_at(women, 2.5), colormaps["viridis"](0.5), atol=0.01)
    assert_allclose(colour_at(men, 2.5), colormaps["viridis"](0.0), atol=0.01)


def test_a_gap_is_hatched_where_its_interval_holds_zero(life, shapes):
    ax = life.contrast("sex", "female", "male").plot(kind="map", shapes=shapes)
    (hatched,) = (shown for shown in ax.collections if shown.get_hatch())
    assert [path.get_extents().x0 for path in hatched.get_paths()] == [3]
    assert_allclose(colour_at(ax, 2.5), colormaps["PuOr_r"](1.0), atol=0.01)


def test_what_cannot_be_mapped_is_named(life, shapes):
    for options, message in [
        ({"shapes": shapes.iloc[1:]}, "lack the area 'c'"),
        ({"shapes": shapes.rename(columns={"Area": "id"})}, "rename"),
        ({"shapes": None}, "GeoDataFrame"),
        ({"shapes": shapes, "sort": True}, "Leave those out"),
        ({"shapes": shapes, "ax": plt.subplots()[1]}, r"sel\(sex='female'\)"),
        ({"shapes": shapes, "kind": "interval"}, 'kind="map"'),
    ]:
        with pytest.raises(bf.DataError, match=message):
            life.plot(**{"kind": "map"} | options)
