"""Reading TOML as editors save it and as people type or paste it.

Text is only ever made valid by quoting it. What a quoted value means is left to the schema, which
knows the key and can name the cure.
"""

import codecs
import json
import re
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from tfspde.pipeline.errors import InputError, mistakes_in

MAX_BYTES = 2**20
MAX_NESTING = 8
# A file with so many unreadable lines is no study.
_MAX_MISTAKES = 50

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A quoted string, one in curly quotes, a comment, a run of plain text, or any single character.
_PIECE = re.compile(
    r'''(?P<string>"""(?:[^\\]|\\.)*?"""|\'\'\'.*?\'\'\'|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')'''
    r"""|(?P<curly>[“”„‘’][^“”„‘’\n]{0,4000}[“”„‘’])|(?P<comment>\#[^\n]*)"""
    r"""|(?P<other>[^"'“”„‘’\#\[\]{}(),=\n]+|.)""",
    re.DOTALL,
)
# A string whose backslashes are all escapes that TOML knows.
_ESCAPES = re.compile(r'(?:[^\\]|\\["\\nt\n]|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8})*')
_LITERAL = re.compile(r"true|false|[-+]?(?:0|[1-9][0-9]{0,30})(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?")
_DECIMAL_COMMAS = re.compile(r"\[ *[0-9]+,[0-9]+(?: *[,;] +[0-9]+,[0-9]+)+ *\]")
_NEXT_KEY = re.compile(r"[ \t]*[\w-]+[ \t]*=")
# In a list of these, [8,16, 32,64] has no decimal commas.
_KEYS_OF_COUNTS = ("steps", "modes", "m", "n")
_PUNCTUATION = ("[", "]", "{", "}", ",", "=")
_DEPTH_CHANGE = {"[": 1, "{": 1, "]": -1, "}": -1}
_PARENTHESIS_CHANGE = {"(": 1, ")": -1}


class _Statement(NamedTuple):
    line: int
    """The first, counted from 1."""
    pieces: list[str]
    """Without comments, and with each string on one line."""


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
        text = None
    if text is None or "\0" in text:
        raise InputError(f"{path} is not a text file, or is cut short; save it as UTF-8")
    return parse_toml(text)


def read_clean_toml(path: Path) -> dict[str, Any]:
    """The document. Raises `InputError` if any statement cannot be read."""
    document, mistakes = read_toml(path)
    if mistakes:
        raise mistakes_in(str(path), mistakes)
    return document


def parse_toml(text: str) -> tuple[dict[str, Any], list[str]]:
    """As `read_toml`, from text."""
    text = re.sub("\r\n?", "\n", text)
    # Joined files keep their byte order marks, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    valid: dict[int, str] = {}
    mistakes = []
    for line, pieces in _statements(text):
        try:
            statement = _quoted(pieces)
            tomllib.loads(statement)
            valid[line] = statement
        except ValueError as error:
            start = "".join(pieces).strip().partition("\n")[0][:60]
            mistakes.append(f"line {line}, {start!r}: {_reason(error)}")
            if len(mistakes) == _MAX_MISTAKES:
                return {}, mistakes
    return _without_repeats(valid, mistakes), mistakes


def _without_repeats(valid: dict[int, str], mistakes: list[str]) -> dict[str, Any]:
    """The document of statements that are each valid, and are given by their lines."""
    while len(mistakes) < _MAX_MISTAKES:
        try:
            return tomllib.loads("\n".join(valid.values()) + "\n", parse_float=WrittenFloat)
        except tomllib.TOMLDecodeError as error:
            # Every statement is valid and one line long, so this one repeats an earlier one.
            position = re.search(r"at line (\d+)", str(error))
            line = list(valid)[int(position[1]) - 1 if position else -1]
            name = valid.pop(line).partition("=")[0].replace('"', "").strip()
            mistakes.append(f"line {line}: {name} is given twice; keep one")
    return {}


def _reason(error: ValueError) -> str:
    reason = re.sub(r" \(at .*", "", str(error))
    return reason[:1].lower() + reason[1:]


def decoded(data: bytes) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a legacy code page."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if data.count(0) > len(data) // 4:
        # UTF-16 without a mark: every other byte of Latin text is zero.
        zeros_come_second = data[1::2].count(0) > data[::2].count(0)
        return data.decode("utf-16-le" if zeros_come_second else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Comments are dropped, so their code page does not matter. Elsewhere a wrongly guessed
        # letter is no known name, and is reported.
        return data.decode("cp1252", errors="replace").replace("¹", "\ufffd")


def _statements(text: str) -> list[_Statement]:
    statements = [_Statement(1, [])]
    line = 1
    depth = 0
    for match in _PIECE.finditer(text):
        piece = match[0]
        pieces = statements[-1].pieces
        line += piece.count("\n")
        if match["curly"]:
            pieces.append(json.dumps(piece[1:-1], ensure_ascii=False))
        elif match["string"]:
            pieces.append(_one_line(piece))
        elif piece == "\n":
            # A list that was never closed ends at the next key.
            if depth <= 0 or _NEXT_KEY.match(text, match.end()):
                statements.append(_Statement(line, []))
                depth = 0
        elif not match["comment"]:
            depth += _DEPTH_CHANGE.get(piece, 0)
            pieces.append(re.sub(r"\s", " ", piece.replace("\u200b", "")))
    return [statement for statement in statements if "".join(statement.pieces).strip()]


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
    equals = pieces.index("=")
    key = "".join(pieces[:equals]).strip()
    value_pieces = pieces[equals + 1 :]
    value = "".join(value_pieces).strip()
    holds_counts = key.lower().rpartition(".")[2].strip('"') in _KEYS_OF_COUNTS
    # Quoted whole, such a list is refused with the advice to write decimal points.
    has_decimal_commas = _DECIMAL_COMMAS.fullmatch(value) and not holds_counts
    if value.startswith(("[", "{")) and not has_decimal_commas:
        return f"{_key(key)} = {_list_or_table(value_pieces)}"
    return f"{_key(key)} = {_value(value)}"


def _list_or_table(pieces: list[str]) -> str:
    """With each entry quoted. Inside parentheses, a comma belongs to an expression."""
    parts = []
    entry = ""
    parentheses = 0
    depth = 0
    # The added comma ends the last entry, and is taken off again.
    for piece in [*pieces, ","]:
        parentheses += _PARENTHESIS_CHANGE.get(piece, 0)
        if parentheses > 0 or piece not in _PUNCTUATION:
            entry += piece
            continue
        if entry.strip():
            parts.append(_key(entry) if piece == "=" else _value(entry.strip()))
        parts.append(piece)
        entry = ""
        depth += _DEPTH_CHANGE.get(piece, 0)
        if depth > MAX_NESTING:
            raise ValueError(f"lists nest more than {MAX_NESTING} deep")
    if depth or parentheses:
        raise ValueError("a bracket is not closed")
    return "".join(parts[:-1])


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
