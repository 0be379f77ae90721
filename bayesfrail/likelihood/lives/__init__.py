"""Lifetimes as observations."""
