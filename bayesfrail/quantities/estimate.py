"""The posterior of a quantity."""

import operator
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.errors import DataError, listed, suggestion
from bayesfrail.plots.drawable import held_values, title_of
from bayesfrail.quantities.pairing import INDEPENDENT, DrawSet, align
from bayesfrail.quantities.summary import Summary, check_interval, describe, interval_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Estimate:
    """Posterior draws of a quantity, with what they describe.

    Subtract or divide two estimates, or an estimate and a number, to compare them draw by draw.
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
        What was averaged, restricted or assumed.
    null : float or None
        For a comparison, the value that means no difference: 0 for a gap, and 1 for a ratio.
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
    ) -> None:
        check_interval(ci_prob, ci_kind)
        self.draws = draws
        self.unit = unit
        self.subject = subject
        self.notes = tuple(notes)
        self.ci_prob = ci_prob
        self.ci_kind = ci_kind
        self.null = null
        self._event = event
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
            notes.append(
                "It is infinite in some draws."
                if self.unit in ("per year", "") and "column" not in self.dims
                else "It is infinite in some draws, in which the hazard falls or stays so low that "
                "some people never die. Restrict it with max_age=."
            )
        if self._event and (missing.any() or self._event == "crossing"):
            columns[f"prob_{self._event}"] = 1 - missing.mean(axis=0)
            notes.append(f"Summarises the draws with {self._event}, whose share is given.")
        elif missing.any():
            columns["prob_undefined"] = missing.mean(axis=0)
            notes.append(
                "It is undefined in some draws, as a difference of infinite values or a ratio of "
                "zeros is. For remaining life, restrict it with max_age=."
            )
        levels = [self.draws.get_index(dim) for dim in self.dims] or [
            pd.Index(["gap" if self.null == 0 else "all"])
        ]
        index = pd.MultiIndex.from_product(levels) if len(levels) > 1 else levels[0]
        unit = f", {self.unit}" if self.unit else ""
        notes.insert(0, f"For the {self.subject}. {interval_name(*interval)}.")
        if self.provenance:
            notes.append(f"Draws from {' and from '.join(self.provenance)}.")
        return Summary.of(pd.DataFrame(columns, index), self.title + unit, notes)

    def _position(self, dim: str, level: Any) -> int:
        if dim not in self.dims:
            raise DataError(
                f"This estimate is not spread over {dim!r}.{suggestion(dim, self.dims)} "
                f"It has {listed(self.dims) or 'no dimension'}; add one with by= or at=."
            )
        levels = self.draws[dim].values.tolist()
        if np.ndim(level) or level not in levels:
            raise DataError(
                f"{dim!r} has no level {level!r} here.{suggestion(level, levels)} "
                f"Use one of {listed(levels)}."
            )
        return levels.index(level)

    def sel(self, **levels: Any) -> "Estimate":
        """Keep one level of some dimensions, or a list of levels, as in ``sel(sex="male")``."""
        positions = {
            dim: [self._position(dim, chosen_level) for chosen_level in level]
            if np.ndim(level)
            else self._position(dim, level)
            for dim, level in levels.items()
        }
        return derived(self, draws=self.draws.isel(positions))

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
        kind = "difference in the" if str(self.draws.name).startswith("gap in") else "gap in"
        name = f"{kind} {self.draws.name} ({dim} {first} − {second})"
        return derived(self, draws=gap.rename(name), null=0.0)

    def _combine(self, other: Any, sign: str, operation: Callable, mirrored: bool = False) -> Any:
        changes: dict[str, Any] = {"null": 0.0} if sign == "−" else {"null": 1.0, "unit": ""}
        if isinstance(other, Real):
            values: list = [self.draws, other]
            names = [str(self.draws.name), f"{other:g}"]
        elif isinstance(other, Estimate):
            if self.unit != other.unit:
                raise DataError(
                    f"{self.title} and {other.title} have different units, {self.unit!r} and "
                    f"{other.unit!r}. Compare like with like, or work on their draws."
                )
            values = align((self.draws, self._sources), (other.draws, other._sources))
            names = [self._name_beside(other), other._name_beside(self)]
            sources = self._sources | other._sources
            notes = [*self.notes, *other.notes, *[INDEPENDENT] * (len(sources) > 1)]
            changes |= {"sources": sources, "notes": dict.fromkeys(notes)}
            changes["event"] = self._event or other._event
            subjects = list(dict.fromkeys([self.subject, other.subject]))
            if all(subject.partition(",")[0] == "population" for subject in subjects):
                subjects = [max(subjects, key=len)]
            changes["subject"] = " against the ".join(subjects)
        else:
            return NotImplemented
        if mirrored:
            values = values[::-1]
            names = names[::-1]
        kind = "gap in" if sign == "−" else "ratio of"
        name = f"{kind} {names[0]}" if names[0] == names[1] else f" {sign} ".join(names)
        with np.errstate(invalid="ignore", divide="ignore"):
            return derived(self, draws=operation(*values).rename(name), **changes)

    def _name_beside(self, other: "Estimate") -> str:
        distinct = [
            held
            for held in held_values(self.draws).values()
            if held not in held_values(other.draws).values()
        ]
        name = f"{self.draws.name} at {', '.join(distinct)}" if distinct else str(self.draws.name)
        return name if self.null is None else f"[{name}]"

    def __sub__(self, other: "Estimate | float") -> "Estimate":
        return self._combine(other, "−", operator.sub)

    def __rsub__(self, other: float) -> "Estimate":
        return self._combine(other, "−", operator.sub, mirrored=True)

    def __truediv__(self, other: "Estimate | float") -> "Estimate":
        return self._combine(other, "/", operator.truediv)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Literal["interval", "density"] = "interval",
        label: str | None = None,
        color: str | Sequence[str] | None = None,
        sort: bool = False,
        caption: bool = True,
    ) -> "Axes":
        """Draw the medians and intervals: as curves along a number, or else as points.

        Hazards and ratios get a log scale, and a life table shows its column ``ex``.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure. Estimates that share it get their own
            colours, and a legend.
        kind : {"interval", "density"}, default "interval"
            ``"density"`` draws each number's whole posterior, shaded over its interval.
        label : str, optional
            Its name in the legend; by default what sets it apart from the others there.
        color : colour or list of colours, optional
            One for each series.
        sort : bool, default False
            Whether to order rows of points by their medians, those of the first series.
        caption : bool, default True
            Whether to say under the title whom it describes, and what the marks are.

        Returns
        -------
        Axes
        """
        from bayesfrail.plots.estimates import plot_estimate

        return plot_estimate(self, ax, kind, label, color, sort, caption, self._sources)

    def _shown(self) -> Summary:
        """Give the summary, or a life table in its usual layout."""
        summary = self.summary()
        if self.dims[-2:] != ["age", "column"]:
            return summary
        columns = self.draws["column"].values
        rows = summary.index.droplevel("column")[:: len(columns)]
        table = pd.DataFrame(summary["median"].to_numpy().reshape(-1, len(columns)), rows, columns)
        how = f'For the {self.subject}. Medians; summary() and sel(column="ex") give intervals.'
        return Summary.of(table, summary.title, [how, *summary.notes[1:]])

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str:
        return self._shown()._repr_html_()


def derived(estimate: Estimate, **changes: Any) -> Estimate:
    """Give an estimate from the same draws as another, with some of its arguments changed."""
    return Estimate(**({k.lstrip("_"): v for k, v in vars(estimate).items()} | changes))


def sources_of(estimate: Estimate) -> frozenset[DrawSet]:
    """Give the draws that an estimate was computed from."""
    return estimate._sources
