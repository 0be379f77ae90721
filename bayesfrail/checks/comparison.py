"""Set the cross-validation of several fits side by side."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from bayesfrail.checks.loo import Scores, leave_one_out, total
from bayesfrail.errors import DataError, SamplingWarning, counted, listed, warn
from bayesfrail.likelihood.kinds import observations_of
from bayesfrail.likelihood.observations import SAME_DATA
from bayesfrail.quantities.fitted import Fitted
from bayesfrail.quantities.summary import Summary
from bayesfrail.structure.design import Design

# Below this difference its standard error is not reliable (Sivula et al. 2020).
_SMALL = 4
_PLURALS = {"person": "people", "cluster": "clusters", "cell": "cells"}


def rank(fits: Mapping[str, Fitted], subsample: int | None, seed: int) -> Summary:
    """Tabulate the fits' cross-validation, the best first."""
    designs = {name: fitted.rows(f"Comparing {name!r}") for name, fitted in fits.items()}
    (first, design), *others = designs.items()
    for name, other in others:
        if reason := _difference(design, other):
            raise DataError(f"{first!r} and {name!r} are fits of different data: {reason}")
    scores = {
        name: leave_one_out(designs[name], fitted.posterior, subsample, seed)
        for name, fitted in fits.items()
    }
    problems = [f"In {k!r}: {text}" for k, score in scores.items() if (text := score.problem())]
    for problem in problems:
        warn(problem, SamplingWarning)
    return _table(dict(sorted(scores.items(), key=lambda item: -item[1].total.value)), problems)


def _table(scores: dict[str, Scores], problems: list[str]) -> Summary:
    winner, best = next(iter(scores.items()))
    rows, close = [], []
    for place, (name, score) in enumerate(scores.items()):
        summed = score.total
        gap = total(
            score.elpd - best.elpd, score.rough - best.rough, score.sample, score.points.weight
        )
        error = np.hypot(gap.se, gap.subsampling_se)
        row = {"rank": place, "elpd": summed.value, "se": summed.se, "p": score.parameters}
        row |= {"elpd_diff": gap.value, "dse": gap.se}
        row |= {"subsampling_dse": gap.subsampling_se} if best.subsampled else {}
        rows.append(row | {"p_worse": special.ndtr(-gap.value / error) if error else np.nan})
        if place and -gap.value < max(_SMALL, 2 * error):
            close.append(name)
    notes = [
        f"The data do not clearly prefer {winner!r} to {listed(close)}: elpd differs by less than "
        f"{_SMALL}, or by less than two standard errors."
        if close
        else f"{winner!r} predicts clearly best."
    ]
    count = best.points.weight.sum()
    plural = _PLURALS[best.points.kind]
    how = f"elpd is the log predictive density of {count:,.0f} {plural}, each left out in turn"
    how += f" (from a subsample of {len(best.sample):,})" if best.subsampled else ""
    notes.append(f"{how}; higher is better.")
    if count < 100:
        notes.append(f"With fewer than 100 {plural}, the standard errors tend to be too small.")
    table = pd.DataFrame(rows, list(scores))
    return Summary.of(table, "Leave-one-out comparison", notes + problems)


def _difference(first: Design, other: Design) -> str | None:
    """Say how the observations, or what they are conditioned on, differ."""
    a = first.data
    b = other.data
    ours, theirs = observations_of(first), observations_of(other)
    if type(ours) is not type(theirs):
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
    for (reason, x), y in zip(ours.defining().items(), theirs.defining().values(), strict=True):
        # The tolerance lets the same ages through in another unit.
        if not np.allclose(x, y, rtol=0, atol=1e-7):
            return reason
    return None
