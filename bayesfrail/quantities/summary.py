"""The public import path of `Summary`."""

from bayesfrail.results.summary import Summary

__all__ = ["Summary"]
