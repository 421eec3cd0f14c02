"""What a search was asked for, checked."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from branchpoint import limits
from branchpoint.errors import InputError, brief, match_keys
from branchpoint.problem.parsing import parse_complex, parse_real
from branchpoint.problem.spectrum import Spectrum
from branchpoint.results.point import Tile
from branchpoint.runtime.budget import Budget
from branchpoint.verify.state import Goal

DEFAULT_ORDER = 20
DEFAULT_TERMS = 6
DEFAULT_TOLERANCE = 1e-9
TAYLOR_TOLERANCE = 2e-2
_FINEST_ACCURACY, _ROUGHEST_ACCURACY = 1e-10, 0.1
_UNDER_ACCURACY = 100


@dataclass(frozen=True)
class Settings:
    """The checked arguments of a search, as `locate` explains them. `centre` and `radius` are those of
    `eigenvalues`.
    """

    tolerance: float
    terms: int
    modes: int
    order: int = DEFAULT_ORDER
    pair: tuple[int, ...] | None = None
    multiplicity: int = 2
    centre: complex | None = None
    radius: float | None = None
    direction: Mapping[str, complex] | None = None
    budget: Budget = field(default_factory=Budget)
    accuracy: float | None = None
    sensitivity: tuple[str, ...] = ()
    has_default_modes: bool = False

    def __post_init__(self) -> None:
        if not 1e-15 <= limits.positive("tolerance", self.tolerance) < 1:
            raise InputError(f"tolerance = {self.tolerance:g} is out of range. Give a relative error from 1e-15 to 1.")
        limits.whole_number("order", self.order, 3, limits.ORDER)
        limits.whole_number("terms", self.terms, 2, 2 * limits.ORDER)
        limits.whole_number("multiplicity", self.multiplicity, 2, limits.MULTIPLICITY)
        if self.pair is not None and not len(set(self.pair)) == len(self.pair) == self.multiplicity:
            raise InputError(f"pair = {list(self.pair)} must hold {self.multiplicity} different modes, counted from 1.")
        limits.whole_number("modes", self.modes, self.multiplicity, limits.MODES)
        if self.pair and max(self.pair) > self.modes:
            raise InputError(
                f"pair = {list(self.pair)} goes beyond modes = {self.modes}. Raise `modes`, or leave it out."
            )

    @property
    def goal(self) -> Goal:
        return Goal(self.tolerance, self.terms)

    def directions(self, names: tuple[str, ...], scales: np.ndarray) -> np.ndarray:
        """Return a basis of the parameters' space, in columns. The first is the direction of the Puiseux series."""
        if not self.direction:
            return np.diag(scales).astype(complex)
        first = np.array([self.direction.get(name, 0) for name in names], complex)
        if set(self.direction) - set(names) or not first.any():
            raise InputError(f"`direction` must be a nonzero vector in the free parameters: {', '.join(names)}.")
        relative = np.abs(first) / scales
        return np.column_stack([first / relative.max(), np.delete(np.diag(scales), relative.argmax(), axis=1)])


def read_accuracy(given: float | None) -> float | None:
    if given is not None and not _FINEST_ACCURACY <= limits.positive("accuracy", given) <= _ROUGHEST_ACCURACY:
        raise InputError(
            f"accuracy = {given:g} is out of range. Give a relative error from {_FINEST_ACCURACY:g} to "
            f"{_ROUGHEST_ACCURACY:g}, such as 1e-3 for a tenth of a per cent."
        )
    return None if given is None else float(given)


def tolerance_for(given: float | None, accuracy: float | None) -> float:
    """Choose the solver's tolerance. It must be small beside the mesh's error, and need not be smaller than that."""
    if accuracy is None:
        return DEFAULT_TOLERANCE if given is None else given
    return accuracy / _UNDER_ACCURACY if given is None else min(limits.positive("tolerance", given), accuracy / 10)


def read_budget(time_limit: float | None, max_factorizations: int | None = None) -> Budget:
    """Check the limits, and start the clock."""
    return Budget(
        None if time_limit is None else limits.positive("time_limit", time_limit),
        None if max_factorizations is None else limits.whole_number("max_factorizations", max_factorizations, 1, 10**6),
    )


def _table(given: object, keys: tuple[str, ...], label: str, example: str) -> dict[str, object]:
    if not isinstance(given, Mapping):
        raise InputError(f"{label} = {brief(given)} is not a table. Write it like {example}.")
    return match_keys(given, keys, f"key of {label}", {"center": "centre"})


def read_disc(given: object) -> tuple[complex | None, float | None]:
    """Return the centre and the radius of `eigenvalues`, each None if it is not given."""
    if given is None:
        return None, None
    table = _table(given, ("centre", "radius"), "eigenvalues", "{ centre = 0, radius = 50 }")
    centre = parse_complex(table.get("centre", 0), "eigenvalues.centre")
    if "radius" not in table:
        return centre, None
    return centre, limits.positive("eigenvalues.radius", parse_real(table["radius"], "eigenvalues.radius"))


def read_interval(given: object, label: str) -> tuple[float, float]:
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != 2:
        raise InputError(f"{label} = {brief(given)} is not an interval. Give its two ends, as in [-2, 2].")
    low, high = (parse_real(end, label) for end in given)
    if low > high:
        raise InputError(f"{label} = [{low:g}, {high:g}] runs backwards. Give the lower end first.")
    return low, high


def read_box(given: object, label: str) -> Tile:
    example = "{ re = [-2, 2], im = [-1, 1] }"
    table = _table(given, ("re", "im"), label, example)
    if len(table) < 2:
        raise InputError(f"{label} needs both `re` and `im`, as in {example}. For a real parameter use `bounds`.")
    re, im = read_interval(table["re"], f"{label}.re"), read_interval(table["im"], f"{label}.im")
    if re[0] == re[1] and im[0] == im[1]:
        raise InputError(f"{label} is a single point. Give it some width, or use `start`.")
    return Tile(re=re, im=im)


def read_pair(given: Sequence[int] | np.ndarray | None) -> tuple[int, ...] | None:
    if given is None:
        return None
    if not isinstance(given, Iterable) or isinstance(given, str):
        raise InputError(f"pair = {brief(given)} is not a list of modes. Write it like [1, 2].")
    return tuple(limits.whole_number("a mode in `pair`", mode, 1, limits.MODES) for mode in given)


def mode_count(spectrum: Spectrum, pair: Sequence[int] | None, multiplicity: int) -> int:
    """Return how many modes to search among, when the caller does not say."""
    return min(max(spectrum.default_count, multiplicity + 1, *(pair or ())), limits.MODES)
