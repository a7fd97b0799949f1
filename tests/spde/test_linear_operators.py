"""The key `linear`: its matrix, that matrix's functions, and the law of the noise through it."""

import itertools

import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from studies import DISC, FIRST_ORDER, HEAT, SQUARE, drawn, problem
from unit_streams import linear_map

from tfspde.spde.operators.exponentials import Exponentials
from tfspde.spde.solvers.choice import drift_function, stepper_for
from tfspde.spde.solvers.coupled.law import coupled_law
from tfspde.spde.solvers.plain.stepping import PlainStepper

ONLY_L = HEAT | {"alpha": None, "operator": "0", "scheme": "exponential", "steps": 1}
CIRCLE = {"boundary": "periodic"}
VARIABLE = {"linear": "dx((0.05 + 0.1*x^2)*dx(u)) - 0.7*dx(u)"}
DEFECTIVE = {
    "linear": "0.1*laplacian(u) + 3*v",
    "fields": {"v": {"operator": "0", "linear": "0.1*laplacian(v)", "sigma": "1"}},
}
ANISOTROPIC = CIRCLE | {
    "lengths": [1, 1.3],
    "linear": "0.02*laplacian(u) + 0.02*dx(dy(u)) - dx(u) + 0.4*dy(u)",
}
SCHROEDINGER = CIRCLE | {
    "lengths": [2 * np.pi],
    "linear": "-laplacian(v)",
    "sigma": "1/sqrt(1 + i^5.1)",
    "initial": "2/(2 - cos(x))",
    "fields": {"v": {"operator": "0", "linear": "laplacian(u)"}},
}


def posed(**keys):
    return problem(**ONLY_L | keys)


def dense(given, modes):
    """A - L as one matrix."""
    generator = given.generator(modes)
    members = generator.partition.members
    matrix = np.zeros((members.max() + 2,) * 2)
    matrix[members[:, :, None], members[:, None, :]] = generator.entries
    return matrix[:-1, :-1]


def covariance_by_kronecker(generator, intensity, time):
    """∫ exp(-Gs) Q exp(-Gᵀs) ds, from the exponential of the map X ↦ GX + XGᵀ."""
    size = len(generator)
    augmented = np.zeros((size**2 + 1,) * 2)
    augmented[:-1, :-1] = -np.kron(generator, np.eye(size)) - np.kron(np.eye(size), generator)
    augmented[:-1, -1] = intensity.ravel()
    return expm(time * augmented)[:-1, -1].reshape(size, size)


def some_matrices():
    generator = np.random.default_rng(1)
    yield "defective", 3 * np.eye(4) + 40 * np.eye(4, k=1)
    yield "nilpotent", np.eye(3, k=1)
    yield "nearly defective", np.array([[2, 1e3], [1e-13, 2]])
    yield "normal", np.array([[0.5, 30], [-30, 0.5]])
    yield "growing", generator.normal(size=(5, 5)) - np.eye(5)
    yield "stiff", np.diag(np.geomspace(1, 1e4, 6)) + 5 * generator.normal(size=(6, 6))


@pytest.mark.parametrize(("name", "matrix"), list(some_matrices()))
def test_functions_of_a_matrix_are_those_of_scipy(name, matrix):
    size = len(matrix)
    augmented = np.eye(3 * size, k=size)
    augmented[:size, :size] = -0.7 * matrix
    expected = np.hsplit(expm(augmented)[:size], 3)
    intensity = np.diag(np.arange(size) + 0.0)
    expected.append(covariance_by_kronecker(matrix, intensity, 0.7))

    functions = Exponentials(matrix[None])
    results = *functions.flow(0.7), functions.second_mean(0.7), functions.covariance(intensity, 0.7)
    for result, reference in zip(results, expected, strict=True):
        np.testing.assert_allclose(result[0], reference, 0, 1e-11 * np.abs(reference).max())


