"""The data of a fit, for a file that was asked to hold them."""

import datetime
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_list_like

from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.table import plain
from bayesfrail.errors import DataWarning, require
from bayesfrail.formulas.period import table_columns
from bayesfrail.saving.schema import RowsRecord
from bayesfrail.saving.tables import read_table, row_array, write_table
from bayesfrail.structure.design import Design
from bayesfrail.structure.parametrisation import Parametrisation

KINDS: dict[str, Any] = {"Lifetimes": Lifetimes, "Counts": Counts}


def write_rows(design: Design) -> tuple[RowsRecord, xr.Dataset]:
    """Give the description's ``rows``, and the columns that are in use."""
    data, spec = design.data, design.spec
    find = data.table.find
    roles = [find(source) for source in data.sources.values() if isinstance(source, str)]
    covariates = list(map(find, table_columns(spec.columns, spec.calendar is not None)))
    frame = data.stored(covariates)
    entries, group = write_table(frame, dated=set(roles) - set(covariates))
    # Any other index may be the people's names.
    numbered = pd.api.types.is_integer_dtype(frame.index) and not frame.index.hasnans
    group["number"] = ("row", frame.index.to_numpy() if numbered else np.arange(len(frame)))

    arguments = {role: _stored(role, value) for role, value in data.arguments().items()}
    kind: Any = next(name for name, data_class in KINDS.items() if isinstance(data, data_class))
    return RowsRecord(entries, kind, arguments, data.dropped), group


def _stored(role: str, source: Any) -> Any:
    if role == "event_label":
        return [plain(label) for label in (source if is_list_like(source) else [source])]
    if isinstance(source, datetime.date):
        return {"date": pd.Timestamp(source).tz_localize(None).isoformat()}
    return source if isinstance(source, str | bool) else float(source)


def read_rows(entry: RowsRecord, group: xr.Dataset, parametrisation: Parametrisation) -> Design:
    """Check the stored rows as any data are checked, and give their design."""
    spec = parametrisation.spec
    frame = read_table(entry.columns, group).set_axis(row_array(group, "number", "iu"))
    arguments: dict[str, Any] = {
        role: pd.Timestamp(source["date"]) if isinstance(source, dict) else source
        for role, source in entry.arguments.items()
    }
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fit has kept those
        data = KINDS[entry.kind](frame, **arguments)
    data = data.since_entry() if spec.time_scale.since_entry else data
    causes = set(spec.hazard.causes)
    require(not causes or causes == set(data.cause_totals()), "its rows have other causes")
    data.rows_given += entry.dropped
    require(np.allclose(data.span(spec.origin, np.inf), spec.span), "its rows have other ages")
    return Design.of(spec, data, parametrisation.triangles)
