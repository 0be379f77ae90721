"""The PyMC model, which defines the posterior that every faster path is tested against."""

import pymc as pm
import pytensor.tensor as pt

from bayesfrail.likelihood.paths import row_path
from bayesfrail.numerics.symbolic import PYTENSOR
from bayesfrail.structure.design import Design
from bayesfrail.structure.parametrisation import Parametrisation


def build_pymc_model(design: Design, parametrisation: Parametrisation) -> pm.Model:
    """Give the model with its exact, row-wise likelihood as a potential."""
    with pm.Model() as model:
        free = {}
        for unknown in parametrisation.unknowns:
            distribution = getattr(pm, unknown.prior.family)
            # As arrays, so that PyTensor keeps them in double precision.
            arguments = {
                k: pt.constant(v, dtype="float64") for k, v in unknown.prior.arguments.items()
            }
            shape = () if unknown.size == 1 else (unknown.size,)
            free[unknown.name] = pt.atleast_1d(distribution(unknown.name, **arguments, shape=shape))

        for name, (value, coords) in parametrisation.reported(PYTENSOR, free).items():
            if name not in free:
                model.add_coords(coords)
                value = pt.stack(value, axis=-1) if len(coords) == 2 else value
                pm.Deterministic(name, value if coords else value[0], dims=tuple(coords))

        coefficients = parametrisation.coefficients(PYTENSOR, free)
        parts = row_path(design, 32 * len(design.data)).parts
        terms = [part.evaluate(PYTENSOR, design.spec, coefficients).sum() for part in parts]
        pm.Potential("log_likelihood", pt.add(*terms, 0.0))
    return model
