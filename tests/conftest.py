import os

import pytest
from slurm import private_slurm, unavailable_reason


@pytest.fixture(scope="session")
def slurm():
    """A one-node Slurm on loopback, which Slurm's commands find through SLURM_CONF."""
    if reason := unavailable_reason():
        if os.environ.get("TFSPDE_REQUIRE_SLURM") == "1":
            pytest.fail(f"TFSPDE_REQUIRE_SLURM=1, but {reason}")
        pytest.skip(reason)
    with private_slurm() as running, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(running.configuration))
        yield running
