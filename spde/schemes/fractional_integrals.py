"""What the convolution quadratures share: their sources, and backward Euler's integrals."""

from tfspde.spde.schemes.interface import Step, Vector, always_zero

# Orders are sums of the user's decimals, so they are compared to this many digits.
_ORDER_DIGITS = 12
_ORDER_ROUNDING = 1e-11


def sources_by_integration(s: Step, u: Vector, elapsed: float = 0.0) -> dict[float, Vector]:
    """The drift and the noise, each under how much more than β times it is integrated."""
    drift = s.evolution.drift_integration, s.drift(u, elapsed)
    noise = s.evolution.noise_integration, s.noise(u, elapsed=elapsed) / s.tau
    sources: dict[float, Vector] = {}
    for integration, source in (drift, noise):
        if not always_zero(source):
            key = round(integration, _ORDER_DIGITS)
            sources[key] = sources.get(key, 0 * u) + source
    return sources


def integral(s: Step, order: float, g: Vector) -> Vector:
    """I^order g at the end of this step. A history takes orders up to 1, so the others nest."""
    if order > 1 + _ORDER_ROUNDING:
        return integral(s, 1.0, integral(s, order - 1, g))
    history = s.history(1.0 if order > 1 - _ORDER_ROUNDING else order)
    history.record(g)
    return history.past + s.tau**order * g
