"""A private one-node Slurm on loopback, run from a temporary folder with no systemd or cgroups."""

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

PROGRAMS = ("munged", "mungekey", "slurmctld", "slurmd", "sbatch", "squeue", "scancel", "sinfo")
SEARCH_PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
# More than the machine may have, so that several jobs run side by side anywhere.
CORES = 8
MEMORY_MIB = 16384

CONFIGURATION = """\
ClusterName=tfspde
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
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
NodeName={host} NodeAddr=127.0.0.1 CPUs={cores} RealMemory={memory}
PartitionName=main Nodes={host} Default=YES MaxTime=INFINITE State=UP
PartitionName=closed Nodes={host} MaxTime=INFINITE State=DOWN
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


def unavailable_reason() -> str | None:
    """Why `private_slurm` cannot run here, or None if it can."""
    missing = [name for name in PROGRAMS if shutil.which(name, path=SEARCH_PATH) is None]
    if missing:
        return (
            f"Slurm is not installed (no {', '.join(missing)}); "
            "on Debian: apt-get install slurmctld slurmd slurm-client munge"
        )
    return None


@contextmanager
def private_slurm() -> Iterator[Slurm]:
    with ExitStack() as stack:
        # Not pytest's folder: a socket's path has to be short, and munged wants it reachable.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)
        (folder / "state").mkdir()
        (folder / "spool").mkdir()
        controller_port, node_port = _free_ports(2)
        slurm = Slurm(folder / "slurm.conf")
        slurm.configuration.write_text(
            CONFIGURATION.format(
                host=socket.gethostname().split(".")[0],
                controller_port=controller_port,
                node_port=node_port,
                user=getpass.getuser(),
                folder=folder,
                cores=CORES,
                memory=MEMORY_MIB,
            )
        )

        def start(name: str, *arguments: str) -> None:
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
        start(
            "munged",
            "--foreground",
            f"--key-file={folder}/munge.key",
            f"--socket={folder}/munge.socket",
            f"--pid-file={folder}/munged.pid",
            f"--seed-file={folder}/munged.seed",
        )
        _wait((folder / "munge.socket").exists, "munged did not start", folder)
        start("slurmctld", "-D")
        start("slurmd", "-D")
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
