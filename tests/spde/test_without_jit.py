"""Under NUMBA_DISABLE_JIT the noise is the same, and the machine runs as ordinary Python."""

import os
import subprocess
import sys

import numpy as np
import pytest
from studies import ROOT, drawn, streams

import tfspde
from tfspde.spde.assembly.by_axes import AxisAssembler
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.expressions.tree import bind
from tfspde.spde.kernels.cache import COMPILED
from tfspde.spde.kernels.machine import run_table
from tfspde.spde.kernels.ziggurat import fill_plainly, layers
from tfspde.spde.noise.choice import choose_sampler
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.noise.interface import METHODS
from tfspde.spde.noise.streams import stream_state
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.space.dealiasing import BoxGrid
from tfspde.spde.space.side import Side
from tfspde.spde.space.transforms import Line


@pytest.mark.parametrize("sizes", [[300_000], [0, 1, 2, 5] * 300])
def test_plain_normals_are_the_compiled_ones_however_they_are_asked_for(sizes):
    """Short draws often end in one that needs more bits than were drawn for it."""
    compiled = streams(5, [0])
    state = stream_state(5, 0)
    expected = np.empty(sum(sizes))
    compiled.fill(expected[None, None])
    parts = [np.empty(size) for size in sizes]
    for part in parts:
        fill_plainly(state, part)
    np.testing.assert_allclose(np.concatenate(parts), expected, rtol=1e-15)
    np.testing.assert_array_equal(state, compiled.words[:4, 0])
    assert len(sizes) > 1 or np.abs(expected).max() > layers()[1]


def projected():
    """A function of a field, through an FFT along x and a matrix along y."""
    side = Side(1.0, "dirichlet", 3)
    grid = BoxGrid((Line(side, "circle", 12), Line(side, "gauss", 8)), exact=False)
    assembler = AxisAssembler((3, 3), grid)
    u = assembler.array()
    values = assembler.on_grid((u, (0, 0)))
    body = bind(parse("x*sin(u) - exp(u^3)", "ux"), {"u": values})
    assembler.assign({u: {assembler.project(body, (0, 0)): 2.0}})
    routine = assembler.finish()
    work = routine.program.work()
    work[u + assembler.layout.places] = np.linspace(-0.1, 0.15, 9).reshape(3, 3)
    run_table(work, routine.indices, routine.table)
    return work[u + assembler.layout.places]


def results():
    arrays = {"machine": projected()}
    for method in METHODS:
        noise = Noise(0.5, 0.0) if method == "white" else Noise(0.7, 1.0)
        rates = np.zeros(3) if method == "streaming" else np.arange(3.0)
        sampler = choose_sampler(noise, TimeGrid.union(1.0, [70]), rates, draws=1, method=method)
        for count in (2, 8):
            arrays[f"{method} {count}"] = drawn(sampler, streams(1, range(count)))
    for steps in (10, 3000):
        arrays[f"paths {steps}"] = tfspde.sample_paths(hurst=1.7, mu=1, steps=steps, seed=1)
    return arrays


@pytest.mark.slow
def test_every_sampler_and_the_machine_give_the_same_without_compiling(tmp_path):
    path = tmp_path / "results.npz"
    search_path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": search_path}
    subprocess.run([sys.executable, "-W", "error", __file__, path], env=environment, check=True)
    with np.load(path) as plain:
        for name, compiled in results().items():
            np.testing.assert_allclose(plain[name], compiled, rtol=0, atol=1e-13, err_msg=name)


if __name__ == "__main__":
    assert not COMPILED
    np.savez(sys.argv[1], **results())
