# The public names. __init__.py reads these imports, and makes each one on first use.

from . import datasets, earnings, heterogeneity, selection, subjective
from .checks.comparison import compare
from .checks.log_log import log_log_check
from .cox_regression import cox
from .data.counts import Counts
from .data.lifetimes import Lifetimes
from .errors import DataError, FitWarning
from .fit import Fit
from .law import Law
from .laws.baselines import Baseline, DeMoivre, Gompertz, VaupelYashin, Weibull
from .laws.frailties import Gamma, InverseGaussian
from .laws.piecewise import Piecewise
from .laws.priors import Prior
from .laws.quadrature import LogNormal, WeibullFrailty
from .many import fit_all
from .mle import MaximumLikelihood
from .model import Model
from .quantities.estimate import Estimate
from .readers import read, read_hmd, read_nchs, read_wonder
from .saving.fits import load
from .strata.separate import stratify

__version__: str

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
    "fit_all",
    "heterogeneity",
    "load",
    "log_log_check",
    "read",
    "read_hmd",
    "read_nchs",
    "read_wonder",
    "selection",
    "stratify",
    "subjective",
]
