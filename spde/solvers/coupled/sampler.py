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
from tfspde.spde.assembly.tiles import SMALL_BLOCK, by_tiles
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.noise.cholesky import WhiteSampler
from tfspde.spde.noise.interface import WHITE, Bookmark, Streams, Window
from tfspde.spde.noise.roots import symmetric_root
from tfspde.spde.operators.exponentials import Exponentials
from tfspde.spde.operators.matrix import Blocks
from tfspde.spde.operators.partition import ABSENT
from tfspde.spde.solvers.coupled.bridge import Bridge

# A variance below this share of its block's largest may be rounding error, so it is not scaled up.
_LEAST_VARIANCE = 1e-12
# A correlation below this is rounding error.
_UNCORRELATED = 1e-13
_BEGINS_A_STEP = -1


class _Mixture(NamedTuple):
    """Blocks of paths that are drawn as standard normals, and then multiplied by a factor."""

    columns: Integers
    """Shape (blocks, size)."""
    factors: Floats
    """Shape (distinct lengths, blocks, size, size)."""


class _Sums(NamedTuple):
    """How a level whose steps have several intervals adds them up."""

    columns: Integers
    """Shape (blocks, size)."""
    decays: Floats
    """The flow over each distinct length; shape (lengths, blocks, size, size)."""
    decay_of_interval: Integers
    step_of_interval: Integers
    ends_a_step: np.ndarray
    first_column: int
    """Where its sums stand in a window, block by block."""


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
        self._lengths, length_of_interval = np.unique(self.grid.lengths, return_inverse=True)
        self._columns = {problem.modes: columns}
        self._path_count = columns.size
        self._modes = sorted({level.modes for level in problem.levels}, reverse=True)
        is_cut = self._share_whole_blocks()
        # One more path, which is always 0, stands for every absent member.
        self._no_path = self._path_count
        self._path_count += 1

        deviations = np.zeros((len(self._lengths), self._path_count))
        self._mixtures: list[_Mixture] = []
        patterns, pattern_of_block = np.unique(is_cut, axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            with_paths = [modes for modes, cut in zip(self._modes, pattern, strict=True) if cut]
            self._factor(np.flatnonzero(pattern_of_block.ravel() == number), with_paths, deviations)
        deviations[:, self._no_path] = 0
        self._white = WhiteSampler(self.grid, deviations, length_of_interval)

        self._sums: dict[Level, _Sums] = {}
        self._width = self._path_count
        for level in dict.fromkeys(problem.levels):
            if level.steps < self.grid.size:
                self._sums[level] = self._sums_of(level)
                self._width += self._sums[level].columns.size

    def columns_of(self, level: Level) -> Integers:
        """The column of each of a level's fields and modes."""
        if level not in self._sums:
            return self._columns[level.modes]
        sums = self._sums[level]
        by_block = sums.first_column + np.arange(sums.columns.size).reshape(sums.columns.shape)
        return self._generator(level.modes).partition.by_field(by_block)

    def windows(
        self, normals: Streams, spare_bytes: float, bookmark: Bookmark | None = None
    ) -> Iterator[Window]:
        """A step's sum stands in the row of its last interval. Its other rows hold zeros."""
        bookmark = bookmark or Bookmark()
        first = bookmark.interval
        so_far = {
            f"sums_{number}": np.zeros((len(normals), sums.columns.size))
            for number, sums in enumerate(self._sums.values())
        }
        so_far |= bookmark.memory
        for window in self._white.windows(normals, spare_bytes, Bookmark(first)):
            drawn = window.drawn
            intervals = slice(first, first + len(window.rows))
            first = intervals.stop
            for mixture in self._mixtures:
                _mix(drawn, mixture, self._white.length_of_interval[intervals])
            if not self._sums:
                yield window
                continue

            bookmark.memory = dict(so_far)
            result = np.zeros((len(normals), len(window.rows), self._width))
            result[:, :, : self._path_count] = drawn[:, : len(window.rows)]
            for name, sums in zip(so_far, self._sums.values(), strict=True):
                by_step = _summed(drawn, sums, intervals, so_far[name])
                so_far[name] = by_step[:, -1]
                rows = np.flatnonzero(sums.ends_a_step[intervals])
                columns = slice(sums.first_column, sums.first_column + sums.columns.size)
                result[:, rows, columns] = by_step[:, : len(rows)]
            yield Window(result, window.rows)

    def increments(self, rows: Floats, first: int, generator: np.random.Generator) -> Floats:
        """The increments of the finest level's β, given one trajectory's rows from `first` on."""
        columns = self._columns[self._problem.modes]
        partition = self._generator(self._problem.modes).partition
        result = np.empty((len(rows), columns.size))
        for number, row in enumerate(rows):
            bridge = self._bridges[self._white.length_of_interval[first + number]]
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
            self._path_count += np.count_nonzero(new)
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
            self._mixtures.append(_Mixture(joint_columns[is_mixed], np.ascontiguousarray(factors)))

    def _sums_of(self, level: Level) -> _Sums:
        generator = self._generator(level.modes)
        ends = self.grid.positions(level.steps)
        decay_of_interval = self._white.length_of_interval.copy()
        decay_of_interval[ends[:-1]] = _BEGINS_A_STEP
        return _Sums(
            columns=generator.partition.by_block(self._columns[level.modes], self._no_path),
            decays=self._decays(level.modes),
            decay_of_interval=decay_of_interval,
            step_of_interval=np.repeat(np.arange(level.steps), np.diff(ends)),
            ends_a_step=np.isin(np.arange(1, self.grid.size + 1), ends),
            first_column=self._width,
        )

    def _decays(self, modes: int) -> Floats:
        """The flow over each distinct length. Levels with the same modes share the array."""
        for level, sums in self._sums.items():
            if level.modes == modes:
                return sums.decays
        return np.array([self._generator(modes).decay(float(h)).entries for h in self._lengths])


def _block_diagonal(stacks: list[Floats]) -> Floats:
    """For each block, the matrices of all stacks along one diagonal."""
    ends = np.cumsum([stack.shape[1] for stack in stacks])
    result = np.zeros((len(stacks[0]), ends[-1], ends[-1]))
    for stack, end in zip(stacks, ends, strict=True):
        part = slice(end - stack.shape[1], end)
        result[:, part, part] = stack
    return result


def _flat(drawn: Floats) -> tuple[Floats, tuple[int, ...]]:
    """A view of a window as the kernels take it, with its strides in numbers."""
    return drawn.ravel("K"), tuple(stride // drawn.itemsize for stride in drawn.strides)


def _mix(drawn: Floats, mixture: _Mixture, length_of_row: Integers) -> None:
    from tfspde.spde.kernels.blocks import mix_blocks

    columns, factors = mixture
    size = columns.shape[1]
    for length in np.unique(length_of_row):
        rows = np.flatnonzero(length_of_row == length)
        if size <= SMALL_BLOCK:
            mix_blocks(*_flat(drawn), len(drawn), rows, columns, factors[length], np.empty(size))
            continue
        for row in rows:
            paths = drawn[:, row]
            paths[:, columns] = by_tiles(factors[length], paths[:, columns])


def _summed(drawn: Floats, sums: _Sums, intervals: slice, so_far: Floats) -> Floats:
    """For each step that a window reaches, its sum; shape (trajectories, steps, blocks·size)."""
    from tfspde.spde.kernels.blocks import sum_over_steps

    decay_of_row = sums.decay_of_interval[intervals]
    step_of_row = sums.step_of_interval[intervals] - sums.step_of_interval[intervals.start]
    by_step = np.empty((len(drawn), step_of_row[-1] + 1, sums.columns.size))
    by_step[:, 0] = so_far
    size = sums.columns.shape[1]
    if size <= SMALL_BLOCK:
        tables = sums.decays, decay_of_row, step_of_row
        sum_over_steps(*_flat(drawn), sums.columns, *tables, by_step, np.empty(size))
        return by_step

    by_block = by_step.reshape(len(drawn), -1, *sums.columns.shape)
    for row, (decay, step) in enumerate(zip(decay_of_row, step_of_row, strict=True)):
        new = drawn[:, row][:, sums.columns]
        if decay != _BEGINS_A_STEP:
            new += by_tiles(sums.decays[decay], by_block[:, step])
        by_block[:, step] = new
    return by_step
