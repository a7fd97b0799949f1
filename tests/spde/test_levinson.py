"""Levinson's recursion against Cholesky's factor, with SciPy's private function and without."""

import numpy as np
import pytest
from scipy import linalg

from tfspde.spde.fitting import levinson
from tfspde.spde.fitting.model import UndefinedError


def forget():
    levinson._for_short_series.cache_clear()
    levinson._remembered.cache_clear()


@pytest.fixture(params=["as it is", "gone", "another result"], autouse=True)
def private_function(request, monkeypatch):
    def gone(correlations):
        raise ImportError

    def with_other_signs(correlations):
        predictor, reflections = levinson._by_blas(correlations)
        return levinson.Prediction(predictor, -reflections)

    stand_ins = {"gone": gone, "another result": with_other_signs}
    if request.param in stand_ins:
        monkeypatch.setattr(levinson, "_by_scipy", stand_ins[request.param])
    forget()
    yield
    forget()


@pytest.mark.parametrize("size", [2, 3, 40])
def test_the_predictor_and_its_errors_are_those_of_plain_algebra(size):
    row = 3 * (1.0 + np.arange(size)) ** -0.6
    predictor, reflections = levinson.best_prediction(row)
    np.testing.assert_allclose(predictor, linalg.solve(linalg.toeplitz(row[:-1]), row[1:]))

    series = np.random.default_rng(0).normal(size=(3, size))
    factor = linalg.cholesky(linalg.toeplitz(row), lower=True)
    expected = linalg.solve(factor / np.diagonal(factor), series.T).T
    np.testing.assert_allclose(levinson.prediction_errors(series, reflections), expected)


@pytest.mark.parametrize("row", [[1, 1, 1], [1, 0.9, -0.9], [0, 0, 0], [1, np.nan, 0]])
def test_what_is_no_covariance_has_no_prediction(row):
    with pytest.raises(UndefinedError):
        levinson.best_prediction(np.array(row, float))
