"""Priors that decide a result: against the data, or for want of any.

Map a parameter to u, on which its prior is standard normal. If its likelihood were normal too, its
peak would lie z standard deviations from what the prior predicts, with::

    z² = m²/(1 − s²) = 2·(log L at the peak − log L at m) + m²

for the posterior's mean m and SD s in u. A prior that overrules the data leaves s too near 1 to be
measured from draws. So the first form only selects suspects, and the second is computed for those,
along the line on which the other parameters follow in the posterior.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from bayesfrail.cautions.case import Case
from bayesfrail.errors import Caution, PriorWarning
from bayesfrail.likelihood.exact import log_likelihood
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.quantities.evidence import FEW_DEATHS, sparse_categories
from bayesfrail.structure.unknowns import Free, Unknown

_CHANCE = 0.003  # that a prior from which the truth was drawn earns a warning
_MOVED = 0.5  # posterior SDs, by which a prior must have moved an estimate
_NOISE = 0.1  # in s², from the draws
_STEPS = np.array([0, 0.5, 1, 2, 4, 8, 16, 32, 64])  # along the line, in posterior SDs
_MOST_SUSPECTS = 3
_PILED = 1.3  # SDs from a bound, within which a posterior's mean shows that it presses on it


def prior_conflict(case: Case) -> Iterator[Caution]:
    """Find each prior that the data contradict, and that has moved its parameter."""
    if case.free is None:
        return
    # Many deaths put a curve or a walk where they say, whatever the prior of its scale.
    curves = {e.pool.scale for e in case.spec.effects if e.pool and e.parameter.elements}
    curves |= {pool.scale for pool in case.parametrisation.pools if _plain(pool.scale) in curves}
    curves |= {pool.scale for pool in case.parametrisation.pools if pool.yearly}
    named = [u for u in case.parametrisation.unknowns if u.key and u.name not in curves]
    limit = -special.ndtri(_CHANCE / 2 / sum(unknown.size for unknown in named))
    for unknown in named:
        draws = case.free[unknown.name]
        if (text := _against_a_bound(case, unknown, draws)) is None:
            suspects = _suspects(unknown, draws, limit)
            texts = (_contradiction(case, case.free, unknown, j, limit) for j in suspects)
            text = next(filter(None, texts), None)
        if text is not None:
            yield Caution(
                f"The prior {unknown.key} ~ {unknown.prior} conflicts with the data: {text}. The "
                "estimates are a compromise that neither supports. Check the units and the time "
                "scale, or give it a wider prior.",
                PriorWarning,
            )


def _plain(name: str) -> str:
    """Give an unknown's name without any cause's label."""
    return name.partition("[")[0]


def _normal_scores(unknown: Unknown, values: np.ndarray) -> np.ndarray:
    return special.ndtri(np.clip(unknown.prior.share_below(values), 1e-15, 1 - 1e-15))


def _suspects(unknown: Unknown, draws: np.ndarray, limit: float) -> np.ndarray:
    """Give the elements that the prior holds back, and whose z may be above the limit."""
    u = _normal_scores(unknown, draws)
    m = u.mean(axis=0)
    log_prior = unknown.prior.log_density(NUMPY, draws)
    with np.errstate(all="ignore"):
        # How far the mean would move if the prior counted for nothing, to first order.
        pull = -np.mean((draws - draws.mean(axis=0)) * log_prior, axis=0) / draws.std(axis=0)
    most = np.abs(m) / np.sqrt(np.maximum(1 - u.var(axis=0) - _NOISE, 1e-3))
    suspects = np.flatnonzero((pull * np.sign(m) > _MOVED) & (most > limit))
    return suspects[np.argsort(-np.abs(pull[suspects]))][:_MOST_SUSPECTS]


def _contradiction(case: Case, free: Free, unknown: Unknown, j: int, limit: float) -> str | None:
    draws = free[unknown.name][:, j]
    m = _normal_scores(unknown, draws).mean()
    scores = np.sign(m) * (draws - draws.mean()) / draws.std()
    line = {}
    others = np.zeros(len(_STEPS))
    for other in case.parametrisation.unknowns:
        values = free[other.name]
        points = values.mean(axis=0) + np.outer(_STEPS, scores @ values / len(scores))
        low, high = other.prior.support
        line[other.name] = np.clip(points, low + 1e-9, high - 1e-9)
        if other is not unknown:
            others += other.prior.log_density(NUMPY, line[other.name]).sum(axis=-1)
    with np.errstate(all="ignore"):
        coefficients = case.parametrisation.coefficients(NUMPY, line)
        heights = np.nan_to_num(log_likelihood(case.design, coefficients) + others, nan=-np.inf)
    if not np.isfinite(heights[0]) or 2 * (heights.max() - heights[0]) + m**2 < limit**2:
        return None
    best = line[unknown.name][heights.argmax(), j]
    if best == line[unknown.name][0, j]:
        return None
    return f"they point to {best:.2g} or so, and it holds the estimate at {draws.mean():.2g}"


def _against_a_bound(case: Case, unknown: Unknown, draws: np.ndarray) -> str | None:
    """Notice draws that pile up at a bound which only the prior has."""
    low, high = unknown.prior.support
    natural = {0.0, case.spec.span.oldest} | ({1.0} if unknown.prior.family == "Beta" else set())
    narrowed = draws.std(axis=0) < (high - low) / 8
    for bound in {low, high} - natural - {-np.inf, np.inf}:
        if np.any(narrowed & (np.abs(draws.mean(axis=0) - bound) < _PILED * draws.std(axis=0))):
            return f"they press the estimate against its bound, {bound:g}"
    return None


def few_deaths(case: Case) -> Iterator[Caution]:
    """Name the categories whose effects the data hardly inform."""
    if case.sampled and (sparse := sparse_categories(case.design)):
        more = f" and {len(sparse) - 5:,} more" if len(sparse) > 5 else ""
        yield Caution(
            f"There are fewer than {FEW_DEATHS} deaths with "
            f"{'; '.join(category.name for category in sparse[:5])}{more}, so such an effect rests "
            "mostly on the prior. Merge rare categories, or pool them with (1 | ...)."
        )
