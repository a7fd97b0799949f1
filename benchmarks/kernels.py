"""Each hand-written kernel against the library call or plain numba that could replace it."""

import math

import numba
import numpy as np
from measure import best_of, show
from scipy import fft, sparse

from tfspde.spde.assembly.chain import Chain
from tfspde.spde.assembly.expressions import Clock, assemble
from tfspde.spde.assembly.program import Program, table_of
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.kernels import machine
from tfspde.spde.kernels.mixing import mix_columns
from tfspde.spde.kernels.normals import Normals
from tfspde.spde.noise import synthesis
from tfspde.spde.noise.choice import choose_sampler
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.noise.streams import stream_state
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.space.box import Box
from tfspde.spde.space.side import Side
from tfspde.spde.space.transforms import Line

RANDOM, REPEATS = np.random.default_rng(0), 100


def running(program, instructions, repeats=REPEATS):
    work, indices, table = program.work(), program.indices(), table_of(instructions * repeats)
    return lambda: machine.run_table(work, indices, table)


def line(kind, modes, points):
    """100 panels of 8 lines, and the last of the factors."""
    program, factors = (
        Program(),
        Line(Side(1.0, "dirichlet", modes), kind, points).factors(0, weighted=False),
    )
    source, target = program.place(RANDOM.normal(size=8 * modes)), program.reserve(8 * points)
    return running(program, Chain(program, factors)(target, source)), factors[-1]


@numba.njit
def plain_sine(x, out):
    for _ in range(REPEATS):
        for i in range(len(x)):
            out[i] = math.sin(x[i])


@numba.njit
def plain_mixing(factors, kinds, order, normals, out):
    for path in order:
        column = normals[:, path].copy()
        for row in range(len(column)):
            total = 0.0
            for k in range(row + 1):
                total += factors[kinds[path], row, k] * column[k]
            out[row, path] = total


def pairs():
    lines, matrix, out = (
        RANDOM.normal(size=(8, 255)),
        RANDOM.normal(size=(104, 50)),
        np.empty((104, 800)),
    )
    wide = np.tile(lines, (16, 1))
    yield (
        "Sine transform, 255 to 512 points",
        "`scipy.fft.dst`",
        line("circle", 255, 512)[0],
        lambda: [fft.dst(wide[:80], 3, 512) for _ in range(10)],
    )
    block = RANDOM.normal(size=(50, 800))
    yield (
        "Matrix, 50 modes to 104 points",
        "BLAS",
        line("interior", 50, 104)[0],
        lambda: np.matmul(matrix, block, out=out),
    )
    ours, window = line("gauss", 255, 672)
    band = sparse.csr_array((window.values, (window.rows, window.columns)))
    yield (
        "255 modes to 672 Gauss points",
        "`scipy.fft.dst`, `scipy.sparse`",
        ours,
        lambda: [band @ fft.dst(wide[:80].T, 3, band.shape[1], axis=0) for _ in range(10)],
    )
    program, x = Program(), RANDOM.normal(size=1024)
    source, target = program.place(x), program.reserve(1024)
    code = assemble(program, Clock(), [(parse("sin(u)", ["u"]), target)], {"u": source}, np.array)
    yield (
        "Sine",
        "plain numba",
        running(program, [(machine.POINTWISE, *code, 1024, 0)]),
        lambda: plain_sine(x, np.empty(1024)),
    )
    normals, batch = np.empty((1, 1, 2**14)), [stream_state(0, n) for n in range(8)]
    generator, stream = np.random.Generator(np.random.SFC64(0)), Normals.of(batch[:1])
    yield (
        "Normals",
        "NumPy",
        lambda: stream.fill(normals),
        lambda: generator.standard_normal(out=normals),
    )
    sampler = choose_sampler(Noise(0.7, 1.0), TimeGrid.union(1.0, [1000]), np.zeros(33), draws=1000)

    def paths(largest_size, together):
        synthesis._MAX_COMPILED_SIZE = largest_size
        for own in [batch] if together else [batch[:4], batch[4:]]:
            list(sampler.windows(Normals.of(own), math.inf))

    yield "Circulant embedding", "`numpy.fft`", lambda: paths(2**17, False), lambda: paths(0, False)
    yield (
        "The same for 8 trajectories at once",
        "the row above",
        lambda: paths(2**17, True),
        lambda: paths(2**17, False),
    )
    # The modes of a square: most eigenvalues come twice, and some up to six times.
    kinds = np.unique(Box((1.0, 1.0)).eigenvalues(32).ravel(), return_inverse=True)[1]
    factors, columns = (
        np.tril(RANDOM.normal(size=(kinds.max() + 1, 64, 64))),
        RANDOM.normal(size=(64, 1024)),
    )
    order = np.argsort(kinds)
    rank = np.empty_like(kinds)
    rank[order] = np.arange(1024) - np.searchsorted(kinds[order], kinds[order])

    def mixed():
        return mix_columns(factors, kinds, order, columns.copy())

    def batched():
        grouped = np.zeros((len(factors), 64, rank.max() + 1))
        grouped[kinds, :, rank] = columns.T
        return (factors @ grouped)[kinds, :, rank].T.copy()

    name = "A triangular factor for each eigenvalue"
    yield (
        name,
        "plain numba",
        mixed,
        lambda: plain_mixing(factors, kinds, order, columns, np.empty_like(columns)),
    )
    yield "The same", "batched BLAS", mixed, batched


if __name__ == "__main__":
    rows = []
    for name, other, ours, theirs in pairs():
        mine, plain = best_of(40, ours, theirs)
        rows.append([name, other, plain / mine])
    show("kernel|against|times faster", *rows)
