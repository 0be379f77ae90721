"""Values and gradients of any formula at machine speed, with nothing to compile for each model.

Compiling a PyMC model takes seconds, many times longer than sampling its compressed likelihood.
So a formula goes through these steps, of which only the last is compiled, once for an installation:

1. `tape` records its operations on vectors, by running it in the namespace `TRACER`.
2. `derivatives` adds the operations that give its gradient.
3. `program` turns those that are needed into instructions, and gives each result its memory.
4. `machine` runs the instructions.

`trace` takes the steps, and is all that the rest of the package uses.
"""
