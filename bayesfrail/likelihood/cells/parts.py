"""Choose the rule for each cell's death rate, and split the cells into parts of the likelihood."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesfrail.data.counts import Counts
from bayesfrail.data.distinct import distinct_rows
from bayesfrail.hazards.baselines.base import LEVEL, cannot_be_tabulated, singular_at_origin
from bayesfrail.hazards.short_lives import is_short
from bayesfrail.likelihood.bands import TOUCHING
from bayesfrail.likelihood.cells.rates import (
    ExactIntegral,
    Middle,
    PeriodSquares,
    QuickIntegral,
    Rule,
)
from bayesfrail.likelihood.cells.terms import (
    Cells,
    Squares,
    SquareWeights,
    Suppressed,
    YearWeights,
    needs_cutting,
    of_cohort,
    squares_of,
    strips_of,
)
from bayesfrail.likelihood.observations import deaths_by_transition
from bayesfrail.model.own_parts import typical_parameters
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY, Array

# An open age group is followed to this age, or for this many years if that is longer.
_OPEN_UNTIL, _OPEN_FOR = 130.0, 20.0
# A rule's code is the number of nodes of a quick integral, or one of these.
_MIDDLE, _EXACT = 1, 32
_FEWEST_QUICK = 50  # cells; fewer take no time in any case
_WIDEST_PANEL = 10.0  # years
_OF_SQUARE = 4  # the cost of a square that has a row of its own, against that of a node
_YOUNG = 5  # widths of a cell from birth, within which a curve turns too fast for its middle
_NEAR_POLE = 20  # the same from an origin at which the hazard is 0 or infinite
_TYPICAL_LEVEL = -10.0  # for a baseline whose pattern by age depends on it
_STEEPEST = 0.5  # rise in log hazard over a cell, at which its middle is 1% too low


def cell_parts(
    data: Counts,
    spec: Spec,
    values: np.ndarray,
    size: float,
    nodes: int | None = None,
) -> Iterator[Cells]:
    """Yield the log-likelihood in parts of about ``size`` evaluations of the law.

    It is exact, unless ``nodes`` allows so few for the integral over a year of adult age.
    """
    order = np.flatnonzero(data.exposure > 0)
    cut = needs_cutting(data, spec)[order]
    if size == np.inf:  # one part keeps the cells in their order
        cut[:] = cut.any()
    if not cut.all():
        yield from _whole_cells(data, spec, values, order[~cut], size, nodes)
    in_period = cut.copy()
    in_period[cut] = nodes is not None and _has_period_rates(data, spec, values, order[cut])
    if (cut & ~in_period).any():
        yield from _cut_cells(data, spec, values, order[cut & ~in_period], size, nodes)
    if in_period.any():
        yield from _period_cells(data, spec, values, order[in_period], size)


def _cells(
    data: Counts,
    spec: Spec,
    rows: np.ndarray,
    values: np.ndarray,
    rules: list[Rule],
    *averages: SquareWeights | YearWeights,
) -> Cells:
    deaths = deaths_by_transition(data, spec.hazard, rows)
    suppressed = Suppressed.among(data, spec, rows)
    return Cells(rows, values, deaths, data.exposure[rows], rules, suppressed, averages)


def _whole_cells(
    data: Counts,
    spec: Spec,
    values: np.ndarray,
    order: np.ndarray,
    size: float,
    nodes: int | None,
) -> Iterator[Cells]:
    """Yield the parts of cells that are not cut into Lexis squares."""
    open_width = np.maximum(_OPEN_UNTIL - data.age, _OPEN_FOR)
    width = np.where(np.isinf(data.width), open_width, data.width)
    codes = np.zeros(len(data), dtype=int)
    codes[order] = _codes(spec, data.age[order], width[order], nodes)
    quick = (codes > _MIDDLE) & (codes < _EXACT)
    cost = codes * np.where(quick, np.ceil(width / _WIDEST_PANEL), 1)
    for rows in _sections(data, spec, values, order, cost[order], size):
        cells = Squares(*(column[rows] for column in (data.age, width, data.growth, values)))
        yield _cells(data, spec, rows, cells.values, _rules(spec, cells, codes[rows]))


def _cut_cells(
    data: Counts, spec: Spec, values: np.ndarray, order: np.ndarray, size: float, nodes: int | None
) -> Iterator[Cells]:
    """Yield the parts of cells that are cut into Lexis squares."""
    cost = _OF_SQUARE * _square_counts(data, spec, order)
    for rows in _sections(data, spec, values, order, cost, size):
        strips = strips_of(data, spec, rows)
        squares, weights = squares_of(data, spec, values, strips)
        rules = _rules(spec, squares, _codes(spec, squares.age, squares.width, nodes))
        yield _cells(data, spec, rows, squares.values, rules, weights, strips.weights)


def _has_period_rates(data: Counts, spec: Spec, values: np.ndarray, rows: np.ndarray) -> Array:
    """Mark the cut cells that can take the rule `PeriodSquares`."""
    if spec.hazard.frailty is not None or len(rows) < _FEWEST_QUICK:
        return False
    example, kind = distinct_rows(np.column_stack([data.age[rows], data.width[rows]]))
    strips = strips_of(data, spec, rows[example])
    squares, weights = squares_of(data, spec, values, strips)
    integrated = _codes(spec, squares.age, squares.width, None) != _MIDDLE
    by_middles = np.bincount(strips.weights.cell[weights.strip], integrated) == 0
    # Along a life, a walk of the slope takes the age in the middle of the calendar year.
    whole_years = (data.year[rows] % 1 == 0) & (data.year_width[rows] % 1 == 0)
    return by_middles[kind] & (whole_years | (not spec.hazard.steps))


def _period_cells(
    data: Counts, spec: Spec, values: np.ndarray, order: np.ndarray, size: float
) -> Iterator[Cells]:
    """Yield the parts of cut cells whose squares have the rates of a period table."""
    for rows in _sections(data, spec, values, order, _square_counts(data, spec, order), size):
        strips = strips_of(data, spec, rows)
        rules: list[Rule] = []
        for count in np.unique(strips.squares).tolist():
            own = np.flatnonzero(strips.squares == count)
            row, last_years = strips.row[own], strips.last_years[own]
            x, reach = data.age[row] - spec.origin, strips.reach[own]
            rules.append(PeriodSquares(own, x, reach, data.growth[row], count, last_years))
        # A period table is that of the year in which a cohort is at the origin.
        in_year = of_cohort(data, spec, values, strips.row, strips.time - spec.origin)
        yield replace(_cells(data, spec, rows, in_year, rules, strips.weights), period=True)


def _square_counts(data: Counts, spec: Spec, rows: np.ndarray) -> np.ndarray:
    strips = strips_of(data, spec, rows)
    return np.bincount(strips.weights.cell, strips.squares)


def _sections(
    data: Counts, spec: Spec, values: np.ndarray, order: np.ndarray, cost: np.ndarray, size: float
) -> Iterator[np.ndarray]:
    """Split the rows ``order`` into sections, each of which costs about ``size``.

    Where curves are tabulated, a section has all the cells of a few curves. Within it the cells
    come by age, so that the kernel reads and writes the values of its curves in a run.
    """
    if size == np.inf:
        yield order
        return
    dates = [values[order, column] for column in sorted(spec.stepped_columns)]
    age, tabled = data.age[order], spec.hazard.has_tables
    curve = spec.distinct_curves(values[order]) if tabled else np.zeros(len(order), dtype=int)
    by_curve = np.lexsort([age, *dates, curve])
    spent = np.empty(len(order))
    spent[by_curve] = np.cumsum(cost[by_curve])
    of_curve = np.bincount(curve, cost)
    spent = np.where(of_curve[curve] < size / 2, np.cumsum(of_curve)[curve], spent)
    section = (np.ceil(cost.sum() / size) * (spent - 1) // cost.sum()).astype(int)
    in_order = np.lexsort([curve, *dates, age, section])
    yield from np.split(order[in_order], np.flatnonzero(np.diff(section[in_order])) + 1)


def _rules(spec: Spec, squares: Squares, codes: np.ndarray) -> list[Rule]:
    """Return a rule for each code, and one for each band of age that needs several panels."""
    age, width = squares.age, squares.width
    knots = np.array(spec.hazard.tabulated.knots if spec.hazard.tabulated else [])
    has_knot = np.searchsorted(knots, age + TOUCHING) < np.searchsorted(
        knots, age + width - TOUCHING
    )
    in_panels = (codes > _MIDDLE) & (codes < _EXACT) & (has_knot | (width > _WIDEST_PANEL))
    example, kind = distinct_rows(np.column_stack([codes, age * in_panels, width * in_panels]))
    rules: list[Rule] = []
    for number, first in enumerate(example):
        cells = np.flatnonzero(kind == number)
        common = cells, age[cells] - spec.origin, width[cells], squares.growth[cells]
        if codes[first] in (_MIDDLE, _EXACT):
            rules.append((Middle if codes[first] == _MIDDLE else ExactIntegral)(*common))
        else:
            panels = _panels(width[first], knots - age[first]) if in_panels[first] else (0.0, 1.0)
            rules.append(QuickIntegral(*common, int(codes[first]), panels))
    return rules


def _panels(width: float, knots: np.ndarray) -> tuple[float, ...]:
    """Return the edges of a cell's panels as shares of its width, given the knots from its start.

    In an open group most deaths come early, and few are left for a longer last panel.
    """
    half = _WIDEST_PANEL / 2
    regular = np.arange(half, width - half - TOUCHING, _WIDEST_PANEL)
    inner = np.union1d(regular, knots[(knots > TOUCHING) & (knots < width - TOUCHING)]).round(9)
    return (0.0, *(np.unique(inner) / width).tolist(), 1.0)


def _codes(spec: Spec, age: np.ndarray, width: np.ndarray, nodes: int | None) -> np.ndarray:
    """Return the code of each cell's rule: midpoint, exact integral, or a number of nodes."""
    hazard = spec.hazard
    x = age - spec.origin
    breaks = np.array(hazard.breaks(spec.origin))
    jumps = np.searchsorted(breaks, x + TOUCHING) < np.searchsorted(breaks, x + width - TOUCHING)
    integrated = jumps | _middle_is_rough(spec, age, width)
    codes = np.where(integrated, _EXACT, _MIDDLE)

    has_limit = cannot_be_tabulated(hazard.baseline) or hazard.omega(spec.origin) < np.inf
    quick = integrated & ~jumps & ((width <= _WIDEST_PANEL) | (not has_limit))
    if singular_at_origin(hazard.baseline, spec.origin):
        quick &= x >= width
    if nodes is None or hazard.overflows or quick.sum() < _FEWEST_QUICK:
        return codes
    # The hazard turns fast among the young, and fastest in the years after birth.
    panel = np.minimum(width, _WIDEST_PANEL)
    young = age < _YOUNG * panel
    more = np.select(
        [age < panel, age < 2 * panel, young | (width > panel), width > 5, width > 1],
        [5, 3, 2, 3, 1],
    )
    return np.where(quick, nodes + more, codes)


