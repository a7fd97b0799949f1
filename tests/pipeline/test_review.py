"""What is said of a study before it is solved, in any units and any spelling."""

import re

import numpy as np
import pytest
import scipy.stats
from studies import DISC, ROOT, SQUARE, heat

import tfspde
from tfspde.pipeline.analysis.figures import rate_bound
from tfspde.pipeline.analysis.review import refuse_ill_posed, review
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.solvers.stepping import Stepper

ROUGH = ["rough-noise"]
ILL_POSED = ["ill posed"]
RING = {"boundary": "periodic"}
PLANE = {"lengths": [1, 1]}
WAVE = {"time_order": 2}
STILL = {"diffusivity": 0}


def load(**changes):
    return tfspde.load_study(heat(**{"modes": 3, "steps": 64} | changes))


def verdict(**changes):
    study = load(**changes)
    try:
        refuse_ill_posed(study)
    except tfspde.InputError as error:
        if "ill posed" not in str(error):
            raise
        return ILL_POSED
    return [finding.code for finding in review(study)]


def measuring(integrand):
    return {"observables": {"q": {"integral": integrand}}}


def at_a_point(field):
    return {"observables": {"q": {"point": [0.3], "field": field}}}


def beside(**keys):
    return {"fields": {"v": keys}}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (measuring("-u*laplacian(u)"), ROUGH),
        (measuring("-u*laplacian(u)") | {"sigma": "1/i"}, []),
        (measuring("u*fractional(u, 0.5)"), ROUGH),
        (measuring("u*fractional(u, 0.49)"), []),
        (measuring("abs(fractional(u, 0.25))"), ROUGH),
        (measuring("exp(u)"), []),
        (measuring("laplacian(u)"), ROUGH),
        (measuring("sin(pi*x)*laplacian(u)"), []),
        (measuring("-u*laplacian(u)") | WAVE, ROUGH),
        (measuring("velocity^2") | WAVE, ROUGH),
        (measuring("x*velocity + u^2") | WAVE, []),
        (measuring("u*velocity") | WAVE | {"hurst": 0.6, "sigma": "1"}, []),
        (at_a_point("velocity") | WAVE, ROUGH),
        (at_a_point("u") | WAVE, []),
        (PLANE | {"observables": {"q": {"point": [0.3, 0.4]}}}, ROUGH),
        ({"drift": "abs(dx(u))"}, ROUGH),
        ({"drift": "sin(u)*laplacian(u)"}, ROUGH),
        ({"drift": "sin(u)*laplacian(u)", "sigma": "1/i"}, []),
        ({"drift": "dx(u)^3"}, ROUGH),
        ({"drift": "dx(u*dx(u)^2)"}, ROUGH),
        ({"drift": "dx(u)/(1 + u^2)"}, []),
        ({"drift": "0*dx(u)^2"}, []),
        ({"drift": "dx(v)^2"} | beside(initial="sin(pi*x)"), []),
        ({"drift": "dx(v)^2"} | beside(drift="u"), []),
        ({"drift": "dx(v)^2"} | beside(drift="laplacian(u)"), ROUGH),
        ({"drift": "dx(v)*dx(u)"} | beside(initial="sin(pi*x)"), []),
        ({"drift": "v*dx(u)"} | beside(sigma="1"), []),
        (beside(drift="laplacian(u)", diffusivity=0), ROUGH),
        (STILL | {"drift": "dx(dx(u))", "sigma": "1/j^2"} | PLANE, []),
        (STILL | {"drift": "dx(dx(u))", "sigma": "1/i^2"} | PLANE, ROUGH),
        (STILL | {"drift": "dx((1 + x)*dx(u))"}, []),
        (STILL | {"drift": "laplacian(u^3)"}, []),
        ({"drift": "-3*x*dx(dx(u))"}, ILL_POSED),
        ({"drift": "-u^2*laplacian(u)", "sigma": "0"}, []),
        ({"drift": "3*dx(dy(u))", "sigma": "0"} | PLANE, ILL_POSED),
        ({"drift": "2*laplacian(v)"} | beside(drift="2*laplacian(u)"), ILL_POSED),
        ({"drift": "2*laplacian(v)"} | beside(drift="-2*laplacian(u)"), []),
        (STILL | {"drift": "dx(dx(dx(u)))", "hurst": 0.6} | RING, ROUGH),
        (STILL | {"drift": "dx(dx(dx(u)))", "hurst": 0.7} | RING, []),
        (STILL | {"sigma": "0", "initial_spectrum": "1/i"}, ROUGH),
        ({"multiplier": "u", "hurst": 0.55}, ROUGH),
        ({"multiplier": "u", "hurst": 0.75}, ROUGH),
        ({"multiplier": "u", "hurst": 0.76}, []),
        ({"multiplier": "u", "hurst": 0.55, "sigma": "i^-0.5"}, []),
        ({"multiplier": "x", "hurst": 0.55}, []),
        ({"multiplier": "u", "hurst": 0.55} | WAVE, []),
        ({"multiplier": "u", "hurst": 0.55, "alpha": 0.8} | WAVE, ROUGH),
    ],
)
def test_what_has_a_limit(changes, expected):
    assert verdict(**changes) == expected


