"""Many tabulated curves on shared panels, against SciPy's solution of the survival's equation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate

import bayesfrail as bf
from bayesfrail.hazards.components import simple_hazard
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.survival import ModelSurvival
from bayesfrail.hazards.terms import Shape
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.prediction import integration

KNOTS = np.array([40.0, 55, 70, 85, 100])
COUNT = 3000


def reference(level, values, variance, makeham, start, stop):
    """Solve for H and the years lived together, from the origin at 40."""
    spline = interpolate.CubicSpline(KNOTS - 40, values, bc_type="natural")
    slope = 0.1 + spline(60, 1)

    def rate(x):
        later = slope * (min(x, 90) - 60) + max(slope, 0.1) * max(x - 90, 0)
        return np.exp(level + (0.1 * x + spline(x) if x < 60 else 6 + values[-1] + later))

    def log_alive(x, H):
        return -makeham * x - (np.log1p(variance * H) / variance if variance else H)

    before = integrate.quad(rate, 0, start, points=KNOTS - 40, epsrel=1e-12)[0]

    def change(x, y):
        return rate(x), np.exp(log_alive(x, y[0]) - log_alive(start, before))

    span = start, min(stop, 400)
    return integrate.solve_ivp(change, span, [before, 0], "DOP853", rtol=1e-11, atol=1e-12).y[1, -1]


@pytest.mark.parametrize(("start", "stop"), [(0, np.inf), (27.5, 52), (62, np.inf), (95, np.inf)])
@pytest.mark.parametrize(("variance", "makeham"), [(0, 0), (0.5, 0.002)])
def test_years_lived_are_those_of_each_curve(start, stop, variance, makeham):
    rng = np.random.default_rng(0)
    level = rng.normal(-6.5, 0.3, (COUNT, 1))
    level[1] = -1  # whose lives are too short for the others' panels
    values = rng.normal(0, 0.1, (len(KNOTS), COUNT, 1))
    frailty = bf.Gamma() if variance else None
    hazard = simple_hazard(bf.Gompertz(), frailty, makeham=bool(makeham), knots=KNOTS)
    p = {"origin": 40.0, "level": level, "slope": 0.1, "variance": variance, "makeham": makeham}
    p |= dict(zip(Shape(KNOTS).declare()[0].entry_names, values, strict=True))
    survival = ModelSurvival(Mortality.of(NUMPY, hazard, p).tabulated())
    found = integration.years_lived(survival, start, stop)[:, 0]
    for row in (0, 1, 2, level.argmin()):
        expected = reference(level[row, 0], values[:, row, 0], variance, makeham, start, stop)
        assert_allclose(found[row], expected, rtol=2e-7)
