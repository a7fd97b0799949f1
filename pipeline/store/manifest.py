"""What a store says about itself, in the attributes of its root group."""

import dataclasses
import functools
import hashlib
import json
import platform
import re
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from tfspde._version import __version__
from tfspde.pipeline import findings
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.store import checkpoints
from tfspde.pipeline.store.basis import basis_description, described_basis
from tfspde.pipeline.store.location import Location
from tfspde.pipeline.store.lock import FOLDER
from tfspde.pipeline.store.storage import PARTIAL
from tfspde.pipeline.study import compatibility
from tfspde.pipeline.study.arrays import GivenArray
from tfspde.pipeline.study.external import GivenFunction
from tfspde.pipeline.study.load import load_leg
from tfspde.pipeline.study.model import Settled, Study
from tfspde.pipeline.study.start import EarlierRun
from tfspde.pipeline.variables import settings_text
from tfspde.spde.analysis.diagnostics import Diagnostics
from tfspde.spde.noise.streams import generators
from tfspde.spde.space.domains.given_mesh import GivenMesh

FORMAT_VERSION = 4
"""The format that is written. All earlier ones are read."""
SAMPLING_VERSION = 1
"""Raise it with any change that gives a seed and an index another trajectory, beyond rounding."""
COPY = "level_0"
"""The group that repeats the root's attributes, in case those are damaged."""

_DESCRIPTION = ("study", "storage", "sampling_version", "versions")
# What decides the trajectories among the entries of `storage`.
_DECIDING = ("axes", "stepping", "stream", "quadrature", "drift_fingerprint")
_PART = re.compile(r"(level|series)_[0-9]+|input|basis")
_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini", ".directory", ".ipynb_checkpoints", ".gitkeep")
_CHECKS = ("warnings", "diagnostics", "unchecked", "unchecked_findings")
_ATTRIBUTES = ("format_version", *_DESCRIPTION, "tfspde_checksum", *_CHECKS, "checks_checksum")
# Where the attributes stand: in the root, in `COPY`, and for an estimate, which has no levels.
_COPIES = ("zarr.json", f"{COPY}/zarr.json", "input/zarr.json")
# Even a damaged zarr.json is known as a store's by this.
_MARK = b"tfspde_checksum"
_DAMAGE = (json.JSONDecodeError, UnicodeError, KeyError, TypeError, RecursionError)


@functools.cache
def sampling_id() -> str:
    """The algorithm's version, and a sample of NumPy's stream, which NumPy may change."""
    normals = next(generators(0, [0])).standard_normal(20_000)
    digest = hashlib.sha256(normals.astype("<f4").tobytes()).hexdigest()
    return f"{SAMPLING_VERSION}-{digest[:8]}"


@functools.cache
def current_versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "numba", "zarr", "dask")
    versions = {"tfspde": __version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in libraries}


class Reading(NamedTuple):
    """The attributes that a manifest was read from."""

    verbatim: dict[str, Any]
    in_newest_format: dict[str, Any]
    """What that manifest would be written as today. While this holds, nothing has changed."""