def test_a_wave_written_as_two_fields_is_as_smooth_as_the_wave():
    for power, expected in [(0.5, ROUGH), (0.51, [])]:
        keys = measuring("-u*laplacian(u)")
        velocity = beside(drift="laplacian(u)", diffusivity=0, sigma=f"i^-{power}")
        assert verdict(**keys, **WAVE, sigma=f"i^-{power}") == expected
        assert verdict(**keys, **STILL, **velocity, drift="v", sigma="0") == expected


@pytest.mark.parametrize(
    "changes",
    [
        {"scheme": "exponential"},
        {"scheme": "exponential", "hurst": 0.3, "sigma": "1/i"},
        WAVE | {"hurst": 0.7, "steps": 2**13},
    ],
)
def test_the_stated_regularity_is_how_the_exact_variances_fall(changes):
    (finding,) = review(load(**changes, **measuring("laplacian(u)^2")))
    stated = float(re.search(r"orders below ([\d.]+\d)", finding.message)[1])
    variances = tfspde.exact_moments(load(**changes, modes=32))["variance"].values.reshape(-1, 32)[
        0
    ]
    assert np.log2(variances[15] / variances[31]) / 2 - 0.5 == pytest.approx(stated, abs=0.03)


@pytest.mark.parametrize(
    ("changes", "grows"),
    [
        ({"hurst": 0.6, "final_time": 0.02, "scheme": "exponential"}, True),
        ({"hurst": 0.9, "final_time": 0.02, "scheme": "exponential"}, False),
        (WAVE | {"hurst": 0.7, "alpha": 0.5}, True),
        (WAVE | {"hurst": 0.9}, False),
    ],
)
def test_youngs_integral_is_warned_of_just_where_its_mean_runs_away(changes, grows):
    keys = RING | changes | {"multiplier": "u", "initial": "1", "sigma": "0.5"}
    keys |= {"modes": [9, 17, 33], "steps": 512}
    stepper = Stepper(study_cases(load(**keys))[0].problem)
    levels = stepper.solve(1, list(range(256)))
    masses = [level.final_state.reshape(256, -1)[:, 0] for level in levels]
    # The sum over the modes converges if each doubling adds less than the one before.
    gains = np.diff(masses, n=2, axis=0)[0]
    standard_errors = gains.mean() / scipy.stats.sem(gains)
    assert standard_errors > 3 if grows else standard_errors < -3
    assert verdict(**keys) == (ROUGH if grows else [])


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.toml")), ids=lambda p: p.stem)
def test_the_examples_are_not_warned_of(path):
    assert review(tfspde.load_study(path)) == []


