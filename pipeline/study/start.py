"""The stored run that a study goes on from."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from tfspde.pipeline.errors import InputError
from tfspde.spde.arrays import Floats
from tfspde.spde.model.observables.paths import of_paths
from tfspde.spde.model.problem import Problem
from tfspde.spde.model.start import Past, Start

if TYPE_CHECKING:
    from tfspde.pipeline.study.model import Case, Study
    from tfspde.pipeline.study.problems import StudyCase


@dataclass(frozen=True, eq=False)
class EarlierRun:
    """What is known of it without its store."""

    study: Study
    leg: int
    """How many runs the chain has, up to and with this one."""
    store: str
    """Its address, as it may be shown."""
    identity: str
    """Stores that have the same hold the same trajectories."""
    trajectories: tuple[int, ...]
    """For each case, how many it had."""
    random: tuple[bool, ...]
    """For each case, whether they differ."""
    noise_methods: tuple[str, ...]
    """For each case, the name of its sampler; "" for none."""
    final_states: Callable[[int, int, Sequence[int]], Floats]
    """From a case, a level and some trajectories. It reads the store."""
    final_values: Callable[[str, int, int, Sequence[int]], Floats]
    """The same for the observable whose name comes first."""
    followed_since: tuple[Mapping[str, float], ...]
    """For each case and each observable of a path, the start of the first leg that it covers."""
    descriptions: tuple[dict[str, Any], ...]
    """What a later store keeps of the chain, the earliest run first."""

    @property
    def final_time(self) -> float:
        return float(self.study.grid["final_time"][0])

    def case_for(self, study: Study, case: Case) -> int:
        """The index of its case from which a case of a later study goes on."""
        wanted = {"scheme": study.scheme} | case
        index = 0
        for name, options in self.study.axes.items():
            if len(options) > 1 and wanted.get(name) not in options:
                raise InputError(
                    f"start_from: {self.store} has cases for {name} = {list(options)}, and this "
                    f"study has {wanted.get(name, 'none')}; give it some of those values"
                )
            place = options.index(wanted[name]) if len(options) > 1 else 0
            index = index * len(options) + place
        return index

    def continued(self, case: int, study_case: StudyCase, later: Problem) -> Problem:
        """The problem `later`, as it goes on from the `study_case` that has the index `case`."""
        earlier = study_case.problem
        modes = [[level.modes for level in each.levels] for each in (earlier, later)]
        remembered = None
        if has_memory(earlier):
            remembered = dataclasses.replace(earlier, noise_method=self.noise_methods[case] or None)
        pasts = {}
        for name, observable in of_paths(study_case.observables).items():
            since = self.followed_since[case].get(name, earlier.start_time)
            pasts[observable] = Past(since, functools.partial(self.final_values, name, case))
        start = Start(
            leg=self.leg,
            final_states=functools.partial(self.final_states, case),
            trajectories=self.trajectories[case],
            level_by_level=modes[0] == modes[1],
            remembered=remembered,
            seed=self.study.seed,
            pasts=pasts,
        )
        # The study's own initial data have no part in it, and no check may judge them.
        fields = tuple(
            dataclasses.replace(field, initial=0.0, initial_velocity=0.0, initial_spectrum=0.0)
            for field in later.equation.fields
        )
        random_start = self.random[case]
        equation = dataclasses.replace(later.equation, fields=fields, random_start=random_start)
        return dataclasses.replace(later, equation=equation, start=start)


def has_memory(problem: Problem) -> bool:
    """Whether noise has acted up to the end of a problem, on which its future depends."""
    if problem.equation.noise.white:
        return False
    in_earlier_legs = problem.start is not None and problem.start.remembered is not None
    return in_earlier_legs or any(field.has_noise for field in problem.equation.fields)
