"""Modes and posterior draws."""
