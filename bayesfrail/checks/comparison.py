"""Rank fits of the same data by how well they predict it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesfrail.api.fit_checks import FitChecks
from bayesfrail.checks.loo import SUBSAMPLE, Scores, total
from bayesfrail.checks.pointwise import in_memory
from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.errors import DataError, counted, listed, warn
from bayesfrail.quantities.summary import Summary
from bayesfrail.structure.design import Design

# Below this difference its standard error is not reliable (Sivula et al. 2020).
_SMALL = 4
_PLURALS = {"person": "people", "cluster": "clusters", "cell": "cells"}
_SAME = "Fit every model to one data object."


def compare(
    fits: Mapping[str, FitChecks], *, subsample: int | None = SUBSAMPLE, seed: int = 0
) -> Summary:
    """Rank fits of the same data by leave-one-out cross-validation.

    Differences are taken point by point, on the same subsample for every fit.

    Parameters
    ----------
    fits : dict
        Two or more fits, by name.
    subsample, seed
        As in `Fit.loo`.

    Returns
    -------
    DataFrame
        The best first, under ArviZ's names: ``rank``; ``elpd``, its ``se`` and the effective
        number of parameters ``p``; ``elpd_diff`` from the best, its standard error ``dse``, and
        ``p_worse``, which is Φ(−elpd_diff/dse). With a subsample, ``subsampling_dse`` is the error
        that it adds, which ``p_worse`` allows for.

    Raises
    ------
    DataError
        If the fits differ in their rows, ages, weights or what they are conditioned on.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise DataError('Give two or more fits by name, as in bf.compare({"a": one, "b": other}).')
    for name, fit in fits.items():
        if not isinstance(fit, FitChecks):
            raise DataError(
                f"{name!r} is a {type(fit).__name__}, not a fit. Give the result of model.fit(); "
                "results of mle() are compared by their aic."
            )
    (first, design), *others = ((k, fit._rows(f"Comparing {k!r}")) for k, fit in fits.items())
    for name, other in others:
        if reason := _difference(design, other):
            raise DataError(f"{first!r} and {name!r} are fits of different data: {reason}")
    scores = {name: fit._scores(subsample, seed) for name, fit in fits.items()}
    problems = [f"In {k!r}: {text}" for k, one in scores.items() if (text := one.problem())]
    for problem in problems:
        warn(problem)
    return _table(dict(sorted(scores.items(), key=lambda item: -item[1].total.value)), problems)


def _table(scores: dict[str, Scores], problems: list[str]) -> Summary:
    winner, best = next(iter(scores.items()))
    rows, close = [], []
    for rank, (name, one) in enumerate(scores.items()):
        own = one.total
        gap = total(one.elpd - best.elpd, one.rough - best.rough, one.sample, one.points.weight)
        error = np.hypot(gap.se, gap.subsampling_se)
        row = {"rank": rank, "elpd": own.value, "se": own.se, "p": one.parameters}
        row |= {"elpd_diff": gap.value, "dse": gap.se}
        row |= {"subsampling_dse": gap.subsampling_se} if best.subsampled else {}
        rows.append(row | {"p_worse": special.ndtr(-gap.value / error) if error else np.nan})
        if rank and -gap.value < max(_SMALL, 2 * error):
            close.append(name)
    notes = [
        f"The data do not clearly prefer {winner!r} to {listed(close)}: elpd differs by less than "
        f"{_SMALL}, or by less than two standard errors."
        if close
        else f"{winner!r} predicts clearly best."
    ]
    count, plural = best.points.weight.sum(), _PLURALS[best.points.kind]
    how = f"elpd is the log predictive density of {count:,.0f} {plural}, each left out in turn"
    how += f" (from a subsample of {len(best.sample):,})" if best.subsampled else ""
    notes.append(f"{how}; higher is better.")
    if count < 100:
        notes.append(f"With fewer than 100 {plural}, the standard errors tend to be too small.")
    table = pd.DataFrame(rows, list(scores))
    return Summary.of(table, "Leave-one-out comparison", notes + problems)


def _difference(one: Design, other: Design) -> str | None:
    """Say how the observations, or what they are conditioned on, differ."""
    a, b = in_memory(one), in_memory(other)
    if isinstance(a, Counts) != isinstance(b, Counts):
        return f"one has lifetimes and the other counts. {_SAME}"
    # With equal numbers dropped, the ages may agree by chance although the people do not.
    moved = a.dropped and b.dropped and not a.table.frame.index.equals(b.table.frame.index)
    if moved or (len(a) != len(b) and (a.dropped or b.dropped)):
        return (
            f"missing values dropped {counted(a.dropped, 'row')} from one and "
            f"{counted(b.dropped, 'row')} from the other, and not the same ones. Drop the rows "
            "that lack any model's covariates first, with df.dropna(subset=[...])."
        )
    if len(a) != len(b):
        return f"one has {counted(len(a), 'row')} and the other {len(b):,}. {_SAME}"
    for (reason, x), y in zip(_observed(one).items(), _observed(other).values(), strict=True):
        # The tolerance lets the same ages through in another unit.
        if not np.allclose(x, y, rtol=0, atol=1e-7):
            return reason
    return None


def _observed(design: Design) -> dict[str, Any]:
    """Give each array that defines the observations, under the words for a difference in it."""
    data, order = design.data, f"or the rows are in another order. {_SAME}"
    if isinstance(data, Counts):
        names = {"ages": data.age, "deaths": data.deaths, "exposures": data.exposure}
        return {f"the {k} differ, {order}": v for k, v in (names | {"widths": data.width}).items()}
    assert isinstance(data, Lifetimes)
    entered = (
        "they are conditioned on survival to different ages. Give both the same entry=; without "
        "it everyone enters at the model's origin, so the origins must then agree."
    )
    grouped = (
        "their rows are grouped differently by id= or cluster=, so they predict different things. "
        "Give both the same; a model with frailty=None can take cluster= too."
    )
    return {
        f"the ages at exit differ, {order}": data.exit,
        f"the deaths differ, {order}": data.died,
        entered: data.entries(design.spec.origin),
        f"they are conditioned on different windows, deaths_until=. {_SAME}": (
            np.inf if data.until is None else data.until
        ),
        f"death_within= differs. {_SAME}": 0 if data.width is None else data.width,
        f"the weights differ. {_SAME}": data.weight,
        grouped: data.units,
    }
