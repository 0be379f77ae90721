"""Warnings of data that say too little: conflict with a prior, rare causes, few sampling units.

To detect prior-data conflict, map a parameter to u, on which its prior is standard normal. If its
likelihood were normal too, its peak would lie z standard deviations from what the prior predicts,
with::

    z² = m²/(1 − s²) = 2·(log L at the peak − log L at m) + m²

for the posterior's mean m and SD s in u. A prior that overrules the data leaves s too near 1 to be
measured from draws. So the first form only selects suspects, and the second is computed for those,
along the line on which the other parameters follow in the posterior.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from bayesfrail.data.counts import Counts
from bayesfrail.diagnostics.context import FitContext, groupings_of
from bayesfrail.errors import Diagnostic, IntervalWarning, ModelWarning, PriorWarning
from bayesfrail.likelihood.exact import log_likelihood
from bayesfrail.model.design import Design
from bayesfrail.model.free_parameters import Free, FreeParameter
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.prediction.data_support import FEW_DEATHS, sparse_categories

# Priors that decide a result

_CHANCE = 0.003  # that a prior from which the truth was drawn earns a warning
_MOVED = 0.5  # posterior SDs, by which a prior must have moved an estimate
_NOISE = 0.1  # in s², from the draws
_STEPS = np.array([0, 0.5, 1, 2, 4, 8, 16, 32, 64])  # along the line, in posterior SDs
_MOST_SUSPECTS = 3
_PILED = 1.3  # SDs from a bound, within which a posterior's mean shows that it presses on it


def prior_conflict(context: FitContext) -> Iterator[Diagnostic]:
    """Find each prior that the data contradict, and that has moved its parameter."""
    if context.free is None:
        return
    # Many deaths put a curve or a random walk where they say, whatever the prior of its scale.
    curves = {
        e.random_block.scale
        for e in context.spec.effects
        if e.random_block and e.parameter.elements
    }
    curves |= {
        block.scale
        for block in context.parametrisation.random_blocks
        if _plain(block.scale) in curves
    }
    curves |= {block.scale for block in context.parametrisation.random_blocks if block.yearly}
    named = [u for u in context.parametrisation.free_parameters if u.key and u.name not in curves]
    limit = -special.ndtri(_CHANCE / 2 / sum(free_parameter.size for free_parameter in named))
    for free_parameter in named:
        draws = context.free[free_parameter.name]
        if (text := _against_a_bound(context, free_parameter, draws)) is None:
            suspects = _suspects(free_parameter, draws, limit)
            texts = (
                _contradiction(context, context.free, free_parameter, j, limit) for j in suspects
            )
            text = next(filter(None, texts), None)
        if text is not None:
            yield Diagnostic(
                "prior_conflict",
                f"The prior {free_parameter.key} ~ {free_parameter.prior} conflicts with the "
                f"data: {text}. The "
                "estimates are a compromise that neither supports. Check the units and the time "
                "scale, or give it a wider prior.",
                PriorWarning,
            )


def _plain(name: str) -> str:
    """Return a free parameter's name without any cause's label."""
    return name.partition("[")[0]


def _normal_scores(free_parameter: FreeParameter, values: np.ndarray) -> np.ndarray:
    return special.ndtri(np.clip(free_parameter.prior.share_below(values), 1e-15, 1 - 1e-15))


def _suspects(free_parameter: FreeParameter, draws: np.ndarray, limit: float) -> np.ndarray:
    """Return the elements that the prior holds back, and whose z may be above the limit."""
    u = _normal_scores(free_parameter, draws)
    m = u.mean(axis=0)
    log_prior = free_parameter.prior.log_density(NUMPY, draws)
    with np.errstate(all="ignore"):
        # How far the mean would move if the prior counted for nothing, to first order.
        pull = -np.mean((draws - draws.mean(axis=0)) * log_prior, axis=0) / draws.std(axis=0)
    most = np.abs(m) / np.sqrt(np.maximum(1 - u.var(axis=0) - _NOISE, 1e-3))
    suspects = np.flatnonzero((pull * np.sign(m) > _MOVED) & (most > limit))
    return suspects[np.argsort(-np.abs(pull[suspects]))][:_MOST_SUSPECTS]


def _contradiction(
    context: FitContext, free: Free, free_parameter: FreeParameter, j: int, limit: float
) -> str | None:
    """Return words for where the likelihood peaks, if element j conflicts with its prior."""
    draws = free[free_parameter.name][:, j]
    m = _normal_scores(free_parameter, draws).mean()
    scores = np.sign(m) * (draws - draws.mean()) / draws.std()
    line = {}
    others = np.zeros(len(_STEPS))
    for other in context.parametrisation.free_parameters:
        values = free[other.name]
        points = values.mean(axis=0) + np.outer(_STEPS, scores @ values / len(scores))
        low, high = other.prior.support
        line[other.name] = np.clip(points, low + 1e-9, high - 1e-9)
        if other is not free_parameter:
            others += other.prior.log_density(NUMPY, line[other.name]).sum(axis=-1)
    with np.errstate(all="ignore"):
        coefficients = context.parametrisation.coefficients(NUMPY, line)
        heights = np.nan_to_num(log_likelihood(context.design, coefficients) + others, nan=-np.inf)
    if not np.isfinite(heights[0]) or 2 * (heights.max() - heights[0]) + m**2 < limit**2:
        return None
    best = line[free_parameter.name][heights.argmax(), j]
    if best == line[free_parameter.name][0, j]:
        return None
    return f"they point to {best:.2g} or so, and it holds the estimate at {draws.mean():.2g}"


def _against_a_bound(
    context: FitContext, free_parameter: FreeParameter, draws: np.ndarray
) -> str | None:
    """Return words for draws that pile up at a bound which only the prior has."""
    low, high = free_parameter.prior.support
    natural = {0.0, context.spec.span.oldest} | (
        {1.0} if free_parameter.prior.family == "Beta" else set()
    )
    narrowed = draws.std(axis=0) < (high - low) / 8
    for bound in {low, high} - natural - {-np.inf, np.inf}:
        if np.any(narrowed & (np.abs(draws.mean(axis=0) - bound) < _PILED * draws.std(axis=0))):
            return f"they press the estimate against its bound, {bound:g}"
    return None


def few_deaths(context: FitContext) -> Iterator[Diagnostic]:
    """Name the categories whose effects the data hardly inform."""
    if context.sampled and (sparse := sparse_categories(context.design)):
        more = f" and {len(sparse) - 5:,} more" if len(sparse) > 5 else ""
        yield Diagnostic(
            "few_deaths",
            f"There are fewer than {FEW_DEATHS} deaths with "
            f"{'; '.join(category.name for category in sparse[:5])}{more}, so such an effect rests "
            "mostly on the prior. Merge rare categories, or pool them with (1 | ...).",
        )


# Rare causes of death

_FEWEST_DEATHS = 10
_FOR_A_COEFFICIENT = 3  # deaths


def rare_causes(context: FitContext) -> Iterator[Diagnostic]:
    """Name the causes whose deaths are too few for a curve of their own."""
    if not context.spec.hazard.causes:
        return
    totals = context.design.data.cause_totals()
    common = [effect for effect in context.spec.fixed if effect.parameter.common]
    rare, fewest = [], 0
    for submodel in context.spec.submodels:
        coefficients = sum(len(effect.labels) for effect in {*submodel.fixed, *common})
        needed = max(_FEWEST_DEATHS, _FOR_A_COEFFICIENT * coefficients)
        cause = submodel.transition.cause
        if cause in totals and totals[cause].deaths < needed:
            rare.append(f"{cause!r} ({totals[cause].deaths:.3g})")
            fewest = max(fewest, needed)
    if rare:
        result = "rests mostly on the priors" if context.sampled else "may be far off"
        yield Diagnostic(
            "rare_causes",
            f"There are too few deaths of {', '.join(rare)}: this model needs about {fewest} for "
            f"each cause. What is said of such a cause {result}, and it widens all else. Merge it "
            'into another, such as "other", before making the data.',
            ModelWarning,
        )


def causes_in_one_band(design: Design) -> Iterator[Diagnostic]:
    """Name the causes whose deaths all lie in one band of counts, which gives them no slope."""
    data, causes = design.data, design.spec.hazard.causes
    if not causes or not isinstance(data, Counts) or not design.spec.hazard.baseline.has_slope:
        return
    deaths = data.deaths_by_cause(causes, slice(None))
    for label, of_cause in zip(causes, deaths.T, strict=True):
        if np.ptp(ages := data.age[of_cause > 0]) == 0 and of_cause.sum() >= _FEWEST_DEATHS:
            yield Diagnostic(
                "causes_in_one_band",
                f"All deaths of {label!r} lie in the band from age {ages[0]:g}, so the data set no "
                "limit to its slope, and sampling may take many times as long. Merge it into "
                "another cause, leave out that age, or use bf.observed, which needs no slope.",
                ModelWarning,
            )


def unbounded_causes(context: FitContext) -> Iterator[Diagnostic]:
    """Repeat that warning, which the model gave when it was made, among the fit's."""
    return causes_in_one_band(context.design)


