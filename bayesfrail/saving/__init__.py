"""Fits as netCDF files. docs/saving.md lays down the format."""
