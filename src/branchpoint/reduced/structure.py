"""What kind of multiple eigenvalue a coalesced group is, with its Jordan chain and Puiseux series."""

from dataclasses import dataclass

import numpy as np

from branchpoint.reduced.coalescence import Candidate, newton_step
from branchpoint.reduced.expansion import Expansion, LostPairError
from branchpoint.series.characteristic import characteristic, mean_and_deviation, power_sums
from branchpoint.series.jet import monomials
from branchpoint.series.puiseux import cycle_coefficients, pair_coefficients
from branchpoint.series.roots import companion_roots

_EPSILON = np.finfo(float).eps


@dataclass(frozen=True)
class Structure:
    """`chain` holds the coordinates, in the pair, of the Jordan chain; at a crossing, of the eigenvectors.

    `puiseux` is in powers of z^(1/branches), for the first unknown z. `zero_order` is the order to which the
    discriminant of the distinct eigenvalues vanishes. `coupling` is ‖S − λ‖ relative to the spread. A group that
    is not `coalesced` has only its sum of squared gaps at zero: it holds several nearby points.
    """

    is_crossing: bool
    coalesced: bool
    chain: np.ndarray
    puiseux: np.ndarray
    branches: int
    zero_order: int
    coupling: float
    rounding: float


def response(candidate: Candidate, expansion: Expansion, residuals: np.ndarray) -> tuple[float, float]:
    """How far any of these perturbations of the small equation moves the point, and how much it changes S."""
    changes = expansion.linear.correction(residuals)[1]
    basis = monomials(candidate.directions.shape[1], min(expansion.basis.order, 3))
    farthest = 0.0
    for change in changes:
        matrix = expansion.matrix[: len(basis)].copy()
        matrix[0] += change
        step = newton_step(candidate, basis, matrix, expansion.model.spread)
        farthest = max(farthest, candidate.distance(candidate.values + candidate.directions @ step))
    return farthest, float(np.linalg.norm(changes, axis=(1, 2)).max())


def examine(candidate: Candidate, expansion: Expansion, terms: int, *, exact: bool = False) -> Structure:
    """With `exact`, a pair is judged as the small model has it, so that its zeros add up to that model's count."""
    spread, size = expansion.model.spread, candidate.pair.size
    rounding, noise = response(candidate, expansion, expansion.linear.rounding_samples())
    along_first = ~expansion.basis.exponents[:, 1:].any(axis=1)
    mean, deviation = mean_and_deviation(expansion.matrix[along_first])
    nilpotent, coupling = deviation[0], float(np.linalg.norm(deviation[0]))
    blur = 100 * (noise + _EPSILON * abs(mean[0]) + (0 if exact and size == 2 else expansion.errors[0] * spread))
    is_crossing = coupling <= blur + 1e-13 * np.linalg.norm(deviation[1])
    if is_crossing and noise > 1e-7 * spread:
        raise LostPairError("rounding hides whether it is defective, so close is it to other eigenvalues")
    length, misfit = (1, 0.0) if is_crossing else _chain_length(nilpotent, blur)
    rounding = max(rounding, misfit if size > candidate.multiplicity else 0)
    coalesced = length > 0 or size == candidate.multiplicity
    if is_crossing:
        chain = np.eye(size, dtype=complex)
    else:
        length = length or size
        last = np.linalg.svd(np.linalg.matrix_power(nilpotent, length - 1))[2][0].conj()
        chain = np.stack([np.linalg.matrix_power(nilpotent, k) @ last for k in range(length - 1, -1, -1)], axis=1)
    puiseux, branches, zero_order = _splitting(mean, deviation, is_crossing, length, rounding)
    return Structure(is_crossing, coalesced, chain, puiseux[:terms], branches, zero_order, coupling / spread, rounding)


def _chain_length(nilpotent: np.ndarray, blur: float) -> tuple[int, float]:
    """The first power that vanishes abruptly, or 0, and what is left of it: copies that differ by less are merged."""
    size = np.linalg.norm(nilpotent)
    power = nilpotent / size
    for length in range(2, len(nilpotent) + 1):
        power = power @ nilpotent / size
        if np.linalg.norm(power) <= min(1e-4, 1e-8 + blur / size):
            return length, float(np.linalg.norm(power))
        power /= np.linalg.norm(power)
    return 0, 0.0


def _splitting(
    mean: np.ndarray, deviation: np.ndarray, is_crossing: bool, length: int, rounding: float
) -> tuple[np.ndarray, int, int]:
    """The Puiseux coefficients, their root and the zero's order. Splittings of no known form give a₀ alone."""
    basis, size = monomials(1, len(mean) - 1), deviation.shape[1]
    squares = power_sums(basis, deviation, 2)[2]
    simple = not is_crossing and np.sum(np.abs(companion_roots(squares[:4])) < max(1e-10, 30 * min(rounding, 1e-6))) < 2
    if size == 2:
        distinct, moving, order = 2, 2, 1 if simple else _zero_order(squares)
    else:
        distinct, moving, order = _sampled_splitting(deviation)
    if moving and squares[1 if simple else 2 :].any():
        zero = 1 if simple else _zero_order(squares)
        return pair_coefficients(2 * mean, 4 * squares / moving, zero), 2, order
    centred = characteristic(basis, deviation)
    if length == size == distinct and abs(centred[-1, 1]) > 1e-8 * np.linalg.norm(deviation[:2]) ** size:
        return cycle_coefficients(mean, centred), size, size - 1
    return mean[:1], 2, order


def _zero_order(squares: np.ndarray) -> int:
    later = np.abs(squares[2:])
    return 2 + int(np.argmax(later > 1e-9 * later.max()))


def _sampled_splitting(deviation: np.ndarray) -> tuple[int, int, int]:
    """From the eigenvalues a little way off: how many differ, how many split as ±s beside any that stay at the
    mean (0 if they do not split that way), and the discriminant's order."""
    sizes = np.linalg.norm(deviation, axis=(1, 2))
    offset = 1e-3 * min(1, (sizes[0] + sizes[1]) / (sizes[1] + sizes[2] or 1)) * np.exp(0.4j)
    logarithms = []
    for z in (offset / 10, offset):
        roots = np.linalg.eigvals(np.tensordot(z ** np.arange(len(deviation)), deviation, 1))
        largest = roots[np.abs(roots).argmax()]
        gaps = np.abs(roots[:, None] - roots)
        kept = np.flatnonzero(~np.triu(gaps <= 1e-5 * abs(largest), 1).any(axis=0))
        logarithms.append(2 * np.log10(gaps[np.ix_(kept, kept)][np.triu_indices(len(kept), 1)]).sum())
    plus, minus, still = (np.sum(np.abs(roots - k * largest) <= 1e-5 * abs(largest)) for k in (1, -1, 0))
    symmetric = plus == minus and plus + minus + still == len(roots)
    return len(kept), int(2 * plus * symmetric), round(logarithms[1] - logarithms[0])
