"""A Python drift must be pointwise."""

import numpy as np
import pytest
from scipy import optimize
from studies import study

import tfspde

NOT_POINTWISE = {
    "gradient": lambda u: -u * np.gradient(u, 1 / 64),
    "faint gradient": lambda u: 1e-20 * np.gradient(u),
    "late gradient": lambda u, t: u + (t > 5) * np.gradient(u),
    "cumsum": lambda u: np.cumsum(u) / 64,
    "roll": lambda u: np.roll(u, 1) - u,
    "fft": lambda u: np.fft.ifft(np.fft.fft(u) * np.fft.fftfreq(u.size) ** 2).real,
    "mean": lambda u: u - u.mean(),
    "mean of roots": lambda u: np.sqrt(u).mean() - u,
    "maximum": lambda u: u / np.abs(u).max(),
    "convolve": lambda u: np.convolve(u, [0.25, 0.5, 0.25], "same"),
    "sort": lambda u: np.sort(u),
    "diff": lambda u: np.diff(u),
    "second axis": lambda u: np.gradient(u, axis=1),
}


@pytest.mark.parametrize("name", NOT_POINTWISE)
def test_a_drift_that_looks_at_other_points_is_refused(name):
    with pytest.raises(tfspde.InputError, match=r"pointwise.*dx\(u\)"):
        study(drift=NOT_POINTWISE[name])


def test_a_drift_that_iterates_on_all_points_at_once_is_pointwise():
    def inverse(u):
        return optimize.newton(
            lambda v: v + np.tanh(v) / 2 - u, u, lambda v: 1.5 - np.tanh(v) ** 2 / 2
        )

    assert study(drift=inverse).drift.function is inverse
