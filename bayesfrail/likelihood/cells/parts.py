"""Choose the rule for each cell's death rate, and split the cells into parts of the likelihood."""

from collections.abc import Iterator

import numpy as np

from bayesfrail.data.counts import Counts
from bayesfrail.hazards.baselines.base import LEVEL, singular_at_origin
from bayesfrail.hazards.short_lives import is_short
from bayesfrail.likelihood.bands import TOUCHING
from bayesfrail.likelihood.cells.rates import ExactIntegral, Middle, NearAnchor, QuickIntegral, Rule
from bayesfrail.likelihood.cells.terms import Cells, Squares, Suppressed, needs_cutting, squares_of
from bayesfrail.likelihood.observations import deaths_by_transition
from bayesfrail.likelihood.terms import from_encoded
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.model.own_parts import typical_parameters
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY

# An open age group is followed to this age, or for this many years if that is longer.
_OPEN_UNTIL, _OPEN_FOR = 130.0, 20.0
# A rule's code is the number of nodes of a quick integral, or one of these.
_NEAR, _MIDDLE, _EXACT = -1, 1, 32
_FEWEST_QUICK = 50  # cells; fewer take no time in any case
_WIDEST_QUICK = 10.0  # years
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
    anchor: Coefficients | None = None,
) -> Iterator[Cells]:
    """Yield the log-likelihood in parts of about ``size`` evaluations of the law.

    It is exact, unless ``nodes`` allows so few for the integral over a year of adult age. With
    an ``anchor`` too, which is one draw, the cells of adults need no integral.
    """
    order = np.flatnonzero(data.exposure > 0)
    cut = needs_cutting(data, spec)[order]
    if size == np.inf:  # one part keeps the cells in their order
        cut[:] = cut.any()
    if not cut.all():
        yield from _whole_cells(data, spec, values, order[~cut], size, nodes, anchor)
    if cut.any():
        yield from _cut_cells(data, spec, values, order[cut], size, nodes)


def _whole_cells(
    data: Counts,
    spec: Spec,
    values: np.ndarray,
    order: np.ndarray,
    size: float,
    nodes: int | None,
    anchor: Coefficients | None,
) -> Iterator[Cells]:
    """Yield the parts of cells that are not cut into Lexis squares."""
    open_width = np.maximum(_OPEN_UNTIL - data.age, _OPEN_FOR)
    width = np.where(np.isinf(data.width), open_width, data.width)
    codes = np.zeros(len(data), dtype=int)
    codes[order] = _codes(spec, data.age[order], width[order], nodes)
    if anchor is not None and not spec.hazard.has_step_terms:
        quick = (codes > _MIDDLE) & (codes < _EXACT)
        codes[quick & (data.age >= _YOUNG * width)] = _NEAR
    if spec.hazard.has_tables and size < np.inf:
        order = _by_curve(spec, values, order)
    elif size < np.inf:
        # Neighbours by age are seldom of one group, so their gradients add at once.
        order = order[np.lexsort([data.age[order], codes[order]])]

    for rows in _split(order, np.abs(codes[order]), size):
        cells = (y[rows] for y in (data.age, width, data.growth, values))
        rules = _rules(spec, Squares(np.arange(len(rows)), *cells), codes[rows], anchor)
        yield Cells(
            rows,
            values[rows],
            deaths_by_transition(data, spec.hazard, rows),
            data.exposure[rows],
            rules,
            Suppressed.among(data, spec, rows),
        )


def _cut_cells(
    data: Counts, spec: Spec, values: np.ndarray, order: np.ndarray, size: float, nodes: int | None
) -> Iterator[Cells]:
    """Yield the parts of cells that are cut into Lexis squares."""
    if size < np.inf:
        order = _by_curve(spec, values, order)
    cost = np.bincount(squares_of(data, spec, values, order).cell)
    for rows in _split(order, cost, size):
        squares = squares_of(data, spec, values, rows)
        rules = _rules(spec, squares, _codes(spec, squares.age, squares.width, nodes), None)
        deaths, exposure = deaths_by_transition(data, spec.hazard, rows), data.exposure[rows]
        withheld = Suppressed.among(data, spec, rows)
        yield Cells(rows, squares.values, deaths, exposure, rules, withheld, squares.square_weights)


def _by_curve(spec: Spec, values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Sort rows so that a part needs the tables of few curves and cohorts."""
    keys = [values[order, column] for column in sorted(spec.stepped_columns)]
    return order[np.lexsort([*keys, spec.distinct_curves(values[order])])]


def _split(order: np.ndarray, cost: np.ndarray, size: float) -> list[np.ndarray]:
    return np.split(order, np.flatnonzero(np.diff((np.cumsum(cost) - 1) // size)) + 1)


def _rules(
    spec: Spec, squares: Squares, codes: np.ndarray, anchor: Coefficients | None
) -> list[Rule]:
    rules = []
    for code in np.unique(codes).tolist():
        cells = np.flatnonzero(codes == code)
        x = squares.age[cells] - spec.origin
        rule = _rule(code, cells, x, squares.width[cells], squares.growth[cells])
        if code == _NEAR and anchor is not None:
            at_anchor = from_encoded(NUMPY, spec, anchor, squares.values[cells])
            rule = NearAnchor.of(rule, at_anchor)
        rules.append(rule)
    return rules


def _codes(spec: Spec, age: np.ndarray, width: np.ndarray, nodes: int | None) -> np.ndarray:
    """Return the code of each cell's rule: midpoint, exact integral, or a number of nodes."""
    hazard = spec.hazard
    x = age - spec.origin
    breaks = np.array(hazard.breaks(spec.origin))
    jumps = np.searchsorted(breaks, x + TOUCHING) < np.searchsorted(breaks, x + width - TOUCHING)
    young = age < _YOUNG * width
    integrated = jumps | _middle_is_rough(spec, age, width)
    codes = np.where(integrated, _EXACT, _MIDDLE)

    quick = integrated & ~jumps & (width <= _WIDEST_QUICK)
    if singular_at_origin(hazard.baseline, spec.origin):
        quick &= x >= width
    if nodes is None or hazard.overflows or quick.sum() < _FEWEST_QUICK:
        return codes
    # The hazard turns fast among the young, and fastest in the years after birth.
    more = np.select([age < width, age < 2 * width, young, width > 5, width > 1], [6, 3, 2, 3, 1])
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


def _rule(
    code: int, cells: np.ndarray, x: np.ndarray, width: np.ndarray, growth: np.ndarray
) -> Rule:
    if code == _MIDDLE:
        return Middle(cells, x, width, growth)
    if code in (_EXACT, _NEAR):
        return ExactIntegral(cells, x, width, growth)
    return QuickIntegral(cells, x, width, growth, code)
