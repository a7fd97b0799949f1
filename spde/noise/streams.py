"""A trajectory's own stream of random bits."""

import hashlib
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

INITIAL = b" initial"
"""The purpose of the stream for random initial data, which is apart from that of the noise."""


def stream_state(seed: int, trajectory: int, purpose: bytes = b"") -> NDArray[np.uint64]:
    """A state of the generator SFC64: the BLAKE2b hash of the seed and the trajectory's index.

    Any four words are a valid state. NumPy's SeedSequence would do as well, but takes longer
    than solving a small problem.
    """
    text = b"%d %d%s" % (seed, trajectory, purpose)
    digest = hashlib.blake2b(text, digest_size=32).digest()
    return np.frombuffer(digest, "<u8").astype(np.uint64)


def generators(
    seed: int, trajectories: Iterable[int], purpose: bytes = b""
) -> Iterator[np.random.Generator]:
    """One NumPy generator, set to each trajectory's stream in turn."""
    bits = np.random.SFC64(0)
    generator = np.random.Generator(bits)
    state = bits.state
    for trajectory in trajectories:
        state["state"]["state"] = stream_state(seed, trajectory, purpose)
        bits.state = state
        yield generator
