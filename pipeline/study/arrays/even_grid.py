"""Moving values to an even grid that includes both ends of every side.

That is the one form which the solver projects and a store keeps. Values at any other points stand
for the cubic spline through them. It is sampled on an even grid so fine that the spline through
the samples is the same field, and what difference remains is measured and reported.
"""

import math
from typing import Any

import numpy as np

from tfspde.pipeline.study.arrays.gridded import MAX_ARRAY_VALUES, Gridded, Target, check_size
from tfspde.spde.arrays import Floats

# Coordinates are often printed with few digits, so they may be off by this share of a step.
_ROUNDING = 1e-3
# An end point is also at the wall if it is within this share of the side.
_AT_WALL = 1e-6
# A gap at a wall counts as one step if it is within this share of the step beside it.
_STEP_SLACK = 0.05
# A cell's centre is half a step from the wall, and somewhat more where the cells grow towards it.
_MAX_CENTRE_GAP = 0.75
# Across a periodic wall, a gap may be this many times the widest between the points.
_MAX_WRAP_GAP = 1.5
# Towards a wall, a field may be this many times as steep as over its last three steps. That leaves
# a smooth field alone, and stops the cubic through noisy values from shooting off.
_MAX_STEEPENING = 2.0
# A spline may pass its two nearest values by this share of the values' range. At a jump on an even
# grid it does so by 0.11.
_MAX_OVERSHOOT = 0.25
# A tenth of the error at which a run warns of rough data.
_TOLERANCE = 1e-7
# The intervals a side at which refining stops, by dimension.
_MAX_INTERVALS = (2**15, 1024, 128)
# The values to interpolate at once. A spline takes several times the memory of its values.
_BLOCK_VALUES = 2**20
# The points around a periodic wall whose fourth differences tell if a field is smooth there.
_SEAM_POINTS = 8
# One reading is plainly the smoother if those are below this share of the other's.
_SEAM_CONTRAST = 0.1


def on_even_grid(gridded: Gridded, target: Target) -> tuple[Floats, float]:
    """The values on an even grid, and the relative L2 error that moving them there has made.

    Values that are on such a grid already are returned as they are.
    """
    values = gridded.values
    error = 0.0
    if values.ndim != len(target.axes):
        return values, error  # The study's rules report the shape.
    for number, axis in enumerate(target.axes):
        lines = np.moveaxis(values, number, 0)
        if axis in gridded.coordinates:
            points, lines = _sorted(axis, gridded.coordinates[axis], lines)
            side = target.bounds[number] if target.bounds else (points[0], points[-1])
            lines, axis_error = _along(axis, points, lines, side, target)
            error += axis_error
        elif axis in target.periodic and _lacks_right_end(lines):
            lines = np.concatenate([lines, lines[:1]])
        values = np.moveaxis(lines, 0, number)
    return values, error


def covers(points: Floats, low: float, high: float, periodic: bool) -> bool:
    """Whether these increasing points were meant for a side from `low` to `high`.

    They may stop short of its ends as cell centres do, or by one step.
    """
    if len(points) < 2:
        return False
    gaps = _wall_gaps(points, low, high)
    if gaps.min() < 0:
        return False
    steps = np.diff(points)
    if periodic:
        return bool(gaps.sum() <= _MAX_WRAP_GAP * steps.max())
    shares = gaps / steps[[0, -1]]
    are_centres = ((shares > 0) & (shares <= _MAX_CENTRE_GAP)).all()
    are_whole_steps = ((shares == 0) | (np.abs(shares - 1) <= _STEP_SLACK)).all()
    return bool(are_centres or are_whole_steps)


def _sorted(axis: str, points: Floats, lines: Floats) -> tuple[Floats, Floats]:
    if not np.isfinite(points).all():
        raise ValueError(f"its coordinate {axis} holds NaN or infinite values")
    if (np.diff(points) > 0).all():
        return points, lines
    order = np.argsort(points)
    points = points[order]
    repeated = points[1:][np.diff(points) == 0]
    if len(repeated):
        raise ValueError(f"it has {axis} = {repeated[0]:g} more than once; keep one")
    return points, lines[order]


def _is_even(points: Floats) -> bool:
    steps = np.diff(points)
    return bool(np.allclose(steps, steps[:1], rtol=_ROUNDING, atol=0))


