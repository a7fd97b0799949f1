"""How well and how fast `fit_paths` and `fit` do, on data from an independent sampler.

python benchmarks/fitting.py [--only paths | untempered | fields | times] [--replicates N]
"""

import argparse
import importlib.util
import json
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from fitting_references import Field, Paths
from measure import best_of, show

import tfspde

PARTS = ("paths", "untempered", "fields", "times")
HEAT = {"alpha": 0.8, "diffusivity": 0.2, "hurst": 0.7, "mu": 1.0, "rho": 0.3}
GUESS = {"alpha": 0.6, "diffusivity": 0.5, "hurst": 0.5, "mu": 0.3, "rho": 0.5}
# Fits that take longer get this share of the replicates.
SLOW_SHARE = 0.5
UNTEMPERED_SEED = 9


@dataclass(frozen=True)
class Case:
    hurst: float
    mu: float
    steps: int
    law: str = "tempered"
    gaps: float = 0.0
    """The share of missing values: half of them in one stretch, and half scattered."""
    noise: float = 0.0
    method: str = "auto"

    @property
    def is_slow(self) -> bool:
        return bool(self.gaps or self.noise or self.steps > 1000)

    def paths(self, generator: np.random.Generator) -> Paths:
        observed = generator.random(self.steps + 1) >= self.gaps / 2
        start = self.steps // 3
        observed[start : start + round(self.gaps / 2 * self.steps)] = False
        truth = {"hurst": self.hurst, "mu": self.mu, "scale": 1.0, "measurement_noise": self.noise}
        return Paths(self.law, truth, observed)


CASES = (
    Case(0.3, 0.05, 200),
    Case(0.7, 0.05, 1000),
    Case(1.4, 0.2, 300),
    Case(0.9, 0.1, 500, law="tempered-ii"),
    Case(0.7, 0.1, 500, law="tempered-iii"),
    Case(0.7, 0.1, 200, gaps=0.2),
    Case(0.8, 0.05, 500, noise=0.4),
    Case(0.7, 0.02, 1000, gaps=0.3, method="whittle"),
    Case(0.4, 0.005, 16384),
    Case(0.7, 0.1, 2000, law="tempered-iii"),
)


def covered(results: Sequence[xr.Dataset], name: str, truth: float) -> str:
    inside = [bool(each[f"{name}_low"] <= truth <= each[f"{name}_high"]) for each in results]
    return f"{np.mean(inside):.0%}"


def misfits(results: Sequence[xr.Dataset]) -> int:
    """The fits that were wrongly said not to fit, or that did not settle."""
    codes = [{each["code"] for each in json.loads(result.attrs["warnings"])} for result in results]
    return sum(bool(of_result & {"misfit", "no-optimum"}) for of_result in codes)


def estimates(results: Sequence[xr.Dataset], name: str) -> np.ndarray:
    return np.array([float(result[name]) for result in results])


def of_paths(replicates: int) -> None:
    rows = []
    for seed, case in enumerate(CASES):
        generator = np.random.default_rng(seed)
        source = case.paths(generator)
        paths = source.draw(round(replicates * (SLOW_SHARE if case.is_slow else 1)), generator)
        further = ["measurement_noise"] if case.noise else []
        results = [
            tfspde.fit_paths(path, case.steps, case.law, free=further, method=case.method)
            for path in paths
        ]
        free = ["hurst", "mu", "scale", *further]
        bound, ideal_errors = source.efficient_errors(paths, free)
        errors = estimates(results, "hurst") - case.hurst
        spread = errors.std(ddof=1)
        row = [case.law, case.hurst, case.mu, case.steps, f"{case.gaps:.0%}", case.noise]
        row += [results[0].attrs["likelihood"], len(paths), f"{errors.mean():+.3f}", f"{bound:.4f}"]
        row += [f"{spread / bound:.2f}", f"{spread / ideal_errors.std(ddof=1):.2f}"]
        row += [", ".join(covered(results, name, source.truth[name]) for name in free)]
        rows.append([*(str(cell).replace("nan", "") for cell in row), misfits(results)])
    show(
        "law|H|μ|steps|gaps|noise|likelihood|fits|bias|bound|ratio|paired|coverage|misfits",
        *rows,
    )


def peer_estimator() -> Callable[[np.ndarray], float] | None:
    """That of `pip install --no-deps whittlehurst`, whose samplers would need an older numba."""
    specification = importlib.util.find_spec("whittlehurst")
    if specification is None:
        return None
    # The package's own __init__ would import those samplers.
    sys.modules["whittlehurst"] = importlib.util.module_from_spec(specification)
    return importlib.import_module("whittlehurst.estimateH").whittle


