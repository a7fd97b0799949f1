"""The moments and the likelihoods of a fit, against closed forms and plain Gaussian algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.linalg import toeplitz
from scipy.stats import chi2, multivariate_normal

from tfspde.spde.evolution import Evolution
from tfspde.spde.fitting.bands import Bands
from tfspde.spde.fitting.channels import Channels, Loadings
from tfspde.spde.fitting.dense import DenseLayout
from tfspde.spde.fitting.exact import Exact
from tfspde.spde.fitting.inference import untempered_p_value
from tfspde.spde.fitting.model import Model, Modes
from tfspde.spde.fitting.parameters import End, Linear, Parameter
from tfspde.spde.fitting.record import Record, Times
from tfspde.spde.fitting.responses import Responses
from tfspde.spde.fitting.toeplitz import ToeplitzLayout
from tfspde.spde.fitting.whittle import Whittle
from tfspde.spde.noise.covariance import Noise

WHITE = Noise(0.5, 0)


@pytest.fixture(autouse=True)
def floating_point_errors_raise():
    """`estimate` lets what does not exist become NaN, and these tests call its parts."""
    with np.errstate(all="ignore"):
        yield


def matrix(noise, evolution, rate, times, known):
    kinds = Responses(noise, evolution, (rate,), 0.0, times, known).covariances
    result = toeplitz(kinds.rows[0])
    if kinds.left is not None:
        half = kinds.left[0].T @ kinds.right[0]
        result = result + half + half.T
    return result


@settings(max_examples=25)
@given(
    share=st.floats(0.02, 0.98),
    mu=st.sampled_from([0, 0.01, 1, 30]),
    rate=st.sampled_from([0, 0.3, 40, -0.2]),
    law=st.sampled_from(["tempered", "tempered-ii", "tempered-iii"]),
)
def test_a_known_start_has_the_covariance_of_the_exact_convolutions(share, mu, rate, law):
    hurst = 0.5 + share / 2 if law == "tempered-iii" else share * (2.5 if mu else 1)
    noise = Noise(hurst, mu, law)
    count = 40
    step = 0.1
    of_convolutions = toeplitz(noise.autocovariance(step, count, np.array([max(rate, 0.0)]))[0])
    if rate < 0:
        # The noise's own covariances take no growth, and white noise has a closed form.
        noise = WHITE
        of_convolutions = np.eye(count) * -np.expm1(-2 * rate * step) / (2 * rate)
    decays = np.tril(toeplitz(np.exp(-rate * step * np.arange(count))))
    to_differences = np.diff(decays, axis=0, prepend=0)
    expected = to_differences @ of_convolutions @ to_differences.T
    actual = matrix(noise, Evolution(), rate, Times(0, step, count + 1), True)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-6 * expected.max())


@pytest.mark.parametrize("damping", [0.02, 1, np.sqrt(18), 6, 20])
def test_a_wave_from_rest_has_the_integral_of_its_kernel(damping):
    """At √18 its pole lies on the ray, and at 6 it is critically damped."""
    split = np.sqrt(damping**2 / 4 - 9 + 1e-14j)

    def kernel(time):
        return (np.exp(-damping * time / 2) * np.sinh(split * time) / split).real

    times = Times(0.5, 0.5, 4, differenced=False)
    expected = [
        [quad(lambda s: kernel(a - s) * kernel(b - s), 0, min(a, b))[0] for a in times.points]  # noqa: B023
        for b in times.points
    ]
    actual = matrix(WHITE, Evolution(2, damping), 9.0, times, True)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("order", "integration"), [(0.7, 0.2), (1.2, 0), (4 / 3, 0), (1.8, 0.1)])
def test_a_fractional_mode_has_the_transform_of_its_spectrum(order, integration):
    noise = Noise(0.8, 1.0)

    def density(frequency):
        gain = frequency**-integration / abs((1j * frequency) ** order + 3)
        return noise.spectral_density(np.array([frequency]))[0] * gain**2 / np.pi

    expected = [quad(density, 0, np.inf, limit=200)[0]]
    expected += [quad(density, 1e-9, np.inf, weight="cos", wvar=lag)[0] for lag in (0.5, 1.0)]
    evolution = Evolution(order, 0, integration)
    actual = matrix(noise, evolution, 3.0, Times(0, 0.5, 3, differenced=False), False)[0]
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("order", [0.6, 1.1, 1.5])
def test_fractional_means_are_mittag_leffler_functions(order):
    from scipy.special import rgamma

    times = Times(0, 0.25, 5, differenced=False)
    means = Responses(WHITE, Evolution(order), (2.0,), 0.0, times, True).means
    terms = np.arange(80)
    powers = (-2 * times.points[:, None] ** order) ** terms
    np.testing.assert_allclose(means.initial[0], powers @ rgamma(order * terms + 1), atol=1e-7)
    forced = times.points**order * (powers @ rgamma(order * terms + order + 1))
    np.testing.assert_allclose(means.forcing[0], forced, atol=1e-7)
    if order > 1:
        moved = times.points * (powers @ rgamma(order * terms + 2))
        np.testing.assert_allclose(means.velocity[0], moved, atol=1e-7)


def model_of(values, rates, loadings, known=True, in_time=WHITE):
    """Its parameters are a factor of the rates, the initial value and the measurement noise."""
    ones = np.ones(len(rates))

    def modes_at(point):
        factor, initial, noise = point
        return Modes(
            in_time, Evolution(), factor * rates, ones, 0 * ones, initial * ones, 0 * ones,
            0.1 * ones, measurement_noise=noise,
        )  # fmt: skip

    record = Record(Times(0, 0.1, values.shape[1]), values)
    channels = Channels(record, np.zeros((values.shape[2], 1)))
    return Model(modes_at, channels, Loadings(np.zeros(len(rates), int), loadings), known)


PARAMETERS = [Parameter(name, 1, Linear(1), End(0, 0), End(9, 9)) for name in "abc"]
POINT = np.array([1.2, 2.0, 0.2])


def plain_log_likelihood(values, rates, loadings, point):
    """Ornstein-Uhlenbeck modes, and the differences between each sensor's observed values."""
    factor, initial, noise = point
    total = 0.0
    for replicate in values:
        sensor, step = np.nonzero(~np.isnan(replicate.T))
        time = 0.1 * step
        mean = np.zeros(len(time))
        covariance = noise**2 * np.eye(len(time))
        for rate, loading in zip(factor * rates, loadings[:, sensor], strict=True):
            decay = np.exp(-rate * time)
            stationary = np.exp(-rate * np.abs(time[:, None] - time)) / (2 * rate)
            of_mode = stationary + (0.1 - 1 / (2 * rate)) * np.outer(decay, decay)
            covariance += np.outer(loading, loading) * of_mode
            mean += initial * loading * decay
        contrast = np.diff(np.eye(len(time)), axis=0)[np.diff(sensor) == 0]
        law = multivariate_normal(contrast @ mean, contrast @ covariance @ contrast.T)
        total += law.logpdf(contrast @ replicate[step, sensor])
    return total


