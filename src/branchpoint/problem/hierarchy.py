"""A mesh hierarchy: ever finer versions of one problem, through which a search with `accuracy` refines."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from branchpoint.problem.definition import Definition
from branchpoint.problem.fields import NodalField, ToFunctions
from branchpoint.problem.shape import Lengths
from branchpoint.problem.spectrum import Values


@dataclass(frozen=True)
class RefinementGoal:
    """The accuracy that is wanted, and values of the parameters at which the search will look.

    A section `has_ends` if its loss is wanted. The field is then singular where they meet the walls. The meshes are
    made for these `dimensions`, where they differ from the model's. A flat or round duct's field is also singular at
    the `corners` across it, in m, where its lining meets another.
    """

    accuracy: float
    values: Sequence[Values]
    has_ends: bool = False
    dimensions: Lengths = field(default_factory=dict)
    corners: tuple[float, ...] = ()

    def largest(self, name: str, otherwise: float) -> float:
        """Return the largest modulus of a parameter among the values, or `otherwise` if they do not name it."""
        return max(abs(values.get(name, otherwise)) for values in self.values)


@dataclass(frozen=True)
class Size:
    """Of a level: its unknowns, the entries of L, and the dimension of its mesh."""

    unknowns: float
    entries: float
    dimension: int


def size_of(definition: Definition) -> Size:
    """Measure a built level. A problem without Lagrange fields is taken to be 3D, which costs the most. Collective."""
    entries = max(term.matrix.entries() for term in definition.terms)
    return Size(definition.unknowns, max(entries, definition.unknowns), definition.mesh_dimension or 3)


@dataclass(frozen=True)
class EigenvectorPair:
    """A point's whole eigenvectors: a change δL moves it in proportion to leftᵀ δL right."""

    right: np.ndarray
    left: np.ndarray


@dataclass(frozen=True)
class Unfolded:
    """The whole of a mesh of which half was solved. An even vector's whole version is `vector[rows]`."""

    rows: np.ndarray
    patches: tuple[NodalField, ...]
    to_functions: ToFunctions


class Mirror(Protocol):
    """A symmetry by which a mesh hierarchy's levels hold only the even modes. All methods are collective."""

    def odd(self) -> Definition:
        """A rough problem of the modes that are left out."""

    def whole(self) -> "MeshHierarchy": ...

    def unfold(self, level: int, half: Definition) -> Unfolded: ...


class MeshHierarchy:
    """The levels of a problem, counted from 0. All methods are collective, and the caller destroys what they build.

    A search starts at the level `first`; lower ones only show how fast the points converge. However fast that looks, a
    level is never trusted to leave less than `least_ratio` of the error. Levels beyond `last_uniform` are finer only
    where `adapt` found need.
    """

    first = 0
    least_ratio = 0.5
    last = last_uniform = 30
    mirror: Mirror | None = None
    # Whether the levels may mark their materials cell by cell, so that the boundaries move from one to the next.
    may_move_boundaries = False

    def build(self, level: int) -> Definition:
        raise NotImplementedError

    def size(self, level: int) -> Size | None:
        """Return a level's size, where that is known before it is built."""
        return None

    def adapt(self, level: int, definition: Definition, points: Sequence[EigenvectorPair]) -> None:
        """Plan the next level for these points of this one; with none, for any point."""

    def other_walls(self) -> "Walls | None":
        """Return two problems that show the error of the mesh's walls, if those may not be the true ones."""
        return None


@dataclass(frozen=True)
class Walls:
    """Two rough problems that differ only in that the second has the walls that the first's seem to stand for."""

    given: Callable[[], Definition]
    smooth: Callable[[], Definition]
    remedy: str


@dataclass(frozen=True)
class Refinement:
    """How a problem gets its mesh hierarchy, and the `values` that every level is to be given.

    A built-in model can be made `again`, with some of its inputs changed.
    """

    hierarchy: Callable[[RefinementGoal], MeshHierarchy]
    values: Mapping[str, complex] = field(default_factory=dict)
    again: "Callable[..., tuple[Definition, Refinement]] | None" = None


class FunctionHierarchy(MeshHierarchy):
    """A hierarchy that is given by a function of the level."""

    def __init__(self, build: Callable[[int], Definition], least_ratio: float = MeshHierarchy.least_ratio) -> None:
        self._build = build
        self.least_ratio = least_ratio

    def build(self, level: int) -> Definition:
        return self._build(level)
