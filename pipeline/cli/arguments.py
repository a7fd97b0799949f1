"""The commands and their options."""

import argparse
from typing import Any, NoReturn

from tfspde._version import __version__
from tfspde.pipeline.passwords import without_passwords


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(without_passwords(message))


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="tfspde",
        description="Fractional stochastic PDEs driven by tempered fractional Gaussian noise.",
        epilog="Exit status: 0 done, 1 a failed run or an incomplete store, 2 bad input.",
    )
    top.add_argument("--version", action="version", version=f"tfspde {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *groups: Any) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for add in groups:
            add(sub)
        return sub

    sub = command("init", "write a commented study file")
    sub.add_argument(
        "file", nargs="?", default="study.toml", help="default study.toml; - prints it"
    )

    sub = command(
        "run",
        "compute what a store lacks of a study, and print its rates",
        _study,
        _table,
        _observables,
        _against,
        _over_time,
        _compute,
    )
    sub.add_argument(
        "--out", required=True, metavar="STORE", help="a folder, or a URL such as s3://bucket/name"
    )
    sub.add_argument(
        "--start-from",
        metavar="STORE",
        help="go on from that run's final states and noise",
    )
    sub.add_argument(
        "--dry-run", action="store_true", help="print tasks, memory, disk, time and the job script"
    )

    command(
        "exact",
        "the same table for a linear drift, with no sampling",
        _study,
        _table,
        _against,
        _norm,
        _check,
    )

    sub = command(
        "estimate", "an observable's mean by multilevel Monte Carlo", _study, _table, _compute
    )
    sub.add_argument("--out", required=True, metavar="STORE")
    sub.add_argument(
        "--tolerance",
        required=True,
        type=float,
        metavar="EPS",
        help="the root-mean-square error to reach",
    )
    sub.add_argument("--observable", metavar="NAME", help="needed if the study has several")

    command("fit", "estimate a study's numbers from data, or H and mu from paths", _fit)

    sub = command(
        "paper", "the tables of Liu and Deng, beside the published figures", _table, _compute
    )
    sub.add_argument(
        "--table", type=int, choices=range(1, 6), action="append", help="default: all five"
    )
    sub.add_argument(
        "--out",
        default="tfspde-paper",
        metavar="DIR",
        help="gets a store for each table (default tfspde-paper)",
    )
    sub.add_argument("--trajectories", type=int, metavar="K", help="default 1000")

    sub = command(
        "rates",
        "the table of a stored run",
        _stored,
        _table,
        _observables,
        _against,
        _over_time,
        _norm,
    )
    sub.add_argument(
        "--sobolev",
        type=float,
        default=0.0,
        metavar="S",
        help="measure errors in the norm of this order",
    )

    sub = command("status", "verify a store: what is done and what is damaged")
    sub.add_argument("store")

    sub = command("report", "write a one-file HTML report", _stored, _against)
    sub.add_argument("--out", required=True, metavar="FILE.html")
    sub.add_argument("--figures", metavar="DIR", help="also write each figure into this folder")
    sub.add_argument(
        "--figure-format", type=str.lower, choices=("png", "svg", "pdf"), default="png"
    )

    sub = command("animate", "write a film of one trajectory, from a store or a study", _selection)
    sub.add_argument("source", help="a store with snapshots, or a study's TOML file to simulate")
    _settings(sub)
    sub.add_argument("--out", required=True, metavar="FILE", help="ends in .gif, .mp4 or .html")
    sub.add_argument(
        "--field", action="append", metavar="NAME", help="may be repeated; default: all"
    )
    sub.add_argument("--trajectory", type=int, metavar="INDEX", help="default 0")
    sub.add_argument("--level", type=int, default=-1, help="0 is the coarsest; default: the finest")
    sub.add_argument(
        "--limits", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the ends of the scale"
    )
    sub.add_argument("--frames", type=int, default=100, metavar="N", help="at most; default 100")
    sub.add_argument("--seconds", type=float, help="how long it plays; default: about 5")

    sub = command(
        "export", "write fields as NetCDF, or as VTU or CSV if FILE ends in .vtu or .csv", _stored
    )
    sub.add_argument("--out", required=True, metavar="FILE")
    sub.add_argument("--level", type=int, default=-1, help="0 is the coarsest; default: the finest")
    sub.add_argument("--points", type=int, metavar="N", help="grid points a side")
    sub.add_argument(
        "--trajectory",
        type=int,
        action="append",
        metavar="INDEX",
        help="a sample to include; may be repeated (default 0)",
    )
    sub.add_argument(
        "--all",
        action="store_true",
        help="write every trajectory with its initial data and noise, to .zarr or .nc",
    )
    sub.add_argument("--no-noise", action="store_true", help="with --all: leave out the noise")
    sub.add_argument("--float32", action="store_true", help="with --all: single precision")
    return top


def _study(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("study", help="a TOML file; tfspde init writes one")
    _settings(sub)


def _settings(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key, as in noise.hurst=0.3",
    )


def _fit(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("data", help="a CSV, NetCDF or .npy file")
    sub.add_argument(
        "--study", metavar="FILE", help="a linear study; without one the data are paths of noise"
    )
    _settings(sub)
    sub.add_argument(
        "--free",
        action="extend",
        nargs="+",
        metavar="NAME",
        help="keys, parameters, measurement_noise or mean (default: hurst mu)",
    )
    sub.add_argument("--measurement-noise", type=float, metavar="SD", help="if it is known")
    sub.add_argument("--start", type=str.lower, choices=("auto", "known", "stationary"))
    sub.add_argument(
        "--method", type=str.lower, choices=("auto", "exact", "whittle"), default="auto"
    )
    sub.add_argument(
        "--variable", action="append", metavar="NAME", help="a column to take; may be repeated"
    )
    sub.add_argument(
        "--point",
        action="append",
        nargs="+",
        type=float,
        metavar="X",
        help="a sensor's place; repeat it for each column",
    )
    sub.add_argument("--time-unit", default="day", help="of dates: second to year (default day)")
    sub.add_argument("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    sub.add_argument("--format", type=str.lower, choices=("table", "csv", "json"), default="table")
    sub.add_argument("--out", metavar="FILE.toml", help="write the fitted study")
    sub.add_argument("--figure", metavar="FILE", help="draw the spectra, as .png, .svg or .pdf")


def _stored(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("store")
    _selection(sub)


def _selection(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--where",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="select cases: hurst=0.8 or 'hurst=[0.4, 0.8]'",
    )
    sub.add_argument(
        "--partial", action="store_true", help="use what an unfinished or damaged store holds"
    )


def _table(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--format", type=str.lower, choices=("table", "csv", "json", "latex"), default="table"
    )


def _observables(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--observables", action="store_true", help="in csv, json and latex, the observables' rows"
    )


def _against(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--against",
        type=str.lower,
        choices=("next", "finest"),
        default="next",
        help="the level that each level's error is measured against",
    )


def _over_time(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--over-time", action="store_true", help="take each error's largest over the snapshots"
    )


def _norm(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--norm", type=str.lower, choices=("l2", "energy"), default="l2", help="energy: for a wave"
    )


def _check(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--check",
        type=str.lower,
        choices=("auto", "full", "off"),
        default="auto",
        help="solve again to measure the biases: within a tenth of the run plus 2 s (auto), with "
        "no budget (full), or not at all (off)",
    )


def _compute(sub: argparse.ArgumentParser) -> None:
    _check(sub)
    group = sub.add_argument_group("computing")
    place = group.add_mutually_exclusive_group()
    place.add_argument(
        "--workers", type=int, metavar="N", help="local processes (default: one a core)"
    )
    place.add_argument(
        "--cluster", metavar="FILE", help="submit workers to the queue that FILE describes"
    )
    place.add_argument("--scheduler", metavar="ADDRESS", help="join a running Dask cluster")
    group.add_argument("--dashboard", metavar="[HOST:]PORT", help="serve Dask's dashboard")
    group.add_argument("--chunk", type=int, metavar="N", help="trajectories a task")
    group.add_argument(
        "--memory", metavar="SIZE", help="the most that a worker may use, such as 2GB"
    )
    group.add_argument("--stepping", action="store_true", help="step a linear problem too")
    group.add_argument("--overwrite", action="store_true", help="replace the store, if it is one")
    group.add_argument("--quiet", action="store_true", help="show no progress")
