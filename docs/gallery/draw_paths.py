"""Draws the gallery's transition times, and the README's film."""

import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageSequence

import tfspde
from tfspde.pipeline.output.field_plots import add_colour_bar, colours, picture

HERE = Path(__file__).parent
EXAMPLES = HERE.parents[1] / "examples"


def transitions() -> None:
    """One trajectory at the weakest noise, and the share of paths that have not crossed yet."""
    study = tfspde.load_study(EXAMPLES / "allen_cahn_transitions.toml")
    figure = Figure(figsize=(8.8, 3.3), layout="constrained")
    left, right = figure.subplots(1, 2)

    weakest = tfspde.load_study(study, {"eps": min(study.axes["eps"])})
    path = tfspde.simulate(weakest, times=np.linspace(0, 200, 401), check="off").squeeze()
    field = path["u"].transpose("x", "time")
    add_colour_bar(left, picture(left, field, colours(field.values)))
    left.axhline(path["transition"].item(), color="black", ls="--", lw=1)

    times = tfspde.simulate(study, study.trajectories, times=0, check="off")["transition"]
    for of_case in times:
        label = f"ε = {of_case['eps'].item():g}: mean {of_case.mean().item():.1f}"
        right.ecdf(of_case, complementary=True, label=label)
    right.set(xlabel="t", ylabel="share that has not crossed", yscale="log", xlim=(0, None))
    right.legend(frameon=False)
    figure.savefig(HERE / "allen_cahn_transitions.jpg", dpi=100, pil_kwargs={"quality": 88})


def film() -> None:
    smaller = {"lengths": [96, 96], "modes": 95, "final_time": 400, "steps": 4000}
    study = tfspde.load_study(EXAMPLES / "cahn_hilliard.toml", smaller)
    content = tfspde.animate(study, frames=17).content
    # With fewer pixels and colours than a film has, to keep the repository small.
    with Image.open(io.BytesIO(content)) as whole:
        frames = [
            frame.convert("RGB").resize((300, 248)) for frame in ImageSequence.Iterator(whole)
        ]
    palette = frames[len(frames) // 2].quantize(40)
    first, *others = [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]
    first.save(HERE.parent / "film.gif", save_all=True, append_images=others, duration=200, loop=0)


if __name__ == "__main__":
    transitions()
    film()
