"""Any scheme with boundary values. It steps v = u - w, which has the values 0.

Within a step w goes straight from its value at the start to that at the end. So the values may
jump in time, and no scheme needs their derivative. With the slope s of w in the step:

    first order     v_t = -a v + f - s
    waves           v_tt + d v_t = -a v + f - d s,    and v_t = u_t - s
    with memory     v = (u_0 - w) + I^β(-a v) + ...,  with w at the step's end

The states that come and go are those of u itself.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from tfspde.spde.schemes.fractional_integrals import integral
from tfspde.spde.schemes.interface import UNCHANGED, Scheme, Vector, always_zero


class WallTerms(Protocol):
    """What an engine knows of the boundary values, at a time after the step's start."""

    def harmonic(self, elapsed: float) -> Vector:
        """The coefficients of w. Before the first step they are those at its start."""

    def source(self, elapsed: float) -> Vector:
        """What w adds to -A u + L u beyond what v does: a net inflow, and L w."""


class _Forced:
    """A `Step` whose drift has one more term."""

    def __init__(self, step: Any, force: Callable[[float], Vector]) -> None:
        self._step = step
        self._force = force

    def drift(self, u: Vector, elapsed: float = 0.0, through: str = UNCHANGED) -> Vector:
        return self._step.drift(u, elapsed, through) + self._force(elapsed)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._step, name)


def step_with_walls(
    scheme: Scheme, s: Any, walls: WallTerms | None, states: Sequence[Vector]
) -> Sequence[Vector]:
    """The scheme's step from these states, with the boundary values if there are any."""
    if walls is None:
        return scheme.step(s, *states)
    if scheme.starts[1:2] == ("initial",):
        return _from_the_initial_data(scheme, s, walls, states)
    if scheme.starts[1:2] == ("initial_velocity",):
        return _with_a_velocity(scheme, s, walls, *states)
    return _of_first_order(scheme, s, walls, *states)


def _of_first_order(
    scheme: Scheme, s: Any, walls: WallTerms, u: Vector, *others: Vector
) -> list[Vector]:
    start = walls.harmonic(0.0)
    end = walls.harmonic(s.tau)
    forced = _Forced(s, lambda elapsed: walls.source(elapsed) - (end - start) / s.tau)
    v, *new_others = scheme.step(forced, u - start, *others)
    return [v + end, *new_others]


def _with_a_velocity(
    scheme: Scheme, s: Any, walls: WallTerms, u: Vector, velocity: Vector
) -> list[Vector]:
    start = walls.harmonic(0.0)
    end = walls.harmonic(s.tau)
    slope = (end - start) / s.tau
    forced = _Forced(s, lambda elapsed: walls.source(elapsed) - s.evolution.damping * slope)
    v, v_t = scheme.step(forced, u - start, velocity - slope)
    return [v + end, v_t + slope]


def _from_the_initial_data(
    scheme: Scheme, s: Any, walls: WallTerms, states: Sequence[Vector]
) -> list[Vector]:
    """For a scheme that adds integrals to an *anchor*, the last state that starts from u_0.

    The states before that are u at the step's start, one step earlier, and so on.
    """
    anchor = scheme.starts.count("initial") - 1
    at_lags = [walls.harmonic(-lag * s.tau) for lag in range(anchor)]
    end = walls.harmonic(s.tau)
    source = walls.source(s.tau)
    anchor_shift = end
    forced = _Forced(s, walls.source)
    if s.evolution.drift_integration and not always_zero(source):
        # The source is part of -A u, and so must not be integrated further as the drift is.
        anchor_shift = end - integral(s, s.evolution.order, source)
        forced = s

    shifted = list(states)
    for number, shift in enumerate([*at_lags, anchor_shift]):
        shifted[number] = shifted[number] - shift
    updated = list(scheme.step(forced, *shifted))
    for number, shift in enumerate([end, *at_lags[:-1], anchor_shift]):
        updated[number] = updated[number] + shift
    return updated
