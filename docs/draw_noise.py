"""Draws the picture of noise.md: `python docs/draw_noise.py`."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import tfspde
from tfspde.spde.noise.laws.tempered import Tempered

PICTURE = Path(__file__).with_name("noise.png")
FINAL_TIME = 10
STEPS = 1000
SEED = 3
FREQUENCIES = np.logspace(-2, 3, 200)
# A small palette keeps the file small.
COLOURS = 64

ROWS = {
    "H sets the roughness, at μ = 1": [Tempered(hurst, mu=1) for hurst in (0.3, 0.7, 1.5)],
    "μ sets the memory, at H = 0.7": [Tempered(hurst=0.7, mu=mu) for mu in (0, 0.5, 10)],
}


def draw_path(axes: Axes, law: Tempered, colour: str) -> None:
    (path,) = tfspde.sample_paths(
        hurst=law.hurst, mu=law.mu, steps=STEPS, final_time=FINAL_TIME, seed=SEED
    )
    axes.plot(np.linspace(0, FINAL_TIME, STEPS + 1), path, color=colour, linewidth=0.8)
    axes.set_ylabel("b(t)")


def draw_spectrum(axes: Axes, law: Tempered, colour: str) -> None:
    density = law.strength * FREQUENCIES**law.low_power / law.roll_off(FREQUENCIES, law.mu)
    axes.loglog(FREQUENCIES, density, color=colour, label=f"H = {law.hurst}, μ = {law.mu}")


def main() -> None:
    figure = Figure(figsize=(9.5, 6.4), layout="constrained")
    for row, (title, laws) in zip(figure.subfigures(len(ROWS)), ROWS.items(), strict=True):
        row.suptitle(title)
        panels = row.subplot_mosaic([[f"path {n}", "spectrum"] for n in range(len(laws))])
        for n, law in enumerate(laws):
            draw_path(panels[f"path {n}"], law, f"C{n}")
            draw_spectrum(panels["spectrum"], law, f"C{n}")
            panels[f"path {n}"].tick_params(labelbottom=False)
        lowest = panels[f"path {len(laws) - 1}"]
        lowest.tick_params(labelbottom=True)
        lowest.set_xlabel("t")
        panels["spectrum"].set(xlabel="ω", ylabel="S(ω)", ylim=(1e-5, 1e2))
        panels["spectrum"].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(PICTURE, dpi=100)
    Image.open(PICTURE).convert("RGB").quantize(COLOURS).save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
