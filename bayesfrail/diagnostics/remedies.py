"""The one change of a model's formulas that answers all of its misfits together."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from bayesfrail.diagnostics.context import FitContext, Grouping
from bayesfrail.formulas.period import COHORT, PERIOD
from bayesfrail.hazards.baselines.base import cannot_be_tabulated
from bayesfrail.hazards.terms import SHAPE, LinearTerm, RandomWalks

_WALK = f"walk({PERIOD})"
_MOST_TERMS = 3  # that are added to a shape


@dataclass
class Remedy:
    """Collects the terms that the formulas lack, and advice where no term would help."""

    context: FitContext
    added: dict[str, list[str]] = field(default_factory=dict)  # by the argument of `Model`
    advice: list[str] = field(default_factory=list)

    def _terms(self, argument: str) -> list[str]:
        """Return the terms that a formula has, in any transition."""
        formulas = (x.formula for x in self.context.spec.predictors if x.parameter.name == argument)
        return list(dict.fromkeys(term for formula in formulas for term in _summands(formula)))

    def _add(self, argument: str, *terms: str) -> bool:
        """Add those of the terms that the formula lacks, and return whether there were any."""
        lacking = [term for term in terms if term not in self._terms(argument)]
        if lacking:
            self.added.setdefault(argument, []).extend(lacking)
        return bool(lacking)

    def for_totals(self, grouping: Grouping) -> None:
        """Give each of these groups its own level."""
        term = f"(1 | {grouping.term})" if grouping.kind == "number" else grouping.term
        if not self._add("level", term):
            self._add(SHAPE, term)

    def for_ages(self, groupings: Sequence[Grouping]) -> None:
        """Give the hazard a shape that follows these groups' patterns by age."""
        spec = self.context.spec
        if spec.hazard.breaks(spec.origin) and not spec.hazard.tabulated:
            self.advice.append(
                'The pieces are too wide: use more cuts, or a smooth baseline with shape="1".'
            )
            return
        terms = [g.term for g in groupings if g.kind in ("category", "pooled", "number")]
        terms = terms or [g.term for g in groupings if g.kind == "crossed"]
        terms = [term for term in dict.fromkeys(terms) if term not in self._terms(SHAPE)]
        if not self._add(SHAPE, *(terms[:_MOST_TERMS] or ["1"] * (not self._terms(SHAPE)))):
            self.advice.append(
                "The shape cannot follow it either. Look at check_rates(): ages may be heaped or "
                "misreported, or groups may need interactions in shape=."
            )

    def for_years(self, *, straight: bool) -> None:
        """Give the level a random walk in time, or a trend if a ``straight`` one will do."""
        hazard = self.context.spec.hazard
        if any(walks.of_level for walks in hazard.terms(RandomWalks)):
            self.advice.append(
                f"{_WALK} cannot follow it either. Check that year's deaths and exposures."
            )
        else:
            self._add("level", PERIOD if straight and not hazard.terms(LinearTerm) else _WALK)

    def for_ages_by_year(self) -> None:
        """Let each age improve at its own pace, and failing that give the cohorts effects."""

        def has_walk(argument: str) -> bool:
            return any(term.startswith(_WALK[:-1]) for term in self._terms(argument))

        if not has_walk(SHAPE):
            self._add(SHAPE, _WALK)
            if not has_walk("level"):
                self._add("level", _WALK)
        elif any(term.startswith(f"walk({COHORT}") for term in self._terms("level")):
            self.advice.append(
                'No term follows that. Look at check_rates(by=...).plot(kind="residuals") by year, '
                "or fit only the ages and years that you need."
            )
        else:
            self._add("level", f"walk({COHORT})")

    def _formula(self, argument: str) -> str:
        terms = dict.fromkeys([*self._terms(argument), *self.added[argument]])
        if _WALK in self.added[argument]:
            terms.pop(PERIOD, None)  # the walk has a trend of its own
        return " + ".join(term for term in terms if term != "1") or "1"

    def __str__(self) -> str:
        sentences = list(dict.fromkeys(self.advice))
        if self.added:
            call = ", ".join(f'{name}="{self._formula(name)}"' for name in self.added)
            fewer = ", or fit only the ages that you need" if list(self.added) == [SHAPE] else ""
            terms = [term for added in self.added.values() for term in added]
            multiplied = SHAPE in self.added or any(term.startswith("walk(") for term in terms)
            if multiplied and cannot_be_tabulated(self.context.spec.hazard.baseline):
                call += " with baseline=bf.Gompertz()"
            random = SHAPE in self.added or any(x == _WALK or "|" in x for x in terms)
            if random and not self.context.sampled:
                call += " and use fit()" + ", or take baseline=bf.Spline(knots)" * bool(fewer)
            sentences.insert(0, f"Pass {call}{fewer}.")
        if any(finding.category for finding in self.context.design.data.diagnostics):
            sentences.insert(0, "First follow the warning about the data, which may explain this.")
        return " ".join(sentences)


def _summands(formula: str) -> list[str]:
    """Split a formula at each plus sign that is outside all brackets."""
    terms = [""]
    depth = 0
    for character in formula:
        depth += (character in "([") - (character in ")]")
        if character == "+" and not depth:
            terms.append("")
        else:
            terms[-1] += character
    return [term.strip() for term in terms]
