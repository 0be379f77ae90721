"""Causes of death that the data say too little about."""

from collections.abc import Iterator

import numpy as np

from bayesfrail.cautions.case import Case
from bayesfrail.data.counts import Counts
from bayesfrail.errors import Caution, ModelWarning
from bayesfrail.structure.design import Design

_FEWEST_DEATHS = 10
_FOR_A_COEFFICIENT = 3  # deaths


def rare_causes(case: Case) -> Iterator[Caution]:
    """Name the causes whose deaths are too few for a curve of their own."""
    if not case.spec.hazard.causes:
        return
    totals = case.design.data.cause_totals()
    common = [effect for effect in case.spec.fixed if effect.parameter.common]
    rare, fewest = [], 0
    for submodel in case.spec.submodels:
        coefficients = sum(len(effect.labels) for effect in {*submodel.fixed, *common})
        needed = max(_FEWEST_DEATHS, _FOR_A_COEFFICIENT * coefficients)
        cause = submodel.transition.cause
        if cause in totals and totals[cause].deaths < needed:
            rare.append(f"{cause!r} ({totals[cause].deaths:.3g})")
            fewest = max(fewest, needed)
    if rare:
        result = "rests mostly on the priors" if case.sampled else "may be far off"
        yield Caution(
            f"There are too few deaths of {', '.join(rare)}: this model needs about {fewest} for "
            f"each cause. What is said of such a cause {result}, and it widens all else. Merge it "
            'into another, such as "other", before making the data.',
            ModelWarning,
        )


def causes_in_one_band(design: Design) -> Iterator[Caution]:
    """Name the causes whose deaths all lie in one band of counts, which gives them no slope."""
    data, causes = design.data, design.spec.hazard.causes
    if not causes or not isinstance(data, Counts) or not design.spec.hazard.baseline.has_slope:
        return
    deaths = data.deaths_by_cause(causes, slice(None))
    for label, its in zip(causes, deaths.T, strict=True):
        if np.ptp(ages := data.age[its > 0]) == 0 and its.sum() >= _FEWEST_DEATHS:
            yield Caution(
                f"All deaths of {label!r} lie in the band from age {ages[0]:g}, so the data set no "
                "limit to its slope, and sampling may take many times as long. Merge it into "
                "another cause, leave out that age, or use bf.observed, which needs no slope.",
                ModelWarning,
            )


def unbounded_causes(case: Case) -> Iterator[Caution]:
    """Keep with the fit what its model was warned of."""
    return causes_in_one_band(case.design)
