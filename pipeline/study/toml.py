"""Reading TOML as editors save it and as people type or paste it.

Text is only ever made valid by quoting it. What a quoted value means is left to the schema, which
knows the key and can name the cure.
"""

import codecs
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from tfspde.pipeline.errors import InputError, mistakes_in

MAX_BYTES = 2**20
MAX_NESTING = 8

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PIECE = re.compile(
    r'''(?P<string>"""(?:[^\\]|\\.)*?"""|\'\'\'.*?\'\'\'|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')'''
    r"""|(?P<curly>[“”„‘’][^“”„‘’\n]{0,4000}[“”„‘’])|(?P<comment>\#[^\n]*)"""
    r"""|(?P<other>[^"'“”„‘’\#\[\]{}(),=\n]+|.)""",
    re.DOTALL,
)
_ESCAPES = re.compile(r'(?:[^\\]|\\["\\nt\n]|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8})*')
_LITERAL = re.compile(r"true|false|[-+]?(?:0|[1-9][0-9]{0,30})(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?")
_DECIMAL_COMMAS = re.compile(r"\[ *[0-9]+,[0-9]+(?: *[,;] +[0-9]+,[0-9]+)+ *\]")


class WrittenFloat(float):
    """A float that remembers its spelling, as 1.000 may mean a thousand."""

    text: str

    def __new__(cls, text: str) -> "WrittenFloat":
        number = super().__new__(cls, text)
        number.text = text
        return number


def read_toml(path: Path) -> tuple[dict[str, Any], list[str]]:
    """The document, without the statements that cannot be read, and a message for each of those."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES} bytes")
    try:
        text = decoded(data)
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path} is not a text file, or is cut short; save it as UTF-8")
    return parse_toml(text)


def read_clean_toml(path: Path) -> dict[str, Any]:
    document, mistakes = read_toml(path)
    if mistakes:
        raise mistakes_in(str(path), mistakes)
    return document


def parse_toml(text: str) -> tuple[dict[str, Any], list[str]]:
    kept, mistakes = [], []
    for line, pieces in _statements(
        re.sub("\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a")
    ):
        try:
            statement = _quoted(pieces)
            tomllib.loads(statement)
            kept.append((line, statement))
        except ValueError as error:
            shown = "".join(pieces).strip().partition("\n")[0][:60]
            mistakes.append(f"line {line}, {shown!r}: {_reason(error)}")
            if len(mistakes) == 50:
                return {}, mistakes
    while len(mistakes) < 50:
        joined = "\n".join(statement for _, statement in kept) + "\n"
        try:
            return tomllib.loads(joined, parse_float=WrittenFloat), mistakes
        except tomllib.TOMLDecodeError as error:
            # Every statement is valid and one line long, so this one repeats an earlier one.
            found = re.search(r"at line (\d+)", str(error))
            line, statement = kept.pop(int(found[1]) - 1 if found else -1)
            name = statement.partition("=")[0].replace('"', "").strip()
            mistakes.append(f"line {line}: {name} is given twice; keep one")
    return {}, mistakes


def _reason(error: ValueError) -> str:
    reason = re.sub(r" \(at .*", "", str(error))
    return reason[:1].lower() + reason[1:]


def decoded(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if data.count(0) > len(data) // 4:
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Comments are dropped, so their code page does not matter. Elsewhere a wrongly guessed
        # letter is no known name, and is reported.
        return data.decode("cp1252", errors="replace").replace("¹", "\ufffd")


def _statements(text: str) -> list[tuple[int, list[str]]]:
    """Each statement's first line and its pieces: without comments, with strings on one line."""
    statements: list[tuple[int, list[str]]] = [(1, [])]
    line, depth = 1, 0
    for match in _PIECE.finditer(text):
        piece, pieces = match[0], statements[-1][1]
        line += piece.count("\n")
        if match["curly"]:
            pieces.append(json.dumps(piece[1:-1], ensure_ascii=False))
        elif match["string"]:
            pieces.append(_one_line(piece))
        elif piece == "\n":
            # A list that was never closed ends at the next key.
            if depth <= 0 or re.compile(r"[ \t]*[\w-]+[ \t]*=").match(text, match.end()):
                statements.append((line, []))
                depth = 0
        elif not match["comment"]:
            depth += (piece in "[{") - (piece in "]}")
            pieces.append(re.sub(r"\s", " ", piece.replace("\u200b", "")))
    return [(line, pieces) for line, pieces in statements if "".join(pieces).strip()]


def _one_line(string: str) -> str:
    if string.startswith('"') and not _ESCAPES.fullmatch(string):
        return json.dumps(string.strip('"'), ensure_ascii=False)  # A Windows path.
    try:
        return json.dumps(tomllib.loads(f"x = {string}")["x"], ensure_ascii=False)
    except tomllib.TOMLDecodeError:
        return string


def _quoted(pieces: list[str]) -> str:
    """The statement with quotes around every bare key, and every bare value that needs them."""
    text = "".join(pieces).strip()
    if "=" not in pieces:
        if not re.fullmatch(r"\[[^\[\]]+\]", text):
            raise ValueError("expected key = value, or a [section]; a comment starts with #")
        return f"[{_key(text[1:-1])}]"
    split = pieces.index("=")
    key, rest = "".join(pieces[:split]).strip(), pieces[split + 1 :]
    whole = "".join(rest).strip()
    counts = key.lower().rpartition(".")[2].strip('"') in ("steps", "modes", "m", "n")
    if not whole.startswith(("[", "{")) or (_DECIMAL_COMMAS.fullmatch(whole) and not counts):
        return f"{_key(key)} = {_value(whole)}"
    parts, run, brackets, depth = [], "", 0, 0
    for piece in [*rest, ","]:
        brackets += (piece == "(") - (piece == ")")
        if brackets > 0 or piece not in ("[", "]", "{", "}", ",", "="):
            run += piece
            continue
        if run.strip():
            parts.append(_key(run) if piece == "=" else _value(run.strip()))
        parts.append(piece)
        run, depth = "", depth + (piece in "[{") - (piece in "]}")
        if depth > MAX_NESTING:
            raise ValueError(f"lists nest more than {MAX_NESTING} deep")
    if depth or brackets:
        raise ValueError("a bracket is not closed")
    return f"{_key(key)} = {''.join(parts[:-1])}"


def _key(text: str) -> str:
    if '"' in text:
        return text
    parts = text.split(".")
    if len(parts) > MAX_NESTING:
        raise ValueError(f"keys nest more than {MAX_NESTING} deep")
    return ".".join(json.dumps(part.strip(), ensure_ascii=False) for part in parts)


def _value(text: str) -> str:
    if not text:
        raise ValueError("the value is missing")
    if '"' in text or "'" in text or _LITERAL.fullmatch(text):
        return text
    return json.dumps(text, ensure_ascii=False)
