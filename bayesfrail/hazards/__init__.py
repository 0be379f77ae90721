"""Hazards, their parts, and priors. Nothing here knows of pandas or PyMC."""
