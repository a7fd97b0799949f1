import json
import subprocess
import sys

import pytest
from studies import ROOT, study_file, tfspde_command

import tfspde


@pytest.mark.slow
def test_init_run_rates_status_report_export(tmp_path):
    def call(*arguments):
        done = tfspde_command(*arguments, cwd=tmp_path)
        assert (done.returncode, "warning" in done.stderr.lower()) == (0, False), done.stderr
        return done.stdout

    assert call("init") == "study.toml\n"
    assert tfspde_command("init", cwd=tmp_path).returncode == 2
    table = json.loads(
        call("run", "study.toml", "--out", "s.zarr", "--format", "json", "--workers", 1)
    )
    assert json.loads(call("run", "study.toml", "--out", "two.zarr", "--format", "json")) == table
    assert (
        json.loads(call("rates", "s.zarr", "--where", "hurst=0.8", "--format", "JSON"))
        == table[3:6]
    )
    assert call("status", "s.zarr").endswith("complete\n")
    assert (
        call("report", "s.zarr", "--where", "H=[0.4]", "--out", "r.html", "--figures", "f")
        == f"{tmp_path / 'r.html'}\n"
    )
    assert call("export", "s.zarr", "--out", "u.nc", "--points", 5).endswith("u.nc\n")
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "f",
        "r.html",
        "s.zarr",
        "study.toml",
        "two.zarr",
        "u.nc",
    ]


def test_the_template_works_with_everything_switched_on(cli, tmp_path):
    lines = cli("init", "-")[1].splitlines()
    text = "\n".join(line.removeprefix("# ") if n > 4 else line for n, line in enumerate(lines))
    (tmp_path / "study.toml").write_text(text)
    assert tfspde.load_study(tmp_path / "study.toml").snapshots == (0.125, 0.25)


def test_set_overrides_keys(cli, tmp_path):
    settings = [
        "--set",
        "noise.hurst=[0.3, 0.6]",
        "--set",
        "M=[2,4]",
        "--set",
        "equation.drift=-2*u",
    ]
    status, out, _ = cli("exact", study_file(tmp_path), "--format", "json", *settings)
    other = study_file(tmp_path, hurst=[0.3, 0.6], steps=[2, 4], drift="-2*u")
    assert (status, out) == cli("exact", other, "--format", "json")[:2]


def test_dry_run_prints_the_plan_and_writes_nothing(cli, tmp_path):
    status, out, _ = cli(
        "run", study_file(tmp_path), "--out", tmp_path / "s", "--dry-run", "--chunk", 16
    )
    assert status == 0
    assert "tasks         3, of up to 16" in out
    assert "disk          6.91 kB in 9 chunk files" in out
    assert {"memory", "time"} < {line.split()[0] for line in out.splitlines()}
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "noise.hurts=1"], "did you mean hurst"),
        (["--set", "hurst"], "KEY=VALUE"),
        (["--set", "equation.drift=9^9^9^9"], "not a finite number"),
        (["--set", "modes=1e6"], "8192"),
        (["--set", "trajectories=1e15"], "1000000000"),
        (["--set", "trajectories=1e9", "--set", "modes=8000"], "more on the disk"),
        (
            ["--set", "lengths=[1,1,1]", "--set", "modes=256", "--set", "steps=4e6", "--stepping"],
            "of memory",
        ),
        (["--workers", "0"], "workers = 0"),
        (["--chunk", "-1"], "chunk = -1"),
        (["--memory", "lots"], "not a size"),
        (["--cluster", "absent.toml"], "cannot read absent.toml"),
        (["--observables"], "has no"),
    ],
)
def test_bad_input_gives_status_2_and_creates_nothing(cli, tmp_path, arguments, message):
    status, out, errors = cli("run", study_file(tmp_path), "--out", tmp_path / "s", *arguments)
    assert (status, out, message in errors) == (2, "", True), errors
    assert not (tmp_path / "s").exists()


def test_exact_refuses_a_nonlinear_drift_and_rates_a_missing_store(cli, tmp_path):
    assert cli("exact", study_file(tmp_path, drift="sin(u)"))[0] == 2
    assert cli("rates", tmp_path / "absent") == (
        2,
        "",
        f"tfspde: there is no store at {tmp_path / 'absent'}\n",
    )


@pytest.mark.slow
def test_a_blow_up_gives_status_1_and_the_other_cases(tmp_path):
    study = study_file(tmp_path, drift="a*u^3", parameters={"a": [-1, 500]}, steps=[16, 32])
    done = tfspde_command("run", study, "--out", tmp_path / "s", "--format", "json")
    assert (done.returncode, "a=500: 40 of 40" in done.stderr) == (1, True), done.stderr
    assert [(row["error"] is None, row["blown_up"]) for row in json.loads(done.stdout)] == [
        (False, 0),
        (True, 40),
    ]


def test_help_from_a_checkout_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", ROOT / "run.py", "--help"],
        capture_output=True,
        text=True,
    )
    assert "estimate" in done.stdout
    assert not {"numpy", "pydantic", "dask"} & set(done.stderr.split())
