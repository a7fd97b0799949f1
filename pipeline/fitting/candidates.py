"""The channels of a study's data, and the models between which the data decide.

Simulated fields end at the study's modes, and measured ones do not. Simulated series start from
the study's initial data, and measured ones have mostly run for long.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.fitting.diagonal import DiagonalStudy
from tfspde.pipeline.fitting.method import takes_exact
from tfspde.pipeline.study.mode_counts import attributes_of_shapes
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.workflows.in_process import prepare_domain
from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.fitting import channels as sensors
from tfspde.spde.fitting.channels import Channels
from tfspde.spde.fitting.model import INNER, MIDDLE, OUTER, Model, Modes
from tfspde.spde.fitting.record import Record
from tfspde.spde.space.box import Box
from tfspde.spde.space.domains.meshed import Meshed
from tfspde.spde.space.interface import Space

# The modes that stand for all: on a grid so many for each interval, by the dimension.
_MODES_AN_INTERVAL = (8, 4, 4)
_MAX_GRID_MODES = 2**18
_LEAST_MODES = 16
# Otherwise about so many in all; fewer where a mesh must be solved for them.
_MODES_OF_A_BOX = 1024
_MODES_OF_A_DOMAIN = 256
_MODES_A_SENSOR = 4
# However many sensors there are. A finer basis takes minutes.
_FINEST_MESHED_LEVEL = 32
# Each mode of a wave is worked out by itself, at every time.
_MAX_SWINGING_VALUES = 2**19
_MAX_PRODUCTS = 2**25
# A level with functions enough to tell a wall from the inside.
_FEW_MODES = 2
_COMPARED_SENSORS = 32
_SAME_START = 1e-5


@dataclass(frozen=True)
class Candidates:
    models: list[Model]
    exact: bool


@dataclass(frozen=True)
class Setting:
    study: DiagonalStudy
    first: Modes
    """At the start of the search."""
    starts: tuple[bool, ...]
    """Whether the start is known, in each model that is tried."""
    modes_at: Callable[[DiagonalStudy, Floats], Modes]
    method: str
    rings: bool


def useful_sensors(record: Record, points: Floats, space: Space) -> tuple[Record, Floats]:
    if not space.dimension:
        return record, points
    low, high = np.transpose(space.bounds)
    # Coordinates that were rounded may lie just beyond a wall.
    nudged = points + 1e-6 * ((low + high) / 2 - points)
    outside = ~(space.contains(points) | space.contains(nudged))
    if outside.any():
        raise InputError(
            f"the data have values at {points[outside][0].tolist()}, outside the study's domain; "
            "give the places in its units"
        )
    points = np.where(space.contains(points)[:, None], points, nudged)
    useful = sensors.informative_sensors(record, points, space, _FEW_MODES)
    if not useful.any():
        raise InputError("the data have no sensor with two values inside the domain")
    return Record(record.times, record.values[:, :, useful]), points[useful]


def starts_as_the_study(record: Record, study: DiagonalStudy, first: Modes) -> bool:
    """Whether the data have the study's initial values at the time 0."""
    some = slice(None, None, max(1, len(study.points) // _COMPARED_SENSORS))
    functions = sensors.basis_at(study.space, study.level, study.points[some])
    expected = first.initial @ functions + np.broadcast_to(first.offset, len(study.points))[some]
    errors = np.abs(record.values[:, 0, some] - expected)
    errors = errors[~np.isnan(errors)]
    tolerance = _SAME_START * np.nanstd(record.values)
    return bool(record.times.first == 0 and errors.size and errors.max() < tolerance)


def candidates_for(record: Record, setting: Setting) -> Candidates:
    study = setting.study
    points = study.points
    if not study.space.dimension:
        return _candidates(setting, Channels(record, points), None)

    is_random = setting.first.variances + setting.first.initial_variances > 0
    kept = np.flatnonzero(is_random)
    walls = setting.first.moving_walls
    shapes = walls.at_sensors if walls else np.empty((0, len(points)))
    channels = sensors.in_the_span(record, points, study.space, study.level, kept, shapes)
    if channels:
        return _candidates(setting, channels, None)

    on_grid = None
    combinations = math.prod(len(np.unique(coordinates)) for coordinates in points.T)
    is_grid = isinstance(study.space, Box) and 1 < len(points) == combinations
    if is_grid:
        fine = _for_a_grid(setting, record)
        channels = sensors.on_a_grid(record, points, fine.space, fine.modes[-1])
        on_grid = _candidates(setting, channels, fine) if channels else None
    # A grid's channels mix the gaps of its sensors, which the exact likelihood cannot follow.
    if on_grid and not (record.has_partial_gaps and len(points) <= sensors.MAX_COUPLED):
        return on_grid
    channels = sensors.as_one_group(record, points)
    coupled = _candidates(setting, channels, _for_a_group(setting, channels))
    return on_grid if on_grid and not coupled.exact else coupled


def _candidates(setting: Setting, channels: Channels, fine: Study | None) -> Candidates:
    """`fine` has a level for each shell, and stands for all modes. The study's are tried too."""
    study = setting.study
    levels: list[tuple[DiagonalStudy, Integers | None]] = []
    size = math.prod(study.space.shape(study.level))
    if fine is None or size * channels.members**2 <= _MAX_PRODUCTS:
        levels.append((DiagonalStudy(study.study, channels.points), None))
    if fine is not None:
        prepare_domain(fine)
        levels.insert(0, (DiagonalStudy(fine, channels.points), _shells(fine)))

    models = []
    for level, shells in levels:
        loadings = channels.loadings(level.space, level.level)
        modes_at = functools.partial(setting.modes_at, level)
        for known in setting.starts:
            models.append(Model(modes_at, channels, loadings, known, shells, setting.rings))
    return Candidates(models, takes_exact(models, setting.method))


def _for_a_grid(setting: Setting, record: Record) -> Study:
    """The modes are a multiple of the intervals, so the outer shell meets all channels alike."""
    space = setting.study.space
    intervals = []
    for coordinates, (low, high) in zip(setting.study.points.T, space.bounds, strict=True):
        distinct = np.unique(coordinates)
        spacing = np.ptp(distinct) / (len(distinct) - 1) if len(distinct) > 1 else (high - low) / 2
        intervals.append(min(round((high - low) / spacing), len(distinct) + 1))
    most = _MAX_GRID_MODES if space.dimension > 1 else _MAX_PRODUCTS // intervals[0]
    if setting.first.evolution.order > 1:
        most = _MAX_SWINGING_VALUES // record.times.count
    factor = _MODES_AN_INTERVAL[space.dimension - 1]
    while factor > 2 and factor**space.dimension * math.prod(intervals) > most:
        factor //= 2
    counts = [count * max(factor, 2 * math.ceil(_LEAST_MODES / 2 / count)) for count in intervals]
    return _with_shells(setting.study.study, counts)


def _for_a_group(setting: Setting, channels: Channels) -> Study:
    study = setting.study.study
    dimension = study.space.dimension
    count = _MODES_OF_A_DOMAIN if study.domain else _MODES_OF_A_BOX
    if setting.first.evolution.order > 1:
        count = min(count, _MAX_SWINGING_VALUES // channels.record.times.count)
    count = max(count, _MODES_A_SENSOR * channels.members)
    if study.domain:
        level = min(4 * math.ceil(count ** (1 / dimension) / 4), study.domain.max_modes)
        if isinstance(study.space, Meshed):
            level = min(level, _FINEST_MESHED_LEVEL)
        return _with_shells(study, [level] * dimension)
    density = (count / math.prod(study.lengths)) ** (1 / dimension)
    counts = [min(4 * math.ceil(density * length / 4), count) for length in study.lengths]
    return _with_shells(study, counts)


def _with_shells(study: Study, counts: list[int]) -> Study:
    shapes = [tuple(max(count // share, 1) for count in counts) for share in (4, 2, 1)]
    return study.replace(**attributes_of_shapes(shapes), steps=study.steps[-1:])


def _shells(study: Study) -> Integers:
    space = study.space
    inner, middle, outer = study.modes
    shells = np.full(space.shape(outer), OUTER)
    shells[space.within(middle)] = MIDDLE
    shells[space.within(inner)] = INNER
    return shells.ravel()
