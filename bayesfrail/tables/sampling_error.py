"""Draw the death rates that observed deaths and exposures allow.

A rate with D deaths in E years is gamma, with mean D/E and variance D/E². That is the posterior
under a flat prior on its log, and gives Chiang's standard errors. The last band gets half a death
more, since its life expectancy, one over the rate, would otherwise be too long on average.

The causes' shares in a band are Dirichlet, as such rates of their own would make them.

For a survey or clusters, the variances and correlations are those between the sampling units.
"""

import numpy as np
from scipy import sparse, special

from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.likelihood.bands import joined
from bayesfrail.likelihood.kinds import observations_of
from bayesfrail.likelihood.observations import SamplingUnits
from bayesfrail.structure.design import Design
from bayesfrail.tables.counting import Counted, row_groups

_AT_A_TIME = 2**22  # draws × units
_LEAST_VARIANCE = 0.5  # of that between independent people; a few units may agree by chance


def draw_rates(
    design: Design, counted: Counted, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Give rates by draw, group and band; and the causes' shares, with an axis after the draws."""
    cells, index = np.unique(counted.source, return_inverse=True)
    deaths = counted.merged(counted.deaths).ravel()[cells]
    is_last = np.isin(cells, counted.source[:, -1])
    exposure = counted.merged(counted.exposure).ravel()[cells]
    units = observations_of(design).sampling_units if design.data.in_memory else None
    if units is None:
        worth = np.ones(len(cells))
        drawn = rng.gamma(deaths + is_last / 2, size=(draws, len(cells)))
    else:
        worth, probability = _between_units(design, counted, cells, units, draws, rng)
        shapes = worth * deaths + is_last / 2
        drawn = np.where(shapes > 0, special.gammaincinv(shapes, probability), 0)
    shares = np.ones((draws, 1, len(cells)))
    if len(counted.by_cause):
        each = [worth * counted.merged(its).ravel()[cells] for its in counted.by_cause]
        shares = rng.gamma(each, size=(draws, len(each), len(cells))) + 1e-300 * (deaths == 0)
        shares /= shares.sum(axis=1, keepdims=True) + 1e-320
    index = index.reshape(counted.source.shape)
    with np.errstate(divide="ignore"):
        return (drawn / (worth * exposure))[:, index], shares[..., index]


def _between_units(
    design: Design,
    counted: Counted,
    cells: np.ndarray,
    units: SamplingUnits,
    draws: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Give what a death in each cell is worth in independent ones, and correlated quantiles.

    The errors are drawn with the `design_variance` of each cell, and its covariances with the rest.
    """
    data = design.data
    assert isinstance(data, Lifetimes)
    unit, stratum, _ = units
    pieces = joined(list(observations_of(design).pieces(counted.edges)))
    flat = row_groups(design).cells(pieces.row, pieces.band, counted.deaths.shape[1])
    cell = np.searchsorted(cells, counted.source.ravel()[flat])
    residuals = pieces.deaths - counted.rates.ravel()[flat] * pieces.exposure
    weight = data.weight[pieces.row]
    if data.survey is None:  # a frequency weight stands for independent copies of its cluster
        residuals = residuals / np.sqrt(weight)
        weight = np.ones(len(weight))
    by_unit = sparse.csr_array((residuals, (unit[pieces.row], cell)), (len(stratum), len(cells)))

    sizes = np.bincount(stratum)
    members = sparse.csr_array((1 / sizes[stratum], (np.arange(len(stratum)), stratum)))
    inflation = np.sqrt(sizes / np.maximum(sizes - 1, 1))[stratum]
    errors = []
    for batch in np.array_split(np.arange(draws), draws * len(stratum) // _AT_A_TIME + 1):
        normal = rng.normal(size=(len(batch), len(stratum)))
        errors.append((inflation * (normal - (normal @ members)[:, stratum])) @ by_unit)
    error = np.concatenate(errors)

    floor = _LEAST_VARIANCE * np.bincount(cell, weight * pieces.deaths, len(cells))
    lacking = np.maximum(floor - np.mean(error**2, axis=0), 1e-300)
    error = error + np.sqrt(lacking) * rng.normal(size=error.shape)
    variance = np.mean(error**2, axis=0)
    deaths = np.bincount(cell, pieces.deaths, len(cells))
    # The variances are estimates themselves, which makes the errors Student's.
    degrees = max(len(stratum) - len(sizes), 1)
    scores = error / np.sqrt(variance * rng.chisquare(degrees, (draws, 1)) / degrees)
    worth = np.where(deaths > 0, deaths / variance, 1)
    return worth, special.ndtr(np.clip(scores, -8, 8))
