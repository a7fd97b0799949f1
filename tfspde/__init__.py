"""Fractional stochastic PDEs driven by tempered fractional Gaussian noise.

The names in `__all__` are the public interface. They are imported on first use, so that the
command line starts at once and workers load only what they need.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from .cluster.errors import ClusterError, ClusterSettingsError
    from .pipeline.errors import (
        BlowUpError,
        IncompleteStoreError,
        InputError,
        RunError,
        StudyWarning,
    )
    from .pipeline.estimator import estimate
    from .pipeline.exact_law import exact, exact_moments
    from .pipeline.output.export import export
    from .pipeline.output.figures import figures, save_figures
    from .pipeline.output.report import report
    from .pipeline.output.tables import format_table
    from .pipeline.published import paper, paper_study
    from .pipeline.query import Store, open_store
    from .pipeline.runner import run
    from .pipeline.study.load import load_study
    from .pipeline.study.model import Study
    from .spde.paths import increment_covariance, sample_paths

__all__ = [
    "BlowUpError",
    "ClusterError",
    "ClusterSettingsError",
    "IncompleteStoreError",
    "InputError",
    "RunError",
    "Store",
    "Study",
    "StudyWarning",
    "__version__",
    "estimate",
    "exact",
    "exact_moments",
    "export",
    "figures",
    "format_table",
    "increment_covariance",
    "load_study",
    "open_store",
    "paper",
    "paper_study",
    "report",
    "run",
    "sample_paths",
    "save_figures",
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
    "pipeline.estimator": ("estimate",),
    "pipeline.exact_law": ("exact", "exact_moments"),
    "pipeline.output.export": ("export",),
    "pipeline.output.figures": ("figures", "save_figures"),
    "pipeline.output.report": ("report",),
    "pipeline.output.tables": ("format_table",),
    "pipeline.published": ("paper", "paper_study"),
    "pipeline.query": ("Store", "open_store"),
    "pipeline.runner": ("run",),
    "pipeline.study.load": ("load_study",),
    "pipeline.study.model": ("Study",),
    "spde.paths": ("increment_covariance", "sample_paths"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module 'tfspde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
