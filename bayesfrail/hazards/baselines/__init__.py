"""Baseline hazards, a file each: how one person's risk of death changes with age."""