def _middle_is_rough(spec: Spec, age: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Mark the cells in which the midpoint rule may be inaccurate, whatever the estimates."""
    hazard = spec.hazard
    x = age - spec.origin
    if is_short(spec.span) or spec.time_scale.since_entry:
        return np.ones(len(x), dtype=bool)
    if hazard.tabulated:
        rough = (age < _YOUNG * width) & bool(hazard.tabulated.knots)
    else:  # as near omega, or under a baseline of the user's
        p = typical_parameters(hazard.baseline, spec.origin, spec.default_priors())
        p[LEVEL.name] = _TYPICAL_LEVEL
        with np.errstate(all="ignore"):
            ends = hazard.baseline.log_hazard(NUMPY, x + np.outer([0.01, 0.99], width), p)
        rough = ~(np.abs(ends[1] - ends[0]) < _STEEPEST)
        # Further parameters may give it a spike in infancy, which typical values need not show.
        rough |= (age < _YOUNG * width) & bool(hazard.baseline.extras)
        rough &= not hazard.baseline.breaks(spec.origin)
    if singular_at_origin(hazard.baseline, spec.origin):
        rough |= x < _NEAR_POLE * width
    if len(hazard.transitions) > 1:  # one of which may fall steeply from birth
        rough |= age < _YOUNG * width
    return rough | (width > 1)
