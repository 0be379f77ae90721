"""Partial pooling of vectors of estimates whose errors are normal and known.

For stratum s and parameter j::

    estimate_s ~ Normal(θ_s, V_s)        θ_sj ~ Normal(z_s'γ_j, τ_j²)

γ is flat, and τ_j half-normal. θ is integrated out while γ and τ are drawn, which removes the
funnel that a general sampler meets when some strata are huge and others small.
"""

import numpy as np

# The values that τ may take, in units of its prior's scale. They are 3% apart.
_GRID = np.geomspace(1e-4, 5, 320)
_WARM_UP = 100


def normal_draws(mean: np.ndarray, covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one vector for each mean, with matrices on the last two axes of ``covariance``."""
    return mean + _times(np.linalg.cholesky(covariance), rng.normal(size=mean.shape))


def pool_estimates(
    estimates: np.ndarray,
    covariances: np.ndarray,
    between: np.ndarray,
    scales: np.ndarray,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Give θ by chain, draw, stratum and parameter, and τ by chain, draw and parameter.

    ``between`` holds z by stratum, and ``scales`` the scale of each τ's prior.
    """
    chains, draws = shape
    size = len(scales)
    unit = np.eye(size)
    information = np.linalg.inv(covariances)
    design = np.einsum("sm,jk->sjmk", between, unit).reshape(len(between), size, -1)
    tau = scales * rng.uniform(0.01, 1, (chains, size))
    thetas, taus = [], []
    precision = np.linalg.inv(covariances + tau[:, None, :, None] ** 2 * unit)
    for _ in range(_WARM_UP + draws):
        weighted = design.swapaxes(-1, -2) @ precision
        spread = np.linalg.inv((weighted @ design).sum(axis=1))
        gamma = normal_draws(_times(spread, _times(weighted, estimates).sum(axis=1)), spread, rng)
        mean = _times(design, gamma[:, None])
        for j in range(size):
            # Given its other elements, a residual's j-th is normal with variance `noise` + τ².
            column, diagonal = precision[..., j], precision[..., j, j]
            residual = np.sum(column * (estimates - mean), axis=-1) / diagonal
            noise = np.maximum(1 / diagonal - tau[:, j, None] ** 2, 0)
            variance = noise[..., None] + (scales[j] * _GRID) ** 2
            density = -np.sum(np.log(variance) + residual[..., None] ** 2 / variance, axis=1) / 2
            density += np.log(_GRID) - _GRID**2 / 2  # the prior, on a grid that is even in log τ
            tau[:, j] = scales[j] * _GRID[np.argmax(density + rng.gumbel(size=density.shape), 1)]
            precision = np.linalg.inv(covariances + tau[:, None, :, None] ** 2 * unit)
        shrunk = np.linalg.inv(information + unit / tau[:, None, :, None] ** 2)
        centre = mean + _times(shrunk, _times(information, estimates - mean))
        thetas.append(normal_draws(centre, shrunk, rng))
        taus.append(tau.copy())
    return np.stack(thetas[_WARM_UP:], axis=1), np.stack(taus[_WARM_UP:], axis=1)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