SPELLINGS = [
    ["0.1*laplacian(u)", "0.1*dx(dx(u))", "dx(dx(u)/10)", "-fractional(u, 1)/10"],
    ["-2*laplacian(u)", "-2*dx(dx(u))", "dx(-2*dx(u))", "2*fractional(fractional(u, 0.5), 0.5)"],
    ["laplacian(laplacian(u))", "dx(dx(dx(dx(u))))", "dx(dx(laplacian(u)))"],
    ["-dx(u^2/2)", "-u*dx(u)", "-dx(u*u)/2"],
    ["dx(sin(u))", "cos(u)*dx(u)"],
    ["dx(u)^2", "abs(dx(u))^2", "dx(u)*dx(u)", "dx(dx(u^2))/2 - u*dx(dx(u))"],
    ["dx((1 + u^2)*dx(u))", "(1 + u^2)*dx(dx(u)) + 2*u*dx(u)^2", "laplacian(u + u^3/3)"],
    ["sin(u)*laplacian(u)", "dx(sin(u)*dx(u)) - cos(u)*dx(u)^2"],
    ["dx(dx(u)^2)", "2*dx(u)*dx(dx(u))"],
]


def drawn_keys(generator):
    return {
        "boundary": str(generator.choice(["dirichlet", "neumann", "periodic"])),
        "alpha": float(generator.choice([0.4, 1])),
        "diffusivity": float(generator.choice([0, 1, 1])),
        "hurst": float(generator.choice([0.3, 0.5, 0.8])),
        "sigma": f"(1 + i)^-{generator.choice([0, 0.5, 1, 2])}",
    }


@pytest.mark.parametrize("drifts", SPELLINGS, ids=lambda drifts: drifts[0])
def test_spellings_of_one_drift_get_the_same_findings(drifts):
    generator = np.random.default_rng(SPELLINGS.index(drifts))
    for _ in range(8):
        keys = drawn_keys(generator)
        verdicts = [verdict(**keys, drift=drift) for drift in drifts]
        assert verdicts == verdicts[:1] * len(drifts), keys


def test_a_term_in_the_drift_is_judged_as_in_the_operator():
    generator = np.random.default_rng(1)
    for _ in range(20):
        second, fourth = generator.choice([-1.0, 0.0, 1.0], 2) * 1e-3
        keys = drawn_keys(generator) | {"alpha": None, "diffusivity": None}
        operator = f"{second}*eigenvalue + {fourth}*eigenvalue^2"
        drift = f"{second}*dx(dx(u)) - {fourth}*laplacian(laplacian(u))"
        assert verdict(**keys, operator=operator) == verdict(**keys, operator="0", drift=drift)


def in_units(keys, length, time, amount):
    """The same study with x, t and u multiplied by these factors."""

    def converted(text):
        text = re.sub(r"\bu\b", f"(u/{amount})", text)
        text = re.sub(r"\b([xy])\b", rf"(\1/{length})", text)
        text = re.sub(r"\bt\b", f"(t/{time})", text)
        text = text.replace("eigenvalue", f"(eigenvalue*{length}^2)")
        return text.replace("dx(", f"{length}*dx(").replace("laplacian(", f"{length}^2*laplacian(")

    size = {"radius": keys["radius"] * length} if "radius" in keys else {"lengths": [length]}
    changed = keys | size | {"final_time": time, "mu": 1 / time}
    changed["drift"] = f"{amount / time}*({converted(keys['drift'])})"
    changed["sigma"] = f"{amount * length**0.5 / time ** keys['hurst']}*{converted(keys['sigma'])}"
    if "operator" in keys:
        return changed | {"operator": f"({converted(keys['operator'])})/{time}", "alpha": None}
    return changed | {"diffusivity": length ** (2 * keys["alpha"]) / time}


