"""The model written plainly, with no formula from the package.

Everything is computed for a person of known frailty Z, and Z is then integrated out numerically
against SciPy's density. The package's baseline and frailty objects serve only as labels.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

_U, _W = np.polynomial.legendre.leggauss(40)
_U, _W = (_U + 1) / 2, _W / 2


@cache
def frailty_distribution(name, v):
    """SciPy's distribution with mean 1 and variance v."""
    if name == "Gamma":
        return stats.gamma(1 / v, scale=v)
    if name == "InverseGaussian":
        return stats.invgauss(v, scale=1 / v)
    if name == "LogNormal":
        return stats.lognorm(np.sqrt(np.log1p(v)), scale=1 / np.sqrt(1 + v))

    def excess(c):
        return special.gammaln(1 + 2 * c) - 2 * special.gammaln(1 + c) - np.log1p(v)

    c = optimize.brentq(excess, 1e-6, 20, xtol=1e-14)
    return stats.weibull_min(1 / c, scale=1 / special.gamma(1 + c))


@cache
def frailty_rule(name, v):
    """Values of Z and the logs of their probabilities: a trapezoid rule in asinh(log Z)."""
    if v == 0:
        return np.ones(1), np.zeros(1)
    t = np.linspace(-6, 3, 301)
    y = np.sqrt(np.log1p(v)) * np.sinh(t)
    with np.errstate(all="ignore"):
        log_weights = frailty_distribution(name, v).logpdf(np.exp(y)) + y + np.log(np.cosh(t))
    return np.exp(y), log_weights - special.logsumexp(log_weights)


