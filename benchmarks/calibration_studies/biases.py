"""Studies of the wider equations, from healthy to grossly wrong.

Each equation is written twice: as keys for tfspde, and in NumPy for its reference. A study's
modes and steps are chosen from its true biases alone. Keep it whatever the checks say of it.
"""

import numpy as np
from calibration_references import gaussian
from calibration_references.faint_noise import FAINT_SIGMA, FaintNoise
from calibration_references.gaussian import OneField, TwoFields, Wave
from calibration_references.independent_modes import (
    HalfOrder,
    Tempered,
    disc_eigenvalues,
    interval_eigenvalues,
    square_eigenvalues,
)
from calibration_references.multiplied import Multiplied
from numpy import cos, exp, pi, sin

from calibration_studies.limits import BiasTrial


def _burgers(u: np.ndarray) -> np.ndarray:
    return u**2 / 2


_EXPONENTIAL = {"scheme": "exponential", "q": "u^2"}
_RK2 = {"scheme": "exponential-rk2", "q": "u^2"}
_EULER = {"scheme": "euler", "q": "u^2"}
_SPLIT_EULER = {"scheme": "split-euler", "q": "u^2"}
_ITO = _EXPONENTIAL | {"multiplier": "u", "calculus": "ito"}

_BUMP_KEYS = {
    "boundary": "periodic",
    "diffusivity": 0.02,
    "drift": "-0.7*dx(u)",
    "initial": "exp(2*cos(2*pi*x) - 2)",
    "sigma": "0.1/(1 + i)",
    "modes": 13,
}
_BUMP = {
    "speed": lambda x: 0.7,
    "initial": lambda x: exp(2 * cos(2 * pi * x) - 2),
    "sigma": lambda i: 0.1 / (1 + i),
}

_TO_A_WALL_KEYS = _RK2 | {"drift": "-dx(u)", "initial": "sin(pi*x)^2", "sigma": "0.2/i"}
_TO_A_WALL_KEYS |= {"final_time": 0.5, "steps": 96}
_TO_A_WALL = OneField(lambda i: 0.2 / i, initial=lambda x: sin(pi * x) ** 2, speed=lambda x: 1)

_TRANSPORT = [
    BiasTrial(
        "Transport, a drifting bump",
        healthy=True,
        keys=_RK2 | _BUMP_KEYS | {"steps": 80},
        reference=OneField(**_BUMP),
        many_modes=129,
    ),
    BiasTrial(
        "Transport, a bump passes a point, `euler`",
        healthy=False,
        keys=_EULER | _BUMP_KEYS | {"q": [0.4], "steps": 60, "every": 5},
        reference=OneField(**_BUMP, observable=gaussian.point(0.4)),
        many_modes=65,
    ),
    BiasTrial(
        "Transport, uneven speed",
        healthy=False,
        keys=_EXPONENTIAL
        | {
            "boundary": "periodic",
            "diffusivity": 0.03,
            "drift": "-dx((0.6 + 0.3*sin(2*pi*x))*u)",
            "initial": "1 + cos(2*pi*x)",
            "sigma": "0.05/(1 + i)",
            "modes": 11,
            "steps": 100,
        },
        reference=OneField(
            sigma=lambda i: 0.05 / (1 + i),
            initial=lambda x: 1 + cos(2 * pi * x),
            speed=lambda x: 0.6 + 0.3 * sin(2 * pi * x),
        ),
        many_modes=129,
    ),
    BiasTrial(
        "Transport, a wide layer at a wall",
        healthy=True,
        keys=_TO_A_WALL_KEYS | {"diffusivity": 0.15, "modes": 12},
        reference=_TO_A_WALL,
        many_modes=128,
    ),
    BiasTrial(
        "Transport, a thin layer at a wall",
        healthy=False,
        keys=_TO_A_WALL_KEYS | {"diffusivity": 0.02, "modes": 10},
        reference=_TO_A_WALL,
        many_modes=160,
    ),
    BiasTrial(
        "Transport, a swell that steepens",
        healthy=False,
        keys=_EXPONENTIAL
        | {
            "boundary": "periodic",
            "diffusivity": 0.03,
            "drift": "-u*dx(u)",
            "initial": "0.3 + 0.5*cos(2*pi*x)",
            "sigma": FAINT_SIGMA,
            "final_time": 0.6,
            "modes": 15,
            "steps": 40,
        },
        reference=FaintNoise(lambda x: 0.3 + 0.5 * cos(2 * pi * x), np.square, flux=_burgers),
        many_modes=65,
    ),
]

