"""The two equations that both models of beliefs share, and their design."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.base import Data, FollowUp
from bayesfrail.data.table import Table
from bayesfrail.errors import DataError, counted
from bayesfrail.formulas.columns import matrix
from bayesfrail.formulas.parser import parse
from bayesfrail.hazards.baselines.gompertz import Gompertz
from bayesfrail.hazards.given_values import check_origin
from bayesfrail.hazards.parameter import Span
from bayesfrail.numerics.triangles import inverse
from bayesfrail.structure.assemble import Family
from bayesfrail.structure.build import build_design
from bayesfrail.structure.design import Design
from bayesfrail.structure.request import Request

_ROW = "respondent's position"


class _Respondents(Data):
    """Covariates without deaths, so that formulas work as they do in a `Model`."""

    cohort = None

    def __init__(
        self, frame: pd.DataFrame, ages: np.ndarray, missing: Literal["error", "drop"]
    ) -> None:
        self._ages = ages
        super().__init__(frame.assign(**{_ROW: np.arange(len(frame))}), [_ROW], missing)

    def _read(self) -> None:
        self.rows = self.table.frame[_ROW].to_numpy()

    def _facts(self) -> list[str]:
        return [counted(len(self), "respondent")]

    def span(self, origin: float, omega: float) -> Span:
        return Span(origin, *map(float, (self._ages.min(), self._ages.mean(), self._ages.max())))

    def follow_up(self, origin: float) -> FollowUp:
        ages = self._ages[self.rows]
        return FollowUp(ages, ages, np.zeros(len(ages)))

    def death_count(self) -> float:
        return 0.0

    def crude_rate(self, origin: float) -> float:
        raise DataError("Answers have no deaths, and so no death rate.")

    @property
    def shares(self) -> np.ndarray:
        return np.ones(len(self))


class Equations(NamedTuple):
    """level = Xβ + ε₁ and slope = Zγ + ε₂, with the columns of X and of Z made orthonormal."""

    design: Design
    rows: np.ndarray  # the positions of the respondents who have every covariate
    x: np.ndarray
    z: np.ndarray
    to_user: np.ndarray  # turns coefficients of these columns into those of the formulas

    @classmethod
    def build(
        cls,
        frame: pd.DataFrame,
        ages: np.ndarray,
        missing: Literal["error", "drop"],
        formulas: dict[str, str],
        origin: float,
    ) -> "Equations":
        """Check the formulas of level and slope against the respondents."""
        for name, text in formulas.items():
            parsed = parse(text, name)
            if parsed.specials:
                raise DataError("Models of answers have no (… | group) terms. Write C(group).")
            for column in parsed.columns:
                Table(frame).find(column)
        data = _Respondents(frame, ages, missing)
        check_origin(origin)
        design = build_design(data, Request(Family(Gompertz(), None), formulas, float(origin)))
        assert isinstance(design.data, _Respondents)
        whiten = [inverse(design.triangles[effect.name]) for effect in design.spec.fixed]
        x, z = (
            matrix(effect.columns, design.values) @ whitening
            for effect, whitening in zip(design.spec.fixed, whiten, strict=True)
        )
        size = x.shape[1] + z.shape[1]
        if len(x) < size + 5:
            raise DataError(
                f"{counted(len(x), 'respondent')} cannot give {size} coefficients and their "
                f"spread. Use at least {size + 5}, or fewer covariates."
            )
        to_user = np.zeros((size, size))
        to_user[: x.shape[1], : x.shape[1]], to_user[x.shape[1] :, x.shape[1] :] = whiten
        return cls(design, design.data.rows, x, z, to_user)

    @property
    def names(self) -> list[str]:
        """Those of the coefficients, as in a `Model`."""
        return [label for effect in self.design.spec.fixed for label in effect.labels]

    def split(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        """Divide the last axis into the level's coefficients and the slope's."""
        level, slope = np.split(coefficients, [self.x.shape[1]], axis=-1)
        return {"level": level, "slope": slope}

    def describe(self, title: str, notes: list[str]) -> str:
        """Write a model's formulas and data."""
        lines = [
            f"  {predictor.parameter.name}: {predictor.formula}"
            for predictor in self.design.spec.predictors
        ]
        return "\n".join([title, *lines, *(f"  {note}" for note in notes)])


def spreads(covariance: np.ndarray) -> dict[str, np.ndarray]:
    """Give the SDs and the correlation of (ε₁, ε₂), from their covariance on the last two axes."""
    level, slope = np.sqrt(covariance[..., 0, 0]), np.sqrt(covariance[..., 1, 1])
    correlation = covariance[..., 0, 1] / (level * slope)
    return {"level_sd": level, "slope_sd": slope, "correlation": correlation}
