"""How busy a run keeps 256 workers; many_workers.py says what stands in for solving.

With --commands, whole commands instead, which take several minutes: two workers against one, ten
times the trajectories, and queries on a large store.
"""

import argparse
import tempfile
from unittest import mock

from many_workers import Load, idle_heartbeats, sleeping_cluster, sleeping_run
from measure import EXAMPLES, Usage, command, show

from tfspde.pipeline.execution.plan import Plan

QUERIES = """
import sys, tfspde
store = tfspde.open_store(sys.argv[1])
store.rates(), store.statistics(points=33), store.spectrum()
store.point_values([0.5, 0.5]).compute(), store.distance(0, 3).compute()
"""


def run(name: str, *options: object, **changes: object) -> Usage:
    settings = [part for key, value in changes.items() for part in ("--set", f"{key}={value}")]
    with tempfile.TemporaryDirectory() as folder:
        return command("run", EXAMPLES / f"{name}.toml", "--out", folder, *options, *settings)


def row(label: str, usage: Usage) -> list[object]:
    return [label, usage.seconds, usage.peak_bytes / 1e6, usage.worker_peak_bytes / 1e6]


def whole_commands() -> None:
    sine = {"hurst": 0.8, "strength": 1}
    run("nonlinear_time", trajectories=2, **sine)
    one, two = (run("nonlinear_time", "--workers", n, trajectories=6000, **sine) for n in (1, 2))
    tenth = run("nonlinear_time", "--workers", 2, trajectories=600, **sine)
    tiny, counts = {"hurst": 0.8, "modes": 2}, (10**5, 10**6)
    usual = [run("linear_time", trajectories=n, **tiny) for n in counts]
    small = [run("linear_time", "--chunk", 100, trajectories=n, **tiny) for n in counts]
    show(
        "run|seconds|client and scheduler (MB)|largest worker (MB)",
        row("`sin(u)`, 6000 trajectories, 1 worker", one),
        row("`sin(u)`, 6000 trajectories, 2 workers", two),
        row("`sin(u)`, 600 trajectories, 2 workers", tenth),
        row("linear, 10⁵ trajectories", usual[0]),
        row("linear, 10⁶ trajectories", usual[1]),
        row("linear, 10⁵ trajectories in 1000 tasks", small[0]),
        row("linear, 10⁶ trajectories in 10 000 tasks", small[1]),
    )
    ratios = (
        one.seconds / two.seconds,
        two.seconds / tenth.seconds,
        small[1].seconds / small[0].seconds,
    )
    show("two workers over one|time for 10× the trajectories: `sin(u)`|linear", ratios)
    with tempfile.TemporaryDirectory() as folder:
        command(
            "run",
            EXAMPLES / "linear_time.toml",
            "--out",
            folder,
            "--set",
            "hurst=0.8",
            "--set",
            "K=50000",
        )
        usage = command(folder, program=("-c", QUERIES))
    show(
        "five queries on a 4 GB store: seconds|peak memory (MB)",
        [usage.seconds, usage.peak_bytes / 1e6],
    )


def load_row(label: str, load: Load) -> list[object]:
    shares = (load.busy_in_full_swing, load.busy_first_to_last, load.busy_whole_call)
    return [
        label,
        load.chunks,
        load.tasks,
        load.call_seconds,
        *(100 * share for share in shares),
        1e3 * load.scheduler_seconds / load.tasks,
        1e3 * load.worker_seconds / load.tasks,
    ]


def many_workers(workers: int, seconds: int, *, tls: bool) -> None:
    with sleeping_cluster(workers, tls=tls) as client:
        planned = sleeping_run(client, seconds)
        heartbeats = idle_heartbeats(client)
        with mock.patch.object(Plan, "chunks_a_task", return_value=1):
            singly = sleeping_run(client, max(1, seconds // 16))
        show(
            f"{workers} workers|chunks|tasks|seconds|busy (%): in full swing|first sleep to last"
            "|whole call|processor time a task (ms): client and scheduler|worker",
            load_row("as planned", planned),
            load_row("held to one chunk a task", singly),
        )
        show(
            "heartbeats a second|processor time of the idle client and scheduler, ms a heartbeat",
            [heartbeats.a_second, 1e3 * heartbeats.seconds_each],
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=256)
    parser.add_argument("--seconds", type=int, default=64, help="of work for each worker")
    parser.add_argument("--tls", action="store_true", help="as is the default on a queue")
    parser.add_argument("--commands", action="store_true")
    options = parser.parse_args()
    if options.commands:
        whole_commands()
    else:
        many_workers(options.workers, options.seconds, tls=options.tls)


if __name__ == "__main__":
    main()
