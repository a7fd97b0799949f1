"""`paper`: the tables of Liu and Deng by Monte Carlo, beside the published figures."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .compute import Compute
from .errors import InputError
from .exact_law import exact
from .runner import run_on
from .store.location import Location
from .study.load import load_study
from .study.model import Study

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

TABLES = (1, 2, 3, 4, 5)
_FOLDER = Path(__file__).with_name("paper_tables")


def paper_study(table: int) -> Study:
    """The study behind one of the paper's five tables."""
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
) -> dict[int, xr.Dataset]:
    """Run the paper's tables into `out`/table1.zarr and so on. The options are those of `run`.

    Each result also has `published`. Tables 1 and 2, which read the levels one step short of T,
    have `error_at_final_time` and `rate_at_final_time` too, from the exact law.
    """
    options = client, workers, cluster, scheduler, dashboard, chunk, memory, stepping, progress
    with Compute(*options) as compute:
        return paper_on(compute, Location.of(out), tables, trajectories)


def paper_on(
    compute: Compute, location: Location, tables: Iterable[int], trajectories: int | None
) -> dict[int, xr.Dataset]:
    published = tomllib.loads((_FOLDER / "published.toml").read_text())
    overrides = None if trajectories is None else {"sampling.trajectories": trajectories}
    studies = {table: load_study(paper_study(table), overrides) for table in tables}
    results = {}
    for table, study in studies.items():
        dataset = run_on(compute, study, location / f"table{table}.zarr", f"Table {table}")
        dataset["published"] = dataset["error"].dims, published[f"table{table}"]
        if study.stop_one_step_short:
            at_end = exact(study.replace(stop_one_step_short=False))
            dataset["error_at_final_time"] = at_end["error"]
            dataset["rate_at_final_time"] = at_end["rate"]
        results[table] = dataset.assign_coords(table=table)
    return results
