"""The public import path of `HazardRatios`."""

from bayesfrail.prediction.hazard_ratios import HazardRatios

__all__ = ["HazardRatios"]
