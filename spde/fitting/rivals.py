"""The choice between models of the same data, and what it adds to the uncertainty.

Two models may be about as likely, and yet give different estimates. A field that ends at the
study's modes makes up for the finer ones with a smaller ρ, for example. The interval of the
likelier alone would then be too narrow.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from scipy.special import expit

from tfspde.spde.fitting.intervals import NORMAL_QUANTILE, Uncertainty, profile_end
from tfspde.spde.fitting.scoring import Optimum, Search

# A later model replaces an earlier one only if its log-likelihood is greater by this much.
_PREFERENCE = 0.5
# The data rule out a model whose log-likelihood is less by this much, as they do a value.
_RULED_OUT = NORMAL_QUANTILE**2 / 2
# In standard errors. A rival's estimate that is nearer than this is not worth a profile.
_LEAST_SHIFT = 0.2


@dataclass(frozen=True, eq=False)
class ModelFit:
    search: Search
    optimum: Optimum

    @functools.cached_property
    def log_likelihood(self) -> float:
        return self.search.likelihood.log_likelihood(self.optimum.point, self.optimum.value)

    def rivals(self, chosen: "ModelFit") -> bool:
        return self.log_likelihood > chosen.log_likelihood - _RULED_OUT


def likeliest(fits: Sequence[ModelFit]) -> ModelFit:
    best = fits[0]
    for fit in fits[1:]:
        if fit.log_likelihood > best.log_likelihood + _PREFERENCE:
            best = fit
    return best


def widened(
    uncertainty: Uncertainty, chosen: ModelFit, rival: ModelFit, index: int, inflation: float
) -> Uncertainty:
    """The interval spans the rival's too. The variance gains its shift, by how likely it is."""
    variance, low_end, high_end = uncertainty
    shift = rival.optimum.point[index] - chosen.optimum.point[index]
    if abs(shift) <= _LEAST_SHIFT * math.sqrt(abs(variance)):
        return uncertainty
    variance = abs(variance) + expit(rival.log_likelihood - chosen.log_likelihood) * shift**2
    sign = 1 if shift > 0 else -1
    end = profile_end(rival.search, rival.optimum, index, sign, inflation, strict=False)
    if sign > 0:
        high_end = None if end is None or high_end is None else max(end, high_end)
    else:
        low_end = None if end is None or low_end is None else min(end, low_end)
    return Uncertainty(variance, low_end, high_end)
