import codecs
import contextlib
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import document, study

import tfspde
from tfspde import InputError
from tfspde.pipeline.study.keys import KEYS

CLEAN = """\
[equation]   # Größe µ
alpha = 0.5
drift = "sin(pi*u) - u^2"
lengths = [3.141592653589793, 1.0]
final_time = 0.002

[noise]
hurst = [0.4, 0.8]
mu = 1.0
rho = -0.25

[discretization]
modes = 8
steps = [4, 8]
scheme = "split-euler"
stop_one_step_short = true

[sampling]
trajectories = 1000
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "study.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tfspde.load_study(path).to_dict()

    return load


@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "mac-roman"],
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(load, encoding, newline):
    assert load(CLEAN.replace("\n", newline).encode(encoding)) == load(CLEAN)


@pytest.mark.parametrize(
    ("clean", "written"),
    [
        ("[noise]", "[ Noise ]"),
        ("[discretization]", "[DISCRETISATION]"),
        ("final_time", "Final-Time"),
        ("final_time", "T"),
        ("hurst", "H"),
        ("modes", "N"),
        ("steps =", "M ="),
        ("trajectories", "K"),
        ("alpha", "α"),
        ("mu =", "µ ="),
        ('"split-euler"', '"Split Euler"'),
        ('"split-euler"', "split_euler"),
        ('"split-euler"', "“split–euler”"),
        ("true", "True"),
        ("1000", "1e3"),
        ("1000", "1000.0"),
        ("1000", "1_000"),
        ("1000", '"10^3"'),
        ("0.002", '"2e-3"'),
        ("0.002", "2E−3"),
        ("0.002", "2×10⁻³"),
        ("= 0.5", "=\u00a0.5"),
        ("= 0.5", "= 1/2"),
        ("-0.25", "−0.25"),
        ("3.141592653589793", "π"),
        ("[0.4, 0.8]", '[\n  "0.4",  # rough\n  0.8,\n]'),
    ],
)
def test_other_spellings_mean_the_same(load, clean, written):
    assert load(CLEAN.replace(clean, written)) == load(CLEAN)


@pytest.mark.parametrize(
    "written", ['"SIN(π·u) − u²"', "sin(pi * u) - u**2", "'''sin(pi*u)\n - u^2'''"]
)
def test_other_spellings_of_an_expression_are_the_same_study(load, written):
    other = tfspde.load_study(load(CLEAN.replace('"sin(pi*u) - u^2"', written)))
    assert other.differences(tfspde.load_study(load(CLEAN))) == []


@pytest.mark.parametrize(
    ("clean", "written", "message"),
    [
        ("= 0.5", "= 0,5", r"equation.alpha.*with a point"),
        ("= 0.5", '= "0,5"', r"equation.alpha.*with a point"),
        ("[3.141592653589793, 1.0]", "[3,1, 1,5]", r"equation.lengths.*with a point"),
        ("[0.4, 0.8]", "[0,4]", r"noise.hurst = \[0, 4\].*greater than 0"),
        ("1000", "1.000", "trajectories.*ambiguous"),
        ("1000", "1,000", "trajectories.*without a separator"),
        ("1000", "10.5", "whole number"),
        ("1000", "true", "one number"),
        ("1000", "1e15", "trajectories.*1000000000"),
        ("sin(pi*u)", "2u", r"equation.drift.*2\*u"),
        ("sin(pi*u)", "9^9^9^9", "not a finite number"),
        ("sin(pi*u)", "z", "z is not known"),
        ("hurst", "hurts", "did you mean hurst"),
        ("mu =", "λ =", "did you mean mu"),
        ("[sampling]", "[samplng]", "did you mean sampling"),
        ("modes = 8", "modes = 8\nseed = 1", r"belongs under \[sampling\]"),
        ("modes = 8", "modes = 8\nN = 8", "repeats modes"),
        ("modes = 8", "modes = 8\nmodes = 9", "line 14: modes is given twice"),
        ("modes = 8", "modes: 8", "line 13.*key = value"),
        ("modes = 8", "", "modes is missing"),
        ("modes = 8", "modes = 1000000", "modes.*8192"),
        ("modes = 8", "modes = 5000", "the limit is 16777216"),
        ("modes = 8", "modes = [2, 4, 8]", "give equal numbers"),
        ("[4, 8]", "[8, 4]", "rise strictly"),
        ("[4, 8]", "[4, 8", "line 14.*not closed"),
        ("[4, 8]", "[4, 6]\nnoise_steps = 18", "the least that is, is 12"),
        ("[4, 8]", "[4999, 5003, 5009]", "common factors"),
        ("[0.4, 0.8]", "[0.4, 0.4]", "repeats a value"),
        ("[0.4, 0.8]", "[]", "0 entries"),
        ("[0.4, 0.8]", "nan", "must be a number"),
        ("[0.4, 0.8]", "[" * 5000, "nest"),
        ("split-euler", "split-eular", "did you mean split-euler"),
        ("[sampling]", "[output]\nsnapshots = [0.0003]\n[sampling]", "multiples of 0.0005"),
        ("[sampling]", "[parameters]\nerror = 1\n[sampling]", "name is taken"),
        ("[sampling]", "[parameters]\nrho = 1\n[sampling]", "name is taken"),
        ("[0.4, 0.8]\nmu = 1.0", "2\nmu = 1e-300", "raise mu"),
        ("[sampling]", '[parameters]\n"=cmd()" = 1\n[sampling]', "a name is a"),
        (
            "[sampling]",
            "[observables]\np = { point = [9, 0] }\n[sampling]",
            "not a point of the box",
        ),
        ("[sampling]", '[observables]\np = "u"\n[sampling]', "write { integral"),
    ],
)
def test_mistakes_name_the_key_and_the_cure(load, clean, written, message):
    with pytest.raises(InputError, match=message):
        load(CLEAN.replace(clean, written))


def test_all_mistakes_are_listed_at_once(load):
    text = CLEAN.replace("= 0.5", "= 0,5").replace("sin(pi*u)", "2u").replace("[4, 8]", "[8, 4]")
    with pytest.raises(InputError, match="has 6 mistakes") as caught:
        load(text.replace("mu =", "nu =") + "seed 3\n")
    for key in ("alpha", "drift", "steps", "noise.nu", "mu is missing", "seed 3"):
        assert key in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"#" * 2**21, "larger than the limit"),
        (b"PK\3\4\0\0x" * 9, "not a text file|line 1"),
        (codecs.BOM_UTF16 + b"a", "cut short"),
    ],
    ids=["large", "binary", "truncated"],
)
def test_files_that_are_no_study(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.slow
@settings(max_examples=300)
@given(
    st.integers(0, len(CLEAN)), st.integers(0, 6), st.text("[]{}()\"'“=,.#\n\\ -1eπx", max_size=4)
)
def test_any_edit_gives_a_study_or_an_input_error(tmp_path_factory, place, removed, added):
    path = tmp_path_factory.getbasetemp() / "edited.toml"
    path.write_text(CLEAN[:place] + added + CLEAN[place + removed :], encoding="utf-8")
    with contextlib.suppress(InputError):
        assert tfspde.load_study(path).cases


JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("u1.,[", max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["point", "a"]), inner)
    ),
    max_leaves=4,
)


@pytest.mark.slow
@settings(max_examples=400)
@given(st.sampled_from([*KEYS, "parameters.a", "observables.a"]), JUNK)
def test_any_value_gives_a_study_that_round_trips_or_an_input_error(key, value):
    with contextlib.suppress(InputError):
        loaded = tfspde.load_study(document(), {key: value})
        assert tfspde.load_study(loaded.to_dict()).differences(loaded) == []


def test_cases_follow_the_order_of_the_file(load):
    text = "[noise]\nmu = [2, 1]\nH = [0.8, 0.4]\nrho = 1\n[equation]\nalpha = [1, 0.5]\nT = 1\n"
    loaded = tfspde.load_study(load(text + "[discretization]\nN = 2\nM = 2"))
    assert list(loaded.axes) == ["mu", "hurst", "alpha"]
    assert [(case["mu"], case["hurst"], case["alpha"]) for case in loaded.cases[:3]] == [
        (2, 0.8, 1),
        (2, 0.8, 0.5),
        (2, 0.4, 1),
    ]
    assert load(loaded.to_toml()) == loaded.to_dict()


def test_a_grid_past_the_limit_is_refused():
    many = list(np.linspace(0.1, 0.9, 1000))
    with pytest.raises(InputError, match="1000000000 cases"):
        study(alpha=many, hurst=many, mu=many)


def test_a_pickle_in_a_npy_file_is_not_loaded(tmp_path):
    np.save(tmp_path / "u.npy", np.array([time.sleep], dtype=object))
    with pytest.raises(InputError, match="of numbers"):
        study(initial=str(tmp_path / "u.npy"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": np.ones((3, 3))}, "the box has 1 side"),
        ({"initial": [0, np.nan]}, "NaN"),
        ({"initial": "absent.npy"}, "cannot read"),
        ({"initial_coefficients": [1.0]}, "keep one"),
        ({"drift": lambda u: u - u.mean()}, "depends on the other points"),
        ({"drift": lambda u: u if u > 0 else 0}, "pointwise"),
        ({"drift": lambda u: 1j * u}, "pointwise"),
        ({"drift": lambda u, speed: u}, "speed is not known"),
        ({"mu": 0, "hurst": 1.0}, "only for hurst < 1"),
        ({"tolerance": 0.1, "steps": 4}, "something to measure"),
        ({"initial": "sqrt(x - 1)"}, "not finite"),
        ({"sigma": "1/(i - 2)"}, r"inf for the mode \[2\]"),
        ({"drift": "u/a", "parameters": {"a": [1, 0]}}, "c\\*u"),
    ],
)
def test_bad_data(changes, message):
    with pytest.raises(InputError, match=message):
        tfspde.exact(document(**changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"a": 1}}, "not used"),
        ({"scheme": "euler", "noise_steps": 5}, "no effect"),
        ({"initial": "x > y^2", "lengths": [1, 1]}, "not smooth"),
        ({"scheme": "exponential", "drift": "0"}, "rounding"),
    ],
)
def test_doubtful_studies_are_warned_of(changes, message):
    with pytest.warns(tfspde.StudyWarning, match=message):
        tfspde.exact(document(**changes))
