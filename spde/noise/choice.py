"""Choosing a sampler, and building the same one again on another processor.

All methods are exact in law, but they turn the same normals into different paths. The cheapest
one that holds is taken, and rounding can decide that in four places:

- whether the Cholesky factor has a low rank, so that it can be streamed;
- whether the circulant embedding has no negative eigenvalue beyond rounding;
- whether the recurrence has the true covariance, to its tolerance;
- whether two decay rates are equal, which changes the costs.

So a sampler names its `method`, and a store keeps that name. The name is enough: how many normals
a method takes, and in which order, follows from the arguments alone. What else a tolerance finds
(the rank, how far a diagonal is raised) moves a path about as little as rounding itself does.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.noise.cholesky import (
    dense_sampler,
    streaming_sampler,
    surely_streams,
    white_sampler,
)
from tfspde.spde.noise.circulant import circulant_sampler
from tfspde.spde.noise.costs import MAX_DENSE_INTERVALS, MAX_LATTICE, cheapest_first
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.noise.interface import (
    CIRCULANT,
    DENSE,
    METHODS,
    RECURRENCE,
    SPLIT_CIRCULANT,
    STREAMING,
    WHITE,
    Sampler,
)
from tfspde.spde.noise.recurrence import recurrence_sampler
from tfspde.spde.noise.timegrid import TimeGrid

# What passed a test of rounding on one processor passes it on any, with a tolerance so much wider.
# Covariances are then still right to about 1e-11.
_SLACK = 64.0
# The error of a recurrence is mostly made on purpose, and is the same on every processor.
_SURE_RECURRENCE = 0.8
# Beyond so many intervals, streaming applies the dense factor faster.
_QUICKER_STREAMED = 200
# Rates that differ by less than this share may be equal on another processor.
_NEARLY_EQUAL = 1e-14


class _Allowed(NamedTuple):
    """What narrows or widens the choice, as `choose_sampler` describes it."""

    direct: bool
    recurrent: bool
    shared: bool


def choose_sampler(
    noise: Noise,
    grid: TimeGrid,
    rates: Floats,
    *,
    draws: int,
    direct: bool = False,
    recurrent: bool = False,
    shared_kinds: int = 0,
    embedded_first: bool = False,
    method: str | None = None,
) -> Sampler:
    """A sampler of ξ = ∫ exp(-rate·(end - s)) dβ(s) over the intervals, one path for each rate.

    Args:
        noise: The law of β.
        grid: The intervals.
        rates: The decay rate of each path. At 0, ξ is the increment of β.
        draws: How often all paths will be drawn, which decides how much set-up pays.
        direct: Never embed white noise.
        recurrent: Let the recurrence compete with the other methods.
        shared_kinds: If not 0, take a method that serves so many distinct rates. Any rates then
            turn the same normals into their paths.
        embedded_first: Try the plain embedding before any other method but the recurrence. They
            alone draw few paths of many trajectories together, as an equation with no space needs.
        method: The `method` of an earlier sampler for these arguments, to get its paths again.

    Raises:
        ValueError: `method` is unknown, or does not apply to these arguments.
        FloatingPointError: The noise cannot be sampled exactly, or not by `method`.
    """
    distinct, kinds = np.unique(rates, return_inverse=True)
    if method is not None:
        return _named_sampler(method, noise, grid, distinct, kinds)

    kind_count = shared_kinds or len(distinct)
    allowed = _Allowed(direct, recurrent, shared=bool(shared_kinds))
    ranking = _preferences(noise, grid, rates, kind_count, draws, allowed)
    for name in _embedded_first(ranking) if embedded_first else ranking:
        sampler = build_sampler(name, noise, grid, distinct, kinds)
        if sampler is not None:
            return sampler
    raise FloatingPointError(f"no method samples {noise} exactly on {grid.size} intervals")


def candidate_methods(
    noise: Noise,
    grid: TimeGrid,
    rates: Floats,
    *,
    draws: int,
    direct: bool = False,
    recurrent: bool = False,
    shared_kinds: int = 0,
    embedded_first: bool = False,
) -> list[str]:
    """The methods that `choose_sampler` could take for these arguments on any processor.

    This processor's choice comes first, and most often it is the only one. `choose_sampler`
    accepts each as its `method`. Finding them costs a few set-ups of a sampler.
    """
    distinct, kinds = np.unique(rates, return_inverse=True)
    chosen = choose_sampler(
        noise,
        grid,
        rates,
        draws=draws,
        direct=direct,
        recurrent=recurrent,
        shared_kinds=shared_kinds,
        embedded_first=embedded_first,
    )
    candidates = [chosen.method]

    kind_count = shared_kinds or len(distinct)
    doubtful = int(np.sum(np.diff(distinct) <= _NEARLY_EQUAL * np.abs(distinct[1:])))
    allowed = _Allowed(direct, recurrent, shared=bool(shared_kinds))
    rankings = []
    for count in (kind_count, max(kind_count - doubtful, 1), kind_count + doubtful):
        ranking = _preferences(noise, grid, rates, count, draws, allowed)
        if embedded_first:
            ranking = _embedded_first(ranking)
        if ranking not in rankings:
            rankings.append(ranking)

    for ranking in rankings:
        for name in ranking:
            if name not in candidates and _may_hold(name, noise, grid, distinct, kinds):
                candidates.append(name)
            if name in candidates and _surely_holds(name, noise, grid, distinct, kinds):
                break
    return candidates


def build_sampler(
    method: str, noise: Noise, grid: TimeGrid, rates: Floats, kinds: Integers, slack: float = 1.0
) -> Sampler | None:
    """The sampler of one method, or None if it would not be exact to `slack` times rounding.

    `rates` are distinct and rise, and `kinds` says which of them each path has.
    """
    if method == WHITE:
        return white_sampler(grid, rates, kinds)
    if method == STREAMING:
        return streaming_sampler(noise, grid, kinds, slack)
    if method == DENSE:
        return dense_sampler(noise, grid, rates, kinds)
    if method == RECURRENCE:
        return recurrence_sampler(noise, grid, rates, kinds, slack)
    split = method == SPLIT_CIRCULANT
    return circulant_sampler(noise, grid, rates, kinds, split=split, slack=slack)


def _preferences(
    noise: Noise,
    grid: TimeGrid,
    rates: Floats,
    kind_count: int,
    draws: int,
    allowed: _Allowed,
) -> list[str]:
    """The names of the methods to try, in order."""
    decaying = bool(rates.any())
    streams_faster = grid.size > _QUICKER_STREAMED and surely_streams(noise) and not decaying
    names: list[str] = []
    sizes = grid.size, grid.lattice, kind_count, len(rates)
    for method in cheapest_first(noise, *sizes, draws, recurrent=allowed.recurrent):
        if method.name == STREAMING and decaying:
            continue
        # These may hold for some rates and not for others.
        if allowed.shared and method.name in (STREAMING, CIRCULANT, RECURRENCE):
            continue
        if noise.white and (allowed.direct or method.name in (STREAMING, DENSE)):
            return [*names, WHITE]
        if method.name == DENSE and streams_faster:
            names.append(STREAMING)
        names.append(method.name)
    return names


def _embedded_first(ranking: list[str]) -> list[str]:
    return sorted(ranking, key=lambda name: name not in (CIRCULANT, RECURRENCE))


def _named_sampler(
    method: str, noise: Noise, grid: TimeGrid, rates: Floats, kinds: Integers
) -> Sampler:
    """The sampler that some processor chose, even if this one's rounding speaks against it."""
    objection = _objection(method, noise, grid, rates)
    if objection:
        raise ValueError(f"the noise cannot be sampled by the method {method!r}: {objection}")

    sampler = build_sampler(method, noise, grid, rates, kinds, _SLACK)
    if sampler is not None:
        return sampler
    if method == STREAMING and grid.size <= MAX_DENSE_INTERVALS:
        # It applies the same factor to the same normals, only more slowly.
        return dataclasses.replace(dense_sampler(noise, grid, rates, kinds), method=STREAMING)
    raise FloatingPointError(
        f"the method {method!r} does not sample {noise} exactly on {grid.size} intervals on this "
        "processor, and no other gives the same paths: use the kind of processor that chose it, "
        "or begin a new store"
    )


