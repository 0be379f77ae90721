"""Independent draws from a model's priors."""

import numpy as np

from bayesfrail.errors import check_seed, check_whole
from bayesfrail.inference.provenance import PRIORS
from bayesfrail.inference.samplers import Sampled
from bayesfrail.structure.parametrisation import Parametrisation


def sample_prior(parametrisation: Parametrisation, draws: int, seed: int | None) -> Sampled:
    """Give one chain of draws, by inverting each prior."""
    check_whole("draws", draws, 4)
    check_seed(seed)
    rng = np.random.default_rng(seed)
    free = {
        unknown.name: unknown.prior.quantile(rng.uniform(size=(1, draws, unknown.size)))
        for unknown in parametrisation.unknowns
    }
    statistics = {"diverging": np.zeros((1, draws), dtype=bool)}
    return Sampled(free, statistics, {"path": "prior"}, [], provenance=PRIORS)
