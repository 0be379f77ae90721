"""Tables of hazard ratios at equal frailty, with the people and deaths behind each."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from math import prod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayesfrail.data.base import Data
from bayesfrail.data.counts import Counts
from bayesfrail.data.covariate_distribution import CovariateDistribution
from bayesfrail.data.table import Table, one_number, plain
from bayesfrail.errors import DataError, caution, listed, suggestion
from bayesfrail.formulas.columns import Column, encoded_columns_of
from bayesfrail.formulas.factors import Factor, encode
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.baselines.standard import Standard, StandardRatio
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.inference.maximum import MleResult
from bayesfrail.inference.results import SAMPLE
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients, count_draws, mean_of
from bayesfrail.model.spec import Spec
from bayesfrail.model.submodel import Submodel
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.prediction.conditions import ages_from, positive
from bayesfrail.prediction.data_support import Coverage
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.results.summary import Summary, check_interval, column_text, describe, interval_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The contrasts: which two covariate profiles each row of the table compares

_MOST_STRATA = 12  # of the categories that a covariate interacts with
_QUARTILES = (0.25, 0.5, 0.75)
_PLAIN_SD = (0.05, 100)  # between which a number's unit is 1
_MOST_ROWS = 50_000  # from which typical values are taken


class Contrast(NamedTuple):
    """One row of the table: the ratio of the hazard at `encoded_columns` to that at `against`.

    Attributes
    ----------
    counted
        The values of encoded columns that select the people whom this row counts.
    """

    covariate: str
    level: str
    encoded_columns: np.ndarray
    against: np.ndarray
    counted: dict[int, float] | None
    within: str = ""  # the values of any covariates that it interacts with, in words

    @property
    def label(self) -> str:
        """The covariate, with those values."""
        return f"{self.covariate}, at {self.within}" if self.within else self.covariate

    @property
    def is_reference(self) -> bool:
        """Whether the others are set against it."""
        return np.array_equal(self.encoded_columns, self.against)


class Contrasts:
    """Yields the contrasts of each covariate in turn, with the others at typical values."""

    def __init__(
        self,
        factors: Sequence[Factor],
        columns: Sequence[Column],
        distribution: CovariateDistribution,
        per: Any,
    ) -> None:
        self._all = tuple(factors)
        self._terms = [encoded_columns_of([column]) for column in columns]
        read = encoded_columns_of(columns)
        self._factors = [factor for factor in factors if factor.encoded_column in read]
        if not self._factors:
            raise DataError(
                "The model has no covariate to give a ratio for. Put one in level=; for pooled "
                "groups, use group_effects()."
            )
        sample = distribution.rows(
            np.arange(0, len(distribution.shares), len(distribution.shares) // _MOST_ROWS + 1)
        )
        self._frame, self._shares = sample.frame, sample.shares
        self._values = encode(self._all, Table(self._frame))
        self._per = self._units({} if per is None else per)
        typical = {name: self._quantiles(column, [0.5]) for name, column in self._frame.items()}
        self._typical = pd.DataFrame(typical)
        self._reference = self._encoded({})
        for factor in self._all:
            if self._levels(factor) and self._is_simple(factor):
                self._reference[factor.encoded_column] = 0

    def _quantiles(self, column: pd.Series, probabilities: Sequence[float]) -> list:
        """Return rounded weighted quantiles of a number, or the first label of a category."""
        if not pd.api.types.is_numeric_dtype(column) or pd.api.types.is_bool_dtype(column):
            return [column.iloc[0]]
        x = column.to_numpy(dtype=float)
        quantiles = np.quantile(x, probabilities, weights=self._shares, method="inverted_cdf")
        labelled = any(column.name in f.columns for f in self._all if f.levels is not None)
        if labelled or np.ptp(x) == 0:
            return list(dict.fromkeys(quantiles.astype(column.to_numpy().dtype).tolist()))
        rounded = np.round(quantiles, 1 - int(np.floor(np.log10(x.std()))))
        return list(dict.fromkeys(np.clip(rounded, x.min(), x.max()).tolist()))

    def _encoded(self, given: Mapping[str, Any]) -> np.ndarray:
        return encode(self._all, Table(self._typical.assign(**given)))[0].copy()

    def _alike(self, factor: Factor) -> list[Factor]:
        """Return the factors that read any of the same columns."""
        return [other for other in self._factors if set(other.columns) & set(factor.columns)]

    def _is_simple(self, factor: Factor) -> bool:
        """Say whether its one encoded column can change while all others stay."""
        return factor.width == 1 and len(self._alike(factor)) <= 1

    def _levels(self, factor: Factor) -> tuple:
        """Return the levels of a category or of a 0/1 indicator, and none for other numbers."""
        if factor.levels is not None:
            return factor.levels
        return (
            (0, 1)
            if factor.width == 1 and np.isin(self._values[:, factor.encoded_column], (0, 1)).all()
            else ()
        )

    def _units(self, per: Any) -> dict[str, float]:
        """Return the unit of each linear covariate: 1, a power of 10, or what ``per`` gives."""
        numbers = [f for f in self._factors if self._is_simple(f) and not self._levels(f)]
        units = {}
        for factor in numbers:
            sd = self._values[:, factor.encoded_column].std()
            usual = _PLAIN_SD[0] < sd < _PLAIN_SD[1] or sd == 0
            units[factor.name] = 1.0 if usual else 10 ** np.floor(np.log10(sd))
        if not isinstance(per, Mapping):
            raise DataError(f'per= takes a dict such as {{"income": 10_000}}, not {per!r}.')
        for name, unit in per.items():
            if name not in units:
                known = f"Use one of {listed(units)}." if units else "Leave it out."
                raise DataError(
                    f"per= is for numbers that have a straight line, and {name!r} is not one."
                    f"{suggestion(name, list(units))} {known}"
                )
            units[name] = positive("per", unit)
        return units

    def __iter__(self) -> Iterator[Contrast]:
        curved = set()
        for factor in self._factors:
            if self._is_simple(factor):
                for words, stratum in self._strata([factor]):
                    contrasts = self._of_encoded_column(factor, factor.name, stratum)
                    yield from (contrast._replace(within=words) for contrast in contrasts)
                continue
            for name in dict.fromkeys(factor.columns):
                if name not in curved:
                    curved.add(name)
                    for words, stratum in self._strata(self._alike(factor)):
                        contrasts = self._of_column(name, name, stratum)
                        yield from (contrast._replace(within=words) for contrast in contrasts)

    def _strata(self, factors: list[Factor]) -> Iterator[tuple[str, dict[int, float]]]:
        """Yield each combination of the categories that some factors interact with."""
        own = {factor.encoded_column + j for factor in factors for j in range(factor.width)}
        crossed = {
            encoded_column for term in self._terms if term & own for encoded_column in term
        } - own
        partners = [factor for factor in self._factors if factor.encoded_column in crossed]
        categories = [f for f in partners if self._levels(f) and self._is_simple(f)]
        columns = dict.fromkeys(c for f in partners if f not in categories for c in f.columns)
        held = [f"{name} {_text(self._typical[name].iloc[0])}" for name in columns]
        choices = [list(enumerate(self._levels(factor))) for factor in categories]
        if prod(map(len, choices)) > _MOST_STRATA:
            choices = [levels[:1] for levels in choices]
        for chosen in product(*choices):
            pairs = list(zip(categories, chosen, strict=True))
            named = [f"{factor.name} {label}" for factor, (_, label) in pairs] + held
            words = " and ".join(named)
            yield words, {factor.encoded_column: number for factor, (number, _) in pairs}

    def _with(self, encoded_columns: Mapping[int, float]) -> np.ndarray:
        row = self._reference.copy()
        row[list(encoded_columns)] = list(encoded_columns.values())
        return row

    def _of_encoded_column(
        self, factor: Factor, name: str, stratum: dict[int, float]
    ) -> Iterator[Contrast]:
        """Yield the contrast of each level with the first, or that of one unit."""
        against = self._with(stratum)
        for number, label in enumerate(self._levels(factor)):
            counted = stratum | {factor.encoded_column: number}
            yield Contrast(name, _text(label), self._with(counted), against, counted)
        if not self._levels(factor):
            unit = self._per[factor.name]
            higher = self._with(
                stratum | {factor.encoded_column: against[factor.encoded_column] + unit}
            )
            words = f"per {unit:,.10g}"
            if factor.name == f"log({factor.columns[0]})":
                words += f" ({np.exp(unit):.3g} times as much)"
            yield Contrast(name, words, higher, against, stratum)

    def _spaced(self, column: str) -> list[float]:
        """Return the probabilities of the quartiles, or of a common lowest value and the rest's."""
        x = self._frame[column].to_numpy(dtype=float)
        lowest = self._shares @ (x == x.min()) / self._shares.sum()
        if lowest < _QUARTILES[0]:
            return list(_QUARTILES)
        return [lowest / 2, *(lowest + (1 - lowest) * share for share in _QUARTILES)]

    def _of_column(self, column: str, name: str, stratum: dict[int, float]) -> Iterator[Contrast]:
        """Yield the contrasts along a curve: at its quartiles, or at all of a few values."""
        distinct = list(map(plain, self._frame[column].drop_duplicates()))
        few = len(distinct) <= len(_QUARTILES) or isinstance(distinct[0], str)
        values = (
            sorted(distinct) if few else self._quantiles(self._frame[column], self._spaced(column))
        )
        encoded_columns = [
            f.encoded_column + j
            for f in self._factors
            if column in f.columns
            for j in range(f.width)
        ]
        rows = [
            self._with(
                stratum
                | dict(
                    zip(encoded_columns, self._encoded({column: x})[encoded_columns], strict=True)
                )
            )
            for x in values
        ]
        for value, row in zip(values, rows, strict=True):
            yield Contrast(name, _text(value), row, rows[0], None)


