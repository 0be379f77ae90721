"""The log-likelihood as a sum of terms, row by row or compressed, and the PyMC model of it."""
