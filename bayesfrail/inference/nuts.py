"""Run nutpie's No-U-Turn sampler on a kernel."""

import dataclasses
from typing import Any

import numpy as np

from bayesfrail.errors import listed
from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.inference.samplers import Chains, Settings
from bayesfrail.likelihood.approximations import LikelihoodApproximation
from bayesfrail.numerics.kernel.machine import c_functions
from bayesfrail.numerics.kernel.trace import Kernel

# In more dimensions, the low-rank eigenproblems cost many times more than all the gradients.
_MOST_LOW_RANK = 64
# These steps are exact for a normal density, so they need not shorten as dimensions are added. One
# that is near π would only mirror the point, and leave the tails unexplored.
_AROUND_NORMAL = {"exact_normal_trajectory": True, "max_step_size": 1.1}
_FEWEST_AROUND_NORMAL = 10  # dimensions
# In very many, small errors add up. A lower acceptance then halves the steps for the same ESS.
_MANY, _ACCEPTED_OF_MANY = 700, 0.7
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


# Those of the private class that `_nutpie_model` builds.
_FIELDS = {
    *("dims", "compiled_logp_func", "compiled_expand_func", "initial_point_func", "shared_data"),
    *("shared_var_keys", "user_data", "n_expanded", "shape_info", "logp_func", "expand_func"),
    *("_n_dim", "_shapes", "_coords"),
}


class NutpieError(Exception):
    """nutpie's private class is not the one that the fast path was written for."""


def nutpie_objection() -> str | None:
    """Say how nutpie's private class differs from what is expected, if it does."""
    try:
        from nutpie.compile_pymc import CompiledPyMCModel

        fields = dataclasses.fields(CompiledPyMCModel)
    except (ImportError, TypeError) as error:
        return str(error)
    # The two are the same only where both are missing.
    needed = {field.name for field in fields if field.default is field.default_factory}
    changed = (needed - _FIELDS) | (_FIELDS - {field.name for field in fields})
    return f"its fields differ in {listed(sorted(changed))}" if changed else None


def adaptation(size: float) -> str:
    """Return nutpie's name for the way to adapt that suits so many parameters."""
    return "low_rank" if size <= _MOST_LOW_RANK else "diag"


def sample_nuts(
    coordinates: Coordinates,
    approximation: LikelihoodApproximation,
    settings: Settings,
    rng: np.random.Generator,
    diverged: int,
) -> Chains:
    """Sample with NUTS, in shorter steps if earlier runs diverged."""
    kernel = coordinates.kernel(approximation, priors=True)
    target = settings.targets[diverged]
    if settings.target_accept is None and kernel.size >= _MANY and not diverged:
        target = _ACCEPTED_OF_MANY
    # After a divergence the posterior is known not to be close to normal.
    smooth = kernel.size >= _FEWEST_AROUND_NORMAL and not diverged
    try:
        return _run(kernel, settings, target, smooth, rng)
    except (TypeError, AttributeError, KeyError) as error:
        raise NutpieError(str(error)) from error


def _run(
    kernel: Kernel, settings: Settings, target_accept: float, smooth: bool, rng: np.random.Generator
) -> Chains:
    import nutpie

    sampler = nutpie.sample(
        _nutpie_model(kernel),
        draws=int(settings.draws),
        tune=int(settings.tune),
        chains=int(settings.chains),
        seed=int(rng.integers(2**63)),
        adaptation=adaptation(kernel.size),
        target_accept=target_accept,
        **(_AROUND_NORMAL if smooth else {}),
        progress_bar=settings.progress,
        save_warmup=False,
        blocking=False,  # when it blocks, nutpie answers Ctrl-C with an unfinished trace
    )
    try:
        trace = sampler.wait()
    except BaseException:
        sampler.cancel()
        raise
    statistics = {
        name: trace.sample_stats[nutpie_name].values for nutpie_name, name in _STATISTICS.items()
    }
    record = {"sampler": "NUTS", "target_accept": target_accept}
    return Chains(trace.posterior["point"].values, statistics, record)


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
