"""Report the unstandardised estimate where it falls outside the standardised one's interval."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesfrail.data.table import Table
from bayesfrail.diagnostics.results.context import ResultContext
from bayesfrail.errors import DataError, Diagnostic, caution
from bayesfrail.formulas.factors import encode
from bayesfrail.prediction.averaging import CellProfiles, Side
from bayesfrail.prediction.profiles import Cell, abridged

_MOST_CELLS = 24  # a result with more is a table of its own, of which one other number says little
_FEWEST_ROWS = 30


def as_observed(context: ResultContext) -> Iterator[Diagnostic]:
    """Report the estimate for the group's own people who were at risk around that age."""
    sides = context.sides
    if not _is_plain_average(context) or any(
        _entry_ages(s) or s.data_support.changing for s in sides
    ):
        return
    number = int(context.ages.argmin())
    age = context.ages[number]
    cells = [
        _own_people(side, side_profiles.cell, age)
        for side, side_profiles in zip(sides, context.profiles, strict=True)
    ]
    other = _other_number(context, cells, number)
    if other is None:
        return
    importance, value = other
    people, option = "the people of all ages", "within"
    if sides[0].data_support.at_risk is not None:
        verb = "who entered" if sides[0].posterior.spec.time_scale.since_entry else "observed"
        people, option = f"those {verb} around age {age:g}", "at_age"
    elif sides[0].profiles.within or not sides[0].profiles.groups:
        return
    group_phrase = context.group_phrase(0) if len(sides) == 1 else ""
    text = (
        f"{'As observed' if option == 'at_age' else 'Unstandardised'}{group_phrase} it is about "
        f"{value}: that is for {people}, each with their own "
        f'{abridged(sides[0].profiles.averaged)}. over="{option}" gives it with an interval.'
    )
    yield Diagnostic("as_observed", text, size=importance, importance=importance)


def entry_age(context: ResultContext) -> Iterator[Diagnostic]:
    """Note that an average over the age at entry includes people who entered at other ages."""
    number = int(context.ages.argmin())
    age = context.ages[number]
    at = {
        name: start + rise * age
        for side in context.sides
        for name, (start, rise) in _entry_ages(side).items()
    }
    if not at:
        return
    text = (
        f"{' and '.join(at)} is the age at entry. It is averaged over the whole sample, with "
        f"people who entered long before or after age {age:g}."
    )
    other = None
    if not context.quantity.random and not context.quantity.matched:
        cells = [
            _encoded(side, side_profiles.cell._replace(frame=side_profiles.cell.frame.assign(**at)))
            for side, side_profiles in zip(context.sides, context.profiles, strict=True)
        ]
        other = _other_number(context, cells, number)
    if other is not None:
        text += f" For those who enter at {age:g} it is about {other[1]}{context.group_phrase(0)}."
    fix = ", ".join(f'"{name}": {value:g}' for name, value in at.items())
    size = other[0] if other else 0
    brief = f"It is averaged over all ages at entry. Pass at={{{fix}}} for one."
    yield Diagnostic(
        "entry_age", f"{text} Pass at={{{fix}}}.", size=size, importance=size, brief=brief
    )


def held_for_life(context: ResultContext) -> Iterator[Diagnostic]:
    """Note that a time-varying covariate is held fixed for life in a result."""
    for side in context.sides:
        if changing := ", ".join(side.data_support.changing):
            text = (
                f"In the data, people change in {changing}. Here each state is held for life: "
                "nobody moves in or out. For the life that people can expect, leave what changes "
                "out of the model."
            )
            yield caution("held_for_life", text)


def _entry_ages(side: Side) -> dict[str, tuple[float, float]]:
    known = side.data_support.entry_ages
    return {name: known[name] for name in side.profiles.averaged if name in known}


def _is_plain_average(context: ResultContext) -> bool:
    """Say whether the result is one number, averaged over the sample's own covariates."""
    quantity = context.quantity
    return (
        not (quantity.random or quantity.matched or quantity.at_one_age)
        and context.at(0).shape[1] == 1
        and all(
            side.profiles.averaged
            and side.profiles.distribution is side.posterior.distribution
            and side.conditions.mix_age is None
            and np.prod([len(levels) for levels in side.profiles.spread.values()]) <= _MOST_CELLS
            for side in context.sides
        )
    )


def _own_people(side: Side, cell: Cell, age: float) -> Cell | None:
    """Return a cell of its groups' people who were at risk near an age, if there are enough."""
    profiles = replace(side.profiles, fixed=dict(cell.given), spread={})
    distribution = side.posterior.distribution
    if side.data_support.at_risk is not None:
        distribution = side.data_support.at_risk.near(age, side.posterior.spec)
    if len(distribution.shares) < (1 if distribution.weighting else _FEWEST_ROWS):
        return None
    try:
        return next(profiles.of_own_groups(distribution).cells())
    except DataError:  # nobody is in that group
        return None


def _encoded(side: Side, cell: Cell) -> Cell | None:
    """Encode a cell's covariates again, or return None if the model cannot."""
    try:
        return cell._replace(values=encode(side.posterior.spec.factors, Table(cell.frame)))
    except DataError:  # a spline or a category does not reach that age
        return None


def _other_number(
    context: ResultContext, cells: list[Cell | None], number: int
) -> tuple[float, str] | None:
    """Return the distance outside the interval and the value for these cells, if outside."""
    changed = []
    for side, side_profiles, cell in zip(context.sides, context.profiles, cells, strict=True):
        if cell is None or any(
            factor.grouping and cell.values[:, factor.encoded_column].min() < 0
            for factor in side_profiles.spec.factors
        ):
            return None
        changed.append(
            CellProfiles.of(side, side_profiles.coefficients, cell)._replace(
                shift=side_profiles.shift
            )
        )
    change = context.change(changed, number)
    excess = context.excess(change, number)
    j = excess.argmax()
    value = np.median(context.at(number)[:, j]) + change[j]
    return (float(excess[j]), context.amount(value)) if excess[j] > 1 else None
