"""The two ways in which getting a cluster can fail."""


class ClusterError(RuntimeError):
    """The cluster did not start, or cannot go on."""


class ClusterSettingsError(ValueError):
    """The description of the cluster is wrong. The message lists every mistake found."""
