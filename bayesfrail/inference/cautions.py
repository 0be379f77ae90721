"""What a user must know about a model's estimates, however well they were computed."""

from collections.abc import Iterator

import numpy as np

from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.design import Design
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import count_draws, select

_ROWS = 200


def cautions(design: Design, coefficients: Coefficients) -> Iterator[str]:
    """Word the warnings for these coefficients, which have draws on their first axis."""
    spec = design.spec
    hazard = design.spec.hazard
    for parameter in spec.declared:
        if parameter.caution:
            yield parameter.caution.format(oldest=spec.span.oldest)
    values = design.values
    extremes = [*values.argmin(axis=0), *values.argmax(axis=0)]
    rows = np.unique([*extremes, *range(0, len(values), max(len(values) // _ROWS, 1))])
    if hazard.tabulated:  # each draw and row may take a table
        coefficients = select(coefficients, slice(None, None, count_draws(coefficients) // 100 + 1))
    p = spec.prepared(NUMPY, coefficients, values[rows])
    if (objection := hazard.baseline.objection(p)) is not None:
        yield f"{objection}, and these data allow other values. Try another baseline."
    if hazard.frailty is not None:  # rare large draws do not move an interval
        usual = np.quantile(np.max(p[VARIANCE.name], axis=-1), 0.975)
        if (inaccuracy := hazard.inaccuracy({VARIANCE.name: usual})) is not None:
            yield inaccuracy
    # The likelihood subtracts log S(entry) from log S(exit); each is rounded to 16 digits.
    start = np.full((1, 1), spec.span.youngest - spec.origin)
    depth = np.quantile(
        -hazard.log_survival_anywhere(start, p).min(axis=-1), 0.975, method="higher"
    )
    if depth * 1e-16 * np.sqrt(len(values)) > 1e-4:
        yield (
            "Under these estimates almost nobody lives from the origin to the first entry, so "
            f"rounding spoils the likelihood. Set origin={np.floor(spec.span.youngest):g}."
        )


def summary_notes(design: Design) -> list[str]:
    """Word the notes that go under any table of this model's parameters."""
    spec = design.spec
    meanings = [
        f"{parameter.name} is {parameter.covariates.legend}"
        for parameter in spec.declared
        if parameter.covariates and not parameter.elements
    ]
    notes = [
        f"Data: {design.data.describe()}.",
        f"{', '.join(meanings)}, at the origin, age {spec.origin:g}; time is in years.",
    ]
    notes += [parameter.note for parameter in spec.declared if parameter.note]
    if (weighting := design.data.mix_weighting) and spec.columns:
        notes.append(f"Averages over covariates weight each cell by its {weighting}.")
    if spec.hazard.frailty is not None:
        notes += [
            parameter.note_with_frailty
            for parameter in spec.declared
            if parameter.note_with_frailty
        ]
    if (survey := design.data.survey) is not None:
        notes.append(
            "Survey weights are scaled to a mean of 1. Uncertainty is design-corrected by a "
            f"sandwich adjustment, with {survey.degrees_of_freedom:,} degrees of freedom."
        )
    return notes
