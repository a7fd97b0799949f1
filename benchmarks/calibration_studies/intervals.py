"""The studies that try the error bars, and their answers from outside the code that is calibrated.

Linear answers come from `exact`, which the tests hold to a plain solver and to 50-digit values.
Nonlinear ones have one constant mode, so a few lines of NumPy simulate them.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import norm

import tfspde
from calibration_studies.keys import study_of

Truth = dict[str, Any]
"""Figures by name. For an estimate, `mean` is that of the finest level and `limit` the true one."""
_SCALAR = {"boundary": "neumann", "modes": 1}


class Trial(NamedTuple):
    name: str
    healthy: bool
    keys: dict[str, Any]
    truth: Callable[[tfspde.Study], Truth]
    tolerance: float | None = None
    """If given, the trial is an `estimate`."""
    against: str = "next"
    repeats: int = 1
    """How many times the usual seeds it takes."""

    @property
    def study(self) -> tfspde.Study:
        return study_of(self.keys)


def _resolved(study: tfspde.Study) -> tfspde.Study:
    """With no error in time to speak of."""
    if "time_order" in study.grid:
        return tfspde.load_study(study, {"steps": 2**18})
    return tfspde.load_study(study, {"scheme": "exponential-rk2", "steps": 2**15})


def linear(study: tfspde.Study, against: str = "next") -> Truth:
    """Where the levels do not refine the step, the truth is that of continuous time."""
    with warnings.catch_warnings(action="ignore"):
        found = tfspde.exact(
            study if len(study.steps) > 1 else _resolved(study), against=against, check="off"
        )
    names = ["norm"] if study.kind == "ensemble" else ["error", "rate", "fitted_rate"]
    energy = found["norm"].values ** 2
    weak = {"q_mean": energy, "q_weak_error": np.diff(energy)} if study.observables else {}
    return {name: found[name].values for name in names} | weak


def energy(limit_modes: int | None = None) -> Callable[[tfspde.Study], Truth]:
    def truth(study: tfspde.Study) -> Truth:
        finer = tfspde.load_study(
            _resolved(study),
            {"modes": limit_modes or study.modes[-1], "steps": 1 if limit_modes else 2**15},
        )
        return {"mean": linear(study)["q_mean"][-1], "limit": linear(finer)["q_mean"][-1]}

    return truth


def gaussian(mean_of: Callable[[float, float], float]) -> Callable[[tfspde.Study], Truth]:
    """For one mode: from the mean and the deviation of u to the mean of the observable."""

    def on_levels(study: tfspde.Study) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            laws = [tfspde.exact_moments(study, level=n) for n in range(len(study.levels))]
        return np.array(
            [mean_of(law["mean"].item(), law["variance"].item() ** 0.5) for law in laws]
        )

    def truth(study: tfspde.Study) -> Truth:
        own, limit = on_levels(study), on_levels(_resolved(study))[0]
        return {"q_mean": own if len(own) > 1 else limit, "mean": own[-1], "limit": limit}

    return truth


def bistable(
    strength: float, sigma: float, start: float = 0.0, paths: int = 200_000
) -> Callable[[tfspde.Study], Truth]:
    """du = strength·(u - u³) dt + sigma dW by Euler's scheme, on the study's steps and on 1024."""

    def truth(study: tfspde.Study) -> Truth:
        fine = study.steps[-1] if study.kind == "time" and not study.observables else 1024
        counts, final_time = np.array([*study.steps, fine]), study.cases[0]["final_time"]
        random, states = np.random.Generator(np.random.SFC64(1)), []
        for _ in range(paths // 10_000):
            u, noise = np.full((len(counts), 10_000), start), np.zeros((len(counts), 10_000))
            for step in range(1, fine + 1):
                noise += sigma * math.sqrt(final_time / fine) * random.standard_normal(10_000)
                for n in np.flatnonzero(step * counts % fine == 0):
                    u[n] += strength * final_time / counts[n] * u[n] * (1 - u[n] * u[n]) + noise[n]
                    noise[n] = 0
            states.append(u)
        u = np.hstack(states)
        squares, errors = (
            np.mean(u**2, axis=1),
            np.sqrt(np.mean(np.diff(u[:-1], axis=0) ** 2, axis=1)),
        )
        if len(study.steps) == 1:
            return {"q_mean": squares[-1]}
        rate = np.r_[np.nan, -np.diff(np.log(errors)) / np.diff(np.log(counts[:-2]))]
        return {"error": errors, "rate": rate, "mean": squares[-2], "limit": squares[-1]}

    return truth


def _event(threshold: float, **keys: Any) -> tuple[dict[str, Any], Callable[[tfspde.Study], Truth]]:
    own = {"drift": "-2*u", "initial": "1", "q": f"(1 + sign(u - {threshold}))/2"}
    keys = _SCALAR | own | {"scheme": "exponential-rk2", "steps": 64} | keys
    return keys, gaussian(lambda mean, deviation: norm.sf(threshold, mean, deviation))


def _wells(
    strength: float, sigma: float, start: float = 0.0, **keys: Any
) -> tuple[dict[str, Any], Any]:
    own = {"drift": f"{strength}*(u - u^3)", "sigma": str(sigma), "initial": str(start)}
    return _SCALAR | own | {"scheme": "exponential"} | keys, bistable(strength, sigma, start)


def _caputo(order: float) -> tuple[dict[str, Any], Callable[[tfspde.Study], Truth]]:
    """The constant mode, whose variance is 1/((2β - 1) Γ(β)²)."""
    keys = _SCALAR | {"time_order": order, "steps": [8, 32, 128, 512], "q": "u^2"}
    limit = 1 / ((2 * order - 1) * math.gamma(order) ** 2)
    return keys, lambda study: {"mean": linear(study)["q_mean"][-1], "limit": limit}


def _geometric(sigma: float) -> tuple[dict[str, Any], Callable[[tfspde.Study], Truth]]:
    keys = {"multiplier": "u", "calculus": "ito", "sigma": str(sigma), "initial": "1", "steps": 256}
    return _SCALAR | keys | {"q": "u^2"}, lambda _: {"q_mean": math.exp(sigma**2)}


_TEMPERED = {"alpha": 0.7, "mu": 1, "sigma": "eigenvalue^-0.6", "drift": "u", "initial": "x^2"}
_TIME = _TEMPERED | {"modes": 8, "steps": [16, 32, 64, 128]}
_SPACE = {"modes": [4, 8, 16, 32], "steps": 1, "scheme": "exponential"}
_ENERGY = {"q": "u^2"}
_EULER = {"scheme": "euler"}
_MEMORY = {"time_order": 0.6, "integration": 0.4, "drift_integration": 0.4}
_WAVE = {"time_order": 2}
_LOGNORMAL = _SCALAR | {"drift": "-2*u", "scheme": "exponential-rk2", "steps": 64}

TRIALS = [
    Trial("Time, H = 0.3", True, _TIME | {"hurst": 0.3, "scheme": "exponential"} | _ENERGY, linear),
    Trial(
        "Time, H = 1.4, one mode", True, _TIME | {"hurst": 1.4, "modes": 1, "initial": "0"}, linear
    ),
    Trial(
        "Time, 2D, 40 trajectories",
        True,
        _TIME | {"hurst": 0.8, "lengths": [1, 1], "trajectories": 40},
        linear,
    ),
    Trial(
        "Time, against a far finer level",
        True,
        _TIME | {"hurst": 0.8, "steps": [8, 16, 32, 2048]},
        lambda s: linear(s, "finest"),
        against="finest",
    ),
    Trial("Space, white noise", True, _SPACE | _ENERGY, linear),
    Trial("Space, uneven levels", True, _SPACE | {"modes": [8, 12, 32, 40]}, linear),
    Trial(
        "Space, 2D, smooth noise",
        True,
        _SPACE | _TEMPERED | {"hurst": 1.2, "lengths": [1, 1], "steps": 2048, "modes": [3, 6, 12]},
        linear,
    ),
    Trial("Ensemble, heat equation", True, _SPACE | _ENERGY | {"modes": 16}, linear),
    Trial("Ensemble, event of 0.37", True, *_event(0.3), repeats=4),
    Trial(
        "Ensemble, event of 0.02, to a tolerance",
        True,
        *_event(1.15, tolerance=0.15, trajectories=32),
    ),
    Trial("Ensemble, multiplied noise", True, *_geometric(0.4)),
    Trial("Ensemble, two wells", True, *_wells(1, 0.5, final_time=2, steps=512, q="u^2")),
    Trial("Time, two shallow wells", True, *_wells(1, 0.5, steps=[32, 64, 128])),
    Trial(
        "Space, disc",
        True,
        _TEMPERED
        | _SPACE
        | {"shape": "disc", "lengths": None, "hurst": 0.7, "steps": 64, "modes": [3, 6, 12]},
        linear,
    ),
    Trial("Time, subdiffusion", True, _TIME | _MEMORY | _ENERGY, linear),
    Trial("Time, wave", True, _TIME | _WAVE | _ENERGY, linear),
    Trial("Space, wave, white noise", True, _WAVE | {"modes": [4, 8, 16], "steps": 256}, linear),
    Trial(
        "Ensemble, wave", True, _WAVE | _ENERGY | {"modes": 16, "steps": 64, "hurst": 0.3}, linear
    ),
    Trial("Estimate, subdiffusion", True, *_caputo(0.9), 0.02),
    Trial(
        "Estimate, energy in time",
        True,
        _TIME | _ENERGY | {"hurst": 0.7, "steps": [8, 32, 128, 512], "scheme": "exponential"},
        energy(),
        0.001,
    ),
    Trial(
        "Estimate, energy in space",
        True,
        _SPACE | _ENERGY | {"modes": [4, 8, 16, 32, 64]},
        energy(8192),
        0.003,
    ),
    Trial(
        "Estimate, event of 0.37",
        True,
        *_event(0.3, **_EULER, steps=[4, 8, 16, 32, 64, 128]),
        0.005,
    ),
    Trial("Estimate, event of 0.02", True, *_event(1.15, **_EULER, steps=[16, 32, 64]), 0.001),
    Trial("Estimate, event of 0.001", True, *_event(1.666, **_EULER, steps=[32, 128, 512]), 0.0003),
    Trial(
        "Estimate, two deep wells",
        False,
        *_wells(4, 0.3, final_time=2, steps=[32, 64, 128, 256], q="u^2"),
        0.005,
    ),
    Trial(
        "Space, `split-euler`, 1000 steps",
        False,
        _SPACE | {"scheme": "split-euler", "steps": 1000},
        linear,
    ),
    Trial("Space, `euler`, 10 000 steps", False, _SPACE | _EULER | {"steps": 10_000}, linear),
    Trial(
        "Space, `split-euler`, 50 000 steps",
        False,
        _SPACE | {"scheme": "split-euler", "steps": 50_000},
        linear,
    ),
    Trial("Ensemble, `split-euler`, 64 steps", False, _ENERGY | {"modes": 16, "steps": 64}, linear),
    Trial(
        "Ensemble, `euler`, 1024 steps",
        False,
        _ENERGY | _EULER | {"modes": 16, "steps": 1024},
        linear,
    ),
    Trial(
        "Ensemble, -1000u, 512 steps",
        False,
        _SPACE | _ENERGY | {"drift": "-1000*u", "modes": 8, "steps": 512},
        linear,
    ),
    Trial(
        "Ensemble, -100u, 512 steps",
        False,
        _SPACE | _ENERGY | {"drift": "-100*u", "modes": 8, "steps": 512},
        linear,
    ),
    Trial(
        "Ensemble, two wells, 8 steps",
        False,
        *_wells(1, 0.5, final_time=2, steps=8, q="u^2", trajectories=2000),
    ),
    Trial(
        "Ensemble, event of 0.37, 8 steps",
        False,
        *_event(0.3, **_EULER, steps=8, trajectories=2000),
    ),
    Trial("Ensemble, stiff wells", False, *_wells(100, 0.01, 0.9, steps=64, q="u^2")),
    Trial("Time, deep wells, T = 4", False, *_wells(4, 0.3, final_time=4, steps=[256, 512, 1024])),
    Trial("Time, deep wells, T = 1", False, *_wells(4, 0.3, steps=[64, 128, 256])),
    Trial("Time, wells, T = 1.5", False, *_wells(2, 0.3, final_time=1.5, steps=[64, 128, 256])),
    Trial(
        "Time, rare hops between wells",
        False,
        *_wells(2, 0.55, 1.0, final_time=4, steps=[128, 256, 512]),
    ),
    Trial(
        "Time, one mode, 8 trajectories",
        False,
        _TIME | {"hurst": 0.7, "modes": 1, "initial": "0", "trajectories": 8},
        linear,
    ),
    Trial("Time, uneven levels", False, _TIME | {"hurst": 0.3, "steps": [10, 20, 30, 40]}, linear),
    Trial("Ensemble, event of 0.02, 100 trajectories", False, *_event(1.15, trajectories=100)),
    Trial("Ensemble, event of 0.001, 2000 trajectories", False, *_event(1.666, trajectories=2000)),
    Trial(
        "Ensemble, exp(2u)",
        False,
        _LOGNORMAL | {"q": "exp(2*u)"},
        gaussian(lambda _, s: math.exp(2 * s**2)),
    ),
    Trial(
        "Ensemble, exp(4u)",
        False,
        _LOGNORMAL | {"q": "exp(4*u)"},
        gaussian(lambda _, s: math.exp(8 * s**2)),
    ),
    Trial("Ensemble, strong multiplied noise", False, *_geometric(0.8)),
    Trial("Ensemble, stronger multiplied noise", False, *_geometric(1.2)),
    Trial(
        "Estimate in space, 64 steps",
        False,
        _ENERGY | {"modes": [4, 8, 16, 32], "steps": 64},
        energy(8192),
        0.002,
    ),
    Trial(
        "Estimate, changes that grow",
        False,
        _ENERGY | {"final_time": 10, "modes": 16, "steps": [4, 8, 16]},
        energy(),
        0.005,
    ),
    Trial(
        "Estimate, rough noise, `euler`",
        False,
        _ENERGY | _EULER | {"modes": 16, "steps": [64, 256, 1024]},
        energy(),
        0.004,
    ),
    Trial(
        "Ensemble, subdiffusion, 8 steps",
        False,
        _MEMORY | _ENERGY | {"modes": 8, "steps": 8, "hurst": 0.7, "drift_integration": None},
        linear,
    ),
    Trial(
        "Space, wave, H = 0.8, 32 steps",
        False,
        _WAVE | {"modes": [4, 8, 16, 32], "steps": 32, "hurst": 0.8},
        linear,
    ),
    Trial("Estimate, subdiffusion of order 0.6", False, *_caputo(0.6), 0.3),
]