# Categories in too few of a survey's sampling units

_FEWEST_UNITS = 6


def few_units(context: FitContext) -> Iterator[Diagnostic]:
    """Warn of categories whose effective number of sampling units is small."""
    data = context.design.data
    if data.survey is None:
        return
    units = len(data.survey.stratum)
    fewest = min(_FEWEST_UNITS, units / 2)
    narrow = []
    for grouping in groupings_of(context.design):
        if grouping.kind == "category" and grouping.codes is not None:
            cell = grouping.codes * units + data.survey.unit
            by_cell = np.bincount(cell, data.shares, len(grouping.labels) * units)
            weights = by_cell.reshape(-1, units)
            # A category's effective number of units is (Σw)² / Σw².
            few = weights.sum(axis=1) ** 2 < fewest * (weights**2).sum(axis=1)
            narrow += [grouping.labels[j] for j in np.flatnonzero(few)]
    if narrow:
        more = f" and {len(narrow) - 3:,} more" if len(narrow) > 3 else ""
        yield Diagnostic(
            "few_units",
            f"Nearly everyone with {'; '.join(narrow[:3])}{more} is in fewer than {_FEWEST_UNITS} "
            "sampling units, so the survey cannot tell that effect from those units' own. Its "
            "interval is kept as wide as independent people's, and may still be too narrow. Merge "
            "it with another category.",
            IntervalWarning,
        )
