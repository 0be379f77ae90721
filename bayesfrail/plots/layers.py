"""What each estimate on an axes shows, and the words that tell them apart."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.errors import DataError, Diagnostic
from bayesfrail.plots.drawable import (
    CATEGORICAL,
    Drawable,
    QuantityName,
    held_values,
    short_subject,
    title_of,
)
from bayesfrail.plots.style import COLOURS

AGES = {"age": "Age (years)", "to": "Age reached (years)"}
TIMES = {"period": "Calendar year", "cohort": "Year of birth"}
ROWS = AGES | TIMES | {"band": "Ages (years)", "mechanism": ""}  # the label of an axis of rows
_FAN = (0.5, 0.8)
_FEWEST_ON_A_CURVE = 4
_MOST_BANDS = 20  # more bands or densities would hide each other
_COLUMNS = {
    "mx": ("death rate", "per year"),
    "qx": ("probability of dying in the band", ""),
    "ax": ("time in the band of those who die in it", "years"),
    "lx": ("survivors", "people"),
    "dx": ("deaths in the band", "people"),
    "Lx": ("time lived in the band", "person-years"),
    "Tx": ("time lived from this age on", "person-years"),
    "ex": ("life expectancy", "years"),
}
_PURE_NUMBERS = {
    "survival": "probability",
    "cumulative incidence": "probability",
    "mean frailty": "1 at the origin",
    "quantile of frailty": "mean 1 at the origin",
}


class Series(NamedTuple):
    """The rows of a summary that share a colour, with their columns in the flat draws."""

    name: str
    rows: pd.DataFrame


def key_name(key: object) -> str:
    """Write a row's levels."""
    parts = key if isinstance(key, tuple) else (key,)
    return ", ".join(f"{part:.10g}" if isinstance(part, float) else str(part) for part in parts)


def summary_to_draw(estimate: Drawable) -> tuple[Drawable, pd.DataFrame]:
    """Return the estimate, or a life table's life expectancies, with its finite summary."""
    if "column" in estimate.dims and "ex" in estimate.draws["column"]:
        estimate = estimate.sel(column="ex")
    table = pd.DataFrame(estimate.summary())
    if np.isinf(table[["lower", "upper"]]).any(axis=None) or "prob_undefined" in table:
        raise DataError(
            "Some intervals are infinite or undefined, and cannot be drawn. Restrict remaining "
            "life with max_age=, and start a hazard after the origin."
        )
    return estimate, table


@dataclass
class Layer:
    """One estimate, as ``curves`` `along` a number, ``points`` or ``densities``."""

    estimate: Drawable
    form: str
    along: str | None
    coloured: list[str]
    series: list[Series]
    label: str | None
    colours: Sequence[str] = ()
    sources: Hashable = None  # the same for estimates of the same fit

    fan: bool = False  # whether narrower intervals are drawn inside the curves' own

    @classmethod
    def read(cls, estimate: Drawable, kind: str, label: str | None, sort: bool) -> "Layer":
        """Choose the form, and split the summary into series."""
        if kind not in ("interval", "density", "fan"):
            raise DataError(
                f'kind= must be "interval", "density", "fan", "surface" or "map", not {kind!r}.'
            )
        estimate, table = summary_to_draw(estimate)
        dims = estimate.dims
        sizes = estimate.draws.sizes
        numeric = [
            dim
            for dim in dims
            if estimate.draws[dim].dtype.kind in "if"
            and sizes[dim] >= _FEWEST_ON_A_CURVE
            and not estimate.draws[dim].attrs.get(CATEGORICAL)
        ]
        along = None
        if kind == "density":
            form = "densities"
            coloured = dims
        elif numeric:
            along = max(numeric, key=lambda dim: (dim in AGES, sizes[dim]))
            form = "curves"
            coloured = [dim for dim in dims if dim != along]
        elif kind == "fan":
            raise DataError(
                f"A fan needs {_FEWEST_ON_A_CURVE} or more values of a number, as with "
                'at={"period": range(2000, 2050)}. Ask for those, or leave out kind=.'
            )
        else:
            few = [dim for dim in dims if sizes[dim] <= len(COLOURS)]
            form = "points"
            coloured = few[:1] if len(dims) > 1 else []
        if sort and form != "points":
            raise DataError(f"sort= orders rows of points, and these are {form}. Leave it out.")
        table["column"] = np.arange(len(table))
        groups = (
            table.groupby(level=coloured, sort=False, observed=True) if coloured else [((), table)]
        )
        series = [
            Series(key_name(key), rows.sort_values("median") if sort else rows)
            for key, rows in groups
        ]
        if len(series) > _MOST_BANDS and kind != "interval":
            raise DataError(
                f"That would be {len(series)} {'fans' if along else form}, and a figure can tell "
                f"{_MOST_BANDS} apart. "
                "Keep some with sel() or at=, or draw one value of each group as points."
            )
        return cls(estimate, form, along, coloured, series, label, fan=kind == "fan")

    @property
    def crowded(self) -> bool:
        """Whether it has more curves than colours, so that they are named at their ends."""
        return self.form == "curves" and len(self.series) > len(COLOURS)

    @property
    def banded(self) -> bool:
        """Whether there is room to draw the intervals."""
        return len(self.series) <= _MOST_BANDS and self.form != "surface"

    @property
    def measure(self) -> tuple[str, str]:
        """The name and the unit of the values."""
        estimate = self.estimate
        name = QuantityName.of(estimate.draws.name).measure
        column = estimate.draws.coords.get("column")
        if column is not None and not column.ndim and column.item() in _COLUMNS:
            column_measure, unit = _COLUMNS[column.item()]
            return name.replace("life table", column_measure), "" if estimate.null == 1 else unit
        return name, estimate.unit

    @property
    def logarithmic(self) -> bool:
        """Whether the values are positive rates or ratios."""
        rate = self.measure[0] in ("hazard", _COLUMNS["mx"][0], _COLUMNS["qx"][0])
        positive = all((rows["lower"] > 0).all() for _, rows in self.series)
        return (rate or self.estimate.null == 1) and positive and self.form != "densities"

    @property
    def shape(self) -> str:
        """What must be the same for two layers to share axes, in words."""
        along = f" along {'age' if self.along in AGES else self.along}" if self.along else ""
        return f"{self.form}{along}, " + (f"in {u!r}" if (u := self.measure[1]) else "with no unit")

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """Those of the estimate's notes without which a figure would be misread."""
        return [x for x in self.estimate.notes if isinstance(x, Diagnostic) and x.caption]

    @property
    def remarks(self) -> list[str]:
        """The notes that belong in a caption."""
        return [diagnostic.caption.rstrip(".") for diagnostic in self.diagnostics]

    @property
    def traits(self) -> list[str]:
        """What may set it apart from another layer."""
        name = QuantityName.of(self.estimate.draws.name)
        return [
            name.measure,
            *name.contrasts,
            "parts" if name.whole else "total",
            *held_values(self.estimate.draws).values(),
            *self.subject.split(", "),
            self.interval,
            *(x.caption.lower() for x in self.diagnostics if x.code == "max_age"),
        ]

    @property
    def subject(self) -> str:
        """The population or an individual, in short."""
        return short_subject(self.estimate)

    @property
    def interval(self) -> str:
        """The interval's name, in short."""
        kind = "highest-density interval" if self.estimate.ci_kind == "hdi" else "interval"
        outer = f"{100 * self.estimate.ci_prob:g}% {kind}"
        inner = ", ".join(f"{share:.0%}" for share in self.inner_shares)
        return f"{inner} and {outer}s" if inner else outer

    @property
    def inner_shares(self) -> list[float]:
        """The probabilities of a fan's narrower intervals."""
        return [share for share in _FAN if self.fan and share < self.estimate.ci_prob]


