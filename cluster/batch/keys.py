"""The TLS credentials of one run. Holding them is what admits a process to the cluster."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from tfspde.cluster.batch.configured import jobqueue_option
from tfspde.cluster.batch.settings import QueueSettings

if TYPE_CHECKING:
    from distributed import Security

CERTIFICATE = "certificate.pem"
PRIVATE_KEY = "key.pem"


def key_folder(settings: QueueSettings, logs: Path) -> Path | None:
    """Where the run that logs to `logs` keeps its keys. The nodes must be able to read it."""
    if not settings.tls:
        return None
    shared = jobqueue_option(settings.kind, "shared-temp-directory")
    if shared:
        return Path(os.path.expandvars(shared)).expanduser().absolute() / f"tfspde-{logs.name}"
    return logs / "keys"


def write_keys(folder: Path) -> Security:
    """Make fresh credentials, and leave the workers' copy in a new, private `folder`."""
    from distributed import Security

    security = Security.temporary()
    folder.mkdir(mode=0o700, parents=True)
    files = {CERTIFICATE: security.tls_worker_cert, PRIVATE_KEY: security.tls_worker_key}
    for name, text in files.items():
        (folder / name).touch(mode=0o600, exist_ok=False)
        (folder / name).write_text(text)
    return security
