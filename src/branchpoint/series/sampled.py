"""Taylor coefficients of a function that can only be called, by Cauchy's integral on circles (Lyness and Moler
1967).
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from branchpoint.series.jet import Jet, Monomials, coefficients_of

_ON_A_CIRCLE = 64
# By the number of variables that are sampled together.
_ON_A_TORUS = {1: 64, 2: 32}
_FEWEST = 24
# A circle serves if the last eighth of its frequencies is below this share of the values.
_SMOOTH = 1e-11
# Values this many times the first three terms would round those away.
_LARGEST_GROWTH = 100
_RADII = 8 * 3.0 ** -np.arange(26)
_NOISE = 4 * np.finfo(float).eps
# From the first size on, the function is tried on whole arrays, which have at most the second size.
_ARRAYS_FROM, _LONGEST_ARRAY = 32, 8192
# An array's values must agree with so many single calls, to this share. NumPy may round the two differently.
_CHECKED, _AGREEMENT = 3, 1e-13


def is_smooth(samples: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
    """Tell whether values round a circle, along the last axis, are those of a function that is analytic well
    beyond it.
    """
    with np.errstate(all="ignore"):
        spectrum = np.abs(np.fft.fft(samples, norm="forward"))
        sizes = spectrum.max(axis=-1)
        return np.isfinite(sizes) & (spectrum[..., -samples.shape[-1] // 8 :].max(axis=-1) <= (_SMOOTH + noise) * sizes)


def unit_circle(count: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.arange(count) / count)


@dataclass(frozen=True)
class Sampled:
    """A user's `function` of complex numbers, made to take arrays and jets."""

    function: Callable[..., complex]

    def _value(self, *arguments: complex) -> complex:
        try:
            return complex(self.function(*arguments))
        except (ArithmeticError, ValueError):  # how cmath answers at a pole
            return complex(math.nan, math.nan)

    def _one_by_one(self, *arrays: np.ndarray) -> np.ndarray:
        return np.asarray(np.frompyfunc(self._value, len(arrays), 1)(*arrays), complex)

    def _at_once(self, *arrays: np.ndarray) -> np.ndarray | None:
        """Call the function on flat arrays. The result is None unless it plainly works on each entry alone."""
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="error"):
                values = np.asarray(self.function(*(each.copy() for each in arrays)), complex)
        except Exception:  # it may be written for single numbers; any true fault shows again with those
            return None
        if values.shape != arrays[0].shape:
            return None
        checked = np.linspace(0, len(values) - 1, _CHECKED).astype(int)
        singly = self._one_by_one(*(each[checked] for each in arrays))
        return values if np.allclose(values[checked], singly, rtol=_AGREEMENT, atol=0, equal_nan=True) else None

    def at(self, *arguments: np.ndarray) -> np.ndarray:
        """Return the function's values, in the shape to which the arguments broadcast."""
        arrays = np.broadcast_arrays(*(np.asarray(each, complex) for each in arguments))
        if arrays[0].size < _ARRAYS_FROM:
            return self._one_by_one(*arrays)[()]
        parts = []
        for part in np.array_split(np.reshape(arrays, (len(arrays), -1)), -(-arrays[0].size // _LONGEST_ARRAY), axis=1):
            values = self._at_once(*part)
            parts.append(self._one_by_one(*part) if values is None else values)
        return np.concatenate(parts).reshape(arrays[0].shape)

    def __call__(self, *operands: Jet | np.ndarray) -> Jet | np.ndarray:
        jet = next((each for each in operands if isinstance(each, Jet)), None)
        if jet is None:
            return self.at(*map(np.asarray, operands))
        basis = jet.basis
        axes = jet.coefficients.ndim - 1
        series = np.stack(np.broadcast_arrays(*(coefficients_of(each, basis, axes) for each in operands)), axis=1)
        result = np.zeros((len(basis), *series.shape[2:]), complex)
        for index in np.ndindex(series.shape[2:]):
            result[:, *index] = self._composed(basis, series[:, :, *index])
        return Jet(basis, result)

    def _composed(self, basis: Monomials, series: np.ndarray) -> np.ndarray:
        """Return the series of the function, given those of its arguments in columns. It is NaN where the function is
        not analytic.
        """
        used = series.any(axis=1)
        exponents, coefficients = basis.exponents[used], series[used]
        moving = np.flatnonzero(exponents.any(axis=0))
        result = np.zeros(len(basis), complex)

        def at(offsets: np.ndarray, variables: np.ndarray) -> np.ndarray:
            own = exponents[:, variables].sum(axis=1) == exponents.sum(axis=1)
            powers = np.prod(offsets[..., None, :] ** exponents[own][:, variables], axis=-1)
            return self.at(*np.moveaxis(powers @ coefficients[own], -1, 0))

        def transformed(samples: np.ndarray, radii: np.ndarray, variables: np.ndarray) -> None:
            spectrum = np.fft.fftn(samples, norm="forward")
            wanted = basis.exponents[:, variables]
            spectrum[np.abs(spectrum) <= _NOISE * np.abs(samples).max()] = 0
            own = (wanted.sum(axis=1) == basis.degrees) & (wanted < samples.shape).all(axis=1)
            result[own] = spectrum[*wanted[own].T] / np.prod(radii ** wanted[own], axis=1)

        circles = []
        for variable in moving[:, None]:
            slopes = np.abs(series[basis.blocks[1]][variable[0]])
            sizes = np.abs(series[0])[slopes > 0] / slopes[slopes > 0]
            for radius in _RADII * min(sizes[sizes > 0], default=1.0):
                samples = at(radius * unit_circle(_ON_A_CIRCLE)[:, None], variable)
                leading = np.abs(np.fft.fft(samples, norm="forward")[:3]).sum()
                if is_smooth(samples) and np.abs(samples).max() <= _LARGEST_GROWTH * leading:
                    circles.append((samples, np.array([radius]), variable))
                    break
            else:
                return result + np.nan
        if len(moving) > 1 and basis.order > 1:
            # A function that is analytic on each axis's disc is so, as a rule, on their convex hull.
            radii = np.concatenate([radius for _, radius, _ in circles]) / len(moving)
            counts = np.maximum(basis.exponents.max(axis=0)[moving] + 4, _ON_A_TORUS.get(len(moving), _FEWEST))
            grid = np.meshgrid(*(r * unit_circle(n) for r, n in zip(radii, counts, strict=True)), indexing="ij")
            transformed(at(np.stack(grid, axis=-1), moving), radii, moving)
        for circle in circles:
            transformed(*circle)
        result[0] = self.at(*series[0])
        return result