def _capital(words: str) -> str:
    return words[:1].upper() + words[1:]


def names(layers: list[Layer]) -> list[str]:
    """Name each layer: by its label, by what differs between them, or by its number."""
    traits = [layer.traits for layer in layers]
    distinct = [
        ", ".join(t for t in layer_traits if not all(t in other for other in traits))
        for layer_traits in traits
    ]
    fits = len({layer.sources for layer in layers}) == len(layers)
    layer_names = []
    for i, (layer, words) in enumerate(zip(layers, distinct, strict=True), 1):
        if len(layers) > 1 and (not words or distinct.count(words) > 1):
            words = ", ".join(filter(None, [f"{'fit' if fits else 'estimate'} {i}", words]))
        layer_names.append(words if layer.label is None else str(layer.label))
    return layer_names


def value_label(layers: list[Layer], logarithmic: bool) -> str:
    """Name the values' axis, with its unit."""
    name = "; ".join(dict.fromkeys(layer.measure[0] for layer in layers))
    unit = layers[0].measure[1] or _PURE_NUMBERS.get(name, "")
    details = ", ".join(filter(None, [unit, "log scale" if logarithmic else ""]))
    return _capital(name) + (f" ({details})" if details else "")


def title(layers: list[Layer]) -> str:
    """Name the quantities, with the values that all of them hold fixed."""
    estimates = [layer.estimate for layer in layers]
    held = [held_values(estimate.draws) for estimate in estimates]
    titles, wholes = [], set()
    for estimate, held_here in zip(estimates, held, strict=True):
        varying = [
            name for name in held_here if any(other.get(name) != held_here[name] for other in held)
        ]
        draws = estimate.draws.drop_vars(varying)
        titles.append(title_of(draws))
        if whole := QuantityName.of(draws.name).whole:
            wholes.add(title_of(draws.rename(whole)))
    return "; ".join(heading for heading in dict.fromkeys(titles) if heading not in wholes)


def _typical_width(rows: pd.DataFrame, layer: Layer) -> str:
    """Say how wide the intervals are that a figure has no room for."""
    if layer.logarithmic:
        width = f"spans a factor of {(rows['upper'] / rows['lower']).median():.3g}"
    else:
        width = f"is {(rows['upper'] - rows['lower']).median():.2g} {layer.measure[1]} wide"
    return f"A typical {layer.interval} {' '.join(width.split())}"


def caption(layers: list[Layer], marks: str = "Median") -> str:
    """Say whom the figure describes, what its marks are, and what was restricted or averaged."""
    subjects = "; ".join(dict.fromkeys(layer.subject for layer in layers))
    intervals = " or ".join(dict.fromkeys(layer.interval for layer in layers))
    tables = [rows for layer in layers for _, rows in layer.series if "prob_crossing" in rows]
    if tables:
        shares = pd.concat(tables)["prob_crossing"]
        ends = dict.fromkeys(f"{share:.1%}" for share in (shares.min(), shares.max()))
        intervals += f" of the {' to '.join(ends)} of draws that cross"
    remarks = [
        remark if all(remark in other.remarks for other in layers) else f"{name}: {remark}"
        for layer, name in zip(layers, names(layers), strict=True)
        for remark in layer.remarks
        if remark.lower() not in name
    ]
    shown = f"{marks} and {intervals}"
    if bare := [rows for layer in layers if not layer.banded for _, rows in layer.series]:
        shown = f"{marks} only. {_typical_width(pd.concat(bare), layers[0])}"
    sentences = [subjects, shown, *dict.fromkeys(remarks)]
    return " ".join(f"{_capital(sentence)}." for sentence in sentences)
