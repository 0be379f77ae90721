"""The laws of a fit that no arguments of `Law` describe: with causes, a background or an entry."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.api.law import Law
from bayesfrail.data.mix import NO_COVARIATES
from bayesfrail.errors import DataError, warn_of
from bayesfrail.formulas.period import ENTRY
from bayesfrail.hazards.walked import by_draw
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.quantities.cautions.laws import law_past_the_years
from bayesfrail.quantities.comparisons import Pair
from bayesfrail.quantities.conditions import Ages, Options, ages_from
from bayesfrail.quantities.coverage import Coverage
from bayesfrail.quantities.population import Quantity
from bayesfrail.quantities.posterior import Posterior
from bayesfrail.quantities.profiles import given_cell, set_by_entry
from bayesfrail.quantities.stack import Stack
from bayesfrail.structure.draws import select
from bayesfrail.structure.spec import Spec
from bayesfrail.structure.views import AtProfile

type Profile = Mapping[str, Any] | pd.DataFrame | None


def is_composed(spec: Spec) -> bool:
    """Say whether a model's laws are of this kind."""
    return bool(spec.hazard.parts or spec.entry)


def composed_law(posterior: Posterior, draw: int | None, at: Profile) -> Law:
    """Give the law of one draw or of all."""
    return (_LawSinceEntry if posterior.spec.entry else _FittedLaw)(posterior, draw, at)


def refuse_composed(law: Law, purpose: str) -> None:
    """Refuse a law of this kind, for a purpose that takes one hazard of all deaths by age."""
    if isinstance(law, _FittedLaw):
        raise DataError(
            f"{purpose} must have one hazard of all deaths by age, and this one is of a model with "
            'cause=, background= or time="since_entry". Fit it without that.'
        )


class _FittedLaw(Law):
    """A fit at given covariates. With causes, each of its `parameters` is a dict over them."""

    def __init__(self, posterior: Posterior, draw: int | None, at: Profile) -> None:
        cell = given_cell(posterior.spec, at)
        coefficients, values, notes = posterior.for_cell(cell)
        evidence = posterior.evidence
        if evidence is not None:
            notes += law_past_the_years(evidence.coverage, posterior.spec, cell)
        warn_of(notes)
        spec = posterior.spec.as_period_table() if cell.period else posterior.spec
        self._title = posterior.spec.title
        self._hazard = spec.hazard
        self.baseline = spec.hazard.baseline
        self.frailty = spec.hazard.frailty
        self.origin = spec.origin
        self._observed = evidence.coverage.ages if evidence else None
        self._drawn = None
        people = isinstance(at, pd.DataFrame)

        if draw is not None:
            coefficients = select(coefficients, np.array([draw]))
        p = by_draw(
            spec.parameters(NUMPY, coefficients, values), posterior.size if draw is None else 1
        )
        index = (slice(None) if draw is None else 0, slice(None) if people else 0)
        shape = (posterior.size if draw is None else 1, len(values))
        self._p = {k: np.broadcast_to(v, shape)[index] if np.ndim(v) else v for k, v in p.items()}
        if draw is None:
            if evidence is not None:
                coverage = Coverage(evidence.coverage.ages, {}, {})
                evidence = replace(evidence, coverage=coverage, sparse=())
            alone = replace(
                posterior, coefficients=coefficients, mix=NO_COVARIATES, evidence=evidence
            )
            keys = [(person,) for person in range(len(values))] if people else [()]
            members = {
                key: replace(alone, spec=AtProfile.of(spec, values[[person]]))
                for person, key in enumerate(keys)
            }
            self._drawn = Stack(members, {"person": list(range(len(values)))} if people else {})

    @cached_property
    def parameters(self) -> dict[str, Any]:  # type: ignore[override]
        """The values by any draws and people, in a dict over any causes of death."""
        names = [name for parameter in self._hazard.declare() for name in parameter.entry_names]
        each = list(zip(self._hazard.causes, self._hazard.each_cause(self._p), strict=False))
        return {
            name: self._p[name] if name in self._p else {label: p[name] for label, p in each}
            for name in names
        }

    def __repr__(self) -> str:
        return f"Law of a fit: {self._title}"


class _LawSinceEntry(_FittedLaw):
    """It becomes a law of age once a question gives the age at entry."""

    def __init__(self, posterior: Posterior, draw: int | None, at: Profile) -> None:
        entry = posterior.spec.entry
        assert entry is not None
        if not isinstance(at, Mapping | pd.DataFrame | None):
            raise DataError(f"at= takes a dict or a DataFrame, not {type(at).__name__}.")
        self._whole = posterior, draw, {} if at is None else at
        # Any age will do to check the other covariates, and to describe the hazard.
        typical = posterior.entering_at(entry.middle)
        implied = entry.covariates(typical.spec.origin)
        super().__init__(typical, draw, _with(self._whole[2], implied))
        self.origin = 0.0

    @cached_property
    def parameters(self) -> dict[str, Any]:  # type: ignore[override]
        """None, as they depend on the age at entry."""
        return {}

    def _entering(self, age: Any) -> Law:
        ages = ages_from(0, "age", age)
        if ages.ndim:
            raise DataError(
                'With time="since_entry" a law takes one age at entry at a time. For several, use '
                "the fit's own quantities."
            )
        posterior, draw, at = self._whole
        posterior = posterior.entering_at(float(ages))
        given = {name: at[name] for name in at if name != ENTRY}
        if isinstance(at, pd.DataFrame):
            given = {k: v.iloc[0] if v.nunique() == 1 else None for k, v in given.items()}
        return _FittedLaw(posterior, draw, _with(at, set_by_entry(posterior.spec, given)))

    def _evaluate(self, quantity: Quantity, age: Ages, options: Options) -> Any:
        quantity.check_clock()
        return self._entering(age)._evaluate(quantity, age, options)

    def _compare(self, pair: Pair, quantity: Quantity, age: Ages, options: Options) -> Any:
        quantity.check_clock()
        if isinstance(pair.other, _LawSinceEntry):
            pair = pair._replace(other=pair.other._entering(age))
        return self._entering(age)._compare(pair, quantity, age, options)

    def simulate(self, n: int | None = None, **options: Any) -> pd.DataFrame:
        """Simulate people who all enter at one age, ``entry``."""
        if options.get("entry") is None:
            raise DataError('With time="since_entry", give the one age at entry as entry=.')
        return self._entering(options["entry"]).simulate(n, **options)


def _with(at: Mapping[str, Any] | pd.DataFrame, values: dict[str, Any]) -> Profile:
    return at.assign(**values) if isinstance(at, pd.DataFrame) else {**at, **values}
