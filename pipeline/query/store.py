"""`open_store` and `Store`: what users can ask of a store, and its documentation.

The answers are worked out by the modules beside this one.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from tfspde.pipeline.analysis.norms import Norm
from tfspde.pipeline.analysis.rows import rate_rows, with_warnings
from tfspde.pipeline.errors import InputError, StudyWarning
from tfspde.pipeline.execution.selection import Selection
from tfspde.pipeline.findings import condensed
from tfspde.pipeline.query import (
    description,
    distances,
    many_fields,
    series,
    series_statistics,
    solution,
)
from tfspde.pipeline.query.fields import Points
from tfspde.pipeline.query.integrity import Status, open_layout, status_of
from tfspde.pipeline.query.rates import stored_rates
from tfspde.pipeline.query.reader import Reader, Times
from tfspde.pipeline.store.chunks import FINAL_STATE
from tfspde.pipeline.store.location import Location
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.variables import Results

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client


def open_store(
    store: str | os.PathLike[str], *, partial: bool = False, client: Client | None = None
) -> Store:
    """Open a store for reading, and give again the warnings that it keeps.

    Nothing is written, and no trajectory is read until it is needed.

    Args:
        store: A folder, a zip file of one, or a URL.
        partial: Whether missing or damaged data are left out. Otherwise they raise
            `IncompleteStoreError`.
        client: A Dask client to run reductions on. Without one they run in threads.

    Returns:
        The `Store`.

    Examples:
        >>> tfspde.open_store("study.zarr").study.kind
        'time'
    """
    opened = open_quietly(store, partial=partial, client=client)
    for warning in opened.warnings:
        warnings.warn(warning, stacklevel=2)
    return opened


def open_quietly(
    store: str | os.PathLike[str], *, partial: bool = False, client: Client | None = None
) -> Store:
    """Open a store for reading, without giving its warnings again."""
    location = Location.of(store)
    layout = open_layout(location)
    if layout.manifest.multilevel:
        raise InputError(
            f"{location} holds a multilevel estimate: run estimate again to see it, or open one of "
            "the stores term_0, term_1, ... inside it"
        )
    return Store(Selection(layout, layout.manifest.study, partial, client))


def as_store(store: Store | str | os.PathLike[str]) -> Store:
    """The `Store` that a user gave, or else the one at the path or URL that they gave."""
    return store if isinstance(store, Store) else open_quietly(store)


def reader_of(store: Store) -> Reader:
    """The reader behind a store, for output that needs more than its public methods give."""
    return store._reader


class Store:
    """The stored trajectories of a study. Make one with `open_store`.

    Every result keeps the axes of the study's grid. With several fields, or a wave and its
    velocity, it has the dimension `field` too. Outside a domain, fields are NaN.

    Examples:
        >>> store = tfspde.open_store("study.zarr")
    """

    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._study = selection.study
        self._reader = Reader(selection)

    @property
    def study(self) -> Study:
        """The study of the selected cases.

        Examples:
            >>> store.study.axes
            {'hurst': (0.4, 0.8)}
        """
        return self._selection.layout.with_inputs(self._study).replace(adaptive=True)

    @property
    def warnings(self) -> list[StudyWarning]:
        """The warnings that the last finished run gave for the selected cases.

        Examples:
            >>> [warning.code for warning in store.warnings]
            []
        """
        cases = self._study.cases
        findings = self._selection.layout.manifest.findings
        return condensed(finding for finding in findings if any(map(finding.concerns, cases)))

    def sel(self, /, **values: Any) -> Store:
        """Select cases.

        Args:
            **values: For keys or parameters, a value, to within rounding. A list keeps its axis.

        Returns:
            A `Store` of those cases.

        Examples:
            >>> len(store.sel(hurst=0.8).study.cases)
            1
        """
        return Store(self._selection.narrowed(values))

    def status(self) -> Status:
        """Read and verify every chunk.

        Returns:
            An object with `complete`, the counts `done`, `missing` and `blown_up`, and the files
            that are `damaged`.

        Examples:
            >>> store.status().complete
            True
        """
        return status_of(self._selection)

    def rates(
        self,
        *,
        sobolev: float = 0.0,
        against: str = "next",
        norm: str = "l2",
        over_time: bool = False,
    ) -> xr.Dataset:
        """Work out errors and rates from the stored states.

        Args:
            sobolev: The order s of the norm ‖(-Δ)^(s/2) u‖.
            against: The level that each error is measured against: the "next" or the "finest".
            norm: "l2", or "energy" for a wave's sqrt(‖A^(1/2) u‖² + ‖u_t‖²).
            over_time: Whether each trajectory's error and norm are the largest over the snapshots
                and the final state, before the mean is taken.

        Returns:
            The results that `run` gives.

        Examples:
            >>> store.rates(sobolev=0.5)["error"].dims
            ('hurst', 'pair')
        """
        chosen = Norm.of(self._study, sobolev, norm, over_time=over_time)
        return stored_rates(self._selection, chosen, against).to_xarray()

    def table(
        self,
        *,
        sobolev: float = 0.0,
        against: str = "next",
        norm: str = "l2",
        over_time: bool = False,
    ) -> pd.DataFrame:
        """`rates` as a table.

        Args:
            sobolev: The order s of the norm ‖(-Δ)^(s/2) u‖.
            against: The level that each error is measured against: the "next" or the "finest".
            norm: "l2", or "energy" for a wave's sqrt(‖A^(1/2) u‖² + ‖u_t‖²).
            over_time: Whether each trajectory's error and norm are the largest over the snapshots
                and the final state, before the mean is taken.

        Returns:
            A row for each case and pair of levels; of a plain ensemble, for each case.

        Examples:
            >>> store.table()["coarse_steps"].tolist()
            [8, 16, 8, 16]
        """
        import pandas as pd

        results = Results.of(
            self.rates(sobolev=sobolev, against=against, norm=norm, over_time=over_time)
        )
        columns, rows = with_warnings(results, rate_rows(results))
        return pd.DataFrame(rows, columns=columns)

    def states(self, level: int = -1) -> xr.DataArray:
        """The final states.

        Args:
            level: From 0, the coarsest; -1 is the finest.

        Returns:
            Their coefficients, lazily.

        Examples:
            >>> store.states().dims
            ('hurst', 'trajectory', 'i')
        """
        return self._reader.lazy(level, FINAL_STATE)

    def snapshots(self, level: int = -1) -> xr.DataArray:
        """The states at the times in `output.snapshots`.

        Args:
            level: From 0, the coarsest; -1 is the finest.

        Returns:
            Their coefficients, lazily.

        Examples:
            >>> store.snapshots()["time"].values
            array([0.25, 0.5 ])
        """
        snapshots = self._reader.when(self._study.snapshots)
        return self._reader.lazy(level, snapshots.array)

    def observable(self, name: str, level: int = -1) -> xr.DataArray:
        """An observable of the final states.

        Args:
            name: Its name in the study.
            level: From 0, the coarsest; -1 is the finest.

        Returns:
            Its value on each trajectory, lazily.

        Examples:
            >>> store.observable("energy").dims
            ('hurst', 'trajectory')
        """
        return self._reader.lazy(level, series.known_observable(self._reader, name))

    def series(self, name: str, level: int = -1) -> xr.DataArray:
        """An observable from t = 0 on, after every `output.every` steps of a level.

        Args:
            name: Its name in the study.
            level: From 0, the coarsest; -1 is the finest.

        Returns:
            Its values, lazily. If `final_time` is swept, the times are the coordinate `elapsed`.

        Examples:
            >>> store.series("energy").dims
            ('hurst', 'trajectory', 'time')
        """
        return series.series(self._reader, name, level)

    def series_mean(self, name: str, level: int = -1) -> xr.Dataset:
        """The mean of `series`, in one pass over the store.

        Args:
            name: The observable's name.
            level: From 0, the coarsest; -1 is the finest.

        Returns:
            `mean`, its standard error `mean_se`, and its 95% interval at each time, from
            `mean_low` to `mean_high`. On the finest level, also `step_bias` and `modes_bias`,
            each with its standard error.

        Examples:
            >>> store.series_mean("energy")["mean_high"].dims
            ('hurst', 'time')
        """
        return series.series_mean(self._reader, name, level)

    def correlation(self, name: str, after: float = 0.0, *, level: int = -1) -> xr.Dataset:
        """The correlation of a series with itself at a later time, averaged over time.

        Args:
            name: The observable's name.
            after: Earlier times are left out, as while the start is not forgotten.
            level: From 0, the coarsest; -1 is the finest.

        Returns:
            `correlation` and `covariance` over `lag`. Each also has `_se`, `_low` and `_high`, from
            the spread over the trajectories.

        Examples:
            >>> store.correlation("energy", after=0.25)["correlation"].dims
            ('hurst', 'lag')
        """
        return series_statistics.correlation(self._reader, name, after, level)

    def mean_squared_displacement(
        self, name: str, after: float = 0.0, *, level: int = -1, averaged: bool = True
    ) -> xr.Dataset:
        """The mean square of the change of a series over a lag.

        Args:
            name: The observable's name.
            after: Earlier times are left out, as while the start is not forgotten.
            level: From 0, the coarsest; -1 is the finest.
            averaged: Whether it is averaged over all times from which a lag can start. Otherwise
                it is the change from the time `after`.

        Returns:
            `mean_squared_displacement` over `lag`, with `_se`, `_low` and `_high`.

        Examples:
            >>> store.mean_squared_displacement("energy")["lag"].values[:3]
            array([0.     , 0.03125, 0.0625 ])
        """
        return series_statistics.mean_squared_displacement(
            self._reader, name, after, level, averaged
        )

    def power_spectrum(self, name: str, after: float = 0.0, *, level: int = -1) -> xr.Dataset:
        """The spectral density S(ω) of a series. Its integral over all real ω is the variance.

        Args:
            name: The observable's name.
            after: Earlier times are left out, as while the start is not forgotten.
            level: From 0, the coarsest; -1 is the finest.

        Returns:
            `power_spectrum` over the angular `frequency`, with `_se`, `_low` and `_high`. The three
            lowest frequencies have no error bar, since the taper blurs them.

        Examples:
            >>> store.power_spectrum("energy")["power_spectrum"].dims
            ('hurst', 'frequency')
        """
        return series_statistics.power_spectrum(self._reader, name, after, level)

    def difference(self, first: int, second: int) -> xr.DataArray:
        """One level's final states minus another's.

        Args:
            first: The level that is subtracted.
            second: The level that it is subtracted from.

        Returns:
            The coefficients, lazily.

        Examples:
            >>> store.difference(0, 2).shape
            (2, 100, 8)
        """
        return distances.difference(self._reader, first, second)

    def distance(
        self, first: int, second: int, *, sobolev: float = 0.0, norm: str = "l2"
    ) -> xr.DataArray:
        """The norm of `difference`.

        Args:
            first: A level.
            second: Another.
            sobolev: The order s of the norm ‖(-Δ)^(s/2) u‖.
            norm: "l2", or "energy" for a wave's sqrt(‖A^(1/2) u‖² + ‖u_t‖²).

        Returns:
            One value for each trajectory, lazily.

        Examples:
            >>> store.distance(0, 2).shape
            (2, 100)
        """
        return distances.distance(self._reader, first, second, Norm.of(self._study, sobolev, norm))

    def point_values(
        self, point: Sequence[float], *, level: int = -1, time: Times = None
    ) -> xr.DataArray:
        """The solution at one point.

        Args:
            point: Its coordinates.
            level: From 0, the coarsest; -1 is the finest.
            time: A snapshot's time, or a list of them, in place of the final state.

        Returns:
            One value for each trajectory, lazily.

        Examples:
            >>> store.point_values([0.5], time=0.25).shape
            (2, 100)
        """
        return solution.point_values(self._reader, point, level, time)

    def field(
        self, trajectory: int = 0, *, level: int = -1, points: Points = None, time: Times = None
    ) -> xr.DataArray:
        """One trajectory on a grid.

        Args:
            trajectory: Its index.
            level: From 0, the coarsest; -1 is the finest.
            points: A count for every side, a count for each, or the coordinates along each.
            time: A snapshot's time, or a list of them, in place of the final state.

        Returns:
            Its values.

        Examples:
            >>> store.field(3, points=33, time=[0.25, 0.5]).dims
            ('hurst', 'time', 'x')
        """
        return solution.field(self._reader, trajectory, level, points, time)

    def fields(
        self,
        trajectories: int | Sequence[int] | None = None,
        times: Times = None,
        points: Points = None,
        *,
        level: int = -1,
    ) -> xr.DataArray:
        """Many trajectories on a grid.

        Args:
            trajectories: How many, or a list of their indices. By default all.
            times: A snapshot's time or the final time, or a list of them. By default all of
                those. With one time, or with no snapshots, there is no dimension `time`.
            points: A count for every side, a count for each, or the coordinates along each.
            level: From 0, the coarsest; -1 is the finest.

        Returns:
            Their values, lazily. They are infinite after a blow-up. If the cases end at different
            times, the times are the coordinate `elapsed`.

        Examples:
            >>> store.fields(10, points=33).dims
            ('hurst', 'trajectory', 'time', 'x')
        """
        return many_fields.fields(self._reader, trajectories, times, points, level)

    def statistics(
        self, *, level: int = -1, points: Points = None, time: Times = None
    ) -> xr.Dataset:
        """The moments of the solution on a grid, in one pass over the store.

        Args:
            level: From 0, the coarsest; -1 is the finest.
            points: A count for every side, a count for each, or the coordinates along each.
            time: A snapshot's time, or a list of them, in place of the final state.

        Returns:
            `mean`, `variance` and the mean's standard error `mean_se`.

        Examples:
            >>> store.statistics(points=33)["variance"].shape
            (2, 33)
        """
        return solution.statistics(self._reader, level, points, time)

    def mean_field(
        self, *, level: int = -1, points: Points = None, time: Times = None
    ) -> xr.DataArray:
        """The mean of the solution on a grid.

        Args:
            level: From 0, the coarsest; -1 is the finest.
            points: A count for every side, a count for each, or the coordinates along each.
            time: A snapshot's time, or a list of them, in place of the final state.

        Returns:
            The `mean` of `statistics`.

        Examples:
            >>> store.mean_field(points=33).shape
            (2, 33)
        """
        return self.statistics(level=level, points=points, time=time)["mean"]

    def variance_field(
        self, *, level: int = -1, points: Points = None, time: Times = None
    ) -> xr.DataArray:
        """The variance of the solution on a grid.

        Args:
            level: From 0, the coarsest; -1 is the finest.
            points: A count for every side, a count for each, or the coordinates along each.
            time: A snapshot's time, or a list of them, in place of the final state.

        Returns:
            The `variance` of `statistics`.

        Examples:
            >>> store.variance_field(points=33).shape
            (2, 33)
        """
        return self.statistics(level=level, points=points, time=time)["variance"]

    def spectrum(self, *, level: int = -1, time: Times = None) -> xr.DataArray:
        """The energy of each mode.

        Args:
            level: From 0, the coarsest; -1 is the finest.
            time: A snapshot's time, or a list of them, in place of the final state.

        Returns:
            The mean of each coefficient's square, with its `eigenvalue`. It sums to E‖u‖²,
            but for the part of any boundary values that lies beyond the modes.

        Examples:
            >>> store.spectrum()["eigenvalue"].shape
            (8,)
        """
        return solution.spectrum(self._reader, level, time)

    def __repr__(self) -> str:
        return description.as_text(self._facts())

    def _repr_html_(self) -> str:
        return description.as_html(self._facts())

    def _facts(self) -> dict[str, str]:
        return description.facts_of(self._selection, [warning.code for warning in self.warnings])
