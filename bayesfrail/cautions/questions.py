"""Models that can be fitted, but that answer another question than the one that was meant."""

from collections.abc import Iterator

import numpy as np

from bayesfrail.cautions.case import Case
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.errors import Caution, ModelWarning
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.discovery import of_kind
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.effects.departures import Departures

_LARGEST_FAMILY = 10
_STEEP_STEP = 0.2  # in log hazard, as in two years of adult age
_TOUCH = 1e-6  # years


def large_clusters(case: Case) -> Iterator[Caution]:
    """Notice clusters that are too large to be in the data only because all of them survived."""
    data = case.design.data
    if not isinstance(data, Lifetimes) or data.cluster is None or not case.spec.hazard.frailty:
        return
    late = data.time_shares() * (data.entries(case.spec.origin) > case.spec.origin)
    sizes = np.bincount(data.cluster, late)
    if sizes @ sizes > _LARGEST_FAMILY * sizes.sum():
        name = data.sources["cluster"]
        yield Caution(
            f"cluster= takes each {name} to be in the data only because all of its members "
            f"survived to their entry, as with twins. These have up to {sizes.max():,.0f} members, "
            "so that is unlikely, and life expectancy may be years too low. For hospitals, towns "
            f"and the like, leave out cluster= and add (1 | {name}) to level=.",
            ModelWarning,
        )


def frailty_within_steps(case: Case) -> Iterator[Caution]:
    """Notice frailty under a hazard that is flat over ages at which the data's hazard rises."""
    spec = case.spec
    breaks = np.array(spec.hazard.breaks(spec.origin))
    breaks = breaks[
        (spec.span.youngest < spec.origin + breaks) & (spec.origin + breaks < spec.span.oldest)
    ]
    if spec.hazard.frailty is None or not len(breaks):
        return
    edges = case.design.data.age_edges()
    if edges is not None and len(edges) <= len(breaks) + 2:  # the cells are the steps
        return
    mortality = spec.mortality(NUMPY, case.some(1), case.design.values[:1])
    below, above = (mortality.log_baseline(breaks + h) for h in (-_TOUCH, _TOUCH))
    if (rise := np.median(above - below)) > _STEEP_STEP:
        yield Caution(
            f"This hazard is flat between steps of about {np.expm1(rise):.0%}, and the data have "
            "finer ages. Frailty makes it fall within each step where the real one rises, so v is "
            "pushed to 0, effects are understated, and frailty_test() finds nothing. Use "
            'shape="1" with a smooth baseline, or frailty=None.',
            ModelWarning,
        )


def departures_without_a_term(case: Case) -> Iterator[Caution]:
    """Notice groups that have a walk of their own in the level, but no lasting difference."""
    for walk in of_kind(Departures, case.spec.added):
        if walk.parameter.name == LEVEL.name and not walk.centred:
            name = walk.groups.name
            yield Caution(
                f"A group's departure from a walk fades, so forecasts will close every gap by "
                f"{name}. For a difference that lasts, add {name} or (1 | {name}) to level=.",
                ModelWarning,
            )


def categories_of_age(case: Case) -> Iterator[Caution]:
    """Notice a category whose levels are bands of age, which predictions would hold for life."""
    design = case.design.sample()
    rows = slice(None, None, len(design.data) // 20_000 + 1)
    first, last, _ = (x[rows] for x in design.data.follow_up(design.spec.origin))
    for factor in design.spec.factors:
        if factor.levels is None:
            continue
        codes = design.values[rows, factor.slot].astype(np.intp)
        low, high = np.full(len(factor.levels), np.inf), np.zeros(len(factor.levels))
        np.minimum.at(low, codes, first)
        np.maximum.at(high, codes, last)
        order = np.argsort(low)[: len(np.unique(codes))]
        if len(order) > 1 and np.all(high[order[:-1]] <= low[order[1:]] + _TOUCH):
            yield Caution(
                f"The levels of {factor.name!r} are bands of age, but predictions hold each for "
                "life, so life expectancies will be wrong. The baseline follows age already: bend "
                'it with shape="1", and let an effect change with age by slope= or shape=.',
                ModelWarning,
            )
