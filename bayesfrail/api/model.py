"""A mortality model of some data."""

import html
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from bayesfrail.api.fit import Fit, fit_of
from bayesfrail.api.mle import MaximumLikelihood, maximise_likelihood
from bayesfrail.api.prior import PriorPredictive
from bayesfrail.data.base import check_data
from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.rates import Rates
from bayesfrail.data.table import folded
from bayesfrail.diagnostics.checks import check_frailty_assumptions
from bayesfrail.diagnostics.frailty import FrailtyTest, likelihood_ratio
from bayesfrail.diagnostics.sparse_data import causes_in_one_band
from bayesfrail.errors import (
    DataError,
    IntervalWarning,
    ModelWarning,
    check_flag,
    listed,
    warn,
    warn_of,
)
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE, Baseline
from bayesfrail.hazards.baselines.gompertz import Gompertz
from bayesfrail.hazards.components import MAKEHAM, check_origin
from bayesfrail.hazards.frailties.base import VARIANCE, Frailty
from bayesfrail.hazards.frailties.gamma import Gamma
from bayesfrail.hazards.known_rates import KnownRates
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.hazards.priors import Prior
from bayesfrail.hazards.schedules import Schedules
from bayesfrail.hazards.terms import SHAPE
from bayesfrail.inference.routes import Routes, SamplerName
from bayesfrail.inference.samplers import Settings, sample_prior
from bayesfrail.likelihood.size import refuse_early
from bayesfrail.model.assemble import Family, model_title
from bayesfrail.model.build import model_design
from bayesfrail.model.design import Design
from bayesfrail.model.heaping import with_prior_beside_curves
from bayesfrail.model.known_rates import following_lives
from bayesfrail.model.pairs import CORRELATION
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.model.request import Request
from bayesfrail.prediction.data_support import DataSupport
from bayesfrail.prediction.fitted import Fitted
from bayesfrail.results.summary import Portable, encodable

if TYPE_CHECKING:
    import pymc as pm

_GOMPERTZ = Gompertz()
_GAMMA = Gamma()


type ByCause[Value] = Value | Mapping[Any, Value]


