"""The reduced model's modes at one value of the parameters: their numbers, and the groups that have Taylor series."""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import linkage

from branchpoint.errors import InputError
from branchpoint.problem.frequency import is_hermitian
from branchpoint.problem.operator import Operator
from branchpoint.problem.spectrum import Spectrum, nearest_first
from branchpoint.reduced.coalescence import Candidate, group_at
from branchpoint.reduced.expansion import Expansion, expand, natural_step
from branchpoint.reduced.greedy import ResidualBlock, enrich_greedily, mode_residuals, residual_blocks
from branchpoint.reduced.model import InvariantPair, Permanent, ReducedModel
from branchpoint.reduced.pairs import LostPairError, correct
from branchpoint.reduced.spectra import Spectra, sample
from branchpoint.reduced.subspace import Subspace
from branchpoint.series.assignment import assigned
from branchpoint.solvers.balance import parameter_scales
from branchpoint.verify.permanent import PermanentFinding, find_permanent

# Eigenvalues nearer than this share of the spread have no series of their own.
_INSEPARABLE = 1e-7
# Eigenvalues this much nearer each other than to the rest also get a joint series, which merging does not limit.
_CLUSTERED = 0.05
_LARGEST_CLUSTER = 8
# Vector errors that suffice to propose points: of the modes, of their series, and of neighbours that are ruled out.
_MODE_ERROR = 5e-3
_SERIES_ERROR = 2e-2
_NEIGHBOUR_ERROR = 0.2
# Across a stiff link, a vector error that looks small moves an eigenvalue far. It may by this share of the spread.
_ROUGHLY_PLACED = 0.3
# Until the modes are within this factor of their allowed error, their derivatives would be noise.
_READY_FOR_SERIES = 100
# Where many modes propagate, this many nearest the target count too, though they are not the least attenuated.
_NEAREST = 3
# Eigenvectors at a smaller angle than this make a poor basis for their group.
_INDEPENDENT = 1e-2
_STEPS_BACK = 14
# Where not all eigenvalues can be had, this many more show whether the last mode has a partner.
_BEYOND = 1


