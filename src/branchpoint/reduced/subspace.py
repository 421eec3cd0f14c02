"""The reduced basis together with the one factorisation, T = L(σ, ν₀)⁻¹, whose solves make it grow."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from branchpoint.problem.operator import Operator
from branchpoint.problem.polynomial import PolynomialWeights
from branchpoint.reduced.basis import Basis
from branchpoint.reduced.companion import Distances
from branchpoint.reduced.decomposition import distances_from
from branchpoint.reduced.model import Permanent, ReducedModel
from branchpoint.runtime.budget import Budget
from branchpoint.runtime.parallel import column_norms, on_root
from branchpoint.solvers.balance import balance
from branchpoint.solvers.factorization import Factorization, offsets_below, offsets_within

LARGEST_BASIS = 400
_BLOCK_WIDTH = 8
_PROBED_WIDTH = 4
_PROBES = 2
_CHEAP_UP_TO = 10_000
# A round gains a digit or two whatever the excess, so one above this must not crowd out the others.
_URGENT = 30
# A shift this much nearer to one eigenvalue than to the rest returns that mode from every solve, and buries the others.
_TOO_NEAR = 1e-4
_ESCAPES = (1e-3, 1.0)
# A normal matrix has an eigenvalue as large as the norms suggest. If all stay within this share of that, a point of
# high order is near, and the norms give the spread.
_HUDDLED = 0.1
# Eigenvalues within this share of the norms' scale from the target lie on it.
_ON_TARGET = 1e-9
# A row that nearly vanishes at the start suggests too small a scale of λ. From this factor on, L is balanced again.
_UNDERRATED = 300
# The hole of a permanent eigenvalue that hid all others takes this share of the distance to the nearest of them.
_FIRST_HOLE = 0.05
# ∂L/∂λ is taken over this share of the spread.
_SLOPE_STEP = 1e-3
# Combinations of residuals below this share of the worst wait for a later round.
_WORTH_A_SOLVE = 1e-3


@contextlib.contextmanager
def subspace_near(
    operator: Operator,
    values: np.ndarray,
    target: complex,
    count: int,
    budget: Budget,
    *,
    reach: float = np.inf,
    around: np.ndarray | None = None,
    is_two_sided: bool = False,
    is_probed: bool = False,
) -> Iterator["Subspace"]:
    """Balance the operator, factorise it near the target, and yield a basis of rough modes. Collective.

    The basis starts from the `count` modes nearest the `target` at these `values` of the parameters. `reach` is the
    eigenvalues' spread, if that is known. `around` holds rows of values over which the search will range. A
    large basis that `is_probed` for missing modes starts with fewer vectors.
    """
    operator.weights.require_regular(values)
    scale = balance(operator, values[None] if around is None else around, target, reach)
    offsets = offsets_within(reach) if np.isfinite(reach) else offsets_below(scale)
    with Factorization(operator) as factorization:
        may_rescale = not Basis.is_identity_for(operator)
        shift = factorization.factor_near(target, values, offsets, lean=True, may_rescale=may_rescale)
        spread = reach if np.isfinite(reach) else scale
        subspace = Subspace(operator, factorization, budget, shift, values, spread, is_two_sided=is_two_sided)
        subspace.seed(count, _PROBED_WIDTH if is_probed and not subspace.is_cheap else _BLOCK_WIDTH)
        if not np.isfinite(reach):
            subspace.find_spread(target, count)
        if np.isfinite(reach) or subspace.spread < _UNDERRATED * scale or not subspace.can_factor_cheaply:
            yield subspace
            return
    with subspace_near(
        operator, values, target, count, budget, reach=subspace.spread, around=around, is_two_sided=is_two_sided
    ) as subspace:
        yield subspace


def worst_combinations(model: ReducedModel, residuals_due: Sequence[np.ndarray]) -> np.ndarray:
    """Return the few combinations of these residuals that are worth a solve, as coefficients of shape (J, r, columns).

    A singular value decomposition of their sketches picks them.
    """
    padded = [np.pad(each, ((0, 0), (0, model.size - each.shape[1]), (0, 0))) for each in residuals_due]
    residual_coefficients = np.concatenate(padded, axis=2)
    residual_coefficients /= np.maximum(model.vector_errors(residual_coefficients) / _URGENT, 1) ** 0.75
    _, excess, mixtures = np.linalg.svd(model.sketch(residual_coefficients), full_matrices=False)
    count = np.clip(np.sum(excess > max(0.5, _WORTH_A_SOLVE * excess[0])), 1, _BLOCK_WIDTH)
    return residual_coefficients @ mixtures[:count].conj().T


class Subspace(Basis):
    """A basis with the factorisation of L at `shift` and `values`. All methods are collective."""

    def __init__(
        self,
        operator: Operator,
        factorization: Factorization,
        budget: Budget,
        shift: complex,
        values: np.ndarray,
        spread: float,
        *,
        is_two_sided: bool = False,
    ) -> None:
        super().__init__(operator, factorization, is_two_sided=is_two_sided)
        self.budget = budget
        self.spread = spread
        self.permanent: tuple[Permanent, ...] = ()
        self.shift = shift
        self._values = values
        self._probes: np.ndarray | None = None
        self._seed_of_probes = 6
        self._mirrored_forms = operator.mirrored_forms() if operator.frequency_slopes else None

    @property
    def model(self) -> ReducedModel:
        """The reduced model as it is now."""
        factored = self.operator.weights.of_terms(self.shift, self._values)
        return replace(
            self.reduced_model(self.spread),
            factored=factored,
            permanent=self.permanent,
            mirrored_forms=self._mirrored_forms,
        )

    @property
    def can_grow(self) -> bool:
        return not self.is_whole and self.size < LARGEST_BASIS

    def _step(self, block: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """T Σ weights[j] Aⱼ block."""
        return self.factorization.solve(self.operator.weighted(weights, block))

    def _slope(self) -> np.ndarray:
        """The weights of ∂L/∂λ, with those of the higher derivatives in case it vanishes at the shift."""
        weights = self.operator.weights
        step = _SLOPE_STEP * self.spread
        if isinstance(weights, PolynomialWeights):
            return weights.local(self.shift, step, self._values)[1:].sum(axis=0)
        return np.diff(weights.of_terms(self.shift + np.array([0, step]), self._values), axis=0)[0]

    def _without_permanent(self, block: np.ndarray) -> np.ndarray:
        """T L(λ₀) annihilates the modes of λ₀, and only scales the others."""
        for each in self.permanent:
            block = self._step(block, self.operator.weights.of_terms(each.eigenvalue, self._values))
        return block

    def seed(self, count: int, least: int = _BLOCK_WIDTH) -> None:
        """Add random fields after two steps of inverse iteration. The sketch's own rows would blind the sketch."""
        if self.is_whole:
            return
        fields = self.operator.random_fields(min(max(count, least), self.operator.size), seed=5 + self.size)
        block = self.orthonormal(self._without_permanent(self.factorization.solve(fields)))
        before = self.size
        self.append(self._without_permanent(self._step(block, self._slope())))
        if self.size - before < fields.shape[1]:
            self.append(block)

    def _distances(self, target: complex, count: int) -> Distances:
        """Return the eigenvalues' distances from the target.

        Modes that lie on the shift can hide all others. The shift then moves out, by ever more, until those appear.
        """
        scale = self.spread
        for share in (*_ESCAPES, None):
            found = on_root(self.comm, partial(distances_from, self.model, self._values, target, count))
            is_buried = 0 < len(found.values) < count and found.values[-1] < _TOO_NEAR * scale
            if self.is_whole or not is_buried or share is None:
                break
            self.spread = share * scale
            self._start_again(target, count)
        return found

    def find_spread(self, target: complex, count: int) -> None:
        """Set the spread from the eigenvalues that the model has so far. If the shift proves to lie on one, move it."""
        found = self._distances(target, count)
        model = self.model
        distances = found.values
        if not len(distances) or distances[-1] < _HUDDLED * found.scale and self.is_whole:
            self.spread = found.scale or self.spread
            return
        apart = int(np.searchsorted(distances, _ON_TARGET * max(found.scale, abs(self.shift - target))))
        if apart < len(distances):
            self.spread = float(distances[max(min(count, len(distances)) - 1, apart)])
        if distances[0] - abs(self.shift - target) >= _TOO_NEAR * self.spread:
            return
        nearest = on_root(
            self.comm, lambda: distances_from(model, self._values, self.shift, 1).values.min(initial=np.inf)
        )
        if nearest < _TOO_NEAR * self.spread:
            self._start_again(target, count)

    def _start_again(self, target: complex, count: int) -> None:
        if self.operator.factorizations < self.budget.factorizations and not self.is_identity:
            self.truncate(0)
            self.refactor(target, self._values)
            self.seed(count)

    def set_aside(self, permanent: Permanent, count: int) -> None:
        """Deflate a permanent multiple eigenvalue, whose modes may have crowded out `count` others."""
        self.permanent = (*self.permanent, permanent)
        eigenvalue = permanent.eigenvalue
        if self.is_whole or not count:
            return
        block = self.factorization.solve(self.operator.random_fields(2, seed=9))
        slope = self._slope() / (_SLOPE_STEP * self.spread)
        for _ in range(3):  # inverse iteration gives the distance to the nearest other eigenvalue
            block = self._without_permanent(self._without_permanent(block))
            lengths = column_norms(self.comm, block)
            block = self._step(block / np.where(lengths > 0, lengths, 1), slope)
        growth = self.comm.bcast(column_norms(self.comm, self._without_permanent(block)).max())
        if growth > 0 and abs(eigenvalue - self.shift) < 0.03 / growth:
            self.spread = 3 / growth
            self.permanent = (*self.permanent[:-1], replace(permanent, hole=_FIRST_HOLE / growth))
            self._start_again(eigenvalue, count)
        else:
            self.seed(count)

    def refactor(self, eigenvalue: complex, values: np.ndarray) -> bool:
        """Move the factorisation to where convergence has stalled. False if the budget or the basis is used up."""
        if self.operator.factorizations >= self.budget.factorizations or not self.can_grow:
            return False
        # On an exceptional point the spread may be only the gap that rounding leaves, and L is singular beyond it.
        offsets = np.append(offsets_within(self.spread / 3), self.spread * 10.0 ** np.arange(1, 6))
        self.shift = self.factorization.factor_near(eigenvalue, values, offsets, lean=False, may_rescale=False)
        self._values = values
        self.retest()
        return True

    @property
    def is_cheap(self) -> bool:
        """Whether work at full size costs little beside that on the reduced model."""
        return self.operator.size <= _CHEAP_UP_TO

    @property
    def can_factor_cheaply(self) -> bool:
        """Whether a further factorisation is allowed, and costs less than a few rounds."""
        return self.is_cheap and self.operator.factorizations < self.budget.factorizations

    @property
    def can_branch(self) -> bool:
        """Whether one candidate may have a local subspace of its own, from `branch`."""
        return self.can_factor_cheaply and not self.is_identity

    @contextlib.contextmanager
    def branch(
        self, eigenvalue: complex, values: np.ndarray, coordinates: np.ndarray, residual_coefficients: np.ndarray
    ) -> Iterator["Subspace"]:
        """Yield a small local subspace, with its own factorisation at this eigenvalue and these values.

        It starts from V times the `coordinates`, and from the corrections of these residuals.
        """
        with Factorization(self.operator) as factorization:
            offsets = offsets_within(self.spread / 30)
            shift = factorization.factor_near(eigenvalue, values, offsets, lean=False, may_rescale=False)
            local = Subspace(self.operator, factorization, self.budget, shift, values, self.spread)
            local.permanent = self.permanent
            local.seed(_BLOCK_WIDTH)
            for column in self.lift(coordinates).T:
                local.append(column[:, None])
            local.append(factorization.solve(self.residuals(residual_coefficients)))
            yield local

    def probes(self) -> np.ndarray:
        """Return the coordinates of random right-hand sides, shape (r, probes). They join the basis on first use.

        If the reduced model solves for them accurately round a disc, it lacks no mode in that disc.
        """
        if self._probes is None:
            fields = self.operator.random_fields(_PROBES, seed=self._seed_of_probes)
            self.append(fields)
            self._probes = self.project(fields)
        return np.pad(self._probes, ((0, self.size - len(self._probes)), (0, 0)))

    def renew_probes(self) -> None:
        """Replace the probes by others, of which the basis knows nothing yet."""
        self._probes = None
        self._seed_of_probes += 1000  # beyond the seeds of all other random fields
        self.probes()

    def truncate(self, size: int) -> None:
        super().truncate(size)
        if self._probes is not None and len(self._probes) > size:
            self._probes = None

    def restart(self, coordinates: np.ndarray) -> None:
        """Keep only the span of these combinations."""
        self.restart_from(self.lift(coordinates))

    def restart_from(self, block: np.ndarray) -> None:
        """Keep only the span of this block of local rows."""
        self.truncate(0)
        for column in block.T:  # one by one, since nearly dependent columns would be dropped as a block
            self.append(column[:, None])

    def enrich(self, residuals_due: Sequence[np.ndarray], extra: Sequence[np.ndarray] = ()) -> bool:
        """Add the corrections T r of the worst residuals r, and any `extra` blocks. False if nothing was new.

        Each residual is given by its coefficients, scaled so that 1 is tolerable.
        """
        if not self.can_grow:
            return False
        before = self.size
        blocks = list(extra)
        if residuals_due:
            worst = on_root(self.comm, partial(worst_combinations, self.model, residuals_due))
            blocks.append(self.factorization.solve(self.residuals(worst)))
        if blocks:
            self.append(np.hstack(blocks))
        return self.size > before
