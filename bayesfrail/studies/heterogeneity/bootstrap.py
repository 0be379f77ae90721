"""What ignoring frailty does to a model's results, by a paired weighted bootstrap."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize

from bayesfrail.api.mle import MaximumLikelihood, maximise_likelihood
from bayesfrail.api.model import Model
from bayesfrail.checks.prior import check_whole
from bayesfrail.data.base import Data
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.errors import DataError, counted, warn
from bayesfrail.inference.coordinates import Coordinates, Shape
from bayesfrail.inference.maximum import VANISHING
from bayesfrail.inference.start import plausible_ranges, starting_values
from bayesfrail.likelihood.exact import exact_parts
from bayesfrail.numerics.kernel.trace import Kernel
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.optimise import Peak, maximise
from bayesfrail.quantities.conditions import Ages, Options
from bayesfrail.quantities.draws import Draws
from bayesfrail.quantities.estimate import Estimate
from bayesfrail.quantities.evaluation import Side, estimate
from bayesfrail.quantities.methods import Quantities
from bayesfrail.quantities.population import Quantity
from bayesfrail.quantities.profiles import Mix
from bayesfrail.quantities.summary import Summary, describe
from bayesfrail.structure.design import Design
from bayesfrail.structure.parametrisation import Parametrisation

MODELS = ("frailty", "no frailty")
_SECTION = 2048
_TOLERANCE = 1e-3  # in standard errors


class Attenuation(Quantities[Estimate]):
    """A model with frailty and without, refitted to the same reweighted people.

    It has a fit's quantities, such as ``life_expectancy``, with one more dimension: ``model``.
    Their draws are the replicates, so ``.contrast("model", "frailty", "no frailty")`` is paired.
    ``frailty=`` and ``frailty_quantile=`` apply to the model that has one. Quantities of frailty
    itself, such as ``frailty_mean``, are refused, as the other model has none.

    Attributes
    ----------
    with_frailty, without_frailty : MaximumLikelihood
        Of the data as they are.
    """

    def __init__(self, results: list[MaximumLikelihood], draws: list[Draws], mix: Mix) -> None:
        self.with_frailty, self.without_frailty = results
        self._draws, self._mix = draws, mix
        self._note = f"From {draws[0].shape[1]:,} paired replicates of a weighted bootstrap."

    def _evaluate(self, quantity: Quantity, age: Ages, options: Options) -> Estimate:
        plain = options.copy()
        plain.pop("frailty", None)
        plain.pop("frailty_quantile", None)
        first, second = (
            estimate([Side(draws, self._mix)], quantity, age, own)
            for draws, own in zip(self._draws, (options, plain), strict=True)
        )
        if "model" in first.draws.coords:
            raise DataError("The name 'model' is kept for the two models. Rename that column.")
        both = xr.concat([first.draws, second.draws], pd.Index(MODELS, name="model"))
        both = both.transpose("chain", "draw", ...)
        return first._with(draws=both, notes=(*first.notes, self._note))

    def summary(self, *, ci_prob: float = 0.95) -> Summary:
        """Tabulate how far each coefficient of the level and slope moves when frailty is allowed.

        Parameters
        ----------
        ci_prob : float, default 0.95
            The confidence level of the difference's percentile interval.

        Returns
        -------
        DataFrame
            The estimates under ``frailty`` and ``no frailty``; their ``difference`` with its
            ``se``, ``lower`` and ``upper``; and ``attenuation``, the difference as a share of the
            estimate with frailty.
        """
        spec = self._draws[1].spec
        names = [f"{p.name}[{column.name}]" for p in spec.predictors for column in p.columns]
        one, other = (
            np.hstack([draws.coefficients[p.name] for p in spec.predictors])
            for draws in self._draws
        )
        spread = describe(one - other, ci_prob, "eti")
        full, plain = self.with_frailty.estimates[names], self.without_frailty.estimates[names]
        table = pd.DataFrame(dict(zip(MODELS, (full, plain), strict=True))).assign(
            difference=full - plain,
            se=spread["sd"],
            lower=spread["lower"],
            upper=spread["upper"],
            attenuation=1 - plain / full,
        )
        notes = [
            f"{self._note} {100 * ci_prob:g}% percentile intervals of the difference.",
            "With frailty a coefficient describes a person; without, the survivors at each age.",
        ]
        return Summary.of(table, "Attenuation from ignoring frailty", notes)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def attenuation(model: Model, *, replicates: int = 400, seed: int | None = None) -> Attenuation:
    """Measure what ignoring frailty does to a model's coefficients and quantities.

    The two models see the same people, so their errors are alike and mostly cancel in a
    difference. Treating them as independent overstates its uncertainty. Here each replicate gives
    every person, or cluster, one Exponential(1) weight, and maximises both likelihoods under it.
    A survey's sampling units are redrawn within their strata instead (Rao and Wu's rescaling).

    Parameters
    ----------
    model : Model
        Of `Lifetimes`, with frailty. As in `Model.mle`, priors play no part. Each replicate
        passes over every row, and follows the highest mode of the original likelihood.
    replicates : int, default 400
    seed : int, optional
        The same seed gives the same replicates.

    Returns
    -------
    Attenuation
        With ``summary()`` for the coefficients, and a fit's quantities for both models.
    """
    check_whole("replicates", replicates, 20)
    check_whole("seed", 0 if seed is None else seed, 0)
    designs = _both_designs(model)
    data, rng = designs[0].data, np.random.default_rng(seed)
    assert isinstance(data, Lifetimes)
    results = [maximise_likelihood(design) for design in designs]
    searches = [_Search(design, result) for design, result in zip(designs, results, strict=True)]

    points = []
    for _ in range(replicates):
        weighted = copy.copy(data)
        weighted.weight = _weights(data, rng)
        pair = [search.maximum(weighted) for search in searches]
        if all(point is not None for point in pair):
            points.append(pair)
    if failed := replicates - len(points):
        problem = f"No maximum was found in {counted(failed, 'replicate')} of {replicates:,}"
        if failed > replicates / 2:
            raise DataError(f"{problem}: the data do not identify this model. Simplify it.")
        warn(f"{problem}. They are left out, so intervals may be too narrow. Simplify the model.")

    draws = []
    for search, own in zip(searches, zip(*points, strict=True), strict=True):
        parametrisation = search.coordinates.parametrisation
        free = search.coordinates.values(np.array(own))
        coefficients = parametrisation.coefficients(NUMPY, free)
        draws.append(Draws(parametrisation, (1, len(own)), coefficients, free))
    return Attenuation(results, draws, Mix(designs[0].covariates, data.shares))


def _both_designs(model: Model) -> list[Design]:
    if not isinstance(model, Model):
        raise DataError(f"attenuation() takes a bf.Model, not {type(model).__name__}.")
    design = model._design
    if design.spec.hazard.frailty is None:
        raise DataError("Give the model that has frailty; the one without is made from it.")
    if not isinstance(design.data, Lifetimes):
        raise DataError(
            f"The bootstrap reweights people, so it needs bf.Lifetimes, not "
            f"{type(design.data).__name__}. Compare the two models' mle() instead."
        )
    plain = replace(
        design.spec,
        hazard=replace(design.spec.hazard, frailty=None),
        predictors=tuple(p for p in design.spec.predictors if p.name != "log_variance"),
    )
    return [design, design._replace(spec=plain)]


class _Search:
    """Finds a model's maximum under new weights, from what is known of the original one."""

    def __init__(self, design: Design, result: MaximumLikelihood) -> None:
        parametrisation = Parametrisation(design.spec, design.triangles, {})
        # As a square, a parameter at 0 is at an ordinary maximum, but cannot start there.
        fresh, best = starting_values(design, parametrisation), result._maximum
        start = {**best.free, **{name: fresh[name] for name in best.vanished}}
        shapes: dict[str, Shape] = dict.fromkeys(VANISHING, "square")
        if "log_variance_effects" in start:
            del shapes["central_variance"]
        held = {"steps_sd": start["steps_sd"]} if "steps_sd" in start else {}
        self.coordinates, self._design = Coordinates(parametrisation, held, shapes), design
        self._start = self.coordinates.point(start)
        self._ranges = 100 * plausible_ranges(self.coordinates)
        self._basis = None if best.vanished else self._climb(self._kernel(design.data)).basis

    def _kernel(self, data: Data) -> Kernel:
        parts = exact_parts(self._design._replace(data=data), _SECTION)
        return self.coordinates.kernel(parts, priors=False)

    def _climb(self, kernel: Kernel) -> Peak:
        return maximise(kernel, self._start, self._ranges, _TOLERANCE, first=1e-3)

    def maximum(self, data: Lifetimes) -> np.ndarray | None:
        """Give the point of the maximum, or None if none was found."""
        kernel, basis = self._kernel(data), self._basis
        if basis is not None:
            # The original curvature is nearly right, and measuring it again would treble the cost.
            def descent(step: np.ndarray) -> tuple[float, np.ndarray]:
                value, gradient = kernel.value_and_gradient(self._start + basis @ step)
                return -value, -basis.T @ gradient

            with np.errstate(all="ignore"):
                options = {"gtol": _TOLERANCE, "ftol": 0, "maxiter": 50}
                found = optimize.minimize(
                    descent, np.zeros(len(basis)), jac=True, method="L-BFGS-B", options=options
                )
            if np.abs(found.jac).max() < _TOLERANCE and np.abs(found.x).max() < 10:
                return self._start + basis @ found.x
        peak = self._climb(kernel)
        return peak.point if peak.converged else None


def _weights(data: Lifetimes, rng: np.random.Generator) -> np.ndarray:
    """Give each row's weight in one replicate."""
    if data.survey is None:
        # The weights of w copies of a unit sum to a Gamma(w).
        copies = np.zeros(data.units.max() + 1)
        copies[data.units] = data.weight
        return rng.gamma(copies)[data.units]
    factors = np.empty(len(data.survey.stratum))
    for stratum in np.unique(data.survey.stratum):
        inside = data.survey.stratum == stratum
        n = inside.sum()
        factors[inside] = rng.multinomial(n - 1, np.full(n, 1 / n)) * n / (n - 1)
    return data.weight * factors[data.survey.unit]
