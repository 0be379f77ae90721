"""The sampling error of a survey's mix of covariates, which an average over that mix inherits.

Another sample would have other means of the design's columns f. Their design-based covariance is
C = LL'. In a cell of a result, let g be the regression of the log hazard on those columns of f that
are averaged. To first order the mix's error then acts as a shift of the level, in each draw::

    δ = g'·L·z,    z standard normal

A group's own mix rests on its share s of the sample, so its δ is divided by √s and has its own z.
"""

import hashlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from bayesfrail.formulas.columns import matrix, slots_of
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.triangles import upper
from bayesfrail.quantities.profiles import Cell
from bayesfrail.structure.design import Design
from bayesfrail.structure.draws import count_draws, mean_of
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import Spec


@dataclass(frozen=True, eq=False)
class MixError:
    """Holds L', with a column for each of the `features`."""

    root: np.ndarray

    @classmethod
    def of(cls, design: Design, coefficients: Coefficients) -> "MixError | None":
        """Measure it between a survey's sampling units. Other data are their own population."""
        survey = design.data.survey
        if survey is None or not design.spec.factors:
            return None
        shares = design.data.shares / design.data.shares.sum()
        sums = [
            np.bincount(survey.unit, shares * (column - shares @ column), len(survey.stratum))
            for _, column in features(design.spec, mean_of(coefficients), design.values)
        ]
        return cls(upper(survey.deviations(np.array(sums)).T)) if sums else None

    def shifts(
        self,
        spec: Spec,
        coefficients: Coefficients,
        cell: Cell,
        averaged: Collection[str],
        seed: str,
    ) -> np.ndarray | None:
        """Give δ. The same ``seed`` gives the same z, so that results stay paired."""
        typical = mean_of(coefficients)
        varying = {
            factor.slot + j
            for factor in spec.factors
            if set(factor.columns) <= set(averaged)
            for j in range(factor.width)
        }
        found = list(features(spec, typical, cell.values))
        used = [j for j, (slots, _) in enumerate(found) if slots <= varying]
        if not used:
            return None
        f = np.column_stack([found[j][1] for j in used])
        x = np.array([spec.span.central - spec.origin])
        mortality = spec.mortality(NUMPY, typical, cell.values)
        log_hazard = np.broadcast_to(mortality.log_baseline(x)[0], len(f))
        weights = np.sqrt(cell.shares)
        centred = (f - cell.shares @ f) * weights[:, None]
        sizes = np.linalg.norm(centred, axis=0) + 1e-9 * np.abs(f).max(axis=0) + 1e-300
        target = (log_hazard - cell.shares @ log_hazard) * weights
        g = np.linalg.lstsq(centred / sizes, target, rcond=1e-6)[0] / sizes
        rng = np.random.default_rng(list(hashlib.sha256(seed.encode()).digest()))
        z = rng.normal(size=(count_draws(coefficients), len(self.root)))
        return (z - z.mean(axis=0)) @ (self.root[:, used] @ g) / np.sqrt(cell.share)


def features(
    spec: Spec, typical: Coefficients, values: np.ndarray
) -> Iterator[tuple[set[int], np.ndarray]]:
    """Give each plain column and each added effect's value by row, after the slots it reads."""
    for column in dict.fromkeys(c for effect in spec.fixed for c in effect.columns if c.parts):
        yield slots_of([column]), matrix((column,), values)[:, 0]
    for effect, submodel in product(spec.added, spec.submodels):
        if effect.parameter.elements is None and (
            effect in submodel.added or effect.parameter.common
        ):
            coefficients = submodel.transition.view(typical)[effect.name]
            on_rows = effect.on_rows(NUMPY, coefficients, effect.inputs(values))
            yield effect.slots, np.broadcast_to(on_rows[0], len(values))
