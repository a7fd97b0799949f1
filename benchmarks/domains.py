"""Eigenbases of polygons and meshes, and stepping on domains against the processor's peak."""

import itertools
import time

import numpy as np
import skfem
from measure import best_of, first_problem, show

from tfspde import load_study
from tfspde.spde.solvers.stepping import Stepper
from tfspde.spde.space.domains.basis import compute_basis
from tfspde.spde.space.domains.mesh_checks import checked_mesh
from tfspde.spde.space.domains.polygon import Polygon

L_SHAPE = (-1.0, -1.0), (0.0, -1.0), (0.0, 0.0), (1.0, 0.0), (1.0, 1.0), (-1.0, 1.0)
SQUARE = (0.0, 0.0), (1.0, 0.0), (1.0, 1.0), (0.0, 1.0)
# Jones (2017), doi 10.1007/s10444-017-9527-y.
FIRST_OF_THE_L = 9.639723844021941


def box_eigenvalues(dimension: int) -> np.ndarray:
    numbers = np.array(list(itertools.product(range(1, 45), repeat=dimension)))
    return np.pi**2 * np.sort(np.square(numbers).sum(axis=1))


def l_shape_eigenvalues() -> np.ndarray:
    """By the mesh for 32² modes, whose first 400 are about forty times better."""
    return np.r_[
        FIRST_OF_THE_L, compute_basis(Polygon.of(L_SHAPE).geometry, "dirichlet", 32).eigenvalues[1:]
    ]


def basis_row(name: str, region: object, modes: int, true: np.ndarray | None) -> list[object]:
    start = time.perf_counter()
    basis = compute_basis(region, "dirichlet", modes)
    seconds, count = time.perf_counter() - start, basis.counts[-1]
    row = [name, count, basis.shapes[-1][0], seconds]
    if true is None:
        return [*row, "", "", f"{basis.errors[-1]:.0e}"]
    errors = np.abs(basis.eigenvalues / true[:count] - 1)
    return [*row, *(f"{each:.0e}" for each in (errors[:25].max(), errors.max(), basis.errors[-1]))]


def stepping_row(name: str, domain: dict[str, object], modes: int) -> list[object]:
    keys = {"alpha": 0.5, "drift": "u - u^3", "initial": "x*y", "final_time": 0.1, "rho": 1}
    keys |= {"hurst": 0.5, "mu": 0, "scheme": "euler", "modes": modes, "steps": 20}
    problem = first_problem(load_study({"domain": domain}, keys))
    stepper, grid, square = Stepper(problem), problem.grid(modes), np.ones((2000, 2000))
    batch = list(range(problem.space.batch))
    stepping, product = best_of(4, lambda: stepper.solve(0, batch), lambda: square @ square)
    each = stepping / 20 / len(batch)
    speed, peak = 4 * grid.cost / each / 1e9, 2 * len(square) ** 3 / product / 1e9
    return [name, grid.count, grid.shape[0], 1e6 * each, speed, peak, f"{speed / peak:.0%}"]


if __name__ == "__main__":
    polygon, disc = {"shape": "polygon", "vertices": L_SHAPE}, {"shape": "disc"}
    cube = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 15)] * 3)
    largest = basis_row("L-shape", Polygon.of(L_SHAPE).geometry, 32, None)
    true = l_shape_eigenvalues()
    show(
        "domain|functions|unknowns|seconds|error of the first 25|of all|its estimate",
        *(basis_row("L-shape", Polygon.of(L_SHAPE).geometry, modes, true) for modes in (5, 20)),
        largest,
        basis_row("square", Polygon.of(SQUARE).geometry, 20, box_eigenvalues(2)),
        basis_row("cube, 16 464 cells", checked_mesh(cube.p.T, cube.t.T), 3, box_eigenvalues(3)),
    )
    show(
        "domain|functions|points|µs a step and trajectory|Gflop/s|of a large BLAS product|share",
        *(stepping_row("L-shape", polygon, modes) for modes in (5, 10, 20)),
        *(stepping_row("disc", disc, modes) for modes in (10, 20, 32, 64)),
    )
