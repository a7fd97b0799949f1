"""Tables of initial data as NumPy, pandas and spreadsheets write them."""

import hashlib
import tracemalloc

import hypothesis
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline
from studies import heat, problem, warned

import tfspde
from tfspde.pipeline.study.arrays import GivenArray

X = np.linspace(0, 1, 11)
Y = np.linspace(0, 2, 5)
LINE = np.sin(np.pi * X) + X
GRID = np.outer(X, 1 + Y**2) + np.sin(Y)
SERIES = pd.DataFrame({"x": X, "u": LINE})
LABELLED = xr.DataArray(GRID, {"x": X, "y": Y}, name="u")
LONG = LABELLED.to_dataframe().reset_index()
SHUFFLED = LONG.sample(frac=1, random_state=1)
BOUNDS = ((0.0, 1.0), (0.0, 2.0), (0.0, 3.0))
CENTRES = (np.arange(20) + 0.5) / 20


def given(source, dimension=1, **options):
    options = {"bounds": BOUNDS[:dimension]} | options
    return GivenArray.of(source, axes="xyz"[:dimension], **options)


@pytest.fixture
def read(tmp_path):
    def read(text, dimension=1, **options):
        (tmp_path / "u.csv").write_text(text, encoding="utf-8")
        return given(tmp_path / "u.csv", dimension, **options)

    return read


def savetxt(numbers, header="", separator=" "):
    rows = [separator.join(f"{number:.18e}" for number in row) for row in np.asarray(numbers)]
    return "\n".join([header, *rows])


def line(points, values):
    return xr.DataArray(values, {"x": points})


def field(array, points):
    """What the solver projects: the spline through the values, here on the unit interval."""
    return CubicSpline(np.linspace(0, 1, len(array.values)), array.values)(points)


LINES = {
    "index": SERIES.to_csv(),
    "index last": SERIES.assign(**{"": range(11)}).to_csv(index=False),
    "index read back": SERIES.reset_index().to_csv(),
    "shuffled": SERIES.sample(frac=1, random_state=0).to_csv(),
    "series": pd.Series(LINE).to_csv(),
    "named series": pd.Series(LINE, name="start").to_csv(),
    "series over x": pd.Series(LINE, X).to_csv(),
    "series over named x": pd.Series(LINE, pd.Index(X, name="x")).to_csv(),
    "one row of a frame": pd.DataFrame([LINE]).to_csv(index=False),
    "two rows": savetxt([X, LINE]),
    "comment as header": savetxt(np.c_[LINE, X], "# u x"),
    "units": savetxt(np.c_[LINE, X], "u [K], X (m)", ","),
    "other names": savetxt(np.c_[X, LINE], "position value"),
    "R": SERIES.set_axis(range(1, 12)).to_csv(sep=" ", index_label=False, quoting=2),
    "quoted decimal commas": SERIES.to_csv(index=False, decimal=","),
    "notes": SERIES.assign(note="cold, wet; dark").to_csv(index=False),
    "separator at the end": SERIES.assign(**{"": ""}).to_csv(index=False) + ",,\n",
}
GRIDS = {
    "long": LONG.to_csv(index=False),
    "long, shuffled, with an index": SHUFFLED.to_csv(),
    "long, in another order": SHUFFLED[["u", "y", "x"]].to_csv(index=False, sep=";", decimal=","),
    "long from NumPy": savetxt(SHUFFLED, "# x y u"),
    "long from NumPy, y first": savetxt(SHUFFLED[["y", "x", "u"]], "# y, x, value"),
    "long with a row of units": savetxt(SHUFFLED[["y", "x", "u"]], "y x u\n(m) (m) (K)"),
    "long with no header": savetxt(SHUFFLED),
    "long with rounding": LONG.assign(x=(LONG.x + LONG.y) - LONG.y).to_csv(),
    "stacked": pd.DataFrame(GRID).stack().to_csv(),
    "stacked with names": LABELLED.to_pandas().stack().to_csv(),
    "frame": pd.DataFrame(GRID).to_csv(),
    "frame, shuffled": pd.DataFrame(GRID).sample(frac=1, random_state=0).to_csv(),
    "frame with no index": pd.DataFrame(GRID).to_csv(index=False),
    "frame with coordinates": pd.DataFrame(GRID, X, Y)[::-1].to_csv(),
    "pivot": LABELLED.to_pandas().to_csv(),
    "pivot with a row for each y": LABELLED.T.to_pandas().to_csv(),
    "title above a frame": "Start of the run\n" + pd.DataFrame(GRID).to_csv(),
    "title in a spreadsheet": savetxt(GRID, "Start,,,,", ","),
    "title above a frame with no index": "Start\n" + pd.DataFrame(GRID).to_csv(index=False),
    "title above values": savetxt(GRID, "Start of the run"),
    "comment that mentions x and y": savetxt(GRID, "# rows x and columns y"),
}


