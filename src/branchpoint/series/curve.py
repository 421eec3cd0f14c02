"""A function that is known by a table."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from branchpoint.series.jet import Jet


@dataclass(frozen=True)
class Curve:
    """Cubic Hermite pieces through `values` at `knots`. Each piece is analytic.

    Without `slopes`, those are chosen so that neither the real nor the imaginary part overshoots.
    """

    knots: tuple[float, ...]
    values: tuple[complex, ...]
    slopes: tuple[complex, ...] | None = field(default=None, metadata={"since": 4})

    @cached_property
    def _knots(self) -> np.ndarray:
        return np.array(self.knots)

    @cached_property
    def _pieces(self) -> np.ndarray:
        """The coefficients of each piece about its first knot, from the cubic one down. The shape is (4, pieces)."""
        values = np.array(self.values)
        if self.slopes is None:
            from scipy.interpolate import PchipInterpolator

            return PchipInterpolator(self.knots, values.real).c + 1j * PchipInterpolator(self.knots, values.imag).c
        slopes = np.array(self.slopes)
        widths = np.diff(self._knots)
        secants = np.diff(values) / widths
        bends = (slopes[:-1] + slopes[1:] - 2 * secants) / widths
        return np.array([bends / widths, (secants - slopes[:-1]) / widths - bends, slopes[:-1], values[:-1]])

    def __call__(self, argument: Any) -> Any:
        """Of numbers or of a jet. The real part chooses the piece."""
        place = np.real(argument.coefficients[0] if isinstance(argument, Jet) else argument)
        piece = self._knots[1:-1].searchsorted(place, "right")
        offset = argument - self._knots[piece]
        cubic, square, linear, constant = self._pieces[:, piece]
        return offset * (offset * (offset * cubic + square) + linear) + constant
