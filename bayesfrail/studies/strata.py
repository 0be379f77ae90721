"""Fit one model in each stratum, and pool the estimates by a random-effects meta-regression.

For stratum s and parameter j::

    estimate_s ~ Normal(θ_s, V_s)        θ_sj ~ Normal(z_s'γ_j, τ_j²)

γ is flat, and τ_j half-normal. A collapsed Gibbs sampler draws γ and τ with θ integrated out, which
removes the funnel that a general sampler meets when some strata are huge and others small.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.api.from_draws import LawParameters
from bayesfrail.api.mle import MaximumLikelihood, maximise_likelihood, mle_result_of
from bayesfrail.api.model import Model, design_of
from bayesfrail.data.table import Table, plain
from bayesfrail.errors import (
    DataError,
    IntervalWarning,
    SamplingWarning,
    check_seed,
    check_whole,
    counted,
    listed,
    warn,
)
from bayesfrail.formulas.columns import Encoder, matrix, refuse_collinear
from bayesfrail.formulas.parser import parse
from bayesfrail.inference.maximum import normal_approximation, unpack
from bayesfrail.inference.results import convergence, sampling_problems
from bayesfrail.inference.samplers import Provenance
from bayesfrail.model.assemble import model_title
from bayesfrail.model.design import Design
from bayesfrail.model.free_parameters import between_groups
from bayesfrail.numerics.linear_algebra import inverse, r_factor
from bayesfrail.prediction import accelerated
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.prediction.stack import Stack
from bayesfrail.results.estimate import Estimate
from bayesfrail.results.summary import Printed, Summary
from bayesfrail.studies.scope import require_one_hazard

# The values that τ may take, in units of its prior's scale. They are 3% apart.
_GRID = np.geomspace(1e-4, 5, 320)
_WARM_UP = 100


def normal_draws(mean: np.ndarray, covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one vector for each mean, with matrices on the last two axes of ``covariance``."""
    return mean + _matvec(np.linalg.cholesky(covariance), rng.normal(size=mean.shape))