_STIFF = [
    BiasTrial(
        "Stiff, fourth order in `operator`",
        healthy=True,
        keys=_EXPONENTIAL
        | {
            "alpha": None,
            "operator": "0.002*eigenvalue^2 + 1",
            "drift": "-x*u",
            "modes": 10,
            "steps": 128,
        },
        reference=OneField(
            sigma=lambda i: 1,
            growth=lambda x: -x,
            operator=lambda eigenvalue: 0.002 * eigenvalue**2 + 1,
        ),
        many_modes=64,
    ),
    BiasTrial(
        "Stiff, an absorbing layer, levels in time",
        healthy=False,
        keys=_EXPONENTIAL
        | {
            "boundary": "neumann",
            "diffusivity": 0.1,
            "drift": "-30*x^4*u",
            "initial": "1",
            "sigma": "0.02/(1 + i)",
            "modes": 10,
            "steps": [24, 48, 96],
        },
        reference=OneField(lambda i: 0.02 / (1 + i), lambda x: 1, growth=lambda x: -30 * x**4),
        many_modes=96,
    ),
    BiasTrial(
        "Stiff, damping in the drift, `split-euler`",
        healthy=False,
        keys=_SPLIT_EULER | {"diffusivity": 0.05, "drift": "-15*u", "modes": 12, "steps": 200},
        reference=OneField(lambda i: 1, growth=lambda x: -15),
        many_modes=128,
        white=True,
    ),
    BiasTrial(
        "Stiff, fast exchange between two fields",
        healthy=False,
        keys=_EXPONENTIAL
        | {
            "diffusivity": 0.1,
            "drift": "25*(v - u)",
            "fields": {"v": {"drift": "25*(u - v)", "diffusivity": 0.01}},
            "initial": "sin(pi*x)",
            "sigma": "1/i",
            "q": "(u - v)^2",
            "modes": 8,
            "steps": 64,
        },
        reference=TwoFields(
            coupling=[[-25, 25], [25, -25]],
            second_diffusivity=0.01,
            sigma=lambda i: 1 / i,
            initial=lambda x: sin(pi * x),
            observed=(1, -1),
        ),
        many_modes=96,
    ),
]

_FRONT_KEYS = _RK2 | {
    "boundary": "neumann",
    "drift": "8*u*(1 - u)*(u - 0.25)",
    "initial": "1/(1 + exp((x - 0.3)/0.04))",
    "sigma": FAINT_SIGMA,
    "q": "u",
    "final_time": 2,
    "steps": 64,
}
_FRONT = FaintNoise(
    initial=lambda x: 1 / (1 + exp((x - 0.3) / 0.04)),
    integrand=lambda u: u,
    reaction=lambda u: 8 * u * (1 - u) * (u - 0.25),
)

