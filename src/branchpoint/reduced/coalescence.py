"""Newton's method in the parameters, for the place where a group of the small model's eigenvalues coalesces."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from branchpoint.reduced.expansion import Expansion, LostPairError, correct, expand
from branchpoint.reduced.model import Pair, SmallModel
from branchpoint.series.characteristic import mean_and_deviation, power_sums
from branchpoint.series.jet import Monomials
from branchpoint.series.roots import companion_roots

_NEWTON_STEPS = 30
# Rounding leaves four merged eigenvalues this far apart, relative to the spread.
_MET = 1e-3


@dataclass(frozen=True)
class Candidate:
    """A guess. The unknowns z move the parameters by `directions @ z`, and are real if `is_real`.

    `multiplicity` eigenvalues must meet; the pair holds more where symmetry repeats them. `modes` are their numbers.
    A candidate that `is_split` was drawn from a cluster on purpose, and does not grow back into it.
    """

    values: np.ndarray
    pair: Pair
    directions: np.ndarray
    multiplicity: int = 2
    is_real: bool = False
    modes: tuple[int, ...] = ()
    is_split: bool = False

    def distance(self, values: np.ndarray) -> float:
        """How far other values lie, relative to these; or to the scale of the search, if these are near zero."""
        scale = np.abs(self.directions).max(axis=1)
        moving = scale > 0
        return float(
            (np.abs(values - self.values)[moving] / np.maximum(np.abs(self.values), 1e-3 * scale)[moving]).max()
        )


def guess_at(
    model: SmallModel,
    values: np.ndarray,
    eigenvalue: complex,
    size: int,
    directions: np.ndarray,
    modes: tuple[int, ...] = (),
) -> Candidate:
    """A candidate made of the eigenvalues nearest a guessed one."""
    decomposition = model.decompose(values, eigenvalue, size + 8)
    return Candidate(values, decomposition.pair(decomposition.cluster(eigenvalue, size)), directions, modes=modes)


def conditions(basis: Monomials, matrix: np.ndarray, multiplicity: int, spread: float) -> np.ndarray:
    """Σ (λ − mean)ᵏ for k = 2 … multiplicity, as series. They all vanish just where the eigenvalues meet."""
    return power_sums(basis, mean_and_deviation(matrix)[1] / spread, multiplicity)[2:]


def newton_step(candidate: Candidate, basis: Monomials, matrix: np.ndarray, spread: float) -> np.ndarray:
    equations = conditions(basis, matrix, candidate.multiplicity, spread)
    if candidate.multiplicity == 2 < matrix.shape[1] and candidate.directions.shape[1] == 1:
        # In a symmetric cycle, such as λ³ = ν, the squares add up to zero for every ν; a higher power does not.
        sums, size = (
            conditions(basis, matrix, matrix.shape[1], spread),
            np.linalg.norm(mean_and_deviation(matrix[:2])[1]) / spread,
        )
        equations = sums[[np.argmax(np.abs(sums[:, :3]).max(axis=1) > 1e-11 * size ** np.arange(2, len(sums) + 2))]]
    if not equations[:, 0].any():
        return np.zeros(candidate.directions.shape[1])
    if candidate.directions.shape[1] == 1 and not candidate.is_real:
        # A root of the cubic converges just as fast where the zero is double, as it is at a crossing.
        roots = companion_roots(equations[0, :4])
        if not len(roots):
            raise LostPairError("the gap between the eigenvalues does not depend on the parameter")
        return roots[[np.abs(roots).argmin()]]
    slopes, misfit = equations[:, basis.blocks[1]], equations[:, 0]
    if candidate.is_real:
        slopes, misfit = np.vstack([slopes.real, slopes.imag]), np.concatenate([misfit.real, misfit.imag])
    try:
        return np.linalg.solve(slopes, -misfit)
    except np.linalg.LinAlgError:
        raise LostPairError("the parameters do not act independently on the eigenvalues") from None


def polish(model: SmallModel, candidate: Candidate, order: int, reach: float = np.inf) -> tuple[Candidate, Expansion]:
    """The candidate at the small model's coalescence, no farther than `reach` in z, with its series there.

    If more eigenvalues meet there than the candidate holds, it grows to hold them.
    """
    candidate, expansion = _newton(model, candidate, order, reach)
    size = candidate.pair.size
    is_isolated = _noise(expansion) < 1e-9 and _clearance(candidate, expansion) > 1e-9
    # Eigenvalues that do not couple to the group leave its equations well posed, even as they cross it.
    may_cross = model.size <= 32 or np.linalg.norm(mean_and_deviation(expansion.matrix[:1])[1]) < _MET * model.spread
    if candidate.is_split or is_isolated and not may_cross:
        return candidate, expansion
    decomposition = model.decompose(candidate.values, candidate.pair.mean, size + 8)
    near = decomposition.nearest(candidate.pair.mean, size + 6)
    close = near[
        np.abs(decomposition.eigenvalues[near] - candidate.pair.mean) < (1e-11 if is_isolated else _MET) * model.spread
    ]
    if len(close) <= size:
        return candidate, expansion
    return _newton(model, replace(candidate, pair=decomposition.pair(close)), order, reach)


def _noise(expansion: Expansion) -> float:
    """How much rounding disturbs the group's vectors."""
    return float(np.linalg.norm(expansion.linear.correction(expansion.linear.rounding_samples()[:1])[0]))


