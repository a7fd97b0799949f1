"""A whole fit: the likeliest model and parameters, their intervals, and the tests."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, lambertw

from tfspde.spde.arrays import Floats
from tfspde.spde.fitting.bands import Bands
from tfspde.spde.fitting.intervals import (
    NORMAL_QUANTILE,
    BetterPointError,
    Uncertainty,
    profile_end,
)
from tfspde.spde.fitting.likelihood import Likelihood, inverse_of
from tfspde.spde.fitting.model import Model, UndefinedError
from tfspde.spde.fitting.parameters import Parameter
from tfspde.spde.fitting.residuals import ResidualSpectrum, residual_spectrum
from tfspde.spde.fitting.rivals import ModelFit, likeliest, widened
from tfspde.spde.fitting.scoring import Optimum, Search, by_scoring, maximise

HURST = "hurst"
MU = "mu"
UNTEMPERED_HURST = 0.999
"""The greatest that is tried at μ = 0, where 1 is the limit."""
_MAX_RESTARTS = 3
# The amplitude need only be about right before the other parameters move.
_AMPLITUDE_TOLERANCE = 10.0
_SUSPECT_SCORE = 1.8
_CERTAIN_SCORE = 5.0


class Estimate(NamedTuple):
    """Of one free parameter."""

    value: float
    standard_error: float
    low: float
    high: float
    bound: float | None
    """The limit on which the estimate lies, if it does."""
    is_determined: bool


@dataclass(frozen=True)
class Inference:
    model: Model
    method: str
    values: Floats
    """Of all parameters, the held ones too."""
    estimates: dict[str, Estimate]
    log_likelihood: float
    converged: bool
    untempered_p_value: float
    """Of μ = 0 against μ > 0. NaN unless μ is free."""
    held_scores: dict[str, float]
    """For each held parameter, the standard errors by which the data pull it away."""
    residuals: ResidualSpectrum
    frequencies: Floats
    """Angular, of the residuals' bands."""
    spectrum: Floats
    """The model's density there: the geometric mean over independent channels."""
    shell_ratio: float


def estimate(
    models: Sequence[Model],
    parameters: Sequence[Parameter],
    likelihood_of: Callable[[Model, Sequence[Parameter]], Likelihood],
) -> Inference:
    """Fit the likeliest of several models of the same channels.

    Raises `UndefinedError` if none has a likelihood at the start.
    """
    # Trials go where numbers overflow, and are then rejected.
    with np.errstate(all="ignore"):
        fits = _fit_of_each([likelihood_of(model, parameters) for model in models])
        chosen = likeliest(fits)
        rivals = [fit for fit in fits if fit is not chosen and fit.rivals(chosen)]
        for _ in range(_MAX_RESTARTS):
            try:
                return _around(chosen, rivals, strict=True)
            except BetterPointError as better:
                chosen = ModelFit(chosen.search, maximise(chosen.search, better.point))
        return _around(chosen, rivals, strict=False)


def _fit_of_each(likelihoods: list[Likelihood]) -> list[ModelFit]:
    parameters = likelihoods[0].parameters
    free = [index for index, parameter in enumerate(parameters) if not parameter.held]
    start = np.array([parameter.scale.coordinate(parameter.start) for parameter in parameters])
    fits: list[ModelFit] = []
    failures = []
    for likelihood in likelihoods:
        search = Search(likelihood, free, likelihood.lower, likelihood.upper)
        starts = [start, likeliest(fits).optimum.point] if fits else [start]
        try:
            fits.append(ModelFit(search, maximise(search, _best_start(search, starts))))
        except UndefinedError as failure:
            failures.append(failure)
    if not fits:
        raise failures[0]
    return fits


def _best_start(search: Search, starts: list[Floats]) -> Floats:
    """With its amplitude fitted, lest the other parameters make up for a wrong one."""
    parameters = search.likelihood.parameters
    amplitudes = [index for index in search.free if parameters[index].is_amplitude]
    optima = []
    failures = []
    for start in starts:
        try:
            scaling = search._replace(free=amplitudes[:1])
            optima.append(by_scoring(scaling, search.within_bounds(start), _AMPLITUDE_TOLERANCE))
        except UndefinedError as failure:
            failures.append(failure)
    if not optima:
        raise failures[0]
    return min(optima, key=lambda optimum: optimum.value).point