@pytest.mark.parametrize(
    ("layout", "sensors", "modes"),
    [(DenseLayout, 1, 2), (ToeplitzLayout, 1, 2), (DenseLayout, 3, 4), (DenseLayout, 2, 80)],
)
def test_the_exact_likelihood_and_its_gradient_are_the_plain_ones(layout, sensors, modes):
    """80 modes are interpolated in their rates."""
    generator = np.random.default_rng(1)
    values = generator.normal(size=(2, 25, sensors))
    values[generator.random(values.shape) < 0.2] = np.nan
    rates = np.arange(1.0, modes + 1) ** 1.5
    loadings = generator.normal(size=(modes, sensors))
    likelihood = Exact(model_of(values, rates, loadings), PARAMETERS)
    times = likelihood.model.times
    likelihood.layouts = [layout(times, pattern.observed) for pattern in likelihood.patterns]
    value, gradient, _ = likelihood.evaluate(POINT, [0, 1, 2])

    def plain(point):
        return -plain_log_likelihood(values, rates, loadings, point)

    assert value == pytest.approx(plain(POINT), rel=1e-6)
    slopes = [(plain(POINT + move) - plain(POINT - move)) / 2e-5 for move in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-3)


def test_residuals_have_the_squared_length_that_the_likelihood_gives_them():
    values = np.random.default_rng(2).normal(size=(2, 30, 1))
    likelihood = Exact(model_of(values, np.array([1.0, 5.0]), np.ones((2, 1))), PARAMETERS)
    squares = []
    for layout in (DenseLayout, ToeplitzLayout):
        likelihood.layouts = [layout(likelihood.model.times, likelihood.patterns[0].observed)]
        (residuals,) = likelihood.residuals(POINT)
        squares.append(np.square(residuals.values).sum())
    assert squares[0] == pytest.approx(squares[1], rel=1e-9)


