"""A silencer's powers over a band, on its own mesh or on ever finer ones."""

import itertools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from branchpoint.errors import NumericalError
from branchpoint.liner.band import Band, per_unit_source
from branchpoint.liner.hierarchy import SilencerHierarchy
from branchpoint.liner.loudness import settled
from branchpoint.liner.quadrature import band_powers
from branchpoint.liner.rational import FrequencyFit
from branchpoint.liner.sections.interface import DiscreteSilencer, difference, loss_db, matrix_differences
from branchpoint.liner.silencer import Silencer
from branchpoint.runtime import memory
from branchpoint.runtime.budget import OUT_OF_TIME, Budget
from branchpoint.runtime.parallel import available_memory, progress
from branchpoint.runtime.stack import MPI
from branchpoint.search.refinement.history import remaining_errors

# For flat and round ducts, and for the reduced basis on a given mesh.
DEFAULT_ACCURACY = 1e-4
# For a rectangular duct, and for loud sound, whose law is empirical.
_COSTLY_ACCURACY = 1e-3
# A reduced basis, or a quadrature, may take this share of the accuracy. Dense solves are as noisy as the second figure.
_FOR_BASIS, _NOISE = 0.1, 1e-8
# A cell's mesh is not graded for the row's ends, whose corners keep this share of their error from level to level.
_UNGRADED_RATIO = 0.6
# A mesh of two dimensions converges at one rate, so its moves seldom cancel.
_SHARE_ON_MESHES = 0.3
# Where two linings meet, the error has two parts, which keep about these shares from level to level.
_CORNER_RATIOS, _CORNER_SAFETY = (0.35, 0.6), 1.25
_LARGEST_DENSE = 3000
_MOST_LEVELS = 12
# A frequency is given up if its last two moves keep this share of the one that many levels back.
_STALLED, _PATIENCE = 0.8, 4
# The rms velocity in a band of loud noise is taken from so many samples to a third octave, and one more on each level.
_LOUD_SAMPLES = 2
# A given mesh counts as this level, for those samples.
_LEVEL_OF_OWN_MESH = 2


@dataclass(frozen=True)
class Solved:
    """What one mesh gives for each frequency of a band.

    `of_quadrature` and `of_iteration` are the errors of integrating over a band and of finding the added `resistances`
    of loud sound. `of_reduction` is that of a reduced basis and of a fit over frequency. Tones have scattering
    `matrices`.
    """

    powers: np.ndarray
    of_quadrature: np.ndarray
    of_iteration: np.ndarray
    of_reduction: np.ndarray
    resistances: list[np.ndarray]
    matrices: list[np.ndarray | None]

    @classmethod
    def empty(cls, count: int) -> "Solved":
        errors = np.zeros((3, count))
        return cls(np.zeros((count, 3)), errors[0], errors[1], errors[2], [np.zeros(0)] * count, [None] * count)

    def update(self, indices: np.ndarray, other: "Solved") -> None:
        self.powers[indices] = other.powers
        self.of_quadrature[indices] = other.of_quadrature
        self.of_iteration[indices] = other.of_iteration
        self.of_reduction[indices] = other.of_reduction
        for index, resistances, matrix in zip(indices.tolist(), other.resistances, other.matrices, strict=True):
            self.resistances[index] = resistances
            self.matrices[index] = matrix


@dataclass(frozen=True)
class Sweep:
    """The best that was `solved` for each frequency, and what stood in the way of better.

    `errors` are those of the mesh and of the joints, if they were estimated, and `matrix_errors` the same for any entry
    of a scattering matrix. `unknowns` is the size of the finest mesh. `drawn` is the last one that was prepared for the
    whole band, and `drawn_resistances` are its own.
    """

    solved: Solved
    errors: np.ndarray | None
    matrix_errors: np.ndarray | None
    unknowns: int
    drawn: DiscreteSilencer
    drawn_resistances: list[np.ndarray]
    obstacle: str = ""

    @property
    def powers(self) -> np.ndarray:
        return self.solved.powers

    def drawn_row(self, band: Band, index: int) -> np.ndarray:
        """Return the row of values at which `drawn` gives one of the band's frequencies."""
        return np.append(band.frequencies[index], self.drawn_resistances[index]) + 0j