def _around(chosen: ModelFit, rivals: list[ModelFit], *, strict: bool) -> Inference:
    search = chosen.search
    optimum = chosen.optimum
    likelihood = search.likelihood
    names = [parameter.name for parameter in likelihood.parameters]
    information = optimum.evaluation.information
    variances = np.diagonal(likelihood.covariance(optimum.point, search.free, information))
    inflations = np.clip(variances / np.diagonal(inverse_of(information)), 1, None)

    reported = optimum
    p_value = math.nan
    if MU in names:
        mu = names.index(MU)
        untempered = _untempered(search, optimum, mu)
        if untempered is not None:
            deviance = 2 * (untempered.value - optimum.value) / inflations[search.free.index(mu)]
            is_on_bound = optimum.point[mu] <= search.lower[mu]
            if deviance < 0 and not is_on_bound and strict:
                raise BetterPointError(untempered.point)
            p_value = untempered_p_value(deviance, len(likelihood.model.channels.record.values))
            if deviance <= 0:
                reported = untempered

    values = likelihood.values(reported.point)
    estimates = {}
    for index, variance, inflation in zip(search.free, variances, inflations, strict=True):
        low_end = profile_end(search, optimum, index, -1, inflation, strict=strict)
        high_end = profile_end(search, optimum, index, 1, inflation, strict=strict)
        uncertainty = Uncertainty(variance, low_end, high_end)
        for rival in rivals:
            uncertainty = widened(uncertainty, chosen, rival, index, inflation)
        estimates[names[index]] = _estimate(search, reported.point, index, uncertainty)

    residuals = residual_spectrum(
        likelihood.residuals(reported.point), _fineness(likelihood, values)
    )
    frequencies = 2 * math.pi * residuals.cycles / likelihood.model.times.span
    return Inference(
        model=likelihood.model,
        method=likelihood.name,
        values=values,
        estimates=estimates,
        log_likelihood=float(likelihood.log_likelihood(reported.point, reported.value)),
        converged=optimum.converged,
        untempered_p_value=p_value,
        held_scores=_held_scores(search, reported.point, float(inflations.max(initial=1))),
        residuals=residuals,
        frequencies=frequencies,
        spectrum=_spectrum(likelihood, reported.point, frequencies),
        shell_ratio=likelihood.moments(reported.point).shell_ratio,
    )


def untempered_p_value(deviance: float, replicates: int) -> float:
    """A slight tempering lowers the variance of little more than each series' slowest component.

    So the test is in effect the one-sided one of a variance from `replicates` numbers, whose ratio
    x < 1 has the deviance replicates·(x - 1 - log x). Only for many series does that tend to the
    usual even mixture of 0 and χ²₁, which for one would reject over twice too often.
    """
    if deviance <= 0:
        return 1.0
    # Lambert's function has a branch point at the deviance 0.
    ratio = -lambertw(-math.exp(-1 - max(deviance / replicates, 1e-12))).real
    return float(chdtr(replicates, replicates * ratio))


def _untempered(search: Search, optimum: Optimum, mu: int) -> Optimum | None:
    """The best point with μ = 0, or None if there is none.

    It is searched for apart, as the likelihood has a cusp there that goes as μ^(2 - 2H).
    """
    upper = search.upper.copy()
    for index, parameter in enumerate(search.likelihood.parameters):
        if parameter.name == HURST:
            upper[index] = min(upper[index], parameter.scale.coordinate(UNTEMPERED_HURST))
    others = search.without(mu)._replace(upper=upper)
    start = optimum.point.copy()
    start[mu] = search.likelihood.parameters[mu].scale.coordinate(0.0)
    try:
        if (start > upper).any():
            start = _best_start(others, [start])
        return by_scoring(others, start)
    except UndefinedError:
        return None


