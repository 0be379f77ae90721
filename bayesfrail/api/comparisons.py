"""The comparisons that a fit and a law both have."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np

from bayesfrail.api.cause_quantities import UNSPLIT, CauseQuantities, ModelOutline
from bayesfrail.api.quantities import Quantities
from bayesfrail.data.table import numbers, one_number
from bayesfrail.errors import DataError, listed, suggestion
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.plots.drawable import QuantityName
from bayesfrail.prediction import by_cause, contrasts
from bayesfrail.prediction.conditions import (
    AT_ONE_AGE,
    LIFE_EXPECTANCY,
    Ages,
    Options,
    Quantity,
    ages_from,
    last_age,
    require_parts,
)
from bayesfrail.prediction.life_table import LAST_AGE, band_starts
from bayesfrail.prediction.population import Population

_FORMS = (
    'Name a covariate and two of its values, as in ("sex", "female", "male", age=65); or give two '
    'profiles, ({"sex": "female"}, {"sex": "male"}, age=65); or another fit or law, '
    "(other, age=65)."
)


class Pair(NamedTuple):
    """Two profiles of one fit, or with `other` two separate fits or laws."""

    first: Mapping[str, Any]
    second: Mapping[str, Any]
    other: Any = None

    @classmethod
    def read(cls, between: tuple, age: Ages | None) -> tuple["Pair", Ages]:
        """Parse a comparison's two sides, and the age, which may come last without a keyword."""
        head = between[0] if between else None
        count = 3 if isinstance(head, str) else 2 if isinstance(head, Mapping) else 1
        if len(between) != count + (age is None):
            raise DataError(f"A comparison needs two sides and an age. {_FORMS}")
        age = between[-1] if age is None else age
        if isinstance(head, Quantities):
            return cls({}, {}, head), age
        sides = [{head: value} for value in between[1:3]] if count == 3 else between[:count]
        if count == 1 or not all(isinstance(side, Mapping) for side in sides):
            raise DataError(f"These two sides cannot be compared. {_FORMS}")
        if any(np.ndim(value) for side in sides for value in side.values()):
            raise DataError("Each side takes one value of a covariate. Give lists in at=.")
        return cls(*sides), age

    def label(self, link: str) -> str:
        """Return words such as ``sex female − male``."""
        if self.other is not None:
            return f"first fit {link} second"
        if len(self.first) == 1 and list(self.first) == list(self.second):
            ((name, first),) = self.first.items()
            (second,) = self.second.values()
            return f"{name} {first} {link} {second}"
        sides = (", ".join(f"{k} {v}" for k, v in side.items()) or "all" for side in self[:2])
        return f" {link} ".join(sides)


class _Descriptions(CauseQuantities[tuple[Quantity, Ages, Options]]):
    """Returns each `Quantity` itself in place of its value, so that `gap` can subtract any."""

    def __init__(self, model: ModelOutline) -> None:
        self._model = model

    def _outline(self) -> ModelOutline:
        return self._model

    def _evaluate(self, quantity: Quantity, age: Ages, options: Options) -> Any:
        return quantity, age, options


_SUBTRACTABLE = [
    name
    for name in (*vars(Quantities), *vars(CauseQuantities))
    if name[0] != "_" and name != "life_table"
]


def as_gap(quantity: Quantity, pair: Pair) -> Quantity:
    """Name a quantity as the gap between two sides."""
    name = QuantityName.of(quantity.name).compared(pair.label("−"), "gap in")
    return replace(quantity, name=name, null=0.0, looks_to=None)


def _parts_of_the_gap(pair: Pair) -> QuantityName:
    return QuantityName.of(as_gap(LIFE_EXPECTANCY, pair).name).parts()


def _bands(age: Ages, width: float | None, options: Options) -> tuple[np.ndarray, list[str]]:
    """Return the age at which each band of a decomposition starts, and its label."""
    end = last_age(options)
    starts = band_starts(age, width, 5, 100, end)
    labels = [
        f"{start:g}–{stop:g}" if stop < np.inf else f"{start:g}+"
        for start, stop in zip(starts, [*starts[1:], end], strict=True)
    ]
    return starts, labels


