"""Draws the gallery from the files in examples/: trajectory 0 of each. Arguments pick some."""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

import tfspde
from tfspde.pipeline.output.canvas import new_figure
from tfspde.pipeline.output.field_plots import add_colour_bar, colours, outline, picture

HERE = Path(__file__).parent
NAMES = (
    *("sheet", "nagumo_covariance", "random_source"),
    "superdiffusion",
    "fisher_kpp",
    *("heat", "allen_cahn", "phi4", "burgers", "kpz", "cahn_hilliard", "navier_stokes"),
    *("kdv", "schroedinger", "advection_diffusion", "variable_diffusivity"),
    *("nagumo", "parabolic_anderson", "fitzhugh_nagumo", "fractional_wave", "wave"),
    *("wave_multiplied", "subdiffusion", "integrated_noise", "disc_space", "l_shape_space"),
)
MEAN_SQUARES = {"fractional_ou": "linear", "tempered_langevin": "log"}
"""The examples with no space that are drawn as E u² over time, with the scale of their axes."""


def draw_mean_square(name: str) -> None:
    """A line for each law."""
    study = tfspde.load_study(HERE.parents[1] / "examples" / f"{name}.toml")
    paths = tfspde.simulate(study, trajectories=1000, check="off")["u"]
    mean_square = (paths**2).mean("trajectory").isel(time=slice(1, None))
    figure, axes = new_figure(4.4, 3.3)
    mean_square.plot.line(x="time", ax=axes)
    scale = MEAN_SQUARES[name]
    axes.set(xlabel="t", ylabel="E X²", title="", xscale=scale, yscale=scale)
    figure.savefig(HERE / f"{name}.jpg", dpi=100, pil_kwargs={"quality": 88})


def draw(name: str) -> None:
    """In one dimension over space and time, and in two at the final time. Of a sweep, the first."""
    study = tfspde.load_study(HERE.parents[1] / "examples" / f"{name}.toml")
    study = tfspde.load_study(study, {key: values[0] for key, values in study.axes.items()})
    final_time, line = study.cases[0]["final_time"], study.space.dimension == 1
    times = np.linspace(0, final_time, 101) if line else final_time
    field = tfspde.simulate(study, times=times, points=400)["u"].squeeze()
    figure, axes = new_figure(4.4, 3.3)
    field = field.transpose("x", ...)
    add_colour_bar(axes, picture(axes, field, colours(field.values), outline(study)))
    figure.savefig(HERE / f"{name}.jpg", dpi=100, pil_kwargs={"quality": 88})


def overview() -> None:
    """The README's picture."""
    parts = [
        Image.open(HERE / f"{name}.jpg") for name in ("cahn_hilliard", "wave", "l_shape_space")
    ]
    Image.fromarray(np.hstack(parts)).save(HERE.parent / "overview.jpg", quality=88)


if __name__ == "__main__":
    for each in sys.argv[1:] or (*NAMES, *MEAN_SQUARES):
        if each in MEAN_SQUARES:
            draw_mean_square(each)
        else:
            draw(each)
    overview()
