"""The plain engine: the method as it is defined, on NumPy arrays.

`stepping` runs a scheme's file on one trajectory at a time, `galerkin` projects an expression on
the basis, and `rules` holds the dense matrices that it does so with. Nothing here is compiled, and
no choice of grid or route is shared with the compiled engine, which is tested against this one.
"""
