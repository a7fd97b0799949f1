"""The packages depend on each other one way, and every way of installing them works."""

import ast
import os
import subprocess
import sys
import zipfile

import pytest
from studies import ROOT, copy_of_source

import tfspde
from tfspde.pipeline.execution.code_digest import code_digest, source_files

# A module may import from its own layer, and from those before it in its package.
LAYERS = {
    "spde": "arrays threads expressions evolution kernels space assembly noise operators "
    "schemes model solvers analysis fitting",
    "cluster": "errors signals environment dask_internals connection scheduler existing "
    "local batch __init__",
    "pipeline": "passwords errors variables findings study store analysis execution query "
    "workflows fitting output cli",
}
BANNED = {
    "spde": {"dask", "distributed", "xarray", "zarr", "fsspec", "pathlib", "os", "unittest"},
    "cluster": {"unittest"},
    "pipeline": {"numba", "llvmlite", "unittest"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), path
            module = getattr(node, "module", None)
            yield from (f"{module}.{a.name}" if module else a.name for a in node.names)


@pytest.mark.parametrize("package", LAYERS)
def test_imports_go_one_way(package):
    layers, seen = LAYERS[package].split(), 0
    for path in (ROOT / package).rglob("*.py"):
        own = path.relative_to(ROOT / package).parts[0].removesuffix(".py")
        for name in imports(path):
            top, *inner = name.split(".")
            seen += 1
            assert top not in BANNED[package] or path.name == "cache.py", (path, name)
            if top == "tfspde" and inner[:1] == [package]:
                assert layers.index(inner[1]) <= layers.index(own), (path, name)
            elif top == "tfspde":
                assert package == "pipeline", (path, name)
    assert seen > 100


def test_kernels_take_nothing_from_outside_the_files_that_key_their_cache():
    for path in (ROOT / "spde" / "kernels").glob("*.py"):
        own = [name for name in imports(path) if name.startswith("tfspde")]
        assert all(name.split(".")[2] in ("kernels", "arrays") for name in own), path


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs" / "python.md").read_text("utf-8")
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for name in tfspde.__all__:
        assert f"::: tfspde.{name}\n" in reference or name == "__version__"
        assert getattr(tfspde, name)
        assert f"`{name}" in manual, name


def digest_in(folder):
    code = (
        "from tfspde.pipeline.execution import code_digest as c; print(c.__file__, c.code_digest())"
    )
    environment = os.environ | {"PYTHONPATH": str(folder)}
    found = subprocess.check_output([sys.executable, "-P", "-c", code], env=environment, text=True)
    assert found.startswith(str(folder))
    return found.partition(" ")[2].strip()


@pytest.mark.slow
def test_a_wheel_from_the_sdist_has_every_module_under_tfspde(tmp_path):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        names = [name for name in wheel.namelist() if ".dist-info" not in name]
    assert {name.split("/")[0] for name in names} == {"tfspde"}
    assert sum(name.endswith(".py") for name in names) == len(source_files())
    assert "tfspde/pipeline/workflows/paper_tables/table1.toml" in names
    assert digest_in(tmp_path / "site") == code_digest()


@pytest.mark.slow
def test_the_digest_follows_the_three_folders_and_nothing_else(tmp_path):
    copy_of_source(tmp_path)
    (tmp_path / "notes.py").write_text("mine = True\n")
    assert digest_in(tmp_path) == code_digest()
    (tmp_path / "spde/schemes/mine.py").write_text("mine = True\n")
    assert digest_in(tmp_path) != code_digest()
