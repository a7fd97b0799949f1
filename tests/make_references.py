"""Writes the tables of reference values in tests/data, and calls nothing of the package.

    python tests/make_references.py [FOLDER]

Covariances come from the closed form of Var β(t), in mpmath. The paper's published errors and the
settings beside them are data: they are read from tests/data/paper_tables.csv, and written back.
"""

import csv
import functools
import itertools
import sys
from pathlib import Path

import mpmath
import numpy as np
import plain
from scipy.linalg import matmul_toeplitz

DATA = Path(__file__).parent / "data"
# The closed form cancels: by 12 digits each for a small μ and a small step, and more for a large H.
DIGITS = 120
PAPER_NOISE_STEPS = 864
"""The fine grid of the noise in Tables 1 and 2, which holds the steps of all their levels."""


def increment_row(hurst, mu, dt, lag, law="tempered"):
    """Cov(β(dt) - β(0), β((lag + 1)·dt) - β(lag·dt)), from second differences of the variance."""
    with mpmath.workdps(DIGITS):
        before, at, after = (
            plain.VARIANCES[law](hurst, mu, mpmath.mpf(dt) * (lag + shift)) for shift in (-1, 0, 1)
        )
        covariance = float((before - 2 * at + after) / 2)
    return {"hurst": hurst, "mu": mu, "dt": dt, "lag": lag, "covariance": f"{covariance:.17g}"}


def increment_rows():
    hursts = [0.05, 0.35, 0.5, 0.8, 0.99, 1.0, 1.2, 1.6, 2.0, 2.5]
    mus = [1e-6, 1e-3, 0.5, 200.0]
    steps = [2.0**-20, 2.0**-12, 2.0**-4]
    lags = [0, 1, 2, 10, 1000]
    return [increment_row(*values) for values in itertools.product(hursts, mus, steps, lags)]


def law_increment_rows():
    """Of the second and the third kind."""
    hursts = {
        "tempered-ii": [0.05, 0.35, 0.5, 0.8, 0.999, 1.0, 1.5, 2.6],
        "tempered-iii": [0.5001, 0.6, 0.8, 0.999, 1.0],
    }
    rows = []
    for law in hursts:
        settings = [hursts[law], [1e-6, 0.5, 200.0], [2.0**-20, 2.0**-4], [0, 1, 10, 1000]]
        rows += [{"law": law} | increment_row(*each, law) for each in itertools.product(*settings)]
    return rows


def law_convolution_rows():
    noises = [
        ("tempered-ii", 0.3),
        ("tempered-ii", 1.7),
        ("tempered-iii", 0.7),
        ("tempered-iii", 1),
    ]
    rows = []
    for (law, hurst), rate, lag in itertools.product(noises, [3.0, 5000.0], [0, 2]):
        row = {"law": law, "hurst": hurst, "mu": 2.0, "rate": rate, "step": 0.05, "lag": lag}
        rows.append(row | {"covariance": f"{plain.convolution_covariance(**row):.17g}"})
    return rows


def convolution_row(hurst, mu, rate, time):
    variance = plain.convolution_covariance(hurst, mu, rate, time, lag=0)
    return {"hurst": hurst, "mu": mu, "rate": rate, "time": time, "variance": f"{variance:.10e}"}


def convolution_rows():
    settings = itertools.product([0.2, 0.5, 0.8, 1.4], [0.5, 20.0], [0.5, 30.0, 5000.0], [0.5])
    return [convolution_row(*values) for values in settings]


@functools.cache
def autocovariance(hurst, mu, final_time, steps):
    """Of the increments on an even grid, for each lag."""
    with mpmath.workdps(50):
        step = mpmath.mpf(final_time) / steps
        v = [plain.motion_variance(hurst, mu, k * step) for k in range(steps + 1)]
        return np.array([float((v[k + 1] - 2 * v[k] + v[abs(k - 1)]) / 2) for k in range(steps)])


