"""Compute a quantity for every cell of a result, and say what it rests on."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesfrail.errors import DataError, Diagnostic, caution, listed, warn_of
from bayesfrail.hazards.survival import has_steps
from bayesfrail.model.effects.base import select
from bayesfrail.plots.drawable import CATEGORICAL, LOWER_BOUND
from bayesfrail.prediction.averaging import CellProfiles, Side, compute_cell
from bayesfrail.prediction.conditions import Conditions, Options, Quantity
from bayesfrail.prediction.interpolation import GridCache
from bayesfrail.prediction.profiles import Cell, Profiles, categories
from bayesfrail.results.estimate import About, Estimate, Parts
from bayesfrail.results.pairing import INDEPENDENT

MOST_VALUES = 2 * 10**8  # in one result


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

    by_cell = []
    findings: list[Diagnostic] = []
    grid_caches: list[GridCache | None] = [None] * len(sides)
    for cells in zip(*(side.profiles.cells() for side in sides), strict=True):
        prepared = []
        for side, cell, grid_cache in zip(sides, cells, grid_caches, strict=True):
            for check in side.posterior.checks:
                of_cell = list(check(cell, side.conditions, quantity))
                warn_of(of_cell)
                notes += of_cell
            side.conditions.check_current(cell.period)
            coefficients, values, new_groups = side.posterior.for_cell(cell)
            if separate:
                coefficients = select(coefficients, side.posterior.draw_set.shuffled()[: shape[1]])
            cell = cell._replace(values=values)
            prepared.append(CellProfiles.of(side, coefficients, cell, grid_cache))
            findings += new_groups
        grid_caches = [profiles.grid_cache for profiles in prepared]
        if quantity.matched:
            _require_same_distribution(quantity, [side.profiles for side in sides], cells)
        by_cell.append(compute_cell(prepared, quantity))
        findings += examine(sides, prepared, quantity, by_cell[-1]) if examine else []

    values = np.stack(by_cell, axis=1).reshape(tuple(sizes.values()))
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
