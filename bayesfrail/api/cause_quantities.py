"""The quantities that say what people die of, what a disease costs, and how healthy they are."""

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from bayesfrail.api.quantities import Quantities
from bayesfrail.errors import DataError
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.prediction import by_cause
from bayesfrail.prediction.conditions import (
    ENDS_AT_TO,
    Ages,
    Options,
    Quantity,
    last_age,
    later_ages,
    require_parts,
)
from bayesfrail.prediction.population import Population, along
from bayesfrail.prediction.prevalence import Prevalence, healthy_years

UNSPLIT = dict.fromkeys(("close_with", "close_at"), "known rates are not split by cause")
_REMOVES = {"without": "it removes deaths itself"}


class ModelOutline(NamedTuple):
    """What a quantity may need to know of a model: its hazard, and the names of its groups."""

    hazard: Hazard
    groups: tuple[str, ...]


class CauseQuantities[Result](Quantities[Result]):
    """The quantities that need causes of death, a population's rates or a prevalence."""

    @abstractmethod
    def _outline(self) -> ModelOutline:
        """Return the model's hazard and the names of its groups."""

    def cumulative_incidence(
        self, age: Ages, to: Ages | None = None, **options: Unpack[Options]
    ) -> Result:
        """Return the probability of dying of each cause, for someone who is alive at an age.

        With μₖ the hazard of cause k, and S the survival from all causes::

            Fₖ = ∫ μₖ(t)·S(t)/S(age) dt,   from age to `to`

        With `survival` they sum to 1. Over a ``background``, the causes are the ``"excess"`` and
        the ``"population"``, and these are the crude probabilities of death.

        Parameters
        ----------
        age : float or list of float
        to : float or list of float, optional
            The age by which they have died. By default it is the end of life.
        **options
            As in `life_expectancy`, without `max_age` and `close_with`.

        Returns
        -------
        Estimate or Series
            By ``cause``. Its ``plot()`` stacks the causes, and ``sum()`` adds them up.
        """
        labels = require_parts(self._outline().hazard.parts, "cumulative_incidence()")
        for_life = to is None or (isinstance(to, float) and to == np.inf)
        ends = np.array(np.inf) if for_life else later_ages(age, to)
        quantity = Quantity(
            "lifetime probability of dying" if for_life else "cumulative incidence",
            "",
            partial(by_cause.cumulative_incidence, ends=ends, labels=labels),
            ({} if for_life else {"to": ends}) | {CAUSE: list(labels)},
            tolerance=1e-7,
            refuses=ENDS_AT_TO | UNSPLIT,
            table=True,
            split_over=CAUSE,
            from_own_age=for_life,
        )
        return self._evaluate(quantity, age, options)

    def years_lost(self, age: Ages, **options: Unpack[Options]) -> Result:
        """Return the years before `max_age` that each cause takes from those alive at an age.

        With Fₖ the `cumulative_incidence` (Andersen 2013)::

            lostₖ = ∫ Fₖ(t) dt,   from age to max_age

        With the life expectancy up to `max_age`, they sum to ``max_age − age``. They are not the
        years that removing a cause would gain; for those, pass ``without=`` to `life_expectancy`.

        Parameters
        ----------
        age : float or list of float
        **options
            As in `life_expectancy`, without `close_with`. `max_age` is needed.

        Returns
        -------
        Estimate or Series
            By ``cause``, in years.
        """
        labels = require_parts(self._outline().hazard.parts, "years_lost()")
        if last_age(options) == np.inf:
            raise DataError(
                "Years are lost before some age, so give one, as in years_lost(65, max_age=90)."
            )
        compute = partial(by_cause.years_lost, labels=labels)
        coords = {CAUSE: list(labels)}
        quantity = Quantity(
            "years of life lost",
            "years",
            compute,
            coords,
            refuses=UNSPLIT,
            table=True,
            split_over=CAUSE,
            from_own_age=True,
        )
        return self._evaluate(quantity, age, options)

    def _require_background(self, purpose: str) -> None:
        if not self._outline().hazard.known:
            raise DataError(
                f"{purpose} sets patients against a population, and this model has none. Pass its "
                "death rates as bf.Model(..., background=bf.Rates(...))."
            )

    def relative_survival(self, age: Ages, to: Ages, **options: Unpack[Options]) -> Result:
        """Return patients' survival from one age to another, over that of the population.

        For one profile, with H the integral of the excess hazard::

            R = S(to)/S_population(to) = e^(−H)

        Over a covariate distribution it is the mean of the profiles' R, which is their net
        survival.

        Parameters
        ----------
        age, to : float or list of float
            In years. With ``time="since_entry"``, `age` is the age at entry.
        **options
            As in `life_expectancy`, without `max_age` and `close_with`.
        """
        self._require_background("relative_survival()")
        ends = later_ages(age, to)
        quantity = Quantity(
            "relative survival",
            "",
            lambda people: along(ends, people.without(lambda component: component.known).survival),
            {"to": ends},
            tolerance=1e-12,
            refuses=ENDS_AT_TO | _REMOVES | UNSPLIT,
            notes=("Net survival: as if the excess were the only way to die.",),
        )
        return self._evaluate(quantity, age, options)

    def loss_of_life(self, age: Ages, **options: Unpack[Options]) -> Result:
        """Return the life expectancy that patients lose, beside people like them in the population.

        ::

            loss = ∫ S_population(t) dt − ∫ S_population(t)·R(t) dt

        where R is the `relative_survival`. It is never negative. Its notes say how much of it lies
        past the longest follow-up.

        Parameters
        ----------
        age : float or list of float
            In years. With ``time="since_entry"``, the age at entry.
        **options
            As in `life_expectancy`. ``at={"period": 2005}`` takes that year's population rates
            for life, and ``at={"cohort": 1945}`` those that a cohort meets. By default the period
            is the data's mean year.
        """
        self._require_background("loss_of_life()")
        quantity = Quantity(
            "loss of life expectancy", "years", _loss, refuses=_REMOVES, is_loss=True
        )
        return self._evaluate(quantity, age, options)

    def health_expectancy(
        self, age: Ages, *, prevalence: pd.DataFrame, **options: Unpack[Options]
    ) -> Result:
        """Return the years in good health that remain to those alive at an age.

        By Sullivan's method, with L the years lived in a band of age and π the share in poor
        health there::

            healthy years = Σ (1 − π)·L

        Parameters
        ----------
        age : float or list of float
        prevalence : DataFrame
            The ``age`` at which each band starts, and its ``prevalence`` of poor health, from 0 to
            1. The last band is open. With ``surveyed``, the number of people asked, the interval
            includes the survey's variance π(1 − π)/surveyed. Columns that are named as the model's
            covariates give each group its own prevalence.
        **options
            As in `life_expectancy`.

        Returns
        -------
        Estimate or float
            In years. Subtract it from `life_expectancy` for the years in poor health.
        """
        table = Prevalence.read(prevalence, self._outline().groups)
        compute: Any = partial(healthy_years, prevalence=table)
        quantity = Quantity(
            "healthy life expectancy",
            "years",
            compute,
            notes=table.notes(last_age(options)),
            prevalence=table,
        )
        return self._evaluate(quantity, age, options)


def _loss(people: Population) -> np.ndarray:
    population = people.without(lambda component: not component.known)
    return np.maximum(population.years_lived() - people.years_lived(), 0)
