"""The oracle for hazards that have no closed form: a shape, a spline or a standard."""

import re
from dataclasses import dataclass

import numpy as np
from oracle import Oracle
from scipy.interpolate import CubicSpline

import bayesfrail as bf

_U, _W = np.polynomial.legendre.leggauss(12)
_U, _W = (_U + 1) / 2, _W / 2


def natural(knots, values):
    """SciPy's natural cubic spline, continued in a straight line."""
    spline = CubicSpline(knots, values, bc_type="natural")

    def at(age):
        inside = np.clip(age, knots[0], knots[-1])
        return spline(inside) + spline(inside, 1) * (age - inside)

    return at


@dataclass(frozen=True)
class Curved(Oracle):
    """Its values may hold ``shape[knot, term]``, and those of a spline. H is by quadrature."""

    def _shape(self):
        curves = {}
        for key, value in self.values.items():
            if match := re.fullmatch(r"shape\[([\d.]+), (\w+)\]", key):
                curves.setdefault(match[2], {})[float(match[1])] = value
        return curves

    def _law(self, df):
        """The hazard without a shape, and the ages at which it has a kink or a jump."""
        baseline = self.baseline
        if not isinstance(baseline, bf.Spline | bf.Standard):
            return Oracle.curves(self, df)[0], list(getattr(baseline, "cuts", ()))
        straight = Oracle(bf.Gompertz(), None, self.values, self.origin).curves(df)[0]
        if isinstance(baseline, bf.Spline):
            knots = baseline.knots
            rise = natural(knots, [0, *(self.values[f"spline[{knot}]"] for knot in knots[1:])])
            return lambda age: straight(age) * np.exp(rise(age)), list(knots)
        ages, rates = baseline.rates.ages, np.array(baseline.rates.rates)
        row = df["male"].to_numpy() if len(rates) > 1 else 0
        return lambda age: straight(age) * rates[row, np.digitize(age, ages) - 1], list(ages)

    def curves(self, df):
        law, kinks = self._law(df)
        shape = self._shape()
        splines = {term: natural(list(at), list(at.values())) for term, at in shape.items()}
        columns = {term: 1 if term == "Intercept" else df[term].to_numpy() for term in shape}

        def h(age):
            inside = np.maximum(age, min(shape.get("Intercept", [0])))  # f is flat before
            return law(age) * np.exp(sum(columns[term] * f(inside) for term, f in splines.items()))

        near_origin = self.origin + 0.3 ** np.arange(8)
        edges = np.unique([*kinks, *shape.get("Intercept", ()), *near_origin, *range(0, 141, 10)])
        edges = np.append(self.origin, edges[edges > self.origin])

        def H(age):
            age = np.broadcast_to(age, len(df))
            ends = np.minimum(edges[:, None], age)
            widths = np.diff(ends, axis=0)
            nodes = ends[:-1] + _U[:, None, None] * widths
            return np.sum(_W[:, None, None] * widths * h(nodes), axis=(0, 1))

        return h, H
