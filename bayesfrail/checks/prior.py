"""Independent draws from a model's priors."""

from numbers import Integral

import numpy as np
import xarray as xr

from bayesfrail.errors import DataError
from bayesfrail.inference.results import to_datatree
from bayesfrail.inference.sampling import Posterior
from bayesfrail.structure.parametrisation import Parametrisation


def check_whole(name: str, value: object, lowest: int) -> None:
    """Refuse an argument that is not a whole number from ``lowest`` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < lowest:
        raise DataError(f"{name}= must be a whole number from {lowest} up, not {value!r}.")


def sample_prior(parametrisation: Parametrisation, draws: int, seed: int | None) -> xr.DataTree:
    """Give one chain of draws, by inverting each prior, laid out as a fit's posterior is."""
    check_whole("draws", draws, 4)
    check_whole("seed", 0 if seed is None else seed, 0)
    rng = np.random.default_rng(seed)
    free = {
        one.name: one.prior.quantile(rng.uniform(size=(1, draws, one.size)))
        for one in parametrisation.unknowns
    }
    statistics = {"diverging": np.zeros((1, draws), dtype=bool)}
    return to_datatree(parametrisation, Posterior(free, statistics, {"path": "prior"}, []))
