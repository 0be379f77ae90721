"""The posterior of a quantity, with its arithmetic and its split between causes of death."""

import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayesfrail.data.table import numbers, plain
from bayesfrail.errors import (
    UNMEASURED,
    DataError,
    Diagnostic,
    caution,
    check_flag,
    listed,
    material,
    suggestion,
)
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.plots.drawable import (
    CATEGORICAL,
    QuantityName,
    held_values,
    short_subject,
    title_of,
)
from bayesfrail.results.pairing import INDEPENDENT, DrawSet, align
from bayesfrail.results.summary import (
    WIDTH,
    Portable,
    Summary,
    check_interval,
    describe,
    interval_name,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


PARAMETER = "parameter"  # the name of a dimension over a law's parameters


class Operand(NamedTuple):
    """The name, unit and null value of one side of an operation. A number has the unit None."""

    name: str
    unit: str | None = None
    null: float | None = None


class About(NamedTuple):
    """The population that an estimate describes. Two that agree are about the same people."""

    patients: bool
    without: tuple[Any, ...]  # the causes of death that were removed
    qualifiers: frozenset[str]  # such as that the draws are from the priors


class Operation(NamedTuple):
    """An arithmetic operation, with the name of its result and the words for it among likes."""

    sign: str
    compute: Callable
    noun: str
    of_like: str

    def describe(self, first: Operand, second: Operand) -> Operand:
        """Return the result's name, unit and value of no difference."""
        name = f"{self.of_like} {first.name}"
        if first.name != second.name:
            name = _Expression.of(first.name, self, second.name)
        estimates = [side for side in (first, second) if side.unit is not None]
        units = [side.unit or "" for side in estimates]
        gaps = [side.null == 0 for side in estimates]
        if self is MULTIPLY or (self is DIVIDE and second.unit is None):
            ratios = first.null == second.null == 1
            return Operand(name, _product(units), 0.0 if any(gaps) else 1.0 if ratios else None)
        if self is DIVIDE and first.unit is None:
            inverse = _INVERSES.get(units[0], f"1/{units[0]}")
            return Operand(name, inverse, 1.0 if second.null == 1 else None)
        if len(set(units)) > 1:
            raise DataError(
                f"{first.name} and {second.name} have different units, {first.unit!r} and "
                f"{second.unit!r}. Compare like with like, or work on their draws."
            )
        if self is DIVIDE:
            return Operand(name, "", 1.0)
        return Operand(name, units[0], 0.0 if self is SUBTRACT or gaps == [True, True] else None)


class _Expression(str):
    """A name such as ``a − b``, which needs brackets where it enters another."""

    noun: str

    @classmethod
    def of(cls, first: str, operation: Operation, second: str) -> "_Expression":
        expression = cls(f"{first} {operation.sign} {second}")
        expression.noun = operation.noun
        return expression

    def grouped(self, words: str) -> str:
        """Put its words in brackets, or call it by its noun where brackets would nest."""
        if "[" in words:
            return self.noun
        return f"[{words.replace(' (', ', ').replace('(', '').replace(')', '')}]"


_INVERSES = {"": "", "years": "per year", "per year": "years"}


def without_amounts(note: str) -> str:
    """Return a note as it stands under a product or a ratio, where its amounts no longer hold."""
    if not isinstance(note, Diagnostic) or note.size is None or not material([note]):
        return note
    if not note.brief:
        return str(note)  # which is then routine
    importance = max(note.importance, UNMEASURED)
    return Diagnostic(note.code, note.brief, importance=importance, caption=note.caption)


def _product(units: list[str]) -> str:
    return "" if set(units) == {"years", "per year"} else " × ".join(filter(None, units))


ADD = Operation("+", operator.add, "sum", "sum of")
SUBTRACT = Operation("−", operator.sub, "difference", "gap in")
MULTIPLY = Operation("×", operator.mul, "product", "product of")
DIVIDE = Operation("/", operator.truediv, "ratio", "ratio of")


def slope_weights(dim: str, levels: list, shares: Any) -> np.ndarray:
    """Return w such that Σ w·y is the slope of y on the groups' middle ranks, weighted by size."""
    if len(levels) < 2:
        raise DataError(f"A slope index needs two or more levels of {dim!r}. Keep more of them.")
    _check_order(dim, levels)
    sizes = np.ones(len(levels)) if shares is None else _sizes(dim, levels, shares)
    sizes = sizes / sizes.sum()
    from_middle = np.cumsum(sizes) - sizes / 2 - 0.5
    return sizes * from_middle / (sizes @ from_middle**2)


def _check_order(dim: str, levels: list) -> None:
    """Refuse numbered labels that were sorted as text, with 10 before 2."""
    numbered = [re.search(r"-?\d+(\.\d+)?", str(level)) for level in levels]
    texts = list(map(str, levels))
    if all(numbered) and sorted(texts) in (texts, texts[::-1]):
        steps = np.diff([float(match[0]) for match in numbered if match])
        if steps.min() < 0 < steps.max():
            raise DataError(
                f"The levels of {dim!r} are not in the order of their numbers: {listed(levels)}. "
                f"Put them in order first, with sel({dim}=[...])."
            )


def _sizes(dim: str, levels: list, shares: Any) -> np.ndarray:
    if isinstance(shares, Mapping | pd.Series):
        if absent := [level for level in levels if level not in shares]:
            raise DataError(f"shares= lacks the {dim} {listed(absent)}. Give each level its size.")
        shares = [shares[level] for level in levels]
    sizes = numbers("shares", shares)
    if sizes.shape != (len(levels),) or sizes.min() <= 0:
        raise DataError(f"shares= needs a size above 0 for each of {listed(levels)}.")
    return sizes


class Estimate(Portable):
    """Posterior draws of a quantity, with what they describe.

    Add, subtract, multiply or divide two estimates, or an estimate and a number, draw by draw.
    Draws of one fit stay paired; those of separate fits are treated as independent.

    Attributes
    ----------
    draws : DataArray
        By ``chain``, ``draw`` and whatever the quantity was spread over.
    unit : str
        Such as ``"years"``.
    subject : str
        Whether it describes the population or an individual.
    notes : tuple of str
        What was averaged, restricted or assumed. Only those that could change a conclusion are
        printed.
    null : float or None
        For a comparison, the value that means no difference: 0 for a gap, and 1 for a ratio.
    by_model : dict of Estimate
        For an average of models, each one's own estimate.
    """

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the arithmetic to us

    def __init__(
        self,
        draws: xr.DataArray,
        *,
        unit: str,
        subject: str,
        notes: Iterable[str] = (),
        ci_prob: float = 0.95,
        ci_kind: Literal["eti", "hdi"] = "eti",
        null: float | None = None,
        event: str | None = None,
        sources: frozenset[DrawSet] = frozenset(),
        about: About | None = None,
        by_model: Mapping[str, "Estimate"] | None = None,
    ) -> None:
        check_interval(ci_prob, ci_kind)
        self.draws = draws
        self.unit = unit
        self.subject = subject
        self.notes = tuple(notes)
        self.ci_prob = ci_prob
        self.ci_kind = ci_kind
        self.null = null
        self.by_model = dict(by_model or {})
        self._event = event
        self._about = about
        self._sources = sources or frozenset([DrawSet.of(draws)])

    @property
    def provenance(self) -> tuple[str, ...]:
        """Where the draws came from, such as ``"the posterior"`` or ``"the priors"``."""
        return tuple(sorted({source.provenance for source in self._sources} - {""}))

    @property
    def dims(self) -> list[str]:
        """The dimensions other than chain and draw."""
        return [str(dim) for dim in self.draws.dims[2:]]

    @property
    def title(self) -> str:
        """The quantity, with each value that was held fixed."""
        return title_of(self.draws)

    def summary(
        self, *, ci_prob: float | None = None, ci_kind: Literal["eti", "hdi"] | None = None
    ) -> Summary:
        """Tabulate the posterior.

        Parameters
        ----------
        ci_prob : float, default 0.95
            The interval's probability.
        ci_kind : {"eti", "hdi"}, default "eti"
            An equal-tailed or a highest-density interval.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``median``, ``lower`` and ``upper``, not rounded. A gap has
            ``prob_positive`` too, a ratio ``prob_above_1``, a crossing age ``prob_crossing``, and
            a result with infinite draws ``prob_infinite``.
        """
        interval = (self.ci_prob if ci_prob is None else ci_prob, ci_kind or self.ci_kind)
        samples = self.draws.values.reshape(self.draws.shape[0] * self.draws.shape[1], -1)
        missing = np.isnan(samples)
        notes = list(self.notes)
        columns = describe(samples, *interval)
        counted = np.where(missing.any(axis=0), np.nan, len(samples))
        if self._event:
            for j in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0)):
                kept = samples[~missing[:, j], j, None]
                counted[j] = len(kept)
                for name, value in describe(kept, *interval).items():
                    columns[name][j] = value[0]
        if self.null is not None:
            name = f"prob_above_{self.null:g}" if self.null else "prob_positive"
            columns[name] = np.sum(samples > self.null + 1e-12, axis=0) / counted
        if np.isinf(samples).any():
            columns["prob_infinite"] = np.isinf(samples).mean(axis=0)
            text = (
                "It is infinite in some draws."
                if self.unit in ("per year", "") and "column" not in self.dims
                else "It is infinite in some draws, in which the hazard falls or stays so low that "
                "some people never die. Restrict it with max_age=."
            )
            notes.append(caution("infinite_draws", text))
        if self._event and (missing.any() or self._event == "crossing"):
            columns[f"prob_{self._event}"] = 1 - missing.mean(axis=0)
            text = f"Summarises the draws with {self._event}, whose share is given."
            notes.append(Diagnostic("some_draws", text, importance=float(missing.any())))
        elif missing.any():
            columns["prob_undefined"] = missing.mean(axis=0)
            text = (
                "It is undefined in some draws, as a difference of infinite values or a ratio of "
                "zeros is. For remaining life, restrict it with max_age=."
            )
            notes.append(caution("undefined_draws", text))
        for model, estimate in self.by_model.items():
            columns[f"median[{model}]"] = estimate.summary()["median"].to_numpy()
        levels = [self.draws.get_index(dim) for dim in self.dims] or [
            pd.Index(["gap" if self.null == 0 else "all"])
        ]
        index = pd.MultiIndex.from_product(levels) if len(levels) > 1 else levels[0]
        unit = f", {self.unit}" if self.unit else ""
        notes.insert(0, f"For the {self.subject}. {interval_name(*interval)}.")
        if self.provenance:
            notes.append(f"Draws from {' and from '.join(self.provenance)}.")
        lead = self._lead(interval_name(*interval, short=True))
        return Summary.of(pd.DataFrame(columns, index), self.title + unit, notes, lead)

    def _lead(self, marks: str) -> str:
        """Return the line that says what the numbers are, which ends with the ``marks``."""
        phrases = [x.caption for x in self.notes if isinstance(x, Diagnostic) and x.defining]
        line = " ".join(f"{words.rstrip('.')}." for words in (*dict.fromkeys(phrases), marks))
        whole = f"For the {short_subject(self)}. {line}"
        return line if len(whole) > WIDTH and short_subject(self) == "population" else whole

    def grid(self, columns: str = "period", *, statistic: str = "median") -> Summary:
        """Tabulate one statistic with a column for each level of a dimension, as ages by years.

        Parameters
        ----------
        columns : str, default "period"
            The dimension that runs across. The middles of calendar years are headed by their years.
        statistic : str, default "median"
            A column of `summary`, such as ``"mean"`` or ``"upper"``.

        Returns
        -------
        DataFrame
            With the other dimensions as its rows, and ``export()``. Of a life table, first choose
            the column, as in ``sel(column="qx")``.
        """
        levels = pd.Index(self._levels(columns), name=columns)
        summary = self.summary()
        if statistic not in summary:
            raise DataError(f"statistic= is one of {listed(summary.columns)}, not {statistic!r}.")
        values = xr.DataArray(
            summary[statistic].to_numpy().reshape(self.draws.shape[2:]), dims=self.dims
        )
        rows = summary.index.droplevel(columns).unique() if len(self.dims) > 1 else [statistic]
        if columns == "period" and np.all(levels % 1 == 0.5):
            levels = levels.astype(int)
        cells = values.transpose(..., columns).values.reshape(len(rows), -1)
        shown = f"The {statistic} by {columns}"
        if statistic in ("lower", "upper"):
            shown += f", of the {interval_name(self.ci_prob, self.ci_kind, short=True)}"
        notes = [f"For the {self.subject}. {shown}.", *summary.notes[1:]]
        return Summary.of(
            pd.DataFrame(cells, rows, levels), summary.title, notes, self._lead(shown)
        )

    def to_arviz(self) -> xr.DataTree:
        """Return the draws as a posterior, for ``az.summary``, ``az.plot_dist`` and the like.

        Returns
        -------
        DataTree
            Its one variable has the quantity's name, such as ``life_expectancy``. Parameters get a
            variable each.
        """
        draws = self.draws.drop_vars([k for k, x in self.draws.coords.items() if not x.ndim])
        if PARAMETER in self.dims:
            variables = draws.to_dataset(PARAMETER)
        else:
            name = re.sub(r"\W+", "_", QuantityName.of(self.draws.name).measure).strip("_")
            variables = draws.to_dataset(name=name)
        return xr.DataTree.from_dict({"posterior": variables.copy(deep=True)})

    def _levels(self, dim: str) -> list:
        if dim not in self.dims:
            raise DataError(
                f"This estimate is not spread over {dim!r}.{suggestion(dim, self.dims)} "
                f"It has {listed(self.dims) or 'no dimension'}; add one with by= or at=."
            )
        return self.draws[dim].values.tolist()

    def _position(self, dim: str, level: Any) -> int:
        levels = self._levels(dim)
        if np.ndim(level) or (level := plain(level)) not in levels:
            raise DataError(
                f"{dim!r} has no level {level!r} here.{suggestion(level, levels)} "
                f"Use one of {listed(levels)}."
            )
        return levels.index(level)

    def _subject_with(self, other: "Estimate", operation: Operation) -> dict[str, Any]:
        """Say whom a result describes, from whom each side does."""
        same_people = self._about is not None and self._about == other._about
        if same_people or self.subject == other.subject:  # one may say more, as of its frailty
            return {"subject": max(self.subject, other.subject, key=len)}
        link = "and" if operation in (ADD, MULTIPLY) else "against"
        return {"subject": f"{self.subject} {link} the {other.subject}", "about": None}

    def sel(self, **levels: Any) -> "Estimate":
        """Keep one level of some dimensions, or a list of levels, as in ``sel(sex="male")``."""
        positions = {
            dim: [self._position(dim, chosen_level) for chosen_level in level]
            if np.ndim(level)
            else self._position(dim, level)
            for dim, level in levels.items()
        }
        by_model = {name: estimate.sel(**levels) for name, estimate in self.by_model.items()}
        return derived(self, draws=self.draws.isel(positions), by_model=by_model)

    def contrast(self, dim: str, first: Any, second: Any) -> "Estimate":
        """Subtract one level from another, draw by draw.

        Parameters
        ----------
        dim : str
            A dimension of the draws, such as ``"sex"``.
        first, second
            Two of its levels.

        Returns
        -------
        Estimate
            Of first minus second. Contrast it again for a difference of gaps.
        """
        left, right = (
            self.draws.isel({dim: self._position(dim, level)}, drop=True)
            for level in (first, second)
        )
        with np.errstate(invalid="ignore"):
            gap = left - right
        kind = "difference in the" if self.null == 0 else "gap in"
        name = QuantityName.of(self.draws.name).compared(f"{dim} {first} − {second}", kind)
        by_model = {model: x.contrast(dim, first, second) for model, x in self.by_model.items()}
        return derived(self, draws=gap.rename(name), null=0.0, by_model=by_model)

    def slope_index(
        self, dim: str, *, shares: Mapping[Any, float] | Sequence[float] | None = None
    ) -> "Estimate":
        """Return the slope index of inequality: the gap from one end of a ranking to the other.

        The groups lie side by side from rank 0 to 1, in the order of their levels, each as wide
        as its share s. With r their middles and y their values, it is the slope of the weighted
        least-squares line in each draw::

            Σ s·(r − ½)·y / Σ s·(r − ½)²

        Parameters
        ----------
        dim : str
            A dimension of ranked groups, such as ``"decile"``. To change their order, use `sel`.
        shares : dict, Series or list, optional
            The groups' sizes. By default they are equal, as those of deciles are.

        Returns
        -------
        Estimate
            Positive where the values rise from the first level to the last.
        """
        levels = self._levels(dim)
        weights = xr.DataArray(slope_weights(dim, levels, shares), dims=dim)
        with np.errstate(invalid="ignore"):
            index = (self.draws * weights).sum(dim, skipna=False)
        ends = f"{dim} {levels[-1]} − {levels[0]}"
        name = QuantityName.of(self.draws.name).compared(ends, "slope index of inequality in")
        sizes = "taken as equal in size" if shares is None else "weighted by the shares given"
        note = f"From one end of the ranking to the other: {listed(levels, 12)}, {sizes}."
        if all(isinstance(level, str) for level in levels) and levels == sorted(levels):
            order = f"That order is alphabetical. For another, use sel({dim}=[...]) first."
            note = caution("alphabetical_ranking", f"{note} {order}")
        return derived(self, draws=index.rename(name), null=0.0, notes=(note, *self.notes))

    def rank(self, dim: str, *, ascending: bool = False) -> "Estimate":
        """Rank the levels of a dimension in each draw, which gives each rank an interval.

        Parameters
        ----------
        dim : str
            Such as ``"area"``. Its levels are ranked within each level of the other dimensions.
        ascending : bool, default False
            Whether rank 1 is the lowest value. By default it is the highest.

        Returns
        -------
        Estimate
            Levels that tie share the mean of their ranks.
        """
        check_flag("ascending", ascending)
        count = len(self._levels(dim))
        if count < 2:
            raise DataError(f"Ranks need two or more levels of {dim!r}. Keep more of them.")
        values = self.draws.values if ascending else -self.draws.values
        ranks = self.draws.copy(data=stats.rankdata(values, axis=self.draws.get_axis_num(dim)))
        ranks = ranks.assign_coords({dim: ranks[dim].assign_attrs({CATEGORICAL: 1})})
        name = QuantityName.of(self.draws.name)
        name = QuantityName(f"rank by {name}", f"rank by {name.measure}", name.contrasts)
        text = f"Rank 1 is the {'lowest' if ascending else 'highest'} of {count:,}"
        note = Diagnostic("assumption", f"{text}, in each draw.", caption=text, defining=True)
        notes = dict.fromkeys([note, *map(without_amounts, self.notes)])
        return derived(self, Estimate, draws=ranks.rename(name), unit="", null=None, notes=notes)

    def _combine(self, other: Any, operation: Operation, mirrored: bool = False) -> Any:
        changes: dict[str, Any] = {}
        if isinstance(other, Real):
            values: list = [self.draws, other]
            sides = [self._operand(self), Operand(f"{other:g}")]
        elif isinstance(other, Estimate):
            sides = [self._operand(other), other._operand(self)]
            values = align((self.draws, self._sources), (other.draws, other._sources))
            sources = self._sources | other._sources
            notes = [*self.notes, *other.notes]
            if len(sources) > 1:
                notes.append(INDEPENDENT)
            changes |= {"sources": sources, "notes": dict.fromkeys(notes)}
            changes["event"] = self._event or other._event
            changes |= self._subject_with(other, operation)
        else:
            return NotImplemented
        if mirrored:
            values.reverse()
            sides.reverse()
        name, unit, null = operation.describe(*sides)
        with np.errstate(invalid="ignore", divide="ignore"):
            draws = operation.compute(*values).rename(name)
        if operation in (MULTIPLY, DIVIDE):
            changes["notes"] = dict.fromkeys(map(without_amounts, changes.get("notes", self.notes)))
        return derived(self, draws=draws, unit=unit, null=null, **changes)

    def _operand(self, other: "Estimate") -> Operand:
        """Name it beside another, with the fixed values that set it apart."""
        held_by_other = held_values(other.draws).values()
        distinct = [held for held in held_values(self.draws).values() if held not in held_by_other]
        name = f"{self.draws.name} at {', '.join(distinct)}" if distinct else str(self.draws.name)
        if isinstance(self.draws.name, _Expression):
            name = self.draws.name.grouped(name)
        return Operand(name, self.unit, self.null)

    def __add__(self, other: "Estimate | float") -> "Estimate":
        return self._combine(other, ADD)

    def __radd__(self, other: float) -> "Estimate":
        starts_a_sum = isinstance(other, int) and other == 0
        return self if starts_a_sum else self._combine(other, ADD, mirrored=True)

    def __sub__(self, other: "Estimate | float") -> "Estimate":
        return self._combine(other, SUBTRACT)

    def __rsub__(self, other: float) -> "Estimate":
        return self._combine(other, SUBTRACT, mirrored=True)

    def __mul__(self, other: "Estimate | float") -> "Estimate":
        return self._combine(other, MULTIPLY)

    def __rmul__(self, other: float) -> "Estimate":
        return self._combine(other, MULTIPLY, mirrored=True)

    def __truediv__(self, other: "Estimate | float") -> "Estimate":
        return self._combine(other, DIVIDE)

    def __rtruediv__(self, other: float) -> "Estimate":
        return self._combine(other, DIVIDE, mirrored=True)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Literal["interval", "density", "fan", "surface", "map"] = "interval",
        label: str | None = None,
        color: str | Sequence[str] | None = None,
        sort: bool = False,
        caption: bool = True,
        shapes: Any = None,
    ) -> "Axes":
        """Draw the medians and intervals: as curves along a number, or else as points.

        Hazards and ratios get a log scale, and a life table shows its column ``ex``.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure. Estimates that share it get their own
            colours, and a legend.
        kind : {"interval", "density", "fan", "surface", "map"}, default "interval"
            ``"density"`` draws each number's whole posterior, shaded over its interval.
            ``"fan"`` shades the 50% and 80% intervals inside the curves' own.
            ``"surface"`` colours the medians over two numbers, such as age and period, and
            ``"map"`` over the areas. Each level of any other dimensions gets a panel.
        label : str, optional
            Its name in the legend; by default what sets it apart from the others there.
        color : colour or list of colours, optional
            One for each series.
        sort : bool, default False
            Whether to order rows of points by their medians, those of the first series.
        caption : bool, default True
            Whether to say under the title whom it describes, and what the marks are.
        shapes : GeoDataFrame, optional
            For a map: the areas, with their labels in a column that is named as the dimension is.

        Returns
        -------
        Axes
            Of several panels, the first.
        """
        from bayesfrail.plots.estimates import plot_estimate
        from bayesfrail.plots.maps import plot_map
        from bayesfrail.plots.surfaces import plot_surface

        if kind in ("map", "surface") and (label is not None or color is not None or sort):
            raise DataError(f"A {kind} takes no label=, color= or sort=. Leave those out.")
        if kind == "map":
            return plot_map(self, shapes, ax, caption)
        if shapes is not None:
            raise DataError('shapes= is for a map. Pass kind="map" too.')
        if kind == "surface":
            return plot_surface(self, ax, caption)

        return plot_estimate(self, ax, kind, label, color, sort, caption, self._sources)

    def _shown(self) -> Summary:
        """Return the summary with its own notes, or a life table in its usual layout."""
        summary = self.summary()
        notes = [summary.notes[0], *dict.fromkeys([*self.notes, *material(summary.notes)])]
        if self.dims[-2:] != ["age", "column"]:
            lead = self._lead(interval_name(self.ci_prob, self.ci_kind, short=True))
            return Summary.of(summary, summary.title, notes, lead)
        columns = self.draws["column"].values
        rows = summary.index.droplevel("column")[:: len(columns)]
        table = pd.DataFrame(summary["median"].to_numpy().reshape(-1, len(columns)), rows, columns)
        return Summary.of(
            table, summary.title, notes, self._lead("Medians; summary() has intervals")
        )

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str:
        return self._shown()._repr_html_()


