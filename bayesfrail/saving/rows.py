"""The data of a fit, for a file that was asked to hold them."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.data.arguments import per_year
from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.formulas.factors import encode, plain
from bayesfrail.saving.schema import require
from bayesfrail.saving.tables import read_table, row_array, write_table
from bayesfrail.structure.design import Design, Request
from bayesfrail.structure.parametrisation import Parametrisation
from bayesfrail.structure.spec import PERIOD

_UNITS = {per_year(unit): unit for unit in ("years", "months", "days")}


def write_rows(design: Design) -> tuple[dict[str, Any], xr.Dataset]:
    """Give the description's ``rows``, and the columns that are in use."""
    data, spec = design.data, design.spec
    assert isinstance(data, Lifetimes | Counts)
    find, frame = data.table.find, data.table.frame
    roles = [find(source) for source in data.sources.values() if isinstance(source, str)]
    covariates = [find(name) for name in spec.columns if not (spec.calendar and name == PERIOD)]
    used = frame[list(dict.fromkeys(roles + covariates))]
    entries, group = write_table(used, dated=set(roles) - set(covariates))
    # Any other index may be the people's names.
    numbered = pd.api.types.is_integer_dtype(frame.index) and not frame.index.hasnans
    group["number"] = ("row", frame.index.to_numpy() if numbered else np.arange(len(frame)))

    arguments = {role: _source(one) for role, one in data.sources.items() if one is not None}
    if isinstance(data, Lifetimes):
        arguments["unit"] = _UNITS[data._per_year]
        if "follow_up" in arguments:
            arguments["follow_up_unit"] = _UNITS[data._follow_up_per_year]
        if (label := data._event_label) is not None:
            labels: Any = label if pd.api.types.is_list_like(label) else [label]
            arguments["event_label"] = [plain(one) for one in labels]
    kind = "Lifetimes" if isinstance(data, Lifetimes) else "Counts"
    entry = {"columns": entries, "kind": kind, "arguments": arguments, "dropped": data.dropped}
    return entry, group


def _source(source: Any) -> Any:
    if isinstance(source, datetime.date):
        return {"date": pd.Timestamp(source).tz_localize(None).isoformat()}
    return source if isinstance(source, str) else float(source)


def read_rows(entry: dict[str, Any], group: xr.Dataset, parametrisation: Parametrisation) -> Design:
    """Check the stored rows as any data are checked, and give their design."""
    spec = parametrisation.spec
    frame = read_table(entry["columns"], group).set_axis(row_array(group, "number", "iu"))
    arguments: dict[str, Any] = {
        role: pd.Timestamp(source["date"]) if isinstance(source, dict) else source
        for role, source in entry["arguments"].items()
    }
    data = (Lifetimes if entry["kind"] == "Lifetimes" else Counts)(frame, **arguments)
    data._rows_given += entry["dropped"]
    require(np.allclose(data.span(spec.origin, np.inf), spec.span), "its rows have other ages")
    table = Request.covariates(data, spec.origin, spec.columns, spec.calendar is not None)
    return Design(spec, data, table.frame, encode(spec.factors, table), parametrisation._triangles)
