"""The numbered modes of the full problem, whatever its dependence on λ."""

from dataclasses import replace

import numpy as np

from branchpoint.errors import NumericalError
from branchpoint.problem.operator import Operator
from branchpoint.problem.polynomial import PolynomialWeights
from branchpoint.reduced.following import SimplePairs, followed
from branchpoint.reduced.greedy import ResidualBlock, enrich_greedily
from branchpoint.reduced.model import ReducedModel
from branchpoint.reduced.subspace import Subspace, subspace_near
from branchpoint.runtime.budget import Budget
from branchpoint.runtime.parallel import on_root
from branchpoint.search.numbering import Numbering, resolve_modes
from branchpoint.search.region.disc import Disc
from branchpoint.search.region.model_checks import MARGIN, probe_residuals
from branchpoint.search.singular import singularities_within
from branchpoint.solvers.eigensolver import CUT_SHORT, find_modes
from branchpoint.solvers.krylov import Eigenpairs
from branchpoint.solvers.nonlinear import CONVERGED, backward_errors, converged

# The vector errors of modes that are to be converged on the basis, of those that go to SLEPc, and of their neighbours.
_ROUGH_MODE_ERROR, _MODE_ERROR, _NEIGHBOUR_ERROR = 5e-3, 1e-6, 0.05
# Simple modes lie this share of the spread apart, and are first converged to this vector error.
_APART = 1e-4
_VECTOR_ERROR = 1e-9
_MOST_TIGHTENINGS = 4
# The probes are solved at this many places round the modes.
_PROBED = 16

_ROUGH = "the reduced model could not be shown to hold every mode"
_UNCOUNTED = "the eigenvalues could not be counted that far out"
_SINGULAR = "eigenvalues beside a pole or a cut were not searched"
_SET_ASIDE = "a defective eigenvalue that no parameter moves was set aside"


def eigenpairs_at(
    operator: Operator, values: np.ndarray, count: int, budget: Budget | None = None, *, is_checked: bool = True
) -> Eigenpairs:
    """Return the first `count` eigenpairs at the parameters' `values`, or fewer if there are no more. Collective.

    A problem that is polynomial in λ goes to SLEPc's Krylov solvers. For any other, SLEPc needs a guess for each mode
    or a region without singularities, and it counts nothing. So the reduced model locates the modes and counts them by
    the argument principle. With `is_checked`, random right-hand sides test that it lacks no mode of the full problem.
    Simple modes are then converged on the same basis, and SLEPc refines any others.
    """
    budget = budget or Budget()
    if isinstance(operator.weights, PolynomialWeights):
        return find_modes(operator, values, count, budget, is_checked=is_checked)
    target = operator.spectrum.target(operator.weights.named(values))
    with subspace_near(operator, values, target, operator.spectrum.needed(count), budget) as subspace:
        resolve_modes(subspace, values, count, None, 0, keeps_copies=True)
        listing = _Listing(subspace, values, count, is_checked=is_checked and not subspace.is_whole)
        small = listing.of_simple_modes() or listing.of_any_modes()
        guesses = replace(small, vectors=subspace.lift(small.vectors))
        spread = subspace.spread
    found = converged(operator, values, guesses, spread) if len(small.eigenvalues) else guesses
    return replace(found, singularities=small.singularities, caveats=small.caveats)


