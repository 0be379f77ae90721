"""Earnings histories as covariates, and what unequal lifespans do to a pension's value."""

from bayesfrail.studies.earnings import covariates, moneys_worth, percentile_groups

__all__ = ["covariates", "moneys_worth", "percentile_groups"]
