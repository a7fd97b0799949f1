import importlib.metadata
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import dask
import pytest

from tfspde.cluster import job_script, queue_settings

ROOT = Path(__file__).parents[2]
EXPECTED = {
    "slurm": ["-p compute", "-A my-project", "--cpus-per-task=16", "--mem=30G", "-t 02:00:00"],
    "pbs": ["-q workq", "-A my-project", "select=1:ncpus=16:mem=30GB", "walltime=02:00:00"],
    "sge": ["#$ -q all.q", "#$ -P my-project", "#$ -pe smp 8", "#$ -l h_rt=02:00:00"],
    "lsf": ["#BSUB -q normal", '#BSUB -P "my-project"', "#BSUB -n 16", "#BSUB -W 02:00\n"],
    "htcondor": ["DaskWorkerCores = 4", "should_transfer_files = NO", "CurrentStatus > 7200"],
}


@pytest.mark.parametrize("kind", EXPECTED)
def test_the_examples(kind):
    document = tomllib.loads((ROOT / "examples" / "clusters" / f"{kind}.toml").read_text())
    settings = queue_settings(document)
    script = job_script(settings)
    common = [" -P -m ", "tls://", "--nthreads 1 ", f"--nworkers {settings.cores} ", "job1.log"]
    assert [text for text in EXPECTED[kind] + common if text not in script] == []
    assert "/dev/null/" not in script


def test_a_dry_run_has_no_side_effects_and_needs_no_queue(tmp_path):
    program = (
        "from tfspde.cluster import *\n"
        "print(job_script(queue_settings({'cluster': dict(kind='slurm', cores=1, memory='1GB')})))"
        "\nimport signal\n"
        "assert signal.getsignal(signal.SIGINT) is signal.default_int_handler"
    )
    environment = os.environ | {"HOME": str(tmp_path), "PATH": ""}
    environment.pop("DASK_CONFIG", None)
    assert b"#SBATCH" in subprocess.check_output([sys.executable, "-c", program], env=environment)
    assert os.listdir() == []


@pytest.mark.parametrize("kind", EXPECTED)
def test_paths_stay_text_and_the_prologue_is_shell(settings, kind, tmp_path):
    folder = tmp_path / """a b $HOME $(touch oops) 'c' "d" %j"""
    (folder / "RUN").mkdir(parents=True)
    python = folder / "python"
    python.write_text('#!/bin/sh\nprintf "%s\\n" "$GREETING" "$@"\n')
    python.chmod(0o755)
    prologue = ["# a comment", "export GREETING=$(echo hello)"]
    script = job_script(
        settings(kind=kind, log_directory=str(folder), python=str(python), prologue=prologue)
    )
    if kind == "htcondor":
        quoted = script.split("Arguments = \"-c '")[1].split("'\"\nExecutable")[0]
        assert "$(" not in quoted.replace("$(DOLLAR)", "")
        script = quoted.replace("$(DOLLAR)", "$").replace("''", "'").replace('""', '"')
    subprocess.run(["sh", "-c", script], check=True)
    arguments = (folder / "RUN" / "job1.log").read_text().splitlines()
    assert arguments[:2] == ["hello", "-P"]
    assert arguments[-1] == str(folder / "RUN" / "keys" / "key.pem")
    assert os.listdir() == [folder.name]


def test_the_users_dask_config_reaches_the_script(settings):
    configured = {
        "python": "apptainer exec image.sif python",
        "job-extra-directives": ["--qos=long"],
        "job-directives-skip": ["--mem"],
        "job-script-prologue": ["module load python"],
        "worker-extra-args": ["--worker-port", "9000:9100"],
        "shared-temp-directory": "/shared",
        "interface": "ib0",
        "processes": 1,
    }
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in configured.items()}):
        script = job_script(settings(cores=4))
    expected = [
        *("apptainer exec image.sif python -P", "#SBATCH --qos=long", "\nmodule load python\n"),
        *("--worker-port 9000:9100", "/shared/tfspde-RUN/key.pem", "--interface ib0"),
        "--nworkers 4",
    ]
    assert [text for text in expected if text not in script] == []
    assert "--mem=" not in script


def test_workers_of_a_loopback_scheduler_stay_on_loopback(settings):
    assert "--host 127.0.0.1" in job_script(settings())
    assert "--host" not in job_script(settings(host="login1"))


def test_tls_can_be_turned_off(settings):
    script = job_script(settings(tls=False))
    assert "tcp://" in script
    assert "--tls" not in script


def test_a_checkout_that_is_not_installed_is_put_on_the_path(settings, monkeypatch):
    def absent(name):
        raise importlib.metadata.PackageNotFoundError(name)

    ready = settings()
    monkeypatch.setattr(importlib.metadata, "distribution", absent)
    assert "export PYTHONPATH=" in job_script(ready)
