"""Bayesian mortality analysis with frailty, delayed entry and partial pooling."""

from bayesfrail import datasets
from bayesfrail.errors import DataError, FitWarning

__all__ = ["DataError", "FitWarning", "datasets"]
