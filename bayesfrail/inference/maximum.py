"""Maximum likelihood: named estimates with standard errors that hold up at a boundary."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from bayesfrail.data.base import Data
from bayesfrail.errors import DataError, Diagnostic, SamplingWarning, listed
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.inference.coordinates import Coordinates, Shape
from bayesfrail.inference.modes import alternative_start, plausible_ranges, starting_values
from bayesfrail.inference.refinement import Candidate, refine
from bayesfrail.inference.survey import score_variance
from bayesfrail.likelihood.approximations import LikelihoodApproximation
from bayesfrail.likelihood.exact import exact_parts, expected_by_row, log_likelihood
from bayesfrail.model.design import Design
from bayesfrail.model.free_parameters import Free, FreeParameter
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.numerics.kernel.trace import Kernel
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.optimise import Peak, differences, maximise
from bayesfrail.numerics.threads import serial_blas

ZERO = 1e-100  # stands in for an estimate of 0, so that its log is finite
# A direction is flat where its standard error is this many times its prior's whole range.
_FLAT = 10


class Maximum(NamedTuple):
    """A local maximum of the likelihood.

    Attributes
    ----------
    free
        The free parameters there.
    estimates, covariance
        Of the reported parameters, in order. The covariance leaves out flat directions.
    unbounded
        Marks the estimates that can move along a flat direction.
    vanished, taken_as_known
        The free parameters whose estimate is 0, and those of them that the others' errors leave
        out.
    """

    log_likelihood: float
    free: Free
    estimates: np.ndarray
    covariance: np.ndarray
    unbounded: np.ndarray
    vanished: tuple[FreeParameter, ...]
    taken_as_known: tuple[FreeParameter, ...]
    parameters: int
    converged: bool

    def at_zero(self, parameter: Parameter) -> bool:
        """Say whether a parameter's estimate is 0."""
        return any(
            free_parameter.name == parameter.central_name for free_parameter in self.vanished
        )


@serial_blas
def find_maxima(design: Design) -> list[Maximum]:
    """Return the distinct maxima that the starting points lead to, the highest first."""
    for effect in design.spec.effects:
        if objection := effect.objection_to_maximum():
            raise DataError(f"mle() cannot estimate {objection}")
    parametrisation = Parametrisation(design.spec, design.r_factors, {})

    def attempt(candidate: Candidate) -> list[Maximum] | None:
        approximation = candidate.approximation
        peaks = _distinct(_maximise_from_starts(parametrisation, approximation, candidate.start))
        if not all(_accurate(design, approximation, *peak) for peak in peaks):
            return None
        return [_describe(design, approximation, *peak) for peak in peaks]

    # An anchored approximation holds near one maximum only.
    return refine(design, parametrisation, attempt, anchored=not _may_have_two(parametrisation))


def _may_have_two(parametrisation: Parametrisation) -> bool:
    """Say whether the likelihood may have a second maximum in the frailty's variance."""
    frailty = parametrisation.spec.hazard.frailty
    varies = parametrisation.find(VARIANCE, "effects") is not None
    return frailty is not None and (not frailty.one_mode or varies)


def search_coordinates(parametrisation: Parametrisation) -> Coordinates:
    """Return the coordinates in which to search for a maximum."""
    # As a square, a parameter at 0 is at an ordinary maximum. With covariates, though, one group's
    # variance may go to 0 alone, along a line that is straight only in the logs.
    shapes: dict[str, Shape] = {
        parameter.name: "square"
        for parameter in parametrisation.free_parameters
        if parameter.may_vanish and parametrisation.effects_on(parameter) is None
    }
    # With no prior on what a scale multiplies, the scale adds nothing.
    held = {block.scale: np.ones(1) for block in parametrisation.random_blocks}
    return Coordinates(parametrisation, held, shapes)


def _maximise(
    coordinates: Coordinates, approximation: LikelihoodApproximation, free: Free
) -> tuple[Coordinates, Peak]:
    kernel = coordinates.kernel(approximation, priors=False)
    ranges = 100 * plausible_ranges(coordinates)
    if any(x.link == "logit" for x in coordinates.parametrisation.spec.declared):
        # Far out on a logit the likelihood is flat, so a search that overshoots never comes back.
        # The posterior's mode is a start from which it need not go far.
        with_priors = Coordinates(coordinates.parametrisation, coordinates.held)
        posterior = with_priors.kernel(approximation, priors=True)
        mode = maximise(posterior, with_priors.point(free), plausible_ranges(with_priors), 1e-2)
        free = with_priors.values(mode.point)
    return coordinates, maximise(kernel, coordinates.point(free), ranges, 1e-5, first=1e-3)