@pytest.mark.parametrize("layout", LINES)
def test_layouts_of_a_line(layout, read):
    np.testing.assert_array_equal(read(LINES[layout]).values, LINE)


@pytest.mark.parametrize("layout", GRIDS)
def test_layouts_of_a_grid(layout, read):
    array = read(GRIDS[layout], 2)
    np.testing.assert_array_equal(array.values, GRID)
    assert array.error == 0
    assert array.digest == hashlib.sha256(b"(11, 5)" + GRID.tobytes()).hexdigest()[:32]


def test_long_form_in_three_dimensions_and_for_a_second_field(read):
    cube = LABELLED * xr.DataArray([1, 2, 4], {"z": [0, 1.5, 3]})
    rows = xr.Dataset({"u": cube, "v": -cube}).to_dataframe().sample(frac=1, random_state=0)
    np.testing.assert_array_equal(read(rows.to_csv(), 3).values, cube)
    np.testing.assert_array_equal(read(rows.to_csv(), 3, field="v").values, -cube)
    np.testing.assert_array_equal(read(rows.u.to_csv(header=False), 3).values, cube)


@pytest.mark.parametrize(
    "values",
    [
        [0, 0.5, 1, 0.5, 0],
        [0, 1, 1, 0, 0],
        np.linspace(0, 1.3, 6) ** 2,
        np.sin(np.linspace(0, np.pi, 12)),
        [[0, 1, 2], [3, 4, 5]],
        np.add.outer(np.arange(5), np.arange(4)),
        np.outer(X, [1, 1, 1]),
    ],
    ids=range(7),
)
def test_values_that_resemble_labels_stay_values(values, read):
    rows = np.reshape(values, (len(values), -1))
    text = "\n".join(",".join(f"{number:g}" for number in row) for row in rows)
    np.testing.assert_allclose(read(text, np.ndim(values)).values, values, rtol=1e-5)


BUMP = np.exp(-200 * (np.linspace(0, 1, 40) - 0.5) ** 2)


@pytest.mark.parametrize(
    ("text", "dimension", "message"),
    [
        (pd.Series(LINE).to_csv(index=False), 1, "two readings: its first row"),
        (pd.Series(BUMP).to_csv(index=False), 1, "two readings: its first row"),
        (pd.DataFrame(np.c_[CENTRES, CENTRES]).to_csv(index=False), 1, "two readings: its first"),
        (pd.DataFrame(np.eye(6, dtype=int)).to_csv(index=False), 2, "two readings: its first row"),
        (pd.Series(LINE).to_csv(header=False), 1, "two readings: the numbers 0 to 10"),
        (pd.DataFrame(GRID).to_csv(header=False), 2, "two readings: its first column counts"),
        (savetxt(np.block([[0, Y], [X[:, None], GRID]])), 2, "two readings: its first column and"),
        (savetxt(LONG[1:]), 2, "two readings. As the columns x, y and u, it has no row"),
        (pd.DataFrame(GRID[:, :2]).to_csv(), 2, "two readings: its labels 0 to 1"),
        (savetxt(LONG[["y", "x", "u"]], "# columns: y x u"), 2, "two readings: the text above"),
        (LONG[:-1].to_csv(), 2, "no row for x = 1, y = 2"),
        (LONG.to_csv(), 1, "5 rows for x = 0"),
        (LONG.assign(x=LONG.x + LONG.u / 1e3, y=LONG.u).to_csv(), 2, "do not form a grid"),
        (LONG.set_axis(["lat", "lon", "t"], axis=1).to_csv(index=False), 2, "Name them x, y and u"),
        (LONG.rename(columns={"u": "a"}).assign(b=1).to_csv(), 2, "needs a column u"),
        (SERIES.assign(x=100 * X).to_csv(), 1, "from 0 to 100; it must span 0 to 1"),
        (SERIES[:8].to_csv(), 1, "from 0 to 0.7; it must span 0 to 1"),
        (SERIES.to_csv(header=False), 1, "add a header"),
        (pd.Series([1, np.nan, 2], name="u").to_csv(index=False), 1, "NaN"),
        ("0.1\n-\n0.2", 1, "row 2 has '-'"),
        ("#DIV/0!\n0.1\n0.2", 1, "row 1 has '#DIV/0!'"),
        ("x,u\n0,1.5\n\n0.5,1,5\n1,2", 1, "row 4 has 3 cells"),
        ("1.5,2,\n1,2,3", 2, "row 1 has an empty cell"),
        ('x,u\n0,"1,234"\n1,"2,500"', 1, "decimals or thousands"),
        ("x,u\n0,0\n0.49,0\n0.5,1\n0.51,0\n1,0", 1, "between x = 0(.51)? and .* add points"),
    ],
    ids=range(25),
)
def test_a_table_that_could_be_misread_is_refused(text, dimension, message, read):
    with pytest.raises(ValueError, match=message):
        read(text, dimension)


