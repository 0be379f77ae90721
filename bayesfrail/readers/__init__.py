"""Readers of users' files. They return plain data frames and know nothing of models."""

from bayesfrail.readers.hmd import read_hmd
from bayesfrail.readers.nchs import read_nchs
from bayesfrail.readers.table import read
from bayesfrail.readers.wonder import read_wonder

__all__ = ["read", "read_hmd", "read_nchs", "read_wonder"]
