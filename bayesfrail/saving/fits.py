"""Save a fit, and load it."""

import json
import os
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesfrail.api.fit import Fit
from bayesfrail.data.table import Table
from bayesfrail.errors import DataError, listed, warn
from bayesfrail.formulas.factors import encode
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.priors import Prior
from bayesfrail.inference.cautions import EXPOSURE_NOTE
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.quantities.draws import Draws, select
from bayesfrail.quantities.profiles import Mix, mix_of
from bayesfrail.readers.source import PathLike, local_file
from bayesfrail.saving.components import NotFoundError
from bayesfrail.saving.container import DRAWS, Groups, read_file, write_file
from bayesfrail.saving.description import describe_model, read_model, require_learnt
from bayesfrail.saving.mix import SavedMix, summarise
from bayesfrail.saving.rows import read_rows, write_rows
from bayesfrail.saving.schema import DESCRIPTION, check, require
from bayesfrail.saving.tables import read_table, row_array, write_table
from bayesfrail.structure.own_parts import check_own_baseline
from bayesfrail.structure.parametrisation import Parametrisation
from bayesfrail.structure.spec import Spec

LIBRARIES = ("bayesfrail", "numpy", "scipy", "pandas", "xarray", "formulaic", "nutpie", "arviz")
_TOLERATED = 0.05  # years by which the summary of the mix may move a life expectancy, unannounced
# What parts that do not fit together raise, somewhere in the code that takes them.
_MISFITS = (ValueError, TypeError, LookupError, ArithmeticError, RecursionError)


def save(fit: Fit, path: PathLike, rows: bool) -> None:
    """Write the file that `Fit.save` describes."""
    file = _target(path)
    if not isinstance(rows, bool):
        raise DataError(f"rows= is True or False, not {rows!r}.")
    parametrisation, spec = fit._parametrisation, fit._spec
    if added := [name for name in fit.idata.children if name not in DRAWS]:
        warn(
            f"The groups {listed(added)} were added to fit.idata, and may hold people's rows, so "
            "they are not saved. Write them with fit.idata.to_netcdf."
        )
    groups = {name: _storable(fit.idata[name].to_dataset()) for name in DRAWS}
    triangles = parametrisation._triangles
    groups["scaling"] = xr.Dataset(
        {
            f"triangle_{j}": ((f"row_{j}", f"column_{j}"), r)
            for j, r in enumerate(triangles.values())
        }
    )
    description: dict[str, Any] = {
        "libraries": {"python": platform.python_version()} | {n: version(n) for n in LIBRARIES},
        "model": describe_model(spec),
        # Defaults too, since a later release may have others.
        "priors": {
            one.key: {"family": one.prior.family, "arguments": one.prior.arguments}
            for one in parametrisation.unknowns
            if one.key
        },
        "scaling": list(triangles),
        "sampling": dict(fit.idata.attrs),
        "notes": fit._notes,
        "mix": None,
        "rows": None,
    }
    if rows:
        description["rows"], groups["rows"] = write_rows(fit._rows("rows=True"))
        mix = fit._mix
    else:
        mix = fit._mix if isinstance(fit._mix, SavedMix) else _summary(fit)
        description["mix"], groups["mix"] = _write_mix(mix)
    description["witness"] = [x if np.isfinite(x) else None for x in _witness(fit._draws, mix)]

    try:  # no file is written that would not load
        text = json.dumps(description, default=np.generic.item)
        baseline = spec.hazard.baseline if description["model"]["baseline"]["module"] else None
        checked = _restore(text, groups, baseline)
    except _MISFITS as error:
        raise DataError(
            f"This fit cannot be saved, since it would not load: {str(error).rstrip('.')}. If "
            "fit.idata was edited, write that with fit.idata.to_netcdf."
        ) from error
    record = {str(k): v for k, v in checked.idata.attrs.items() if not isinstance(v, bool)}
    write_file(file, text, groups, record)


