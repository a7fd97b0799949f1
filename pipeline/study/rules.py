"""Rules that tie several keys of a study together.

A rule takes the study and yields a message for each way in which it is broken. `RULES` lists each
with the keys that it needs: if one of those has a mistake of its own, the rule is passed over.
"""

import itertools
import math
import re
from collections.abc import Callable, Iterator

import numpy as np

from tfspde.pipeline.study import evolution, linear, no_space
from tfspde.pipeline.study.colour import mistakes_of_colours
from tfspde.pipeline.study.formulas import Expression
from tfspde.pipeline.study.keys import KEYS, MAX_CASES
from tfspde.pipeline.study.mistakes import Mistakes
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.noise_law import unsupported_law
from tfspde.pipeline.study.path_observables import rules_of_paths
from tfspde.pipeline.study.scope import written_name
from tfspde.pipeline.study.values import shown
from tfspde.spde.expressions.tree import FRACTIONAL, Node, calls, names
from tfspde.spde.model.structure import has_operator
from tfspde.spde.noise.costs import MAX_DENSE_INTERVALS, MAX_LATTICE
from tfspde.spde.schemes import SCHEMES
from tfspde.spde.space.interface import SPACE_NAMES

MAX_COEFFICIENTS = 2**24
# How far from a step a snapshot may be written, as a share of the step: enough for rounding.
_SNAPSHOT_SLACK = 1e-6
# The arrays and the coordinates that a store has for a domain.
_NAMES_OF_A_DOMAIN = ("mode", "eigenvalue", "basis")


def check(study: Study, mistakes: Mistakes) -> None:
    for rule, needs in RULES.items():
        if mistakes.spare(*needs):
            mistakes.extend(rule(study))


def _trees(study: Study, key: str) -> Iterator[tuple[str, Node]]:
    """Each field's expression at `key`, after its place."""
    for field in ("u", *study.fields):
        value = study.keys_of(field).get(key)
        if isinstance(value, Expression):
            yield study.place_of(field, key), value.tree


def _varies(tree: Node, study: Study) -> bool:
    """Whether it depends on a field, the place or the time."""
    return not names(tree).isdisjoint((*study.field_names, *SPACE_NAMES, "t"))


def _multipliers_of_fields(study: Study) -> list[str]:
    """The places of the multipliers that depend on a field."""
    trees = _trees(study, "multiplier")
    return [place for place, tree in trees if not names(tree).isdisjoint(study.field_names)]


def _boundary_of_a_domain(study: Study) -> Iterator[str]:
    if study.domain and study.boundary == "periodic":
        yield (
            'equation.boundary = "periodic" needs a box; a [domain] takes dirichlet or neumann, '
            "or { robin = c }"
        )


def _modes_of_a_domain(study: Study) -> Iterator[str]:
    region = study.domain
    modes = max(study.modes)
    if region and modes > region.max_modes:
        yield (
            f"discretization.modes = {modes} asks for {modes**region.dimension} eigenfunctions; "
            f"on this domain the limit is {region.max_modes}, which gives "
            f"{region.max_modes**region.dimension}"
        )


def _names_of_a_domain(study: Study) -> Iterator[str]:
    for name in (*study.parameters, *study.observables):
        if study.domain and name.lower() in _NAMES_OF_A_DOMAIN:
            yield f"with a [domain], the name {name} is taken; choose another"


def _grid(study: Study) -> Iterator[str]:
    cases = math.prod(len(values) for values in study.grid.values())
    if cases > MAX_CASES:
        yield f"the grid has {cases} cases; the limit is {MAX_CASES}"
    for name, values in study.grid.items():
        if len(set(values)) < len(values):
            place = (
                f"parameters.{written_name(name)}" if name in study.parameters else KEYS[name].place
            )
            yield f"{place} = {shown(values)} repeats a value; keep one of each"


def _rising_levels(study: Study) -> Iterator[str]:
    for key, levels in (("modes", study.modes), ("steps", study.steps)):
        if any(coarse >= fine for coarse, fine in itertools.pairwise(levels)):
            yield f"discretization.{key} = {shown(levels)}: levels must rise strictly"


def _coefficients(study: Study) -> Iterator[str]:
    modes = max(study.modes)
    dimension = len(study.lengths)
    count = math.prod(study.axis_modes[-1]) if study.axis_modes else modes**dimension
    if count > MAX_COEFFICIENTS:
        yield (
            f"discretization.modes = {study.axis_modes_text or modes} gives {count} coefficients "
            f"in {dimension} dimensions; the limit is {MAX_COEFFICIENTS}"
        )


def _common_steps(study: Study) -> Iterator[str]:
    if math.lcm(*study.steps) > MAX_LATTICE and sum(study.steps) > MAX_DENSE_INTERVALS:
        yield (
            f"discretization.steps = {shown(study.steps)}: their least common multiple may be at "
            f"most {MAX_LATTICE}, or else their sum at most {MAX_DENSE_INTERVALS}; choose levels "
            "with common factors"
        )


def _noise_steps(study: Study) -> Iterator[str]:
    if not study.noise_steps:
        return
    if len(study.schemes) > 1:
        yield "swept schemes share the levels' own noise; leave discretization.noise_steps out"
    is_used = any(SCHEMES[name].takes_noise_steps for name in study.schemes)
    least = math.lcm(*study.steps)
    if is_used and study.noise_steps % least:
        yield (
            f"discretization.noise_steps = {study.noise_steps} must be a multiple of every level's "
            f"steps; the least that is, is {least}"
        )
    for place, tree in _trees(study, "multiplier"):
        if _varies(tree, study):
            yield f"{place} needs each step's own noise; leave discretization.noise_steps out"


