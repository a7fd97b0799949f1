"""Data as people keep them give the same record, or an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tfspde import InputError
from tfspde.pipeline.fitting.data import read_data
from tfspde.pipeline.fitting.measurements import Request

VALUES = [1.5, -2.25, np.nan, 1234.5, 0.125]
LINE = ((0.0, 1.0),)


def read(given, **request):
    return read_data(given, Request(**request), None, 8.0)


def from_text(tmp_path, text, encoding="utf-8", **request):
    (tmp_path / "data.csv").write_bytes(text.replace("|", "\n").encode(encoding))
    return read(tmp_path / "data.csv", **request)


@pytest.mark.parametrize(
    ("text", "step"),
    [
        ("1.5|-2.25||1234.5|0.125", 2),
        ("flow|1,5|-2,25|NA|1234,5|0,125", 2),
        (",0|0,1.5|1,-2.25|2,|3,1234.5|4,0.125", 2),
        ("# time u|0 1.5|3   -2.25|9 1234.5|12 0.125", 3),
        ("Gauge 7||Time (s);Flow|;(m³/s)|0;1,5|3;−2,25|6;#N/A|9;1.234,5|12;0,125||Source: us", 3),
        ('"","Jahr","flow"|"1",1900,1.5|"2",1901,-2.25|"3",1903,"1,234.5"|"4",1904,0.125', 1),
        ("date,u|2024-01-05,0.125|2024-01-04,1234.5|2024-01-02,-2.25|2024-01-01,1.5", 1),
        ("date\tu|30/01/2024\t1.5|31/01/2024\t-2.25|02/02/2024\t1234.5|03/02/2024\t0.125", 1),
        ("Datum;u|01.02.2024;1,5|02.02.2024;-2,25|04.02.2024;1234,5|05.02.2024;0,125", 1),
        ("date,u|20240130,1.5|20240131,-2.25|20240202,1234.5|20240203,0.125", 1),
        ("date,u|2024-01-31,1.5|2024-02-29,-2.25|2024-04-30,1234.5|2024-05-31,0.125", 30.4375),
        ("year,month,u|2023,11,1.5|2023,12,-2.25|2024,2,1234.5|2024,3,0.125", 30.4375),
        ("month,u|Nov 2023,1.5|Dec 2023,-2.25|Feb 2024,1234.5|Mar 2024,0.125", 30.4375),
        (
            "date,time,u|2024-01-01,12:00,1.5|2024-01-01,18:00,-2.25|2024-01-02,06:00,1234.5"
            "|2024-01-02,12:00,0.125",
            0.25,
        ),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_series_in_a_text_file(tmp_path, text, step, encoding):
    record = from_text(tmp_path, text, encoding).record
    np.testing.assert_array_equal(record.values.ravel(), VALUES)
    assert record.times.step == pytest.approx(step)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("date,u|01/02/2024,1|01/03/2024,2|01/04/2024,4|01/05/2024,3", "two ways"),
        ("time,u|0,1|1,2|2,oops|3,4|4,1", "line 4: 'oops'"),
        ("time,u|0,#DIV/0!|1,2|2,0|3,4|4,1", "line 2: '#DIV/0!'"),
        ("time,u|0,1|1,2|1,3|3,4|4,1", "entries 2 and 3"),
        ("time,u|0,1|1,2|2,-999|3,4|4,1", "-999"),
        ("time,heat,wind|0,1,2|1,2,5|2,0,1|3,4,4", "name the one"),
        ('time,u|0,"1,234"|1,"2,345"|2,"1,111"|3,"4,321"', "decimals or thousands"),
        ("time,u|0,1|1,1|2,1|3,1", "constant"),
        ("time,u|0,1|1,2", "at least 4"),
        ("just words", "no numbers"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, reason):
    with pytest.raises(InputError, match=reason):
        from_text(tmp_path, text)


def test_a_field_in_every_form(tmp_path):
    values = np.random.default_rng(0).normal(size=(6, 3))
    values[2, 1] = np.nan
    places = [0.2, 0.5, 0.7]
    dates = pd.date_range("2024-03-01", periods=6, freq="2h")
    grid = xr.DataArray(values, {"time": dates, "x": places}, name="heat")
    sensors = xr.DataArray(values.T, {"time": dates, "x": ("id", places)}, ("id", "time"))
    grid.to_netcdf(tmp_path / "grid.nc", engine="scipy")
    grid.to_pandas().to_csv(tmp_path / "wide.csv")
    grid.to_dataframe().dropna().sample(frac=1, random_state=0).to_csv(tmp_path / "long.csv")
    files = [tmp_path / name for name in ("grid.nc", "wide.csv", "long.csv")]
    for given in (grid, sensors, grid.to_pandas(), grid.to_series(), *files):
        data = read(given, bounds=LINE, time_unit="hours")
        np.testing.assert_allclose(data.record.values[0], values, rtol=1e-15)
        assert data.points.ravel().tolist() == places
        assert (data.record.times.step, data.time_unit) == (2, "hour")

    masked = np.ma.masked_invalid(values)
    assert read(masked, bounds=LINE).points.ravel().tolist() == [0, 0.5, 1]
    with pytest.raises(InputError, match="values of hurst"):
        read(grid.expand_dims(hurst=[0.3, 0.7]), bounds=LINE)
    with pytest.raises(InputError, match="values of x"):
        read(grid)
    with pytest.raises(InputError, match="where their sensors are"):
        read(pd.DataFrame(values), bounds=LINE)
