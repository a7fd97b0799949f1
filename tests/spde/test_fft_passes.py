"""FFTs of every radix, at either width of the vectors, and the grids that are chosen for them."""

import numba
import numpy as np
import plain
import pytest
from studies import problem

from tfspde.spde.assembly.chain import Chain
from tfspde.spde.assembly.program import Program, table_of
from tfspde.spde.kernels import fourier
from tfspde.spde.kernels.fourier import (
    ENTRY,
    NO_TWIDDLES,
    NOTHING_AHEAD,
    RADICES,
    plain_pass,
    run_pass,
)
from tfspde.spde.kernels.machine import FFT, run_table
from tfspde.spde.kernels.simd import LANES, ROW
from tfspde.spde.solvers.stepping import Stepper
from tfspde.spde.solvers.tracing import DriftOnGrid
from tfspde.spde.space.factors import Fourier
from tfspde.spde.space.fft_plans import quickest_plan, sizes_from

LENGTHS = [1, *RADICES, 9, 21, 25, 36, 49, 64, 100, 108, 512, 630, 1680]


def transformed(transform, rows):
    program = Program()
    panel = program.reserve(rows.size)
    table = table_of(Chain(program, [transform])(panel, panel))
    work = program.work()
    work[panel : panel + rows.size] = rows.ravel()
    run_table(work, program.indices(), table)
    return work[panel : panel + rows.size].reshape(rows.shape)


@pytest.mark.parametrize("length", LENGTHS)
def test_an_fft_is_numpys_and_the_way_back_undoes_it(length):
    transform = Fourier(2 * length)
    rows = np.random.default_rng(length).normal(size=(2 * length, ROW))
    spectrum = (rows[::2] + 1j * rows[1::2])[transform.entries]
    result = transformed(transform, rows)
    in_order = result[transform.places]
    expected = np.fft.ifft(spectrum, axis=0, norm="forward")
    np.testing.assert_allclose(in_order[::2] + 1j * in_order[1::2], expected, rtol=0, atol=1e-12)
    back = transformed(transform.transpose, result)
    np.testing.assert_allclose(back / length, rows, rtol=0, atol=1e-14)


def test_those_lengths_take_every_radix_and_other_primes_are_refused():
    groups = [group for length in LENGTHS for group in quickest_plan(length).groups]
    assert {radix for group in groups for radix in group} == set(RADICES)
    with pytest.raises(ValueError, match="22 entries needs a prime factor beyond"):
        quickest_plan(22)


def test_the_sizes_to_try_are_all_that_an_fft_takes_up_to_a_quarter_more():
    assert sizes_from(1) == (2,)
    assert sizes_from(65) == (70, 72, 80, 84)
    assert sizes_from(200) == (200, 210, 216, 224, 240, 250)


@pytest.mark.parametrize(("modes", "kind"), [(1, "interior"), (7, "interior"), (31, "circle")])
def test_few_modes_take_a_matrix_and_more_an_fft(modes, kind):
    given = problem(drift="u^3", boundary="dirichlet", lengths=[1], modes=modes, steps=1)
    (line,) = given.grid(modes).lines
    assert line.kind == kind


def test_vectors_of_four_and_of_eight_give_the_same_bits(monkeypatch):
    """LLVM splits a vector that the processor has no register for, so both run anywhere."""
    radix = 6
    blocks = 2
    span = 3
    size = blocks * radix * span * ENTRY
    start = np.random.default_rng(0).normal(size=size + 2 * (radix - 1) * span)
    variants = [(NO_TWIDDLES, 0), (size, 0), (NO_TWIDDLES, 1), (size, 1)]

    def results(one_pass):
        work = start.copy()
        for twiddles, back in variants:
            one_pass(work, twiddles, back)
        return work

    by_lanes = {}
    for lanes in (LANES, ROW):
        monkeypatch.setattr(fourier, "register_lanes", lambda context, lanes=lanes: lanes)
        compiled = numba.njit(
            lambda work, at, back: run_pass(work, radix, 0, blocks, span, at, back, size)
        )
        by_lanes[lanes] = results(compiled)
        assert f"fadd <{lanes} x double>" in compiled.inspect_llvm(compiled.signatures[0])
    np.testing.assert_array_equal(by_lanes[LANES], by_lanes[ROW])
    expected = results(
        lambda work, at, back: plain_pass(work, radix, 0, blocks, span, at, back, size)
    )
    np.testing.assert_allclose(by_lanes[ROW], expected, rtol=0, atol=1e-11)


def test_ffts_along_the_first_axis_fetch_the_next_panel_and_that_changes_no_bit():
    given = problem(drift="u^3", boundary="periodic", lengths=[1, 1], modes=31, steps=1)
    routine = Stepper(given).levels[0].routine
    is_fft = routine.table[:, 0] == FFT
    ahead_column = 5
    panels, aheads = routine.table[is_fft][:, [1, ahead_column]].T.tolist()
    # The 31 modes along the last axis fill four panels.
    along_first_axis = [*panels[1:4], NOTHING_AHEAD]
    assert aheads[:4] == aheads[-4:] == along_first_axis
    assert set(aheads[4:-4]) == {NOTHING_AHEAD}

    without_fetching = routine.table.copy()
    without_fetching[is_fft, ahead_column] = NOTHING_AHEAD
    work = np.random.default_rng(0).normal(size=routine.program.size)
    expected = work.copy()
    run_table(work, routine.indices, routine.table)
    run_table(expected, routine.indices, without_fetching)
    np.testing.assert_array_equal(work, expected)


@pytest.mark.parametrize(
    ("drift", "function", "points"),
    [
        ("u^3", lambda u, slope: u**3, 96),
        ("u^5 + dx(u^2)", lambda u, slope: u**5 + 2 * u * slope, 144),
        ("u^2", lambda u, slope: u**2, None),
        ("u^3 + u^2*dx(u)", lambda u, slope: u**3 + u**2 * slope, None),
        ("dx(u^3)", lambda u, slope: 3 * u**2 * slope, None),
    ],
)
def test_a_last_sine_alone_saves_a_point_only_where_that_is_exact(drift, function, points):
    modes = 48
    given = problem(drift=drift, boundary="periodic", lengths=[1], modes=modes, steps=1)
    (line,) = given.grid(modes).lines
    assert line.turned == (points is not None)
    assert points in (None, line.points)

    # All the weight is on the two last modes, where any aliasing would show.
    state = np.zeros(modes)
    state[-2:] = [0.3, 1.0]
    x = np.arange(512) / 512
    basis = plain.basis("periodic", 1.0, modes, x)[0]
    u = state @ basis
    slope = np.fft.irfft(2j * np.pi * np.arange(257) * np.fft.rfft(u))
    expected = basis @ function(u, slope) / len(x)
    projected = DriftOnGrid(given, given.levels[0])(state[None, None], 0.0)[0, 0]
    np.testing.assert_allclose(projected, expected, rtol=0, atol=1e-11)


MILSTEIN = {"multiplier": "u", "calculus": "ito", "hurst": 0.5, "mu": 0, "drift": "u"}
TAMED = {"scheme": "tamed", "drift": "-u^3"}


@pytest.mark.parametrize(
    ("keys", "modes", "points"),
    [(MILSTEIN, 50, 80), (MILSTEIN, 400, 640), (TAMED, 20, 48), (TAMED, 100, 216)],
)
def test_a_grid_that_aliases_a_small_part_keeps_the_points_of_earlier_seeds(keys, modes, points):
    given = problem(boundary="periodic", modes=modes, steps=1, **keys)
    (line,) = given.grid(modes).lines
    assert (line.points, line.turned) == (points, False)
