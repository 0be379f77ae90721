"""The accept step of independence Metropolis, whose proposals do not depend on the chain."""

import numpy as np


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
