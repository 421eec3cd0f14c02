"""Lists of values, as they stand or from their ends."""

from collections.abc import Mapping
from typing import Any, TypeGuard

import numpy as np

from branchpoint import limits
from branchpoint.errors import InputError, match_keys, match_name
from branchpoint.problem.parsing import parse_complex, parse_real

_REQUIRED = ("from", "to", "count")
_OF_A_CIRCLE = ("centre", "radius", "count")


def is_sweep(given: object) -> TypeGuard[Mapping[str, Any]]:
    return isinstance(given, Mapping) and any(str(key).lower() in _REQUIRED for key in given)


def read_values(given: object, where: str) -> list[Any]:
    """A list as it stands, or from { from = 50, to = 5000, count = 20, spacing = "log" }."""
    given = np.atleast_1d(given) if isinstance(given, np.ndarray) else given
    if isinstance(given, list | tuple | range | np.ndarray) and len(given):
        return given.tolist() if isinstance(given, np.ndarray) else list(given)
    if not is_sweep(given):
        raise InputError(f"{where} needs a list of values, or a table like {{ from = 1, to = 2, count = 5 }}.")
    sweep = match_keys(given, (*_REQUIRED, "spacing"), f"key of {where}")
    if missing := [key for key in _REQUIRED if key not in sweep]:
        raise InputError(f"The key {where}.{missing[0]} is missing. Add it.")
    first, last, count = (parse_real(sweep[key], f"{where}.{key}") for key in _REQUIRED)
    count = limits.whole_number(f"{where}.count", int(count) if count.is_integer() else count, 1, limits.STUDY_CASES)
    if match_name(str(sweep.get("spacing", "linear")), ("linear", "log"), "spacing") == "linear":
        return np.linspace(first, last, count).tolist()
    return np.geomspace(limits.positive(f"{where}.from", first), limits.positive(f"{where}.to", last), count).tolist()


def read_complex_values(given: object, where: str) -> np.ndarray:
    """As `read_values`; or the closed path round a circle, from { centre = "1+2j", radius = 0.1, count = 32 }."""
    if not isinstance(given, Mapping) or "radius" not in (str(key).lower() for key in given):
        return np.array([parse_complex(value, where) for value in read_values(given, where)], complex)
    circle = match_keys(given, _OF_A_CIRCLE, f"key of {where}", {"center": "centre"})
    if missing := [key for key in _OF_A_CIRCLE if key not in circle]:
        raise InputError(f"The key {where}.{missing[0]} is missing. Add it.")
    radius = limits.positive(f"{where}.radius", parse_real(circle["radius"], f"{where}.radius"))
    count = limits.whole_number(f"{where}.count", circle["count"], 3, limits.STUDY_CASES)
    turns = np.arange(count + 1) % count / count
    return parse_complex(circle["centre"], f"{where}.centre") + radius * np.exp(2j * np.pi * turns)
