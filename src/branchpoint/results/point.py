"""The records that a search returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from branchpoint.problem.expression import EIGENVALUE
from branchpoint.problem.fields import NodalField
from branchpoint.series.approximants import PairFunction, Puiseux, Taylor
from branchpoint.series.roots import RootAnalysis, analyse_roots

ON_A_CURVE = "modes meet there along a curve, and not at isolated points"
DISC_SEARCHED = "Eigenvalues were sought within"
TRACK_ENDED = "the point could not be followed further"
# The key, in a point's `acoustics`, of the least attenuated mode's attenuation there.
SLOWEST = "slowest_attenuation_db_per_m"
# A point that does not settle has no estimate. It is shown as if it had this one.
_UNSETTLED = 1e-3


@dataclass(frozen=True, kw_only=True)
class Rates:
    """How fast a point's free `parameters` and its `eigenvalue` change with another parameter."""

    parameters: Mapping[str, complex] = field(metadata={"since": 3})
    eigenvalue: complex


@dataclass(frozen=True, kw_only=True)
class Tolerance:
    """What it does to a point if one dimension is off by `step`, in m.

    Attributes
    ----------
    shifts, shift_errors
        How far each free parameter of the point moves if the dimension grows by the step, and the error of that. They
        are empty for a dimension that was itself searched for.
    eigenvalue_shift
        The farthest that either eigenvalue moves from the merged one, for a step either way.
    attenuation_db_per_m, attenuation_error
        The least attenuation of the two modes for a step either way, and its error, both in dB/m.
    """

    step: float = field(metadata={"since": 4})
    shifts: Mapping[str, complex]
    shift_errors: Mapping[str, float]
    eigenvalue_shift: float
    attenuation_db_per_m: float
    attenuation_error: float


@dataclass(frozen=True, kw_only=True, eq=False)
class ExceptionalPoint:
    """A multiple eigenvalue: defective in `Result.exceptional_points`, and not defective in `Result.crossings`.

    Attributes
    ----------
    parameters, eigenvalue
        ν* by name, and λ*, in the problem's units.
    multiplicity, modes
        How many eigenvalues merge, and their numbers as modes, where those are known.
    error
        The estimated relative error of the parameters, for the discrete problem.
    discretisation_error, settled
        With `accuracy`: the estimated relative error against the continuous problem, and whether finer meshes moved the
        point ever less. Both are None where that was not found out.
    verified, vectors, backward_errors
        Whether the point was checked on the full operator. If so, the columns of `vectors` are its Jordan chain (at a
        crossing, its eigenvectors), and these are their backward errors.
    puiseux, direction
        The Puiseux series of the merging eigenvalues, and the direction in the parameters along which it runs.
    acoustics
        Of a guide: the wavenumber in 1/m and the attenuation in dB/m, among others.
    sensitivities
        The point's derivatives by the name of each other parameter, where they were asked for.
    on_curve
        True if the point is one sample of a whole curve of them, in two real parameters. Otherwise None.
    dimensions, tolerances
        Where a search varied a meshed model's dimensions, or took sensitivities to them: each dimension in m, and what
        an error of 0.1 mm in it does. Otherwise None.

    Examples
    --------
    >>> (point,) = duct_result.exceptional_points
    >>> point.multiplicity, point.verified, point.puiseux.branches
    (2, True, 2)
    """

    parameters: Mapping[str, complex]
    eigenvalue: complex
    multiplicity: int
    error: float
    verified: bool
    puiseux: Puiseux = field(repr=False)
    direction: Mapping[str, complex] = field(repr=False)
    modes: tuple[int, ...] = ()
    backward_errors: tuple[float, ...] = field(default=(), repr=False)
    vectors: np.ndarray | None = field(default=None, repr=False)
    acoustics: Mapping[str, Any] = field(default_factory=dict, repr=False)
    discretisation_error: float | None = field(default=None, metadata={"since": 2})
    settled: bool | None = field(default=None, repr=False, metadata={"since": 2})
    sensitivities: Mapping[str, Rates] | None = field(default=None, repr=False, metadata={"since": 3})
    on_curve: bool | None = field(default=None, repr=False, metadata={"since": 4})
    dimensions: Mapping[str, float] | None = field(default=None, repr=False, metadata={"since": 4})
    tolerances: Mapping[str, Tolerance] | None = field(default=None, repr=False, metadata={"since": 4})
    _patches: tuple[NodalField, ...] | None = field(default=None, repr=False, metadata={"since": 4})
    _margins: Mapping[str, float] | None = field(default=None, repr=False, metadata={"since": 3})

    @property
    def eigenvector(self) -> np.ndarray | None:
        """The eigenvector x₀, scaled so that its largest field value is 1."""
        return None if self.vectors is None else self.vectors[:, 0]

    @property
    def jordan_vector(self) -> np.ndarray | None:
        """x₁ in L x₁ + ∂L/∂λ x₀ = 0; at a crossing, a second eigenvector."""
        return None if self.vectors is None else self.vectors[:, 1]


