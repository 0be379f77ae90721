"""Many values from a small grid, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayesfrail as bf
from bayesfrail.hazards.components import simple_hazard
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.survival import ModelSurvival
from bayesfrail.numerics.chebyshev import interpolated
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.prediction import integration

POINTS = list(np.random.default_rng(0).normal(0, 0.2, (3, 20_000)))


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_a_smooth_function_is_right_to_the_stated_digits(axes):
    def smooth(columns):
        return np.exp(columns[0]) * np.cos(sum(columns))

    assert_allclose(interpolated(smooth, POINTS[:axes]), smooth(POINTS[:axes]), atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    "function",
    [
        lambda columns: np.abs(columns[0] - 0.1),
        lambda columns: np.abs(columns[0]),
        lambda columns: np.sign(columns[1]),
        lambda columns: np.where(columns[0] > 0.5, np.inf, 1),
    ],
    ids=["kink", "even kink", "odd jump", "infinite"],
)
def test_a_rough_function_is_refused(function):
    mirrored = [np.r_[x, -x] for x in POINTS[:2]]
    assert interpolated(function, mirrored) is None


def test_many_life_expectancies_match_the_closed_form_without_an_integral_each(monkeypatch):
    slope = 0.1 + 0.02 * POINTS[0]
    level = -4.5 - 30 * slope + POINTS[1]
    rows, area = [], integration._of_block
    monkeypatch.setattr(integration, "_of_block", lambda *a: rows.append(len(a[2])) or area(*a))
    p = {"origin": 35.0, "level": level, "slope": slope}
    mortality = Mortality.of(NUMPY, simple_hazard(bf.Gompertz(), None), p)
    found = integration.years_lived(ModelSurvival(mortality), 30.0)
    z = np.exp(level + 30 * slope) / slope
    assert_allclose(found, np.exp(z) * special.exp1(z) / slope, rtol=1e-8)
    assert sum(rows) < 500
