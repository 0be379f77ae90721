"""Many independent fits, here or on a Dask cluster."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from bayesfrail.api.fit import Fit
from bayesfrail.api.model import Model
from bayesfrail.errors import DataError
from bayesfrail.inference.nuts import Settings
from bayesfrail.inference.sampling import Posterior, sample_posterior
from bayesfrail.structure.design import Design
from bayesfrail.structure.parametrisation import Parametrisation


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
    seeds = np.random.default_rng(seed).integers(2**63, size=len(models)).tolist()
    settings = [Settings(seed=own, **({"progress": False} | options)) for own in seeds]
    tasks = [
        partial(_sample, key, model._design, model._parametrisation, own)
        for (key, model), own in zip(models.items(), settings, strict=True)
    ]
    if client is None:
        posteriors = [task() for task in tasks]
    else:
        # Submitted whole, so that the scheduler can run a task again if its worker dies.
        posteriors = client.gather([client.submit(task, pure=False) for task in tasks])
    return {
        key: model._fit_of(posterior, f"{key!r}: ")
        for (key, model), posterior in zip(models.items(), posteriors, strict=True)
    }


def _sample(
    key: object, design: Design, parametrisation: Parametrisation, settings: Settings
) -> Posterior:
    try:
        return sample_posterior(design, parametrisation, settings)
    except DataError as error:
        raise DataError(f"{key!r}: {error}") from None
