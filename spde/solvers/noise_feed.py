"""The noise of a batch of trajectories, a window at a time, from a place that can be saved."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from tfspde.spde.noise.interface import Bookmark, ForeignBookmarkError, Window
from tfspde.spde.solvers.engine import NoiseSource
from tfspde.spde.solvers.saving import Saved, part_of, put_back, under

if TYPE_CHECKING:
    from tfspde.spde.kernels.normals import Normals


class NoiseFeed:
    """It goes forwards only. What it saves is what draws the present window again.

    Attributes:
        first: The interval with which the present window begins.
    """

    def __init__(self, source: NoiseSource, seed: int, trajectories: Sequence[int]) -> None:
        self._source = source
        self._seed = seed
        self._trajectories = trajectories
        self._rewind()

    def _rewind(self) -> None:
        self._normals = self._source.normals(self._seed, self._trajectories)
        self._words_before_window = self._normals.words.copy()
        self._bookmark = Bookmark()
        self._windows: Iterator[Window] | None = None
        self._window: Window | None = None
        self.first = 0

    def window_at(self, interval: int) -> Window:
        """The window that holds this interval."""
        while self._window is None or interval >= self.first + len(self._window.rows):
            try:
                self._draw_next()
            except ForeignBookmarkError:
                self._rewind()
        return self._window

    def _draw_next(self) -> None:
        if self._windows is None:
            self._bookmark.interval = self.first
            self._windows = self._source.windows(
                self._seed, self._trajectories, self._normals, self._bookmark
            )
        if self._window is not None:
            self.first += len(self._window.rows)
        self._words_before_window[:] = self._normals.words
        self._window = next(self._windows)

    def lend(self, interval: int, until: int) -> "Normals":
        """The streams of white noise at this interval, for a loop that draws from them itself.

        It must draw just those `until` that one. A feed that lends its streams gives no windows.
        """
        # What was saved within a window stands at its beginning.
        if interval > self.first:
            paths = self._source.columns.size
            self._normals.fill(np.empty((len(self._normals), interval - self.first, paths)))
        self.first = until
        self._words_before_window = self._normals.words
        return self._normals

    def saved(self) -> Saved:
        place = {"first": np.array(self.first), "words": self._words_before_window}
        return place | under("memory", self._bookmark.memory)

    def restore(self, saved: Saved) -> None:
        """Go to the saved place. Nothing is drawn until it is needed."""
        self._rewind()
        put_back(saved, {"words": self._normals.words})
        self._words_before_window[:] = self._normals.words
        self.first = int(saved["first"])
        memory = part_of(saved, "memory")
        self._bookmark.memory = {name: array.copy() for name, array in memory.items()}
