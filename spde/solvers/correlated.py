"""Paths that are correlated between modes, from independent sources.

The engines get what they always get: a path of β for each driven field and mode, which
`Problem.sigma` scales. With a factor F of the covariance, that of the mode m is Σ_n F_nm β_n/σ_m.

An exponential scheme needs each mode's own convolution of the β_n. All of those are sums of the
convolutions at a few rates, which are drawn together. For white noise with a dense covariance it is
quicker to factor the covariance of the convolutions themselves.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.model.colour import Colour, Profiles
from tfspde.spde.model.colour.covariances import Dense, Diagonal, LowRank
from tfspde.spde.model.problem import Problem
from tfspde.spde.noise.covariance import mean_decay
from tfspde.spde.noise.interface import Bookmark, Sampler, Streams, Window
from tfspde.spde.noise.joint import JointCirculantSampler, JointSampler, joint_sampler
from tfspde.spde.noise.rate_nodes import rate_nodes
from tfspde.spde.noise.roots import symmetric_root
from tfspde.spde.noise.timegrid import TimeGrid

# Intervals are mixed in blocks of a fixed size, so that a product's rounding does not depend on the
# batch or on the memory. A block has about so many numbers for each trajectory.
NUMBERS_A_BLOCK = 2**17
MOST_INTERVALS_A_BLOCK = 64
# Beyond this, a product over the axes is quicker to apply at all rates than as one matrix.
_MOST_MODES_MULTIPLIED_OUT = 2048
# As a share of the largest variance. A direction with less is not used to infer increments.
_UNINFORMATIVE = 1e-12


@dataclass(frozen=True)
class Mixture:
    """From some sources to the paths of one field."""

    sources: slice
    factors: tuple[Floats, ...]
    """Their Kronecker product has the shape (sources, modes). With none, a mode has one source."""
    weights: Floats
    """What each mode takes of the sources' paths at each rate; shape (rates, modes)."""

    def __call__(self, drawn: Floats) -> Floats:
        """From (trajectories, intervals, rates, sources) to (trajectories, intervals, modes)."""
        trajectories, intervals, rates, _ = drawn.shape
        values = drawn[..., self.sources]
        if len(self.factors) == 1 and values.shape[-1] < rates:
            # With few sources, each one's convolutions are formed first.
            convolved = values.mT.reshape(trajectories, -1, rates) @ self.weights
            by_source = convolved.reshape(trajectories, intervals, *self.factors[0].shape)
            return np.einsum("tisk,sk->tik", by_source, self.factors[0])

        after = 1
        for factor in reversed(self.factors):
            if after == 1:
                values = values.reshape(trajectories, -1, len(factor)) @ factor
            else:
                values = factor.T @ values.reshape(trajectories, -1, len(factor), after)
            after *= factor.shape[1]
        by_rate = values.reshape(trajectories, intervals, rates, -1)
        return np.einsum("tirk,rk->tik", by_rate, self.weights)


