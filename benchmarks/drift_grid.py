"""How far the drift's quadrature moves a final state, against a grid of factor 8."""

import numpy as np
from measure import example, first_problem, show

from tfspde.spde.arrays import Floats
from tfspde.spde.solvers.stepping import Stepper

DRIFTS = ("u - u^3", "u*(1-u)", "sin(u)", "1/(1+u^2)", "abs(u)")


def final_states(drift: str, modes: int, factor: float | None) -> Floats:
    study = example("linear_time", drift=drift, hurst=0.8, modes=modes, steps=64, drift_grid=factor)
    return Stepper(first_problem(study)).solve(0, list(range(8)))[0].final_state


def errors(drift: str, modes: int) -> list[str]:
    converged = final_states(drift, modes, 8)
    gaps = [final_states(drift, modes, factor) - converged for factor in (None, 3)]
    return [f"{np.linalg.norm(gap) / np.linalg.norm(converged):.0e}" for gap in gaps]


if __name__ == "__main__":
    show(
        "drift|16 modes, default|`drift_grid = 3`|50 modes, default|`drift_grid = 3`",
        *([f"`{drift}`", *errors(drift, 16), *errors(drift, 50)] for drift in DRIFTS),
    )
