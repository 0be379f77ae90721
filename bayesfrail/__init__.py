"""Bayesian mortality analysis with frailty, delayed entry and partial pooling."""

from importlib.metadata import version as _version

from lazy_loader import attach_stub as _attach_stub

# The names are in __init__.pyi. They load on first use, so that `--help` answers at once.
__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)
__version__ = _version("bayesfrail")
