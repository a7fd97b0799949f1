"""What each command does. Imports are local, so that a command loads only what it uses."""

from __future__ import annotations

import re
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tfspde.pipeline.errors import BlowUpError, IncompleteStoreError, InputError, StudyWarning

if TYPE_CHECKING:
    from tfspde.pipeline.execution.compute import Compute
    from tfspde.pipeline.query.store import Store
    from tfspde.pipeline.study.model import Study
    from tfspde.pipeline.variables import Results


def init(options: Namespace) -> None:
    text = Path(__file__).with_name("template.toml").read_text()
    if options.file == "-":
        print(text, end="")
        return
    from tfspde.pipeline.output.files import write_file

    if Path(options.file).exists():
        raise InputError(f"{options.file} exists already; name another file")
    _print(write_file(options.file, text.encode()))


def run(options: Namespace) -> None:
    study = _study(options) if options.start_from is None else _next_leg(options)
    from tfspde.pipeline.analysis.norms import Norm
    from tfspde.pipeline.store.location import Location
    from tfspde.pipeline.workflows.run import describe_run, run_on

    if options.observables and not study.observables:
        raise InputError("--observables: the study has no [observables]")
    Norm.of(study, over_time=options.over_time)
    try:
        with _compute(options) as compute:
            if options.dry_run:
                _print(describe_run(compute, study, Location.of(options.out)))
                return
            results = run_on(compute, study, Location.of(options.out), against=options.against)
    except BlowUpError as error:
        if error._results is not None:
            _print_table(options, error._results)
        raise
    _print_table(options, _over_time(options, results) if options.over_time else results)


def _over_time(options: Namespace, of_the_run: Results) -> Results:
    """The results of the store that a run has just filled. No warning is given twice."""
    from tfspde.pipeline.analysis.rows import findings_of
    from tfspde.pipeline.query.store import open_quietly
    from tfspde.pipeline.variables import Results

    with warnings.catch_warnings():
        for finding in findings_of(of_the_run):
            warnings.filterwarnings("ignore", re.escape(finding.message), StudyWarning)
        return Results.of(open_quietly(options.out).rates(against=options.against, over_time=True))


def exact(options: Namespace) -> None:
    study = _study(options)
    from tfspde.pipeline.workflows.exact import exact_results

    _print_table(options, exact_results(study, options.against, options.norm, options.check))


def estimate(options: Namespace) -> None:
    study = _study(options)
    from tfspde.pipeline.store.location import Location
    from tfspde.pipeline.workflows.estimate import estimate_on

    with _compute(options) as compute:
        location = Location.of(options.out)
        results = estimate_on(compute, study, location, options.tolerance, options.observable)
    _print_table(options, results)


def fit(options: Namespace) -> None:
    from tfspde.pipeline.cli.fit_command import fit_and_write

    _print(fit_and_write(options))


def paper(options: Namespace) -> None:
    from tfspde.pipeline.store.location import Location
    from tfspde.pipeline.workflows.paper import TABLES, paper_on

    with _compute(options) as compute:
        tables = options.table or TABLES
        results = paper_on(compute, Location.of(options.out), tables, options.trajectories)
    _print_table(options, *results.values())


def rates(options: Namespace) -> None:
    from tfspde.pipeline.analysis import rows
    from tfspde.pipeline.variables import Results

    store = _store(options)
    if options.observables and not store.study.observables:
        raise InputError("--observables: the study has no [observables]")
    results = store.rates(
        sobolev=options.sobolev,
        against=options.against,
        norm=options.norm,
        over_time=options.over_time,
    )
    table = Results.of(results)
    _print_table(options, table)
    if any(rows.has_failed(table, case) for case in rows.cases(table)):
        raise BlowUpError("a case whose trajectories blew up has no figures")


def status(options: Namespace) -> None:
    from tfspde.pipeline.execution.selection import Selection
    from tfspde.pipeline.query.integrity import open_layout, status_of
    from tfspde.pipeline.store.location import Location

    layout = open_layout(Location.of(options.store))
    state = status_of(Selection(layout, layout.manifest.study, partial=True, client=None))
    _print(state.text)
    if not state.complete:
        raise IncompleteStoreError(f"{layout.location} is not complete")


def report(options: Namespace) -> None:
    from tfspde.pipeline.output.figures import save_figures
    from tfspde.pipeline.output.report import report as write_report

    store = _store(options)
    path = write_report(store, options.out, against=options.against)
    if options.figures:
        with warnings.catch_warnings(action="ignore", category=StudyWarning):
            save_figures(store, options.figures, options.figure_format, against=options.against)
    _print(path.absolute())


def export(options: Namespace) -> None:
    from tfspde.pipeline.output.export import export as write_fields

    choices = {
        "level": options.level,
        "points": options.points,
        "trajectories": options.trajectory,
        "all": options.all,
        "noise": not options.no_noise,
        "float32": options.float32,
    }
    _print(write_fields(_store(options), options.out, **choices).absolute())


def animate(options: Namespace) -> None:
    from tfspde.pipeline.output import films

    source: Study | Store
    if films.is_study_file(options.source):
        if options.where:
            raise InputError("--where selects from a store; change a study with --set")
        source = _study(Namespace(study=options.source, set=options.set))
    else:
        if options.set:
            raise InputError("--set changes a study; select from a store with --where")
        source = _store(Namespace(store=options.source, **vars(options)))
        for warning in source.warnings:
            warnings.warn(warning, stacklevel=1)
    film = films.animate(
        source,
        options.out,
        field=options.field,
        trajectory=options.trajectory,
        level=options.level,
        limits=options.limits,
        frames=options.frames,
        seconds=options.seconds,
    )
    _print(Path(film).absolute())


def show_warning(message: Any, *details: Any, **more: Any) -> None:
    from tfspde.pipeline.execution.progress import notify

    notify(f"warning: {message}")


def _study(options: Namespace) -> Study:
    from tfspde.pipeline.study.load import load_study, parse_settings

    return load_study(options.study, parse_settings("--set", options.set))


def _next_leg(options: Namespace) -> Study:
    from tfspde.pipeline.store.location import Location
    from tfspde.pipeline.study.load import parse_settings
    from tfspde.pipeline.workflows.start_from import study_to_run

    overrides = parse_settings("--set", options.set)
    return study_to_run(options.study, Location.of(options.out), options.start_from, overrides)


def _store(options: Namespace) -> Store:
    from tfspde.pipeline.query.store import open_quietly
    from tfspde.pipeline.study.load import parse_settings

    wanted = parse_settings("--where", options.where)
    return open_quietly(options.store, partial=options.partial).sel(**wanted)


def _compute(options: Namespace) -> Compute:
    from tfspde.pipeline.execution.compute import Compute

    return Compute(
        workers=options.workers,
        cluster=options.cluster,
        scheduler=options.scheduler,
        dashboard=options.dashboard,
        chunk=options.chunk,
        memory=options.memory,
        stepping=options.stepping,
        progress=not options.quiet,
        overwrite=options.overwrite,
        check=options.check,
    )


def _print_table(options: Namespace, *results: Results) -> None:
    from tfspde.pipeline.output.tables import table_text

    _print(table_text(list(results), options.format, getattr(options, "observables", False)))


def _print(text: object) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(str(text).encode(encoding, "backslashreplace").decode(encoding))
