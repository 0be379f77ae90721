"""What a result about patients owes to times and ages at which none of them was seen."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bayesfrail.errors import Caution, ExtrapolationWarning
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.discovery import of_kind
from bayesfrail.hazards.known_rates import KnownRates
from bayesfrail.hazards.survival import RatePerturbation
from bayesfrail.quantities.cautions.answer import Answer, Finding
from bayesfrail.quantities.cautions.wording import percent
from bayesfrail.structure.time_scales import SinceEntry


def past_the_follow_up(answer: Answer) -> Iterator[Finding]:
    """Say how much of a loss of life comes after the longest time that anyone was followed."""
    spec = answer.sides[0].posterior.spec
    followed = answer.sides[0].evidence.coverage.follow_up
    if not answer.quantity.is_loss or followed is None:
        return
    number = int(answer.ages.argmin())
    age = answer.ages[number]
    since_entry = spec.time_scale.since_entry
    last = (spec.origin if since_entry else age) + followed
    if last >= answer.sides[0].conditions.max_age:
        text = f"Within the longest follow-up, {followed:.3g} years: no loss is extrapolated."
        yield Finding("follow-up", 0, Caution(text))
        return

    def change(**conditions: Any) -> np.ndarray:
        asked = (replace(mix.conditions, **conditions) for mix in answer.mixes)
        pairs = zip(answer.mixes, asked, strict=True)
        return answer.change([mix._replace(conditions=its) for mix, its in pairs], number)

    loss = float(np.median(answer.at(number)))
    later = -change(max_age=max(last, age))[0]
    cured = change(perturbation=RatePerturbation(0, last, np.inf, 0.0))
    single = len(answer.sides) == 1
    share = later / (np.median(answer.at(number)[answer.some]) + 1e-300)  # in the same few draws
    part = percent(np.clip(share, 0, 1)) if single else answer.amount(later)
    whom = answer.whom(0) if single else ""
    other = "age" if since_entry else "since_entry"
    text = (
        f"Extrapolated beyond the longest follow-up, {followed:.3g} years. That is {part} of the "
        f"{'loss' if single else 'gap'} from age {age:g}{whom}. The excess goes "
        f"on there by its law in {spec.time_scale.name}; if it ended, this would be "
        f"{answer.amount(loss + cured[0])}."
    )
    matters = answer.excess(cured, number).max() > 1
    if matters:
        text += (
            f' The interval does not allow for that. Compare a model with time="{other}", or pass '
            f"max_age={np.floor(last):g}."
        )
    yield Finding(
        "follow-up", abs(cured[0]), Caution(text, ExtrapolationWarning if matters else None)
    )


def other_entry_ages(answer: Answer) -> Iterator[Finding]:
    """Warn of an age at which nobody in the data entered."""
    for side in answer.sides:
        spec = side.posterior.spec
        entry = spec.time_scale
        if isinstance(entry, SinceEntry) and not entry.youngest <= spec.origin <= entry.oldest:
            text = (
                f"Extrapolated beyond the data's ages at entry, {entry.youngest:g} to "
                f"{entry.oldest:g}, to age {spec.origin:g}. Here age= is the age at entry, and not "
                "the time since. Ask about an age within the data."
            )
            yield Finding("entry ages", 0, Caution(text, ExtrapolationWarning))


def past_the_table(answer: Answer) -> Iterator[Finding]:
    """Say where the population's rates had to be carried on to other years."""
    for mix in answer.mixes:
        terms = (term for component in mix.spec.hazard.components for term in component.terms)
        known = next((rates for rates in of_kind(KnownRates, terms) if rates.years), None)
        if known is None or PERIOD not in mix.cell.frame:
            continue
        first, last = known.years[0], known.last_year
        times = mix.cell.frame[PERIOD].to_numpy(dtype=float)
        if not mix.cell.period:
            times = times + answer.ages.min() - mix.spec.origin
        lived = 0 if mix.cell.period else min(mix.conditions.max_age, 100) - answer.ages.min()
        if times.min() < first or times.max() + lived >= last + 1:
            text = (
                f"The population's rates are for {first} to {last}. Other years take the nearest "
                "of those, with no further change."
            )
            yield Finding(text, 0, Caution(text))
