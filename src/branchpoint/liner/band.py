"""The frequencies at which the loss is wanted: single ones, or bands."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from branchpoint import limits
from branchpoint.errors import match_name
from branchpoint.liner.spectrum import IncidentSpectrum
from branchpoint.problem.parsing import parse_real
from branchpoint.problem.sweeps import read_values

# The tenths of a decade that a band spans, and the nominal centres within one (IEC 61260).
_WIDTHS = {"third-octave": 1, "octave": 3}
_NOMINAL = np.array([1, 1.25, 1.6, 2, 2.5, 3.15, 4, 5, 6.3, 8])
_PER_THIRD = 8


@dataclass(frozen=True)
class Band:
    """Each of the `frequencies` stands for a row of `samples`, whose powers add up with its row of `shares`.

    A tone has one sample. A true band has `edges`, the decimal logarithms of its lowest and highest frequency. Its
    samples are a fixed rule, which serves a search; the loss that is reported is integrated adaptively. A sample with
    no share only fills its row. The incident sound may have a `spectrum` over the frequencies.
    """

    frequencies: np.ndarray
    samples: np.ndarray
    shares: np.ndarray
    edges: np.ndarray | None = None
    spectrum: IncidentSpectrum | None = None

    @classmethod
    def tones(cls, frequencies: np.ndarray) -> "Band":
        return cls(frequencies, frequencies[:, None], np.ones((len(frequencies), 1)))

    @classmethod
    def read(cls, given: object, bands: str | None) -> "Band":
        listed = [given] if np.isscalar(given) else read_values(given, "frequency")
        limits.whole_number("the number of frequencies", len(listed), 1, limits.TRACK_VALUES)
        frequencies = np.array(list(map(_frequency, listed)))
        if bands is None:
            return cls.tones(frequencies)
        width = _WIDTHS[
            match_name(str(bands).replace("_", "-").replace(" ", "-").rstrip("s"), _WIDTHS, "kind of `bands`")
        ]
        low, high = (round(10 * np.log10(each) / width) for each in (frequencies.min(), frequencies.max()))
        tenths = width * np.arange(low, high + 1)
        nominal = np.round(_NOMINAL[tenths % 10] * 10.0 ** (tenths // 10), 10)
        edges = (tenths[:, None] + width * np.array([-0.5, 0.5])) / 10
        return replace(cls.tones(nominal), edges=edges).with_samples(_PER_THIRD)

    def with_spectrum(self, given: object, weighting: str | None) -> "Band":
        centres = None if self.edges is None else 10 ** self.edges.mean(axis=1)
        return replace(self, spectrum=IncidentSpectrum.read(given, weighting, self.frequencies, centres))

    def with_samples(self, per_third: int) -> "Band":
        """Return it with so many samples to a third of an octave. Tones stay as they are."""
        if self.edges is None:
            return self
        nodes, weights = np.polynomial.legendre.leggauss(per_third * self._thirds)
        samples = 10 ** (self.edges[:, :1] + np.diff(self.edges) * (nodes + 1) / 2)
        return replace(self, samples=samples, shares=np.tile(weights / 2, (len(samples), 1)))

    @property
    def _thirds(self) -> int:
        assert self.edges is not None
        return round(10 * np.ptp(self.edges[0]))

    def with_rules(self, rules: Sequence[tuple[np.ndarray, np.ndarray]]) -> "Band":
        """Return it with these samples, in Hz, and their shares, for each band."""
        longest = max(len(samples) for samples, _ in rules)
        samples = [np.pad(samples, (0, longest - len(samples)), "edge") for samples, _ in rules]
        shares = [np.pad(shares, (0, longest - len(shares))) for _, shares in rules]
        return replace(self, samples=np.array(samples), shares=np.array(shares))

    @property
    def is_used(self) -> np.ndarray:
        """Marks the rows of values that have a share."""
        return self.shares.ravel() > 0

    @property
    def extent(self) -> np.ndarray:
        """Every frequency at which the laws should be checked: the samples, and the bands' edges."""
        return self.samples.ravel() if self.edges is None else np.append(self.samples, 10**self.edges)

    @property
    def centre(self) -> float:
        return float(np.sqrt(self.frequencies.min() * self.frequencies.max()))

    def rows(self, inputs: np.ndarray | None = None) -> np.ndarray:
        """Return a row for each sample: its frequency, and then the inputs that vary."""
        others = np.zeros(0) if inputs is None else inputs
        return (
            np.column_stack([self.samples.ravel(), np.broadcast_to(others, (self.samples.size, others.shape[-1]))]) + 0j
        )

    def summed(self, powers: np.ndarray) -> np.ndarray:
        """Add up the powers of the samples that are used to the bands', for pink noise. Leading axes stay."""
        every = np.zeros((*powers.shape[:-2], self.shares.size, 3))
        every[..., self.is_used, :] = per_unit_source(powers)
        return (self.shares[..., None] * every.reshape(*powers.shape[:-2], *self.shares.shape, 3)).sum(axis=-2)

    def part(self, chosen: np.ndarray) -> "Band":
        edges = None if self.edges is None else self.edges[chosen]
        spectrum = self.spectrum and self.spectrum.part(chosen)
        return Band(self.frequencies[chosen], self.samples[chosen], self.shares[chosen], edges, spectrum)


def _frequency(given: object) -> float:
    """A sweep may have thousands, which seldom need parsing."""
    if isinstance(given, float) and 0 < given < np.inf:
        return given
    return limits.positive("frequency", parse_real(given, "frequency"))


def per_unit_source(powers: np.ndarray) -> np.ndarray:
    """Scale the powers so that the source has the same power at each frequency, however many modes share it."""
    return powers / np.maximum(powers[..., :1], 1)
