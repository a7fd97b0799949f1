"""`open_store`: the results of a run, read lazily and verified as they are read."""

from __future__ import annotations

import functools
import html
import numbers
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from tfspde.pipeline.analysis.rows import rate_rows, with_warnings
from tfspde.pipeline.analysis.summary import sobolev_weights
from tfspde.pipeline.errors import BlowUpError, InputError, StudyWarning
from tfspde.pipeline.execution.selection import (
    Selection,
    checked_rows,
    incomplete,
    nearest,
)
from tfspde.pipeline.findings import condensed
from tfspde.pipeline.query.fields import Points, chunk_moments, grid_axes
from tfspde.pipeline.query.integrity import Status, open_layout, status_of
from tfspde.pipeline.query.rates import stored_rates
from tfspde.pipeline.store.chunks import FINAL_STATE, SNAPSHOT
from tfspde.pipeline.store.location import Location
from tfspde.pipeline.study.coordinates import (
    grid_coordinates,
    level_coordinates,
    level_index,
    state_axes,
)
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.values import shown
from tfspde.pipeline.variables import Results, as_tuples
from tfspde.spde.analysis.moments import Moments
from tfspde.spde.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client


def open_store(
    store: str | os.PathLike[str], *, partial: bool = False, client: Client | None = None
) -> Store:
    """Open a store for reading. Nothing is written, and no trajectory is read until it is needed.

    Missing or damaged data raise `IncompleteStoreError`. With `partial` they are left out instead,
    and figures carry the number of trajectories behind them. Reductions run on `client` if one is
    given, else in threads. The warnings that the store keeps are given again.
    """
    opened = open_quietly(store, partial=partial, client=client)
    for warning in opened.warnings:
        warnings.warn(warning, stacklevel=2)
    return opened


def open_quietly(
    store: str | os.PathLike[str], *, partial: bool = False, client: Client | None = None
) -> Store:
    location = Location.of(store)
    layout = open_layout(location)
    if layout.manifest.multilevel:
        raise InputError(
            f"{location} holds a multilevel estimate: run estimate again to see it, or open one of "
            "the stores term_0, term_1, ... inside it"
        )
    return Store(Selection(layout, layout.manifest.study, partial, client))


def as_store(store: Store | str | os.PathLike[str]) -> Store:
    return store if isinstance(store, Store) else open_quietly(store)


