"""Numbers that any reader of a file must reproduce, which show that it has the same model."""

import numpy as np

from bayesfrail.data.mix import Mix
from bayesfrail.data.table import Table
from bayesfrail.errors import require
from bayesfrail.formulas.factors import encode
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.quantities.posterior import Posterior
from bayesfrail.saving.description import require_learnt
from bayesfrail.structure.draws import select
from bayesfrail.structure.spec import Spec


def checked_slots(spec: Spec, mix: Mix, most: int | None = None) -> np.ndarray:
    """Encode a mix's rows, or ``most`` of them spread evenly, and refuse what the model lacks."""
    require(set(mix.frame) == set(spec.columns), "its mix has other covariates than its model")
    rows = np.flatnonzero(mix.shares)
    rows = rows if most is None else rows[np.linspace(0, len(rows) - 1, most).astype(int)]
    table = Table(mix.frame.iloc[rows])
    for factor in spec.factors:
        require_learnt(factor, table.numbers)
    values = encode(spec.factors, table)
    require(values.shape[1] == sum(f.width for f in spec.factors), "a spline has another width")
    known = all(values[:, f.slot].min() >= 0 for f in spec.factors if f.grouping)
    require(known, "its mix has a group that its model lacks")
    return values


def witness(posterior: Posterior) -> list[float]:
    """Give log hazards and log survival in the first draw, which any reader must reproduce."""
    spec = posterior.spec
    inputs = spec.inputs(checked_slots(spec, posterior.mix, 5))
    mortality = spec.untabulated(NUMPY, select(posterior.coefficients, slice(1)), inputs)
    span = spec.span
    x = span.youngest + (span.oldest - span.youngest) * np.array([[0.137], [0.71]]) - spec.origin
    with np.errstate(all="ignore"):
        both = mortality.log_hazard(x), mortality.log_survival(x)
    return np.concatenate(
        [np.broadcast_to(log_values, (2, 5)).ravel() for log_values in both]
    ).tolist()
