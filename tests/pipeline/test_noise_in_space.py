"""Studies with a covariance, the sheet or profiles, from the file to the report."""

import numpy as np
import pytest
from scipy import integrate
from studies import HEAT, ROOT, all_states, document, ignoring, study

import tfspde
from tfspde.pipeline.analysis.review import review
from tfspde.pipeline.output.report import _equation_facts
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.solvers.choice import stepper_for
from tfspde.spde.solvers.linear_step import LinearStep

BASE = HEAT | {"sigma": None, "modes": 6, "steps": 4, "scheme": "exponential"}


def example(name, **overrides):
    return tfspde.load_study(ROOT / "examples" / f"{name}.toml", overrides)


def test_the_sheet_has_its_mean_squares_and_its_orders_in_space():
    results = tfspde.exact(example("sheet", steps=1, modes=[64, 128, 256]), check="off")
    np.testing.assert_allclose(results["norm"][:, -1] ** 2, [0.11673373, 0.06126475], 0, 1e-8)
    np.testing.assert_allclose(results["rate"].dropna("pair")[:, -1], [0.3, 0.7], 0, 0.01)


def test_the_random_source_has_its_variances():
    """The scheme's variances converge at about first order, so two levels give their limit."""

    def variances(steps):
        given = study_cases(example("random_source", modes=16, steps=steps))[0].problem
        weights = LinearStep(given, given.decay_rates[0], 0.0, steps).weights(
            given.time_grid, slice(None)
        )[:, 0]
        (profile,) = given.noise_covariances[0].profiles
        at_points = [
            given.space.at_point(16, [x]) * profile @ weights for x in (np.pi / 4, np.pi / 2)
        ]
        return np.diag(
            at_points @ given.equation.noise.covariance(given.time_grid) @ np.transpose(at_points)
        )

    np.testing.assert_allclose(2 * variances(2000) - variances(1000), [0.2096, 0.5393], 2e-3)


def test_nagumos_noise_has_the_covariance_of_its_kernel():
    """Without the drift, Cov(u_i, u_j) = Q_ij (1 - exp(-(a_i + a_j)T))/(a_i + a_j)."""
    count = 4000
    linear = example("nagumo_covariance", drift="0", initial="0", modes=[3, 6], steps=3)
    coarse, fine = stepper_for(study_cases(linear)[0].problem).solve(0, list(range(count)))
    np.testing.assert_allclose(coarse.final_state, fine.final_state[:, :3], 1e-12)

    x = np.linspace(0, 20, 801)
    k = np.pi * np.arange(6) / 20
    weights = integrate.trapezoid(np.eye(len(x)), x)
    functions = np.sqrt(np.where(k > 0, 0.1, 0.05))[:, None] * np.cos(np.outer(k, x)) * weights
    rates = np.add.outer(k**2, k**2) + 1e-300
    expected = functions @ np.exp(-abs(x - x[:, None])) @ functions.T * -np.expm1(-rates) / rates
    errors = np.sqrt((np.outer(expected.diagonal(), expected.diagonal()) + expected**2) / count)
    sampled = fine.final_state.T @ fine.final_state / count
    assert (np.abs(sampled - expected) < 4 * errors).all()


@pytest.mark.parametrize(
    "keys",
    [
        {"profiles": ["x", "1"], "hurst": 0.7, "mu": 1, "steps": [2, 4, 8]},
        {"space_hurst": 0.3, "time_order": 0.8, "scheme": None, "modes": [2, 4, 8]},
        {"covariance": "exp(-r)", "time_order": 2, "scheme": None, "steps": [2, 4, 8]},
    ],
)
def test_exact_gives_the_errors_that_stepping_has(keys):
    given = study(**BASE | {"drift": "2*u"} | keys)
    expected = tfspde.exact(given, check="off")["error"].values ** 2
    outcomes = stepper_for(study_cases(given)[0].problem).solve(0, list(range(400)))
    states = [
        each.final_state.reshape(400, -1, each.final_state.shape[-1])[:, 0] for each in outcomes
    ]
    for coarse, fine, mean in zip(states, states[1:], expected, strict=False):
        gaps = fine - np.pad(coarse, [(0, 0), (0, fine.shape[1] - coarse.shape[1])])
        squares = np.square(gaps).sum(axis=1)
        assert abs(squares.mean() - mean) < 4 * squares.std() / 20


