"""What to say of a name that an expression cannot use."""

import difflib
import re
from collections.abc import Collection

from tfspde.spde.expressions.tree import CONSTANTS

_LAPLACIAN = ("laplace", "lap", "del2", "delta", "nabla", "nabla2")
_DERIVATIVE = ("grad", "gradient", "div", "diff", "derivative", "d_dx", "partial")
_RANDOM = ("random", "rand", "randn", "normal", "uniform", "gauss", "noise")
# As in u_xx, uxy or dudx.
_NOTATIONS = (
    re.compile(r"(?P<field>\w+)_(?P<axes>[xyz]{1,4})"),
    re.compile(r"(?P<field>u)(?P<axes>[xyz]{1,4})"),
    re.compile(r"d(?P<field>\w+?)_?d(?P<axes>[xyz])"),
)


def unknown_name(
    token: str, variables: Collection[str], functions: Collection[str], operators: Collection[str]
) -> str:
    """The message for `token`, in an expression that may use these three kinds of name."""
    word = token.lower()
    hint = _operator_hint(word, variables, operators)
    if word in _RANDOM:
        hint = (
            "an expression is never random: random initial data come from "
            "equation.initial_spectrum, and random forcing from [noise]"
        )
    if hint is None:
        known_words = [*variables, *functions, *operators, *CONSTANTS]
        close = difflib.get_close_matches(word, known_words, n=1)
        hint = f"did you mean {close[0]}?" if close else None
    message = f"{token} is not known ({hint})" if hint else f"{token} is not known"
    message += f"; it may use {', '.join([*variables, *CONSTANTS])}"
    if operators:
        message += f", the operators {', '.join(operators)}"
    return f"{message} and the functions {', '.join(functions)}"


def _operator_hint(word: str, variables: Collection[str], operators: Collection[str]) -> str | None:
    """How to write a derivative that is given in another notation."""
    if not operators:
        return None
    if word in _LAPLACIAN or word.startswith("δ"):
        return "write laplacian(u)"
    if word in _DERIVATIVE:
        return "write a derivative as dx(u)"
    for notation in _NOTATIONS:
        match = notation.fullmatch(word)
        if match and match["field"] in variables:
            derivative = match["field"]
            for axis in match["axes"]:
                derivative = f"d{axis}({derivative})"
            return f"write {derivative}"
    return None
