"""Load a fit, checking that every part of its file fits the others."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesfrail.data.table import LARGEST_NUMBER
from bayesfrail.errors import DataError, listed
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.priors import Prior
from bayesfrail.inference.provenance import SAVED
from bayesfrail.inference.results import SAMPLE
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.quantities.evidence import AtRisk
from bayesfrail.quantities.fitted import Fitted
from bayesfrail.quantities.posterior import Posterior
from bayesfrail.readers.source import PathLike, local_file
from bayesfrail.saving.components import NotFoundError
from bayesfrail.saving.container import DRAWS, Groups, read_file
from bayesfrail.saving.description import read_model
from bayesfrail.saving.evidence import read_cautions, read_evidence
from bayesfrail.saving.migrations import upgrade
from bayesfrail.saving.mix import SavedMix
from bayesfrail.saving.rows import read_rows
from bayesfrail.saving.schema import DESCRIPTION
from bayesfrail.saving.tables import read_table, row_array
from bayesfrail.saving.witness import witness
from bayesfrail.structure.cause_priors import parametrise
from bayesfrail.structure.json_shapes import check, require
from bayesfrail.structure.own_parts import check_own_parts
from bayesfrail.structure.spec import Spec
from bayesfrail.structure.unknowns import Free

# What parts that do not fit together raise, somewhere in the code that takes them.
MISFITS = (ValueError, TypeError, LookupError, ArithmeticError, RecursionError)


def load_fitted(path: PathLike, baseline: Any, frailty: Any) -> Fitted:
    """Read the file that `load` describes."""
    file = local_file(path)
    for given, base in ((baseline, Baseline), (frailty, Frailty)):
        kind = given if isinstance(given, type) else type(given)
        if given is not None and not issubclass(kind, base):
            name = base.__name__
            raise DataError(f"{name.lower()}= takes your own {name} or its class, not {given!r}.")
    opened = False
    try:
        text, groups = read_file(file)
        opened = True
        return restore(text, groups, baseline, frailty)
    except MISFITS as error:
        if isinstance(error, NotFoundError if opened else DataError):
            raise DataError(str(error)) from None
        raise DataError(
            f"{file.name} is damaged or was edited: {str(error).rstrip('.')}. Copy it again from "
            "its source, or save the fit again."
        ) from error


def _read_mix(entry: dict[str, Any], group: xr.Dataset) -> SavedMix:
    shares = row_array(group, "share", "f")
    sound = np.isfinite(shares.sum()) and np.all(shares >= 0) and shares.any()
    require(sound, "its mix has impossible shares")
    return SavedMix(
        read_table(entry["columns"], group),
        shares,
        weighting=entry["weighting"],
        pooled=row_array(group, "pooled", "b"),
        continuous=entry["smoothed"],
        synthetic=entry["synthetic"],
        error=entry["error"],
    )


@np.errstate(all="ignore")  # what overflows fails a check, which says more than a warning
def restore(text: str, groups: Groups, baseline: Any, frailty: Any) -> Fitted:
    """Give the fit that a description and its groups hold."""
    description = json.loads(text)
    upgrade(description)
    check(description, DESCRIPTION, "description")
    table = "mix" if description["rows"] is None else "rows"
    absent = [name for name in (*DRAWS, "scaling", table) if name not in groups]
    require(not absent and description[table], f"it lacks {listed(absent or [table])}")
    require({"path", "terms"} <= set(description["sampling"]), "it does not say how it was sampled")

    spec = read_model(description["model"], baseline, frailty)
    try:
        check_own_parts(spec)
    except DataError as error:  # the class is at fault, and not the file
        raise NotFoundError(str(error)) from None
    priors = {k: Prior(v["family"], **v["arguments"]) for k, v in description["priors"].items()}
    numbers = [x for prior in description["priors"].values() for x in prior["arguments"].values()]
    require(all(abs(x) < LARGEST_NUMBER for x in numbers), "a prior is too large to compute with")
    triangles = _triangles(spec, description["scaling"], groups["scaling"])
    parametrisation = parametrise(spec, triangles, priors)
    idata = xr.DataTree.from_dict({name: groups[name] for name in DRAWS})
    idata.attrs = description["sampling"]

    if table == "rows":
        design = read_rows(description["rows"], groups["rows"], parametrisation)
        mix = design.mix()
    else:
        design = None
        mix = _read_mix(description["mix"], groups["mix"])
    notes = tuple(description["notes"])
    fitted = Fitted(parametrisation, idata, mix, notes, design, SAVED[description["provenance"]])
    posterior = _sized(fitted)
    _require_witness(description, posterior)
    _require_reported(fitted, posterior.free)
    fitted.cautions = read_cautions(description["warnings"])
    evidence = read_evidence(description["evidence"], posterior)
    fitted.evidence = replace(evidence, at_risk=None if design is None else AtRisk.of(design))
    return fitted


def _require_witness(description: dict[str, Any], posterior: Posterior) -> None:
    then = np.array(description["witness"], dtype=float)
    now = np.array(witness(posterior))
    # The tolerance leaves room for a better quadrature.
    same = then.shape == now.shape and np.allclose(
        then[np.isfinite(then)], now[np.isfinite(then)], rtol=1e-5, atol=1e-5
    )
    parts = {role: description["model"][role] for role in ("baseline", "frailty")}
    users = [f"{role} {part['name']!r}" for role, part in parts.items() if part and part["module"]]
    if users and not same:
        raise NotFoundError(
            f"The {' or the '.join(users)} gives other hazards than when this fit was saved. Use "
            "the class as it was then, or fit the model again."
        )
    require(same, "its model does not give the hazards that it gave when it was saved")


def _triangles(spec: Spec, names: list[str], group: xr.Dataset) -> dict[str, np.ndarray]:
    widths = {name: len(columns) for name, columns in spec.designs.items()}
    triangles = {name: group[f"triangle_{j}"].to_numpy() for j, name in enumerate(names)}
    for name, width in widths.items():
        r = triangles.get(name, np.empty(0))
        require(r.shape == (width, width) and np.isfinite(r).all(), f"{name} has no scaling")
    return triangles


def _sized(fitted: Fitted) -> Posterior:
    """Check that the draws have the model's sizes."""
    idata = fitted.idata
    shape = tuple(idata["posterior"].sizes.get(dim, 0) for dim in SAMPLE)
    for group in DRAWS:
        for name, variable in idata[group].data_vars.items():
            sound = (
                variable.dims[:2] == ("chain", "draw")
                and variable.shape[:2] == shape
                and all(shape)
            )
            require(sound and variable.dtype.kind in "biuf", f"{name!r} does not hold draws")
    for name, variable in idata["posterior"].data_vars.items():
        values = np.abs(variable.to_numpy())
        huge = np.isfinite(values) & (values > LARGEST_NUMBER)
        require(not huge.any(), f"the draws of {name!r} are too large to compute with")
    stats = idata["sample_stats"]
    flagged = "diverging" in stats and np.isin(stats["diverging"], [0, 1]).all()
    require(flagged, "it does not say which draws diverged")
    posterior = fitted.read()
    for unknown in fitted.parametrisation.unknowns:
        values = posterior.free[unknown.name]
        sound = values.shape[1:] == (unknown.size,) and np.isfinite(values).all()
        require(sound, f"the draws of {unknown.name!r} do not suit its model")
    return posterior


def _require_reported(fitted: Fitted, free: Free) -> None:
    """Check that the coefficients follow from the free parameters, as a new group's must."""
    for name, variable in fitted.parametrisation.reported(NUMPY, free).items():
        value = variable.stacked()
        stored = np.asarray(fitted.idata["posterior"][name])
        sound = stored.shape[2:] == tuple(map(len, variable.coords.values())) and np.allclose(
            stored.reshape(value.shape), value, rtol=0, atol=1e-6 * np.abs(value).max(axis=0)
        )
        require(sound, f"the draws of {name!r} do not follow from its free parameters")
