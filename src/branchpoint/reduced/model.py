"""The small model VᴴL(λ, ν)V, in plain NumPy."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from branchpoint.problem.weights import Weights

# A shift in this direction from a centre is unlikely to meet an eigenvalue of a real or symmetric problem.
OFF_CENTRE = 0.07 * np.exp(0.9j)
# Eigenvalues this many spreads away are taken as infinite: a singular leading matrix puts them there.
_INFINITE = 1e6
DENSE_UP_TO = 56


@dataclass(frozen=True)
class Pair:
    """An invariant pair: Σ K_k X Sᵏ = 0. Unlike eigenvectors, it stays smooth where eigenvalues of S merge."""

    vectors: np.ndarray
    matrix: np.ndarray

    @property
    def size(self) -> int:
        return len(self.matrix)

    @property
    def mean(self) -> complex:
        return complex(np.trace(self.matrix)) / self.size


@dataclass(frozen=True)
class SmallModel:
    """`matrices[j]` is VᴴAⱼV. `sketches[j]` is ΘTAⱼV, where T is the factorised inverse and Θ a few random rows.

    The sketches give the size of any preconditioned residual, which is about the relative error of its vector,
    with no work at full size. `spread` is the scale of the distances between the eigenvalues of interest.
    """

    weights: Weights
    matrices: np.ndarray
    sketches: np.ndarray
    spread: float

    @property
    def size(self) -> int:
        return self.matrices.shape[1]

    @cached_property
    def degree(self) -> int:
        return self.weights.degree

    def combined(self, table: np.ndarray) -> np.ndarray:
        """Σ table[..., j] VᴴAⱼV."""
        return np.tensordot(table, self.matrices, 1)

    def sketch(self, loads: np.ndarray) -> np.ndarray:
        """ΘT Σ AⱼV loads[..., j, :, :]. Every residual has this form."""
        return (self.sketches @ loads).sum(axis=-3)

    def companion(self, values: np.ndarray, shift: complex) -> tuple[np.ndarray, np.ndarray]:
        """L(shift), and the top rows of the companion matrix whose eigenvalues are spread / (λ − shift)."""
        powers = np.arange(self.degree + 1)
        recentring = np.array(
            [[math.comb(k, i) * shift ** max(k - i, 0) for k in powers.tolist()] for i in powers.tolist()]
        )
        shifted = self.combined((recentring * self.spread ** powers[:, None]) @ self.weights.at(values))
        constant = shifted[..., 0, :, :]
        return constant, -np.linalg.solve(constant, np.concatenate(np.moveaxis(shifted, -3, 0)[1:], axis=-1))

    def square(self, top: np.ndarray) -> np.ndarray:
        lower = np.eye(top.shape[-1] - self.size, top.shape[-1])
        return np.concatenate([top, np.broadcast_to(lower, (*top.shape[:-2], *lower.shape))], axis=-2)

    def decompose(self, values: np.ndarray, centre: complex, count: int | None = None) -> "Decomposition":
        """Of all the eigenvalues; or, roughly and far faster, of `count` near the centre."""
        shift = centre + OFF_CENTRE * self.spread
        top = self.companion(values, shift)[1]
        if count is None or 3 * count > top.shape[1]:
            return Decomposition(self, shift, *scipy.linalg.schur(self.square(top), output="complex"))
        block = self.iterate(top, np.random.default_rng(0).standard_normal((top.shape[1], count)), 6)
        triangle, vectors = scipy.linalg.schur(block.conj().T @ self.advance(top, block), output="complex")
        return Decomposition(self, shift, triangle, block @ vectors)

    def advance(self, top: np.ndarray, block: np.ndarray) -> np.ndarray:
        """The companion matrix times a block."""
        upper = top @ block
        lower = block[..., : top.shape[-1] - self.size, :]
        return np.concatenate([upper, np.broadcast_to(lower, (*upper.shape[:-2], *lower.shape[-2:]))], axis=-2)

    def iterate(self, top: np.ndarray, block: np.ndarray, steps: int) -> np.ndarray:
        """Subspace iteration, two products to a step."""
        for _ in range(steps):
            block = np.linalg.qr(self.advance(top, self.advance(top, block)))[0]
        return block

    def eigenpairs(
        self, values: np.ndarray, centre: complex, count: int, tolerance: float = 1e-12
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each row of values, the eigenvalues nearest the centre, and unit eigenvectors in columns."""
        top, width = self.companion(values, centre + OFF_CENTRE * self.spread)[1], 2 * count + 4
        is_large = top.shape[-1] > max(DENSE_UP_TO, 3 * width)
        start = np.random.default_rng(0).standard_normal((top.shape[-1], width)) if is_large else None
        return self.eigenpairs_of(top, centre, count, start, np.inf, tolerance)

    def eigenpairs_of(
        self, top: np.ndarray, centre: complex, count: int, start: np.ndarray | None, reach: float, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same from companion matrices: by subspace iteration, if there is a start and it converges.

        Eigenvalues beyond `reach` of the centre may stay rough.
        """
        shift = centre + OFF_CENTRE * self.spread
        block = np.zeros(0) if start is None else start
        for steps in () if start is None else (5, 3, 4, 8, 12):
            block = self.iterate(top, block, steps)
            images = self.advance(top, block)
            inverses, mixtures = np.linalg.eig(block.conj().swapaxes(-1, -2) @ images)
            vectors, distance = block @ mixtures, np.abs(from_inverses(inverses, shift, self.spread) - centre)
            misfits = np.linalg.norm(images @ mixtures - vectors * inverses[..., None, :], axis=-2)
            is_good = misfits <= np.where(distance < reach, tolerance, 1e-2) * np.abs(inverses)
            if is_good[distance <= np.sort(distance)[..., [count - 1]]].all():
                break
        else:
            inverses, vectors = np.linalg.eig(self.square(top))
        eigenvalues = from_inverses(inverses, shift, self.spread)
        order = np.argsort(np.abs(eigenvalues - centre), axis=-1)[..., :count]
        vectors = np.take_along_axis(vectors[..., -self.size :, :], order[..., None, :], axis=-1)
        lengths = np.linalg.norm(vectors, axis=-2, keepdims=True)
        return np.take_along_axis(eigenvalues, order, axis=-1), vectors / np.maximum(lengths, 1e-300)

    def loads(self, values: np.ndarray, eigenvalues: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The loads of the residuals L(λ, ν)Vx, shape (..., terms, size, columns). Infinite λ give none."""
        finite = np.isfinite(eigenvalues)
        powers = np.where(finite, eigenvalues, 0)[..., None, :] ** np.arange(self.degree + 1)[:, None]
        factors = np.swapaxes(self.weights.at(values), -1, -2) @ (powers * finite[..., None, :])
        return factors[..., None, :] * vectors[..., None, :, :]

    def vector_errors(self, loads: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.sketch(loads), axis=-2)


def from_inverses(inverses: np.ndarray, shift: complex, spread: float) -> np.ndarray:
    finite = np.abs(inverses) > 1 / _INFINITE
    return np.where(finite, shift + spread / np.where(finite, inverses, 1), np.inf)


@dataclass(frozen=True)
class Decomposition:
    """A Schur form, from which the invariant pair of any group of eigenvalues can be drawn."""

    model: SmallModel
    shift: complex
    triangle: np.ndarray
    vectors: np.ndarray

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        return from_inverses(np.diag(self.triangle), self.shift, self.model.spread)

    def nearest(self, centre: complex, count: int) -> np.ndarray:
        order = np.argsort(np.abs(self.eigenvalues - centre))[:count]
        return order[np.isfinite(self.eigenvalues[order])]

    def cluster(self, centre: complex, least: int) -> np.ndarray:
        """The `least` eigenvalues nearest the centre, and any others too close to be told apart from them."""
        order = self.nearest(centre, least + 6)
        distance = np.abs(self.eigenvalues[order] - centre)
        for count in range(least, len(order)):
            if distance[count] > 1.5 * distance[count - 1] + 1e-6 * self.model.spread:
                return order[:count]
            if (
                distance[count] > 0.3 * self.model.spread
                and distance[count] - distance[count - 1] > 1e-3 * distance[count]
            ):
                return order[:least]
        return order if distance.max(initial=0) < 0.1 * self.model.spread else order[:least]

    def subspace(self, indices: np.ndarray | list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The companion matrix on the invariant subspace of these eigenvalues, and a basis of that subspace."""
        chosen = np.isin(np.arange(len(self.triangle)), indices)
        identity = np.eye(len(chosen), dtype=complex)
        triangle, rotation, *_ = scipy.linalg.lapack.ztrsen(chosen, self.triangle, identity, job="N")
        return triangle[: len(indices), : len(indices)], self.vectors @ rotation[:, : len(indices)]

    def pair(self, indices: np.ndarray | list[int]) -> Pair:
        triangle, vectors = self.subspace(indices)
        matrix = self.shift * np.eye(len(triangle)) + self.model.spread * np.linalg.inv(triangle)
        return Pair(vectors[-self.model.size :], matrix)


def natural_spread(matrices: np.ndarray, centre: complex, count: int) -> float:
    """How far from the centre the `count` nearest eigenvalues of Σ λᵏ matrices[k] reach. QZ needs no shift."""
    sizes = np.linalg.norm(matrices, axis=(1, 2))
    present, size = np.flatnonzero(sizes), matrices.shape[1]
    if len(present) < 2:
        return abs(centre) or 1.0
    degree = present[-1]
    scale = (sizes[present[0]] / sizes[degree]) ** (1 / (degree - present[0]))
    scaled = matrices[: degree + 1] * (scale ** np.arange(degree + 1) / (sizes[degree] * scale**degree))[:, None, None]
    left, right = np.eye(size * degree, k=size, dtype=complex), np.eye(size * degree, dtype=complex)
    left[-size:], right[-size:, -size:] = -np.hstack(list(scaled[:-1])), scaled[-1]
    with np.errstate(all="ignore"):
        eigenvalues = scipy.linalg.eigvals(left, right)
    distance = np.sort(np.abs(scale * eigenvalues[np.abs(eigenvalues) < _INFINITE] - centre))
    # At an exceptional point the eigenvalues may all but coincide, and then say nothing of their scale.
    if not len(distance) or distance[-1] < 1e-3 * scale:
        return float(scale)
    return float(distance[max(min(count, len(distance)) - 1, np.searchsorted(distance, 1e-9 * scale))])
