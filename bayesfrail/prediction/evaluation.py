"""Compute a quantity for every cell of a result, and say what it rests on."""

from collections.abc import Callable, Iterator, Sequence
from itertools import batched, groupby
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from bayesfrail.errors import DataError, Diagnostic, caution, largest, listed, warn_of
from bayesfrail.hazards.survival import has_steps
from bayesfrail.model.effects.base import select
from bayesfrail.numerics.progress import progress_of_long_task
from bayesfrail.plots.drawable import CATEGORICAL, LOWER_BOUND
from bayesfrail.prediction.averaging import (
    CellProfiles,
    Side,
    batch_key,
    compute_cells,
)
from bayesfrail.prediction.conditions import Conditions, Options, Quantity
from bayesfrail.prediction.interpolation import GridCache
from bayesfrail.prediction.profiles import Cell, Profiles, categories
from bayesfrail.results.estimate import About, Estimate, Parts
from bayesfrail.results.pairing import INDEPENDENT

MOST_VALUES = 3 * 10**8  # in one result
_FEWEST_AT_ONCE, _MOST_AT_ONCE = 5, 64  # cells


# The checks of one cell of a result, given its values by draw, age and the quantity's own axes.
type Examine = Callable[
    [Sequence[Side], Sequence[CellProfiles], Quantity, np.ndarray], list[Diagnostic]
]


def estimate(
    sides: Sequence[Side],
    quantity: Quantity,
    options: Options,
    copies: int,
    examine: Examine | None,
) -> tuple[Estimate, list[Diagnostic]]:
    """Return a quantity of one side, or of a comparison, and what the checks found in its cells.

    The caller will join so many ``copies`` of such a result, which count towards its size.
    """
    sources = frozenset(side.posterior.draw_set for side in sides)
    separate = len(sources) > 1
    shape = (1, min(source.size for source in sources)) if separate else sides[0].posterior.shape
    coords = _coordinates(shape, sides, {"age": sides[0].conditions.ages, **quantity.coords})
    sizes = {name: len(values) for name, values in coords.items() if np.ndim(values)}
    if (count := copies * np.prod(list(sizes.values()), dtype=float)) > MOST_VALUES:
        raise DataError(
            f"This result would hold {count:,.0f} numbers, {sizes}; the limit is "
            f"{MOST_VALUES:,}. Ask for fewer ages or profiles at a time."
        )
    notes = [*quantity.notes, *_notes(sides, separate)]
    if quantity.falls_on_steps and any(_has_steps(side.conditions) for side in sides):
        text = (
            "The hazard rises in steps, so this age tends to fall on one of them, and its interval "
            "may be too narrow."
        )
        notes.append(caution("falls_on_steps", text))
    if separate and sides[0].profiles.averaged and isinstance(options.get("over"), str | None):
        text = (
            "Each fit is averaged over its own sample's covariates. Give both the same with over=."
        )
        notes.append(caution("own_samples", text))

    values = np.empty(tuple(sizes.values()))
    cell_count = prod(map(len, sides[0].profiles.spread.values()))
    by_cell = values.reshape(prod(shape), cell_count, -1)
    findings: list[Diagnostic] = []
    grid_caches: list[GridCache | None] = [None] * len(sides)
    done = 0
    with progress_of_long_task(f"Computing the {quantity.name}", cell_count) as advance:
        for batch in _batches(sides, quantity):
            for cells in batch:
                notes += _checked(sides, cells, quantity)
            by_side = []
            for side, cells, cache in zip(
                sides, zip(*batch, strict=True), grid_caches, strict=True
            ):
                prepared, new_groups = _prepared(side, cells, cache, shape[1] if separate else None)
                by_side.append(prepared)
                findings += new_groups
            grid_caches = [prepared[0].grid_cache for prepared in by_side]
            profiles = list(zip(*by_side, strict=True))
            computed = compute_cells(profiles, quantity)
            by_cell[:, done : done + len(batch)] = computed.reshape(len(computed), len(batch), -1)
            for number, of_cell in enumerate(profiles if examine else ()):
                findings += examine(sides, of_cell, quantity, computed[:, number])  # type: ignore[misc]
            findings = largest(findings)
            done += len(batch)
            advance(len(batch))
    array = xr.DataArray(values, coords, tuple(sizes), name=quantity.name)
    for name in {*categories(sides[0].posterior.spec), quantity.split_over} & set(sizes):
        array[name].attrs[CATEGORICAL] = 1  # so that numbered groups are not drawn as a curve
    if quantity.from_own_age:
        array["age"].attrs[LOWER_BOUND] = 1
    notes += [note for side in sides for note in side.posterior.provenance.notes]
    interval: Any = {k: v for k, v in options.items() if k.startswith("ci_") and v is not None}
    result = (Parts if quantity.split_over else Estimate)(
        array,
        unit=quantity.unit,
        subject=_subject(sides, quantity),
        about=_about(sides),
        notes=dict.fromkeys(notes),
        null=quantity.null,
        event=quantity.event,
        sources=sources,
        **interval,
    )
    return result, findings