class _Listing:
    """Lists the first `count` modes of a reduced model that already has them roughly. All methods are collective."""

    def __init__(self, subspace: Subspace, values: np.ndarray, count: int, *, is_checked: bool) -> None:
        self._subspace = subspace
        self._operator = subspace.operator
        self._values = values
        self._count = count
        self._is_checked = is_checked
        if is_checked:
            subspace.probes()  # which joins them to the basis, on every rank

    def _probe_residuals(self, model: ReducedModel, radius: float) -> list[ResidualBlock]:
        """Return what the model lacks to solve for the probes round a disc of this radius. Not collective."""
        if not self._is_checked:
            return []
        target = self._operator.spectrum.target(self._operator.weights.named(self._values))
        disc = Disc(target, max(radius, 0.01 * model.spread))
        return probe_residuals(model, self._subspace.probes(), disc, np.tile(self._values, (_PROBED, 1)))

    def _numbered(self, mode_error: float, radius: float | None = None) -> tuple[Numbering, bool]:
        """Enrich the basis for the modes and for the probes, and number the modes on the last model.

        Counting costs far more than a probe, so it waits until the probes are solved round the `radius` within which
        the modes were last seen.
        """

        def numbering_of(model: ReducedModel) -> Numbering:
            return Numbering.at(self._operator, model, self._values, self._count)

        def inspect(model: ReducedModel) -> tuple[Numbering | None, list[ResidualBlock]]:
            nonlocal radius
            if radius is not None and (residuals_due := self._probe_residuals(model, radius)):
                return None, residuals_due
            numbering = numbering_of(model)
            residuals_due = numbering.mode_residuals(mode_error, _NEIGHBOUR_ERROR)
            if residuals_due or not len(numbering.modes):
                radius = None
                return numbering, residuals_due
            radius = _farthest(numbering, self._count)
            return numbering, self._probe_residuals(model, radius)

        subspace = self._subspace
        numbering, is_content = enrich_greedily(subspace, inspect, modes=self._count)
        return numbering or on_root(subspace.comm, lambda: numbering_of(subspace.model)), is_content

    def of_simple_modes(self) -> Eigenpairs | None:
        """Return the modes to rounding, if each lies well apart from the others. A guide's are ranked otherwise."""
        subspace = self._subspace
        spectrum = self._operator.spectrum
        if subspace.is_whole or spectrum.free_wavenumber is not None:
            return None
        numbering, is_content = self._numbered(_ROUGH_MODE_ERROR, subspace.spread)
        start = on_root(subspace.comm, lambda: _simple_pairs(numbering, self._count)) if is_content else None
        found = start and self._converged(start)
        if not found or subspace.budget.ran_out:
            return None
        order = spectrum.select(found.eigenvalues, self._operator.weights.named(self._values))[: self._count]
        listed = on_root(subspace.comm, lambda: self._listed(numbering, is_content))
        return replace(listed, eigenvalues=found.eigenvalues[order], vectors=found.vectors[:, order])

    def _converged(self, pairs: SimplePairs) -> SimplePairs | None:
        """The model knows only the vectors' errors. Those are tightened by what the backward errors prove to lack."""
        subspace = self._subspace
        allowed = np.full(len(pairs.eigenvalues), _VECTOR_ERROR)
        for _ in range(_MOST_TIGHTENINGS):
            if (found := followed(subspace, self._values, pairs, allowed)) is None:
                return None
            pairs = found
            whole = Eigenpairs(pairs.eigenvalues, subspace.lift(pairs.vectors))
            excess = backward_errors(self._operator, self._values, whole) / CONVERGED
            if not (excess > 1).any():
                break
            allowed = np.where(excess > 1, np.minimum(allowed, pairs.vector_errors) / (3 * excess), allowed)
        return pairs

    def of_any_modes(self) -> Eigenpairs:
        """Return the modes roughly, each as often as it occurs.

        A probe shows only one direction in a multiple eigenvalue's space. So new ones are tried until none adds a copy.
        """
        subspace = self._subspace
        numbering, is_content = self._numbered(_MODE_ERROR)
        known = 0
        while self._is_checked and is_content and (copies := _copies_among(numbering, self._count)) > known:
            known = copies
            subspace.renew_probes()
            numbering, is_content = self._numbered(_MODE_ERROR, _farthest(numbering, self._count))
        return on_root(subspace.comm, lambda: self._listed(numbering, is_content))

    def _listed(self, numbering: Numbering, is_content: bool) -> Eigenpairs:
        count = self._count
        model = numbering.model
        is_late = self._subspace.budget.ran_out
        modes = numbering.modes[:count]
        modes = modes[numbering.spectra.vector_errors[0, modes] <= (_MODE_ERROR if is_late else np.inf)]
        if not len(modes) and not is_late:
            raise NumericalError("No mode lies near the target. Move `eigenvalues.centre` nearer to one.")
        singularities = () if is_late else singularities_within(model, numbering.spectra, numbering.target, count)
        reach = _farthest(numbering, count)
        caveats = {
            CUT_SHORT: is_late,
            _ROUGH: not is_content and not is_late,
            _UNCOUNTED: numbering.spectra.reach < reach or len(modes) < count and not is_late,
            _SINGULAR: bool(singularities),
            _SET_ASIDE: any(abs(each.eigenvalue - numbering.target) <= MARGIN * reach for each in model.permanent),
        }
        return Eigenpairs(
            numbering.eigenvalues[modes],
            numbering.spectra.vectors[0][:, modes],
            singularities=singularities,
            caveats=tuple(caveat for caveat, holds in caveats.items() if holds),
        )


def _simple_pairs(numbering: Numbering, count: int) -> SimplePairs | None:
    """Return the modes, and any others that may prove nearer than the last. None unless all lie well apart."""
    spectra = numbering.spectra
    radii = spectra.cluster_radius()[0]
    distances = np.abs(numbering.eigenvalues - numbering.target)
    modes = numbering.modes[:count]
    if not len(modes):
        return None
    chosen = np.flatnonzero(spectra.is_mode[0] & (distances - radii <= (distances + radii)[modes].max()))
    gaps = np.minimum(spectra.gaps()[0, chosen].min(axis=1), numbering.model.spread)
    if (gaps <= np.maximum(radii[chosen], _APART * numbering.model.spread)).any():
        return None
    return SimplePairs(
        numbering.eigenvalues[chosen], spectra.vectors[0][:, chosen], gaps, spectra.vector_errors[0, chosen]
    )


def _copies_among(numbering: Numbering, count: int) -> int:
    """Count the pairs of nearly equal eigenvalues among the first modes."""
    modes = numbering.modes[:count]
    return int((numbering.spectra.gaps()[0][np.ix_(modes, modes)] <= _APART * numbering.model.spread).sum()) // 2


def _farthest(numbering: Numbering, count: int) -> float:
    return float(np.abs(numbering.eigenvalues[numbering.modes[:count]] - numbering.target).max(initial=0))
