"""The command line's arguments and exit status. It imports nothing heavy until a command runs."""

import argparse
import contextlib
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from .._version import __version__

_DONE, _FAILED, _BAD_INPUT = 0, 1, 2


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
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
        _compute,
    )
    sub.add_argument(
        "--out", required=True, metavar="STORE", help="a folder, or a URL such as s3://bucket/name"
    )
    sub.add_argument(
        "--dry-run", action="store_true", help="print tasks, memory, disk, time and the job script"
    )

    command("exact", "the same table for a linear drift, with no sampling", _study, _table)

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

    sub = command("rates", "the table of a stored run", _stored, _table, _observables)
    sub.add_argument(
        "--sobolev",
        type=float,
        default=0.0,
        metavar="NU",
        help="measure errors in the norm of this order",
    )

    sub = command("status", "verify a store: what is done and what is damaged")
    sub.add_argument("store")

    sub = command("report", "write a one-file HTML report", _stored)
    sub.add_argument("--out", required=True, metavar="FILE.html")
    sub.add_argument("--figures", metavar="DIR", help="also write each figure into this folder")
    sub.add_argument(
        "--figure-format", type=str.lower, choices=("png", "svg", "pdf"), default="png"
    )

    sub = command("export", "write fields on a grid as NetCDF", _stored)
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
    return top


def _study(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("study", help="a TOML file; tfspde init writes one")
    sub.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key, as in noise.hurst=0.3",
    )


def _stored(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("store")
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


def _compute(sub: argparse.ArgumentParser) -> None:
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
    group.add_argument("--quiet", action="store_true", help="show no progress")


class _Signalled(KeyboardInterrupt):
    pass


def program() -> NoReturn:
    """`main` as a process of its own, which may therefore tune the garbage collector."""
    # Imports make a million objects that stay. Scanning them again and again, and once more at
    # exit, would add a fifth to a short run.
    gc.set_threshold(20_000, 2, 2)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    try:
        with _interruptible(), warnings.catch_warnings():
            return _dispatch(options)
    except KeyboardInterrupt as interrupt:
        print("tfspde: stopped. What is stored is kept; the same command resumes.", file=sys.stderr)
        return 128 + (interrupt.args[0] if isinstance(interrupt, _Signalled) else signal.SIGINT)
    except BrokenPipeError:
        # The reader left, as `head` does. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _DONE


def _dispatch(options: argparse.Namespace) -> int:
    from ..cluster.errors import ClusterError, ClusterSettingsError
    from . import commands
    from .errors import InputError, RunError, StudyWarning

    warnings.simplefilter("default", StudyWarning)
    warnings.showwarning = commands.show_warning
    try:
        getattr(commands, options.command)(options)
        sys.stdout.flush()
    except (
        InputError,
        ClusterSettingsError,
        RunError,
        ClusterError,
        MemoryError,
        FloatingPointError,
    ) as error:
        print(f"tfspde: {error or type(error).__name__}", file=sys.stderr)
        return _BAD_INPUT if isinstance(error, ValueError) else _FAILED
    return _DONE


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Let SIGTERM and SIGHUP unwind like Ctrl-C, so that jobs are cancelled and the lock freed."""

    def stop(number: int, frame: Any) -> None:
        raise _Signalled(number)

    with contextlib.ExitStack() as stack:
        for name in ("SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            in_main = threading.current_thread() is threading.main_thread()
            # Under nohup SIGHUP is ignored, and must stay so.
            if number and in_main and signal.getsignal(number) == signal.SIG_DFL:
                stack.callback(signal.signal, number, signal.signal(number, stop))
        yield
