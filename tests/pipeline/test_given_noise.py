"""`simulate` gives its noise, takes it back, and takes a noise of the user's own."""

import json

import numpy as np
import pytest
import xarray as xr
from drawn_studies import draw_study, seeds
from studies import DISC, ONE_MODE, document, heat

import tfspde
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.noise.joint import cross_covariance
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.solvers import bridges

pytestmark = pytest.mark.filterwarnings("ignore::tfspde.StudyWarning")


def simulate(study, *arguments, **options):
    return tfspde.simulate(study, *arguments, check="off", **options)


def assert_close(actual, expected, tolerance=1e-12):
    assert np.nanmax(np.abs(expected)) > 0
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * np.nanmax(np.abs(expected))
    )


@pytest.mark.slow_after(4)
@pytest.mark.parametrize("seed", seeds(10))
def test_the_noise_of_any_study_gives_its_solution_again(seed, monkeypatch):
    # At a few modes an ill-posed equation does as well as any.
    monkeypatch.setattr("tfspde.pipeline.workflows.simulate.refuse_ill_posed", lambda study: None)
    study = document(**draw_study(seed))
    first = simulate(study, [4, 1], points=7, noise=True)
    assert_close(simulate(study, points=7, noise=first)["u"], first["u"])


@pytest.mark.parametrize(
    "keys",
    [
        {"scheme": "exponential", "law": "tempered-iii"},
        {"scheme": "split-euler", "noise_steps": 72},
        {"scheme": ["euler", "exponential-rk2"], "final_time": [0.3, 0.6]},
    ],
)
def test_a_multiple_of_the_noise_is_taken_back_under_another_seed_and_in_float32(keys):
    keys = keys | {"initial": "0"}
    first = simulate(document(**keys), 2, noise=True)
    other = document(**keys, seed=99)
    assert_close(simulate(other, noise=-2 * first["noise"], engine="numpy")["u"], -2 * first["u"])
    assert_close(simulate(other, noise=first["noise"].astype("float32"))["u"], first["u"], 1e-5)


ROUGH = {"modes": 8, "steps": 24, "scheme": "exponential"}


def codes(result):
    return [finding["code"] for finding in json.loads(result.attrs["warnings"])]


@pytest.mark.parametrize(
    "keys", [{}, {"hurst": 0.3, "mu": 1}, {"sigma": None, "covariance": "exp(-r)"}]
)
def test_the_solution_is_linear_in_changes_to_a_noise_that_is_given_back(keys):
    study = heat(**ROUGH | keys)
    first = simulate(study, [2], noise=True)
    noise = first["noise"]
    push = noise["time"] * np.sin(np.pi * noise["x"])
    answer = simulate(study, noise=push)["u"].values
    for factor, amount in (1, 1e-4), (1, 3), (1.0005, 0), (-2, 1):
        changed = (factor * noise + amount * push + 7).assign_attrs(noise.attrs)
        result = simulate(study, noise=changed)
        assert_close(result["u"], factor * first["u"] + amount * answer, 1e-10)
        assert not codes(result)


def test_a_mode_or_a_weak_field_that_is_taken_out_of_the_noise_gets_none():
    study = heat(**ROUGH | {"sigma": "i^-4", "fields": {"v": {"sigma": "1e-5"}}})
    first = simulate(study, noise=True)
    last_mode = np.sin(8 * np.pi * first["x"])

    def without_last_mode(array):
        return array - last_mode * (array @ last_mode) / (last_mode @ last_mode)

    noise = without_last_mode(first["noise"]).assign_attrs(first["noise"].attrs)
    result = simulate(study, noise={"noise": noise, "noise_v": 0 * first["noise_v"]})
    assert_close(result["u"], without_last_mode(first["u"]))
    assert not result["v"].any()


def test_a_field_without_noise_does_not_hide_the_seed_of_another():
    study = heat(**ROUGH | {"sigma": "0", "drift": "v", "fields": {"v": {"sigma": "1"}}})
    first = simulate(study, points=5, noise=True)
    assert_close(simulate(study, points=5, noise=first)["u"], first["u"])


def test_a_noise_that_loses_its_course_between_the_times_is_warned_of():
    study = heat(**ROUGH)
    noise = simulate(study, noise=True)["noise"]
    sparse = noise.isel(time=[0, 12, 24])
    assert codes(simulate(study, noise=noise.values)) == ["given-noise"]
    assert codes(simulate(heat(**ROUGH, diffusivity=2), noise=noise)) == ["given-noise"]
    assert codes(simulate(study, noise=1.1 * sparse)) == ["given-noise"]
    assert not codes(simulate(study, noise=sparse))
    assert not codes(simulate(study, noise=sparse.drop_attrs()))
    assert not codes(simulate(heat(**ROUGH, diffusivity=1e-4), noise=noise.values))
    assert not codes(simulate(heat(**ROUGH | {"scheme": "euler"}), noise=noise.values))