def _maximise_from_starts(
    parametrisation: Parametrisation, approximation: LikelihoodApproximation, start: Free
) -> list[tuple[Coordinates, Peak]]:
    coordinates = search_coordinates(parametrisation)
    peaks = [_fix_at_boundary(*_maximise(coordinates, approximation, start), approximation)]
    if _may_have_two(parametrisation):
        other = alternative_start(parametrisation, start, strong=True)
        with suppress(DataError):  # so far out, the data may have no probability
            peaks.append(
                _fix_at_boundary(*_maximise(coordinates, approximation, other), approximation)
            )
    return peaks


def _fix_at_boundary(
    coordinates: Coordinates, peak: Peak, approximation: LikelihoodApproximation
) -> tuple[Coordinates, Peak]:
    """Fix at 0 each parameter whose likelihood is as high there, and maximise again."""
    parametrisation = coordinates.parametrisation
    for parameter in parametrisation.free_parameters:
        if parameter.may_vanish:
            free = coordinates.values(peak.point)
            held = {parameter.name: np.full(1, ZERO)}
            if effects := parametrisation.effects_on(parameter):
                held[effects.name] = np.zeros(effects.size)
            there = parametrisation.coefficients(NUMPY, free | held)
            loss = peak.value - approximation.log_likelihood(there)
            if loss < 1e-7 + 1e-13 * abs(peak.value):
                at_zero = replace(coordinates, held={**coordinates.held, **held})
                coordinates, peak = _maximise(at_zero, approximation, free)
    return coordinates, peak


def _distinct(peaks: list[tuple[Coordinates, Peak]]) -> list[tuple[Coordinates, Peak]]:
    """Keep the best maximum, and any other that is converged and clearly lower."""
    best, *others = sorted(peaks, key=lambda pair: (not pair[1].converged, -pair[1].value))
    same = 1e-4 + 1e-12 * abs(best[1].value)
    if others and others[0][1].value > best[1].value + same:  # still climbing, but higher already
        return [others[0], best]
    return [best, *(p for p in others if p[1].converged and p[1].value < best[1].value - same)]


def _accurate(
    design: Design, approximation: LikelihoodApproximation, coordinates: Coordinates, peak: Peak
) -> bool:
    """Say whether the compression moves no estimate by 0.1% of a standard error."""
    if approximation.exact:
        return True
    lengths = np.linalg.norm(peak.basis / plausible_ranges(coordinates)[:, None], axis=0)
    steps = (peak.basis / np.maximum(4 * lengths, 1)).T
    points = peak.point + np.vstack([np.zeros(len(steps)), steps])
    return peak.converged and approximation.error(design, coordinates.coefficients(points)) < 2e-4


def _describe(
    design: Design, approximation: LikelihoodApproximation, coordinates: Coordinates, peak: Peak
) -> Maximum:
    """Compute the estimates and their covariance at a maximum."""
    parametrisation = coordinates.parametrisation
    free = coordinates.values(peak.point)
    free_parameters = parametrisation.free_parameters
    vanished = tuple(
        free_parameter
        for free_parameter in free_parameters
        if free_parameter.may_vanish and free_parameter.name in coordinates.held
    )
    covariance, unbounded = _covariance(design, approximation, coordinates, peak)
    # Just above 0, a term such as Makeham's widens the others' errors, so it must do so at 0 too.
    # Without a variance the model is another one, whose errors other software reports as well.
    terms = [u for u in vanished if u.parameter is not None and u.parameter.covariates is None]
    known = [free_parameter for free_parameter in vanished if free_parameter not in terms]
    if terms:
        wider, flat = _just_inside(design, approximation, coordinates, peak, terms)
        if np.array_equal(flat, unbounded):
            covariance = wider
        else:
            known += terms
    if known:  # their own errors are those just inside the bound
        inside = _just_inside(design, approximation, coordinates, peak, vanished)[0]
        for label in (parametrisation.label_of(x, x.parameter.name) for x in known if x.parameter):
            if label in parametrisation.labels:
                j = parametrisation.labels.index(label)
                covariance[j, j] = inside[j, j] if inside[j, j] > 0 else np.nan
    exact = log_likelihood(design, coordinates.coefficients(peak.point[None]))[0]
    count = sum(free_parameter.size for free_parameter in free_parameters) - len(
        parametrisation.random_blocks
    )
    estimates = _reported(coordinates, peak.point)
    return Maximum(
        float(exact),
        free,
        estimates,
        covariance,
        unbounded,
        vanished,
        tuple(known),
        count,
        peak.converged,
    )


