"""Markov chains: the accept step of independence Metropolis, and convergence diagnostics.

The rank-normalised R-hat and effective sample sizes are those of Vehtari et al. (2021), and equal
ArviZ's. ArviZ takes one variable at a time, which for some hundreds of groups lasts longer than
sampling them. Arrays are by variable, chain and draw.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, special


def independence_chains(
    log_weight: np.ndarray, chains: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the number of the proposal that each chain is at, after each step.

    ``log_weight`` is the log of the target's density over the proposal's, for all proposals, with
    the chains laid end to end.
    """
    lifted = log_weight + rng.exponential(size=len(log_weight))
    state = np.arange(len(log_weight)).reshape(chains, -1)
    for step in range(1, state.shape[1]):
        moves = lifted[state[:, step]] > log_weight[state[:, step - 1]]
        state[:, step] = np.where(moves, state[:, step], state[:, step - 1])
    return state


def longest_stay(moved: np.ndarray) -> int:
    """Return the most draws for which a chain kept one point, from whether each draw moved."""
    return int(np.diff(np.flatnonzero(np.r_[True, moved.ravel(), True])).max())


_FEWEST_DRAWS = 4
_TAILS = (0.05, 0.95)


@np.errstate(all="ignore")
def diagnose(draws: np.ndarray) -> np.ndarray:
    """Return the bulk ESS, the tail ESS and R-hat, with a row for each variable."""
    table = np.full((len(draws), 3), np.nan)
    valid = ~np.isnan(draws).any(axis=(1, 2))
    if draws.shape[2] < _FEWEST_DRAWS or not valid.any():
        return table
    draws = np.ascontiguousarray(draws[valid], dtype=float)
    halves = _split(draws)
    scores, ranked = _normal_scores(halves)
    # Quantiles of sorted draws are quick. The halves lack a middle draw, if there is one.
    ranked_draws = np.sort(draws.reshape(len(draws), -1)) if halves.size < draws.size else ranked
    quantiles = (_quantile(ranked_draws, probability) for probability in _TAILS)
    tail = np.minimum(*(_effective_size(1.0 * (halves <= quantile)) for quantile in quantiles))
    bulk = _effective_size(scores)
    if draws.shape[1] == 1:  # the halves of a single chain count as two chains
        halves = _split(halves)
        scores, ranked = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - _quantile(ranked, 0.5)))[0]
    table[valid] = np.column_stack([bulk, tail, np.fmax(_r_hat(scores), _r_hat(folded))])
    return table


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _quantile(ranked: np.ndarray, probability: float) -> np.ndarray:
    """Return a quantile of each sorted row, in a shape that broadcasts over chains and draws."""
    below, share = divmod(probability * (ranked.shape[1] - 1), 1)
    low, high = ranked[:, int(below), None, None], ranked[:, int(below) + 1, None, None]
    return (low + high) / 2 if share == 0.5 else low + share * (high - low)


@lru_cache(4)
def _by_half_rank(count: int) -> np.ndarray:
    return special.ndtri((np.arange(1, 2 * count + 1) / 2 + 1 / 8) / (count + 1 / 4))


def _normal_scores(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal quantile of each draw's rank, and the sorted draws.

    Ties get their mean rank.
    """
    flat = draws.reshape(len(draws), -1)
    count = flat.shape[1]
    order = (np.argsort(flat) + count * np.arange(len(flat))[:, None]).ravel()
    ranked = flat.take(order)
    new = np.append(True, ranked[1:] != ranked[:-1])
    new[::count] = True
    starts = np.flatnonzero(new)
    ties = np.diff(starts, append=len(new))
    ranks = starts - starts // count * count
    scores = np.empty(len(new))
    scores[order] = _by_half_rank(count).take(2 * ranks + ties - 1).take(np.cumsum(new) - 1)
    return scores.reshape(draws.shape), ranked.reshape(flat.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the variance within chains, and the estimate of the whole variance."""
    length = draws.shape[2]
    squares = draws.var(axis=2).mean(axis=1)
    return squares * length / (length - 1), squares + draws.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    within, whole = _variances(draws)
    return np.sqrt(whole / within)


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations in pairs, while those are positive and do not rise (Geyer 1992)."""
    count, chains, length = draws.shape
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - draws.mean(axis=2, keepdims=True), size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    within, whole = (variance[:, None] for variance in _variances(draws))
    correlation = 1 - (within - fft.irfft(power, size)[:, :length] / length) / whole
    correlation[:, 0] = 1

    most = max((length - 1) // 2, 1)
    pairs = correlation[:, : 2 * most].reshape(count, most, 2).sum(axis=2)
    last = np.argmax((pairs <= 0) | (np.arange(most) == most - 1), axis=1)
    summed = np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=np.arange(most) < last[:, None])
    rows = np.arange(count)
    even = correlation[rows, 2 * last]  # the first half of the pair that ends the sum
    time = 2 * summed - 1 + np.where((even > 0) | (pairs[rows, last] >= 0), even, 0)
    total = chains * length
    constant = np.ptp(draws, axis=(1, 2)) < 1e-15
    return np.where(constant, total, total / np.maximum(time, 1 / np.log10(total)))
