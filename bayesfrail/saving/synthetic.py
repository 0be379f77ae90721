"""Combine covariates at random, so that each keeps its shares and each pair its correlation."""

from typing import NamedTuple

import numpy as np

_ROWS = 4_000
_ROUNDS = 25


class Margin(NamedTuple):
    """The values of one covariate: each one's share, and a number by which they are correlated."""

    shares: np.ndarray
    scores: np.ndarray


def correlation(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give the weighted correlations of columns, with 0 for one that is constant."""
    apart = (scores - np.average(scores, axis=0, weights=weights)) * (np.ptp(scores, axis=0) > 0)
    covariance = (apart.T * weights) @ apart
    sd = np.sqrt(np.diag(covariance)) + 1e-150
    return covariance / sd / sd[:, None]


def combine(margins: list[Margin], target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give rows, as the number of a value of each covariate, and their shares of 1.

    Each covariate is laid out in the order of a normal variable, and those variables' correlations
    are adjusted until the scores have the target's. Raking then restores each margin, the first
    one last and so exactly.
    """
    size = max(_ROWS, 2 * max(len(margin.shares) for margin in margins))
    ranked = np.column_stack([_laid_out(margin, size) for margin in margins])
    noise = np.random.default_rng(0).normal(size=ranked.shape)
    latent = target.copy()
    best = ranked
    nearest = np.inf
    for _ in range(_ROUNDS):
        np.fill_diagonal(latent, 1)
        values, vectors = np.linalg.eigh(latent)
        normal = noise @ (vectors * np.sqrt(np.maximum(values, 1e-3))) @ vectors.T
        rows = np.take_along_axis(ranked, normal.argsort(axis=0).argsort(axis=0), axis=0)
        weights = _raked(rows, margins, 2)
        scores = np.column_stack(
            [margin.scores[j] for margin, j in zip(margins, rows.T, strict=True)]
        )
        error = target - correlation(scores, weights)
        if (distance := np.linalg.norm(error)) < nearest:
            best = rows
            nearest = distance
        latent = np.clip(latent + error, -1, 1)
    return best, _raked(best, margins, 30)


def _laid_out(margin: Margin, size: int) -> np.ndarray:
    """Repeat each value by its share, and at least once, in the order of the scores."""
    order = np.argsort(margin.scores, kind="stable")
    ends = np.cumsum(margin.shares[order]) / margin.shares.sum() * (size - len(order))
    return order.repeat(1 + np.diff(ends.round().astype(int), prepend=0))


def _raked(rows: np.ndarray, margins: list[Margin], rounds: int) -> np.ndarray:
    weights = np.ones(len(rows))
    for _ in range(rounds):
        for margin, values in zip(margins[::-1], rows.T[::-1], strict=True):
            weights *= (margin.shares / margin.shares.sum() / np.bincount(values, weights))[values]
    return weights
