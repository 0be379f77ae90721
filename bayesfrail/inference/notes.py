"""The notes that go under any table of a model's parameters."""

from bayesfrail.hazards.components import known_rates_of
from bayesfrail.hazards.walks import Walks
from bayesfrail.structure.design import Design


def summary_notes(design: Design) -> list[str]:
    """Say what the data and the parameters are."""
    spec = design.spec
    meanings = [
        f"{parameter.name} is {parameter.covariates.legend}"
        for parameter in spec.declared
        if parameter.covariates and not parameter.elements
    ]
    start = spec.time_scale.start(spec.origin)
    start = start if spec.time_scale.since_entry else f"the origin, {start}"
    notes = [
        f"Data: {design.data.describe()}.",
        f"{', '.join(meanings)}, at {start}; time is in years.",
    ]
    if spec.hazard.causes and spec.hazard.frailty:
        notes.append("One frailty multiplies the hazards of all causes.")
    if spec.hazard.known:
        rates = known_rates_of(spec.hazard.known[0]).rates
        notes.append(
            f"The parameters describe the excess over {rates!r}, which are taken as certain. "
            "The log-likelihood includes the population's own survival, a constant that most other "
            "software leaves out."
        )
    notes += [parameter.note for parameter in spec.declared if parameter.note]
    if (weighting := design.data.mix_weighting) and spec.columns:
        notes.append(f"Averages over covariates weight each cell by its {weighting}.")
    if spec.hazard.frailty is not None:
        notes += [
            parameter.note_with_frailty
            for parameter in spec.declared
            if parameter.note_with_frailty
        ]
    if every := spec.hazard.terms(Walks):
        walks = max(every, key=lambda walks: len(walks.of_slope))
        turning = f" The slope's walk turns around age {walks.pivot:g}." if walks.of_slope else ""
        notes.append(
            f"The walk has a value for each year from {walks.first} to {walks.last}, which "
            "summary(groups=True) lists; level and slope are about their means over those years."
            f"{turning}"
        )
        if spec.hazard.frailty is not None:
            notes.append(
                f"Each cohort is selected by its own past. Before {walks.first}, the level is "
                "taken to have followed the data's mean trend."
            )
    if (survey := design.data.survey) is not None:
        notes.append(
            "Survey weights are scaled to a mean of 1. Uncertainty is design-corrected by a "
            f"sandwich adjustment, with {survey.degrees_of_freedom:,} degrees of freedom."
        )
    return notes
