"""Each respondent's own Gompertz curve, through two stated probabilities."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy.optimize import elementwise

from bayesfrail.api.law import Law
from bayesfrail.hazards.baselines.gompertz import Gompertz
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.special import exprel
from bayesfrail.quantities.printing import Portable
from bayesfrail.quantities.summary import Summary

FLAT = 1e-10  # a log ratio of cumulative hazards below this is lost in rounding


def log_exposure(slope: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Give log((e^(b·years) − 1)/b), the log cumulative hazard of a curve that starts at 1."""
    rise = slope * years
    # Written with e^(−|rise|), since a steep curve's H overflows.
    return np.log(years * exprel(NUMPY, -np.abs(rise))) + np.maximum(rise, 0)


def slope_for(log_ratio: np.ndarray, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Give the b at which log(H(far)/H(near)) has this value; −inf or inf beyond its range."""

    def excess(b: np.ndarray, target: np.ndarray, near: np.ndarray, far: np.ndarray) -> np.ndarray:
        return log_exposure(b, far) - log_exposure(b, near) - target

    slope = np.where(log_ratio > FLAT, np.inf, -np.inf)
    inside = (log_ratio > FLAT) & (log_ratio < np.inf)
    if inside.any():
        target = log_ratio[inside]
        near = near[inside]
        far = far[inside]
        # The log ratio is above b·(far − near); and for b < 0, below −log(1 − e^(b·near)).
        bracket = np.log(-np.expm1(-target)) / near - 0.01, target / (far - near) + 0.01
        tolerances = {"xatol": 1e-13, "xrtol": 1e-13}
        search = elementwise.find_root(
            excess, bracket, args=(target, near, far), tolerances=tolerances
        )
        slope[inside] = search.x
    return slope


@dataclass(frozen=True, repr=False)
class Curves(Portable):
    """The result of `Answers.curves`.

    Attributes
    ----------
    frame : DataFrame
        The rows that were kept, with ``subjective_level`` (log a at the origin),
        ``subjective_slope`` (b, a year) and ``subjective_life`` (median remaining years).
    counts : Series
        How many respondents each rule touched.
    origin : float
    ages : ndarray
        At the interview.
    missing : {"error", "drop"}
        As it was given to `Answers`.
    """

    frame: pd.DataFrame
    counts: pd.Series
    origin: float
    ages: np.ndarray
    missing: Literal["error", "drop"]

    @property
    def law(self) -> Law:
        """The curves as one `Law`, with a person for each row of `frame`."""
        level, slope = self.frame[["subjective_level", "subjective_slope"]].to_numpy().T
        return Law(Gompertz(), origin=self.origin, level=level, slope=slope)

    def __repr__(self) -> str:
        title = f"Subjective Gompertz curves, origin {self.origin:g}"
        return repr(Summary.of(self.counts.to_frame(), title, []))
