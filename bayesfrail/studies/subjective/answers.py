"""Stated probabilities of reaching two ages, and each respondent's curve through them."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.optimize import elementwise

from bayesfrail.api.law import Law, people_of, refuse_composed, refuse_draws, survival_of
from bayesfrail.data.table import OLDEST_AGE, Table
from bayesfrail.errors import DataError, DataWarning, counted, listed, warn
from bayesfrail.hazards.baselines.gompertz import Gompertz
from bayesfrail.hazards.components import check_origin
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.special import exprel
from bayesfrail.results.summary import Portable, Summary

FLAT = 1e-10  # a log ratio of cumulative hazards below this is lost in rounding


def log_exposure(slope: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Return log((e^(b·years) − 1)/b), the log cumulative hazard of a curve that starts at 1."""
    rise = slope * years
    # Written with e^(−|rise|), since a steep curve's H overflows.
    return np.log(years * exprel(NUMPY, -np.abs(rise))) + np.maximum(rise, 0)


def slope_for(log_ratio: np.ndarray, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Return the b at which log(H(far)/H(near)) has this value; −inf or inf beyond its range."""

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


type Targets = Sequence[str | float]

_ADDED = ("subjective_level", "subjective_slope", "subjective_life")


class Answers(Portable):
    """Each respondent's stated chances of reaching two ages. Print it to count each kind.

    Parameters
    ----------
    df : DataFrame
        One row a respondent. Its other columns are the covariates.
    age : str
        Age in years at the interview.
    chances : (str, str)
        The columns of the answers for the earlier and the later target.
    targets : (str or float, str or float)
        The two target ages, as numbers or, where they differ between respondents, as columns.
    scale : float
        The answer that means certainty: 1, 10 or 100.
    missing : {"error", "drop"}
        What to do with rows that lack one of these values. Dropped rows are counted.

    Attributes
    ----------
    counts : Series
        Respondents who are ``missing``, ``falling``, ``tied`` or ``inconsistent`` (the later age
        is the more likely); and those with an answer of ``zero`` or of ``certainty``.

    Raises
    ------
    DataError
        For an answer outside the scale, and a target that is not after the age.
    """

    def __init__(
        self,
        df: pd.DataFrame,
        *,
        age: str,
        chances: Sequence[str],
        targets: Targets,
        scale: float,
        missing: Literal["error", "drop"] = "error",
    ) -> None:
        if missing not in ("error", "drop"):
            raise DataError(f'missing must be "error" or "drop", not {missing!r}.')
        _check_scale(scale)
        chances, targets = _two("chances", chances), _two("targets", targets)
        table = given = Table(df)
        if len({table.find(name) for name in chances}) < 2:
            raise DataError(f"chances= names {chances[0]!r} twice. Name a column for each target.")
        if missing == "drop":
            table = table.complete([age, *chances, *targets])
        self.table = table
        self.scale = float(scale)
        self.missing = missing
        self.age, self.targets = _ages(table, age, targets)
        self.probabilities = np.array([table.amounts(name) for name in chances]) / scale
        table.refuse(
            (self.probabilities > 1).any(axis=0),
            f"An answer is above scale={scale:g}",
            "Set scale= to the answer that means certainty, and make codes for no answer missing.",
            chances,
        )
        if scale >= 10 and len(table) >= 20 and self.probabilities.max() <= 0.1:
            warn(
                "scale_of_answers",
                f"No answer is above {scale / 10:g}. Check that scale={scale:g} means certainty.",
                DataWarning,
            )
        first, second = self.probabilities
        kinds = {
            "missing": len(given) - len(table),
            "falling": first > second,
            "tied": first == second,
            "inconsistent": first < second,
            "zero": (self.probabilities == 0).any(axis=0),
            "certainty": (self.probabilities == 1).any(axis=0),
        }
        self.counts = _counts(kinds)
        if self.counts["inconsistent"] > max(self.counts["falling"], 10):
            raise DataError(
                f"{chances[1]!r} is above {chances[0]!r} more often than below it. Give the "
                "earlier target first, and chances of living, not of dying."
            )

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        table = self.counts.drop("missing").to_frame().assign(share=self.counts / len(self))
        dropped = self.counts["missing"]
        notes = [f"{counted(dropped, 'row')} with missing values dropped."] if dropped else []
        return repr(Summary.of(table, f"Answers of {counted(len(self), 'respondent')}", notes))

    def curves(
        self, *, ties: Literal["drop"] | float, extreme: float = 0.01, origin: float = 0
    ) -> Curves:
        """Give each respondent the Gompertz curve that passes through both answers.

        With t the age at interview and x = age − origin, a and b solve, for both targets::

            p = exp(−(a/b)·(e^(b·x_target) − e^(b·x_t)))

        No curve passes through inconsistent answers, so they are left out and counted. Where two
        answers are close, b may be negative, and the median may then be infinite.

        Parameters
        ----------
        ties : "drop" or float
            Leave out equal answers, or move them this far apart around their value: 0.05 turns
            0.5 into 0.525 and 0.475. Both bias the slope; `RoundedRegression` needs neither.
        extreme : float, default 0.01
            Probabilities are held between this and 1 minus this, so 0 and 1 become 0.01 and 0.99.
        origin : float, default 0
            The age at which the level is given.

        Returns
        -------
        Curves
            With ``frame``, ``law`` and ``counts``.
        """
        if not (isinstance(extreme, Real) and 1e-15 <= extreme < 0.25):
            raise DataError(f"extreme= must be a small probability such as 0.01, not {extreme!r}.")
        if ties != "drop" and not (isinstance(ties, Real) and 1e-6 <= ties <= 0.5):
            raise DataError(
                f'ties= must be "drop", or a probability up to 0.5 such as 0.05, not {ties!r}.'
            )
        if taken := [name for name in _ADDED if name in self.table.frame]:
            raise DataError(f"The curves need the column name {listed(taken)}. Rename yours.")
        x, ahead = years_of(self, origin)
        p = np.clip(self.probabilities, extreme, 1 - extreme)
        moved = (p != self.probabilities).any(axis=0)
        keep = self.probabilities[0] >= self.probabilities[1]
        tied = keep & (np.diff(np.log(-np.log(p)), axis=0)[0] <= FLAT)
        rules: dict[str, Any] = {
            "missing, dropped": self.counts["missing"],
            "inconsistent, dropped": ~keep,
            "tied, dropped" if ties == "drop" else "tied, shifted": tied,
        }
        if ties == "drop":
            keep = keep & ~tied
        else:
            middle = np.clip(p[0, tied], extreme + ties / 2, 1 - extreme - ties / 2)
            p[:, tied] = middle + ties / 2, middle - ties / 2
        if not keep.any():
            raise DataError("No respondent has falling answers. Shift the ties with ties=0.05.")
        log_H = np.log(-np.log(p[:, keep]))
        near, far = ahead[:, keep]
        slope = slope_for(log_H[1] - log_H[0], near, far)
        now = log_H[0] - log_exposure(slope, near)
        life = Law(Gompertz(), level=now, slope=slope).median_life(0)  # from each one's own age
        rules |= {
            "kept": keep,
            "kept, extreme answer moved": keep & moved,
            "kept, hazard falls with age": slope < 0,
            "kept, median infinite": np.isinf(life),
        }
        added = dict(zip(_ADDED, (now - slope * x[keep], slope, life), strict=True))
        frame = self.table.frame[keep].assign(**added)
        return Curves(frame, _counts(rules), float(origin), self.age[keep], self.missing)


def years_of(answers: Answers, origin: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the years from the origin to each interview, and from there to the two targets."""
    check_origin(origin)
    answers.table.refuse(
        answers.age < origin,
        f"The age is before the origin, {origin:g},",
        f"Lower origin= to {np.floor(answers.age.min()):g} or less.",
    )
    return answers.age - origin, answers.targets - answers.age


def simulate_answers(
    law: Law, df: pd.DataFrame, *, age: str, targets: Targets, scale: float | None
) -> np.ndarray:
    """Return the answers of people who believe in a law, and round only as the scale makes them.

    Parameters
    ----------
    law : Law
        With one value of each parameter, or one for each row.
    df, age, targets
        As in `Answers`.
    scale : float or None
        Answers are whole numbers from 0 to this. None gives the probabilities themselves.

    Returns
    -------
    ndarray
        By row and target.
    """
    table = Table(df)
    ages, ends = _ages(table, age, _two("targets", targets))
    if isinstance(law, Law):
        refuse_composed(law, "law")
        refuse_draws(law, "simulate_answers()")
    if not isinstance(law, Law) or people_of(law) not in (None, len(table)):
        raise DataError(f"law must be a bf.Law for one person, or for all {len(table):,} rows.")
    survival = survival_of(law)
    alive = survival.log_survival(np.maximum(ages - law.origin, 0))
    outside = (ages < law.origin) | np.isinf(alive)
    table.refuse(outside, "Nobody is alive under the law at this age", "Check its origin.", [age])
    later = [survival.log_survival(end - law.origin) for end in ends]
    chances = np.exp(np.minimum(later - alive, 0)).T
    if scale is None:
        return chances
    _check_scale(scale)
    return np.round(chances * scale)


def _check_scale(scale: Any) -> None:
    if not (isinstance(scale, Real) and 1 <= float(scale) < np.inf):
        raise DataError(f"scale= is the answer that means certainty, such as 10, not {scale!r}.")


def _two(name: str, given: Any) -> list:
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise DataError(f"{name}= takes two values, the earlier target's first, not {given!r}.")
    return list(given)


def _ages(table: Table, age: str, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
    ages = table.amounts(age)
    ends = np.array([table.amounts(target) for target in targets])
    table.refuse(
        (ends[0] <= ages) | (ends[1] <= ends[0]) | (ends[1] > OLDEST_AGE),
        f"The age and the two targets are not rising ages up to {OLDEST_AGE}",
        "Give them in years. If older people were asked about later ages, give targets= as "
        "two columns.",
        [age, *targets],
    )
    return ages, ends


def _counts(kinds: dict[str, Any]) -> pd.Series:
    return pd.Series({name: int(np.sum(rows)) for name, rows in kinds.items()}, name="respondents")
