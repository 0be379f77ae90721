"""The types of a file's JSON description in the newest format, which msgspec checks and converts.

The text itself goes through the standard library, since it may hold ``Infinity``.
"""

from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct

from bayesfrail.data.causes import MOST_CAUSES
from bayesfrail.data.table import Label
from bayesfrail.errors import DamageError
from bayesfrail.formulas.columns import MOST_COLUMNS, Column
from bayesfrail.formulas.period import Calendar
from bayesfrail.hazards.schedules import Schedules
from bayesfrail.model.effects.curves import MOST_CURVES
from bayesfrail.model.smoothing import Basis
from bayesfrail.model.time_scales import SinceEntry
from bayesfrail.prediction.data_support import MOST_GROUPS, Coverage, SparseCategory

FORMAT = 3
_MOST_SPLINE_KNOTS = 500

type Number = Annotated[float, Meta(gt=-1e308, lt=1e308)]  # a finite one
type Count = Annotated[int, Meta(ge=0, lt=2**53)]
type Matrix = Annotated[list[list[Number]], Meta(min_length=1)]


# The keys in a file, where they differ from the names of the fields.
_KEYS = {
    "distribution": "mix",
    "data_support": "evidence",
    "covariate_uncertainty": "mix_error",
    "reference_values": "witness",
}


class Record(Struct, forbid_unknown_fields=True, rename=_KEYS):
    """A JSON object with just these keys."""


class ClassRecord(Record):
    """A baseline or a frailty. `module` is None for the package's own."""

    name: str
    module: str | None
    arguments: dict[str, Any] | None


class LearntRecord(Record, omit_defaults=True):
    """The moments or knots that a transformation took from the data."""

    center: Number | None = None
    scale: Number | None = None
    ddof: Number = 0
    lower_bound: Number = 0
    upper_bound: Number = 0
    knots: Annotated[list[Number], Meta(min_length=2, max_length=_MOST_SPLINE_KNOTS)] = []
    constraints: Annotated[list[list[Number]], Meta(min_length=1, max_length=1)] = []
    cyclic: bool = False


class FactorRecord(Record):
    """A `Factor`. Its encoded columns follow the last one's. `learnt` holds `LearntRecord`s."""

    name: str
    expressions: Annotated[tuple[str, ...], Meta(min_length=1, max_length=MOST_COLUMNS)]
    width: Annotated[int, Meta(ge=1, le=_MOST_SPLINE_KNOTS)]
    levels: Annotated[tuple[Label, ...], Meta(min_length=1, max_length=MOST_GROUPS)] | None
    grouping: bool
    learnt: dict[str, dict[str, Any]]


class CurvesRecord(Record):
    """The knots of a shape, and the basis of each of its formula's plain terms."""

    knots: tuple[Number, ...]
    bases: Annotated[tuple[Basis, ...], Meta(max_length=MOST_CURVES)]


class PredictorRecord(Record):
    """A `Predictor`. Each of its `effects` has the fields of its ``kind``."""

    name: str
    formula: str
    columns: Annotated[tuple[Column, ...], Meta(min_length=1, max_length=MOST_COLUMNS)]
    effects: Annotated[list[dict[str, Any]], Meta(max_length=MOST_COLUMNS)]
    curves: CurvesRecord | None


class TransitionRecord(Record):
    """A `Regression`: of all deaths, or of those of one cause."""

    cause: Label | None
    central: Number
    makeham: bool
    predictors: list[PredictorRecord]


class AgesRecord(Record):
    """A `Span`."""

    origin: Number
    youngest: Number
    central: Number
    oldest: Number


class ModelRecord(Record):
    """A `Spec`."""

    baseline: ClassRecord
    frailty: ClassRecord | None
    background: Schedules | None
    overdispersion: bool
    ages: AgesRecord
    calendar: Calendar | None
    entry: SinceEntry | None
    factors: Annotated[list[FactorRecord], Meta(max_length=3 * MOST_COLUMNS)]
    transitions: Annotated[list[TransitionRecord], Meta(min_length=1, max_length=MOST_CAUSES)]


class PriorRecord(Record):
    """A `Prior`."""

    family: str
    arguments: dict[str, Number]


class WarningRecord(Record):
    """A `Diagnostic`, with the name of its category."""

    code: str
    text: str
    category: str | None
    size: float | None
    importance: float = 0.0
    brief: str = ""


class DataSupportRecord(Record):
    """What `DataSupport` holds without the rows."""

    coverage: Coverage
    sparse: tuple[SparseCategory, ...]
    entry_ages: dict[str, tuple[Number, Number]]
    counting: str
    changing: tuple[str, ...]
    notes: tuple[str, ...]
    covariate_uncertainty: Matrix | None


class ColumnRecord(Record):
    """A column of a table, whose values are an array in the file."""

    name: str
    kind: Literal["numbers", "dates", "labels"]
    labels: list[Label] | None


class DistributionRecord(Record):
    """A `SavedDistribution`."""

    columns: list[ColumnRecord]
    weighting: str
    smoothed: list[str]
    synthetic: bool
    error: Number | None


class RowsRecord(Record):
    """The data, as the arguments of their class."""

    columns: list[ColumnRecord]
    kind: Literal["Lifetimes", "Counts"]
    arguments: dict[str, Any]
    dropped: Count


class Description(Record):
    """All of a file but its arrays. docs/format.md explains each key."""

    format: int
    provenance: str
    libraries: dict[str, str]
    model: ModelRecord
    priors: dict[str, PriorRecord]
    scaling: list[str]
    constants: dict[str, Matrix]
    sampling: dict[str, Label]
    notes: tuple[str, ...]
    warnings: list[WarningRecord]
    data_support: DataSupportRecord | None
    distribution: DistributionRecord | None
    rows: RowsRecord | None
    reference_values: list[Number | None]


def converted[Kind](value: Any, kind: type[Kind], where: str) -> Kind:
    """Return JSON values as a type, or raise a `DamageError` that says where they do not fit it."""
    try:
        return msgspec.convert(value, kind)
    except msgspec.ValidationError as error:
        raise DamageError(f"{where} is not as the format lays down ({error})") from None


def to_builtins(value: Any) -> Any:
    """Return records and dataclasses as JSON values."""
    return msgspec.to_builtins(value, enc_hook=np.generic.item)