def _objection(method: str, noise: Noise, grid: TimeGrid, rates: Floats) -> str | None:
    """Why no processor can have chosen this method, if that is so."""
    if method not in METHODS:
        return f"the methods are {', '.join(map(repr, METHODS))}"
    if method == WHITE and not noise.white:
        return f"{noise} is not white"
    if method == STREAMING and rates.any():
        return "it draws increments, and this scheme needs stochastic convolutions"
    if method == DENSE and grid.size > MAX_DENSE_INTERVALS:
        return f"it takes at most {MAX_DENSE_INTERVALS} intervals, not {grid.size}"
    if method in (CIRCULANT, SPLIT_CIRCULANT, RECURRENCE) and grid.lattice > MAX_LATTICE:
        return f"it takes at most {MAX_LATTICE} equal steps, not {grid.lattice}"
    return None


def _may_hold(method: str, noise: Noise, grid: TimeGrid, rates: Floats, kinds: Integers) -> bool:
    """Whether some processor may find the method exact."""
    try:
        _named_sampler(method, noise, grid, rates, kinds)
    except FloatingPointError:
        return False
    return True


def _surely_holds(
    method: str, noise: Noise, grid: TimeGrid, rates: Floats, kinds: Integers
) -> bool:
    """Whether no processor goes on to the next method."""
    if method in (WHITE, DENSE):
        return True
    if method == STREAMING:
        return grid.uniform and surely_streams(noise)
    slack = _SURE_RECURRENCE if method == RECURRENCE else 1 / _SLACK
    return build_sampler(method, noise, grid, rates, kinds, slack) is not None
