"""Run nutpie's No-U-Turn sampler on a kernel."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.numerics.kernel.machine import c_functions
from bayesfrail.numerics.kernel.trace import Kernel

# In more dimensions, the low-rank eigenproblems cost many times more than all the gradients.
_MOST_LOW_RANK = 64
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
    "logp": "lp",
}


@dataclass(frozen=True)
class Settings:
    """How to sample."""

    draws: int = 1000
    tune: int = 400
    chains: int = 4
    target_accept: float | None = None
    seed: int | None = None
    progress: bool = True
    compress: bool = True

    def __post_init__(self) -> None:
        least = {"draws": 4, "tune": 1, "chains": 1} | ({} if self.seed is None else {"seed": 0})
        for name, lowest in least.items():
            value = getattr(self, name)
            if not isinstance(value, Integral) or value < lowest:
                raise DataError(f"{name}= must be a whole number from {lowest} up, not {value!r}.")
        accept = self.target_accept
        if accept is not None and not (isinstance(accept, Real) and 0 < accept < 1):
            raise DataError(f"target_accept= must lie between 0 and 1, not {accept!r}.")


class Chains(NamedTuple):
    """Points by chain, draw and coordinate, and the sampler's statistics by chain and draw."""

    points: np.ndarray
    statistics: dict[str, np.ndarray]


def sample_nuts(
    kernel: Kernel, settings: Settings, target_accept: float, rng: np.random.Generator
) -> Chains:
    """Sample a density that is close to a standard normal."""
    import nutpie

    sampler = nutpie.sample(
        _nutpie_model(kernel),
        draws=int(settings.draws),
        tune=int(settings.tune),
        chains=int(settings.chains),
        seed=int(rng.integers(2**63)),
        adaptation="low_rank" if kernel.size <= _MOST_LOW_RANK else "diag",
        target_accept=target_accept,
        progress_bar=settings.progress,
        save_warmup=False,
        blocking=False,  # when it blocks, nutpie answers Ctrl-C with an unfinished trace
    )
    try:
        trace = sampler.wait()
    except BaseException:
        sampler.cancel()
        raise
    statistics = {ours: trace.sample_stats[theirs].values for theirs, ours in _STATISTICS.items()}
    return Chains(trace.posterior["point"].values, statistics)


def _nutpie_model(kernel: Kernel) -> Any:
    """Hand nutpie C functions, as its PyMC backend does, so that chains never wait for Python."""
    from nutpie.compile_pymc import CompiledPyMCModel

    density, identity = c_functions()

    def start(seed: int) -> np.ndarray:
        # Spread as widely as the posterior, so that R-hat can tell if chains have not met.
        return np.random.default_rng(seed).uniform(-2, 2, kernel.size)

    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=density,
        compiled_expand_func=identity,
        initial_point_func=start,
        shared_data={"kernel": kernel},  # keeps the memory that user_data points to
        shared_var_keys={},
        user_data=kernel.directory(),
        n_expanded=kernel.size,
        shape_info=(["point"], [slice(kernel.size)], [(kernel.size,)]),
        logp_func=None,
        expand_func=None,
        _n_dim=kernel.size,
        _shapes={"point": (kernel.size,)},
        _coords={},
    )