class Store:
    """The stored trajectories of a study. Make one with `open_store`.

    `level` counts from 0, the coarsest; -1 is the finest. `time` picks a snapshot in place of the
    final state. `points` is a count for every side, a count for each side, or the coordinates
    along each side. With several fields, results have the dimension `field`.
    """

    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._study = selection.study

    @property
    def study(self) -> Study:
        """The study of the selected cases."""
        return self._selection.layout.with_inputs(self._study).replace(adaptive=True)

    def sel(self, /, **values: Any) -> Store:
        """The cases with these parameter values, to within rounding. A list keeps its axis."""
        return Store(self._selection.narrowed(values))

    def status(self) -> Status:
        """Verify every chunk: gives `complete`, `done`, `missing`, `blown_up` and `damaged`."""
        return status_of(self._selection)

    @property
    def warnings(self) -> list[StudyWarning]:
        """Those that the last finished run gave for the selected cases. Each has a `code`."""
        stored, cases = self._selection.layout.manifest.findings, self._study.cases
        return condensed(each for each in stored if any(map(each.concerns, cases)))

    def rates(self, *, sobolev: float = 0.0, against: str = "next") -> xr.Dataset:
        """Errors and rates, worked out from the stored states, in the norm ‖(-Δ)^(sobolev/2) ·‖.

        With `against="finest"`, errors are against the finest level rather than the next.
        """
        return stored_rates(self._selection, _order(sobolev), against).to_xarray()

    def table(self, *, sobolev: float = 0.0, against: str = "next") -> pd.DataFrame:
        """`rates`, with a row for each case and pair of levels."""
        import pandas as pd

        results = Results.of(self.rates(sobolev=sobolev, against=against))
        columns, rows = with_warnings(results, rate_rows(results))
        return pd.DataFrame(rows, columns=columns)

    def states(self, level: int = -1) -> xr.DataArray:
        """The coefficients of the final states, lazily."""
        return self._lazy(level, FINAL_STATE)

    def snapshots(self, level: int = -1) -> xr.DataArray:
        """The coefficients at the study's snapshot times, lazily."""
        self._snapshot_times()
        return self._lazy(level, SNAPSHOT)

    def observable(self, name: str, level: int = -1) -> xr.DataArray:
        """An observable's value on each trajectory, lazily."""
        if name not in self._study.observables:
            known = ", ".join(self._study.observables) or "none"
            raise InputError(f"there is no observable {name}; the study has {known}")
        return self._lazy(level, name)

    def difference(self, first: int, second: int) -> xr.DataArray:
        """The coefficients of level `second` minus level `first`, lazily."""
        a, b = xr.align(self.states(first), self.states(second), join="outer", fill_value=0.0)
        longer = self.states(max((first, second), key=self._modes))
        return (b - a).assign_coords(longer.coords).rename("difference")

    def distance(self, first: int, second: int, *, sobolev: float = 0.0) -> xr.DataArray:
        """The norm of `difference` on each trajectory, lazily."""
        difference = self.difference(first, second)
        indices = tuple(state_axes(self._study, 1))
        modes = max(self._modes(level) for level in (first, second))
        weights = sobolev_weights(self._study.space, modes, _order(sobolev))
        squares = (difference * weights) ** 2
        return (squares.sum(indices, skipna=False) ** 0.5).rename("distance")

    def point_values(
        self, point: Sequence[float], *, level: int = -1, time: float | None = None
    ) -> xr.DataArray:
        """u at one point on each trajectory, lazily."""
        place, space = tuple(np.atleast_1d(point).tolist()), self._study.space
        if len(place) != space.dimension or not (
            np.isfinite(place).all() and space.contains(np.array([place]))[0]
        ):
            raise InputError(f"{list(place)} is not a point of the {self._study.place}")
        name, moment = self._moment(time)
        states = self._lazy(level, name).isel({"time": moment[0]} if moment else {})
        values = states * space.at_point(self._modes(level), place)
        return values.sum(self._indices, skipna=False).rename("u")

    def field(
        self,
        trajectory: int = 0,
        *,
        level: int = -1,
        points: Points = None,
        time: float | None = None,
    ) -> xr.DataArray:
        """One trajectory on a grid."""
        axes = self._axes(level, points)
        on_grid = self._study.space.on_grid(self._modes(level), list(axes.values()))
        return self._labelled("u", list(map(on_grid, self._one(trajectory, level, time))), axes)

    def _one(self, trajectory: int, level: int, time: float | None) -> list[Floats]:
        """For each case, the state of one trajectory."""
        selection, (name, moment) = self._selection, self._moment(time)
        level, count = level_index(self._study, level), min(selection.targets)
        if not isinstance(trajectory, numbers.Integral) or not 0 <= trajectory < count:
            raise InputError(f"trajectory = {trajectory!r}: the store has 0 to {count - 1}")
        states = []
        index, row = divmod(trajectory, selection.layout.manifest.chunk)
        for case in selection.cases:
            chunk = selection.layout.chunk(case, index)
            state = checked_rows(chunk, slice(row, row + 1), level, name, partial=False)[row][
                moment
            ]
            if np.isinf(state).any():
                raise BlowUpError(f"trajectory {trajectory} blew up, so it has no field")
            states.append(state)
        return states

    def statistics(
        self, *, level: int = -1, points: Points = None, time: float | None = None
    ) -> xr.Dataset:
        """The `mean` and `variance` of u on a grid, and `mean_se`, in one pass over the store."""
        axes = self._axes(level, points)
        on_grid = self._study.space.on_grid(self._modes(level), list(axes.values()))
        moments = self._moments(level, time, on_grid, int(np.prod([len(x) for x in axes.values()])))
        parts = {
            "mean": [each.mean for each in moments],
            "variance": [each.covariance for each in moments],
            "mean_se": [np.sqrt(each.covariance / each.count) for each in moments],
        }
        return xr.Dataset(
            {name: self._labelled(name, part, axes, moments) for name, part in parts.items()}
        )

    def mean_field(
        self, *, level: int = -1, points: Points = None, time: float | None = None
    ) -> xr.DataArray:
        """The `mean` of `statistics`."""
        return self.statistics(level=level, points=points, time=time)["mean"]

    def variance_field(
        self, *, level: int = -1, points: Points = None, time: float | None = None
    ) -> xr.DataArray:
        """The `variance` of `statistics`."""
        return self.statistics(level=level, points=points, time=time)["variance"]

    def spectrum(self, *, level: int = -1, time: float | None = None) -> xr.DataArray:
        """The mean of each coefficient's square, with its `eigenvalue`. It sums to E‖u‖²."""
        space, modes = self._study.space, self._modes(level)
        moments = self._moments(level, time, np.square, modes**space.dimension)
        labels = space.coordinates(modes)
        energy = self._labelled("energy", [each.mean for each in moments], labels, moments)
        return energy.assign_coords(eigenvalue=(self._indices, space.eigenvalues(modes)))

    def __repr__(self) -> str:
        facts = self._facts()
        width = max(map(len, facts))
        return "\n".join(["<tfspde.Store>", *(f"  {k:<{width}}  {v}" for k, v in facts.items())])

    def _repr_html_(self) -> str:
        cell = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        rows = [cell.format(html.escape(k), html.escape(v)) for k, v in self._facts().items()]
        return f"<table><caption>tfspde.Store</caption>{''.join(rows)}</table>"

    def _facts(self) -> dict[str, str]:
        study, targets = self._study, self._selection.targets
        counts = " to ".join(map(str, sorted({min(targets), max(targets)})))
        facts = {
            "store": str(self._selection.layout.location),
            "study": f"{study.kind}, {study.scheme}, {study.boundary}, {study.place}",
            "drift": study.drift if isinstance(study.drift, str) else study.drift.name,
            **{name: shown(v if name in study.swept else v[0]) for name, v in study.grid.items()},
            "modes": shown(study.modes),
            "steps": shown(study.steps),
            "trajectories": f"{counts} a case when complete",
            "snapshots": shown(study.snapshots) if study.snapshots else "",
            "fields": ", ".join(self._fields.get("field", ())),
            "observables": ", ".join(study.observables),
            "warnings": ", ".join(dict.fromkeys(warning.code for warning in self.warnings)),
        }
        return {name: text for name, text in facts.items() if text}

    @property
    def _indices(self) -> tuple[str, ...]:
        return tuple(self._study.space.coordinates(1))

    @property
    def _fields(self) -> dict[str, Any]:
        """The coordinate `field`, if there are several."""
        return {"field": list(self._study.field_names)} if self._study.fields else {}

    def _snapshot_times(self) -> tuple[float, ...]:
        if not self._study.snapshots:
            raise InputError("the study has no snapshots; they are set by output.snapshots")
        return self._study.snapshots

    def _moment(self, time: float | None) -> tuple[str, tuple[int, ...]]:
        """The array that holds this time, and its index after the trajectory's."""
        if time is None:
            return FINAL_STATE, ()
        times = self._snapshot_times()
        return SNAPSHOT, (times.index(nearest("time", time, times)),)

    def _lazy(self, level: int, name: str) -> xr.DataArray:
        level, stored = level_index(self._study, level), self._selection.layout
        own = stored.levels[level][name].dimensions[len(stored.manifest.study.swept) :]
        dimensions = (*self._study.swept, *own)
        labels = level_coordinates(self._study, level).items()
        coordinates = {k: tuple(v) for k, v in labels if set(v.dimensions) <= set(dimensions)}
        coordinates |= self._fields if "field" in dimensions else {}
        return xr.DataArray(self._selection.lazy(level, name), coordinates, dimensions, name)

    def _axes(self, level: int, points: Points) -> dict[str, Floats]:
        arrays = len(self._study.cases) * len(self._study.field_names)
        return grid_axes(self._study.space, points, self._modes(level), arrays)

    def _modes(self, level: int) -> int:
        return self._study.levels[level_index(self._study, level)].modes

    def _moments(
        self, level: int, time: float | None, transform: Callable[[Floats], Floats], size: int
    ) -> list[Moments]:
        name, moment = self._moment(time)
        task = functools.partial(
            chunk_moments,
            level=level_index(self._study, level),
            name=name,
            moment=moment,
            partial=self._selection.partial,
            transform=transform,
            batch=max(1, 2**20 // size),
        )
        moments = self._selection.fold(task)
        for case, each in zip(self._study.cases, moments, strict=True):
            if not each.count:
                raise incomplete(f"no trajectory is stored at {self._study.describe(case)}")
        return moments

    def _labelled(
        self,
        name: str,
        cases: list[Floats],
        axes: Mapping[str, Any],
        moments: Sequence[Moments] = (),
    ) -> xr.DataArray:
        study, axes = self._study, {**self._fields, **axes}
        coordinates = as_tuples(grid_coordinates(study))
        if moments:
            coordinates["trajectories"] = (
                study.swept,
                np.reshape([m.count for m in moments], study.shape),
            )
        values = np.reshape(cases, (*study.shape, *cases[0].shape))
        return xr.DataArray(values, coordinates | dict(axes), (*study.swept, *axes), name)


def _order(sobolev: float) -> float:
    if not -8 <= sobolev <= 8:
        raise InputError(f"sobolev = {sobolev!r} must be between -8 and 8")
    return float(sobolev)
