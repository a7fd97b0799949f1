"""From the start of Python to the result: with an empty cache of kernels, and with a full one."""

import contextlib
import os
import re
import tempfile
from pathlib import Path

from measure import command, show

README = Path(__file__).parents[1] / "README.md"
WARM_ROUNDS = 2

NONLINEAR = """
[equation]
lengths = [1]
alpha = 1
drift = "u - u^3"
final_time = 1

[noise]
hurst = 0.5
mu = 0
rho = 1

[discretization]
scheme = "exponential"
modes = 32
steps = 100

[sampling]
trajectories = 64
"""


def first_example() -> str:
    return re.findall(r"```python\n(.*?)```", README.read_text("utf-8"), re.DOTALL)[0]


def cold_and_warm(*arguments: str) -> tuple[float, float]:
    """The seconds that Python takes with these arguments, the first time and after that."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        cold = command(*arguments, program=()).seconds
        warm = min(command(*arguments, program=()).seconds for _ in range(WARM_ROUNDS))
    return cold, warm


def main() -> None:
    run = "-m", "tfspde", "run", "study.toml", "--out", "study.zarr", "--overwrite"
    starts = {
        "The README's first example": ("-c", first_example()),
        "`tfspde run` of u - u³, on 2 workers": (*run, "--workers", "2"),
    }
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("study.toml").write_text(NONLINEAR, "utf-8")
        rows = [(name, *cold_and_warm(*arguments)) for name, arguments in starts.items()]
    show("start | cold, s | warm, s", *rows)


if __name__ == "__main__":
    main()