_RESOLUTION = [
    BiasTrial(
        "Resolved, a Nagumo front, series",
        healthy=True,
        keys=_FRONT_KEYS | {"diffusivity": 0.01, "modes": 20, "every": 8},
        reference=_FRONT,
        many_modes=80,
    ),
    BiasTrial(
        "Under-resolved, a Nagumo front",
        healthy=False,
        keys=_FRONT_KEYS | {"diffusivity": 0.001, "modes": 8},
        reference=_FRONT,
        many_modes=128,
    ),
    BiasTrial(
        "Under-resolved, a shock at a wall, series",
        healthy=False,
        keys=_RK2
        | {
            "diffusivity": 0.012,
            "drift": "-u*dx(u)",
            "initial": "sin(pi*x)",
            "sigma": FAINT_SIGMA,
            "modes": 12,
            "steps": 128,
            "every": 16,
        },
        reference=FaintNoise(lambda x: sin(pi * x), np.square, flux=_burgers),
        many_modes=160,
    ),
    BiasTrial(
        "Under-resolved, a narrow bump, levels in space",
        healthy=False,
        keys=_EXPONENTIAL
        | {
            "diffusivity": 0.0002,
            "initial": "exp(-((x - 0.37)/0.03)^2)",
            "sigma": "0.02/i",
            "modes": [4, 8, 16],
            "steps": 16,
        },
        reference=OneField(lambda i: 0.02 / i, lambda x: exp(-(((x - 0.37) / 0.03) ** 2))),
        many_modes=128,
    ),
    BiasTrial(
        "Under-resolved, noise in a band that the modes cut",
        healthy=False,
        keys=_EXPONENTIAL
        | {"diffusivity": 0.01, "sigma": "exp(-((i - 9)/4)^2)", "modes": 10, "steps": 32},
        reference=OneField(lambda i: exp(-(((i - 9) / 4) ** 2))),
        many_modes=48,
    ),
]

_MULTIPLIED = [
    BiasTrial(
        "Multiplied, smooth noise, series",
        healthy=True,
        keys=_ITO
        | {
            "boundary": "neumann",
            "diffusivity": 0.1,
            "initial": "1 + cos(pi*x)",
            "sigma": "0.2/(1 + i)^2",
            "modes": 6,
            "steps": 64,
            "every": 8,
        },
        reference=Multiplied(0, lambda i: 0.2 / (1 + i) ** 2, lambda x: 1 + cos(pi * x)),
        many_modes=32,
    ),
    BiasTrial(
        "Multiplied, with growth",
        healthy=False,
        keys=_ITO
        | {
            "diffusivity": 0.05,
            "drift": "1.5*u",
            "initial": "sin(pi*x)",
            "sigma": "0.15/i",
            "modes": 6,
            "steps": 64,
        },
        reference=Multiplied(1.5, lambda i: 0.15 / i, lambda x: sin(pi * x)),
        many_modes=40,
    ),
    BiasTrial(
        "Multiplied, white in space",
        healthy=False,
        keys=_ITO
        | {
            "boundary": "periodic",
            "diffusivity": 0.01,
            "initial": "1",
            "sigma": "0.25",
            "final_time": 0.5,
            "modes": 5,
            "steps": 32,
        },
        reference=Multiplied(0, lambda i: 0.25, lambda x: 1),
        many_modes=49,
        white=True,
    ),
    BiasTrial(
        "Multiplied by a profile, `euler`",
        healthy=False,
        keys=_EULER
        | {
            "diffusivity": 0.05,
            "multiplier": "exp(-((x - 0.3)/0.15)^2)",
            "sigma": "1/i",
            "modes": 10,
            "steps": 48,
        },
        reference=OneField(lambda i: 1 / i, multiplier=lambda x: exp(-(((x - 0.3) / 0.15) ** 2))),
        many_modes=96,
    ),
]

_SERIES = [
    BiasTrial(
        "Series, random data and white noise, cos(u)",
        healthy=True,
        keys=_EXPONENTIAL
        | {
            "diffusivity": 0.2,
            "drift": "-u",
            "initial_spectrum": "1/i^4",
            "q": "cos(u)",
            "modes": 12,
            "steps": 200,
            "every": 20,
        },
        reference=OneField(
            sigma=lambda i: 1,
            initial_spectrum=lambda i: 1 / i**4,
            growth=lambda x: -1,
            observable=gaussian.cosine,
        ),
        many_modes=128,
        white=True,
    ),
    BiasTrial(
        "Series, activator and inhibitor",
        healthy=True,
        keys=_RK2
        | {
            "boundary": "neumann",
            "diffusivity": 0.02,
            "drift": "u - 3*v",
            "fields": {"v": {"drift": "2*u - 2*v", "diffusivity": 0.1}},
            "initial": "1 + cos(2*pi*x)",
            "sigma": "0.1/(1 + i)",
            "q": "v^2",
            "final_time": 3,
            "modes": 8,
            "steps": 120,
            "every": 10,
        },
        reference=TwoFields(
            coupling=[[1, -3], [2, -2]],
            second_diffusivity=0.1,
            sigma=lambda i: 0.1 / (1 + i),
            initial=lambda x: 1 + cos(2 * pi * x),
            observed=(0, 1),
        ),
        many_modes=64,
    ),
    BiasTrial(
        "Series, a pattern saturates",
        healthy=False,
        keys=_EXPONENTIAL
        | {
            "diffusivity": 0.02,
            "drift": "3*sin(u)",
            "initial": "0.5*sin(pi*x)",
            "sigma": FAINT_SIGMA,
            "final_time": 3,
            "modes": 12,
            "steps": 120,
            "every": 6,
        },
        reference=FaintNoise(lambda x: 0.5 * sin(pi * x), np.square, reaction=lambda u: 3 * sin(u)),
        many_modes=64,
    ),
]

