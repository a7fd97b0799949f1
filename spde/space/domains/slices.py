"""The lowest eigenvectors of large matrices, a slice of the spectrum at a time. A vector is a row.

Slices keep the cost linear in the number of eigenvalues, and threads can share them. Lanczos's
method can overlook a member of an eigenspace. So the eigenvalues below each end of a slice are
counted by Sylvester's law of inertia, and a slice is solved until it has all of its own.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.lanczos import next_to_shift
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.domains.pencil import Pencil
from tfspde.spde.space.domains.progress import report
from tfspde.spde.space.domains.threads import in_threads

# The vectors of a block of Lanczos's method, in each attempt at a slice.
_BLOCKS = (8, 16, 32, 64)
# Where in its slice the shift lies, in each attempt.
_SHIFTS = (0.5, 0.47, 0.54, 0.43)
# A shift so near an eigenvalue, as a share of the slice, costs the others their accuracy.
_NEAR_THE_SHIFT = 2e-5
# Eigenvalues that differ by less than this share may be one, and no slice may end between them.
_APART = 1e-9
# Other slices wait for the first, so it has only this share of the usual width.
_FIRST_SHARE = 1 / 3
# The last slice may be so many times the usual width. It aims at so many eigenvalues too many.
_LAST_STRETCH = 1.3
_SURPLUS = 8
# A slice with over twice the usual number of eigenvalues is halved, at most so often.
_HALVINGS = 4
# A slice spans at least this share of its eigenvalues, and at most so many times the one before.
_NARROWEST = 1e-5
_WIDENING = 4


class Cut(NamedTuple):
    """An end of a slice."""

    place: float
    below: int
    """The number of eigenvalues below it."""


class Slice(NamedTuple):
    low: Cut
    high: Cut
    values: Floats
    vectors: Floats


def by_slices(pencil: Pencil, count: int, below: float, width: int) -> tuple[Floats, Floats]:
    """At least the `count` lowest eigenpairs, which lie above `below`, about `width` at a time."""
    report(f"0 of {count} functions, with {pencil.size} unknowns")
    is_one_slice = count <= _LAST_STRETCH * width
    first = _first_slice(pencil, count if is_one_slice else int(_FIRST_SHARE * width), below)
    slices = [first]
    ends = itertools.pairwise(_cuts(pencil, first, count, width))
    for solved in in_threads(functools.partial(_slice_between, pencil), ends):
        before = slices[-1]
        if _apart(before.values[-1], solved.values[0]):
            slices.append(solved)
        else:
            # Each may have taken the same vector from an eigenspace that the cut has hit.
            slices[-1] = _slice_between(pencil, (before.low, solved.high))
        report(f"{min(solved.high.below, count)} of {count} functions, with {pencil.size} unknowns")
    return _joined(pencil, slices)


def rayleigh_ritz(pencil: Pencil, vectors: Floats) -> Floats:
    """Turn vectors, in place, into the best eigenvectors in their span. Returns the eigenvalues."""
    from scipy.linalg import eigh

    stiffness = vectors @ pencil.times_stiffness(vectors).T
    mass = vectors @ pencil.times_mass(vectors).T
    values, rotation = eigh(stiffness, mass)
    vectors[:] = rotation.T @ vectors
    return values


def _first_slice(pencil: Pencil, count: int, below: float) -> Slice:
    """At least the `count` lowest eigenpairs. It ends at the widest gap among a few more."""
    inverse, _ = pencil.inverse(below)
    for block in _BLOCKS:
        distances, vectors = next_to_shift(pencil, inverse, 0, count + block, block)
        values = below + distances
        kept = count + int(np.diff(values[count - 1 :]).argmax())
        place = (values[kept - 1] + values[kept]) / 2
        if _apart(values[kept - 1], values[kept]) and pencil.count_below(place) == kept:
            return Slice(Cut(below, 0), Cut(place, kept), values[:kept], vectors[:kept])
    raise _not_found()


def _cuts(pencil: Pencil, first: Slice, count: int, width: int) -> Iterator[Cut]:
    """From the end of the first slice on, until `count` eigenvalues lie below. No slice is empty.

    A slice is taken to have the mean gap of the one before.
    """
    cut = first.high
    yield cut
    upper_half = first.values[len(first.values) // 2 :]
    gap = (cut.place - upper_half[0]) / len(upper_half)
    while cut.below < count:
        report(f"dividing the spectrum, at {cut.below} of {count} functions")
        aim = count - cut.below + _SURPLUS
        if aim > _LAST_STRETCH * width:
            aim = width
        span = max(aim * gap, _NARROWEST * abs(cut.place))
        inside = pencil.count_below(cut.place + span) - cut.below
        for _ in range(_HALVINGS):
            if inside <= 2 * width:
                break
            span /= 2
            inside = pencil.count_below(cut.place + span) - cut.below
        gap = span / max(inside, aim / _WIDENING)
        cut = Cut(cut.place + span, cut.below + inside)
        if inside:
            yield cut


def _slice_between(pencil: Pencil, ends: tuple[Cut, Cut]) -> Slice:
    """All eigenpairs between two cuts."""
    low, high = ends
    span = high.place - low.place
    # An eigenvalue at a cut may come out on its other side, by rounding.
    slack = _APART / 4 * abs(high.place)
    for block, share in zip(_BLOCKS, _SHIFTS, strict=True):
        shift = low.place + share * span
        inverse, below = pencil.inverse(shift)
        distances, vectors = next_to_shift(
            pencil, inverse, below - low.below, high.below - below, block
        )
        values = shift + distances
        # In place of one that was overlooked, there is one from beyond the cuts.
        is_complete = low.place - slack <= values[0] and values[-1] <= high.place + slack
        if is_complete and np.abs(distances).min() > _NEAR_THE_SHIFT * span:
            return Slice(low, high, values, vectors)
    raise _not_found()


def _joined(pencil: Pencil, slices: list[Slice]) -> tuple[Floats, Floats]:
    """The eigenpairs of all slices, orthogonal to rounding. It empties the list, to save memory.

    Vectors err most along their neighbours, so those on both sides of each cut are solved together.
    """
    total = slices[-1].high.below
    edges = [0, *(each.low.below + _middle_gap(each.values) for each in slices[1:-1]), total]
    vectors = np.empty((total, pencil.size))
    while slices:
        last = slices.pop()
        vectors[last.low.below : last.high.below] = last.vectors
    windows = [vectors[start:stop] for start, stop in itertools.pairwise(edges)]
    values = list(in_threads(functools.partial(rayleigh_ritz, pencil), windows))
    return np.concatenate(values), vectors


def _middle_gap(values: Floats) -> int:
    """How many of the values lie below the widest gap in their middle third; 0 if there is none."""
    third = len(values) // 3
    middle = values[third : len(values) - third]
    if not _apart(middle[0], middle[-1]):
        return 0
    return third + 1 + int(np.diff(middle).argmax())


def _apart(lower: float, higher: float) -> bool:
    return bool(higher - lower > _APART * abs(higher))


def _not_found() -> DomainError:
    return DomainError("some of its eigenvalues could not be found; try another mesh")
