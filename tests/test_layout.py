"""The packages depend on each other one way, and the public surface is what it says."""

import ast

import pytest
from studies import ROOT

import tfspde

BANNED = {
    "spde": {
        "pipeline",
        "cluster",
        "dask",
        "distributed",
        "xarray",
        "zarr",
        "fsspec",
        "pathlib",
        "os",
    },
    "cluster": {"pipeline", "spde"},
}


@pytest.mark.parametrize("package", BANNED)
def test_imports_go_one_way(package):
    imported = set()
    for path in (ROOT / "tfspde" / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for name in [
                    getattr(node, "module", None) or "",
                    *(alias.name for alias in node.names),
                ]:
                    imported.update(name.split("."))
    assert len(imported) > 20
    assert not imported & BANNED[package]


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs" / "python.md").read_text("utf-8")
    for name in tfspde.__all__:
        assert getattr(tfspde, name)
        assert f"`{name}" in manual, name
