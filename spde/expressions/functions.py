"""The functions that an expression may use. Their arguments are called a and b.

A function that others can express is one line of `DEFINED`. Any other is a row of `FUNCTIONS`,
and needs a compiled form in `spde/kernels/pointwise.py`. A parameter may have the name of either.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.expressions.parities import EVEN, NO_PARITY, ODD


@dataclass(frozen=True)
class Function:
    evaluate: Callable[..., Any]
    """On NumPy arrays."""
    slope: str | None
    """Its derivative, with a jump counting for nothing. None if it has two arguments."""
    parity: int = NO_PARITY
    kinks: bool = False
    """Whether its derivative jumps or is unbounded somewhere."""
    jumps: bool = False
    bounded: bool = False
    """Whether it has a value everywhere, and that is bounded."""
    arguments: int = 1


def _erf(a: Any) -> Any:
    # Importing SciPy takes longer than a small study does.
    from scipy.special import erf

    return erf(a)


FUNCTIONS = {
    "sin": Function(np.sin, "cos(a)", ODD, bounded=True),
    "cos": Function(np.cos, "-sin(a)", EVEN, bounded=True),
    "tan": Function(np.tan, "1 + tan(a)^2", ODD),
    "asin": Function(np.arcsin, "1/sqrt(1 - a^2)", ODD),
    "acos": Function(np.arccos, "-1/sqrt(1 - a^2)"),
    "atan": Function(np.arctan, "1/(1 + a^2)", ODD, bounded=True),
    "sinh": Function(np.sinh, "cosh(a)", ODD),
    "cosh": Function(np.cosh, "sinh(a)", EVEN),
    "tanh": Function(np.tanh, "1 - tanh(a)^2", ODD, bounded=True),
    "exp": Function(np.exp, "exp(a)"),
    "log": Function(np.log, "1/a"),
    "sqrt": Function(np.sqrt, "0.5/sqrt(a)", kinks=True),
    "abs": Function(np.abs, "sign(a)", EVEN, kinks=True),
    "sign": Function(np.sign, "0", ODD, kinks=True, jumps=True, bounded=True),
    "min": Function(np.minimum, None, kinks=True, arguments=2),
    "max": Function(np.maximum, None, kinks=True, arguments=2),
    "erf": Function(_erf, "2/sqrt(pi) * exp(-a^2)", ODD, bounded=True),
    "floor": Function(np.floor, "0", kinks=True, jumps=True),
}

DEFINED = {
    "ceil": {1: "-floor(-a)"},
    "sech": {1: "1/cosh(a)"},
    "log10": {1: "log(a)/log(10)"},
    "log2": {1: "log(a)/log(2)"},
    "pow": {2: "a^b"},
    "heaviside": {1: "(1 + sign(a))/2", 2: "(a > 0) + b*(a == 0)"},
}
"""For each number of arguments, an expression. It is put in where the function is called."""

COMPARISONS = {
    ">": "max(sign(a - b), 0)",
    "<": "max(sign(b - a), 0)",
    ">=": "1 - (a < b)",
    "<=": "1 - (a > b)",
    "!=": "abs(sign(a - b))",
    "==": "1 - (a != b)",
}

SYNONYMS = {
    "ln": "log",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "minimum": "min",
    "maximum": "max",
    "absolute": "abs",
    "fabs": "abs",
    "power": "pow",
}
