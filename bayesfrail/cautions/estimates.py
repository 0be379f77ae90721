"""Estimates at which a model's formulas no longer hold, or can no longer be computed."""

from collections.abc import Iterator

import numpy as np

from bayesfrail.cautions.case import Case
from bayesfrail.errors import Caution, ModelWarning, SamplingWarning
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.survival import ModelSurvival


def declared(case: Case) -> Iterator[Caution]:
    """Give the warning that a parameter brings with it."""
    for parameter in case.spec.declared:
        if parameter.caution:
            yield Caution(parameter.caution.format(oldest=case.spec.span.oldest), ModelWarning)


def outside_the_law(case: Case) -> Iterator[Caution]:
    """Notice values that the baseline cannot have."""
    for component, _, p in case.on_rows.frail:
        if (objection := component.baseline.objection(p)) is not None:
            label = component.transition.cause
            whose = "" if label is None else f" for the cause {label!r}"
            text = f"{objection}, and these data allow other values{whose}. Try another baseline."
            yield Caution(text, ModelWarning)


def inaccurate_frailty(case: Case) -> Iterator[Caution]:
    """Notice a variance beyond the frailty's quadrature. Rare large draws move no interval."""
    hazard = case.spec.hazard
    if hazard.frailty is not None:
        usual = np.quantile(np.max(case.on_rows.p[VARIANCE.name], axis=-1), 0.975)
        if (inaccuracy := hazard.inaccuracy(usual)) is not None:
            yield Caution(inaccuracy, SamplingWarning)


def distant_origin(case: Case) -> Iterator[Caution]:
    """Notice where log S(exit) − log S(entry) loses its digits, as each is rounded to 16."""
    spec = case.spec
    start = np.full((1, 1), spec.span.youngest - spec.origin)
    lowest = ModelSurvival(case.on_rows).log_survival(start).min(axis=-1)
    depth = np.quantile(-lowest, 0.975, method="higher")
    if depth * 1e-16 * np.sqrt(len(case.design.values)) > 1e-4:
        yield Caution(
            "Under these estimates almost nobody lives from the origin to the first entry, so "
            f"rounding spoils the likelihood. Set origin={np.floor(spec.span.youngest):g}.",
            SamplingWarning,
        )