@pytest.mark.parametrize(
    "keys",
    [
        VARIABLE,
        {"linear": "dx(where(x < 0.4, 1, 3)*dx(u)) + dx(x*u)", "boundary": "neumann"},
        {"linear": "x*laplacian(sin(x)*u) - fractional(x*dx(u), 0.3) + cos(60*x)*u/(1 + x)"},
        CIRCLE | {"linear": "-2*dx(u) - dx(dx(dx(u))) + dx(fractional(u, 0.5))"},
        ANISOTROPIC | {"modes": 4},
        ANISOTROPIC | {"modes": 5, "linear": "sin(2*pi*y/1.3)*dx(u)"},
        {"lengths": [1, 2], "modes": 3, "boundary": "neumann", "linear": "dx(exp(x*y)*dy(u))"},
        {"lengths": [1, 2, 1], "modes": 2, "linear": "x*z*dy(u) + dz(dz(u))"},
        DISC | {"modes": 3, "linear": "dx((1 + x^2)*dy(u)) + y*dx(u) + x*laplacian(u)"},
        DISC | {"modes": 3, "boundary": "neumann", "linear": "dx(x*u) - y*dy(u)"},
        DEFECTIVE,
        VARIABLE | {"origin": [-2], "boundary": {"x_low": {"robin": 2}, "x_high": "neumann"}},
        {
            "lengths": [1, 2],
            "modes": {"x": 4, "y": 7},
            "boundary": {"x": "periodic", "y_low": {"robin": 1}},
            "linear": "y*dx(u) + dy(exp(y)*dy(u)) + dx(dy(u))",
        },
    ],
)
def test_the_matrix_is_what_the_plain_engine_makes_of_the_same_terms_as_a_drift(keys):
    keys = {"modes": 8} | keys
    given = posed(**keys)
    fields = {name: {"drift": table["linear"]} for name, table in keys.get("fields", {}).items()}
    as_drift = posed(**keys | {"linear": None, "drift": keys["linear"], "fields": fields})
    matrix = dense(given, given.modes)
    units = np.eye(len(matrix)).reshape(len(matrix), -1, *given.space.shape(given.modes))
    expected = drift_function(as_drift, given.levels[0], engine="numpy")(units, 0.0)
    tolerance = 1e-10 * np.abs(matrix).max()
    np.testing.assert_allclose(-matrix.T, expected.reshape(matrix.shape), 0, tolerance)


@pytest.mark.slow_after(3)
@pytest.mark.parametrize(
    ("domain", "tolerance"), [(DISC, 1e-10), (SQUARE, 1e-3)], ids=["disc", "square"]
)
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_second_derivatives_on_a_domain_agree_with_the_laplacian(domain, tolerance, boundary):
    texts = [
        "dx((2 + x)*dx(u)) + dy((2 + x)*dy(u))",
        "(2 + x)*laplacian(u) + dx(u)",
        "(2 + x)*dx(dx(u)) + dx(u) + dy((2 + x)*dy(u))",
    ]
    first, *others = (
        dense(posed(**domain, modes=2, boundary=boundary, linear=text), 2) for text in texts
    )
    for matrix in others:
        np.testing.assert_allclose(matrix, first, 0, tolerance * np.abs(first).max())


def test_the_eigenvalues_of_a_variable_coefficient():
    expected = 0.25 + (np.arange(1, 6) * np.pi / np.log(2)) ** 2
    errors = []
    for modes in (64, 256):
        matrix = dense(posed(linear="dx((1 + x)^2*dx(u))", modes=modes), modes)
        errors.append(np.abs(np.linalg.eigvalsh(matrix)[:5] / expected - 1).max())
    # The eigenfunctions have a curvature at the walls, which sines approach at this rate.
    assert errors[0] / errors[1] == pytest.approx(4**3, rel=0.1)
    assert errors[1] < 1e-7


@pytest.mark.parametrize("scheme", ["exponential", "exponential-rk2", "tamed"])
def test_one_step_carries_a_dispersive_wave_exactly(scheme):
    keys = CIRCLE | {"modes": 9, "sigma": "0", "scheme": scheme}
    moved = posed(**keys, linear="-2*dx(u) - dx(dx(dx(u)))", initial="sin(6*pi*x + 1)")
    expected = posed(**keys, initial="sin(6*pi*x + 1 - 12*pi + (6*pi)^3)").initial[0]
    (outcome,) = stepper_for(moved).solve(0, [0])
    np.testing.assert_allclose(outcome.final_state[0], expected, 0, 1e-11)


