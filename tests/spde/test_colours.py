"""The covariance of the modes, for each way of giving the noise in space."""

import math

import numpy as np
import pytest
from scipy import integrate, special
from studies import DISC, HEAT, SQUARE, problem

from tfspde.spde.analysis.fine_modes import decays
from tfspde.spde.model.problem import DataError
from tfspde.spde.space.quadrature import composite_gauss

ROBIN = {"x_low": {"robin": 2}}
PLANE = {"lengths": [1.2, 0.9], "modes": 4}


def coloured(**keys):
    return problem(**HEAT | {"sigma": None, "modes": 12, "steps": 4} | keys)


def matrix(**keys):
    given = coloured(**keys)
    deviations = given.sigma[0].ravel()
    return np.outer(deviations, deviations) * given.correlation(0, 0)


def assert_close(actual, expected, share):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=share * np.abs(expected).max())


def by_triangles(given, kernel):
    """Plainly, with an inner rule on each side of the kink."""
    (side,) = given.space.sides(given.modes)
    outer, weights = composite_gauss(np.linspace(0, side.length, 5), 24)
    result = 0.0
    for x, weight in zip(outer, weights, strict=True):
        inner, inner_weights = composite_gauss(np.array([0, x, side.length]), 60)
        row = side.functions(inner) @ (inner_weights * kernel(x, inner))
        result += weight * np.outer(side.functions(np.array([x])), row)
    return result


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic", ROBIN])
def test_a_kernel_with_a_kink_is_projected_to_rounding(boundary):
    keys = {"lengths": [2.5], "boundary": boundary}
    kernels = {
        "exp(-abs(x - x2))": lambda x, y: np.exp(-abs(x - y)),
        "(1 + x)*(1 + x2)*exp(-3*abs(x - x2))": lambda x, y: (
            (1 + x) * (1 + y) * np.exp(-3 * abs(x - y))
        ),
    }
    for text, kernel in kernels.items():
        expected = by_triangles(coloured(covariance=text, **keys), kernel)
        assert_close(matrix(covariance=text, **keys), expected, 1e-12)


def test_a_kernel_is_in_the_coordinates_of_a_box_with_an_origin_and_uneven_modes():
    """With x in (2, 3), min(x, x2) - 2 is the kernel min(x, x2) of the unit interval."""
    keys = {"lengths": [1, 0.7], "modes": {"x": 5, "y": 2}}
    moved = matrix(covariance="(min(x, x2) - 2)*exp(-abs(y - y2))", origin=[2, -1], **keys)
    along_y = matrix(covariance="exp(-r)", lengths=[0.7], modes=2)
    assert_close(moved, np.kron(matrix(covariance="min(x, x2)", modes=5), along_y), 1e-12)


def test_the_highest_modes_of_a_kink_are_right_too():
    """The Brownian bridge's kernel is Green's function, and that of exp(-r) has a closed form."""
    k = np.pi * np.arange(1, 201)
    assert_close(
        k * matrix(covariance="min(x, x2) - x*x2", modes=200) * k[:, None], np.eye(200), 1e-8
    )
    expected = 2 / (1 + k**2) + 8 * k**2 * (1 - np.cos(k) / math.e) / (1 + k**2) ** 2 / 2
    np.testing.assert_allclose(matrix(covariance="exp(-r)", modes=200).diagonal(), expected, 1e-9)


def test_a_strong_pole_has_its_whole_integral():
    """The constant mode's variance is the kernel's integral over all pairs of points."""
    keys = {"boundary": "neumann", "modes": 2}
    assert matrix(covariance="r^-0.99", **keys)[0, 0] == pytest.approx(2 / 0.01 / 1.01, rel=1e-10)

    def along_a_ray(angle):
        cos = math.cos(angle)
        sin = math.sin(angle)
        return cos**-0.1 / 0.1 - (cos + sin) * cos**-1.1 / 1.1 + cos * sin * cos**-2.1 / 2.1

    expected = 8 * integrate.quad(along_a_ray, 0, math.pi / 4)[0]
    actual = matrix(covariance="r^-1.9", lengths=[1, 1], **keys)[0, 0]
    assert actual == pytest.approx(expected, rel=1e-6)


