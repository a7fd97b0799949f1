"""What tempered noise costs beside white noise and `pytfbm`, and a long trajectory's memory.

With --long, that trajectory has 10 000 steps in place of 1000, and stream 2 needs 6 GB for it.
"""

import sys
import tempfile
import time
from pathlib import Path

from measure import best_of, command, example, per_step, show, size_name, stepping, white
from pytfbm import TFBM1

import tfspde
from tfspde.spde.model.problem import Problem
from tfspde.spde.solvers.engine import NoiseSource

HURSTS = (0.3, 0.7, 1.5, 1.6)
STREAMS = (2, 3)
SIZES = [(200, 1, 1500), (63, 2, 500)]
"""The modes a side, the dimension and the steps."""


def set_up_seconds(problem: Problem) -> float:
    started = time.perf_counter()
    NoiseSource(problem)
    return time.perf_counter() - started


def against_white(modes: int, dimension: int, steps: int, scheme: str) -> list[list[object]]:
    """A row for each Hurst index. Each stream has a solve over white noise's, and its set-up."""
    keys = {"modes": modes, "lengths": [1] * dimension, "steps": steps, "scheme": scheme}
    of_white = stepping(white(**keys, stream=3))
    rows = []
    for hurst in HURSTS:
        problems = [white(**keys, hurst=hurst, mu=1, stream=stream) for stream in STREAMS]
        set_ups = [set_up_seconds(problem) for problem in problems]
        plain, older, newer = per_step(3, of_white, *map(stepping, problems))
        name = f"{size_name(modes, dimension)} × {steps}, `{scheme}`"
        rows.append([name, hurst, older / plain, newer / plain, older / newer, *set_ups])
    return rows


def long_trajectory(steps: int, stream: int, memory: str | None = None) -> list[object]:
    keys = {"hurst": 0.7, "mu": 1, "rho": 1, "drift": "u - u^3", "scheme": "exponential"}
    study = example("linear_time", **keys, modes=255, steps=steps, trajectories=1, stream=stream)
    options = ["--workers", 1, "--check", "off"]
    if memory:
        options += ["--memory", memory]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.toml")
        path.write_text(study.to_toml())
        used = command("run", path, "--out", f"{folder}/store", *options)
    peak_bytes = max(used.worker_peak_bytes, used.peak_bytes)
    return [stream, memory or "all", used.seconds, peak_bytes / 1e6]


def against_pytfbm() -> list[float]:
    """Milliseconds for 1000 paths of 4096 steps with their set-up, and the ratio."""
    settings = {"T": 1.0, "N": 4096, "H": 0.7, "lambd": 1.0, "save_cov_matrix": False}
    theirs, ours = best_of(
        3,
        lambda: TFBM1(**settings).generate_samples(1000),
        lambda: tfspde.sample_paths(hurst=0.7, mu=1.0, steps=4096, paths=1000, seed=0),
    )
    return [1e3 * theirs, 1e3 * ours, theirs / ours]


def main() -> None:
    rows = []
    for size in SIZES:
        for scheme in ("euler", "exponential"):
            rows += against_white(*size, scheme)
    show(
        "modes × steps|H|stream 2 over white|stream 3 over white|2 over 3"
        "|set-up of 2 (s)|set-up of 3 (s)",
        *rows,
    )

    show("pytfbm (ms)|`sample_paths` (ms)|times faster", against_pytfbm())

    is_long = "--long" in sys.argv
    steps = 10_000 if is_long else 1000
    runs = [long_trajectory(steps, 3, "1GB"), long_trajectory(steps, 2)]
    if is_long:
        runs.append(long_trajectory(steps, 2, "1GB"))
    show(f"255² × {steps}, `exponential`: stream|`--memory`|whole command (s)|peak (MB)", *runs)


if __name__ == "__main__":
    main()
