"""The deaths and the time at risk of each calendar year, for plain life tables by year."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesfrail.data.counts import Counts
from bayesfrail.errors import DataWarning
from bayesfrail.likelihood.bands import Pieces, overlaps
from bayesfrail.likelihood.kinds import observations_of
from bayesfrail.model.design import Design

YEAR = "calendar year"  # the column


def counts_by_year(design: Design, by: Sequence[str]) -> Counts:
    """Add up the rows by year, age and some covariates. Lives are cut into single years of age."""
    frames = []
    for pieces in observations_of(design).by_year():
        if design.data.age_edges() is None:
            pieces = _by_age(pieces)
        columns = {name: design.covariates[name].array[pieces.row] for name in by}
        columns |= {YEAR: pieces.band, " age": pieces.low, " width": pieces.high - pieces.low}
        cells = pd.DataFrame(columns | {" deaths": pieces.deaths, " exposure": pieces.exposure})
        frames.append(cells.groupby(list(columns), observed=True).sum())
    whole = pd.concat(frames)
    whole = whole.groupby(whole.index.names, observed=True).sum().reset_index()
    roles = {role: f" {role}" for role in ("age", "width", "deaths", "exposure")}
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fit has kept those
        return Counts(whole[whole[" exposure"] > 0], **roles)  # type: ignore[arg-type]


def _by_age(pieces: Pieces) -> Pieces:
    """Cut pieces at birthdays, and give each the edges of its year of age."""
    edges = np.arange(np.floor(pieces.low.min()), np.ceil(pieces.high.max()) + 1)
    number, age, low, high = overlaps(np.arange(len(pieces.row)), pieces.low, pieces.high, edges)
    cut = pieces.only(number)
    share = (high - low) / (cut.high - cut.low)
    last = np.diff(number, append=-1) != 0
    deaths = cut.deaths * np.where(cut.dying, share, last)
    return cut._replace(
        low=edges[age], high=edges[age + 1], deaths=deaths, exposure=cut.exposure * share
    )
