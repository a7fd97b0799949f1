"""Trajectories of one level that all stand at the same step, and may be changed there."""

import math
from collections.abc import Sequence

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.solvers.level_program import LevelProgram
from tfspde.spde.solvers.saving import Saved
from tfspde.spde.solvers.stepping import Stepper
from tfspde.spde.threads import using_threads

# Up to so many coefficients, Python's part in a cycle outweighs what small batches save.
_SMALL_ENSEMBLE = 2**16

SavedEnsemble = tuple[int, list[Saved]]
"""The steps taken, and the arrays of each batch."""


class Ensemble:
    """It has a `Progress` for each batch. The stepper must solve a single level.

    A large trajectory is stepped by up to so many `threads`.
    """

    def __init__(
        self, stepper: Stepper, seed: int, trajectories: Sequence[int], threads: int = 1
    ) -> None:
        (self._program,) = stepper.levels
        self.stepper = stepper
        self.steps = 0
        self._seed = seed
        self._trajectories = trajectories
        self._threads = threads
        self._size = _batch_size(self._program, len(trajectories))
        with using_threads(threads):
            self._batches = [
                stepper.begin(seed, trajectories[first : first + self._size], batch=self._size)
                for first in range(0, len(trajectories), self._size)
            ]
        self._interrupted = False

    def advance_to(self, steps: int) -> None:
        self._require_whole()
        interval = int(self._program.ends[steps])
        self._interrupted = True
        with using_threads(self._threads):
            for batch in self._batches:
                batch.advance(interval - batch.interval)
        self._interrupted = False
        self.steps = steps

    def _require_whole(self) -> None:
        if self._interrupted:
            raise RuntimeError(
                "an error or an interrupt stopped this ensemble between two times, so it cannot "
                "be used any more; go on from a copy or a pickle"
            )

    def states(self) -> Floats:
        """The stored states, which are +∞ after a blow-up."""
        self._require_whole()
        return np.concatenate([batch.runs[0].states() for batch in self._batches])

    def assign(self, rows: Integers, states: Floats) -> None:
        """Let the trajectories in these rows, which rise, jump to these stored states."""
        if len(self._batches) == 1:
            self._batches[0].runs[0].assign(rows, states)
            return
        size = self._size
        edges = np.searchsorted(rows, size * np.arange(len(self._batches) + 1)).tolist()
        for batch, first, end in zip(self._batches, edges, edges[1:], strict=False):
            if first < end:
                batch.runs[0].assign(rows[first:end] % size, states[first:end])

    def saved(self) -> SavedEnsemble:
        self._require_whole()
        return self.steps, [batch.saved() for batch in self._batches]

    def restore(self, saved: SavedEnsemble) -> None:
        self.steps, batches = saved
        for batch, arrays in zip(self._batches, batches, strict=True):
            batch.restore(arrays)

    def copy(self) -> "Ensemble":
        twin = Ensemble(self.stepper, self._seed, self._trajectories, self._threads)
        twin.restore(self.saved())
        return twin


def _batch_size(program: LevelProgram, count: int) -> int:
    """A small ensemble is one batch, unless a grid of points has room for a fixed number."""
    problem = program.problem
    is_small = count * math.prod(problem.state_shape(program.level.modes)) <= _SMALL_ENSEMBLE
    if not is_small or not problem.space.along_axes:
        return program.batch
    # Just so many streams are drawn side by side, which suits only lanes that are trajectories.
    if count == ROW and len(program.places) == 1:
        return ROW // 2
    return count
