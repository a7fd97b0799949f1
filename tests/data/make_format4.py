"""Writes the two stores of format 4 beside this file. Once they are released, never run it."""

import warnings
from pathlib import Path
from unittest import mock

import tfspde
from tfspde.pipeline.store.location import Location

# Small, but with most of what format 4 adds: a linear term, walls with values, an origin, modes for
# each axis, another law, a kernel, and observables of a path.
STUDY = {
    "equation": {
        "alpha": 1,
        "linear": "-dx(u)",
        "drift": "-u*integral(u^2)",
        "lengths": [1, 2],
        "origin": [-1, 0],
        "boundary": {"x_low": {"dirichlet": "1 + t"}, "x_high": {"robin": 2}, "y": "periodic"},
        "final_time": 0.1,
    },
    "noise": {
        "hurst": 0.7,
        "mu": 1,
        "law": "tempered-ii",
        "normalisation": "standard",
        "covariance": "exp(-r^2/0.1)",
    },
    "discretization": {"modes": {"x": 4, "y": 3}, "steps": 8, "scheme": "euler"},
    "observables": {"peak": {"maximum": "u"}, "escape": {"first_time": "peak > 1.07"}},
    "sampling": {"trajectories": 8},
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", tfspde.StudyWarning)
    first = Path(__file__).with_name("format4.zarr")
    tfspde.run(STUDY, first, workers=1, chunk=4, overwrite=True)

    # A leg keeps the address of the store before it, which should not be one of this machine.
    with mock.patch.object(Location, "__str__", lambda location: Path(location.address).name):
        longer = tfspde.load_study(STUDY, {"final_time": 0.2})
        leg = first.with_name("format4_next_leg.zarr")
        tfspde.run(longer, leg, start_from=first, workers=1, chunk=4, overwrite=True)
