"""The plain engine: the method as it is defined, on NumPy arrays.

`stepping` runs a scheme's file on one trajectory at a time, `galerkin` projects an expression on
the basis, and `rules` holds the dense matrices that it does so with. Nothing here is compiled, and
no choice of grid or route is shared with the compiled engine, which is tested against this one.

The two do share the expressions' `terms` and `by_chain_rule`, what `model/walls.py` says of a
Laplacian, the `feature_edges` of a rule, the projected initial data, the matrix of A - L, and the
sampler of the noise. Comparing them cannot find a fault in those, so each needs tests of its own.
"""
