"""Which eigenvalues matter, in what order, and what to say of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from branchpoint.digits import show_complex
from branchpoint.problem.expression import Expression

type Values = Mapping[str, complex]

# Distances from the target that differ by less than this share are equal, as far as the order of the modes goes.
TIED = 1e-7


def nearest_first(eigenvalues: np.ndarray, target: complex) -> np.ndarray:
    """The indices by distance from the target. Ties go to the larger real part, and then to the larger imaginary one.

    Ties are judged between neighbours, so that the order depends neither on rounding nor on the other eigenvalues.
    """
    distances = np.abs(eigenvalues - target)
    ranks = np.zeros(len(eigenvalues), int)
    for key in (distances, -eigenvalues.real, -eigenvalues.imag):
        order = np.lexsort([key, ranks])
        with np.errstate(invalid="ignore"):
            is_tied = (np.diff(key[order]) <= TIED * distances[order[:-1]]) & (np.diff(ranks[order]) == 0)
        ranks[order[:1]] = 0
        ranks[order[1:]] = np.cumsum(~is_tied)
    return np.lexsort([distances, ranks])


@dataclass(frozen=True)
class RoughSpectrum:
    """A reduced model's `eigenvalues` at an exceptional point, where `multiplicity` of them meet at `point`.

    Each has its error, and `is_resolved` says whether it is a mode at all. A model that `is_coarser` comes from a
    coarser mesh than the point.
    """

    eigenvalues: np.ndarray
    errors: np.ndarray
    is_resolved: np.ndarray
    point: complex
    multiplicity: int
    is_coarser: bool


@dataclass(frozen=True)
class Waves:
    """The axial `wavenumbers` of some modes, and their `group_velocity` if their rates in a frequency are known."""

    wavenumbers: np.ndarray
    group_velocity: np.ndarray | None


@dataclass(frozen=True, kw_only=True)
class Spectrum:
    """All that solvers and searches ask about the physics: which eigenvalues are modes, and in what order.

    Here, modes are numbered by their distance from `centre`. A waveguide overrides the methods, and numbers them by
    attenuation. `units` has the unit of each parameter, and of "lam". `values` are always those of the free parameters.
    """

    centre: complex | None = None
    units: Mapping[str, str] = field(default_factory=dict)

    # Whether the first modes are the ones that matter, and not merely the nearest.
    ranks_by_importance: ClassVar[bool] = False

    @property
    def default_count(self) -> int:
        """How many modes a search looks among, when the caller does not say."""
        return 6

    @property
    def free_wavenumber(self) -> Expression | None:
        """The formula against which group velocities are taken. None if the modes are no waves."""
        return None

    def resolved(self, resolve: Callable[[Expression], Expression]) -> "Spectrum":
        """The same, with its formulas in the free parameters alone."""
        return self

    def reversed(self) -> "Spectrum":
        """The spectrum of −λ, in which a guide's backward waves are the forward ones."""
        return self if self.centre is None else replace(self, centre=-self.centre)

    @property
    def phase_length(self) -> float | None:
        """The length by which λ is multiplied to give a Bloch phase. None unless the modes are Bloch waves."""
        return None

    def waves(self, eigenvalues: np.ndarray, rows: Sequence[Values], rates: Mapping[str, np.ndarray]) -> Waves | None:
        """Describe modes, a row of them for each row of values, from their dλ/dν. None if they are no waves."""
        return None

    def target(self, values: Values) -> complex:
        """The modes of interest are sought near this."""
        return self.centre or 0j

    def disc(self, values: Values) -> tuple[complex, float] | None:
        """The default disc of a region search."""
        return None

    def needed(self, count: int) -> int:
        """How many eigenvalues near the target should hold `count` modes."""
        return count

    def enough(self, eigenvalues: np.ndarray, values: Values, count: int) -> int:
        """How many of the eigenvalues nearest the target settle which the first `count` modes are.

        These are the nearest ones, nearest first. If they do not suffice, the answer exceeds their number.
        """
        return self.needed(count)

    @property
    def has_continuum(self) -> bool:
        """Whether a crowd of eigenvalues that are no modes may lie nearer the target than the modes do."""
        return False

    def in_continuum(self, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        return np.zeros(len(eigenvalues), bool)

    def on_surface(self, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        """Which are true modes, but get no number."""
        return np.zeros(len(eigenvalues), bool)

    def select(self, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        """The indices of the eigenvalues that count as modes, in the order of their numbers."""
        return nearest_first(eigenvalues, self.target(values))

    def ranked_figures(self, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        """The figure by which modes are numbered, the least first."""
        return np.abs(eigenvalues - self.target(values))

    def most_needed(self, count: int) -> int:
        """The number of eigenvalues at which the search for `count` modes is given up."""
        return 4 * self.needed(count)

    def rivals_of(self, modes: np.ndarray, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        """Which eigenvalues rank so nearly as one of the `modes` does that their errors could change the order."""
        return np.zeros(len(eigenvalues), bool)

    @property
    def lists_both_directions(self) -> bool:
        """Whether a wave and its reflection are two eigenvalues, of which only the forward one is a mode."""
        return False

    def is_undamped(self, eigenvalues: np.ndarray, values: Values, errors: np.ndarray | float = 0) -> np.ndarray:
        """Which are waves whose direction only their group velocity tells."""
        return np.zeros(len(eigenvalues), bool)

    def runs_backward(self, eigenvalues: np.ndarray, slownesses: np.ndarray) -> np.ndarray:
        """Which undamped waves carry their energy against their phase. `slownesses` are dλ/dk."""
        return np.zeros(len(eigenvalues), bool)

    def with_vanishing_loss(self, eigenvalues: np.ndarray, values: Values, slownesses: np.ndarray) -> np.ndarray:
        """Undamped eigenvalues as `select` needs them, given their dλ/dk."""
        return eigenvalues

    def with_lossless_symmetry(self, eigenvalues: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Rough eigenvalues of a Hermitian problem, with the symmetry restored that their `errors` broke."""
        return eigenvalues

    def describe(self, eigenvalue: complex, values: Values, *, is_backward: bool = False) -> dict[str, Any]:
        """What a result reports with a mode or a point, beside its eigenvalue."""
        return {}

    def rank_of_point(self, description: Mapping[str, Any]) -> tuple[bool, float]:
        """From what `describe` gave: whether the point is listed last, and a key by which the others are sorted."""
        return False, 0.0

    def least_decay(self, eigenvalues: np.ndarray, values: Values) -> float | None:
        """The attenuation of the least attenuated of these modes, in dB/m. None if the modes are no waves."""
        return None

    def certain_least_decay(self, rough: RoughSpectrum, values: Values) -> float | None:
        """The same from a reduced model, or None if its errors leave that open."""
        return None

    def name_of_first(self, count: int, values: Values) -> str:
        """How a note calls the first `count` modes."""
        return f"the first {count} modes, which are the eigenvalues nearest λ = {show_complex(self.target(values), 4)}"

    def note_on_scope(self, searched: np.ndarray, values: Values, count: int, has_points: bool) -> list[str]:
        """What a search among the default `count` of modes says of the others. `searched` are its eigenvalues."""
        centre = self.target(values)
        return [
            f"Only the {len(searched)} eigenvalues nearest λ = {show_complex(centre, 4)} were searched. At the start "
            f"they lie within {np.abs(searched - centre).max():.3g} of it. For a point that involves any other, raise "
            "`modes` or move `eigenvalues.centre`."
        ]

    def hints(self, corners: Mapping[str, Sequence[complex]]) -> list[str]:
        """Warnings on a start, or on two opposite corners of a box, that look like a slip."""
        return []

    def warn_of_values(self, values: Values) -> None:
        """Warn of values for a built-in model's parameters that look as if in another unit."""
