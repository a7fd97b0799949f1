"""The states of many streams at once: `noise.streams.stream_states`, compiled.

A short path of an SDE takes less time than a call of `hashlib` does. So this is BLAKE2b as RFC 7693
defines it, for a digest of 32 bytes and a text of one block.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tfspde.spde.arrays import Integers
from tfspde.spde.kernels.cache import inlined, inner, kernel
from tfspde.spde.kernels.simd import entry
from tfspde.spde.kernels.ziggurat import Words

# numba would make a float of an unsigned word and a signed number.
_unsigned = np.uint64

_BLOCK_BYTES = 128
_ROUNDS = 12
_IV = np.array(
    [
        0x6A09E667F3BCC908,
        0xBB67AE8584CAA73B,
        0x3C6EF372FE94F82B,
        0xA54FF53A5F1D36F1,
        0x510E527FADE682D1,
        0x9B05688C2B3E6C1F,
        0x1F83D9ABFB41BD6B,
        0x5BE0CD19137E2179,
    ],
    dtype=np.uint64,
)
# A fan-out and a depth of 1, no key, and 32 bytes of digest.
_PARAMETERS = _unsigned(0x01010020)
_SIGMA = np.array(
    [
        [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15],
        [14, 10, 4, 8, 9, 15, 13, 6, 1, 12, 0, 2, 11, 7, 5, 3],
        [11, 8, 12, 0, 5, 2, 15, 13, 10, 14, 3, 6, 7, 1, 9, 4],
        [7, 9, 3, 1, 13, 12, 11, 14, 2, 6, 5, 10, 4, 0, 15, 8],
        [9, 0, 5, 7, 2, 4, 10, 15, 14, 1, 11, 12, 6, 8, 3, 13],
        [2, 12, 6, 10, 0, 11, 8, 3, 4, 13, 7, 5, 15, 14, 1, 9],
        [12, 5, 1, 15, 14, 13, 4, 10, 0, 7, 6, 3, 9, 2, 8, 11],
        [13, 11, 7, 14, 12, 1, 3, 9, 5, 0, 15, 4, 8, 6, 2, 10],
        [6, 15, 14, 9, 11, 3, 0, 8, 12, 2, 13, 7, 1, 4, 10, 5],
        [10, 2, 8, 4, 7, 6, 1, 5, 15, 11, 9, 14, 3, 12, 13, 0],
    ]
)
"""The order in which each round takes the block's words."""


def hashed_states(seed: int, trajectories: Sequence[int]) -> Words:
    """The state of each trajectory's noise, as the rows of an array."""
    prefix = b"%d " % seed
    text = np.zeros(_BLOCK_BYTES, np.uint8)
    text[: len(prefix)] = list(prefix)
    states = np.empty((len(trajectories), 4), np.uint64)
    _hash_each(text, text.view(np.uint64), len(prefix), np.array(trajectories, np.int64), states)
    return states


@kernel
def _hash_each(text: Any, block: Words, start: int, trajectories: Integers, states: Words) -> None:
    """Write each trajectory's digits into `text` from `start` on, and hash it. `block` views it."""
    for row in range(len(trajectories)):
        number = trajectories[row]
        end = start + 1
        rest = number // 10
        while rest:
            end += 1
            rest //= 10
        for place in range(end - 1, start - 1, -1):
            text[place] = ord("0") + number % 10
            number //= 10
        _digest(block, end, states[row])
        for place in range(start, end):
            text[place] = 0


@inner
def _digest(block: Words, length: int, out: Words) -> None:
    """The RFC's function F, on a first block that is also the last."""
    v0 = _IV[0] ^ _PARAMETERS
    v1, v2, v3 = _IV[1], _IV[2], _IV[3]
    v4, v5, v6, v7 = _IV[4], _IV[5], _IV[6], _IV[7]
    v8, v9, v10, v11 = _IV[0], _IV[1], _IV[2], _IV[3]
    v12 = _IV[4] ^ _unsigned(length)
    v13 = _IV[5]
    v14 = ~_IV[6]
    v15 = _IV[7]
    for turn in range(_ROUNDS):
        order = _SIGMA[turn % len(_SIGMA)]
        v0, v4, v8, v12 = _mixed(v0, v4, v8, v12, block, order, 0)
        v1, v5, v9, v13 = _mixed(v1, v5, v9, v13, block, order, 2)
        v2, v6, v10, v14 = _mixed(v2, v6, v10, v14, block, order, 4)
        v3, v7, v11, v15 = _mixed(v3, v7, v11, v15, block, order, 6)
        v0, v5, v10, v15 = _mixed(v0, v5, v10, v15, block, order, 8)
        v1, v6, v11, v12 = _mixed(v1, v6, v11, v12, block, order, 10)
        v2, v7, v8, v13 = _mixed(v2, v7, v8, v13, block, order, 12)
        v3, v4, v9, v14 = _mixed(v3, v4, v9, v14, block, order, 14)
    out[0] = _IV[0] ^ _PARAMETERS ^ v0 ^ v8
    out[1] = _IV[1] ^ v1 ^ v9
    out[2] = _IV[2] ^ v2 ^ v10
    out[3] = _IV[3] ^ v3 ^ v11


@inlined
def _mixed(a: Any, b: Any, c: Any, d: Any, block: Words, order: Integers, at: int) -> Any:
    """The RFC's function G, with the two words that `order` names from `at` on."""
    a += b + entry(block, entry(order, at))
    d = _rotated(d ^ a, 32)
    c += d
    b = _rotated(b ^ c, 24)
    a += b + entry(block, entry(order, at + 1))
    d = _rotated(d ^ a, 16)
    c += d
    b = _rotated(b ^ c, 63)
    return a, b, c, d


@inlined
def _rotated(word: Any, bits: int) -> Any:
    """To the right."""
    return (word >> _unsigned(bits)) | (word << _unsigned(64 - bits))
