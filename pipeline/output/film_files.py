"""Frames as the content of a file: a GIF, an MP4 or a page with a player."""

import importlib.util
import io
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import jinja2
import numpy as np
from PIL import Image

from tfspde.pipeline.errors import InputError, RunError
from tfspde.pipeline.output.canvas import data_url

Frames = list[Image.Image]

# A GIF counts time in these, and browsers slow down frames that are shorter than two of them.
_GIF_TICK_MILLISECONDS = 10
_FEWEST_TICKS = 2
# The frames from which a palette is chosen. Each has the whole colour bar.
_PALETTE_FRAMES = 4
_WHITE = 255


def gif(frames: Frames, seconds_a_frame: float) -> bytes:
    ticks = max(round(1000 * seconds_a_frame / _GIF_TICK_MILLISECONDS), _FEWEST_TICKS)
    first, *others = _in_one_palette(frames)
    content = io.BytesIO()
    duration = ticks * _GIF_TICK_MILLISECONDS
    first.save(content, "GIF", save_all=True, append_images=others, duration=duration, loop=0)
    return content.getvalue()


def _in_one_palette(frames: Frames) -> Frames:
    """With a palette for each frame, the same value would flicker between colours."""
    samples = frames[:: -(-len(frames) // _PALETTE_FRAMES)]
    width, height = frames[0].size
    sheet = Image.new("RGB", (width, height * len(samples)))
    for number, frame in enumerate(samples):
        sheet.paste(frame, (0, number * height))
    # This method keeps rare colours too, which later frames may be full of.
    palette = sheet.quantize(method=Image.Quantize.MAXCOVERAGE)
    quantized = [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]
    # The background gets a nearby grey, which would show against a white page.
    colours = np.reshape(np.array(palette.getpalette(), dtype=np.uint8), (-1, 3))
    colours[np.asarray(quantized[0])[0, 0]] = _WHITE
    for frame in quantized:
        frame.putpalette(colours.tobytes())
    return quantized


def page(frames: Frames, seconds_a_frame: float) -> bytes:
    """One HTML file that needs nothing else, with a button and a slider."""
    sources = []
    for frame in _in_one_palette(frames):
        content = io.BytesIO()
        frame.save(content, "PNG")
        sources.append(data_url(content.getvalue(), "png"))
    text = Path(__file__).with_name("film.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True).from_string(text)
    return template.render(sources=sources, milliseconds=1000 * seconds_a_frame).encode()


def ffmpeg() -> str:
    """The program that writes an MP4. Raises `InputError` if there is none."""
    if installed := shutil.which("ffmpeg"):
        return installed
    if importlib.util.find_spec("imageio_ffmpeg") is None:
        raise InputError(
            "an MP4 needs ffmpeg: install it, or pip install imageio-ffmpeg, or write a .gif or "
            "an .html file"
        )
    import imageio_ffmpeg

    return str(imageio_ffmpeg.get_ffmpeg_exe())


def mp4(frames: Frames, seconds_a_frame: float) -> bytes:
    """In H.264 with halved colour resolution, which every browser plays."""
    width, height = frames[0].size
    reading = f"-f rawvideo -pix_fmt rgb24 -s {width}x{height} -framerate {1 / seconds_a_frame:g}"
    even_sides = "pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white"
    writing = f"-vf {even_sides} -vcodec h264 -pix_fmt yuv420p -movflags +faststart"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "film.mp4")
        command = [ffmpeg(), "-loglevel", "error", *reading.split(), "-i", "-", *writing.split()]
        pixels = b"".join(frame.tobytes() for frame in frames)
        done = subprocess.run([*command, str(path)], input=pixels, capture_output=True)
        if done.returncode:
            reason = done.stderr.decode(errors="replace").strip()
            raise RunError(f"ffmpeg could not write the film: {reason}")
        return path.read_bytes()


WRITERS: dict[str, Callable[[Frames, float], bytes]] = {".gif": gif, ".mp4": mp4, ".html": page}
"""By the ending of a file's name."""