def _just_inside(
    design: Design,
    approximation: LikelihoodApproximation,
    coordinates: Coordinates,
    peak: Peak,
    freed: Sequence[FreeParameter],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `_covariance` with some parameters that were fixed at 0 freed just above it."""
    names = [parameter.name for parameter in freed]
    held = {name: value for name, value in coordinates.held.items() if name not in names}
    inside = Coordinates(coordinates.parametrisation, held, dict.fromkeys(names, "plain"))
    free = coordinates.values(peak.point) | {name: np.full(1, 1e-6) for name in names}
    basis = np.diag(plausible_ranges(inside)) * 1e-4
    return _covariance(
        design, approximation, inside, Peak(inside.point(free), peak.value, basis, True)
    )


def _reported(coordinates: Coordinates, points: np.ndarray) -> np.ndarray:
    reported = coordinates.parametrisation.reported(NUMPY, coordinates.values(points))
    return np.concatenate([variable.flat() for variable in reported.values()], axis=-1)


def _covariance(
    design: Design, approximation: LikelihoodApproximation, coordinates: Coordinates, peak: Peak
) -> tuple[np.ndarray, np.ndarray]:
    """Return the reported parameters' covariance by the delta method, and which have no bound."""
    ranges = plausible_ranges(coordinates)
    basis = peak.basis / np.maximum(np.linalg.norm(peak.basis / ranges[:, None], axis=0), 1)
    kernel = coordinates.kernel(approximation, priors=False)
    curvature = differences(kernel, peak.point, basis) @ np.linalg.inv(basis)
    curvature = ranges[:, None] * (curvature + curvature.T) / 2 * ranges
    values, vectors = np.linalg.eigh(curvature)
    flat = values < _FLAT**-2
    directions = ranges[:, None] * vectors
    steps = 1e-7 * directions.T
    ahead, behind = (_reported(coordinates, peak.point + sign * steps) for sign in (1, -1))
    slopes = (ahead - behind).T / 2e-7
    unbounded = np.linalg.norm(slopes[:, flat], axis=1) > 1e-2 * np.linalg.norm(slopes, axis=1)

    errors = values[~flat] ** -0.5
    # An estimate may creep along a flat direction, as log a does with log v on a ridge.
    creep = np.linalg.norm(slopes[:, flat] / np.sqrt(np.abs(values[flat]) + 1e-10), axis=1)
    unbounded |= creep > 3 * np.linalg.norm(slopes[:, ~flat] * errors, axis=1)
    meat = np.eye(len(errors))
    if design.data.survey is not None:
        # Just inside a bound, only a tiny step stays inside it.
        step = 3e-8 if any(str(shape) == "plain" for shape in coordinates.shapes.values()) else 1e-3
        meat = score_variance(design, coordinates, peak.point, directions[:, ~flat] * errors, step)
    bread = slopes[:, ~flat] * errors
    return bread @ meat @ bread.T, unbounded


class MleResult:
    """The reported parameters at one maximum.

    Attributes
    ----------
    coefficients
        As a single draw.
    unbounded, vanished
        The names of the estimates that have no bound, and of the parameters that are 0.
    others
        The lower maxima.
    """

    def __init__(
        self, design: Design, maximum: Maximum, others: Sequence["MleResult"] = ()
    ) -> None:
        self.design = design
        self.maximum = maximum
        self.others = tuple(others)
        self.parametrisation = Parametrisation(design.spec, design.r_factors, {})
        free = {name: value[None] for name, value in maximum.free.items()}
        self.coefficients = self.parametrisation.coefficients(NUMPY, free)

        names = pd.Index(self.parametrisation.labels)
        self.values = pd.Series(maximum.estimates, names, name="estimate")
        self.unbounded = list(names[maximum.unbounded])
        self.vanished: dict[str, FreeParameter] = {}  # the estimates of 0, by name
        undefined = maximum.unbounded.copy()
        for central in maximum.vanished:
            assert central.parameter is not None
            label = partial(self.parametrisation.label_of, central)
            self.vanished[label(central.parameter.name)] = central
            if central.parameter.link == "log":  # which then has no coefficients
                logs = names.str.startswith(label(f"{central.parameter.linked_name}[]")[:-1])
                self.values[logs] = [-np.inf] + [np.nan] * (logs.sum() - 1)
                undefined |= logs
        self.values[names.isin(self.vanished)] = 0.0
        covariance = maximum.covariance.copy()
        covariance[undefined] = np.nan
        covariance[:, undefined] = np.nan
        self.covariance = pd.DataFrame(covariance, names, names)
        errors = np.where(maximum.unbounded, np.inf, np.sqrt(np.diag(covariance)))
        self.errors = pd.Series(errors, names, name="se")

    @classmethod
    def of(cls, design: Design) -> "MleResult":
        """Return the highest maximum."""
        best, *others = find_maxima(design)
        return cls(design, best, [cls(design, other) for other in others])

    def expected_deaths(self) -> np.ndarray:
        """Return the deaths that are expected in each row, over its own time at risk."""
        return expected_by_row(self.design, self.coefficients)

    def problems(self) -> list[Diagnostic]:
        """Return a warning for non-convergence, unbounded estimates and other maxima."""
        problems = []
        if not self.maximum.converged:
            problems.append(
                "The search for the maximum did not converge, so do not use these estimates. "
                "Simplify the model, or use fit(), whose priors keep it bounded."
            )
        if self.unbounded:
            problems.append(
                f"The data put no bound on {listed(self.unbounded, 6)}, as when a group has no "
                "deaths, no frailty or no Makeham term; such an estimate is only where the search "
                "stopped. Merge groups, simplify the model, or use fit()."
            )
        for other in self.others:
            problems.append(
                f"The likelihood has a second mode. This one has {self._outline()}; the other, "
                f"in other_modes, has {other._outline()}. Report both."
            )
        return [Diagnostic("maximum", text, SamplingWarning) for text in problems]

    def _outline(self) -> str:
        names = self.values.index.intersection(["slope[Intercept]", "variance"])
        values = [f"{name} {self.values[name]:.3g}" for name in names]
        return ", ".join([f"log-likelihood {self.maximum.log_likelihood:.4f}", *values])


class NormalApproximation(NamedTuple):
    """The normal approximation at a maximum: the free parameters' mean and covariance."""

    mean: np.ndarray
    covariance: np.ndarray


def unpack(parametrisation: Parametrisation, points: np.ndarray) -> dict[str, np.ndarray]:
    """Split points, whose last axis has all free parameters in order, by name."""
    ends = np.cumsum([parameter.size for parameter in parametrisation.free_parameters])
    names = [parameter.name for parameter in parametrisation.free_parameters]
    return dict(zip(names, np.split(points, ends[:-1], axis=-1), strict=True))


def normal_approximation(estimates: MleResult) -> NormalApproximation:
    """Return it for a model whose reported parameters are its fixed effects alone."""
    parametrisation = estimates.parametrisation
    mean = np.concatenate(
        [estimates.maximum.free[parameter.name] for parameter in parametrisation.free_parameters]
    )

    def reported(points: np.ndarray) -> np.ndarray:
        coefficients = parametrisation.coefficients(NUMPY, unpack(parametrisation, points))
        return np.hstack([coefficients[effect.name] for effect in parametrisation.spec.fixed])

    steps = 1e-6 * np.eye(len(mean))
    back = np.linalg.inv((reported(mean + steps) - reported(mean - steps)).T / 2e-6)
    return NormalApproximation(mean, back @ estimates.covariance.to_numpy() @ back.T)


# Refitting under other weights, as a bootstrap does many times

_SECTION = 2048
_TOLERANCE = 1e-3  # in standard errors


class Refit:
    """Maximises the likelihood of reweighted data, from the original maximum and curvature."""

    def __init__(self, estimates: MleResult) -> None:
        design, best = estimates.design, estimates.maximum
        parametrisation = estimates.parametrisation
        self._design = design
        self._coordinates = search_coordinates(parametrisation)
        # A parameter that is a square cannot start at 0, where its slope is 0 too.
        fresh = starting_values(design, parametrisation)
        start = {
            **best.free,
            **{parameter.name: fresh[parameter.name] for parameter in best.vanished},
        }
        self._start = self._coordinates.point(start)
        self._ranges = 100 * plausible_ranges(self._coordinates)
        self._basis = None if best.vanished else self._maximise(self._kernel(design.data)).basis

    def _kernel(self, data: Data) -> Kernel:
        parts = exact_parts(replace(self._design, data=data), _SECTION)
        rows = LikelihoodApproximation("rows", self._design.spec, list(parts))
        return self._coordinates.kernel(rows, priors=False)

    def _maximise(self, kernel: Kernel) -> Peak:
        return maximise(kernel, self._start, self._ranges, _TOLERANCE, first=1e-3)

    def maximum(self, data: Data) -> np.ndarray | None:
        """Return the point of the maximum, or None if none was found."""
        kernel = self._kernel(data)
        basis = self._basis
        if basis is not None:
            # The original curvature is nearly right, and measuring it again would treble the cost.
            def descent(step: np.ndarray) -> tuple[float, np.ndarray]:
                value, gradient = kernel.value_and_gradient(self._start + basis @ step)
                return -value, -basis.T @ gradient

            with np.errstate(all="ignore"):
                options = {"gtol": _TOLERANCE, "ftol": 0, "maxiter": 50}
                solution = optimize.minimize(
                    descent, np.zeros(len(basis)), jac=True, method="L-BFGS-B", options=options
                )
            if np.abs(solution.jac).max() < _TOLERANCE and np.abs(solution.x).max() < 10:
                return self._start + basis @ solution.x
        peak = self._maximise(kernel)
        return peak.point if peak.converged else None

    def free(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the free parameters at the points that `maximum` found."""
        return self._coordinates.values(points)
