"""The files of chunks are those that zarr writes and reads."""

import json

import numpy as np
import pytest
import zarr

from tfspde.pipeline.store.arrays import ArraySpec
from tfspde.pipeline.store.location import Location


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize(
    ("shape", "chunks"), [((), ()), ((3,), (3,)), ((3,), (8,)), ((2, 7, 3), (1, 4, 3))]
)
def test_chunks_have_the_bytes_that_zarr_gives_them(shape, chunks, integer, tmp_path):
    spec = ArraySpec("a", tuple("xyz"[: len(shape)]), shape, chunks, integer=integer)
    values = np.asarray(np.random.default_rng(0).uniform(1, 1000, shape))
    if integer:
        values = values.astype(int)
    by_zarr = Location.of(tmp_path / "by_zarr")
    by_zarr.write("a/zarr.json", json.dumps(spec.metadata()).encode())
    array = zarr.open_array(tmp_path / "by_zarr/a", mode="r+")
    array[...] = values

    ours = Location.of(tmp_path / "ours")
    for index in np.ndindex(array.cdata_shape if shape else ()):
        part = tuple(slice(n * size, (n + 1) * size) for n, size in zip(index, chunks, strict=True))
        assert np.array_equal(spec.read(by_zarr, *index), values[part])
        unwritten = np.full_like(values[part], array.fill_value)
        assert np.array_equal(spec.read(ours, *index), unwritten, equal_nan=True)
        spec.write(ours, values[part], *index)
        assert ours.read(spec.chunk_key(*index)) == by_zarr.read(spec.chunk_key(*index))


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