_FIELDS = ("draws", "unit", "subject", "notes", "ci_prob", "ci_kind", "null")


def derived(estimate: Estimate, kind: type[Estimate] | None = None, **changes: Any) -> Estimate:
    """Return an estimate from the same draws as another, with some of its arguments changed."""
    fields = {name: getattr(estimate, name) for name in _FIELDS}
    fields |= {"event": estimate._event, "sources": estimate._sources, "about": estimate._about}
    return (kind or type(estimate))(**(fields | changes))


def printed_table(estimate: Estimate) -> Summary:
    """Return the table that printing an estimate shows."""
    return estimate._shown()


def sources_of(estimate: Estimate) -> frozenset[DrawSet]:
    """Return the draws that an estimate was computed from."""
    return estimate._sources


class Parts(Estimate):
    """An `Estimate` with the dimension ``cause``, over which its values add up."""

    def sum(self, dim: str = CAUSE) -> Estimate:
        """Add up the levels of a dimension, draw by draw. To add only some, use `sel` first.

        Parameters
        ----------
        dim : str, default "cause"
            Or ``"band"``, in a gap that is split by age too.

        Returns
        -------
        Estimate
        """
        levels = self._levels(dim)
        with np.errstate(invalid="ignore"):
            total = self.draws.sum(dim, skipna=False)
        note = f"Summed over {dim}: {', '.join(map(str, levels))}."
        return derived(self, draws=total, notes=(note, *self.notes))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Literal["stack", "interval", "density", "fan", "surface", "map"] | None = None,
        label: str | None = None,
        color: str | Sequence[str] | None = None,
        sort: bool = False,
        caption: bool = True,
        shapes: Any = None,
    ) -> "Axes":
        """Stack the causes' means, and mark their sum with its interval.

        Parameters
        ----------
        ax, label, color, sort, caption, shapes
            As in `Estimate.plot`. A stack takes a colour for each cause, and `sort` puts the
            largest cause first.
        kind : {"stack", "interval", "density", "fan", "surface", "map"}, optional
            By default a stack. The others show each cause's own interval.

        Returns
        -------
        Axes
        """
        from bayesfrail.plots.stacks import plot_stack

        stackable = CAUSE in self.dims and self.null != 1
        if shapes is None and ((kind is None and stackable) or kind == "stack"):
            if not stackable or label is not None:
                raise DataError(
                    "A stack needs several causes that add up, and names them itself. Leave out "
                    'label=, or pass kind="interval".'
                )
            return plot_stack(self, self.sum(), ax, color, sort, caption)
        options: dict[str, Any] = {"label": label, "color": color, "sort": sort, "shapes": shapes}
        plain_kind = "interval" if kind is None or kind == "stack" else kind
        return super().plot(ax, kind=plain_kind, caption=caption, **options)


class ByParameter(Estimate):
    """An `Estimate` with the dimension ``parameter``, whose levels have different scales."""

    def sel(self, **levels: Any) -> Estimate:
        """Keep some levels, as `Estimate.sel` does. A single parameter gives it its own name."""
        kept = super().sel(**levels)
        draws = kept.draws
        if PARAMETER in draws.dims:
            return kept
        name, own = QuantityName.of(draws.name), draws[PARAMETER].item()
        text, measure = (words.replace("parameters", own, 1) for words in (name, name.measure))
        renamed = draws.drop_vars(PARAMETER).rename(QuantityName(text, measure, name.contrasts))
        return derived(self, Estimate, draws=renamed, by_model=kept.by_model)

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw each parameter in a panel of its own. The arguments are those of `Estimate.plot`."""
        from bayesfrail.plots.panels import panels_for

        if ax is not None:
            return super().plot(ax, **options)
        names = self._levels(PARAMETER)
        panels = panels_for(None, [PARAMETER], [(name,) for name in names], "parameters")
        for name, panel in zip(names, panels, strict=True):
            options["caption"] = options.get("caption", True) and panel is panels[0]
            self.sel(parameter=name).plot(panel, **options)
        return panels[0]
