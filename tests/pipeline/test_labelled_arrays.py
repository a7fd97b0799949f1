"""Initial data from the arrays of pandas, xarray and NumPy keep their points and their mask."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import study

import tfspde
from tfspde.pipeline.study.arrays import GivenArray

# Uneven and descending, so that a field which loses its points is another field.
X = np.linspace(1, 0, 7) ** 1.5
Y = 2 * np.linspace(0, 1, 6) ** 1.3
BOUNDS = ((0.0, 1.0), (0.0, 2.0))


def cubic(x, y):
    """A spline gives this exactly."""
    return x**3 - x * y**2 + y


VALUES = cubic(X[:, None], Y)
GRID = xr.DataArray(VALUES, {"x": X, "y": Y}, name="u")
LONG = GRID.to_dataframe().reset_index().sample(frac=1, random_state=0)


def given(source, dimension=2, **options):
    return GivenArray.of(source, axes="xy"[:dimension], bounds=BOUNDS[:dimension], **options)


def with_points(dimensions, x, y):
    variables = {"heat": (dimensions, VALUES), x: (dimensions[0], X), y: (dimensions[1], Y)}
    return xr.Dataset(variables)


SOURCES = {
    "columns": LONG,
    "columns in another order": LONG[["u", "y", "x"]].rename(columns=str.upper),
    "columns of an array": LONG.to_numpy(),
    "unnamed columns": pd.DataFrame(LONG.to_numpy()),
    "index of two levels": LONG.set_index(["y", "x"])["u"].rename(None),
    "pivot": GRID.to_pandas(),
    "pivot with a row for each y": GRID.T.to_pandas(),
    "only the columns are named": GRID.T.to_pandas().rename_axis(index=None),
    "unnamed labels": pd.DataFrame(VALUES, X, Y),
    "dataset": GRID.to_dataset().assign(v=2 * GRID),
    "capital dimensions": GRID.rename(x="X", y="Y"),
    "capital variables": with_points(("x", "y"), "X", "Y"),
    "other dimensions": with_points(("nx", "ny"), "x", "y"),
}


@pytest.mark.parametrize("name", SOURCES)
def test_the_labels_give_the_points(name):
    values = given(SOURCES[name]).values
    x = np.linspace(0, 1, values.shape[0])
    y = np.linspace(0, 2, values.shape[1])
    np.testing.assert_allclose(values, cubic(x[:, None], y), atol=1e-12)


def test_files_are_read_as_their_arrays_are(tmp_path):
    np.save(tmp_path / "u.npy", LONG.to_numpy())
    SOURCES["capital variables"].to_netcdf(tmp_path / "u.nc", engine="scipy")
    assert given(tmp_path / "u.npy") == given(tmp_path / "u.nc") == given(GRID)


def test_an_index_of_floats_is_x_and_one_of_integers_means_nothing():
    values = given(pd.Series(X**2, X), 1).values
    np.testing.assert_allclose(values, np.linspace(0, 1, len(values)) ** 2, atol=1e-12)
    assert given(pd.Series([5.0, 6.0, 8.0], [2, 0, 1]), 1).values.tolist() == [5, 6, 8]
    np.testing.assert_array_equal(given(pd.DataFrame(VALUES[:, :3])).values, VALUES[:, :3])


def test_a_coordinate_of_another_name_is_not_passed_over():
    plain = xr.DataArray(VALUES, dims=("x", "y"))
    with pytest.raises(ValueError, match=r"two readings.*coordinate xc"):
        given(plain.assign_coords(xc=("x", X)))
    assert given(plain.assign_coords(xc=("x", np.linspace(0, 1, 7)))) == given(VALUES)


def test_masked_values_are_missing():
    masked = np.ma.masked_greater([0, 1, 9e36], 2)
    np.testing.assert_array_equal(given(masked, 1, masked=True).values, [0, 1, np.nan])
    with pytest.raises(ValueError, match="NaN"):
        given(masked, 1)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("u.csv.gz", "unpack it"), ("u.xlsx", r"save it as \.csv"), ("u.nc", "CDF-5")],
)
def test_a_file_of_another_kind_is_refused_as_that(name, cause, tmp_path):
    (tmp_path / name).write_bytes(b"CDF\x05")
    with pytest.raises(tfspde.InputError, match=cause):
        study(initial=str(tmp_path / name))


@pytest.mark.parametrize("name", ["columns", "pivot with a row for each y", "dataset"])
def test_a_study_keeps_the_labels(name):
    assert study(lengths=[1, 2], initial=SOURCES[name]).initial == given(GRID)
