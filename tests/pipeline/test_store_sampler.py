"""A store's trajectories do not depend on the processor or the release that repairs it."""

import dataclasses
import shutil

import numpy as np
import xarray as xr
from studies import DATA, all_states, document, ignoring, problem

import tfspde
from tfspde.pipeline.query.integrity import open_layout
from tfspde.pipeline.store.layout import Layout
from tfspde.pipeline.store.location import Location
from tfspde.spde.solvers.choice import stepper_for

# Here rounding decides whether the streaming factor counts as exact.
KEYS = {"hurst": 1.4, "mu": 1, "final_time": 0.9, "lengths": [1, 1], "modes": 32, "steps": 512}
KEYS |= {"drift": "0", "initial": "0", "trajectories": 2}


def name_the_sampler(path, methods):
    layout = open_layout(Location.of(path))
    manifest = dataclasses.replace(layout.manifest, noise_methods=methods)
    Layout(layout.location, manifest).synchronise({}, keep_results=True)


@ignoring("few-trajectories")
def test_a_repair_uses_the_sampler_of_the_store(run, tmp_path):
    path = tmp_path / "store"
    chunks = path / "level_0/final_state/c"
    here, elsewhere, *_ = stepper_for(problem(**KEYS)).candidate_methods()

    def repaired():
        results = run(document(**KEYS), stepping=True, chunk=1)
        assert tfspde.open_store(path).status().complete
        xr.testing.assert_allclose(xr.open_zarr(path)["norm"], results["norm"])
        return all_states(path)[0]

    made_here = repaired()
    assert open_layout(Location.of(path)).manifest.noise_methods == (here,)

    name_the_sampler(path, (elsewhere,))
    shutil.rmtree(chunks)
    made_elsewhere = repaired()
    assert np.abs(made_elsewhere - made_here).max() > 0.1 * np.abs(made_here).max()

    # A store of an earlier format, or one that was interrupted, names none.
    name_the_sampler(path, ())
    shutil.rmtree(chunks / "0")
    np.testing.assert_array_equal(repaired(), made_elsewhere)
    assert open_layout(Location.of(path)).manifest.noise_methods == (elsewhere,)


@ignoring("few-trajectories")
def test_trajectories_that_an_earlier_release_got_wrong_are_not_mixed_with_right_ones(
    run, tmp_path
):
    """The kept store has u(½) = 0.0667, as the flux was projected without the walls."""
    path = shutil.copytree(DATA / "format2_wrong_flux.zarr", tmp_path / "store")
    assert tfspde.open_store(path).status().complete
    study = tfspde.load_study(tfspde.open_store(path).study, {"trajectories": 3})
    run(study)
    values = tfspde.open_store(path).point_values([0.5]).values
    np.testing.assert_allclose(values, [np.exp(-0.3 * np.pi**2)] * 3, rtol=0.01)
