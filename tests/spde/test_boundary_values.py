"""Solutions with boundary values, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import gamma, j0, j1
from studies import DISC, SQUARE, mesh_file, problem, study

import tfspde
from tfspde.pipeline.analysis.review import refuse_ill_posed
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.expressions.tree import evaluate
from tfspde.spde.model.observables import Integral, PointValue, measured
from tfspde.spde.model.solution import fields_on_grid, tail_squares
from tfspde.spde.solvers.choice import stepper_for
from tfspde.spde.space.domains.elements import Elements
from tfspde.spde.space.harmonic.on_mesh import MeshWalls

QUIET = {"alpha": 1, "sigma": "0", "rho": None, "hurst": 0.5, "mu": 0, "drift": "0", "initial": "0"}
QUIET |= {"lengths": [1.0], "final_time": 1.0, "steps": 1, "modes": 8, "scheme": "exponential"}
STEADY = {"final_time": 1000.0}
WAVE = {"time_order": 2, "scheme": "trigonometric"}
MEMORY = {"scheme": "convolution-quadrature"}


def solved(keys, engine="compiled"):
    given = problem(**QUIET | keys)
    (outcome,) = stepper_for(given, engine=engine).solve(0, [0])
    return given, outcome.final_state


def on_axes(keys, axes):
    given, states = solved(keys)
    return fields_on_grid(given.equation, given.modes, axes)(states, given.final_time)[0]


def largest_error(keys, formula, points=21, engine="compiled"):
    """Of u at the final time, on a grid that takes in the walls and the corners."""
    given, states = solved(keys, engine)
    axes = [np.linspace(low, high, points) for low, high in given.space.bounds]
    (values,) = fields_on_grid(given.equation, given.modes, axes)(states, given.final_time)
    if len(given.equation.stored) > 1:
        values = values[0]
    variables = dict(zip("xyz", np.ix_(*axes), strict=False), t=given.final_time)
    assert np.isfinite(values).mean() > 0.5
    return np.nanmax(np.abs(values - evaluate(parse(formula, "xyzt"), variables)))


def eigenvalues(boundary, modes=3, **keys):
    return problem(**QUIET | keys | {"boundary": boundary, "modes": modes}).space.eigenvalues(modes)


def test_the_eigenvalues_between_mixed_ends():
    expected = ((np.arange(1, 4) - 0.5) * np.pi) ** 2
    np.testing.assert_allclose(eigenvalues({"x_high": "neumann"}), expected, rtol=1e-14)


def test_the_eigenvalues_under_robins_condition():
    expected = [0.740173884395, 11.734861829942, 41.438807847570]
    boundary = {"x_low": "neumann", "x_high": {"robin": 1}}
    np.testing.assert_allclose(eigenvalues(boundary), expected, rtol=1e-12)


def test_the_eigenvalues_of_a_box_that_is_periodic_along_one_axis():
    along_y = np.array([0, 1, 1]) * np.pi**2
    expected = np.add.outer((np.arange(1, 4) * np.pi) ** 2, along_y)
    np.testing.assert_allclose(eigenvalues({"y": "periodic"}, lengths=[1, 2]), expected, rtol=1e-14)


def test_robins_condition_on_a_disc_and_on_a_mesh():
    radius = DISC["radius"]
    k = np.sqrt(eigenvalues({"robin": 2}, **DISC)[0])
    assert k * j1(k * radius) == pytest.approx(2 * j0(k * radius), rel=1e-12)
    sides = np.ptp(SQUARE["vertices"], axis=0).tolist()
    on_a_box = np.sort(eigenvalues({"robin": 2}, lengths=sides).ravel())
    np.testing.assert_allclose(eigenvalues({"robin": 2}, 2, **SQUARE)[:4], on_a_box[:4], rtol=1e-5)


def test_a_swinging_wall_gives_the_known_periodic_state():
    x = np.linspace(0, 1, 41)
    k = np.sqrt(1j)
    expected = (np.exp(3j) * np.sinh(k * (1 - x)) / np.sinh(k)).imag
    keys = {"boundary": {"x_low": {"dirichlet": "sin(t)"}}, "final_time": 3.0, "steps": 6000}
    for modes in (8, 128):
        # What a unit source leaves beyond the modes with the values 0: Σ 2/(πk)³.
        with_zero_values = 1 / (np.pi**3 * modes**2)
        assert np.abs(on_axes(keys | {"modes": modes}, [x]) - expected).max() < with_zero_values


HARMONIC = "exp(x)*cos(y)"
ROBIN_ALONG_X = {
    "x_low": {"robin": 2, "value": HARMONIC},
    "x_high": {"neumann": HARMONIC},
    "y": {"dirichlet": HARMONIC},
}
CHANNEL = {"x_low": {"dirichlet": "sin(pi*y)"}, "y": "periodic"}
IN_3D = "exp(x)*cos(0.6*y)*sin(0.8*z)"
RADIUS = DISC["radius"]
STEADY_STATES = [
    (
        {"lengths": [2.0]},
        {"x_low": {"dirichlet": 1}, "x_high": {"robin": 1, "value": 7}},
        "1 + 2*x",
    ),
    ({"lengths": [1.2, 0.7]}, {"dirichlet": HARMONIC}, HARMONIC),
    ({"lengths": [1.2, 0.7]}, ROBIN_ALONG_X, HARMONIC),
    ({"lengths": [1, 2]}, CHANNEL, "sin(pi*y)*sinh(pi*(1 - x))/sinh(pi)"),
    ({"lengths": [1, 1]}, {"x_low": {"dirichlet": "sin(30*pi*y)"}}, "sin(30*pi*y)*exp(-30*pi*x)"),
    ({"lengths": [1, 0.8, 1.1], "modes": 3}, {"dirichlet": IN_3D}, IN_3D),
    (DISC, {"dirichlet": HARMONIC}, HARMONIC),
    (DISC, {"robin": 3, "value": f"(2/{RADIUS} + 3)*x*y + 6"}, "x*y + 2"),
    (DISC, {"neumann": f"y/{RADIUS}"}, "y"),
    (SQUARE | {"modes": 2}, {"dirichlet": HARMONIC}, HARMONIC),
    (SQUARE | {"modes": 2}, {"robin": 3, "value": 6}, "2"),
]


@pytest.mark.parametrize(("space", "boundary", "formula"), STEADY_STATES)
def test_the_steady_state_is_the_harmonic_function_whatever_alpha_is(space, boundary, formula):
    keys = STEADY | space | {"boundary": boundary, "alpha": 0.6}
    assert largest_error(keys, formula) < 2e-7


@pytest.mark.parametrize(("dimension", "tolerance"), [(2, 1e-7), (3, 1e-4)])
def test_one_hot_wall_meets_the_cold_ones_in_a_jump(dimension, tolerance):
    keys = STEADY | {"lengths": [1] * dimension, "boundary": {"x_low": {"dirichlet": 1}}}
    values = on_axes(keys | {"modes": 2}, [np.linspace(0, 1, 11)] * dimension)
    inside = (slice(1, -1),) * (dimension - 1)
    np.testing.assert_allclose(values[0][inside], 1, atol=1e-12)
    np.testing.assert_allclose(values[1:, 0], 0, atol=1e-12)
    # By symmetry each wall has an equal share in the centre.
    assert values[(5,) * dimension] == pytest.approx(1 / (2 * dimension), abs=tolerance)


def test_values_that_jump_along_a_wall():
    keys = STEADY | {"lengths": [1, 1], "boundary": {"x_low": {"dirichlet": "0.2 < y < 0.55"}}}
    k = np.pi * np.arange(1, 200)
    sines = 2 * (np.cos(0.2 * k) - np.cos(0.55 * k)) / k
    expected = np.sum(sines * np.sin(0.4 * k) * np.sinh(0.9 * k) / np.sinh(k))
    values = on_axes(keys, [np.array([0, 0.1]), np.array([0.1, 0.4, 0.56])])
    np.testing.assert_allclose(values[0], [0, 1, 0], atol=1e-12)
    assert values[1, 1] == pytest.approx(expected, abs=1e-6)


def test_values_that_travel_along_the_wall_converge_as_zero_values_do():
    formula = "cos(x + 2*y - 3*t)"
    keys = {"lengths": [1, 0.8], "initial": "cos(x + 2*y)", "final_time": 0.3, "steps": 300}
    keys |= {"drift": f"3*sin(x + 2*y - 3*t) + 5*{formula} + u^2 - {formula}^2"}
    keys |= {"boundary": {"dirichlet": formula}, "scheme": "exponential-rk2"}
    coarse, fine = (largest_error(keys | {"modes": n}, formula) for n in (6, 24))
    assert fine < min(coarse / 16, 3e-4)


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize(
    "evolution",
    [
        *({"scheme": name} for name in ("split-euler", "euler", "exponential", "tamed")),
        MEMORY | {"time_order": 0.6},
        MEMORY | {"time_order": 1.5, "initial_velocity": "x"},
        WAVE | {"damping": 2.0, "initial_velocity": "x"},
    ],
    ids=lambda keys: f"{keys['scheme']}-{keys.get('time_order', 1)}",
)
def test_every_scheme_follows_values_that_change_in_time(evolution, engine):
    """u = t²·(1 + x) + t·x + sin(πx), with the drift that makes it so."""
    order = evolution.get("time_order", 1)
    formula = "(t^2*(1 + x) + t*x + sin(pi*x))"
    derivative = f"{2 / gamma(3 - order)}*t^{2 - order}*(1 + x)"
    if order <= 1:
        derivative += f" + {1 / gamma(2 - order)}*t^{1 - order}*x"
    damping = f"{evolution.get('damping', 0)}*(2*t*(1 + x) + x)"
    keys = evolution | {"initial": "sin(pi*x)", "final_time": 0.5, "modes": 24}
    keys["drift"] = f"{derivative} + {damping} + pi^2*sin(pi*x) + sin(u) - sin({formula})"
    keys["boundary"] = {"x_low": {"dirichlet": "t^2"}, "x_high": {"neumann": "t^2 + t - pi"}}
    coarse, fine = (largest_error(keys | {"steps": n}, formula, engine=engine) for n in (5, 20))
    assert fine < min(coarse / (3 if order <= 1 else 8), 0.04)


def test_a_wave_runs_in_from_the_wall_with_its_velocity():
    keys = WAVE | {"boundary": {"x_low": {"dirichlet": "t^4"}}, "final_time": 0.7}
    x = np.linspace(0, 1, 21)
    u, velocity = on_axes(keys | {"modes": 128, "steps": 2000}, [x])
    since_arrival = np.maximum(0.7 - x, 0)
    np.testing.assert_allclose(u, since_arrival**4, atol=2e-5)
    np.testing.assert_allclose(velocity, 4 * since_arrival**3, atol=1e-4)


@pytest.mark.parametrize(
    ("space", "perimeter"),
    [
        ({"lengths": [1.5]}, 2),
        ({"lengths": [1.5, 0.5]}, 4),
        (DISC, 2 * np.pi * RADIUS),
        (SQUARE | {"modes": 2}, 2 * np.ptp(SQUARE["vertices"], axis=0).sum()),
    ],
)
@pytest.mark.parametrize("evolution", [{}, MEMORY | {"time_order": 0.5, "drift_integration": 0.3}])
def test_a_net_inflow_feeds_the_mean(space, perimeter, evolution):
    keys = space | evolution | {"boundary": {"neumann": 0.3}, "diffusivity": 0.7, "steps": 200}
    given, states = solved(keys)
    lifted = given.equation.lifted(1.0)
    expected = 0.7 * 0.3 * perimeter / gamma(1 + evolution.get("time_order", 1))
    for integrand, value in (("u", expected), ("laplacian(u)", 0.3 * perimeter)):
        integral = Integral(parse(integrand, "ux", operators=True))
        (measure,) = measured(integral, given.space, given.modes, states, lifted)
        assert measure == pytest.approx(value, rel=1e-3 if evolution else 1e-7)


def test_a_flux_may_jump_at_the_edges_of_a_mesh(tmp_path):
    """It flows in through one face of a cube. The mesh's own cells serve, to save the basis."""
    space = study(**mesh_file(tmp_path / "cube.vtu", 2, 3), boundary="neumann", modes=1).space
    walls = MeshWalls(space, Elements(space.geometry, degree=2))
    (points,) = walls.points
    harmonic = walls.extended([2.0 * (points[None, :, 0] > 1 - 1e-9)])
    np.testing.assert_allclose(harmonic.laplacians.at_nodes, 2, rtol=1e-12)
    expected = walls.elements.nodes[:, 0] ** 2 - 1 / 3
    np.testing.assert_allclose(harmonic.at_nodes[0], expected, atol=1e-12)


