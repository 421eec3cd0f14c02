"""Checks the stops of a path on the full operator, and keeps what is reported of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from branchpoint.reduced.following import padded_vectors
from branchpoint.reduced.petermann import is_a_norm, is_linear, petermann_factor
from branchpoint.reduced.subspace import Subspace
from branchpoint.results.sweep import VectorBlock
from branchpoint.runtime.parallel import joined, on_root
from branchpoint.runtime.stack import MPI
from branchpoint.search.branches.events import Events
from branchpoint.search.branches.stops import Stop
from branchpoint.solvers.eigensolver import relative_images
from branchpoint.solvers.krylov import Eigenpairs

# Full-size vectors are handled in blocks of about so many entries, which stay in the cache.
_BLOCK_ENTRIES = 2**19
_FEWEST_COLUMNS = 12
# The stored vectors are compressed to this relative error.
_COMPRESSION = 1e-9


@dataclass
class FollowedBranches:
    """The arrays have a row for each value and a column for each branch, and are NaN where it was not followed.

    `rates` has the parameters on a first axis. `left_vectors` are those of the last stop, where they were asked for.
    `ending` is empty if the path was followed to its end, and else says why not.
    """

    eigenvalues: np.ndarray
    errors: np.ndarray
    backward_errors: np.ndarray
    petermann: np.ndarray
    rates: np.ndarray
    is_defective: np.ndarray
    blocks: list[VectorBlock] = field(default_factory=list)
    left_vectors: np.ndarray | None = None
    events: Events = field(default_factory=Events)
    ending: str = ""

    @classmethod
    def empty(cls, values: int, branches: int, parameters: int) -> "FollowedBranches":
        missing = complex(np.nan, np.nan)
        errors, backward_errors, petermann = np.full((3, values, branches), np.nan)
        rates = np.full((parameters, values, branches), missing)
        eigenvalues = np.full((values, branches), missing)
        return cls(eigenvalues, errors, backward_errors, petermann, rates, np.zeros((values, branches), bool))


def _slices(subspace: Subspace, count: int) -> list[slice]:
    width = max(_FEWEST_COLUMNS, _BLOCK_ENTRIES * subspace.comm.size // subspace.operator.size)
    return [slice(first, first + width) for first in range(0, count, width)]


def check_and_keep(subspace: Subspace, stops: Sequence[Stop], found: FollowedBranches) -> None:
    """Enter these stops, whose coordinates belong to the present basis, in what was `found`. Collective."""
    if not stops:
        return
    rows = np.concatenate([np.full(len(stop.columns), stop.index) for stop in stops])
    columns = np.concatenate([stop.columns for stop in stops])
    right = padded_vectors([stop.right for stop in stops], subspace.size)
    found.eigenvalues[rows, columns] = np.concatenate([stop.eigenvalues for stop in stops])
    found.errors[rows, columns] = np.concatenate([stop.errors for stop in stops])
    found.rates[:, rows, columns] = np.hstack([stop.rates for stop in stops])
    found.is_defective[rows, columns] = [bases is None for stop in stops for bases in stop.bases]
    found.backward_errors[rows, columns] = _backward_errors(subspace, stops, right)
    if is_linear(subspace.operator):
        found.petermann[rows, columns] = _petermann_factors(subspace, stops)
    found.blocks.append(_compressed(subspace, rows, columns, right))


def _backward_errors(subspace: Subspace, stops: Sequence[Stop], right: np.ndarray) -> np.ndarray:
    """Return ‖L x‖ over the size of L's terms and of x. Those include the change of L over the spread."""
    factors = np.vstack([stop.factors for stop in stops]).T
    sizes = np.vstack([stop.sizes + subspace.spread * np.abs(stop.in_lambda) for stop in stops]).T
    errors = []
    for part in _slices(subspace, right.shape[1]):
        pairs = Eigenpairs(np.zeros(0), subspace.lift(right[:, part]))
        errors.append(relative_images(subspace.operator, factors[:, part], pairs, sizes[:, part]))
    return np.concatenate(errors)


def _grams(subspace: Subspace, term: int) -> tuple[np.ndarray, np.ndarray]:
    """Return VᴴAⱼV and WᴴAⱼW in the problem's own units. With W = V and even scales, the model has them already."""
    operator = subspace.operator
    ratios = operator.scale_ratios
    if subspace.is_galerkin and subspace.comm.allreduce(bool((ratios == 1).all()), MPI.LAND):
        return (subspace.model.matrices[term],) * 2
    identity = np.eye(subspace.size, dtype=complex)
    parts = [identity[:, part] for part in _slices(subspace, subspace.size)]
    of_right = [subspace.project(operator.times(term, subspace.lift(each)) / ratios) for each in parts]
    of_left = [subspace.project_left(operator.times(term, subspace.lift_left(each).conj() * ratios)) for each in parts]
    return np.hstack(of_right), np.hstack(of_left)


def _petermann_factors(subspace: Subspace, stops: Sequence[Stop]) -> np.ndarray:
    """The Gram matrices of V and of W̄ give every factor at no further full-size cost."""
    terms = np.flatnonzero(np.any([stop.in_lambda[0] for stop in stops], axis=0)).tolist()
    of_right, of_left = np.array([_grams(subspace, term) for term in terms]).swapaxes(0, 1)

    def factors() -> np.ndarray:
        verdicts: dict[bytes, bool] = {}
        found = []
        for stop in stops:
            weights = stop.in_lambda[0, terms]
            right, left = (np.tensordot(weights, grams, 1) for grams in (of_right, of_left))
            if weights.tobytes() not in verdicts:
                verdicts[weights.tobytes()] = is_a_norm(right)
            for bases in stop.bases:
                if not verdicts[weights.tobytes()] or bases is None:
                    found.append(np.inf if verdicts[weights.tobytes()] else np.nan)
                    continue
                x, y = (padded_vectors([each], subspace.size) for each in bases)
                found.append(petermann_factor(x.conj().T @ right @ x, y.T @ left @ y.conj()))
        return np.array(found)

    return on_root(subspace.comm, factors)


def _compressed(subspace: Subspace, rows: np.ndarray, columns: np.ndarray, right: np.ndarray) -> VectorBlock:
    """Keep the vectors as combinations of a few, since all of them might not fit in memory."""

    def spanning() -> np.ndarray:
        outer, sizes, _ = np.linalg.svd(right / np.linalg.norm(right, axis=0), full_matrices=False)
        return outer if subspace.is_whole else outer[:, sizes > _COMPRESSION]

    span = on_root(subspace.comm, spanning)
    parts = _slices(subspace, span.shape[1])
    basis = np.zeros((0, 0), complex)
    for part in parts:
        fields = joined(subspace.comm, subspace.operator.fields(subspace.lift(span[:, part])))
        basis = basis if basis.size else np.empty((len(fields), span.shape[1]), complex, order="F")
        basis[:, part] = fields
    return VectorBlock(rows=rows, columns=columns, basis=basis, coordinates=span.conj().T @ right)
