"""Noise that is drawn leg by leg, given its past, against the covariance of one long path."""

import numpy as np
import pytest
from scipy.linalg import block_diag, matmul_toeplitz

from tfspde.spde.noise.conditioning import Leg, conditioning
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.noise.stationary import solve_stationary
from tfspde.spde.noise.timegrid import TimeGrid


def achieved_covariance(noise, grids, rate):
    """Of all legs together, from the linear maps that are applied to their own draws."""
    edges = np.cumsum([0] + [grid.size for grid in grids])
    on_draws = np.eye(edges[-1])
    on_blur = np.zeros_like(on_draws)
    for last in range(1, len(grids)):
        given = conditioning(noise, [Leg(grid, np.array([rate])) for grid in grids[: last + 1]])
        for leg, weights in enumerate(given.weights):
            block = slice(edges[last], edges[last + 1]), slice(edges[leg], edges[leg + 1])
            on_draws[block] += given.shapes.T @ weights[0]
            on_blur[block] += given.shapes.T @ weights[0] * given.blurs[leg, 0]
    apart = block_diag(*(noise.covariance(grid, rate) for grid in grids))
    return on_draws @ apart @ on_draws.T + on_blur @ on_blur.T


def long_covariance(noise, grids, rate, step):
    """From one uniform grid with this step, which holds all the points."""
    starts = np.cumsum([0] + [grid.final_time for grid in grids])
    ends = np.concatenate(
        [start + grid.times[1:] for start, grid in zip(starts, grids, strict=False)]
    )
    ends = np.rint(ends / step).astype(int)
    sums = np.zeros((len(ends), ends[-1]))
    for row, (begin, end) in enumerate(zip([0, *ends], ends, strict=False)):
        sums[row, begin:end] = np.exp(-rate * step * np.arange(end - begin))[::-1]
    return sums @ noise.covariance(TimeGrid.union(starts[-1], [ends[-1]]), rate) @ sums.T


def largest_error(achieved, expected):
    deviations = np.sqrt(expected.diagonal())
    return np.abs((achieved - expected) / np.outer(deviations, deviations)).max()


@pytest.mark.slow_after(4)
@pytest.mark.parametrize(
    ("noise", "rate", "tolerance"),
    [
        (Noise(0.1, 0.0), 0.0, 1e-8),
        (Noise(0.3, 30.0), 0.0, 1e-8),
        (Noise(0.9, 0.0), 0.0, 1e-7),
        (Noise(0.7, 1.0), 400.0, 1e-8),
        (Noise(0.7, 1.0, "tempered-ii", "standard"), -1.0, 1e-8),
        (Noise(1.0, 2.0, "tempered-iii"), 5.0, 1e-6),
        # Here the blur shows, whose deviation is 1e-5.
        (Noise(1.6, 1.0), 0.0, 1e-5),
        (Noise(2.5, 0.5), 0.0, 1e-4),
        (Noise(5.0, 3.0), 3.0, 1e-4),
    ],
)
def test_three_legs_with_steps_of_their_own_are_one_path(noise, rate, tolerance):
    grids = [TimeGrid.union(1, [200]), TimeGrid.union(0.3, [40, 60]), TimeGrid.union(0.5, [100])]
    expected = long_covariance(noise, grids, rate, step=1 / 400)
    assert largest_error(achieved_covariance(noise, grids, rate), expected) < tolerance


def test_legs_of_single_steps():
    grids = [TimeGrid.union(0.5, [1])] * 5
    noise = Noise(0.8, 0.1)
    expected = long_covariance(noise, grids, 0.0, step=0.5)
    assert largest_error(achieved_covariance(noise, grids, 0.0), expected) < 1e-8


@pytest.mark.parametrize("noise", [Noise(0.3, 20.0), Noise(0.95, 0.0)])
def test_a_sequence_beyond_the_preconditioners_order_is_solved(noise):
    (first_row,) = noise.autocovariance(1e-4, 20_000, np.zeros(1))
    right_side = np.exp(-np.arange(len(first_row)) / 5000)
    (solution,) = solve_stationary(first_row, right_side[None])
    np.testing.assert_allclose(matmul_toeplitz(first_row, solution), right_side, atol=1e-8)
