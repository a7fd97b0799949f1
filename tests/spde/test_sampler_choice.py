"""A sampler's `method` brings back its paths, whatever this processor's rounding would choose."""

import numpy as np
import pytest
from studies import drawn, streams

from tfspde.spde.noise import cholesky, circulant
from tfspde.spde.noise.choice import candidate_methods, choose_sampler
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.noise.timegrid import TimeGrid


def task(hurst, mu, steps, rates):
    return Noise(hurst, mu), TimeGrid.union(1.0, steps), rates


def paths(sampler):
    return np.cumsum(drawn(sampler, streams(1, [0])), axis=1)


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("white", task(0.5, 0.0, [20], np.arange(5.0))),
        ("dense", task(0.7, 1.0, [8, 12], np.arange(5.0))),
        ("streaming", task(0.7, 1.0, [512], np.zeros(300))),
        ("circulant", task(0.7, 1.0, [512], np.arange(50.0))),
        ("split circulant", task(2.5, 1.0, [512], np.arange(50.0))),
    ],
)
def test_a_clear_choice_is_the_only_candidate_and_is_built_again(method, arguments):
    chosen = choose_sampler(*arguments, draws=1000)
    again = choose_sampler(*arguments, draws=1, method=method)
    assert chosen.method == again.method == method
    assert candidate_methods(*arguments, draws=1000) == [method]
    np.testing.assert_array_equal(paths(again), paths(chosen))


@pytest.mark.parametrize("max_rank", [64, 3])
def test_a_factor_is_streamed_as_named_where_rounding_hides_its_rank(max_rank, monkeypatch):
    """A processor that rounds worse is played by a finer tolerance, or by a lower limit."""
    arguments = task(1.2, 1.0, [512], np.zeros(1024))
    stored = choose_sampler(*arguments, draws=1000)
    assert stored.method == "streaming"

    monkeypatch.setattr(cholesky, "_EPSILON", cholesky._EPSILON / 60)
    monkeypatch.setattr(cholesky, "_MAX_RANK", max_rank)
    other = choose_sampler(*arguments, draws=1000)
    repaired = choose_sampler(*arguments, draws=1000, method="streaming")

    assert candidate_methods(*arguments, draws=1000)[:2] == [other.method, "streaming"]
    assert np.abs(paths(other) - paths(stored)).max() > 0.1
    assert repaired.method == "streaming"
    np.testing.assert_allclose(paths(repaired), paths(stored), rtol=0, atol=1e-11)


@pytest.mark.slow
def test_an_embedding_is_used_as_named_where_rounding_makes_it_indefinite(monkeypatch):
    arguments = task(0.7, 1.0, [512], np.arange(50.0))
    exact_eigenvalues = circulant.embedding_eigenvalues

    def with_last(share):
        def eigenvalues(autocovariance):
            values = exact_eigenvalues(autocovariance)
            values[:, -1] = share * autocovariance[:, 0]
            return values

        return eigenvalues

    # The tolerance on one eigenvalue is 4·ε·size^1.5 = 2.9e-11 of the variance.
    monkeypatch.setattr(circulant, "embedding_eigenvalues", with_last(-2e-11))
    stored = choose_sampler(*arguments, draws=1000)
    assert stored.method == "circulant"
    assert len(candidate_methods(*arguments, draws=1000)) > 1

    monkeypatch.setattr(circulant, "embedding_eigenvalues", with_last(-4e-11))
    assert choose_sampler(*arguments, draws=1000).method != "circulant"
    assert "circulant" in candidate_methods(*arguments, draws=1000)
    repaired = choose_sampler(*arguments, draws=1000, method="circulant")
    np.testing.assert_array_equal(paths(repaired), paths(stored))


def test_rates_that_are_equal_to_rounding_bring_the_candidates_of_equal_rates():
    equal = np.full(400, 3.0)
    nearly_equal = np.where(np.arange(400) % 2, 3.0, np.nextafter(3.0, 4))
    first, second = (task(0.7, 1.0, [200], rates) for rates in (equal, nearly_equal))
    assert choose_sampler(*first, draws=1000).method == "dense"
    assert candidate_methods(*second, draws=1000) == ["circulant", "dense"]


@pytest.mark.parametrize(
    ("method", "error", "words"),
    [
        ("sobol", ValueError, "the methods are 'white'"),
        ("white", ValueError, "is not white"),
        ("streaming", ValueError, "draws increments"),
        ("circulant", FloatingPointError, "begin a new store"),
    ],
)
def test_a_method_that_cannot_serve_is_refused_with_the_reason(method, error, words):
    with pytest.raises(error, match=words):
        choose_sampler(*task(1.9, 1.0, [864], np.arange(2.0)), draws=1, method=method)
