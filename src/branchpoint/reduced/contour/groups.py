"""From the moments of L⁻¹ to rough eigenvalues, and from those to groups that solve the reduced model to rounding."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from branchpoint.reduced.contour.moments import POWERS, Moments, with_slopes
from branchpoint.reduced.model import InvariantPair, ReducedModel
from branchpoint.reduced.pairs import LostPairError, correct, leading_pair

# Singular values below this share of the integrand's size are errors of the quadrature.
_NOISE = 2e-11
# Eigenvalues just outside the contour show in the moments too, and need room: this many, and as many again as inside.
_ROOM = 12
_MOST_BLOCKS = POWERS // 2
_BLOCKS = 3, _MOST_BLOCKS
# Inverse iteration runs this share of the square beside the eigenvalue, where L is not quite singular.
_BESIDE = 1e-9 * np.exp(0.9j)
_NEWTON_STEPS = 8
# After a step this small the vectors are right to rounding. One below the second that does not fall is rounding.
_CONVERGED, _STAGNANT = 1e-8, 1e-5
# Newton's method may move an eigenvalue by this share of its distance from the next.
_LARGEST_MOVE = 0.4
# Linked eigenvalues that span more than this share of the half-width are a row of distinct ones, for smaller squares.
_WIDEST_GROUP = 0.3


@dataclass(frozen=True)
class Group:
    """One eigenvalue, or several that lie close together.

    `left` is the Y in L⁻¹ = X (λ − S)⁻¹ Yᵀ + a regular part, of shape (r, m).
    """

    pair: InvariantPair
    left: np.ndarray
    eigenvalues: np.ndarray

    def diagonalised(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The eigenvalues, with their right and left vectors."""
        if self.pair.size == 1:
            return self.eigenvalues, self.pair.vectors, self.left
        mean = self.pair.mean
        offsets, left, right = scipy.linalg.eig(self.pair.matrix - mean * np.eye(self.pair.size), left=True)
        return mean + offsets, self.pair.vectors @ right, self.left @ left.conj()


def is_crowded(count: float, size: int) -> bool:
    """Whether the moments of a model of this size have no room for so many eigenvalues."""
    return count > 0.6 * _MOST_BLOCKS * size


