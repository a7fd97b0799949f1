"""A private Slurm with no systemd or cgroups: one node on loopback, or two on the test hosts."""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from hosts import SEARCH_PATH

PROGRAMS = ("munged", "mungekey", "slurmctld", "slurmd", "sbatch", "squeue", "scancel", "sinfo")
PACKAGES = "slurmctld slurmd slurm-client munge"

COMMON = """\
ClusterName=tfspde
SlurmUser={user}
SlurmdUser={user}
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=100
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0,sched_interval=1
SlurmdParameters=config_overrides
MailProg=/bin/true
MpiDefault=none
KillWait=2
ReturnToService=2
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
PartitionName=closed Nodes=ALL MaxTime=INFINITE State=DOWN
"""
# More cores and memory than the machine may have, so that several jobs run side by side anywhere.
ON_LOOPBACK = """\
SlurmctldHost={host}(127.0.0.1)
AuthInfo=socket={folder}/munge.socket
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=16384
"""
# A lost node's job is requeued after SlurmdTimeout, and may start again after cred_expire.
ON_HOSTS = """\
SlurmctldHost=submit
SlurmdTimeout=12
AuthInfo=socket={folder}/munge.socket,cred_expire=10
Prolog={folder}/prolog
NodeName=node[1-2] CPUs=1 RealMemory=4096
PartitionName=broken Nodes=ALL MaxTime=INFINITE State=UP
"""


@dataclass(frozen=True)
class Slurm:
    """A running Slurm. Jobs start in the partition `main`, and wait for ever in `closed`."""

    configuration: Path

    def run(self, *command: str) -> str:
        """Run one of Slurm's commands against this Slurm, and return its output."""
        environment = os.environ | {"SLURM_CONF": str(self.configuration)}
        return subprocess.run(
            command, env=environment, capture_output=True, text=True, check=True, timeout=60
        ).stdout.strip()

    def jobs(self, states: str = "PENDING,RUNNING") -> list[str]:
        return self.run("squeue", "--noheader", "--format=%i", f"--states={states}").split()

    def cancel_all(self) -> None:
        if jobs := self.jobs():
            self.run("scancel", "--quiet", *jobs)


def start(hosts):
    """On the test hosts, with one core a node. In the partition `broken`, launches fail."""
    folder, submit = hosts.folder, hosts.submit
    (folder / "state").mkdir()
    (folder / "prolog").write_text('#!/bin/sh\n[ "$SLURM_JOB_PARTITION" != broken ]\n')
    (folder / "prolog").chmod(0o755)
    (folder / "slurm.conf").write_text((ON_HOSTS + COMMON).format(user="root", folder=folder))
    hosts.environment["SLURM_CONF"] = str(folder / "slurm.conf")
    submit.run("mungekey", "--create", f"--keyfile={folder}/munge.key")
    submit.daemon("munged", *_munged_options(folder), log="munged")
    hosts.wait((folder / "munge.socket").exists, "munged did not start")
    submit.daemon("slurmctld", "-D", log="slurmctld")
    for node in hosts.nodes:
        node.daemon("slurmd", "-D", log="slurmd")
    states = "sinfo", "-h", "--partition=main", "--format=%t"
    hosts.wait(lambda: submit.run(*states, check=False) == "idle", "the nodes did not come up")


def jobs(hosts):
    return hosts.submit.run("squeue", "-h", "--format=%i", "--states=PENDING,RUNNING").split()


def _munged_options(folder):
    names = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
    return ["--foreground", *(f"--{key}={folder}/munge.{end}" for key, end in names.items())]


@contextmanager
def private_slurm() -> Iterator[Slurm]:
    with ExitStack() as stack:
        # Not pytest's folder: a socket's path has to be short, and munged wants it reachable.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)
        (folder / "state").mkdir()
        controller_port, node_port = _free_ports(2)
        slurm = Slurm(folder / "slurm.conf")
        slurm.configuration.write_text(
            (ON_LOOPBACK + COMMON).format(
                host=socket.gethostname().split(".")[0],
                controller_port=controller_port,
                node_port=node_port,
                user=getpass.getuser(),
                folder=folder,
            )
        )

        def daemon(name: str, *arguments: str) -> None:
            with open(folder / f"{name}.log", "w") as log:
                process = subprocess.Popen(
                    [_program(name), *arguments],
                    env=os.environ | {"SLURM_CONF": str(slurm.configuration)},
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                )
            stack.callback(_stop, process)

        def node_is_idle() -> bool:
            try:
                return slurm.run("sinfo", "-h", "--partition=main", "--format=%t") == "idle"
            except subprocess.CalledProcessError:
                return False

        slurm.run(_program("mungekey"), "--create", f"--keyfile={folder}/munge.key")
        daemon("munged", *_munged_options(folder))
        _wait((folder / "munge.socket").exists, "munged did not start", folder)
        daemon("slurmctld", "-D")
        daemon("slurmd", "-D")
        _wait(node_is_idle, "the node did not come up", folder)
        try:
            yield slurm
        finally:
            # A job's processes would outlive slurmd.
            slurm.cancel_all()
            _wait(lambda: not slurm.jobs("RUNNING,COMPLETING"), "jobs did not end", folder)


def _program(name: str) -> str:
    return shutil.which(name, path=SEARCH_PATH) or name


def _free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]


def _wait(condition: Callable[[], bool], failure: str, folder: Path) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            logs = "\n".join(f"{log.name}:\n{log.read_text()}" for log in folder.glob("*.log"))
            raise RuntimeError(f"Slurm: {failure}\n{logs}")
        time.sleep(0.1)


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
