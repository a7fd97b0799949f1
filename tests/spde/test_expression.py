import contextlib

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import special

from tfspde.spde.assembly.expressions import Clock, assemble
from tfspde.spde.assembly.program import Program, table_of
from tfspde.spde.expressions.functions import FUNCTIONS
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.expressions.tree import ExpressionError, evaluate
from tfspde.spde.kernels.machine import POINTWISE, run_table
from tfspde.spde.model.calculus import partial_derivative
from tfspde.spde.model.drift import Drift
from tfspde.spde.space.box import Box
from tfspde.spde.space.intervals import enclosure

U, X, T = np.linspace(-2.1, 1.7, 264), np.linspace(0.1, 0.9, 264), 0.3
VALUES = {"u": U, "x": X, "t": T}
UNARY = [name for name, function in FUNCTIONS.items() if function.arguments == 1]
NUMPY_NAMES = {
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "min": "minimum",
    "max": "maximum",
}


def larger(parts):
    operators = st.sampled_from([" + ", "-", "*", " / ", "**"])
    return st.one_of(
        st.builds("{}{}{}".format, parts, operators, parts),
        st.builds("({})".format, parts),
        st.builds("-{}".format, parts),
        st.builds("{}({})".format, st.sampled_from(UNARY), parts),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), parts, parts),
    )


NUMBERS = {"2": "two", "3": "three", "5.": "five", ".25": "quarter", "15e-1": "sesqui"}
TEXTS = st.recursive(
    st.sampled_from(["u", "u", "x", "t", "pi", *NUMBERS.values()]), larger, max_leaves=8
)


def parsed_and_expected(text):
    """The tree of the text, and what Python's own grammar makes of it with NumPy."""
    scope = {
        name: getattr(np, NUMPY_NAMES.get(name, name), None) or getattr(special, name)
        for name in FUNCTIONS
    }
    scope |= {word: np.float64(digits) for digits, word in NUMBERS.items()}
    with np.errstate(all="ignore"):
        expected = eval(text, scope | VALUES | {"pi": np.float64(np.pi), "t": np.float64(T)})
    for digits, word in NUMBERS.items():
        text = text.replace(word, digits)
    try:
        tree = parse(text, "uxt")
    except ExpressionError as error:
        assert "not a finite number" in str(error)
        assume(False)
    assert tree == parse(text.replace("**", "^"), "uxt")
    return tree, np.broadcast_to(expected, U.shape)


@pytest.mark.slow
@settings(max_examples=400)
@given(TEXTS)
def test_the_parser_agrees_with_python_and_numpy(text):
    tree, expected = parsed_and_expected(text)
    np.testing.assert_allclose(evaluate(tree, VALUES) + 0 * U, expected, rtol=1e-12)


@settings(max_examples=400)
@given(TEXTS)
def test_splitting_a_drift_and_compiling_it_keep_its_values(text):
    tree, expected = parsed_and_expected(text)
    # Only where rounding in the input is not blown up by the expression itself.
    with np.errstate(all="ignore"):
        nudged = evaluate(tree, {"u": U * (1 + 1e-12), "x": X * (1 - 1e-12), "t": T * (1 + 1e-12)})
        tame = (np.abs(expected) < 1e6) & (np.abs(nudged - expected) < 1e-9)
        split = evaluate(Drift.of(tree, Box((1.0,))).expression, VALUES) + 0 * U
    np.testing.assert_allclose(split[tame], expected[tame], atol=1e-9, rtol=1e-9)
    np.testing.assert_allclose(compiled(tree, U)[tame], expected[tame], atol=1e-9, rtol=1e-9)


def compiled(tree, u):
    program, clock = Program(), Clock()
    values = program.place(u)
    code = assemble(
        program, clock, [(tree, values)], {"u": values}, lambda part: evaluate(part, {"x": X})
    )
    work = program.work()
    clock.set(work, T)
    run_table(work, program.indices(), table_of([(POINTWISE, *code, len(u), 0)]))
    return work[values : values + len(u)]


def test_a_small_angle_has_the_same_sine_beside_a_huge_one():
    tree, mixed = parse("sin(u)", "u"), np.where(np.arange(len(U)) % 8, U, 1e9)
    np.testing.assert_array_equal(compiled(tree, mixed)[1::8], compiled(tree, U)[1::8])


@settings(max_examples=200)
@given(TEXTS)
def test_derivatives_agree_with_difference_quotients(text):
    tree, expected = parsed_and_expected(text)
    try:
        slope = partial_derivative(tree, "u")
    except ExpressionError:
        assume(False)
    with np.errstate(all="ignore"):
        found = evaluate(slope, VALUES) + 0 * U
        left, right = (
            (evaluate(tree, VALUES | {"u": U + h}) - expected) / h for h in (-1e-6, 1e-6)
        )
        smooth = (np.abs(left - right) < 1e-4) & (np.abs(expected) < 1e3) & np.isfinite(found)
        np.testing.assert_allclose(
            found[smooth], ((left + right) / 2)[smooth], atol=1e-3, rtol=1e-3
        )


