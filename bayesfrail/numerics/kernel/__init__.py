"""Values and gradients of any formula at machine speed, with nothing to compile for each model.

Compiling a PyMC model takes seconds, many times longer than sampling its compressed likelihood.
So `trace` records a formula as a list of vector instructions, and `machine`, which Numba compiles
once for an installation, runs the list forwards for the value and backwards for the gradient.
"""
