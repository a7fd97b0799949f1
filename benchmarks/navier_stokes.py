"""Two-dimensional Navier-Stokes beside fluidsim, each on one core, in float64.

The equation is that of examples/navier_stokes.toml, from a smooth vorticity. Both keep the same
Fourier modes, take the same steps of a second-order scheme with an exact viscous part, and remove
aliasing. So without noise the solutions must agree, to the error of the steps.

fluidsim runs its Pythran extensions and pyFFTW with measured plans. Its grids are powers of two,
and it keeps two thirds of their modes. Only its step is timed, without its loop or output, and its
forcing is transformed once. It draws no noise, while tfspde is timed with the example's.
Neither's set-up is timed.
"""

import contextlib
import io
import os
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
from measure import best_of, example, first_problem, show, size_name

import tfspde
from tfspde import Study
from tfspde.spde.arrays import Floats
from tfspde.spde.solvers.stepping import Stepper

# The points a side of fluidsim's grid, and the steps that are timed.
SIZES = [(64, 1000), (128, 400), (256, 100), (512, 25)]
STEP = 1e-3
VISCOSITY = 1e-4
INITIAL = "10 * (sin(2*pi*x) * cos(4*pi*y) + cos(2*pi*(3*x + y)) + sin(2*pi*(2*x - 5*y) + 1))"
FORCING = "0.1 * (sin(2*pi*(x + y)) + cos(2*pi*(x + y)))"
ROUNDS = 3


def modes_of(points: int) -> int:
    """The modes a side with wavenumbers below a third of the points."""
    return 2 * (points // 3) + 1


def on_grid(formula: str, points: int) -> Floats:
    """With fluidsim's order of axes: y, then x."""
    x, y = np.meshgrid(np.arange(points) / points, np.arange(points) / points)
    return eval(formula, {"sin": np.sin, "cos": np.cos, "pi": np.pi, "x": x, "y": y})


def our_study(points: int, steps: int, **changes: Any) -> Study:
    keys = {"modes": modes_of(points), "steps": steps, "final_time": steps * STEP}
    keys |= {"diffusivity": VISCOSITY, "initial": INITIAL, "initial_spectrum": "0"}
    return example("navier_stokes", **keys, **changes)


def our_vorticity(points: int, steps: int) -> Floats:
    """At the end, without noise, on fluidsim's grid."""
    study = our_study(points, steps, sigma="0")
    fields = tfspde.simulate(study, times=steps * STEP, points=points + 1, check="off")
    return fields["u"].squeeze().transpose("y", "x").to_numpy()[:-1, :-1]


def fluidsim_solver(points: int, steps: int) -> Callable[[], Floats]:
    """A function that takes the steps, and gives the vorticity."""
    from fluidsim.solvers.ns2d import solver

    if "__pythran__" not in solver.compute_Frot.__module__:
        raise RuntimeError("fluidsim is installed without its compiled extensions")
    params = solver.Simul.create_default_params()
    params.oper.nx = params.oper.ny = points
    params.oper.Lx = params.oper.Ly = 1.0
    params.oper.type_fft = "fft2d.with_pyfftw"
    params.oper.coef_dealiasing = 2 / 3
    params.nu_2 = VISCOSITY
    params.time_stepping.type_time_scheme = "RK2"
    params.time_stepping.USE_CFL = False
    params.time_stepping.deltat0 = STEP
    params.init_fields.type = "in_script"
    params.forcing.enable = True
    params.forcing.type = "in_script"
    params.output.HAS_TO_SAVE = False
    params.output.ONLINE_PLOT_OK = False
    with contextlib.redirect_stdout(io.StringIO()):
        simulation = solver.Simul(params)

    forcing = simulation.oper.fft(on_grid(FORCING, points))
    simulation.forcing.get_forcing().set_var("rot_fft", forcing)
    initial = simulation.oper.fft(on_grid(INITIAL, points))

    def solve() -> Floats:
        simulation.state.init_from_rotfft(initial.copy())
        for _ in range(steps):
            simulation.time_stepping.one_time_step_computation()
        return simulation.state.state_phys.get_var("rot")

    return solve


def row(points: int, steps: int) -> list[object]:
    stepper = Stepper(first_problem(our_study(points, steps)))
    by_fluidsim = fluidsim_solver(points, steps)
    ours, theirs = best_of(ROUNDS, lambda: stepper.solve(0, [0]), by_fluidsim)

    vorticity = by_fluidsim()
    size = np.linalg.norm(vorticity)
    change = np.linalg.norm(vorticity - on_grid(INITIAL, points)) / size
    difference = np.linalg.norm(vorticity - our_vorticity(points, steps)) / size
    name = size_name(modes_of(points), 2)
    return [
        name,
        steps,
        1e6 * ours / steps,
        1e6 * theirs / steps,
        theirs / ours,
        change,
        difference,
    ]


def main() -> None:
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    with tempfile.TemporaryDirectory() as folder:
        # fluidsim reads these as it is imported, and would make folders in the home.
        os.environ |= {"FLUIDSIM_PATH": folder, "OMP_NUM_THREADS": "1"}
        rows = [row(*size) for size in SIZES]
    show(
        "modes|steps|tfspde (µs)|fluidsim (µs)|times faster"
        "|relative change of the vorticity|relative difference of the two",
        *rows,
    )


if __name__ == "__main__":
    main()