@dataclass(frozen=True)
class Numbering:
    """The eigenvalues at one ν. `modes` indexes them in the order of their numbers, and `near` those considered."""

    model: ReducedModel
    spectra: Spectra
    target: complex
    near: np.ndarray
    modes: np.ndarray

    @classmethod
    def at_each(
        cls, operator: Operator, model: ReducedModel, rows: np.ndarray, count: int, tolerance: float
    ) -> list["Numbering"]:
        """Return `at` for each row of values. Those of one target are solved together, which costs less for each."""
        spectrum = operator.spectrum
        by_target: dict[complex, list[int]] = {}
        for index, row in enumerate(rows if model.is_polynomial else ()):
            by_target.setdefault(spectrum.target(operator.weights.named(row)), []).append(index)
        known: dict[int, Spectra] = {}
        for target, indices in by_target.items():
            wanted = spectrum.enough(np.zeros(0, complex), operator.weights.named(rows[indices[0]]), count)
            with contextlib.suppress(np.linalg.LinAlgError):
                spectra = sample(
                    model, rows[indices], target, _to_solve(spectrum, model, wanted, tolerance), 0, tolerance
                )
                known |= {index: spectra.of_sample(place) for place, index in enumerate(indices)}
        return [cls.at(operator, model, row, count, tolerance, known.get(index)) for index, row in enumerate(rows)]

    @classmethod
    def at(
        cls,
        operator: Operator,
        model: ReducedModel,
        values: np.ndarray,
        count: int,
        tolerance: float = 0,
        spectra: Spectra | None = None,
    ) -> "Numbering":
        """Number the first `count` modes, from as many eigenvalues as the spectrum needs to be sure of their order.

        A `tolerance` for the eigenvectors allows a faster and rougher solve. Some `spectra` may be at hand already.
        """
        spectrum = operator.spectrum
        named = operator.weights.named(values)
        target = spectrum.target(named)
        wanted = spectrum.enough(np.zeros(0, complex), named, count)
        most = spectrum.most_needed(count)
        everything = _to_solve(spectrum, model, wanted, tolerance)
        spare = _BEYOND if spectrum.free_wavenumber is None else 0  # a guide's next mode may rank before the last
        while True:
            if spectra is None or spectra.eigenvalues.shape[1] < min(wanted, model.eigenvalue_count):
                spectra = sample(model, values[None], target, max(wanted, everything), tolerance=tolerance, spare=spare)
            counts = spectra.is_mode[0] & ~spectrum.in_continuum(spectra.eigenvalues[0], named)
            near = np.flatnonzero(counts)
            near = near[nearest_first(spectra.eigenvalues[0, near], target)[:wanted]]
            directed = directed_eigenvalues(operator, model, spectra)
            enough = spectrum.enough(directed[near], named, count)
            near = near[:enough]
            modes = near[spectrum.select(directed[near], named)]
            has_all = np.isinf(spectra.eigenvalues[0, -1]) and counts.sum() <= wanted
            if len(modes) >= count and enough <= wanted or has_all or wanted >= most:
                break
            wanted = min(2 * wanted, most)
        nearest = np.argsort(modes)[: min(count, _NEAREST)]
        return cls(model, spectra, target, near, modes[: max(count, nearest.max(initial=0) + 1)])

    @property
    def values(self) -> np.ndarray:
        return self.spectra.values[0]

    @property
    def eigenvalues(self) -> np.ndarray:
        return self.spectra.eigenvalues[0]

    def numbers(self, group: Sequence[int]) -> list[int]:
        """Return the numbers, from 1, of the modes among these indices."""
        return [number for number, index in enumerate(self.modes, 1) if index in group]

    def pair(self, group: Sequence[int]) -> InvariantPair:
        """Return a group's invariant pair: from its eigenvectors if they are independent, and else from a
        Schur form.
        """
        vectors = self.spectra.vectors[0][:, list(group)]
        eigenvalues = self.eigenvalues[list(group)]
        if len(group) <= len(vectors) and np.linalg.svd(vectors, compute_uv=False)[-1] > _INDEPENDENT:
            return InvariantPair(vectors, np.diag(eigenvalues))
        return group_at(self.model, self.values, eigenvalues)

    def groups(self, wanted: Sequence[int] | None = None) -> list[tuple[int, ...]]:
        """Return each simple mode alone, and each tight cluster that holds a mode, by single-linkage clustering."""
        spread = self.model.spread
        indices = np.flatnonzero(self.spectra.is_mode[0])
        clusters: list[tuple[int, ...]] = [(int(index),) for index in indices]
        widths = [0.0] * len(indices)
        gaps = {}
        distances = self.spectra.gaps()[0][np.ix_(indices, indices)][np.triu_indices(len(indices), 1)]
        for first, second, distance, _ in linkage(distances) if len(indices) > 1 else []:
            gaps[int(first)] = gaps[int(second)] = distance
            clusters.append(clusters[int(first)] + clusters[int(second)])
            widths.append(distance)
        chosen = set(self.modes if wanted is None else [self.modes[n - 1] for n in wanted if n <= len(self.modes)])
        return [
            cluster
            for position, (cluster, width) in enumerate(zip(clusters, widths, strict=True))
            if chosen.intersection(cluster)
            and (len(cluster) <= _LARGEST_CLUSTER or len(cluster) == self.model.eigenvalue_count)
            and (gap := min(gaps.get(position, np.inf), spread)) > _INSEPARABLE * spread
            and width < _CLUSTERED * gap
        ]

    def series(self, group: Sequence[int], direction: np.ndarray, order: int) -> "GroupSeries | None":
        """Expand a group along a direction, scaled to its radius of convergence. None if the group is lost."""
        try:
            start = correct(self.model, self.pair(group), self.values)
            step = natural_step(self.model, start, direction)
            step = step if step < 1e30 else 1.0  # the group does not move
            return GroupSeries(expand(self.model, start, step * direction[:, None], order), step)
        except LostPairError:
            return None

    def mode_residuals(
        self, of_modes: float = _MODE_ERROR, of_neighbours: float = _NEIGHBOUR_ERROR
    ) -> list[ResidualBlock]:
        allowed = np.full(self.spectra.eigenvalues.shape, np.inf)
        allowed[0, self.near] = of_neighbours
        allowed[0, self.modes] = of_modes
        placed = self.spectra.allowing(_ROUGHLY_PLACED * of_modes / _MODE_ERROR * self.model.spread)[0, self.modes]
        allowed[0, self.modes] = np.minimum(of_modes, placed)
        return mode_residuals(self.model, self.spectra, allowed)

    def series_residuals(self, expansion: Expansion, allowed: float) -> list[ResidualBlock]:
        residual_coefficients = (
            expansion.residual_coefficients
            * (expansion.trusted_radius**expansion.basis.degrees / allowed)[:, None, None, None]
        )
        return residual_blocks(self.model, residual_coefficients, np.array(expansion.pair.mean), self.values)

    def permanent(self, operator: Operator, scales: np.ndarray, *, only_defective: bool = False) -> PermanentFinding:
        """Look for a permanent eigenvalue among those considered. The arguments are those of `find_permanent`."""
        last = self.near.max(initial=0 if len(self.near) else self.model.eigenvalue_count)
        matters = np.arange(len(self.eigenvalues))[None] <= last
        matters &= ~operator.spectrum.in_continuum(self.eigenvalues, operator.weights.named(self.values))
        return find_permanent(self.model, self.spectra, matters, scales, only_defective=only_defective)

    def spread(self) -> float:
        return float(np.abs(self.eigenvalues[self.near] - self.target).max(initial=0))


