"""Whether several models were fitted to the same observations, as comparing them needs."""

from collections.abc import Mapping

import numpy as np

from bayesfrail.errors import DataError, counted
from bayesfrail.likelihood.exact import observations_of
from bayesfrail.likelihood.observations import SAME_DATA
from bayesfrail.model.design import Design


def require_same_data(designs: Mapping[str, Design]) -> None:
    """Refuse designs whose observations differ, or are conditioned on different things."""
    (first, design), *others = designs.items()
    for name, other in others:
        if reason := _difference(design, other):
            raise DataError(f"{first!r} and {name!r} are fits of different data: {reason}")


def _difference(first: Design, other: Design) -> str | None:
    """Say how the observations, or what they are conditioned on, differ."""
    if not (first.data.in_memory and other.data.in_memory):
        if len(first.data) != len(other.data):
            return (
                f"one has {len(first.data):,} rows and the other {len(other.data):,}. {SAME_DATA}"
            )
        first, other = first.sample(), other.sample()
    a = first.data
    b = other.data
    first_rows, other_rows = observations_of(first), observations_of(other)
    if type(first_rows) is not type(other_rows):
        return f"one has lifetimes and the other counts. {SAME_DATA}"
    # With equal numbers dropped, the ages may agree by chance although the people do not.
    moved = a.dropped and b.dropped and not a.table.frame.index.equals(b.table.frame.index)
    if moved or (len(a) != len(b) and (a.dropped or b.dropped)):
        return (
            f"missing values dropped {counted(a.dropped, 'row')} from one and "
            f"{counted(b.dropped, 'row')} from the other, and not the same ones. Drop the rows "
            "that lack any model's covariates first, with df.dropna(subset=[...])."
        )
    if len(a) != len(b):
        return f"one has {counted(len(a), 'row')} and the other {len(b):,}. {SAME_DATA}"
    for (reason, x), y in zip(
        first_rows.defining().items(), other_rows.defining().values(), strict=True
    ):
        # The tolerance lets the same ages through in another unit.
        if not np.allclose(x, y, rtol=0, atol=1e-7):
            return reason
    return None
