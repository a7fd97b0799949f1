import datetime
import re
from pathlib import Path

import dask
import pytest

from tfspde.cluster import ClusterSettingsError, QueueSettings, queue_settings
from tfspde.cluster.batch.start import network_options


def test_spelling_is_forgiving():
    table = {"Kind": "SLURM", "CORES": 4.0, "jobs": "3", "memory": "8 gb", "account": 1234}
    settings = queue_settings({"Cluster": table | {"job-script-prologue": "a\nb"}})
    assert (settings.kind, settings.workers, settings.worker_memory) == ("slurm", 12, 2 * 10**9)
    assert (settings.account, settings.prologue) == ("1234", ("a", "b"))
    assert (settings.tls, settings.dashboard) == (True, "127.0.0.1:8787")


def test_all_mistakes_are_listed_at_once():
    table = {"kind": "slurm", "waltime": "1h", "partition": "a", "cores": 2.5, "jobs": 1, "JOBS": 2}
    with pytest.raises(ClusterSettingsError) as raised:
        queue_settings({"cluster": table, "queue": "a"})
    assert str(raised.value).splitlines() == [
        "queue: everything belongs in one [cluster] table",
        "waltime = '1h': unknown key; did you mean walltime?",
        "partition = 'a': unknown key; did you mean queue?",
        "JOBS: jobs is given twice; keep one",
        "cores = 2.5: give a whole number from 1 to 999999",
        'memory is missing: give the memory of one job, such as memory = "16GB"',
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "slrum"}, "did you mean slurm?"),
        ({"cores": True}, "cores = True"),
        ({"jobs": 0}, "jobs = 0"),
        ({"memory": 16}, "with its unit"),
        ({"memory": "1GB", "cores": 16}, "at least 2048MB"),
        ({"walltime": "soon"}, "walltime = 'soon'"),
        ({"walltime": 0}, "walltime = 0"),
        ({"walltime": "1h", "lifetime": "2h"}, "less than the walltime"),
        ({"lifetime": 10}, '"90min"'),
        ({"queue": "a\n#SBATCH -N 9"}, "give a name"),
        ({"account": "$(id)"}, "give a name"),
        ({"interface": "ib0; ls"}, "give a name"),
        ({"log_directory": "a\nb"}, "one line"),
        ({"prologue": [1]}, "list of strings"),
        ({"dashboard": "everywhere"}, "or false"),
        ({"tls": "perhaps"}, "tls = 'perhaps'"),
        ({"disk": "1GB"}, "only HTCondor"),
        ({"kind": "htcondor", "queue": "a"}, "no queues"),
        ({"kind": "htcondor", "directives": ["-x"]}, "name = value"),
        ({"kind": "sge", "cores": 4}, "-pe smp 4"),
    ],
)
def test_bad_values(settings, keys, message):
    with pytest.raises(ClusterSettingsError, match=re.escape(message)):
        settings(**keys)


@pytest.mark.parametrize("document", [{}, {"cluster": 3}, {"kind": "slurm"}])
def test_the_table_is_required(document):
    with pytest.raises(ClusterSettingsError, match=r"needs a \[cluster\] table"):
        queue_settings(document)


@pytest.mark.parametrize(
    ("kind", "walltime", "seconds"),
    [
        ("slurm", "01:30", 90),
        ("lsf", "01:30", 5400),
        ("slurm", 90, 5400),
        ("pbs", 90, 90),
        ("slurm", "2-12", 216000),
        ("slurm", "1-00:00:05", 86405),
        ("sge", "48:00:00", 172800),
        ("lsf", "1h 30min", 5400),
        ("pbs", datetime.time(1, 2, 3), 3723),
    ],
)
def test_walltimes(settings, kind, walltime, seconds):
    assert settings(kind=kind, walltime=walltime).walltime == seconds


def test_the_users_dask_config_fills_the_gaps():
    configured = {"cores": 8, "memory": 16e9, "queue": "site", "walltime": "04:00:00"}
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in configured.items()}):
        settings = queue_settings({"cluster": {"kind": "slurm", "queue": "mine", "jobs": 2}})
    assert (settings.workers, settings.worker_memory) == (16, 2 * 10**9)
    assert (settings.queue, settings.walltime) == ("mine", 14400)


def test_a_mistake_in_the_dask_config_is_traced_to_it(settings):
    with (
        dask.config.set({"jobqueue.slurm.walltime": "long"}),
        pytest.raises(ClusterSettingsError, match=r"'long' \(from jobqueue\.slurm"),
    ):
        settings()


def test_where_the_scheduler_listens(settings):
    table = {"kind": "slurm", "cores": 1, "memory": "1GB"}
    assert network_options(settings()) == {"host": "127.0.0.1", "port": 0}
    assert network_options(settings(host="127.0.0.1:9000")) == {"host": "127.0.0.1:9000"}
    with dask.config.set({"jobqueue.slurm.scheduler-options": {"port": 9000}}):
        assert network_options(settings())["port"] == 9000
    with pytest.raises(ClusterSettingsError, match="interface = 'nope0'"):
        network_options(queue_settings({"cluster": table | {"interface": "nope0"}}))


def test_the_manual_lists_every_key():
    manual = (Path(__file__).parents[2] / "docs" / "clusters.md").read_text()
    assert set(re.findall(r"^\| `(\w+)`", manual, re.MULTILINE)) == set(QueueSettings.model_fields)
