"""Bayesian mortality analysis with frailty, delayed entry and partial pooling."""

from importlib.metadata import version as _version

from bayesfrail import datasets, earnings, heterogeneity, selection, subjective
from bayesfrail.checks.comparison import compare
from bayesfrail.checks.log_log import log_log_check
from bayesfrail.cox import cox
from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.errors import DataError, FitWarning
from bayesfrail.fit import Fit
from bayesfrail.law import Law
from bayesfrail.laws.baselines import Baseline, DeMoivre, Gompertz, VaupelYashin, Weibull
from bayesfrail.laws.frailties import Gamma, InverseGaussian
from bayesfrail.laws.piecewise import Piecewise
from bayesfrail.laws.priors import Prior
from bayesfrail.laws.quadrature import LogNormal, WeibullFrailty
from bayesfrail.many import fit_all
from bayesfrail.mle import MaximumLikelihood
from bayesfrail.model import Model
from bayesfrail.quantities.estimate import Estimate
from bayesfrail.readers import read, read_hmd, read_nchs, read_wonder
from bayesfrail.saving.fits import load
from bayesfrail.strata.separate import stratify

__version__ = _version("bayesfrail")

__all__ = [
    "Baseline",
    "Counts",
    "DataError",
    "DeMoivre",
    "Estimate",
    "Fit",
    "FitWarning",
    "Gamma",
    "Gompertz",
    "InverseGaussian",
    "Law",
    "Lifetimes",
    "LogNormal",
    "MaximumLikelihood",
    "Model",
    "Piecewise",
    "Prior",
    "VaupelYashin",
    "Weibull",
    "WeibullFrailty",
    "compare",
    "cox",
    "datasets",
    "earnings",
    "heterogeneity",
    "load",
    "log_log_check",
    "fit_all",
    "read",
    "read_hmd",
    "read_nchs",
    "read_wonder",
    "selection",
    "stratify",
    "subjective",
]
