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
    return stream_states(seed, [trajectory], purpose)[0]


def stream_states(
    seed: int, trajectories: Iterable[int], purpose: bytes = b""
) -> NDArray[np.uint64]:
    """The `stream_state` of each trajectory, as the rows of an array."""
    of_the_seed = hashlib.blake2b(b"%d " % seed, digest_size=32)
    digests = []
    for trajectory in trajectories:
        # Copying a hash that is under way is quicker than setting one up.
        hashed = of_the_seed.copy()
        hashed.update(b"%d%s" % (trajectory, purpose))
        digests.append(hashed.digest())
    return np.frombuffer(b"".join(digests), "<u8").astype(np.uint64).reshape(-1, 4)


def generators(
    seed: int, trajectories: Iterable[int], purpose: bytes = b""
) -> Iterator[np.random.Generator]:
    """One NumPy generator, set to each trajectory's stream in turn."""
    bits = np.random.SFC64(0)
    generator = np.random.Generator(bits)
    state = bits.state
    for words in stream_states(seed, trajectories, purpose):
        state["state"]["state"] = words
        bits.state = state
        yield generator
