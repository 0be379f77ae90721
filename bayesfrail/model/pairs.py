"""The correlation of the frailties in a pair, such as twins, and the data that it needs."""

import copy
from collections.abc import Iterable

import numpy as np

from bayesfrail.data.base import Data
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.table import Table, absent
from bayesfrail.errors import DataError, Diagnostic, counted, listed
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.frailties.gamma import Gamma
from bayesfrail.hazards.parameter import Covariates, Parameter
from bayesfrail.hazards.priors import Prior

CORRELATION = Parameter(
    "correlation",
    "ρ, the correlation of a pair's frailties, for average covariates",
    Prior("Beta", alpha=1, beta=1),
    symbol="logit ρ",
    link="logit",
    lowest=0,
    common=True,
    covariates=Covariates("ρ", Prior("Normal", mu=0, sigma=1), "log odds ratio", 0.5),
    phrase="correlated within pairs",
)


def _cluster_sizes(data: Lifetimes) -> np.ndarray:
    """Return for each row the number of people in its cluster."""
    return np.rint(np.bincount(data.units, data.time_shares()))[data.units]


def check_pairs(data: Data, frailty: Frailty | None) -> None:
    """Refuse a correlation without gamma frailty, or without clusters of two."""
    if not isinstance(frailty, Gamma):
        raise DataError(
            f"correlation= is that of two gamma frailties, and the model has frailty={frailty}. "
            "Leave out one of the two arguments."
        )
    if not isinstance(data, Lifetimes) or data.cluster is None:
        raise DataError(
            "correlation= needs people in pairs. Name their column in bf.Lifetimes, as in "
            'cluster="pair".'
        )
    name, sizes = data.sources["cluster"], _cluster_sizes(data)
    data.table.refuse(
        sizes > 2,
        f"correlation= is for pairs, and a cluster of {name!r} has more than two people",
        "Keep two of each, or leave out correlation=, so that all of a cluster share one frailty. "
        "If these rows are spells of two people, pass id= too.",
        [name],
    )
    if sizes.max() < 2:
        raise DataError(
            f"No two people have the same {name!r}, so there is no correlation to estimate. Check "
            "that column, or leave out correlation=."
        )


def with_values_for_singles(data: Data, columns: Iterable[str]) -> Data:
    """Give people without a partner a pair's value in some columns, where they have none.

    Only the correlation reads these columns, and it has no part in such a person's likelihood.
    """
    assert isinstance(data, Lifetimes)
    paired, frame = _cluster_sizes(data) == 2, data.table.frame
    filled, notes = copy.copy(data), []
    for name in map(data.table.find, columns):
        of_pairs = frame[name][paired & ~absent(frame[name])]
        lacking = ~paired & ~frame[name].isin(of_pairs).to_numpy()
        if lacking.any() and len(of_pairs):
            value = of_pairs.iloc[0]
            frame = frame.assign(**{name: frame[name].mask(lacking, value)})
            text = (
                f"Column {name!r} plays no part for {counted(lacking.sum(), 'row')} without a "
                f"partner. Checks by that column count them with {listed([value])}."
            )
            notes.append(Diagnostic("singles", text))
    filled.table, filled.diagnostics = Table(frame), (*data.diagnostics, *notes)
    return filled