@dataclass(frozen=True)
class Oracle:
    """A law whose parameters have the names that results give them, with numeric covariates."""

    baseline: object
    frailty: object
    values: dict
    origin: float = 50.0

    def at(self, estimates):
        return Oracle(self.baseline, self.frailty, dict(estimates), self.origin)

    def linear(self, name, df):
        total = np.zeros(len(df))
        for key, value in self.values.items():
            term = key.removeprefix(f"{name}[").removesuffix("]")
            if key.startswith(f"{name}[") and term != "period":
                total = total + value * (1 if term == "Intercept" else df[term].to_numpy(float))
        return total

    def variance(self, df):
        if self.frailty is None or self.values["log_variance[Intercept]"] == -np.inf:
            return np.zeros(len(df))
        return np.exp(self.linear("log_variance", df))

    @property
    def makeham(self):
        return self.values.get("makeham", 0.0)

    @property
    def omega(self):
        return self.values.get("omega", getattr(self.baseline, "omega", np.inf))

    def curves(self, df):
        """h and H, for frailty 1, as functions of an array of ages with a row of df each."""
        name, trend = type(self.baseline).__name__, self.values.get("level[period]", 0.0)
        level, b = self.linear("level", df), self.linear("slope", df)
        a = np.exp(level + trend * (df["born"].to_numpy() + self.origin) if trend else level)
        w = self.omega - self.origin
        cuts = np.array(getattr(self.baseline, "cuts", ()))
        edges = [0, *(cuts - self.origin), np.inf]
        m = np.exp([0, *(self.values[f"steps[{cut}]"] for cut in cuts)])

        def gompertz(x):
            return a / (b + trend) * np.expm1((b + trend) * x)

        def h(x):
            shape = {
                "Gompertz": lambda: np.exp(b * x),
                "VaupelYashin": lambda: np.exp(b * x + gompertz(x)),
                "DeMoivre": lambda: (1 - x / w) ** (-b * w),
                "Weibull": lambda: b * x ** (b - 1),
                "Piecewise": lambda: m[np.searchsorted(edges[1:], x)],
            }
            return a * np.exp(trend * x) * shape[name]()

        def H(x):
            if name in ("Gompertz", "VaupelYashin"):
                return gompertz(x) if name == "Gompertz" else np.expm1(gompertz(x))
            if name == "Piecewise":
                area = (lambda s: np.exp(trend * s) / trend) if trend else (lambda s: s)
                pieces = zip(m, edges, edges[1:], strict=False)
                return a * sum(k * (area(np.clip(x, s, t)) - area(s)) for k, s, t in pieces)
            if trend:
                return x * sum(2 * u * weight * h(x * u * u) for u, weight in zip(_U, _W))  # noqa: B905
            if name == "Weibull":
                return a * x**b
            return a * w / (b * w - 1) * (np.maximum(1 - x / w, 1e-12) ** (1 - b * w) - 1)

        return (lambda age: h(age - self.origin)), (lambda age: H(age - self.origin))

    def rules(self, df):
        values, index = np.unique(self.variance(df), return_inverse=True)
        rules = np.array([frailty_rule(type(self.frailty).__name__, v) for v in values])
        return rules[index, 0], rules[index, 1]

    def terms(self, df):
        """The log-likelihood of each row, or of each ``family`` if there is such a column.

        The columns are entry, exit and died, and perhaps id, within, until, family and born.
        Spells of one id must be in order.
        """
        h, H = self.curves(df)
        entry, exit = df["entry"].to_numpy(float), df["exit"].to_numpy(float)
        died = df["died"].to_numpy(bool)[:, None]
        z, log_weights = self.rules(df)

        # What earlier spells, and the gaps after them, add to H beyond this spell's covariates.
        carried = np.zeros(len(df))
        if "id" in df:
            following = df.groupby("id")["entry"].shift(-1).fillna(df["exit"]).to_numpy(float)
            before = pd.Series(H(following), df.index).groupby(df["id"]).shift()
            carried = (before - H(entry)).fillna(0).groupby(df["id"]).cumsum().to_numpy()

        def alive(age):
            return -z * (H(age) + carried)[:, None] - self.makeham * (age - self.origin)[:, None]

        def dies_between(start, end):
            with np.errstate(divide="ignore"):
                return alive(start) + np.log(-np.expm1(alive(end) - alive(start)))

        seen = alive(exit) + died * np.log(self.makeham + z * h(exit)[:, None])
        until = df["until"].to_numpy(float) if "until" in df else np.inf
        if "within" in df:
            within = df["within"].to_numpy(float)
            vague = died & (within > 0)[:, None]
            seen = np.where(vague, dies_between(exit, np.minimum(exit + within, until)), seen)
        condition = dies_between(entry, until) if "until" in df else alive(entry)
        if "family" in df:
            families = df["family"].to_numpy()
            seen, condition = (pd.DataFrame(x).groupby(families).sum() for x in (seen, condition))
            log_weights = log_weights[np.unique(families, return_index=True)[1]]
        return special.logsumexp(seen + log_weights, 1) - special.logsumexp(
            condition + log_weights, 1
        )

    def takes_middle(self, df):
        """The cells for which the manual promises the hazard at the middle, as R's fits have it."""
        age, width = df["age"].to_numpy(float), df["width"].to_numpy(float)
        cuts = np.array(getattr(self.baseline, "cuts", ()))[:, None]
        rough = (width > 1) | ((age < cuts) & (cuts < age + width)).any(axis=0)
        if type(self.baseline).__name__ == "Weibull":
            rough |= age - self.origin < 20 * width
        if type(self.baseline).__name__ == "DeMoivre":
            omega = self.baseline.omega or 123
            rough |= 0.09 * (omega - self.origin) * width > 0.5 * (omega - age - width / 2)
        return ~rough

    def rates(self, df, at_middle=False):
        """The deaths per year lived in each cell, from the columns age, width and perhaps born.

        An open group is followed to age 130. Cells marked ``at_middle`` get the hazard there.
        """
        h, H = self.curves(df)
        z, log_weights = self.rules(df)
        age, width = df["age"].to_numpy(float), df["width"].to_numpy(float)

        def alive(at):
            return log_weights - z * H(at)[:, None] - self.makeham * (at - self.origin)[:, None]

        middle = age + np.minimum(width, 1) / 2
        rates = self.makeham + h(middle) * (special.softmax(alive(middle), 1) * z).sum(1)
        if np.all(at_middle):
            return rates

        def survival(at):
            return np.exp(special.logsumexp(alive(at), 1) - at_start)

        at_start = special.logsumexp(alive(age), 1)
        end = np.minimum(age + np.where(np.isinf(width), 130 - age, width), self.omega - 1e-9)
        bounds = [age, *(np.clip(cut, age, end) for cut in getattr(self.baseline, "cuts", ())), end]
        years = sum(
            3 * u * u * weight * (t - s) * survival(s + (t - s) * u**3)
            for s, t in zip(bounds, bounds[1:], strict=False)  # noqa: RUF007
            for u, weight in zip(_U, _W, strict=True)
        )
        return np.where(at_middle, rates, (1 - survival(end)) / years)

    def cell_terms(self, df):
        """The Poisson or negative binomial log-likelihood of each cell that has exposure."""
        df = df[df["exposure"] > 0]
        d = df["deaths"].to_numpy(float)
        mean = df["exposure"].to_numpy() * self.rates(df, self.takes_middle(df))
        if not self.values.get("overdispersion"):
            return special.xlogy(d, mean) - mean - special.gammaln(d + 1)
        size = self.values["overdispersion"] ** -2
        return stats.nbinom.logpmf(d, size, size / (size + mean))
