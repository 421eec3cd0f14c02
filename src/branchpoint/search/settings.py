"""What a search was asked for, checked."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from branchpoint import limits
from branchpoint.errors import InputError, match_name
from branchpoint.problem.parsing import parse_complex, parse_real
from branchpoint.problem.problem import Problem
from branchpoint.problem.spectrum import Waveguide

DEFAULT_MODES = 6
DEFAULT_BLOCH_MODES = 4
DEFAULT_ORDER = 20
DEFAULT_TERMS = 6
DEFAULT_TOLERANCE = 1e-9
TAYLOR_TOLERANCE = 2e-2


@dataclass(frozen=True)
class Settings:
    tolerance: float
    terms: int
    modes: int
    order: int = DEFAULT_ORDER
    pair: tuple[int, ...] | None = None
    multiplicity: int = 2
    centre: complex | None = None
    radius: float | None = None
    direction: Mapping[str, complex] | None = None
    time_limit: float | None = None
    max_factorizations: int | None = None

    def __post_init__(self) -> None:
        if not 1e-15 <= limits.positive("tolerance", self.tolerance) < 1:
            raise InputError(f"tolerance = {self.tolerance:g} is out of range. Give a relative error from 1e-15 to 1.")
        limits.whole_number("order", self.order, 3, limits.ORDER)
        limits.whole_number("terms", self.terms, 2, 2 * limits.ORDER)
        limits.whole_number("multiplicity", self.multiplicity, 2, limits.MULTIPLICITY)
        if self.pair is not None:
            for mode in self.pair:
                limits.whole_number("a mode in `pair`", mode, 1, limits.MODES)
            if not len(set(self.pair)) == len(self.pair) == self.multiplicity:
                raise InputError(
                    f"pair = {list(self.pair)} must hold {self.multiplicity} different modes, counted from 1."
                )
        limits.whole_number("modes", self.modes, self.multiplicity, limits.MODES)
        if self.pair and max(self.pair) > self.modes:
            raise InputError(
                f"pair = {list(self.pair)} goes beyond modes = {self.modes}. Raise `modes`, or leave it out."
            )
        if self.max_factorizations is not None:
            limits.whole_number("max_factorizations", self.max_factorizations, 1, 10**6)
        if self.time_limit is not None:
            limits.positive("time_limit", self.time_limit)


def _table(given: Any, keys: tuple[str, ...], label: str, example: str) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"{label} = {given!r} is not a table. Write it like {example}.")
    return {
        match_name("centre" if key.lower() == "center" else key, keys, f"key of {label}"): value
        for key, value in given.items()
    }


def read_disc(given: Any) -> tuple[complex | None, float | None]:
    if given is None:
        return None, None
    table = _table(given, ("centre", "radius"), "eigenvalues", "{ centre = 0, radius = 50 }")
    centre = parse_complex(table.get("centre", 0), "eigenvalues.centre")
    if "radius" not in table:
        return centre, None
    return centre, limits.positive("eigenvalues.radius", parse_real(table["radius"], "eigenvalues.radius"))


def read_interval(given: Any, label: str) -> tuple[float, float]:
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != 2:
        raise InputError(f"{label} = {given!r} is not an interval. Give its two ends, as in [-2, 2].")
    low, high = (parse_real(end, label) for end in given)
    if low > high:
        raise InputError(f"{label} = [{low:g}, {high:g}] runs backwards. Give the lower end first.")
    return low, high


def read_box(given: Any, label: str) -> tuple[tuple[float, float], tuple[float, float]]:
    example = "{ re = [-2, 2], im = [-1, 1] }"
    table = _table(given, ("re", "im"), label, example)
    if len(table) < 2:
        raise InputError(f"{label} needs both `re` and `im`, as in {example}. For a real parameter use `bounds`.")
    re, im = read_interval(table["re"], f"{label}.re"), read_interval(table["im"], f"{label}.im")
    if re[0] == re[1] and im[0] == im[1]:
        raise InputError(f"{label} is a single point. Give it some width, or use `start`.")
    return re, im


def mode_count(problem: Problem, pair: Sequence[int] | None, multiplicity: int) -> int:
    """How many modes to search among, when the caller does not say. A Bloch mode costs two eigenvalues."""
    spectrum = problem._spectrum
    usual = DEFAULT_BLOCH_MODES if isinstance(spectrum, Waveguide) and spectrum.direction else DEFAULT_MODES
    asked = [mode for mode in pair or () if isinstance(mode, numbers.Integral)]
    return int(min(max(usual, multiplicity + 1, *asked), limits.MODES))