def _batches(sides: Sequence[Side], quantity: Quantity) -> Iterator[tuple[tuple[Cell, ...], ...]]:
    """Yield the cells that are computed together, each as a `Cell` for every side."""
    cells = zip(*(side.profiles.cells() for side in sides), strict=True)
    for _, alike in groupby(cells, lambda cell: batch_key(sides, cell, quantity)):
        for batch in batched(alike, _MOST_AT_ONCE):
            yield from [batch] if len(batch) >= _FEWEST_AT_ONCE else batched(batch, 1)


def _checked(sides: Sequence[Side], cells: Sequence[Cell], quantity: Quantity) -> list[Diagnostic]:
    """Refuse a cell that cannot be computed, and return the notes of the posteriors' checks."""
    notes: list[Diagnostic] = []
    for side, cell in zip(sides, cells, strict=True):
        for check in side.posterior.checks:
            notes += check(cell, side.conditions, quantity)
        side.conditions.check_current(cell.period)
    warn_of(notes)
    if quantity.matched:
        _require_same_distribution(quantity, [side.profiles for side in sides], cells)
    return notes


def _prepared(
    side: Side, cells: Sequence[Cell], cache: GridCache | None, shuffled: int | None
) -> tuple[list[CellProfiles], list[Diagnostic]]:
    """Return some cells with draws that cover them all, and the notes on any new groups.

    Of a fit that is compared with another, so many ``shuffled`` draws are taken.
    """
    together = cells[0]._replace(values=np.vstack([cell.values for cell in cells]))
    coefficients, values, new_groups = side.posterior.for_cell(together)
    if shuffled is not None:
        coefficients = select(coefficients, side.posterior.draw_set.shuffled()[:shuffled])
    prepared = []
    for cell, own in zip(cells, np.split(values, len(cells)), strict=True):
        prepared.append(CellProfiles.of(side, coefficients, cell._replace(values=own), cache))
        cache = prepared[0].grid_cache
    return prepared, new_groups


def _has_steps(conditions: Conditions) -> bool:
    return bool(conditions.closing or has_steps(conditions.hazard, conditions.origin))


def _subject(sides: Sequence[Side], quantity: Quantity) -> str:
    """Return the words for whom a result describes."""
    subject = max((side.conditions.subject for side in sides), key=len)
    if removed := sides[0].conditions.without:
        subject += f", without {' and '.join(map(str, removed))}"
    if quantity.matched and subject.startswith("individual"):
        subject = f"population, beside the {subject}"
    by_side = (side.posterior.describe(subject) for side in sides)
    return ", against the ".join(dict.fromkeys(by_side))


