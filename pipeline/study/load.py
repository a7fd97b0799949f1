"""From a file or a dictionary to a `Study`, listing every mistake at once."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tfspde.pipeline.errors import InputError, mistakes_in
from tfspde.pipeline.study import rules
from tfspde.pipeline.study.keys import KEYS
from tfspde.pipeline.study.mistakes import Mistakes
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.reading import read_study
from tfspde.pipeline.study.schema import gather, override
from tfspde.pipeline.study.start import EarlierRun
from tfspde.pipeline.study.toml import parse_toml, read_toml

StudySource = Study | str | os.PathLike[str] | Mapping[str, Any]


def load_study(source: StudySource, overrides: Mapping[str, Any] | None = None) -> Study:
    """Read and validate a study. `InputError` lists every mistake.

    Args:
        source: A TOML file's path or its text, a dictionary of the same shape, a `Study`, or the
            result of a fit. From Python, `drift` may be a function, and `initial` an array or a
            function.
        overrides: Keys to replace, as in {"noise.hurst": 0.3}. None removes one.

    Returns:
        The `Study`.

    Examples:
        >>> tfspde.load_study(study, {"steps": 64}).kind
        'ensemble'
    """
    if hasattr(source, "data_vars"):
        source = _fitted_study(source)
    if isinstance(source, str) and source.startswith("[") and "\n" in source:
        source = _document_in(source)
    if isinstance(source, Study) and not overrides:
        return source
    if isinstance(source, Study) and source.earlier_run:
        return load_leg(source, overrides, source.start_time, source.earlier_run)
    return load_leg(source, overrides)


def load_leg(
    source: StudySource,
    overrides: Mapping[str, Any] | None,
    start_time: float = 0.0,
    earlier_run: EarlierRun | None = None,
) -> Study:
    """As `load_study`, for a study that starts at this time, from the end of that run."""
    mistakes = Mistakes()
    path = os.fspath(source) if isinstance(source, str | os.PathLike) else None
    written = gather(_document(source, mistakes), mistakes)
    for dotted, value in (overrides or {}).items():
        override(written, dotted, value, mistakes)
    folder = Path(path).parent if path else Path()
    study = read_study(written, folder, mistakes)
    if start_time:
        study = study.replace(start_time=start_time, earlier_run=earlier_run)
    rules.check(study, mistakes)
    if mistakes.messages:
        raise mistakes_in(path or "the study", mistakes.messages)
    return study


def parse_settings(option: str, settings: list[str]) -> dict[str, Any]:
    """The values of a command-line option that takes texts such as "hurst=0.3"."""
    values: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        bare_key = key.rpartition(".")[2]
        document, mistakes = parse_toml(f"{json.dumps(bare_key)} = {text}")
        if not equals or mistakes or len(document) != 1:
            raise InputError(f"{option} {setting}: write KEY=VALUE, as in noise.hurst=0.3")
        if key in values and option == "--where":
            raise InputError(f"{option} names {key} twice; give a list, as in '{key}=[1, 2]'")
        (values[key],) = document.values()
    return values


def _fitted_study(result: Any) -> Study | str:
    """A fit that was read from a file has only the text."""
    study: Study | str | None = result.encoding.get("study") or result.attrs.get("study")
    if not study:
        raise InputError("a Dataset stands for a study only if it is the result of a fit")
    return study


def _document_in(text: str) -> Mapping[str, Any]:
    document, unread_lines = parse_toml(text)
    if unread_lines:
        raise mistakes_in("the study", unread_lines)
    return document


def _document(source: StudySource, mistakes: Mistakes) -> Mapping[str, Any]:
    if isinstance(source, Study):
        return source.to_dict()
    if isinstance(source, Mapping):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a study is a path or a dictionary, not {type(source).__name__}")
    document, unread_lines = read_toml(Path(source))
    mistakes.extend(unread_lines)
    # Each message quotes its line. A key on such a line is not missing as well.
    quoted = " ".join(unread_lines).lower()
    mistakes.refused.update(key for key in KEYS if f"'{key}" in quoted)
    return document
