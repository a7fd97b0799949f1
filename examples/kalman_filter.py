"""A square-root ensemble Kalman filter that tracks the Kuramoto-Sivashinsky equation.

The setting is that of a benchmark in DAPPER (Raanes and others): 128 points on a circle of length
32π are all observed once in each unit of time, with unit noise. There 20 members and an inflation
of 1.03 have a mean analysis error of 0.115.
"""

import numpy as np

import tfspde

LENGTH = 32 * np.pi
POINTS = np.linspace(0, LENGTH, 128, endpoint=False)
MEMBERS = 20
INFLATION = 1.03
STEPS_A_CYCLE = 4
# The truth reaches the attractor in the first of these times, and the filter settles in the second.
SPIN_UP = 150
BURN_IN = 100
INITIAL_SPREAD = 0.03


def kuramoto_sivashinsky(final_time: int) -> dict[str, object]:
    """u_t = -u u_x - u_xx - u_xxxx, with no noise."""
    return {
        "equation": {
            "lengths": [LENGTH],
            "boundary": "periodic",
            "operator": "eigenvalue^2 - eigenvalue",
            "drift": "-u*dx(u)",
            "initial": "cos(x/16)*(1 + sin(x/16))",
            "final_time": final_time,
        },
        "noise": {"hurst": 0.5, "mu": 0, "sigma": "0"},
        "discretization": {
            "modes": 127,
            "steps": STEPS_A_CYCLE * final_time,
            "scheme": "exponential-rk2",
        },
    }


def analysis_weights(predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The matrix of the symmetric ensemble transform, for an observation with unit noise.

    `predicted` has each member's values in a row. The result acts on the members' anomalies.
    """
    predicted_anomalies = predicted - predicted.mean(axis=0)
    innovation = observed - predicted.mean(axis=0)

    precision = predicted_anomalies @ predicted_anomalies.T + (MEMBERS - 1) * np.eye(MEMBERS)
    values, vectors = np.linalg.eigh(precision)
    of_the_mean = vectors / values @ vectors.T @ predicted_anomalies @ innovation
    transform = vectors * np.sqrt((MEMBERS - 1) / values) @ vectors.T
    return of_the_mean + INFLATION * transform


def updated(members: np.ndarray, weights: np.ndarray) -> np.ndarray:
    mean = members.mean(axis=0)
    return mean + weights @ (members - mean)


def analysis_errors(cycles: int, seed: int = 0) -> np.ndarray:
    """The root-mean-square error of the members' mean, in each cycle after the burn-in."""
    generator = np.random.default_rng(seed)
    final_time = SPIN_UP + BURN_IN + cycles
    study = tfspde.load_study(kuramoto_sivashinsky(final_time))
    truth = tfspde.Simulation(study)
    ensemble = tfspde.Simulation(study, trajectories=MEMBERS)
    truth.advance(SPIN_UP)
    ensemble.advance(SPIN_UP)
    ensemble.coefficients += INITIAL_SPREAD * generator.standard_normal(ensemble.coefficients.shape)

    errors = []
    for time in range(SPIN_UP + 1, final_time + 1):
        truth.advance(time)
        ensemble.advance(time)
        (true_values,) = truth.fields(POINTS)["u"].values
        observed = true_values + generator.standard_normal(len(POINTS))
        predicted = ensemble.fields(POINTS)["u"].values
        weights = analysis_weights(predicted, observed)
        ensemble.coefficients = updated(ensemble.coefficients.values, weights)
        estimate = updated(predicted, weights).mean(axis=0)
        errors.append(np.sqrt(np.mean((estimate - true_values) ** 2)))
    return np.array(errors[BURN_IN:])


if __name__ == "__main__":
    # Neighbouring cycles are alike, so the standard error comes from the means of long stretches.
    stretches = analysis_errors(cycles=4000).reshape(20, -1).mean(axis=1)
    standard_error = stretches.std(ddof=1) / np.sqrt(len(stretches))
    print(f"analysis error {stretches.mean():.4f} (se {standard_error:.4f}); published: 0.115")
