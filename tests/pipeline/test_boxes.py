"""A box's origin, and modes for each axis."""

import re

import numpy as np
import pytest
import xarray as xr
from studies import COARSE, HEAT, document, ignoring, problem, study, study_file

import tfspde
from tfspde.spde.analysis.bias.ladders import MODES, ladders
from tfspde.spde.analysis.bias.reported import Reported

STRIP = HEAT | {"lengths": [3, 1], "scheme": "exponential", "steps": 2}
STRIP |= {"sigma": "1/(1 + eigenvalue)^0.25"}


def moved(value):
    """The same, for a box whose corner is at (-2, 5)."""
    if isinstance(value, dict):
        return {key: moved(entry) for key, entry in value.items()}
    if isinstance(value, str):
        return re.sub(r"\by\b", "(y - 5)", re.sub(r"\bx\b", "(x + 2)", value))
    return value


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize(
    "keys",
    [
        {"drift": "x*dy(u) + laplacian(x*u)/99 + (x < 0.3) + integral(y*u)", "multiplier": "x*y"},
        {"drift": "u*abs(y - 0.3)", "boundary": "periodic", "initial": "exp(-(x - 1)^2/1e-4)"},
    ],
)
def test_a_moved_box_has_the_moved_solution(keys, engine):
    keys = {"lengths": [1.5, 1], "modes": {"x": 4, "y": 3}, "steps": 3} | keys
    keys.setdefault("initial", "x*y^2")
    options = {"points": 5, "check": "off", "engine": engine}
    expected = tfspde.simulate(document(**keys), **options)
    fields = tfspde.simulate(document(**moved(keys), origin=[-2, 5]), **options)
    np.testing.assert_allclose(fields["u"], expected["u"], atol=1e-10)
    assert fields["x"][[0, -1]].values.tolist() == [-2, -0.5]
    assert fields["y"][[0, -1]].values.tolist() == [5, 6]


def test_functions_arrays_and_observables_have_the_coordinates_of_a_moved_box(run, tmp_path):
    """u = cos(πx/2) stays put on (-1, 1), and the integral of x²u is 4/π - 32/π³."""
    x = np.linspace(-1, 1, 201)
    keys = HEAT | {"lengths": [2], "origin": [-1], "sigma": "0", "steps": 4, "trajectories": 2}
    keys["initial"] = xr.DataArray(np.cos(np.pi * x / 2), {"x": x})
    keys["drift"] = lambda u, x: np.pi**2 / 4 * np.cos(np.pi * x / 2)
    keys["observables"] = {"q": {"integral": "x^2*u"}, "p": {"point": [-0.5]}}
    results = run(document(**keys))
    assert results["q_mean"].item() == pytest.approx(4 / np.pi - 32 / np.pi**3)
    assert results["p_mean"].item() == pytest.approx(0.5**0.5)
    store = tfspde.open_store(tmp_path / "store")
    np.testing.assert_allclose(store.field(0, points=x), np.cos(np.pi * x / 2), atol=1e-8)
    with pytest.raises(tfspde.InputError, match=r"not a point of the box \(-1, 1\)"):
        store.point_values([1.5])


def heat_variances(x_modes, y_modes):
    i, j = np.ix_(np.arange(1, x_modes + 1), np.arange(1, y_modes + 1))
    eigenvalues = np.pi**2 * (i**2 / 9 + j**2)
    return -np.expm1(-2 * eigenvalues) / (2 * eigenvalues) / np.sqrt(1 + eigenvalues)