_WAVE_KEYS = {"time_order": 2, "damping": 0.5, "initial": "4*x*(1 - x)", "sigma": "0.5/i"}
_WAVE_KEYS |= {"q": "u^2", "final_time": 2, "modes": 8}
_WAVE = {"damping": 0.5, "initial": lambda x: 4 * x * (1 - x), "sigma": lambda i: 0.5 / i}

_MEMORY = [
    BiasTrial(
        "Wave, damped, with a mass, series",
        healthy=True,
        keys=_WAVE_KEYS | {"drift": "-4*u", "steps": 96, "every": 8},
        reference=Wave(growth=lambda x: -4, **_WAVE),
        many_modes=64,
    ),
    BiasTrial(
        "Wave, a heavy uneven mass",
        healthy=False,
        keys=_WAVE_KEYS | {"drift": "-80*x*u", "steps": 40},
        reference=Wave(growth=lambda x: -80 * x, **_WAVE),
        many_modes=64,
    ),
    BiasTrial(
        "Subdiffusion of order ½, series",
        healthy=False,
        keys={
            "time_order": 0.5,
            "integration": 0.5,
            "diffusivity": 0.2,
            "initial": "4*x*(1 - x)",
            "sigma": "0.4",
            "q": "u^2",
            "modes": 8,
            "steps": 64,
            "every": 8,
        },
        reference=HalfOrder(lambda i: 0.4, lambda x: 4 * x * (1 - x)),
        many_modes=128,
    ),
]

_TEMPERED = [
    BiasTrial(
        "Tempered, H = 0.8 on a square",
        healthy=True,
        keys=_EULER
        | {
            "lengths": [1, 1],
            "alpha": 0.5,
            "diffusivity": 0.2,
            "hurst": 0.8,
            "mu": 2,
            "sigma": "eigenvalue^-0.75",
            "modes": 6,
            "steps": 400,
        },
        reference=Tempered(square_eigenvalues, 0.8, 2, lambda value: value**-0.75, alpha=0.5),
        many_modes=96,
    ),
    BiasTrial(
        "Tempered, H = 0.35, `split-euler`",
        healthy=False,
        keys=_SPLIT_EULER
        | {
            "diffusivity": 0.1,
            "hurst": 0.35,
            "mu": 1,
            "sigma": "eigenvalue^-0.25",
            "modes": 8,
            "steps": 128,
        },
        reference=Tempered(interval_eigenvalues, 0.35, 1, lambda value: value**-0.25),
        many_modes=2048,
    ),
    BiasTrial(
        "Tempered, H = 0.65 on the disc",
        healthy=True,
        keys=_EULER
        | {
            "shape": "disc",
            "lengths": None,
            "diffusivity": 0.1,
            "drift": "0.3*u",
            "hurst": 0.65,
            "mu": 0.5,
            "sigma": "eigenvalue^-0.75",
            "modes": 4,
            "steps": 400,
        },
        reference=Tempered(disc_eigenvalues, 0.65, 0.5, lambda value: value**-0.75, growth=0.3),
        many_modes=40,
    ),
]

TRIALS = _TRANSPORT + _STIFF + _RESOLUTION + _MULTIPLIED + _SERIES + _MEMORY + _TEMPERED
