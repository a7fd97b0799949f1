"""Rules that tie several keys of a study together. Each skips keys that are already reported."""

import functools
import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from tfspde.pipeline.study.arrays import GivenArray
from tfspde.pipeline.study.domain import described, holds
from tfspde.pipeline.study.model import SECTION_OF
from tfspde.pipeline.study.values import shown
from tfspde.spde.expressions.tree import DERIVATIVES, FRACTIONAL, Node, calls, names
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.noise.sampling import MAX_DENSE_INTERVALS, MAX_LATTICE
from tfspde.spde.schemes import SCHEMES
from tfspde.spde.space.box import Box
from tfspde.spde.space.interface import SPACE_NAMES, Bounds

MAX_COEFFICIENTS = 2**24


def broken(fields: Mapping[str, Any]) -> Iterator[str]:
    for rule in (_axes, _levels, _noise_steps, _snapshots, _initial, _points, _sampling):
        yield from rule(fields)


def ill_posed(fields: Mapping[str, Any], trees: Mapping[str, Node]) -> Iterator[str]:
    """Rules on the equation. `trees` has each expression under its section and key."""
    grid, unknowns = fields["grid"], {"u", *fields["fields"]}
    own = {key: key in grid and key not in fields["parameters"] for key in ("alpha", "diffusivity")}
    tables = {"equation": own | {"operator": fields.get("operator")}}
    tables |= {f"fields.{name}": keys for name, keys in fields["fields"].items()}
    for place, keys in tables.items():
        for key in ("alpha", "diffusivity"):
            if keys.get("operator") and keys.get(key):
                yield f"{place}.operator stands in place of {key}; keep one"
    if fields["fields"] and "field" in map(str.lower, [*grid, *fields["observables"]]):
        yield "with several fields, the name field is taken; choose another"
    if fields.get("every") and not fields["observables"]:
        yield "output.every stores observables over time, and there are no [observables]"
    for name in [*grid, *fields["observables"]] if fields.get("every") else ():
        if re.fullmatch("step|elapsed|series_[0-9]+", name.lower()):
            yield f"with output.every, the name {name} is taken; choose another"
    hursts = grid.get("hurst", (1,))
    wave = "time_order" not in fields["parameters"] and 2 in grid.get("time_order", ())
    for place, tree in trees.items():
        if place.endswith(".drift"):
            for each in calls(tree):
                if each.operation == FRACTIONAL and not names(each.arguments[1]) <= set(
                    fields["parameters"]
                ):
                    yield (
                        f"{place}: the power in fractional(..., s) must be a number or a parameter"
                    )
        if not place.endswith(".multiplier") or isinstance(tree, float):
            continue
        if fields.get("noise_steps") and not names(tree) <= set(fields["parameters"]):
            yield f"{place} needs each step's own noise; leave discretization.noise_steps out"
        if names(tree) & unknowns and min(hursts) < 0.5:
            yield (
                f"{place} depends on a field, which needs hurst ≥ 0.5: rougher noise has neither "
                f"an Itô nor{', in general,' * wave} a Young integral"
            )
        elif (
            names(tree) & unknowns
            and 0.5 in hursts
            and not wave
            and not fields.get("calculus", True)
        ):
            yield (
                f'{place} depends on a field, so at hurst = 0.5 noise.calculus must say "ito" or '
                '"stratonovich": their solutions differ'
            )


def check_integrand(tree: Node, parameters: Collection[str]) -> None:
    for each in (each for each in calls(tree) if each.operation in (*DERIVATIVES, FRACTIONAL)):
        of_field = isinstance(field := each.arguments[0], str) and field not in (
            *SPACE_NAMES,
            *parameters,
        )
        if each.operation != FRACTIONAL or not of_field or names(each.arguments[1]) - {*parameters}:
            raise ValueError(
                "of the operators, an observable takes laplacian(u) and fractional(u, s) on a "
                "field itself; the integral of |grad u|² is that of -u*laplacian(u)"
            )