def _wall_gaps(points: Floats, low: float, high: float) -> Floats:
    """How far the points stop short of each wall: 0 if they reach it, negative if they pass it."""
    gaps = np.array([points[0] - low, high - points[-1]])
    end_steps = np.diff(points)[[0, -1]]
    rounding = np.maximum(_ROUNDING * end_steps, _AT_WALL * (high - low))
    return np.where(np.abs(gaps) <= rounding, 0.0, gaps)


def _along(
    axis: str, points: Floats, lines: Floats, side: tuple[float, float], target: Target
) -> tuple[Floats, float]:
    """Move `lines`, whose first axis runs over `points`, to an even grid along that axis."""
    low, high = side
    periodic = axis in target.periodic
    if not target.bounds:
        # Coefficients, or a study whose domain has a mistake.
        if not _is_even(points):
            raise ValueError(f"its coordinate {axis} must be evenly spaced")
        return lines, 0.0
    if not covers(points, low, high, periodic):
        raise ValueError(
            f"it has {axis} from {points[0]:g} to {points[-1]:g}; it must span {low:g} to "
            f"{high:g}, or stop short of that by one step, or by half a step at both ends"
        )
    if _is_even(points) and not _wall_gaps(points, low, high).any():
        return lines, 0.0

    is_missing = np.isnan(lines)
    columns = _filled(lines).reshape(len(points), -1)
    _refuse_overshoot(axis, points, columns)
    knots, columns = _with_walls(points, columns, side, periodic)
    error = 0.0
    if not _is_even(knots):
        most = min(
            max(_MAX_INTERVALS[lines.ndim - 1], 2 * len(points)),
            max(MAX_ARRAY_VALUES // columns.shape[1] - 1, len(points)),
        )
        # Twice as many intervals as cells have every centre as a point, and so make no error.
        columns, error = _refined(knots, columns, side, min(2 * len(points), most), most)
    moved = columns.reshape(-1, *lines.shape[1:])
    if is_missing.any():
        _mark_missing(axis, moved, is_missing, (points - low) / (high - low))
    return moved, error


def _filled(lines: Floats) -> Floats:
    """With the nearest value in place of each NaN, as the projection on a domain has it."""
    is_missing = np.isnan(lines)
    if not is_missing.any():
        return lines
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(is_missing, return_distances=False, return_indices=True)
    return lines[tuple(nearest)]


def _mark_missing(axis: str, moved: Floats, is_missing: np.ndarray, shares: Floats) -> None:
    """Put NaN back where it was, so that the study can check that it is outside the domain.

    `shares` are the points that were given, as shares of the side.
    """
    places = shares * (len(moved) - 1)
    rows = np.rint(places).astype(int)
    if not np.allclose(places, rows, rtol=0, atol=_STEP_SLACK):
        raise ValueError(
            f"it holds NaN, and its points along {axis} are uneven; "
            "give values outside the domain too, or use an even grid"
        )
    moved[rows] = np.where(is_missing, np.nan, moved[rows])


def _spline(points: Floats, columns: Floats, ends: str = "not-a-knot") -> Any:
    # Unlike `make_interp_spline` it calls no BLAS, so the digest is the same on other processors.
    from scipy.interpolate import CubicSpline

    return CubicSpline(points, columns, bc_type=ends)


def _blocks(columns: Floats, rows: int) -> list[slice]:
    """Ranges of columns, each small enough to interpolate to this many rows at once."""
    width = max(1, _BLOCK_VALUES // rows)
    return [slice(start, start + width) for start in range(0, columns.shape[1], width)]


def _refuse_overshoot(axis: str, points: Floats, columns: Floats) -> None:
    """Raise ValueError if the spline swings far from the values because the points are uneven.

    That happens where close points give a steep slope and the next point is far away.
    """
    if _is_even(points):
        return
    counted = np.arange(len(points), dtype=float)
    allowed = _MAX_OVERSHOOT * np.ptp(columns) + _TOLERANCE * np.abs(columns).max()
    for block in _blocks(columns, len(points)):
        overshoots = _overshoots(points, columns[:, block])
        if overshoots.max() <= allowed:
            continue
        # A spline through noise overshoots on an even grid too, and that is accepted.
        if overshoots.max() > 2 * _overshoots(counted, columns[:, block]).max():
            worst = overshoots.argmax()
            raise ValueError(
                f"between {axis} = {points[worst]:g} and {points[worst + 1]:g} the spline through "
                f"its points would pass their values by {overshoots.max():.2g}; add points there, "
                "or join them by straight lines on an even grid, as numpy.interp does"
            )


def _overshoots(points: Floats, columns: Floats) -> Floats:
    """For each interval, the most by which a spline leaves the range of the values at its ends."""
    spline = _spline(points, columns)
    lower = np.minimum(columns[:-1], columns[1:])
    upper = np.maximum(columns[:-1], columns[1:])
    overshoots = np.zeros(len(points) - 1)
    for share in (0.25, 0.5, 0.75):
        inside = spline(points[:-1] + share * np.diff(points))
        beyond = np.maximum(inside - upper, lower - inside)
        overshoots = np.maximum(overshoots, beyond.max(axis=1))
    return overshoots


def _with_walls(
    points: Floats, columns: Floats, side: tuple[float, float], periodic: bool
) -> tuple[Floats, Floats]:
    """The points and the values, with a row added at each wall that they do not reach."""
    low, high = side
    low_gap, high_gap = _wall_gaps(points, low, high)
    if not low_gap and not high_gap:
        return points, columns
    if periodic:
        at_low = _at_periodic_wall(points, columns, side)
        at_high = at_low
    else:
        at_low = _continued(points, columns, low)
        at_high = _continued(-points[::-1], columns[::-1], -high)
    if low_gap:
        points = np.r_[low, points]
        columns = np.vstack([at_low, columns])
    if high_gap:
        points = np.r_[points, high]
        columns = np.vstack([columns, at_high])
    return points, columns


def _at_periodic_wall(points: Floats, columns: Floats, side: tuple[float, float]) -> Floats:
    low, high = side
    low_gap, high_gap = _wall_gaps(points, low, high)
    if not low_gap:
        return columns[0]
    if not high_gap:
        return columns[-1]
    one_period = np.r_[points, points[0] + (high - low)]
    values = []
    for block in _blocks(columns, len(points)):
        closed = np.vstack([columns[:, block], columns[0, block]])
        values.append(_spline(one_period, closed, "periodic")(high))
    return np.concatenate(values)


def _continued(points: Floats, columns: Floats, wall: float) -> Floats:
    """The spline's values at a wall that lies before the first point."""
    blocks = _blocks(columns, len(points))
    values = np.concatenate([_spline(points, columns[:, block])(wall) for block in blocks])
    slopes = np.diff(columns[:4], axis=0) / np.diff(points[:4])[:, None]
    reach = _MAX_STEEPENING * np.abs(slopes).max(axis=0) * abs(points[0] - wall)
    return np.clip(values, columns[0] - reach, columns[0] + reach)


def _refined(
    knots: Floats, columns: Floats, side: tuple[float, float], intervals: int, most: int
) -> tuple[Floats, float]:
    """Samples of the spline, and their error. `intervals` doubles until it is small, or `most`."""
    while True:
        check_size((intervals + 1) * columns.shape[1])
        samples, error = _resampled(knots, columns, np.linspace(*side, intervals + 1))
        if error <= _TOLERANCE or intervals >= most:
            return samples, error
        intervals = min(2 * intervals, most)


def _resampled(knots: Floats, columns: Floats, grid: Floats) -> tuple[Floats, float]:
    """The spline's values on `grid`, and its relative L2 distance from the spline through those.

    The distance is taken within every interval of the knots, so a feature that falls between the
    points of `grid` counts too.
    """
    edges = np.union1d(knots, grid)
    middles = (edges[:-1] + edges[1:]) / 2
    widths = np.diff(edges)
    samples = np.empty((len(grid), columns.shape[1]))
    squared_distance = 0.0
    squared_norm = 0.0
    for block in _blocks(columns, len(middles)):
        spline = _spline(knots, columns[:, block])
        samples[:, block] = spline(grid)
        exact = spline(middles)
        miss = _spline(grid, samples[:, block])(middles) - exact
        squared_distance += float(widths @ np.square(miss).sum(axis=1))
        squared_norm += float(widths @ np.square(exact).sum(axis=1))
    return samples, math.sqrt(squared_distance / squared_norm) if squared_norm else 0.0


def _lacks_right_end(lines: Floats) -> bool:
    """Whether periodic values without coordinates plainly stop one step before the right end.

    They do if the field is smooth across the wall when read so, and has a jump there otherwise.
    """
    if len(lines) < _SEAM_POINTS:
        return False
    if np.abs(lines[-1] - lines[0]).max() <= _AT_WALL * np.ptp(lines):
        return False
    half = _SEAM_POINTS // 2

    def roughness(before_wall: Floats) -> float:
        seam = np.concatenate([before_wall[-half:], lines[:half]])
        return float(np.abs(np.diff(seam, 4, axis=0)).max())

    return roughness(lines) < _SEAM_CONTRAST * roughness(lines[:-1])
