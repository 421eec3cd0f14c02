"""The built-in cell as curved hexahedra, in geometric layers round the cup's three re-entrant rims.

Whichever way the cup opens, the cell is a cross-section swept along the cup's axis. Round the axis lie rings of cells.
A rim is a corner in the plane of radius and axis, so its layers are made there, and cost the same few cells each.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from branchpoint.geometries.cell import Dimensions

# Each layer at a rim is this share of the last. A degree more then gains about as much as a layer more.
_LAYER_RATIO = 0.2
# Elsewhere neighbouring cells differ in size by up to this factor.
_GROWTH = 4.0
# The size of the cells at a rim, before its layers, in wall thicknesses or gaps.
_AT_RIM = 1.5
# The same above the foam, in periods: lateral variations die out as exp(−2πz/period).
_AT_INTERFACE = 0.5
# The air and the foam together hold at least this many cells, for the low modes' variation across the guide.
_ACROSS = 3
# Round the cup, the share of an octant that the cell at a gap spans for each radian of the gap's angle; and the growth.
_AT_GAP = 0.83
_GROWTH_ROUND = 2.5


@dataclass(frozen=True)
class Blocks(Dimensions):
    """The cell's block-structured mesh. `largest` bounds an element's size in the air and in the foam, in m.

    With `is_half`, y ends at half the period. If it also `is_unfolded`, the mirror image of that half is added. That
    mesh differs from a whole cell's own, which is graded for odd modes too.
    """

    largest: tuple[float, float]
    is_half: bool = False
    is_unfolded: bool = False

    def regions(self, layers: int, nodes: np.ndarray) -> list[np.ndarray]:
        """Return the air's cells and the foam's, each as the images of the reference `nodes`: shape (cells, nodes, 3).

        `layers` is the number of geometric layers at each rim.
        """
        probed = np.vstack([nodes, np.full(3, 0.5)])
        cells = np.concatenate([*self._ring_cells(layers, probed), *self._plain_cells(probed)])
        across, up, along = cells[:, -1].T
        is_cavity = is_rigid = np.zeros(len(cells), bool)
        if cup := self.cup:
            radius = np.hypot(across, up)
            depth = (self._opening - along) * self._outward
            is_cavity = (radius < cup.outer_radius - cup.wall) & (depth > 0) & (depth < cup.height - cup.wall)
            is_rigid = (radius < cup.outer_radius) & (depth > 0) & (depth < cup.height) & ~is_cavity
        placed = self._in_space(cells)
        is_kept = ~is_rigid & ((across < 0) | (self.is_unfolded or not self.is_half))
        is_air = is_cavity | (placed[:, -1, 2] > self.porous_height)
        return [placed[is_kept & is_air, :-1], placed[is_kept & ~is_air, :-1]]

    @property
    def _is_lying(self) -> bool:
        return self.cup is not None and self.cup.opening == "sideways"

    def _in_space(self, cells: np.ndarray) -> np.ndarray:
        """Map coordinates (across, up, along) to (x, y, z). The first two are zero on the cup's axis."""
        across, up, along = np.moveaxis(cells, -1, 0)
        if self.cup and self._is_lying:
            return np.stack([along, across + self.period / 2, up + self.cup.centre_height], axis=-1)
        return np.stack([up + self.period / 2, across + self.period / 2, along], axis=-1)

    @property
    def _outward(self) -> int:
        return -1 if self.cup and self.cup.opening == "down" else 1

    @property
    def _opening(self) -> float:
        """The axial coordinate of the cup's open end."""
        assert self.cup
        middle = self.period / 2 if self._is_lying else self.cup.centre_height
        return middle + self._outward * self.cup.height / 2

    @property
    def _lid(self) -> float:
        assert self.cup
        return self._opening - self._outward * self.cup.height

    @cached_property
    def _frame(self) -> tuple[float, float]:
        """The lower and the upper side of the rectangle that the rings fill. It takes in any sliver that would be left
        beyond it.
        """
        half = self.period / 2
        if not (self.cup and self._is_lying):
            return -half, half
        below, above = self.cup.centre_height, self.porous_height - self.cup.centre_height
        return -(below if below < 1.5 * half else half), above if above < 1.5 * half else half

    @property
    def _gap(self) -> float:
        assert self.cup
        return min(self.period / 2, -self._frame[0], self._frame[1]) - self.cup.outer_radius

    @cached_property
    def _octant_lines(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells' sides as shares of an octant, from the gap beside the cup and from the one ahead of it.

        The flow through a gap varies over the angle at which the gap has doubled. In a half cell, little goes ahead.
        """
        largest = min(self.largest) / (self.period / 2)
        low, high = self._frame

        def lines(half_width: float, fewer: int) -> np.ndarray:
            angle = math.sqrt(2 * (half_width / self.cup.outer_radius - 1)) if self.cup else 1
            cuts = max(0, round(-math.log(_AT_GAP * angle, _GROWTH_ROUND)) - fewer)
            return _lines(dict.fromkeys([0.0, *_GROWTH_ROUND ** -np.arange(cuts + 1.0)], np.inf), largest)

        return lines(self.period / 2, 0), lines(min(-low, high), int(self.is_half))

    @property
    def _at_rim(self) -> float:
        """The size of the cells at a rim, before its layers. A narrow gap beside a rim makes them smaller."""
        assert self.cup
        cup = self.cup
        end = self.period if self._is_lying else self.porous_height
        room = min(self._opening, self._lid, end - self._opening, end - self._lid)
        return _AT_RIM * min(cup.wall, _GROWTH * self._gap, _GROWTH * room, cup.outer_radius - cup.wall)

    @property
    def _at_interface(self) -> float:
        """The size of the cells at the foam's surface, which is smaller if a rim is near."""
        if not (cup := self.cup):
            return np.inf
        depth = self.porous_height - cup.centre_height - (cup.outer_radius if self._is_lying else cup.height / 2)
        return min(_AT_INTERFACE * self.period, self._at_rim + _GROWTH * depth)

    def _lines_in_air(self) -> np.ndarray:
        top = self.porous_height + self.air_height
        return _graded(self.porous_height, top, self._at_interface, np.inf, min(self.largest[0], top / _ACROSS))

    @property
    def _largest_in_foam(self) -> float:
        return min(self.largest[1], (self.porous_height + self.air_height) / _ACROSS)

    @cached_property
    def _axial_lines(self) -> np.ndarray:
        end = self.period if self._is_lying else self.porous_height
        sizes = {}
        if cup := self.cup:
            sizes = dict.fromkeys([self._opening, self._lid], self._at_rim)
            sizes[self._lid + self._outward * cup.wall] = _GROWTH * min(cup.wall, self._at_rim)
        far = self.period / 2 if self.cup else np.inf
        lines = _lines({0.0: np.inf, end: np.inf if self._is_lying else far, **sizes}, self._largest_in_foam)
        return lines if self._is_lying else np.append(lines, self._lines_in_air()[1:])

    @cached_property
    def _radii(self) -> np.ndarray:
        """The radii of the rings, from the core to the frame. The first ring and the last are blends, and the rest are
        circles.
        """
        assert self.cup
        outer = self.cup.outer_radius
        wall = self.cup.wall
        gap = self._gap
        inner = outer - wall
        at_rim = self._at_rim
        # The rims' layers lie between true circles, even where the gap is one cell wide.
        beyond = outer + min(gap / 2, at_rim)
        sizes = {inner / 2: inner, inner: at_rim, inner + wall / 2: np.inf, outer: at_rim, beyond: _GROWTH * at_rim}
        return _lines({**sizes, outer + gap: np.inf}, min(self.largest))

    def _on_frame(self, turn: np.ndarray, across: np.ndarray, up: np.ndarray) -> np.ndarray:
        """Return points on the polygon with these eight corners. `turn` counts eighths of a turn."""
        return np.stack([np.interp(turn, np.arange(9), np.append(part, part[0])) for part in (across, up)], axis=-1)

    def _ring(self, radius: np.ndarray, turn: np.ndarray) -> np.ndarray:
        radii = self._radii
        low, high = self._frame
        across, up = np.array([1, 1, 0, -1, -1, -1, 0, 1]), np.array([0, 1, 1, 1, 0, -1, -1, -1])
        unit = np.stack([np.cos(turn * np.pi / 4), np.sin(turn * np.pi / 4)], axis=-1)
        core = self._core(self._on_frame(turn, across, up))
        frame = self._on_frame(turn, across * self.period / 2, up * np.where(up > 0, high, -low))
        inward = np.clip((radii[1] - radius) / (radii[1] - radii[0]), 0, 1)[..., None]
        outward = np.clip((radius - radii[-2]) / (radii[-1] - radii[-2]), 0, 1)[..., None]
        circle = np.clip(radius, radii[1], radii[-2])[..., None] * unit
        return circle + inward * (core - circle) + outward * (frame - circle)

    def _core(self, square: np.ndarray) -> np.ndarray:
        """Map the square [−1, 1]² to a blunt one within the first radius, bilinearly in each quarter."""
        return self._radii[0] * square * (1 - 0.25 * np.abs(square[..., ::-1]))

    def _ring_cells(self, layers: int, nodes: np.ndarray) -> Iterator[np.ndarray]:
        if not (cup := self.cup):
            return
        outer = cup.outer_radius
        opening = self._opening
        rims = np.array([[outer, opening], [outer - cup.wall, opening], [outer, self._lid]])
        quads = [part for quad in _rectangles(self._radii, self._axial_lines) for part in _layered(quad, rims, layers)]
        radius, along = np.moveaxis(_bilinear(np.array(quads), nodes), -1, 0)
        beside, ahead = self._octant_lines
        turns = np.concatenate([beside, 2 - ahead, 2 + ahead, 4 - beside])
        for first, last in itertools.pairwise(np.unique(np.round([turns, turns + 4], 14))):
            turn = np.broadcast_to(first + (last - first) * nodes[:, 2], radius.shape)
            yield np.concatenate([self._ring(radius, turn), along[..., None]], axis=-1)

    def _plain_cells(self, nodes: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the cells outside the rings: the core, what lies below and above a lying cup, or all of a cell with no
        cup.
        """
        heights, steps = (np.append(-lines[:0:-1], lines) for lines in self._octant_lines)
        square = _bilinear(np.array(list(_rectangles(steps, heights))), nodes)
        sections = [self._core(square) if self.cup else square * self.period / 2]
        if self.cup and self._is_lying:
            centre = self.cup.centre_height
            low, high = self._frame
            size = self.period / 2
            below = _graded(-centre, low, np.inf, size, self._largest_in_foam)
            above = _graded(high, self.porous_height - centre, size, size, self._largest_in_foam)
            for rows in (below, np.append(above, self._lines_in_air()[1:] - centre)):
                sections += [_bilinear(quad[None], nodes) for quad in _rectangles(steps * self.period / 2, rows)]
        section = np.concatenate(sections)
        for first, last in itertools.pairwise(self._axial_lines):
            along = np.broadcast_to(first + (last - first) * nodes[:, 2], section.shape[:2])
            yield np.concatenate([section, along[..., None]], axis=-1)


def _lines(sizes: dict[float, float], largest: float) -> np.ndarray:
    """Return grid lines through the given places, with cells of about the given size at each."""
    places = sorted(sizes)
    parts = [_graded(low, high, sizes[low], sizes[high], largest)[1:] for low, high in itertools.pairwise(places)]
    return np.concatenate([places[:1], *parts])


def _graded(low: float, high: float, at_low: float, at_high: float, largest: float) -> np.ndarray:
    """Return the fewest grid lines whose cells are no larger than asked at the ends, and grow geometrically
    from there.
    """
    if high <= low:
        return np.array([low])
    for count in itertools.count(1):
        growth = _GROWTH ** np.minimum(np.arange(count), 50)
        sizes = np.minimum(np.minimum(at_low * growth, at_high * growth[::-1]), largest)
        if sizes.sum() >= 0.999 * (high - low):
            return np.append(low + (high - low) * np.cumsum([0, *sizes[:-1]]) / sizes.sum(), high)
    raise AssertionError("the sizes add up to any length")


def _rectangles(first: Sequence[float] | np.ndarray, second: Sequence[float] | np.ndarray) -> Iterator[np.ndarray]:
    """Yield each rectangle of a grid as corners[i, j], at the i-th end in the first coordinate and the j-th in the
    second.
    """
    for along_first, along_second in itertools.product(itertools.pairwise(first), itertools.pairwise(second)):
        yield np.array(list(itertools.product(along_first, along_second))).reshape(2, 2, 2)


def _bilinear(quads: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    first, second = (np.stack([1 - nodes[:, axis], nodes[:, axis]], axis=1) for axis in (0, 1))
    return np.einsum("qijx,ni,nj->qnx", quads, first, second, optimize=True)


def _layered(quad: np.ndarray, rims: np.ndarray, layers: int) -> Iterator[np.ndarray]:
    """Split a rectangle that touches a rim into geometric layers, each of two trapezoids round a smaller copy."""
    touching = np.argwhere((quad[:, :, None] == rims).all(axis=-1).any(axis=-1))
    if len(touching):
        i, j = touching[0]
        quad = quad[:: 1 - 2 * i, :: 1 - 2 * j]
        for _ in range(layers):
            small = quad[0, 0] + _LAYER_RATIO * (quad - quad[0, 0])
            yield np.stack([small[1], quad[1]])
            yield np.stack([small[:, 1], quad[:, 1]], axis=1)
            quad = small
    yield quad