def _text(value: Any) -> str:
    value = plain(value)
    return f"{value:.10g}" if isinstance(value, float) else str(value)


# The table

type Columns = dict[str, np.ndarray]  # each by cause and contrast
_RATIO = "hazard_ratio"
_REFERENCE = "1 (reference)"


class HazardRatios(Summary):
    """A DataFrame by ``covariate`` and ``level``. A reference row has the ratio 1 and no interval.

    Attributes
    ----------
    draws : DataArray or None
        Of a fit's ratios, by ``chain``, ``draw`` and ``row``.
    """

    _metadata: ClassVar[list[str]] = [*Summary._metadata, "draws"]
    draws: xr.DataArray | None = None

    def summary(self) -> Summary:
        """Return the table itself, which is not rounded."""
        return self

    def rounded(self, digits: int | None = None) -> Summary:
        """Write each ratio and its interval in one cell, by default with two decimals or more."""
        if digits is None:
            narrowest = (self["upper"] - self["lower"]).min()
            digits = 2 + int(narrowest < 0.01) + int(narrowest < 0.001)
        table = super().rounded(digits)
        table.loc[self["lower"].isna().to_numpy(), _RATIO] = _REFERENCE
        return table

    def _shown(self) -> pd.DataFrame:
        shown = pd.DataFrame({name: column_text(self[name]) for name in self}, self.index)
        for name in (_RATIO, "lower", "upper"):
            shown[name] = self[name].map(lambda x: f"{x:.3f}" if 0.01 < x < 1000 else f"{x:.3g}")
        shown.loc[self["lower"].isna().to_numpy(), _RATIO] = _REFERENCE
        return shown.mask(self.isna(), "")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot: each ratio on its interval, on a log scale, with its numbers.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Axes
        """
        from bayesfrail.plots.forest import plot_forest

        cells = self.rounded()[_RATIO].tolist()
        return plot_forest(self, cells, self.title, " ".join(self.notes[:2]), ax)


def ratio_table(
    contrasts: Sequence[Contrast],
    causes: Sequence[Any],
    columns: Columns,
    title: str,
    notes: Iterable[str],
    kept: np.ndarray | slice = slice(None),
) -> HazardRatios:
    """Lay out the ``kept`` rows of the columns, which start with the ratio and its interval."""
    keys = [(contrast.label, contrast.level) for contrast in contrasts]
    index = pd.MultiIndex.from_tuples(keys, names=["covariate", "level"])
    if causes:
        by_cause = [(cause, *key) for cause in causes for key in keys]
        index = pd.MultiIndex.from_tuples(by_cause, names=[CAUSE, *index.names])
    cells = {name: np.ravel(column)[kept] for name, column in columns.items()}
    notes = tuple(notes)
    table = HazardRatios.of(pd.DataFrame(cells, index[kept]), title, notes, lead=notes[0])
    assert isinstance(table, HazardRatios)
    reference = np.tile([contrast.is_reference for contrast in contrasts], max(len(causes), 1))[
        kept
    ]
    table.loc[
        reference, table.columns.intersection(["lower", "upper", "p_value", "prob_above_1"])
    ] = np.nan
    return table


def wald(log_ratio: np.ndarray, error: np.ndarray, ci_prob: float, freedom: float) -> Columns:
    """Return the ratios with their intervals and p-values, from their logs' standard errors."""
    reach = stats.t.ppf((1 + ci_prob) / 2, freedom) * error
    with np.errstate(all="ignore"):
        return {
            _RATIO: np.exp(log_ratio),
            "lower": np.exp(log_ratio - reach),
            "upper": np.exp(log_ratio + reach),
            "p_value": 2 * stats.t.sf(np.abs(log_ratio) / error, freedom),
        }


