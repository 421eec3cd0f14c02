"""The small model's modes at one place, in groups that each have a Taylor series."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import linkage

from branchpoint.problem.operator import Operator
from branchpoint.reduced.coalescence import Candidate
from branchpoint.reduced.expansion import Expansion, LostPairError, correct, expand, natural_step
from branchpoint.reduced.model import Decomposition, SmallModel
from branchpoint.reduced.subspace import Subspace
from branchpoint.reduced.training import Demand, demand, train

# Eigenvalues nearer than this share of the spread have no series of their own.
_INSEPARABLE = 1e-7
# Eigenvalues this much nearer each other than to the rest also get a joint series, which merging does not limit.
_CLUSTERED = 0.05
_MODE_TOLERANCE = 5e-3
_SERIES_TOLERANCE = 2e-2
_NEIGHBOUR_TOLERANCE = 0.2


@dataclass(frozen=True)
class Survey:
    """`modes` holds indices into the decomposition, in the order of the modes' numbers."""

    model: SmallModel
    values: np.ndarray
    decomposition: Decomposition
    near: np.ndarray
    modes: np.ndarray

    @classmethod
    def of(cls, operator: Operator, model: SmallModel, values: np.ndarray, count: int) -> "Survey":
        spectrum, named = operator.spectrum, operator.weights.named(values)
        target = spectrum.target(named)
        decomposition = model.decompose(values, target)
        for widening in (1, 2, 4):
            near = decomposition.nearest(target, widening * spectrum.needed(count))
            modes = near[spectrum.select(decomposition.eigenvalues[near], named)]
            if len(modes) >= count:
                break
        # Where many modes propagate, those nearest the target may not be the least attenuated; they count too.
        nearest = np.argsort(np.abs(decomposition.eigenvalues[modes] - target))[: min(count, 3)]
        modes = modes[: max(count, nearest.max(initial=0) + 1)]
        return cls(model, values, decomposition, near, modes)

    def numbers(self, group: Sequence[int]) -> list[int]:
        return [number for number, index in enumerate(self.modes, 1) if index in group]

    def groups(self, wanted: Sequence[int] | None = None) -> list[tuple[int, ...]]:
        """Each simple mode alone, and each tight cluster of eigenvalues that holds a mode."""
        eigenvalues, spread = self.decomposition.eigenvalues, self.model.spread
        indices = np.flatnonzero(np.isfinite(eigenvalues))
        clusters: list[tuple[int, ...]] = [(int(index),) for index in indices]
        widths, gaps = [0.0] * len(indices), {}
        distances = np.abs(np.subtract.outer(eigenvalues[indices], eigenvalues[indices]))[
            np.triu_indices(len(indices), 1)
        ]
        for first, second, distance, _ in linkage(distances) if len(indices) > 1 else []:
            gaps[int(first)] = gaps[int(second)] = distance
            clusters.append(clusters[int(first)] + clusters[int(second)])
            widths.append(distance)
        chosen = set(self.modes if wanted is None else [self.modes[n - 1] for n in wanted if n <= len(self.modes)])
        return [
            cluster
            for position, (cluster, width) in enumerate(zip(clusters, widths, strict=True))
            if chosen.intersection(cluster)
            and len(cluster) <= 8
            and (gap := min(gaps.get(position, np.inf), spread)) > _INSEPARABLE * spread
            and width < _CLUSTERED * gap
        ]

    def expansion(self, group: Sequence[int], direction: np.ndarray, order: int) -> tuple[Expansion, float] | None:
        """The group's series along a direction, and the multiple of that direction that its variable counts."""
        try:
            linear = correct(self.model, self.decomposition.pair(list(group)), self.values)
            step = natural_step(self.model, linear, self.values, direction)
            step = step if step < 1e30 else 1.0
            return expand(self.model, linear, self.values, step * direction[:, None], order), step
        except LostPairError:
            return None

    def mode_demands(
        self, tolerance: float = _MODE_TOLERANCE, for_neighbours: float = _NEIGHBOUR_TOLERANCE
    ) -> list[Demand]:
        """The modes must be accurate; their neighbours need only be accurate enough to be ruled out."""
        demands = []
        for index in self.near:
            pair = self.decomposition.pair([index])
            vector = pair.vectors / np.linalg.norm(pair.vectors)
            loads = self.model.loads(self.values, pair.matrix[0], vector)
            allowed = tolerance if index in self.modes else for_neighbours
            demands += demand(self.model, loads[None] / allowed, pair.matrix[0], self.values)
        return demands

    def series_demands(self, expansion: Expansion, tolerance: float) -> list[Demand]:
        weights = min(expansion.radius(), 1e3) ** expansion.basis.degrees / tolerance
        return demand(
            self.model,
            expansion.loads * weights[:, None, None, None],
            np.array(expansion.linear.pair.mean),
            self.values,
        )

    def spread(self, target: complex) -> float:
        return float(np.abs(self.decomposition.eigenvalues[self.near] - target).max(initial=0))


def parameter_scales(values: np.ndarray) -> np.ndarray:
    return np.where(values == 0, 1.0, np.abs(values))


def trained_at(
    subspace: Subspace,
    values: np.ndarray,
    count: int,
    wanted: Sequence[int] | None,
    order: int,
    tolerance: float | None = None,
) -> bool:
    """Enrich until the modes at these values, and their derivatives in each parameter, are roughly right.

    A `tolerance` asks for more, as far as that comes cheaply.
    """
    operator = subspace.operator
    target = operator.spectrum.target(operator.weights.named(values))

    def inspect(model: SmallModel) -> tuple[float, list[Demand]]:
        survey = Survey.of(operator, model, values, count)
        demands = survey.mode_demands()
        if max((each.excess for each in demands), default=0) < 100:  # before that, derivatives would be noise
            for group, direction in itertools.product(survey.groups(wanted), np.diag(parameter_scales(values))):
                found = survey.expansion(group, direction, order)
                demands += survey.series_demands(found[0], tolerance or _SERIES_TOLERANCE) if found else []
        return survey.spread(target), demands

    spread, content = train(subspace, inspect, is_optional=tolerance is not None)
    if not subspace.is_whole and spread > 1e-6 * subspace.model.spread:
        subspace.rescale(spread)
    return content


def mode_numbers(operator: Operator, model: SmallModel, candidate: Candidate) -> tuple[int, ...]:
    """The numbers, at the point itself, of the modes that meet there, among those that the small model resolves."""
    named, eigenvalue = operator.weights.named(candidate.values), candidate.pair.mean
    target, total = operator.spectrum.target(named), model.size * model.degree
    for count in (10, 30, total):
        eigenvalues, vectors = model.eigenpairs(candidate.values, target, min(count, total), 1e-4)
        if count >= total or abs(eigenvalues[-1] - target) > 1.2 * abs(eigenvalue - target):
            break
    resolved = model.vector_errors(model.loads(candidate.values, eigenvalues, vectors)) < _NEIGHBOUR_TOLERANCE
    meeting = np.argsort(np.abs(eigenvalues - eigenvalue))[: candidate.pair.size]
    eigenvalues[meeting] = eigenvalue
    kept = np.flatnonzero(resolved & np.isfinite(eigenvalues))
    order = kept[operator.spectrum.select(eigenvalues[kept], named)]
    return tuple(number for number, index in enumerate(order, 1) if index in meeting)