class Model(Portable):
    """A baseline hazard times a frailty, with a formula for each parameter.

    With x = age − origin, a person of frailty Z has the hazard Z·h(x). Z has mean 1 and variance
    v at the origin, and is integrated out. For a gamma frailty, with H the integral of h::

        S(x) = (1 + vH(x))^(−1/v)        population hazard = h(x) / (1 + vH(x))

    Where the data have a ``cause``, each cause has its own h, and one Z multiplies them all.
    `level`, `slope`, `shape` and `makeham` may then be dicts by cause, in which ``"*"`` stands for
    the causes that are not named: ``{"cancer": "sex + smoker", "*": "sex"}``. Print a model to see
    its priors.

    Parameters
    ----------
    data : Lifetimes or Counts
    level, slope, variance : str, default "1"
        Formulas for log a, b and log v, such as ``"sex + log(income) + (1 | region)"``. With
        dated data, the first two may have ``walk(period)``: a value for each calendar year, whose
        future is drawn. ``walk(period, by=sex)`` adds each group's deviations from it. The level
        may also have ``walk(cohort)``, an effect for each year of birth.
        ``slope="0"`` holds b at 0, which with a `Standard` makes a the constant ratio to it.
    shape : str, optional
        A formula for smooth curves f over age, which multiply the baseline by exp(f). ``"1"`` is
        one curve for everyone, ``"sex"`` adds one for the difference, and ``"(1 | area)"`` adds
        partially pooled ones. Each is shrunk towards zero by an estimated scale, so few deaths
        give nearly the law and many give the life table. ``"walk(period)"`` lets each age improve
        at its own pace.
    baseline : Baseline, default Gompertz()
    frailty : Frailty or None, default Gamma()
    origin : float, default 0
        The age in years at which x is 0, and frailty has mean 1.
    priors : dict, optional
        A `Prior` for any name in `priors`, or for a coefficient such as ``"level[sex=male]"``.
    makeham : bool or str, default False
        Adds a hazard c that is the same at every age, and that frailty does not multiply. True
        gives one c for everyone; a formula such as ``"sex"`` is for log c.
    overdispersion : bool, default False
        For `Counts`: whether deaths are negative binomial in place of Poisson.
    background : Rates, optional
        A population's death rates, by age and any of its columns and calendar years. The hazard
        is then each person's own rate plus an excess, which is what the formulas describe. With
        causes of death, give the rates by cause too, or each cause's share of them is estimated.
    time : {"age", "since_entry"}, default "age"
        What x is. With ``"since_entry"`` it is the years since each person's entry, such as a
        diagnosis, and the `age` of a quantity is the age at entry. The ages of `Counts` are then
        such years.
    neighbours : dict, optional
        The map for a term ``spatial(area)`` in `level` or `shape`, as ``{"area": pairs}``. Such a
        term pools each area with its neighbours, under the BYM2 prior. ``pairs`` has two columns of
        labels, and an area in no pair is an island. Or it is a GeoDataFrame with a column ``area``,
        in which shapes that touch are neighbours.
    correlation : str, optional
        For clusters of two, such as twins: a formula for the logit of the correlation ρ between
        their gamma frailties, such as ``"zygosity"``. Each member may then have a `variance` of
        their own. By default a cluster shares one frailty, which is ρ = 1.

    Raises
    ------
    DataError
        If a formula, a covariate, an age or a prior cannot be used.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> people = bf.Lifetimes(bf.datasets.channing(), entry="entry", exit="exit", event="died")
    >>> round(bf.Model(people, level="sex", origin=60).mle().log_likelihood, 4)
    -642.264
    """

    def __init__(
        self,
        data: Lifetimes | Counts,
        *,
        level: ByCause[str] = "1",
        slope: ByCause[str] = "1",
        variance: str = "1",
        shape: ByCause[str | None] = None,
        baseline: Baseline = _GOMPERTZ,
        frailty: Frailty | None = _GAMMA,
        origin: float = 0,
        priors: Mapping[str, Prior] | None = None,
        makeham: ByCause[bool | str] = False,
        overdispersion: bool = False,
        background: Rates | None = None,
        time: Literal["age", "since_entry"] = "age",
        neighbours: Mapping[str, Any] | None = None,
        correlation: str | None = None,
    ) -> None:
        _check_options(data, origin, overdispersion)
        rates = None if background is None else _background(background, data)
        _check_time(time, origin)
        since_entry = time != "age"
        baseline = following_lives(baseline, data, since_entry=since_entry)
        family = Family(baseline, frailty, rates, overdispersion, since_entry)
        texts = {
            LEVEL.name: level,
            SLOPE.name: slope,
            VARIANCE.name: variance,
            MAKEHAM.name: makeham,
        }
        texts |= {} if correlation is None else {CORRELATION.name: correlation}
        request = Request(family, {**texts, SHAPE: shape}, float(origin), True, _maps(neighbours))
        design = model_design(data, request, refuse_early)
        warn_of(causes_in_one_band(design))  # now, since it can save a long wait
        given = with_prior_beside_curves(design, {} if priors is None else priors)
        self._routes = Routes(design, Parametrisation(design.spec, design.r_factors, given))

    @property
    def priors(self) -> dict[str, Prior]:
        """Each prior, under the name that replaces it in ``priors=``."""
        return self._routes.parametrisation.priors

    @property
    def pymc(self) -> "pm.Model":
        """The PyMC model, with ``pm.Data`` and an observed point for each person, cluster or cell.

        Sample it yourself and pass the trace to `from_trace`, or change it and call `fit`.
        ``del model.pymc`` discards the changes.
        """
        if self._routes.built is None and self._routes.design.data.survey is not None:
            warn(
                "survey_design",
                "model.pymc is weighted but not design-corrected; only fit(), from_trace() and "
                "mle() are.",
                IntervalWarning,
            )
        return self._routes.graph.model

    @pymc.setter
    def pymc(self, graph: "pm.Model") -> None:
        self._routes.graph.replace_model(graph)

    @pymc.deleter
    def pymc(self) -> None:
        self._routes.built = None

    def mle(self) -> MaximumLikelihood:
        """Maximise the likelihood, with no priors. Group terms, walks and ``shape`` are refused.

        Returns
        -------
        MaximumLikelihood
            With ``log_likelihood``, ``aic`` and ``summary()``.

        Warns
        -----
        FitWarning
            As `fit` does, and if the search failed or an estimate has no bound.
        """
        return maximise_likelihood(design_of(self, "mle()"))

    def fit(
        self,
        *,
        seed: int | None = None,
        draws: int = Settings.draws,
        chains: int = Settings.chains,
        tune: int = Settings.tune,
        target_accept: float | None = None,
        compress: bool = True,
        progress: bool = True,
        sampler: SamplerName = "auto",
    ) -> Fit:
        """Sample the posterior, with the fastest approximation of the likelihood that is accurate.

        Parameters
        ----------
        seed : int, optional
            The same seed gives the same draws.
        draws, chains, tune : int
            Draws to keep in each chain, the number of chains, and draws to warm up with. Large
            tables of counts need, and take, only a quarter of `tune`.
        target_accept : float, optional
            Of the sampler's steps. By default it starts at 0.85, or 0.7 with 1,000 parameters or
            more, and a run that diverges is repeated at 0.95 and then 0.99. Through PyMC it starts
            at 0.95. Giving it always selects NUTS.
        compress : bool, default True
            False samples the likelihood row by row.
        progress : bool, default True
            Whether to show progress.
        sampler : {"auto", "pymc"}, default "auto"
            ``"pymc"`` samples `pymc` as it stands, with any changes, row by row through
            ``pm.sample``. ``"auto"`` does that, and says so, only if the fast path cannot be used.

        Returns
        -------
        Fit

        Warns
        -----
        FitWarning
            Of the category that says why: the draws are not sound, the model does not fit the
            deaths, a prior conflicts with them, or it answers another question. The fit keeps
            them in ``warnings``.
        """
        settings = Settings(draws, tune, chains, target_accept, seed, progress, compress)
        return fit_of(self._routes, self._routes.sample(settings, sampler))

    def from_trace(self, idata: xr.DataTree) -> Fit:
        """Make a fit from your own sample of `pymc`.

        Parameters
        ----------
        idata : DataTree
            What ``pm.sample`` gave. It needs the model's free variables, and may hold others that
            you added. It is not changed. A survey's draws are design-corrected, as in `fit`.

        Returns
        -------
        Fit
            With every quantity and check. Your own variables are in its ``idata``.

        Raises
        ------
        DataError
            If the trace lacks some variables, or is of other data or another model.

        Warns
        -----
        FitWarning
            As `fit` does.
        """
        return fit_of(self._routes, self._routes.from_trace(idata))

    def prior_predictive(self, *, seed: int | None = None, draws: int = 2000) -> PriorPredictive:
        """Draw from the priors, to see what they imply for hazards, life expectancy and gaps.

        Parameters
        ----------
        seed : int, optional
            The same seed gives the same draws.
        draws : int, default 2000
            The number of independent draws.

        Returns
        -------
        PriorPredictive
            With ``summary()``, ``plot()`` and every quantity of a fit.
        """
        design = design_of(self, "prior_predictive()")
        parametrisation = self._routes.parametrisation
        sampled = sample_prior(parametrisation, draws, seed)
        fitted = Fitted.of(parametrisation, sampled, design.distribution(), None)
        data_support = DataSupport.of(design, fitted.read().coefficients)
        # Few deaths and a survey's sampling error concern estimates, and not priors.
        fitted.data_support = replace(data_support, sparse=(), covariate_uncertainty=None)
        return PriorPredictive(fitted)

    def frailty_test(self) -> FrailtyTest:
        """Test for frailty by the likelihood ratio. Priors play no part.

        The null value v = 0 is a boundary, so the statistic is 0 in half of all samples::

            T = 2·(log L with frailty − log L without)        p = P(χ²₁ > T)/2

        Where the variance has covariates, the alternative is one variance for everyone. With
        survey weights, T is divided by the design effect and referred to an F distribution.

        Returns
        -------
        FrailtyTest
            With ``statistic`` and ``p_value``.

        Raises
        ------
        DataError
            If the model has no frailty, or group terms in its level or slope.
        """
        return likelihood_ratio(design_of(self, "frailty_test()"), check_frailty_assumptions)

    def __repr__(self) -> str:
        spec = self._routes.design.spec
        free_parameters = self._routes.parametrisation.free_parameters
        lines = [f"Model: {model_title(spec)}", f"  data: {self._routes.design.data.describe()}"]
        for predictor in spec.predictors:
            causes = [x.transition.cause for x in spec.submodels if predictor in x.predictors]
            for_all = len(causes) == len(spec.submodels) or predictor.parameter.common
            of_causes = "" if for_all else f" of {listed(causes)}"
            lines.append(f"  {predictor.parameter.name}{of_causes} {predictor.in_words}")
        if changes := self._routes.changes():
            lines.append(f"  changed in model.pymc, and not shown here: {listed(changes)}")
        priors = [
            (f"{free_parameter.key} ~ {free_parameter.prior}", free_parameter.meaning)
            for free_parameter in free_parameters
            if free_parameter.key
        ]
        width = max(len(prior) for prior, _ in priors)
        lines += ["Priors:", *(f"  {p:<{width}}  {meaning}".rstrip() for p, meaning in priors)]
        return encodable("\n".join(lines))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _check_options(data: object, origin: float, overdispersion: bool) -> None:
    check_data(data, "A model")
    check_origin(origin)
    check_flag("overdispersion", overdispersion, "; the model estimates it")
    if overdispersion and not isinstance(data, Counts):
        raise DataError(
            "overdispersion=True is for bf.Counts. Between individual lifetimes, frailty and "
            "(1 | group) terms take its place."
        )


