"""The frequencies at which the loss is wanted: single ones, or bands."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from branchpoint import limits
from branchpoint.errors import match_name
from branchpoint.problem.parsing import parse_real
from branchpoint.problem.sweeps import read_values

# The tenths of a decade that a band spans, and the nominal centres within one (IEC 61260).
_WIDTHS = {"third-octave": 1, "octave": 3}
_NOMINAL = np.array([1, 1.25, 1.6, 2, 2.5, 3.15, 4, 5, 6.3, 8])
_PER_THIRD = 8


@dataclass(frozen=True)
class Band:
    """Each of the `frequencies` stands for a row of `samples`, whose powers add up with these `shares`."""

    frequencies: np.ndarray
    samples: np.ndarray
    shares: np.ndarray

    @classmethod
    def read(cls, given: Any, bands: str | None) -> "Band":
        listed = [given] if np.isscalar(given) else read_values(given, "frequency")
        limits.whole_number("the number of frequencies", len(listed), 1, limits.TRACK_VALUES)
        frequencies = np.array([limits.positive("frequency", parse_real(each, "frequency")) for each in listed])
        if bands is None:
            return cls(frequencies, frequencies[:, None], np.ones(1))
        width = _WIDTHS[
            match_name(str(bands).replace("_", "-").replace(" ", "-").rstrip("s"), _WIDTHS, "kind of `bands`")
        ]
        low, high = (round(10 * np.log10(each) / width) for each in (frequencies.min(), frequencies.max()))
        tenths, (nodes, weights) = width * np.arange(low, high + 1), np.polynomial.legendre.leggauss(_PER_THIRD * width)
        nominal = np.round(_NOMINAL[tenths % 10] * 10.0 ** (tenths // 10), 10)
        return cls(nominal, 10 ** ((tenths[:, None] + width * nodes / 2) / 10), weights / 2)

    @property
    def centre(self) -> float:
        return float(np.sqrt(self.frequencies.min() * self.frequencies.max()))

    def rows(self, inputs: np.ndarray | None = None) -> np.ndarray:
        """Every sample's frequency, with the inputs that vary, for a section."""
        others = np.zeros(0) if inputs is None else inputs
        return (
            np.column_stack([self.samples.ravel(), np.broadcast_to(others, (self.samples.size, others.shape[-1]))]) + 0j
        )

    def summed(self, powers: np.ndarray) -> np.ndarray:
        """From the samples' powers to the bands', for pink noise."""
        powers = powers.reshape(*self.samples.shape, 3)
        return self.shares @ (powers / np.maximum(powers[..., :1], 1))

    def part(self, chosen: np.ndarray) -> "Band":
        return Band(self.frequencies[chosen], self.samples[chosen], self.shares)