@pytest.mark.parametrize("length", [1e-8, 1e7])
@pytest.mark.parametrize("biot", [1e-4, 1e5])
def test_robins_condition_holds_in_any_unit_of_length(length, biot):
    walls = {"x_low": {"robin": biot / length}, "x_high": {"neumann": 1 / length}}
    steady = f"{1 / biot} + x/{length}"
    keys = {"lengths": [length], "diffusivity": length**2, "boundary": walls, "initial": steady}
    assert largest_error(keys, steady) < 1e-9


def test_a_steady_inflow_leaves_a_parabola():
    keys = {"boundary": {"x_high": {"neumann": 1}, "x_low": "neumann"}, "final_time": 9.0}
    assert largest_error(keys, "t + x^2/2 - 1/6") < 1e-13
    by_the_drift = {"diffusivity": 0.8, "drift": "0.2*laplacian(u)", "steps": 100}
    assert largest_error(keys | by_the_drift, "t + x^2/2 - 1/6") < 1e-12


@pytest.mark.parametrize(
    ("text", "by_hand"),
    [
        ("dx(u^2)", "2*u*dx(u)"),
        ("laplacian(u^2)", "2*u*laplacian(u) + 2*dx(u)^2 + 2*dy(u)^2"),
    ],
)
@pytest.mark.parametrize("space", [{"lengths": [1, 0.8]}, DISC], ids=["box", "disc"])
@pytest.mark.parametrize("kind", ["dirichlet", "neumann"])
def test_derivatives_in_a_drift_are_of_the_whole_field(text, by_hand, space, kind):
    keys = space | {"boundary": {kind: "1 + t"}, "modes": 3, "final_time": 0.01, "steps": 2}
    states = [solved(keys | {"drift": each, "drift_grid": 8})[1] for each in (text, by_hand)]
    np.testing.assert_allclose(*states, atol=1e-12)


