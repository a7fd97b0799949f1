"""A recursive filter that turns columns of normals into correlated noise, in place.

Each column has a state of some numbers. At each row, with that row's normal as the input,

    number ← pole·number + (the input at the depth 0, and else the number before it, as it was)

and the row becomes weights·state. The last `TAPS` numbers have the pole 0, so they are the latest
inputs. A *group* is 8 neighbouring columns, which are the lanes. Its normals are copied to a small
*tile*, and a few numbers of the state at a time stay in registers while they pass down that tile.
Meanwhile the next group is fetched, as its rows lie too far apart for the processor to foresee.
"""

from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import COMPILED, inlined, kernel
from tfspde.spde.kernels.simd import (
    ROW,
    constant_row,
    entry,
    load_row,
    multiply_add,
    prefetch_to_read,
    spread_row,
    store,
)

TAPS = 6
"""As `noise.exponentials` has them. They are taken three at a time."""

_TILE_ROWS = 32
# Offsets in the tile: of the inputs, which follow the latest earlier ones, of the sums that become
# the noise, and of what one depth hands to the next.
_INPUTS = TAPS * ROW
_SUMS = _INPUTS + _TILE_ROWS * ROW
_HANDED_ON = _SUMS + _TILE_ROWS * ROW
_TILE_SIZE = _HANDED_ON + _TILE_ROWS * ROW
_AT_ONCE = 4
_LINE_BYTES = 64


class ColumnFilter(NamedTuple):
    poles: Floats
    depths: Integers
    weights: Floats
    """Shape (groups, numbers, 8), or (1, numbers, 8) if all groups have the same."""


