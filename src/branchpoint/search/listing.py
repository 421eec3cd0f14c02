"""Lists the first modes of a problem that is not a polynomial in λ, on one growing basis.

There are three stages. Ritz pairs and probes grow the basis until it holds the modes roughly. Contour integrals then
count and number them. Last, Newton's method follows them while the basis grows on, until they have converged.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from branchpoint.errors import NumericalError
from branchpoint.reduced.following import Followed, followed, padded_vectors
from branchpoint.reduced.greedy import ResidualBlock, enrich_greedily, residual_blocks
from branchpoint.reduced.model import Permanent, ReducedModel
from branchpoint.reduced.ritz import ritz_pairs
from branchpoint.reduced.spectra import sample
from branchpoint.reduced.subspace import Subspace
from branchpoint.runtime.parallel import on_root
from branchpoint.search.numbering import Numbering, adopt_spread
from branchpoint.search.region.disc import Disc
from branchpoint.search.region.model_checks import MARGIN, probe_residuals
from branchpoint.search.rough_modes import SHARP, copies_among, groups_of, have_new_neighbours, spread_by_distance
from branchpoint.search.singular import singularities_within
from branchpoint.series.assignment import assigned
from branchpoint.solvers.balance import parameter_scales
from branchpoint.solvers.eigensolver import CUT_SHORT
from branchpoint.solvers.krylov import Eigenpairs
from branchpoint.solvers.nonlinear import CONVERGED, backward_errors

# The vector errors of rough modes, and of their neighbours.
_ROUGH_MODE_ERROR, _NEIGHBOUR_ERROR = 5e-3, 0.05
# Modes are first converged to this vector error.
_VECTOR_ERROR = 1e-9
_MOST_TIGHTENINGS = 4
# The probes are solved at this many places round the modes. Their circle stays while the modes reach this share of it.
_PROBED = 16
_SAME_CIRCLE = 0.9
# Ritz pairs guide the basis up to this many vectors, and so many more for each mode.
_GUIDED_UP_TO, _GUIDED_FOR_A_MODE = 20, 5
# The probes wait until the modes have this vector error, since their circle is unknown before.
_READY_FOR_PROBES = 0.3
# Ritz pairs shrink the spread by this factor at most, since they may lack a mode.
_MOST_SHRINKING = 3
# The areas that are left out round singularities grow with the spread. A count stands if that is within this factor.
_LOOSE_SPREAD = 1.3
# A spread that is too large by this factor is replaced at once, since the probes' circle and the count grow with it.
_WRONG_SPREAD = 10

_ROUGH = "the reduced model could not be shown to hold every mode"
_UNCOUNTED = "the eigenvalues could not be counted that far out"
_SINGULAR = "eigenvalues beside a pole or a cut were not searched"
_SET_ASIDE = "a defective eigenvalue that no parameter moves was set aside"


class ModeListing:
    """The first `count` modes round the `target`, at these `values`. Methods are collective unless they take a model.

    With `is_checked`, random probes test that the reduced model lacks no mode of the full problem.
    """

    def __init__(
        self, subspace: Subspace, values: np.ndarray, target: complex, count: int, *, is_checked: bool
    ) -> None:
        self._subspace = subspace
        self._operator = subspace.operator
        self._values = values
        self._target = target
        self._count = count
        self._is_checked = is_checked and not subspace.is_whole
        self._is_by_distance = self._operator.spectrum.free_wavenumber is None
        self._scales = parameter_scales(self._operator, values, target)
        # On rank 0: the radius of the probes' circle, once the modes have been seen.
        self._radius: float | None = None

    def modes(self) -> Eigenpairs:
        """Return the modes with their coordinates in the basis, and with any reasons why the list may lack one."""
        subspace = self._subspace
        can_follow = self._is_by_distance and not subspace.is_whole
        self._join_probes()
        if can_follow:
            self._grow_by_ritz_pairs()
        numbering, is_content = self._numbered(_ROUGH_MODE_ERROR)
        adopt_spread(subspace, self._spread_of(numbering))
        if can_follow and is_content and (found := self._by_newton(numbering)):
            return found
        return self._by_counting()

    def _join_probes(self) -> None:
        if self._is_checked:
            self._subspace.probes()

    def _watch(self, radius: float) -> None:
        """Move the probes' circle round modes that reach so far. Each new one costs a search for singularities."""
        if self._radius is None or not _SAME_CIRCLE * self._radius <= radius <= self._radius:
            self._radius = 1.01 * radius

    def _probe_residuals(self, model: ReducedModel) -> list[ResidualBlock]:
        """Return what the model lacks to solve for the probes on their circle."""
        if not self._is_checked or self._radius is None:
            return []
        disc = Disc(self._target, max(self._radius, 0.01 * model.spread))
        return probe_residuals(model, self._subspace.probes(), disc, np.tile(self._values, (_PROBED, 1)))

    def _ritz_residuals(self, model: ReducedModel) -> tuple[float | None, list[ResidualBlock]]:
        """Return how far the Ritz pairs reach, if there are enough of them, and what they and the probes lack."""
        pairs = ritz_pairs(model, self._values, self._subspace.shift, self._target, self._count)
        if pairs is None:
            return None, []
        coefficients = pairs.residual_coefficients
        residuals_due = residual_blocks(model, coefficients[None] / _ROUGH_MODE_ERROR, pairs.eigenvalues, self._values)
        if len(pairs.eigenvalues) < self._count or model.vector_errors(coefficients).max() > _READY_FOR_PROBES:
            return None, residuals_due
        reach = abs(pairs.eigenvalues[-1] - self._target)
        self._watch(reach)
        return reach, residuals_due + self._probe_residuals(model)

    def _grow_by_ritz_pairs(self) -> None:
        """Do most of the rough enrichment without contour integrals, whose cost grows as the cube of the basis."""
        subspace = self._subspace
        largest = _GUIDED_UP_TO + _GUIDED_FOR_A_MODE * self._count
        while subspace.size < largest and not subspace.budget.is_spent(subspace.comm):
            reach, residuals_due = on_root(subspace.comm, lambda: self._ritz_residuals(subspace.model))
            if not residuals_due:
                if reach and reach < subspace.spread:
                    subspace.spread = max(reach, subspace.spread / _MOST_SHRINKING)
                return
            if not subspace.enrich([each.residual_coefficients for each in residuals_due]):
                break
        self._radius = None

    def _numbering(self, model: ReducedModel) -> Numbering:
        """Count the modes. Where they rank by distance, the next one is sought only if it could be as near."""
        if not self._is_by_distance:
            return Numbering.at(self._operator, model, self._values, self._count)
        for spare in (0, 1):
            spectra = sample(
                model, self._values[None], self._target, self._count + spare, tolerance=0, spare=spare, keeps_all=True
            )
            numbering = Numbering.at(self._operator, model, self._values, self._count, spectra=spectra)
            if len(numbering.modes) < self._count or MARGIN * self._farthest(numbering) <= spectra.reach:
                break
        return numbering

    def _inspected(
        self, model: ReducedModel, mode_error: float
    ) -> tuple[Numbering | Permanent | float | None, list[ResidualBlock]]:
        """Return the numbering and what is still due; or else a permanent eigenvalue, or a far smaller spread.

        Counting costs far more than a probe, so it waits until the probes are solved round the modes last seen.
        """
        if residuals_due := self._probe_residuals(model):
            return None, residuals_due
        numbering = self._numbering(model)
        inquiry = numbering.permanent(self._operator, self._scales, only_defective=True)
        if inquiry.found:
            return inquiry.found, []
        residuals_due = numbering.mode_residuals(mode_error, _NEIGHBOUR_ERROR) + inquiry.residuals_due
        errors = numbering.spectra.vector_errors[0, numbering.modes]
        if not len(errors) or inquiry.residuals_due or errors.max() > _READY_FOR_PROBES:
            self._radius = None
            return numbering, residuals_due
        if self._is_checked and 0 < (spread := self._spread_of(numbering)) < model.spread / _WRONG_SPREAD:
            return spread, []
        self._watch(self._farthest(numbering))
        return numbering, residuals_due + self._probe_residuals(model)

    def _numbered(self, mode_error: float) -> tuple[Numbering, bool]:
        """Enrich the basis for the modes and the probes. Returns the last numbering, and whether all was achieved."""
        subspace = self._subspace
        while True:
            found, is_content = enrich_greedily(
                subspace, lambda model: self._inspected(model, mode_error), modes=self._count
            )
            if isinstance(found, Permanent):
                subspace.set_aside(found, self._count)
                self._join_probes()
            elif isinstance(found, float):
                subspace.spread = found
            else:
                return found or on_root(subspace.comm, lambda: self._numbering(subspace.model)), is_content
            self._radius = None

    def _by_newton(self, numbering: Numbering) -> Eigenpairs | None:
        """Converge the modes of a rough numbering on the basis. None if one is lost, or a further one appears.

        A probe shows only one direction in a multiple eigenvalue's space. So new ones are tried until none adds a copy.
        """
        subspace = self._subspace
        known = 0
        is_content = True
        if numbering.model.spread > _LOOSE_SPREAD * subspace.spread:
            numbering, is_content = self._numbered(_ROUGH_MODE_ERROR)
        while groups := is_content and self._with_sharp_groups(numbering):
            copies = copies_among(self._first_of(self._eigenpairs_of(groups)).eigenvalues, subspace.spread)
            if not self._is_checked or copies <= known:
                break
            known = copies
            subspace.renew_probes()
            numbering, is_content = self._numbered(_ROUGH_MODE_ERROR)
        if not groups or not (groups := self._converged(groups)) or subspace.budget.ran_out:
            return None
        pairs = self._eigenpairs_of(groups)
        if on_root(subspace.comm, lambda: have_new_neighbours(subspace.model, numbering, pairs.eigenvalues)):
            return None
        found = self._first_of(pairs)
        listed = on_root(subspace.comm, lambda: self._listed(numbering, is_content))
        return replace(listed, eigenvalues=found.eigenvalues, vectors=found.vectors)

    def _with_sharp_groups(self, numbering: Numbering) -> list[Followed] | None:
        """Group the modes, and converge each group of several far enough to tell whether it holds copies."""
        groups = on_root(self._subspace.comm, lambda: groups_of(numbering, self._count, has_rivals=True))
        return groups and followed(self._subspace, self._values, groups)

    def _converged(self, groups: Sequence[Followed]) -> list[Followed] | None:
        """The model knows only the vectors' errors. Those are tightened by what the backward errors prove to lack."""
        subspace = self._subspace
        wanted = [replace(each, allowed=_VECTOR_ERROR) for each in groups]
        for _ in range(_MOST_TIGHTENINGS):
            if (found := followed(subspace, self._values, wanted)) is None:
                return None
            pairs = self._eigenpairs_of(found)
            errors = backward_errors(self._operator, self._values, replace(pairs, vectors=subspace.lift(pairs.vectors)))
            firsts = np.cumsum([0, *(each.pair.size for each in found[:-1])])
            excesses = np.maximum.reduceat(errors, firsts) / CONVERGED
            if not (excesses > 1).any():
                break
            wanted = [
                replace(each, allowed=min(each.allowed, each.error) / (2 * excess)) if excess > 1 else each
                for each, excess in zip(found, excesses, strict=True)
            ]
        return found

    def _eigenpairs_of(self, groups: Sequence[Followed]) -> Eigenpairs:
        eigenvalues, vectors = zip(
            *on_root(self._subspace.comm, lambda: [each.diagonalised() for each in groups]), strict=True
        )
        return Eigenpairs(np.concatenate(eigenvalues), padded_vectors(vectors, self._subspace.size))

    def _first_of(self, pairs: Eigenpairs) -> Eigenpairs:
        named = self._operator.weights.named(self._values)
        return pairs[self._operator.spectrum.select(pairs.eigenvalues, named)[: self._count]]

    def _by_counting(self) -> Eigenpairs:
        """Sharpen the modes with a count in every round, which loses none, and only then try to converge them."""
        subspace = self._subspace
        numbering, is_content = self._numbered(SHARP)
        known = 0
        while self._is_checked and is_content:
            copies = copies_among(numbering.eigenvalues[numbering.modes[: self._count]], numbering.model.spread)
            if copies <= known:
                break
            known = copies
            subspace.renew_probes()
            numbering, is_content = self._numbered(SHARP)
        listed = on_root(subspace.comm, lambda: self._listed(numbering, is_content))
        if subspace.is_whole or not is_content:
            return listed
        groups = on_root(subspace.comm, lambda: groups_of(numbering, self._count, has_rivals=self._is_by_distance))
        if not groups or not (groups := self._converged(groups)) or subspace.budget.ran_out:
            return listed
        pairs = self._eigenpairs_of(groups)
        if self._is_by_distance:
            found = self._first_of(pairs)
        else:
            found = pairs[assigned(np.abs(listed.eigenvalues[:, None] - pairs.eigenvalues))]
        return replace(listed, eigenvalues=found.eigenvalues, vectors=found.vectors)

    def _listed(self, numbering: Numbering, is_content: bool) -> Eigenpairs:
        count = self._count
        model = numbering.model
        is_late = self._subspace.budget.ran_out
        modes = numbering.modes[:count]
        modes = modes[numbering.spectra.vector_errors[0, modes] <= (SHARP if is_late else np.inf)]
        if not len(modes) and not is_late:
            raise NumericalError("No mode lies near the target. Move `eigenvalues.centre` nearer to one.")
        singularities = () if is_late else singularities_within(model, numbering.spectra, numbering.target, count)
        reach = self._farthest(numbering)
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

    def _spread_of(self, numbering: Numbering) -> float:
        return spread_by_distance(numbering) if self._is_by_distance else numbering.spread()

    def _farthest(self, numbering: Numbering) -> float:
        return float(np.abs(numbering.eigenvalues[numbering.modes[: self._count]] - self._target).max(initial=0))