def _clearance(candidate: Candidate, expansion: Expansion) -> float:
    """About the relative distance to where the group meets another eigenvalue."""
    return candidate.distance(candidate.values + candidate.directions[:, 0] * min(expansion.radius(), 1))


def _newton(model: SmallModel, candidate: Candidate, order: int, reach: float) -> tuple[Candidate, Expansion]:
    values, linear = candidate.values, correct(model, candidate.pair, candidate.values)
    travelled, previous = 0.0, np.inf
    order = max(order, 3 if candidate.directions.shape[1] == 1 else 2)
    for _ in range(_NEWTON_STEPS):
        expansion = expand(model, linear, values, candidate.directions, order)
        step = newton_step(candidate, expansion.basis, expansion.matrix, model.spread)
        candidate = replace(candidate, values=values, pair=linear.pair)
        length = candidate.distance(values + candidate.directions @ step)
        # Only a crossing, where the gap grows as slowly as the step, needs the last digits.
        is_plain = model.size > 60 and np.linalg.norm(mean_and_deviation(expansion.matrix[:1])[1]) > 1e-3 * model.spread
        if length < (1e-13 if is_plain else 2e-15) or 0.5 * previous <= length < 1e-6:
            return candidate, expansion
        previous = length
        step = step * min(1, 0.7 * expansion.radius() / np.abs(step).sum())
        for _ in range(4):
            try:
                linear = correct(model, expansion.at(step), values + candidate.directions @ step)
                break
            except LostPairError:
                step = step / 3
        else:
            raise LostPairError("the group of eigenvalues could not be followed")
        values, travelled = values + candidate.directions @ step, travelled + step
        if np.abs(travelled).max() > reach:
            break
    raise LostPairError("Newton's method did not converge on the small model")


def pairs_within(model: SmallModel, group: Candidate) -> list[Candidate]:
    """The points among eigenvalues that are close but not equal, as when a mesh breaks a symmetry slightly."""
    decomposition = model.decompose(group.values, group.pair.mean)
    members = decomposition.nearest(group.pair.mean, group.pair.size)
    width = np.abs(decomposition.eigenvalues[members] - group.pair.mean).max()
    found: list[Candidate] = []
    for indices in itertools.combinations(members, group.multiplicity):
        try:
            part, expansion = polish(
                model, replace(group, pair=decomposition.pair(list(indices)), is_split=True), 3, reach=0.5
            )
        except LostPairError:
            continue
        is_new = all(
            part.distance(other.values) > 1e-11 or abs(part.pair.mean - other.pair.mean) > 1e-6 * width
            for other in found
        )
        if (
            is_new
            and _noise(expansion) < 1e-3
            and _clearance(part, expansion) > 1e-13
            and abs(part.pair.mean - group.pair.mean) < 30 * width
        ):
            found.append(part)
    return found


def close_twin(model: SmallModel, point: Candidate) -> Candidate | None:
    """The other point of a narrowly avoided crossing, which a distant series cannot tell from this one."""
    if np.linalg.norm(mean_and_deviation(point.pair.matrix[None])[1]) > 0.05 * model.spread:
        return None
    try:
        point, expansion = _newton(model, point, 3, 0.1)
        roots = sorted(companion_roots(conditions(expansion.basis, expansion.matrix, 2, model.spread)[0]), key=abs)
        if len(roots) < 2 or abs(roots[1]) > 0.1 * min(expansion.radius(), 1):
            return None
        step = np.array(roots[1:2])
        guess = replace(point, values=point.values + point.directions @ step, pair=expansion.at(step))
        return polish(model, guess, 3, reach=0.1)[0]
    except LostPairError:
        return None