def test_a_change_of_units_changes_no_finding():
    generator = np.random.default_rng(2)
    operators = ["1e-3*eigenvalue^2 - eigenvalue", "eigenvalue - 1e-6*eigenvalue^2", "eigenvalue"]
    drifts = ["u - u^3", "-u*dx(u)", "dx(u)^2", "tanh(u)*laplacian(u)", "-3*(1 + x*t)*laplacian(u)"]
    drifts += ["dx(exp(u)*dx(u))", "max(u - 1, 0)*dx(u)^2", "laplacian(u^3)"]
    seen = set()
    for _ in range(80):
        keys = {
            "operator": generator.choice(operators).item(),
            "drift": generator.choice(drifts).item(),
            "sigma": f"(1 + eigenvalue/50)^-{generator.choice([0, 0.25, 1])}",
            "hurst": generator.choice([0.3, 0.5, 0.8]).item(),
            "scheme": "exponential",
        }
        if generator.random() < 0.3:
            keys |= DISC | {"modes": 2}
        factors = (10 ** generator.uniform(-9, 9, 3)).tolist()
        expected = verdict(**in_units(keys, 1, 1, 1))
        assert verdict(**in_units(keys, *factors)) == expected, (keys, factors)
        seen.add(tuple(expected))
    assert seen == {(), tuple(ROUGH), tuple(ILL_POSED)}


def test_cahn_hilliard_in_si_units_is_well_posed():
    operator = "1e-15*(1e-15*eigenvalue^2 - eigenvalue)"
    assert verdict(lengths=[1e-6], operator=operator, alpha=None, **RING) == []


@pytest.mark.parametrize(
    ("drift", "lipschitz"),
    [
        *((f, True) for f in ["sin(u)", "u/(1 + u^2)", "u*tanh(u)", "(u > 0)*u", "u/cosh(u)"]),
        *((f, False) for f in ["u - u^3", "sin(u^2)", "sqrt(abs(u))", "u/(u - 1.1)", "u > 1"]),
        ("sqrt(abs(u - 1)) - 1", False),
    ],
)
def test_a_change_of_units_changes_no_bound_on_the_rate(drift, lipschitz):
    generator = np.random.default_rng(3)
    keys = {"drift": drift, "alpha": 0.7, "hurst": 0.7, "sigma": "1/eigenvalue", "steps": [4, 8]}
    for factors in [[1, 1, 1], *(2.0 ** generator.integers(-20, 20, (4, 3))).tolist()]:
        study = load(**in_units(keys, *factors))
        assert np.isfinite(rate_bound(study, study_cases(study)[0])) == lipschitz, factors


SMOOTH = {"sigma": "1/i^2"}
ITO = SMOOTH | {"calculus": "ito"}


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        (ITO | {"multiplier": "u", "hurst": 0.7}, "noise.calculus"),
        (ITO | {"multiplier": "u", "hurst": [0.5, 0.7]}, None),
        (ITO | {"multiplier": "x"}, "noise.calculus"),
        (ITO | {"multiplier": "u"} | WAVE, "noise.calculus"),
        (ITO | beside(multiplier="v", sigma="1/i^2"), None),
        ({"drift_grid": 2, "drift": "u + x"}, "drift_grid"),
        ({"drift_grid": 2, "drift": "u^2"}, None),
        ({"rho": [1, 2]}, "noise.rho"),
        ({"rho": [1, 2], "sigma": None}, None),
        ({"sigma": "0", "hurst": [0.3, 0.6]}, "noise.hurst"),
        ({"sigma": "0", "multiplier": "x"}, "noise.multiplier"),
        ({"sigma": "0", "time_order": 0.5, "integration": 0.5}, "noise.integration"),
        ({"time_order": 0.9, "drift_integration": 0.5}, "equation.drift_integration"),
        (SMOOTH | STILL | {"alpha": [0.5, 1]}, "equation.alpha"),
        (beside(alpha=0.5, diffusivity=0), "fields.v.alpha"),
        (beside(multiplier="x"), "fields.v.multiplier"),
    ],
)
def test_a_key_with_no_effect_is_named(changes, key):
    named = [(each.code, each.message.split()[0]) for each in review(load(**changes))]
    assert named == ([("no-effect", key)] if key else [])


@pytest.mark.parametrize(("corner", "expected"), [((5.1234, 50.1234), ["degrees"]), ((0, 0), [])])
def test_an_outline_in_longitude_and_latitude_is_warned_of(corner, expected):
    vertices = np.add(SQUARE["vertices"], corner).tolist()
    study = load(**SQUARE | {"vertices": vertices, "sigma": "1/eigenvalue"})
    assert [finding.code for finding in review(study)] == expected
