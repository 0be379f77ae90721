"""Posteriors that are evaluated together, such as one for each stratum, and their comparisons."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.data.covariate_distribution import CovariateDistribution
from bayesfrail.data.table import one_number
from bayesfrail.errors import DataError, Diagnostic, largest, listed, suggestion, warn_of
from bayesfrail.formulas.period import ENTRY
from bayesfrail.inference.samplers import PRIORS
from bayesfrail.prediction.averaging import Side
from bayesfrail.prediction.conditions import (
    Ages,
    Conditions,
    Options,
    Quantity,
    ages_from,
    names_by,
    names_set,
)
from bayesfrail.prediction.evaluation import Examine, estimate
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.prediction.profiles import Profiles, covariate_name, set_by_entry
from bayesfrail.results.estimate import Estimate, derived

_KEPT = "The name {!r} is kept for a dimension of this result. Rename that column or dimension."


@dataclass(frozen=True, eq=False)
class Stack:
    """Posteriors with the same covariates, whose draws go together one by one.

    A fit is a stack of one, with no dimension.

    Attributes
    ----------
    members
        By their labels on `dims`.
    dims
        The labels of each dimension that results get.
    own_distributions
        What ``over="within"`` means, where each member has rows of its own.
    """

    members: Mapping[tuple, Posterior]
    dims: Mapping[str, list] = field(default_factory=dict)
    own_distributions: Mapping[tuple, CovariateDistribution] | None = None

    @classmethod
    def along(
        cls,
        dim: str,
        members: Mapping[str, Posterior],
        own_distributions: Mapping[str, CovariateDistribution] | None = None,
    ) -> "Stack":
        """Stack labelled posteriors along a new dimension, paired with the first one's draws."""
        pairing = next(iter(members.values())).draw_set.digest
        paired = {(label,): replace(member, pairing=pairing) for label, member in members.items()}
        by_key = {
            (label,): distribution for label, distribution in (own_distributions or {}).items()
        }
        return cls(paired, {dim: list(members)}, by_key or None)

    @property
    def first(self) -> Posterior:
        """The first member."""
        return next(iter(self.members.values()))

    def entering_at(self, age: float) -> "Stack":
        """Return it for those who enter at an age."""
        members = {key: member.entering_at(age) for key, member in self.members.items()}
        return replace(self, members=members)

    def each(self, compute: Callable[[Posterior], Estimate]) -> Estimate:
        """Compute something of each member, and join the results."""
        return _joined([compute(member) for member in self.members.values()], self.dims, {})


class Question(NamedTuple):
    """A stack, and in a comparison the values that set its side apart."""

    stack: Stack
    at: Mapping[str, Any]


def answer(
    questions: Sequence[Question],
    quantity: Quantity,
    age: Ages,
    options: Options,
    examine: Examine | None = None,
) -> Estimate:
    """Return a quantity of one stack, or a comparison of two, with what ``examine`` finds in it."""
    options = {**options, "by": names_by(options)}  # which may be an iterator
    if any(stack.first.spec.time_scale.since_entry for stack, _ in questions):
        joined, findings = _by_entry_age(questions, quantity, age, options, examine)
    elif _is_at_age(options) and np.ndim(age):  # each age has people of its own
        by_age = [
            _of_all_members(questions, quantity, [one], options, examine)
            for one in ages_from(0, "age", age)
        ]
        joined = derived(by_age[0][0], draws=xr.concat([part.draws for part, _ in by_age], "age"))
        findings = [finding for _, part in by_age for finding in part]
    else:
        joined, findings = _of_all_members(questions, quantity, age, options, examine)
    diagnostics = largest(findings)
    if any(stack.first.provenance != PRIORS for stack, _ in questions):  # priors claim nothing
        warn_of(diagnostics)
    return derived(joined, notes=(*joined.notes, *diagnostics))


def _is_at_age(options: Options) -> bool:
    return isinstance(over := options.get("over"), str) and over == "at_age"