@pytest.mark.parametrize(
    "keys",
    [
        VARIABLE | {"modes": 40},
        VARIABLE | {"modes": 200},
        {"linear": "dx((1 + x)^2*dx(u))/50", "modes": 256},
        DEFECTIVE | {"modes": 5, "fields": {"v": DEFECTIVE["fields"]["v"] | {"sigma": "0"}}},
        ANISOTROPIC | {"modes": 10},
        ANISOTROPIC | {"modes": 9, "linear": "sin(2*pi*y/1.3)*dx(u)"},
        {"lengths": [1, 2], "modes": 9, "linear": "x*dy(u) + y*laplacian(u)/99"},
    ],
)
def test_without_noise_any_steps_give_the_matrix_exponential(keys):
    given = posed(**keys | {"sigma": "0", "initial_spectrum": "1", "steps": 3})
    stepper = stepper_for(given)
    trajectories = list(range(34))
    initial = stepper.initial_states(0, trajectories).reshape(34, -1)
    expected = initial @ expm(-dense(given, given.modes)).T
    (outcome,) = stepper.solve(0, trajectories)
    np.testing.assert_allclose(outcome.final_state.reshape(34, -1), expected, 0, 1e-10)


@pytest.mark.parametrize("scheme", FIRST_ORDER)
def test_no_step_is_too_long(scheme):
    keys = CIRCLE | {"linear": "-dx(dx(dx(dx(dx(u)))))", "sigma": "0", "initial_spectrum": "1"}
    stepper = stepper_for(posed(**keys, modes=1023, steps=50, final_time=100, scheme=scheme))
    (outcome,) = stepper.solve(0, [0])
    growth = np.linalg.norm(outcome.final_state) / np.linalg.norm(stepper.initial_states(0, [0]))
    assert growth < 1 + 1e-12
    assert not stepper.problem.scheme.convolved or growth > 1 - 1e-12


class UnitNormals(PlainStepper):
    """Trajectory n has 1 for the n-th normal and 0 for the others. The last has only zeros."""

    def __init__(self, given):
        super().__init__(given)
        self.by_normal = np.pad(linear_map(self.sampler), [(0, 0), (0, 0), (0, 1)])

    def noise_by_interval(self, seed, trajectory):
        return iter(self.by_normal[:, :, trajectory])

    def means_and_factors(self):
        """Of each level's flat final state, with zeros for the modes that it lacks."""
        given = self.problem
        count = self.by_normal.shape[2]
        for level, outcome in zip(given.levels, self.solve(0, list(range(count))), strict=True):
            states = np.zeros((count, *given.state_shape(given.modes)))
            states[given.space.within(level.modes)] = outcome.final_state
            states = states.reshape(count, -1)
            yield states[-1], states[:-1] - states[-1]


@pytest.mark.parametrize(
    "keys",
    [
        VARIABLE | {"modes": [2, 3, 5], "steps": 2},
        VARIABLE | {"modes": 9, "steps": [2, 3]},
        DEFECTIVE | {"modes": [1, 2], "steps": [1, 2], "sigma": "0"},
        CIRCLE | {"linear": "-3*dx(u) + 0.01*laplacian(u)", "modes": [2, 3, 4], "steps": [1, 2, 4]},
        ANISOTROPIC | {"modes": [2, 3], "steps": 1},
    ],
)
def test_all_levels_have_the_joint_law_that_one_brownian_motion_gives_them(keys):
    given = posed(**keys)
    places = np.arange(given.sigma.size).reshape(given.sigma.shape)
    kept = [places[given.space.within(modes)].ravel() for modes, _ in given.levels]
    by_level = zip(UnitNormals(given).means_and_factors(), kept, strict=True)
    factor = np.hstack([of_level[:, unknowns] for (_, of_level), unknowns in by_level])

    generator = block_diag(*(dense(given, modes) for modes, _ in given.levels))
    amplitudes = np.diag(given.sigma.ravel())[np.concatenate(kept)]
    expected = covariance_by_kronecker(generator, amplitudes @ amplitudes.T, given.final_time)
    np.testing.assert_allclose(factor.T @ factor, expected, 0, 1e-11)


