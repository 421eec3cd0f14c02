"""Truncated Taylor series (jets) in one or several variables: Taylor-mode automatic differentiation.

The recurrences are those of Griewank and Walther (2008), chapter 13. Coefficients lie along a first axis, in the order
of a `Monomials` basis.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

# Up to so many products, a call of NumPy costs more than they do, so all degrees are multiplied at once.
_FEW_PRODUCTS = 2000


def mixture(weights: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """Return Σ weights[..., k] stack[k]. On small arrays, np.tensordot takes longer to prepare that than to
    compute it.
    """
    rows = weights.reshape(math.prod(weights.shape[:-1]), len(stack))
    return (rows @ stack.reshape(len(stack), math.prod(stack.shape[1:]))).reshape(weights.shape[:-1] + stack.shape[1:])


@dataclass(frozen=True, eq=False)
class Monomials:
    """The monomials up to a total degree, sorted by degree.

    `exponents` has shape (monomials, variables). `blocks[d]` selects those of degree d. `factors[d]` lists the pairs
    whose products have that degree: the first factors, the second ones, and where each product's pairs start.
    """

    exponents: np.ndarray
    degrees: np.ndarray
    blocks: list[slice]
    factors: list[tuple[np.ndarray, np.ndarray, np.ndarray]]

    @property
    def order(self) -> int:
        return len(self.blocks) - 1

    def __len__(self) -> int:
        return len(self.exponents)

    def index(self, exponent: Any) -> int:
        return int(np.flatnonzero((self.exponents == exponent).all(axis=1))[0])

    def largest(self, sizes: np.ndarray) -> np.ndarray:
        """Return the largest of `sizes` in each degree, along the first axis."""
        return np.maximum.reduceat(sizes, [block.start for block in self.blocks])

    def product(self, left: np.ndarray, right: np.ndarray, degree: int, times: Any = np.multiply) -> np.ndarray:
        """Return the coefficients of one degree in the Cauchy product of two series. `times` multiplies two
        coefficients.
        """
        first, second, starts = self.factors[degree]
        if self.exponents.shape[1] == 1:  # slices copy nothing
            return times(left[: degree + 1], right[degree::-1]).sum(axis=0, keepdims=True)
        return np.add.reduceat(times(left[first], right[second]), starts, axis=0)

    def multiply(self, left: np.ndarray, right: np.ndarray, times: Any = np.multiply) -> np.ndarray:
        if not self.order:
            return times(left, right)
        first, second, starts = self._all_factors
        if len(first) * max(left[0].size, right[0].size) > _FEW_PRODUCTS:
            return np.concatenate([self.product(left, right, degree, times) for degree in range(self.order + 1)])
        return np.add.reduceat(times(left[first], right[second]), starts, axis=0)

    @functools.cached_property
    def _all_factors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `factors` of all degrees together."""
        firsts, seconds, starts = zip(*self.factors, strict=True)
        offsets = np.cumsum([0, *map(len, firsts[:-1])])
        shifted = [own + offset for own, offset in zip(starts, offsets, strict=True)]
        return np.concatenate(firsts), np.concatenate(seconds), np.concatenate(shifted)

    def evaluate(self, coefficients: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Evaluate a series at offsets of shape (..., variables)."""
        return mixture(np.prod(np.asarray(offset)[..., None, :] ** self.exponents, axis=-1), coefficients)


def _exponents(variables: int, degree: int) -> Iterator[tuple[int, ...]]:
    for chosen in itertools.combinations_with_replacement(range(variables), degree):
        yield tuple(chosen.count(variable) for variable in range(variables))


@functools.lru_cache(maxsize=64)
def monomials(variables: int, order: int) -> Monomials:
    by_degree = [list(_exponents(variables, degree)) for degree in range(order + 1)]
    position = {exponent: index for index, exponent in enumerate(itertools.chain(*by_degree))}
    blocks, factors = [], []
    for targets in by_degree:
        first, second, starts = [], [], []
        count = 0
        for target in targets:
            starts.append(count)
            for part in itertools.product(*(range(power + 1) for power in target)):
                first.append(position[part])
                second.append(position[tuple(whole - taken for whole, taken in zip(target, part, strict=True))])
                count += 1
        blocks.append(slice(position[targets[0]], position[targets[-1]] + 1))
        factors.append((np.array(first), np.array(second), np.array(starts)))
    exponents = np.array(list(position), dtype=int).reshape(len(position), variables)
    return Monomials(exponents, exponents.sum(axis=1), blocks, factors)


class Jet:
    """A truncated series. Axes of `coefficients` after the first hold independent series side by side.

    Functions follow from y' = f'(u) u', with the operator that multiplies each term by its degree standing in for
    the derivative; so one recurrence serves any number of variables.
    """

    __array_ufunc__ = None  # makes NumPy defer to the reflected operators

    def __init__(self, basis: Monomials, coefficients: np.ndarray) -> None:
        self.basis = basis
        self.coefficients = coefficients

    @classmethod
    def variable(cls, basis: Monomials, value: complex, slopes: Any, batch_axes: int = 0) -> "Jet":
        """Return the series value + slopes · z, with `batch_axes` further axes of length 1."""
        coefficients = np.zeros(len(basis), complex)
        coefficients[0] = value
        if basis.order:
            coefficients[basis.blocks[1]] = slopes
        return cls(basis, coefficients.reshape(-1, *[1] * batch_axes))

    def _lift(self, other: Any) -> np.ndarray:
        return coefficients_of(other, self.basis, self.coefficients.ndim - 1)

    def _degrees(self) -> np.ndarray:
        return self.basis.degrees.reshape(-1, *[1] * (self.coefficients.ndim - 1))

    def _starting_at(self, value: Any) -> np.ndarray:
        result = np.zeros((len(self.basis), *np.shape(value)), complex)
        result[0] = value
        return result

    def __add__(self, other: Any) -> "Jet":
        if isinstance(other, complex):
            coefficients = self.coefficients + 0j
            coefficients[0] += other
            return Jet(self.basis, coefficients)
        return Jet(self.basis, self.coefficients + self._lift(other))

    __radd__ = __add__

    def __neg__(self) -> "Jet":
        return Jet(self.basis, -self.coefficients)

    def __sub__(self, other: Any) -> "Jet":
        return self + -other

    def __rsub__(self, other: Any) -> "Jet":
        return -self + other

    def __mul__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            return Jet(self.basis, self.basis.multiply(self.coefficients, other.coefficients))
        return Jet(self.basis, self.coefficients * other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            return other.__rtruediv__(self)
        return Jet(self.basis, self.coefficients / other)

    def __rtruediv__(self, other: Any) -> "Jet":
        numerator, denominator = self._lift(other), self.coefficients
        if self.basis.order == 1:
            result = numerator / denominator[0]
            result[1:] -= result[0] * denominator[1:] / denominator[0]
            return Jet(self.basis, result)
        result = self._starting_at(numerator[0] / denominator[0])
        for degree, block in enumerate(self.basis.blocks[1:], 1):
            result[block] = (numerator[block] - self.basis.product(result, denominator, degree)) / denominator[0]
        return Jet(self.basis, result)

    def __pow__(self, exponent: Any) -> "Jet":
        if isinstance(exponent, Jet) or np.ndim(exponent):
            return (self.log() * exponent).exp()
        if exponent.imag == 0 and exponent.real >= 0 and float(exponent.real).is_integer():
            return self._whole_power(int(exponent.real))
        base = self.coefficients
        result = self._starting_at((base[0] + 0j) ** exponent)
        if self.basis.order == 1:
            result[1:] = exponent * result[0] / base[0] * base[1:]
            return Jet(self.basis, result)
        weighted = self.coefficients * self._degrees()
        for degree, block in enumerate(self.basis.blocks[1:], 1):
            result[block] = self.basis.product((exponent + 1) * weighted / degree - base, result, degree) / base[0]
        return Jet(self.basis, result)

    def _whole_power(self, exponent: int) -> "Jet":
        """Raise to a whole power by squaring, which unlike the recurrence also holds where the base is zero."""
        result = None
        square = self
        while exponent:
            exponent, odd = divmod(exponent, 2)
            if odd:
                result = square if result is None else result * square
            square = square * square if exponent else square
        return Jet(self.basis, self._lift(1.0)) if result is None else result

    def __rpow__(self, base: Any) -> "Jet":
        return (self * np.log(base + 0j)).exp()

    def exp(self) -> "Jet":
        weighted = self.coefficients * self._degrees()
        result = self._starting_at(np.exp(self.coefficients[0]))
        for degree, block in enumerate(self.basis.blocks[1:], 1):
            result[block] = self.basis.product(weighted, result, degree) / degree
        return Jet(self.basis, result)

    def _primitive(self, function: Any, reciprocal_slope: "Jet") -> "Jet":
        """Return f(u), given the `function` f of numbers and the series of 1/f′(u)."""
        degrees = self._degrees()
        result = (Jet(self.basis, self.coefficients * degrees) / reciprocal_slope).coefficients
        result = result / np.maximum(degrees, 1)
        result[0] = function(self.coefficients[0] + 0j)
        return Jet(self.basis, result)

    def log(self) -> "Jet":
        return self._primitive(np.log, self)

    def sqrt(self) -> "Jet":
        return self**0.5

    def sinh(self) -> "Jet":
        result = (self.exp() - (-self).exp()) * 0.5
        result.coefficients[0] = np.sinh(self.coefficients[0])  # the difference cancels near zero
        return result

    def cosh(self) -> "Jet":
        return (self.exp() + (-self).exp()) * 0.5

    def tanh(self) -> "Jet":
        weighted = self.coefficients * self._degrees()
        result = self._starting_at(np.tanh(self.coefficients[0]))
        slope = self._starting_at(1 - result[0] ** 2)
        for degree, block in enumerate(self.basis.blocks[1:], 1):
            result[block] = self.basis.product(weighted, slope, degree) / degree
            slope[block] = -self.basis.product(result, result, degree)
        return Jet(self.basis, result)

    def sin(self) -> "Jet":
        return (self * 1j).sinh() * -1j

    def cos(self) -> "Jet":
        return (self * 1j).cosh()

    def tan(self) -> "Jet":
        return (self * 1j).tanh() * -1j

    def arctan(self) -> "Jet":
        return self._primitive(np.arctan, 1 + self * self)

    def arcsin(self) -> "Jet":
        return self._primitive(np.arcsin, (1 - self * self).sqrt())

    def arccos(self) -> "Jet":
        return self._primitive(np.arccos, -(1 - self * self).sqrt())


def coefficients_of(value: Any, basis: Monomials, batch_axes: int = 0) -> np.ndarray:
    """The coefficients of a jet, or of a constant seen as one."""
    if isinstance(value, Jet):
        return value.coefficients
    result = np.zeros((len(basis), *(np.shape(value) or (1,) * batch_axes)), complex)
    result[0] = value
    return result
