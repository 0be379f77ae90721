"""The Wald test that several coefficients are all 0."""

import html
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayesfrail.errors import DataError, listed, suggestion
from bayesfrail.formulas.columns import Column, encoded_columns_of
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.parser import parse
from bayesfrail.model.spec import Spec
from bayesfrail.results.summary import WIDTH, Portable


@dataclass(frozen=True, repr=False)
class WaldTest(Portable):
    """The result of a ``test``.

    Attributes
    ----------
    statistic : float
        W = β'V⁻¹β, for the tested coefficients β and their covariance V.
    df : int
        The number of those coefficients.
    p_value : float
        From χ² with `df` degrees of freedom, or for a survey from an F distribution.
    coefficients : tuple of str
        Their names.
    notes : tuple of str
        What the test assumes.
    """

    statistic: float
    df: int
    p_value: float
    coefficients: tuple[str, ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        p = f"= {self.p_value:.3g}" if self.p_value >= 1e-16 else "< 1e-16"
        lines = [
            f"Wald test: statistic {self.statistic:.3f} on {self.df} df, p {p}",
            f"The null hypothesis sets to 0: {listed(self.coefficients, 12)}.",
        ]
        return "\n".join(textwrap.fill(line, WIDTH) for line in (*lines, *self.notes))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


class Coefficient(NamedTuple):
    """A coefficient's name in the results, its formula, and the factors of its term."""

    label: str
    formula: str
    factors: tuple[Factor, ...]

    @property
    def term(self) -> str:
        """Its term, as a formula writes it."""
        return ":".join(factor.name for factor in self.factors)

    @property
    def covariates(self) -> set[str]:
        """The columns of the data that it reads."""
        return {name for factor in self.factors for name in factor.columns}


def coefficients_in(
    factors: Sequence[Factor], formula: str, labels: Iterable[str], columns: Iterable[Column]
) -> Iterator[Coefficient]:
    """Describe the coefficients of one formula's columns."""
    for label, column in zip(labels, columns, strict=True):
        read = encoded_columns_of([column])
        own = (x for x in factors if any(0 <= j - x.encoded_column < x.width for j in read))
        yield Coefficient(label, formula, tuple(own))


def coefficients_of(spec: Spec) -> list[Coefficient]:
    """Describe the coefficients of all of a model's formulas."""
    coefficients: list[Coefficient] = []
    for submodel in spec.submodels:
        for effect in submodel.fixed:
            labels = effect.labels
            if not effect.parameter.common:
                labels = list(map(submodel.transition.labelled, labels))
            formula = effect.parameter.name
            coefficients += coefficients_in(spec.factors, formula, labels, effect.columns)
        for parameter in (effect.parameter for effect in submodel.shared):
            # At a bound, such as a variance of 0, the statistic would not be χ².
            if parameter.elements is None and parameter.lower_bound(spec.span) == -np.inf:
                label = submodel.transition.labelled(parameter.name)
                coefficients.append(Coefficient(label, parameter.name, ()))
    return coefficients


def _named(text: Any, known: Sequence[Coefficient]) -> list[Coefficient]:
    """Return the coefficients that a user names: one by its label, or those of some terms."""
    if not isinstance(text, str):
        raise DataError(f'test() takes terms as text, such as "education", not {text!r}.')
    if by_label := [x for x in known if x.label == text]:
        return by_label
    choices = list(dict.fromkeys(x.term for x in known if x.factors))
    advice = f"Use one of {listed([*choices, *(x.label for x in known)], 30)}."
    terms = [] if "[" in text.partition("(")[0] else parse(text, "test").terms
    if not any(terms):
        labels = [x.label for x in known]
        raise DataError(f"There is no coefficient {text!r}.{suggestion(text, labels)} {advice}")
    named = []
    for term in filter(None, terms):
        names = {variable.name for variable in term}
        matching = [x for x in known if {factor.name for factor in x.factors} == names]
        # A column stands for the functions of it, such as its log, where it is no term itself.
        matching = matching or [
            x for x in known if x.covariates == names and len(x.factors) == len(names)
        ]
        if not matching:
            name = ":".join(variable.name for variable in term)
            raise DataError(f"There is no term {name!r}.{suggestion(name, choices)} {advice}")
        named += matching
    return named


def _chosen(
    terms: Sequence[Any], of: str | None, known: Sequence[Coefficient]
) -> tuple[list[str], list[str]]:
    """Return the labels of the coefficients to test, and notes on related ones that are not."""
    formulas = list(dict.fromkeys(x.formula for x in known if x.factors))
    if of is not None and of not in formulas:
        raise DataError(f"of= is a formula that has covariates: {listed(formulas)}, not {of!r}.")
    texts = [x for term in terms for x in (term if isinstance(term, list | tuple) else [term])]
    if not texts:
        raise DataError('Name the terms to test, as in test("education").')
    among = [x for x in known if of in (None, x.formula)]
    tested = list(dict.fromkeys(x for text in texts for x in _named(text, among)))
    related = dict.fromkeys(
        f"{other.term} in the {other.formula}"
        for other in known
        if not any((other.term, other.formula) == (x.term, x.formula) for x in tested)
        and any(
            x.factors
            and x.covariates <= other.covariates
            and (x.formula == other.formula or x.formula == "level")
            for x in tested
        )
    )
    notes = [
        f"The model keeps {', '.join(related)}. So this is no test of the whole effect, and it "
        "may depend on the reference levels and the origin."
    ]
    return [x.label for x in tested], notes if related else []


def wald_test(
    terms: Sequence[Any],
    of: str | None,
    known: Sequence[Coefficient],
    estimates: pd.Series,
    covariance: pd.DataFrame,
    design_df: int | None = None,
) -> WaldTest:
    """Test the coefficients of some terms. A survey has ``design_df`` degrees of freedom."""
    labels, notes = _chosen(terms, of, known)
    effects, V = estimates[labels].to_numpy(), covariance.loc[labels, labels].to_numpy()
    if loose := [x for x, v in zip(labels, np.diag(V), strict=True) if not 0 < v < np.inf]:
        raise DataError(
            f"{listed(loose, 6)} have no standard error, as when a group has no deaths or a "
            "variance is 0. Compare the models with and without them by bf.compare."
        )
    count = len(labels)
    if design_df is not None and count > design_df:
        raise DataError(
            f"The survey's design has {design_df} degrees of freedom, too few to test {count} "
            "coefficients together. Test fewer."
        )
    errors = np.sqrt(np.diag(V))
    z = effects / errors
    statistic = float(z @ np.linalg.solve(V / np.outer(errors, errors), z))
    if design_df is None:
        p_value = stats.chi2.sf(statistic, count)
    else:
        # Korn and Graubard (1990): V is estimated from few sampling units, as in Hotelling's T².
        left = design_df - count + 1
        adjusted = statistic * left / (count * design_df)
        p_value = stats.f.sf(adjusted, count, left)
        notes.append(
            f"For the survey's design, the p-value is that of F({count}, {left:,}) = "
            f"{adjusted:.3f}, which allows for its {design_df:,} degrees of freedom."
        )
    return WaldTest(statistic, count, float(p_value), tuple(labels), tuple(notes))
