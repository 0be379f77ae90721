"""Leave-one-out cross-validation by Pareto-smoothed importance sampling, and comparisons."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesfrail.diagnostics.pointwise import at_one_draw, centre, pointwise
from bayesfrail.diagnostics.same_data import require_same_data
from bayesfrail.errors import DataError, SamplingWarning, caution, check_whole, listed, warn
from bayesfrail.likelihood.exact import observations_of
from bayesfrail.likelihood.observations import Points
from bayesfrail.model.design import Design
from bayesfrail.numerics.pareto import leave_one_out_densities
from bayesfrail.numerics.threads import threaded
from bayesfrail.prediction.fitted import Fitted
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.results.summary import Summary

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDData


SUBSAMPLE = 5000
_IN_CACHE = 2**16  # draws × points
_FEWEST_DRAWS = 100
_MOST_COPIES = 10**7


class Total(NamedTuple):
    """A sum over all points, its standard error, and the part of its error due to subsampling."""

    value: float
    se: float
    subsampling_se: float


def total(exact: np.ndarray, rough: np.ndarray, sample: np.ndarray, weight: np.ndarray) -> Total:
    """Sum values that are known roughly for all points, and exactly for a random sample of them.

    This is the difference estimator of Magnusson, Andersen, Jonasson and Vehtari (2020).
    """
    n, m = len(rough), len(sample)

    def summed(exact: np.ndarray, rough: np.ndarray) -> tuple[float, float]:
        misses = weight[sample] * (exact - rough[sample])
        spread = n * np.sqrt((1 - m / n) * misses.var(ddof=1) / m) if m < n else 0.0
        return float(weight @ rough + n * misses.mean()), float(spread)

    value, subsampling_se = summed(exact, rough)
    mean = value / weight.sum()
    squares = summed((exact - mean) ** 2, (rough - mean) ** 2)[0]
    return Total(value, float(np.sqrt(max(squares, 0))), subsampling_se)


@dataclass(frozen=True)
class Scores:
    """Each point's log predictive density when one copy of it is left out."""

    points: Points
    draws: int
    rough: np.ndarray  # of every point: its log-likelihood at the posterior's mean
    sample: np.ndarray  # the points that the rest are for
    elpd: np.ndarray
    penalty: np.ndarray  # its share of the effective number of parameters
    pareto_k: np.ndarray

    @property
    def subsampled(self) -> bool:
        """Whether some points have only their rough value."""
        return len(self.sample) < len(self.rough)

    @property
    def good_k(self) -> float:
        """The Pareto k up to which importance sampling is reliable (Vehtari et al. 2024)."""
        return float(min(1 - 1 / np.log10(self.draws), 0.7))

    @property
    def total(self) -> Total:
        """The expected log predictive density of all the data."""
        summed = total(self.elpd, self.rough, self.sample, self.points.weight)
        count = max(self.points.weight.sum(), 2)
        # ArviZ divides by n − 1 here, and by n for a difference.
        return summed._replace(se=float(summed.se * np.sqrt(count / (count - 1))))

    @property
    def parameters(self) -> float:
        """The effective number of parameters."""
        return total(self.penalty, 0 * self.rough, self.sample, self.points.weight).value

    def problem(self) -> str | None:
        """Return a warning that names the points whose Pareto k is too high, if there are any."""
        bad = self.sample[self.pareto_k > self.good_k]
        if not len(bad):
            return None
        return (
            f"Pareto k is above {self.good_k:.2g} for {len(bad):,} of {len(self.sample):,} points "
            f"({self.points.kind} {listed(self.points.labels[bad], 5)}). Each moves the posterior "
            "too much to be left out by importance sampling, so elpd is too optimistic. Check "
            "those rows, or use a model that is less surprised by them."
        )


def refuse_survey(design: Design, advice: str = "") -> None:
    """Refuse cross-validation of a survey, whose draws are design-corrected."""
    if design.data.survey is not None:
        raise DataError(
            "Cross-validation is not available with survey weights: design-corrected draws are "
            "not the posterior that importance sampling needs, and people in one sampling unit "
            f"are not independent. {advice}Use model.frailty_test() or the coefficients' "
            "intervals, which are design-corrected, or compare fits without the weights."
        )


