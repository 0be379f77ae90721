"""The knots of a shape, and the prior of the curves through them.

A curve is a second-order random walk over the knots: at each, its slope changes by a normal step.
The steps' variance for a year of age is::

    1 + (0.6·oldest / (age + offset))³

The second term makes the walk one in log age among the young, whose mortality turns fast. The
offset is small for the common curve, which must follow the spike in infancy, and large for
differences, which have none. The line that fits the curve best, with the ages weighted about as
the deaths are, is taken out, and the curve is scaled so that the first term alone would put it
at a distance of 1 from that line.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from bayesfrail.errors import DataError, require
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.hazards.terms import MOST_KNOTS, Shape
from bayesfrail.numerics.gauss import gauss
from bayesfrail.numerics.splines import root_mean_square, rw2_basis

_SPACINGS = np.array([1, 2, 2.5, 5, 10])
_INFANCY = np.array([0.02, 0.08, 0.25, 0.5, 1, 2, 3, 5, 7])  # the knots that crowd there
_CHILDHOOD = 5.0
_FEWEST, _MOST = 8, 40  # spaces between knots, before rounding
_SPIKE, _NO_SPIKE = 1e-4, 0.15  # offsets, as shares of the oldest age
_LINE = 2.0  # the size of a line or a constant in a curve, against that of its bends

_STRETCH, _CORRELATED_OVER, _YEARS_A_COMPONENT = 12.0, 30.0, 4.5

type Basis = tuple[tuple[float, ...], ...]  # by knot and component


class Held(NamedTuple):
    """Whether the level and the slope already hold a curve's constant and its line."""

    constant: bool
    line: bool


def choose_knots(span: Span, deaths: float, edges: np.ndarray | None) -> tuple[float, ...]:
    """Return round ages that cover the data: the more deaths, the more of them.

    They crowd in childhood. For cells, each moves to the nearest of the cells' ``edges``.
    """
    wanted = (span.oldest - span.youngest) / np.clip(deaths ** (1 / 3), _FEWEST, _MOST)
    spacings = 10 ** np.floor(np.log10(wanted)) * _SPACINGS
    spacing = spacings[np.argmin(np.abs(np.log(spacings / wanted)))]
    first = np.floor(span.youngest / spacing + 1e-9)
    knots = spacing * np.arange(first, np.ceil(span.oldest / spacing - 1e-9) + 1)
    if span.youngest < _CHILDHOOD:
        crowded = _INFANCY[np.diff(_INFANCY, prepend=0) < spacing]
        if len(crowded := crowded[crowded > span.youngest]):
            knots = np.r_[knots[0], crowded, knots[knots > 1.3 * crowded[-1]]]
    if edges is not None:
        knots = np.r_[edges[np.abs(edges - knots[:, None]).argmin(axis=1)], edges[[0, -1]]]
    knots = np.unique(knots.round(9))
    if len(knots) < 4:
        raise DataError(
            "shape= needs three or more bands of age to bend a law over. Use narrower cells, or "
            "leave it out."
        )
    return tuple(knots.tolist())


def within_wide_cells(edges: np.ndarray, *, trend: bool) -> np.ndarray | None:
    """Return the ages allowed for knots, or None if no closed cell is wider than a year.

    They are the cells' edges, or under a calendar ``trend`` the middles of the wide ones. Early
    childhood has more, without which a spline could not fall and then level off.
    """
    wide = np.diff(edges) > 1 + 1e-8
    if not wide[:-1].any():
        return None
    early = [age for age in (1, 2, 3, 5) if edges[0] < age < edges[-1]]
    if not trend:
        return np.union1d(edges, [age for age in early if edges[edges > age][0] > _CHILDHOOD])
    middles = (edges[:-1] + edges[1:])[1:][wide[1:]] / 2
    return np.unique(np.r_[edges[0], edges[:-1][~wide], edges[1:][~wide], middles, early])


def curve_basis(
    knots: Sequence[float], span: Span, held: Held, *, spike: bool, cells: np.ndarray | None = None
) -> Basis:
    """Return the basis, as (knots, components), of a curve with standard normal weights.

    Given the edges of some ``cells``, it has no bend that leaves all their means as they are.
    """
    ages = np.array(knots)
    offset = (_SPIKE if spike else _NO_SPIKE) * ages[-1]
    roughness = 1 + (0.6 * ages[-1] / (ages[1:-1] + offset)) ** 3
    columns = _columns(ages, _weights(ages, span), roughness, held)
    if cells is None:
        return _frozen(columns)
    bends, lines = np.hsplit(columns, [len(knots) - 2])
    return _frozen(np.hstack([_shown_by(cells, knots, bends), lines]))


