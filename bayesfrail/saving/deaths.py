"""The causes of death, a population's rates and a clock since entry, as JSON values and back."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesfrail.data.causes import MOST_CAUSES
from bayesfrail.formulas.period import ENTRY
from bayesfrail.hazards.schedules import Schedules
from bayesfrail.saving.components import LABEL, describe_rates, read_rates
from bayesfrail.structure.background import Patients, background_columns, population_factor
from bayesfrail.structure.causes import CausesSpec
from bayesfrail.structure.entry import Entry, Restated
from bayesfrail.structure.json_shapes import Many, Maybe, Named, require
from bayesfrail.structure.spec import Spec

DEATHS = {
    "causes": Maybe(Many({"label": LABEL, "central": float}, 2, MOST_CAUSES)),
    "background": Maybe({"rates": Named(object), "year": Maybe(int), "followed": Maybe(float)}),
    "entry": Maybe(
        {
            "youngest": float,
            "oldest": float,
            "restated": Many({"name": str, "cuts": Many(float), "values": Many(LABEL)}),
        }
    ),
}


def describe_deaths(spec: Spec) -> dict[str, Any]:
    """Give those keys of the description's ``model``."""
    found: dict[str, Any] = dict.fromkeys(DEATHS)
    if isinstance(spec, CausesSpec):
        pairs = zip(spec.hazard.causes, spec.central_ages, strict=True)
        found["causes"] = [{"label": label, "central": age} for label, age in pairs]
    if spec.patients and (known := spec.hazard.known_rates):
        found["background"] = {"rates": describe_rates(known.rates), **spec.patients._asdict()}
    if spec.entry:
        restated = [its._asdict() for its in spec.entry.restated]
        found["entry"] = spec.entry._asdict() | {"restated": restated}
    return found


def read_background(model: dict[str, Any]) -> Schedules | None:
    """Give the population's rates, if there are such."""
    return model["background"] and read_rates(model["background"]["rates"])


def with_deaths(spec: Spec, model: dict[str, Any]) -> Spec:
    """Undo `describe_deaths`, for a spec whose hazard has any population's rates already."""
    if (entry := model["entry"]) is not None:
        spec = replace(spec, entry=_entry(entry, spec))
    if known := spec.hazard.known_rates:
        needed = set(background_columns(known, entry is not None))
        keyed = not known.populations.keys or any(
            replace(factor, slot=0) == population_factor(known) for factor in spec.factors
        )
        year, followed = model["background"]["year"], model["background"]["followed"]
        dated = bool(known.years) == (year is not None) and (spec.calendar or not known.years)
        require(needed <= set(spec.columns) and keyed and dated, "its background does not suit it")
        spec = replace(spec, patients=Patients(year, followed))
    if (causes := model["causes"]) is not None:
        labels = [cause["label"] for cause in causes]
        ages = [float(cause["central"]) for cause in causes]
        require(
            len(set(labels)) == len(labels) and min(ages) > spec.origin, "its causes are unsound"
        )
        spec = CausesSpec.of(spec, labels, ages)
    return spec


def _entry(entry: dict[str, Any], spec: Spec) -> Entry:
    restated = tuple(
        Restated(its["name"], tuple(its["cuts"]), tuple(its["values"])) for its in entry["restated"]
    )
    for name, cuts, values in restated:
        stepped = len(values) == len(cuts) + 1 and np.all(np.diff(cuts) > 0)
        curved = name == ENTRY or (values and all(isinstance(x, float) for x in values))
        require(name in spec.columns and (stepped if cuts else curved), f"{name!r} is not by entry")
    require(entry["youngest"] < entry["oldest"] and not spec.origin, "its entry ages are unsound")
    return Entry(float(entry["youngest"]), float(entry["oldest"]), restated)