def with_margins(point: ExceptionalPoint, margins: Mapping[str, float]) -> ExceptionalPoint:
    """Add absolute errors that no relative one implies: of a parameter at zero, or of the eigenvalue on a mesh."""
    known = point._margins or {}
    return replace(point, _margins={**known, **{k: max(v, known.get(k, 0)) for k, v in margins.items()}} or None)


def with_mesh(point: ExceptionalPoint, patches: tuple[NodalField, ...]) -> ExceptionalPoint:
    """Give a point a mesh of its own, in place of its result's."""
    return replace(point, _patches=patches)


def mesh_of(point: ExceptionalPoint, of_result: tuple[NodalField, ...]) -> tuple[NodalField, ...]:
    """Return the mesh on which a point's vectors lie."""
    return point._patches or of_result


def has_slower_mode(point: ExceptionalPoint) -> bool:
    """Whether a mode is known to remain that decays more slowly than those which meet."""
    own = point.acoustics.get("attenuation_db_per_m", 0)
    return abs(point.acoustics.get(SLOWEST, own) - own) > 1e-6 * abs(own) + 1e-9


def total_error(point: ExceptionalPoint) -> float:
    """Return the solver's and the mesh's relative error together, as far as they are known."""
    return point.error + (point.discretisation_error or (_UNSETTLED if point.settled is False else 0.0))


def absolute_errors(point: ExceptionalPoint) -> dict[str, float]:
    """Return the absolute error of each parameter, and of the eigenvalue."""
    relative = total_error(point)
    margins = point._margins or {}
    errors = {name: relative * abs(value) for name, value in point.parameters.items()}
    unmeasured = point.error if point.settled and EIGENVALUE in margins else relative
    errors[EIGENVALUE] = float(np.fmax(unmeasured * abs(point.eigenvalue), point.puiseux.uncertainty[0]))
    return {name: max(error, margins.get(name, 0)) for name, error in errors.items()}


@dataclass(frozen=True, kw_only=True)
class Rejection:
    """A candidate that did not become a point."""

    parameters: Mapping[str, complex]
    eigenvalue: complex
    reason: str


@dataclass(frozen=True, kw_only=True)
class Tile:
    """A rectangle of a region search. `reason` says why it is unresolved, and is empty if it is not.

    In a region of several parameters it is the first one's, and `others` holds those of the rest by name.
    """

    re: tuple[float, float]
    im: tuple[float, float]
    reason: str = ""
    others: "Mapping[str, Tile] | None" = field(default=None, metadata={"since": 3})


@dataclass(frozen=True, kw_only=True)
class PairSeries:
    """The paper's g and h for two modes, about the start."""

    modes: tuple[int, int]
    g: Taylor
    h: Taylor

    @property
    def function(self) -> PairFunction:
        return PairFunction(self.g, self.h)

    def analysis(self, order: int | None = None) -> RootAnalysis:
        return analyse_roots(self.h.scaled[: None if order is None else order + 1])

    def roots(self, order: int | None = None) -> np.ndarray:
        """The roots of h truncated at this order, genuine and spurious, as values of ν."""
        return self.h.centre + self.h.step * self.analysis(order).roots

    @property
    def root_radius(self) -> float:
        """The mean distance of the spurious roots from the start: about the radius of convergence."""
        return self.h.step * self.analysis().radius
