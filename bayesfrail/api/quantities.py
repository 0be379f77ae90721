"""The quantities that a fit and a law both have."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from bayesfrail.data.table import numbers, one_number
from bayesfrail.errors import DataError, Diagnostic, listed
from bayesfrail.plots.drawable import QuantityName
from bayesfrail.prediction import lifespan
from bayesfrail.prediction.conditions import (
    AT_ONE_AGE,
    ENDS_AT_TO,
    LIFE_EXPECTANCY,
    Ages,
    Options,
    Quantity,
    last_age,
    later_ages,
    positive,
    probabilities,
)
from bayesfrail.prediction.life_table import (
    COLUMNS,
    LAST_AGE,
    StandardPopulation,
    band_starts,
    life_table,
    standardised_rate,
)
from bayesfrail.prediction.population import Population, along

_OPEN_GROUP = 85.0  # an age at which tables often end with an open group
_OF_SURVIVORS = AT_ONE_AGE | dict.fromkeys(
    ("frailty", "frailty_quantile"), "it describes how survivors differ, and not an individual"
)


_SPREADS = {
    "sd": Quantity("SD of the age at death", "years", lifespan.lifespan_spread),
    "disparity": Quantity("life disparity", "years", lifespan.disparity),
    "entropy": Quantity("life-table entropy", "", lifespan.entropy, tolerance=1e-6),
    "gini": Quantity("Gini coefficient of remaining life", "", lifespan.gini, tolerance=1e-6),
}


def _for_each(
    name: str, values: np.ndarray, compute: Callable[[Population, float], np.ndarray]
) -> dict[str, Any]:
    """Return the fields of a `Quantity` that has an argument of its own: one value, or a list."""
    return {
        "compute": lambda people: along(values, partial(compute, people)),
        "coords": {name: values},
    }


class Quantities[Result](ABC):
    """Each quantity is an `Estimate` on a fit, and a float or an array on a law."""

    @abstractmethod
    def _evaluate(self, quantity: Quantity, age: Ages, options: Options) -> Result:
        """Compute a quantity for those alive at each age."""

    def _youngest(self) -> float:
        """Return the age at which its data begin."""
        return 0.0

    def life_expectancy(self, age: Ages, **options: Unpack[Options]) -> Result:
        """Return the mean years of life that remain to those alive at an age.

        With S the survival function::

            e(age) = ∫ S(t)/S(age) dt,   from age to max_age

        Parameters
        ----------
        age : float or list of float
            In years. The result is conditional on being alive then. With ``time="since_entry"``
            it is the age at entry too, unless `mix_age` gives an earlier one.
        at : dict, optional
            Covariates to fix. A list of values becomes a dimension of the result.
        by : str or list of str, optional
            Covariates over whose levels to spread the result.
        over : DataFrame, "within" or "at_age", optional
            The distribution over which other covariates are averaged. By default it is the
            sample's, the same for every group. ``"within"`` gives each group its own, at all ages
            together, and ``"at_age"`` that of its people who were observed around `age`. A frame's
            rows count equally, or by its column ``share``.
        mix_age : float, optional
            The age at which that distribution holds. At other ages it is that of the survivors, as
            in a cohort. By default it holds at each `age`.
        frailty, frailty_quantile : float, optional
            Describe an individual with this frailty, or with this quantile of frailty at the
            origin. By default frailty is averaged over the survivors at `age`.
        max_age : float, optional
            Count only the years before this age.
        close_with : Rates, optional
            Known rates, such as a nation's, at which everyone dies from `close_at` on. Where it
            has several schedules, each profile takes the one that its covariates select.
        close_at : float, optional
            By default the age at which the data end.
        current : {"rates", "conditions"}, default "rates"
            With frailty, what ``at={"period": ...}`` holds fixed. ``"rates"`` gives that year's
            period life table, in which each age was selected by its cohort's past. ``"conditions"``
            gives a population that has always lived under that year's individual hazards.
        without : label or list of labels, optional
            Causes of death that nobody dies of from `age` on. Each person keeps their hazards of
            the others.
        ci_prob : float, default 0.95
            The probability of the result's intervals.
        ci_kind : {"eti", "hdi"}, default "eti"
            Equal-tailed or highest-density intervals.

        Returns
        -------
        Estimate or float
            In years, accurate to 1e-4. It is infinite where some people never die.
        """
        return self._evaluate(LIFE_EXPECTANCY, age, options)

    def survival(self, age: Ages, to: Ages, **options: Unpack[Options]) -> Result:
        """Return the probability that someone alive at one age reaches another, S(to)/S(age).

        Parameters
        ----------
        age, to : float or list of float
            In years. Each list becomes a dimension of the result.
        **options
            As in `life_expectancy`, without `max_age`.
        """
        argument = _for_each("to", later_ages(age, to), Population.survival)
        quantity = Quantity("survival", "", tolerance=1e-12, refuses=ENDS_AT_TO, **argument)
        return self._evaluate(quantity, age, options)

    def hazard(self, age: Ages, **options: Unpack[Options]) -> Result:
        """Return the force of mortality, per year.

        The population's is c + h·E[Z | alive], and an individual's is c + Z·h, with c a Makeham
        term. On a `Piecewise` cut it is that of the piece below.

        Parameters
        ----------
        age : float or list of float
            In years.
        **options
            As in `life_expectancy`, without `max_age`. To compare an average over covariates with
            observed rates, pass `mix_age`.
        """
        quantity = Quantity(
            "hazard", "per year", Population.hazard, tolerance=0, refuses=AT_ONE_AGE
        )
        return self._evaluate(quantity, age, options)

    def median_life(self, age: Ages, **options: Unpack[Options]) -> Result:
        """Return the years t until half of those alive at an age have died: S(age + t)/S(age) = ½.

        Parameters
        ----------
        age : float or list of float
        **options
            As in `life_expectancy`. With `max_age` it is at most ``max_age − age``.
        """
        median = partial(lifespan.life_quantile, probability=0.5)
        quantity = Quantity("median remaining life", "years", median, looks_to="years on")
        return self._evaluate(quantity, age, options)

    def life_quantile(self, age: Ages, probability: Ages, **options: Unpack[Options]) -> Result:
        """Return the years t until a share of those alive at an age have died.

        It solves ``S(age + t)/S(age) = 1 − probability``, and is infinite if so many never die.

        Parameters
        ----------
        age, probability : float or list of float
        **options
            As in `life_expectancy`. With `max_age` it is at most ``max_age − age``.
        """
        argument = _for_each("probability", probabilities(probability), lifespan.life_quantile)
        return self._evaluate(
            Quantity("quantile of remaining life", "years", looks_to="years on", **argument),
            age,
            options,
        )

    def modal_age(self, age: Ages, **options: Unpack[Options]) -> Result:
        """Return the commonest age at death of those alive at an age, where S·hazard is highest.

        This is an age, and not years from now. It is `age` itself where deaths only become fewer
        with age.

        Parameters
        ----------
        age : float or list of float
        **options
            As in `life_expectancy`. With `max_age`, only deaths up to then count.
        """
        quantity = Quantity(
            "modal age at death",
            "years",
            lifespan.modal_age,
            falls_on_steps=True,
            looks_to="its age",
        )
        return self._evaluate(quantity, age, options)

    def lifespan_spread(
        self,
        age: Ages,
        *,
        measure: Literal["sd", "disparity", "entropy", "gini"] = "sd",
        **options: Unpack[Options],
    ) -> Result:
        """Return how much the lifespans of those alive at an age differ.

        With S(t) the share of them who live t more years, and e their life expectancy::

            sd² = 2·∫ t·S dt − e²        disparity = −∫ S·log S dt
            entropy = disparity / e      gini = 1 − ∫ S² dt / e

        Parameters
        ----------
        age : float or list of float
        measure : {"sd", "disparity", "entropy", "gini"}, default "sd"
            The standard deviation of the age at death; life disparity, e†, which is the mean life
            expectancy that is lost at death; Keyfitz's entropy; or the Gini coefficient of the
            remaining years. The first two are in years.
        **options
            As in `life_expectancy`. With `max_age`, longer lives count as ending then. The spread
            includes that between the covariates which are averaged over.
        """
        if not isinstance(measure, str) or measure not in _SPREADS:
            raise DataError(f"measure= is one of {listed(_SPREADS)}, not {measure!r}.")
        return self._evaluate(_SPREADS[measure], age, options)

    def ageing_rate(
        self, age: Ages, *, width: float | None = None, **options: Unpack[Options]
    ) -> Result:
        """Return the life-table ageing rate, d log(hazard)/d age, per year.

        Selection lowers it, both on frailty and on the covariates that are averaged over. For a
        gamma-Gompertz population it is b − v·hazard.

        Parameters
        ----------
        age : float or list of float
        width : float, optional
            Take the mean rate from `age` to so many years later. `Piecewise` needs this.
        **options
            As in `life_expectancy`, without `max_age`.
        """
        width = None if width is None else positive("width", width)
        name = "ageing rate" if width is None else f"ageing rate over {width:g} years"
        rate = partial(lifespan.ageing_rate, width=width)
        reaches = None if width is None else numbers("age", age).max() + width
        quantity = Quantity(
            name, "per year", rate, tolerance=1e-7, refuses=AT_ONE_AGE, reaches=reaches
        )
        return self._evaluate(quantity, age, options)

    def _frailty(self, name: str, age: Ages, options: Options, **argument: Any) -> Result:
        name = QuantityName(f"{name} among survivors", measure=name)
        quantity = Quantity(name, "", tolerance=1e-9, refuses=_OF_SURVIVORS, **argument)
        return self._evaluate(quantity, age, options)

    def frailty_mean(self, age: Ages, **options: Unpack[Options]) -> Result:
        """Return the mean frailty of those alive at an age, which is 1/(1 + vH) for a gamma.

        Parameters
        ----------
        age : float or list of float
        **options
            As in `life_expectancy`, without `max_age`, `frailty` and `frailty_quantile`.
        """
        return self._frailty("mean frailty", age, options, compute=lifespan.frailty_mean)

    def frailty_variance(self, age: Ages, **options: Unpack[Options]) -> Result:
        """Return the variance of frailty among those alive at an age, v/(1 + vH)² for a gamma.

        Parameters
        ----------
        age : float or list of float
        **options
            As in `frailty_mean`.
        """
        compute = lifespan.frailty_variance
        return self._frailty("variance of frailty", age, options, compute=compute)

    def frailty_quantile(self, age: Ages, probability: Ages, **options: Unpack[Options]) -> Result:
        """Return the frailty that a share of those alive at an age lie below.

        Parameters
        ----------
        age, probability : float or list of float
        **options
            As in `frailty_mean`.
        """
        argument = _for_each("probability", probabilities(probability), lifespan.frailty_quantile)
        return self._frailty("quantile of frailty", age, options, **argument)

    def frailty_share(self, age: Ages, below: Ages, **options: Unpack[Options]) -> Result:
        """Return the share of those alive at an age whose frailty is below a value.

        Parameters
        ----------
        age : float or list of float
        below : float or list of float
            The frailty, where 1 is the mean at the origin.
        **options
            As in `frailty_mean`.
        """
        values = numbers("below", below)
        if values.min() <= 0:
            raise DataError(f"below= is a frailty above 0, such as 0.5, not {below!r}.")
        argument = _for_each("below", values, lifespan.frailty_share)
        return self._frailty("share of lower frailty", age, options, **argument)

    def annuity(self, age: Ages, interest: Ages, **options: Unpack[Options]) -> Result:
        """Return the present value of 1 a year, paid continuously for life.

        ::

            ā(age) = ∫ (1 + interest)^(−t)·S(age + t)/S(age) dt

        Parameters
        ----------
        age : float or list of float
        interest : float or list of float
            The effective yearly rate, such as 0.03. At 0 the value is the life expectancy.
        **options
            As in `life_expectancy`. Payments stop at `max_age`.
        """
        rates = numbers("interest", interest)
        if np.abs(rates).max() >= 1:
            raise DataError(f"interest= is a yearly rate such as 0.03 for 3%, not {interest!r}.")
        argument = _for_each("interest", rates, lifespan.annuity)
        quantity = Quantity("value of a continuous life annuity", "years' purchase", **argument)
        return self._evaluate(quantity, age, options)

    def standardised_rate(
        self,
        standard: str | pd.DataFrame,
        *,
        age: float | None = None,
        per: float = 100_000,
        **options: Unpack[Options],
    ) -> Result:
        """Return the death rate that a standard population would have at these rates by age.

        With w the standard's people in each band of age, and m the life table's rate there::

            rate = per·Σ w·m / Σ w

        For `observed` rates this is the direct method of statistical offices: m is a band's deaths
        over its exposure, and the standard's bands are merged where the data's are wider.

        Parameters
        ----------
        standard : {"esp2013", "who", "us2000"} or DataFrame
            The European Standard Population of 2013, the WHO's for 2000–2025, or that of the US
            in 2000. A frame has each band's ``age`` and ``weight``. An age is the band's first, or
            a label such as ``"65-69"`` or ``"85+"``. The last band is open, unless its label or a
            column ``width`` ends it.
        age : float, optional
            The first age that counts. By default it is that of the first band that the data cover.
        per : float, default 100,000
            The number of person-years that the rate is for.
        **options
            As in `life_expectancy`. For deaths under 75, pass ``max_age=75``.
        """
        population = StandardPopulation.read(standard)
        first = population.first_from(self._youngest()) if age is None else one_number("age", age)
        population = population.between(first, last_age(options))
        per = positive("per", per)
        held = options.get("mix_age") is None
        quantity = Quantity(
            "age-standardised death rate",
            "per year" if per == 1 else f"per {per:,.10g} person-years",
            lambda people: per * standardised_rate(people, population, held),
            tolerance=1e-9 * per,
            notes=(
                Diagnostic(
                    "assumption",
                    f"Weighted by {population.name}, with its people {population.ages}.",
                    caption=f"Weighted by {population.name}",
                    defining=True,
                ),
            ),
            reaches=min(population.starts[-1], _OPEN_GROUP),
            by_age="it weighs the rates of people of every age",
            weighted_bands=tuple(population.starts),
            from_own_age=True,
        )
        return self._evaluate(quantity, population.starts[0], options)

    def life_table(
        self,
        age: Ages,
        *,
        width: float | None = None,
        radix: float = 100_000,
        **options: Unpack[Options],
    ) -> Result:
        """Return the life table of those alive at the first age, from exact integrals.

        Parameters
        ----------
        age : float or list of float
            The first age, from which bands run to 110; or the age at which each band starts.
            The last band is open, or ends at `max_age`.
        width : float, default 1
            Of the bands, where `age` is one number.
        radix : float, default 100,000
            The number alive at the first age.
        **options
            As in `life_expectancy`. The covariate distribution holds at the first age.

        Returns
        -------
        Estimate or DataFrame
            By ``age`` and ``column``: the death rate ``mx``, the probability of dying ``qx``, the
            years lived in the band by those who die in it ``ax``, survivors ``lx``, deaths
            ``dx``, person-years in the band ``Lx`` and from it on ``Tx``, and the life
            expectancy ``ex``. Rates are NaN where nobody is left.
        """
        starts = band_starts(age, width, 1, LAST_AGE, last_age(options))
        radix = positive("radix", radix)

        def compute(people: Population) -> np.ndarray:
            table = life_table(people, starts, radix)
            return np.stack([table[name] for name in COLUMNS], axis=-1)

        coords = {"age": starts, "column": list(COLUMNS)}
        quantity = Quantity(
            "life table",
            "",
            compute,
            coords,
            tolerance=1e-7,
            event="survivors",
            table=True,
            headline=(0, COLUMNS.index("ex")),
        )
        return self._evaluate(quantity, starts[0], options)
