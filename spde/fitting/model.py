"""The mean and the covariance of the channels, as sums over the modes."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.evolution import Evolution
from tfspde.spde.fitting.channels import Channels, Loadings
from tfspde.spde.fitting.moving_walls import MovingWalls
from tfspde.spde.fitting.record import Times
from tfspde.spde.fitting.responses import Covariances, Responses
from tfspde.spde.noise.covariance import Noise

INNER, MIDDLE, OUTER = range(3)
"""The shells of a level's modes: those of a quarter of the level, of half of it, and the rest."""
MAX_SHELL_RATIO = 0.9
"""If the outer shell has more than this share of the middle one's variance, the sum may diverge."""

# Beyond the slowest few, a mode's moments are interpolated in the logarithm of its rate.
_EXACT_MODES = 16
_LOG_SPACING = 0.35
_STENCIL = 8
_MOST_WITHOUT_INTERPOLATION = 48
# Below so many entries a dense matrix is faster than a sparse one.
_SMALL_MATRIX = 10_000


class UndefinedError(ArithmeticError):
    """The model has no likelihood at these parameters. The message says why."""


@dataclass(frozen=True)
class Modes:
    """A linear equation in its eigenbasis, at one value of the parameters. Arrays are flat."""

    noise: Noise
    evolution: Evolution
    rates: Floats
    variances: Floats
    """The squares of σ."""
    forcing: Floats
    initial: Floats
    velocity: Floats
    initial_variances: Floats
    integrated_slope: float = 0.0
    measurement_noise: float = 0.0
    """The deviation of an independent error in every value."""
    offset: Floats | float = 0.0
    """What is added to the modes' sum, at all sensors or at each."""
    moving_walls: MovingWalls | None = None
    """The rest holds the boundary values as they are at the time 0, and this their changes."""


class Part(NamedTuple):
    """A term of the channels' covariance."""

    weights: Floats
    """Of each kind of series in it, with the shape (groups, members, members, kinds)."""
    covariances: Covariances


class Moments(NamedTuple):
    parts: list[Part]
    mean: Floats | None
    """Of the shape (size, groups, members). None stands for 0."""
    shell_ratio: float = 0.0


