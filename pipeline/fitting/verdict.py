"""The warnings of a fit."""

from collections.abc import Iterator

import numpy as np

from tfspde.pipeline.findings import Finding
from tfspde.spde.fitting.inference import MU, Inference
from tfspde.spde.fitting.model import MAX_SHELL_RATIO

# A right model fails each of these tests about once in a thousand fits.
_LEAST_P_VALUE = 1e-3
_GREATEST_SCORE = 3.3
# Heavy tails are named if the kurtosis is above the first, and above 3 by so many errors.
_GREATEST_KURTOSIS = 4.0
_KURTOSIS_ERRORS = 7.0


def findings_of(inference: Inference) -> list[Finding]:
    findings = [*_of_parameters(inference), *_of_the_model(inference)]
    if not inference.converged:
        message = (
            "the search for the greatest likelihood did not settle, as happens at the edge of what "
            "the model allows; start nearer, or free fewer parameters"
        )
        findings.append(Finding("no-optimum", message))
    if inference.shell_ratio > MAX_SHELL_RATIO:
        message = (
            "the fitted noise is so rough that a value at a point has no finite variance, or "
            "nearly none, so the fit depends on where the modes are cut off; free "
            "measurement_noise, or let sigma fall faster"
        )
        findings.append(Finding("rough-noise", message))
    return findings


def _of_parameters(inference: Inference) -> Iterator[Finding]:
    for name, estimate in inference.estimates.items():
        interval = f"{estimate.low:.3g} to {estimate.high:.3g}"
        if not estimate.is_determined:
            message = (
                f"the data do not determine {name}, whose interval is {interval}; fix it or a "
                "parameter that can stand in for it, or take more data"
            )
            yield Finding("undetermined", message)
        if estimate.bound is not None:
            meaning = ": the data show no tempering" if name == MU and not estimate.bound else ""
            message = (
                f"{name} lies on its bound {estimate.bound:g}{meaning}. Go by its interval, "
                f"{interval}, and not by its standard error"
            )
            yield Finding("on-bound", message)


def _of_the_model(inference: Inference) -> Iterator[Finding]:
    residuals = inference.residuals
    if residuals.p_value < _LEAST_P_VALUE:
        ratios = np.maximum(np.nan_to_num(residuals.ratios, nan=1), np.finfo(float).tiny)
        deviances = residuals.counts * (ratios - 1 - np.log(ratios))
        worst = np.unravel_index(deviances.argmax(), deviances.shape)
        message = (
            f"the model does not fit (p = {residuals.p_value:.1g}): near the angular frequency "
            f"{inference.frequencies[worst[1]]:.3g} the data have {ratios[worst]:.3g} times its "
            "power. The intervals assume that it fits; try another law, free more parameters, or "
            "take out cycles and trends"
        )
        yield Finding("misfit", message)
    if residuals.kurtosis > max(
        _GREATEST_KURTOSIS, 3 + _KURTOSIS_ERRORS * residuals.kurtosis_error
    ):
        message = (
            f"the residuals have the kurtosis {residuals.kurtosis:.3g}, where Gaussian ones have "
            "3, so the intervals are too narrow; look for outliers and jumps, or transform the data"
        )
        yield Finding("misfit", message)
    for name, score in inference.held_scores.items():
        if score > _GREATEST_SCORE:
            message = (
                f"the data ask for another {name} than the model has, by {score:.3g} standard "
                f"errors, and the other parameters make up for it; free {name}"
            )
            yield Finding("misfit", message)
