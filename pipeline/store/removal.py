"""Removing a store, for `overwrite`. Nothing else is ever removed."""

import re

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.store.layout import Layout, term_location
from tfspde.pipeline.store.location import Location
from tfspde.pipeline.store.lock import FOLDER
from tfspde.pipeline.store.manifest import is_litter, read_manifest

_FILE = re.compile(r"(?:zarr\.json|c(?:/[0-9]+)*)(?:\.[0-9a-f]{32}\.partial)?")


def store_files(location: Location) -> list[str]:
    """Raises `InputError` if the folder holds anything that is no part of the store."""
    if (manifest := read_manifest(location)) is None:
        return []
    files, nodes = location.files(), Layout(location, manifest).nodes()
    for level in range(len(manifest.study.levels) * manifest.multilevel):
        if term := read_manifest(place := term_location(location, level)):
            nodes |= {f"term_{level}/{node}".rstrip("/") for node in Layout(place, term).nodes()}
    own = [
        n for n in files if not n.startswith(f"{FOLDER}/") and not any(map(is_litter, n.split("/")))
    ]
    for name in own:
        parts = name.split("/")
        cuts = (("/".join(parts[:n]), "/".join(parts[n:])) for n in range(len(parts)))
        if not any(node in nodes and _FILE.fullmatch(rest) for node, rest in cuts):
            raise InputError(
                f"{location} also holds {name}, which is no part of the store, so nothing is "
                "overwritten; move it away"
            )
    return own


def remove_store(location: Location) -> None:
    """The descriptions go last, so that what a kill leaves is still known as a store."""

    def turn(name: str) -> tuple[bool, bool, int]:
        return name == "zarr.json", name.endswith("zarr.json"), -name.count("/")

    for name in sorted(store_files(location), key=turn):
        location.delete(name)
    for name in location.files():
        if "/" in name and not name.startswith(".") and is_litter(name.rpartition("/")[2]):
            location.delete(name)
    location.prune()
