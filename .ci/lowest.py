"""Install the lowest versions that pyproject.toml allows, and use the product on them."""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
USER_EXTRAS = ("s3", "dashboard", "domains")
STUDY = ROOT / "examples" / "nonlinear_time.toml"
SMALL = "--set", "modes=8", "--set", "trajectories=40", "--set", "hurst=0.8"
CHECK = """
import http.client, urllib.parse
import distributed, meshio, s3fs, tfspde, xarray
from tfspde.cluster import job_script, local_cluster, queue_settings

assert tfspde.open_store("study.zarr").status().complete
assert (xarray.open_zarr("study.zarr")["fitted_rate"] > 0.5).all()
assert "fitted rate" in open("report.html", encoding="utf-8").read().lower()
assert xarray.open_dataset("fields.nc")["variance_case0"].max() > 0

triangle = {
    "domain": dict(shape="polygon", vertices=[[0, 0], [1, 0], [0, 1]]),
    "equation": dict(alpha=1, final_time=0.1),
    "noise": dict(hurst=0.7, mu=1, rho=1),
    "discretization": dict(modes=2, steps=8),
    "sampling": dict(trajectories=40),
}
tfspde.run(triangle, "triangle.zarr", workers=1, progress=False)
assert meshio.read(tfspde.export("triangle.zarr", "triangle.vtu")).point_data["variance"].max() > 0

# What a run on a queue needs besides: a job script, keys and the dashboard.
settings = queue_settings({"cluster": dict(kind="slurm", cores=1, memory="1GB")})
assert "#SBATCH" in job_script(settings)
assert distributed.Security.temporary().require_encryption
lines = []
with local_cluster(1, dashboard="0", notify=lines.append):
    link = urllib.parse.urlsplit(lines[0].removeprefix("Dashboard: "))
    browser = http.client.HTTPConnection(link.netloc, timeout=120)
    browser.request("GET", link.path)
    page = browser.getresponse().read()
    assert b"Bokeh.embed" in page, page[:1000]
"""


def pins() -> list[str]:
    """Each lower bound as an exact version, so it has to name a release."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    wanted = project["dependencies"] + [r for name in USER_EXTRAS for r in extras.get(name, [])]
    found = []
    for requirement in wanted:
        pin, count = re.subn(r"^([^;]*?)(?:>=|~=|==)", r"\1==", requirement)
        if not count:
            sys.exit(f"{requirement} has no lower bound in pyproject.toml; give it one with >=")
        found.append(pin)
    return found


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="tfspde-lowest-") as folder:
        venv.create(f"{folder}/venv", symlinks=True, with_pip=True)
        python = f"{folder}/venv/bin/python"

        def run(*command: object) -> None:
            environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/numba"}
            subprocess.run(list(map(str, command)), cwd=folder, env=environment, check=True)

        print("Lowest versions:", *pins(), flush=True)
        run(python, "-m", "pip", "install", "--quiet", "--no-compile", ROOT, *pins())
        tfspde = python, "-m", "tfspde"
        run(*tfspde, "run", STUDY, *SMALL, "--out", "study.zarr", "--workers", 1)
        run(*tfspde, "report", "study.zarr", "--out", "report.html")
        run(*tfspde, "export", "study.zarr", "--out", "fields.nc")
        run(python, "-c", CHECK)
        print("A study, a report and an export work on the lowest versions.")


if __name__ == "__main__":
    main()