def untempered(replicates: int) -> None:
    whittle = peer_estimator()
    if whittle is None:
        print("Left out: paths without tempering. They need pip install --no-deps whittlehurst\n")
        return
    rows = []
    for seed, hurst in enumerate((0.2, 0.8), start=UNTEMPERED_SEED):
        case = Case(hurst, 0.0, 256)
        generator = np.random.default_rng(seed)
        paths = case.paths(generator).draw(replicates, generator)
        fixed = [tfspde.fit_paths(path, case.steps, fixed={"mu": 0}) for path in paths]
        free = [tfspde.fit_paths(path, case.steps) for path in paths]
        of_peer = np.array([whittle(np.diff(path)) for path in paths])
        by_method = (of_peer, estimates(fixed, "hurst"), estimates(free, "hurst"))
        errors = [f"{np.sqrt(np.mean((each - hurst) ** 2)):.4f}" for each in by_method]
        coverage = f"{covered(fixed, 'hurst', hurst)}, {covered(free, 'hurst', hurst)}"
        rejected = np.mean(estimates(free, "untempered_p_value") < 0.05)
        rows.append(
            [hurst, replicates, *errors, coverage, f"{rejected:.0%}", misfits(fixed + free)]
        )
    show("H|fits|whittlehurst|μ = 0|μ free|coverage|μ = 0 rejected at 5%|misfits", *rows)


def heat_study(modes: int, **numbers: float) -> tfspde.Study:
    return tfspde.load_study(
        {}, numbers | {"lengths": [1], "final_time": 1, "modes": modes, "steps": 1}
    )


def of_fields(replicates: int) -> None:
    """The data have 256 modes, and the study says 8."""
    free = ["alpha", "diffusivity", "hurst", "rho"]
    guess = heat_study(8, **(GUESS | {"mu": HEAT["mu"]}))
    places = {
        "a grid of 7": np.arange(1, 8) / 8,
        "5 scattered": np.array([0.1, 0.23, 0.3, 0.62, 0.85]),
    }
    rows = []
    for seed, (name, points) in enumerate(places.items()):
        source = Field(HEAT, 256, 200, 0.05, points)
        times = source.step * np.arange(source.times)
        results = [
            tfspde.fit(field, guess, free, start="stationary", times=times, points=points)
            for field in source.draw(replicates, np.random.default_rng(seed))
        ]
        scores = [
            (estimates(results, key) - HEAT[key]) / estimates(results, f"{key}_se") for key in free
        ]
        coverage = ", ".join(covered(results, key, HEAT[key]) for key in free)
        means = ", ".join(f"{each.mean():+.1f}" for each in scores)
        spreads = ", ".join(f"{each.std(ddof=1):.2f}" for each in scores)
        likelihood = results[0].attrs["likelihood"]
        rows.append([name, likelihood, replicates, coverage, means, spreads, misfits(results)])
    show("sensors|likelihood|fits|coverage of α, ν, H, ρ|mean error, in se|spread|misfits", *rows)


def times() -> None:
    generator = np.random.default_rng(0)
    (short,) = Case(0.7, 0.05, 1000).paths(generator).draw(1, generator)
    (long,) = Case(0.7, 0.05, 10**6).paths(generator).draw(1, generator)
    source = Field(HEAT, 512, 2000, 0.01, np.arange(1, 65) / 65)
    (field,) = source.draw(1, generator)
    guess = heat_study(64, **GUESS)
    places = {"times": source.step * np.arange(source.times), "points": source.points}
    show(
        "data|seconds",
        ["A path of 1000 steps", *best_of(5, lambda: tfspde.fit_paths(short, 1000))],
        ["A path of 10⁶ steps", *best_of(1, lambda: tfspde.fit_paths(long, 10**6))],
        [
            "A field of 64 × 2000 values, with α, ν, H, μ and ρ free",
            *best_of(1, lambda: tfspde.fit(field, guess, list(HEAT), **places)),
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append")
    parser.add_argument("--replicates", type=int, default=120)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tfspde.StudyWarning)
    calibrations = {"paths": of_paths, "untempered": untempered, "fields": of_fields}
    for part in options.only or PARTS:
        if part == "times":
            times()
        else:
            calibrations[part](options.replicates)


if __name__ == "__main__":
    main()
