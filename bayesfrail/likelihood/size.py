"""The limit on the numbers that are held for sampling."""

from bayesfrail.errors import DataError
from bayesfrail.structure.design import Design

MOST_NUMBERS = 5 * 10**8


def check_size(design: Design, terms: int) -> None:
    """Refuse so many terms of this design, if their matrices would be too large."""
    effects = (*design.spec.fixed, *design.spec.added)
    row = design.values[:1]
    sizes = [sum(array.size for array in effect.inputs(row).values()) for effect in effects]
    width = 4 + sum(max(size, 1) for size in sizes)
    if terms * width > MOST_NUMBERS:
        raise DataError(
            f"The design matrices of this likelihood would hold {terms:,} terms of {width:,} "
            f"numbers each; the limit is {MOST_NUMBERS:,} numbers. For it to compress, use "
            "fewer categories, or pool one as (1 | group); and keep continuous covariates to the "
            "level's formula."
        )
