"""Write an estimate and its interval in one cell, as a paper's table has them."""

import numpy as np
import pandas as pd

_CENTRES = ("median", "estimate", "hazard_ratio")
_SPREADS = ("mean", "sd", "se")  # which the interval stands for
_MOST_DIGITS = 8


def column_text(column: pd.Series) -> pd.Series:
    """Write a column of numbers with the digits that are worth reading."""
    if not pd.api.types.is_float_dtype(column):
        return column
    name = str(column.name)
    if name.startswith("ess"):
        return column.map("{:.0f}".format)
    if name.startswith(("r_hat", "prob")):
        return column.map("{:.3f}".format)
    if name in ("people", "deaths", "person_years") and np.all(column.dropna() % 1 == 0):
        return column.map("{:,.0f}".format)
    return column.map(lambda x: f"{x:,.2f}" if abs(x) >= 1 or x == 0 else f"{x:#.3g}")


def with_intervals(table: pd.DataFrame, digits: int | None) -> pd.DataFrame:
    """Give a table of text, in which each estimate has its interval in brackets."""
    ends = {name: (f"{name}_lower", f"{name}_upper") for name in table}
    ends = {name: pair for name, pair in ends.items() if set(pair) <= set(table)}
    dropped = set[str]()
    centre = next((name for name in _CENTRES if name in table and name not in ends), None)
    if centre is not None and {"lower", "upper"} <= set(table):
        ends[centre] = ("lower", "upper")
        dropped.update(_SPREADS)
    dropped.update(name for pair in ends.values() for name in pair)

    columns = {}
    for name in table:
        if name in ends:
            columns[name] = _cells(table[[name, *ends[name]]].to_numpy(dtype=float), digits)
        elif name == "p_value":
            columns[name] = [_p_value(p) for p in table[name]]
        elif name not in dropped:
            columns[name] = column_text(table[name]).mask(table[name].isna(), "").tolist()
    return pd.DataFrame(columns, table.index)


def _p_value(p: float) -> str:
    if np.isnan(p):
        return ""
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def _cells(numbers: np.ndarray, digits: int | None) -> list[str]:
    places = _digits(numbers[:, 2] - numbers[:, 1]) if digits is None else [digits] * len(numbers)
    link = " to " if np.any(numbers[:, 1] < 0) else "–"
    cells = []
    for row, count in zip(numbers, places, strict=True):
        centre, low, high = (f"{x:z,.{count}f}".replace("-", "−") for x in row)
        cell = centre if np.isnan(row[1:]).all() else f"{centre} ({low}{link}{high})"
        cells.append("" if np.isnan(row[0]) else cell)
    return cells


def _digits(widths: np.ndarray) -> list[int]:
    """Give the decimals that show two digits of each width; the same for all if they are alike."""
    usable = np.isfinite(widths) & (widths > 0)
    if not usable.any():
        return [2] * len(widths)
    digits = np.clip(1 - np.floor(np.log10(np.where(usable, widths, 1))), 0, _MOST_DIGITS)
    usual = np.round(np.median(digits[usable]))
    alike = np.ptp(digits[usable]) <= 1
    return np.where(usable & ~alike, digits, usual).astype(int).tolist()
