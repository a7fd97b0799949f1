"""Removing a store, for `overwrite`. Nothing else is ever removed."""

import re

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.store import checkpoints, lock
from tfspde.pipeline.store.layout import Layout, term_location
from tfspde.pipeline.store.location import Location
from tfspde.pipeline.store.manifest import Manifest, is_litter, read_manifest
from tfspde.pipeline.store.storage import PARTIAL_ENDING

# Below a group or an array, zarr keeps its description and chunks such as c/0/3.
_ZARR_FILE = re.compile(rf"(?:zarr\.json|c(?:/[0-9]+)*)(?:{PARTIAL_ENDING})?")


def store_files(location: Location) -> list[str]:
    """The keys of a store's files. Raises `InputError` if its folder holds any others."""
    manifest = read_manifest(location)
    if manifest is None:
        return []
    keys = [key for key in location.files() if not _is_incidental(key)]
    nodes = _nodes(location, manifest)
    for key in keys:
        if not _belongs_to(key, nodes) and not checkpoints.is_checkpoint(key):
            raise InputError(
                f"{location} also holds {key}, which is no part of the store, so nothing is "
                "overwritten; move it away"
            )
    return keys


def remove_store(location: Location) -> None:
    """Remove a store's files. If this is killed, what is left is still known as a store."""
    for key in sorted(store_files(location), key=_turn_to_go):
        location.delete(key)
    # A file manager's litter would keep the store's inner folders from being empty.
    for key in location.files():
        folder, _, name = key.rpartition("/")
        if folder and not folder.startswith(".") and is_litter(name):
            location.delete(key)
    location.prune()


def _is_incidental(key: str) -> bool:
    """Whether a file is a lock or litter: no part of the store, and nothing of the user's."""
    return key.startswith(f"{lock.FOLDER}/") or any(map(is_litter, key.split("/")))


def _nodes(location: Location, manifest: Manifest) -> set[str]:
    """The paths of a store's groups and arrays, with those of the stores inside an estimate."""
    nodes = set(Layout(location, manifest).nodes())
    if not manifest.multilevel:
        return nodes
    for level in range(len(manifest.study.levels)):
        term = term_location(location, level)
        term_manifest = read_manifest(term)
        if term_manifest is not None:
            for node in Layout(term, term_manifest).nodes():
                nodes.add(f"{term.name}/{node}".rstrip("/"))
    return nodes


def _belongs_to(key: str, nodes: set[str]) -> bool:
    """Whether a file is the description or a chunk of one of these groups and arrays."""
    parts = key.split("/")
    for depth in range(len(parts)):
        node = "/".join(parts[:depth])
        if node in nodes and _ZARR_FILE.fullmatch("/".join(parts[depth:])):
            return True
    return False


def _turn_to_go(key: str) -> tuple[bool, bool, int]:
    """Chunks go first, then the descriptions from the deepest up, and the store's own last."""
    is_root = key == "zarr.json"
    is_description = key.endswith("zarr.json")
    return is_root, is_description, -key.count("/")
