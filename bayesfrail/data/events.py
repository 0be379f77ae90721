"""Read who died."""

from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.data.table import Table
from bayesfrail.errors import DataError, counted, listed, suggestion

_WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def read_events(table: Table, name: str, label: Any, whole: bool) -> np.ndarray:
    """Give True for each death, from a column of booleans, of 0 and 1, or of labels.

    In the ``whole`` data, unlike in a partition, each label must occur.
    """
    fix = (
        "Where that means alive, fill in 0 or a label, since dropping survivors raises mortality. "
        f"If it holds the date of death, make the event column with df[{name!r}].notna()."
    )
    codes, values = pd.factorize(table.column(name, fix))
    words = [str(value).strip().lower() for value in values]
    if label is None:
        numbers = pd.to_numeric(pd.Series([_WORDS.get(w, w) for w in words]), errors="coerce")
        table.refuse(
            ~numbers.isin([0, 1]).to_numpy()[codes],
            f"Column {name!r} is neither 0 nor 1",
            f"It holds {listed(values, 6)}. Code a death as 1 or True, "
            "or say which value means death with event_label=.",
            [name],
        )
        return (numbers == 1).to_numpy()[codes]

    died = np.zeros(len(values), dtype=bool)
    for wanted in label if pd.api.types.is_list_like(label) else [label]:
        text = str(wanted).strip().lower()
        # A missing value turns whole numbers into floats, and may do so in some partitions only.
        number = pd.to_numeric(text, errors="coerce")
        same = [
            value in (wanted, number) or word == text
            for value, word in zip(values, words, strict=True)
        ]
        if whole and not any(same):
            raise DataError(
                f"Column {name!r} never holds the event_label {wanted!r}."
                f"{suggestion(wanted, values)} Use one of {listed(values)}."
            )
        died |= same
    return died[codes]


def no_deaths(name: str | None, rows: int) -> DataError:
    """Word the refusal of data in which nobody died."""
    return DataError(
        f"Column {name!r} marks no deaths in {counted(rows, 'row')}, so no death rate can be "
        "estimated. Check that 1 or True means death, or pass event_label=."
    )
