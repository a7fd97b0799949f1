"""The script that writes the tables of reference values gives what they hold."""

import make_references
import pytest


def as_text(row):
    return {name: str(value) for name, value in row.items()}


def test_increment_covariances():
    for row in make_references.stored_rows("increment_covariance.csv")[::97]:
        settings = float(row["hurst"]), float(row["mu"]), float(row["dt"]), int(row["lag"])
        assert as_text(make_references.increment_row(*settings)) == row


def test_a_variance_of_the_convolution():
    row = make_references.stored_rows("convolution_variance.csv")[6]
    settings = [float(row[name]) for name in ("hurst", "mu", "rate", "time")]
    assert as_text(make_references.convolution_row(*settings)) == row


@pytest.mark.slow
def test_an_error_of_the_paper():
    row = make_references.stored_rows("paper_tables.csv")[0]
    for name, value in make_references.paper_row(row).items():
        assert float(value) == pytest.approx(float(row[name]), rel=1e-8)
