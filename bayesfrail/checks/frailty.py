"""The likelihood-ratio test of no frailty."""

import copy
import html
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from bayesfrail.errors import Caution, DataError, SamplingWarning, warn, warn_of
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.inference.estimates import Estimates
from bayesfrail.inference.maximum import Maximum, find_maxima
from bayesfrail.quantities.printing import Portable
from bayesfrail.structure.design import Design
from bayesfrail.structure.parametrisation import Parametrisation
from bayesfrail.structure.predictor import Predictor


@dataclass(frozen=True, repr=False)
class FrailtyTest(Portable):
    """The result of `Model.frailty_test`.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood, divided by `design_effect`.
    p_value : float
        With the boundary correction; 1 where the variance is estimated at 0.
    variance : float
        The maximum-likelihood estimate of v.
    log_likelihood, log_likelihood_without : float
        The maxima with frailty and without.
    design_effect : float
        Of the variance's estimate under survey weights, and otherwise 1.
    notes : tuple of str
        What the result means, and what it assumes.
    """

    statistic: float
    p_value: float
    variance: float
    log_likelihood: float
    log_likelihood_without: float
    design_effect: float
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        p = f"= {self.p_value:.3g}" if self.p_value >= 1e-16 else "< 1e-16"
        lines = [
            f"Likelihood-ratio test of no frailty: statistic {self.statistic:.3f}, p {p}",
            f"Log-likelihood {self.log_likelihood:.4f} at variance {self.variance:.3g}, and "
            f"{self.log_likelihood_without:.4f} without frailty.",
        ]
        return "\n".join(textwrap.fill(line, 100) for line in (*lines, *self.notes))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def likelihood_ratio(
    design: Design, doubts: Callable[[Estimates], Iterable[Caution]]
) -> FrailtyTest:
    """Test v = 0 against one variance for everyone. ``doubts`` may object to the alternative."""
    spec = design.spec
    variance = spec.predictor(VARIANCE)
    if variance is None:
        raise DataError("The model has frailty=None, so there is nothing to test. Give it one.")
    rest = [effect for effect in spec.effects if effect.parameter.name != VARIANCE.name]
    if objections := [text for effect in rest if (text := effect.objection_to_maximum())]:
        raise DataError(
            f"The test maximises the likelihood, which cannot be done with {objections[0]} Or "
            "fit the model with frailty=None too, and use bf.compare."
        )
    full = _with_one_variance(design) if variance.slots else design
    best, *others = find_maxima(full)
    null = find_maxima(design.under(spec.without_frailty()))[0]
    gain = 0.0 if best.at_zero(VARIANCE) else best.log_likelihood - null.log_likelihood
    problems = []
    if not (best.converged and null.converged) or gain < -1e-3:
        problems.append(
            "A search for a maximum failed, so do not use this test. Simplify the model."
        )
        warn(problems[0], SamplingWarning)
    found = list(doubts(Estimates(full, best)))
    warn_of(found)
    problems += [caution.text for caution in found]

    j = Parametrisation(full.spec, full.triangles, {}).labels.index(VARIANCE.name)
    survey = design.data.survey
    effect = _design_effect(full, best, j) if survey and gain > 0 else 1.0
    statistic = 2 * max(gain, 0) / effect
    # Self and Liang (1987): half of the samples from v = 0 give the estimate 0.
    tail = stats.t.sf(np.sqrt(statistic), survey.degrees_of_freedom if survey else np.inf)
    p_value = float(tail) if statistic > 0 else 1.0

    notes = problems or [
        "The data favour frailty at the 5% level, if the baseline has the right shape: a hazard "
        "that bends for another reason looks the same."
        if p_value < 0.05
        else "The data give no evidence of frailty at the 5% level, which does not rule it out."
    ]
    notes.append("As v = 0 is a boundary, the p-value is half the usual one.")
    if variance.slots:
        notes.append(
            f"The alternative has one variance for everyone, not {variance.formula!r}, whose "
            "effects do not exist at v = 0. The test is valid, but may miss frailty that only a "
            "small group has."
        )
    if survey:
        notes.append(
            f"For the survey weights, the statistic is divided by the design effect, {effect:.2f}, "
            f"and referred to F(1, {survey.degrees_of_freedom:,})."
        )
    shared = [effect.parameter for effect in spec.shared]
    if bounded := [
        parameter.name for parameter in shared if parameter.may_vanish or parameter.past_oldest
    ]:
        notes.append(f"The p-value is rough if {' or '.join(bounded)} is near its own boundary.")
    if others:
        notes.append("The likelihood has a second mode, which mle() shows; this is the higher one.")
    estimate = 0.0 if best.at_zero(VARIANCE) else float(best.estimates[j])
    maxima = best.log_likelihood, null.log_likelihood
    return FrailtyTest(statistic, p_value, estimate, *maxima, effect, tuple(notes))


def _with_one_variance(design: Design) -> Design:
    """Return the design on the same rows, with no covariate in the frailty's variance."""

    def constant(predictor: Predictor) -> Predictor:
        if predictor.parameter.name != VARIANCE.name:
            return predictor
        return Predictor("1", replace(predictor.fixed, columns=predictor.fixed.columns[:1]))

    spec = design.spec.map_submodels(
        lambda submodel: replace(submodel, predictors=tuple(map(constant, submodel.predictors)))
    )
    name = VARIANCE.linked_name
    triangles = {**design.triangles, name: design.triangles[name][:1, :1]}
    return replace(design, spec=spec, triangles=triangles)


def _design_effect(design: Design, best: Maximum, j: int) -> float:
    """Give the sandwich variance of estimate j over its plain one (Rao and Scott 1984)."""
    data = copy.copy(design.data)
    data.survey = None
    plain = find_maxima(replace(design, data=data))[0]
    return float(best.covariance[j, j] / plain.covariance[j, j])
