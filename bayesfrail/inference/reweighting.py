"""Turn draws under a close approximation of the likelihood into draws under the exact one.

Each draw is weighted by the ratio of the two, and each chain is resampled systematically. That
keeps its order, and repeats or leaves out only as many draws as the weights ask for.
"""

import numpy as np

from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.inference.metropolis import evaluator
from bayesfrail.inference.samplers import Chains
from bayesfrail.likelihood.paths import Path

# Of the log weights. The first costs 6% of the effective sample size; beyond the second, the
# approximation may have missed a tail.
_WIDEST_SD, _HIGHEST = 0.25, 1.5


def reweighted(
    chains: Chains, coordinates: Coordinates, exact: Path, rng: np.random.Generator
) -> Chains | None:
    """Give the resampled chains, or None if the approximation may have missed a tail."""
    if chains.statistics["diverging"].any():
        return None
    count, length, size = chains.points.shape
    lp = evaluator(coordinates, exact)(chains.points.reshape(-1, size), False).reshape(count, -1)
    log_weight = lp - chains.statistics["lp"]
    if not np.isfinite(log_weight).all():
        return None
    log_weight -= log_weight.mean()
    if log_weight.std() > _WIDEST_SD or log_weight.max() > _HIGHEST:
        return None
    running = np.cumsum(np.exp(log_weight), axis=1)
    marks = (np.arange(length) + rng.random((count, 1))) / length * running[:, -1:]
    kept = np.arange(count)[:, None], np.array(list(map(np.searchsorted, running, marks)))
    statistics = {name: value[kept] for name, value in (chains.statistics | {"lp": lp}).items()}
    record = chains.record | {"sampler": f"{chains.record['sampler']}, reweighted"}
    return Chains(chains.points[kept], statistics, record)
