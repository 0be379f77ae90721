"""The baseline that is a known schedule of death rates."""

from dataclasses import dataclass, replace

import numpy as np

from bayesfrail.errors import DataError, counted
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE
from bayesfrail.hazards.baselines.gompertz import Gompertz
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.hazards.priors import Prior
from bayesfrail.hazards.schedules import Schedules
from bayesfrail.hazards.tabulated import TabulatedBaseline
from bayesfrail.numerics.namespace import Array, Namespace, Parameters, whole

SCHEDULE = Parameter(
    "schedule", "the number of a schedule of rates, from 0", lowest=0, numbering=True
)
_LEVEL = replace(
    LEVEL,
    meaning="log ratio to the standard at age {central:.1f}, for average covariates",
    prior=Prior("StudentT", nu=4, mu=0, sigma=1),
    start=None,
    note="Here a·e^(bx) is the ratio to the standard's rate.",
)

_PRIORS = {
    "central_slope": Prior("StudentT", nu=4, mu=0, sigma=0.01),
    "central_variance": Prior("Exponential", lam=20),
}


@dataclass(frozen=True)
class Standard(TabulatedBaseline):
    """A known schedule of death rates m, which the level, the slope and any shape move.

    With x = age − origin::

        h(x) = a·e^(bx)·m(age)

    So level 0 and slope 0 give the standard itself. It lends a small population the pattern of a
    large one, from the spike in infancy on. Its last rate goes on for ever. In a model,
    ``slope="0"`` makes a the constant ratio to the standard, which is the SMR.

    m is read at the attained age, also with ``time="since_entry"``. Rates by calendar year follow
    each person's dates, unless the data have a column with the name of the rates' year.

    Parameters
    ----------
    rates : Rates
        Where it has several schedules, each row of the data takes the one that its own columns
        of the same names select. A `Law` then needs ``schedule``, their number from 0.
    """

    rates: Schedules
    side = "right"

    def __post_init__(self) -> None:
        rates = self.rates
        if not isinstance(rates, Schedules):
            raise DataError(
                f"Standard takes bf.Rates, not {type(rates).__name__}. Wrap the table first, as in "
                'bf.Rates(df, age="age", rate="rate").'
            )
        if len(zeros := np.argwhere(rates.array == 0)):
            number, band = zeros[0]
            raise DataError(
                f"The standard has {counted(len(zeros), 'rate')} of zero, first at age "
                f"{rates.ages[band]:g}{rates.name(number)}, where nobody could then die. Pool "
                "several years or ages, or take the rates of a larger population."
            )
        object.__setattr__(self, "rates", rates.plain())

    @property
    def knot_ages(self) -> tuple[float, ...]:
        """None, as it is a step function."""
        return ()

    @property
    def extras(self) -> tuple[str, ...]:
        """The number of the schedule, where columns select it."""
        return (SCHEDULE.name,) if self.rates.keys else ()

    def declare(self) -> tuple[Parameter, ...]:
        """Return a level that is relative to the standard, the slope, and any schedule."""
        return (_LEVEL, SLOPE, SCHEDULE) if self.rates.keys else (_LEVEL, SLOPE)

    def priors(self, span: Span) -> dict[str, Prior]:
        """Centre the slope on the standard's own, and expect little frailty.

        A population's rates hold its selection already, so v is only what a group has beyond that.
        """
        return super().priors(span) | _PRIORS

    def breaks(self, origin: float) -> tuple[float, ...]:
        """Return the starts of the bands, less the origin."""
        return tuple(age - origin for age in self.rates.ages[1:] if age > origin)

    def log_rise(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return bx, so that the level's prior is on the ratio to the standard."""
        return p["slope"] * x

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return log a + bx + log m(age)."""
        ages = np.array(self.rates.ages)
        band = xp.locate(ages[1:] - p["origin"], x, self.side)
        index = whole(p.get(SCHEDULE.name, 0)) * len(ages) + band
        return p["level"] + p["slope"] * x + xp.take(np.log(self.rates.array).ravel(), index)

    def objection(self, p: Parameters) -> str | None:
        """Object to an origin before the first rate, and to a schedule that there is not."""
        if p["origin"] < self.rates.ages[0]:
            return f"This Standard needs an origin of {self.rates.ages[0]:g} or more"
        if not np.isin(p.get(SCHEDULE.name, 0), np.arange(len(self.rates.rates))).all():
            return f"This Standard needs a whole schedule from 0 to {len(self.rates.rates) - 1}"
        return None

    def objection_to_ages(self, span: Span) -> str | None:
        """Object to ages for which it has no rate."""
        first, end = self.rates.ages[0], self.rates.end
        if span.youngest < first:
            return (
                f"The standard has no rate for ages {span.youngest:g} to {first:g}, which the data "
                "have. Extend its table, or leave those ages out."
            )
        if span.origin < first:
            return f"The standard has no rate before age {first:g}. Pass origin={first:g} or more."
        if end is not None and span.oldest > end + 1e-8:
            return (
                f"The standard has no rate for ages {end:g} to {span.oldest:g}, which the data "
                "have. Extend its table, or give its last band a width of inf, in a column width=."
            )
        return None


@dataclass(frozen=True)
class StandardRatio(Gompertz):
    """The ratio a·e^(bx) to a `Standard` whose rates depend on each life's dates or entry age.

    A model multiplies it by those `rates`, as a term on the Lexis diagram.
    """

    rates: Schedules

    def declare(self) -> tuple[Parameter, ...]:
        return (_LEVEL, SLOPE)

    def priors(self, span: Span) -> dict[str, Prior]:
        return super().priors(span) | _PRIORS
