"""The schemes: their orders, and work against precision. Writes out/work_precision.png."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from measure import best_of, example, first_problem, show

import tfspde
from tfspde.cluster import local_cluster
from tfspde.spde.schemes import SCHEMES
from tfspde.spde.solvers.stepping import Stepper
from tfspde.spde.space.interface import squared_distance

ROUGH = {"alpha": 0.8, "rho": 0.4, "hurst": 0.6, "mu": 0.5, "final_time": 0.5, "modes": 50}
STEPS, FINEST, SAMPLES = [2**n for n in range(1, 11)], 2**15, 16
HURSTS = [0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.2, 1.6]


def orders(scheme: str) -> None:
    settings = {"lengths": [1.0], "initial": "0", "alpha": 0.8, "rho": 0.75, "modes": 16}
    settings |= {"hurst": HURSTS, "steps": [256, 512, 1024, 2048], "scheme": scheme}
    linear = tfspde.exact(example("linear_time", **settings))["fitted_rate"].values
    with tempfile.TemporaryDirectory() as folder, local_cluster() as connection:
        study = example("linear_time", drift="sin(u)", **settings)
        found = tfspde.run(study, folder, client=connection.client, progress=False)
    sampled = [
        f"{r:.2f} ± {se:.2f}"
        for r, se in zip(found["fitted_rate"].values, found["fitted_rate_se"].values, strict=True)
    ]
    show(
        "|".join(["H", *map(str, HURSTS)]),
        [f"`{scheme}`", *(f"{SCHEMES[scheme].order(h):.2f}" for h in HURSTS)],
        ["drift `u`, exact", *(f"{rate:.2f}" for rate in linear)],
        ["drift `sin(u)`", *sampled],
    )


def stepper(scheme: str, steps: int | list[int]) -> Stepper:
    return Stepper(
        first_problem(example("linear_time", drift="sin(u)", scheme=scheme, steps=steps, **ROUGH))
    )


def work_and_error(scheme: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Seconds a trajectory, the error against the scheme's own finest level, and its s.e."""
    *levels, finest = stepper(scheme, [*STEPS, FINEST]).solve(0, list(range(SAMPLES)))
    squares = np.array([squared_distance(each.final_state, finest.final_state) for each in levels])
    errors, seconds = np.sqrt(squares.mean(axis=1)), []
    for steps in STEPS:
        alone, count = stepper(scheme, steps), max(2, 1024 // steps)
        seconds.append(best_of(3, lambda s=alone, n=count: s.solve(0, list(range(n))))[0] / count)
    return np.array(seconds), errors, squares.std(axis=1, ddof=1) / np.sqrt(SAMPLES) / (2 * errors)


def main() -> None:
    orders("exponential")
    orders("exponential-rk2")
    curves = {scheme: work_and_error(scheme) for scheme in ("split-euler", "euler", "exponential")}
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for (scheme, (seconds, errors, se)), marker in zip(curves.items(), "os^", strict=True):
        axes.errorbar(
            seconds * 1e3, errors, 2 * se, fmt=f"{marker}-", ms=4, capsize=2, label=scheme
        )
    axes.set(
        xscale="log",
        yscale="log",
        xlabel="milliseconds a trajectory",
        ylabel="root-mean-square error",
    )
    axes.set_title("sin(u), α = 0.8, ρ = 0.4, H = 0.6, 50 modes; 2 to 1024 steps", fontsize=10)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    folder = Path(__file__).parents[1] / "out"
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / "work_precision.png", dpi=110)

    target_seconds, target = (part[-1] for part in curves["split-euler"][:2])
    rows = []
    for scheme, (seconds, errors, se) in curves.items():
        reached = errors + 2 * se <= target
        n = int(np.argmax(reached)) if reached.any() else -1
        rows.append(
            [
                f"`{scheme}`",
                STEPS[n],
                f"{errors[n]:.2e} ± {se[n]:.0e}",
                seconds[n] * 1e3,
                target_seconds / seconds[n],
            ]
        )
    show("scheme|steps|error|ms a trajectory|times faster", *rows)


if __name__ == "__main__":
    main()