@pytest.mark.parametrize(("scheme", "hurst"), list(itertools.product(FIRST_ORDER, [0.5, 0.7])))
def test_the_exact_law_is_that_of_the_plain_engine(scheme, hurst):
    keys = {"scheme": scheme, "hurst": hurst, "drift": "x - 0.6*u", "initial": "x", "stream": 2}
    keys |= {"modes": [1, 2, 3], "steps": [2, 3, 4], "stop_one_step_short": "euler" in scheme}
    given = posed(**keys | (DEFECTIVE if FIRST_ORDER.index(scheme) % 2 else VARIABLE))
    law = coupled_law(given)
    means, factors = zip(*UnitNormals(given).means_and_factors(), strict=True)
    for level in range(3):
        expected = np.sum(means[level] ** 2) + np.sum(factors[level] ** 2)
        assert law.mean_square(level) == pytest.approx(expected, rel=1e-9)
    for coarse, fine in itertools.combinations(range(3), 2):
        expected = np.sum((means[fine] - means[coarse]) ** 2)
        expected += np.sum((factors[fine] - factors[coarse]) ** 2)
        assert law.squared_error(coarse, fine) == pytest.approx(expected, rel=1e-9)


def test_the_exact_law_carries_random_initial_data():
    given = posed(**VARIABLE, modes=6, sigma="0", initial_spectrum="1/i", steps=3)
    factor = expm(-dense(given, 6)) * given.initial_deviations
    np.testing.assert_allclose(coupled_law(given).variance(0), np.sum(factor**2, axis=1), 1e-10)


def test_schroedingers_trace_formula_holds_at_every_step():
    given = posed(**SCHROEDINGER, modes=1024, final_time=0.5, steps=[1, 16, 256])
    expected = np.sum(given.initial**2) + 0.5 * np.sum(given.sigma**2)
    law = coupled_law(given)
    assert [law.mean_square(level) for level in range(3)] == pytest.approx([expected] * 3, 1e-12)

    given = posed(**SCHROEDINGER, modes=32, final_time=0.5, steps=[1, 16])
    coarse, fine = stepper_for(given).solve(0, list(range(4000)))
    np.testing.assert_allclose(coarse.final_state, fine.final_state, 0, 1e-12)
    squares = np.square(coarse.final_state).sum(axis=(1, 2))
    expected = np.sum(given.initial**2) + 0.5 * np.sum(given.sigma**2)
    assert abs(squares.mean() - expected) < 4 * squares.std() / np.sqrt(4000)


def test_advection_and_diffusion_have_the_variance_of_their_symbol():
    given = posed(**ANISOTROPIC, modes=9, sigma="1/(1 + eigenvalue/50)", steps=20)
    kx, ky = np.ix_(2 * np.pi * np.arange(-4, 5), 2 * np.pi / 1.3 * np.arange(-4, 5))
    rates = 0.02 * (kx**2 + ky**2 + kx * ky) + 1e-300
    variances = -np.expm1(-2 * rates) / (2 * rates) / (1 + (kx**2 + ky**2) / 50) ** 2
    assert coupled_law(given).mean_square(0) == pytest.approx(variances.sum(), 1e-12)


@pytest.mark.parametrize("hurst", [0.3, 0.7, 1.0])
def test_other_noise_converges_at_half_an_order_above_hurst(hurst):
    law = coupled_law(posed(**VARIABLE, modes=4, hurst=hurst, mu=1, steps=[128, 256, 512]))
    rate = np.log2(law.squared_error(0, 1) / law.squared_error(1, 2)) / 2
    assert rate == pytest.approx(hurst + 0.5, abs=0.05)


@pytest.mark.parametrize("scheme", ["exponential", "euler"])
@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_multiplied_noise_tends_to_the_paths_of_the_same_terms_in_the_drift(scheme, calculus):
    keys = {"modes": 4, "multiplier": "u", "sigma": "0.5/i^2", "initial": "x", "final_time": 0.3}
    keys |= {"scheme": scheme, "calculus": calculus, "steps": [64, 512]}
    solved = stepper_for(posed(**keys, **VARIABLE)).solve(0, list(range(16)))
    explicit = stepper_for(posed(**keys, drift=VARIABLE["linear"])).solve(0, list(range(16)))
    coarse, fine = (
        np.linalg.norm(one.final_state - other.final_state)
        for one, other in zip(solved, explicit, strict=True)
    )
    assert np.log2(coarse / fine) / 3 == pytest.approx(1, abs=0.15)


def test_terms_that_couple_nothing_are_part_of_the_decay_rates():
    keys = {"hurst": 0.7, "mu": 1, "modes": 6, "steps": [2, 3]}
    given = posed(**keys, linear="0.3*dx(dx(u)) - 2*u - fractional(u, 0.5)")
    same = posed(**keys, operator="0.3*eigenvalue + 2 + sqrt(eigenvalue)")
    assert given.equation.slope == 0
    np.testing.assert_allclose(given.decay_rates, same.decay_rates, 1e-14)