@pytest.mark.parametrize(
    "points",
    [
        CENTRES,
        np.round((np.arange(30) + 0.5) / 30, 3),
        np.linspace(0, 1, 20, endpoint=False),
        np.linspace(0, 1, 21)[1:-1],
        np.linspace(0, 1, 30) ** 1.5,
        (1 - np.cos(np.pi * CENTRES)) / 2,
    ],
    ids=["centres", "rounded", "no right end", "no ends", "graded", "Chebyshev"],
)
def test_values_at_other_points_stand_for_their_spline(points, read):
    array = read(pd.DataFrame({"x": points, "u": np.sin(3 * points) + points}).to_csv())
    fine = np.linspace(0, 1, 1001)
    spline = CubicSpline(points, np.sin(3 * points) + points)
    np.testing.assert_allclose(field(array, fine), spline(fine), atol=1e-6)
    np.testing.assert_allclose(field(array, fine), np.sin(3 * fine) + fine, atol=3e-4)
    assert array.error <= 1e-7


def test_a_cubic_on_any_grid_is_kept_to_rounding():
    def cubic(x, y):
        return np.outer(x**3 - x, 1 + y - y**3)

    for seed in range(5):
        jitter = np.random.default_rng(seed).uniform(-0.03, 0.03, 9)
        x = np.r_[0, X[1:-1] + jitter, 1]
        y = 2 * CENTRES
        array = given(xr.DataArray(cubic(x, y), {"x": x, "y": y}), 2)
        rows, columns = array.values.shape
        expected = cubic(np.linspace(0, 1, rows), np.linspace(0, 2, columns))
        np.testing.assert_allclose(array.values, expected, atol=1e-13)


def test_a_periodic_grid_gets_its_right_end_from_its_left():
    points = np.arange(16) / 16
    values = np.sin(2 * np.pi * points + 1)
    closed = given(np.r_[values, values[0]], periodic="x")
    assert len(closed.values) == 17
    assert given(line(points, values), periodic="x") == closed
    assert given(values, periodic="x") == closed
    centred = given(line(CENTRES, np.sin(2 * np.pi * CENTRES + 1)), periodic="x")
    assert centred.values[0] == centred.values[-1]
    np.testing.assert_allclose(field(centred, X), np.sin(2 * np.pi * X + 1), atol=2e-4)


def test_periodic_values_with_a_jump_or_noise_keep_both_ends():
    for values in (X, np.exp(-20 * (X - 0.3) ** 2), np.random.default_rng(0).normal(size=50)):
        np.testing.assert_array_equal(given(values, periodic="x").values, values)


def test_noise_at_cell_centres_is_kept():
    noise = np.random.default_rng(0).uniform(-1, 1, (20, 20))
    array = given(xr.DataArray(noise, {"x": CENTRES, "y": 2 * CENTRES}), 2)
    np.testing.assert_allclose(array.values[1::2, 1::2], noise, atol=1e-13)
    assert array.error < 1e-13


def test_a_feature_too_narrow_for_the_even_grid_counts_as_error():
    offsets = np.sinh(np.linspace(-13, 13, 401)) / np.sinh(13) / 2
    values = 1 + np.exp(-(((offsets - 1e-5) / 1e-5) ** 2))
    array = given(line(0.5 + offsets, values))
    fine = np.linspace(0.499, 0.501, 20001)
    miss = field(array, fine) - CubicSpline(0.5 + offsets, values)(fine)
    assert array.error == pytest.approx(np.sqrt(np.trapezoid(miss**2, fine)), rel=0.2)
    assert array.error > 1e-3


