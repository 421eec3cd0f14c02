"""The shapes of a region search: boxes and circles of ν, and windows of λ."""

from dataclasses import dataclass

import numpy as np

from branchpoint.digits import show_complex
from branchpoint.results.point import DISC_SEARCHED, Tile

# The circle passes outside the tile's corners, so that a point on the tile's edge is well inside it.
_OVERLAP = 1.0731
# Samples start at this angle, off the axes of symmetry.
_TURN = np.exp(0.0371j)
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


@dataclass(frozen=True)
class Disc:
    """A disc in the plane of λ or of a parameter. Its unit coordinate is turned a little, so that no sample lies on an
    axis of symmetry.
    """

    centre: complex
    radius: float

    @property
    def aside(self) -> complex:
        """A point inside the disc at which a singularity is unlikely."""
        return complex(self.at(np.array(0.13 + 0.29j)))

    def at(self, units: np.ndarray) -> np.ndarray:
        """Map from the unit coordinate, in which the rim is the unit circle."""
        return self.centre + self.radius * _TURN * units

    def units(self, places: np.ndarray) -> np.ndarray:
        """Map to the unit coordinate."""
        return (places - self.centre) / (self.radius * _TURN)

    def rim(self, count: int) -> np.ndarray:
        return self.at(np.exp(2j * np.pi * np.arange(count) / count))

    def holds(self, places: np.ndarray | complex, margin: float = 1.0) -> np.ndarray:
        return np.abs(places - self.centre) <= margin * self.radius

    def may_hold(self, place: complex, uncertainty: float) -> bool:
        """Tell whether a point may lie in the disc, given its error. One on the rim is better listed than missed."""
        return abs(place - self.centre) <= self.radius + 3 * uncertainty


@dataclass(frozen=True)
class Window:
    """The eigenvalues of a disc, less those within `hole` of its centre, which a smaller window searches."""

    disc: Disc
    hole: float = 0.0

    def hides(self, eigenvalues: np.ndarray | complex) -> np.ndarray:
        return np.abs(eigenvalues - self.disc.centre) < self.hole


def circle_of(tile: Tile) -> Disc:
    """Return a circle that encloses the tile with a small margin."""
    half_diagonal = float(np.hypot(np.ptp(tile.re), np.ptp(tile.im))) / 2
    return Disc(complex(np.mean(tile.re), np.mean(tile.im)), _OVERLAP * half_diagonal)


def corners(tile: Tile, slack: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Return the tile's lower left and upper right corners, moved outwards by `slack`, each of shape (1,)."""
    low, high = (np.array([complex(re, im)]) for re, im in zip(tile.re, tile.im, strict=True))
    return low - slack * (1 + 1j), high + slack * (1 + 1j)


def tile_holds(tile: Tile, value: complex, slack: float = 0.0) -> bool:
    (low,), (high,) = corners(tile, slack)
    return bool(low.real <= value.real <= high.real and low.imag <= value.imag <= high.imag)


def grid(tile: Tile, count: int, inset: float = 0.0) -> np.ndarray:
    """Values spread over the tile, a little askew so that none falls on a pole at a round number."""
    shares = np.linspace(inset + 0.0113, 0.9917 - inset, count)
    re, im = (low + (high - low) * shares for low, high in (tile.re, tile.im))
    return np.unique(re[:, None] + 1j * im)


def split(tile: Tile) -> list[Tile]:
    """Halve the tile along each side that is not much shorter than the other."""
    longest = max(np.ptp(tile.re), np.ptp(tile.im))
    re, im = (
        [(low, (low + high) / 2), ((low + high) / 2, high)] if high - low > 0.7 * longest else [(low, high)]
        for low, high in (tile.re, tile.im)
    )
    return [Tile(re=across, im=up) for across in re for up in im]


def note_on_disc(disc: Disc) -> str:
    return f"{DISC_SEARCHED} {disc.radius:.4g} of {show_complex(disc.centre, 4)}."
