"""Seemingly unrelated regression of the respondents' own levels and slopes."""

import numpy as np
from scipy import stats

from bayesfrail.errors import DataError, check_chains
from bayesfrail.numerics.linear_algebra import upper
from bayesfrail.results.summary import Portable
from bayesfrail.studies.subjective.answers import Curves
from bayesfrail.studies.subjective.equations import Equations, SubjectiveEstimates, SubjectiveFit


class System:
    """Two regressions with correlated errors, reduced to as many rows as they have columns."""

    def __init__(self, x: np.ndarray, z: np.ndarray, y: np.ndarray) -> None:
        self.count = len(y)
        first = x.shape[1]
        size = x.shape[1] + z.shape[1]
        r = upper(np.hstack([x, z, y]))  # it has the same cross-products as the data
        self._columns = r[:, :size]
        self._y = r[:, size:]
        self._equation = (np.arange(size) >= first).astype(int)
        residual = self._y - self._columns @ np.linalg.lstsq(self._columns, self._y, 1e-10)[0]
        if np.linalg.svd(residual / np.linalg.norm(y, axis=0), compute_uv=False)[-1] < 1e-7:
            raise DataError(
                "The respondents' curves hardly differ, given the covariates, so their spread "
                "cannot be estimated. Check the answers, and that no covariate is made from them."
            )

    def coefficients(self, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return generalised least squares and its information, for the errors' precision."""
        by_equation = precision[..., self._equation, :]
        information = by_equation[..., self._equation] * (self._columns.T @ self._columns)
        score = np.sum(by_equation * (self._columns.T @ self._y), axis=-1, keepdims=True)
        return np.linalg.solve(information, score)[..., 0], information

    def squares(self, point: np.ndarray) -> np.ndarray:
        """Return the residuals' sums of squares and products."""
        residual = self._y - self._columns @ (point[..., None] * np.eye(2)[self._equation])
        return residual.mT @ residual

    def maximum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the coefficients, their covariance and the errors', by iterated Zellner steps."""
        point = self.coefficients(np.eye(2))[0]
        for _ in range(10_000):
            between = self.squares(point) / self.count
            last = point
            point, information = self.coefficients(np.linalg.inv(between))
            if (point - last) @ information @ (point - last) < 1e-14:
                return point, np.linalg.inv(information), between
        raise DataError("The regression did not converge. Use fewer covariates.")


class Regression(Portable):
    """Explain the level and slope of each respondent's curve by their covariates.

    This is Zellner's seemingly unrelated regression, as in Kutlu-Koc and Kalwij (2013)::

        log aᵢ = xᵢ'β + ε₁ᵢ        bᵢ = zᵢ'γ + ε₂ᵢ        (ε₁, ε₂) ~ Normal(0, Σ)

    β and γ mean what they do in ``Model(..., frailty=None)`` with the same origin. It takes the
    curves as exact; for answers on a coarse scale, `RoundedRegression` is less biased.

    Parameters
    ----------
    curves : result of `Answers.curves`
    level, slope : str, default "1"
        Formulas for log a and b.
    """

    def __init__(self, curves: Curves, *, level: str = "1", slope: str = "1") -> None:
        if not isinstance(curves, Curves):
            raise DataError(
                f'Regression takes answers.curves(ties="drop"), not {type(curves).__name__}.'
            )
        if len(curves.frame) != len(curves.ages):
            raise DataError("Rows have left the curves' frame. Select them before making Answers.")
        formulas = {"level": level, "slope": slope}
        equations = Equations.build(
            curves.frame, curves.ages, curves.missing, formulas, curves.origin
        )
        y = curves.frame[["subjective_level", "subjective_slope"]].to_numpy()[equations.rows]
        self._equations = equations
        self._system = System(equations.x, equations.z, y)
        self._title = f"seemingly unrelated regression, origin {curves.origin:g}"
        rules = "; ".join(f"{rule} {count:,}" for rule, count in curves.counts.items() if count)
        self._notes = [f"{equations.design.data.describe()}. Answers: {rules}."]

    def mle(self) -> SubjectiveEstimates:
        """Iterate feasible generalised least squares, which ends at the maximum likelihood.

        Returns
        -------
        SubjectiveEstimates
            With ``estimates``, ``standard_errors``, ``summary()`` and ``law(at)``.
        """
        point, covariance, between = self._system.maximum()
        value = -self._system.count * (np.log(2 * np.pi) + 1 + np.linalg.slogdet(between)[1] / 2)
        return SubjectiveEstimates(
            self._equations, point, covariance, between, value, self._title, self._notes
        )

    def fit(
        self, *, seed: int | None = None, draws: int = 1000, chains: int = 4, tune: int = 100
    ) -> SubjectiveFit:
        """Sample the posterior by Gibbs steps, under flat priors and p(Σ) ∝ det(Σ)^(−3/2).

        Parameters
        ----------
        seed : int, optional
            The same seed gives the same draws.
        draws, chains, tune : int
            Draws to keep in each chain, the number of chains, and draws to warm up with.

        Returns
        -------
        SubjectiveFit
            With ``summary()``, ``idata`` and quantities such as ``median_life``.
        """
        check_chains(draws, tune, chains, seed)
        system = self._system
        rng = np.random.default_rng(seed)
        mode, covariance, _ = system.maximum()
        point = mode + 2 * rng.normal(size=(chains, len(mode))) @ np.linalg.cholesky(covariance).T
        standard = stats.wishart(system.count, np.eye(2)).rvs((tune + draws) * chains, rng)
        points, precisions = [], []
        for wishart in standard.reshape(-1, chains, 2, 2):
            root = np.linalg.cholesky(np.linalg.inv(system.squares(point)))
            precisions.append(root @ wishart @ root.mT)
            mean, information = system.coefficients(precisions[-1])
            noise = rng.normal(size=(*mean.shape, 1))
            point = mean + np.linalg.solve(np.linalg.cholesky(information).mT, noise)[..., 0]
            points.append(point)
        return SubjectiveFit(
            self._equations,
            np.stack(points[tune:], axis=1),
            np.linalg.inv(np.stack(precisions[tune:], axis=1)),
            self._title,
            self._notes,
            {"sampler": "Gibbs sampling"},
        )

    def __repr__(self) -> str:
        return self._equations.describe(f"Model: {self._title}", self._notes)