def joined(parts: Sequence[Sweep], indices: Sequence[np.ndarray]) -> Sweep:
    """Join the sweeps of a flat or round duct, whose frequencies have these indices. The first one's mesh is drawn."""
    count = sum(map(len, indices))
    first = parts[0]
    solved = Solved.empty(count)
    errors = np.zeros((2, count))
    drawn = [np.zeros(0)] * count
    width = len(first.drawn_resistances[0])
    for part, own in zip(parts, indices, strict=True):
        solved.update(own, part.solved)
        errors[:, own] = part.errors, part.matrix_errors
        for index, resistances in zip(own.tolist(), part.drawn_resistances, strict=True):
            drawn[index] = resistances[np.arange(width) * len(resistances) // max(width, 1)]  # in other slices
    obstacle = next((part.obstacle for part in parts if part.obstacle), "")
    return Sweep(solved, errors[0], errors[1], max(part.unknowns for part in parts), first.drawn, drawn, obstacle)


def default_accuracy(silencer: Silencer) -> float:
    is_costly = silencer.level is not None or silencer.duct.has_own_mesh and not silencer.is_line
    return _COSTLY_ACCURACY if is_costly else DEFAULT_ACCURACY


def with_resistances(rows: np.ndarray, resistances: np.ndarray) -> np.ndarray:
    """Add the columns of added resistances. Each of their rows serves an equal run of the rows of values."""
    return np.hstack([rows, np.repeat(resistances, len(rows) // len(resistances), axis=0)])


def _loud(
    silencer: Silencer,
    discrete: DiscreteSilencer,
    band: Band,
    guess: np.ndarray | None,
    tolerance: float,
    budget: Budget,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each frequency's added resistances, and the error that their iteration leaves."""
    assert silencer.level is not None
    if guess is None:
        guess = np.zeros((len(band.frequencies), 1))
    guess = np.repeat(guess, discrete.resistances // guess.shape[1], axis=1)  # each slice has been halved
    # A reduced basis must hold the fields with the added resistances, which depend on it in turn.
    for _ in range(1 if silencer.is_line else 2):
        discrete.prepare(with_resistances(band.rows(), guess), tolerance)
        found = settled(discrete, band, silencer.level, tolerance, budget, guess=guess)
        guess = found.resistances
    return found.resistances, found.errors


class _Levels:
    """Solves one level after another. Each starts the iteration for loud sound from the one before."""

    def __init__(self, silencer: Silencer, band: Band, budget: Budget) -> None:
        self._silencer = silencer
        self._band = band
        self._budget = budget
        self._last: dict[int, np.ndarray] = {}
        self._fit = FrequencyFit(silencer.source, is_analytic=silencer.is_analytic)

    def _solved(self, discrete: DiscreteSilencer, band: Band, resistances: np.ndarray, tolerance: float) -> Solved:
        rows = with_resistances(band.rows(), resistances)
        if not discrete.resistances and discrete.needs_basis(len(rows)):
            discrete.prepare(rows, tolerance)
        count = len(band.frequencies)
        found = Solved.empty(count)
        found.resistances[:] = resistances
        found.of_reduction[:] = discrete.basis_error
        if band.edges is None:
            tones = self._fit.over(discrete, rows, tolerance)
            found.powers[:] = per_unit_source(tones.powers)
            found.matrices[:] = tones.matrices
            found.of_reduction[:] += tones.errors
            return found
        with progress(MPI.COMM_SELF, "bands", count) as bar:
            for index, edges in enumerate(band.edges):
                integrated = band_powers(discrete, edges, resistances[index], max(tolerance, _NOISE), self._budget)
                found.powers[index], found.of_quadrature[index] = integrated
                bar.update()
        return found

    def solve(self, discrete: DiscreteSilencer, level: int, pending: np.ndarray, tolerance: float) -> Solved:
        band = self._band
        if not discrete.resistances:
            return self._solved(discrete, band.part(pending), np.zeros((len(pending), 0)), tolerance)
        sounding = pending if band.spectrum is None else np.arange(len(band.frequencies))
        guess = np.array([self._last[index] for index in sounding.tolist()]) if self._last else None
        sampled = band.part(sounding).with_samples(_LOUD_SAMPLES + level)
        resistances, errors = _loud(self._silencer, discrete, sampled, guess, tolerance, self._budget)
        self._last = dict(zip(sounding.tolist(), resistances, strict=True))
        is_pending = np.isin(sounding, pending)
        found = self._solved(discrete, band.part(pending), resistances[is_pending], tolerance)
        found.of_iteration[:] = errors[is_pending]
        return found


def _estimates(moves: np.ndarray, noise: float, least_ratio: float, kept: float) -> np.ndarray:
    """Estimate the errors left in losses, from their changes between levels, shape (changes, frequencies).

    A loss can pass through its limit, so one change may be small and the next larger. Both then count in full. The
    errors of the edges and of the elements may also cancel by chance in the last change. So the estimate is at least
    the share of the change before it that is `kept`.
    """
    before = moves[-2] if len(moves) > 1 else None
    estimates = remaining_errors(moves[-1], before, noise, least_ratio)
    if before is not None:
        estimates = np.maximum(estimates, kept * before)
    return np.where(np.isnan(estimates), 2 * moves[-2:].max(axis=0), estimates) + noise


def _left_at_corners(before: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Estimate the errors left in losses whose last two changes, with their signs, are `before` and `last`.

    The elements' error falls fast, and that of a corner between two linings slowly. They may have opposite signs, so
    the loss turns round, and its changes show no rate. With eₗ = a ρ₁ˡ + b ρ₂ˡ, s = ρ₁ + ρ₂ and p = ρ₁ρ₂, the changes
    obey dₗ₊₁ = s dₗ − p dₗ₋₁, and all later ones sum to ((s − p) dₗ − p dₗ₋₁) / (1 − s + p).
    """
    total = sum(_CORNER_RATIOS)
    product = math.prod(_CORNER_RATIOS)
    return _CORNER_SAFETY * np.abs((total - product) * last - product * before) / (1 - total + product)


def _have_stalled(moves: np.ndarray) -> np.ndarray:
    if len(moves) <= _PATIENCE:
        return np.zeros(moves.shape[1], bool)
    return moves[-2:].min(axis=0) > _STALLED * moves[-_PATIENCE]


def sweep(
    silencer: Silencer, band: Band, accuracy: float | None, budget: Budget, chosen: np.ndarray | None = None
) -> Sweep:
    """Compute the band's powers. Each frequency goes on to the next level until its own estimate meets the accuracy.

    If only some of the frequencies are `chosen`, the meshes are still those of the whole band.
    """
    wanted = accuracy or default_accuracy(silencer)
    tolerance = _FOR_BASIS * wanted
    are_tones = band.edges is None
    meshes = SilencerHierarchy(
        silencer, ["frequency"], band.rows(), wanted, is_noise=not are_tones, gives_matrices=are_tones
    )
    band = band if chosen is None else band.part(chosen)
    levels = _Levels(silencer, band, budget)
    count = len(band.frequencies)
    pending = np.arange(count)
    if accuracy is None and not silencer.duct.has_own_mesh:
        own = meshes.on_own_mesh()
        solved = levels.solve(own, _LEVEL_OF_OWN_MESH, pending, wanted)
        return Sweep(solved, None, None, own.unknowns, own, solved.resistances)

    noise = _NOISE if silencer.is_line else tolerance
    least_ratio = meshes.hierarchy.least_ratio if silencer.duct.axis is None else _UNGRADED_RATIO
    kept = least_ratio * (1.0 if silencer.is_line else _SHARE_ON_MESHES)
    last_rises = np.zeros(count)
    best = Solved.empty(count)
    errors = np.full(count, np.nan)
    matrix_errors = np.full(count, np.nan)
    moves = np.zeros((_MOST_LEVELS, count))
    matrix_moves = np.zeros((_MOST_LEVELS, count))
    finest = drawn = None
    seconds = 0.0
    for level in itertools.count():
        began = time.perf_counter()
        if obstacle := _obstacle(meshes, level, finest, budget, seconds) if finest else "":
            break
        try:
            finer = meshes.at(level)
            found = levels.solve(finer, level, pending, tolerance)
        except NumericalError as error:
            if not finest:
                raise
            obstacle = f"the next mesh failed ({str(error).rstrip('.')})"
            break
        if level:
            moves[level - 1, pending] = difference(best.powers[pending], found.powers)
            earlier = [best.matrices[index] for index in pending.tolist()]
            matrix_moves[level - 1, pending] = matrix_differences(earlier, found.matrices)
            of_loss = _estimates(moves[:level, pending], noise, least_ratio, kept)
            losses = loss_db(found.powers)
            rises = np.nan_to_num((losses - loss_db(best.powers[pending])) / np.maximum(np.abs(losses), 1))
            if meshes.has_corners and level >= 2:
                of_loss = np.maximum(of_loss, _left_at_corners(last_rises[pending], rises))
            last_rises[pending] = rises
            errors[pending] = of_loss + found.of_reduction
            matrix_errors[pending] = (
                _estimates(matrix_moves[:level, pending], noise, least_ratio, kept) + found.of_reduction
            )
        best.update(pending, found)
        finest = finer
        seconds = time.perf_counter() - began
        if len(pending) == count:
            drawn = finer, found.resistances
        if level >= 2:
            # A finer mesh cannot mend what the quadrature or the iteration left.
            others = best.of_quadrature + best.of_iteration
            allowed = np.where(others <= 2 * tolerance, wanted - others, np.maximum(wanted, others))
            pending = pending[(errors > allowed)[pending] & ~_have_stalled(moves[:level, pending])]
            if not len(pending):
                obstacle = "finer meshes did not help" if (errors > allowed).any() else ""
                break
    assert finest and drawn
    return Sweep(best, errors, matrix_errors + best.of_iteration, finest.unknowns, *drawn, obstacle)


def _obstacle(meshes: SilencerHierarchy, level: int, last: DiscreteSilencer, budget: Budget, seconds: float) -> str:
    """Return why the next level cannot be solved, or an empty string."""
    if budget.is_late(ahead=2 * seconds):
        return OUT_OF_TIME
    if level > min(meshes.hierarchy.last, _MOST_LEVELS) or last.order > _LARGEST_DENSE:
        return "finer meshes would be too large"
    size = meshes.size(level)
    if size and (needed := memory.memory_needed(size.unknowns, size.entries, size.dimension)) > available_memory(
        MPI.COMM_SELF
    ):
        return f"the next mesh would need about {needed / 1e9:.2g} GB of memory"
    return ""
