"""A run says once that it compiles, wherever that happens, unless it is quiet."""

import pytest

from tfspde.pipeline.execution.compiling import telling_the_client
from tfspde.pipeline.execution.compute import Compute
from tfspde.spde.kernels import notice


@pytest.fixture(autouse=True)
def not_yet_shown(monkeypatch):
    monkeypatch.setattr(notice, "_shown", False)


def test_the_workers_of_a_run_share_one_line(client, capsys, until):
    @telling_the_client
    def compiling():
        notice.announce()

    with Compute(client=client) as compute:
        compute.map(compiling, [()] * 4)
        shown = until(lambda: capsys.readouterr().err)
        notice.announce()
    assert (shown + capsys.readouterr().err).split("\n") == [notice.LINE, ""]


def test_a_quiet_run_shows_nothing_and_leaves_later_calls_their_line(capsys):
    with Compute(progress=False):
        notice.announce()
    assert capsys.readouterr().err == ""
    notice.announce()
    assert notice.LINE in capsys.readouterr().err