@dataclass(frozen=True)
class CorrelatedSampler:
    """A `Sampler` whose paths are linear in those of another, interval by interval."""

    sources: Sampler | JointSampler
    rates: int
    """At how many rates each source is drawn."""
    mixtures: Sequence[Mixture]
    """One for each driven field."""
    order: Integers
    """For each path, its place among the flattened modes of the driven fields."""
    of_increments: Callable[[], Sequence[tuple[Mixture, Mixture | None]]]
    """For each field, what gives its plain increments: a mixture of the sources, and perhaps one
    of further normals."""

    @property
    def method(self) -> str:
        return self.sources.method

    @property
    def grid(self) -> TimeGrid:
        return self.sources.grid

    @property
    def source_count(self) -> int:
        return int(max(mixture.sources.stop for mixture in self.mixtures))

    def mixed(self, drawn: Floats) -> Floats:
        """From what `sources` draws to the paths; both are (trajectories, intervals, paths)."""
        by_rate = drawn.reshape(*drawn.shape[:2], self.rates, -1)
        fields = np.concatenate([mixture(by_rate) for mixture in self.mixtures], axis=2)
        return fields.take(self.order, axis=2)

    def windows(
        self, normals: Streams, spare_bytes: float, bookmark: Bookmark | None = None
    ) -> Iterator[Window]:
        """The normals stay at their start. Up to a bookmark, the sources are drawn again."""
        normals = normals.copy()
        first = bookmark.interval if bookmark else 0
        drawn_whole = isinstance(self.sources, JointCirculantSampler)
        if not drawn_whole or self.rates * self.source_count <= len(self.order):
            done = 0
            for drawn, count in self._blocks(normals, spare_bytes):
                if done + count > first:
                    yield Window(self.mixed(drawn), range(max(first - done, 0), count))
                done += count
            return

        # The sources take more room than the paths, so only one trajectory's are held.
        paths = np.empty((len(normals), self.grid.size, len(self.order)))
        for number, trajectory in enumerate(paths):
            done = 0
            for drawn, count in self._blocks(normals.only(number), spare_bytes):
                trajectory[done : done + count] = self.mixed(drawn)[0, :count]
                done += count
        yield Window(paths, range(first, self.grid.size))

    def increments(self, normals: Streams, bridge: np.random.Generator) -> Iterator[Window]:
        """The plain increments of the noise whose convolutions `windows` gives for these normals.

        What the convolutions leave open is drawn from `bridge`.
        """
        mixtures = self.of_increments()
        for drawn, count in self._blocks(normals, math.inf):
            by_rate = drawn.reshape(*drawn.shape[:2], self.rates, -1)
            fields = []
            for known, unknown in mixtures:
                field = known(by_rate)
                if unknown is not None:
                    field += unknown(bridge.standard_normal(by_rate.shape))
                fields.append(field)
            yield Window(np.concatenate(fields, axis=2).take(self.order, axis=2), range(count))

    def _blocks(self, normals: Streams, spare_bytes: float) -> Iterator[tuple[Floats, int]]:
        """The sources in blocks of one size, each with how many of its intervals are used."""
        widest = self.rates * max(self.source_count, len(self.order))
        size = min(max(NUMBERS_A_BLOCK // widest, 1), MOST_INTERVALS_A_BLOCK, self.grid.size)
        block = np.zeros((len(normals), size, self.rates * self.source_count))
        filled = 0
        for drawn, rows in self.sources.windows(normals, spare_bytes):
            while rows:
                taken = rows[: size - filled]
                block[:, filled : filled + len(taken)] = drawn[:, taken.start : taken.stop]
                filled += len(taken)
                rows = rows[len(taken) :]
                if filled == size:
                    yield block, size
                    filled = 0
        if filled:
            yield block, filled


def factors_convolutions(problem: Problem) -> bool:
    """Whether the covariance of the convolutions is factored itself, with no further rates."""
    counts = problem.noise_counts
    is_uniform = math.lcm(*counts) == max(counts)
    if problem.shared_noise or not (problem.equation.noise.white and is_uniform):
        return False
    for field in problem.equation.driven_fields:
        colour = field.sigma
        if not isinstance(colour, Colour) or isinstance(colour, Profiles):
            return False
        if colour.independent(problem.space):
            return False
        sizes = [size for size, _ in colour.factor_shapes(problem.space, problem.modes)]
        if len(sizes) > 1 and math.prod(sizes) > _MOST_MODES_MULTIPLIED_OUT:
            return False
    return True


def correlated_sampler(
    problem: Problem, columns: Integers, independent: Callable[[Floats], Sampler]
) -> CorrelatedSampler:
    """The sampler of a problem whose noise is not independent.

    Args:
        problem: What is solved.
        columns: For each driven field and each mode, the number of its path.
        independent: Gives a sampler of independent paths, from their rates.
    """
    driven = problem.equation.driven
    order = np.argsort(columns.ravel())
    slices = _source_slices(problem)
    count = max(each.stop for each in slices)
    rates = problem.decay_rates[driven].reshape(len(driven), -1)
    longest = float(problem.time_grid.lengths.max())

    if problem.convolves_paths and factors_convolutions(problem):
        covariances = [problem.noise_covariances[n] for n in driven]
        fields = [
            _Convolved(covariance, exponents, sources)
            for covariance, exponents, sources in zip(
                covariances, rates * longest, slices, strict=True
            )
            if isinstance(covariance, Dense)
        ]
        mixtures = [field.mixture() for field in fields]
        given = functools.partial(_increments_given, fields, longest)
        return CorrelatedSampler(independent(np.zeros(count)), 1, mixtures, order, given)

    unconvolved = [_mixture(problem, n, sources) for n, sources in zip(driven, slices, strict=True)]
    if not (problem.convolves_paths or problem.shared_noise):
        same = functools.partial(_at_the_first_rate, unconvolved, 1)
        return CorrelatedSampler(independent(np.zeros(count)), 1, unconvolved, order, same)

    # Schemes that share their noise all draw the same sources, whatever they take of them.
    wanted = rates if problem.convolves_paths else np.zeros_like(rates)
    nodes = rate_nodes(rates.ravel(), longest, wanted.ravel())
    by_field = np.split(nodes.weights, len(driven), axis=1)
    mixtures = [
        dataclasses.replace(mixture, weights=mixture.weights * weights)
        for mixture, weights in zip(unconvolved, by_field, strict=True)
    ]
    sources = joint_sampler(problem.equation.noise, problem.time_grid, nodes.rates, count)
    first = functools.partial(_at_the_first_rate, unconvolved, len(nodes.rates))
    return CorrelatedSampler(sources, len(nodes.rates), mixtures, order, first)


def _source_slices(problem: Problem) -> list[slice]:
    """For each driven field. Those of the profiles come first, and are shared."""
    size = math.prod(problem.space.shape(problem.modes))
    colours = [field.sigma for field in problem.equation.driven_fields]
    shared = [len(colour.functions) for colour in colours if isinstance(colour, Profiles)]
    used = max(shared, default=0)
    slices = []
    for colour in colours:
        if isinstance(colour, Profiles):
            slices.append(slice(0, len(colour.functions)))
        else:
            slices.append(slice(used, used + size))
            used += size
    return slices


def _mixture(problem: Problem, field: int, sources: slice) -> Mixture:
    """That of the plain increments."""
    covariance = problem.noise_covariances[field]
    if covariance is None or isinstance(covariance, Diagonal):
        return Mixture(sources, (), np.ones((1, sources.stop - sources.start)))
    return Mixture(sources, covariance.factors, _to_unit_variance(covariance))


def _to_unit_variance(covariance: Dense | LowRank) -> Floats:
    """As the weights of one rate. A mode with no noise gets a path of zeros."""
    deviations = np.sqrt(covariance.variances)
    return 1 / np.where(deviations > 0, deviations, np.inf)[None]


def _at_the_first_rate(mixtures: Sequence[Mixture], rates: int) -> list[tuple[Mixture, None]]:
    """Which is 0, so that its paths are the increments."""
    first = np.eye(rates, 1)
    return [(dataclasses.replace(each, weights=first * each.weights), None) for each in mixtures]


@dataclass(frozen=True)
class _Convolved:
    """White noise with a dense covariance Q, convolved over intervals of one length h.

    With z = rate·h, the convolutions of two modes have the covariance h·Q_mn·mean_decay(z_m + z_n).
    """

    covariance: Dense
    exponents: Floats
    """Each mode's z."""
    sources: slice

    @property
    def deviations(self) -> Floats:
        """Of each mode's convolution, over that of its increment."""
        return np.sqrt(mean_decay(2 * self.exponents))

    def scaled_covariance(self) -> Floats:
        """That of the convolutions over h, scaled to have the diagonal of Q."""
        overlaps = mean_decay(np.add.outer(self.exponents, self.exponents))
        return self.covariance.matrix * overlaps / np.outer(self.deviations, self.deviations)

    def mixture(self) -> Mixture:
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = self.scaled_covariance()
        if not np.isfinite(scaled).all():
            raise OverflowError("a mode grows beyond what float64 can hold")
        weights = self.deviations * _to_unit_variance(self.covariance)
        return Mixture(self.sources, (symmetric_root(scaled),), weights)


def _increments_given(fields: Sequence[_Convolved], length: float) -> list[tuple[Mixture, Mixture]]:
    """The mean of the increments given the convolutions, and what is left to chance."""
    mixtures = []
    for field in fields:
        matrix = field.covariance.matrix
        variances, vectors = np.linalg.eigh(field.scaled_covariance())
        least = _UNINFORMATIVE * variances[-1] or 1.0
        inverse_root = (vectors / np.sqrt(np.maximum(variances, least))) @ vectors.T
        with_increments = (mean_decay(field.exponents) / field.deviations)[:, None] * matrix
        known = inverse_root @ with_increments
        unknown = math.sqrt(length) * symmetric_root(matrix - known.T @ known)
        weights = _to_unit_variance(field.covariance)
        mixtures.append(
            (Mixture(field.sources, (known,), weights), Mixture(field.sources, (unknown,), weights))
        )
    return mixtures