@pytest.mark.slow_after(1)
@ignoring(*COARSE)
@pytest.mark.parametrize("stepping", [False, True])
def test_levels_along_one_axis_share_their_noise_and_are_named_for_it(run, tmp_path, stepping):
    keys = STRIP | {"modes": {"x": 20, "y": [2, 4, 8]}}
    totals = [heat_variances(20, modes).sum() for modes in (2, 4, 8)]
    errors = np.sqrt(np.diff(totals))
    exact = tfspde.exact(document(**keys), check="off")
    np.testing.assert_allclose(exact["error"], errors)
    assert exact["rate"][1].item() == pytest.approx(np.log2(errors[0] / errors[1]))
    assert exact["modes"].values.tolist() == [2, 4, 8]
    assert exact.attrs["axis_modes"] == "x = 20, y = [2, 4, 8]"

    run(document(**keys), stepping=stepping)
    results = run(study_file(tmp_path, **keys | {"trajectories": 200}), stepping=stepping)
    assert (abs(results["error"] - errors) < 4 * results["error_se"]).all()
    store = tfspde.open_store(tmp_path / "store")
    np.testing.assert_allclose(store.states(0), store.states(2)[..., :2], rtol=1e-12)
    assert store.states(1).shape == (200, 20, 4)
    with pytest.raises(tfspde.InputError, match=r"discretization\.modes"):
        run(document(**keys | {"modes": {"x": 21, "y": [2, 4, 8]}}), stepping=stepping)


@pytest.mark.slow
@ignoring(*COARSE)
def test_the_bias_from_the_modes_counts_an_axis_that_the_levels_do_not_refine():
    keys = STRIP | {"modes": {"x": [12, 24, 48], "y": 4}}
    results = tfspde.exact(document(**keys), check="full")
    bias = np.sqrt(heat_variances(48, 4).sum()) - np.sqrt(heat_variances(3000, 1000).sum())
    assert results["norm_modes_bias"].item() == pytest.approx(bias, rel=0.25)
    assert abs(results["norm_modes_bias"] - bias) < 3 * results["norm_modes_bias_se"]

    given = problem(**keys)
    for ladder in ladders(Reported(given, {}, 100), MODES):
        shapes = [given.space.shape(modes) for modes in ladder.resolutions]
        assert (np.diff(shapes, axis=0) >= 2).all()


@pytest.mark.slow
@ignoring(*COARSE)
def test_the_terms_of_an_estimate_keep_their_axes(client, tmp_path):
    keys = STRIP | {"modes": {"x": 6, "y": [3, 6, 12]}, "observables": {"q": {"integral": "u^2"}}}
    options = {"tolerance": 1e-3, "client": client, "progress": False, "check": "off"}
    for _ in range(2):
        estimated = tfspde.estimate(document(**keys), tmp_path / "mean", **options)
    assert abs(estimated["mean"] - heat_variances(6, 12).sum()) < 4 * estimated["mean_se"]
    assert estimated.attrs["unmeasured"] == "steps, modes along x"
    assert tfspde.open_store(tmp_path / "mean" / "term_0").states().shape[1:] == (6, 3)


def test_equal_counts_and_an_origin_of_zero_are_the_plain_study():
    plain = study(**STRIP, modes=[4, 8])
    spelt_out = study(**STRIP, modes={"y": [4, 8], "x": [4, 8]}, origin=[0, 0])
    assert spelt_out.to_dict() == plain.to_dict()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"modes": {"x": 4}}, "give just x, y"),
        ({"modes": {"x": 4, "w": 4}}, "one entry for each axis"),
        ({"modes": {"x": 4, "y": 0}}, "for y, it must be greater"),
        ({"modes": {"x": [4, 8], "y": [2, 4, 8]}}, "x has 2 levels"),
        ({"modes": {"x": [4, 8], "y": [4, 2]}}, "levels of y must rise"),
        ({"modes": {"x": 4, "y": [2, 4]}, "steps": [2, 4, 8]}, "2 levels and steps has 3"),
        ({"modes": {"x": 8000, "y": 4000}}, "32000000 coefficients"),
        ({"modes": {"x": 4, "y": 2}, "shape": "disc", "lengths": None}, "only a box"),
        ({"origin": [1, 1], "shape": "disc", "lengths": None}, "only a box"),
        ({"origin": [1]}, "2 side"),
        ({"origin": [1e9, 0]}, "rounding"),
        ({"origin": [1, 1], "observables": {"p": {"point": [0.5, 1.5]}}}, "with the origin"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(tfspde.InputError, match=message):
        study(**STRIP | keys)
