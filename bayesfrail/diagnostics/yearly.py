"""The deaths and the time at risk of each calendar year, for plain life tables by year."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesfrail.data.counts import Counts
from bayesfrail.errors import DataWarning
from bayesfrail.likelihood.bands import Episodes, overlaps
from bayesfrail.likelihood.kinds import observations_of
from bayesfrail.model.design import Design

YEAR = "calendar year"  # the column


def counts_by_year(design: Design, by: Sequence[str]) -> Counts:
    """Add up the rows by year, age and some covariates. Lives are cut into single years of age."""
    frames = []
    for episodes in observations_of(design).by_year():
        if design.data.age_edges() is None:
            episodes = _by_age(episodes)
        columns = {name: design.covariates[name].array[episodes.row] for name in by}
        columns |= {
            YEAR: episodes.band,
            " age": episodes.low,
            " width": episodes.high - episodes.low,
        }
        cells = pd.DataFrame(columns | {" deaths": episodes.deaths, " exposure": episodes.exposure})
        frames.append(cells.groupby(list(columns), observed=True).sum())
    whole = pd.concat(frames)
    whole = whole.groupby(whole.index.names, observed=True).sum().reset_index()
    roles = {role: f" {role}" for role in ("age", "width", "deaths", "exposure")}
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fit has kept those
        return Counts(whole[whole[" exposure"] > 0], **roles)  # type: ignore[arg-type]


def _by_age(episodes: Episodes) -> Episodes:
    """Cut pieces at birthdays, and give each the edges of its year of age."""
    edges = np.arange(np.floor(episodes.low.min()), np.ceil(episodes.high.max()) + 1)
    number, age, low, high = overlaps(
        np.arange(len(episodes.row)), episodes.low, episodes.high, edges
    )
    cut = episodes.only(number)
    share = (high - low) / (cut.high - cut.low)
    last = np.diff(number, append=-1) != 0
    deaths = cut.deaths * np.where(cut.dying, share, last)
    return cut._replace(
        low=edges[age], high=edges[age + 1], deaths=deaths, exposure=cut.exposure * share
    )
