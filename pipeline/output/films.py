"""`animate`: a film of one trajectory."""

import base64
import html
import math
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from dataclasses import field as attribute
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.output import film_files, film_scenes
from tfspde.pipeline.output.canvas import data_url
from tfspde.pipeline.output.files import output_path, write_file
from tfspde.pipeline.output.film_frames import Limits, Scene, frames_of
from tfspde.pipeline.query.fields import real_numbers
from tfspde.pipeline.query.store import Store, as_store
from tfspde.pipeline.study.load import StudySource, load_study
from tfspde.pipeline.study.model import Study

MOST_FRAMES = 2000
"""All are held at once, at about half a megabyte a panel."""
# Unless told otherwise a film lasts so long, or as near as frames of these lengths allow.
_SECONDS = 5.0
_SECONDS_A_FRAME = (0.04, 0.6)
# The room for a page's button and slider, in pixels.
_CONTROLS_HEIGHT = 48


@dataclass(frozen=True)
class Film:
    """A notebook plays it. If it was written to a file, it serves as that file's path."""

    content: bytes = attribute(repr=False)
    suffix: str
    """Its format: ".gif", ".mp4" or ".html"."""
    frames: int
    height: int = attribute(repr=False)
    """Of a frame, in pixels."""
    path: Path | None = None

    def __fspath__(self) -> str:
        if self.path is None:
            raise TypeError("this film was not written to a file; give animate an out")
        return str(self.path)

    def _repr_html_(self) -> str:
        if self.suffix == ".gif":
            return f'<img src="{data_url(self.content, "gif")}">'
        if self.suffix == ".mp4":
            source = f"data:video/mp4;base64,{base64.b64encode(self.content).decode()}"
            return f'<video src="{source}" controls autoplay loop muted></video>'
        page = html.escape(self.content.decode())
        style = f"width:100%;height:{self.height + _CONTROLS_HEIGHT}px;border:0"
        return f'<iframe srcdoc="{page}" style="{style}"></iframe>'


def animate(
    source: xr.Dataset | xr.DataArray | Store | StudySource,
    out: str | os.PathLike[str] | None = None,
    *,
    field: str | Sequence[str] | None = None,
    trajectory: int | None = None,
    level: int = -1,
    limits: Sequence[float] | None = None,
    frames: int = 100,
    seconds: float | None = None,
) -> Film:
    """Make a film of one trajectory: a moving line in 1D, and a picture in 2D.

    The scale is the same in all frames. In 3D it shows the middle plane in z.

    Args:
        source: Fields over time, as `simulate` gives them; a `Store` with snapshots, or its path or
            URL; or a study, which is then simulated. It must have one case.
        out: A file that ends in .gif, .mp4 or .html. Without one, it is a GIF for a notebook.
        field: The name of the field to show, or a list of names. By default all, side by side.
        trajectory: Its index. By default the first.
        level: Of a store: from 0, the coarsest; -1 is the finest.
        limits: The ends of the colour scale, or of the vertical axis. By default the least and the
            largest value over all frames.
        frames: The most to draw. More times than that are thinned evenly.
        seconds: How long it plays. By default about 5.

    Returns:
        An object that plays in a notebook, with the file's `path` and its `content`.

    Examples:
        >>> tfspde.animate(store.sel(hurst=0.8), "film.gif").frames
        2
    """
    suffix = _suffix(out)
    checked_limits = _limits(limits)
    _check_numbers(trajectory, frames, seconds)
    choice = film_scenes.Choice([field] if isinstance(field, str) else field, trajectory, frames)
    pictures = frames_of(_scene(source, level, choice), checked_limits)
    a_frame = seconds / len(pictures) if seconds else usual_frame_seconds(len(pictures))
    content = film_files.WRITERS[suffix](pictures, a_frame)
    path = None if out is None else write_file(out, content)
    return Film(content, suffix, len(pictures), pictures[0].height, path)


def usual_frame_seconds(frames: int) -> float:
    return float(np.clip(_SECONDS / frames, *_SECONDS_A_FRAME))


def is_study_file(path: str | os.PathLike[str]) -> bool:
    """Whether it names a study, and not a store."""
    return os.fspath(path).lower().endswith(".toml")


def _scene(source: Any, level: int, choice: film_scenes.Choice) -> Scene:
    is_path = isinstance(source, str | os.PathLike)
    if isinstance(source, Store) or (is_path and not is_study_file(source)):
        return film_scenes.of_store(as_store(source), level, choice)
    if level != -1:
        raise InputError(f"level = {level!r}: only a store has levels to choose from")
    if isinstance(source, xr.Dataset | xr.DataArray):
        return film_scenes.of_fields(source, choice)
    if is_path or isinstance(source, Study | Mapping):
        return film_scenes.of_study(load_study(source), choice)
    raise InputError(
        f"cannot make a film of a {type(source).__name__}; give what simulate returns, a store or "
        "a study"
    )


def _suffix(out: str | os.PathLike[str] | None) -> str:
    """The format, once it is known that it can be written."""
    if out is None:
        return ".gif"
    suffix = output_path(out).suffix.lower()
    if suffix not in film_files.WRITERS:
        raise InputError(f"out = {os.fspath(out)!r} must end in {', '.join(film_files.WRITERS)}")
    if suffix == ".mp4":
        film_files.ffmpeg()
    return suffix


def _limits(limits: Sequence[float] | None) -> Limits | None:
    if limits is None:
        return None
    ends = real_numbers(limits)
    if ends is None or ends.shape != (2,) or not -math.inf < ends[0] < ends[1] < math.inf:
        raise InputError(f"limits = {limits!r} must be two numbers, the lower first")
    return float(ends[0]), float(ends[1])


def _check_numbers(trajectory: Any, frames: Any, seconds: Any) -> None:
    if not (trajectory is None or isinstance(trajectory, numbers.Integral)):
        raise InputError(f"trajectory = {trajectory!r} must be one index, such as 0")
    if not (isinstance(frames, numbers.Integral) and 2 <= int(frames) <= MOST_FRAMES):
        raise InputError(f"frames = {frames!r} must be a whole number from 2 to {MOST_FRAMES}")
    longest = MOST_FRAMES * _SECONDS_A_FRAME[1]
    if not (
        seconds is None or (isinstance(seconds, numbers.Real) and 0 < float(seconds) <= longest)
    ):
        raise InputError(f"seconds = {seconds!r} must be above 0, and at most {longest:g}")
