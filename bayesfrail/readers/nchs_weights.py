"""Survey weights of NHANES, for one cycle or for several together.

NCHS's rule multiplies each weight by the years that it stands for, over the years of all cycles.
1999-2000 and 2001-2002 rest on different censuses, and together take their four-year weights.
The file of 2017 to March 2020 has weights of its own, which stand for 3.2 years.
"""

import numpy as np
import pandas as pd

from bayesfrail.errors import DataError, counted

_PREFIXES = {"interview": "WTINT", "exam": "WTMEC"}
_YEARS = {"2YR": 2.0, "4YR": 4.0, "PRP": 3.2}
WEIGHT_COLUMNS = [prefix + suffix for prefix in _PREFIXES.values() for suffix in _YEARS]

# Values of SDDSRVYR.
_FIRST_FOUR_YEARS = {1, 2}
_CYCLE_OF_2017 = 10
_PRE_PANDEMIC = 66


def survey_weights(people: pd.DataFrame, start: str) -> tuple[pd.Series, str]:
    """Return each person's weight, and for several cycles a sentence that states the rule."""
    cycles = set(people["SDDSRVYR"])
    if {_CYCLE_OF_2017, _PRE_PANDEMIC} <= cycles:
        raise DataError(
            "The file of 2017 to March 2020 holds the people of 2017-2018 again. Give one of them."
        )
    suffixes = {cycle: _suffix(cycle, cycles) for cycle in sorted(cycles)}
    total = sum(_YEARS["PRP" if cycle == _PRE_PANDEMIC else "2YR"] for cycle in cycles)
    weights = pd.Series(np.nan, people.index)
    terms = []
    for suffix in dict.fromkeys(suffixes.values()):
        column = _PREFIXES[start] + suffix
        chosen = people["SDDSRVYR"].map(suffixes) == suffix
        if column not in people or _empty_in_a_cycle(people[chosen], column):
            raise DataError(
                f"The demographics lack {column!r}, the weight that NCHS prescribes for these "
                "cycles. Give each cycle's DEMO file with that column."
            )
        if len(cycles) == 1:
            return people[column], ""
        weights = weights.mask(chosen, people[column] * _YEARS[suffix] / total)
        terms.append(f"{column} times {_YEARS[suffix]:g}/{total:g}")
    rule = (
        f" The weights of {counted(len(cycles), 'cycle')} are combined by NCHS's rule, each by its "
        f"share of the {total:g} years: survey_weight is {' or '.join(terms)}."
    )
    if 1 in cycles and 2 not in cycles:
        rule += " NCHS combines 1999-2000 with later cycles only through 2001-2002: add that cycle."
    return weights, rule


def _empty_in_a_cycle(people: pd.DataFrame, column: str) -> bool:
    return (people.groupby("SDDSRVYR")[column].count() == 0).any()


def _suffix(cycle: int, cycles: set[int]) -> str:
    if cycle == _PRE_PANDEMIC:
        return "PRP"
    return "4YR" if cycle in _FIRST_FOUR_YEARS and cycles >= _FIRST_FOUR_YEARS else "2YR"
