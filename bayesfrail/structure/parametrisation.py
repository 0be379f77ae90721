"""From the free parameters, on which priors are set, to coefficients on the user's scale."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from bayesfrail.formulas.columns import Group, Predictor
from bayesfrail.hazards.baselines.piecewise import Piecewise
from bayesfrail.hazards.priors import Prior
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace
from bayesfrail.numerics.triangles import inverse, upper
from bayesfrail.structure.own_parts import check_own_baseline
from bayesfrail.structure.spec import Spec
from bayesfrail.structure.unknowns import CENTRAL, Pool, Unknowns, default_priors

type Free = Mapping[str, Array]
type Loadings = dict[str, Array]  # a pooled effect as multiples of standard normal vectors


class Reported(NamedTuple):
    """A variable of the posterior. With two dimensions, `value` is a list over the second."""

    value: Array
    coords: dict[str, list]


class Parametrisation:
    """Free parameters whose priors and geometry do not depend on how covariates are coded.

    Covariates are centred, scaled and decorrelated. The level is set at the central age, and so are
    the effects on it, where the slope has effects too.
    """

    def __init__(
        self, spec: Spec, triangles: Mapping[str, np.ndarray], priors: Mapping[str, Prior]
    ) -> None:
        self.spec, self._triangles = spec, triangles
        check_own_baseline(spec)
        unknowns = Unknowns(spec, priors)
        self.unknowns, self.pools = tuple(unknowns.all), unknowns.pools
        self._central_x = np.array([spec.span.central - spec.origin])
        self._leverage = self._rise_per_slope() if spec.hazard.baseline.has_slope else 0.0

    def _rise_per_slope(self) -> float:
        """Give ∂ log h/∂b at the central age, for the default priors' medians."""
        baseline = self.spec.hazard.baseline
        p = {name: prior.quantile(0.5) for name, prior in default_priors(self.spec).items()}
        p |= {"origin": self.spec.origin, "slope": p["central_slope"] + np.array([-1e-4, 1e-4])}
        return float(np.diff(baseline.log_rise(NUMPY, self._central_x, p))[0] / 2e-4)

    def coefficients(self, xp: Namespace, free: Free) -> dict[str, Array]:
        """Give the coefficients on the user's scale."""
        spec = self.spec
        result = {name: free[name] for name in spec.shared if name != "steps"}
        if "steps" in spec.shared:
            result["steps"] = self._steps(xp, free)
        for predictor in reversed(spec.predictors):  # the level needs the slope
            result[predictor.name] = self._fixed(xp, free, predictor, result)
        for group in spec.groups:
            result[group.name] = [
                sum(weight * free[vector] for vector, weight in loadings.items())
                for loadings in self.loadings(xp, free, group)
            ]
        return result

    def _steps(self, xp: Namespace, free: Free) -> Array:
        baseline = self.spec.hazard.baseline
        assert isinstance(baseline, Piecewise)
        line, wiggles = baseline.smoothing_basis(self.spec.span)
        steps = xp.matvec(line, free["steps_slope"])
        if "steps" in self.pools:
            steps = steps + xp.matvec(wiggles, free["steps_sd"] * free["steps_z"])
        return steps

    def _fixed(self, xp: Namespace, free: Free, predictor: Predictor, done: Free) -> Array:
        name, r = predictor.name, self._triangles[predictor.name]
        keys = [f"{name}[{column.name}]" for column in predictor.columns]
        unit = np.eye(len(keys))
        beta: Array = sum(unit[j] * free[key] for j, key in enumerate(keys) if key in free)
        if rest := [j for j, key in enumerate(keys) if j and key not in free]:
            whitening = unit[:, rest] @ inverse(upper(r[:, [0, *rest]])[1:, 1:])
            beta = beta + xp.matvec(whitening, free[f"{name}_effects"])
            for other, shift in self._shifts(predictor):
                beta = beta - xp.matvec(unit[:, rest] @ shift[rest], done[other.name])
        if keys[0] in free:
            return beta
        central = free[CENTRAL[name]]
        if name == "log_variance":
            central = xp.log(central)
        if name == "level":
            central = central - self._rise(xp, done)
        return central if len(keys) == 1 else beta + unit[0] * (central - xp.matvec(r[:1], beta))

    def _shifts(self, part: Predictor | Group) -> Iterator[tuple[Any, np.ndarray]]:
        """Give what the slope's effects add to this part of the level by the central age.

        Their columns are regressed on the part's own, which holds however either is coded.
        """
        for key, (one, other) in self.spec.partners.items():
            if one.name == part.name:
                r, width = self._triangles[key], len(one.columns)
                yield other, self._leverage * inverse(r[:width, :width]) @ r[:width, width:]

    def central_level(self, xp: Namespace, free: Free) -> Array:
        """Give the log hazard at the central age, whichever parameters are the free ones."""
        coefficients = self.coefficients(xp, free)
        mean = xp.matvec(self._triangles["level"][:1], coefficients["level"])
        return mean + self._rise(xp, coefficients)

    def _rise(self, xp: Namespace, done: Free) -> Array:
        p = self.spec.shared_parameters(xp, done)
        if "slope" in done:
            p["slope"] = xp.matvec(self._triangles["slope"][:1], done["slope"])
        return self.spec.hazard.baseline.log_rise(xp, self._central_x, p)

    def cholesky(self, xp: Namespace, free: Free, pool: Pool) -> list[Loadings]:
        """Give the pool's effects for scaled covariates. Each ends with its own vector."""
        rows = []
        for i, vector in enumerate(pool.vectors):
            left, row = xp.take(free[pool.scale], np.array([i])), {}
            for j, name in enumerate(pool.correlations[:i]):
                partial = 2 * xp.take(free[name], np.array([i - j - 1])) - 1
                row[pool.vectors[j]] = left * partial
                left = left * xp.sqrt(1 - partial * partial)
            rows.append(row | {vector: left})
        return rows

    def loadings(self, xp: Namespace, free: Free, group: Group) -> list[Loadings]:
        """Give the group's effects on the user's scale, one for each of its columns."""
        scaled = self.cholesky(xp, free, self.pools[group.name])
        unscale = inverse(self._triangles[group.name])
        parts = [[(float(w), scaled[j]) for j, w in enumerate(row) if w] for row in unscale]
        for other, shift in self._shifts(group):
            effects = self.loadings(xp, free, other)
            for part, row in zip(parts, shift, strict=True):
                part += [(-float(w), effect) for w, effect in zip(row, effects, strict=True)]
        return [_combine(part) for part in parts]

    def reported(self, xp: Namespace, free: Free) -> dict[str, Reported]:
        """Give the variables that a fit shows, with their coordinates."""
        coefficients, result = self.coefficients(xp, free), {}
        for predictor in self.spec.predictors:
            terms = {f"{predictor.name}_term": [column.name for column in predictor.columns]}
            result[predictor.name] = Reported(coefficients[predictor.name], terms)
            if predictor.name == "log_variance" and not predictor.slots:
                result["variance"] = Reported(xp.exp(coefficients[predictor.name]), {})
        for name in self.spec.shared:
            ages = [
                self.spec.origin + x for x in self.spec.hazard.baseline.breaks(self.spec.origin)
            ]
            coords = {"cut": [round(age, 10) for age in ages]} if name == "steps" else {}
            result[name] = Reported(coefficients[name], coords)
        for group in self.spec.groups:
            result |= self._reported_group(xp, free, group, coefficients[group.name])
        return result

    @cached_property
    def labels(self) -> list[str]:
        """The name of each number in `reported`, such as ``level[sex=male]``."""
        free = {one.name: np.full(one.size, one.prior.quantile(0.5)) for one in self.unknowns}
        return [
            label
            for name, variable in self.reported(NUMPY, free).items()
            for label in element_names(name, variable.coords.values())
        ]

    def _reported_group(
        self, xp: Namespace, free: Free, group: Group, effects: list[Array]
    ) -> dict[str, Reported]:
        names, loadings = [column.name for column in group.columns], self.loadings(xp, free, group)
        terms = {f"{group.name}_term": names}

        def covariance(i: int, j: int) -> Array:
            return sum(w * loadings[j][k] for k, w in loadings[i].items() if k in loadings[j])

        sd = [xp.sqrt(covariance(i, i)) for i in range(len(names))]
        result = {f"{group.name}_sd": Reported(_vector(sd), terms)}
        if pairs := list(combinations(range(len(names)), 2)):
            values = [covariance(i, j) / (sd[i] * sd[j]) for i, j in pairs]
            coords = {f"{group.name}_pair": [f"{names[i]}, {names[j]}" for i, j in pairs]}
            result[f"{group.name}_corr"] = Reported(_vector(values), coords)
        levels: dict[str, list] = {group.dimension: list(group.factor.levels or ())}
        return result | {group.name: Reported(effects, levels | terms)}


def element_names(name: str, coords: Iterable[Iterable]) -> list[str]:
    """Name each element of a variable by its coordinates, in the order of its flat array."""
    return [f"{name}[{', '.join(map(str, at))}]" if at else name for at in product(*coords)]


def _combine(parts: list[tuple[float, Loadings]]) -> Loadings:
    total: Loadings = {}
    for factor, loadings in parts:
        for vector, weight in loadings.items():
            total[vector] = total.get(vector, 0) + factor * weight
    return total


def _vector(scalars: list[Array]) -> Array:
    return sum(unit * value for unit, value in zip(np.eye(len(scalars)), scalars, strict=True))
