"""A mortality model of some data."""

import html
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

from bayesfrail.api.fit import Fit
from bayesfrail.api.mle import MaximumLikelihood, maximise_likelihood
from bayesfrail.api.model_checks import ModelChecks
from bayesfrail.checks.variance import posterior_variance_notes
from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.errors import warn
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.baselines.gompertz import Gompertz
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.frailties.gamma import Gamma
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.priors import Prior
from bayesfrail.inference.cautions import summary_notes
from bayesfrail.inference.nuts import Settings
from bayesfrail.inference.results import to_datatree
from bayesfrail.inference.sampling import Posterior, sample_posterior
from bayesfrail.quantities.profiles import mix_of
from bayesfrail.structure.build import build_design
from bayesfrail.structure.parametrisation import Parametrisation

if TYPE_CHECKING:
    import pymc as pm

_GOMPERTZ, _GAMMA = Gompertz(), Gamma()


class Model(ModelChecks):
    """A baseline hazard times a frailty, with a formula for each parameter.

    With x = age − origin, a person of frailty Z has the hazard Z·h(x). Z has mean 1 and variance
    v at the origin, and is integrated out. For a gamma frailty, with H the integral of h::

        S(x) = (1 + vH(x))^(−1/v)        population hazard = h(x) / (1 + vH(x))

    Print a model to see its priors.

    Parameters
    ----------
    data : Lifetimes or Counts
    level, slope, variance : str, default "1"
        Formulas for log a, b and log v, such as ``"sex + log(income) + (1 | region)"``.
    baseline : Baseline, default Gompertz()
    frailty : Frailty or None, default Gamma()
    origin : float, default 0
        The age in years at which x is 0, and frailty has mean 1.
    priors : dict, optional
        A `Prior` for any name in `priors`, or for a coefficient such as ``"level[sex=male]"``.
    makeham : bool, default False
        Whether to add a constant hazard that frailty does not multiply.
    overdispersion : bool, default False
        For `Counts`: whether deaths are negative binomial in place of Poisson.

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
        level: str = "1",
        slope: str = "1",
        variance: str = "1",
        baseline: Baseline = _GOMPERTZ,
        frailty: Frailty | None = _GAMMA,
        origin: float = 0,
        priors: Mapping[str, Prior] | None = None,
        makeham: bool = False,
        overdispersion: bool = False,
    ) -> None:
        formulas = {"level": level, "slope": slope, "variance": variance}
        hazard = Hazard(baseline, frailty)
        self._design = build_design(data, formulas, hazard, origin, makeham, overdispersion)
        self._parametrisation = Parametrisation(
            self._design.spec, self._design.triangles, {} if priors is None else priors
        )

    @property
    def priors(self) -> dict[str, Prior]:
        """Each prior, under the name that replaces it in ``priors=``."""
        return {one.key: one.prior for one in self._parametrisation.unknowns if one.key}

    @cached_property
    def pymc(self) -> "pm.Model":
        """The PyMC model, with the row-wise likelihood, to sample or extend yourself.

        `fit` samples the same posterior by a faster route, and does not see changes made here.
        """
        from bayesfrail.likelihood.graph import build_pymc_model

        if getattr(self._design.data, "survey", None) is not None:
            warn("model.pymc is weighted but not design-corrected; only fit() and mle() are.")
        return build_pymc_model(self._design, self._parametrisation)

    def mle(self) -> MaximumLikelihood:
        """Maximise the likelihood. Priors play no part, and group terms are not allowed.

        Returns
        -------
        MaximumLikelihood
            With ``log_likelihood``, ``aic`` and ``summary()``.
        """
        return maximise_likelihood(self._design)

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
    ) -> Fit:
        """Sample the posterior, on the fastest path that proves accurate.

        Parameters
        ----------
        seed : int, optional
            The same seed gives the same draws.
        draws, chains, tune : int
            Draws to keep in each chain, the number of chains, and draws to warm up with.
        target_accept : float, optional
            Of the sampler's steps. By default it starts at 0.85, and a run that diverges is
            repeated at 0.95 and then 0.99.
        compress : bool, default True
            False samples the likelihood row by row.
        progress : bool, default True
            Whether to show progress.

        Returns
        -------
        Fit

        Warns
        -----
        FitWarning
            If the chains disagree, the draws are worth too few, or the sampler diverged.
        """
        settings = Settings(draws, tune, chains, target_accept, seed, progress, compress)
        return self._fit_of(sample_posterior(self._design, self._parametrisation, settings))

    def _fit_of(self, posterior: Posterior, label: str = "") -> Fit:
        design, parametrisation = self._design, self._parametrisation
        idata = to_datatree(parametrisation, posterior)
        mix = mix_of(design)
        notes = summary_notes(design) + posterior_variance_notes(parametrisation, posterior.free)
        fit = Fit(parametrisation, idata, mix, notes + posterior.problems, design)
        for problem in fit._problems() + posterior.problems:
            warn(label + problem)
        return fit

    def __repr__(self) -> str:
        spec, unknowns = self._design.spec, self._parametrisation.unknowns
        lines = [f"Model: {spec.title}", f"  data: {self._design.data.describe()}"]
        lines += [f"  {p.name.removeprefix('log_')}: {p.formula}" for p in spec.predictors]
        priors = [(f"{one.key} ~ {one.prior}", one.meaning) for one in unknowns if one.key]
        width = max(len(prior) for prior, _ in priors)
        lines += ["Priors:", *(f"  {p:<{width}}  {meaning}".rstrip() for p, meaning in priors)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
