"""Figures, on Matplotlib. Importing a module from here imports Matplotlib."""