def test_points_outside_a_domain_may_be_empty_or_left_out(read):
    raster = xr.DataArray(np.ones((20, 20)), {"x": CENTRES, "y": 2 * CENTRES}, name="u")
    disc = raster.where((raster.x - 0.5) ** 2 + (raster.y / 2 - 0.5) ** 2 < 0.25)
    rows = disc.to_dataframe()
    for text in (disc.to_pandas().to_csv(), rows.to_csv(), rows.dropna().to_csv()):
        values = read(text, 2, masked=True).values
        np.testing.assert_allclose(values[1::2, 1::2], disc)
        assert np.isnan(values).sum() == disc.isnull().sum()


def test_coefficients_may_have_an_index(tmp_path):
    pd.Series(LINE).to_csv(tmp_path / "c.csv")
    np.testing.assert_array_equal(GivenArray.of("c.csv", tmp_path, ["i"]).values, LINE)
    pd.Series([1.5, 2.5], [3, 4]).to_csv(tmp_path / "c.csv")
    with pytest.raises(ValueError, match="must count the modes"):
        GivenArray.of("c.csv", tmp_path, ["i"])


def test_netcdf(tmp_path):
    path = tmp_path / "u.nc"
    one_time = LABELLED.T[::-1].rename("heat").rename(x="X").expand_dims(time=[0.0])
    one_time.to_netcdf(path, engine="scipy")
    np.testing.assert_array_equal(given(path, 2).values, GRID)
    xr.Dataset({"u": LABELLED, "v": -LABELLED}).to_netcdf(path, engine="scipy")
    np.testing.assert_array_equal(given(path, 2, field="v").values, -GRID)
    with pytest.raises(ValueError, match=r"has [uv], [uv], and none is called w"):
        given(path, 2, field="w")
    path.write_text("x,u")
    with pytest.raises(ValueError, match="not a NetCDF"):
        given(path, 2)


def test_a_netcdf_file_that_is_cut_short_is_refused(tmp_path):
    whole = bytes(LABELLED.to_netcdf(engine="scipy"))
    for length in (4, 30, 200, len(whole) - 8):
        (tmp_path / "u.nc").write_bytes(whole[:length])
        with pytest.raises(ValueError, match="not a whole NetCDF file"):
            given(tmp_path / "u.nc", 2)


def test_a_large_table_takes_a_few_times_its_size_in_memory(tmp_path):
    values = np.random.default_rng(0).normal(size=(200, 200))
    np.savetxt(tmp_path / "u.csv", values, delimiter=",")
    tracemalloc.start()
    try:
        array = given(tmp_path / "u.csv", 2)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(array.values, values)
    assert peak < 3 * (tmp_path / "u.csv").stat().st_size


CELLS = ["0", "1", "2", "0.5", "1.0", "0,5", "", '""', "nan", "inf", "x", "y", "u", "#", "x\\y"]


@hypothesis.given(
    st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=4), max_size=5),
    st.sampled_from(",; "),
    st.integers(1, 3),
    st.booleans(),
)
def test_any_table_gives_numbers_or_a_message(tmp_path_factory, rows, mark, dimension, masked):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("\n".join(mark.join(row) for row in rows))
    try:
        values = given(path, dimension, masked=masked, periodic="y").values
    except ValueError as error:
        assert str(error).startswith(("it", "in ", "between", str(path)))
    else:
        assert (np.isfinite(values) | (masked & np.isnan(values))).all()


@pytest.mark.parametrize(
    ("boundary", "points"),
    [
        ("dirichlet", (np.arange(200) + 0.5) / 200),
        ("neumann", np.linspace(0, 1, 300) ** 1.5),
        ("periodic", np.arange(200) / 200),
    ],
)
def test_a_study_projects_a_table_as_it_does_the_formula(boundary, points, tmp_path):
    table = pd.DataFrame({"x": points, "u": np.exp(np.sin(2 * np.pi * points))})
    table.to_csv(tmp_path / "u.csv")
    table.set_index("x").to_xarray().to_netcdf(tmp_path / "u.nc", engine="scipy")
    keys = {"lengths": [1], "boundary": boundary, "modes": 7, "rho": None, "sigma": "0.1"}
    expected = problem(initial="exp(sin(2*pi*x))", **keys).initial
    for name in ("u.csv", "u.nc"):
        projected = problem(initial=str(tmp_path / name), **keys).initial
        np.testing.assert_allclose(projected, expected, atol=1e-7)


def test_a_study_warns_of_the_error_of_resampling():
    offsets = np.sinh(np.linspace(-13, 13, 401)) / np.sinh(13) / 2
    spike = line(0.5 + offsets, 1 + np.exp(-((offsets / 1e-5) ** 2)))
    with warned("rough-data"):
        tfspde.exact_moments(heat(initial=spike, sigma="1/i^2", scheme="exponential"))