def test_the_increments_are_those_that_the_convolution_came_from():
    """Given them, a fine grid leaves the final state little freedom."""
    given = posed(**VARIABLE, modes=3, steps=400, sigma="1/i")
    stepper = stepper_for(given)
    (rows,) = drawn(stepper.sampler, stepper.normals(0, [0]))
    by_path = stepper.sampler.increments(rows, 0, np.random.default_rng(0))
    increments = by_path[:, stepper.columns[0]]
    assert np.mean(increments**2) * 400 == pytest.approx(1, abs=4 * np.sqrt(2 / 1200))
    half_step = expm(-dense(given, 3) / 800)
    state = np.zeros(3)
    for increment in increments:
        state = half_step @ (half_step @ state + given.sigma[0] * increment)
    np.testing.assert_allclose(stepper.solve(0, [0])[0].final_state[0], state, 0, 3e-3)


@pytest.mark.parametrize("keys", [VARIABLE | {"modes": 200}, ANISOTROPIC | {"modes": 6}])
def test_a_trajectory_does_not_depend_on_its_batch(keys):
    stepper = stepper_for(posed(**keys, steps=[2, 6]))
    for among, alone in zip(stepper.solve(0, list(range(40))), stepper.solve(0, [13]), strict=True):
        np.testing.assert_array_equal(among.final_state[13], alone.final_state[0])


@pytest.mark.parametrize("hurst", [0.5, 0.7])
@pytest.mark.parametrize("colour", [{"covariance": "exp(-r)"}, {"profiles": ["1 + sin(2*pi*x)"]}])
@pytest.mark.parametrize("keys", [VARIABLE, CIRCLE | {"linear": "-3*dx(u) - u"}])
def test_correlated_noise_has_the_law_that_exact_gives(keys, colour, hurst):
    given = posed(**keys, **colour, sigma=None, hurst=hurst, modes=[2, 5], steps=2)
    law = coupled_law(given)
    if hurst == 0.5:
        intensity = np.outer(given.sigma, given.sigma) * given.correlation(0, 0)
        expected = covariance_by_kronecker(dense(given, 5), intensity, 1.0).diagonal()
        np.testing.assert_allclose(law.variance(1), expected, 0, 1e-12)
    coarse, fine = (each.final_state for each in stepper_for(given).solve(0, list(range(2000))))
    gaps = fine - np.pad(coarse, [(0, 0), (0, 3)])
    for states, expected in ((fine, law.mean_square(1)), (gaps, law.squared_error(0, 1))):
        squares = np.square(states).sum(axis=1)
        assert abs(squares.mean() - expected) < 4 * squares.std() / np.sqrt(2000)


@pytest.mark.parametrize("keys", [VARIABLE | {"modes": 60}, ANISOTROPIC | {"modes": 40}])
def test_a_sum_goes_on_across_windows_and_after_a_stop(keys):
    stepper = stepper_for(posed(**keys, steps=[2, 50], final_time=0.1))
    trajectories = list(range(32))
    assert len(list(stepper.windows(0, trajectories[: stepper.batch]))) > 2
    stopped = stepper.begin(0, trajectories)
    stopped.advance(43)
    resumed = stepper.begin(0, trajectories)
    resumed.restore(stopped.saved())
    coarse, fine = resumed.finish()
    np.testing.assert_allclose(coarse.final_state, fine.final_state, 0, 1e-13)
    np.testing.assert_array_equal(coarse.final_state, stopped.finish()[0].final_state)


def test_with_no_space_it_is_a_matrix_between_the_fields():
    fields = {"v": {"linear": "-9*u - 0.5*v", "sigma": "2"}}
    keys = {"lengths": [], "operator": None, "modes": None, "sigma": "0", "initial": "1"}
    given = posed(**keys, linear="v", fields=fields, steps=[1, 3])
    coarse, fine = (each.final_state[..., 0] for each in stepper_for(given).solve(0, range(4003)))
    np.testing.assert_allclose(coarse, fine, 0, 1e-13)
    generator = np.array([[0, -1], [9, 0.5]])
    covariance = covariance_by_kronecker(generator, np.diag([0, 4]), 1.0)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (fine - expm(-generator)[:, 0]).T)
    np.testing.assert_allclose(white @ white.T / 4003, np.eye(2), 0, 4 * np.sqrt(2 / 4003))
