import json
import os
import socket
import subprocess
import sys
import time
import urllib.request

import pytest
from studies import study_file, tfspde_command


@pytest.fixture
def s3(tmp_path):
    """An S3 server on loopback with one bucket, and the environment that points to it."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}"
    environment = {key: value for key, value in os.environ.items() if not key.startswith("AWS_")}
    environment |= {
        "AWS_ENDPOINT_URL": url,
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }
    environment |= dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "testing")
    environment["AWS_DEFAULT_REGION"] = "us-east-1"
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            for _ in range(600):
                with socket.socket() as probe:
                    if not probe.connect_ex(("127.0.0.1", port)):
                        break
                time.sleep(0.1)
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            direct.open(urllib.request.Request(f"{url}/bucket", method="PUT")).close()
            yield environment
        finally:
            server.kill()


@pytest.mark.slow
def test_run_damage_extend_and_read_on_s3(s3, tmp_path, run):
    study, url = study_file(tmp_path), "s3://bucket/runs/study.zarr"

    def python(code):
        done = subprocess.run([sys.executable, "-c", code], env=s3, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    first = tfspde_command("run", study, "--out", url, "--chunk", 16, "--set", "K=20", env=s3)
    assert first.returncode == 0, first.stderr
    python(f"import s3fs; s3fs.S3FileSystem().pipe('{url}/level_1/final_state/c/0/0', b'junk')")
    status = tfspde_command("status", url, env=s3)
    assert (status.returncode, "damaged: level_1" in status.stdout) == (1, True)
    second = tfspde_command("run", study, "--out", url, "--format", "json", env=s3)
    assert "computed 36 trajectories and found 4" in second.stderr
    expected = run(study, chunk=16)["error"].values.tolist()
    assert [row["error"] for row in json.loads(second.stdout)] == pytest.approx(expected, rel=1e-12)
    read = python(f"import xarray; print(xarray.open_zarr('{url}')['error'].values.tolist())")
    assert json.loads(read) == pytest.approx(expected, rel=1e-12)
    assert tfspde_command("run", study, "--out", "s3://bucket/runs", env=s3).returncode == 2
    absent = tfspde_command("run", study, "--out", "s3://absent/study.zarr", env=s3)
    assert (absent.returncode, "cannot use the store" in absent.stderr) == (1, True), absent.stderr