@settings(max_examples=200)
@given(TEXTS, st.floats(-2, 2), st.floats(1e-3, 3))
def test_an_enclosure_holds_every_value(text, start, width):
    tree, u = parsed_and_expected(text)[0], np.linspace(start, start + width, len(X))
    with np.errstate(all="ignore"):
        low, high = enclosure(tree, {"u": (u[0], u[-1]), "x": (X[0], X[-1]), "t": (T, T)})
        values = evaluate(tree, VALUES | {"u": u}) + 0 * u
        slack = 1e-9 * (1 + np.abs(values))
        assume(np.isfinite(values).all())
        assert not ((values + slack < low) | (values - slack > high)).any()


@pytest.mark.parametrize("reach", [1e-8, 4, 1e3, 6e4, 1e15])
def test_the_vector_sine_is_good_to_rounding(reach):
    u = np.random.default_rng(0).uniform(-reach, reach, 40_000)
    assert np.abs(compiled(parse("sin(u)", "u"), u) - np.sin(u)).max() < 4e-16 * min(reach, 1)
    assert np.abs(compiled(parse("cos(u)", "u"), u) - np.cos(u)).max() < 4e-16


@pytest.mark.parametrize("power", range(-2, 11))
def test_whole_powers(power):
    np.testing.assert_allclose(compiled(parse(f"u^{power}", "u"), U), U**power, rtol=1e-14)


@pytest.mark.slow
@given(st.text("ux12.e+-*/^(), sin_[]'πΔ²½−", max_size=14) | st.text(max_size=6))
def test_any_text_gives_a_value_or_our_own_error(text):
    with contextlib.suppress(ExpressionError):
        assert np.asarray(evaluate(parse(text, "uxt"), VALUES)).dtype == float


@pytest.mark.parametrize(
    ("written", "clean"),
    [("u − u³", "u - u^3"), ("SIN(π×X)", "sin(pi*x)"), ("2·𝑢⁻¹", "2*u^-1"), ("ln(u)", "log(u)")],
)
def test_typeset_text(written, clean):
    assert parse(written, "uxt") == parse(clean, "uxt")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2u", r"write 2\*u"),
        ("u(1-u)", r"write u\*\("),
        ("0,5*u", "with a point"),
        ("sin u", "needs brackets"),
        ("sinn(u)", "did you mean sin"),
        ("u/T", "ambiguous"),
        ("(u", "is missing"),
        ("", "it ends"),
        ("9^9^9^9", "not a finite number"),
        ("1e999", "not a finite number"),
        ("__import__('os')", "not known"),
        ("u.real", "not allowed"),
        ("(" * 200 + "u" + ")" * 200, "more than 100"),
        ("-" * 3000 + "u", "more than 100"),
        ("u" + "+u" * 1500, "more than 100"),
        ("u" * 5000, "the limit is 4000"),
    ],
)
def test_errors_name_the_cure(text, message):
    with pytest.raises(ExpressionError, match=message):
        parse(text, "uxt")


@pytest.mark.parametrize(
    ("text", "slope"),
    [
        ("0", 0),
        ("u", 1),
        ("-(u - x)/4 + sin(x)", -0.25),
        ("2*(u^1 + 3*u) + 0*u^2", 8),
        ("u^2-u^2", 0),
    ],
)
def test_linear_drifts_are_recognised(text, slope):
    assert Drift.of(parse(text, "uxt"), Box((1.0,))).slope("u") == slope


@pytest.mark.parametrize("text", ["x*u", "t*u", "u + t", "u*u", "1/u", "abs(u)"])
def test_other_drifts_are_not_taken_for_linear(text):
    assert Drift.of(parse(text, "uxt"), Box((1.0,))).slope("u") is None


@pytest.mark.parametrize("name", UNARY)
def test_a_row_of_the_table_of_functions_is_true(name):
    row, u = FUNCTIONS[name], np.linspace(0.05, 0.95, len(U))
    np.testing.assert_allclose(compiled(parse(f"{name}(u)", "u"), u), row.evaluate(u), atol=1e-14)
    quotient = (row.evaluate(u + 1e-6) - row.evaluate(u - 1e-6)) / 2e-6
    slope = evaluate(partial_derivative(parse(f"{name}(u)", "u"), "u"), {"u": u})
    np.testing.assert_allclose(quotient, slope, rtol=1e-7)
    if row.parity:
        np.testing.assert_allclose(row.evaluate(-u), row.parity * row.evaluate(u))
