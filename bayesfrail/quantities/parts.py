"""An estimate that is split between the causes of death."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.quantities.estimate import Estimate, derived

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        kind: Literal["stack", "interval", "density", "fan"] | None = None,
        label: str | None = None,
        color: str | Sequence[str] | None = None,
        sort: bool = False,
        caption: bool = True,
    ) -> "Axes":
        """Stack the causes' means, and mark their sum with its interval.

        Parameters
        ----------
        ax, label, color, sort, caption
            As in `Estimate.plot`. A stack takes a colour for each cause, and `sort` puts the
            largest cause first.
        kind : {"stack", "interval", "density", "fan"}, optional
            By default a stack. The others show each cause's own interval.

        Returns
        -------
        Axes
        """
        from bayesfrail.plots.stacks import plot_stack

        stackable = CAUSE in self.dims and self.null != 1
        if (kind is None and stackable) or kind == "stack":
            if not stackable or label is not None:
                raise DataError(
                    "A stack needs several causes that add up, and names them itself. Leave out "
                    'label=, or pass kind="interval".'
                )
            return plot_stack(self, self.sum(), ax, color, sort, caption)
        return super().plot(
            ax, kind=kind or "interval", label=label, color=color, sort=sort, caption=caption
        )
