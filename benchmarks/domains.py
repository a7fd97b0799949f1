"""Eigenbases of polygons and meshes, and stepping on domains against the processor's peak.

With --largest it adds the L-shape's basis of 54² functions, which takes minutes.
"""

import itertools
import os
import sys
import tempfile
import time
from typing import NamedTuple

import numpy as np
import skfem
import threadpoolctl
from measure import best_of, first_problem, show

from tfspde import load_study
from tfspde.spde.solvers.stepping import Stepper
from tfspde.spde.space.domains.basis import Basis, compute_basis
from tfspde.spde.space.domains.cache import FOLDER_VARIABLE, SIZE_VARIABLE
from tfspde.spde.space.domains.mesh import Mesh
from tfspde.spde.space.domains.mesh_checks import checked_mesh
from tfspde.spde.space.domains.outline import Outline
from tfspde.spde.space.domains.polygon import Polygon

L_SHAPE = (-1.0, -1.0), (0.0, -1.0), (0.0, 0.0), (1.0, 0.0), (1.0, 1.0), (-1.0, 1.0)
SQUARE = (0.0, 0.0), (1.0, 0.0), (1.0, 1.0), (0.0, 1.0)
# Jones (2017), doi 10.1007/s10444-017-9527-y.
FIRST_OF_THE_L = 9.639723844021941
STEPS = 8


class Timed(NamedTuple):
    basis: Basis
    seconds: float
    seconds_again: float
    """From the cache on disk, if the basis took long enough to be kept."""


def box_eigenvalues(dimension: int) -> np.ndarray:
    numbers = np.array(list(itertools.product(range(1, 45), repeat=dimension)))
    return np.pi**2 * np.sort(np.square(numbers).sum(axis=1))


def timed(geometry: Outline | Mesh, modes: int) -> Timed:
    """On all cores, and without the cache in memory."""
    seconds = []
    with threadpoolctl.threadpool_limits(len(os.sched_getaffinity(0))):
        for _ in range(2):
            start = time.perf_counter()
            basis = compute_basis.__wrapped__(geometry, "dirichlet", modes)
            seconds.append(time.perf_counter() - start)
    return Timed(basis, *seconds)


def basis_row(name: str, result: Timed, true: np.ndarray | None) -> list[object]:
    basis = result.basis
    count = basis.counts[-1]
    row = [name, count, basis.shapes[-1][0], result.seconds, result.seconds_again]
    estimate = f"{basis.errors[-1]:.0e}"
    if true is None:
        return [*row, "", "", estimate]
    errors = np.abs(basis.eigenvalues / true[:count] - 1)
    return [*row, f"{errors[:25].max():.0e}", f"{errors.max():.0e}", estimate]


def show_bases() -> None:
    l_shape = Polygon.of(L_SHAPE).geometry
    square = Polygon.of(SQUARE).geometry
    cube = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 13)] * 3)
    # This loads the libraries and the compiled loops.
    compute_basis(square, "neumann", 15)

    finer = timed(l_shape, 27)
    # Its first 225 eigenvalues are about a hundred times better than those of the mesh for 15².
    true = np.r_[FIRST_OF_THE_L, finer.basis.eigenvalues[1:]]
    rows = [basis_row("L-shape", timed(l_shape, modes), true) for modes in (5, 15)]
    rows.append(basis_row("L-shape", finer, None))
    if "--largest" in sys.argv:
        rows.append(basis_row("L-shape", timed(l_shape, 54), None))
    rows.append(basis_row("square", timed(square, 15), box_eigenvalues(2)))
    body = timed(checked_mesh(cube.p.T, cube.t.T), 3)
    rows.append(basis_row(f"cube, {cube.nelements} cells", body, box_eigenvalues(3)))
    show("domain|functions|unknowns|seconds|again|error of the first 25|of all|its estimate", *rows)


def peak_gflops() -> float:
    square = np.ones((2000, 2000))
    (seconds,) = best_of(3, lambda: square @ square)
    return 2 * len(square) ** 3 / seconds / 1e9


def stepping_row(name: str, domain: dict[str, object], modes: int, peak: float) -> list[object]:
    keys = {"alpha": 0.5, "drift": "u - u^3", "initial": "x*y", "final_time": 0.04, "rho": 1}
    keys |= {"hurst": 0.5, "mu": 0, "scheme": "euler", "modes": modes, "steps": STEPS}
    problem = first_problem(load_study({"domain": domain}, keys))
    stepper = Stepper(problem)
    grid = problem.grid(modes)
    batch = list(range(problem.space.batch))
    (seconds,) = best_of(3, lambda: stepper.solve(0, batch))
    a_step = seconds / STEPS / len(batch)
    speed = 4 * grid.cost / a_step / 1e9
    return [name, grid.count, grid.shape[0], 1e6 * a_step, speed, peak, f"{speed / peak:.0%}"]


def show_stepping() -> None:
    polygon = {"shape": "polygon", "vertices": L_SHAPE}
    peak = peak_gflops()
    show(
        "domain|functions|points|µs a step and trajectory|Gflop/s|of a large BLAS product|share",
        *(stepping_row("L-shape", polygon, modes, peak) for modes in (5, 15)),
        *(stepping_row("disc", {"shape": "disc"}, modes, peak) for modes in (10, 20, 32)),
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.environ[FOLDER_VARIABLE] = folder
        os.environ.pop(SIZE_VARIABLE, None)
        show_bases()
        show_stepping()
