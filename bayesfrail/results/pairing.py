"""Which draws go together, within one fit and between separate fits."""

import hashlib
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from bayesfrail.errors import DataError, listed

INDEPENDENT = (
    "Draws of separate fits are treated as independent. That is right for separate samples; for "
    "two models of the same people it ignores that their errors are shared."
)


@dataclass(frozen=True)
class DrawSet:
    """The identity of draws that go together, such as a fit's, and their number."""

    digest: str
    size: int
    provenance: str = field(default="", compare=False)  # in words

    @classmethod
    def of(cls, draws: xr.DataArray, provenance: str = "") -> "DrawSet":
        """Give an identity of their own to draws that belong to no fit."""
        values = draws.values.reshape(draws.shape[0] * draws.shape[1], -1)
        return cls(hashlib.sha256(values[:, :8].tobytes()).hexdigest(), len(values), provenance)

    def shuffled(self) -> np.ndarray:
        """Return the order in which its draws meet those of other fits.

        Fits that share a seed can have correlated draws, which shuffling undoes. Each fit has one
        order of its own, so its draws stay paired through any number of comparisons.
        """
        return np.random.default_rng(int(self.digest, 16)).permutation(self.size)


def align(*estimates: tuple[xr.DataArray, frozenset[DrawSet]]) -> list[xr.DataArray]:
    """Line up two arrays of draws, each given with the fits that it comes from."""
    first, second = (draws for draws, _ in estimates)
    held = {
        name: coordinate for draws in (first, second) for name, coordinate in draws.coords.items()
    }
    for name in (set(first.coords) & set(second.coords)) - {"chain", "draw"}:
        left = first[name]
        right = second[name]
        if left.ndim and right.ndim:
            if set(left.values) != set(right.values):
                raise DataError(
                    f"These estimates have different levels of {name!r}: "
                    f"{listed(left.values.tolist(), 6)} and {listed(right.values.tolist(), 6)}. "
                    "Keep those that both have, with sel()."
                )
            second = second if left.equals(right) else second.sel({name: left.values})
        elif not left.ndim and not right.ndim and left.item() == right.item():
            del held[name]
    # A value that only one side holds fixed does not describe the result.
    arrays = [
        draws.drop_vars([name for name in held if name in draws.coords and not draws[name].ndim])
        for draws in (first, second)
    ]
    if len(estimates[0][1] | estimates[1][1]) <= 1:
        return arrays
    count = min(draws.shape[0] * draws.shape[1] for draws in arrays)
    return [_shuffled(a, sources, count) for a, (_, sources) in zip(arrays, estimates, strict=True)]


def _shuffled(draws: xr.DataArray, sources: frozenset[DrawSet], count: int) -> xr.DataArray:
    """Return ``count`` draws as one chain, in the shuffled order in which they meet other fits."""
    values = draws.values.reshape(-1, *draws.shape[2:])
    if len(sources) == 1:  # draws that come from several fits are in that order already
        values = values[next(iter(sources)).shuffled()]
    coords = {
        **draws.drop_vars(["chain", "draw"], errors="ignore").coords,
        "chain": [0],
        "draw": np.arange(count),
    }
    return xr.DataArray(values[None, :count], coords, draws.dims)