def _rising_snapshots(study: Study) -> Iterator[str]:
    if any(earlier >= later for earlier, later in itertools.pairwise(study.snapshots)):
        yield f"output.snapshots = {shown(study.snapshots)}: the times must rise strictly"


def _ends_after_its_start(study: Study) -> Iterator[str]:
    earliest = min(study.grid["final_time"])
    if study.start_time and earliest <= study.start_time:
        yield (
            f"equation.final_time = {earliest:g} must lie after {study.start_time:g}, where the "
            "run of start_from ended; it is a time, and not a duration"
        )


def _snapshots_on_steps(study: Study) -> Iterator[str]:
    start = study.start_time
    if not study.snapshots or min(study.grid["final_time"]) <= start:
        return
    times = np.array(study.snapshots)
    shared_steps = math.gcd(*study.steps)
    for final_time in study.grid["final_time"]:
        duration = final_time - start
        last = final_time
        if study.stop_one_step_short:
            last -= duration / min(study.steps)
        in_steps = (times - start) / duration * shared_steps
        between_steps = np.abs(in_steps - in_steps.round()) > _SNAPSHOT_SLACK
        outside = (times > last * (1 + 1e-9)) | (in_steps < -_SNAPSHOT_SLACK)
        wrong = times[between_steps | outside]
        if len(wrong):
            offset = f"{start:g} plus " if start else ""
            yield (
                f"output.snapshots: {wrong[0]:g} is not a time that every level reaches; "
                f"with final_time = {final_time:g} those are {offset}the multiples of "
                f"{duration / shared_steps:.12g} up to {last:g}"
            )
            return


def _one_initial(study: Study) -> Iterator[str]:
    if study.initial and study.initial_coefficients:
        yield "equation.initial and equation.initial_coefficients are both given; keep one"


def _cap(study: Study) -> Iterator[str]:
    if study.tolerance and study.cap < study.trajectories:
        yield (
            f"sampling.max_trajectories = {study.cap} is below trajectories = "
            f"{study.trajectories}; raise it"
        )


def _something_to_measure(study: Study) -> Iterator[str]:
    if study.tolerance and study.kind == "ensemble" and not study.observables:
        yield "sampling.tolerance needs something to measure: a list of levels, or [observables]"


def _something_to_record(study: Study) -> Iterator[str]:
    if study.every and not study.observables:
        yield "output.every stores observables over time, and there are no [observables]"


def _one_operator(study: Study) -> Iterator[str]:
    for key in ("alpha", "diffusivity"):
        if study.operator and study.has(key):
            yield f"equation.operator stands in place of {key}; keep one"
        for field, keys in study.fields.items():
            if "operator" in keys and key in keys:
                yield f"fields.{field}.operator stands in place of {key}; keep one"


def _names_of_dimensions(study: Study) -> Iterator[str]:
    """Some features give the results more dimensions, whose names are then taken."""
    for name in (*study.parameters, *study.observables):
        word = name.lower()
        if study.further_parts and word in (*study.further_parts, "field"):
            order = max(study.values_of("time_order"))
            yield (
                f"with time_order = {order:g}, the name {name} is taken by the state; choose "
                "another"
            )
        elif study.fields and word == "field":
            yield f"with several fields, the name {name} is taken by a dimension; choose another"
        elif study.every and re.fullmatch("step|elapsed|series_[0-9]+", word):
            yield f"with output.every, the name {name} is taken by the series; choose another"


def _constant_powers(study: Study) -> Iterator[str]:
    for place, tree in _trees(study, "drift"):
        powers = [each.arguments[1] for each in calls(tree) if each.operation == FRACTIONAL]
        if any(_varies(power, study) or has_operator(power) for power in powers):
            yield f"{place}: the power in fractional(..., s) must be a number or a parameter"


def _stochastic_integral(study: Study) -> Iterator[str]:
    hursts = study.grid["hurst"]
    calculi_differ = any(kind.has_milstein_term for kind in study.evolution_kinds)
    for place in _multipliers_of_fields(study):
        if min(hursts) < 0.5:
            nor = "nor" if calculi_differ else "nor, in general,"
            yield (
                f"{place} depends on a field, which needs hurst ≥ 0.5: rougher noise has neither "
                f"an Itô {nor} a Young integral"
            )
        elif 0.5 in hursts and calculi_differ and not study.calculus:
            yield (
                f'{place} depends on a field, so at hurst = 0.5 noise.calculus must say "ito" or '
                '"stratonovich": their solutions differ'
            )


def _derivative_in_time(study: Study) -> Iterator[str]:
    return evolution.unsupported(study, _multipliers_of_fields(study))


RULES: dict[Callable[[Study], Iterator[str]], tuple[str, ...]] = {
    _boundary_of_a_domain: ("boundary",),
    _modes_of_a_domain: ("modes",),
    _names_of_a_domain: (),
    no_space.without_meaning: ("lengths", "modes", "boundary"),
    _grid: (),
    unsupported_law: ("hurst", "mu", "law"),
    _rising_levels: (),
    _coefficients: ("modes", "lengths"),
    _common_steps: ("steps",),
    _noise_steps: ("steps", "scheme"),
    _rising_snapshots: (),
    _ends_after_its_start: ("final_time",),
    _snapshots_on_steps: ("steps", "final_time"),
    _one_initial: (),
    _cap: ("trajectories",),
    _something_to_measure: ("modes", "steps", "observables"),
    _something_to_record: ("observables",),
    rules_of_paths: ("observables", "final_time"),
    _one_operator: (),
    mistakes_of_colours: (),
    _names_of_dimensions: (),
    _constant_powers: (),
    _stochastic_integral: ("hurst", "calculus", "time_order"),
    _derivative_in_time: evolution.TIME_KEYS,
    linear.conflicts: ("time_order",),
}
