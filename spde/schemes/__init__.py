"""Time-stepping schemes, one to a file.

To add one, write its step as its formula reads and list it here. The stepping engine, the exact
law of a linear drift and the tests of order all work from that.
"""

from tfspde.spde.schemes import (
    convolution_quadrature,
    euler,
    exponential,
    exponential_rk2,
    split_euler,
    tamed,
    trigonometric,
)

SCHEMES = {
    "split-euler": split_euler.SCHEME,
    "euler": euler.SCHEME,
    "exponential": exponential.SCHEME,
    "exponential-rk2": exponential_rk2.SCHEME,
    "tamed": tamed.SCHEME,
    "convolution-quadrature": convolution_quadrature.SCHEME,
    "trigonometric": trigonometric.SCHEME,
}
"""The default is the first that applies."""
