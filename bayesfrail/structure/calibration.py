"""Weigh a sample of rows so that its covariates have the means and covariances of all rows."""

import numpy as np

from bayesfrail.numerics.powers import Monomials
from bayesfrail.numerics.triangles import inverse
from bayesfrail.structure.design import Design, central_design

_MOST_CROSSED = 30  # columns; of more, only the means and the variances are matched
_ELEMENTS = 2**20
_LEAST = 0.05  # of a row's own share


def calibrated_shares(sample: Design) -> np.ndarray:
    """Give the shares nearest to the rows' own that have the moments of the level's triangle.

    A smooth function of the level then has the average of all rows, up to its third-order terms.
    """
    spec = sample.spec
    fixed = spec.fixed[0]
    whitening = inverse(sample.triangles[fixed.name])
    pairs = Monomials.of(len(whitening), 2).factors.T
    crossed = len(whitening) <= _MOST_CROSSED
    first, second = np.array([(j, k) for j, k in pairs if crossed or j in (0, k)]).T
    shares = sample.data.shares / sample.data.shares.sum()
    step = _ELEMENTS // len(first)
    chunks = [slice(start, start + step) for start in range(0, len(shares), step)]

    def products(rows: slice) -> np.ndarray:
        z = central_design(spec, fixed.columns, sample.values[rows]) @ whitening
        return z[:, first] * z[:, second]

    gram = np.zeros((len(first), len(first)))
    for rows in chunks:
        gram += (some := products(rows)).T @ (some * shares[rows, None])
    # The first product is 1, and in all rows the whitened columns have the identity as moments.
    factors = np.linalg.lstsq(gram, 1.0 * (first == second), rcond=1e-10)[0]
    shares = shares * np.maximum(
        np.concatenate([products(rows) @ factors for rows in chunks]), _LEAST
    )
    return shares / shares.sum()
