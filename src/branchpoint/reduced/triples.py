"""The eigenvalues near a centre, with their right and left vectors, for a companion matrix at each of many ν."""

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
    """The `count` eigenvalues nearest the centre, and all within `reach` of it. Those within reach, or all if it is
    zero, are accurate to the tolerance."""

    centre: complex
    count: int
    reach: float
    tolerance: float

    def number(self, eigenvalues: np.ndarray) -> int:
        within = int((np.abs(eigenvalues - self.centre) <= self.reach).sum(axis=1).max())
        return min(max(self.count, within + _BEYOND if self.reach else 0), eigenvalues.shape[1])

    def allowed(self, eigenvalues: np.ndarray) -> np.ndarray:
        return np.where(np.abs(eigenvalues - self.centre) <= (self.reach or np.inf), self.tolerance, ROUGH)


@dataclass(frozen=True)
class Triples:
    """By sample, with the companion matrix's right and left vectors in columns."""

    eigenvalues: np.ndarray
    right: np.ndarray
    left: np.ndarray

    def nearest(self, centre: complex, count: int) -> "Triples":
        """In order, padded with infinite ones if need be."""
        order = np.argsort(np.abs(self.eigenvalues - centre), axis=1)[:, :count]
        right, left = (np.take_along_axis(part, order[:, None], axis=2) for part in (self.right, self.left))
        spare = [(0, 0), (0, 0), (0, count - order.shape[1])]
        eigenvalues = np.pad(np.take_along_axis(self.eigenvalues, order, axis=1), spare[1:], constant_values=np.inf)
        return Triples(eigenvalues, np.pad(right, spare), np.pad(left, spare))


def nearest_triples(companion: Companion, wanted: Wanted) -> tuple[Triples, float]:
    """Nearest the centre first, with the reach that they cover: twice that wanted, if it cost nothing more."""
    samples, _, size = companion.top.shape
    is_many = samples >= 3 * _SNAPSHOTS
    if not (is_many and wanted.tolerance >= _FINEST and 0 < wanted.reach < np.inf):
        return _solved(companion, wanted), wanted.reach
    # A little more than is wanted, since the eigenvalues move from sample to sample.
    chosen = np.linspace(0, samples, _SNAPSHOTS, endpoint=False).astype(int)
    snapshots = _solved(
        companion.at(chosen), replace(wanted, reach=1.15 * wanted.reach, tolerance=wanted.tolerance / 10)
    )
    rows, parts, pending = [chosen], [snapshots], np.setdiff1d(np.arange(samples), chosen)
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
    count, order = max(wanted.number(part.eigenvalues) for part in parts), np.argsort(np.concatenate(rows))
    cut = [astuple(part.nearest(wanted.centre, count)) for part in parts]
    return Triples(*(np.concatenate(arrays)[order] for arrays in zip(*cut, strict=True))), wanted.reach


def _solved(companion: Companion, wanted: Wanted) -> Triples:
    found, count = None, wanted.count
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
    """By subspace iteration, if that converges; and how many eigenvalues are needed, which may be more than it had."""
    left, done = right, 0
    for sweeps in SWEEPS:
        right, done = companion.iterate(right, sweeps), done + sweeps
        images = companion.times(right)
        inverses, mixtures = np.linalg.eig(right.conj().swapaxes(1, 2) @ images)
        eigenvalues, vectors = companion.eigenvalues(inverses), right @ mixtures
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
        rate = np.median(sizes[:, 0] / np.maximum(sizes[:, -max(needed - _BEYOND * bool(wanted.reach), 1)], 1e-300))
        if rate ** (_WORTHWHILE_PRODUCTS * right.shape[1] / right.shape[2]) > wanted.tolerance:
            break
    return None, count


def _projected(companion: Companion, snapshots: Triples, wanted: Wanted) -> tuple[Triples | None, np.ndarray]:
    """On the span of the snapshots' vectors, with a mark for each sample where that gave all that is wanted."""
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
    """With the eigenvalues found taken out, the power method must grow no faster than one beyond the reach would."""
    block = np.random.default_rng(0).standard_normal((*found.right.shape[:2], 2)) + 0j
    for _ in range(_POWER_STEPS):
        block = block - found.right @ (found.left.swapaxes(1, 2) @ block)
        block = companion.times(block / np.maximum(np.linalg.norm(block, axis=1, keepdims=True), 1e-300))
    block = block - found.right @ (found.left.swapaxes(1, 2) @ block)
    return np.linalg.norm(block, axis=1).max(axis=1) * wanted.reach < companion.spread
