"""Checks of a model against its data, its priors and other models."""
