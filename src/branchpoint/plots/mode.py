"""The mode shape at a point: across a duct, on a section, or on a cut through a cell."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from scipy.spatial import Delaunay

from branchpoint.plots import style
from branchpoint.problem.canvas import Patch
from branchpoint.problem.spectrum import Waveguide
from branchpoint.results.result import Result, context_of
from branchpoint.results.shapes import physical, require_shapes

# A triangle is split until the mode changes across it by no more than this share, which the eye does not see.
_COLOUR_STEP, _MOST_TRIANGLES = 0.015, 150_000


def mode_shape(result: Result, point: int = 0) -> Figure:
    """Scaled to 1 at its largest. In 3D, on the plane halfway along y; for a Bloch wave, the physical pressure."""
    target = style.chosen(result, point)
    require_shapes(context_of(result).patches, [target])
    patches = [patch for patch in context_of(result).patches if patch.field == context_of(result).patches[0].field]
    fields = [physical(patch, target, context_of(result).spectrum) for patch in patches]
    places = np.concatenate([patch.points for patch in patches])
    dimension, is_sound = (
        int(np.count_nonzero(np.ptp(places, axis=0))),
        isinstance(context_of(result).spectrum, Waveguide),
    )
    word, unit = ("pressure", " (m)") if is_sound else ("mode", "")
    if dimension == 1:
        picture = style.figure()
        _profile(picture.subplots(), places[:, 0], np.concatenate(fields), f"position across the section{unit}", word)
    else:
        level = places[:, 1].min() + 0.5003 * np.ptp(places[:, 1])  # off the nodes of a symmetric mesh
        cuts = [_triangles(patch, field, dimension, level) for patch, field in zip(patches, fields, strict=True)]
        picture = _map(np.concatenate(cuts), f"x{unit}", f"{'z' if dimension == 3 else 'y'}{unit}", word)
    picture.suptitle(
        f"The merged mode at point {point + 1}"
        + (f", cut at y = {level:.3g}{unit.strip(')').replace('(', '')}" if dimension == 3 else "")
    )
    return picture


def _profile(axes: Axes, positions: np.ndarray, values: np.ndarray, position_label: str, word: str) -> None:
    order = np.argsort(positions)
    for component, column in enumerate(values[order].T):
        suffix = f", component {component + 1}" if values.shape[1] > 1 else ""
        for part, take, dashes in (
            ("modulus", np.abs, "-"),
            ("real part", np.real, "--"),
            ("imaginary part", np.imag, ":"),
        ):
            axes.plot(positions[order], take(column), dashes, color=style.COLOURS[component % 8], label=part + suffix)
    axes.set(xlabel=position_label, ylabel=f"{word} (relative)")
    axes.grid(alpha=0.3)
    axes.legend()


def _triangles(patch: Patch, field: np.ndarray, dimension: int, level: float) -> np.ndarray:
    """Shape (triangles, 3, 2 + components): two coordinates, then the field."""
    # One cell's nodes, triangulated, show how to split every cell into linear pieces.
    pieces = patch.cells[:, Delaunay(patch.points[patch.cells[0], :dimension]).simplices].reshape(-1, dimension + 1)
    data = np.column_stack([patch.points[:, [0, dimension - 1]], field])
    if dimension == 2:
        return data[pieces]
    heights = patch.points[:, 1] - level
    pieces = np.take_along_axis(pieces, np.argsort(heights[pieces], axis=1), axis=1)
    found = []
    for below in (1, 2, 3):
        cut = pieces[(heights[pieces] < 0).sum(axis=1) == below]
        low, high = (cut[:, list(ends)] for ends in zip(*itertools.product(range(below), range(below, 4)), strict=True))
        shares = (heights[low] / (heights[low] - heights[high]))[..., None]
        corners = data[low] + shares * (data[high] - data[low])
        found += [corners[:, :3], corners[:, 1:]] if below == 2 else [corners]
    return np.concatenate(found)


def _map(triangles: np.ndarray, across: str, up: str, word: str) -> Figure:
    # Small flat triangles, since smooth shading leaves streaks on the slivers that a cut makes.
    step = _COLOUR_STEP * np.abs(triangles[..., 2:]).max()
    while len(triangles) < _MOST_TRIANGLES:
        turned = np.roll(triangles, -1, axis=1)
        if not (is_rough := np.abs(turned - triangles)[..., 2:].max(axis=(1, 2)) > step).any():
            break
        nodes = np.concatenate([triangles, (triangles + turned) / 2], axis=1)[is_rough]
        parts = nodes[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, *triangles.shape[1:])
        triangles = np.concatenate([triangles[~is_rough], parts])
    corners = triangles.reshape(-1, triangles.shape[2])
    x, y, values = corners[:, 0].real, corners[:, 1].real, corners[:, 2:] / np.linalg.norm(corners[:, 2:], axis=1).max()
    grid = Triangulation(x, y, np.arange(len(corners)).reshape(-1, 3))
    is_tall = np.ptp(y) > 2 * np.ptp(x)
    picture = style.figure(6.4, 7) if is_tall else style.figure(10, 4.4)
    first = "real part" if values.shape[1] == 1 else "real part of component 1"
    panels = ((np.linalg.norm(values, axis=1), "viridis", 0, "modulus"), (values[:, 0].real, "RdBu_r", -1, first))
    for axes, (shown, colours, lowest, part) in zip(picture.subplots(1, 2, sharey=True), panels, strict=True):
        image = axes.tripcolor(grid, shown, antialiased=False, cmap=colours, vmin=lowest, vmax=1, rasterized=True)
        picture.colorbar(image, label=f"{word}, {part} (relative)", shrink=0.8)
        axes.set(aspect="equal", xlabel=across, facecolor="#999999", xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
        axes.locator_params(axis="x", nbins=2 if is_tall else 5)
    picture.axes[0].set_ylabel(up)
    return picture
