"""The inverse FFTs of circulant embedding: by NumPy, and by the compiled loop.

Both take size + 2 normals for each path, as the real and imaginary parts of size/2 + 1 Fourier
coefficients, and both give the same paths to rounding.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.noise.interface import Streams
from tfspde.spde.space.factors import Fourier, sinusoids_on_circle

if TYPE_CHECKING:
    from tfspde.spde.assembly.program import Program

# Beyond this size a panel of 8 paths leaves the processor's caches, and NumPy is quicker.
_MAX_COMPILED_SIZE = 2**17


class Synthesis(Protocol):
    def buffer(self, trajectories: int, intervals: int, paths: int) -> Floats:
        """An empty array of this shape, laid out as `draw` needs it."""

    def draw(
        self,
        normals: Streams,
        deviations: Floats,
        rows: Integers,
        out: Floats,
        first: int,
        column: int,
    ) -> None:
        """Draw one path for each of `rows` and for each trajectory, into the buffer `out`.

        The Fourier coefficients of path p have the `deviations[rows[p]]`. Its intervals from
        `first` on go to out[:, :, column + p].
        """


def choose_synthesis(size: int, block: int) -> Synthesis:
    """The quicker way for periodic sequences of this size, and up to `block` paths a call."""
    from tfspde.spde.kernels.cache import COMPILED

    if COMPILED and 2 < size <= _MAX_COMPILED_SIZE:
        return CompiledSynthesis(size, block)
    return PlainSynthesis(size, block)


class PlainSynthesis:
    """One trajectory at a time, by `numpy.fft`."""

    def __init__(self, size: int, block: int) -> None:
        self._size = size
        self._normals = np.empty((1, block, size + 2))

    def buffer(self, trajectories: int, intervals: int, paths: int) -> Floats:
        return np.empty((trajectories, intervals, paths))

    def draw(
        self,
        normals: Streams,
        deviations: Floats,
        rows: Integers,
        out: Floats,
        first: int,
        column: int,
    ) -> None:
        trajectories, intervals, _ = out.shape
        count = len(rows)
        for n in range(trajectories):
            normals.only(n).fill(self._normals, 0, count)
            spectra = self._normals[0, :count].view(complex) * deviations[rows]
            periodic = np.fft.irfft(spectra, self._size, norm="forward")
            out[n, :, column : column + count] = periodic[:, first : first + intervals].T


class CompiledSynthesis:
    """Eight trajectories at a time if there are eight, and otherwise eight paths of one.

    Of more trajectories it takes eight at a time if they have too few paths to fill the lanes.
    """

    def __init__(self, size: int, block: int) -> None:
        self._normals = np.empty((1, block, size + 2))
        self._fft = _inverse_fft(size)
        self._work = self._fft.program.work()

    def buffer(self, trajectories: int, intervals: int, paths: int) -> Floats:
        if _across(trajectories, paths):
            return np.empty((intervals, paths, trajectories)).transpose(2, 0, 1)
        return np.empty((trajectories, intervals, paths))

    def draw(
        self,
        normals: Streams,
        deviations: Floats,
        rows: Integers,
        out: Floats,
        first: int,
        column: int,
    ) -> None:
        from tfspde.spde.kernels.embedding import synthesise, synthesise_across
        from tfspde.spde.kernels.normals import room_for_eight, side_by_side
        from tfspde.spde.kernels.simd import ROW
        from tfspde.spde.kernels.ziggurat import ziggurat

        fft = self._fft
        trajectories, intervals, paths = out.shape
        results = fft.results[first : first + intervals]
        code = self._work, fft.program.indices(), fft.table, fft.spectra, results

        across = _across(trajectories, paths)
        one_by_one = range(trajectories)
        if across and side_by_side(normals):
            streams = normals.words, room_for_eight(), ziggurat()
            synthesise_across(*code, *streams, deviations, rows, out.transpose(1, 2, 0), column)
            one_by_one = one_by_one[trajectories - trajectories % ROW :]
        for n in one_by_one:
            normals.only(n).fill(self._normals, 0, len(rows))
            drawn = np.empty(out[n].shape) if across else out[n]
            synthesise(*code, self._normals[0, : len(rows)], deviations, rows, drawn, column)
            if across:
                columns = slice(column, column + len(rows))
                out[n, :, columns] = drawn[:, columns]


def _across(trajectories: int, paths: int) -> bool:
    """Whether the lanes take trajectories, rather than the paths of one."""
    from tfspde.spde.kernels.simd import ROW

    return trajectories == ROW or paths < ROW < trajectories


class _InverseFft(NamedTuple):
    program: "Program"
    table: Integers
    spectra: int
    """The offset of the panel that `table` transforms."""
    results: Integers
    """The offset of the row in which it leaves each step of the sequence."""


@functools.lru_cache(maxsize=4)
def _inverse_fft(size: int) -> _InverseFft:
    """A program that does what `numpy.fft.irfft` does with `norm="forward"`."""
    from tfspde.spde.assembly.chain import Chain
    from tfspde.spde.assembly.program import Program, table_of
    from tfspde.spde.kernels.simd import ROW

    # The rows are the real and the imaginary part of each coefficient. All but the first and the
    # last coefficient also stand for their conjugates, and those two are real.
    wavenumbers = np.arange(size + 2) // 2
    amplitudes = np.tile([1, 1j], size // 2 + 1)
    amplitudes[2:-2] *= 2
    amplitudes[[1, -1]] = 0

    program = Program()
    spectra = program.reserve(ROW * (size + 2), "spectra")
    sequences = program.reserve(ROW * (size + 2), "sequences")
    chain = Chain(program, sinusoids_on_circle(amplitudes, wavenumbers, size))
    table = table_of(chain(sequences, spectra))
    return _InverseFft(program, table, spectra, sequences + ROW * Fourier(size).places)
