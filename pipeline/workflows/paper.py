"""`paper`: the tables of Liu and Deng by Monte Carlo, beside the published figures."""

from __future__ import annotations

import functools
import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.execution.check_budget import OFF
from tfspde.pipeline.execution.compute import Compute
from tfspde.pipeline.store.location import Location
from tfspde.pipeline.study.load import load_study
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.variables import Results, Variable
from tfspde.pipeline.workflows.exact import exact_results
from tfspde.pipeline.workflows.run import run_on

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

TABLES = (1, 2, 3, 4, 5)
_FOLDER = Path(__file__).with_name("paper_tables")


def paper_study(table: int) -> Study:
    """The study behind one of the paper's tables.

    Args:
        table: Its number, from 1 to 5.

    Returns:
        The `Study`.

    Examples:
        >>> tfspde.paper_study(4).kind
        'space'
    """
    if table not in TABLES:
        raise InputError(f"table = {table!r}: the paper has the tables 1 to 5")
    return load_study(_FOLDER / f"table{table:.0f}.toml")


def paper(
    out: str | os.PathLike[str],
    *,
    tables: Iterable[int] = TABLES,
    trajectories: int | None = None,
    client: Client | None = None,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    scheduler: str | None = None,
    dashboard: str | None = None,
    chunk: int | None = None,
    memory: str | int | None = None,
    stepping: bool = False,
    progress: bool = True,
    overwrite: bool = False,
) -> dict[int, xr.Dataset]:
    """Run tables of Liu and Deng, beside the published figures.

    Args:
        out: A folder or URL, which gets the stores table1.zarr and so on.
        tables: Their numbers, from 1 to 5.
        trajectories: Of each case; by default the paper's 1000.
        client: A Dask client to compute on.
        workers: How many local processes to start instead. By default one for each core.
        cluster: A cluster file, or a dictionary of its keys, to submit workers to a queue instead.
        scheduler: The address of a running Dask scheduler to join instead.
        dashboard: "[HOST:]PORT" at which to serve Dask's dashboard.
        chunk: The trajectories of a task. By default about a second's worth.
        memory: The most that a worker may use, such as "2GB".
        stepping: Whether to step a linear problem too, rather than draw from its exact law.
        progress: Whether to show progress on standard error.
        overwrite: Whether to replace the store that is there. Anything else is never removed.

    Returns:
        For each table, the figures of `run` and `published`. Tables 1 and 2, which read the levels
        one step short of T, have the exact `error_at_final_time` and `rate_at_final_time` too.

    Examples:
        >>> tables = tfspde.paper("paper", tables=[1], trajectories=100, workers=1)
        >>> tables[1]["published"].shape[-1]
        3
    """
    compute = Compute(
        client=client,
        workers=workers,
        cluster=cluster,
        scheduler=scheduler,
        dashboard=dashboard,
        chunk=chunk,
        memory=memory,
        stepping=stepping,
        progress=progress,
        overwrite=overwrite,
    )
    with compute:
        results = paper_on(compute, Location.of(out), tables, trajectories)
    return {table: each.to_xarray() for table, each in results.items()}


def paper_on(
    compute: Compute, location: Location, tables: Iterable[int], trajectories: int | None
) -> dict[int, Results]:
    published = tomllib.loads((_FOLDER / "published.toml").read_text())
    overrides = None if trajectories is None else {"sampling.trajectories": trajectories}
    studies = {table: load_study(paper_study(table), overrides) for table in tables}
    results = {}
    for table, study in studies.items():
        result = run_on(compute, study, location / f"table{table}.zarr", f"Table {table}")
        errors = np.array(published[f"table{table}"])
        result.coordinates["table"] = Variable((), np.array(table))
        result.variables["published"] = Variable(result.variables["error"].dimensions, errors)
        results[table] = result

    # Some tables read their levels one step short of T. They get the errors at T beside those.
    short = [table for table, study in studies.items() if study.stop_one_step_short]
    at_the_end = [(studies[table].replace(stop_one_step_short=False),) for table in short]
    unchecked = functools.partial(exact_results, check=OFF)
    for table, exact in zip(short, compute.map(unchecked, at_the_end), strict=True):
        for name in ("error", "rate"):
            results[table].variables[f"{name}_at_final_time"] = exact.variables[name]
    return results
