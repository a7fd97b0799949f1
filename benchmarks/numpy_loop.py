"""The baseline for stepping: what a careful user writes with NumPy and SciPy's FFTs.

The scheme is `euler` and the noise white. Trajectories are batched, the grid is a fast one of twice
the modes, and the noise is drawn for the kept coefficients only.
"""

import itertools
import math

import numpy as np
from scipy import fft

from tfspde.spde.arrays import Floats


def batch_sizes(modes: int, dimension: int) -> list[int]:
    """Those worth trying: the fastest is kept."""
    return sorted({max(1, size // modes**dimension) for size in (2**13, 2**15)})


def cubic(boundary: str, dimension: int, modes: int, steps: int, batch: int) -> Floats:
    """u - u³ on the unit box, to T = 0.1."""
    tau, random = 0.1 / steps, np.random.Generator(np.random.SFC64(0))
    axes, points = tuple(range(1, dimension + 1)), fft.next_fast_len(2 * modes, real=True)
    shape, half = (points,) * dimension, modes // 2 + 1
    if boundary != "periodic":
        there, back = (fft.idstn, fft.dstn) if boundary == "dirichlet" else (fft.idctn, fft.dctn)
        k = np.pi * (np.arange(modes) + (boundary == "dirichlet"))
        implicit = 1 / (1 + tau * sum(own**2 for own in np.ix_(*[k] * dimension)))
        u, kept = np.zeros((batch, *implicit.shape)), (..., *[slice(modes)] * dimension)
        for _ in range(steps):
            v = there(u, s=shape, axes=axes, norm="forward")
            f = back(v * v * v, axes=axes, norm="forward", overwrite_x=True)[kept]
            u = implicit * (u + tau * (u - f) + math.sqrt(tau) * random.standard_normal(u.shape))
        return u
    full = [np.r_[0:half, 1 - half : 0]] * (dimension - 1)
    implicit = 1 / (1 + tau * sum((2 * np.pi * k) ** 2 for k in np.ix_(*full, np.arange(half))))
    u = np.zeros((batch, *implicit.shape), complex)
    whole, f = np.zeros((batch, *shape[1:], points // 2 + 1), complex), np.empty_like(u)
    ends = itertools.product((slice(half), slice(1 - half, None)), repeat=dimension - 1)
    corners = [(..., *end, slice(half)) for end in ends]
    for _ in range(steps):
        for corner in corners:
            whole[corner] = u[corner]
        v = fft.irfftn(whole, shape, axes, norm="forward")
        cubed = fft.rfftn(v * v * v, axes=axes, norm="forward")
        for corner in corners:
            f[corner] = cubed[corner]
        noise = random.standard_normal((*u.shape, 2)).view(complex)[..., 0]
        u = implicit * (u + tau * (u - f) + math.sqrt(tau / 2) * noise)
    return u
