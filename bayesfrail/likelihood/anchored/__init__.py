"""Compress the likelihood of lifetimes by a Taylor expansion around a rough fit, the anchor.

A row's level is η, its value at the anchor, plus the change in its intercept and its group's
effects, plus a small shift s = z'δ. Here z holds the level's centred columns, and δ the distance of
their coefficients from the anchor. For each term f of the row::

    f(η + s, age) ≈ f + f′·s + f″·s²/2 + f‴·s³/6 + f⁗·s⁴/24

1. As a function of η and age, f is its interpolant on a Chebyshev grid, a `Box`.
2. Over the posterior, the change in f on that grid is a linear combination of a few basis
   functions, which its values at as many `Nodes` determine (the empirical interpolation method).
   So those few nodes stand for all rows of a group.
3. One pass over the rows gives the `Sums` of the basis functions and their derivatives, times the
   products of z. They make the nodes' weights, which are a polynomial in δ.

Rows that lie outside the grid, or whose s is not small, keep their own terms.
"""
