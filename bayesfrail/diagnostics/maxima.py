"""Compare maxima of the likelihood: by AIC, and by the likelihood ratio where they are nested."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesfrail.diagnostics.same_data import require_same_data
from bayesfrail.errors import DataError, caution
from bayesfrail.formulas.columns import matrix
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.inference.maximum import MleResult
from bayesfrail.model.assemble import family_of
from bayesfrail.model.design import Design
from bayesfrail.model.pairs import CORRELATION
from bayesfrail.model.submodel import Submodel
from bayesfrail.results.summary import Summary

_LOWER = 1e-3  # by which a larger model's maximum may fall short, from the searches' tolerance
_MOST_ROWS = 50_000  # on which the columns of two models are compared


def _design_matrices(design: Design, submodel: Submodel) -> dict[str, np.ndarray]:
    """Return the columns of each of a transition's parameters. A shared one has an intercept."""
    values = design.values[:: -(-len(design.values) // _MOST_ROWS)]
    matrices = {x.name: np.ones((len(values), 1)) for x in submodel.declared}
    return matrices | {x.parameter.name: matrix(x.columns, values) for x in submodel.fixed}


def _spans(large: np.ndarray, small: np.ndarray) -> bool:
    """Say whether each column of ``small`` is a combination of those of ``large``."""
    basis = np.linalg.qr(large)[0]
    left = np.linalg.norm(small - basis @ (basis.T @ small), axis=0)
    return bool(np.all(left <= 1e-9 * np.linalg.norm(small, axis=0)))


def is_nested(small: MleResult, large: MleResult) -> bool:
    """Say whether one model is the other with some of its parameters fixed."""
    inner, outer = small.design.spec, large.design.spec
    few, many = family_of(inner), family_of(outer)
    alike = (
        small.maximum.parameters < large.maximum.parameters
        and many.baseline.contains(few.baseline)
        and few.frailty in (None, many.frailty)
        and (few.background, few.since_entry) == (many.background, many.since_entry)
        and inner.origin == outer.origin
        and (inner.calendar is None or outer.calendar is not None)
    )
    if not alike:
        return False
    designs = small.design.sample(), large.design.sample()
    by_transition = {submodel.transition: submodel for submodel in outer.submodels}
    for submodel in inner.submodels:
        given = _design_matrices(designs[1], by_transition[submodel.transition])
        for name, columns in _design_matrices(designs[0], submodel).items():
            if name not in given or not _spans(given[name], columns):
                return False
    return True


def _at_boundary(small: MleResult, large: MleResult) -> Iterator[tuple[Parameter, bool]]:
    """Yield each parameter that the smaller model holds at a bound, and if it has covariates."""
    held = {x.transition: {y.name for y in x.declared} for x in small.design.spec.submodels}
    for submodel in large.design.spec.submodels:
        varying = {x.parameter.name for x in submodel.fixed if x.encoded_columns}
        for parameter in submodel.declared:
            bounded = parameter.may_vanish or parameter == CORRELATION  # which is 1 without it
            if bounded and parameter.name not in held[submodel.transition]:
                yield parameter, parameter.name in varying


def _likelihood_ratio(
    names: tuple[str, str], small: MleResult, large: MleResult
) -> tuple[dict[str, Any], list[str]]:
    """Return the columns of the test of a nested model, and notes on it."""
    gain = large.maximum.log_likelihood - small.maximum.log_likelihood
    statistic = 2 * gain if gain > 1e-6 else 0.0
    df = large.maximum.parameters - small.maximum.parameters
    p_value = stats.chi2.sf(statistic, df)
    pair = f"{names[1]!r} against {names[0]!r}"
    notes: list[str] = []
    if bounded := list(_at_boundary(small, large)):
        # Self and Liang (1987) for one such parameter; for more, Kodde and Palm's (1986) bound.
        fewer = stats.chi2.sf(statistic, df - 1) if df > 1 else float(statistic == 0)
        p_value = (p_value + fewer) / 2
        which = " and ".join(dict.fromkeys(parameter.name for parameter, _ in bounded))
        text = (
            f"In {pair}, the null value of {which} is a boundary, so the p-value is the mean of "
            f"those for {df - 1} and {df} degrees of freedom."
        )
        if any(varying for _, varying in bounded):
            text += " With covariates on it, that is approximate."
        elif len(bounded) > 1:
            text += " That is an upper bound."
        notes.append(text)
    if gain < -_LOWER:
        p_value = np.nan
        text = f"In {pair}, the larger model has the lower maximum, so its search has failed."
        notes.append(caution("maximum", f"{text} Simplify it."))
    return {"against": names[0], "statistic": statistic, "df": df, "p_value": p_value}, notes


def rank_maxima(maxima: Mapping[str, MleResult]) -> Summary:
    """Tabulate the maxima by AIC, each tested against the largest one that is nested in it."""
    require_same_data({name: mle.design for name, mle in maxima.items()})
    if any(mle.design.data.survey is not None for mle in maxima.values()):
        raise DataError(
            "With survey weights the likelihood is only a pseudo-likelihood, so AIC and likelihood "
            "ratios do not hold. Use the larger model's test(), or model.frailty_test(), which "
            "allow for the design."
        )
    rows, notes = {}, []
    for name, mle in maxima.items():
        value, count = mle.maximum.log_likelihood, mle.maximum.parameters
        rows[name] = {"log_likelihood": value, "parameters": count, "aic": 2 * count - 2 * value}
        if nested := [other for other in maxima if is_nested(maxima[other], mle)]:
            inner = max(nested, key=lambda other: maxima[other].maximum.parameters)
            columns, remarks = _likelihood_ratio((inner, name), maxima[inner], mle)
            rows[name] |= columns
            notes += remarks
        notes += [caution(x.code, f"In {name!r}: {x}") for x in mle.problems()]
    table = pd.DataFrame(rows.values(), list(rows)).sort_values("aic", kind="stable")
    table.insert(0, "rank", np.arange(len(table)))
    table.insert(4, "aic_diff", table["aic"] - table["aic"].min())
    how = "No model is nested in another, so there is no likelihood-ratio test."
    if "against" in table:
        table["against"] = table["against"].fillna("")
        how = "Each likelihood-ratio test is against the largest model that is nested in that one."
    return Summary.of(table, "Comparison of maxima", [f"A lower AIC is better. {how}", *notes])
