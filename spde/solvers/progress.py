"""Stepping that can stop, be saved and go on.

It stops between two intervals of the noise, where a coarse level may be inside a step. However it
is cut into pieces, the arithmetic is the same, and so are the results.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.kernels.normals import Normals
from tfspde.spde.model.outcome import Outcome
from tfspde.spde.noise.interface import Window
from tfspde.spde.solvers.engine import Engine, Starts
from tfspde.spde.solvers.noise_feed import NoiseFeed
from tfspde.spde.solvers.saving import Saved, part_of, put_back, under

# A loop that draws its own noise returns after so many numbers, so that it can be interrupted.
_NUMBERS_A_CALL = 2**22


class LevelRun(Protocol):
    """An engine's work on one level, a batch of trajectories at a time."""

    @property
    def outcome(self) -> Outcome:
        """What has been recorded, of all batches."""

    def begin(self, first_row: int, starts: Starts) -> None:
        """Start a batch from these data. Its results go to the outcome from `first_row` on."""

    def take(self, window: Window, first_interval: int, until: int) -> None:
        """Advance until so many intervals have passed, in a window that begins at the first."""

    def take_white(self, normals: Normals, until: int) -> None:
        """Advance until so many intervals have passed, drawing white noise from these streams."""

    def held(self) -> Saved:
        """The very arrays, beside the outcome's, on which the rest of the batch depends."""

    def skip_to(self, intervals: int) -> None:
        """Take it that so many intervals have passed, since `held` was filled for that place."""

    def states(self) -> Floats:
        """The batch's stored states, which are +∞ after a blow-up."""

    def assign(self, rows: np.ndarray, states: Floats) -> None:
        """Let the batch's trajectories in these rows jump to these stored states."""


class Progress:
    """Some trajectories on their way, one batch after the other.

    Attributes:
        runs: One for each level that the engine solves.
        intervals: How many intervals of the noise a batch goes through.
        interval: How many of them the present batch has passed.
    """

    def __init__(
        self,
        engine: Engine,
        seed: int,
        trajectories: Sequence[int],
        runs: Sequence[LevelRun],
        batch_size: int,
        *,
        draws_in_loop: bool = False,
    ) -> None:
        self.runs = runs
        # Even a level that takes no step is recorded on the way.
        self.intervals = max(engine.intervals_taken, 1)
        self.interval = 0
        self._engine = engine
        self._seed = seed
        self._trajectories = trajectories
        self._batch_size = batch_size
        self._draws_in_loop = draws_in_loop
        self._first_row = 0
        if trajectories:
            self._begin_batch(0)

    @property
    def outcomes(self) -> list[Outcome]:
        """For each level. They are whole once it has `finished`."""
        return [run.outcome for run in self.runs]

    @property
    def intervals_left(self) -> int:
        """Those of the present batch and of all later ones."""
        batches = len(range(self._first_row, len(self._trajectories), self._batch_size))
        return batches * self.intervals - self.interval

    @property
    def finished(self) -> bool:
        return self.intervals_left == 0

    def finish(self) -> list[Outcome]:
        while not self.finished:
            self.advance(self.intervals)
        return self.outcomes

    def advance(self, intervals: int) -> None:
        """Go through so many more intervals, or to the end of the batch.

        After that end, the next call begins the next batch.
        """
        if self.interval == self.intervals and not self.finished:
            self._begin_batch(self._first_row + self._batch_size)
        end = min(self.interval + intervals, self.intervals)
        if self._draws_in_loop:
            self._advance_drawing(end)
        while self.interval < end:
            window = self._noise.window_at(self.interval)
            until = min(end, self._noise.first + len(window.rows))
            for run in self.runs:
                run.take(window, self._noise.first, until)
            self.interval = until

    def _advance_drawing(self, end: int) -> None:
        """Go on to this interval, with the one level drawing its noise itself."""
        (run,) = self.runs
        a_call = max(_NUMBERS_A_CALL // (self._batch_size * self._engine.columns.size), 1)
        while self.interval < end:
            until = min(end, self.interval + a_call)
            run.take_white(self._noise.lend(self.interval, until), until)
            self.interval = until

    def _begin_batch(self, first_row: int) -> None:
        batch = self._trajectories[first_row : first_row + self._batch_size]
        starts = self._engine.starts(self._seed, batch)
        for run, start in zip(self.runs, starts, strict=True):
            run.begin(first_row, start)
        self._noise = NoiseFeed(self._engine, self._seed, batch)
        self._first_row = first_row
        self.interval = 0

    def saved(self) -> Saved:
        """All that going on needs. The arrays are not copies, so advancing changes them."""
        place = {"first_row": np.array(self._first_row), "interval": np.array(self.interval)}
        return place | under("noise", self._noise.saved()) | self._held()

    def restore(self, saved: Saved) -> None:
        """Go on from what was saved of the same trajectories, before anything else is done.

        Raises `MisfitError` if it does not fit, and is then of no further use.
        """
        self._begin_batch(int(saved["first_row"]))
        self.interval = int(saved["interval"])
        self._noise.restore(part_of(saved, "noise"))
        put_back(saved, self._held())
        for run in self.runs:
            run.skip_to(self.interval)

    def _held(self) -> Saved:
        arrays: Saved = {}
        for number, run in enumerate(self.runs):
            arrays |= under(f"level_{number}", run.held())
            arrays |= under(f"outcome_{number}", run.outcome._asdict())
        return arrays
