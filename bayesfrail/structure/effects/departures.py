"""What ``by=`` adds to a walk: each group's own departure from it.

A departure is a smooth process that returns to 0, plus a shock that lasts one year. So groups
draw apart and together for decades, but never without bound. What lasts for ever is their own
term in the formula, such as ``sex``.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesfrail.data.table import Label
from bayesfrail.formulas.columns import Learner
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.parser import Formula, Special
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.structure.dynamics import MOST_AHEAD, group_deviation
from bayesfrail.structure.effects.base import Coefficients, Reported, Scaling
from bayesfrail.structure.effects.grouped import Grouped, group_dimension
from bayesfrail.structure.effects.walking import Walking
from bayesfrail.structure.unknowns import Free


@dataclass(frozen=True)
class Departures(Walking):
    """Its coefficients are one vector, over the years of one group after another.

    With new groups or later years they are a list, with an array for each group.

    Attributes
    ----------
    centred
        Whether the formula gives each group a term that lasts.
    """

    factor: Factor
    centred: bool

    kind = "departures"
    keywords = ()  # a walk with by= brings it

    @classmethod
    def of(cls, walk: Walking, term: Special, learner: Learner, formula: Formula) -> Self:
        """Make it for the groups of a walk's term."""
        factor = learner.factor(term.by, grouping=True)
        name = f"{walk.name}_by_{factor.name}".replace("/", "_")
        centred = _lasts(factor, formula, learner)
        years = walk.period, walk.first, walk.last
        processes = group_deviation(centred=centred)
        return cls(name, walk.parameter, *years, processes, walk.early_years, factor, centred)

    @classmethod
    def learn(cls, parameter: Parameter, term: Special, learner: Learner) -> Self:
        """Refuse, as no term asks for it alone."""
        raise TypeError("Departures are made by Departures.of, from their walk.")

    @property
    def groups(self) -> Factor:
        """Its factor."""
        return self.factor

    def coefficients(
        self, xp: Namespace, free: Free, scaling: Scaling, done: Coefficients
    ) -> Array:
        """Give the departures in the data's years."""
        return self._in_the_data(xp, free)

    def report(
        self, xp: Namespace, free: Free, scaling: Scaling, coefficients: Array
    ) -> dict[str, Reported]:
        """Give them by year and group."""
        coords: dict[str, list] = {
            PERIOD: list(range(self.first, self.last + 1)),
            group_dimension(self.factor): list(self.factor.levels or ()),
        }
        places = np.arange(self.paths * self.years).reshape(self.paths, -1)
        by_group = [xp.take(coefficients, index) for index in places]
        return {self.name: Reported(by_group, coords, by_group=True)}

    def read(self, reported: np.ndarray) -> Array:
        """Give one vector in each draw."""
        return reported.swapaxes(1, 2).reshape(len(reported), -1)

    def _by_group(self, coefficients: Array) -> list[np.ndarray]:
        listed = isinstance(coefficients, list)
        return list(coefficients) if listed else np.split(coefficients, self.paths, axis=1)

    def with_new_levels(
        self, factor: Factor, labels: list[Label], coefficients: Array, free: Free, scaling: Scaling
    ) -> Array:
        """Draw the departures of new groups, with all of their future."""
        if factor != self.factor:
            return coefficients
        years = self.years + MOST_AHEAD
        return [*self._by_group(coefficients), *(self._drawn(free, x, None, years) for x in labels)]

    def with_future(self, until: int, values: np.ndarray, coefficients: Array, free: Free) -> Array:
        """Let those of the rows' groups go on."""
        paths = self._by_group(coefficients)
        asked = set(values[:, self.factor.slot])
        for group, label in enumerate(self.factor.levels or ()):
            if group in asked:
                later = self._drawn(free, label, group, until - self.first + 1)[:, self.years :]
                paths[group] = np.hstack([paths[group], later])
            else:  # so that it cannot be read by mistake
                paths[group] = paths[group][:, :0]
        return paths


def _lasts(groups: Factor, formula: Formula, learner: Learner) -> bool:
    """Say whether some term of a formula gives each of these groups a value of its own."""
    pooled = (term for term in formula.specials if term.keyword in Grouped.keywords)
    found = [[learner.factor(term.by, grouping=True)] for term in pooled if () in term.terms]
    plain = ([learner.factor((piece,)) for piece in term] for term in formula.terms)
    two = len(groups.levels or ()) == 2  # which a number tells apart too
    found += [factors for factors in plain if two or all(factor.levels for factor in factors)]
    return set(groups.columns) in (
        {name for f in factors for name in f.columns} for factors in found
    )