def _estimate(search: Search, point: Floats, index: int, uncertainty: Uncertainty) -> Estimate:
    parameter = search.likelihood.parameters[index]
    value_at = parameter.scale.value
    coordinate = point[index]
    value = value_at(coordinate)
    variance, low_end, high_end = uncertainty
    low = min(parameter.low.limit if low_end is None else value_at(low_end), value)
    high = max(parameter.high.limit if high_end is None else value_at(high_end), value)

    bound = None
    if coordinate <= search.lower[index]:
        bound = parameter.low.limit
    elif coordinate >= search.upper[index]:
        bound = parameter.high.limit
    if bound is None:
        nudge = min(1e-6, coordinate - search.lower[index])
        standard_error = math.sqrt(abs(variance)) * (value - value_at(coordinate - nudge)) / nudge
    else:
        # The curvature means nothing on a bound.
        standard_error = (high - low) / NORMAL_QUANTILE

    first = search.lower[index] if low_end is None else low_end
    last = search.upper[index] if high_end is None else high_end
    is_closed_below = low_end is not None or parameter.low.is_ordinary
    is_closed_above = high_end is not None or parameter.high.is_ordinary
    is_narrow = (low_end, high_end) != (None, None) and last - first < parameter.widest
    is_determined = bool(is_closed_below and is_closed_above and is_narrow)
    return Estimate(value, standard_error, low, high, bound, is_determined)


def _held_scores(search: Search, point: Floats, inflation: float) -> dict[str, float]:
    """Rao's score test of each held parameter, with the free ones that are on no bound.

    The others may have made up for it so well that its score is modest. So a suspect is freed, and
    gets the root of the deviance if that is larger.
    """
    likelihood = search.likelihood
    inside = [i for i in search.free if search.lower[i] < point[i] < search.upper[i]]
    held = [index for index, parameter in enumerate(likelihood.parameters) if parameter.held]
    try:
        value, gradient, information = likelihood.evaluate(point, inside + held)
    except UndefinedError:
        return {}
    scores = {}
    for place, index in enumerate(held, start=len(inside)):
        moving = [*range(len(inside)), place]
        covariance = inverse_of(information[np.ix_(moving, moving)])
        score = -covariance[-1] @ gradient[moving] / math.sqrt(abs(covariance[-1, -1]))
        pulls_outwards = score < 0 and point[index] <= search.lower[index]
        size = 0.0 if pulls_outwards else abs(score)
        if _SUSPECT_SCORE < size < _CERTAIN_SCORE:
            wider = search._replace(free=[*search.free, index])
            with contextlib.suppress(UndefinedError):
                gain = value - by_scoring(wider, wider.within_bounds(point)).value
                size = max(size, math.sqrt(2 * max(gain, 0)))
        scores[likelihood.parameters[index].name] = float(size / math.sqrt(inflation))
    return scores


def _fineness(likelihood: Likelihood, values: Floats) -> Floats:
    """For each channel, the decay rate of its slowest mode. Coupled sensors keep their order."""
    model = likelihood.model
    if model.channels.members > 1:
        return np.arange(float(model.channels.members))
    rates = np.full(model.channels.groups, np.inf)
    is_visible = np.abs(model.loadings.values[:, 0]) > 1e-3
    np.minimum.at(rates, model.loadings.group[is_visible], model.modes_at(values).rates[is_visible])
    return rates


def _spectrum(likelihood: Likelihood, point: Floats, frequencies: Floats) -> Floats:
    """The density of the values themselves, scaled as S is: white noise of unit strength has 1."""
    times = likelihood.model.times
    channels = likelihood.model.channels
    bands = Bands(times.size)
    _, log_determinants = np.linalg.slogdet(bands.expected(likelihood.moments(point)))
    total = log_determinants.sum(axis=1)[1:] - 2 * channels.log_jacobian
    log_density = total / (channels.groups * channels.members) + math.log(times.step)
    angles = bands.frequencies[1:]
    if times.differenced:
        log_density -= 2 * np.log(2 * np.sin(angles / 2))
    return np.exp(np.interp(np.log(frequencies * times.step), np.log(angles), log_density))
