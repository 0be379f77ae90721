"""Report the estimate for other people too, where a reader may take a result to be about them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesfrail.data.covariate_distribution import Mix
from bayesfrail.data.table import Table
from bayesfrail.errors import Caution, DataError
from bayesfrail.formulas.factors import encode
from bayesfrail.model.time_scales import SinceEntry
from bayesfrail.prediction.averaging import Mixed, Side
from bayesfrail.prediction.diagnostics.context import Answer, Finding
from bayesfrail.prediction.profiles import Cell

_MOST_CELLS = 24  # a result with more is a table of its own, of which one other number says little
_NEAR = 0.05  # of the data's range of ages
_FEWEST_ROWS = 30


def as_observed(answer: Answer) -> Iterator[Finding]:
    """Compute it for the group's own people who were observed around that age."""
    sides = answer.sides
    if not _is_plain_average(answer) or any(_entry_ages(s) or s.evidence.changing for s in sides):
        return
    number = int(answer.ages.argmin())
    age = answer.ages[number]
    cells = [
        _own_people(side, mix.cell, age) for side, mix in zip(sides, answer.mixes, strict=True)
    ]
    found = _other_number(answer, cells, number)
    if found is None:
        return
    strength, value = found
    people = "the sample's people"
    if sides[0].evidence.at_risk is not None:
        verb = "who entered" if sides[0].posterior.spec.time_scale.since_entry else "observed"
        people = f"those {verb} around age {age:g}"
    whom = answer.whom(0) if len(sides) == 1 else ""
    text = (
        f"As observed{whom} it is about {value}: that is for {people}, each with their own "
        f'{", ".join(sides[0].profiles.averaged)}. over="within" gives each group its own mix, and '
        "over= takes any frame."
    )
    yield Finding("as observed", strength, Caution(text))


def entry_age(answer: Answer) -> Iterator[Finding]:
    """Say that an average over the age at entry mixes people who enter at other ages."""
    number = int(answer.ages.argmin())
    age = answer.ages[number]
    at = {
        name: start + rise * age
        for side in answer.sides
        for name, (start, rise) in _entry_ages(side).items()
    }
    if not at:
        return
    text = (
        f"{' and '.join(at)} is the age at entry. It is averaged over the whole mix, with people "
        f"who entered long before or after age {age:g}."
    )
    found = None
    if not answer.quantity.random and not answer.quantity.matched:
        cells = [
            _encoded(side, mix.cell._replace(frame=mix.cell.frame.assign(**at)))
            for side, mix in zip(answer.sides, answer.mixes, strict=True)
        ]
        found = _other_number(answer, cells, number)
    if found is not None:
        text += f" For those who enter at {age:g} it is about {found[1]}{answer.whom(0)}."
    fix = ", ".join(f'"{name}": {value:g}' for name, value in at.items())
    yield Finding("entry", found[0] if found else 0, Caution(f"{text} Pass at={{{fix}}}."))


def held_for_life(answer: Answer) -> Iterator[Finding]:
    """Say that nobody in a result moves between the states of a covariate that changes."""
    for side in answer.sides:
        if changing := ", ".join(side.evidence.changing):
            text = (
                f"In the data, people change in {changing}. Here each state is held for life: "
                "nobody moves in or out. For the life that people can expect, leave what changes "
                "out of the model."
            )
            yield Finding(text, 0, Caution(text))


def _entry_ages(side: Side) -> dict[str, tuple[float, float]]:
    known = side.evidence.entry_ages
    return {name: known[name] for name in side.profiles.averaged if name in known}


def _is_plain_average(answer: Answer) -> bool:
    """Say whether it is one measure of life over the fit's own mix, at the age asked for."""
    quantity = answer.quantity
    return (
        not (quantity.random or quantity.matched or quantity.at_one_age)
        and answer.at(0).shape[1] == 1
        and all(
            side.profiles.averaged
            and side.profiles.mix is side.posterior.mix
            and side.conditions.mix_age is None
            and np.prod([len(levels) for levels in side.profiles.spread.values()]) <= _MOST_CELLS
            for side in answer.sides
        )
    )


def _own_people(side: Side, cell: Cell, age: float) -> Cell | None:
    """Give the cell of those in its groups who were at risk near an age, if there are enough."""
    at_risk = side.evidence.at_risk
    mix = side.posterior.mix
    if at_risk is not None:
        spec = side.posterior.spec
        span = spec.time_scale if isinstance(spec.time_scale, SinceEntry) else spec.span
        near = _NEAR * (span.oldest - span.youngest)
        age = float(np.clip(age, span.youngest, span.oldest))
        rows = (at_risk.first <= age + near) & (at_risk.last >= age - near)
        # People count by how much of that window they were seen in, as a cell's exposure does.
        seen = np.minimum(at_risk.last, age + near) - np.maximum(at_risk.first, age - near)
        shares = at_risk.mix.shares * (1 if mix.weighting else seen)
        if not mix.weighting and rows.sum() < _FEWEST_ROWS:
            return None
        mix = Mix(at_risk.mix.frame, np.where(rows, shares, 0))
    given = dict(cell.given)
    profiles = replace(side.profiles, fixed=given, spread={}, mix=mix, within=side.profiles.groups)
    try:
        return next(profiles.cells()) if mix.shares.any() else None
    except DataError:  # nobody is in that group
        return None


def _encoded(side: Side, cell: Cell) -> Cell | None:
    try:
        return cell._replace(values=encode(side.posterior.spec.factors, Table(cell.frame)))
    except DataError:  # a spline or a category does not reach that age
        return None


def _other_number(
    answer: Answer, cells: list[Cell | None], number: int
) -> tuple[float, str] | None:
    """Give how far outside the interval these cells' value is, and that value, if it is outside."""
    mixes = []
    for side, mix, cell in zip(answer.sides, answer.mixes, cells, strict=True):
        if cell is None or any(
            factor.grouping and cell.values[:, factor.slot].min() < 0 for factor in mix.spec.factors
        ):
            return None
        mixes.append(Mixed.of(side, mix.coefficients, cell)._replace(shift=mix.shift))
    change = answer.change(mixes, number)
    excess = answer.excess(change, number)
    j = excess.argmax()
    value = np.median(answer.at(number)[:, j]) + change[j]
    return (float(excess[j]), answer.amount(value)) if excess[j] > 1 else None