def test_a_stationary_kernel_on_a_torus_has_independent_modes():
    given = coloured(covariance="exp(-r)", boundary="periodic", lengths=[3], modes=41)
    omega = np.sqrt(given.space.eigenvalues(41))
    expected = 2 * (1 - np.cos(1.5 * omega) * math.exp(-1.5)) / (1 + omega**2)
    assert given.independent_noise
    np.testing.assert_allclose(given.sigma[0] ** 2, expected, 1e-10)

    given = coloured(covariance="exp(-(r/0.1)^2)", boundary="periodic", **PLANE | {"modes": 9})
    expected = np.pi * 0.01 * np.exp(-0.01 * given.space.eigenvalues(9) / 4)
    np.testing.assert_allclose(given.sigma[0] ** 2, expected, 1e-7)

    given = coloured(covariance="exp(cos(2*pi*(x - x2)))", boundary="periodic", modes=5)
    assert given.independent_noise
    np.testing.assert_allclose(given.sigma[0] ** 2, special.iv([0, 1, 1, 2, 2], 1), 1e-12)


@pytest.mark.parametrize("hurst", [0.1, 0.3, 0.7, 0.95])
def test_the_sheet_is_the_derivative_of_fractional_brownian_motion(hurst):
    """Under Dirichlet's condition ∫ φ dW = -∫ φ' W dx. The constant mode sees W(L) alone."""
    (side,) = coloured(space_hurst=hurst, lengths=[1.7]).space.sides(12)
    x, weights = composite_gauss(np.array([0.0, 1.0]), 50)

    def slopes_apart(lag, m, n):
        places = x * (1.7 - lag)
        here, there = side.functions(places, 1), side.functions(places + lag, 1)
        return (1.7 - lag) * weights @ (here[m] * there[n] + here[n] * there[m])

    actual = matrix(space_hurst=hurst, lengths=[1.7])
    for pair in (0, 0), (1, 3), (11, 11):
        options = {"weight": "alg", "wvar": (2 * hurst, 0), "epsabs": 1e-11, "limit": 200}
        expected = -integrate.quad(slopes_apart, 0, 1.7, pair, **options)[0] / 2
        assert actual[pair] == pytest.approx(expected, abs=1e-9)
    constant = matrix(space_hurst=hurst, lengths=[1.7], boundary="neumann")[0, 0]
    assert constant == pytest.approx(1.7 ** (2 * hurst - 1), rel=1e-10)


def test_a_product_over_the_axes_has_no_limit_on_its_modes():
    along = [matrix(space_hurst=0.3, lengths=[side], modes=4) for side in PLANE["lengths"]]
    assert_close(matrix(space_hurst=0.3, **PLANE), np.kron(*along), 1e-13)
    given = coloured(covariance="exp(-abs(x - x2) - 2*abs(y - y2))", lengths=[1, 1], modes=80)
    assert given.sigma.shape == (1, 80, 80)


def test_the_distance_goes_round_a_periodic_axis_alone():
    """A Gaussian kernel is the product of those along each axis."""
    kernel = "exp(-(r/0.1)^2)"
    along_x = matrix(covariance=kernel, lengths=[1.2], modes=4, boundary="periodic")
    along_y = matrix(covariance=kernel, lengths=[0.9], modes=4)
    channel = matrix(covariance=kernel, boundary={"x": "periodic"}, **PLANE)
    assert_close(channel, np.kron(along_x, along_y), 1e-11)