@pytest.mark.parametrize(
    "keys",
    [
        {"stop_one_step_short": True},
        {"lengths": [1, 2], "boundary": "periodic", "rho": None, "sigma": "1/(1 + eigenvalue)"},
        {"multiplier": "sin(u) + 1", "hurst": 0.5, "mu": 0, "calculus": "ito"},
        {"time_order": 1.4, "scheme": None, "fields": {"v": {"sigma": "1/i"}}, "drift": "v"},
        {"linear": "dx(u)"},
        {"sigma": None, "rho": None, "covariance": "exp(-r)"},
        DISC | {"modes": 3},
    ],
)
def test_the_values_alone_give_the_solution_of_a_scheme_that_takes_increments(keys):
    study = document(**{"scheme": "euler", "steps": [6, 9]} | keys)
    first = simulate(study, 2, noise=True)
    plain = {name: first[name].values for name in first if name.startswith("noise")}
    assert_close(simulate(study, noise=plain)["u"], first["u"])


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"sigma": "0"},
        {"hurst": 0.8, "mu": 1},
        {"diffusivity": 0.5, "linear": "0.5*laplacian(u)"},
    ],
)
def test_a_straight_noise_is_a_constant_force_to_an_exponential_scheme(keys):
    x = np.linspace(0, 1, 20) ** 1.2
    times = np.array([0, 0.4, 1.5])
    noise = xr.DataArray(np.outer(np.sin(2 * np.pi * x), 5 + 3 * times), {"x": x, "time": times})
    study = heat(modes=4, steps=[2, 3], scheme="exponential", final_time=0.1, **keys)
    result = simulate(study, times=0.1, points=[[0.25]], noise=noise)
    rate = 4 * np.pi**2
    assert result["u"].item() == pytest.approx(3 * -np.expm1(-0.1 * rate) / rate, rel=1e-11)
    assert "given" in result.attrs["unchecked"]


@pytest.mark.parametrize("hurst", [0.5, 0.7])
def test_a_straight_noise_is_a_constant_force_where_a_matrix_couples_the_modes(hurst):
    keys = {
        "modes": 6,
        "steps": [2, 3],
        "scheme": "exponential",
        "linear": "3*dx(u)",
        "hurst": hurst,
    }
    forced = simulate(heat(**keys, sigma="0", drift="sin(pi*x)"))
    noise = np.outer([0, 1], np.sin(np.linspace(0, np.pi, 30)))
    assert_close(simulate(heat(**keys), noise=noise)["u"], forced["u"], 1e-9)


def test_a_fine_path_drives_coarser_steps_and_an_sde():
    path = tfspde.sample_paths(hurst=0.3, mu=0, steps=12, paths=3, seed=1)
    study = {"equation": {"lengths": [], "final_time": 1}, "discretization": {"steps": 4}}
    assert_close(simulate(study, noise=path)["u"], path[:, ::3])


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ("white", "must be True, False, a DataArray"),
        (np.full((3, 9), np.nan), "must be finite"),
        (xr.DataArray(np.ones(3), dims="time"), "it needs time, x"),
        (xr.DataArray(np.ones((2, 9)), {"time": [0, 0.3]}, ["time", "x"]), "must cover 0 to 0.6"),
        (xr.DataArray(np.ones((2, 2)), {"x": [0.5, 0.6]}, ["time", "x"]), "within one spacing"),
        (xr.DataArray(np.ones((2, 2)), {"x": [0, 2]}, ["time", "x"]), "between 0 and 1.3"),
        ({"u": 1}, "none of the variables noise"),
    ],
)
def test_a_noise_that_does_not_fit_is_refused(noise, message):
    with pytest.raises(tfspde.InputError, match=message):
        simulate(document(), noise=noise)


def test_every_fields_noise_and_every_trajectory_must_be_given():
    with pytest.raises(tfspde.InputError, match="lacks noise_v"):
        simulate(document(fields={"v": {"sigma": "1"}}), noise=np.ones((2, 9)))
    with pytest.raises(tfspde.InputError, match="no trajectory 2"):
        simulate(document(), 3, noise=np.ones((2, 2, 9)))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("noise", "rate", "factored"),
    [(Noise(0.2, 1.0), 100.0, True), (Noise(3.0, 2.0, "tempered-ii"), 5.0, False)],
)
def test_the_increments_have_their_joint_law_with_the_convolutions(
    noise, rate, factored, monkeypatch
):
    """They are linear in the convolutions and in further normals, which gives their covariances."""
    if not factored:
        monkeypatch.setattr(bridges, "_MAX_FACTORED_NUMBERS", 0)
    grid = TimeGrid.union(1.0, [12])
    bridge = bridges.MemoryBridge(noise, grid, np.array([rate]))
    silent = OneNormal(None)
    gain = np.hstack([bridge.increments(unit[:, None], silent) for unit in np.eye(12)])
    count = silent.drawn // 12
    rest = np.hstack([bridge.increments(np.zeros((12, 1)), OneNormal(n)) for n in range(count)])

    of_convolutions = noise.covariance(grid, rate)
    assert_close(gain @ of_convolutions @ gain.T + rest @ rest.T, noise.covariance(grid), 1e-6)
    by_lag = cross_covariance(noise, 1 / 12, 12, np.array([0, rate]))
    assert_close((gain @ of_convolutions)[0], by_lag[:, 0, 1], 1e-6)


class OneNormal:
    """A stream of zeros, with a 1 at one place."""

    def __init__(self, place):
        self.place = place
        self.drawn = 0

    def __len__(self):
        return 1

    def only(self, index):
        return self

    def fill(self, out):
        out[:] = (self.drawn + np.arange(out.size) == self.place).reshape(out.shape)
        self.drawn += out.size


def test_an_exponential_schemes_tempered_noise_has_its_joint_law_with_the_solution():
    """For du = -5u dt + dB, over steps that do not nest."""
    count = 600
    keys = ONE_MODE | {"alpha": None, "operator": "5", "steps": [2, 3], "scheme": "exponential"}
    result = simulate(heat(**keys, hurst=0.8, mu=1), count, 1, 1, noise=True).squeeze()
    pair = np.array([result["noise"], result["u"]])
    products = pair[:, None] * pair
    (expected,) = cross_covariance(Noise(0.8, 1.0), 1.0, 1, np.array([0.0, 5.0]))
    assert (np.abs(products.mean(axis=2) - expected) < 4 * products.std(axis=2) / count**0.5).all()
