"""The hazard ratios of a model, between people of equal frailty in a typical group."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesfrail.data.mix import Mix
from bayesfrail.errors import DataError, listed
from bayesfrail.formulas.columns import Column, slots_of
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.baselines.standard import Standard, StandardRatio
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.inference.estimates import Estimates
from bayesfrail.inference.results import SAMPLE
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.quantities.conditions import ages_from, one_number
from bayesfrail.quantities.coverage import Coverage
from bayesfrail.quantities.posterior import Posterior
from bayesfrail.quantities.ratios.lines import Line, Lines
from bayesfrail.quantities.ratios.table import Columns, HazardRatios, counts, ratio_table, wald
from bayesfrail.quantities.summary import check_interval, describe, interval_name
from bayesfrail.structure.calendar import WalkSeries
from bayesfrail.structure.design import Design
from bayesfrail.structure.draws import count_draws, mean_of
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import Spec
from bayesfrail.structure.submodel import Submodel

_STEP = 1e-4  # of a standard error
_NO_ROWS = "The people and deaths of each level need the rows, in memory or saved with rows=True."


def ratio_columns(spec: Spec | Submodel) -> list[Column]:
    """Return the plain columns that act on the frail hazard, and so have hazard ratios."""
    names = {parameter.name for parameter in Hazard(spec.hazard.frail, None).declare()}
    return [x for effect in spec.fixed if effect.parameter.name in names for x in effect.columns]


def _in_a_typical_group_and_year(submodel: Submodel) -> Submodel:
    """Leave out the random effects and walks, which are 0 there, and hold calendar time still."""
    plain = tuple(replace(predictor, added=()) for predictor in submodel.predictors)
    derived = tuple(x for x in submodel.derived if not isinstance(x, WalkSeries))
    return replace(submodel, predictors=plain, derived=derived).frozen(with_past=False)


class _Ratios:
    """The lines of a model's table, at one age."""

    def __init__(self, spec: Spec, mix: Mix, age: float | None, per: Any) -> None:
        self.spec = spec
        self.lines = list(Lines(spec.factors, ratio_columns(spec), mix, per))
        self.age = float(f"{spec.span.central:.2g}")
        if age is not None:
            self.age = one_number("age", ages_from(spec.origin, "age", age))
        elif self.age <= spec.origin:
            self.age = spec.span.central
        self._typical = spec.map_submodels(_in_a_typical_group_and_year)

    def logs(self, coefficients: Coefficients, age: float | None = None) -> np.ndarray:
        """Give the log ratios by draw, cause and line."""
        spec = self._typical
        x = np.array([(self.age if age is None else age) - spec.origin])
        values = np.array([row for line in self.lines for row in (line.slots, line.against)])
        shape = (count_draws(coefficients), len(values))
        with np.errstate(all="ignore"):
            by_cause = spec.mortality(NUMPY, coefficients, values).log_baselines(x)
            logs = np.stack([np.broadcast_to(log_hazard, shape) for log_hazard in by_cause], axis=1)
            ratios = logs[..., ::2] - logs[..., 1::2]
        if not np.isfinite(ratios).all():
            raise DataError(f"The hazard is 0 or infinite at {self.age:g}. Give another age=.")
        return ratios

    def table(
        self, columns: Columns, design: Design | None, typical: Coefficients, notes: Sequence[str]
    ) -> HazardRatios:
        """Add the counts and the words. The first of the notes says what the intervals are."""
        hazard = self.spec.hazard
        if design is not None:
            parts = list(design.map(partial(_counts, self.lines)))
            sums = {name: np.sum([part[name] for part in parts], axis=0) for name in parts[0]}
            columns = columns | sums
        changing = self._changing(typical)
        title = "Excess hazard ratios" if hazard.known else "Hazard ratios"
        if hazard.causes:
            title += " by cause"
        if changing:
            title += f" {self._when}"
        words = [*self._notes(changing, notes[0]), *notes[1:]]
        if design is None:
            words.append(_NO_ROWS)
        elif design.data.survey is not None:
            words.append("People and deaths are those of the sample, without their weights.")
        return ratio_table(self.lines, hazard.causes, columns, title, words, self.modelled)

    @property
    def modelled(self) -> np.ndarray:
        """Marks, by cause and line, the covariates that are in that cause's formulas."""
        changed: dict[str, set[int]] = {}
        for line in self.lines:
            changed.setdefault(line.covariate, set()).update(
                np.flatnonzero(line.slots != line.against)
            )
        read = [slots_of(ratio_columns(submodel)) for submodel in self.spec.submodels]
        return np.array(
            [
                not changed[x.covariate] or bool(changed[x.covariate] & slots)
                for slots in read
                for x in self.lines
            ]
        )

    @property
    def _when(self) -> str:
        return self.spec.time_scale.when(f"{self.age:g}")

    def _changing(self, typical: Coefficients) -> list[str]:
        """Name the covariates whose ratios change with age."""
        span = self.spec.span
        ages = span.youngest + (span.oldest - span.youngest) * np.array([0.1, 0.5, 0.9])
        moves = np.ptp([self.logs(typical, age)[0] for age in ages], axis=0).max(axis=0) > 1e-9
        pairs = zip(self.lines, moves, strict=True)
        return list(
            dict.fromkeys(line.covariate.partition(", at ")[0] for line, moved in pairs if moved)
        )

    def _notes(self, changing: list[str], interval: str) -> Iterator[str]:
        spec = self.spec
        whom = "of equal frailty, " if spec.hazard.frailty else ""
        yield f"Between people {whom}whose other covariates are the same. {interval}"
        if changing:
            yield f"Those of {listed(changing, 6)} change with time. They are {self._when}."
        else:
            yield f"They hold at every {spec.time_scale.name}."
        if any(not component.known for component in spec.hazard.not_frail):
            yield "They leave out the Makeham term. hazard_ratio() includes it, by age."
        if spec.hazard.frailty:
            yield (
                "Between whole groups the ratio is usually nearer to 1, as the frail die first. "
                "hazard_ratio() gives that, by age."
            )
        if any(effect.slots for effect in spec.added if effect.parameter.name != LEVEL.name) or any(
            len(effect.slots) > 1 for effect in spec.added
        ):
            yield "They are for a typical group and year: pooled groups and walks are left out."
        if (
            isinstance(spec.hazard.baseline, Standard | StandardRatio)
            and spec.hazard.baseline.rates.keys
        ):
            yield "Each is beyond the difference that the standard's own schedules make."


