"""Warnings about a model's specification, and about estimates outside its formulas' range."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from pandas.api import types
from scipy import special

from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.diagnostics.context import FitContext, groupings_of
from bayesfrail.errors import UNMEASURED, DataWarning, Diagnostic, ModelWarning, SamplingWarning
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.discovery import of_kind
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.known_rates import KnownRates
from bayesfrail.hazards.survival import ModelSurvival, without_excess
from bayesfrail.likelihood.exact import observations_of
from bayesfrail.likelihood.lives.correlated_frailty import Pairs
from bayesfrail.likelihood.lives.terms import sorted_rows
from bayesfrail.likelihood.terms import from_encoded
from bayesfrail.model.assemble import family_of
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import mean_of, select, spread_draws
from bayesfrail.model.effects.random_walks import GroupDeviations
from bayesfrail.model.pairs import CORRELATION
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.prediction.data_support import changing_covariates

# Estimates at which the formulas fail


def declared(context: FitContext) -> Iterator[Diagnostic]:
    """Yield the warning that any parameter declares for whenever it is estimated."""
    for parameter in context.spec.declared:
        if parameter.diagnostic:
            yield Diagnostic(
                "parameter",
                parameter.diagnostic.format(oldest=context.spec.span.oldest),
                ModelWarning,
            )


def outside_the_law(context: FitContext) -> Iterator[Diagnostic]:
    """Warn of draws that lie outside the baseline's parameter space."""
    for component, _, p in context.on_rows.frail:
        if (objection := component.baseline.objection(p)) is not None:
            label = component.transition.cause
            whose = "" if label is None else f" for the cause {label!r}"
            text = f"{objection}, and these data allow other values{whose}. Try another baseline."
            yield Diagnostic("outside_the_law", text, ModelWarning)


def inaccurate_frailty(context: FitContext) -> Iterator[Diagnostic]:
    """Warn if the 97.5% quantile of the variance exceeds the quadrature's range."""
    hazard = context.spec.hazard
    if hazard.frailty is not None:
        usual = np.quantile(np.max(context.on_rows.p[VARIANCE.name], axis=-1), 0.975)
        if (inaccuracy := hazard.inaccuracy(usual)) is not None:
            yield Diagnostic("inaccurate_frailty", inaccuracy, SamplingWarning)


def distant_origin(context: FitContext) -> Iterator[Diagnostic]:
    """Warn where log S(exit) − log S(entry) loses its digits by cancellation."""
    spec = context.spec
    start = np.full((1, 1), spec.span.youngest - spec.origin)
    lowest = ModelSurvival(context.on_rows).log_survival(start).min(axis=-1)
    depth = np.quantile(-lowest, 0.975, method="higher")
    if depth * 1e-16 * np.sqrt(len(context.design.values)) > 1e-4:
        yield Diagnostic(
            "distant_origin",
            "Under these estimates almost nobody lives from the origin to the first entry, so "
            f"rounding spoils the likelihood. Set origin={np.floor(spec.span.youngest):g}.",
            SamplingWarning,
        )


# Models that answer another question than the one that was meant

_LARGEST_FAMILY = 10
_SELECTED = 0.03  # v·H at entry, which is the share by which selection has lowered mean frailty
_STEEP_STEP = 0.2  # in log hazard, as in two years of adult age
_ROUNDING = 1e-6  # years; users' files often round ages and dates to six decimals


_OFTEN = 0.25  # of the draws


