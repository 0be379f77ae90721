"""How rows belong together: spells in a person, people in a cluster, and a survey's design."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.table import Table
from bayesfrail.errors import DataError, DataWarning, Diagnostic, listed

# Ages that were rounded or converted may miss each other by this many years and still meet.
_TOUCHING = 1e-8
_SINGLE_PRECISION = float(np.finfo(np.float32).eps)


class Spells(NamedTuple):
    """People's rows in order of age."""

    person: np.ndarray  # numbered from 0
    order: np.ndarray  # the rows, sorted by person and then age
    previous: np.ndarray  # each row's predecessor in its person; itself for a first spell
    after_gap: np.ndarray  # whether unobserved time comes between the two


def rounding_slack(largest: float) -> float:
    """Return the years by which times up to this size may miss each other, and still meet.

    Stata stores numbers in single precision, and a later change of type does not undo that.
    """
    return max(_TOUCHING, 2 * _SINGLE_PRECISION * largest)


def link_spells(
    table: Table, name: str, entry: np.ndarray, exit: np.ndarray, died: np.ndarray, slack: float
) -> Spells:
    """Sort each person's rows, and refuse overlaps and rows after a death."""
    person = table.codes(name)
    order = np.lexsort((died, exit, entry, person))
    previous = np.arange(len(order))
    follows = person[order[1:]] == person[order[:-1]]
    previous[order[1:][follows]] = order[:-1][follows]
    later = previous != np.arange(len(order))
    table.refuse(
        later & (entry < exit[previous] - slack),
        f"A spell starts before the previous spell with the same {name!r} ends",
        "A person's spells cannot overlap: correct the ages or remove duplicates. "
        "For relatives, or repeated events that share a frailty, use cluster= in place of id=.",
        [name],
    )
    table.refuse(
        later & died[previous],
        f"A spell follows the death of the person with the same {name!r}",
        "Mark the death only in each person's last spell.",
        [name],
    )
    return Spells(person, order, previous, later & (entry > exit[previous] + slack))


def varies_within(units: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Mark each row whose value, or row of values, differs from another's in its unit."""
    per_unit = np.empty((units.max() + 1, *values.shape[1:]), dtype=values.dtype)
    per_unit[units] = values
    differs = (values != per_unit[units]).reshape(len(units), -1).any(axis=1)
    return np.bincount(units, differs)[units] > 0


def read_clusters(table: Table, name: str, spells: Spells | None) -> np.ndarray:
    """Number the clusters from 0. A person whose cluster is missing has one to themselves."""
    codes = pd.factorize(table.frame[table.find(name)])[0]
    person = np.arange(len(table)) if spells is None else spells.person
    return pd.factorize(np.where(table.is_complete([name]), codes, -1 - person))[0]


def check_spells_in_clusters(
    table: Table, spells: Spells, cluster: np.ndarray, id_name: str, cluster_name: str
) -> None:
    """Refuse a person who is in two clusters, or who was unobserved between two spells."""
    table.refuse(
        varies_within(spells.person, cluster),
        f"Column {cluster_name!r} changes within a person",
        "A person has one frailty, and so belongs to one cluster.",
        [id_name, cluster_name],
    )
    table.refuse(
        spells.after_gap,
        f"A gap comes before a spell of the same {id_name!r}",
        "With cluster=, surviving a gap tells about relatives at moments that ages alone "
        "cannot place. If the person's death would have been recorded, close the gap; "
        "otherwise keep only the spells before it.",
        [id_name],
    )


def spells_as_relatives(
    name: str, cluster: np.ndarray, entry: np.ndarray, exit: np.ndarray, died: np.ndarray
) -> Iterator[Diagnostic]:
    """Warn if most clusters' rows follow on from each other, as one person's spells do."""
    order = np.lexsort((exit, entry, cluster))
    earlier, later = order[:-1], order[1:]
    together = cluster[earlier] == cluster[later]
    abut = np.abs(entry[later] - exit[earlier]) <= rounding_slack(exit.max())
    if together.any() and np.mean((abut & ~died[earlier])[together]) > 0.5:
        brief = f"The rows of each {name!r} look like one person's spells, but count as relatives."
        yield Diagnostic(
            "spells_as_relatives",
            f"{brief} Most start where the previous one ends without a death. That makes the "
            f'frailty variance, the slope and the effects too large. Pass id="{name}" in place of '
            "cluster=.",
            DataWarning,
            brief=brief,
        )


class SurveyDesign(NamedTuple):
    """Sampling units within strata, taken as drawn with replacement."""

    unit: np.ndarray  # of each row, numbered from 0 across all strata
    stratum: np.ndarray  # of each unit

    @property
    def degrees_of_freedom(self) -> int:
        """Units less strata."""
        return len(self.stratum) - len(np.unique(self.stratum))

    def deviations(self, sums: np.ndarray) -> np.ndarray:
        """Return the D for which DD' is the design-based covariance of totals, from sums by unit.

        With n units in a stratum, it holds (sum − the stratum's mean)·√(n/(n − 1)).
        """
        n = np.bincount(self.stratum)[self.stratum]
        means = np.array([np.bincount(self.stratum, row)[self.stratum] for row in sums]) / n
        return (sums - means) * np.sqrt(n / (n - 1))


def read_design(
    table: Table, strata: str | None, psu: str | None, units: np.ndarray
) -> SurveyDesign:
    """Number the sampling units. Without ``psu``, each of the independent ``units`` is one."""
    stratum = np.zeros(len(table), dtype=int) if strata is None else table.codes(strata)
    within = units if psu is None else table.codes(psu)
    unit, first = pd.factorize(stratum * (within.max() + 1) + within)
    design = SurveyDesign(unit, first // (within.max() + 1))
    alone = np.bincount(design.stratum)[stratum] < 2
    if alone.any():
        where = "the sample"
        if strata is not None:
            where = (
                f"each of the strata {listed(table.column(strata)[alone].unique())} of {strata!r}"
            )
        raise DataError(
            f"There is only one sampling unit in {where}, so its variance cannot be estimated. "
            "Merge such a stratum with a neighbour."
        )
    return design