LAYERS = "where(x < 0.4, 1 - x/0.6, (1 - x)/1.8)"
HOT_AND_COLD = {"x_low": {"dirichlet": 1}}
INFLOW = {"x_low": "neumann", "x_high": {"neumann": 1}}
TWO_WAYS = "dx((2 + x)*dx(u)) + (3 + x)*dy(dy(u))"


@pytest.mark.parametrize(
    ("keys", "formula", "tolerance"),
    [
        (
            {"linear": "dx((1 + x)*dx(u))", "boundary": HOT_AND_COLD},
            "1 - log(1 + x)/log(2)",
            1e-5,
        ),
        ({"linear": "dx(where(x < 0.4, 1, 3)*dx(u))", "boundary": HOT_AND_COLD}, LAYERS, 1e-2),
        ({"linear": "laplacian(u) - u", "boundary": HOT_AND_COLD}, "sinh(1 - x)/sinh(1)", 1e-5),
        (
            {"linear": "dx((1 + x)*dx(u))", "boundary": INFLOW, "final_time": 9.0},
            "2*t + 2*(x - log(1 + x)) - 3 + 4*log(2)",
            1e-6,
        ),
        *(
            (
                space
                | {"modes": 2, "linear": TWO_WAYS, "drift": "2 - 2*x", "initial": "x^2 - y^2"}
                | {"boundary": {"dirichlet": "x^2 - y^2"}},
                "x^2 - y^2",
                1e-8,
            )
            for space in ({"lengths": [1, 0.8]}, DISC, SQUARE)
        ),
    ],
)
def test_linear_terms_act_on_the_field_itself(keys, formula, tolerance):
    keys = STEADY | {"modes": 64, "diffusivity": 0} | keys
    assert largest_error(keys, formula) < tolerance


