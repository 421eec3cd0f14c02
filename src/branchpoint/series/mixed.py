"""Series in one variable more than a given basis has, to a degree of its own in that one."""

import functools
from dataclasses import dataclass

import numpy as np

from branchpoint.series.jet import Jet, Monomials, monomials


@dataclass(frozen=True, eq=False)
class Mixed:
    """The new variable comes first. Each monomial is a power of it, times one of the given basis's `members`."""

    basis: Monomials
    members: np.ndarray

    def lifted(self, jet: Jet) -> Jet:
        """One of the given basis."""
        is_own = (self.basis.exponents[:, 0] == 0).reshape(-1, *[1] * (jet.coefficients.ndim - 1))
        return Jet(self.basis, np.where(is_own, jet.coefficients[self.members], 0))

    def table(self, coefficients: np.ndarray) -> np.ndarray:
        """By member and then by power, with zeros beyond the total degree."""
        result = np.zeros((self.members.max() + 1, self.basis.order + 1, *coefficients.shape[1:]), complex)
        result[self.members, self.basis.exponents[:, 0]] = coefficients
        return result


def _products(basis: Monomials) -> np.ndarray:
    """Rows of the first factors, the second factors and their products."""
    parts = [
        [first, second, np.repeat(np.arange(block.start, block.stop), np.diff([*starts, len(first)]))]
        for block, (first, second, starts) in zip(basis.blocks, basis.factors, strict=True)
    ]
    return np.concatenate(parts, axis=1)


@functools.lru_cache(maxsize=64)
def mixed(given: Monomials, degree: int) -> Mixed:
    """Up to a total `degree`, which is at least the given basis's order."""
    powers, members = np.nonzero(np.arange(degree + 1)[:, None] + given.degrees <= degree)
    order = np.lexsort([members, -powers, powers + given.degrees[members]])
    powers, members = powers[order], members[order]
    degrees, position = powers + given.degrees[members], np.full((degree + 1, len(given)), -1)
    position[powers, members] = np.arange(len(powers))

    own, theirs = _products(monomials(1, degree)), _products(given)
    left, right = np.nonzero(own[2][:, None] + given.degrees[theirs[2]] <= degree)
    first, second, targets = position[own[:, left], theirs[:, right]]
    order = np.argsort(targets, kind="stable")
    first, second, starts = first[order], second[order], np.searchsorted(targets[order], np.arange(len(powers) + 1))
    ends = np.searchsorted(degrees, np.arange(degree + 2))
    blocks = [slice(int(low), int(high)) for low, high in zip(ends, ends[1:], strict=False)]
    spans = [slice(starts[block.start], starts[block.stop]) for block in blocks]
    factors = [(first[s], second[s], starts[block] - s.start) for block, s in zip(blocks, spans, strict=True)]
    exponents = np.column_stack([powers, given.exponents[members]])
    return Mixed(Monomials(exponents, degrees, blocks, factors), members)
