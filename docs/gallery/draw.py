"""Draws the gallery from the files in examples/: trajectory 0 of each. Arguments pick some."""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import tfspde

HERE = Path(__file__).parent
NAMES = (
    *("heat", "allen_cahn", "phi4", "burgers", "kpz", "cahn_hilliard", "navier_stokes"),
    *("nagumo", "parabolic_anderson", "fitzhugh_nagumo"),
)


def draw(name: str) -> None:
    """In one dimension over space and time, and in two at the final time."""
    study = tfspde.load_study(HERE.parents[1] / "examples" / f"{name}.toml")
    final_time, lengths = study.cases[0]["final_time"], study.to_dict()["equation"]["lengths"]
    times = np.linspace(0, final_time, 101) if len(lengths) == 1 else None
    one = tfspde.load_study(study, {"trajectories": 1, "snapshots": times})
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="default"):
        tfspde.run(one, folder, workers=1)
        store = tfspde.open_store(folder)
        if times is None:
            field = store.field(points=300)
            values = (field.sel(field="u") if "field" in field.dims else field).values.T
        else:
            values = np.array([store.field(points=400, time=time) for time in times])
    figure = Figure(figsize=(4.4, 3.3), layout="constrained")
    axes, extent = figure.subplots(), (0, lengths[0], 0, [*lengths, final_time][1])
    aspect = "equal" if times is None and extent[1] == extent[3] else "auto"
    figure.colorbar(axes.imshow(values, origin="lower", extent=extent, aspect=aspect), label="u")
    axes.set(xlabel="x", ylabel="y" if times is None else "t")
    figure.savefig(HERE / f"{name}.jpg", dpi=100, pil_kwargs={"quality": 88})


if __name__ == "__main__":
    for each in sys.argv[1:] or NAMES:
        draw(each)
