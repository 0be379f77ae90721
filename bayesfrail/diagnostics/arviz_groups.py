"""The groups that ArviZ's cross-validation and predictive plots need, which a fit does not hold."""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayesfrail.diagnostics.loo import refuse_survey
from bayesfrail.diagnostics.pointwise import pointwise
from bayesfrail.errors import DataError, check_flag, check_seed, check_whole
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.inference.results import SAMPLE, graph_variables, to_datatree
from bayesfrail.inference.samplers import sample_prior
from bayesfrail.likelihood.exact import observations_of
from bayesfrail.likelihood.observations import Outcome, point_labels, unused_name
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import batches_of_draws, count_draws
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.prediction.fitted import Fitted
from bayesfrail.prediction.posterior import Posterior

MOST_ELEMENTS = 2 * 10**8  # draws × points, in one group
_YEARS_OF_A_TABLE = 130
_PRIOR_DRAWS = 2000


def with_groups(
    fitted: Fitted, log_likelihood: bool, predictive: bool, draws: int | None, seed: int | None
) -> xr.DataTree:
    """Return a copy of a fit's DataTree, with the data and the groups that were asked for."""
    check_flag("log_likelihood", log_likelihood)
    check_flag("predictive", predictive)
    check_seed(seed)
    design = fitted.rows("fit.to_arviz()")
    if log_likelihood:
        refuse_survey(design, "Pass log_likelihood=False for the other groups. ")
    idata = thinned(fitted.idata, draws).copy(deep=True)
    posterior = replace(fitted, idata=idata).posterior
    free = {name: value.reshape(*posterior.shape, -1) for name, value in posterior.free.items()}
    in_graph = graph_variables(fitted.parametrisation.free_parameters, free)
    for variable, array in in_graph.data_vars.items():
        if variable not in idata["posterior"]:  # as in a fit from a file of format 1
            idata["posterior"][str(variable)] = array
    design = _copies_written_out(design, posterior if log_likelihood or predictive else None)
    observations = observations_of(design)
    outcome = observations.outcome()
    points = observations.points()

    taken = {dim for group in idata.children.values() for dim in group.dims}
    point = unused_name(points.kind, taken)
    coords = {dim: idata["posterior"][dim].values for dim in SAMPLE} | {point: point_labels(points)}
    dimension, observed = outcome.for_checks(outcome.observed(NUMPY, outcome.data))
    unit = point if dimension is None else unused_name(dimension, taken)
    row = unit if len(observed) == len(outcome.values) else unused_name("row", taken)

    def add(group: str, variables: dict[str, tuple]) -> None:
        dataset = xr.Dataset(variables)
        idata[group] = dataset.assign_coords({k: v for k, v in coords.items() if k in dataset.dims})

    add("observed_data", {outcome.name: (unit, np.array(observed))})
    constants = {
        key: (unit, outcome.for_checks(array)[1]) if key in outcome.like_value else (row, array)
        for key, array in outcome.data.items()
    }
    if CAUSE in constants:  # as the index of each row's cause among the fit's, or −1
        marks = outcome.data[CAUSE]
        constants[CAUSE] = row, np.where(marks.any(axis=1), marks.argmax(axis=1), -1)
    add("constant_data", {f"{outcome.name}_{key}": pair for key, pair in constants.items()})
    if log_likelihood:
        blocks = pointwise(design, points, np.arange(len(points.labels)), posterior.coefficients)
        values = np.hstack(list(blocks)).reshape(*posterior.shape, -1)
        add("log_likelihood", {outcome.name: ((*SAMPLE, point), values)})
    if predictive:
        values = _replicates(outcome, posterior, seed).reshape(*posterior.shape, -1)
        add("posterior_predictive", {outcome.name: ((*SAMPLE, unit), values)})
    return idata


def prior_group(fitted: Fitted, draws: int, seed: int | None) -> xr.Dataset:
    """Return one chain of draws from the priors, with the variables of the posterior."""
    if fitted.provenance.changed_graph:
        raise DataError(
            "This fit's PyMC model was changed, so its priors may not be the package's. Draw them "
            "with pm.sample_prior_predictive(model=model.pymc)."
        )
    sampled = sample_prior(fitted.parametrisation, max(draws, _PRIOR_DRAWS), seed)
    return to_datatree(fitted.parametrisation, sampled)["posterior"].to_dataset()


def thinned(idata: xr.DataTree, draws: int | None) -> xr.DataTree:
    """Thin each chain evenly to so many draws."""
    if draws is None:
        return idata
    check_whole("draws", draws, 1)
    if draws > (held := idata["posterior"].sizes["draw"]):
        raise DataError(f"draws={draws:,} is more than the {held:,} in each chain. Lower it.")
    return idata.isel(draw=np.arange(draws) * held // draws, missing_dims="ignore")


def _copies_written_out(design: Design, posterior: Posterior | None) -> Design:
    """Repeat rows by their frequency weights, since ArviZ counts each point once.

    Refuse a result that would be too large with the draws of a ``posterior``.
    """
    points = observations_of(design).points()
    rows = np.flatnonzero(points.of_row >= 0)
    copies = (
        points.weight[points.of_row[rows]] if design.data.survey is None else np.ones(len(rows))
    )
    size = copies.sum()
    count = 1 if posterior is None else posterior.size
    if size * count > MOST_ELEMENTS:
        most = int(MOST_ELEMENTS / size / (1 if posterior is None else posterior.shape[0]))
        fix = f"Pass draws={most} or fewer, or use" if most else "Use"
        raise DataError(
            f"{count:,} draws of {size:,.0f} rows are more than the limit of {MOST_ELEMENTS:,} "
            f"numbers. {fix} fit.loo() and fit.check_rates(), which work at any size."
        )
    if np.all(copies == 1):
        return design
    if np.any(copies % 1) or {"id", "cluster"} & set(design.data.sources):
        raise DataError(
            "ArviZ takes no weights, and only single rows with whole weights can be written out "
            "as copies. Use fit.loo() and fit.check_rates(), which allow for the weights."
        )
    rows = rows.repeat(copies.astype(int))
    data = design.data.extract(rows)
    data.weight = np.ones(len(rows))  # type: ignore[attr-defined]
    return replace(design, data=data, values=design.values[rows])


def _replicates(outcome: Outcome, posterior: Posterior, seed: int | None) -> np.ndarray:
    """Draw one replicate of the observations for each posterior draw."""
    rng = np.random.default_rng(seed)
    drawn = []
    # Under a step term and a shape together, each draw and row has a table of the years of a life.
    hazard = posterior.spec.hazard
    cost = _YEARS_OF_A_TABLE if hazard.has_step_terms and hazard.tabulated else 1
    for batch in batches_of_draws(posterior.coefficients, cost * len(outcome.values)):
        mortality = posterior.spec.mortality(NUMPY, batch, outcome.values)
        drawn.append(
            outcome.for_checks(outcome.draw(mortality, outcome.data, count_draws(batch), rng))[1]
        )
    return np.concatenate(drawn)