def split_euler(rates, final_time, steps, intervals, *, fine_sum, short):
    """The final value of the paper's scheme for the drift u, for each decay rate.

    Gives the factor of the initial value, and the weight of each interval's increment.
    """
    tau = final_time / steps
    taken = steps - 1 if short else steps
    implicit = 1 / (1 + rates * tau)
    per_step = intervals // steps
    # The time from the point at which each interval is summed to the end of its step.
    waits = np.arange(per_step, 0, -1) * tau / per_step if fine_sum else np.full(per_step, tau)
    within_a_step = np.exp(-np.outer(rates, waits))

    # What a unit of the convolution O has become, in z and in O, after more and more steps.
    z = np.zeros_like(rates)
    convolution = np.ones_like(rates)
    weights = np.zeros((len(rates), steps, per_step))
    for step in reversed(range(taken)):
        weights[:, step] = (z + convolution)[:, None] * within_a_step
        z = implicit * (z + tau * (z + convolution))
        convolution = np.exp(-rates * tau) * convolution
    return (implicit * (1 + tau)) ** taken, weights.reshape(len(rates), intervals)


def paper_error(row, *, paper_sigma, fine_sum, short):
    """sqrt(E‖u_fine - u_coarse‖²) on the unit square, from the initial data x²y²."""
    alpha, hurst, mu, rho, final_time = (
        float(row[key]) for key in ("alpha", "hurst", "mu", "rho", "final_time")
    )
    coarse_modes, coarse_steps, fine_modes, fine_steps = (
        int(row[key]) for key in ("coarse_modes", "coarse_steps", "fine_modes", "fine_steps")
    )
    i, j = np.indices((fine_modes, fine_modes)).reshape(2, -1) + 1
    in_time = coarse_steps != fine_steps
    if not in_time:
        # With equal steps, the modes that both levels have are equal.
        beyond = np.maximum(i, j) > coarse_modes
        i, j = i[beyond], j[beyond]
    eigenvalues = np.pi**2 * (i**2 + j**2)
    sigma = (i + j) ** (-2 * rho) if paper_sigma else eigenvalues**-rho
    rates, rate_of_mode = np.unique(eigenvalues**alpha, return_inverse=True)

    intervals = PAPER_NOISE_STEPS if in_time else fine_steps
    options = {"fine_sum": fine_sum and in_time, "short": short and in_time}
    factors, weights = split_euler(rates, final_time, fine_steps, intervals, **options)
    if in_time:
        coarse = split_euler(rates, final_time, coarse_steps, intervals, **options)
        factors = factors - coarse[0]
        weights = weights - coarse[1]

    covariance = autocovariance(hurst, mu, final_time, intervals)
    variances = np.sum(weights.T * matmul_toeplitz(covariance, weights.T), axis=0)
    means = factors[rate_of_mode] * coefficient_of_square(i) * coefficient_of_square(j)
    return np.sqrt(np.sum(means**2 + sigma**2 * variances[rate_of_mode]))


def coefficient_of_square(mode):
    """∫ x² √2 sin(mode·πx) over (0, 1)."""
    k = mode * np.pi
    sign = (-1.0) ** mode
    return np.sqrt(2) * (-sign / k + 2 * (sign - 1) / k**3)


def paper_row(row):
    errors = {
        "exact_as_published": paper_error(row, paper_sigma=True, fine_sum=True, short=True),
        "exact_at_final_time": paper_error(row, paper_sigma=True, fine_sum=True, short=False),
        "exact_defaults": paper_error(row, paper_sigma=False, fine_sum=False, short=False),
    }
    return row | {name: f"{error:.8e}" for name, error in errors.items()}


def stored_rows(name):
    with (DATA / name).open() as file:
        return list(csv.DictReader(file))


def main(folder=DATA):
    tables = {
        "increment_covariance.csv": increment_rows(),
        "convolution_variance.csv": convolution_rows(),
        "law_increments.csv": law_increment_rows(),
        "law_convolutions.csv": law_convolution_rows(),
        "paper_tables.csv": [paper_row(row) for row in stored_rows("paper_tables.csv")],
    }
    for name, rows in tables.items():
        with (Path(folder) / name).open("w") as file:
            writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
