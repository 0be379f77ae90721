"""Independence Metropolis sampling, and importance resampling of draws under an approximation.

Independence Metropolis costs one value of the likelihood a draw, where NUTS takes several
gradients. Proposals do not depend on the chain, so all are evaluated together, a few thousand rows
at a time. It suits likelihoods that do not compress, with posteriors close to normal.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import batched

import numpy as np
from scipy import stats

from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.inference.samplers import Chains, Settings
from bayesfrail.likelihood.approximations import LikelihoodApproximation
from bayesfrail.numerics.mcmc import independence_chains, longest_stay
from bayesfrail.numerics.progress import with_progress
from bayesfrail.numerics.threads import threaded

_COSTLY = 10_000  # terms, above which it is worth a try
_PILOT = 64
_LOWEST_ACCEPTANCE = 0.6
_LONGEST_STAY = 30  # draws at one point; more shows a tail that the proposal does not cover
_WIDE_SHARE = 0.05


def sample_metropolis(
    coordinates: Coordinates,
    approximation: LikelihoodApproximation,
    settings: Settings,
    rng: np.random.Generator,
    diverged: int,
) -> Chains | None:
    """Sample a density close to a standard normal, or return None if it is not so close."""
    # Pooled effects make too many dimensions for one proposal, and target_accept asks for NUTS.
    pooled = coordinates.parametrisation.random_blocks
    asked = settings.target_accept is not None
    if pooled or asked or diverged or approximation.terms <= _COSTLY:
        return None
    size = coordinates.size
    # Mostly the Laplace approximation, with a Student share that keeps the weights bounded.
    near = stats.multivariate_normal(np.zeros(size), seed=rng)
    wide = stats.multivariate_t(np.zeros(size), df=4, seed=rng)
    density = evaluator(coordinates, approximation)

    def run(chains: int, length: int, progress: bool) -> Chains:
        count = chains * length
        points, far = (proposal.rvs(count).reshape(count, size) for proposal in (near, wide))
        points = np.where(rng.random((count, 1)) < _WIDE_SHARE, far, points)
        proposal = np.logaddexp(
            np.log1p(-_WIDE_SHARE) + near.logpdf(points), np.log(_WIDE_SHARE) + wide.logpdf(points)
        )
        lp = np.nan_to_num(density(points, progress), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        state = independence_chains(lp - proposal, chains, rng)
        accepted = state == np.arange(count).reshape(chains, length)
        statistics = {"lp": lp[state], "accepted": accepted, "diverging": np.zeros_like(accepted)}
        return Chains(points[state], statistics, {"sampler": "independence Metropolis"})

    if run(1, _PILOT, False).statistics["accepted"].mean() < _LOWEST_ACCEPTANCE:
        return None
    # A chain forgets its start within its longest stay, so it needs no more warm-up than that.
    warm = min(settings.tune, _LONGEST_STAY)
    points, statistics, record = run(settings.chains, warm + settings.draws, settings.progress)
    accepted = statistics["accepted"]
    if accepted.mean() < _LOWEST_ACCEPTANCE or longest_stay(accepted) > _LONGEST_STAY:
        return None
    kept = {name: value[:, warm:] for name, value in statistics.items()}
    return Chains(points[:, warm:], kept, record)


def evaluator(
    coordinates: Coordinates, approximation: LikelihoodApproximation
) -> Callable[[np.ndarray, bool], np.ndarray]:
    """Return the log density as a function of many points, and of whether to show progress."""
    kernels = [coordinates.kernel(None, priors=True, gradient=False)]
    # A fixed size, so that the sums round alike on any number of cores.
    batches = batched(approximation.parts, 8 if len(approximation.parts) > 16 else 1)
    kernels += [
        coordinates.kernel(replace(approximation, parts=list(parts)), priors=False, gradient=False)
        for parts in batches
    ]

    def density(points: np.ndarray, progress: bool) -> np.ndarray:
        values = threaded(lambda kernel: kernel.values(points), kernels)
        return sum(with_progress(values, "Sampling", progress, len(kernels)), np.zeros(len(points)))

    return density


# Importance resampling

# Limits on the log weights. The first costs 6% of the effective sample size; beyond the second, the
# approximation may have missed a tail.
_WIDEST_SD, _HIGHEST = 0.25, 1.5


def reweighted(
    chains: Chains,
    coordinates: Coordinates,
    exact: LikelihoodApproximation,
    rng: np.random.Generator,
) -> Chains | None:
    """Resample chains to the ``exact`` likelihood, or return None if the weights vary too much.

    Each draw is weighted by the ratio of the two likelihoods, and each chain is resampled
    systematically. That keeps its order, and repeats or drops only as many draws as is needed.
    """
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