def test_whittle_expects_the_true_periodogram_and_has_its_own_gradient():
    generator = np.random.default_rng(3)
    values = generator.normal(size=(2, 61, 2))
    model = model_of(values, np.array([0.5, 4.0, 9.0]), generator.normal(size=(3, 2)))
    moments = model.moments(POINT)
    (covariance,) = DenseLayout(model.times, np.ones((61, 2), bool)).covariance(moments).matrices
    # The periodograms of a root's columns add up to the expectation.
    columns = np.linalg.cholesky(covariance).T.reshape(120, 2, 1, 60).transpose(0, 3, 2, 1)
    bands = Bands(60)
    summed = 120 * bands.periodogram(bands.transform(columns))
    np.testing.assert_allclose(bands.expected(moments), summed, rtol=0, atol=1e-10)

    likelihood = Whittle(model, PARAMETERS, narrow=False)
    slopes = [
        (likelihood.evaluate(POINT + move, [])[0] - likelihood.evaluate(POINT - move, [])[0]) / 2e-5
        for move in 1e-5 * np.eye(3)
    ]
    np.testing.assert_allclose(likelihood.evaluate(POINT, [0, 1, 2]).gradient, slopes, rtol=1e-3)


def test_whittle_s_errors_for_a_field_are_within_a_tenth_of_the_true_ones():
    """The gradient is a quadratic form, so its variance is known. Slow modes leak the most."""
    count = 200
    point = np.array([1.0, 0, 0])
    loadings = np.array([[1, 1], [0.3, -0.3]])
    rates = np.array([0.5, 2.0])
    model = model_of(np.zeros((1, count, 2)), rates, loadings, False, Noise(0.7, 0.5))
    likelihood = Whittle(model, PARAMETERS, narrow=False)
    bands = likelihood.bands
    moments = model.moments(point)
    layout = DenseLayout(model.times, np.ones((count, 2), bool))
    (covariance,) = layout.covariance(moments).matrices
    columns = np.linalg.cholesky(covariance).T.reshape(-1, 2, 1, count - 1).transpose(0, 3, 2, 1)
    transforms = bands.transform(columns)
    expected = bands.expected(moments)
    precisions = np.linalg.inv(expected)
    ((neighbour, step),) = likelihood.neighbours(point, [0])
    slope = precisions @ (bands.expected(neighbour) - expected) @ precisions / step
    weighted = bands.times(slope, transforms) * bands.multiplicities[:, None, None]
    form = weighted.reshape(len(columns), -1) @ transforms.reshape(len(columns), -1).conj().T
    gradient_variance = np.sum((likelihood.share * form.real) ** 2) / 2

    information = likelihood.evaluate(point, [0]).information
    claimed = likelihood.covariance(point, [0], information)
    ratio = np.sqrt(gradient_variance / information**2 / claimed).item()
    # Within a tenth, an interval of 95% covers at least 92%.
    assert ratio == pytest.approx(1, abs=0.1)


def test_the_test_of_no_tempering_is_that_of_a_variance_and_tends_to_the_usual_mixture():
    ratio = chi2.ppf(0.05, 1)
    assert untempered_p_value(ratio - 1 - np.log(ratio), 1) == pytest.approx(0.05)
    assert untempered_p_value(chi2.ppf(0.9, 1), 10**6) == pytest.approx(0.05, rel=0.01)
    assert untempered_p_value(0, 1) == 1