def counts(
    contrasts: Sequence[Contrast], causes: Sequence[Any], data: Data, values: np.ndarray
) -> Columns:
    """Count the people or person-years behind each contrast, and their deaths of each cause."""
    deaths = data.follow_up(0).deaths[:, None]
    if causes:
        deaths = deaths * data.cause_shares(causes, np.arange(len(data)))
    if isinstance(data, Counts) and data.withheld:
        deaths = np.where(data.is_withheld(causes, np.arange(len(data))), 0, deaths)
    name = "person_years" if isinstance(data, Counts) else "people"
    size: Callable = data.exposure.__matmul__ if isinstance(data, Counts) else data.count_marked
    totals = np.full((2, deaths.shape[1], len(contrasts)), np.nan)
    for j, contrast in enumerate(contrasts):
        if contrast.counted is not None:
            selected = np.all(
                values[:, list(contrast.counted)] == list(contrast.counted.values()), axis=1
            )
            totals[0, :, j] = size(selected)
            totals[1, :, j] = selected @ deaths
    return {name: totals[0], "deaths": totals[1]}


# The ratios of a model

_STEP = 1e-4  # of a standard error
_NO_ROWS = "The people and deaths of each level need the rows, in memory or saved with rows=True."


def ratio_columns(spec: Spec | Submodel) -> list[Column]:
    """Return the plain columns that act on the frail hazard, and so have hazard ratios."""
    names = {parameter.name for parameter in Hazard(spec.hazard.frail, None).declare()}
    return [x for effect in spec.fixed if effect.parameter.name in names for x in effect.columns]