def test_linear_terms_carry_one_fields_values_into_another():
    fields = {"v": {"boundary": {"dirichlet": "t*x"}, "drift": "x"}}
    keys = {"linear": "pi^2*sin(pi*x)*dx(v) + laplacian(v)", "fields": fields, "steps": 4}
    keys |= {"scheme": "exponential-rk2", "initial": "-sin(pi*x)/pi^2"}
    assert largest_error(keys, "(t - 1/pi^2)*sin(pi*x)") < 1e-9


def test_terms_that_couple_no_modes_take_boundary_values_with_any_number_of_them():
    keys = STEADY | {"boundary": {"x_high": {"neumann": 1}, "x_low": "neumann"}, "modes": 8000}
    keys |= {"linear": "3*laplacian(u) - 4*u"}
    assert largest_error(keys, "cosh(x)/sinh(1)") < 1e-10


def test_burgers_equation_settles_into_its_standing_shock():
    keys = {"boundary": {"dirichlet": "-tanh(2*(x - 0.5))"}, "diffusivity": 0.25, "modes": 32}
    keys |= {"drift": "-dx(u^2/2)", "final_time": 20.0, "steps": 400}
    assert largest_error(keys, "-tanh(2*(x - 0.5))") < 2e-4


def test_a_front_fed_from_a_wall_against_finite_differences():
    def on_cells(cells):
        def slope(_, u):
            padded = np.concatenate([[1], u, u[-2:-1]])
            return np.diff(padded, 2) * (cells / 20) ** 2 + u * (1 - u)

        start = np.zeros(cells)
        path = solve_ivp(slope, (0, 6), start, "LSODA", rtol=1e-7, atol=1e-12, lband=1, uband=1)
        return path.y[cells // 10 - 1 :: cells // 10, -1]

    expected = (4 * on_cells(400) - on_cells(200)) / 3
    keys = {"lengths": [20], "final_time": 6.0, "steps": 1500, "modes": 128}
    keys |= {"boundary": {"x_low": {"dirichlet": 1}, "x_high": "neumann"}}
    keys |= {"scheme": "exponential-rk2"}
    values = on_axes(keys | {"drift": "u*(1 - u)"}, [np.arange(2.0, 21, 2)])
    np.testing.assert_allclose(values, expected, atol=2e-4)


def test_a_python_function_is_given_the_whole_field():
    keys = {"lengths": [1, 0.8], "boundary": {"dirichlet": "x*y + t"}, "modes": 3, "steps": 3}
    states = [solved(keys | {"drift": drift})[1] for drift in ("sin(u)", lambda u: np.sin(u))]
    np.testing.assert_allclose(*states, atol=1e-12)


@pytest.mark.parametrize("space", [{"lengths": [1.2, 0.7]}, DISC, SQUARE], ids=str)
def test_observables_and_norms_take_in_what_lies_beyond_the_modes(space):
    keys = space | {"boundary": {"dirichlet": "(2 + x*y)*(1 + t)"}, "modes": 2}
    given = problem(**QUIET | keys)
    times = np.array([0.0, 0.5])
    states = given.lift.coefficients(2, times)

    def of_states(observable):
        return measured(observable, given.space, 2, states, given.equation.lifted(times))

    def of_place(text):
        no_fields = Integral(parse(text, "xy"))
        return no_fields.by_rule(given.space, 2, states[:1], 4)

    np.testing.assert_allclose(of_states(PointValue((0.3, 0.2))), 2.06 * (1 + times))
    for power in (2, 3):
        expected = of_place(f"(2 + x*y)^{power}") * (1 + times) ** power
        np.testing.assert_allclose(of_states(Integral(parse(f"u^{power}", "u"))), expected, 1e-7)
    squares = np.square(states).reshape(2, -1).sum(axis=1)
    squares += tail_squares(given.equation, 2, times)[:, 0]
    np.testing.assert_allclose(squares, of_place("(2 + x*y)^2") * (1 + times) ** 2, 1e-9)


def test_multiplied_noise_is_multiplied_by_the_whole_field():
    """With u = 1 on the walls, u - 1 solves an equation with the values 0."""
    keys = {"sigma": "1/i", "hurst": 0.7, "mu": 1, "steps": 8, "drift_grid": 8}
    with_values = {"boundary": {"dirichlet": 1}, "multiplier": "u^2", "drift": "-u^3", "initial": 1}
    shifted = {"multiplier": "(1 + u)^2", "drift": "-(1 + u)^3"}
    x = [np.linspace(0, 1, 9)]
    np.testing.assert_allclose(on_axes(keys | with_values, x), on_axes(keys | shifted, x) + 1, 1e-9)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"boundary": {"neumann": 1}, "alpha": 0.5}, "net inflow, which needs alpha = 1"),
        ({"boundary": {"dirichlet": "1/t"}}, "is not finite all over the walls"),
        ({"boundary": {"dirichlet": "log(x)"}}, "is not finite all over the walls"),
        ({"boundary": {"dirichlet": "log(y)"}, "lengths": [1, 1]}, "is not finite all over"),
    ],
)
def test_values_that_cannot_be_met_are_refused(keys, reason):
    with pytest.raises(tfspde.InputError, match=f"equation.boundary.*{reason}"):
        tfspde.simulate(study(**QUIET | keys), check="off")


