"""Fits as netCDF files. docs/format.md lays down the format."""
