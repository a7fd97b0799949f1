"""A cluster that somebody else started."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from tfspde.cluster.connection import Connection, Notify, quiet_logs, to_stderr, waiting_for
from tfspde.cluster.dask_internals import has_workers
from tfspde.cluster.errors import ClusterError, ClusterSettingsError
from tfspde.cluster.scheduler import MAX_PORT


@contextmanager
def running_cluster(address: str, *, notify: Notify = to_stderr) -> Iterator[Connection]:
    """Join the scheduler at `address`, and leave it and its workers running afterwards.

    Certificates (`distributed.comm.tls`) and the time allowed for connecting
    (`distributed.comm.timeouts.connect`) come from the user's Dask configuration.
    """
    from distributed import Client

    _check_address(address)
    # Built in two steps, to close it also if it fails to connect. Otherwise its finalizer does,
    # and deadlocks if the garbage collector calls it while another cluster starts.
    client = Client.__new__(Client)

    def close() -> None:
        with suppress(AttributeError):  # It failed before it opened anything.
            client.close()

    with quiet_logs(), ExitStack() as stack:
        stack.callback(close)
        try:
            Client.__init__(client, address, set_as_default=False)
        except (OSError, TypeError, RuntimeError) as error:
            cause = f"{error} ({error.__cause__})" if error.__cause__ else str(error)
            raise ClusterError(
                f"Could not connect to a Dask scheduler at {address}: {cause}\n"
                "Check that it is running and can be reached from here. A scheduler under TLS "
                "needs a tls:// address and the distributed.comm.tls keys in your Dask config."
            ) from error
        notify(f"Joined the scheduler at {address}")
        # Keeps the client's own copy of the scheduler's state, read below, from starting empty.
        with waiting_for("the scheduler to answer", notify):
            client.scheduler_info()
        yield Connection(client, lambda: "" if has_workers(client) else "no workers yet")


def _check_address(address: str) -> None:
    from distributed.comm import get_address_host_port

    try:
        host, port = get_address_host_port(address)
    except (ValueError, NotImplementedError):
        is_valid = False
    else:
        is_valid = bool(host) and 0 < port <= MAX_PORT
    if not is_valid:
        raise ClusterSettingsError(
            f"scheduler = {address!r}: give an address such as tcp://HOST:8786 or tls://HOST:8786"
        )
