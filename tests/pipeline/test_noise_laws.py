"""`noise.law` and `noise.normalisation`, through the pipeline."""

import math

import numpy as np
import plain
import pytest
from studies import COARSE, ONE_MODE, ROOT, document, heat, ignoring, problem, study

import tfspde
from tfspde.spde.analysis.theory import paper_orders

LAWS = ["tempered", "tempered-ii", "tempered-iii"]


@ignoring(*COARSE)
def test_a_sweep_of_laws_is_stored_and_tabled(tmp_path, client):
    swept = document(law=LAWS, normalisation="standard", scheme="exponential", steps=[4, 8])
    results = tfspde.run(swept, tmp_path / "a.zarr", client=client, check="off", progress=False)
    exact = tfspde.exact(swept, check="off")
    assert results["law"].values.tolist() == LAWS
    assert (abs(results["error"] - exact["error"]) < 4 * results["error_se"]).all()

    store = tfspde.open_store(tmp_path / "a.zarr")
    assert store.table()["law"].tolist() == LAWS
    assert store.sel(law="tempered-II").study.cases[0]["law"] == "tempered-ii"
    assert "tempered-iii" in tfspde.format_table(results, "latex")


def test_a_parameter_may_be_called_law():
    given = problem(parameters={"law": 2.0, "normalisation": 3.0}, drift="law*normalisation*u")
    assert given.equation.noise.law == "tempered"
    assert given.equation.slope == 6


def test_every_case_must_suit_its_law():
    with pytest.raises(tfspde.InputError, match=r'noise.law = "tempered-iii" .* not 0.3'):
        study(law=LAWS, hurst=[0.3, 0.7])


def test_the_papers_bound_is_for_its_own_law_in_any_normalisation():
    assert paper_orders(problem(normalisation="standard")) == paper_orders(problem())
    assert np.isfinite(paper_orders(problem())[0])
    assert np.isnan(paper_orders(problem(law="tempered-ii"))).all()


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@ignoring(*COARSE)
def test_itos_integral_takes_off_the_quadratic_variation_of_the_standard_noise(engine):
    """At H = 1/2 the first law has Var β(1) = (1 - exp(-μ))/μ, and du = u dB has a closed form."""
    mu = 3.0
    keys = {"mu": mu, "normalisation": "standard", "multiplier": "u", "calculus": "ito"}
    keys |= {"sigma": "0.5", "initial": "1", "scheme": "euler", "steps": 400}
    fields = tfspde.simulate(
        heat(**ONE_MODE, **keys), times=1, points=1, noise=True, check="off", engine=engine
    )
    variation = 0.25 * mu / -math.expm1(-mu)
    expected = math.exp(fields["noise"].item() - variation / 2)
    assert fields["u"].item() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(("normalisation", "variance"), [("standard", 0.0892), ("paper", 0.0748)])
def test_the_stationary_variance_of_the_fractional_ornstein_uhlenbeck_process(
    normalisation, variance
):
    example = tfspde.load_study(
        ROOT / "examples/fractional_ou.toml", {"normalisation": normalisation}
    )
    mean_square = tfspde.exact(example, check="off")["norm"].item() ** 2
    assert mean_square == pytest.approx(variance, abs=5e-5)
    if normalisation == "standard":
        assert mean_square == pytest.approx(0.7 * math.gamma(1.4) * 4**-1.4, rel=1e-8)


def test_the_mean_squared_displacements_of_the_tempered_langevin_equation():
    count = 2000
    example = tfspde.load_study(ROOT / "examples/tempered_langevin.toml", {"steps": 200})
    paths = tfspde.simulate(example, count, times=[0.25, 2, 50], check="off")["u"]
    for law in LAWS:
        for time in paths["time"].values:
            expected = float(plain.VARIANCES[law](0.75, 1.0, time))
            mean_square = (paths.sel(law=law, time=time) ** 2).mean().item()
            assert mean_square == pytest.approx(expected, rel=4 * math.sqrt(2 / count))