def large_clusters(context: FitContext) -> Iterator[Diagnostic]:
    """Warn of clusters too large for the assumption that all members survived to entry."""
    data = context.design.data
    if not isinstance(data, Lifetimes) or data.cluster is None or not context.spec.hazard.frailty:
        return
    late = data.time_shares() * (data.entries(context.spec.origin) > context.spec.origin)
    sizes = np.bincount(data.cluster, late)
    if sizes @ sizes > _LARGEST_FAMILY * sizes.sum():
        name = data.sources["cluster"]
        yield Diagnostic(
            "large_clusters",
            f"cluster= takes each {name} to be in the data only because all of its members "
            f"survived to their entry, as with twins. These have up to {sizes.max():,.0f} members, "
            "so that is unlikely, and life expectancy may be years too low. For hospitals, towns "
            f"and the like, leave out cluster= and add (1 | {name}) to level=.",
            ModelWarning,
            brief=f"cluster= takes all members of each {name} to have survived to their entry.",
        )


def correlation_at_bound(context: FitContext) -> Iterator[Diagnostic]:
    """Warn where unequal variances keep a pair's correlation below the one that is reported."""
    design = context.design
    if not (isinstance(design.data, Lifetimes) and design.spec.predictor(CORRELATION)):
        return
    rows = sorted_rows(design.data)
    draws = select(context.coefficients, spread_draws(context.coefficients, 100))
    by_row = from_encoded(NUMPY, design.spec, draws, design.values[rows])
    if Pairs.of(design.data, rows).held_at_bound(by_row).mean(axis=0).max() > _OFTEN:
        brief = "The correlation is overstated for pairs whose members' variances differ."
        yield Diagnostic(
            "correlation_at_bound",
            f"{brief} Theirs cannot pass the smaller standard deviation over the larger, and is "
            "held there. Give such pairs a term of their own in correlation=, and read it as at "
            "most that ratio; or give both members one variance.",
            ModelWarning,
            brief=brief,
        )


