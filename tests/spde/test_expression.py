import contextlib

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from tfspde.spde.drift import Drift
from tfspde.spde.expression import FUNCTIONS, ExpressionError, evaluate, parse
from tfspde.spde.kernels.pointwise import assemble, run_program
from tfspde.spde.workspace import Workspace

U, X, T = np.linspace(-2.1, 1.7, 264), np.linspace(0.1, 0.9, 264), 0.3
VALUES = {"u": U, "x": X, "t": T}
UNARY = [name for name, function in FUNCTIONS.items() if function.nin == 1]
NUMPY = {
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "min": np.minimum,
    "max": np.maximum,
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
    scope = {name: NUMPY.get(name) or getattr(np, name) for name in FUNCTIONS}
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
        split = Drift.of(tree).at(VALUES)
    np.testing.assert_allclose(split[tame], expected[tame], atol=1e-9, rtol=1e-9)
    np.testing.assert_allclose(compiled(tree, U)[tame], expected[tame], atol=1e-9, rtol=1e-9)


def compiled(tree, u):
    space = Workspace()
    values = space.place(u)
    program = assemble(tree, values, {"x": X}, np.array([0.0, T]), space.place)
    work = space.build()
    run_program(work, program, 1, len(u))
    return work[values : values + len(u)]


@pytest.mark.parametrize("reach", [1e-8, 4, 1e3, 6e4, 1e15])
def test_the_vector_sine_is_good_to_rounding(reach):
    u = np.random.default_rng(0).uniform(-reach, reach, 40_000)
    assert np.abs(compiled(parse("sin(u)", "u"), u) - np.sin(u)).max() < 4e-16 * min(reach, 1)
    assert np.abs(compiled(parse("cos(u)", "u"), u) - np.cos(u)).max() < 4e-16


@pytest.mark.parametrize("power", range(-2, 11))
def test_whole_powers(power):
    np.testing.assert_allclose(compiled(parse(f"u^{power}", "u"), U), U**power, rtol=1e-14)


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
    drift = Drift.of(parse(text, "uxt"))
    assert drift.linear
    assert drift.slope == slope


@pytest.mark.parametrize("text", ["x*u", "t*u", "u + t", "u*u", "1/u", "abs(u)"])
def test_other_drifts_are_not_taken_for_linear(text):
    assert not Drift.of(parse(text, "uxt")).linear
