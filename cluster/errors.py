"""The two ways in which getting a cluster can fail."""


class ClusterError(RuntimeError):
    """The cluster did not start, or cannot go on.

    Examples:
        >>> issubclass(tfspde.ClusterError, RuntimeError)
        True
    """


class ClusterSettingsError(ValueError):
    """The description of the cluster is wrong. The message lists every mistake found.

    Examples:
        >>> try:
        ...     tfspde.run(study, "queued.zarr", cluster={"queue": "long"})
        ... except tfspde.ClusterSettingsError:
        ...     print("it does not say which system")
        it does not say which system
    """
