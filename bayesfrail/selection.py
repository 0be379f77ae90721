"""How much of a trend is selection: the methods of Zheng (2020), and intervals for them."""

from bayesfrail.studies.selection.age_groups import cox_by_age
from bayesfrail.studies.selection.calibration import calibrate
from bayesfrail.studies.selection.decomposition import counterfactual
from bayesfrail.studies.selection.microsimulation import microsimulate
from bayesfrail.studies.selection.proxy import proxy_variances
from bayesfrail.studies.selection.steps import calibrated_counterfactual

__all__ = [
    "calibrate",
    "calibrated_counterfactual",
    "counterfactual",
    "cox_by_age",
    "microsimulate",
    "proxy_variances",
]
