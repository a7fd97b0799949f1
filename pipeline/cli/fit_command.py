"""`tfspde fit`: with a study it is `fit`, and without one `fit_paths`."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import xarray as xr

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.fitting.paths import fit_paths
from tfspde.pipeline.fitting.studies import fit
from tfspde.pipeline.output.files import output_path, write_file
from tfspde.pipeline.output.fits import fit_text, plot_fit
from tfspde.pipeline.study.load import load_study, parse_settings

_FIGURE_FORMATS = ("png", "svg", "pdf")
_SETTINGS_OF_PATHS = ("final_time", "law", "normalisation")


def fit_and_write(options: Namespace) -> str:
    """Write the files that are asked for, and give the table."""
    figure_format = Path(options.figure or "").suffix.lower().removeprefix(".")
    if options.figure and figure_format not in _FIGURE_FORMATS:
        raise InputError(f"--figure {options.figure}: its name must end in .png, .svg or .pdf")
    if options.out and output_path(options.out).suffix.lower() != ".toml":
        raise InputError(f"--out {options.out} gets the fitted study, so it must end in .toml")
    for out in filter(None, (options.out, options.figure)):
        for source in filter(None, (options.data, options.study)):
            if os.path.realpath(output_path(out)) == os.path.realpath(source):
                raise InputError(f"{out} is an input of this fit; write to another file")

    result = _fitted(options)
    if options.out:
        write_file(options.out, result.attrs["study"].encode())
    if options.figure:
        from tfspde.pipeline.output.canvas import image

        write_file(options.figure, image(plot_fit(result), figure_format))
    return fit_text(result, options.format)


def _fitted(options: Namespace) -> xr.Dataset:
    settings = parse_settings("--set", options.set)
    free = [name for names in options.free or [] for name in names.replace(",", " ").split()]
    shared: dict[str, Any] = {
        "method": options.method,
        "variable": options.variable,
        "time_unit": options.time_unit,
        "date_format": options.date_format,
    }
    if options.study:
        return fit(
            options.data,
            load_study(options.study, settings),
            free or ["hurst", "mu"],
            measurement_noise=options.measurement_noise,
            start=options.start or "auto",
            points=options.point,
            **shared,
        )

    if options.start or options.point:
        raise InputError("--start and --point need --study")
    fixed = {key.rpartition(".")[2]: value for key, value in settings.items()}
    shared |= {key: fixed.pop(key) for key in _SETTINGS_OF_PATHS if key in fixed}
    if options.measurement_noise is not None:
        fixed["measurement_noise"] = options.measurement_noise
    return fit_paths(options.data, fixed=fixed, free=free, **shared)
