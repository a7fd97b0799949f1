"""Against a real Grid Engine on the test hosts."""

import sys

import grid_engine
import pytest
from hosts import private_hosts

pytestmark = pytest.mark.queue

CLIENT = """
import os, subprocess, time
from contextlib import closing
from pathlib import Path
from tfspde.cluster import queue_settings
from tfspde.cluster.batch.script import Rendezvous
from tfspde.cluster.batch.submitter import Submitter, find_commands

table = dict(kind="sge", cores=1, memory="1GB", prologue=["sleep 600"])
settings = queue_settings({"cluster": table})
rendezvous = Rendezvous("tcp://submit:1", Path.cwd(), None)
with closing(Submitter(settings, find_commands(settings), [], print)) as submitter:
    tickets = [submitter.submit(rendezvous, f"job{n}") for n in range(4)]
    subprocess.run(["qdel", tickets[3].id], check=True, capture_output=True)

    def phases():
        listed = submitter.status(tickets)
        return [listed[ticket].phase if ticket in listed else "gone" for ticket in tickets]

    # A job that is hidden shows as running only once its node has reported its usage.
    def reported(ticket):
        return b"usage" in subprocess.check_output(["qstat", "-j", ticket.id])

    while not all(map(reported, tickets[:2])):
        time.sleep(0.2)
    for defaults in ["-s rs", "-u nobody", "-f -ext", "-l arch=none", "-qs u", "-g c"]:
        Path(os.environ["SGE_ROOT"], "default/common/sge_qstat").write_text(defaults + "\\n")
        print(*phases())
    Path(os.environ["SGE_ROOT"], "default/common/sge_qstat").unlink()
"""


def test_defaults_for_qstat_hide_no_job_and_a_finished_job_is_no_failure_to_cancel():
    with private_hosts(grid_engine) as hosts:
        lines = hosts.submit.run(sys.executable, "-c", CLIENT).splitlines()
        assert lines == ["running running waiting gone"] * 6
        assert grid_engine.jobs(hosts) == []
