"""Checked tables of people and of counts, with every age in years."""
