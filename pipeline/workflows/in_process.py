"""What `simulate` and `exact` share, which compute in this process and have no store."""

import functools

from tfspde.pipeline.study.domain import basis_of, what_was_read
from tfspde.pipeline.study.model import Study
from tfspde.spde.space.domains.meshed import Meshed


def prepare_domain(study: Study) -> None:
    """Say what a domain's file held, and compute its basis, with progress if that takes long."""
    for sentence in what_was_read(study.space):
        _say_once(sentence)
    if isinstance(study.space, Meshed):
        basis_of(study.space, _notify)


@functools.lru_cache(maxsize=16)
def _say_once(sentence: str) -> None:
    """Calls in a loop would repeat it."""
    _notify(sentence)


def _notify(message: str) -> None:
    # It brings tqdm, which a study with nothing to say need not wait for.
    from tfspde.pipeline.execution.progress import notify

    notify(message)
