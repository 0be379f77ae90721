"""What ignoring frailty does to a model's results, by a paired weighted bootstrap."""

import copy

import numpy as np
import pandas as pd

from bayesfrail.api.mle import MaximumLikelihood, estimates_of, maximise_likelihood
from bayesfrail.api.model import Model, design_of
from bayesfrail.cautions.checks import FIT_CHECKS, OF_ESTIMATES
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.errors import DataError, IntervalWarning, check_seed, check_whole, counted, warn
from bayesfrail.inference.provenance import Provenance
from bayesfrail.inference.refit import Refit
from bayesfrail.quantities.estimate import Estimate
from bayesfrail.quantities.from_draws import FromDraws
from bayesfrail.quantities.posterior import Posterior
from bayesfrail.quantities.stack import Stack
from bayesfrail.quantities.summary import Printed, Summary, describe
from bayesfrail.structure.design import Design
from bayesfrail.studies.scope import require_one_hazard

MODELS = ("frailty", "no frailty")


class Attenuation(FromDraws[Estimate], Printed):
    """A model with frailty and without, refitted to the same reweighted people.

    It has a fit's quantities and comparisons, with one more dimension: ``model``.
    Their draws are the replicates, so ``.contrast("model", "frailty", "no frailty")`` is paired.
    ``frailty=`` and ``frailty_quantile=`` apply to the model that has one. Quantities of frailty
    itself, such as ``frailty_mean``, are refused, as the other model has none.

    Attributes
    ----------
    with_frailty, without_frailty : MaximumLikelihood
        Of the data as they are.
    """

    def __init__(self, results: list[MaximumLikelihood], replicates: Stack) -> None:
        self.with_frailty, self.without_frailty = results
        self._replicates = replicates

    def _stack(self) -> Stack:
        return self._replicates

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
        (_, frail), (names, plain) = (
            member.by_term() for member in self._replicates.members.values()
        )
        spread = describe(frail[:, : len(names)] - plain, ci_prob, "eti")
        full = self.with_frailty.estimates[names]
        bare = self.without_frailty.estimates[names]
        table = pd.DataFrame(dict(zip(MODELS, (full, bare), strict=True))).assign(
            difference=full - bare,
            se=spread["sd"],
            lower=spread["lower"],
            upper=spread["upper"],
            attenuation=1 - bare / full,
        )
        notes = [
            f"{self._replicates.first.provenance.notes[0]} "
            f"{100 * ci_prob:g}% percentile intervals of the difference.",
            "With frailty a coefficient describes a person; without, the survivors at each age.",
        ]
        return Summary.of(table, "Attenuation from ignoring frailty", notes)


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
    check_seed(seed)
    design = design_of(model, "attenuation()")
    require_one_hazard(design.spec, "attenuation()")
    data = _people(design)
    designs = [design, design.under(design.spec.without_frailty())]
    results = [
        maximise_likelihood(version, checks)
        for version, checks in zip(designs, (FIT_CHECKS, OF_ESTIMATES), strict=True)
    ]
    searches = [Refit(estimates_of(result)) for result in results]
    rng = np.random.default_rng(seed)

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
        warn(
            f"{problem}. They are left out, so intervals may be too narrow. Simplify the model.",
            IntervalWarning,
        )

    note = f"From {len(points):,} paired replicates of a weighted bootstrap."
    provenance = Provenance("a bootstrap", (note,))
    mix = design.mix()
    members = {
        label: Posterior.of(
            estimates_of(result).parametrisation, search.free(np.array([maxima])), mix, provenance
        ).resting_on(design)
        for label, result, search, maxima in zip(
            MODELS, results, searches, zip(*points, strict=True), strict=True
        )
    }
    return Attenuation(results, Stack.along("model", members))


def _people(design: Design) -> Lifetimes:
    if design.spec.hazard.frailty is None:
        raise DataError("Give the model that has frailty; the one without is made from it.")
    if not isinstance(design.data, Lifetimes):
        raise DataError(
            f"The bootstrap reweights people, so it needs bf.Lifetimes, not "
            f"{type(design.data).__name__}. Compare the two models' mle() instead."
        )
    return design.data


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
