"""How much of a store is done, and what is damaged."""

from dataclasses import dataclass

from tfspde.pipeline.analysis.results import assess, blank_estimate, over_grid
from tfspde.pipeline.analysis.summary import total
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.execution.selection import Selection, summaries_of
from tfspde.pipeline.store.layout import Layout, term_location
from tfspde.pipeline.store.location import Location, storage_errors
from tfspde.pipeline.store.manifest import read_manifest
from tfspde.pipeline.study.names import result_dimensions


@dataclass(frozen=True)
class Status:
    """Counts of trajectories, over all cases. `damaged` lists files, up to 20 of each kind."""

    done: int
    missing: int
    blown_up: int
    damaged: tuple[str, ...]
    text: str

    @property
    def complete(self) -> bool:
        return not self.missing and not self.damaged

    def __repr__(self) -> str:
        return self.text


def open_layout(location: Location) -> Layout:
    with storage_errors(location):
        manifest = read_manifest(location)
    if manifest is None:
        raise InputError(f"there is no store at {location}")
    return Layout(location, manifest)


def status_of(selection: Selection) -> Status:
    """Reads and verifies every chunk."""
    layout, study = selection.layout, selection.study
    if layout.manifest.multilevel:
        return _multilevel_status(selection)
    summaries = summaries_of(selection)
    whole = total(summaries)
    stored = layout.manifest.study
    finished = not whole.missing and len(summaries) == len(stored.cases)
    figures = assess(stored, summaries)[0] if finished else []
    other = layout.damage(over_grid(stored, result_dimensions(stored.observables), figures))
    lines = [str(layout.location)]
    for case, summary in zip(study.cases, summaries, strict=True):
        due = summary.present + summary.missing
        line = f"  {study.describe(case)}: {summary.present} of {due} trajectories"
        line += f", {summary.damaged} damaged file(s)" if summary.damaged else ""
        lines.append(line + (f", {summary.blown_up} blew up" if summary.blown_up else ""))
    damaged = (*whole.damaged_files, *other[:20])
    lines += [f"  damaged: {name}" for name in damaged]
    verdict = "damaged" if damaged else "unfinished" if whole.missing else "complete"
    lines.append(
        verdict + ("" if verdict == "complete" else ": run the same command again to mend it")
    )
    return Status(whole.present, whole.missing, whole.blown_up, damaged, "\n".join(lines))


def _multilevel_status(selection: Selection) -> Status:
    layout, parts = selection.layout, []
    damaged = tuple(layout.damage(blank_estimate(layout.manifest.study))[:20])
    for level in range(len(selection.study.levels)):
        place = term_location(layout.location, level)
        if manifest := read_manifest(place):
            term = Selection(Layout(place, manifest), manifest.study, True, selection.client)
            parts.append(status_of(term))
        else:
            parts.append(Status(0, 1, 0, (), f"{place}\nnot started"))
    return Status(
        sum(part.done for part in parts),
        sum(part.missing for part in parts),
        sum(part.blown_up for part in parts),
        sum((part.damaged for part in parts), damaged),
        "\n".join([*(part.text for part in parts), *(f"damaged: {name}" for name in damaged)]),
    )
