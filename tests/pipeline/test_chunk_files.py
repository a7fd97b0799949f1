"""The files of chunks are those that zarr writes and reads."""

import json
import math

import numpy as np
import zarr
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tfspde.pipeline.store.arrays import ArraySpec
from tfspde.pipeline.store.location import Location


@st.composite
def specs(draw):
    """Scalars, empty arrays, and chunks that jut out beyond the array are among them."""
    shape = tuple(draw(st.lists(st.integers(0, 4), max_size=3)))
    chunks = tuple(draw(st.integers(length // 2, length + 2)) for length in shape)
    return ArraySpec("a", tuple("xyz"[: len(shape)]), shape, chunks, integer=draw(st.booleans()))


@settings(max_examples=40)
@given(specs())
@example(ArraySpec("a", (), (), ()))
@example(ArraySpec("a", ("x", "y"), (0, 2), (0, 2)))
@example(ArraySpec("a", ("x", "y", "z"), (2, 7, 3), (1, 4, 3), integer=True))
def test_chunks_have_the_bytes_that_zarr_gives_them(tmp_path_factory, spec):
    generator = np.random.default_rng(0)
    values = np.asarray(generator.choice([np.nan, np.inf, -0.0, 1 / 3, -1e300], spec.shape))
    if spec.integer:
        values = np.asarray(generator.integers(-(2**62), 2**62, spec.shape))
    by_zarr = Location.of(tmp_path_factory.mktemp("by_zarr"))
    by_zarr.write("a/zarr.json", json.dumps(spec.metadata()).encode())
    array = zarr.open_array(f"{by_zarr}/a", mode="r+").with_config({"write_empty_chunks": True})
    array[...] = values

    ours = Location.of(tmp_path_factory.mktemp("ours"))
    counts = [
        math.ceil(length / size) for length, size in zip(spec.shape, array.chunks, strict=True)
    ]
    for index in np.ndindex(*counts):
        part = tuple(
            slice(number * size, (number + 1) * size)
            for number, size in zip(index, array.chunks, strict=True)
        )
        np.testing.assert_array_equal(spec.read(by_zarr, *index), values[part], strict=True)
        unwritten = np.full_like(values[part], array.fill_value)
        np.testing.assert_array_equal(spec.read(ours, *index), unwritten, strict=True)
        spec.write(ours, values[part], *index)

    assert sorted([*ours.files(), "a/zarr.json"]) == sorted(by_zarr.files())
    for key in ours.files():
        assert ours.read(key) == by_zarr.read(key)


def test_a_change_to_any_byte_or_to_the_length_is_damage(tmp_path):
    location = Location.of(tmp_path)
    spec = ArraySpec("a", ("x",), (2,), (3,))
    spec.write(location, np.array([1.0, 2.0]))
    whole = location.read(spec.chunk_key())
    harmed = [whole + b"\0"]
    for place in range(len(whole)):
        flipped = bytearray(whole)
        flipped[place] ^= 1
        harmed += [flipped, whole[:place]]
    for content in harmed:
        location.write(spec.chunk_key(), content)
        assert spec.read(location) is None


def test_an_empty_array_has_no_file(tmp_path):
    location = Location.of(tmp_path)
    spec = ArraySpec("a", ("x", "y"), (0, 2), (0, 2))
    spec.write(location, np.empty((0, 2)))
    assert location.files() == []
    assert spec.read(location).shape == (0, 2)
