"""How much of a store is done, and what is damaged."""

from dataclasses import dataclass

from tfspde.pipeline.analysis.results import assess, blank_estimate, over_grid
from tfspde.pipeline.analysis.summary import MAX_LISTED, Summary, total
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
    layout = selection.layout
    if layout.manifest.multilevel:
        return _multilevel_status(selection)
    summaries = summaries_of(selection)
    whole = total(summaries)
    damaged = (*whole.damaged_files, *_other_damage(layout, summaries)[:MAX_LISTED])

    lines = [str(layout.location)]
    for case, summary in zip(selection.study.cases, summaries, strict=True):
        lines.append(f"  {selection.study.describe(case)}: {_progress_text(summary)}")
    lines += [f"  damaged: {name}" for name in damaged]
    if damaged or whole.missing:
        state = "damaged" if damaged else "unfinished"
        lines.append(f"{state}: run the same command again to mend it")
    else:
        lines.append("complete")
    return Status(whole.present, whole.missing, whole.blown_up, damaged, "\n".join(lines))


def _other_damage(layout: Layout, summaries: list[Summary]) -> list[str]:
    """Of the files that hold no trajectories. Results must be there once all trajectories are."""
    study = layout.manifest.study
    named = []
    if len(summaries) == len(study.cases) and not total(summaries).missing:
        diagnostics = layout.manifest.diagnostics or [None] * len(summaries)
        with_diagnostics = zip(summaries, diagnostics, strict=True)
        summaries = [summary + Summary(diagnostics=each) for summary, each in with_diagnostics]
        named = assess(study, summaries).named
    return layout.damage(over_grid(study, result_dimensions(study.observables), named))


def _progress_text(summary: Summary) -> str:
    text = f"{summary.present} of {summary.present + summary.missing} trajectories"
    if summary.damaged:
        text += f", {summary.damaged} damaged file(s)"
    if summary.blown_up:
        text += f", {summary.blown_up} blew up"
    return text


def _multilevel_status(selection: Selection) -> Status:
    layout = selection.layout
    terms = []
    for level in range(len(selection.study.levels)):
        place = term_location(layout.location, level)
        if manifest := read_manifest(place):
            term = Selection(Layout(place, manifest), manifest.study, True, selection.client)
            terms.append(status_of(term))
        else:
            terms.append(Status(0, 1, 0, (), f"{place}\nnot started"))

    damaged = layout.damage(blank_estimate(layout.manifest.study))[:MAX_LISTED]
    lines = [term.text for term in terms] + [f"damaged: {name}" for name in damaged]
    return Status(
        done=sum(term.done for term in terms),
        missing=sum(term.missing for term in terms),
        blown_up=sum(term.blown_up for term in terms),
        damaged=(*damaged, *(name for term in terms for name in term.damaged)),
        text="\n".join(lines),
    )