def _to_solve(spectrum: Spectrum, model: ReducedModel, wanted: int, tolerance: float) -> int:
    """Return how many eigenvalues to compute at first, if so many are `wanted`."""
    if not model.is_polynomial:
        return wanted + _BEYOND
    return max(wanted, model.eigenvalue_count) if model.permanent or spectrum.has_continuum or not tolerance else wanted


def directed_eigenvalues(operator: Operator, model: ReducedModel, spectra: Spectra) -> np.ndarray:
    """Return a single sample's eigenvalues as `select` needs them: undamped waves show where their energy goes."""
    guide = operator.spectrum
    values = spectra.values[0]
    eigenvalues = spectra.eigenvalues[0].copy()
    if operator.frequency_slopes is None:
        return eigenvalues
    named = operator.weights.named(values)
    # In a guide without loss, an imaginary part that is within the reduced model's error is that error.
    is_lossless = model.mirrored_forms is not None and is_hermitian(
        model.mirrored_forms, model.weights.of_terms(model.spread, values)
    )
    errors = (
        np.minimum(spectra.cluster_radius()[0], spectra.gaps()[0].min(axis=1) / 3)
        if is_lossless
        else np.zeros(len(eigenvalues))
    )
    waves = np.flatnonzero(guide.is_undamped(eigenvalues, named, errors))
    if is_lossless:
        eigenvalues[waves] = eigenvalues[waves].real
        eigenvalues = guide.with_lossless_symmetry(eigenvalues, errors)
    if len(waves) and guide.lists_both_directions:
        slopes = operator.frequency_slopes(eigenvalues[waves], values)
        slownesses = -(slopes * spectra.couplings[0][:, waves]).sum(axis=0)
        eigenvalues[waves] = guide.with_vanishing_loss(eigenvalues[waves], named, slownesses)
    return eigenvalues


@dataclass(frozen=True)
class GroupSeries:
    """A group's series along a direction, whose variable counts `step` times that direction."""

    expansion: Expansion
    step: float


def require_modes(wanted: Sequence[int] | None, found: int) -> None:
    if wanted and max(wanted) > found:
        raise InputError(f"Mode {max(wanted)} was asked for, but the problem has only {found} here. Choose lower ones.")


@dataclass(frozen=True)
class _Inspection:
    spread: float
    permanent: Permanent | None


