"""Checks of the kind of a public call's arguments, so that a slip gets a short error and no traceback."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from branchpoint.errors import InputError, brief


def as_table(label: str, given: object) -> Mapping[str, Any]:
    """None is an empty table."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"{label} = {brief(given)} is not a table. Give names with their values, as in {{'nu': …}}.")
    return given or {}


def as_list(label: str, given: object) -> list[Any]:
    if not isinstance(given, Iterable) or isinstance(given, str):
        raise InputError(f"{label} = {brief(given)} is not a list. Write it like [1, 2].")
    return list(given)


def as_path(given: object) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{brief(given)} is not a path. Give the name of a file.")
    return Path(given).expanduser()


def require_tables(**arguments: object) -> None:
    """Each of these arguments must be a table, or None."""
    for label, given in arguments.items():
        as_table(label, given)
