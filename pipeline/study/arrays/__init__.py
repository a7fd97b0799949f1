"""Initial data in numbers: an array, a file of one, or the samples of a Python function.

A file passes through these modules in turn:

- `text` splits a table into its header and its numbers; `binary` reads .npy and NetCDF.
- `labelled` takes the coordinates from the arrays of xarray and pandas.
- `layouts` decides which of a table's numbers are coordinates and which are values, and
  `counters` whether a line of 0, 1, 2, ... is either.
- `even_grid` moves the values to an even grid with both ends of every side.
- `given` checks the result, and gives it the digest by which a store knows it.
"""

from tfspde.pipeline.study.arrays.functions import sampled
from tfspde.pipeline.study.arrays.given import ARRAY_FILES, GivenArray, array_digest
from tfspde.pipeline.study.arrays.gridded import MAX_ARRAY_VALUES
from tfspde.pipeline.study.arrays.labelled import is_labelled

__all__ = [
    "ARRAY_FILES",
    "MAX_ARRAY_VALUES",
    "GivenArray",
    "array_digest",
    "is_labelled",
    "sampled",
]
