"""A fit as a Dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from tfspde.pipeline import findings
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.fitting.data import Data
from tfspde.pipeline.study.model import Study
from tfspde.spde.fitting.inference import MU, Inference

_ENDINGS = ("", "_se", "_low", "_high")
_OTHER_NAMES = (
    *("log_likelihood", "aic", "untempered_p_value", "misfit_p_value", "observations"),
    *("data_spectrum", "fitted_spectrum", "residual_power", "residual_count"),
    *("angular_frequency", "channel_class"),
)


def refuse_name_clashes(free: Sequence[str]) -> None:
    names = [name + ending for name in free for ending in _ENDINGS] + list(_OTHER_NAMES)
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"the result would have two variables called {name}; rename one")


def as_dataset(
    inference: Inference,
    data: Data,
    study: Study,
    warnings: Sequence[findings.Finding],
    attributes: dict[str, Any],
) -> xr.Dataset:
    variables: dict[str, Any] = {}
    for name, estimate in inference.estimates.items():
        figures = (estimate.value, estimate.standard_error, estimate.low, estimate.high)
        variables |= {name + ending: each for ending, each in zip(_ENDINGS, figures, strict=True)}
    residuals = inference.residuals
    channels = inference.model.channels
    variables["log_likelihood"] = inference.log_likelihood
    variables["aic"] = 2 * len(inference.estimates) - 2 * inference.log_likelihood
    if MU in inference.estimates:
        variables["untempered_p_value"] = inference.untempered_p_value
    variables["misfit_p_value"] = residuals.p_value
    variables["observations"] = np.int32(channels.record.observed.sum())
    variables["data_spectrum"] = ("angular_frequency", inference.spectrum * residuals.pooled_ratios)
    variables["fitted_spectrum"] = ("angular_frequency", inference.spectrum)
    variables["residual_power"] = (("channel_class", "angular_frequency"), residuals.ratios)
    variables["residual_count"] = (("channel_class", "angular_frequency"), residuals.counts)

    notes = list(data.notes)
    if channels.left_out:
        notes.append(
            f"{len(channels.points)} sensors that lie far apart were used, and {channels.left_out} "
            "were left out"
        )
    attributes = attributes | {
        "free": " ".join(inference.estimates),
        "likelihood": inference.method,
        "likelihood_of": "differences" if channels.record.times.differenced else "values",
        "time_step": data.record.times.step,
        "time_unit": data.time_unit,
        "notes": "\n".join(notes),
        "warnings": findings.to_json(warnings),
        "study": study.to_toml(),
    }
    dataset = xr.Dataset(variables, {"angular_frequency": inference.frequencies}, attributes)
    # The text names arrays and meshes, and only the object holds them. A file keeps no encoding.
    dataset.encoding["study"] = study
    return dataset
