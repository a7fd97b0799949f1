"""White noise, convolved with the flow of G = A - L. It is exact in law, for all levels jointly.

Over an interval h, ξ = ∫ exp(-G(h - s)) dB(s) is normal and independent of other intervals.

- Levels with the same modes share each interval's ξ. A step's is their sum, each carried to the
  step's end by the flow.
- A level with fewer modes shares the ξ of every block that it has whole. A block that it cuts has
  another G there, and so paths of its own, which are drawn jointly with those of the finer levels.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.noise.cholesky import WhiteSampler
from tfspde.spde.noise.interface import WHITE, Bookmark, Streams, Window
from tfspde.spde.noise.roots import symmetric_root
from tfspde.spde.operators.exponentials import Exponentials
from tfspde.spde.operators.matrix import Blocks
from tfspde.spde.operators.partition import ABSENT
from tfspde.spde.solvers.coupled.bridge import Bridge
from tfspde.spde.solvers.coupled.path_product import NO_MATRIX, PathProduct

# A variance below this share of its block's largest may be rounding error, so it is not scaled up.
_LEAST_VARIANCE = 1e-12
# A correlation below this is rounding error.
_UNCORRELATED = 1e-13


class _Sums(NamedTuple):
    """How a level whose steps have several intervals adds them up."""

    recurrence: PathProduct
    columns: slice
    inside_a_step: np.ndarray
    """For each interval, whether its step goes on after it."""


class ConvolutionSampler:
    """A `Sampler` of σ·ξ itself. A level adds up the paths that `columns_of` names, as they are.

    Args:
        problem: One that `draws_through_generator`.
        columns: The path of each field and mode of the finest level.
    """

    method = WHITE

    def __init__(self, problem: Problem, columns: Integers) -> None:
        self.grid = problem.time_grid
        self._problem = problem
        self._lengths, self._length_of_interval = np.unique(self.grid.lengths, return_inverse=True)
        self._columns = {problem.modes: columns}
        self._path_count = columns.size
        self._modes = sorted({level.modes for level in problem.levels}, reverse=True)
        is_cut = self._share_whole_blocks()
        # One more path, which is always 0, stands for every absent member.
        self._no_path = self._path_count
        self._path_count += 1

        deviations = np.zeros((len(self._lengths), self._path_count))
        self._mixtures: list[PathProduct] = []
        patterns, pattern_of_block = np.unique(is_cut, axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            with_paths = [modes for modes, cut in zip(self._modes, pattern, strict=True) if cut]
            self._factor(np.flatnonzero(pattern_of_block.ravel() == number), with_paths, deviations)
        deviations[:, self._no_path] = 0
        self._white = WhiteSampler(self.grid, deviations, self._length_of_interval)

        self._sums: list[_Sums] = []
        self._sum_columns: dict[Level, Integers] = {}
        self._width = self._path_count
        for level in dict.fromkeys(problem.levels):
            if level.steps < self.grid.size:
                self._add_sums(level)

    def columns_of(self, level: Level) -> Integers:
        """The column of each of a level's fields and modes."""
        return self._sum_columns.get(level, self._columns[level.modes])

    def windows(
        self, normals: Streams, spare_bytes: float, bookmark: Bookmark | None = None
    ) -> Iterator[Window]:
        """A step's sum stands in the row of its last interval. Its other rows hold zeros."""
        bookmark = bookmark or Bookmark()
        first = bookmark.interval
        with_sums: Floats | None = None
        sum_columns = slice(self._path_count, self._width)
        # The sums at the end of the window before. Only a step that it has cut reads them.
        so_far: Floats = bookmark.memory.get("sums", np.zeros((len(normals), 0)))
        for window in self._white.windows(normals, spare_bytes, Bookmark(first)):
            count = len(window.rows)
            intervals = slice(first, first + count)
            first = intervals.stop
            for mixture in self._mixtures:
                mixture.apply(window.drawn, intervals)
            if not self._sums:
                yield window
                continue

            if with_sums is None:
                shape = len(normals), window.drawn.shape[1] + 1, self._width
                with_sums = np.zeros_like(window.drawn, shape=shape)
            bookmark.memory = {"sums": so_far}
            if so_far.size:
                with_sums[:, 0, sum_columns] = so_far
            with_sums[:, 1 : count + 1, : self._path_count] = window.drawn[:, :count]
            for sums in self._sums:
                sums.recurrence.apply(with_sums, intervals)
            if any(sums.inside_a_step[intervals.stop - 1] for sums in self._sums):
                so_far = with_sums[:, count, sum_columns].copy("K")
            else:
                so_far = np.zeros((len(normals), 0))
            for sums in self._sums:
                with_sums[:, 1 + np.flatnonzero(sums.inside_a_step[intervals]), sums.columns] = 0
            yield Window(with_sums, range(1, count + 1))

    def increments(self, rows: Floats, first: int, generator: np.random.Generator) -> Floats:
        """The increments of the finest level's β, given one trajectory's rows from `first` on."""
        columns = self._columns[self._problem.modes]
        partition = self._generator(self._problem.modes).partition
        result = np.empty((len(rows), columns.size))
        for number, row in enumerate(rows):
            bridge = self._bridges[self._length_of_interval[first + number]]
            by_block = bridge.increments(partition.by_block(row[columns]), generator)
            result[number, columns] = partition.by_field(by_block)
        return result

    @functools.cached_property
    def _bridges(self) -> list[Bridge]:
        """For each distinct length."""
        generator = self._generator(self._problem.modes)
        sigma = generator.partition.by_block(self._problem.sigma)
        correlation = self._problem.noise_correlation(generator.partition.members)
        return [Bridge.of(generator, sigma, correlation, float(h)) for h in self._lengths]

    def _generator(self, modes: int) -> Blocks:
        """What the noise is convolved with. Other schemes only share its normals."""
        generator = self._problem.noise_generator(modes)
        if self._problem.scheme.convolved:
            return generator
        return generator.shifted(scale=0.0, shift=0.0)

    def _share_whole_blocks(self) -> np.ndarray:
        """Give each level its columns. Tells for each finest block which levels have their own."""
        finest = self._generator(self._problem.modes).partition
        is_cut = np.zeros((finest.blocks, len(self._modes)), dtype=bool)
        is_cut[:, 0] = True
        finer_counts = np.count_nonzero(finest.members != ABSENT, axis=1)
        for index, modes in enumerate(self._modes[1:], 1):
            partition = self._generator(modes).partition
            blocks, _ = partition.inside(finest)
            present = partition.members != ABSENT
            counts = np.count_nonzero(present, axis=1)
            is_cut[blocks, index] = counts != finer_counts[blocks]
            finer_counts[blocks] = counts

            shared = self._columns[self._modes[index - 1]][self._problem.space.within(modes)]
            columns = partition.by_block(shared)
            new = present & is_cut[blocks, index, None]
            columns[new] = self._path_count + np.arange(np.count_nonzero(new))
            self._path_count += int(np.count_nonzero(new))
            self._columns[modes] = partition.by_field(columns)
        return is_cut

    def _factor(self, blocks: Integers, with_paths: list[int], deviations: Floats) -> None:
        """For some of the finest blocks, factor the joint covariance of the levels with paths."""
        finest = self._generator(self._problem.modes).partition
        generators = []
        columns = []
        unknowns = []
        for modes in with_paths:
            generator = self._generator(modes)
            among_finest, members = generator.partition.inside(finest)
            here = np.searchsorted(among_finest, blocks)
            is_absent = generator.partition.members[here] == ABSENT
            generators.append(generator.entries[here])
            columns.append(generator.partition.by_block(self._columns[modes], self._no_path)[here])
            unknowns.append(np.where(is_absent, ABSENT, finest.members[blocks][:, members]))
        joint_columns = np.hstack(columns)
        intensity = self._problem.noise_intensity(np.hstack(unknowns))

        if len(with_paths) == 1 and len(blocks) == finest.blocks:
            # The step needs the same eigenvectors.
            exponentials = self._generator(self._problem.modes).exponentials
        else:
            exponentials = Exponentials(_block_diagonal(generators))
        covariances = np.array([exponentials.covariance(intensity, h) for h in self._lengths])
        if not np.isfinite(covariances).all():
            raise OverflowError("the solution grows beyond what float64 can hold")

        variances = np.maximum(np.diagonal(covariances, axis1=2, axis2=3), 0)
        floors = _LEAST_VARIANCE * variances.max(axis=2, keepdims=True) + np.finfo(float).tiny
        scales = np.sqrt(variances + floors)[..., None]
        correlations = covariances / scales / scales.mT
        between_paths = np.abs(correlations) * (1 - np.eye(joint_columns.shape[1]))
        is_mixed = between_paths.max(axis=(0, 2, 3)) > _UNCORRELATED

        deviations[:, joint_columns] = np.where(is_mixed[:, None], 1.0, np.sqrt(variances))
        if is_mixed.any():
            factors = scales[:, is_mixed] * symmetric_root(correlations[:, is_mixed])
            mixture = PathProduct(
                joint_columns[is_mixed], list(factors), self._length_of_interval, self._no_path
            )
            self._mixtures.append(mixture)

    def _add_sums(self, level: Level) -> None:
        """Give a level whose steps have several intervals the columns for their running sums."""
        generator = self._generator(level.modes)
        paths = self._columns[level.modes]
        columns = self._width + np.arange(paths.size).reshape(paths.shape)
        self._sum_columns[level] = columns
        stretch = slice(self._width, self._width + columns.size)
        self._width = stretch.stop

        ends = self.grid.positions(level.steps)
        decay_of_interval = self._length_of_interval.copy()
        decay_of_interval[ends[:-1]] = NO_MATRIX
        recurrence = PathProduct(
            columns=generator.partition.by_block(columns, self._no_path),
            matrices=[generator.decay(float(length)).entries for length in self._lengths],
            matrix_of_interval=decay_of_interval,
            zero_column=self._no_path,
            addends=generator.partition.by_block(paths, self._no_path),
        )
        inside_a_step = ~np.isin(np.arange(1, self.grid.size + 1), ends)
        self._sums.append(_Sums(recurrence, stretch, inside_a_step))


def _block_diagonal(stacks: list[Floats]) -> Floats:
    """For each block, the matrices of all stacks along one diagonal."""
    ends = np.cumsum([stack.shape[1] for stack in stacks])
    result = np.zeros((len(stacks[0]), ends[-1], ends[-1]))
    for stack, end in zip(stacks, ends, strict=True):
        part = slice(end - stack.shape[1], end)
        result[:, part, part] = stack
    return result
