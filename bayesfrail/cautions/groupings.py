"""The ways in which a model's own covariates split its rows into groups."""

import re
from math import prod
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.table import plain
from bayesfrail.errors import listed
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.period import ENTRY, PERIOD
from bayesfrail.hazards.discovery import of_kind
from bayesfrail.likelihood.tally import RowGroups
from bayesfrail.quantities.coverage import MOST_GROUPS
from bayesfrail.structure.condense import MOST_KEPT
from bayesfrail.structure.design import Design
from bayesfrail.structure.schedules import ScheduleNumber

_MOST_CROSSED = 64
_NEEDLESS_QUOTES = re.compile(r"`([A-Za-z_]\w*)`")


class Grouping(NamedTuple):
    """Some groups, with words for each, and the term of a formula that tells them apart."""

    kind: Literal["everyone", "category", "pooled", "number", "crossed"]
    term: str
    labels: list[str]
    codes: np.ndarray | None = None

    @property
    def rows(self) -> RowGroups:
        """The group of each row."""
        return RowGroups(len(self.labels), self.codes)


EVERYONE = Grouping("everyone", "1", [""])


def groupings_of(design: Design) -> list[Grouping]:
    """Give everyone, each category or number with few values, and the categories crossed."""
    found: dict[str, Grouping] = {}
    spec = design.spec
    # A walk's groups and a standard's schedules have no level of their own that could be wrong.
    lifelong = {slot for effect in spec.added if effect.lifelong for slot in effect.slots}
    of_walks = {slot for effect in spec.added for slot in effect.slots} - lifelong
    unasked = {x.factor for x in of_kind(ScheduleNumber, spec.derived)}
    unasked |= {factor for factor in spec.factors if factor.grouping and factor.slot in of_walks}
    for factor in spec.factors:
        if factor not in unasked and (grouping := _of(design, factor)) is not None:
            found.setdefault(grouping.term, grouping)
    categories = [grouping for grouping in found.values() if grouping.kind == "category"]
    if len(categories) > 1 and prod(len(g.labels) for g in categories) <= _MOST_CROSSED:
        found["*"] = _crossed(categories)
    return [EVERYONE, *found.values()]


def _of(design: Design, factor: Factor) -> Grouping | None:
    if factor.levels is not None:
        if len(factor.levels) > MOST_GROUPS:
            return None
        codes = design.values[:, factor.slot].astype(np.intp)
        labels = _labels(factor.name, factor.levels)
        if factor.grouping:
            return Grouping("pooled", f"(1 | {factor.name})", labels, codes)
        return Grouping(
            "category", _NEEDLESS_QUOTES.sub(r"\1", factor.expressions[0]), labels, codes
        )
    name, *others = dict.fromkeys(factor.columns)
    column = design.covariates[name]
    if others or name == ENTRY or (design.spec.calendar and name == PERIOD):
        return None
    if column.iloc[: 10 * MOST_KEPT].nunique() > MOST_KEPT:
        return None
    codes, values = pd.factorize(column, sort=True)
    if len(values) > MOST_KEPT:
        return None
    kind: Literal["category", "number"] = "category" if len(values) == 2 else "number"
    return Grouping(kind, name, _labels(name, tuple(map(plain, values))), codes)


def _labels(name: str, levels: tuple) -> list[str]:
    return [f"{name} {listed([level])}" for level in levels]


def _crossed(groupings: list[Grouping]) -> Grouping:
    first, *others = groupings
    codes, labels = first.codes, first.labels
    for other in others:
        assert codes is not None
        codes = codes * len(other.labels) + other.codes
        labels = [f"{left}, {right}" for left in labels for right in other.labels]
    return Grouping("crossed", " * ".join(g.term for g in groupings), labels, codes)