def _about(sides: Sequence[Side]) -> About | None:
    """Return the fields of the subject, if it is one whole population."""
    conditions = [side.conditions for side in sides]
    if any(x.frailty is not None or x.frailty_quantile is not None for x in conditions):
        return None
    return About(
        patients=any(x.of_patients for x in conditions),
        without=tuple(conditions[0].without),
        qualifiers=frozenset(side.posterior.describe("") for side in sides),
    )


def _coordinates(
    shape: tuple[int, int], sides: Sequence[Side], of_quantity: dict[str, Any]
) -> dict[str, Any]:
    """Return the result's coordinates: draws, covariates, and then the quantity's own."""
    first = sides[0].profiles
    last = sides[-1].profiles
    if first.spread != last.spread:
        raise DataError(
            f"The two fits have different groups: {first.spread} and {last.spread}. "
            "Choose those that both have, with at=."
        )
    compared = {name for side in sides for name in side.compared}
    fixed = {name: value for name, value in first.fixed.items() if name not in compared}
    taken = {"chain", "draw", *of_quantity}  # a covariate may be called "age" too
    covariates = {
        f"{k}_covariate" if k in taken else k: v for k, v in (first.spread | fixed).items()
    }
    return {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])} | covariates | of_quantity


def _notes(sides: Sequence[Side], separate: bool) -> Iterator[str]:
    """Yield the notes that state what was restricted, averaged and assumed."""
    profiles = [side.profiles for side in sides]
    conditions = sides[0].conditions
    if conditions.max_age < np.inf:
        caption = f"Restricted to age {conditions.max_age:g}"
        yield Diagnostic("max_age", f"{caption}.", caption=caption, defining=True)
    if conditions.without:
        yield _assumption(conditions)
    for side in sides:
        if side.conditions.closing:
            yield from side.conditions.closing.notes(conditions.max_age)
    averaged = any(asked.averaged for asked in profiles)
    alike = profiles[0].averaged == profiles[-1].averaged
    for asked in profiles:
        yield from asked.notes(compared=len(profiles) > 1 and alike and not separate)
    if any(side.has_covariate_uncertainty for side in sides):
        yield "The interval includes the sampling error of that distribution."
    if conditions.current == "conditions" and conditions.hazard.frailty:
        text = (
            "Current conditions: as if those hazards had always held. It is no period life table."
        )
        yield Diagnostic("current_conditions", text, caption="Current conditions", defining=True)
    if averaged and conditions.mix_age is not None:
        yield f"That distribution holds at age {conditions.mix_age:g}, and changes as people die."
    elif averaged and conditions.ages.size > 1:
        yield "That distribution holds at every age; with mix_age= it changes as people die."
    if separate:
        yield INDEPENDENT


def _assumption(conditions: Conditions) -> str:
    """Say what removing causes assumes."""
    start = "that age" if conditions.mix_age is None else f"age {conditions.mix_age:g} or before"
    text = (
        f"Without deaths of {listed(conditions.without, 30)} from {start} on. This assumes that "
        "each person's hazards of the other causes stay as they are, as if the causes were "
        "independent given "
    )
    text += "their covariates and frailty" if conditions.hazard.frailty else "the covariates"
    text += ". No data can test that."
    if conditions.hazard.frailty:
        text += " The frail who are saved die sooner of the others, so a life table gains more."
    if conditions.closing:
        text += " The closing rates still hold all causes."
    return text


def _require_same_distribution(
    quantity: Quantity, profiles: list[Profiles], cells: Sequence[Cell]
) -> None:
    """Refuse two sides whose other covariates differ, for a matched quantity."""
    names = sorted(profiles[0].free)
    if names == sorted(profiles[1].free):
        first, second = (cell.frame[names].to_numpy() for cell in cells)
        if np.array_equal(first, second) and np.allclose(cells[0].shares, cells[1].shares, atol=0):
            return
    raise DataError(
        f"The {quantity.name} needs the same other covariates on both sides. Fix the same "
        'covariates on each, leave out over="within", and give separate fits one frame as over=.'
    )
