"""Follows eigenpairs of the reduced model while its basis grows, until they are those of the full problem.

Each round takes Newton steps on the small matrices (Ruhe 1973), and adds the corrections of the residuals. That is the
nonlinear Arnoldi method of Voss (2004), for many eigenpairs at once, with one factorisation and no contour integrals.
Eigenvalues that lie close together are followed as one invariant pair.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from branchpoint.reduced.contour.moments import with_slopes
from branchpoint.reduced.greedy import ResidualBlock, enrich_greedily, residual_blocks
from branchpoint.reduced.model import InvariantPair, ReducedModel
from branchpoint.reduced.pairs import LostPairError, correct
from branchpoint.reduced.spectra import TRUNCATION_MARGIN
from branchpoint.reduced.subspace import Subspace
from branchpoint.series.characteristic import matrix_powers
from branchpoint.series.jet import mixture

# Simple eigenvalues lie at least this share of the spread apart.
APART = 1e-4
# Each step is taken this share of the gap beside the eigenvalue, where L is not quite singular.
_BESIDE = 1e-10 * np.exp(0.9j)
# A step of this share of the gap leaves an error that is far below the basis's.
_SMALL_STEP = 1e-5
_MOST_STEPS = 4
# An eigenvalue that moves by this share of its gap may have become another.
_LARGEST_MOVE = 0.3


@dataclass(frozen=True)
class Followed:
    """One eigenvalue, or several that lie close together, with their vectors in the basis.

    They started at the mean value `origin`, with this `gap` to any other. `error` estimates the vectors' largest
    error, which is to fall to the `allowed` one.
    """

    pair: InvariantPair
    origin: complex
    gap: float
    error: float
    allowed: float = np.inf

    def diagonalised(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues, and their vectors of unit length."""
        mean = self.pair.mean
        offsets, mixtures = np.linalg.eig(self.pair.matrix - mean * np.eye(self.pair.size))
        vectors = self.pair.vectors @ mixtures
        return mean + offsets, vectors / np.linalg.norm(vectors, axis=0)


def padded_vectors(blocks: Sequence[np.ndarray], size: int) -> np.ndarray:
    """Put coordinates side by side, which may date from when the basis was smaller than this size."""
    return np.hstack([np.pad(block, ((0, size - len(block)), (0, 0))) for block in blocks])


def newton(
    model: ReducedModel, values: np.ndarray, eigenvalues: np.ndarray, vectors: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Correct simple eigenpairs, with `vectors` of shape (r, pairs). Returns them, and marks those that converged.

    A step solves L(λ) u = L′(λ) x, and takes λ − xᴴx/xᴴu and u as the next pair.
    """
    eigenvalues = eigenvalues.copy()
    rows = vectors.T / np.linalg.norm(vectors, axis=0)[:, None]
    is_going = np.full(len(eigenvalues), True)
    for _ in range(_MOST_STEPS):
        if not is_going.any():
            break
        own = rows[is_going]
        places = eigenvalues[is_going] + _BESIDE * gaps[is_going]
        factors, slopes = with_slopes(model, values, places, gaps[is_going])
        loads = np.einsum("jrk,kj->kr", model.matrices @ own.T, slopes)
        images = np.linalg.solve(model.combined(factors), loads[..., None])[..., 0]
        steps = 1 / np.vecdot(own, images)
        eigenvalues[is_going] = places - steps
        rows[is_going] = images / np.linalg.norm(images, axis=1, keepdims=True)
        is_going[is_going] = np.abs(steps) > _SMALL_STEP * gaps[is_going]
    return eigenvalues, rows.T, ~is_going & np.isfinite(eigenvalues)


def _corrected(
    model: ReducedModel, values: np.ndarray, groups: dict[int, Followed]
) -> dict[int, tuple[InvariantPair, np.ndarray]]:
    """Return each group's pair on this model, with its residual coefficients X fⱼ(S), of shape (J, r, m)."""
    found = {}
    if simple := {key: each for key, each in groups.items() if each.pair.size == 1}:
        eigenvalues, vectors, _ = newton(
            model,
            values,
            np.array([each.pair.mean for each in simple.values()]),
            padded_vectors([each.pair.vectors for each in simple.values()], model.size),
            np.array([each.gap for each in simple.values()]),
        )
        coefficients = model.weights.of_terms(eigenvalues, values).T[:, None] * vectors
        for column, key in enumerate(simple):
            pair = InvariantPair(vectors[:, [column]], eigenvalues[None, [column]])
            found[key] = pair, coefficients[..., [column]]
    for key in groups.keys() - simple.keys():
        here = correct(model, groups[key].pair, values)
        linear = here.linear
        deviation = (here.pair.matrix - linear.centre * np.eye(here.pair.size)) / linear.unit
        table = model.weights.local(linear.centre, linear.unit, values, linear.degree)
        found[key] = here.pair, here.pair.vectors @ mixture(table.T, matrix_powers(deviation, linear.degree))
    return found


def _split(group: Followed, spread: float) -> list[Followed]:
    """Return a group's eigenvalues one by one, if their errors have become small enough to tell all of them apart."""
    if group.pair.size == 1:
        return [group]
    eigenvalues, vectors = group.diagonalised()
    gaps = (np.abs(eigenvalues[:, None] - eigenvalues) + np.diag(np.full(len(eigenvalues), np.inf))).min(axis=1)
    independence = np.linalg.svd(vectors, compute_uv=False)[-1]
    if gaps.min() * independence <= spread * max(APART, TRUNCATION_MARGIN * group.error):
        return [group]
    return [
        replace(group, pair=InvariantPair(vector[:, None], np.array([[value]])), origin=value, gap=min(gap, group.gap))
        for value, vector, gap in zip(eigenvalues, vectors.T, gaps, strict=True)
    ]


def followed(subspace: Subspace, values: np.ndarray, start: Sequence[Followed]) -> list[Followed] | None:
    """Enrich the basis until these groups have their allowed errors, or cease to gain. Collective.

    The result is None if one of them was lost. Groups whose eigenvalues prove to be distinct come back one by one.
    """
    latest = list(start)

    def inspect(model: ReducedModel) -> tuple[list[Followed] | None, list[ResidualBlock]]:
        due = {index: each for index, each in enumerate(latest) if each.error > each.allowed}
        if not due:
            return latest, []
        try:
            with np.errstate(all="ignore"):
                corrected = _corrected(model, values, due)
        except (np.linalg.LinAlgError, LostPairError):
            return None, []
        scaled = []
        places = []
        for index, (pair, coefficients) in corrected.items():
            group = due[index]
            if not abs(pair.mean - group.origin) <= _LARGEST_MOVE * group.gap:
                return None, []
            latest[index] = replace(group, pair=pair, error=float(model.vector_errors(coefficients).max()))
            scaled.append(coefficients / group.allowed)
            places += [pair.mean] * pair.size
        latest[:] = [part for each in latest for part in _split(each, model.spread)]
        return latest, residual_blocks(model, np.concatenate(scaled, axis=2)[None], np.array([places]), values)

    return enrich_greedily(subspace, inspect, modes=sum(each.pair.size for each in start))[0]
