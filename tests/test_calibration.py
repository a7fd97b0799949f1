"""A part of the calibration in benchmarks/, with its targets."""

import pytest
from calibration import calibrate
from calibration_studies import TRIALS

NAMES = ["Ensemble, heat equation", "Estimate, subdiffusion", "Space, disc", "Time, wave"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_over_many_seeds_intervals_cover_and_estimates_meet_their_tolerance(name):
    row = calibrate([trial.name for trial in TRIALS].index(name), 200)
    coverage, error, missed = row[-3:]
    assert not missed, row
    assert 90 <= float(coverage.rstrip("%")) <= 99
    assert not error or float(error) > 0.5
