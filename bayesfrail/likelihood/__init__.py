"""Each kind of data as observations: their likelihood, its compression, and the PyMC graph."""
