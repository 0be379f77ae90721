"""How long those who died would have been followed, which replicated lives need.

The data say when a survivor's observation ended, but not when a dead person's would have. Following
them for ever would give replicates too many deaths. So each gets an end that is drawn from those of
the survivors who were followed for longer (the reverse product-limit estimate).
"""

import numpy as np

from bayesfrail.likelihood.bands import TOUCHING

_CERTAIN = 100.0  # minus the log of a share that is as good as none


def follow_up_ends(
    entry: np.ndarray, exit: np.ndarray, died: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Give the age at which each person's follow-up ends, or inf. It is the same in every call."""
    if died.all() or not died.any():
        return np.where(died, np.inf, exit)
    # A study stops after some years, or at some age: take the clock that is the more alike.
    by_age = np.std(exit[~died]) < np.std((exit - entry)[~died])
    zero = 0.0 if by_age else entry
    start = entry - zero
    stop = exit - zero
    times, which = np.unique(stop[~died].round(8), return_inverse=True)
    ended = np.bincount(which, weight[~died])

    def before(values: np.ndarray) -> np.ndarray:
        order = np.argsort(values)
        passed = np.searchsorted(values[order], times, "left")
        return np.append(0, np.cumsum(weight[order]))[passed]

    # Whoever dies at the moment when others leave counts as having gone first.
    followed = before(start - TOUCHING) - before(stop.round(8) - TOUCHING * died)
    with np.errstate(all="ignore"):
        drops = np.minimum(-np.log1p(-np.minimum(ended / followed, 1)), _CERTAIN)
    cumulative = np.append(0, np.cumsum(drops))
    reached = cumulative[np.searchsorted(times, stop - TOUCHING)]
    hurdle = np.random.default_rng(0).exponential(size=len(exit))
    ends = np.append(times, np.inf)[np.searchsorted(cumulative[1:], reached + hurdle)]
    return np.where(died, zero + ends, exit)
