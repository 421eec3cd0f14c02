"""Eigenvalues with their right and left vectors, for a companion matrix at each of many ν.

Three methods serve, by cost: the QR algorithm, subspace iteration, and projection on the vectors of a few snapshots.
"""

from dataclasses import astuple, dataclass, replace

import numpy as np
import scipy.linalg

from branchpoint.reduced.companion import ROUGH, SWEEPS, Companion

# Iteration and projection get no closer than this.
_FINEST = 1e-11
# This many eigenvalues beyond the reach come too, to show that there are no more within it.
_BEYOND = 3
# Among many samples, a few are solved in full. Their vectors span those of the others, as a rule.
_SNAPSHOTS = 5
# That pays if the matrix has this many eigenvalues for each that is wanted, and the span is below this share of it.
_PROJECTED_FROM_SHARE, _PROJECTED_UP_TO_SHARE = 2.5, 0.65
_POWER_STEPS = 24
# The QR algorithm costs about as much as this many products with a square block.
_WORTHWHILE_PRODUCTS = 4


@dataclass(frozen=True)
class Wanted:
    """The `count` eigenvalues nearest the centre, and all within `reach` of it.

    Those within reach must be accurate to the tolerance. If the reach is zero, all must. The last `spare` of the
    count matter only if they lie near the others. Contour integrals find more, and return those if it `keeps_all`.
    """

    centre: complex
    count: int
    reach: float
    tolerance: float
    spare: int = 0
    keeps_all: bool = False

    def number(self, eigenvalues: np.ndarray) -> int:
        """How many of each sample's eigenvalues to keep."""
        within = int((np.abs(eigenvalues - self.centre) <= self.reach).sum(axis=1).max())
        return min(max(self.count, within + _BEYOND if self.reach else 0), eigenvalues.shape[1])

    def allowed(self, eigenvalues: np.ndarray) -> np.ndarray:
        """The relative residual that each eigenvalue may have."""
        return np.where(np.abs(eigenvalues - self.centre) <= (self.reach or np.inf), self.tolerance, ROUGH)


@dataclass(frozen=True)
class Triples:
    """`eigenvalues` has the shape (samples, k). The `right` and `left` vectors are columns, (samples, size, k)."""

    eigenvalues: np.ndarray
    right: np.ndarray
    left: np.ndarray

    def nearest(self, centre: complex, count: int) -> "Triples":
        """Keep the `count` nearest the centre, in order, padded with infinite eigenvalues if need be."""
        order = np.argsort(np.abs(self.eigenvalues - centre), axis=1)[:, :count]
        right, left = (np.take_along_axis(part, order[:, None], axis=2) for part in (self.right, self.left))
        spare = [(0, 0), (0, 0), (0, count - order.shape[1])]
        eigenvalues = np.pad(np.take_along_axis(self.eigenvalues, order, axis=1), spare[1:], constant_values=np.inf)
        return Triples(eigenvalues, np.pad(right, spare), np.pad(left, spare))


