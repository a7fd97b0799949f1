"""Settings in, a `distributed.Client` out: on this machine, on a running cluster or on a queue."""

from tfspde.cluster.batch.script import job_script
from tfspde.cluster.batch.settings import QueueSettings, queue_settings
from tfspde.cluster.batch.start import queue_cluster
from tfspde.cluster.connection import Connection
from tfspde.cluster.errors import ClusterError, ClusterSettingsError
from tfspde.cluster.existing import running_cluster
from tfspde.cluster.local.start import local_cluster

__all__ = [
    "ClusterError",
    "ClusterSettingsError",
    "Connection",
    "QueueSettings",
    "job_script",
    "local_cluster",
    "queue_cluster",
    "queue_settings",
    "running_cluster",
]
