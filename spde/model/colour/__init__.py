"""Noise whose covariance in space is given, rather than an amplitude for each mode.

A `Colour` stands in a field's `sigma`. It gives the covariance Q_mn of the modes of B.

    interface     what a colour must say
    kernel, sheet, profiles     the three colours
    covariances   the forms in which Q is held, and its factor
    smoothness    how fast Q falls on fine modes

Q is a double integral, which these take in the way that suits the kernel and the domain:

    lags          a stationary kernel, as weights on the lag x2 - x
    on_box        from those to Q on a box, by closed forms
    on_domain     from those to Q on any other domain, by FFTs
    by_pairs      any other kernel, from its values at pairs of points

`solvers/correlated.py` draws the noise.
"""

from tfspde.spde.model.colour.interface import Colour
from tfspde.spde.model.colour.kernel import Kernel
from tfspde.spde.model.colour.profiles import Profiles
from tfspde.spde.model.colour.sheet import Sheet

__all__ = ["Colour", "Kernel", "Profiles", "Sheet"]
