"""Fractional stochastic PDEs driven by tempered fractional Gaussian noise.

The names in `__all__` are the public interface. They are imported on first use, so that the
command line starts at once and workers load only what they need.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

from tfspde._version import __version__

# In a checkout spde/, pipeline/ and cluster/ stand beside this folder; a wheel has them inside it.
if not os.path.isdir(os.path.join(__path__[0], "spde")):
    __path__.append(os.path.dirname(__path__[0]))

if TYPE_CHECKING:
    from tfspde.cluster.errors import ClusterError, ClusterSettingsError
    from tfspde.pipeline.errors import (
        BlowUpError,
        IncompleteStoreError,
        InputError,
        RunError,
        StudyWarning,
    )
    from tfspde.pipeline.fitting.paths import fit_paths
    from tfspde.pipeline.fitting.studies import fit
    from tfspde.pipeline.output.export import export
    from tfspde.pipeline.output.figures import figures, save_figures
    from tfspde.pipeline.output.films import animate
    from tfspde.pipeline.output.fits import plot_fit
    from tfspde.pipeline.output.report import report
    from tfspde.pipeline.output.tables import format_table
    from tfspde.pipeline.query.store import Store, open_store
    from tfspde.pipeline.study.load import load_study
    from tfspde.pipeline.study.model import Study
    from tfspde.pipeline.workflows.estimate import estimate
    from tfspde.pipeline.workflows.exact import exact, exact_moments
    from tfspde.pipeline.workflows.paper import paper, paper_study
    from tfspde.pipeline.workflows.run import run
    from tfspde.pipeline.workflows.simulate import simulate
    from tfspde.pipeline.workflows.simulation import Simulation
    from tfspde.spde.noise.sampling import increment_covariance, sample_paths

__all__ = [
    "BlowUpError",
    "ClusterError",
    "ClusterSettingsError",
    "IncompleteStoreError",
    "InputError",
    "RunError",
    "Simulation",
    "Store",
    "Study",
    "StudyWarning",
    "__version__",
    "animate",
    "estimate",
    "exact",
    "exact_moments",
    "export",
    "figures",
    "fit",
    "fit_paths",
    "format_table",
    "increment_covariance",
    "load_study",
    "open_store",
    "paper",
    "paper_study",
    "plot_fit",
    "report",
    "run",
    "sample_paths",
    "save_figures",
    "simulate",
]

_HOMES = {
    "cluster.errors": ("ClusterError", "ClusterSettingsError"),
    "pipeline.errors": (
        "BlowUpError",
        "IncompleteStoreError",
        "InputError",
        "RunError",
        "StudyWarning",
    ),
    "pipeline.workflows.estimate": ("estimate",),
    "pipeline.workflows.exact": ("exact", "exact_moments"),
    "pipeline.output.export": ("export",),
    "pipeline.output.figures": ("figures", "save_figures"),
    "pipeline.output.films": ("animate",),
    "pipeline.fitting.paths": ("fit_paths",),
    "pipeline.fitting.studies": ("fit",),
    "pipeline.output.fits": ("plot_fit",),
    "pipeline.output.report": ("report",),
    "pipeline.output.tables": ("format_table",),
    "pipeline.workflows.paper": ("paper", "paper_study"),
    "pipeline.query.store": ("Store", "open_store"),
    "pipeline.workflows.run": ("run",),
    "pipeline.workflows.simulate": ("simulate",),
    "pipeline.workflows.simulation": ("Simulation",),
    "pipeline.study.load": ("load_study",),
    "pipeline.study.model": ("Study",),
    "spde.noise.sampling": ("increment_covariance", "sample_paths"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module 'tfspde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