def history_before_entry(context: FitContext) -> Iterator[Diagnostic]:
    """Warn that time-varying covariates are taken as constant from the origin to entry."""
    design = context.design.sample()
    spec = design.spec
    if spec.hazard.frailty is None or not (changing := changing_covariates(design)):
        return
    rows = slice(None, None, len(design.data) // 1000 + 1)
    assert isinstance(design.data, Lifetimes)
    entry = design.data.first_entries(spec.origin)[rows] - spec.origin
    mortality = spec.mortality(NUMPY, mean_of(context.coefficients), design.values[rows])
    if np.mean(mortality.p[VARIANCE.name] * mortality.cumulative_hazard(entry)) > _SELECTED:
        brief = (
            f"People change in {' and '.join(changing)}, but each is taken to have been as at "
            "entry since the origin."
        )
        yield Diagnostic(
            "history_before_entry",
            f"{brief} Frailty has then selected them more, or less, than it did, which biases its "
            "variance and the slope. Compare a fit with frailty=None, which needs no history, or "
            "keep only those who were observed from near the origin.",
            ModelWarning,
            brief=brief,
        )


def frailty_within_steps(context: FitContext) -> Iterator[Diagnostic]:
    """Warn of frailty under a step function that is coarser than the data's ages."""
    spec = context.spec
    breaks = np.array(spec.hazard.breaks(spec.origin))
    breaks = breaks[
        (spec.span.youngest < spec.origin + breaks) & (spec.origin + breaks < spec.span.oldest)
    ]
    if spec.hazard.frailty is None or not len(breaks):
        return
    edges = context.design.data.age_edges()
    if edges is not None and len(edges) <= len(breaks) + 2:  # the cells are the steps
        return
    mortality = spec.mortality(NUMPY, context.in_draws(1), context.design.values[:1])
    below, above = (mortality.log_baseline(breaks + h) for h in (-_ROUNDING, _ROUNDING))
    if (rise := np.median(above - below)) > _STEEP_STEP:
        effect = "v is pushed to 0, effects are understated, and frailty_test() finds nothing"
        if isinstance(data := context.design.data, Lifetimes) and data.cluster is not None:
            effect = "v may be too low, though relatives tell of it too"
        yield Diagnostic(
            "frailty_within_steps",
            f"This hazard is flat between steps of about {np.expm1(rise):.0%}, and the data have "
            "finer ages. Frailty makes it fall within each step where the real one rises, so "
            f'{effect}. Use shape="1" with a smooth baseline, or frailty=None.',
            ModelWarning,
        )


def deviations_without_a_term(context: FitContext) -> Iterator[Diagnostic]:
    """Warn of a random walk by group in a level that has no term for the group."""
    for walk in of_kind(GroupDeviations, context.spec.special_terms):
        if walk.parameter.name == LEVEL.name and walk.axis == PERIOD and not walk.centred:
            name = walk.groups.name
            yield Diagnostic(
                "deviations_without_a_term",
                f"walk({PERIOD}, by={name}) is used without {name}, so forecasts will close "
                f"every gap by {name}. For a difference that lasts, add {name} or (1 | {name}) to "
                "level=.",
                ModelWarning,
            )


def categories_of_age(context: FitContext) -> Iterator[Diagnostic]:
    """Warn of a category whose levels are bands of age, which predictions hold for life."""
    design = context.design.sample()
    rows = slice(None, None, len(design.data) // 20_000 + 1)
    first, last, _ = (x[rows] for x in design.data.follow_up(design.spec.origin))
    for factor in design.spec.factors:
        if factor.levels is None:
            continue
        codes = design.values[rows, factor.encoded_column].astype(np.intp)
        low, high = np.full(len(factor.levels), np.inf), np.zeros(len(factor.levels))
        np.minimum.at(low, codes, first)
        np.maximum.at(high, codes, last)
        order = np.argsort(low)[: len(np.unique(codes))]
        if len(order) > 1 and np.all(high[order[:-1]] <= low[order[1:]] + _ROUNDING):
            yield Diagnostic(
                "categories_of_age",
                f"The levels of {factor.name!r} are bands of age, but predictions hold each for "
                "life, so life expectancies will be wrong. The baseline follows age already: bend "
                'it with shape="1", and let an effect change with age by slope= or shape=.',
                ModelWarning,
                brief=f"The levels of {factor.name!r} are bands of age, but each is held for life.",
            )


def digits_as_a_number(context: FitContext) -> Iterator[Diagnostic]:
    """Warn of text that looks like codes, such as "36" and "48", but is read as a number."""
    design = context.design.sample()
    for factor in design.spec.factors:
        if factor.levels is not None or factor.name not in design.covariates:
            continue
        column = design.covariates[factor.name]
        if types.is_numeric_dtype(column):
            continue
        labels = [str(label) for label in column.unique()]
        if len(labels) > 2 and len(set(map(len, labels))) == 1 and "".join(labels).isdigit():
            brief = f"Column {factor.name!r} is text, but is read as a number with one slope."
            advice = f"If it holds codes, write C({factor.name}). If not, make it numeric."
            yield Diagnostic("digits_as_a_number", f"{brief} {advice}", DataWarning, brief=brief)


# Patients against the population whose rates are their background

_CHANCE = 0.01  # that people with no excess at all earn a warning, at most
_MANY_OUTSIDE = 0.05  # of the people, at ages or in years that the table lacks
_STALE = 5  # years, in which a nation's rates fall by about a tenth


def healthier_groups(context: FitContext) -> Iterator[Diagnostic]:
    """Warn of a group with fewer deaths than the population's rates alone would give."""
    if not context.spec.hazard.known:
        return
    design = context.design.sample()
    observations = observations_of(design)
    if observations.records_only:
        return
    groupings = groupings_of(design)
    with np.errstate(all="ignore"):
        episodes = observations.episodes(np.array([0, np.inf]))
        tallies = context.tally(observations, episodes, 1, groupings, adjust=without_excess)
    candidates = []
    for grouping, sums in zip(groupings, tallies, strict=True):
        by_group = sums[0, :, 0]
        deaths, expected, dispersion = by_group.deaths, by_group.expected, by_group.dispersion
        chance = special.gammaincc(deaths / dispersion + 1, expected / dispersion)
        chance *= len(grouping.labels) * len(groupings)
        fewer = np.flatnonzero(deaths < expected)
        candidates += [(chance[j], grouping.labels[j], deaths[j] / expected[j]) for j in fewer]
    if not candidates:
        return
    chance, label, times = min(candidates)
    certain = chance < _CHANCE
    text = (
        f"{f'People with {label}' if label else 'These people'} "
        f"{'are' if certain else 'may be'} healthier than the population: they have {times:.0%} "
        "of the deaths that its rates give. An excess cannot be negative, so the model makes their "
        "lives too short and shows a loss that they may not have. Use rates that suit them, or "
        "baseline=bf.Standard(rates), whose ratio may be below 1."
    )
    yield Diagnostic("healthier_groups", text, ModelWarning if certain else None)


def outside_the_table(context: FitContext) -> Iterator[Diagnostic]:
    """Count those who were observed at ages or in years that the population's rates lack."""
    for known in family_of(context.spec).known_rates:
        yield from _coverage_of(known, context)


def _coverage_of(known: KnownRates, context: FitContext) -> Iterator[Diagnostic]:
    totals = np.sum(list(context.design.map(partial(_outside, known))), axis=0)
    by_age, by_year, stale, everyone = totals
    rates = known.rates
    if np.any(np.diff(known.years) > 1):
        yield Diagnostic(
            "outside_the_table",
            "The population's rates skip years. Each listed year's hold until the next.",
        )
    are_cells = isinstance(context.design.data, Counts)
    singular, plural = ("cell", "cells") if are_cells else ("person", "people")
    ages = f"{rates.ages[0]:g} to {rates.end:g}" if rates.end else f"{rates.ages[0]:g} and over"
    counts = [(by_age, f"ages, {ages}", by_age > _MANY_OUTSIDE * everyone)]
    if known.years:
        counts.append((by_year, f"years, {known.years[0]} to {known.last_year}", False))
    for count, limits, biased in counts:
        if count := round(count):
            noun = plural if count > 1 else singular
            text = (
                f"The population's rates do not cover {count:,} {noun} throughout. "
                f"Outside the table's {limits}, they take its nearest rate."
            )
            if biased:
                advice = "That biases the excess, so extend the table."
                yield Diagnostic("outside_the_table", f"{text} {advice}", DataWarning, brief=text)
            else:
                yield Diagnostic("outside_the_table", text)
    if stale > _MANY_OUTSIDE * everyone:
        brief = (
            f"The population's rates lack the calendar years of {stale:,.0f} {plural}, who take "
            f"those of over {_STALE} years earlier or later."
        )
        text = f"{brief} That biases the excess, so add their years to the table."
        yield Diagnostic("years_of_the_table", text, DataWarning, brief=brief)
    for finding in rates.unit_diagnostics():  # which was a warning when the table was read
        yield Diagnostic(finding.code, finding, importance=UNMEASURED, brief=finding.brief)


def _outside(known: KnownRates, design: Design) -> np.ndarray:
    data = design.data
    first, last, _ = data.follow_up(design.spec.origin)
    entered = data.entry_ages() if data.from_entry else 0
    by_age = first + entered < known.rates.ages[0] - _ROUNDING
    by_age |= last + entered > (known.rates.end or np.inf) + _ROUNDING
    by_year = stale = np.zeros(len(data), dtype=bool)
    if known.years:
        start, end = data.times(design.spec.origin)
        by_year = (start < known.years[0] - _ROUNDING) | (end > known.last_year + 1 + _ROUNDING)
        years, middle = np.array(known.years), (start + end) / 2
        taken = years[np.searchsorted(years[1:], middle, "right")]
        usual_step = np.median(np.diff(years)) if len(years) > 1 else 1
        stale = (middle < taken - _STALE) | (middle > taken + usual_step + _STALE)
    return np.array([data.count_marked(rows) for rows in (by_age, by_year, stale, first <= last)])
