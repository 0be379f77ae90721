"""Save a fit."""

import json
import os
import platform
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
import xarray as xr

from bayesfrail.errors import DataError, check_flag, listed, warn
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.discovery import is_shipped
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.model.effects.base import select
from bayesfrail.model.time_scales import SinceEntry
from bayesfrail.prediction.conditions import LIFE_EXPECTANCY
from bayesfrail.prediction.data_support import DataSupport
from bayesfrail.prediction.fitted import Fitted
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.prediction.stack import Question, Stack, answer
from bayesfrail.readers.source import PathLike
from bayesfrail.saving.container import DRAWS, write_file
from bayesfrail.saving.covariates import SavedDistribution, summarise
from bayesfrail.saving.description import checked_columns, describe_model, reference_values
from bayesfrail.saving.loading import INCONSISTENCIES, restore
from bayesfrail.saving.rows import write_rows, write_table
from bayesfrail.saving.schema import (
    FORMAT,
    DataSupportRecord,
    Description,
    DistributionRecord,
    PriorRecord,
    WarningRecord,
    to_builtins,
)

LIBRARIES = ("bayesfrail", "numpy", "scipy", "pandas", "xarray", "formulaic", "nutpie", "arviz")
_TOLERATED = 0.05  # years by which microaggregation may move a life expectancy without a warning


def save(fitted: Fitted, path: PathLike, rows: bool) -> None:
    """Write the file that `Fit.save` describes."""
    file = _target(path)
    check_flag("rows", rows)
    parametrisation = fitted.parametrisation
    groups = _draws(fitted, rows)
    r_factors = enumerate(parametrisation.r_factors.values())
    groups["scaling"] = xr.Dataset(
        {f"triangle_{j}": ((f"row_{j}", f"column_{j}"), r) for j, r in r_factors}
    )
    of_rows, of_distribution = None, None
    if rows:
        of_rows, groups["rows"] = write_rows(fitted.rows("rows=True"))
        distribution = fitted.distribution
    else:
        distribution = saved_distribution(fitted)
        of_distribution, groups["mix"] = _write_distribution(distribution)
    description = Description(
        format=FORMAT,
        provenance=fitted.provenance.key,
        libraries={"python": platform.python_version()} | {x: version(x) for x in LIBRARIES},
        model=describe_model(fitted.spec),
        # Defaults too, since a later release may have others.
        priors={
            key: PriorRecord(x.family, x.arguments) for key, x in parametrisation.priors.items()
        },
        scaling=list(parametrisation.r_factors),
        constants={name: matrix.tolist() for name, matrix in parametrisation.constants.items()},
        sampling={str(key): value for key, value in fitted.idata.attrs.items()},
        notes=fitted.notes,
        warnings=[
            WarningRecord(
                x.code,
                str(x),
                x.category.__name__ if x.category else None,
                None if x.size is None else float(x.size),
                float(x.importance),
                x.brief,
            )
            for x in fitted.diagnostics
        ],
        data_support=_describe_data_support(fitted.data_support) if fitted.data_support else None,
        distribution=of_distribution,
        rows=of_rows,
        reference_values=[
            x if np.isfinite(x) else None
            for x in reference_values(replace(fitted.posterior, distribution=distribution))
        ],
    )
    hazard = fitted.spec.hazard
    users = [
        None if part is None or is_shipped(type(part), base) else part
        for part, base in ((hazard.baseline, Baseline), (hazard.frailty, Frailty))
    ]
    try:  # no file is written that would not load
        text = json.dumps(to_builtins(description))
        checked = restore(text, groups, *users)
    except INCONSISTENCIES as error:
        raise DataError(
            f"This fit cannot be saved, since it would not load: {str(error).rstrip('.')}. If "
            "fit.idata was edited, write that with fit.idata.to_netcdf."
        ) from error
    record = {str(k): v for k, v in checked.idata.attrs.items() if not isinstance(v, bool)}
    write_file(file, text, groups, record)


def _describe_data_support(data_support: DataSupport) -> DataSupportRecord:
    fields = {name: getattr(data_support, name) for name in DataSupportRecord.__struct_fields__}
    fields["covariate_uncertainty"] = (
        data_support.covariate_uncertainty.root.tolist()
        if data_support.covariate_uncertainty
        else None
    )
    return DataSupportRecord(**fields)


