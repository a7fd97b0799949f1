"""Two of the paper's studies with a nonlinear drift, and noise paths alone, on one core."""

from collections.abc import Callable

import numpy as np
from measure import best_of, example, first_problem, show
from pytfbm import TFBM1
from recipe import Recipe

import tfspde
from tfspde.spde.arrays import Floats
from tfspde.spde.solvers.stepping import Stepper


def workload(
    name: str, study: tfspde.Study, function: Callable[[Floats], Floats], count: int
) -> list[object]:
    problem = first_problem(study)
    recipe, stepper = Recipe(problem, function), Stepper(problem)
    stepper.solve(0, [0])
    baseline, ours = best_of(7, recipe.trajectory, lambda: stepper.solve(0, list(range(count))))
    return [name, baseline * 1e3, ours / count * 1e3, baseline / ours * count]


def paths() -> list[object]:
    generator = {"T": 1.0, "N": 4096, "H": 0.7, "lambd": 1.0, "save_cov_matrix": False}
    baseline, ours = best_of(
        7,
        lambda: TFBM1(**generator).generate_samples(1000),
        lambda: tfspde.sample_paths(hurst=0.7, mu=1.0, steps=4096, paths=1000, seed=0),
    )
    return ["1000 paths", baseline * 1e3, ours * 1e3, baseline / ours]


if __name__ == "__main__":
    sine = example("nonlinear_time", hurst=0.8, strength=1)
    cubic = example("allen_cahn_space", steps=2000, scheme="split-euler")
    show(
        "workload|baseline (ms)|tfspde (ms)|ratio",
        workload("`sin(u)`, a trajectory", sine, np.sin, 20),
        workload("`u - u^3`, a trajectory", cubic, lambda u: u - u * u * u, 3),
        paths(),
    )
