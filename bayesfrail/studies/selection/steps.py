"""All seven steps of the counterfactual, from deaths to selection's share."""

from itertools import product
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import optimize

from bayesfrail.api.law import Law
from bayesfrail.api.mle import maximise_likelihood
from bayesfrail.api.model import Model, design_of
from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.table import OLDEST_AGE
from bayesfrail.diagnostics.checks import OF_ESTIMATES
from bayesfrail.errors import DataError, ModelWarning, warn
from bayesfrail.formulas.expressions import quoted
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.studies.selection.calibration import GAMMA, VAUPEL_YASHIN, calibrate
from bayesfrail.studies.selection.decomposition import (
    Counterfactual,
    Levels,
    Relative,
    checked_laws,
    describe_gap,
    scenarios,
    variance_ratio,
)


def calibrated_counterfactual(
    data: Lifetimes | Counts,
    *,
    gap: tuple[str, Any, Any],
    trend: tuple[str, Any, Any],
    relative: Relative,
    age: float,
    max_age: float,
    baseline: Baseline = VAUPEL_YASHIN,
    frailty: Frailty = GAMMA,
    slope: float | None = None,
    level: Literal["first", "matched"] = "first",
) -> Counterfactual:
    """Run the seven steps of Zheng (2020, section 3.2.2) on data.

    Step 1 fits a Gompertz curve to each group and cohort, by maximum likelihood, and extends it
    to `max_age`. Step 2 calibrates one slope, and each group's variance, to the earlier cohort's
    curves. The later cohort keeps the slope and has its own rate at `age`. The rest is
    `counterfactual`. No step carries uncertainty: for an interval, pass a fit to that.

    Parameters
    ----------
    data : Lifetimes or Counts
        From `age` on.
    gap, trend, relative
        As in `counterfactual`.
    age, max_age : float
        The origin, and the end of both the calibration and the life tables.
    baseline, frailty, slope
        As in `calibrate`.
    level : {"first", "matched"}, default "first"
        ``"first"``, as in the paper, takes each level from the curve's rate at `age` and drops the
        later curves' slopes, which is noisy. ``"matched"`` solves each level so that the law with
        selection has the curve's life expectancy.

    Returns
    -------
    Counterfactual
        Its notes give the calibrated slope and variances.
    """
    groups, cohorts = Levels.read("gap", gap), Levels.read("trend", trend)
    if relative is None:
        raise DataError("relative= is needed: step 3 takes the later variances from it.")
    if level not in ("first", "matched"):
        raise DataError(f'level= must be "first" or "matched", not {level!r}.')
    ages_given = isinstance(age, Real) and isinstance(max_age, Real)
    if not (ages_given and age + 2 <= max_age <= OLDEST_AGE):
        raise DataError(
            f"age= and max_age= must be ages up to {OLDEST_AGE}, at least 2 years apart, "
            f"not {age!r} and {max_age!r}."
        )
    formula = f"C({quoted(groups.name)}) * C({quoted(cohorts.name)})"
    model = Model(data, level=formula, slope=formula, frailty=None, origin=age)
    smooth = maximise_likelihood(design_of(model, "calibrated_counterfactual()"), OF_ESTIMATES)
    curves = {
        (group, cohort): smooth.law({groups.name: group, cohorts.name: cohort})
        for group, cohort in product(groups.levels, cohorts.levels)
    }
    ages = age + np.arange(int(max_age - age) + 1)
    rates = pd.concat(
        pd.DataFrame({"group": j, "age": ages, "rate": curves[group, cohorts.first].hazard(ages)})
        for j, group in enumerate(groups.levels)
    )
    earlier = calibrate(rates, by="group", baseline=baseline, frailty=frailty, slope=slope).laws
    laws = {}
    observed_expectancy = {
        key: curve.life_expectancy(age, max_age=max_age) for key, curve in curves.items()
    }

    def excess(log_a: float, p: dict, target: float) -> float:
        law = Law(baseline, frailty, origin=age, **(p | {"level": log_a}))
        return law.life_expectancy(age, max_age=max_age) - target

    for (group, cohort), curve in curves.items():
        p: Any = earlier[groups.levels.index(group)].parameters
        p = p | {"level": curve.parameters["level"]}
        if level == "matched":
            ratio = variance_ratio(relative, group, cohorts, ()) if cohort == cohorts.second else 1
            present = p | {"variance": p["variance"] * ratio}
            p["level"] = optimize.newton(
                excess, p["level"], args=(present, observed_expectancy[group, cohort])
            )
        laws[group, cohort] = Law(baseline, frailty, origin=age, **p)
    expectancies = scenarios(
        checked_laws(laws, groups, cohorts), groups, cohorts, relative, age, max_age
    )
    observed = [
        [observed_expectancy[group, cohort] for group in groups.levels] for cohort in cohorts.levels
    ]
    expectancies["observed"] = np.array(observed)[..., None]
    variances = " and ".join(f"{float(law.parameters['variance']):.3g}" for law in earlier.values())
    notes = [
        describe_gap(groups, cohorts, age, max_age),
        f"Calibrated: slope {float(p['slope']):.4g}, and earlier variances {variances}.",
    ]
    calibrated_widening = _widening(expectancies["present"])
    observed_widening = _widening(expectancies["observed"])
    if abs(calibrated_widening - observed_widening) > abs(observed_widening) / 2:
        notes.append(
            f"The calibrated laws widen the gap by {calibrated_widening:.2f} years and the data by "
            f"{observed_widening:.2f}, so this share says little about the data. Use "
            'level="matched", or a fit.'
        )
        warn("biased_share", notes[-1], ModelWarning)
    elif level == "first":
        notes.append(
            "The paper's steps drop the later cohort's slopes, which biases the share: on exact "
            'counts they give 0.56 for 0.25. Use level="matched", or counterfactual() on a fit.'
        )
        warn("biased_share", notes[-1], ModelWarning)
    else:
        notes.append(
            "Gompertz curves cannot follow a population with frailty, which biases the share: on "
            "exact counts these steps give 0.33 for 0.25. A fit has no such step."
        )
    return Counterfactual(expectancies, (groups, cohorts), None, None, notes)


def _widening(expectancies: np.ndarray) -> float:
    """Return the later gap less the earlier, from one draw's expectancies by cohort and group."""
    earlier, later = expectancies[:, 0, 0] - expectancies[:, 1, 0]
    return float(later - earlier)