def resolve_modes(
    subspace: Subspace,
    values: np.ndarray,
    count: int,
    wanted: Sequence[int] | None,
    order: int,
    series_error: float | None = None,
) -> bool:
    """Enrich the basis until the modes at these values, and their derivatives up to `order`, are roughly right.

    Only the `wanted` modes get derivatives, or all `count` if none is named. Permanent multiple eigenvalues among them
    are set aside. A `series_error` asks for more, as far as that comes cheaply. Returns whether all was achieved.
    Collective.
    """
    operator = subspace.operator
    scales = parameter_scales(operator, values, operator.spectrum.target(operator.weights.named(values)))

    def inspect(model: ReducedModel) -> tuple[_Inspection, list[ResidualBlock]]:
        numbering = Numbering.at(operator, model, values, count)
        inquiry = numbering.permanent(operator, scales)
        if inquiry.found:
            return _Inspection(0, inquiry.found), []
        residuals_due = numbering.mode_residuals()
        if not inquiry.residuals_due and max((each.excess for each in residuals_due), default=0) < _READY_FOR_SERIES:
            for group, direction in itertools.product(numbering.groups(wanted) if order else (), np.diag(scales)):
                if not subspace.is_whole and not subspace.budget.is_late():
                    found = numbering.series(group, direction, order)
                    residuals_due += (
                        numbering.series_residuals(found.expansion, series_error or _SERIES_ERROR) if found else []
                    )
        return _Inspection(numbering.spread(), None), residuals_due + inquiry.residuals_due

    while True:
        found, is_content = enrich_greedily(subspace, inspect, is_optional=series_error is not None, modes=count)
        if not found.permanent:
            break
        subspace.set_aside(found.permanent, count)
    adopt_spread(subspace, found.spread)
    return is_content


def adopt_spread(subspace: Subspace, spread: float) -> None:
    """Take the modes' distance from the target as the unit of λ, unless they all lie on the target."""
    if not subspace.is_identity and spread > _INSEPARABLE * subspace.spread:
        subspace.spread = spread


def numbers_at(operator: Operator, model: ReducedModel, candidate: Candidate) -> tuple[int, ...]:
    """Return the numbers of the modes that meet, as they are numbered at the point itself."""
    named = operator.weights.named(candidate.values)
    eigenvalue = candidate.pair.mean
    target = operator.spectrum.target(named)
    total = model.eigenvalue_count
    beyond = 1.2 * abs(eigenvalue - target)
    # Contour integrals find those within a distance at less cost than so many.
    reach = 0 if model.is_polynomial else max(beyond, model.spread)
    for count in (10, 30, total):
        spectra = sample(model, candidate.values[None], target, max(count, candidate.pair.size), reach, 1e-4)
        eigenvalues = directed_eigenvalues(operator, model, spectra)
        if reach or count >= total or abs(eigenvalues[-1] - target) > beyond:
            break
    meeting = np.argsort(np.abs(eigenvalues - eigenvalue))[: candidate.pair.size]
    counts = (spectra.vector_errors[0] < _NEIGHBOUR_ERROR) & spectra.is_mode[0]
    eigenvalues[meeting] = eigenvalue
    counts[meeting] = True
    kept = np.flatnonzero(counts)
    order = kept[operator.spectrum.select(eigenvalues[kept], named)]
    return tuple(number for number, index in enumerate(order, 1) if index in meeting)


def numbers_from(start: Numbering, candidate: Candidate) -> tuple[int, ...]:
    """Return the numbers that the modes of a point have at the start, if they are followed along the straight path."""
    shares = np.linspace(0, 1, _STEPS_BACK + 1)[1:] ** 2  # they part as a square root
    rows = candidate.values + shares[:, None] * (start.values - candidate.values)
    here = before = np.full(candidate.pair.size, candidate.pair.mean)
    count = 2 * len(start.near) + 4 if start.model.is_polynomial else len(here) + 2
    for row in rows[start.model.weights.is_finite(rows)]:
        guess = 2 * here - before
        found = sample(start.model, row[None], complex(guess.mean()), count, tolerance=1e-3).eigenvalues[0]
        found = found[np.isfinite(found)]
        if len(found) >= len(guess):
            before = here
            here = found[assigned(np.abs(guess[:, None] - found))]
    finite = np.flatnonzero(np.isfinite(start.eigenvalues))
    return tuple(start.numbers(finite[assigned(np.abs(here[:, None] - start.eigenvalues[finite]))].tolist()))
