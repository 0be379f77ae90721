"""What to change in a model that does not fit."""

from bayesfrail.cautions.case import Case
from bayesfrail.cautions.groupings import Grouping
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.lexis import LinearTerm
from bayesfrail.hazards.shape import SHAPE
from bayesfrail.hazards.walks import Walks


def cure_by_age(case: Case, groupings: list[Grouping]) -> str:
    """Name the shape that would follow these groups."""
    spec = case.spec
    if spec.hazard.breaks(spec.origin) and not spec.hazard.tabulated:
        return 'The pieces are too wide: use more cuts, or a smooth baseline with shape="1".'
    present = [p.formula for p in spec.predictors if p.parameter.name == SHAPE]
    terms = [g.term for g in groupings if g.kind in ("category", "pooled", "number")]
    terms = terms or [g.term for g in groupings if g.kind == "crossed"]
    held = {term.strip() for formula in present for term in formula.split("+")}
    wanted = [term for term in dict.fromkeys(terms) if term not in held][:3]
    if present and not wanted:
        return (
            "The shape cannot follow it either. Look at check_rates(): ages may be heaped or "
            "misreported, or groups may need interactions in shape=."
        )
    formula = " + ".join([*(term for term in present if term != "1"), *wanted]) or "1"
    if case.sampled:
        return f'Pass shape="{formula}", or fit only the ages that you need.'
    return (
        f'Pass shape="{formula}" and use fit(), or take baseline=bf.Spline(knots), or fit only the '
        "ages that you need."
    )


def cure_of_totals(grouping: Grouping) -> str:
    """Name the term that would give each of these groups its own level."""
    term = grouping.term
    if grouping.kind == "number":
        return f"Add C({term}) to level= in place of its line, or (1 | {term}) beside it."
    if grouping.kind == "crossed":
        return f"Write {term} in level=."
    return f"Put {term} in level=, or if it is there, in shape= too."


def cure_by_year(case: Case) -> str:
    """Name a walk, which follows a trend and the single years."""
    walk = f"walk({PERIOD})"
    if any(walks.of_level for walks in case.spec.hazard.terms(Walks)):
        return f"{walk} cannot follow it either. Check that year's deaths and exposures."
    use = "" if case.sampled else ", and use fit()"
    if not case.spec.hazard.terms(LinearTerm):
        return f"For a trend, add {PERIOD} to level=; for good and bad years too, {walk}{use}."
    return f"For good and bad years, or a trend that bends, put {walk} in place of {PERIOD}{use}."
