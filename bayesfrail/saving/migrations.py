"""Bring the description of an older format up to the newest, a format at a time.

The steps run before any check, on plain JSON values. They hold the constants that older formats
left to the code, as those were, so they must never read today's.
"""

import json
import math
from itertools import accumulate
from typing import Any

from bayesfrail.errors import DamageError, require
from bayesfrail.saving.schema import FORMAT, Description, converted

type _Json = dict[str, Any]

# Format 1 had no field for what the covariate distribution's shares count, only this note under a
# summary.
_BY_EXPOSURE = "Averages over covariates weight each cell by its exposure."


def _from_1(description: _Json) -> None:
    description["provenance"] = "posterior"
    for predictor in description["model"]["predictors"]:
        predictor["effects"] = [{"kind": "grouped", **group} for group in predictor.pop("groups")]
    if description["mix"] is not None:
        description["mix"]["weighting"] = "exposure" if _BY_EXPOSURE in description["notes"] else ""


def _from_2(description: _Json) -> None:
    old = description["model"]
    ages, shape, background, entry = old["ages"], *map(old.get, ("shape", "background", "entry"))
    encoded_columns = list(accumulate((factor["width"] for factor in old["factors"]), initial=0))
    predictors = [
        _predictor_from_2(x, old["factors"], encoded_columns, shape) for x in old["predictors"]
    ]
    causes = old.get("causes") or [{"label": None, "central": ages["central"]}]
    calendar = None
    if period := old["period"]:
        j = encoded_columns[period["factor"]]
        fitted = any(
            any(part[0] == j for column in x["columns"] for part in column["parts"])
            or any("period" in effect for effect in x["effects"])
            for x in predictors
        )
        central = ages["central"]
        calendar = {
            "encoded_column": j,
            "rate": period["rate"],
            "pivot": round(central) if central > ages["origin"] + 1 else central,
            "default_year": None if fitted else background["year"],
        }
    description["model"] = {
        **{key: old[key] for key in ("baseline", "frailty", "overdispersion", "ages", "factors")},
        "background": background and background["rates"],
        "calendar": calendar,
        "entry": entry
        and entry | {"restated": [[x["name"], x["cuts"], x["values"]] for x in entry["restated"]]},
        "transitions": [
            {
                "cause": cause["label"],
                "central": cause["central"],
                "makeham": old["makeham"],
                "predictors": [
                    x for x in predictors if not (number and x["name"] == "log_variance")
                ],
            }
            for number, cause in enumerate(causes)
        ],
    }
    description["constants"] = {}
    warnings = description.get("warnings", [])  # which format 1 kept among its notes
    description["warnings"] = [
        {"code": "earlier_release", "size": None, **warning} for warning in warnings
    ]
    if data_support := description.setdefault("evidence", None):
        _evidence_from_2(data_support, background and background["followed"])


def _predictor_from_2(
    old: _Json, factors: list[_Json], encoded_columns: list[int], shape: Any
) -> _Json:
    def column(entry: _Json) -> _Json:
        """Name each part by its encoded column and level, in place of its factor and element."""
        parts = [
            (encoded_columns[x["factor"]], factors[x["factor"]]["levels"], x["element"])
            for x in entry["parts"]
        ]
        by_column = [
            [encoded_column, j] if levels else [encoded_column + j, None]
            for encoded_column, levels, j in parts
        ]
        return {"name": entry["name"], "parts": by_column}

    def effect(entry: _Json) -> _Json:
        if "columns" in entry:
            return entry | {"columns": list(map(column, entry["columns"]))}
        if entry["kind"] in ("walk", "departures"):
            return entry | {"processes": _processes_of_2(entry), "early_years": 5}
        return entry

    columns, effects = list(map(column, old["columns"])), list(map(effect, old["effects"]))
    curves = shape if old["name"] == "shape" else None
    return old | {"columns": columns, "effects": effects, "curves": curves}


def _processes_of_2(effect: _Json) -> list[_Json]:
    def process(structure: str, name: str, size: float, **constants: Any) -> _Json:
        meaning = f"scale of the {name}s in"
        return {"structure": structure, "name": name, "meaning": meaning, "size": size, **constants}

    if effect["kind"] == "walk":
        return [
            process("IntegratedAR1", "drift", 0.003, persistence=0.95),
            process("RandomWalk", "step", 0.03),
            process("Independent", "shock", 0.015, degrees_of_freedom=4),
        ]
    return [
        process("AR2", "departure", 0.1, root=0.92, centred=effect["centred"]),
        process("Independent", "shock", 0.005, degrees_of_freedom=4),
    ]


def _evidence_from_2(data_support: _Json, follow_up: float | None) -> None:
    def window(ends: list[float | None]) -> list[float]:
        return [math.inf if end is None else end for end in ends]

    groups = data_support.pop("groups").items()
    data_support["coverage"] = {
        "ages": window(data_support.pop("ages")),
        "groups": {name: [x["edges"], list(map(window, x["windows"]))] for name, x in groups},
        "years": {name: window(ends) for name, ends in data_support.pop("years").items()},
        "follow_up": follow_up,
    }
    data_support["sparse"] = [[x["slot"], x["value"], x["name"]] for x in data_support["sparse"]]


_STEPS = {1: _from_1, 2: _from_2}


def read_description(text: str) -> Description:
    """Parse a description of any format, and return it in the newest."""
    description = json.loads(text)
    require(isinstance(description, dict), "description is not as the format lays down")
    while (number := description.get("format", 1)) in _STEPS:
        try:
            _STEPS[number](description)
        except (AttributeError, LookupError, TypeError):
            raise DamageError(f"description is not as format {number} lays down") from None
        description["format"] = number + 1
    require(number == FORMAT, f"there is no format {number}")
    return converted(description, Description, "description")