def _axes(fields: Mapping[str, Any]) -> Iterator[str]:
    grid = fields["grid"]
    for key, values in grid.items():
        if len(set(values)) < len(values):
            section = "parameters" if key in fields["parameters"] else SECTION_OF[key]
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
    if max(modes) ** dimension > MAX_COEFFICIENTS:
        yield (
            f"discretization.modes = {max(modes)} gives {max(modes) ** dimension} coefficients in "
            f"{dimension} dimensions; the limit is {MAX_COEFFICIENTS}"
        )
    if math.lcm(*steps) > MAX_LATTICE and sum(steps) > MAX_DENSE_INTERVALS:
        yield (
            f"discretization.steps = {shown(steps)}: their least common multiple may be at most "
            f"{MAX_LATTICE}, or else their sum at most {MAX_DENSE_INTERVALS}; choose levels "
            "with common factors"
        )


def _noise_steps(fields: Mapping[str, Any]) -> Iterator[str]:
    fine, steps = fields.get("noise_steps"), fields.get("steps")
    used = any(
        SCHEMES[name].takes_noise_steps for name in fields["grid"].get("scheme", [fields["scheme"]])
    )
    if fine and len(fields["grid"].get("scheme", ())) > 1:
        yield "swept schemes share the levels' own noise; leave discretization.noise_steps out"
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
    region, bounds = fields["domain"], bounds_of(fields)
    for key in ("initial", "initial_coefficients"):
        given = fields.get(key)
        if not (isinstance(given, GivenArray) and given.values is not None and bounds):
            continue
        shape, axes = given.values.shape, 1 if region and key != "initial" else len(bounds)
        if len(shape) != axes:
            has = f"the box has {axes} side(s)" if not region else f"it takes {axes} axes here"
            yield f"equation.{key} has shape {shape}, but {has}"
        elif key == "initial" and min(shape) < 2:
            yield f"equation.initial has shape {shape}; it needs both ends of every side"
        elif region and len(gaps := np.argwhere(np.isnan(given.values))):
            low, high = np.transpose(bounds)
            points = low + gaps / np.subtract(shape, 1) * (high - low)
            if len(inner := points[holds(region, points)]):
                yield f"equation.initial is NaN at {shown(inner[0].round(6))}, inside the domain"
        for name, (first, last) in zip(SPACE_NAMES, bounds, strict=False):
            ends = given.spans.get(name, (first, last))
            if not np.allclose(ends, (first, last), 0, 1e-6 * (last - first)):
                yield (
                    f"equation.{key} has {name} from {ends[0]:g} to {ends[1]:g}; it must "
                    f"span {first:g} to {last:g}"
                )


def bounds_of(fields: Mapping[str, Any]) -> Bounds:
    """Empty if the domain has a mistake."""
    return (fields["domain"] or Box(fields.get("lengths", ()))).bounds


def _points(fields: Mapping[str, Any]) -> Iterator[str]:
    region, lengths, dimension = fields["domain"], fields.get("lengths", ()), len(bounds_of(fields))
    contains = functools.partial(holds, region) if region else Box(lengths).contains
    for name, point in fields["observables"].items():
        if not dimension or not isinstance(point, tuple):
            continue
        if len(point) != dimension or not contains(np.array([point]))[0]:
            place = described(region) if region else f"box {shown(lengths)}"
            yield f"observables.{name}: {shown(point)} is not a point of the {place}"


def _sampling(fields: Mapping[str, Any]) -> Iterator[str]:
    cap, first = fields.get("max_trajectories"), fields.get("trajectories", 1)
    if cap and fields.get("tolerance") and cap < first:
        yield f"sampling.max_trajectories = {cap} is below trajectories = {first}; raise it"
    levels = [len(fields.get(key) or (0, 0)) for key in ("modes", "steps")]
    if fields.get("tolerance") and levels == [1, 1] and not fields["observables"]:
        yield "sampling.tolerance needs something to measure: a list of levels, or [observables]"
