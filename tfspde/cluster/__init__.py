"""Settings in, a `distributed.Client` out: on this machine, on a running cluster or on a queue."""

from tfspde.cluster.connection import Connection
from tfspde.cluster.errors import ClusterError, ClusterSettingsError
from tfspde.cluster.local import local_cluster
from tfspde.cluster.running import running_cluster

__all__ = [
    "ClusterError",
    "ClusterSettingsError",
    "Connection",
    "local_cluster",
    "running_cluster",
]
