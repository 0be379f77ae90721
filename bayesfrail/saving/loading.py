"""Load a fit, checking that every part of its file fits the others."""

from dataclasses import replace
from typing import Any

import msgspec
import numpy as np
import xarray as xr

from bayesfrail.data.table import LARGEST_NUMBER, OLDEST_AGE
from bayesfrail.errors import CATEGORIES, DataError, Diagnostic, listed, require
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.priors import Prior
from bayesfrail.inference.results import SAMPLE
from bayesfrail.inference.samplers import SAVED
from bayesfrail.model.effects.base import mean_of
from bayesfrail.model.free_parameters import Free
from bayesfrail.model.own_parts import check_own_parts
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.prediction.data_support import AtRisk, CovariateUncertainty, DataSupport, features
from bayesfrail.prediction.fitted import Fitted
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.readers.source import PathLike, local_file
from bayesfrail.saving.container import DRAWS, Groups, read_file
from bayesfrail.saving.covariates import SavedDistribution
from bayesfrail.saving.description import (
    NotFoundError,
    checked_columns,
    read_model,
    reference_values,
)
from bayesfrail.saving.migrations import read_description
from bayesfrail.saving.rows import read_rows, read_table, row_array
from bayesfrail.saving.schema import DataSupportRecord, Description, DistributionRecord

# The errors that inconsistent parts of a file may raise, in the code that uses them.
INCONSISTENCIES = (ValueError, TypeError, LookupError, ArithmeticError, RecursionError)

_LAST_YEAR = 10_000


def load_fitted(path: PathLike, baseline: Any, frailty: Any) -> Fitted:
    """Read the file that `load` describes."""
    file = local_file(path)
    for given, base in ((baseline, Baseline), (frailty, Frailty)):
        kind = given if isinstance(given, type) else type(given)
        if given is not None and not issubclass(kind, base):
            name = base.__name__
            raise DataError(f"{name.lower()}= takes your own {name} or its class, not {given!r}.")
    opened = False
    try:
        text, groups = read_file(file)
        opened = True
        return restore(text, groups, baseline, frailty)
    except INCONSISTENCIES as error:
        if isinstance(error, NotFoundError if opened else DataError):
            raise DataError(str(error)) from None
        raise DataError(
            f"{file.name} is damaged or was edited: {str(error).rstrip('.')}. Copy it again from "
            "its source, or save the fit again."
        ) from error


def _read_distribution(record: DistributionRecord, group: xr.Dataset) -> SavedDistribution:
    shares = row_array(group, "share", "f")
    sound = np.isfinite(shares.sum()) and np.all(shares >= 0) and shares.any()
    require(sound, "its mix has impossible shares")
    return SavedDistribution(
        read_table(record.columns, group),
        shares,
        weighting=record.weighting,
        pooled=row_array(group, "pooled", "b"),
        continuous=record.smoothed,
        synthetic=record.synthetic,
        error=record.error,
    )


@np.errstate(all="ignore")  # what overflows fails a check, which says more than a warning
def restore(text: str, groups: Groups, baseline: Any, frailty: Any) -> Fitted:
    """Return the fit that a description and its groups hold."""
    description = read_description(text)
    table = "mix" if description.rows is None else "rows"
    absent = [name for name in (*DRAWS, "scaling", table) if name not in groups]
    described = description.rows or description.distribution
    require(not absent and described, f"it lacks {listed(absent or [table])}")
    sampled = {"path", "terms"} <= set(description.sampling) and description.provenance in SAVED
    require(sampled, "it does not say how it was sampled")

    spec = read_model(description.model, baseline, frailty)
    try:
        check_own_parts(spec)
    except DataError as error:  # the class is at fault, and not the file
        raise NotFoundError(str(error)) from None
    priors = {key: Prior(x.family, **x.arguments) for key, x in description.priors.items()}
    numbers = [x for prior in description.priors.values() for x in prior.arguments.values()]
    require(all(abs(x) < LARGEST_NUMBER for x in numbers), "a prior is too large to compute with")
    r_factors = _r_factors(spec, description.scaling, groups["scaling"])
    constants = {name: np.array(matrix) for name, matrix in description.constants.items()}
    parametrisation = Parametrisation(spec, r_factors, priors, constants)

    idata = xr.DataTree.from_dict({name: groups[name] for name in DRAWS})
    idata.attrs = description.sampling
    if description.rows is not None:
        design = read_rows(description.rows, groups["rows"], parametrisation)
        distribution = design.distribution()
    else:
        assert description.distribution is not None
        design, distribution = None, _read_distribution(description.distribution, groups["mix"])
    provenance = SAVED[description.provenance]
    fitted = Fitted(parametrisation, idata, distribution, description.notes, design, provenance)
    posterior = _sized(fitted)
    _require_reference_values(description, posterior)
    _require_reported(fitted, posterior.free)
    categories = {record.category for record in description.warnings} - {None}
    require(categories <= set(CATEGORIES), "a warning has an unknown category")
    fitted.diagnostics = tuple(
        Diagnostic(
            x.code,
            x.text,
            CATEGORIES.get(x.category or ""),
            x.size,
            importance=x.importance,
            brief=x.brief,
        )
        for x in description.warnings
    )
    data_support = _read_data_support(description.data_support, posterior)
    fitted.data_support = replace(
        data_support, at_risk=None if design is None else AtRisk.of(design)
    )
    return fitted


