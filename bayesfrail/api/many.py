"""Many independent fits, here or on a Dask cluster."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from bayesfrail.api.fit import Fit, fit_of
from bayesfrail.api.model import Model, routes_of
from bayesfrail.errors import DataError
from bayesfrail.inference.routes import Routes, SamplerName
from bayesfrail.inference.samplers import Sampled, Settings


def fit_all[Key](
    models: Mapping[Key, Model], *, client: Any = None, seed: int | None = None, **options: Any
) -> dict[Key, Fit]:
    """Fit many models, such as one for each country, each with its own stream of random numbers.

    Parameters
    ----------
    models : dict
        From any key to a `Model`.
    client : distributed.Client, optional
        The cluster to fit them on. By default they are fitted here, in turn.
    seed : int, optional
        The same seed and order of models give the same draws, with a client or without.
    **options
        Of `Model.fit`. Progress is not shown unless asked for.

    Returns
    -------
    dict
        Each key's `Fit`.

    Warns
    -----
    FitWarning
        Each fit's warnings, with its key, also those that arose on a worker.
    """
    if not isinstance(models, Mapping) or not all(isinstance(m, Model) for m in models.values()):
        raise DataError('fit_all takes a dict of models, such as {"Sweden": bf.Model(...)}.')
    sampler = options.pop("sampler", "auto")
    seeds = np.random.default_rng(seed).integers(2**63, size=len(models)).tolist()
    routes = {key: routes_of(model) for key, model in models.items()}
    options = {"progress": False} | options
    tasks = [
        partial(_sample, key, routes[key], Settings(seed=own_seed, **options), sampler)
        for key, own_seed in zip(routes, seeds, strict=True)
    ]
    if client is None:
        results = [task() for task in tasks]
    else:
        # Submitted whole, so that the scheduler can run a task again if its worker dies.
        results = client.gather([client.submit(task, pure=False) for task in tasks])
    return {
        key: fit_of(routes[key], sampled, f"{key!r}: ")
        for key, sampled in zip(routes, results, strict=True)
    }


def _sample(key: object, routes: Routes, settings: Settings, sampler: SamplerName) -> Sampled:
    try:
        return routes.sample(settings, sampler)
    except DataError as error:
        raise DataError(f"{key!r}: {error}") from None