def test_a_coefficient_that_jumps_is_refused_beside_a_flux_on_a_domain():
    linear = "dx((x > 0)*dx(u)) + dy((x > 0)*dy(u))"
    with pytest.raises(tfspde.InputError, match=r"equation.linear.*smooth the coefficient"):
        problem(**QUIET | DISC | {"boundary": {"neumann": 1}, "linear": linear})


@pytest.mark.parametrize("key", ["linear", "drift"])
def test_a_coefficient_counts_only_inside_the_domain(key):
    """This one is negative in the corners of the disc's bounds."""
    c = f"({RADIUS**2} - x^2 - y^2)"
    keys = QUIET | DISC | {"diffusivity": 0, key: f"dx({c}*dx(u)) + dy({c}*dy(u))"}
    refuse_ill_posed(study(**keys))
    with pytest.raises(tfspde.InputError, match="ill posed"):
        refuse_ill_posed(study(**keys | {key: f"-({keys[key]})"}))


def test_values_that_are_met_only_roughly_are_warned_of():
    keys = QUIET | STEADY | DISC | {"boundary": {"dirichlet": "y > 0"}, "modes": 2}
    with pytest.warns(tfspde.StudyWarning, match="equation.boundary is not smooth"):
        fields = tfspde.simulate(study(**keys), points=[[0], [RADIUS / 2]], check="off")
    assert fields["u"].values[0, -1].item() == pytest.approx(0.5 + 2 * np.arctan(0.5) / np.pi, 1e-7)
