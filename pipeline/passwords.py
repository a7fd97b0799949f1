"""Keeping the password in a URL out of all that is shown or logged."""

import contextlib
import re
import urllib.parse
from collections.abc import Iterator

HIDDEN = "***"

# From scheme://user: to the last @, since a password is often typed with its own @ or / as it is.
# Digits and a / are a port, and pathlib leaves only one slash after the scheme.
_PASSWORD = re.compile(r"[A-Za-z0-9]://?[^:/]*:(?![0-9]+/)(?P<password>.+)@", re.DOTALL)
# A URL's parser cuts at these, and may quote one piece in its complaint.
_DELIMITERS = re.compile(r"[/?#@:\[\]]")


def without_password(url: str) -> str:
    match = _PASSWORD.search(url)
    if match is None:
        return url
    return url[: match.start("password")] + HIDDEN + url[match.end("password") :]


def without_passwords(message: str) -> str:
    """A message that may quote URLs, each of which ends at the next blank."""
    return re.sub(r"\S+", lambda word: without_password(word[0]), message)


@contextlib.contextmanager
def password_hidden(url: str) -> Iterator[None]:
    """Replace an error that shows the URL's password, or has a cause that does.

    The new one is the same kind of `OSError`, `ValueError` or `ImportError`, and else an `OSError`.
    """
    try:
        yield
    except Exception as error:
        pattern = _pattern_of_password(url)
        if pattern is None or not any(map(pattern.search, _texts_of(error))):
            raise
        raise _plain_kind(error)(pattern.sub(HIDDEN, str(error))) from None


def _pattern_of_password(url: str) -> re.Pattern[str] | None:
    """Finds the password however it is quoted, and its pieces, but not inside other words."""
    match = _PASSWORD.search(url)
    if match is None:
        return None
    typed = match["password"]
    forms = {typed, urllib.parse.unquote(typed), urllib.parse.quote(typed, safe="")}
    forms |= set(_DELIMITERS.split(typed)) - {""}
    longest_first = sorted(forms, key=len, reverse=True)
    return re.compile(rf"(?<!\w)(?:{'|'.join(map(re.escape, longest_first))})(?!\w)")


def _texts_of(error: BaseException | None) -> Iterator[str]:
    """All that a traceback could print of an error and of those that led to it."""
    while error is not None:
        yield str(error)
        yield repr(error)
        error = error.__cause__ or error.__context__


def _plain_kind(error: Exception) -> type[Exception]:
    """A built-in class that can stand for the error's, and takes just a message."""
    for kind in type(error).__mro__:
        is_built_in_os_error = kind.__module__ == "builtins" and issubclass(kind, OSError)
        if is_built_in_os_error or kind in (ValueError, ImportError):
            return kind
    return OSError