def _shown_by(cells: np.ndarray, knots: Sequence[float], bends: np.ndarray) -> np.ndarray:
    """Keep the combinations of the bends that show in the cells' means, beyond a straight line.

    With several knots in a cell, a steeper fall in infancy can be traded against a higher start.
    No count tells such curves apart, and they lie on a curved ridge on which a sampler diverges.
    So of all the curves with the same means, only the smoothest is kept.
    """
    rule = gauss(8)
    ages = cells[:-1, None] + np.diff(cells)[:, None] * rule.nodes
    means = rule.weights @ Shape(tuple(knots)).weights(ages) @ bends
    off_the_line = linalg.null_space(np.vander(ages @ rule.weights, 2).T)
    return bends @ linalg.orth(means.T @ off_the_line)


def group_basis(knots: Sequence[float], span: Span, held: Held, count: int) -> Basis:
    """Return the basis of a group's curve: a few smooth principal components."""
    ages = np.array(knots)
    weights = _weights(ages, span)
    columns = _columns(ages, weights, np.ones(len(ages) - 2), held)
    seen = np.sqrt(weights + np.gradient(ages) / np.ptp(ages) / 10)[:, None]
    components = np.linalg.svd(seen * columns, full_matrices=False)[2][:count]
    return _frozen(columns @ components.T)


def surface_basis(span: Span, most: int, *, constant: bool) -> Basis:
    """Return the basis, by whole ages from the origin, of one year's change in a curve.

    Two ages' changes have the correlation exp(−distance/30), where distance is in
    age + 12·log(age), so that infancy stands apart. The basis is the leading principal
    components, one for every 4.5 years of that distance and at ``most`` so many. Without a
    ``constant``, the mean over the ages at death is taken out. Outside the data's ages it is flat.
    """
    ages = np.arange(np.floor(span.youngest), np.ceil(span.oldest)) + 0.5
    stretched = ages + _STRETCH * np.log(ages)
    covariance = np.exp(-np.abs(stretched[:, None] - stretched) / _CORRELATED_OVER)
    weights = _weights(ages, span)
    if not constant:
        centring = np.eye(len(ages)) - weights
        covariance = centring @ covariance @ centring.T
    seen = np.sqrt(weights + np.gradient(stretched) / np.ptp(stretched))
    count = min(max(round(np.ptp(stretched) / _YEARS_A_COMPONENT), 5), most, len(ages) - 1)
    variances, components = linalg.eigh(seen[:, None] * covariance * seen)
    columns = (components * np.sqrt(np.abs(variances)))[:, : -count - 1 : -1] / seen[:, None]
    columns *= np.sign(columns[-1])
    before = int(span.youngest) - int(span.origin)
    return _frozen(np.pad(columns, [(before, 0), (0, 0)], "edge"))


def _weights(ages: np.ndarray, span: Span) -> np.ndarray:
    """Return each knot's rough share of the deaths, from a beta with their mean age."""
    places = (ages - ages[0]) / np.ptp(ages)
    mean = np.clip(round((span.central - ages[0]) / np.ptp(ages), 1), 0.1, 0.9)
    borders = np.r_[0, (places[:-1] + places[1:]) / 2, 1]
    return np.diff(stats.beta.cdf(borders, 6 * mean, 6 * (1 - mean)))


def _columns(
    ages: np.ndarray, weights: np.ndarray, roughness: np.ndarray, held: Held
) -> np.ndarray:
    """Return the random walk's columns, and a line and a constant unless those are held."""
    years = np.gradient(ages)[1:-1]
    columns = [rw2_basis(ages, years * roughness, weights)]
    columns[0] /= root_mean_square(rw2_basis(ages, years, weights), weights)
    line = (ages - weights @ ages)[:, None]
    if not held.line:
        columns.append(_LINE * line / root_mean_square(line, weights))
    if not held.constant:
        columns.append(np.full_like(line, _LINE))
    return np.hstack(columns)


def _frozen(columns: np.ndarray) -> Basis:
    return tuple(map(tuple, columns.tolist()))


def validate_basis(basis: Basis, parameter: Parameter) -> None:
    """`require` that a basis from a file suits a parameter's knots."""
    sound = parameter.elements is not None and len(basis) == len(parameter.elements.labels)
    sound = sound and len(set(map(len, basis))) == 1 and 1 <= len(basis[0]) <= MOST_KNOTS
    require(sound and np.isfinite(basis).all(), "a curve's basis does not suit its knots")
