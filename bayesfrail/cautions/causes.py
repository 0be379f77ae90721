"""Causes of death that the data say too little about."""

from collections.abc import Iterator

from bayesfrail.cautions.case import Case
from bayesfrail.errors import Caution, ModelWarning

_FEWEST_DEATHS = 10
_FOR_A_COEFFICIENT = 3  # deaths


def rare_causes(case: Case) -> Iterator[Caution]:
    """Name the causes whose deaths are too few for a curve of their own."""
    if not case.spec.hazard.causes:
        return
    coefficients = sum(len(effect.labels) for effect in case.spec.fixed)
    fewest = max(_FEWEST_DEATHS, _FOR_A_COEFFICIENT * coefficients)
    totals = case.design.data.cause_totals().items()
    if rare := [f"{label!r} ({its.deaths:.3g})" for label, its in totals if its.deaths < fewest]:
        result = "rests mostly on the priors" if case.sampled else "may be far off"
        yield Caution(
            f"There are too few deaths of {', '.join(rare)}: this model needs about {fewest} for "
            f"each cause. What is said of such a cause {result}, and it widens all else. Merge it "
            'into another, such as "other", before making the data.',
            ModelWarning,
        )