def leave_one_out(design: Design, posterior: Posterior, subsample: int | None, seed: int) -> Scores:
    """Score the points, or a random sample of them."""
    if subsample is not None:
        check_whole("subsample", subsample, 20)
    check_whole("seed", seed, 0)
    refuse_survey(design)
    count = posterior.size
    if count < _FEWEST_DRAWS:
        raise DataError(
            f"Cross-validation needs {_FEWEST_DRAWS} draws or more, and the fit has {count}. "
            "Raise draws= in fit()."
        )
    points = observations_of(design).points()
    sample = np.arange(len(points.weight))
    if subsample is not None and subsample < len(sample):
        sample = np.sort(np.random.default_rng(seed).choice(len(sample), subsample, replace=False))
    blocks = pointwise(design, points, sample, posterior.coefficients)
    scores = np.hstack(list(threaded(partial(_smoothed, _efficiency(posterior)), blocks)))
    return Scores(points, count, at_one_draw(design, points, centre(posterior)), sample, *scores)


def _efficiency(posterior: Posterior) -> float:
    """Return the relative effective sample size, which sets the length of the Pareto tail."""
    from arviz_stats.base import array_stats

    assert posterior.parametrisation is not None
    keyed = [
        posterior.free[parameter.name]
        for parameter in posterior.parametrisation.free_parameters
        if parameter.key
    ]
    values = np.hstack(keyed).reshape(*posterior.shape, -1)
    with np.errstate(all="ignore"):
        sizes = array_stats.ess(values, chain_axis=0, draw_axis=1, method="mean", relative=True)
    return float(np.clip(np.nan_to_num(sizes, nan=1).mean(), 0.01, 2))


