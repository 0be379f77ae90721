"""The baseline that is constant between cut points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesfrail.errors import listed
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.parameter import Elements, Parameter, Span, rising_ages
from bayesfrail.hazards.priors import Prior
from bayesfrail.numerics.namespace import Array, Namespace, Parameters
from bayesfrail.numerics.special import exprel
from bayesfrail.numerics.splines import root_mean_square, rw2_basis

MOST_CUTS = 200


_STEPS = Parameter(
    "steps",
    symbol="log m",
    note_with_frailty="Within a piece, frailty makes this hazard fall while a real one rises, "
    "which biases v down. To estimate v, use narrow pieces, or counts in cells as wide as the "
    "pieces.",
)


@dataclass(frozen=True)
class Piecewise(Baseline):
    """A hazard that is constant between cut points.

    In piece j, h = a·m_j. The first piece starts at the origin and has m = 1, the last has no
    end, and an age on a cut belongs to the piece below it. The parameter ``steps`` holds log m_j
    of the pieces after the first. Its prior smooths it towards a straight line in age, by an
    amount that is estimated.

    Parameters
    ----------
    cuts : sequence of float
        The inner boundaries, as rising ages in years. With none, the hazard is constant.
    """

    cuts: Sequence[float]
    has_slope = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "cuts", rising_ages("cuts", self.cuts, 0, MOST_CUTS))

    @property
    def extras(self) -> tuple[str, ...]:
        """The steps, if there is a cut."""
        return (_STEPS.name,) if self.cuts else ()

    def priors(self, span: Span) -> dict[str, Prior]:
        """Return priors for the line's slope, and for the steps' typical distance from the line."""
        return {
            "steps_slope": super().priors(span)["central_slope"],
            "steps_sd": Prior("HalfNormal", sigma=0.5),
        }

    def declare(self) -> tuple[Parameter, ...]:
        """Return the level, and the steps as a vector over the cuts."""
        labels = tuple(round(cut, 10) for cut in self.cuts)
        steps = replace(
            _STEPS,
            meaning=f"log m for each of the {len(labels)} pieces after a cut",
            elements=Elements("cut", labels, self.smoothing_basis),
        )
        return tuple(
            steps if parameter.name == steps.name else parameter for parameter in super().declare()
        )

    def breaks(self, origin: float) -> tuple[float, ...]:
        """Return the cuts less the origin."""
        return tuple(cut - origin for cut in self.cuts)

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return log a + log m_j."""
        edges = (*self.breaks(p["origin"]), np.inf)
        total = p["level"] + xp.where(x > 0, 0.0, 0.0)  # in the shape of x, which may be inf
        for j in range(len(self.cuts)):
            inside = xp.where(x > edges[j], xp.where(x > edges[j + 1], 0.0, 1.0), 0.0)
            total = total + p[_STEPS.element_name(j)] * inside
        return total

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return the sum of a·m_j times the time spent in piece j."""
        return self.cumulative_with_trend(xp, x, p, None)

    def cumulative_with_trend(self, xp: Namespace, x: Array, p: Parameters, trend: Array) -> Array:
        """Return the integral of h(x)·e^(trend·x), exactly."""
        edges = (0.0, *self.breaks(p["origin"]), np.inf)
        total = 0.0
        for j, start in enumerate(edges[:-1]):
            end = edges[j + 1]
            time = xp.maximum(x - start, 0.0)
            time = time if end == np.inf else xp.where(x > end, end - start, time)
            if trend is not None:
                time = xp.exp(trend * start) * time * exprel(xp, trend * time)
            total = total + (xp.exp(p[_STEPS.element_name(j - 1)]) * time if j else time)
        return xp.exp(p["level"]) * total

    def contains(self, other: Baseline) -> bool:
        """Include the baselines that have only some of its cuts."""
        return isinstance(other, Piecewise) and set(other.cuts) <= set(self.cuts)

    def objection_to_ages(self, span: Span) -> str | None:
        """Object to a first or last piece that lies outside the data."""
        outside = [cut for cut in self.cuts if not span.youngest < cut < span.oldest]
        if not outside:
            return None
        return (
            f"The cuts {listed(outside)} are not inside the ages in the data, {span.youngest:g} "
            f"to {span.oldest:g}. Give only the inner boundaries, as ages in years."
        )

    def objection(self, p: Parameters) -> str | None:
        """Object to a cut that is not after the origin."""
        if self.cuts and self.cuts[0] <= p["origin"]:
            return "Piecewise needs its cuts to be ages after the origin"
        return None

    def smoothing_basis(self, span: Span) -> tuple[np.ndarray, np.ndarray]:
        """Return the linear and the penalised columns whose weighted sum is ``steps``.

        With standard normal weights, the penalised columns give a second-order random walk over the
        pieces' midpoints, less its least-squares line, scaled to a mean variance of 1.
        """
        edges = np.array([span.youngest, *self.cuts, span.oldest])
        middles = (edges[:-1] + edges[1:]) / 2
        penalised = rw2_basis(middles, np.diff(edges)[1:-1], np.ones(len(middles)))
        penalised /= root_mean_square(penalised, np.ones(len(middles))) or 1
        return (middles[1:] - middles[0])[:, None], penalised[1:] - penalised[0]
