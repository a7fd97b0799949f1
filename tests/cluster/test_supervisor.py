"""The supervisor's decisions, on a simulated queue and clock."""

from concurrent.futures import Future

import pytest

from tfspde.cluster import ClusterError
from tfspde.cluster.batch.listings import JobStatus
from tfspde.cluster.batch.script import Rendezvous
from tfspde.cluster.batch.submitter import Refused, Ticket
from tfspde.cluster.batch.supervisor import Supervisor


class Site:
    """Plays both the submitter and the retirement. A job's id is its name."""

    def __init__(self, settings, logs):
        self.listed, self.connected, self.retired, self.lines = {}, set(), {}, []
        self.now = self.polls = 0
        self.cap, self.answers = 99, True
        rendezvous = Rendezvous("tls://127.0.0.1:1", logs, None)
        self.supervisor = Supervisor(settings, rendezvous, self, self, self.lines.append)

    def advance(self, seconds):
        for _ in range(seconds):
            while self.supervisor.step(self.now):
                pass
            self.now += 1

    def start(self, name):
        self.listed[name] = JobStatus("running")
        self.connected.add(name)

    def submit(self, rendezvous, name):
        if len(self.listed) >= self.cap:
            raise Refused("too many jobs")
        self.listed[name] = JobStatus("waiting")
        return Ticket(name)

    def status(self, tickets):
        self.polls += 1
        if not self.answers:
            raise Refused("squeue failed")
        return {ticket: self.listed[ticket.id] for ticket in tickets if ticket.id in self.listed}

    def cancel(self, ticket):
        self.listed.pop(ticket.id, None)

    def jobs(self):
        return set(self.connected)

    def retire(self, name):
        self.retired[name] = self.now
        self.connected.remove(name)
        done = Future()
        done.set_result(None)
        return done


@pytest.fixture
def site(settings, tmp_path):
    def make(**keys):
        made = Site(settings(**keys), tmp_path)
        made.advance(1)
        return made

    return make


@pytest.mark.slow
def test_waiting_never_times_out_and_is_light_on_the_queue(site):
    queue = site(jobs=3, walltime="48h")
    queue.start("job1")
    queue.advance(36000)
    assert queue.supervisor.summary == "1 job running, 2 waiting in the queue"
    assert queue.lines == []
    assert queue.polls < 36000 / 25


@pytest.mark.parametrize(("walltime", "expected"), [("90s", 60), ("1h", 3240), ("4h", 13800)])
def test_a_job_retires_before_its_walltime_however_late_it_connected(site, walltime, expected):
    queue = site(walltime=walltime)
    queue.listed["job1"] = JobStatus("running")
    queue.advance(20)
    queue.start("job1")
    queue.advance(expected)
    assert queue.retired == {"job1": 1 + expected}
    assert list(queue.listed) == ["job2"]


@pytest.mark.parametrize(("seconds_left", "expected"), [(1800, 1620), (7200, 3240), (None, 3240)])
def test_a_job_retires_before_the_limit_that_lsf_gives_it_on_its_node(site, seconds_left, expected):
    queue = site(kind="lsf", walltime="1h")
    queue.start("job1")
    queue.listed["job1"] = JobStatus("running", seconds_left=seconds_left)
    queue.polls = 0
    queue.advance(expected)
    assert (queue.retired, queue.polls) == ({}, 1)
    queue.advance(1)
    assert queue.retired == {"job1": 1 + expected}


def test_jobs_deleted_from_the_queue_without_trace_are_replaced(site):
    queue = site(jobs=4)
    queue.listed.clear()
    queue.advance(30)
    assert list(queue.listed) == ["job5", "job6", "job7", "job8"]


def test_jobs_that_keep_vanishing_end_the_run(site):
    queue = site()
    with pytest.raises(ClusterError, match=r"(?s)Job job3 ended .* left no log"):
        for _ in range(10):
            queue.listed.clear()
            queue.advance(30)


def test_a_bad_node_does_not_end_a_run_that_has_workers(site):
    queue = site(jobs=2)
    queue.start("job1")
    for number in range(2, 8):
        queue.listed[f"job{number}"] = JobStatus("ended", "FAILED")
        queue.advance(120)
    assert list(queue.listed) == ["job1", "job8"]


def test_a_cap_on_jobs_is_reported_once_and_outlasted(site):
    queue = site(jobs=2, walltime="48h")
    queue.start("job1")
    queue.cap, queue.listed["job2"] = 1, JobStatus("cancelled")
    queue.advance(3600)
    assert queue.lines[1:] == ["too many jobs; trying again later"]
    assert queue.supervisor.summary == "1 job running, 1 to be submitted"
    queue.cap = 2
    queue.advance(301)
    assert list(queue.listed) == ["job1", "job3"]


def test_lasting_refusals_end_a_run_that_has_no_jobs(site):
    queue = site()
    queue.cap, queue.listed["job1"] = 0, JobStatus("cancelled")
    queue.advance(500)
    with pytest.raises(ClusterError, match="too many jobs"):
        queue.advance(20)


def test_a_silent_controller_costs_no_place_in_the_queue(site):
    queue = site()
    queue.answers = False
    queue.advance(3600)
    assert list(queue.listed) == ["job1"]
    assert queue.lines == ["squeue failed; asking again later"]
    assert queue.supervisor.summary == "1 job waiting in the queue (which does not answer)"


def test_a_job_that_runs_on_without_its_workers_is_shown_and_replaced(site):
    queue = site(walltime="48h")
    queue.start("job1")
    queue.advance(10)
    queue.connected.clear()
    queue.advance(290)
    assert queue.supervisor.summary == "1 job running with no worker connected"
    queue.advance(20)
    assert list(queue.listed) == ["job2"]


def test_a_long_retirement_is_shown(site):
    queue = site(lifetime="10s")
    queue.retire = lambda name: Future()
    queue.start("job1")
    queue.advance(20)
    assert queue.supervisor.summary == "1 job finishing tasks to retire"


def test_jobs_that_the_queue_keeps_holding_end_the_run_with_its_reason(site):
    queue = site()
    queue.start("job1")
    queue.advance(10)
    queue.connected.clear()
    with pytest.raises(ClusterError, match=r"job4 ended \(held: over memory limit\)"):
        for number in range(1, 5):
            queue.listed[f"job{number}"] = JobStatus("ended", "held: over memory limit")
            queue.advance(60)


def test_a_requeued_job_starts_its_clock_again(site):
    queue = site(walltime="1h")
    queue.start("job1")
    queue.advance(3000)
    queue.connected.clear()
    queue.listed["job1"] = JobStatus("waiting")
    queue.advance(3000)
    queue.start("job1")
    queue.advance(3000)
    assert (queue.retired, queue.lines) == ({}, [])
