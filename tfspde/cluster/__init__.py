"""Settings in, a `distributed.Client` out: on this machine, on a running cluster or on a queue."""

from tfspde.cluster.connection import Connection
from tfspde.cluster.errors import ClusterError, ClusterSettingsError
from tfspde.cluster.local import local_cluster
from tfspde.cluster.queued import queue_cluster
from tfspde.cluster.running import running_cluster
from tfspde.cluster.script import job_script
from tfspde.cluster.settings import QueueSettings, queue_settings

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
