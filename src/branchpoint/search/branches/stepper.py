"""Computes the eigenspaces round some branches on the reduced model, and tries steps between them."""

from dataclasses import dataclass, replace

import numpy as np

from branchpoint.problem.spectrum import Spectrum
from branchpoint.reduced.eigenspaces import Eigenspaces
from branchpoint.reduced.model import EPSILON
from branchpoint.reduced.spectra import Spectra, sample
from branchpoint.reduced.two_sided import TwoSidedModel
from branchpoint.search.branches.gaps import HALF
from branchpoint.search.branches.step import Branches, Split, Step, step_between
from branchpoint.series.assignment import assigned

# So many eigenvalues beside all the branches are watched, and so many near each one, up to so many spreads away.
_WATCHED, _WATCHED_BY_EACH, _FARTHEST = 24, 5, 1e3
# Contour integrals cover this many spreads round the branches' centre.
_CONTOUR_REACH = 1.6
# An eigenvalue on a new model is the one that it was, if it has moved by less than this share of the spread.
_SAME_EIGENVALUE = 1e-5
# The spread may be reduced by one of these factors, so that no singularity lies within so many spreads.
_SHRINKAGES, _CLEARANCE = 0.5 ** np.arange(4), 2.3
# The point that looks out for unseen eigenvalues lies so many spreads from the branches' centre, off both axes.
_BESIDE = 0.11 + 0.29j
# A sample serves for as long as the branches' centre lies within so many spreads of its own.
_DRIFT_IF_POLYNOMIAL, _DRIFT = 10, 0.2
# The weights are smooth over a step if their Chebyshev coefficients fall at this rate, or are below this share.
_CHEBYSHEV_NODES = (1 - np.cos(np.pi * np.arange(17) / 16)) / 2
_CHEBYSHEV_FIT = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _CHEBYSHEV_NODES - 1, 16))
_DECAY, _NEGLIGIBLE = 3.0, 1e-8
# A step that is shorter than this share of the path may pass a pole of the weights.
_OVER_A_POLE = 1e-6
# On a closed path, halving a step may change a vector's factor by this much. Below the second share of its gap, an
# eigenvalue's radius leaves that change visible.
_TRANSPORT_CHANGE, _SHARP = 1e-4, 1e-6


def centre_of(eigenvalues: np.ndarray) -> complex:
    """Return the middle of their bounding box."""
    real = eigenvalues.real
    imaginary = eigenvalues.imag
    return complex(real.min() + real.max(), imaginary.min() + imaginary.max()) / 2


@dataclass(frozen=True)
class Places:
    """Branches apart from any model: their `eigenvalues` at these `values`, and their `vectors` in the basis."""

    values: np.ndarray
    eigenvalues: np.ndarray
    vectors: np.ndarray
    is_undecided: np.ndarray

    @classmethod
    def of(cls, branches: Branches) -> "Places":
        return cls(branches.values, branches.eigenvalues, branches.vectors, branches.is_undecided)

    def only(self, is_kept: np.ndarray) -> "Places":
        return Places(self.values, self.eigenvalues[is_kept], self.vectors[:, is_kept], self.is_undecided[is_kept])