@dataclass(frozen=True, eq=False)
class Model:
    modes_at: Callable[[Floats], Modes]
    """From the parameters' values. It raises `UndefinedError` for those that are not allowed."""
    channels: Channels
    loadings: Loadings
    known_start: bool
    """Whether the modes start from their initial data at the time 0, or have run for ever."""
    shells: Integers | None = None
    """Given if the modes stand for infinitely many. The outer shell then carries all beyond it."""
    rings: bool = False
    """Whether they swing with hardly any damping, so that their stationary variance is huge."""

    @functools.cached_property
    def times(self) -> Times:
        times = self.channels.record.times
        return times if self.known_start else dataclasses.replace(times, first=0.0)

    def moments(self, values: Floats) -> Moments:
        modes = self.modes_at(values)
        may_grow = self.known_start and modes.evolution.ordinary
        if modes.rates.min() < 0 and not may_grow:
            raise UndefinedError(f"a mode grows, with the rate {-modes.rates.min():.3g}")
        rates, spread = self._kinds(modes)
        responses = self._responses(
            Responses(
                modes.noise,
                modes.evolution,
                tuple(rates.tolist()),
                modes.integrated_slope,
                self.times,
                self.known_start,
            )
        )
        rows = responses.covariances.rows
        assert rows is not None
        if not np.isfinite(rows[:, 0]).all():
            raise UndefinedError("a mode has no finite variance")

        variances, shell_ratio = self._with_far_modes(modes.variances, spread @ rows[:, 0])
        parts = [Part(self._weights(variances, spread), responses.covariances)]
        if self.known_start and modes.initial_variances.any():
            decay = responses.means.initial[:, None]
            weights = self._weights(modes.initial_variances, spread)
            parts.append(Part(weights, Covariances(None, decay, decay / 2)))
        if modes.measurement_noise:
            weights = modes.measurement_noise**2 * self.channels.noise_gains[..., None]
            parts.append(Part(weights, self._white))
        return Moments(parts, self._mean(modes, responses, spread), shell_ratio)

    @functools.cached_property
    def _responses(self) -> Callable[[Responses], Responses]:
        """Gives an equal earlier one, with what it has worked out. Many parameters only weigh."""
        return functools.lru_cache(maxsize=4)(lambda responses: responses)

    @functools.cached_property
    def _white(self) -> Covariances:
        row = np.zeros((1, self.times.size))
        row[0, :2] = (2, -1) if self.times.differenced else (1, 0)
        return Covariances(row)

    def _kinds(self, modes: Modes) -> tuple[Floats, Any]:
        """The rates at which moments are worked out, and the matrix from those to the modes."""
        swings = modes.evolution.order > 1
        if len(modes.rates) == 1:
            return modes.rates, np.ones((1, 1))
        if swings or len(modes.rates) <= _MOST_WITHOUT_INTERPOLATION:
            rates, kind = np.unique(modes.rates, return_inverse=True)
            return rates, np.eye(len(rates))[kind]
        return _interpolation(modes.rates)

    def _with_far_modes(self, variances: Floats, unit_variances: Floats) -> tuple[Floats, float]:
        """Under a power law, the variances of ever further shells are a geometric sequence."""
        if self.shells is None:
            return variances, 0.0
        by_shell = np.bincount(self.shells, variances * unit_variances, minlength=OUTER + 1)
        ratio = by_shell[OUTER] / by_shell[MIDDLE] if by_shell[MIDDLE] > 0 else 0.0
        factor = 1 / (1 - min(ratio, MAX_SHELL_RATIO))
        return np.where(self.shells == OUTER, factor * variances, variances), float(ratio)

    def _weights(self, variances: Floats, spread: Any) -> Floats:
        members = self.channels.members
        weights = _product(self._products, variances, spread)
        return weights.reshape(self.channels.groups, members, members, -1)

    def _mean(self, modes: Modes, responses: Responses, spread: Any) -> Floats | None:
        channels = self.channels
        sources = {"forcing": modes.forcing}
        if self.known_start:
            sources |= {"initial": modes.initial, "velocity": modes.velocity}
        terms = []
        for name, coefficients in sources.items():
            if coefficients.any():
                amplitudes = _product(self._amplitudes, coefficients, spread)
                term = getattr(responses.means, name).T @ amplitudes.T
                terms.append(term.reshape(-1, channels.groups, channels.members))
        if np.any(modes.offset) and not self.times.differenced:
            offset = channels.of(modes.offset * np.ones(len(channels.points)))
            terms.append(np.broadcast_to(offset, (self.times.size, *offset.shape)))
        if modes.moving_walls:
            terms.append(self._of_walls(modes.moving_walls, np.array(responses.rates), spread))
        return functools.reduce(np.add, terms) if terms else None

    def _of_walls(self, walls: MovingWalls, rates: Floats, spread: Any) -> Floats:
        channels = self.channels
        times = channels.record.times
        mean = channels.of(walls.changes(times.points) @ walls.at_sensors)
        to_changes, to_slopes = walls.responses(rates, times)
        for term in range(len(walls.sources)):
            fed = _product(self._amplitudes, walls.sources[term], spread)
            drawn = _product(self._amplitudes, walls.coefficients[term], spread)
            mean += (to_changes[:, term] @ fed.T - to_slopes[:, term] @ drawn.T).reshape(mean.shape)
        return times.as_seen(mean, axis=0)

    @functools.cached_property
    def _amplitudes(self) -> Any:
        """From the modes to the channels."""
        return self._by_group(self.loadings.values)

    @functools.cached_property
    def _products(self) -> Any:
        """From the modes' variances to the entries of the groups' covariances."""
        values = self.loadings.values
        return self._by_group((values[:, :, None] * values[:, None]).reshape(len(values), -1))

    def _by_group(self, by_mode: Floats) -> Any:
        groups = self.channels.groups
        if groups == 1:
            return by_mode.T
        places = (self.loadings.group, np.arange(len(by_mode)))
        matrix = scipy.sparse.csr_array((by_mode[:, 0], places), shape=(groups, len(by_mode)))
        return matrix.toarray() if math.prod(matrix.shape) < _SMALL_MATRIX else matrix


def _product(from_modes: Any, factors: Floats, spread: Any) -> Floats:
    """from_modes · diag(factors) · spread, where either matrix may be sparse."""
    result = from_modes @ (spread * factors[:, None])
    return result.toarray() if scipy.sparse.issparse(result) else np.ascontiguousarray(result)


def _interpolation(rates: Floats) -> tuple[Floats, Any]:
    """Lagrange's, on a lattice in log(rate). The slowest modes, and those at rest, stay exact."""
    threshold = max(np.partition(rates, _EXACT_MODES)[_EXACT_MODES], 0)
    is_exact = (rates < threshold) | (rates <= 0)
    exact_rates, exact_kind = np.unique(rates[is_exact], return_inverse=True)
    columns = np.zeros((len(rates), _STENCIL), int)
    entries = np.zeros((len(rates), _STENCIL))
    columns[is_exact, 0] = exact_kind
    entries[is_exact, 0] = 1

    places = np.log(rates[~is_exact]) / _LOG_SPACING
    lowest = np.floor(places).astype(int) - (_STENCIL // 2 - 1)
    origin = lowest.min(initial=np.iinfo(int).max) if len(places) else 0
    count = lowest.max() - origin + _STENCIL if len(places) else 0
    columns[~is_exact] = len(exact_rates) + (lowest - origin)[:, None] + np.arange(_STENCIL)
    from_middle = places - lowest - (_STENCIL - 1) / 2
    entries[~is_exact] = np.vander(from_middle, _STENCIL) @ _lagrange_coefficients()

    kinds = np.concatenate([exact_rates, np.exp((origin + np.arange(count)) * _LOG_SPACING)])
    starts = np.arange(len(rates) + 1) * _STENCIL
    layout = (entries.ravel(), columns.ravel(), starts)
    return kinds, scipy.sparse.csr_array(layout, shape=(len(rates), len(kinds)))


@functools.cache
def _lagrange_coefficients() -> Floats:
    return np.linalg.inv(np.vander(np.arange(_STENCIL) - (_STENCIL - 1) / 2))
