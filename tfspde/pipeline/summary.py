"""What is kept of a set of trajectories: small, and the same size however many there are."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..spde.arrays import Floats
from ..spde.basis import Box, squared_distance
from ..spde.moments import Moments
from .store.chunks import BLOW_UP_TIME, FINAL_STATE, Reading, first_entries

SQUARES = ""
"""The key of the moments of (‖u‖² of each level, then ‖u_fine - u_coarse‖² of each pair).

Under an observable's name stand its value on each level, then its change in each pair.
"""
MOST_LISTED = 20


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
    notes: tuple[str, ...] = ()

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
            (self.blow_ups + other.blow_ups)[:MOST_LISTED],
            self.damaged + other.damaged,
            (self.damaged_files + other.damaged_files)[:MOST_LISTED],
            tuple(dict.fromkeys(self.notes + other.notes))[:MOST_LISTED],
        )


@dataclass(frozen=True)
class Reduction:
    """How to summarise states."""

    box: Box
    observables: tuple[str, ...]
    sobolev: float = 0.0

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
        for row in np.flatnonzero(blown)[:MOST_LISTED]:
            level = int(infinite[:, row].argmax())
            time = float(records[level][BLOW_UP_TIME][row])
            blow_ups.append(BlowUp(first + part.start + int(row), level, time))
        moments = {SQUARES: Moments.of(self._squares([r[FINAL_STATE] for r in records])[good])}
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

    def _squares(self, levels: list[Floats]) -> Floats:
        dimension, count = self.box.dimension, len(levels[0])
        squares = np.empty((count, 2 * len(levels) - 1))
        weights = [sobolev_weights(self.box, level.shape[-1], self.sobolev) for level in levels]
        batch = max(1, 2**15 // levels[-1].shape[-1] ** dimension)
        with np.errstate(invalid="ignore", over="ignore"):
            for start in range(0, count, batch):
                rows = slice(start, start + batch)
                states = [level[rows] for level in levels]
                if self.sobolev:
                    states = [state * weight for state, weight in zip(states, weights, strict=True)]
                for index, state in enumerate(states):
                    flat = state.reshape(len(state), -1)
                    squares[rows, index] = np.vecdot(flat, flat)
                    if index:
                        distance = squared_distance(states[index - 1], state, dimension)
                        squares[rows, len(levels) + index - 1] = distance
        return squares


def sobolev_weights(box: Box, modes: int, order: float) -> Floats:
    """‖u‖_ν = ‖(-Δ)^(ν/2) u‖ is the L² norm of weights·u. For ν ≠ 0 a constant mode drops out."""
    if not order:
        return np.ones(())
    eigenvalues = box.eigenvalues(modes)
    return np.where(eigenvalues > 0, eigenvalues, 1) ** (order / 2) * (eigenvalues > 0)


def total(summaries: Iterable[Summary]) -> Summary:
    return sum(summaries, Summary())