def filter_columns(
    column_filter: ColumnFilter,
    before: Floats,
    after: Floats,
    sheets: Floats,
    rows: int,
    part: range,
) -> None:
    """Filter the first `rows` of some groups. Other threads may do other groups meanwhile.

    Args:
        column_filter: What is applied to each sheet.
        before: The states; shape (sheets, groups, numbers, 8).
        after: Where the new ones go.
        sheets: Normals, which become the noise; shape (sheets, rows, columns).
        rows: How many of the rows are in use.
        part: The groups of each sheet that are filtered.
    """
    if not COMPILED:
        _filter_plainly(column_filter, before, after, sheets[:, :rows], part)
        return
    poles, depths, weights = column_filter
    # Those that hand something on are taken one by one, and so are any left over.
    recursive = len(poles) - TAPS
    deepest = int(depths[:recursive].max(initial=0))
    chained = deepest + 1 if deepest else 0
    singles = chained + (recursive - chained) % _AT_ONCE
    room = np.zeros(_TILE_SIZE + ROW)
    tile = room[-room.ctypes.data % _LINE_BYTES // room.itemsize :]
    _filter(
        poles, depths, weights, singles, before, after, sheets, rows, part.start, part.stop, tile
    )


def _filter_plainly(
    column_filter: ColumnFilter, before: Floats, after: Floats, sheets: Floats, part: range
) -> None:
    poles, depths, weights = column_filter
    groups = slice(part.start, part.stop)
    columns = sheets[..., ROW * part.start : ROW * part.stop]
    weights = np.broadcast_to(weights, before.shape[1:])[groups]
    state = before[:, groups]
    inputs = np.zeros((len(sheets), len(part) * ROW))
    for row in columns.swapaxes(0, 1):
        width = row.shape[1]
        inputs[:, :width] = row
        handed_on = np.roll(state, 1, axis=2)
        taken_in = np.where(depths[:, None] == 0, inputs.reshape(len(row), -1, 1, ROW), handed_on)
        state = poles[:, None] * state + taken_in
        row[:] = (weights * state).sum(axis=2).reshape(len(row), -1)[:, :width]
    after[:, groups] = state


@kernel
def _filter(
    poles: Floats,
    depths: Integers,
    weights: Floats,
    singles: int,
    before: Floats,
    after: Floats,
    sheets: Floats,
    rows: int,
    first_group: int,
    stop_group: int,
    tile: Floats,
) -> None:
    count, sheet_rows, columns = sheets.shape
    groups = before.shape[1]
    recursive = len(poles) - TAPS
    size = len(poles) * ROW
    weights_stride = size if len(weights) > 1 else 0
    for sheet in range(count):
        for group in range(first_group, stop_group):
            width = columns - ROW * group
            state = before
            for top in range(0, rows, _TILE_ROWS):
                height = rows - top if rows - top < _TILE_ROWS else _TILE_ROWS
                corner = (sheet * sheet_rows + top) * columns + ROW * group
                _copy(tile, _INPUTS, ROW, sheets, corner, columns, height, width)
                places = (sheet * groups + group) * size, group * weights_stride, height
                _fetch_next(weights, state, after, places, size, recursive, TAPS)
                _taps(weights, state, after, tile, places, recursive)
                _fetch_next(weights, state, after, places, size, 0, singles)
                for number in range(singles):
                    _one(poles, weights, state, after, tile, places, number, entry(depths, number))
                for number in range(singles, recursive, _AT_ONCE):
                    _fetch_next(weights, state, after, places, size, number, _AT_ONCE)
                    _four(poles, weights, state, after, tile, places, number, sheets, corner + ROW)
                _copy(sheets, corner, columns, tile, _SUMS, ROW, height, width)
                state = after


@inlined
def _copy(
    target: Floats,
    to: int,
    target_stride: int,
    source: Floats,
    start: int,
    source_stride: int,
    height: int,
    width: int,
) -> None:
    """Copy the rows of a group, which has fewer than 8 columns if `width` is less."""
    if width >= ROW:
        for row in range(height):
            store(target, to + row * target_stride, load_row(source, start + row * source_stride))
        return
    for row in range(height):
        for lane in range(width):
            number = entry(source, start + row * source_stride + lane)
            target.flat[to + row * target_stride + lane] = number


Places = tuple[int, int, int]
"""Where the state and the weights of the group at hand begin, and the rows of its tile."""


@inlined
def _taps(
    weights: Floats, before: Floats, after: Floats, tile: Floats, places: Places, first: int
) -> None:
    """Begin the sums with the latest inputs, which are the numbers from `first` on."""
    at, weight_at, height = places
    at += ROW * first
    weight_at += ROW * first
    for tap in range(TAPS):
        store(tile, _INPUTS - ROW * (tap + 1), load_row(before, at + ROW * tap))
    # Three taps at a time keep their weights in registers.
    for tap in range(0, TAPS, 3):
        weight_a = load_row(weights, weight_at + ROW * tap)
        weight_b = load_row(weights, weight_at + ROW * (tap + 1))
        weight_c = load_row(weights, weight_at + ROW * (tap + 2))
        for step in range(height):
            row = ROW * step
            latest = _INPUTS + row - ROW * tap
            total = load_row(tile, _SUMS + row) if tap else constant_row(0.0)
            total = multiply_add(weight_a, load_row(tile, latest), total)
            total = multiply_add(weight_b, load_row(tile, latest - ROW), total)
            total = multiply_add(weight_c, load_row(tile, latest - 2 * ROW), total)
            store(tile, _SUMS + row, total)
    for tap in range(TAPS):
        store(after, at + ROW * tap, load_row(tile, _INPUTS + ROW * (height - 1 - tap)))


@inlined
def _one(
    poles: Floats,
    weights: Floats,
    before: Floats,
    after: Floats,
    tile: Floats,
    places: Places,
    number: int,
    depth: int,
) -> None:
    """Add one number's share to the sums, and hand its values on to the next depth."""
    at, weight_at, height = places
    pole = spread_row(poles, number)
    weight = load_row(weights, weight_at + ROW * number)
    value = load_row(before, at + ROW * number)
    source = _HANDED_ON if depth else _INPUTS
    for step in range(height):
        row = ROW * step
        taken_in = load_row(tile, source + row)
        store(tile, _HANDED_ON + row, value)
        value = multiply_add(pole, value, taken_in)
        store(tile, _SUMS + row, multiply_add(weight, value, load_row(tile, _SUMS + row)))
    store(after, at + ROW * number, value)


@inlined
def _four(
    poles: Floats,
    weights: Floats,
    before: Floats,
    after: Floats,
    tile: Floats,
    places: Places,
    first: int,
    sheets: Floats,
    next_corner: int,
) -> None:
    """Add the shares of four numbers of the depth 0 to the sums. Fetch the next group's rows."""
    at, weight_at, height = places
    at += ROW * first
    weight_at += ROW * first
    pole_a = spread_row(poles, first)
    pole_b = spread_row(poles, first + 1)
    pole_c = spread_row(poles, first + 2)
    pole_d = spread_row(poles, first + 3)
    weight_a = load_row(weights, weight_at)
    weight_b = load_row(weights, weight_at + ROW)
    weight_c = load_row(weights, weight_at + 2 * ROW)
    weight_d = load_row(weights, weight_at + 3 * ROW)
    a = load_row(before, at)
    b = load_row(before, at + ROW)
    c = load_row(before, at + 2 * ROW)
    d = load_row(before, at + 3 * ROW)
    for step in range(height):
        row = ROW * step
        prefetch_to_read(sheets, next_corner + step * sheets.shape[2])
        normal = load_row(tile, _INPUTS + row)
        a = multiply_add(pole_a, a, normal)
        b = multiply_add(pole_b, b, normal)
        c = multiply_add(pole_c, c, normal)
        d = multiply_add(pole_d, d, normal)
        total = multiply_add(weight_a, a, load_row(tile, _SUMS + row))
        total = multiply_add(weight_b, b, total)
        total = multiply_add(weight_c, c, total)
        store(tile, _SUMS + row, multiply_add(weight_d, d, total))
    store(after, at, a)
    store(after, at + ROW, b)
    store(after, at + 2 * ROW, c)
    store(after, at + 3 * ROW, d)


@inlined
def _fetch_next(
    weights: Floats,
    before: Floats,
    after: Floats,
    places: Places,
    size: int,
    first: int,
    count: int,
) -> None:
    """Fetch some of the next group's numbers. A group's state has this `size`."""
    at, weight_at, _ = places
    for number in range(first, first + count):
        prefetch_to_read(before, at + size + ROW * number)
        prefetch_to_read(after, at + size + ROW * number)
        prefetch_to_read(weights, weight_at + size + ROW * number)