def _in_their_years(mix: Mix, coverage: Coverage | None) -> Mix:
    """Move a running period from its time at the origin to the middle of the data's years."""
    if coverage is None or PERIOD not in coverage.years:
        return mix
    years = coverage.years[PERIOD]
    times = mix.frame[PERIOD].to_numpy(dtype=float)
    median = np.quantile(times, 0.5, weights=mix.shares, method="inverted_cdf")
    later = times - median + (years.first + years.last) / 2
    return replace(mix, frame=mix.frame.assign(**{PERIOD: later}))


def _counts(lines: Sequence[Line], design: Design) -> Columns:
    return counts(lines, design.spec.hazard.causes, design.data, design.values)


def of_posterior(
    posterior: Posterior, design: Design | None, age: float | None, per: Any, interval: tuple
) -> HazardRatios:
    """Give the medians and intervals. ``interval`` has their probability and kind."""
    check_interval(*interval)
    coverage = (
        posterior.evidence.coverage if posterior.evidence and posterior.spec.calendar else None
    )
    ratios = _Ratios(posterior.spec, _in_their_years(posterior.mix, coverage), age, per)
    logs = ratios.logs(posterior.coefficients).reshape(posterior.size, -1)
    with np.errstate(over="ignore"):
        draws = np.exp(logs)
    found = describe(draws, *interval)
    columns = {"hazard_ratio": found["median"], "lower": found["lower"], "upper": found["upper"]}
    columns["prob_above_1"] = np.mean(logs > 0, axis=0)
    notes = [
        f"Medians and {interval_name(*interval)}s.",
        *(posterior.evidence.reminders() if posterior.evidence else ()),
        f"Draws from {posterior.provenance.name}.",
    ]
    table = ratios.table(columns, design, mean_of(posterior.coefficients), notes)
    draws = draws[:, ratios.modelled]
    table.draws = xr.DataArray(draws.reshape(*posterior.shape, -1), dims=(*SAMPLE, "row"))
    return table


def of_maximum(
    found: Estimates, age: float | None, per: Any, ci_prob: float, notes: Sequence[str]
) -> HazardRatios:
    """Give the estimates, with intervals by the delta method on the log scale."""
    check_interval(ci_prob, "eti")
    design = found.design
    coverage = Coverage.of(design) if design.spec.calendar else None
    ratios = _Ratios(design.spec, _in_their_years(design.mix(), coverage), age, per)
    covariance = np.nan_to_num(found.covariance.to_numpy())
    steps = _STEP * np.where(np.diag(covariance) > 0, np.sqrt(np.diag(covariance)), 1)
    points = found.maximum.estimates + np.vstack([np.diag(steps), -np.diag(steps)])
    ahead, behind = np.split(ratios.logs(_coefficients(found, points)).reshape(len(points), -1), 2)
    slopes = (ahead - behind).T / (2 * steps)
    errors = np.sqrt(np.einsum("ij,jk,ik->i", slopes, covariance, slopes))
    errors[np.any(np.abs(slopes[:, found.maximum.unbounded]) > 1e-6, axis=1)] = np.inf

    survey = design.data.survey
    freedom = survey.degrees_of_freedom if survey else np.inf
    columns = wald(ratios.logs(found.coefficients).ravel(), errors, ci_prob, freedom)
    how = f"Maximum likelihood, with {100 * ci_prob:g}% Wald intervals."
    return ratios.table(columns, design, found.coefficients, [how, *notes])


def _coefficients(found: Estimates, points: np.ndarray) -> Coefficients:
    """Read them from rows of the reported parameters."""
    layout = found.parametrisation.layout
    shapes = [tuple(map(len, variable.coords.values())) or (1,) for variable in layout.values()]
    parts = np.split(points, np.cumsum([np.prod(shape) for shape in shapes])[:-1], axis=1)
    arrays = (part.reshape(-1, *shape) for part, shape in zip(parts, shapes, strict=True))
    return found.design.spec.read(dict(zip(layout, arrays, strict=True)).get)