class _Ratios:
    """A model's log hazard ratios for all its contrasts, at one age."""

    def __init__(
        self, spec: Spec, distribution: CovariateDistribution, age: float | None, per: Any
    ) -> None:
        self.spec = spec
        self.contrasts = list(Contrasts(spec.factors, ratio_columns(spec), distribution, per))
        self.age = float(f"{spec.span.central:.2g}")
        if age is not None:
            self.age = one_number("age", ages_from(spec.origin, "age", age))
        elif self.age <= spec.origin:
            self.age = spec.span.central
        # In a typical group and year, with calendar time standing still.
        self._typical = spec.map_submodels(
            lambda submodel: submodel.without_special_terms().frozen(with_past=False)
        )

    def logs(self, coefficients: Coefficients, age: float | None = None) -> np.ndarray:
        """Return the log ratios as (draws, causes, contrasts)."""
        spec = self._typical
        x = np.array([(self.age if age is None else age) - spec.origin])
        values = np.array(
            [
                row
                for contrast in self.contrasts
                for row in (contrast.encoded_columns, contrast.against)
            ]
        )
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
        """Add the counts, title and notes. The first of ``notes`` says what the intervals are."""
        hazard = self.spec.hazard
        if design is not None:
            parts = list(design.map(partial(_counts, self.contrasts)))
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
        elif design.data.withheld:
            text = "The column of deaths leaves out the suppressed counts. The ratios do not."
            words.append(caution("suppressed_range", text))
        return ratio_table(self.contrasts, hazard.causes, columns, title, words, self.modelled)

    @property
    def modelled(self) -> np.ndarray:
        """Marks, by cause and contrast, the covariates that are in that cause's formulas."""
        changed: dict[str, set[int]] = {}
        for contrast in self.contrasts:
            changed.setdefault(contrast.covariate, set()).update(
                np.flatnonzero(contrast.encoded_columns != contrast.against)
            )
        read = [encoded_columns_of(ratio_columns(submodel)) for submodel in self.spec.submodels]
        return np.array(
            [
                not changed[x.covariate] or bool(changed[x.covariate] & encoded_columns)
                for encoded_columns in read
                for x in self.contrasts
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
        pairs = zip(self.contrasts, moves, strict=True)
        return list(dict.fromkeys(contrast.covariate for contrast, moved in pairs if moved))

    def _notes(self, changing: list[str], interval: str) -> Iterator[str]:
        spec = self.spec
        alike = "of equal frailty and" if spec.hazard.frailty else "with the same"
        yield f"Between people {alike} other covariates. {interval}"
        if changing:
            text = f"Those of {listed(changing, 6)} change with time. They are {self._when}."
            yield caution("changing_ratios", text)
        else:
            yield f"They hold at every {spec.time_scale.name}."
        if any(not component.known for component in spec.hazard.not_frail):
            yield "They leave out the Makeham term. hazard_ratio() includes it, by age."
        if spec.hazard.frailty:
            yield (
                "Between whole groups the ratio is usually nearer to 1, as the frail die first. "
                "hazard_ratio() gives that, by age."
            )
        if any(
            effect.encoded_columns
            for effect in spec.special_terms
            if effect.parameter.name != LEVEL.name
        ) or any(len(effect.encoded_columns) > 1 for effect in spec.special_terms):
            yield "They are for a typical group and year: pooled groups and walks are left out."
        if (
            isinstance(spec.hazard.baseline, Standard | StandardRatio)
            and spec.hazard.baseline.rates.keys
        ):
            text = "Each is beyond the difference that the standard's own schedules make."
            yield caution("beyond_the_standard", text)


def _in_their_years(
    distribution: CovariateDistribution, coverage: Coverage | None
) -> CovariateDistribution:
    """Move a running period from its value at the origin to the middle of the data's years."""
    if coverage is None or PERIOD not in coverage.years:
        return distribution
    years = coverage.years[PERIOD]
    times = distribution.frame[PERIOD].to_numpy(dtype=float)
    median = np.quantile(times, 0.5, weights=distribution.shares, method="inverted_cdf")
    later = times - median + (years.first + years.last) / 2
    return replace(distribution, frame=distribution.frame.assign(**{PERIOD: later}))


def _counts(contrasts: Sequence[Contrast], design: Design) -> Columns:
    return counts(contrasts, design.spec.hazard.causes, design.data, design.values)


def of_posterior(
    posterior: Posterior, design: Design | None, age: float | None, per: Any, interval: tuple
) -> HazardRatios:
    """Return the medians and intervals. ``interval`` has their probability and kind."""
    check_interval(*interval)
    coverage = (
        posterior.data_support.coverage
        if posterior.data_support and posterior.spec.calendar
        else None
    )
    ratios = _Ratios(posterior.spec, _in_their_years(posterior.distribution, coverage), age, per)
    logs = ratios.logs(posterior.coefficients).reshape(posterior.size, -1)
    with np.errstate(over="ignore"):
        draws = np.exp(logs)
    summary = describe(draws, *interval)
    columns = {
        "hazard_ratio": summary["median"],
        "lower": summary["lower"],
        "upper": summary["upper"],
    }
    columns["prob_above_1"] = np.mean(logs > 0, axis=0)
    notes = [
        f"Medians and {interval_name(*interval, short=True)}s.",
        *(posterior.data_support.reminders() if posterior.data_support else ()),
        *posterior.provenance.notes,
        f"Draws from {posterior.provenance.name}.",
    ]
    table = ratios.table(columns, design, mean_of(posterior.coefficients), notes)
    draws = draws[:, ratios.modelled]
    table.draws = xr.DataArray(draws.reshape(*posterior.shape, -1), dims=(*SAMPLE, "row"))
    return table


def of_maximum(
    mle: MleResult, age: float | None, per: Any, ci_prob: float, notes: Sequence[str]
) -> HazardRatios:
    """Return the estimates, with intervals by the delta method on the log scale."""
    check_interval(ci_prob, "eti")
    design = mle.design
    coverage = Coverage.of(design) if design.spec.calendar else None
    ratios = _Ratios(design.spec, _in_their_years(design.distribution(), coverage), age, per)
    covariance = np.nan_to_num(mle.covariance.to_numpy())
    steps = _STEP * np.where(np.diag(covariance) > 0, np.sqrt(np.diag(covariance)), 1)
    points = mle.maximum.estimates + np.vstack([np.diag(steps), -np.diag(steps)])
    ahead, behind = np.split(ratios.logs(_coefficients(mle, points)).reshape(len(points), -1), 2)
    slopes = (ahead - behind).T / (2 * steps)
    errors = np.sqrt(np.einsum("ij,jk,ik->i", slopes, covariance, slopes))
    errors[np.any(np.abs(slopes[:, mle.maximum.unbounded]) > 1e-6, axis=1)] = np.inf

    survey = design.data.survey
    freedom = survey.degrees_of_freedom if survey else np.inf
    columns = wald(ratios.logs(mle.coefficients).ravel(), errors, ci_prob, freedom)
    how = f"Maximum likelihood, {100 * ci_prob:g}% Wald intervals."
    return ratios.table(columns, design, mle.coefficients, [how, *notes])


def _coefficients(mle: MleResult, points: np.ndarray) -> Coefficients:
    """Return the coefficients at some points, whose columns are the reported parameters."""
    layout = mle.parametrisation.layout
    shapes = [tuple(map(len, variable.coords.values())) or (1,) for variable in layout.values()]
    parts = np.split(points, np.cumsum([np.prod(shape) for shape in shapes])[:-1], axis=1)
    arrays = (part.reshape(-1, *shape) for part, shape in zip(parts, shapes, strict=True))
    return mle.design.spec.read(dict(zip(layout, arrays, strict=True)).get)