def _read_data_support(record: DataSupportRecord | None, posterior: Posterior) -> DataSupport:
    """Return the `DataSupport`, if it suits the model. Format 1 gives only the ages."""
    spec = posterior.spec
    if record is None:
        return DataSupport.of_span(spec)
    coverage = record.coverage
    groups = coverage.groups.values()
    ages = [coverage.ages, *(window for _, windows in groups for window in windows)]
    possible = all(0 <= first <= min(last, OLDEST_AGE) for first, last in ages)
    possible &= all(0 <= first <= min(last, _LAST_YEAR) for first, last in coverage.years.values())
    possible &= all(
        last <= _LAST_YEAR or last == np.inf for _, last in (*ages, *coverage.years.values())
    )
    possible &= 0 <= (coverage.follow_up or 0) <= 2 * OLDEST_AGE
    require(possible, "its data's ages or years are impossible")
    suited = all(
        windows and (not edges or len(windows) == len(edges) + 1) for edges, windows in groups
    )
    suited &= {category.encoded_column for category in record.sparse} <= {
        x.encoded_column for x in spec.factors
    }
    suited &= {*coverage.years, *record.entry_ages} <= set(spec.columns)
    require(suited, "its evidence does not suit its model")
    covariate_uncertainty = None
    if record.covariate_uncertainty is not None:
        covariate_uncertainty = CovariateUncertainty(np.array(record.covariate_uncertainty))
        row = checked_columns(spec, posterior.distribution, 1)
        count = len(list(features(spec, mean_of(posterior.coefficients), row)))
        require(
            covariate_uncertainty.root.shape[1] == count, "its survey's mix does not suit its model"
        )
    fields: dict[str, Any] = msgspec.structs.asdict(record) | {
        "covariate_uncertainty": covariate_uncertainty
    }
    return DataSupport(**fields)


def _require_reference_values(description: Description, posterior: Posterior) -> None:
    then = np.array(description.reference_values, dtype=float)
    now = np.array(reference_values(posterior))
    # The tolerance leaves room for a better quadrature.
    same = then.shape == now.shape and np.allclose(
        then[np.isfinite(then)], now[np.isfinite(then)], rtol=1e-5, atol=1e-5
    )
    parts = {"baseline": description.model.baseline, "frailty": description.model.frailty}
    users = [f"{role} {part.name!r}" for role, part in parts.items() if part and part.module]
    if users and not same:
        raise NotFoundError(
            f"The {' or the '.join(users)} gives other hazards than when this fit was saved. Use "
            "the class as it was then, or fit the model again."
        )
    require(same, "its model does not give the hazards that it gave when it was saved")


def _r_factors(spec: Spec, names: list[str], group: xr.Dataset) -> dict[str, np.ndarray]:
    widths = {name: len(columns) for name, columns in spec.designs.items()}
    r_factors = {name: group[f"triangle_{j}"].to_numpy() for j, name in enumerate(names)}
    for name, width in widths.items():
        r = r_factors.get(name, np.empty(0))
        require(r.shape == (width, width) and np.isfinite(r).all(), f"{name} has no scaling")
    return r_factors


def _sized(fitted: Fitted) -> Posterior:
    """Return the posterior, after checking that its draws have the model's sizes."""
    idata = fitted.idata
    shape = tuple(idata["posterior"].sizes.get(dim, 0) for dim in SAMPLE)
    for group in DRAWS:
        for name, variable in idata[group].data_vars.items():
            sound = (
                variable.dims[:2] == ("chain", "draw")
                and variable.shape[:2] == shape
                and all(shape)
            )
            require(sound and variable.dtype.kind in "biuf", f"{name!r} does not hold draws")
    for name, variable in idata["posterior"].data_vars.items():
        values = np.abs(variable.to_numpy())
        huge = np.isfinite(values) & (values > LARGEST_NUMBER)
        require(not huge.any(), f"the draws of {name!r} are too large to compute with")
    stats = idata["sample_stats"]
    flagged = "diverging" in stats and np.isin(stats["diverging"], [0, 1]).all()
    require(flagged, "it does not say which draws diverged")
    posterior = fitted.read()
    for parameter in fitted.parametrisation.free_parameters:
        values = posterior.free[parameter.name]
        sound = values.shape[1:] == (parameter.size,) and np.isfinite(values).all()
        require(sound, f"the draws of {parameter.name!r} do not suit its model")
    return posterior


def _require_reported(fitted: Fitted, free: Free) -> None:
    """Check that the coefficients follow from the free parameters, as a new group's must."""
    for name, variable in fitted.parametrisation.reported(NUMPY, free).items():
        value = variable.stacked()
        stored = np.asarray(fitted.idata["posterior"][name])
        sound = stored.shape[2:] == tuple(map(len, variable.coords.values())) and np.allclose(
            stored.reshape(value.shape), value, rtol=0, atol=1e-6 * np.abs(value).max(axis=0)
        )
        require(sound, f"the draws of {name!r} do not follow from its free parameters")