def _by_entry_age(
    questions: Sequence[Question],
    quantity: Quantity,
    age: Ages,
    options: Options,
    examine: Examine | None,
) -> tuple[Estimate, list[Diagnostic]]:
    """Answer for those who enter at each age in turn, or for those who enter at ``mix_age``."""
    quantity.check_since_entry()

    def entering(entry: float, ages: Ages) -> tuple[Estimate, list[Diagnostic]]:
        asked = [Question(stack.entering_at(entry), at) for stack, at in questions]
        return _of_all_members(asked, quantity, ages, options, examine)

    ages = ages_from(0, "age", age)
    if options.get("mix_age") is not None:
        entry = one_number("mix_age", options["mix_age"])
        if ages.min() < entry:
            raise DataError(
                f'With time="since_entry", mix_age={entry:g} is the age at entry. Ask about ages '
                "from then on."
            )
        joined, findings = entering(entry, age)
        whom, advice = f"For people who entered at age {entry:g}", ""
    else:
        by_age = [entering(float(entry), [entry] if ages.ndim else entry) for entry in ages.ravel()]
        joined = by_age[0][0]
        if ages.ndim:
            joined = derived(joined, draws=xr.concat([part.draws for part, _ in by_age], "age"))
        findings = [finding for _, part in by_age for finding in part]
        whom = "For people who enter at that age"
        advice = " For a later one, give the entry as mix_age=."
    scales = (stack.first.spec.time_scale for stack, _ in questions)
    names = {restated.name for scale in scales for restated in scale.restated} - {ENTRY}
    advice += f" The age at entry sets {' and '.join(sorted(names))}." if names else ""
    note = Diagnostic("assumption", f"{whom}.{advice}", caption=whom, defining=True)
    return derived(joined, notes=(note, *joined.notes)), findings


def _of_all_members(
    questions: Sequence[Question],
    quantity: Quantity,
    age: Ages,
    options: Options,
    examine: Examine | None,
) -> tuple[Estimate, list[Diagnostic]]:
    """Return the estimate over the stacks' dimensions, and what the checks found in it."""
    named = names_set(options)
    spread, fixed, options = _dimensions(questions, options)
    checked: dict[tuple, _CheckedQuestion] = {}

    def side(number: int, labels: Mapping[str, Any]) -> Side:
        stack, at = questions[number]
        # What is a dimension of one side may be a covariate of the other, and is then set for it.
        covariates = {
            dim: labels[dim] for dim in named if dim in labels and dim in stack.first.spec.columns
        }
        key = (number, *covariates.items())
        if key not in checked:
            checked[key] = _CheckedQuestion(
                Question(stack, {**at, **covariates}), quantity, age, options
            )
        return checked[key].side(labels)

    results = []
    findings = []
    count = prod(map(len, spread.values()))
    for combination in product(*spread.values()):
        labels = dict(zip(spread, combination, strict=True)) | fixed
        sides = [side(number, labels) for number in range(len(questions))]
        result, of_result = estimate(sides, quantity, options, count, examine)
        results.append(result)
        findings += of_result
    return _joined(results, spread, fixed), findings


def _dimensions(
    questions: Sequence[Question], options: Options
) -> tuple[dict[str, list], dict[str, Any], Options]:
    """Take the stacks' dimensions out of ``at`` and ``by``. Return them as spread or fixed."""
    at = options.get("at")
    by_names = names_by(options)
    asked = dict(at) if isinstance(at, Mapping) else {}
    spread: dict[str, list] = {}
    fixed = {}
    for stack, compared in questions:
        for dim, labels in stack.dims.items():
            if dim in stack.first.spec.columns and dim in {*asked, *by_names, *compared}:
                raise DataError(_KEPT.format(dim))
            if dim in compared and dim in asked:
                raise DataError(f"The comparison sets {dim!r}, so leave that out of at=.")
            wanted = compared.get(dim, asked.get(dim, labels))
            chosen = [_label(dim, label, labels) for label in np.ravel(np.array(wanted, object))]
            if dim in compared:
                continue
            if not chosen:
                raise DataError(f"at= has no value of {dim!r}. Give some, or leave it out.")
            if not pd.api.types.is_list_like(wanted):
                fixed[dim] = chosen[0]
            elif set(spread.setdefault(dim, chosen)) != set(chosen):
                raise DataError(
                    f"The two sides have different levels of {dim!r}: {listed(spread[dim], 6)} "
                    f"and {listed(chosen, 6)}. Choose those that both have, with at=."
                )
    taken = {*spread, *fixed}
    options = options.copy()
    if taken & set(asked):
        options["at"] = {name: value for name, value in asked.items() if name not in taken}
    if taken & set(by_names):
        options["by"] = [name for name in by_names if name not in taken]
    return spread, fixed, options


