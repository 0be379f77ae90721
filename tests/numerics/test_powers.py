"""Sums of powers, against the powers themselves."""

from math import factorial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.powers import Power


@pytest.mark.parametrize(("degree", "width"), [(2, 7), (3, 7), (3, 45), (4, 7)])
def test_the_sums_give_the_power_at_any_distance(degree, width):
    rng = np.random.default_rng(0)
    f, z, distances = rng.normal(size=(3, 5000)), *(rng.normal(size=(width, n)) for n in (5000, 4))
    power = Power.of(degree, width, 2, 10**6)
    sums = power.sums(f, z)
    expected = (distances.T @ z) ** degree @ f.T / factorial(degree)
    single_precision = 1e-5 * np.abs(expected).max()
    assert_allclose(power.at_many(sums, distances.T), expected, atol=single_precision)
    one_draw = power.evaluate(NUMPY, sums, distances[:, 0])
    assert_allclose(one_draw, expected[0], atol=single_precision)