def realised(moments: Moments) -> InvariantPair:
    """Return X and a triangular S from the moments Mₖ = X Sᵏ Yᵀ, in the square's units (Beyn 2012, section 5).

    A block Hankel matrix of the moments is factorised by its singular values. Eigenvalues that share their vectors, as
    a delay's do, take more blocks.
    """
    size = moments.of_inverse.shape[1]
    room = 2 * round(abs(moments.of_trace[0])) + _ROOM
    for blocks in _BLOCKS:
        width = min(size, -(-2 * room // blocks))
        if blocks * width >= room or blocks == _MOST_BLOCKS:
            pair = _from_hankel(moments, blocks, width)
            if moments.are_explained_by(np.diag(pair.matrix)):
                break
    return pair


def _from_hankel(moments: Moments, blocks: int, width: int) -> InvariantPair:
    """With H₀ = UΣVᴴ and H₁ the shifted Hankel matrix, S = Σ^(−1/2) UᴴH₁V Σ^(−1/2). Moments are sketched to `width`."""
    size = moments.of_inverse.shape[1]
    tall, square = moments.of_inverse, moments.of_inverse
    if width < size:
        first, second = np.random.default_rng(0).standard_normal((2, size, width)) / np.sqrt(size)
        tall = tall[: 2 * blocks] @ first
        square = second.T @ tall
    indices = np.add.outer(np.arange(blocks), np.arange(blocks))
    hankel, shifted = (square[indices + lag].swapaxes(1, 2).reshape(blocks * width, -1) for lag in (0, 1))
    left, sizes, right = np.linalg.svd(hankel)
    rank = int((sizes > _NOISE * moments.size * width / size).sum())
    if not rank:
        return InvariantPair(np.zeros((size, 0), complex), np.zeros((0, 0), complex))
    scales = sizes[:rank] ** -0.5
    left = left[:, :rank].conj().T * scales[:, None]
    right = right[:rank].conj().T * scales
    triangle, rotation = scipy.linalg.schur(left @ shifted @ right, output="complex")
    return InvariantPair(np.hstack(list(tall[:blocks])) @ right @ rotation, triangle)


def confirmed(
    model: ReducedModel, values: np.ndarray, rough: InvariantPair, wanted: np.ndarray, half: float, link: float
) -> list[Group]:
    """Converge the `wanted` eigenvalues of a rough triangular pair by Newton's method. Spurious ones drop out.

    Eigenvalues within `link` of each other are converged as one group. `half` is the square's half-width.
    """
    eigenvalues = np.diag(rough.matrix)
    gaps = np.abs(eigenvalues[:, None] - eigenvalues)
    is_alone = (gaps <= link).sum(axis=1) == 1
    groups = []
    if (wanted & ~is_alone).any():
        labels = connected_components(gaps <= link)[1]
        for label in np.unique(labels[wanted & ~is_alone]):
            members = labels == label
            if gaps[np.ix_(members, members)].max() > _WIDEST_GROUP * half:
                continue
            allowed = _LARGEST_MOVE * gaps[members][:, ~members].min(initial=half)
            groups += _cluster(model, values, leading_pair(rough, np.flatnonzero(members)), allowed)
    if len(alone := np.flatnonzero(wanted & is_alone)):
        allowed = _LARGEST_MOVE * np.where(gaps > 0, gaps, half)[alone].min(axis=1)
        groups += _simple(model, values, eigenvalues[alone], allowed, half)
    return groups


def _cluster(model: ReducedModel, values: np.ndarray, rough: InvariantPair, allowed: float) -> list[Group]:
    try:
        here = correct(model, rough, values)
    except LostPairError:
        return []
    pair = here.pair
    if abs(pair.mean - rough.mean) > allowed:
        return []
    return [Group(pair, here.linear.left_vectors(), np.linalg.eigvals(pair.matrix))]


def _simple(
    model: ReducedModel, values: np.ndarray, rough: np.ndarray, allowed: np.ndarray, half: float
) -> list[Group]:
    """Converge simple eigenvalues by two-sided Rayleigh quotient iteration, all at once."""
    found = []
    places = rough
    previous = np.full(len(rough), np.inf)
    right = left = np.tile(np.exp(2j * np.pi * np.random.default_rng(0).random((model.size, 1))), (len(rough), 1, 1))
    for _ in range(_NEWTON_STEPS):
        places = places + _BESIDE * half
        factors, slopes = with_slopes(model, values, places, 0.01 * half)
        with np.errstate(all="ignore"):
            matrices, derivatives = model.combined(factors), model.combined(slopes)
            try:
                inverses = np.linalg.inv(matrices)
            except np.linalg.LinAlgError:
                break
            for _ in range(2):
                right = inverses @ (derivatives @ right)
                left = inverses.mT @ (derivatives.mT @ left)
                right, left = (part / np.linalg.norm(part, axis=1, keepdims=True) for part in (right, left))
            left = left / (left.mT @ derivatives @ right)
            steps = (left.mT @ matrices @ right)[:, 0, 0]
        places = places - steps
        lengths = np.abs(steps) / half
        is_near = np.abs(places - rough) <= allowed
        is_done = is_near & ((lengths < _CONVERGED) | (lengths < _STAGNANT) & (lengths > 0.3 * previous))
        found += [
            Group(InvariantPair(right[k], places[None, [k]]), left[k], places[[k]]) for k in np.flatnonzero(is_done)
        ]
        if not (going := is_near & ~is_done).any():
            break
        places, rough, allowed, previous, right, left = (
            part[going] for part in (places, rough, allowed, lengths, right, left)
        )
    return found