def _smoothed(efficiency: float, log_likelihood: np.ndarray) -> np.ndarray:
    """Return each point's elpd, effective parameters and Pareto k. Draws are the first axis."""
    by_point = np.ascontiguousarray(log_likelihood.T)
    few_points = np.array_split(by_point, -(-by_point.size // _IN_CACHE))
    elpd, within, pareto_k = np.hstack([leave_one_out_densities(x, efficiency) for x in few_points])
    # Someone with no time at risk has the same likelihood in every draw, and no tail to fit.
    varies = np.ptp(by_point, axis=1) > 1e-9
    elpd = np.where(varies, elpd, by_point[:, 0])
    return np.array([elpd, within - elpd, np.where(varies, pareto_k, 0)])


def elpd_data(scores: Scores) -> "ELPDData":
    """Put the scores in ArviZ's container."""
    from arviz_stats.utils import ELPDDataLOO, ELPDDataLOOSubsample

    points, summed = scores.points, scores.total
    # ArviZ counts each element of elpd_i once. So a weighted row is repeated, and where that
    # cannot be done elpd_i is left out, lest az.compare give a wrong standard error.
    whole = np.all(points.weight % 1 == 0) and points.weight.sum() <= _MOST_COPIES
    repeated = whole and not scores.subsampled
    copies = points.weight.astype(int) if repeated else 1

    def labelled(values: np.ndarray, name: str, where: Any = scores.sample) -> xr.DataArray:
        full = np.full(len(points.weight), np.nan)
        full[where] = values
        labels = points.labels.to_numpy().repeat(copies)
        return xr.DataArray(full.repeat(copies), {points.kind: labels}, (points.kind,), name)

    fields: dict[str, Any] = {
        "elpd": summed.value,
        "se": summed.se,
        "p": scores.parameters,
        "n_samples": scores.draws,
        "n_data_points": round(points.weight.sum()),
        "scale": "log",
        "warning": scores.problem() is not None,
        "good_k": scores.good_k,
        "pareto_k": labelled(scores.pareto_k, "pareto_k"),
    }
    if repeated or np.all(points.weight == 1):
        fields["elpd_i"] = labelled(scores.elpd, "elpd_i")
    if not scores.subsampled:
        return ELPDDataLOO(**fields)
    return ELPDDataLOOSubsample(
        **fields,
        subsample_size=len(scores.sample),
        subsampling_se=summed.subsampling_se,
        loo_subsample_observations=scores.sample,
        elpd_loo_approx=labelled(scores.rough, "elpd_loo_approx", slice(None)),
    )


# Comparing fits

# Below this difference its standard error is not reliable (Sivula et al. 2020).
_SMALL = 4
_NEGLIGIBLE = 50  # minus the log of a ratio of densities
_PLURALS = {"person": "people", "cluster": "clusters", "cell": "cells"}


def _scores_of(
    fits: Mapping[str, Fitted], subsample: int | None, seed: int
) -> tuple[dict[str, Scores], list[str]]:
    """Return each fit's scores on the same points, and warn of those that are unreliable."""
    designs = {name: fitted.rows(f"Comparing {name!r}") for name, fitted in fits.items()}
    require_same_data(designs)
    scores = {
        name: leave_one_out(designs[name], fitted.posterior, subsample, seed)
        for name, fitted in fits.items()
    }
    problems = [f"In {k!r}: {text}" for k, score in scores.items() if (text := score.problem())]
    for problem in problems:
        warn("unreliable_loo", problem, SamplingWarning)
    return dict(sorted(scores.items(), key=lambda item: -item[1].total.value)), problems


def rank(fits: Mapping[str, Fitted], subsample: int | None, seed: int) -> Summary:
    """Tabulate the fits' cross-validation, the best first."""
    return _table(*_scores_of(fits, subsample, seed))


def _stacking_weights(scores: Mapping[str, Scores]) -> pd.Series:
    """Return ArviZ's stacking weights, from the points that were scored."""
    import arviz_stats

    first = next(iter(scores.values()))
    weight = first.points.weight[first.sample]
    if np.any(weight % 1) or weight.sum() > _MOST_COPIES:
        raise DataError("Stacking needs whole frequency weights. Pass weights= to bf.average.")
    points = first.points._replace(labels=first.points.labels[first.sample], weight=weight)
    # Only ratios between the models count, and the densities themselves may underflow.
    best = np.max([score.elpd for score in scores.values()], axis=0)
    relative = {
        name: replace(
            score,
            points=points,
            rough=score.elpd - best,
            sample=np.arange(len(best)),
            elpd=np.maximum(score.elpd - best, -_NEGLIGIBLE),
            pareto_k=0 * best,
        )
        for name, score in scores.items()
    }
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # about the ranking
        table = arviz_stats.compare({k: elpd_data(x) for k, x in relative.items()}, round_to="none")
    weights = table["weight"].astype(float).clip(0)
    return weights / weights.sum()


def stacking(fits: Mapping[str, Fitted], subsample: int | None, seed: int) -> Summary:
    """Tabulate the fits' stacking weights beside their cross-validation, in their own order."""
    for fitted in fits.values():
        refuse_survey(fitted.rows("Stacking"), "Pass weights= to bf.average. ")
    scores, problems = _scores_of(fits, subsample, seed)
    table = _table(scores, problems).assign(weight=_stacking_weights(scores))
    notes = ["The weights are those of stacking, by leave-one-out cross-validation."]
    notes += [caution("unreliable_loo", problem) for problem in problems]
    close = -table["elpd_diff"] < np.maximum(_SMALL, 2 * table["dse"])
    if slighted := list(table.index[close & (table["weight"] < 0.2 / len(table))]):
        text = (
            f"The data hardly count against {listed(slighted)}, which stacking gives almost no "
            "weight. To keep that doubt in the interval, pass equal weights=."
        )
        notes.append(caution("slighted_model", text))
    table = table.loc[list(fits), ["weight", "elpd", "elpd_diff", "dse"]]
    return Summary.of(table, "An average of models", notes)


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
    notes.append("p_worse is the probability that a model predicts worse than the best one.")
    if count < 100:
        notes.append(f"With fewer than 100 {plural}, the standard errors tend to be too small.")
    table = pd.DataFrame(rows, list(scores))
    return Summary.of(table, "Leave-one-out comparison", notes + problems)
