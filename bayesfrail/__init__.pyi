# The public names. __init__.py reads these imports, and makes each one on first use.

from . import datasets, earnings, heterogeneity, selection, subjective
from .api.average import average
from .api.compare import compare
from .api.fit import Fit, load
from .api.law import Law
from .api.lifetime import lifetime
from .api.many import fit_all
from .api.mle import MaximumLikelihood
from .api.model import Model
from .api.observed import observed
from .api.pool import pool
from .data.counts import Counts
from .data.lifetimes import Lifetimes
from .data.rates import Rates
from .errors import (
    DataError,
    DataWarning,
    ExtrapolationWarning,
    FitWarning,
    IntervalWarning,
    MisfitWarning,
    ModelWarning,
    PriorWarning,
    SamplingWarning,
)
from .hazards.baselines.base import Baseline
from .hazards.baselines.demoivre import DeMoivre
from .hazards.baselines.gompertz import Gompertz
from .hazards.baselines.kannisto import Kannisto
from .hazards.baselines.log_quadratic import LogQuadratic
from .hazards.baselines.piecewise import Piecewise
from .hazards.baselines.siler import Siler
from .hazards.baselines.spline import Spline
from .hazards.baselines.standard import Standard
from .hazards.baselines.vaupel_yashin import VaupelYashin
from .hazards.baselines.weibull import Weibull
from .hazards.frailties.base import Frailty
from .hazards.frailties.gamma import Gamma
from .hazards.frailties.inverse_gaussian import InverseGaussian
from .hazards.frailties.lognormal import LogNormal
from .hazards.frailties.weibull import WeibullFrailty
from .hazards.priors import Prior
from .readers import read, read_hmd, read_nchs, read_wonder
from .results.estimate import Estimate
from .studies.cox import cox
from .studies.log_log import log_log_check
from .studies.strata import stratify

__version__: str

__all__ = [
    "Baseline",
    "Counts",
    "DataError",
    "DataWarning",
    "DeMoivre",
    "Estimate",
    "ExtrapolationWarning",
    "Fit",
    "FitWarning",
    "Frailty",
    "Gamma",
    "Gompertz",
    "IntervalWarning",
    "InverseGaussian",
    "Kannisto",
    "Law",
    "Lifetimes",
    "LogNormal",
    "LogQuadratic",
    "MaximumLikelihood",
    "MisfitWarning",
    "Model",
    "ModelWarning",
    "Piecewise",
    "Prior",
    "PriorWarning",
    "Rates",
    "SamplingWarning",
    "Siler",
    "Spline",
    "Standard",
    "VaupelYashin",
    "Weibull",
    "WeibullFrailty",
    "average",
    "compare",
    "cox",
    "datasets",
    "earnings",
    "fit_all",
    "heterogeneity",
    "lifetime",
    "load",
    "log_log_check",
    "observed",
    "pool",
    "read",
    "read_hmd",
    "read_nchs",
    "read_wonder",
    "selection",
    "stratify",
    "subjective",
]
