"""Writes the manual's list of keys from the table of keys: `python docs/list_keys.py`."""

import json
import re
from pathlib import Path

from tfspde.pipeline.study.keys import KEYS, Key

PAGE = Path(__file__).with_name("study-file.md")
HEADER = "| section | key | default | meaning |\n| --- | --- | --- | --- |\n"


def row(key: Key, *, opens_section: bool) -> str:
    section = f"`[{key.section}]` " if opens_section else ""
    marks = ""
    if key.sweeps:
        marks += " ‡"
    if key.of_fields:
        marks += " †"
    default = key.if_absent if key.default is None else f"`{json.dumps(key.default)}`"
    return f"| {section}| `{key.name}`{marks} | {default} | {key.meaning} |\n"


def with_current_list(page: str) -> str:
    rows = []
    section = None
    for key in KEYS.values():
        rows.append(row(key, opens_section=key.section != section))
        section = key.section
    listed = re.search(re.escape(HEADER) + r"(\|.*\n)*", page)
    assert listed, "the page has no list of keys"
    return page.replace(listed[0], HEADER + "".join(rows))


if __name__ == "__main__":
    PAGE.write_text(with_current_list(PAGE.read_text("utf-8")), encoding="utf-8")
