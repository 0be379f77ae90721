"""The shape of a file's JSON description, in the newest format."""

from bayesfrail.formulas.columns import MOST_COLUMNS
from bayesfrail.formulas.factors import MOST_GROUPS
from bayesfrail.hazards.shape import MOST_KNOTS
from bayesfrail.inference.provenance import SAVED
from bayesfrail.saving.components import LABEL
from bayesfrail.saving.deaths import DEATHS
from bayesfrail.saving.evidence import CAUTIONS, EVIDENCE
from bayesfrail.structure.column_json import COLUMN
from bayesfrail.structure.effects.curves import MOST_CURVES
from bayesfrail.structure.json_shapes import Many, Maybe, Named
from bayesfrail.structure.smoothing import BASIS

_COMPONENT = {"name": str, "module": Maybe(str), "arguments": Maybe(Named(object))}
_MODEL = {
    "baseline": _COMPONENT,
    "frailty": Maybe(_COMPONENT),
    "ages": dict.fromkeys(("origin", "youngest", "central", "oldest"), float),
    "shape": Maybe({"knots": Many(float, 2, MOST_KNOTS), "bases": Many(BASIS, 1, MOST_CURVES)}),
    **DEATHS,
    "makeham": bool,
    "overdispersion": bool,
    "period": Maybe({"factor": int, "rate": float}),
    "factors": Many(
        {
            "name": str,
            "expressions": Many(str, 1, MOST_COLUMNS),
            "width": int,
            "levels": Maybe(Many(LABEL, 1, MOST_GROUPS)),
            "grouping": bool,
            "learnt": Named(Named(object)),
        },
        0,
        3 * MOST_COLUMNS,
    ),
    "predictors": Many(
        {
            "name": str,
            "formula": str,
            "columns": Many(COLUMN, 1, MOST_COLUMNS),
            "effects": Many(Named(object), 0, MOST_COLUMNS),  # each kind checks its own
        },
        1,
    ),
}
_TABLE = Many({"name": str, "kind": {"numbers", "dates", "labels"}, "labels": Maybe(Many(LABEL))})
DESCRIPTION = {
    "format": int,
    "provenance": set(SAVED),
    "libraries": Named(str),
    "model": _MODEL,
    "priors": Named({"family": str, "arguments": Named(float)}),
    "scaling": Many(str),
    "sampling": Named(LABEL),
    "notes": Many(str),
    "warnings": CAUTIONS,
    "evidence": Maybe(EVIDENCE),
    "mix": Maybe(
        {
            "columns": _TABLE,
            "weighting": str,
            "smoothed": Many(str),
            "synthetic": bool,
            "error": Maybe(float),
        }
    ),
    "rows": Maybe(
        {
            "columns": _TABLE,
            "kind": {"Lifetimes", "Counts"},
            "arguments": Named(object),
            "dropped": int,
        }
    ),
    "witness": Many(Maybe(float)),
}
