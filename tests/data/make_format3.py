"""Writes format3.zarr beside this file. Once a release has that format, never run it again."""

import warnings
from pathlib import Path

import tfspde

# Small, but with all that format 3 adds: a stream that is not the default, an array for a further
# field, and parameters whose names a store must tell apart.
STUDY = {
    "equation": {"alpha": 1, "drift": "v - d*D*mu*u^3", "lengths": [1], "final_time": 0.1},
    "noise": {"hurst": 0.5, "mu": 0, "rho": 1},
    "fields": {"v": {"initial": [0, 1, 0.5, 0]}},
    "parameters": {"d": 1, "D": 2, "mu": 0.5},
    "discretization": {"modes": 4, "steps": 8, "scheme": "exponential"},
    "sampling": {"trajectories": 8, "stream": 1},
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", tfspde.StudyWarning)
    store = Path(__file__).with_name("format3.zarr")
    tfspde.run(STUDY, store, workers=1, chunk=4, overwrite=True)