def _label(dim: str, label: Any, labels: list) -> Any:
    if label not in labels:
        raise DataError(
            f"{dim!r} has no level {label!r} here.{suggestion(label, labels)} "
            f"Use one of {listed(labels)}."
        )
    return labels[labels.index(label)]


class _CheckedQuestion:
    """A question whose arguments have been checked, once for all members of its stack."""

    def __init__(self, question: Question, quantity: Quantity, age: Ages, options: Options) -> None:
        self._stack, self._at = question
        stack = self._stack
        spec = self._stack.first.spec
        conditions = Conditions.read(spec.hazard, spec.origin, age, options, spec.span.oldest)
        self._conditions = replace(conditions, prevalence=quantity.prevalence)
        quantity.check(options)
        self._compared = {
            covariate_name(spec, name): value
            for name, value in self._at.items()
            if name not in stack.dims
        }
        options, at = options.copy(), options.get("at")
        if isinstance(at, Mapping | None):
            given = {**(at or {}), **self._compared}
            self._compared |= set_by_entry(spec, given, names_by(options))
        if self._compared and isinstance(at, Mapping | None):
            if both := [name for name in self._compared if name in (at or {})]:
                raise DataError(f"The comparison sets {listed(both)}, so leave that out of at=.")
            options["at"] = {**(at or {}), **self._compared}
        over = options.get("over")
        self._within = (
            stack.own_distributions is not None and isinstance(over, str) and over == "within"
        )
        self._at_age = _is_at_age(options)
        if self._within or self._at_age:
            del options["over"]
        self._profiles = Profiles.read(spec, stack.first.distribution, options)
        if self._within and not self._profiles.averaged:
            raise DataError("over= cannot be used: no covariate is left to average. Leave it out.")

    def side(self, labels: Mapping[str, Any]) -> Side:
        """Return the member that has these labels, or those that the comparison sets."""
        stack, profiles = self._stack, self._profiles
        key = tuple(self._at.get(dim, labels.get(dim)) for dim in stack.dims)
        member = stack.members[key]
        if self._within and stack.own_distributions is not None:
            distribution = stack.own_distributions[key]
            source = distribution.named(f"each {' and '.join(stack.dims)}'s own distribution")
            profiles = replace(profiles, distribution=distribution, source=source)
        conditions = self._conditions
        if self._at_age and profiles.averaged:
            at_risk = member.data_support.at_risk if member.data_support else None
            if at_risk is None:
                raise DataError(
                    'over="at_age" needs a model that was fitted to rows which are still at hand. '
                    'Save a fit with rows=True, or use over="within" for the people of all ages.'
                )
            age = conditions.ages.min() if conditions.mix_age is None else conditions.mix_age
            near = at_risk.near(age, member.spec)
            share = len(near.shares) / len(at_risk.first)
            profiles = profiles.of_own_groups(near, "at that age", share)
        if member.spec.hazard.frailty is None:  # then everyone is the individual asked for
            conditions = replace(conditions, frailty=None, frailty_quantile=None)
        conditions = replace(conditions, hazard=member.spec.hazard)
        return Side(
            member, profiles, conditions, self._compared, dict(zip(stack.dims, key, strict=True))
        )


def _joined(
    results: list[Estimate], spread: Mapping[str, list], fixed: Mapping[str, Any]
) -> Estimate:
    """Join results, in which the last of ``spread`` changes fastest."""
    first = results[0].draws
    if not spread and not fixed:
        return results[0]
    if taken := [dim for dim in (*spread, *fixed) if dim in first.coords]:
        raise DataError(_KEPT.format(taken[0]))
    values = np.stack([result.draws.to_numpy() for result in results], axis=2)
    shape = (*first.shape[:2], *map(len, spread.values()), *first.shape[2:])
    dims = (*first.dims[:2], *spread, *first.dims[2:])
    coords: dict[Any, Any] = {**first.coords, **spread, **fixed}
    return derived(results[0], draws=xr.DataArray(values.reshape(shape), coords, dims, first.name))
