"""A fit's warnings, and what its results' checks know of the data, as JSON values and back."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from bayesfrail.data.table import OLDEST_AGE
from bayesfrail.errors import CATEGORIES, Caution
from bayesfrail.quantities.coverage import MOST_GROUPS, Coverage, Ranges, Window
from bayesfrail.quantities.evidence import Evidence, Sparse
from bayesfrail.quantities.mix_error import MixError, features
from bayesfrail.quantities.posterior import Posterior
from bayesfrail.saving.witness import checked_slots
from bayesfrail.structure.draws import mean_of
from bayesfrail.structure.json_shapes import Many, Maybe, Named, require

_LAST_YEAR = 10_000
_WINDOW = Many(Maybe(float), 2, 2)  # null stands for an open end
CAUTIONS = Many({"text": str, "category": Maybe(set(CATEGORIES))})
EVIDENCE = {
    "ages": _WINDOW,
    "groups": Named({"edges": Many(float), "windows": Many(_WINDOW, 1, MOST_GROUPS)}),
    "years": Named(_WINDOW),
    "sparse": Many({"slot": int, "value": int, "name": str}),
    "entry_ages": Named(Many(float, 2, 2)),
    "counting": str,
    "changing": Many(str),
    "notes": Many(str),
    "mix_error": Maybe(Many(Many(float), 1)),
}


def describe_cautions(cautions: Iterable[Caution]) -> list[dict[str, Any]]:
    """Give the description's ``warnings``."""
    return [{"text": text, "category": kind and kind.__name__} for text, kind in cautions]


def read_cautions(entries: list[dict[str, Any]]) -> tuple[Caution, ...]:
    """Undo `describe_cautions`."""
    return tuple(Caution(entry["text"], CATEGORIES.get(entry["category"])) for entry in entries)


def describe_evidence(evidence: Evidence) -> dict[str, Any]:
    """Give the description's ``evidence``."""
    coverage = evidence.coverage

    def ends(window: Window) -> list[float | None]:
        return [end if np.isfinite(end) else None for end in window]

    return {
        "ages": ends(coverage.ages),
        "groups": {
            name: {"edges": edges, "windows": list(map(ends, windows))}
            for name, (edges, windows) in coverage.groups.items()
        },
        "years": {name: ends(window) for name, window in coverage.years.items()},
        "sparse": [sparse._asdict() for sparse in evidence.sparse],
        "entry_ages": evidence.entry_ages,
        "counting": evidence.counting,
        "changing": evidence.changing,
        "notes": evidence.notes,
        "mix_error": evidence.mix_error and evidence.mix_error.root.tolist(),
    }


def read_evidence(entry: dict[str, Any] | None, posterior: Posterior) -> Evidence:
    """Undo `describe_evidence`, if it suits the model. A file without any gives only the ages."""
    spec = posterior.spec
    if entry is None:
        return Evidence.of_span(spec)

    def window(ends: list[float | None], latest_start: float = OLDEST_AGE) -> Window:
        first, last = (np.inf if end is None else end for end in ends)
        sound = 0 <= first <= min(last, latest_start) and (last <= _LAST_YEAR or last == np.inf)
        require(sound, "its data's ages or years are impossible")
        return Window(first, last)

    groups = {
        name: Ranges(ranges["edges"], list(map(window, ranges["windows"])))
        for name, ranges in entry["groups"].items()
    }
    binned = all(len(its) == len(edges) + 1 for edges, its in groups.values() if edges)
    sparse = tuple(Sparse(**category) for category in entry["sparse"])
    known = {category.slot for category in sparse} <= {factor.slot for factor in spec.factors}
    known &= {*entry["years"], *entry["entry_ages"]} <= set(spec.columns)
    require(binned and known, "its evidence does not suit its model")
    mix_error = None
    if entry["mix_error"] is not None:
        mix_error = MixError(np.array(entry["mix_error"], dtype=float))
        row = checked_slots(spec, posterior.mix, 1)
        count = len(list(features(spec, mean_of(posterior.coefficients), row)))
        require(mix_error.root.shape[1] == count, "its survey's mix does not suit its model")
    years = {name: window(ends, _LAST_YEAR) for name, ends in entry["years"].items()}
    return Evidence(
        Coverage(window(entry["ages"]), groups, years),
        sparse,
        {name: (start, rise) for name, (start, rise) in entry["entry_ages"].items()},
        entry["counting"],
        tuple(entry["changing"]),
        tuple(entry["notes"]),
        mix_error,
    )
