"""The libraries of the extra `domains`."""

import importlib
from typing import Any


class DomainError(ValueError):
    """A domain that cannot be used, with the reason."""


def library(name: str) -> Any:
    """The module of this name. If it is missing, the error says how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise DomainError(
            f"this needs the package {name}; install tfspde with its extra `domains`, as by "
            "pip install '.[domains]' in a checkout"
        ) from None