def test_all_ways_agree_in_the_plane():
    """Adding 0 to a kernel, in ways that hide its form, sends it the more general ways."""
    text = "exp(-abs(x - x2))*exp(-3*(y - y2)^2)"
    assert_close(
        matrix(covariance=text + " + 0*r", **PLANE), matrix(covariance=text, **PLANE), 1e-11
    )
    slanted = "exp(-sqrt((x - x2 + y - y2)^2 + 3*(y - y2)^2))"
    keys = PLANE | {"boundary": {"x": "neumann", "y": "dirichlet"}}
    hidden = matrix(covariance=slanted + " + 1e-30*x*x2", **keys)
    assert_close(hidden, matrix(covariance=slanted, **keys), 3e-5)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("keys", "share"),
    [
        ({"covariance": "exp(-3*r)", "boundary": "neumann"}, 1e-4),
        ({"covariance": "(1 + x)*(1 + x2)*exp(-3*r)"}, 2e-4),
        ({"space_hurst": 0.3}, 3e-4),
    ],
)
def test_a_meshed_square_has_the_covariance_of_the_box(keys, share):
    """The two bases span the same four functions, so the matrices have the same eigenvalues."""
    on_mesh = np.linalg.eigvalsh(matrix(**keys, **SQUARE, modes=2))
    assert_close(on_mesh, np.linalg.eigvalsh(matrix(**keys, lengths=[1, 1], modes=2)), share)


def test_the_mean_over_a_disc_has_the_variance_that_its_distances_give():
    def density(r):
        return 4 * r / np.pi * (np.arccos(r / 2) - r / 2 * np.sqrt(1 - r**2 / 4))

    expected = np.pi * 0.64 * integrate.quad(lambda r: density(r) * np.exp(-0.8 * r), 0, 2)[0]
    actual = matrix(covariance="exp(-r)", boundary="neumann", modes=2, **DISC)[0, 0]
    assert actual == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"covariance": "r"}, "not positive definite"),
        ({"covariance": "r < 0.3", "modes": 1}, "not positive definite"),
        ({"covariance": "exp(-r^2)", "boundary": "periodic"}, "shorter way round"),
        ({"covariance": "r^-0.5*cos(40*r) - 1"}, "a sum of modes would have a negative"),
        ({"covariance": "exp(x - x2)"}, "trade places"),
        ({"covariance": "sqrt(0.5 - r)"}, "not finite"),
        ({"covariance": "1/r"}, "weaker than r^-d"),
        ({"covariance": "x*x2/r"}, "weaker than r^-d"),
        ({"covariance": "exp(-abs(y - y2))/abs(x - x2)"} | PLANE, "weaker than r^-d"),
        ({"covariance": "exp(-r)", "lengths": [1, 1], "modes": 71}, "5041 modes, and the limit"),
        ({"profiles": ["1", "log(x - 2)"]}, "its entry 2"),
        ({"space_hurst": 0.3, "boundary": "neumann", "modes": 2} | DISC, "too rough"),
    ],
)
def test_what_is_no_covariance_is_refused_with_the_reason(keys, reason):
    with pytest.raises(DataError) as caught:
        matrix(**keys)
    assert reason in caught.value.reason


@pytest.mark.parametrize(
    "keys",
    [
        {"space_hurst": 0.2},
        {"space_hurst": 0.8, "boundary": "neumann"},
        {"covariance": "exp(-r)"},
        {"covariance": "exp(-r^0.5)", "boundary": "neumann"},
        {"covariance": "r^-0.5"},
        {"covariance": "exp(-r^2)"},
        {"covariance": "exp(-r^2)", "boundary": "neumann"},
        {"profiles": ["x"]},
        {"profiles": ["x"], "boundary": "neumann"},
        {"profiles": ["x*(1 - x)"], "boundary": "periodic"},
    ],
)
def test_the_stated_decay_is_that_of_the_amplitudes(keys):
    given = coloured(modes=128, **keys)
    variances = given.sigma[0] ** 2
    # Amplitudes of k^(-2ρ) give an octave the variance k^(1 - 4ρ).
    measured = (1 - math.log2(variances[64:].sum() / variances[32:64].sum())) / 4
    (stated,) = decays(given.space, given.equation.fields[0].sigma).values()
    assert stated == pytest.approx(measured, abs=0.03)
