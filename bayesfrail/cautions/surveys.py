"""Categories that lie in too few of a survey's sampling units to show their own variance."""

from collections.abc import Iterator

import numpy as np

from bayesfrail.cautions.case import Case
from bayesfrail.cautions.groupings import groupings_of
from bayesfrail.errors import Caution, IntervalWarning

_FEWEST_UNITS = 6


def few_units(case: Case) -> Iterator[Caution]:
    """Count each category's units, with those that hold little of it counting for less."""
    data = case.design.data
    if data.survey is None:
        return
    units = len(data.survey.stratum)
    fewest = min(_FEWEST_UNITS, units / 2)
    thin = []
    for grouping in groupings_of(case.design):
        if grouping.kind == "category" and grouping.codes is not None:
            cell = grouping.codes * units + data.survey.unit
            by_cell = np.bincount(cell, data.shares, len(grouping.labels) * units)
            weights = by_cell.reshape(-1, units)
            # A category's effective number of units is (Σw)² / Σw².
            few = weights.sum(axis=1) ** 2 < fewest * (weights**2).sum(axis=1)
            thin += [grouping.labels[j] for j in np.flatnonzero(few)]
    if thin:
        more = f" and {len(thin) - 3:,} more" if len(thin) > 3 else ""
        yield Caution(
            f"Nearly everyone with {'; '.join(thin[:3])}{more} is in fewer than {_FEWEST_UNITS} "
            "sampling units, so the survey cannot tell that effect from those units' own. Its "
            "interval is kept as wide as independent people's, and may still be too narrow. Merge "
            "it with another category.",
            IntervalWarning,
        )