def _draws(fitted: Fitted, rows: bool) -> dict[str, xr.Dataset]:
    """Return the groups of draws, without what a user added that may describe people."""
    idata = fitted.idata
    if added := [name for name in idata.children if name not in DRAWS]:
        warn(
            "not_saved",
            f"The groups {listed(added)} were added to fit.idata, and may hold people's rows, so "
            "they are not saved. Write them with fit.idata.to_netcdf.",
        )
    groups = {name: idata[name].to_dataset() for name in DRAWS}
    if not rows and (large := fitted.large_variables()):
        warn(
            "not_saved",
            f"The variables {listed(large)} of the PyMC graph may have a value for each person, "
            "so they are not saved. Save with rows=True, or write them with fit.idata.to_netcdf.",
        )
        groups["posterior"] = groups["posterior"][
            [k for k in groups["posterior"] if k not in large]
        ]
    return {name: _storable(group) for name, group in groups.items()}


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


def saved_distribution(fitted: Fitted) -> SavedDistribution:
    """Summarise the covariates, and measure the effect on life expectancy in a few draws."""
    if isinstance(fitted.distribution, SavedDistribution):
        return fitted.distribution
    spec, posterior = fitted.spec, fitted.posterior
    try:
        typical = int(np.argmax(np.ravel(fitted.idata["sample_stats"].to_dataset().get("lp", 0))))
        distribution = summarise(
            spec, fitted.distribution, select(posterior.coefficients, slice(typical, typical + 1))
        )
        checked_columns(spec, distribution)
    except ValueError as error:
        raise DataError(
            "The covariates cannot be summarised, since a term that reads several columns is not "
            "defined between people's own values. Compute that term as a column and fit again, "
            "or store the rows with rows=True."
        ) from error
    if distribution.continuous or distribution.synthetic:
        shift = _largest_shift(posterior, distribution)
        distribution = replace(distribution, error=shift if np.isfinite(shift) else None)
        if shift > _TOLERATED:
            warn(
                "summarised_covariates",
                "The file holds only a summary of the covariates, which moves an average life "
                f"expectancy by {shift:.2f} years. For exact averages after loading, save with "
                "rows=True.",
            )
    return distribution


def _largest_shift(posterior: Posterior, distribution: SavedDistribution) -> float:
    """Compare life expectancy in a few draws, for everyone and with some categories fixed."""
    spec = posterior.spec
    span = posterior.spec.span
    chains, count = posterior.shape
    draws = np.unique(np.linspace(0, count - 1, max(8 // chains, 1)).astype(int))
    draws = np.add.outer(count * np.arange(chains), draws).ravel()
    few = replace(
        posterior,
        shape=(1, len(draws)),
        coefficients=select(posterior.coefficients, draws),
        free=select(posterior.free, draws),
        data_support=None,
    )
    exact = posterior.distribution.distinct(list(spec.columns))
    stacks = [
        Stack({(): replace(few, distribution=averaged)}) for averaged in (exact, distribution)
    ]
    linked = {name for f in spec.factors if len(f.columns) > 1 for name in f.columns}
    ages = [span.youngest, (span.youngest + span.central) / 2]
    oldest = span.oldest
    if isinstance(entry := spec.time_scale, SinceEntry):
        linked |= {restated.name for restated in entry.restated}
        ages = [(entry.youngest + entry.oldest) / 2]
        oldest += ages[0]
    fixed = [name for name in spec.columns if name not in {*distribution.continuous, *linked}][:2]
    shifts = []
    for at in [{}, *({name: distribution.frame[name].iloc[0]} for name in fixed)]:
        first, second = (
            answer([Question(stack, at)], LIFE_EXPECTANCY, ages, {"max_age": oldest})
            for stack in stacks
        )
        shifts.append(np.abs((first.draws - second.draws).to_numpy()).max())
    return float(np.max(shifts))


def _write_distribution(distribution: SavedDistribution) -> tuple[DistributionRecord, xr.Dataset]:
    columns, group = write_table(distribution.frame)
    group = group.assign(share=("row", distribution.shares), pooled=("row", distribution.pooled))
    return DistributionRecord(
        columns,
        distribution.weighting,
        distribution.continuous,
        distribution.synthetic,
        distribution.error,
    ), group