def load(path: PathLike, *, baseline: Baseline | type[Baseline] | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote. Nothing in the file is run or imported.

    Parameters
    ----------
    path : str or path
        A local file.
    baseline : Baseline or its class, optional
        Your own baseline, if the fit has one. By default it is found by name among the classes
        that are already defined.

    Returns
    -------
    Fit

    Raises
    ------
    DataError
        If the file is cut short, was edited, is not a saved fit, or is from a newer release.
    """
    file = local_file(path)
    kind = baseline if isinstance(baseline, type) else type(baseline)
    if baseline is not None and not issubclass(kind, Baseline):
        raise DataError(f"baseline= takes your own Baseline or its class, not {baseline!r}.")
    opened = False
    try:
        text, groups = read_file(file)
        opened = True
        return _restore(text, groups, baseline)
    except _MISFITS as error:
        if isinstance(error, NotFoundError if opened else DataError):
            raise DataError(str(error)) from None
        raise DataError(
            f"{file.name} is damaged or was edited: {str(error).rstrip('.')}. Copy it again from "
            "its source, or save the fit again."
        ) from error


def _target(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f'Give the path of a file, such as "fit.nc", not a {type(path).__name__}.')
    file = Path(path).expanduser().resolve()
    if file.exists() and not file.is_file():
        raise DataError(f"{path} is a folder or a device. Give a file's name, such as fit.nc.")
    if not file.parent.is_dir():
        raise DataError(f"There is no folder {file.parent}. Create it first.")
    return file


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Turn labels into text where netCDF has no type for them."""
    texts = {
        name: [repr(str(x))[1:-1] if "\0" in str(x) else str(x) for x in labels.to_numpy()]
        for name, labels in group.coords.items()
        if labels.dtype.kind not in "biuf"
    }
    return group.assign_coords(texts).drop_encoding()


def _summary(fit: Fit) -> SavedMix:
    """Summarise the mix, and measure what that does to life expectancy in a few draws."""
    spec, draws = fit._spec, fit._draws
    if fit._design is None:
        raise DataError("This fit has neither its rows nor a summary of them. Fit it again.")
    try:
        typical = int(np.argmax(np.ravel(fit.idata["sample_stats"].to_dataset().get("lp", 0))))
        mix = summarise(fit._design, select(draws.coefficients, slice(typical, typical + 1)))
        _slots(spec, mix)
    except ValueError as error:
        raise DataError(
            "The covariates cannot be summarised, since a term that reads several columns is not "
            "defined between people's own values. Compute that term as a column and fit again, "
            "or store the rows with rows=True."
        ) from error
    if mix.continuous or mix.synthetic:
        shift = _largest_shift(fit, mix)
        mix.error = shift if np.isfinite(shift) else None
        if shift > _TOLERATED:
            warn(
                "The file holds only a summary of the covariates, which moves an average life "
                f"expectancy by {shift:.2f} years. For exact averages after loading, save with "
                "rows=True."
            )
    return mix


def _largest_shift(fit: Fit, mix: SavedMix) -> float:
    """Compare life expectancy in a few draws, for everyone and with some categories fixed."""
    span, sizes = fit._spec.span, fit.idata["posterior"].sizes
    some = np.unique(np.linspace(0, sizes["draw"] - 1, max(8 // sizes["chain"], 1)).astype(int))
    few = fit.idata.isel(draw=some, missing_dims="ignore")
    exact = fit._mix.distinct(list(fit._spec.columns))
    fits = [Fit(fit._parametrisation, few, one, (), None) for one in (exact, mix)]
    linked = {name for f in fit._spec.factors if len(f.columns) > 1 for name in f.columns}
    fixed = [name for name in fit._spec.columns if name not in {*mix.continuous, *linked}][:2]
    ages, shifts = [span.youngest, (span.youngest + span.central) / 2], []
    for at in [{}, *({name: mix.frame[name].iloc[0]} for name in fixed)]:
        first, second = (one.life_expectancy(ages, at=at, max_age=span.oldest) for one in fits)
        shifts.append(np.abs((first.draws - second.draws).to_numpy()).max())
    return float(np.max(shifts))


def _write_mix(mix: SavedMix) -> tuple[dict[str, Any], xr.Dataset]:
    columns, group = write_table(mix.frame)
    entry = {"smoothed": mix.continuous, "synthetic": mix.synthetic, "error": mix.error}
    group = group.assign(share=("row", mix.shares), pooled=("row", mix.pooled))
    return {"columns": columns, **entry}, group


def _read_mix(entry: dict[str, Any], group: xr.Dataset) -> SavedMix:
    shares, pooled = row_array(group, "share", "f"), row_array(group, "pooled", "b")
    sound = np.isfinite(shares).all() and np.all(shares >= 0) and shares.any()
    require(sound, "its mix has impossible shares")
    rows = Mix(read_table(entry["columns"], group), shares)
    mix = SavedMix.of(rows, pooled, entry["smoothed"], entry["synthetic"])
    mix.error = entry["error"]
    return mix


def _slots(spec: Spec, mix: Mix, most: int | None = None) -> np.ndarray:
    """Encode a mix's rows, or ``most`` of them spread evenly, and refuse what the model lacks."""
    require(set(mix.frame) == set(spec.columns), "its mix has other covariates than its model")
    rows = np.flatnonzero(mix.shares)
    rows = rows if most is None else rows[np.linspace(0, len(rows) - 1, most).astype(int)]
    table = Table(mix.frame.iloc[rows])
    for factor in spec.factors:
        require_learnt(factor, table.numbers)
    values = encode(spec.factors, table)
    require(values.shape[1] == sum(f.width for f in spec.factors), "a spline has another width")
    known = all(values[:, f.slot].min() >= 0 for f in spec.factors if f.grouping)
    require(known, "its mix has a group that its model lacks")
    return values


def _witness(draws: Draws, mix: Mix) -> list[float]:
    """Give log hazards and log survival in the first draw, which any reader must reproduce."""
    spec = draws.spec
    p = spec.parameters(NUMPY, select(draws.coefficients, slice(1)), _slots(spec, mix, 5))
    span = spec.span
    x = span.youngest + (span.oldest - span.youngest) * np.array([[0.137], [0.71]]) - spec.origin
    with np.errstate(all="ignore"):
        both = spec.hazard.log_hazard(NUMPY, x, p), spec.hazard.log_survival(NUMPY, x, p)
    return np.concatenate([np.broadcast_to(one, (2, 5)).ravel() for one in both]).tolist()


def _restore(text: str, groups: Groups, baseline: Any) -> Fit:
    description = json.loads(text)
    check(description, DESCRIPTION, "description")
    table = "mix" if description["rows"] is None else "rows"
    absent = [name for name in (*DRAWS, "scaling", table) if name not in groups]
    require(not absent and description[table], f"it lacks {listed(absent or [table])}")
    require({"path", "terms"} <= set(description["sampling"]), "it does not say how it was sampled")

    spec = read_model(description["model"], baseline)
    try:
        check_own_baseline(spec)
    except DataError as error:  # the class is at fault, and not the file
        raise NotFoundError(str(error)) from None
    priors = {k: Prior(v["family"], **v["arguments"]) for k, v in description["priors"].items()}
    triangles = _triangles(spec, description["scaling"], groups["scaling"])
    parametrisation = Parametrisation(spec, triangles, priors)
    idata = xr.DataTree.from_dict({name: groups[name] for name in DRAWS})
    idata.attrs = description["sampling"]
    draws = _draws(parametrisation, idata)

    if table == "rows":
        design = read_rows(description["rows"], groups["rows"], parametrisation)
        mix = mix_of(design)
    else:
        design, mix = None, _read_mix(description["mix"], groups["mix"])
        mix.by_exposure = EXPOSURE_NOTE in description["notes"]  # all that it says of Counts
    then, now = np.array(description["witness"], dtype=float), np.array(_witness(draws, mix))
    # The tolerance leaves room for a better quadrature.
    same = then.shape == now.shape and np.allclose(
        then[np.isfinite(then)], now[np.isfinite(then)], rtol=1e-5, atol=1e-5
    )
    if not same and (own := description["model"]["baseline"])["module"]:
        raise NotFoundError(
            f"The baseline {own['name']!r} gives other hazards than when this fit was saved. Use "
            "the class as it was then, or fit the model again."
        )
    require(same, "its model does not give the hazards that it gave when it was saved")
    _require_reported(draws, idata)
    return Fit(parametrisation, idata, mix, description["notes"], design)


def _triangles(spec: Spec, names: list[str], group: xr.Dataset) -> dict[str, np.ndarray]:
    widths = {one.name: len(one.columns) for one in spec.predictors}
    widths |= {one.name: len(one.columns) for one in spec.groups}
    widths |= {key: len(a.columns + b.columns) for key, (a, b) in spec.partners.items()}
    triangles = {name: group[f"triangle_{j}"].to_numpy() for j, name in enumerate(names)}
    for name, width in widths.items():
        r = triangles.get(name, np.empty(0))
        require(r.shape == (width, width) and np.isfinite(r).all(), f"{name} has no scaling")
    return triangles


def _draws(parametrisation: Parametrisation, idata: xr.DataTree) -> Draws:
    """Check that the draws have the model's sizes."""
    posterior = idata["posterior"].to_dataset()
    shape = posterior.sizes.get("chain", 0), posterior.sizes.get("draw", 0)
    for group in DRAWS:
        for name, one in idata[group].data_vars.items():
            sound = one.dims[:2] == ("chain", "draw") and one.shape[:2] == shape and all(shape)
            require(sound and one.dtype.kind in "biuf", f"{name!r} does not hold draws")
    require("diverging" in idata["sample_stats"], "it does not say which draws diverged")
    draws = Draws.read(parametrisation, idata)
    for one in parametrisation.unknowns:
        values = draws.free[one.name]
        sound = values.shape[1:] == (one.size,) and np.isfinite(values).all()
        require(sound, f"the draws of {one.name!r} do not suit its model")
    return draws


def _require_reported(draws: Draws, idata: xr.DataTree) -> None:
    """Check that the coefficients follow from the free parameters, as a new group's must."""
    for name, (value, coords) in draws.parametrisation.reported(NUMPY, draws.free).items():
        value = np.stack(value, axis=-1) if len(coords) == 2 else value
        stored = np.asarray(idata["posterior"][name])
        sound = stored.shape[2:] == tuple(map(len, coords.values())) and np.allclose(
            stored.reshape(value.shape), value, rtol=0, atol=1e-6 * np.abs(value).max(axis=0)
        )
        require(sound, f"the draws of {name!r} do not follow from its free parameters")