class Comparisons[Result](CauseQuantities[Result]):
    """Each comparison takes its two sides in any of the forms that `gap` lists."""

    @abstractmethod
    def _compare(self, pair: Pair, quantity: Quantity, age: Ages, options: Options) -> Result:
        """Compute a quantity of two populations, for those alive at each age."""

    def gap(
        self, *between: Any, age: Ages | None = None, of: str = "life_expectancy", **options: Any
    ) -> Result:
        """Return the first side's life expectancy, or another quantity, less the second's.

        Parameters
        ----------
        *between
            A covariate and two of its values: ``"sex", "female", "male"``. Or two profiles:
            ``{"sex": "female", "income": 50_000}, {"sex": "male", "income": 20_000}``. Or the
            second side as another fit, whose draws are treated as independent; or another law.
        age : float or list of float
            In years. It may also come last in `between`.
        of : str, default "life_expectancy"
            The quantity's name, such as ``"median_life"`` or ``"survival"``.
        **options
            That quantity's arguments. By default two sides of one fit have the same distribution of
            other covariates. Returns
        -------
        Estimate or float
            An estimate's summary has the probability that the gap is positive.
        """
        pair, age = Pair.read(between, age)
        if of not in _SUBTRACTABLE:
            raise DataError(
                f"There is no gap of {of!r}.{suggestion(of, _SUBTRACTABLE)} "
                f"Use one of {listed(_SUBTRACTABLE)}."
            )
        quantity, age, common = getattr(_Descriptions(self._outline()), of)(age=age, **options)
        difference = replace(
            as_gap(quantity, pair),
            compute=lambda first, second: quantity.compute(first) - quantity.compute(second),
            tolerance=max(quantity.tolerance, 1e-10),  # a gap near 0 has no relative accuracy
        )
        return self._compare(pair, difference, age, common)

    def hazard_ratio(
        self, *between: Any, age: Ages | None = None, **options: Unpack[Options]
    ) -> Result:
        """Return the first side's hazard over the second's.

        The populations' ratio moves towards 1 with age, as selection is faster on the side with
        the higher hazard. Pass ``frailty=1.0`` for the ratio between individuals.

        Parameters
        ----------
        *between, age
            As in `gap`.
        **options
            As in `hazard`.
        """
        pair, age = Pair.read(between, age)
        quantity = Quantity(
            QuantityName("hazard ratio").compared(pair.label("/")),
            "",
            lambda first, second: first.hazard() / second.hazard(),
            tolerance=0,
            refuses=AT_ONE_AGE,
            null=1.0,
        )
        return self._compare(pair, quantity, age, options)

    def crossing_age(
        self, *between: Any, age: Ages | None = None, **options: Unpack[Options]
    ) -> Result:
        """Return the first age after `age` at which the two hazards cross.

        Parameters
        ----------
        *between, age
            As in `gap`.
        **options
            As in `life_expectancy`. The search ends at `max_age`, by default 110. The covariate
            distribution holds at `age`, and changes by selection from then on.

        Returns
        -------
        Estimate or float
            NaN where they do not cross. An estimate's summary has ``prob_crossing``, and
            describes the draws in which they do.
        """
        pair, age = Pair.read(between, age)
        if options.get("max_age") is None:
            options["max_age"] = max(LAST_AGE, numbers("age", age).max())
        ages_from(0, "max_age", options["max_age"])
        name = QuantityName("next crossing of the hazards").compared(pair.label("and"))
        quantity = Quantity(
            name,
            "years of age",
            contrasts.crossing_age,
            tolerance=0,
            event="crossing",
            looks_to="its age",
            proxy=contrasts.hazard_ratios,
            falls_on_steps=True,
        )
        return self._compare(pair, quantity, age, options)

    def outliving(
        self,
        *between: Any,
        age: Ages | None = None,
        second_age: float | None = None,
        **options: Unpack[Options],
    ) -> Result:
        """Return the chance that a person of the first side outlives one of the second.

        It is ``∫ S₁(t)·f₂(t) dt`` over the years t ahead, for two lives that are independent.

        Parameters
        ----------
        *between, age
            As in `gap`.
        second_age : float, optional
            The second person's age today, where it is not `age`.
        **options
            As in `life_expectancy`, without `max_age`.
        """
        pair, age = Pair.read(between, age)
        later = None if second_age is None else one_number("second_age", second_age)

        def compute(first: Population, second: Population) -> np.ndarray:
            if later is not None:
                ages_from(second.origin, "second_age", later)
                held = options.get("mix_age") is None
                second = (replace(second, age=later) if held else second.at(later)).living()
            return contrasts.outliving(first, second)

        quantity = Quantity(
            QuantityName("chance of outliving").compared(pair.label("outlives")),
            "",
            compute,
            {} if later is None else {"second_age": later},
            tolerance=1e-7,
            refuses={"max_age": "both lives are followed to their end"},
            by_age="" if later is None else "both sides enter at one age",
        )
        return self._compare(pair, quantity, age, options)

    def gap_by_age(
        self,
        *between: Any,
        age: Ages | None = None,
        width: float | None = None,
        **options: Unpack[Options],
    ) -> Result:
        """Split the gap in life expectancy into what the death rates in each band of age make.

        This is Arriaga's decomposition, averaged over both directions. A band's part is the fall
        across it of ``(l₁ + l₂)/2·(e₁ − e₂)``, so the parts sum to the gap at the first age.

        Parameters
        ----------
        *between
            As in `gap`.
        age : float or list of float
            The first age, from which bands run to 100; or the age at which each band starts.
            The last band is open, or ends at `max_age`.
        width : float, default 5
            Of the bands, where `age` is one number.
        **options
            As in `life_expectancy`.

        Returns
        -------
        Estimate or Series
            By ``band``, in years.
        """
        pair, age = Pair.read(between, age)
        starts, bands = _bands(age, width, options)
        quantity = Quantity(
            _parts_of_the_gap(pair),
            "years",
            partial(contrasts.gap_by_age, starts=starts),
            {"band": bands},
            null=0.0,
            table=True,
        )
        return self._compare(pair, quantity, starts[0], options)

    def gap_by_cause(
        self,
        *between: Any,
        age: Ages | None = None,
        width: float | None = None,
        **options: Unpack[Options],
    ) -> Result:
        """Split the gap in life expectancy into what each cause of death makes, and at which ages.

        This is Pollard's decomposition. With l the share alive, e the life expectancy and μₖ the
        hazard of cause k on each side::

            partₖ = ∫ (μ₂ₖ − μ₁ₖ)·(l₁e₂ + l₂e₁)/2 dt

        The causes sum to the gap, and within a band of age to its part in `gap_by_age`.

        Parameters
        ----------
        *between
            As in `gap`.
        age : float or list of float
            The first age; or the age at which each band starts, to split by age too.
        width : float, optional
            Split by bands of this width too, from one `age` to 100.
        **options
            As in `life_expectancy`, without `close_with`.

        Returns
        -------
        Estimate, Series or DataFrame
            By ``cause`` and any ``band``, in years. Its ``plot()`` stacks the causes.
        """
        pair, age = Pair.read(between, age)
        labels = require_parts(self._outline().hazard.parts, "gap_by_cause()")
        banded = width is not None or np.ndim(numbers("age", age)) > 0
        starts, bands = _bands(age if banded else [one_number("age", age)], width, options)

        def compute(first: Population, second: Population) -> np.ndarray:
            parts = by_cause.gap_by_cause(first, second, starts, labels)
            return parts if banded else parts[:, 0]

        quantity = Quantity(
            _parts_of_the_gap(pair),
            "years",
            compute,
            ({"band": bands} if banded else {}) | {CAUSE: list(labels)},
            refuses=UNSPLIT,
            split_over=CAUSE,
            null=0.0,
            table=True,
        )
        return self._compare(pair, quantity, starts[0], options)

    def gap_by_mechanism(
        self, *between: Any, age: Ages | None = None, **options: Unpack[Options]
    ) -> Result:
        """Split the populations' gap in life expectancy into level, slope and selection.

        Level and slope sum to the gap between two individuals of frailty 1. The level is their
        hazard at `age`, with any Makeham term, and the slope is how it changes from then on; each
        part is the mean over both orders of swapping them. Selection is the rest: what frailty
        has done since the origin, and will do, to the populations' gap.

        Parameters
        ----------
        *between, age
            As in `gap`. Both sides need the same distribution of other covariates.
        **options
            As in `life_expectancy`, without `mix_age`. Here `frailty` or `frailty_quantile`
            chooses the two individuals, and the parts still sum to the populations' gap.

        Returns
        -------
        Estimate or Series
            By ``mechanism``, in years.
        """
        pair, age = Pair.read(between, age)
        if self._outline().hazard.known:
            raise DataError(
                "A population's rates have no level and slope of their own, so a gap over a "
                "background cannot be split by mechanism. Use gap_by_cause()."
            )
        quantity = Quantity(
            _parts_of_the_gap(pair),
            "years",
            contrasts.gap_by_mechanism,
            {"mechanism": list(contrasts.MECHANISMS)},
            refuses={"mix_age": "the two sides would no longer have the same covariates"},
            notes=(
                "Level is the individuals' hazard at this age, and slope its later course. "
                "Selection is what frailty adds to their gap, counted from the model's origin.",
            ),
            null=0.0,
            table=True,
            matched=True,
            by_age="the hazard at entry may be infinite, and is no level",
        )
        return self._compare(pair, quantity, age, options)
