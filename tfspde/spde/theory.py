"""What theory says of a problem: whether it has a solution, and the order that the paper proves."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from .arrays import Floats
from .basis import SPACE_NAMES, Box
from .covariance import Noise
from .drift import Drift


def noise_decay(box: Box, sigma: Callable[[Floats, list[Floats]], Floats]) -> tuple[float, float]:
    """The ρ in |σ| ~ eigenvalue^-ρ, far out along the diagonal, and the least in any direction.

    `sigma` takes eigenvalues and one array of wavenumbers a side.
    """
    far = np.array([2.0**20 + 1, 2.0**24 + 1])
    exponents = []
    for running in list(itertools.product((True, False), repeat=box.dimension))[:-1]:
        wavenumbers = [far if runs else np.ones(2) for runs in running]
        eigenvalues = sum(box.frequencies(k, axis) ** 2 for axis, k in enumerate(wavenumbers))
        with np.errstate(all="ignore"):
            sizes = np.log(np.abs(sigma(np.asarray(eigenvalues), wavenumbers)) * np.ones(2))
            exponent = float(-np.diff(sizes)[0] / np.diff(np.log(eigenvalues))[0])
        exponents.append(math.inf if sizes[1] == -math.inf else round(exponent, 4))
    return exponents[0], min(exponents)


def regularity(alpha: float, hurst: float, rho: float, dimension: int) -> float:
    """The γ below which the stochastic convolution has finite ‖·‖_γ. A solution needs γ > 0.

    A mode's variance falls as σ² eigenvalue^(-2α·min(H, 1)), and by Weyl's law the number of
    eigenvalues grows with the power dimension/2.
    """
    return round(2 * rho + 2 * alpha * min(hurst, 1) - dimension / 2, 12)


def paper_orders(
    box: Box, alpha: float, noise: Noise, rho: float, drift: Drift
) -> tuple[float, float]:
    """The orders in steps and in modes of Liu and Deng's Theorem 5; NaN where it does not apply.

    The theorem's γ is `regularity` in two dimensions. That still bounds one dimension, but not
    three. The smoothness it asks of the initial data is not checked.
    """
    gamma = regularity(alpha, noise.hurst, rho, 2)
    applies = (
        box.boundary == "dirichlet"
        and box.dimension <= 2
        and alpha < 1
        and noise.mu > 0
        and noise.hurst != 0.5
        and 0 < rho < math.inf
        and gamma > 0
        and _admissible(box, drift)
    )
    if not applies:
        return math.nan, math.nan
    return (min(noise.hurst, 1) if rho > 0.5 else gamma / (2 * alpha)), gamma


def _admissible(box: Box, drift: Drift) -> bool:
    """Whether f(0) = 0 and f looks globally Lipschitz: no steeper far out or on a finer mesh."""
    if drift.forcing is not None and drift.linear:
        return False
    if callable(drift.rest):
        return False
    middle = {name: 0.37 * side for name, side in zip(SPACE_NAMES, box.lengths, strict=False)}

    def steepest(centre: float, step: float) -> float:
        u = centre + np.linspace(-50, 50, 4001)
        here, there = (drift.at(middle | {"u": v, "t": 0.37}) for v in (u, u + step))
        return float(np.abs(there - here).max()) / step

    with np.errstate(all="ignore"):
        near = steepest(0, 1e-4)
        others = [steepest(0, 1e-6), steepest(-1e4, 1e-4), steepest(1e4, 1e-4)]
        at_zero = drift.at(middle | {"u": 0.0, "t": 0.37})
    return at_zero == 0 and math.isfinite(near) and all(other <= 1.5 * near for other in others)
