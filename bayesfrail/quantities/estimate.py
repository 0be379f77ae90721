"""The posterior of a quantity."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.errors import DataError, listed, suggestion
from bayesfrail.quantities.summary import Summary, check_interval, describe, interval_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Estimate:
    """Posterior draws of a quantity, with what they describe.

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
    """

    def __init__(
        self,
        draws: xr.DataArray,
        *,
        unit: str,
        subject: str,
        notes: Iterable[str] = (),
        ci_prob: float = 0.95,
        ci_kind: Literal["eti", "hdi"] = "eti",
        difference: bool = False,
    ) -> None:
        check_interval(ci_prob, ci_kind)
        self.draws, self.unit, self.subject, self.notes = draws, unit, subject, tuple(notes)
        self.ci_prob, self.ci_kind, self.difference = ci_prob, ci_kind, difference

    def _with(self, **changes: Any) -> "Estimate":
        return Estimate(**(vars(self) | changes))

    @property
    def dims(self) -> list[str]:
        """The dimensions other than chain and draw."""
        return [str(dim) for dim in self.draws.dims[2:]]

    @property
    def title(self) -> str:
        """The quantity, with each value that was held fixed."""
        held = [
            f"{name} {value:g}" if isinstance(value, float) else f"{name} {value}"
            for name, coord in self.draws.coords.items()
            if not coord.ndim
            for value in [coord.item()]
        ]
        name = str(self.draws.name)
        return name[0].upper() + name[1:] + (f" at {', '.join(held)}" if held else "")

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
            ``prob_positive`` too, and a result with infinite draws has ``prob_infinite``.
        """
        interval = (self.ci_prob if ci_prob is None else ci_prob, ci_kind or self.ci_kind)
        samples = self.draws.values.reshape(self.draws.shape[0] * self.draws.shape[1], -1)
        columns, notes = describe(samples, *interval), list(self.notes)
        if self.difference:
            undefined = np.isnan(samples).any(axis=0)
            columns["prob_positive"] = np.where(undefined, np.nan, np.mean(samples > 0, axis=0))
        if np.isinf(samples).any():
            columns["prob_infinite"] = np.isinf(samples).mean(axis=0)
            notes.append(
                "It is infinite in some draws, in which the hazard falls or stays so low that "
                "some people never die. Restrict it with max_age=."
            )
        if np.isnan(samples).any():
            columns["prob_undefined"] = np.isnan(samples).mean(axis=0)
            notes.append("It is undefined in some draws, as a difference of infinite values is.")
        levels = [self.draws.get_index(dim) for dim in self.dims] or [
            pd.Index(["gap" if self.difference else "all"])
        ]
        index = pd.MultiIndex.from_product(levels) if len(levels) > 1 else levels[0]
        unit = f", {self.unit}" if self.unit else ""
        notes.insert(0, f"For the {self.subject}. {interval_name(*interval)}.")
        return Summary.of(pd.DataFrame(columns, index), self.title + unit, notes)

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
        if dim not in self.dims:
            raise DataError(
                f"This estimate is not spread over {dim!r}.{suggestion(dim, self.dims)} "
                f"It has {listed(self.dims) or 'no dimension'}; add one with by= or at=."
            )
        levels = self.draws[dim].values.tolist()
        for level in (first, second):
            if level not in levels:
                raise DataError(
                    f"{dim!r} has no level {level!r} here.{suggestion(level, levels)} "
                    f"Use one of {listed(levels)}."
                )
        one, other = (self.draws.isel({dim: levels.index(x)}, drop=True) for x in (first, second))
        with np.errstate(invalid="ignore"):
            gap = one - other
        name = f"gap in {self.draws.name} ({dim} {first} − {second})"
        return self._with(draws=gap.rename(name), difference=True)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the medians and intervals: as curves along a number, or else as points.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Axes
        """
        from bayesfrail.plots.estimates import plot_estimate

        return plot_estimate(self, ax)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
