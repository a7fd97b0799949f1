"""`animate`, from fields, stores and studies."""

import io
import subprocess

import numpy as np
import pytest
import xarray as xr
from matplotlib import colormaps
from PIL import Image, ImageSequence
from studies import COARSE, DISC, document, ignoring, study_file

import tfspde
from tfspde.pipeline.output.film_files import ffmpeg

TIMES = [0.0, 0.5, 1.0]


def uniform(values, points=(0, 0.5, 1)):
    """A field on a square that has one value at each time."""
    data = np.multiply.outer(values, np.ones((3, 3)))
    return xr.DataArray(data, {"time": TIMES, "x": list(points), "y": [0, 0.5, 1]}, name="u")


def pixels(film):
    with Image.open(io.BytesIO(film.content)) as image:
        return np.array([frame.convert("RGB") for frame in ImageSequence.Iterator(image)], float)


@pytest.mark.parametrize(("limits", "shares"), [(None, [0, 0.25, 1]), ((0, 10), [0.1, 0.2, 0.5])])
def test_a_value_has_one_colour_in_all_frames(limits, shares):
    frames = pixels(tfspde.animate(uniform([1, 2, 5], points=(0, 0.1, 1)), limits=limits))
    height, width = frames.shape[1:3]
    expected = 255 * colormaps["viridis"](np.array(shares, float))[:, :3]
    np.testing.assert_allclose(frames[:, height // 2, width // 2], expected, atol=10)
    colour_bars = frames[:, 40:, -50:]
    assert (colour_bars == colour_bars[0]).all()


def test_each_format_is_written_and_plays_in_a_notebook(tmp_path):
    fields = tfspde.simulate(document(steps=9, scheme="euler"), [4, 2], noise=True, check="off")
    fields["u"][1, -1] = np.inf
    for suffix, tag in [("gif", "<img"), ("html", "<iframe"), ("MP4", "<video")]:
        film = tfspde.animate(fields, tmp_path / f"film.{suffix}", trajectory=2, frames=5)
        assert (tmp_path / f"film.{suffix}").read_bytes() == film.content
        assert film._repr_html_().startswith(tag)
    assert (tmp_path / "film.html").read_text().count("data:image/png") == 1 + 5
    decoding = [ffmpeg(), "-i", film, "-f", "rawvideo", "-pix_fmt", "gray", "-"]
    assert len(subprocess.run(decoding, capture_output=True, check=True).stdout) == 5 * 504 * 288


@pytest.mark.slow
@ignoring(*COARSE, "few-trajectories")
def test_a_store_and_its_study_give_one_film_of_a_disc(run, tmp_path, cli):
    keys = DISC | {"modes": 2, "steps": 2, "snapshots": [0, 0.3], "trajectories": 2}
    run(document(**keys), stepping=True)
    for source, out in [(tmp_path / "store", "a.gif"), (study_file(tmp_path, **keys), "b.gif")]:
        status, output, _ = cli("animate", source, "--out", tmp_path / out, "--trajectory", 1)
        assert (status, output.strip()) == (0, str(tmp_path / out))
    assert (tmp_path / "a.gif").read_bytes() == (tmp_path / "b.gif").read_bytes()
    with pytest.raises(tfspde.InputError, match="trajectory = 2 must be an index from 0 to 1"):
        tfspde.animate(tmp_path / "store", trajectory=2)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (uniform(TIMES), {"out": "film.avi"}, "must end in .gif"),
        (uniform(TIMES), {"limits": (1, 0)}, "the lower first"),
        (uniform(TIMES), {"field": "v"}, "must be among u"),
        (uniform(TIMES), {"frames": 1}, "from 2 to"),
        (uniform(TIMES).isel(time=0), {}, "needs the dimension time"),
        (uniform(TIMES).isel(x=0, y=0), {}, "needs space"),
        (uniform(TIMES).expand_dims(hurst=[0.3, 0.7]), {}, "2 along hurst"),
        (uniform(TIMES).expand_dims(trajectory=[3]), {"trajectory": 0}, "is not among"),
        (document(hurst=[0.3, 0.7]), {}, "hurst is swept"),
        (np.zeros((3, 3)), {}, "of a ndarray"),
    ],
)
def test_what_cannot_be_filmed_is_refused(source, options, message):
    with pytest.raises(tfspde.InputError, match=message):
        tfspde.animate(source, **options)
