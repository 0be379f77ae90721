"""What a user must know about a model's estimates, however well they were computed."""

from collections.abc import Iterator

import numpy as np

from bayesfrail.data.counts import Counts
from bayesfrail.inference.survey import survey_of
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.design import Design
from bayesfrail.structure.spec import Coefficients

_ROWS = 200
# Saved fits are known by these words, so keep them.
EXPOSURE_NOTE = "Averages over covariates weight each cell by its exposure."


def cautions(design: Design, coefficients: Coefficients) -> Iterator[str]:
    """Word the warnings for these coefficients, which have draws on their first axis."""
    spec, law = design.spec, design.spec.hazard
    if "omega" in spec.shared:
        yield (
            f"An estimated omega follows the oldest age in the data, {spec.span.oldest:g}, and "
            "describes how the hazard bends. It is not evidence of a limit to the lifespan."
        )
    values = design.values
    extremes = [*values.argmin(axis=0), *values.argmax(axis=0)]
    rows = np.unique([*extremes, *range(0, len(values), max(len(values) // _ROWS, 1))])
    p = spec.parameters(NUMPY, coefficients, values[rows])
    if (objection := law.baseline.objection(p)) is not None:
        yield f"{objection}, and these data allow other values. Try another baseline."
    if law.frailty is not None:  # rare large draws do not move an interval
        usual = np.quantile(np.max(p["variance"], axis=-1), 0.975)
        if (inaccuracy := law.inaccuracy({"variance": usual})) is not None:
            yield inaccuracy
    # The likelihood subtracts log S(entry) from log S(exit); each is rounded to 16 digits.
    start = np.full((1, 1), spec.span.youngest - spec.origin)
    depth = np.quantile(-law.log_survival_anywhere(start, p).min(axis=-1), 0.975, method="higher")
    if depth * 1e-16 * np.sqrt(len(values)) > 1e-4:
        yield (
            "Under these estimates almost nobody lives from the origin to the first entry, so "
            f"rounding spoils the likelihood. Set origin={np.floor(spec.span.youngest):g}."
        )


def summary_notes(design: Design) -> list[str]:
    """Word the notes that go under any table of this model's parameters."""
    spec = design.spec
    meanings = {"level": "level is log a", "slope": "slope is b", "log_variance": "variance is v"}
    notes = [
        f"Data: {design.data.describe()}.",
        f"{', '.join(meanings[p.name] for p in spec.predictors)}, "
        f"at the origin, age {spec.origin:g}; time is in years.",
    ]
    if isinstance(design.data, Counts) and spec.columns:
        notes.append(EXPOSURE_NOTE)
    if "steps" in spec.shared and spec.hazard.frailty is not None:
        notes.append(
            "Within a piece, frailty makes this hazard fall while a real one rises, which biases "
            "v down. To estimate v, use narrow pieces, or counts in cells as wide as the pieces."
        )
    if (survey := survey_of(design)) is not None:
        notes.append(
            "Survey weights are scaled to a mean of 1. Uncertainty is design-corrected by a "
            f"sandwich adjustment, with {survey.degrees_of_freedom:,} degrees of freedom."
        )
    return notes
