"""How skewed the values of an observable may be before a few are taken to carry their variance."""

import numpy as np
import pytest

from tfspde.pipeline.analysis.sampling_checks import skewness_limit
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.model.observables import Integral

SKEWNESS_OF_A_SQUARE = np.sqrt(8)
"""Of a normal. For small u, cos(u) is 1 - u²/2."""


def limit(text, count):
    return skewness_limit(count, Integral(parse(text, "ux", operators=True)))


@pytest.mark.parametrize(
    "text", ["cos(u)", "tanh(u^3)^4", "u^2*sin(u)/2", "exp(x)*erf(u) - u*laplacian(u)"]
)
def test_a_smooth_observable_of_slow_growth_may_be_as_skewed_as_a_square(text):
    assert limit(text, 200) == 5 > SKEWNESS_OF_A_SQUARE
    assert limit(text, 2500) == 10


@pytest.mark.parametrize(
    "text", ["u^3", "u^3*cos(u)", "exp(u)", "1/cos(u)", "cos(u)^-2", "u > 1", "max(u - 1, 0)"]
)
def test_an_observable_that_may_have_any_tail_is_judged_strictly(text):
    assert limit(text, 200) == 2


def test_a_square_keeps_its_own_limit():
    assert limit("u^2", 200) == 7
