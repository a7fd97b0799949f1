"""What is kept of a set of trajectories: small, and the same size however many there are."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tfspde.pipeline.analysis.norms import L2, Norm
from tfspde.pipeline.store.chunks import (
    BLOW_UP_TIME,
    FINAL_STATE,
    SNAPSHOT,
    Reading,
    Records,
    first_entries,
)
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.path_observables import first_times
from tfspde.spde.analysis.diagnostics import Diagnostics
from tfspde.spde.analysis.moments import Moments
from tfspde.spde.arrays import Floats
from tfspde.spde.model.solution import Offset

SQUARES = ""
"""The key of the moments of (‖u‖² of each level, then ‖u_fine - u_coarse‖² of each pair, then, if
they are asked for, the squared distances to the finest level that are not among those).

Under an observable's name stand its value on each level, then its change in each pair.
"""
MAX_LISTED = 20
"""Of the blow-ups and of the damaged files."""
# So many stay in the processor's cache while their levels are compared.
_NUMBERS_AT_ONCE = 2**15
# How far the logarithms of two ratios may differ; and for modes, which share of them.
_SAME_RATIO = 1e-9
_ABOUT_THE_SAME_RATIO = 0.1
_THE_END = -1


class BlowUp(NamedTuple):
    trajectory: int
    level: int
    time: float


@dataclass(frozen=True)
class Summary:
    moments: Mapping[str, Moments] = field(default_factory=dict)
    """Of the trajectories that did not fail, and `SQUARES` of those that stayed finite. They give
    no figure if any other is left out."""
    present: int = 0
    missing: int = 0
    computed: int = 0
    blown_up: int = 0
    failed: int = 0
    """Those of them that blew up before they reached a first time."""
    blow_ups: tuple[BlowUp, ...] = ()
    """The first few, of those that failed if any did."""
    damaged: int = 0
    damaged_files: tuple[str, ...] = ()
    diagnostics: Diagnostics | None = None
    noise_method: str = ""
    """The name of the sampler that drew them, if it is known."""

    def __add__(self, other: "Summary") -> "Summary":
        moments = self.moments or other.moments
        if self.moments and other.moments:
            moments = {key: self.moments[key] + other.moments[key] for key in self.moments}
        listed = [each for each in (self, other) if each.failed] or [self, other]
        blow_ups = tuple(blow_up for each in listed for blow_up in each.blow_ups)
        return Summary(
            moments=moments,
            present=self.present + other.present,
            missing=self.missing + other.missing,
            computed=self.computed + other.computed,
            blown_up=self.blown_up + other.blown_up,
            failed=self.failed + other.failed,
            blow_ups=blow_ups[:MAX_LISTED],
            damaged=self.damaged + other.damaged,
            damaged_files=(self.damaged_files + other.damaged_files)[:MAX_LISTED],
            diagnostics=self.diagnostics or other.diagnostics,
            noise_method=self.noise_method or other.noise_method,
        )


@dataclass(frozen=True, eq=False)
class Reduction:
    """How to summarise states."""

    weights: tuple[Floats, ...]
    """For each level, what turns the norm into that of L²; empty if it is that."""
    observables: tuple[str, ...]
    to_finest: bool
    offsets: tuple[list[Offset], ...]
    """What boundary values add to each entry of `SQUARES`: at any snapshots, then at the end."""
    first_times: tuple[str, ...] = ()
    """Those among the observables. They are finite after a blow-up that is no failure."""
    over_time: bool = False
    """Whether each square is a trajectory's largest over the snapshots and the final state."""

    @classmethod
    def of(
        cls, study: Study, norm: Norm = L2, case: int = 0, *, finest: bool = False
    ) -> "Reduction":
        """The distances to the finest level also tell which law uneven levels follow."""
        weights = [norm.weights(study, level.modes, case) for level in study.levels]
        to_finest = finest or not evenly(study)
        levels = len(study.levels)
        snapshots = range(len(study.snapshots) if norm.over_time else 0)

        def offsets_at(snapshot: int | None) -> list[Offset]:
            offset = functools.partial(norm.offset, study, case, snapshot=snapshot)
            of_pairs = [offset(fine, coarse) for coarse, fine in level_pairs(levels, to_finest)]
            return [*map(offset, range(levels)), *of_pairs]

        return cls(
            weights=tuple(each for each in weights if each is not None),
            observables=tuple(study.observables),
            to_finest=to_finest,
            offsets=(*map(offsets_at, snapshots), offsets_at(None)),
            first_times=tuple(first_times(study.observable_keys)),
            over_time=norm.over_time,
        )

    @classmethod
    def of_each_case(
        cls, study: Study, norm: Norm = L2, *, finest: bool = False
    ) -> list["Reduction"]:
        """Only the energy norm and boundary values make the cases differ."""
        cases = range(len(study.cases))
        if norm.energy or study.has_boundary_values:
            return [cls.of(study, norm, case, finest=finest) for case in cases]
        shared = cls.of(study, norm, finest=finest)
        return [shared for _ in cases]

    def __call__(self, reading: Reading, part: slice, first: int) -> Summary:
        """Of the rows `part` of a chunk that starts at trajectory `first`."""
        records = [
            {name: values[part] for name, values in level.items()} for level in reading.records
        ]
        states = [record[FINAL_STATE] for record in records]
        present = reading.present[part]
        infinite = np.array([np.isinf(first_entries(level)) for level in states])
        blown = present & infinite.any(axis=0)
        finite = present & ~blown

        failing = infinite & present
        for name in self.first_times:
            failing &= np.isinf([record[name] for record in records])
        failed = failing.any(axis=0)

        blow_ups = []
        listed = failing if failed.any() else infinite & present
        for row in np.flatnonzero(listed.any(axis=0))[:MAX_LISTED]:
            level = int(listed[:, row].argmax())
            time = float(records[level][BLOW_UP_TIME][row])
            blow_ups.append(BlowUp(first + part.start + int(row), level, time))

        squares = self._largest_squares(records) if self.over_time else self.squares(states)
        moments = {SQUARES: Moments.of(squares[finite])}
        for name in self.observables:
            values = np.stack([record[name] for record in records], axis=1)[present & ~failed]
            with np.errstate(invalid="ignore", over="ignore"):
                moments[name] = Moments.of(np.hstack([values, np.diff(values)]))
        return Summary(
            moments,
            present=int(present.sum()),
            missing=int((~present).sum()),
            blown_up=int(blown.sum()),
            failed=int(failed.sum()),
            blow_ups=tuple(blow_ups),
            damaged=len(reading.damaged),
            damaged_files=reading.damaged,
        )

    def squares(self, levels: list[Floats], snapshot: int = _THE_END) -> Floats:
        """For each trajectory, the entries that `SQUARES` describes."""
        offsets = self.offsets[snapshot]
        count = len(levels[0])
        pairs = level_pairs(len(levels), self.to_finest)
        squares = np.empty((count, len(levels) + len(pairs)))
        batch = max(1, _NUMBERS_AT_ONCE // math.prod(levels[-1].shape[1:]))
        with np.errstate(invalid="ignore", over="ignore"):
            for start in range(0, count, batch):
                rows = slice(start, start + batch)
                states = self._weighted([level[rows] for level in levels])
                for index, state in enumerate(states):
                    squares[rows, index] = offsets[index].of_norms(state)
                for index, (coarse, fine) in enumerate(pairs, start=len(levels)):
                    squares[rows, index] = offsets[index].of_distances(states[coarse], states[fine])
        return squares

    def _largest_squares(self, records: Records) -> Floats:
        """Each of `squares` by itself, at the stored time at which it is largest."""
        at_each_time = zip(*(record[SNAPSHOT].swapaxes(0, 1) for record in records), strict=True)
        squares = [self.squares(list(levels), n) for n, levels in enumerate(at_each_time)]
        squares.append(self.squares([record[FINAL_STATE] for record in records]))
        return np.max(squares, axis=0)

    def _weighted(self, states: list[Floats]) -> list[Floats]:
        if not self.weights:
            return states
        return [state * weight for state, weight in zip(states, self.weights, strict=True)]


def level_pairs(levels: int, to_finest: bool) -> list[tuple[int, int]]:
    """The neighbours, and then each other level with the finest if that is asked for."""
    pairs = list(itertools.pairwise(range(levels)))
    if to_finest:
        pairs += [(level, levels - 1) for level in range(levels - 2)]
    return pairs


def evenly(study: Study, pairs: slice = slice(None)) -> bool:
    """Whether these pairs of levels have one ratio. In a joint study, about one in the modes."""
    spans = np.diff(np.log(study.resolutions))[pairs]
    if not len(spans):
        return True
    if np.ptp(spans) >= _SAME_RATIO:
        return False
    if study.kind != "joint":
        return True
    mode_spans = np.diff(np.log(study.modes))[pairs]
    return bool(np.ptp(mode_spans) < _ABOUT_THE_SAME_RATIO * mode_spans.max())


def total(summaries: Iterable[Summary]) -> Summary:
    return sum(summaries, Summary())