@dataclass(frozen=True)
class Manifest:
    """A store's description.

    One that was read keeps its format and its wording for as long as it says the same. Any change
    takes it to the newest format, in the one atomic write of the root's attributes.
    """

    study: Study
    chunk: int
    """Trajectories a chunk; 0 for the root of a multilevel estimate, which holds none itself."""
    targets: tuple[int, ...]
    """For each case, the most trajectories that any run has asked for."""
    stepping: bool
    """Whether linear cases are stepped too."""
    sampling: str = dataclasses.field(default_factory=sampling_id)
    versions: dict[str, str] = dataclasses.field(default_factory=current_versions)
    fingerprint: tuple[float, ...] = ()
    """Of a Python drift."""
    diagnostics: tuple[Diagnostics, ...] = ()
    """For each case, once a run has finished."""
    findings: tuple[Finding, ...] = ()
    """The warnings about the stored results."""
    basis_above: bool = False
    """Whether it uses the basis of the store that it lies in, as the terms of an estimate do."""
    noise_methods: tuple[str, ...] = ()
    """For each case, the name of its sampler; "" where that is not known yet."""
    unchecked: tuple[Finding, ...] = ()
    """What the checks could not measure, and why."""
    reading: Reading | None = dataclasses.field(default=None, compare=False, repr=False)

    @functools.cached_property
    def format_version(self) -> int:
        return int(self.attributes()["format_version"])

    @property
    def multilevel(self) -> bool:
        return self.chunk == 0

    def has_result(self, name: str) -> bool:
        """Whether a store of this format has the result of that name."""
        return compatibility.has_result(
            self.format_version, name, self.study.observable_keys, multilevel=self.multilevel
        )

    def attributes(self) -> dict[str, Any]:
        """Strings and numbers only, so that xarray can pass them on to NetCDF."""
        newest = {"format_version": FORMAT_VERSION} | self._description() | self._checks()
        if self.reading and newest == self.reading.in_newest_format:
            return dict(self.reading.verbatim)
        return newest

    def _description(self) -> dict[str, str]:
        texts = {
            "study": self.study_text(),
            "storage": json.dumps(self.storage()),
            "sampling_version": self.sampling,
            "versions": json.dumps(self.versions),
        }
        return texts | {"tfspde_checksum": _checksum(texts, _DESCRIPTION)}

    def study_text(self) -> str:
        return json.dumps(self.study.to_dict(), default=_described)

    @functools.cached_property
    def identity(self) -> str:
        """Stores that have the same hold the same trajectories, if not as many."""
        study = self.study.replace(trajectories=1, tolerance=None, max_trajectories=None)
        storage = self.storage()
        facts = [storage.get(key) for key in _DECIDING]
        facts.append(study.basis.checksum if study.basis else None)
        facts.append(study.earlier_run.identity if study.earlier_run else None)
        text = json.dumps([study.to_dict(), self.sampling, facts], default=_described)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def storage(self) -> dict[str, Any]:
        equally_long = len(set(self.targets)) == 1
        storage: dict[str, Any] = {
            "axes": self.study.swept,
            "chunk": self.chunk,
            "trajectories": self.targets[0] if equally_long else self.targets,
            "stepping": self.stepping,
            "stream": self.study.noise_stream,
        }
        if self.noise_methods:
            storage["noise_methods"] = self.noise_methods
        if self.study.adaptive:
            storage["quadrature"] = "adaptive"
        if self.fingerprint:
            storage["drift_fingerprint"] = self.fingerprint
        if self.study.basis:
            storage["basis"] = basis_description(self.study.basis)
            storage["basis_above"] = self.basis_above
        if self.study.earlier_run:
            storage["start_time"] = self.study.start_time
            storage["earlier_runs"] = self.study.earlier_run.descriptions
        return storage

    def _checks(self) -> dict[str, str]:
        if not (self.diagnostics or self.findings or self.unchecked):
            return {}
        texts = {
            "warnings": findings.to_json(self.findings),
            "diagnostics": json.dumps([each.to_stored() for each in self.diagnostics]),
            "unchecked": unchecked_text(self.unchecked),
            "unchecked_findings": findings.to_json(self.unchecked),
        }
        return texts | {"checks_checksum": _checksum(texts, _CHECKS)}


def unchecked_text(unchecked: Iterable[Finding]) -> str:
    """One line for each thing that was not measured, with its case."""
    lines = []
    for finding in unchecked:
        line = " ".join(finding.message.split())
        if finding.case:
            line += f" (at {settings_text(finding.case)})"
        lines.append(line)
    return "\n".join(lines)


def read_manifest(location: Location) -> Manifest | None:
    """None if nothing is there yet. Raises `InputError` if something else is."""
    _refuse_a_part(location)
    try:
        contents = []
        for key in _COPIES:
            contents.append(location.read(key) or b"")
            manifest = _whole_manifest(contents[-1], location)
            if manifest:
                return manifest
        names = [name for name in location.names() if name not in (FOLDER, checkpoints.FOLDER)]
        strangers = [name for name in names if not is_litter(name)]
    except NotADirectoryError:
        raise InputError(f"{location} is a file, not a tfspde store; it is left as it is") from None
    newest = max(map(_stated_format, contents))
    if newest > FORMAT_VERSION:
        raise InputError(
            f"{location} has format {newest}, and this tfspde reads up to {FORMAT_VERSION}; upgrade"
        )
    if any(_MARK in content for content in contents):
        raise InputError(f"the description in {location}/zarr.json is damaged, and so is its copy")
    if strangers:
        raise InputError(
            f"{location} is not a tfspde store (it holds {strangers[0]}); it is left as it is"
        )
    return None


def _refuse_a_part(location: Location) -> None:
    folder_name = location.address.rpartition("/")[2]
    if _PART.fullmatch(folder_name) and _MARK in (location.parent.read("zarr.json") or b""):
        raise InputError(f"{location} is only a part of a store; give {location.parent}")


