"""Rules that tie several keys of a study together. Each skips keys that are already reported."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...spde.covariance import Noise
from ...spde.linear import MOST_DENSE_INTERVALS
from ...spde.paths import MOST_LATTICE
from ...spde.schemes import SCHEMES
from .external import GivenArray
from .model import SECTION_OF
from .values import shown

MOST_COEFFICIENTS = 2**24


def broken(fields: Mapping[str, Any]) -> Iterator[str]:
    for rule in (_axes, _levels, _noise_steps, _snapshots, _initial, _points, _sampling):
        yield from rule(fields)


def _axes(fields: Mapping[str, Any]) -> Iterator[str]:
    grid = fields["grid"]
    for key, values in grid.items():
        if len(set(values)) < len(values):
            section = SECTION_OF.get(key, "parameters")
            yield f"{section}.{key} = {shown(values)} repeats a value; keep one of each"
    if "hurst" in grid and "mu" in grid:
        try:
            Noise(max(grid["hurst"]), min(grid["mu"]))
        except ValueError as error:
            yield f"noise.{error}"


def _levels(fields: Mapping[str, Any]) -> Iterator[str]:
    modes, steps = fields.get("modes") or (1,), fields.get("steps") or (1,)
    for key, levels in (("modes", modes), ("steps", steps)):
        if any(coarse >= fine for coarse, fine in itertools.pairwise(levels)):
            yield f"discretization.{key} = {shown(levels)}: levels must rise strictly"
    dimension = len(fields.get("lengths", (1,)))
    if max(modes) ** dimension > MOST_COEFFICIENTS:
        yield (
            f"discretization.modes = {max(modes)} gives {max(modes) ** dimension} coefficients in "
            f"{dimension} dimensions; the limit is {MOST_COEFFICIENTS}"
        )
    if math.lcm(*steps) > MOST_LATTICE and sum(steps) > MOST_DENSE_INTERVALS:
        yield (
            f"discretization.steps = {shown(steps)}: their least common multiple may be at most "
            f"{MOST_LATTICE}, or else their sum at most {MOST_DENSE_INTERVALS}; choose levels "
            "with common factors"
        )


def _noise_steps(fields: Mapping[str, Any]) -> Iterator[str]:
    fine, steps = fields.get("noise_steps"), fields.get("steps")
    used = SCHEMES[fields.get("scheme", "split-euler")].takes_noise_steps
    if fine and steps and used and fine % math.lcm(*steps):
        yield (
            f"discretization.noise_steps = {fine} must be a multiple of every level's steps; "
            f"the least that is, is {math.lcm(*steps)}"
        )


def _snapshots(fields: Mapping[str, Any]) -> Iterator[str]:
    times, steps = np.array(fields.get("snapshots", ())), fields.get("steps")
    if (np.diff(times) <= 0).any():
        yield f"output.snapshots = {shown(times)}: the times must rise strictly"
    if not steps or not times.size:
        return
    shared = math.gcd(*steps)
    for final_time in fields["grid"].get("final_time", ()):
        last = final_time * (1 - fields.get("stop_one_step_short", False) / min(steps))
        ticks = times / final_time * shared
        wrong = (np.abs(ticks - ticks.round()) > 1e-6) | (times > last * (1 + 1e-9))
        if wrong.any():
            yield (
                f"output.snapshots: {times[wrong][0]:g} is not a time that every level reaches; "
                f"with final_time = {final_time:g} those are the multiples of "
                f"{final_time / shared:.12g} up to {last:g}"
            )
            return


def _initial(fields: Mapping[str, Any]) -> Iterator[str]:
    if fields.get("initial") and fields.get("initial_coefficients"):
        yield "equation.initial and equation.initial_coefficients are both given; keep one"
    for key in ("initial", "initial_coefficients"):
        given, lengths = fields.get(key), fields.get("lengths")
        if isinstance(given, GivenArray) and given.values is not None and lengths:
            shape = given.values.shape
            if len(shape) != len(lengths):
                yield f"equation.{key} has shape {shape}, but the box has {len(lengths)} side(s)"
            elif key == "initial" and min(shape) < 2:
                yield f"equation.initial has shape {shape}; it needs both ends of every side"


def _points(fields: Mapping[str, Any]) -> Iterator[str]:
    lengths = fields.get("lengths")
    for name, point in fields["observables"].items():
        if lengths and isinstance(point, tuple) and not inside(point, lengths):
            yield f"observables.{name}: {shown(point)} is not a point of the box {shown(lengths)}"


def inside(point: tuple[float, ...], lengths: tuple[float, ...]) -> bool:
    pairs = zip(point, lengths, strict=False)
    return len(point) == len(lengths) and all(0 <= x <= side for x, side in pairs)


def _sampling(fields: Mapping[str, Any]) -> Iterator[str]:
    cap, first = fields.get("max_trajectories"), fields.get("trajectories", 1)
    if cap and fields.get("tolerance") and cap < first:
        yield f"sampling.max_trajectories = {cap} is below trajectories = {first}; raise it"
    levels = [len(fields.get(key) or (0, 0)) for key in ("modes", "steps")]
    if fields.get("tolerance") and levels == [1, 1] and not fields["observables"]:
        yield "sampling.tolerance needs something to measure: a list of levels, or [observables]"
