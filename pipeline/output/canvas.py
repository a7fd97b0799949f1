"""Figures that need no pyplot, and that a notebook shows all the same."""

import base64
import html
import io
import textwrap

from matplotlib.axes import Axes
from matplotlib.figure import Figure


def image(figure: Figure, format: str, dpi: int = 160) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=format, dpi=dpi)
    return content.getvalue()


def data_url(content: bytes, media: str) -> str:
    return f"data:image/{media};base64,{base64.b64encode(content).decode()}"


class _Shown(Figure):
    def _repr_png_(self) -> bytes:
        return image(self, "png", 100)


class Figures(dict[str, Figure]):
    def _repr_html_(self) -> str:
        one = '<figure style="display:inline-block"><img src="{}"><br>{}</figure>'
        return "".join(
            one.format(data_url(image(figure, "png", 80), "png"), html.escape(name))
            for name, figure in self.items()
        )


def new_figure(width: float, height: float) -> tuple[Figure, Axes]:
    figure = _Shown(figsize=(width, height), layout="constrained")
    return figure, figure.subplots()


def new_plot(height: float = 4.2) -> tuple[Figure, Axes]:
    figure, axes = new_figure(5.6, height)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def add_legend(figure: Figure, axes: Axes) -> None:
    """Below the plot, where it hides nothing."""
    handles, labels = axes.get_legend_handles_labels()
    if labels:
        columns = max(1, min(3, 62 // (max(map(len, labels)) + 8)))
        wrapped = [textwrap.fill(label, 60) for label in labels]
        figure.legend(
            handles, wrapped, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
        )
        figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(labels) // columns))