def _background(rates: Any, data: Lifetimes | Counts) -> KnownRates:
    """Check a population's rates, in which the data's column of causes may be a key."""
    if isinstance(rates, Schedules) and (column := data.arguments().get(CAUSE)) is not None:
        keys = tuple(CAUSE if folded(key) in (CAUSE, folded(column)) else key for key in rates.keys)
        rates = replace(rates.plain(), keys=keys)
    return KnownRates.checked(rates)


def _maps(neighbours: Any) -> Mapping[str, Any]:
    if not isinstance(neighbours, Mapping | None):
        raise DataError(
            'neighbours= takes a dict from the column of areas to their map, as in {"area": pairs}.'
        )
    return neighbours or {}


def _check_time(time: str, origin: float) -> None:
    if not isinstance(time, str) or time not in ("age", "since_entry"):
        raise DataError(f'time= is "age" or "since_entry", not {time!r}.')
    if time != "age" and origin:
        raise DataError(
            'With time="since_entry" each person\'s clock starts at their own entry, so origin= '
            "cannot be used. Leave it out."
        )


def routes_of(model: Model) -> Routes:
    """Return a model's private contents, for the layers that build on it."""
    return model._routes


def design_of(model: Model, purpose: str) -> Design:
    """Return a model's design, for a ``purpose`` that does not use its PyMC graph."""
    if not isinstance(model, Model):
        raise DataError(f"{purpose} takes a bf.Model, not {type(model).__name__}.")
    if changes := model._routes.changes():
        warn(
            "changed_graph",
            f"{purpose} does not see the changes to model.pymc ({listed(changes, 4)}); only fit() "
            "and from_trace() do. To discard them, write del model.pymc.",
            ModelWarning,
        )
    return model._routes.design
