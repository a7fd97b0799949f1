"""Matplotlib figures that need no pyplot, and that a notebook shows all the same."""

import base64
import contextlib
import html
import io
import math
import textwrap
from collections.abc import Iterator

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Dots an inch.
_FILE_DPI = 160
_NOTEBOOK_DPI = 100
_THUMBNAIL_DPI = 80

PLOT_WIDTH = 5.6
"""Inches, as are all sizes of figures."""
_PLOT_HEIGHT = 4.2

# A legend as wide as a plot holds this many characters, of which each entry's line takes some.
_LEGEND_CHARACTERS = 62
_HANDLE_CHARACTERS = 8
_LABEL_CHARACTERS = 60
_MAX_LEGEND_COLUMNS = 3
_LEGEND_ROW_HEIGHT = 0.2

_THUMBNAIL = '<figure style="display:inline-block"><img src="{source}"><br>{name}</figure>'


def image(figure: Figure, format: str, dpi: int = _FILE_DPI) -> bytes:
    """The content of an image file."""
    content = io.BytesIO()
    with _laid_out(figure):
        figure.savefig(content, format=format, dpi=dpi)
    return content.getvalue()


@contextlib.contextmanager
def _laid_out(figure: Figure) -> Iterator[None]:
    """Place the axes and hold them there. `savefig` would draw the figure twice to place them."""
    engine = figure.get_layout_engine()
    if engine is not None:
        engine.execute(figure)
    # With no engine named, these two settings would choose one.
    with matplotlib.rc_context(
        {"figure.autolayout": False, "figure.constrained_layout.use": False}
    ):
        figure.set_layout_engine(None)
    try:
        yield
    finally:
        figure.set_layout_engine(engine)


def data_url(content: bytes, media: str) -> str:
    """An image as the text that a page holds in place of a link. `media` is such as "png"."""
    return f"data:image/{media};base64,{base64.b64encode(content).decode()}"


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        return image(self, "png", _NOTEBOOK_DPI)


class Gallery(dict[str, Figure]):
    """Figures by name, which a notebook shows side by side."""

    def _repr_html_(self) -> str:
        thumbnails = []
        for name, figure in self.items():
            source = data_url(image(figure, "png", _THUMBNAIL_DPI), "png")
            thumbnails.append(_THUMBNAIL.format(source=source, name=html.escape(name)))
        return "".join(thumbnails)


def new_figure(width: float, height: float) -> tuple[Figure, Axes]:
    """A figure with one bare pair of axes."""
    figure = _NotebookFigure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots()


def new_plot(height: float = _PLOT_HEIGHT) -> tuple[Figure, Axes]:
    """A figure for lines, with a faint grid."""
    figure, axes = new_figure(PLOT_WIDTH, height)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def add_legend(figure: Figure, axes: Axes) -> None:
    """Put the legend below the axes, where it hides nothing, and make the figure taller for it."""
    handles, labels = axes.get_legend_handles_labels()
    if not labels:
        return
    column_width = max(map(len, labels)) + _HANDLE_CHARACTERS
    columns = max(1, min(_LEGEND_CHARACTERS // column_width, _MAX_LEGEND_COLUMNS))
    wrapped = [textwrap.fill(label, _LABEL_CHARACTERS) for label in labels]
    figure.legend(
        handles, wrapped, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
    rows = math.ceil(len(labels) / columns)
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_HEIGHT * rows)
