"""`Simulation`: pieces against `simulate`, pickling, and assigning its state."""

import copy
import pickle
import runpy

import numpy as np
import pytest
from drawn_studies import draw_study, seeds
from studies import ROOT, SQUARE, study

import tfspde
from tfspde.pipeline.workflows import simulation_arrays
from tfspde.spde.schemes import SCHEMES

pytestmark = pytest.mark.filterwarnings("ignore::tfspde.StudyWarning")

NO_SPACE = {"lengths": [], "alpha": None, "modes": None, "rho": None, "initial": "0.5"}
ORDINARY = [name for name in SCHEMES if name != "trigonometric"]
VARIANTS = {
    **{name: {"scheme": name} for name in ORDINARY},
    "wave": {"time_order": 2, "initial_velocity": "x"},
    "subdiffusion": {"time_order": 0.6, "integration": 0.3, "law": "tempered-ii"},
    "superdiffusion": {"time_order": 1.5, "initial_velocity": "x", "law": "tempered-iii"},
    "no space": NO_SPACE | {"time_order": 0.8},
    "plane": {"lengths": [1, 1.3], "modes": 3, "time_order": 0.7, "mu": [0, 1]},
}


def variant(name, **changes):
    return study(**{"drift": "sin(u + t)", "steps": 70} | VARIANTS[name] | changes)


