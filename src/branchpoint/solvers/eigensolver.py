"""Modes of the full problem, where it is a polynomial in λ, by SLEPc with shift-and-invert."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from branchpoint.errors import InputError, NumericalError
from branchpoint.problem.operator import Operator
from branchpoint.problem.sparse import Mat, local_rows, times
from branchpoint.problem.spectrum import nearest_first
from branchpoint.runtime.budget import Budget
from branchpoint.runtime.parallel import column_norms, joined, on_root
from branchpoint.runtime.stack import PETSc
from branchpoint.solvers.balance import balance, level
from branchpoint.solvers.deflation import completed
from branchpoint.solvers.factorization import (
    ASKEW,
    SOUND,
    SingularMatrixError,
    offsets_below,
    pivoting_for,
    solve_error,
    solved,
    trial_shifts,
)
from branchpoint.solvers.group_velocity import slownesses
from branchpoint.solvers.krylov import Eigenpairs, nearest_eigenpairs, shift_inverted
from branchpoint.solvers.options import petsc_options

# Eigenvalues this much farther from the shift than the next nearer one are infinite ones, blurred by rounding, if the
# leading matrix annihilates their vectors to the reciprocal of it.
_INFINITE_GAP = 1e6
# A mode loses as many digits as the shift is nearer to another one.
_LARGEST_RANGE = 1e4
BACKWARD_ERROR = 1e-11
# An eigenvalue that may have to be ranked against a mode must have this backward error.
_RIVAL_ERROR = 1e-9
_MOST_SOLVES = 6
_LARGEST_DENSE = 4000
_ROUGHLY: dict[str, object] = {"eps_tol": 1e-3, "pep_tol": 1e-3}

CUT_SHORT = "the time limit cut the solve short"
_UNCHECKED = "a second pass could not rule out further copies, or nearer eigenvalues"
_CROWDED = "more eigenvalues lie near the free-field wavenumber than could be ranked"

# From the eigenpairs of a first pass: those that hold all the wanted ones, and whether that was shown.
type Completion = Callable[[Eigenpairs], tuple[Eigenpairs, bool]]


class _LevelledError(Exception):
    """The operator was rescaled, so the solve must start again."""


@dataclass(frozen=True)
class _Selection:
    """The wanted `modes` among some eigenpairs. `distances` are those of the eigenvalues from the shift."""

    modes: Eigenpairs
    distances: np.ndarray
    backward_error: float
    needs_more: bool
    has_rough_rivals: bool

    @property
    def is_lopsided(self) -> bool:
        return bool(self.distances.max(initial=0) > _LARGEST_RANGE * self.distances.min(initial=np.inf))


def find_modes(
    operator: Operator, values: np.ndarray, count: int, budget: Budget | None = None, *, is_checked: bool = True
) -> Eigenpairs:
    """Return the first `count` modes in the spectrum's order, or fewer if there are no more. Collective.

    Each mode's backward error is checked on the operator. If one fails, the solve is repeated with a better shift and
    scale. With `is_checked`, a deflated second pass adds any mode that the list lacks, and `caveats` say if one may
    still be missing.
    """
    operator.weights.require_regular(values, 0)
    budget = budget or Budget()
    spectrum = operator.spectrum
    named = operator.weights.named(values)
    target = spectrum.target(named)
    wanted = spectrum.enough(np.zeros(0, complex), named, count)
    worst = np.inf
    unit = balance(operator, values[None], target)
    shifts = trial_shifts(operator, values, target, offsets_below(unit))
    shift = next(shifts)
    solves = 0
    while solves < _MOST_SOLVES:
        select = partial(_select, operator, values, shift, count, wanted)
        may_grow = wanted < spectrum.most_needed(count)
        is_whole = True
        try:
            may_rescale = solves < _MOST_SOLVES // 2
            with _first_pass(operator, values, shift, unit, wanted, may_rescale, budget) as (found, complete):
                if not len(found.eigenvalues) and not budget.ran_out:
                    raise SingularMatrixError("Every eigenvalue is infinite from this shift.")
                chosen = select(found)
                must_move = chosen.backward_error > BACKWARD_ERROR or (chosen.is_lopsided and not solves)
                must_move |= chosen.has_rough_rivals and solves < 2
                if is_checked and not (must_move or chosen.needs_more and may_grow or budget.ran_out):
                    whole, is_whole = complete(found)
                    chosen = chosen if whole is found else select(whole)
        except SingularMatrixError:
            shift = next(shifts)
            continue
        except _LevelledError:
            solves += 1
            continue
        solves = solves + 1
        worst = chosen.backward_error
        if budget.ran_out:
            is_sound = _backward_errors(operator, values, shift, chosen.modes) <= BACKWARD_ERROR
            return replace(chosen.modes if is_sound.all() else found[np.zeros(0, int)], caveats=(CUT_SHORT,))
        if must_move or worst > BACKWARD_ERROR:
            distances = chosen.distances
            unit = float(np.median(distances[distances > _LARGEST_RANGE * distances.min()][:3].tolist() or distances))
            shift = target + 0.05 * unit * ASKEW**solves
        elif chosen.needs_more and may_grow:
            wanted *= 2
            solves -= solves > 1
        elif len(chosen.modes.eigenvalues):
            caveats = {_UNCHECKED: not is_whole, _CROWDED: chosen.needs_more}
            return replace(chosen.modes, caveats=tuple(caveat for caveat, holds in caveats.items() if holds))
        else:
            raise NumericalError("No forward mode lies near the target. Move `eigenvalues.centre` nearer to one.")
    raise NumericalError(
        f"SLEPc's modes do not solve the problem: a backward error is {worst:.0e}. Move `eigenvalues.centre` nearer to "
        "the modes, ask for fewer, and check any PETSc options that you gave."
    )


def distance_to_nearest(operator: Operator, values: np.ndarray, centre: complex) -> float:
    """Return the distance from the centre to the nearest eigenvalue, to a few per cent. Collective."""
    unit = balance(operator, values[None], centre)
    with contextlib.ExitStack() as cleanup, petsc_options(_ROUGHLY | pivoting_for(operator, "st_"), as_defaults=True):
        matrices = [operator.sum(row) for row in operator.weights.local(centre, unit, values)]
        for matrix in matrices:
            cleanup.callback(matrix.destroy)
        found = nearest_eigenpairs(matrices, 0, 1).eigenvalues
    return operator.comm.bcast(unit * float(np.abs(found).min(initial=np.inf)))


def _select(
    operator: Operator, values: np.ndarray, shift: complex, count: int, wanted: int, found: Eigenpairs
) -> _Selection:
    """Choose the first `count` modes among the `wanted` eigenvalues nearest the target."""
    spectrum = operator.spectrum
    named = operator.weights.named(values)
    found = found[np.flatnonzero(~spectrum.in_continuum(found.eigenvalues, named))]
    nearest = found[nearest_first(found.eigenvalues, spectrum.target(named))[:wanted]]
    directed = nearest.eigenvalues.copy()
    is_backward = np.zeros(len(nearest.eigenvalues), bool)
    if len(waves := np.flatnonzero(spectrum.is_undamped(directed, named))):
        rates = slownesses(operator, values, nearest[waves])
        is_backward[waves] = spectrum.runs_backward(directed[waves], rates)
        directed[waves] = spectrum.with_vanishing_loss(directed[waves], named, rates)
    indices = spectrum.select(directed, named)[:count]
    modes = replace(
        nearest[indices],
        on_surface=tuple(nearest.eigenvalues[spectrum.on_surface(nearest.eigenvalues, named)]),
        is_backward=tuple(is_backward[indices].tolist()),
    )
    is_short = len(indices) < count or spectrum.enough(directed, named, count) > wanted
    return _Selection(
        modes=modes,
        distances=np.abs((nearest if spectrum.has_continuum else found).eigenvalues - shift),
        backward_error=float(_backward_errors(operator, values, shift, modes).max(initial=0)),
        needs_more=is_short and len(found.eigenvalues) >= wanted,
        has_rough_rivals=_has_rough_rivals(operator, values, shift, nearest, modes),
    )


def _has_rough_rivals(
    operator: Operator, values: np.ndarray, shift: complex, nearest: Eigenpairs, modes: Eigenpairs
) -> bool:
    """Tell whether a wave that decays about as slowly as the modes is too inexact to be ranked against them."""
    is_rival = operator.spectrum.rivals_of(modes.eigenvalues, nearest.eigenvalues, operator.weights.named(values))
    if not is_rival.any():
        return False
    return bool(_backward_errors(operator, values, shift, nearest[np.flatnonzero(is_rival)]).max() > _RIVAL_ERROR)


@contextlib.contextmanager
def _first_pass(
    operator: Operator, values: np.ndarray, shift: complex, unit: float, count: int, may_rescale: bool, budget: Budget
) -> Iterator[tuple[Eigenpairs, Completion]]:
    """Yield the finite eigenpairs, nearest the shift first, and a function that makes the second pass with the same
    factors.

    SLEPc gets the polynomial in (λ − shift)/unit, whose coefficients are of like size.
    """
    table = operator.weights.local(shift, unit, values)
    table = table[: np.flatnonzero(table.any(axis=1)).max(initial=1) + 1]
    target = operator.spectrum.target(operator.weights.named(values))

    def inspect(ksp: PETSc.KSP) -> None:
        if may_rescale and (scales := level(operator, partial(solved, ksp), table)):
            operator.rescale(scales.rows, scales.columns)
            raise _LevelledError
        if not solve_error(operator, partial(times, matrices[0]), partial(solved, ksp)) < SOUND:
            raise SingularMatrixError("The shift lies on an eigenvalue.")

    def unscaled(pairs: Eigenpairs) -> Eigenpairs:
        return Eigenpairs(shift + unit * pairs.eigenvalues, pairs.vectors)

    def complete(given: Eigenpairs) -> tuple[Eigenpairs, bool]:
        if factors is None:
            return given, True
        whole, is_whole = completed(matrices, partial(solved, factors), found, (target - shift) / unit, count, budget)
        return given if whole is found else unscaled(_finite(operator, table, whole)), is_whole

    with contextlib.ExitStack() as cleanup, petsc_options(pivoting_for(operator, "st_"), as_defaults=True):
        matrices = [operator.sum(row) for row in table]
        for matrix in matrices:
            cleanup.callback(matrix.destroy)
        operator.factorizations += 1
        if operator.spectrum.has_continuum:
            found = _every_eigenpair(operator, matrices)
            factors = None
        else:
            found, factors = cleanup.enter_context(shift_inverted(matrices, 0, count, budget, inspect))
        found = _finite(operator, table, found)
        yield unscaled(found), complete


def _finite(operator: Operator, table: np.ndarray, found: Eigenpairs) -> Eigenpairs:
    """Sort the eigenpairs by modulus, and drop the infinite eigenvalues of the polynomial that has this local table."""
    found = Eigenpairs(operator.comm.bcast(found.eigenvalues), found.vectors)
    found = found[np.argsort(np.abs(found.eigenvalues))[: np.isfinite(found.eigenvalues).sum()]]
    distance = np.abs(found.eigenvalues)
    is_beyond = np.maximum.accumulate(np.append(False, distance[1:] > _INFINITE_GAP * distance[:-1]))[: len(distance)]
    is_infinite = is_beyond & (relative_images(operator, table[-1][:, None], found) <= 1 / _INFINITE_GAP)
    return found[np.flatnonzero(~is_infinite)]


def _every_eigenpair(operator: Operator, matrices: list[Mat]) -> Eigenpairs:
    """Solve the companion linearisation densely, since no Krylov method gets past a continuous spectrum."""
    size = operator.size
    whole = operator.size * (len(matrices) - 1)
    if whole > _LARGEST_DENSE:
        raise InputError(
            f"With a boundary layer, listing modes takes at most {_LARGEST_DENSE * size // whole} unknowns, and there "
            f"are {size}. Use fewer elements, of a higher degree."
        )
    first, *others = (joined(operator.comm, local_rows(matrix).toarray()) for matrix in matrices)

    def solve() -> tuple[np.ndarray, np.ndarray]:
        top = -np.linalg.solve(first, np.hstack(others))
        inverses, vectors = np.linalg.eig(np.vstack([top, np.eye(whole - size, whole)]))
        return 1 / inverses[inverses != 0], vectors[-size:, inverses != 0]

    eigenvalues, vectors = on_root(operator.comm, solve)
    return Eigenpairs(eigenvalues, vectors[operator.own_rows])


def relative_images(
    operator: Operator, factors: np.ndarray, pairs: Eigenpairs, sizes: np.ndarray | None = None
) -> np.ndarray:
    """Return ‖Σ factors[j] Aⱼx‖ / (Σ sizes[j] ‖Aⱼ‖ ‖x‖) for each vector x."""
    images = column_norms(operator.comm, operator.weighted(factors, pairs.vectors))
    scales = operator.norms @ (np.abs(factors) if sizes is None else sizes) * column_norms(operator.comm, pairs.vectors)
    return operator.comm.bcast(images / np.where(scales > 0, scales, 1))


def _backward_errors(operator: Operator, values: np.ndarray, shift: complex, pairs: Eigenpairs) -> np.ndarray:
    """Return each eigenpair's normwise backward error (Tisseur 2000)."""
    table = operator.weights.local(shift, 1.0, values)
    offsets = pairs.eigenvalues - shift
    sizes = np.polynomial.polynomial.polyval(np.abs(offsets), np.abs(table))
    return relative_images(operator, np.polynomial.polynomial.polyval(offsets, table), pairs, sizes)
