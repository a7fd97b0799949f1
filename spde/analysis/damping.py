"""How much of each mode's noise a scheme keeps, against what the equation itself keeps."""

import dataclasses

import numpy as np

from tfspde.spde.analysis.spectra import spectral_variances
from tfspde.spde.arrays import Floats
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.solvers.exact_law import difference_covariance

# Modes that remember more steps than this are resolved by any scheme.
_MAX_STEPS = 2048
_NODES = 32


def mode_variances(problem: Problem) -> tuple[Floats, Floats]:
    """On the finest level, by the scheme and in truth, for each field and mode.

    Of the drift only a linear damping counts. The figures are interpolated between a few decay
    rates, to about a per cent.
    """
    slope = min(problem.equation.slope or 0.0, 0.0)
    rates, final_time = np.maximum(problem.decay_rates, 0), problem.final_time
    steps = problem.levels[-1].steps
    if not problem.equation.evolution.ordinary:
        kept, true = spectral_variances(problem, rates - slope)
        return problem.sigma**2 * kept, problem.sigma**2 * true
    x = np.arcsinh(rates * final_time)
    nodes = np.unique(x) if x.size <= _NODES else np.linspace(x.min(), x.max(), _NODES)
    known = np.sinh(nodes) / final_time
    ratio: Floats | float = 1.0
    true = problem.equation.noise.variance(final_time, known - slope, bits=12)
    if slope or not problem.scheme.convolved:
        last_steps, fine = min(steps, _MAX_STEPS), (problem.noise_steps or 0) // steps
        last = dataclasses.replace(
            problem,
            final_time=final_time * last_steps / steps,
            levels=(Level(1, last_steps),),
            noise_steps=last_steps * min(fine, 64) or None,
            stop_one_step_short=False,
        )
        with np.errstate(all="ignore"):
            found = difference_covariance(last, known, slope)[:, 0, 0]
            share = found / problem.equation.noise.variance(last.final_time, known - slope, bits=12)
        ratio = np.interp(x, nodes, np.nan_to_num(share, nan=1.0, posinf=1e100))
    variances = problem.sigma**2 * np.exp(np.interp(x, nodes, np.log(np.maximum(true, 1e-300))))
    return variances * ratio, variances


def by_shell(problem: Problem, values: Floats) -> list[float]:
    """Sums over the modes that each distinct level of modes adds."""
    left, sums = values.copy(), []
    for modes in dict.fromkeys(level.modes for level in problem.levels):
        sums.append(float(left[problem.space.within(modes)].sum()))
        left[problem.space.within(modes)] = 0
    return sums