def assert_pieces_are_one_go(loaded, trajectories):
    whole = tfspde.simulate(loaded, trajectories, check="off")
    simulation = tfspde.Simulation(loaded, trajectories)
    times = whole["time"].values
    for number, index in enumerate(np.linspace(0, len(times) - 1, 4).astype(int)):
        simulation.advance(times[index])
        simulation.coefficients = simulation.coefficients
        if number == 1:
            simulation = pickle.loads(pickle.dumps(simulation))
        if number == 2:
            simulation = copy.deepcopy(simulation)
        fields = simulation.fields()
        assert simulation.time == fields["time"] == times[index]
        for name in loaded.field_names:
            expected = whole[name].isel(time=index)
            assert fields[name].dims == expected.dims
            np.testing.assert_allclose(fields[name], expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("name", VARIANTS)
def test_pieces_are_one_go_for_each_scheme_law_and_order(name):
    assert_pieces_are_one_go(variant(name), [*range(9), 40])


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("seed", seeds(3))
def test_pieces_of_a_drawn_study_are_one_go(seed):
    assert_pieces_are_one_go(study(**draw_study(100 + seed)), 2)


def test_boundary_values_and_correlated_noise_go_on():
    walls = {"x_low": {"dirichlet": "sin(3*t)"}}
    assert_pieces_are_one_go(
        variant("exponential", boundary=walls, rho=None, covariance="exp(-r)"), 2
    )


@pytest.mark.parametrize(("modes", "trajectories"), [(3, 8), (90, 9)])
def test_the_batches_of_a_plane_are_those_of_simulate(modes, trajectories):
    keys = {"lengths": [1, 1], "modes": modes, "steps": 3, "hurst": 0.5, "mu": 0, "stream": 2}
    assert_pieces_are_one_go(study(**keys), trajectories)


def test_a_mesh_and_a_python_drift_are_pickled():
    keys = {"lengths": None, "modes": 2, "steps": 6, "drift": lambda u, t: np.sin(u + t)}
    assert_pieces_are_one_go(study(**keys | SQUARE), 2)


@pytest.mark.parametrize("name", ["split-euler", "wave", "superdiffusion"])
def test_assigning_at_the_start_is_giving_other_initial_data(name):
    simulation = tfspde.Simulation(variant(name), 3)
    other = tfspde.Simulation(variant(name, initial="0.9"), 3)
    simulation.coefficients = other.coefficients
    for each in (simulation, other):
        each.advance(0.6)
    np.testing.assert_allclose(simulation.coefficients, other.coefficients, atol=1e-13)


@pytest.mark.parametrize("name", ["split-euler", "wave", "subdiffusion", "superdiffusion", "plane"])
def test_a_jump_goes_on_as_initial_data_would(name):
    """The equation is linear, so the jump's effect is the solution from it with no noise."""
    simulation = tfspde.Simulation(variant(name, drift="0"), 2)
    simulation.advance(0.3)
    jumped = copy.copy(simulation)
    at_rest = {"initial_velocity": "0"} if "initial_velocity" in VARIANTS[name] else {}
    alone = tfspde.Simulation(variant(name, drift="0", rho=None, sigma="0", **at_rest))
    jumped.coefficients.loc[{"trajectory": 1}] += alone.coefficients.isel(trajectory=0, drop=True)
    for each, time in ((simulation, 0.6), (jumped, 0.6), (alone, 0.3)):
        each.advance(time)
    effect = jumped.coefficients - simulation.coefficients
    assert not effect.sel(trajectory=0).any()
    np.testing.assert_allclose(
        effect.sel(trajectory=1), alone.coefficients.sel(trajectory=0), atol=1e-12
    )


def test_labels_decide_the_order_of_what_is_assigned():
    simulation = tfspde.Simulation(variant("plane"), 3)
    simulation.advance(0.3)
    before = simulation.coefficients
    simulation.coefficients = before.isel(trajectory=[2, 2, 0]).T
    np.testing.assert_array_equal(simulation.coefficients, before.values[:, [2, 2, 0]])
    simulation.coefficients = before.mean("trajectory")
    np.testing.assert_array_equal(simulation.coefficients[:, 1], before.mean("trajectory"))

    for wrong, reason in [
        (before.isel(i=[1, 0, 2]), "labels of i"),
        (simulation.fields()["u"], "values at points"),
        (np.ones(4), "shape"),
        (before * np.nan, "finite"),
        (1j, "real numbers"),
    ]:
        with pytest.raises(tfspde.InputError, match=reason):
            simulation.coefficients = wrong


@pytest.mark.parametrize("name", ["split-euler", "subdiffusion", "no space", "plane"])
def test_a_trajectory_that_blew_up_can_be_given_a_state_again(name):
    loaded = variant(name, drift="u^3", initial="0", rho=None, sigma="0.01")
    simulation = tfspde.Simulation(loaded, 3)
    undisturbed = copy.copy(simulation)
    simulation.coefficients.loc[{"trajectory": 1}] = 1e3
    simulation.advance(0.3)
    with pytest.warns(tfspde.StudyWarning, match="have blown up by t = 0.3"):
        assert np.isinf(simulation.fields()["u"].sel(trajectory=1)).all()
    simulation.coefficients.loc[{"trajectory": 1}] = 0
    for each in (simulation, undisturbed):
        each.advance(0.6)
    assert np.abs(simulation.coefficients).max() < 0.1
    others = {"trajectory": [0, 2]}
    assert simulation.coefficients.sel(others).equals(undisturbed.coefficients.sel(others))


def test_times_that_cannot_be_reached_are_refused():
    simulation = tfspde.Simulation(study())
    simulation.advance(0.41)
    assert simulation.time == pytest.approx(0.4)
    for time, reason in [(0.7, "beyond the last step"), (0.1, "before"), (np.nan, "to = nan")]:
        with pytest.raises(tfspde.InputError, match=reason):
            simulation.advance(time)
    with pytest.raises(tfspde.InputError, match="final_time may not be swept"):
        tfspde.Simulation(study(final_time=[1, 2]))


def test_a_kalman_filter_tracks_kuramoto_sivashinsky_as_published():
    example = runpy.run_path(str(ROOT / "examples" / "kalman_filter.py"))
    # Single cycles scatter by about 0.03, and some ten in a row are alike. The median passes over
    # the rare spells in which the filter nearly loses track.
    errors = example["analysis_errors"](cycles=200)
    assert np.median(errors) == pytest.approx(0.115, abs=0.025)


def test_a_huge_state_leaves_nothing_in_the_next_assignment():
    simulation = tfspde.Simulation(study(scheme="split-euler"), trajectories=2)
    simulation.advance(0.3)
    sound = simulation.coefficients.values.copy()
    undisturbed = copy.copy(simulation)
    simulation.coefficients = 1e20 * sound
    simulation.coefficients = sound
    for each in (simulation, undisturbed):
        each.advance(0.6)
    np.testing.assert_allclose(simulation.coefficients, undisturbed.coefficients, atol=1e-14)


@pytest.mark.parametrize("xarray_has_it", [True, False])
def test_fields_that_were_given_out_keep_their_values_and_time(xarray_has_it, monkeypatch):
    if not xarray_has_it:
        monkeypatch.setattr(simulation_arrays, "_QUICK_COPY", "_removed")
    simulation = tfspde.Simulation(study(), trajectories=2)
    first = simulation.fields(5)
    kept = first.copy(deep=True)
    simulation.fields(5)["v"] = first["u"]
    simulation.advance(0.3)
    later = simulation.fields(5)
    assert first.identical(kept)
    assert list(later) == ["u"]
    assert later["u"].sel(x=0)["time"] == simulation.time > 0
