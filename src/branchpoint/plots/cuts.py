"""A field on a plane, as triangles of shape (count, 3, 2 + components): two coordinates, then its values."""

import itertools

import numpy as np
import shapely
from scipy.ndimage import distance_transform_edt
from scipy.spatial import Delaunay

from branchpoint.problem.fields import NodalField

# An outline is traced on a grid of so many pixels each way.
_TRACED = 400
# A pixel on an edge belongs to both triangles, to this share of their size.
_ON_EDGE = 1e-9


def triangles_of(patch: NodalField, field: np.ndarray, axes: tuple[int, int], level: float | None) -> np.ndarray:
    """In the plane of two `axes`. A volume is cut at a `level` of the third."""
    dimension = 2 if level is None else 3
    # One cell's nodes, triangulated, show how to split every cell into linear pieces.
    first = patch.points[patch.cells[0]][:, axes if level is None else slice(None)]
    pieces = patch.cells[:, Delaunay(first).simplices].reshape(-1, dimension + 1)
    data = np.column_stack([patch.points[:, axes], field])
    if level is None:
        return data[pieces]
    heights = patch.points[:, 3 - sum(axes)] - level
    pieces = np.take_along_axis(pieces, np.argsort(heights[pieces], axis=1), axis=1)
    found = []
    for below in (1, 2, 3):
        cut = pieces[(heights[pieces] < 0).sum(axis=1) == below]
        low, high = (cut[:, list(ends)] for ends in zip(*itertools.product(range(below), range(below, 4)), strict=True))
        shares = (heights[low] / (heights[low] - heights[high]))[..., None]
        corners = data[low] + shares * (data[high] - data[low])
        found += [corners[:, :3], corners[:, 1:]] if below == 2 else [corners]
    return np.concatenate(found)


def sampled(triangles: np.ndarray, across: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Interpolate the values on a grid with these rising coordinates: (up, across, components). It is NaN outside."""
    corners = triangles[..., :2].real
    low, high = corners.min(axis=1).T, corners.max(axis=1).T
    first = np.column_stack([across.searchsorted(low[0]), up.searchsorted(low[1])])
    last = np.column_stack([across.searchsorted(high[0], "right"), up.searchsorted(high[1], "right")])
    widths, heights = (last - first).T
    counts = widths * heights
    own = np.repeat(np.arange(len(triangles)), counts)
    rows, columns = np.divmod(np.arange(len(own)) - (np.cumsum(counts) - counts)[own], widths[own])
    rows += first[own, 1]
    columns += first[own, 0]

    places = corners @ [1, 1j]
    one, other = (places[:, 1:] - places[:, :1]).T
    offsets = (across[columns] + 1j * up[rows] - places[own, 0]).conj()
    with np.errstate(all="ignore"):
        areas = (one.conj() * other).imag
        second = (offsets * (other / areas)[own]).imag
        third = -(offsets * (one / areas)[own]).imag
        is_inside = (second >= -_ON_EDGE) & (third >= -_ON_EDGE) & (second + third <= 1 + _ON_EDGE)
    shares = np.column_stack([1 - second[is_inside] - third[is_inside], second[is_inside], third[is_inside]])
    grid = np.full((len(up), len(across), triangles.shape[2] - 2), np.nan + 0j)
    grid[rows[is_inside], columns[is_inside]] = (shares[..., None] * triangles[own[is_inside], :, 2:]).sum(axis=1)
    return grid


def middles(low: float, high: float, count: int) -> np.ndarray:
    """Return the middles of so many pixels between two ends."""
    return low + (high - low) * (np.arange(count) + 0.5) / count


def without_cracks(grid: np.ndarray, across: np.ndarray, up: np.ndarray, area: shapely.Geometry) -> np.ndarray:
    """Give each pixel of the area that has no value that of the nearest one that has."""
    is_empty = np.isnan(grid[..., 0])
    rows, columns = np.nonzero(is_empty)
    shapely.prepare(area)
    is_crack = shapely.contains_xy(area, across[columns], up[rows])
    if is_crack.any() and not is_empty.all():
        cracks = rows[is_crack], columns[is_crack]
        nearest = distance_transform_edt(is_empty, return_distances=False, return_indices=True)
        grid[cracks] = grid[nearest[0][cracks], nearest[1][cracks]]
    return grid


def outline(triangles: np.ndarray, crack: float) -> shapely.Geometry:
    """The area that they cover. Curved cells leave cracks between their linear pieces, which are closed."""
    if not len(triangles):
        return shapely.Polygon()
    corners = triangles[..., :2].real
    ends = np.column_stack([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])
    marked = np.concatenate([corners, np.ones((len(corners), 3, 1))], axis=2)
    is_covered = np.isfinite(sampled(marked, *(middles(low, high, _TRACED) for low, high in ends))[..., 0])
    rows, columns = np.nonzero(np.diff(is_covered, axis=1, prepend=False, append=False))
    across, up = (np.linspace(low, high, _TRACED + 1) for low, high in ends)
    runs = shapely.box(across[columns[::2]], up[rows[::2]], across[columns[1::2]], up[rows[::2] + 1])
    pixel = np.ptp(ends, axis=1).max() / _TRACED
    area = shapely.union_all(runs).simplify(1e-6 * pixel)
    return area.buffer(crack, join_style="mitre").buffer(-crack, join_style="mitre").simplify(pixel)
