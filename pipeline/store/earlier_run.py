"""The store that a run goes on from: its final states, and what the new store keeps of it."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from tfspde.pipeline.errors import IncompleteStoreError, InputError
from tfspde.pipeline.store.chunks import FINAL_STATE, first_entries
from tfspde.pipeline.store.layout import Layout
from tfspde.pipeline.store.location import Location, storage_errors
from tfspde.pipeline.store.manifest import Manifest, read_manifest, stored_study
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import StudyCase, study_cases
from tfspde.pipeline.study.start import EarlierRun, has_memory
from tfspde.spde.arrays import Floats
from tfspde.spde.model.observables.paths import of_paths


def earlier_run(location: Location, manifest: Manifest) -> EarlierRun:
    """The run in a store, for another to go on from."""
    study = manifest.study
    before = study.earlier_run
    problems = [study_case.problem for study_case in study_cases(study)]
    storage = manifest.storage()
    storage.pop("earlier_runs", None)
    description = {
        "store": str(location),
        "identity": manifest.identity,
        "leg": before.leg + 1 if before else 1,
        "random": [not problem.equation.deterministic for problem in problems],
        "study": manifest.study_text(),
        "storage": storage,
    }
    if before:
        description["followed_since"] = list(map(_followed_since, study_cases(study)))
    # White noise needs nothing of the runs before the last, however long the chain grows.
    needs_all = any(map(has_memory, problems))
    earlier = before.descriptions if before and needs_all else ()
    # As they will be read back, so that a store that is opened has the same.
    descriptions = (*earlier, json.loads(json.dumps(description)))
    return _run_of(study, descriptions, location)


def _followed_since(study_case: StudyCase) -> dict[str, float]:
    since = study_case.problem.followed_since
    return {name: since[each] for name, each in of_paths(study_case.observables).items()}


def described_run(descriptions: Sequence[dict[str, Any]], home: Location) -> EarlierRun | None:
    """The last run of a chain, from what the store at `home` keeps of it."""
    run = None
    for count, description in enumerate(descriptions, 1):
        # All runs of a chain have one eigenbasis, so that of `home` serves.
        study = stored_study(description["study"], description["storage"], home, run)
        run = _run_of(study, tuple(descriptions[:count]), description["store"])
    return run


def _run_of(
    study: Study, descriptions: tuple[dict[str, Any], ...], store: Location | str
) -> EarlierRun:
    description = descriptions[-1]
    storage = description["storage"]
    cases = len(study.cases)
    end = StoredEnd(store, description["identity"])
    trajectories = np.broadcast_to(storage["trajectories"], cases).tolist()
    noise_methods = storage.get("noise_methods") or ["" for _ in range(cases)]
    followed_since = description.get("followed_since") or [{} for _ in range(cases)]
    return EarlierRun(
        study=study,
        leg=description["leg"],
        store=description["store"],
        identity=description["identity"],
        trajectories=tuple(trajectories),
        random=tuple(description["random"]),
        noise_methods=tuple(noise_methods),
        final_states=end.states,
        final_values=end.rows,
        followed_since=tuple(followed_since),
        descriptions=descriptions,
    )


class StoredEnd:
    """Reads a run's final states and observables, if its store is still the same.

    It holds the last chunk of each array.
    """

    def __init__(self, store: Location | str, identity: str) -> None:
        self._store = store
        self._identity = identity
        self._layout: Layout | None = None
        self._chunks: dict[tuple[int, str], tuple[tuple[int, int], Floats]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredEnd, (self._store, self._identity)

    def states(self, case: int, level: int, trajectories: Sequence[int]) -> Floats:
        states = self.rows(FINAL_STATE, case, level, trajectories)
        blown = np.isinf(first_entries(states))
        if blown.any():
            raise InputError(
                f"start_from: trajectory {trajectories[int(blown.argmax())]} of {self._store} "
                "blew up, so it has no state to go on from"
            )
        return states

    def rows(self, name: str, case: int, level: int, trajectories: Sequence[int]) -> Floats:
        """Those of these trajectories, in the array of this name."""
        layout = self._opened(case, max(trajectories))
        chunks, places = np.divmod(trajectories, layout.manifest.chunk)
        shape = layout.levels[level][name].shape[len(layout.manifest.study.swept) + 1 :]
        rows = np.empty((len(trajectories), *shape))
        with storage_errors(layout.location):
            for index in np.unique(chunks).tolist():
                inside = chunks == index
                rows[inside] = self._chunk(layout, name, case, level, index)[places[inside]]
        missing = np.isnan(first_entries(rows))
        if missing.any():
            # It may be mended before this is asked again.
            self._chunks = {}
            raise IncompleteStoreError(
                f"start_from: trajectory {trajectories[int(missing.argmax())]} of {self._store} "
                "is missing or damaged; run the study of that store again to complete it"
            )
        return rows

    def _opened(self, case: int, last_trajectory: int) -> Layout:
        layout = self._layout
        if layout is not None and last_trajectory < layout.manifest.targets[case]:
            return layout
        location = self._store if isinstance(self._store, Location) else Location.of(self._store)
        with storage_errors(location):
            manifest = read_manifest(location)
        if manifest is None or manifest.identity != self._identity:
            raise InputError(
                f"this study goes on from a run that is no longer in {location}; give the store's "
                "new place as start_from"
            )
        if last_trajectory >= manifest.targets[case]:
            raise InputError(
                f"trajectory {last_trajectory} cannot go on from {location}, which has "
                f"{manifest.targets[case]}; extend that store first"
            )
        self._chunks = {}
        self._layout = Layout(location, manifest)
        return self._layout

    def _chunk(self, layout: Layout, name: str, case: int, level: int, index: int) -> Floats:
        place, rows = self._chunks.get((level, name), (None, None))
        if rows is None or place != (case, index):
            chunk = layout.chunk(case, index)
            spec = chunk.levels[level][name]
            rows = chunk.read_array(spec)
            if rows is None:
                rows = chunk.blank_array(spec)
            self._chunks[level, name] = (case, index), rows
        return rows
