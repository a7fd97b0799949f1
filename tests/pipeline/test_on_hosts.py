"""The real command on a submit host, with Slurm or Grid Engine and two nodes."""

import json
import subprocess

import grid_engine
import pytest
import slurm
from hosts import address, private_hosts
from studies import COMMAND, assert_same_states, document, study_file

pytestmark = pytest.mark.queue

QUEUES = {"slurm": slurm, "sge": grid_engine}
STUDY = {"hurst": [0.4, 0.9], "trajectories": 120}
# Loaded by each worker. It notes the tasks done, and dawdles until the test has done its harm.
WITNESS = """
import os, socket, time
from distributed import WorkerPlugin

class Witness(WorkerPlugin):
    def setup(self, worker):
        self.worker = worker

    def transition(self, key, start, finish, **details):
        if (start, finish) == ("executing", "memory"):
            with open(f"{socket.gethostname()}.tasks", "a") as file:
                print(self.worker.address, self.worker.scheduler.address, file=file)

async def dask_setup(worker):
    await worker.plugin_add(Witness(), name="witness")
    execute = worker.executor.submit

    def submit(function, *arguments, **options):
        def dawdle():
            while tasks_done() >= 5 and not os.path.exists("go"):
                time.sleep(0.05)
            return function(*arguments, **options)
        return execute(dawdle)

    worker.executor.submit = submit

def tasks_done():
    path = f"{socket.gethostname()}.tasks"
    return len(open(path).readlines()) if os.path.exists(path) else 0
"""


@pytest.fixture
def hosts(kind):
    with private_hosts(QUEUES[kind]) as made:
        # The least that Dask allows, in place of 30 s.
        made.environment["DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP"] = "11s"
        yield made


def start(hosts, folder, kind, **keys):
    table = {"kind": kind, "cores": 1, "memory": "2GB", "interface": "ib0", "dashboard": False}
    lines = [f"{key} = {json.dumps(value)}" for key, value in (table | keys).items()]
    (folder / "cluster.toml").write_text("\n".join(["[cluster]", *lines]))
    arguments = "run", study_file(folder, **STUDY), "--out", "my $store", "--chunk", 4
    with open(folder / "errors", "w") as errors:
        options = {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": errors}
        return hosts.submit.start(*COMMAND, *arguments, "--cluster", "cluster.toml", **options)


def said(folder):
    return (folder / "errors").read_text()


def tasks(folder, node):
    path = folder / f"{node.name}.tasks"
    return path.read_text().splitlines() if path.exists() else []


def witnessed(folder):
    (folder / "witness.py").write_text(WITNESS)
    return [f"export DASK_DISTRIBUTED__WORKER__PRELOAD=\"['{folder}/witness.py']\""]


@pytest.fixture
def assert_finishes_as_locally(hosts, kind, tmp_path, run):
    def check(process):
        (tmp_path / "go").touch()
        run(document(**STUDY))
        hosts.wait(lambda: process.poll() is not None, lambda: said(tmp_path))
        assert process.returncode == 0, said(tmp_path)
        assert not {"Traceback", "left"} & set(said(tmp_path).split()), said(tmp_path)
        assert_same_states(tmp_path / "my $store", tmp_path / "store")
        assert QUEUES[kind].jobs(hosts) == []
        assert list(tmp_path.rglob("*.pem")) == []
        for node in hosts.nodes:
            ends = {
                end.rpartition(":")[0] for line in tasks(tmp_path, node) for end in line.split()
            }
            assert ends == {f"tls://{address(name, 'ib0')}" for name in (node.name, "submit")}

    return check


@pytest.mark.parametrize("kind", QUEUES)
@pytest.mark.parametrize("fault", ["none", "cut off"])
def test_two_nodes_give_the_local_result(hosts, kind, fault, tmp_path, assert_finishes_as_locally):
    process = start(hosts, tmp_path, kind, jobs=2, prologue=witnessed(tmp_path))
    hosts.wait(
        lambda: all(len(tasks(tmp_path, node)) >= 5 for node in hosts.nodes),
        lambda: said(tmp_path),
    )
    if fault == "cut off":
        hosts.cut_off(hosts.nodes[0])
    assert_finishes_as_locally(process)


@pytest.mark.parametrize("kind", QUEUES)
def test_the_work_of_a_killed_node_moves_to_the_other(
    hosts, kind, tmp_path, assert_finishes_as_locally
):
    # Slurm requeues the job. Grid Engine lists it as running for ever, so tfspde has to act.
    timeout = {"slurm": "5min", "sge": "35s"}[kind]
    process = start(hosts, tmp_path, kind, prologue=witnessed(tmp_path), connect_timeout=timeout)
    hosts.wait(
        lambda: any(len(tasks(tmp_path, node)) >= 5 for node in hosts.nodes),
        lambda: said(tmp_path),
    )
    (busy,) = [node for node in hosts.nodes if tasks(tmp_path, node)]
    busy.kill()
    assert_finishes_as_locally(process)


@pytest.mark.parametrize(
    ("kind", "keys", "reason"),
    [
        ("slurm", {"queue": "broken"}, "launch failed requeued held"),
        ("sge", {"directives": ["-wd /absent"]}, "can't chdir to /absent"),
    ],
)
def test_a_job_that_the_queue_cannot_launch_ends_the_run(hosts, kind, keys, reason, tmp_path):
    process = start(hosts, tmp_path, kind, **keys)
    hosts.wait(lambda: process.poll() is not None, lambda: said(tmp_path))
    assert (process.returncode, reason in said(tmp_path)) == (1, True), said(tmp_path)
    assert QUEUES[kind].jobs(hosts) == []