class Stepper:
    """Works on one version of the reduced model, with `spread` as the scale of λ. Not collective.

    `extents` are the parameters' ranges over the path.
    """

    def __init__(self, model: TwoSidedModel, spectrum: Spectrum, extents: np.ndarray, spread: float) -> None:
        self.model = model
        self._spectrum = spectrum
        self._extents = extents
        self._samples: dict[bytes, tuple[complex, float, Spectra]] = {}
        self.spread = spread

    @property
    def spread(self) -> float:
        return self.model.right.spread

    @spread.setter
    def spread(self, spread: float) -> None:
        self.model = replace(self.model, right=replace(self.model.right, spread=spread))

    def length(self, first: np.ndarray, second: np.ndarray) -> float:
        """Return the length of a step, as a share of the path's extent."""
        return float((np.abs(second - first) / self._extents).max(initial=0))

    def forget(self, values: np.ndarray) -> None:
        self._samples.pop(values.tobytes(), None)

    def _sample(self, values: np.ndarray, centre: complex) -> Spectra:
        small = self.model.right
        drift = _DRIFT_IF_POLYNOMIAL if small.is_polynomial else _DRIFT
        if known := self._samples.get(values.tobytes()):
            former_centre, former_spread, spectra = known
            if abs(former_centre - centre) + abs(former_spread - self.spread) <= drift * self.spread:
                return spectra
        if small.is_polynomial:
            spectra = sample(small, values[None], centre, small.eigenvalue_count, tolerance=0)
        else:
            spectra = sample(small, values[None], centre, 1, _CONTOUR_REACH * self.spread, tolerance=0)
        self._samples[values.tobytes()] = centre, self.spread, spectra
        return spectra

    def eigenspaces(self, values: np.ndarray, near: np.ndarray) -> Eigenspaces:
        """Return those of the eigenvalues `near` these, and of their neighbours. Raises LinAlgError at a pole."""
        weights = self.model.right.weights
        if not weights.is_finite(values):
            raise np.linalg.LinAlgError("the problem has a pole there")
        spectra = self._sample(values, centre_of(near))
        found = np.flatnonzero(spectra.is_mode[0])
        found = found[~self._spectrum.in_continuum(spectra.eigenvalues[0, found], weights.named(values))]
        distances = np.abs(spectra.eigenvalues[0, found, None] - near)
        least = distances.min(axis=1)
        is_watched = least.argsort().argsort() < len(near) + _WATCHED
        is_watched |= (distances.argsort(axis=0).argsort(axis=0) < _WATCHED_BY_EACH).any(axis=1)
        return Eigenspaces.of(self.model, spectra, found[is_watched & (least <= _FARTHEST * self.spread)])

    def found_again(self, places: Places) -> Branches | None:
        """Return the branches at these places, on this model. None if it has too few eigenvalues there."""
        eigenspaces = self.eigenspaces(places.values, places.eigenvalues)
        if len(eigenspaces.eigenvalues) < len(places.eigenvalues):
            return None
        vectors = np.pad(places.vectors, ((0, len(eigenspaces.right) - len(places.vectors)), (0, 0)))
        columns = assigned(np.abs(places.eigenvalues[:, None] - eigenspaces.eigenvalues))
        indices = eigenspaces.owners[columns]
        coefficients = np.zeros((len(eigenspaces.eigenvalues), len(columns)), complex)
        for branch, index in enumerate(indices):
            space = eigenspaces.spaces[index]
            own = columns[[branch]] if space.is_defective else space.columns
            coefficients[own, branch] = np.linalg.lstsq(eigenspaces.right[:, own], vectors[:, branch])[0]
        is_undecided = places.is_undecided & (eigenspaces.multiplicities[indices] > 1)
        return Branches(eigenspaces, indices, coefficients, is_undecided)

    def are_hidden(self, places: Places) -> np.ndarray:
        """Mark the places that lie so near a pole or a cut that the contour integrals leave their eigenvalues out."""
        if self.model.right.is_polynomial:
            return np.full(len(places.eigenvalues), False)
        spectra = self._sample(places.values, centre_of(places.eigenvalues))
        misses = np.abs(places.eigenvalues[:, None] - spectra.eigenvalues[0]).min(axis=1)
        return spectra.domains[0].blocks(places.eigenvalues) & (misses > _SAME_EIGENVALUE * self.spread)

    def _ranking(self, eigenvalues: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Those that count as modes come first. Ties go by the real part, however little that differs."""
        named = self.model.right.weights.named(values)
        is_mode = np.isin(np.arange(len(eigenvalues)), self._spectrum.select(eigenvalues, named))
        figures = self._spectrum.ranked_figures(eigenvalues, named)
        noise = np.abs(eigenvalues - eigenvalues[0]).max() / 10 or 1.0
        return np.lexsort([-eigenvalues.imag, -eigenvalues.real, np.round((figures - figures.min()) / noise), ~is_mode])

    def _weights_are_smooth(self, start: Branches, goal: np.ndarray) -> bool:
        """Tell whether no weight has a resonance within the step, which its two ends would not show."""
        if self.length(start.values, goal) < _OVER_A_POLE:
            return True
        small = self.model.right
        rows = start.values + _CHEBYSHEV_NODES[:, None] * (goal - start.values)
        factors = small.weights.of_terms(start.eigenvalues, rows[:, None]).reshape(len(rows), -1, len(small.norms))
        if not np.isfinite(factors).all():
            return False
        sizes = np.abs(np.tensordot(_CHEBYSHEV_FIT, factors, 1))
        whole = (sizes[0] * small.norms).sum(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            floor = _NEGLIGIBLE * sizes[0] + 100 * EPSILON * whole / small.norms
        allowed = np.multiply.outer(_DECAY ** (2.0 - np.arange(len(sizes))), sizes[1:].sum(axis=0)) + floor
        return not (sizes > allowed)[3:].any()

    def step(self, start: Branches, goal: np.ndarray, moves: np.ndarray) -> Step | Split:
        """Try the straight step to `goal`, over which the eigenvalues are expected to make these `moves`."""
        if not self._weights_are_smooth(start, goal):
            return Split(HALF)
        try:
            end = self.eigenspaces(goal, start.eigenvalues + moves)
        except np.linalg.LinAlgError:
            return Split(HALF)
        outcome = self.step_to(start, end)
        if isinstance(outcome, Step) and self._may_be_passed_unseen(start, outcome.end):
            return Split(HALF)
        return outcome

    def _may_be_passed_unseen(self, start: Branches, end: Branches) -> bool:
        """Tell whether an eigenvalue that neither end watches may pass through the branches within the step.

        Let A and B be L at the two ends, with λ at a point that moves with the branches. Each eigenvalue gives a root s
        of det(A + s(B − A)), where it would meet that point. If it passes from one side of the point to the other,
        that root lies in the disc whose diameter is [0, 1].
        """
        small = self.model.right
        watched = min(len(each.eigenspaces.eigenvalues) for each in (start, end))
        is_all_watched = small.is_polynomial and watched == small.eigenvalue_count
        if is_all_watched or self.length(start.values, end.values) < _OVER_A_POLE:
            return False
        first, last = (
            small.combined(small.weights.of_terms(centre_of(each.eigenvalues) + _BESIDE * self.spread, each.values))
            for each in (start, end)
        )
        try:
            # With μ for the eigenvalues of A⁻¹(B − A), the roots are −1/μ, and the disc is Re μ < −1.
            return bool((np.linalg.eigvals(np.linalg.solve(first, last - first)).real < -1).any())
        except np.linalg.LinAlgError:
            return True

    def avoid_singularities(self, branches: Branches) -> bool:
        """Reduce the spread, if that keeps the poles and cuts in λ out of reach. Return whether it was reduced.

        Eigenvalues accumulate at those, and no reduced model could resolve them all as neighbours.
        """
        if self.model.right.is_polynomial:
            return False
        centre = centre_of(branches.eigenvalues)
        (domain,) = self._sample(branches.values, centre).domains
        radius = np.abs(branches.eigenvalues - centre).max()
        for spread in self.spread * _SHRINKAGES:
            if spread >= radius and not (domain.obstacles and domain.hides_part_of(centre, _CLEARANCE * spread)):
                is_reduced = spread < self.spread
                self.spread = float(spread)
                return bool(is_reduced)
        return False

    def step_to(self, start: Branches, end: Eigenspaces) -> Step | Split:
        return step_between(self.model.right, start, end, self._ranking)

    def with_exact_transport(self, start: Branches, direct: Step) -> Step | Split:
        """Improve the factors of a step's vectors by Richardson extrapolation, from two steps of half its length."""
        end = direct.end
        is_sharp = _are_sharp(start) & _are_sharp(end)
        if not is_sharp.any():
            return direct
        middle = (start.values + end.values) / 2
        first = self.step(start, middle, (end.eigenvalues - start.eigenvalues) / 2)
        self.forget(middle)
        second = self.step_to(first.end, end.eigenspaces) if isinstance(first, Step) else first
        if isinstance(second, Split) or (second.end.indices != end.indices)[is_sharp].any():
            return Split(HALF)
        ratios = np.vecdot(end.coefficients.T, second.end.coefficients.T)
        ratios = np.where(is_sharp, ratios / np.vecdot(end.coefficients.T, end.coefficients.T), 1)
        if np.abs(ratios - 1).max() > _TRANSPORT_CHANGE:
            return Split(HALF)
        return replace(direct, end=replace(end, coefficients=end.coefficients * ratios ** (4 / 3)))


def gaps_of(branches: Branches) -> np.ndarray:
    """Return the distance from each branch to the nearest other eigenvalue."""
    distances = np.abs(branches.eigenvalues[:, None] - branches.eigenspaces.centres)
    distances[np.arange(len(distances)), branches.indices] = np.inf
    return distances.min(axis=1)


def _are_sharp(branches: Branches) -> np.ndarray:
    radii = np.array([space.radius for space in branches.spaces])
    return (branches.multiplicities == 1) & (radii <= _SHARP * gaps_of(branches))
