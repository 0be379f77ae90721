"""How much of a trend is selection: the methods of Zheng (2020), and intervals for them."""

from bayesfrail.selection.age_groups import cox_by_age
from bayesfrail.selection.calibration import calibrate
from bayesfrail.selection.decomposition import counterfactual
from bayesfrail.selection.microsimulation import microsimulate
from bayesfrail.selection.proxy import proxy_variances
from bayesfrail.selection.steps import calibrated_counterfactual

__all__ = [
    "calibrate",
    "calibrated_counterfactual",
    "counterfactual",
    "cox_by_age",
    "microsimulate",
    "proxy_variances",
]