def _whole_manifest(content: bytes, location: Location) -> Manifest | None:
    """From a zarr.json. None if that is damaged, or not of a format that can be read."""
    if not 1 <= _stated_format(content) <= FORMAT_VERSION:
        return None
    try:
        attributes = json.loads(content)["attributes"]
        description_whole = attributes["tfspde_checksum"] == _checksum(attributes, _DESCRIPTION)
        if description_whole and _checks_whole(attributes):
            return _from_attributes(attributes, location)
    except _DAMAGE:
        pass
    return None


def _stated_format(content: bytes) -> int:
    """Of a zarr.json. 0 if it is not that of a store."""
    try:
        attributes = json.loads(content)["attributes"]
        version = attributes["format_version"]
    except _DAMAGE:
        return 0
    return version if isinstance(version, int) and "tfspde_checksum" in attributes else 0


def is_litter(name: str) -> bool:
    """What a killed run, a file manager or a notebook leaves in a folder."""
    killed = name.startswith("zarr.json.") and name.endswith(PARTIAL)
    return killed or name in _LITTER or name.startswith("._")


def _checks_whole(attributes: dict[str, Any]) -> bool:
    if attributes.keys().isdisjoint([*_CHECKS, "checks_checksum"]):
        return True
    present = tuple(key for key in _CHECKS if key in attributes)
    return bool(attributes["checks_checksum"] == _checksum(attributes, present))


def _checksum(attributes: dict[str, Any], keys: tuple[str, ...]) -> str:
    texts = [attributes[key] for key in keys]
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:16]


def _described(given: GivenArray | GivenFunction | GivenMesh) -> dict[str, Any]:
    """What stands in the stored study for something that is not text."""
    if isinstance(given, GivenMesh):
        return {"mesh": given.name, "digest": given.digest, "bounds": given.bounds}
    kind = "array" if isinstance(given, GivenArray) else "function"
    return {kind: given.name, "digest": given.digest}


def _from_described(table: dict[str, Any]) -> Any:
    """Undoes `_described`. Any other table of the stored study stays as it is."""
    if not isinstance(table.get("digest"), str):
        return table
    if "mesh" in table:
        bounds = tuple(tuple(ends) for ends in table["bounds"])
        return GivenMesh(table["mesh"], table["digest"], bounds)
    if "array" in table:
        return GivenArray(table["array"], table["digest"])
    return GivenFunction(table["function"], table["digest"])


def stored_study(
    text: str, storage: dict[str, Any], location: Location, earlier_run: EarlierRun | None
) -> Study:
    """From the attributes `study` and `storage` of a store, and the run that it goes on from."""
    start_time = storage.get("start_time", 0.0)
    study = load_leg(json.loads(text, object_hook=_from_described), None, start_time, earlier_run)
    basis = None
    if "basis" in storage:
        home = location.parent if storage.get("basis_above") else location
        basis = described_basis(storage["basis"], home)
    stream, adaptive = compatibility.stream_and_quadrature(storage, study)
    settled = Settled(basis, stream, adaptive, start_time, earlier_run)
    return study.replace(swept=tuple(storage["axes"]), settled=settled)


def _from_attributes(stored: dict[str, Any], location: Location) -> Manifest:
    attributes = compatibility.as_in_format_3(stored)
    storage = json.loads(attributes["storage"])
    earlier_run = None
    if "earlier_runs" in storage:
        # That module reads other stores, and so imports this one.
        from tfspde.pipeline.store.earlier_run import described_run

        earlier_run = described_run(storage["earlier_runs"], location)
    study = stored_study(attributes["study"], storage, location, earlier_run)
    targets = np.broadcast_to(storage["trajectories"], len(study.cases))
    measured = json.loads(attributes.get("diagnostics", "[]"))
    manifest = Manifest(
        study=study,
        chunk=int(storage["chunk"]),
        targets=tuple(targets.tolist()),
        stepping=bool(storage["stepping"]),
        sampling=attributes["sampling_version"],
        versions=json.loads(attributes["versions"]),
        fingerprint=tuple(storage.get("drift_fingerprint", ())),
        diagnostics=tuple(Diagnostics.from_stored(each) for each in measured),
        findings=tuple(findings.from_json(attributes.get("warnings", "[]"))),
        basis_above=bool(storage.get("basis_above")),
        noise_methods=tuple(storage.get("noise_methods", ())),
        unchecked=tuple(findings.from_json(attributes.get("unchecked_findings", "[]"))),
    )
    verbatim = {key: stored[key] for key in _ATTRIBUTES if key in stored}
    return dataclasses.replace(manifest, reading=Reading(verbatim, manifest.attributes()))
