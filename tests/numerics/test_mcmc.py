"""The diagnostics of many variables at once are ArviZ's."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose
from scipy import signal

from bayesfrail.numerics.mcmc import diagnose


def awkward_draws(chains, length):
    rng = np.random.default_rng(length)
    noise = rng.normal(size=(5, chains, length))
    sticky = [signal.lfilter([1], [1, -rho], noise) for rho in (-0.7, 0, 0.6, 0.99)]
    apart = noise + np.arange(chains)[:, None]
    with_nan = noise[:1].copy()
    with_nan[0, 0, 1] = np.nan
    return np.vstack([*sticky, apart, noise.round(), noise**-1, 0 * noise[:1], with_nan])


@pytest.mark.parametrize("chains", [2, 4])
@pytest.mark.parametrize("length", [3, 4, 7, 10, 13, 101, 1000])
def test_they_equal_those_of_arviz(chains, length):
    draws = awkward_draws(chains, length)
    with np.errstate(all="ignore"):
        expected = [
            array_stats.ess(draws, method="bulk"),
            array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
            array_stats.rhat(draws),
        ]
    assert_allclose(diagnose(draws), np.transpose(expected), rtol=1e-8)


def test_the_halves_of_a_lone_chain_stand_in_for_two():
    draws = awkward_draws(1, 500)
    with np.errstate(all="ignore"):
        expected = [
            array_stats.ess(draws, method="bulk"),
            array_stats.rhat(draws.reshape(-1, 2, 250)),
        ]
    assert_allclose(diagnose(draws)[:, ::2], np.transpose(expected), rtol=1e-8)