def nearest_triples(companion: Companion, wanted: Wanted) -> tuple[Triples, float]:
    """Return the wanted triples, nearest the centre first, and the reach that they cover.

    That reach is twice the one wanted, where this cost nothing more.
    """
    samples, _, size = companion.top.shape
    is_many = samples >= 3 * _SNAPSHOTS
    if not (is_many and wanted.tolerance >= _FINEST and 0 < wanted.reach < np.inf):
        return _solved(companion, wanted), wanted.reach
    # A little more than is wanted, since the eigenvalues move from sample to sample.
    chosen = np.linspace(0, samples, _SNAPSHOTS, endpoint=False).astype(int)
    snapshots = _solved(
        companion.at(chosen), replace(wanted, reach=1.15 * wanted.reach, tolerance=wanted.tolerance / 10)
    )
    rows = [chosen]
    parts = [snapshots]
    pending = np.setdiff1d(np.arange(samples), chosen)
    # The sample farthest from any snapshot shows whether the rest are worth trying.
    for batch in (np.array([chosen[1] // 2]), pending[pending != chosen[1] // 2]):
        if _PROJECTED_FROM_SHARE * snapshots.eigenvalues.shape[1] > size:
            break
        found, is_good = _projected(companion.at(batch), snapshots, wanted)
        if found is None or not is_good.any():
            break
        rows.append(batch[is_good])
        parts.append(Triples(found.eigenvalues[is_good], found.right[is_good], found.left[is_good]))
        pending = np.setdiff1d(pending, rows[-1])
    if len(parts) == 1 and companion.start(snapshots.eigenvalues.shape[1]) is None:
        wider = replace(wanted, reach=2 * wanted.reach, tolerance=0)
        return _solved(companion, wider), wider.reach
    if len(pending):
        rows.append(pending)
        parts.append(_solved(companion.at(pending), replace(wanted, count=wanted.number(snapshots.eigenvalues))))
    count = max(wanted.number(part.eigenvalues) for part in parts)
    order = np.argsort(np.concatenate(rows))
    cut = [astuple(part.nearest(wanted.centre, count)) for part in parts]
    return Triples(*(np.concatenate(arrays)[order] for arrays in zip(*cut, strict=True))), wanted.reach


def _solved(companion: Companion, wanted: Wanted) -> Triples:
    """Solve each sample by itself: by subspace iteration if that pays, and else by the QR algorithm."""
    found = None
    count = wanted.count
    while found is None and wanted.tolerance >= _FINEST and (block := companion.start(count)) is not None:
        found, needed = _iterated(companion, block, wanted, count)
        if needed <= count:
            break
        count = needed
    if found is None:
        solved = [scipy.linalg.lapack.zgeev(companion.square(s), overwrite_a=True) for s in range(len(companion.top))]
        inverses, left, right = (np.array([each[part] for each in solved]) for part in range(3))
        found = Triples(companion.eigenvalues(inverses), right, left.conj())
    return found.nearest(wanted.centre, wanted.number(found.eigenvalues))


def _iterated(companion: Companion, right: np.ndarray, wanted: Wanted, count: int) -> tuple[Triples | None, int]:
    """Run subspace iteration. Returns the triples, or None, and how many eigenvalues are needed."""
    left = right
    done = 0
    for sweeps in SWEEPS:
        right = companion.iterate(right, sweeps)
        done = done + sweeps
        images = companion.times(right)
        inverses, mixtures = np.linalg.eig(right.conj().swapaxes(1, 2) @ images)
        eigenvalues = companion.eigenvalues(inverses)
        vectors = right @ mixtures
        if (needed := wanted.number(eigenvalues)) > count + _BEYOND:
            return None, needed
        distance = np.abs(eigenvalues - wanted.centre)
        misfits = np.linalg.norm(images @ mixtures - vectors * inverses[:, None], axis=1)
        if (misfits <= wanted.allowed(eigenvalues) * np.abs(inverses))[
            distance <= np.sort(distance)[:, [needed - 1]]
        ].all():
            left = companion.iterate(left, done, transpose=True)
            try:
                return Triples(eigenvalues, vectors, left @ np.linalg.inv(vectors.swapaxes(1, 2) @ left)), count
            except np.linalg.LinAlgError:
                break
        # Give up at once if the rate that the eigenvalues promise makes the QR algorithm the cheaper.
        sizes = np.sort(np.abs(inverses), axis=1)
        last = max(needed - _BEYOND if wanted.reach else needed, 1)
        rate = np.median(sizes[:, 0] / np.maximum(sizes[:, -last], 1e-300))
        if rate ** (_WORTHWHILE_PRODUCTS * right.shape[1] / right.shape[2]) > wanted.tolerance:
            break
    return None, count


def _projected(companion: Companion, snapshots: Triples, wanted: Wanted) -> tuple[Triples | None, np.ndarray]:
    """Solve on the span of the snapshots' vectors. Returns the triples, and for each sample whether they suffice."""
    spans = []
    for vectors in (np.hstack(list(snapshots.right)), np.hstack(list(snapshots.left))):
        lengths = np.linalg.norm(vectors, axis=0)
        spans.append(np.linalg.svd(vectors / np.where(lengths > 0, lengths, 1), full_matrices=False)[:2])
    rank = max(int((sizes > wanted.tolerance / 10).sum()) for _, sizes in spans)
    right, left = (span[:, :rank] for span, _ in spans)
    if rank > _PROJECTED_UP_TO_SHARE * len(right):
        return None, np.zeros(0, bool)
    try:
        left = left @ np.linalg.inv(right.T @ left)
        images = companion.times(np.broadcast_to(right, (len(companion.top), *right.shape)))
        inverses, mixtures = np.linalg.eig(left.T @ images)
        found = Triples(
            companion.eigenvalues(inverses), right @ mixtures, left @ np.linalg.inv(mixtures).swapaxes(1, 2)
        )
    except np.linalg.LinAlgError:
        return None, np.zeros(0, bool)
    right_misfits = np.linalg.norm(images @ mixtures - found.right * inverses[:, None], axis=1)
    left_misfits = np.linalg.norm(companion.times(found.left, transpose=True) - found.left * inverses[:, None], axis=1)
    misfits = np.maximum(right_misfits, left_misfits / np.linalg.norm(found.left, axis=1)) / np.abs(inverses)
    is_real = misfits <= ROUGH  # projection makes some eigenvalues of its own
    is_good = (misfits <= wanted.allowed(found.eigenvalues)) | ~is_real
    found = Triples(
        np.where(is_real, found.eigenvalues, np.inf), found.right * is_real[:, None], found.left * is_real[:, None]
    )
    return found, is_good.all(axis=1) & _lacks_none(companion, found, wanted)


def _lacks_none(companion: Companion, found: Triples, wanted: Wanted) -> np.ndarray:
    """Check each sample by the deflated power method, which must grow no faster than an eigenvalue beyond the reach."""
    block = np.random.default_rng(0).standard_normal((*found.right.shape[:2], 2)) + 0j
    for _ in range(_POWER_STEPS):
        block = block - found.right @ (found.left.swapaxes(1, 2) @ block)
        block = companion.times(block / np.maximum(np.linalg.norm(block, axis=1, keepdims=True), 1e-300))
    block = block - found.right @ (found.left.swapaxes(1, 2) @ block)
    return np.linalg.norm(block, axis=1).max(axis=1) * wanted.reach < companion.spread
