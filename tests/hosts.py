"""A submit host and two nodes, each a set of Linux namespaces, with no route out.

They share this machine's files, as a cluster shares a file system. Their names belong to the
network `eth0`; `ib0` is a second one. The namespaces have no names, and end with this process.
"""

import os
import shutil
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

NAMES = ("submit", "node1", "node2")
NETWORKS = {"eth0": "10.77.0", "ib0": "10.77.1"}
SEARCH_PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
_KINDS = ("--net", "--uts", "--mount", "--pid")
# Process 1 of a host. It reaps orphans until its input ends, and takes the others with it.
_BOOT = """
set -e
echo "$1" >/proc/sys/kernel/hostname
mount --bind "$2/hosts" /etc/hosts
mount --bind "$2/nsswitch.conf" /etc/nsswitch.conf
mount -t tmpfs -o mode=755 tmpfs /run
ip link set lo up
echo up
cat
exit
"""


def address(name, network):
    return f"{NETWORKS[network]}.{NAMES.index(name) + 1}"


def require(programs, packages):
    missing = [name for name in programs if shutil.which(name, path=SEARCH_PATH) is None]
    if missing:
        _unavailable(f"no {', '.join(missing)}; on Debian: apt-get install {packages}")


def _unavailable(reason):
    if os.environ.get("TFSPDE_REQUIRE_QUEUES") == "1":
        pytest.fail(f"TFSPDE_REQUIRE_QUEUES=1, but {reason}")
    pytest.skip(reason)


class Host(ExitStack):
    def __init__(self, name, folder, environment):
        super().__init__()
        self.name, self._folder, self._environment = name, folder, environment
        boot = ["bash", "-c", _BOOT, "boot", name, folder]
        self._holder = subprocess.Popen(
            ["unshare", *_KINDS, "--fork", "--kill-child", "--mount-proc", *boot],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self.enter_context(self._holder)
        assert self._holder.stdout.readline() == b"up\n"
        self.pid = self._holder.pid

    def start(self, *command, cwd=None, **options):
        """A process on this host. It ends with the host at the latest."""
        enter = ["nsenter", f"--target={self.pid}", "--net", "--uts", "--mount"]
        enter += [f"--pid=/proc/{self.pid}/ns/pid_for_children", f"--wd={cwd or self._folder}"]
        process = subprocess.Popen(
            [*enter, *map(str, command)],
            env=self._environment,
            stdin=subprocess.DEVNULL,
            text=True,
            **options,
        )
        self.enter_context(process)
        self.callback(self.kill)
        return process

    def daemon(self, *command, log):
        with open(self._folder / f"{self.name}-{log}.log", "w") as file:
            self.start(*command, stdout=file, stderr=file)

    def run(self, *command, check=True):
        process = self.start(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        output, errors = process.communicate(timeout=120)
        assert not (check and process.returncode), (command, output, errors)
        return output.strip()

    def kill(self):
        """End every process of the host at once."""
        self._holder.stdin.close()
        self._holder.wait(60)


class Hosts(ExitStack):
    """`environment` is that of every process started on them, and may be added to."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.environment = os.environ | {"PATH": SEARCH_PATH}
        self.all = []

    def boot(self):
        lines = [f"{address(name, 'eth0')} {name}\n" for name in NAMES]
        (self.folder / "hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
        (self.folder / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
        self.all = [self.enter_context(Host(name, self.folder, self.environment)) for name in NAMES]
        self.submit, *self.nodes = self.all
        # The submit host's interfaces are bridges, into which the nodes are plugged.
        for net in NETWORKS:
            self._ip(self.submit, f"link add {net} address 02:00:00:00:00:01 type bridge")
            for node in self.nodes:
                self._plug(node, net)
            for host in self.all:
                self._ip(host, f"address add {address(host.name, net)}/24 dev {net}")
                self._ip(host, f"link set {net} up")

    def cut_off(self, node):
        """Packets to and from the node vanish, and its processes run on."""
        for net in NETWORKS:
            self._ip(self.submit, f"link set {node.name}-{net} nomaster")

    def wait(self, condition, failure):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, (
                f"{failure() if callable(failure) else failure}\n{self.logs()}"
            )
            time.sleep(0.2)

    def logs(self):
        found = [*self.folder.rglob("*.log"), *self.folder.rglob("messages")]
        return "\n".join(f"{log}:\n{log.read_text()[-3000:]}" for log in found)

    def _plug(self, node, net):
        port = f"{node.name}-{net}"
        # Outside the submit host's process namespace, where the node's id means nothing.
        command = f"nsenter --target={self.submit.pid} --net ip link add {port} up master {net}"
        command += f" type veth peer name {net} netns {node.pid}"
        subprocess.run(command.split(), env=self.environment, check=True)

    def _ip(self, host, arguments):
        host.run("ip", *arguments.split())


@contextmanager
def private_hosts(queue):
    """The hosts with a queue running on them, which is the module `slurm` or `grid_engine`."""
    require(queue.PROGRAMS, queue.PACKAGES)
    require(["unshare", "nsenter", "ip"], "util-linux iproute2")
    if subprocess.run(["unshare", *_KINDS, "--fork", "true"], capture_output=True).returncode:
        _unavailable("making namespaces for the test hosts takes root")
    # Not pytest's folder: a socket's path has to be short, and munged wants it reachable.
    with tempfile.TemporaryDirectory(prefix="hosts-") as folder, Hosts(Path(folder)) as hosts:
        hosts.folder.chmod(0o755)
        hosts.boot()
        queue.start(hosts)
        yield hosts