def pool_estimates(
    estimates: np.ndarray,
    covariances: np.ndarray,
    between: np.ndarray,
    scales: np.ndarray,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return θ by chain, draw, stratum and parameter, and τ by chain, draw and parameter.

    ``between`` holds z by stratum, and ``scales`` the scale of each τ's prior.
    """
    chains, draws = shape
    size = len(scales)
    unit = np.eye(size)
    information = np.linalg.inv(covariances)
    design = np.einsum("sm,jk->sjmk", between, unit).reshape(len(between), size, -1)
    tau = scales * rng.uniform(0.01, 1, (chains, size))
    thetas, taus = [], []
    precision = np.linalg.inv(covariances + tau[:, None, :, None] ** 2 * unit)
    for _ in range(_WARM_UP + draws):
        weighted = design.swapaxes(-1, -2) @ precision
        spread = np.linalg.inv((weighted @ design).sum(axis=1))
        gamma = normal_draws(_matvec(spread, _matvec(weighted, estimates).sum(axis=1)), spread, rng)
        mean = _matvec(design, gamma[:, None])
        for j in range(size):
            # Given its other elements, a residual's j-th is normal with variance `noise` + τ².
            column, diagonal = precision[..., j], precision[..., j, j]
            residual = np.sum(column * (estimates - mean), axis=-1) / diagonal
            noise = np.maximum(1 / diagonal - tau[:, j, None] ** 2, 0)
            variance = noise[..., None] + (scales[j] * _GRID) ** 2
            density = -np.sum(np.log(variance) + residual[..., None] ** 2 / variance, axis=1) / 2
            density += np.log(_GRID) - _GRID**2 / 2  # the prior, on a grid that is even in log τ
            tau[:, j] = scales[j] * _GRID[np.argmax(density + rng.gumbel(size=density.shape), 1)]
            precision = np.linalg.inv(covariances + tau[:, None, :, None] ** 2 * unit)
        shrunk = np.linalg.inv(information + unit / tau[:, None, :, None] ** 2)
        centre = mean + _matvec(shrunk, _matvec(information, estimates - mean))
        thetas.append(normal_draws(centre, shrunk, rng))
        taus.append(tau.copy())
    return np.stack(thetas[_WARM_UP:], axis=1), np.stack(taus[_WARM_UP:], axis=1)


def _matvec(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


class StratumDraws(LawParameters, Printed):
    """Each stratum's parameters with their uncertainty, separate or pooled.

    It has a fit's quantities and comparisons, with one more dimension: ``stratum``. Other
    covariates are averaged over the whole sample's covariate distribution, or with
    ``over="within"`` over each stratum's own.
    """

    def __init__(self, strata: Stack) -> None:
        self._strata = strata

    def _stack(self) -> Stack:
        return self._strata

    def coefficients(self) -> Estimate:
        """Return the coefficients of level and slope, by ``stratum`` and ``term``."""
        return self._strata.each(_coefficients)

    def accelerated_failure_time(self) -> Estimate:
        """Return a Weibull model's β and scale by ``stratum``, as `Fit` does for one model."""
        return self._strata.each(accelerated.estimate_of)

    def summary(self, *, ci_prob: float = 0.95) -> Summary:
        """Tabulate the `coefficients`, with intervals of probability ``ci_prob``."""
        return self.coefficients().summary(ci_prob=ci_prob)


def _coefficients(posterior: Posterior) -> Estimate:
    terms, values = posterior.by_term()
    return posterior.estimate(values, "coefficients", {"term": terms}, unit="", subject="strata")


MOST_STRATA = 1_000
_CHAINS = 4
_DEATHS_A_PARAMETER = 10
_EXACT_POOLING_ADVICE = "Merge strata, or pool them exactly with (… | group) terms and fit()."


class Strata(Printed):
    """One model, fitted by maximum likelihood in each stratum. `stratify` makes it.

    Attributes
    ----------
    results : dict of MaximumLikelihood
        By stratum, whose label joins its values, as in ``"married:65"``.
    table : DataFrame
        Each stratum's values of the columns that define it.
    """

    def __init__(
        self,
        design: Design,
        table: pd.DataFrame,
        rows: dict[str, np.ndarray],
        results: dict[str, MaximumLikelihood],
    ) -> None:
        self.results = results
        self.table = table
        self._design = design
        self._rows = rows
        self._mle_results = {key: mle_result_of(result) for key, result in results.items()}
        self._parametrisation = next(iter(self._mle_results.values())).parametrisation

    def summary(self, *, ci_prob: float = 0.95) -> Summary:
        """Tabulate each stratum's own estimates, as `MaximumLikelihood.summary` does."""
        tables = {key: result.summary(ci_prob=ci_prob) for key, result in self.results.items()}
        notes = [f"{100 * ci_prob:g}% Wald intervals. Data: {self._design.data.describe()}."]
        notes += [
            f"{key}: {warning}"
            for key, result in self.results.items()
            for warning in result.warnings
        ]
        title = f"Maximum likelihood in each stratum: {model_title(self._design.spec)}"
        return Summary.of(pd.concat(tables, names=["stratum", "term"]), title, notes)

    def separate(self, *, draws: int = 1000, seed: int | None = None) -> StratumDraws:
        """Return each stratum's own uncertainty, from the normal approximation at its maximum.

        Parameters
        ----------
        draws : int, default 1000
            In each of 4 chains.
        seed : int, optional
            The same seed gives the same draws.

        Returns
        -------
        StratumDraws
            With a fit's quantities, ``coefficients()`` and ``accelerated_failure_time()``.
        """
        points, covariances, notes = self._approximation(draws, seed)
        means = np.broadcast_to(points, (_CHAINS, draws, *points.shape))
        sampled = normal_draws(means, covariances, np.random.default_rng(seed))
        return self._as_draws(sampled, ["Each stratum on its own.", *notes])

    def pooled(
        self, between: str = "1", *, draws: int = 1000, seed: int | None = None
    ) -> StratumDraws:
        """Pool the strata partially, so that small ones borrow from the rest.

        With θ̂ and V a stratum's estimates and their covariance, for each parameter j::

            θ̂ ~ Normal(θ, V)        θ_j ~ Normal(z'γ_j, τ_j²)

        θ is the log hazard at the central age, the slope, and the effects of centred and scaled
        covariates. γ is flat. τ is half-normal, with the scale of a ``(… | group)`` term's
        default: 0.5 for the level. With many deaths in each stratum this is the posterior that
        such terms give, at a cost that does not depend on the number of rows.

        Parameters
        ----------
        between : str, default "1"
            The formula of z, in the columns that define the strata, such as
            ``"marital + retirement"``. Strata shrink towards that regression.
        draws : int, default 1000
            In each of 4 chains.
        seed : int, optional
            The same seed gives the same draws.

        Returns
        -------
        StratumDraws
            With a fit's quantities, ``coefficients()`` and ``accelerated_failure_time()``.
        """
        z = _between_design(self.table, between)
        points, covariances, notes = self._approximation(draws, seed)
        rng = np.random.default_rng(seed)
        sampled, tau = pool_estimates(points, covariances, z, self._scales(), (_CHAINS, draws), rng)
        spread = xr.Dataset({"sd_between_strata": (("chain", "draw", "parameter"), tau)})
        for problem in sampling_problems(convergence(spread), xr.Dataset({"diverging": 0})):
            text = problem.replace("draws= and tune=", "draws=")
            notes.append(warn(problem.code, text, SamplingWarning))
        return self._as_draws(sampled, [f"Partially pooled towards {between!r}.", *notes])

    def _scales(self) -> np.ndarray:
        defaults = self._design.spec.default_priors()
        scales = []
        for free_parameter in self._parametrisation.free_parameters:
            assert free_parameter.parameter is not None
            scales += [between_groups(free_parameter.parameter, defaults)] * free_parameter.size
        return np.array(scales)

    def _approximation(self, draws: int, seed: int | None) -> tuple[np.ndarray, np.ndarray, list]:
        """Return each stratum's maximum and covariance, in nearly normal coordinates."""
        check_whole("draws", draws, 4)
        check_seed(seed)
        spec = self._design.spec
        if spec.hazard.frailty is not None or spec.shared:
            raise DataError(
                "A normal curve describes estimates of level and slope only, and not a variance "
                f"or another parameter ({model_title(spec)}). Use frailty=None with a "
                "two-parameter baseline, or pool exactly with (… | group) terms and fit()."
            )
        results = self._mle_results.items()
        if not_finite := [
            key
            for key, estimates in results
            if estimates.unbounded or not estimates.maximum.converged
        ]:
            raise DataError(
                f"Some estimates are not finite in {listed(not_finite, 6)}. {_EXACT_POOLING_ADVICE}"
            )
        notes = []
        fewest = _DEATHS_A_PARAMETER * len(self._parametrisation.labels)
        if small := [
            key for key, estimates in results if estimates.design.data.death_count() < fewest
        ]:
            text = (
                f"There are fewer than {fewest} deaths in {listed(small, 6)}, too few for a normal "
                f"curve to describe the estimates well. {_EXACT_POOLING_ADVICE}"
            )
            notes.append(warn("small_strata", text, IntervalWarning))
        means, covariances = zip(
            *map(normal_approximation, self._mle_results.values()), strict=True
        )
        return np.array(means), np.array(covariances), notes

    def _as_draws(self, points: np.ndarray, notes: list[str]) -> StratumDraws:
        notes.insert(1, "Each stratum's likelihood is taken as normal around its maximum.")
        provenance = Provenance("normal curves around the strata's maxima", tuple(notes))
        parametrisation = self._parametrisation
        distribution = self._design.distribution()
        members = {}
        for key, stratum_points in zip(self.results, np.moveaxis(points, 2, 0), strict=True):
            members[key] = Posterior.of(
                parametrisation, unpack(parametrisation, stratum_points), distribution, provenance
            ).resting_on(self._mle_results[key].design)
            if not np.isfinite(members[key].coefficients["level"]).all():
                raise DataError(
                    f"In stratum {key!r} the slope is so uncertain that a normal curve reaches "
                    f"values that the baseline cannot have. {_EXACT_POOLING_ADVICE}"
                )
        own_distributions = {key: distribution.rows(rows) for key, rows in self._rows.items()}
        return StratumDraws(Stack.along("stratum", members, own_distributions))


def stratify(model: Model, by: str | Sequence[str]) -> Strata:
    """Fit a model in each stratum, so that every parameter may differ between them.

    Parameters
    ----------
    model : Model
        Of all the data. As in `Model.mle`, priors play no part. Categories and splines are coded
        once, so that a coefficient means the same in every stratum.
    by : str or list of str
        Columns whose combinations are the strata.

    Returns
    -------
    Strata
        With each stratum's ``results``, ``summary()``, ``separate()`` and ``pooled()``.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> people = bf.Lifetimes(bf.datasets.nhefs(), entry="entry", exit="exit", event="died")
    >>> list(bf.stratify(bf.Model(people, frailty=None), "sex").results)
    ['female', 'male']
    """
    design = design_of(model, "stratify()")
    require_one_hazard(design.spec, "stratify()")
    names: list = list(by) if isinstance(by, list | tuple) else [by]
    data = design.data
    if not data.in_memory:
        raise DataError("stratify() needs bf.Lifetimes or bf.Counts that are held in memory.")
    if data.survey is not None:
        raise DataError(
            "These strata may share a survey's sampling units, and are then not independent. "
            "Fit one model with interactions, or with (… | group) terms."
        )
    if not names:
        raise DataError('by= needs a column, as in by="sex".')
    frame = pd.DataFrame({name: data.table.column(name).array for name in names})
    groups = frame.groupby(list(frame), observed=True)
    if not 2 <= groups.ngroups <= MOST_STRATA:
        raise DataError(
            f"{listed(names)} give {groups.ngroups:,} strata; there must be from 2 to "
            f"{MOST_STRATA:,}. Choose columns with a few values each."
        )
    codes = groups.ngroup().to_numpy()
    if design.spec.hazard.frailty is not None:
        data.require_constant(codes, f"The stratum, {listed(names)},")
    members = [np.flatnonzero(codes == code) for code in range(groups.ngroups)]
    table = frame.iloc[[rows[0] for rows in members]]
    labels = [":".join(str(plain(value)) for value in row) for row in table.itertuples(index=False)]
    if len(set(labels)) < len(labels):
        raise DataError(f"Different values of {listed(names)} are written alike. Recode them.")
    rows = dict(zip(labels, members, strict=True))
    results = {label: _fit_one(design, label, members) for label, members in rows.items()}
    return Strata(design, table.set_axis(pd.Index(labels, name="stratum")), rows, results)


def _fit_one(design: Design, label: str, rows: np.ndarray) -> MaximumLikelihood:
    try:
        return maximise_likelihood(design.subset(rows), label=f"In stratum {label!r}: ")
    except DataError as error:
        raise DataError(f"In stratum {label!r}: {error}") from None


def _between_design(table: pd.DataFrame, text: str) -> np.ndarray:
    """Return the design matrix of the strata, with uncorrelated columns."""
    formula = parse(text, "between")
    if formula.specials:
        raise DataError("between= has no (… | group) terms. Write C(group) for fixed effects.")
    encoder = Encoder(Table(table))
    columns = encoder.columns(formula.terms)
    if len(columns) >= len(table):
        raise DataError(
            f"between={text!r} has {counted(len(columns), 'term')} for {len(table)} strata, which "
            "leaves nothing to pool. Use fewer terms."
        )
    z = matrix(columns, encoder.values())
    r = r_factor(z.__getitem__, np.ones(len(z)))
    refuse_collinear(r, columns, text, len(z))
    return z @ inverse(r)
