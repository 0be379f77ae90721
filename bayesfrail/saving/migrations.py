"""Bring the description of an older format up to the newest, a format at a time."""

from typing import Any

from bayesfrail.saving.container import FORMAT
from bayesfrail.saving.deaths import DEATHS
from bayesfrail.structure.json_shapes import require

# Format 1 had no field for what the shares of a mix count, only this note under a summary.
_BY_EXPOSURE = "Averages over covariates weight each cell by its exposure."


def _from_1(description: dict[str, Any]) -> None:
    description["provenance"] = "posterior"
    for predictor in description["model"]["predictors"]:
        predictor["effects"] = [{"kind": "grouped", **group} for group in predictor.pop("groups")]
    if description["mix"] is not None:
        description["mix"]["weighting"] = "exposure" if _BY_EXPOSURE in description["notes"] else ""


_STEPS = {1: _from_1}


def upgrade(description: Any) -> None:
    """Change a description, which has not been checked yet, to the newest format."""
    require(isinstance(description, dict), "description is not as the format lays down")
    while (number := description.get("format", 1)) in _STEPS:
        _STEPS[number](description)
        description["format"] = number + 1
    require(number == FORMAT, f"there is no format {number}")
    description.setdefault("warnings", [])  # which format 1 kept among its notes
    description.setdefault("evidence", None)
    if isinstance(model := description.get("model"), dict):
        for part in ("shape", *DEATHS):  # a model may leave out those that it does not have
            model.setdefault(part, None)
