"""What is kept of a set of trajectories: small, and the same size however many there are."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tfspde.pipeline.store.chunks import BLOW_UP_TIME, FINAL_STATE, Reading, first_entries
from tfspde.pipeline.study.model import Study
from tfspde.spde.analysis.diagnostics import Diagnostics
from tfspde.spde.analysis.moments import Moments
from tfspde.spde.arrays import Floats
from tfspde.spde.space.interface import Space, squared_distance

SQUARES = ""
"""The key of the moments of (‖u‖² of each level, then ‖u_fine - u_coarse‖² of each pair, then, if
they are asked for, the squared distances to the finest level that are not among those).

Under an observable's name stand its value on each level, then its change in each pair.
"""
MAX_LISTED = 20


class BlowUp(NamedTuple):
    trajectory: int
    level: int
    time: float


@dataclass(frozen=True)
class Summary:
    moments: Mapping[str, Moments] = field(default_factory=dict)
    """Of the trajectories that stayed finite. They give no figure if any other did not."""
    present: int = 0
    missing: int = 0
    computed: int = 0
    blown_up: int = 0
    blow_ups: tuple[BlowUp, ...] = ()
    damaged: int = 0
    damaged_files: tuple[str, ...] = ()
    diagnostics: Diagnostics | None = None

    def __add__(self, other: "Summary") -> "Summary":
        both = {
            key: mine + other.moments[key] for key, mine in self.moments.items() if other.moments
        }
        return Summary(
            both or self.moments or other.moments,
            self.present + other.present,
            self.missing + other.missing,
            self.computed + other.computed,
            self.blown_up + other.blown_up,
            (self.blow_ups + other.blow_ups)[:MAX_LISTED],
            self.damaged + other.damaged,
            (self.damaged_files + other.damaged_files)[:MAX_LISTED],
            self.diagnostics or other.diagnostics,
        )


@dataclass(frozen=True, eq=False)
class Reduction:
    """How to summarise states."""

    weights: tuple[Floats, ...]
    """For each level, what turns the norm into that of L²; empty if it is that."""
    observables: tuple[str, ...]
    to_finest: bool

    @classmethod
    def of(cls, study: Study, sobolev: float = 0.0, *, finest: bool = False) -> "Reduction":
        """The distances to the finest level also tell which law uneven levels follow."""
        levels = study.levels if sobolev else ()
        weights = tuple(sobolev_weights(study.space, level.modes, sobolev) for level in levels)
        return cls(weights, tuple(study.observables), finest or not evenly(study))

    def __call__(self, reading: Reading, part: slice, first: int) -> Summary:
        """Of the rows `part` of a chunk that starts at trajectory `first`."""
        records = [
            {name: values[part] for name, values in level.items()} for level in reading.records
        ]
        present = reading.present[part]
        infinite = np.array([np.isinf(first_entries(level[FINAL_STATE])) for level in records])
        blown = present & infinite.any(axis=0)
        good = present & ~blown
        blow_ups = []
        for row in np.flatnonzero(blown)[:MAX_LISTED]:
            level = int(infinite[:, row].argmax())
            time = float(records[level][BLOW_UP_TIME][row])
            blow_ups.append(BlowUp(first + part.start + int(row), level, time))
        moments = {SQUARES: Moments.of(self.squares([r[FINAL_STATE] for r in records])[good])}
        for name in self.observables:
            values = np.stack([level[name] for level in records], axis=1)[good]
            with np.errstate(invalid="ignore", over="ignore"):
                moments[name] = Moments.of(np.hstack([values, np.diff(values)]))
        return Summary(
            moments,
            present=int(present.sum()),
            missing=int((~present).sum()),
            blown_up=int(blown.sum()),
            blow_ups=tuple(blow_ups),
            damaged=len(reading.damaged),
            damaged_files=reading.damaged,
        )

    def squares(self, levels: list[Floats]) -> Floats:
        count, pairs = len(levels[0]), level_pairs(len(levels), self.to_finest)
        squares = np.empty((count, len(levels) + len(pairs)))
        batch = max(1, 2**15 // math.prod(levels[-1].shape[1:]))
        with np.errstate(invalid="ignore", over="ignore"):
            for start in range(0, count, batch):
                rows = slice(start, start + batch)
                states = [level[rows] for level in levels]
                if self.weights:
                    states = [
                        state * weight for state, weight in zip(states, self.weights, strict=True)
                    ]
                for index, state in enumerate(states):
                    flat = state.reshape(len(state), -1)
                    squares[rows, index] = np.vecdot(flat, flat)
                for index, (coarse, fine) in enumerate(pairs, len(levels)):
                    squares[rows, index] = squared_distance(states[coarse], states[fine])
        return squares


def level_pairs(levels: int, to_finest: bool) -> list[tuple[int, int]]:
    neighbours = list(itertools.pairwise(range(levels)))
    return neighbours + [(level, levels - 1) for level in range(levels - 2) if to_finest]


def evenly(study: Study, pairs: slice = slice(None)) -> bool:
    """Whether these pairs of levels have one ratio. In a joint study, about one in the modes."""
    spans = np.diff(np.log(study.resolutions))[pairs]
    others = np.diff(np.log(study.modes))[pairs] if study.kind == "joint" else spans
    return not len(spans) or bool(np.ptp(spans) < 1e-9 and np.ptp(others) < 0.1 * others.max())


def sobolev_weights(space: Space, modes: int, order: float) -> Floats:
    """‖u‖_ν = ‖(-Δ)^(ν/2) u‖ is the L² norm of weights·u. For ν ≠ 0 a constant mode drops out."""
    if not order:
        return np.ones(())
    eigenvalues = space.eigenvalues(modes)
    return np.where(eigenvalues > 0, eigenvalues, 1) ** (order / 2) * (eigenvalues > 0)


def total(summaries: Iterable[Summary]) -> Summary:
    return sum(summaries, Summary())
