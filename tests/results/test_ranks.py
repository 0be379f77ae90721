"""Ranks in each draw."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf


def estimate(means, **options):
    values = np.random.default_rng(0).normal(means, 1, (4, 5000, *np.shape(means)))
    coords = {"area": np.arange(np.shape(means)[0]) + 101, "sex": ["female", "male"]}
    draws = xr.DataArray(values, coords, ["chain", "draw", "area", "sex"], name="life expectancy")
    return bf.Estimate(draws, unit="years", subject="population", **options)


def test_the_mean_rank_counts_the_chances_of_being_passed():
    means = np.array([[80, 79], [81, 75], [80.5, 76], [90, 70]])
    passed = stats.norm.cdf((means[None] - means[:, None]) / np.sqrt(2)).sum(axis=1) + 0.5
    ranks = estimate(means).rank("area")
    assert_allclose(ranks.summary()["mean"], passed.ravel(), atol=0.02)
    assert ranks.summary().loc[(104, "female"), ["lower", "upper"]].tolist() == [1, 1]
    assert_allclose(estimate(means).rank("area", ascending=True).draws, 5 - ranks.draws)
    assert "Rank 1 is the highest of 4" in repr(ranks)
    assert (ranks.unit, ranks.title) == ("", "Rank by life expectancy")


def test_a_gaps_ranks_have_no_sign_and_numbered_areas_are_no_curve():
    ranks = estimate(np.arange(10).reshape(5, 2)).contrast("sex", "female", "male").rank("area")
    assert "prob_positive" not in ranks.summary()
    assert ranks.plot(sort=True).get_ylabel() == "area"


def test_ties_share_their_ranks_and_undefined_draws_have_none():
    same = estimate(np.zeros((3, 2))) * 0
    assert np.all(same.rank("area").draws == 2)
    same.draws[0, 0, 0, 0] = np.nan
    assert np.isnan(same.rank("area").draws[0, 0, :, 0]).all()


@pytest.mark.parametrize(
    ("dim", "message"), [("region", "not spread over"), ("area", "two or more")]
)
def test_ranks_need_levels(dim, message):
    with pytest.raises(bf.DataError, match=message):
        estimate(np.zeros((1, 2))).rank(dim)
