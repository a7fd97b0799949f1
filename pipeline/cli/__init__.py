"""The command line and its exit status. It imports nothing heavy until a command runs."""

import argparse
import contextlib
import errno
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from tfspde.pipeline.cli.arguments import parser

_DONE = 0
_FAILED = 1
_BAD_INPUT = 2
# A shell reports a signal as this plus its number.
_SIGNALLED = 128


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
        number = interrupt.args[0] if isinstance(interrupt, _Signalled) else signal.SIGINT
        return _SIGNALLED + number
    except BrokenPipeError:
        # The reader left, as `head` does.
        _drop_output()
        return _DONE
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT) or error.filename:
            raise
        print(f"tfspde: cannot write the output: {error.strerror}", file=sys.stderr)
        _drop_output()
        return _FAILED


def _drop_output() -> None:
    """Python would complain again when it flushes."""
    with contextlib.suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _dispatch(options: argparse.Namespace) -> int:
    from tfspde.cluster.errors import ClusterError, ClusterSettingsError
    from tfspde.pipeline.cli import commands
    from tfspde.pipeline.errors import InputError, RunError, StudyWarning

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
        print(f"tfspde: {_message(error)}", file=sys.stderr)
        return _BAD_INPUT if isinstance(error, ValueError) else _FAILED
    return _DONE


def _message(error: Exception) -> str:
    if isinstance(error, MemoryError):
        detail = f" ({error})" if str(error) else ""
        return f"out of memory{detail}; take fewer modes, steps or points, or a smaller --chunk"
    return str(error) or type(error).__name__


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
