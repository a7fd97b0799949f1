"""`figures` and `save_figures`: the report's plots, as Matplotlib figures or as files."""

import os
from pathlib import Path

from matplotlib.figure import Figure

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.output.canvas import Gallery, image
from tfspde.pipeline.output.files import output_path, write_file
from tfspde.pipeline.output.plots import plots_of
from tfspde.pipeline.query.store import Store, as_store
from tfspde.pipeline.variables import Results

IMAGE_FORMATS = ("png", "svg", "pdf")


def figures(store: Store | str | os.PathLike[str], *, against: str = "next") -> dict[str, Figure]:
    """The report's figures. A notebook shows them, all at once or one at a time.

    Args:
        store: A `Store`, or its path or URL.
        against: The level that each error is measured against: the "next" or the "finest".

    Returns:
        Matplotlib figures, by name.

    Examples:
        >>> tfspde.figures("study.zarr")["errors"].savefig("errors.pdf")
    """
    opened = as_store(store)
    results = Results.of(opened.rates(against=against))
    return Gallery({plot.name: plot.figure for plot in plots_of(opened, results)})


def save_figures(
    store: Store | str | os.PathLike[str],
    folder: str | os.PathLike[str],
    format: str = "png",
    *,
    against: str = "next",
) -> list[Path]:
    """Write each of the report's figures to a file.

    Args:
        store: A `Store`, or its path or URL.
        folder: Where to put them.
        format: "png", "svg" or "pdf".
        against: The level that each error is measured against: the "next" or the "finest".

    Returns:
        The files' paths.

    Examples:
        >>> tfspde.save_figures(store.sel(hurst=0.8), "figures", "svg")[0].name
        'errors.svg'
    """
    if format not in IMAGE_FORMATS:
        raise InputError(f"format = {format!r} must be one of {', '.join(IMAGE_FORMATS)}")
    return [
        write_file(output_path(folder) / f"{name}.{format}", image(figure, format))
        for name, figure in figures(store, against=against).items()
    ]
