"""Pareto-smoothed importance sampling for leave-one-out cross-validation, for many points at once.

The method is that of Vehtari, Simpson, Gelman, Yao and Gabry (2024), and the results equal ArviZ's.
ArviZ takes one point at a time, which for some thousands lasts many times as long as their fit.
"""

import numpy as np
from scipy import special

_PRIOR_K, _PRIOR_WEIGHT = 0.5, 10  # the shape is shrunk towards this, as by so many draws


@np.errstate(all="ignore")
def leave_one_out_densities(log_likelihood: np.ndarray, efficiency: float) -> np.ndarray:
    """Return each point's log predictive density without it and with it, and its Pareto k.

    ``log_likelihood`` is by point and draw, and ``efficiency`` is the effective sample size of a
    draw. The importance ratios are 1/likelihood. The largest are replaced by the quantiles of a
    generalised Pareto distribution that is fitted to them.
    """
    draws = log_likelihood.shape[1]
    count = int(3 * np.sqrt(draws / efficiency) if draws * efficiency > 225 else draws / 5)
    lowest = log_likelihood.min(axis=1, keepdims=True)
    ratios = np.exp(lowest - log_likelihood)  # at most 1
    ratios.partition(draws - count - 1, axis=1)
    body, tail = ratios[:, : draws - count], np.sort(ratios[:, draws - count :], axis=1)
    threshold = body[:, -1:]
    k, scale = _fit_tail(tail - threshold)
    log_left = np.log1p(-(np.arange(count) + 0.5) / count)
    smoothed = np.minimum(threshold - scale * log_left * special.exprel(-k * log_left), 1)
    smoothed = np.where(np.isfinite(k), smoothed, tail)
    # A ratio that is left as it is cancels against the likelihood.
    weighted = draws - count + np.where(smoothed == tail, 1, smoothed / tail).sum(axis=1)
    without = lowest[:, 0] + np.log(weighted / (body.sum(axis=1) + smoothed.sum(axis=1)))
    highest = log_likelihood.max(axis=1)
    within = highest + np.log(np.exp(log_likelihood - highest[:, None]).mean(axis=1))
    return np.array([without, within, k[:, 0]])


def _fit_tail(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shape and scale for each sorted row, as columns, after Zhang and Stephens (2009).

    The shape is NaN where ties fill the lowest quarter, and infinite where the fit fails.
    """
    n = excess.shape[1]
    quartile = excess[:, [int(n / 4 + 0.5) - 1]]
    size = 30 + int(np.sqrt(n))
    grid = 1 / excess[:, -1:] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, :, None] * excess[:, None, :]).mean(axis=2)
    profile = n * (np.log(-grid / shapes) - shapes - 1)
    rate = np.sum(grid * special.softmax(profile, axis=1), axis=1, keepdims=True)
    shape = np.log1p(-rate * excess).mean(axis=1, keepdims=True)
    shrunk = np.nan_to_num((n * shape + _PRIOR_WEIGHT * _PRIOR_K) / (n + _PRIOR_WEIGHT), nan=np.inf)
    return np.where(quartile > excess[:, :1], shrunk, np.nan), -shape / rate
