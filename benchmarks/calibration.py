"""How often the error bars and the biases hold, over many seeds of studies with known answers.

It ends with status 1 if a study misses a target.
"""

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from types import ModuleType

import calibration_biases
import calibration_intervals
from calibration_tally import MISSED
from measure import show

PARTS = {"intervals": calibration_intervals, "biases": calibration_biases}
"""Each has TRIALS, and a function `calibrate` that gives the row under its HEADER."""


def _timed_row(part: str, seeds: int, name: str) -> list[str]:
    started = time.process_time()
    row = PARTS[part].calibrate(name, seeds)
    print(f"{name}: {time.process_time() - started:.0f} CPU-s", file=sys.stderr)
    return row


def _chosen(part: ModuleType, words: list[str]) -> list[str]:
    names = [trial.name for trial in part.TRIALS]
    return [name for name in names if all(word in name for word in words)]


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="?", type=int, default=200, help="estimates take half")
    parser.add_argument("words", nargs="*", help="that a study's name must hold")
    parser.add_argument("--part", choices=PARTS, help="one of the two tables")
    parser.add_argument("--processes", type=int, default=2)
    return parser.parse_args()


def main() -> None:
    arguments = _arguments()
    parts = [arguments.part] if arguments.part else list(PARTS)
    verdicts = []
    with ProcessPoolExecutor(arguments.processes) as pool:
        for part in parts:
            names = _chosen(PARTS[part], arguments.words)
            rows = list(pool.map(partial(_timed_row, part, arguments.seeds), names))
            if rows:
                show(PARTS[part].HEADER, *rows)
            verdicts += [row[-1] for row in rows]
    if not verdicts:
        sys.exit(f"no study's name holds all of {arguments.words}")
    sys.exit(MISSED in verdicts)


if __name__ == "__main__":
    main()
