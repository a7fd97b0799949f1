"""A condition at one end says with which phase a sinusoid meets it, and the basis follows."""

import dataclasses
import itertools

import numpy as np
import pytest
from studies import problem

from tfspde.spde.assembly.chain import Chain
from tfspde.spde.assembly.program import Program, table_of
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.kernels.machine import run_table
from tfspde.spde.model.drift import Drift
from tfspde.spde.solvers.choice import ENGINES, drift_function
from tfspde.spde.solvers.tracing import DriftOnGrid
from tfspde.spde.space.boundaries import CONDITIONS
from tfspde.spde.space.boundaries.interface import Ends
from tfspde.spde.space.boundaries.robin import Robin
from tfspde.spde.space.box import Box
from tfspde.spde.space.quadrature import composite_gauss
from tfspde.spde.space.side import Side
from tfspde.spde.space.transforms import Line

LENGTH = 1.7


LEAKY = [Robin(2.5), Robin(1e-9)]
STATED = [CONDITIONS["dirichlet"], CONDITIONS["neumann"], *LEAKY]
"""The walls whose conditions are written out below."""
WALLS = [*(each for each in CONDITIONS.values() if not each.periodic), *LEAKY]
PAIRS = [*itertools.product(WALLS, repeat=2), (CONDITIONS["periodic"], CONDITIONS["periodic"])]
EVERY_PAIR = pytest.mark.parametrize("ends", [Ends(*pair) for pair in PAIRS], ids=str)


@EVERY_PAIR
def test_the_functions_are_orthonormal_eigenfunctions(ends):
    side = Side(LENGTH, ends, 7)
    nodes, weights = composite_gauss(np.array([0, LENGTH]), 40)
    values = side.functions(nodes)
    np.testing.assert_allclose(values * weights @ values.T, np.eye(7), atol=1e-13)
    eigenvalues = (side.wavenumbers * side.turn / LENGTH) ** 2
    np.testing.assert_allclose(-side.functions(nodes, 2), eigenvalues[:, None] * values, atol=1e-11)


@pytest.mark.parametrize(("low", "high"), list(itertools.product(STATED, repeat=2)), ids=str)
def test_each_end_has_its_condition_and_no_function_is_missed(low, high):
    side = Side(LENGTH, Ends(low, high), 7)
    for wall, x, outward in ((low, 0.0, -1), (high, LENGTH, 1)):
        value = side.functions(np.array([x]))
        slope = outward * side.functions(np.array([x]), 1)
        residual = value if wall.name == "dirichlet" else slope + wall.rate * value
        np.testing.assert_allclose(residual, 0, atol=1e-12)

    # By Sturm's theorem, function n has n zeros inside.
    signs = np.sign(side.functions(np.linspace(0, LENGTH, 1010)[1:-1]))
    assert np.count_nonzero(np.diff(signs), axis=1).tolist() == list(range(7))


@EVERY_PAIR
@pytest.mark.parametrize("order", [0, 1])
def test_the_compiled_transform_gives_the_functions_values(ends, order):
    line = Line(Side(LENGTH, ends, 7), "gauss", 16)
    coefficients = np.random.default_rng(0).normal(size=(7, 8))
    program = Program()
    source = program.place(coefficients)
    target = program.reserve(16 * 8)
    table = table_of(Chain(program, line.factors(order, weighted=False))(target, source))
    work = program.work()
    run_table(work, program.indices(), table)
    expected = line.side.functions(line.rule[0], order).T @ coefficients
    np.testing.assert_allclose(work[target:][: 16 * 8].reshape(16, 8), expected, atol=1e-12)


@pytest.mark.parametrize("boundary", [{"x_low": "neumann"}, {"x_high": "neumann"}])
def test_many_modes_between_mixed_ends_need_no_whole_matrix(boundary):
    given = problem(boundary=boundary, drift="u*dx(u) + dx(x*u)", modes=150, steps=1)
    assert not given.grid(150).lines[0].matrix_entries
    state = np.random.default_rng(0).normal(size=(1, 1, 150)) / np.arange(1, 151)
    drifts = [drift_function(given, given.levels[0], engine=each)(state, 0.0) for each in ENGINES]
    np.testing.assert_allclose(*drifts, atol=1e-10)


@pytest.mark.parametrize("name", [name for name in CONDITIONS if CONDITIONS[name].even_points])
def test_a_conditions_equally_spaced_points_keep_the_functions_orthonormal(name):
    side = Side(LENGTH, name, 7)
    nodes, weights = Line(side, side.even_points, 8).rule
    values = side.functions(nodes)
    np.testing.assert_allclose(values * weights @ values.T, np.eye(7), atol=1e-14)


@pytest.mark.parametrize("names", [("periodic", "neumann"), ("neumann", "periodic")])
def test_one_end_alone_cannot_be_periodic(names):
    side = Side(LENGTH, Ends(*(CONDITIONS[name] for name in names)), 3)
    with pytest.raises(ValueError, match="at one end cannot be"):
        side.functions(np.zeros(1))


@pytest.mark.parametrize("inner", ["u", "u^2", "u - (0.5 + u)^2", "x*u", "laplacian(u)"])
@pytest.mark.parametrize("ends", [Ends(LEAKY[0], LEAKY[0]), Ends(*STATED[:2])], ids=str)
def test_a_laplacian_is_true_between_any_two_ends(ends, inner):
    box = Box((LENGTH,), (ends,))
    given = problem(lengths=[LENGTH], modes=5, steps=1)
    state = np.random.default_rng(0).normal(size=(1, 1, 5))

    def projected(text):
        drift = Drift.of(parse(text, "ux", operators=True), box)
        field = dataclasses.replace(given.equation.fields[0], drift=drift)
        equation = dataclasses.replace(given.equation, space=box, fields=(field,))
        changed = dataclasses.replace(given, equation=equation)
        return DriftOnGrid(changed, changed.levels[0])(state, 0.0)

    expected = projected(f"dx(dx({inner}))")
    np.testing.assert_allclose(projected(f"laplacian({inner})"), expected, rtol=1e-9)