@ignoring("few-trajectories")
def test_a_store_is_extended_and_reported_with_the_same_noise(run, tmp_path, monkeypatch):
    fields = {"v": {"profiles": ["size*x", 1]}, "w": {"space_hurst": 0.6}}
    keys = BASE | {"covariance": "exp(-r)", "fields": fields, "parameters": {"size": 2}}
    for trajectories in 3, 9:
        run(document(**keys, trajectories=trajectories), "parts", check="off", chunk=3)
    whole = stepper_for(study_cases(study(**keys))[0].problem).solve(3, list(range(9)))
    np.testing.assert_array_equal(all_states(tmp_path / "parts")[0], whole[0].final_state)

    other = keys | {"fields": fields | {"v": {"profiles": ["size*x", 2]}}}
    with pytest.raises(tfspde.InputError, match=r"fields\.v"):
        run(document(**other), "parts")
    facts = _equation_facts(tfspde.open_store(tmp_path / "parts").study)
    assert facts["covariance"] == "exp(-r)"
    assert facts["v: profiles"] == "size*x, 1.0"
    assert "amplitude σ" not in facts
    # Pictures are slow, and only the text is read here.
    monkeypatch.setattr("tfspde.pipeline.output.report.plots_of", lambda store, results: [])
    monkeypatch.setattr("tfspde.pipeline.output.report.animations_of", lambda store, results: {})
    page = tfspde.report(tmp_path / "parts", tmp_path / "report.html").read_text("utf-8")
    assert "is the covariance below" in page
    assert "eigenfunctions of" not in page


@pytest.mark.slow
def test_a_multilevel_estimate_over_the_modes_finds_the_exact_mean(estimate):
    keys = BASE | {"covariance": "exp(-r)", "modes": [1, 3, 9]}
    expected = tfspde.exact(document(**keys), check="off")["norm"][-1] ** 2
    results = estimate(document(**keys, observables={"energy": {"integral": "u^2"}}), 0.002)
    assert abs(results["mean"] - expected) < 4 * results["mean_se"]


def test_the_bias_of_the_modes_covers_what_more_modes_add():
    keys = BASE | {"space_hurst": 0.7, "modes": 16}
    results = tfspde.exact(document(**keys), check="full")
    limit = tfspde.exact(document(**keys | {"modes": 256}), check="off")["norm"]
    bias = (results["norm"] - limit).item()
    assert abs(results["norm_modes_bias"] - bias) < 3 * results["norm_modes_bias_se"] < abs(bias)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"space_hurst": 0.3, "hurst": 0.3}, "too rough in space for a solution"),
        ({"space_hurst": 0.45, "hurst": 0.3}, None),
        ({"space_hurst": 0.4, "lengths": [1, 1]}, "Raise space_hurst"),
        ({"space_hurst": 0.6, "lengths": [1, 1]}, None),
        ({"covariance": "abs((x - x2)*(y - y2))^-0.6", "lengths": [1, 1], "alpha": 0.5}, "rough"),
        ({"covariance": "r^-0.5", "multiplier": "u", "calculus": "stratonovich"}, "Stratonovich"),
        ({"covariance": "exp(-r)", "multiplier": "u", "calculus": "stratonovich"}, None),
        ({"profiles": ["1"], "observables": {"q": {"integral": "laplacian(u)^2"}}}, "profiles"),
        ({"profiles": ["sin(pi*x)"], "observables": {"q": {"integral": "laplacian(u)^2"}}}, None),
    ],
)
def test_noise_that_is_too_rough_is_warned_of(keys, message):
    findings = review(study(**BASE | keys))
    assert len(findings) == (message is not None)
    assert all(message in finding.message for finding in findings)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sigma": "1", "covariance": "1"}, "noise.sigma and noise.covariance each say"),
        ({"sigma": "1", "fields": {"v": {"space_hurst": 0.3, "profiles": "1"}}}, "keep one"),
        ({"space_hurst": 1}, "less than 1"),
        ({"sigma": "1", "fields": {"v": {"space_hurst": 1}}}, "v.space_hurst.*between 0 and 1"),
        ({"profiles": []}, "it has 0 entries"),
        ({"profiles": ["t"]}, "noise.profiles"),
        ({"covariance": "exp(-r)", "parameters": {"r": 2}}, "rename the parameter"),
        ({"covariance": "1", "lengths": [], "alpha": None, "modes": None}, "needs a space"),
        ({"covariance": "1 + r"}, r'noise.covariance = "1 \+ r", at .* is not positive definite'),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(tfspde.InputError, match=message):
        tfspde.simulate(document(**BASE | keys), check="off")


def test_a_rho_beside_a_kernel_is_said_to_have_no_effect():
    (finding,) = review(study(**BASE | {"covariance": "exp(-r)", "rho": 1}))
    assert finding.message == "noise.rho has no effect beside noise.covariance"
    fields = {"v": {"sigma": "eigenvalue^-rho"}}
    assert not review(study(**BASE | {"covariance": "exp(-r)", "rho": 1, "fields": fields}))


def test_a_parameter_may_have_the_name_of_a_new_key():
    names = {"space_hurst": 2, "profiles": 3, "covariance": 4, "r": 5}
    keys = BASE | {"sigma": "space_hurst*profiles*covariance*r", "parameters": names}
    assert (study_cases(study(**keys))[0].problem.sigma == 120).all()
