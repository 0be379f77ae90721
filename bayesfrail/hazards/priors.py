"""Prior distributions, under PyMC's names, as values that can be printed and saved."""

from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from bayesfrail.errors import DataError, listed, suggestion
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace


class _Family(NamedTuple):
    arguments: tuple[str, ...]
    scipy: Callable[..., Any]
    log_shape: Callable[..., Array]  # the log density, up to a constant


def _normal(xp: Namespace, x: Array, mu: float, sigma: float) -> Array:
    z = (x - mu) / sigma
    return -0.5 * z * z


def _student(xp: Namespace, x: Array, nu: float, mu: float, sigma: float) -> Array:
    return -(nu + 1) / 2 * xp.log1p(-2 / nu * _normal(xp, x, mu, sigma))


_FAMILIES = {
    "Normal": _Family(("mu", "sigma"), stats.norm, _normal),
    "StudentT": _Family(("nu", "mu", "sigma"), stats.t, _student),
    "Cauchy": _Family(
        ("alpha", "beta"), stats.cauchy, lambda xp, x, mu, sigma: _student(xp, x, 1, mu, sigma)
    ),
    "TruncatedNormal": _Family(
        ("mu", "sigma", "lower", "upper"),
        lambda mu, sigma, lower, upper: stats.truncnorm(
            (lower - mu) / sigma, (upper - mu) / sigma, mu, sigma
        ),
        lambda xp, x, mu, sigma, lower, upper: _normal(xp, x, mu, sigma),
    ),
    "HalfNormal": _Family(
        ("sigma",),
        lambda sigma: stats.halfnorm(0, sigma),
        lambda xp, x, sigma: _normal(xp, x, 0, sigma),
    ),
    "HalfCauchy": _Family(
        ("beta",),
        lambda beta: stats.halfcauchy(0, beta),
        lambda xp, x, beta: _student(xp, x, 1, 0, beta),
    ),
    "Exponential": _Family(("lam",), lambda lam: stats.expon(0, 1 / lam), lambda xp, x, k: -k * x),
    "Gamma": _Family(
        ("alpha", "beta"),
        lambda alpha, beta: stats.gamma(alpha, 0, 1 / beta),
        lambda xp, x, alpha, beta: (alpha - 1) * xp.log(x) - beta * x,
    ),
    "InverseGamma": _Family(
        ("alpha", "beta"),
        lambda alpha, beta: stats.invgamma(alpha, 0, beta),
        lambda xp, x, alpha, beta: -(alpha + 1) * xp.log(x) - beta / x,
    ),
    "LogNormal": _Family(
        ("mu", "sigma"),
        lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu)),
        lambda xp, x, mu, sigma: _normal(xp, xp.log(x), mu, sigma) - xp.log(x),
    ),
    "Beta": _Family(
        ("alpha", "beta"),
        stats.beta,
        lambda xp, x, alpha, beta: (alpha - 1) * xp.log(x) + (beta - 1) * xp.log1p(-x),
    ),
    "Uniform": _Family(
        ("lower", "upper"),
        lambda lower, upper: stats.uniform(lower, upper - lower),
        lambda xp, x, lower, upper: 0.0 * x,
    ),
}


class Prior:
    """A prior distribution, with the name and arguments that PyMC gives it.

    Parameters
    ----------
    family : str
        One of ``Normal(mu, sigma)``, ``StudentT(nu, mu, sigma)``, ``Cauchy(alpha, beta)``,
        ``TruncatedNormal(mu, sigma, lower, upper)``, ``HalfNormal(sigma)``, ``HalfCauchy(beta)``,
        ``Exponential(lam)``, ``Gamma(alpha, beta)``, ``InverseGamma(alpha, beta)``,
        ``LogNormal(mu, sigma)``, ``Beta(alpha, beta)`` and ``Uniform(lower, upper)``.
    **arguments : float
        All of the family's arguments.

    Examples
    --------
    >>> Prior("Normal", mu=0.1, sigma=0.02)
    Normal(mu=0.1, sigma=0.02)
    """

    def __init__(self, family: str, **arguments: float) -> None:
        if family not in _FAMILIES:
            raise DataError(
                f"There is no prior family {family!r}.{suggestion(family, _FAMILIES)} "
                f"Use one of {listed(_FAMILIES)}, or extend model.pymc yourself."
            )
        names = _FAMILIES[family].arguments
        if set(arguments) != set(names):
            raise DataError(
                f"A {family} prior takes {listed(names)}, but got {listed(arguments) or 'none'}."
            )
        for name, value in arguments.items():
            if not isinstance(value, Real) or not np.isfinite(value):
                raise DataError(f"A prior's {name} must be one finite number, not {value!r}.")
        self.family = family
        self.arguments = {name: float(arguments[name]) for name in names}
        with np.errstate(all="ignore"):
            values = np.array(list(self.arguments.values()))
            self._distribution = _FAMILIES[family].scipy(*values)
            self._support = tuple(map(float, self._distribution.support()))
        if np.isnan(self._support).any():
            raise DataError(
                f"{self} is not a distribution. Scales and shapes must be positive, "
                "and lower must be below upper."
            )

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value:.6g}" for name, value in self.arguments.items())
        return f"{self.family}({arguments})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Prior):
            return False
        return self.family == other.family and self.arguments == other.arguments

    def __hash__(self) -> int:
        return hash((self.family, *self.arguments.values()))

    @property
    def support(self) -> tuple[float, ...]:
        """The smallest and largest possible values."""
        return self._support

    def quantile(self, probability: Array) -> Array:
        """Return the quantile function."""
        return self._distribution.ppf(probability)

    def share_below(self, x: Array) -> Array:
        """Return the cumulative distribution function."""
        return self._distribution.cdf(x)

    def log_density(self, xp: Namespace, x: Array) -> Array:
        """Evaluate the log density at values inside the support, in the namespace ``xp``."""
        return self._log_shape(xp, x) + self._log_constant

    def _log_shape(self, xp: Namespace, x: Array) -> Array:
        return _FAMILIES[self.family].log_shape(xp, x, *self.arguments.values())

    @cached_property
    def _log_constant(self) -> float:
        median = self.quantile(0.5)
        return float(self._distribution.logpdf(median) - self._log_shape(NUMPY, median))
