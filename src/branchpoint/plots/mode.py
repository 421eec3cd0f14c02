"""A mode's shape: across a duct, on a section, or on a cut through a row of cells."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from shapely.affinity import translate

from branchpoint.acoustics.waveguide import Waveguide
from branchpoint.digits import counted, show_supported
from branchpoint.errors import InputError
from branchpoint.plots import cuts, style
from branchpoint.plots.labels import TAG
from branchpoint.problem.fields import NodalField, true_places
from branchpoint.problem.parsing import parse_real
from branchpoint.results.inputs import is_built_in, table_in
from branchpoint.results.modes import Drawing, Modes, drawing_of
from branchpoint.results.point import mesh_of
from branchpoint.results.result import Result, chosen, context_of
from branchpoint.results.shapes import physical, require_shapes

# A row has enough periods to be this much longer than it is high, within these counts; its close-up has the least.
_ROW_SHAPE, _PERIODS = 1.5, (3, 10)
# Layers that fill less than this share of the height get a close-up, which is this much higher than they are.
_THIN, _HEADROOM = 0.4, 1.5
# A cut passes beside the middle, where a symmetric mesh has nodes.
_MIDDLE = 0.5003
# Gaps below this share of a mesh's least extent are not drawn.
_CRACK = 3e-3
# Above a close-up, which names them, regions with less room than this get no name.
_ROOM = 0.02
_PIXELS = 560
_SOLID = "#8a8a8a"
_MODULUS = {"cmap": "viridis", "vmin": 0}
_REAL_PART = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}


@dataclass(frozen=True)
class _Cut:
    """One period of each region. Without periods, the `shift` is 0."""

    triangles: list[np.ndarray]
    outlines: list[shapely.Geometry]
    names: list[str]
    shift: float
    factor: complex

    def row(self, count: int, span: tuple[float, float]) -> np.ndarray:
        """Return the field over so many periods and between two heights, shape (up, across, components)."""
        left, _, right, _ = shapely.total_bounds(self.outlines)
        across = cuts.middles(left, right, _PIXELS // count)
        up = cuts.middles(*span, _PIXELS)
        grid = cuts.sampled(np.concatenate(self.triangles), across, up)
        grid = cuts.without_cracks(grid, across, up, shapely.union_all(self.outlines))
        return np.hstack([grid * self.factor**number for number in range(count)])

    def areas(self, count: int) -> list[shapely.Geometry]:
        def joined(area: shapely.Geometry) -> shapely.Geometry:
            seam = _CRACK * self.shift
            copies = [translate(area, self.shift * number) for number in range(count)]
            return shapely.union_all(shapely.buffer(copies, seam, join_style="mitre")).buffer(-seam, join_style="mitre")

        return list(map(joined, self.outlines))


@dataclass(frozen=True)
class _Mode:
    """What is drawn: a whole `vector` on the mesh of its `drawing`."""

    title: str
    vector: np.ndarray
    eigenvalue: complex
    parameters: Mapping[str, complex]
    drawing: Drawing


def _of_a_point(result: Result, index: int) -> _Mode:
    point = chosen(result, index)
    context = context_of(result)
    require_shapes(context.patches, [point])
    assert point.vectors is not None
    drawing = Drawing(context.spectrum, mesh_of(point, context.patches), context.span, result.inputs)
    title = f"The merged mode at {style.name_of(result, index)}"
    return _Mode(title, point.vectors[:, 0], point.eigenvalue, point.parameters, drawing)


def _of_a_listing(listing: Modes, index: int) -> _Mode:
    count = len(listing.eigenvalues)
    if not -count <= index < count:
        raise InputError(f"The list has {counted(count, 'mode')}, which `point` counts from 0. Choose one of them.")
    if not drawing_of(listing).patches:
        raise InputError("These modes have no Lagrange field on a mesh to draw. Use `listing.vectors` instead.")
    eigenvalue = complex(listing.eigenvalues[index])
    way = "Backward mode" if listing.acoustics[index].get("direction") == "backward" else "Mode"
    title = f"{way} {listing.numbers[index]}, λ = {show_supported(eigenvalue, 1e-9 * abs(eigenvalue), 5)}"
    return _Mode(title, listing.vectors[:, index], eigenvalue, listing.parameters, drawing_of(listing))


@style.picture_of(Result, Modes)
def mode_shape(result: Result | Modes, point: int = 0) -> Figure:
    """Plot the merged mode of a point, or one mode of a list, scaled to 1 at its largest.

    Parameters
    ----------
    result
        The result of a search or of `modes`, on a problem with a mesh.
    point
        The index of the point among the result's, or of the mode in the list, from 0.

    Returns
    -------
    matplotlib.figure.Figure
        The field. A volume is cut through its middle, and a Bloch wave is shown over several periods.

    Examples
    --------
    >>> bp.plots.mode_shape(duct_result).savefig("mode_shape.png")
    """
    target = _of_a_point(result, point) if isinstance(result, Result) else _of_a_listing(result, point)
    context = target.drawing
    inputs = context.inputs
    patches = [patch for patch in context.patches if patch.field == context.patches[0].field]
    fields = [physical(patch, target.vector, target.eigenvalue, context.spectrum) for patch in patches]
    places = np.concatenate([patch.points for patch in patches])
    spanned = np.flatnonzero(np.ptp(places, axis=0))
    word, unit = ("pressure", " (m)") if is_built_in(inputs) else ("mode", "")
    title = target.title
    if len(spanned) == 1:
        picture = style.figure(3.8)
        axes = picture.subplots()
        positions = places[:, spanned[0]]
        linings = _linings(inputs, positions)
        if context.span:
            positions, linings = (true_places(context.span, each, target.parameters) for each in (positions, linings))
        _profile(axes, positions, np.concatenate(fields))
        for ends in linings:
            axes.axvspan(*ends, color="#E69F00", alpha=0.2, lw=0, label="lining")
        axes.set(xlabel=f"position across the section{unit}", ylabel=f"{word} (relative)")
        style.legend_below(picture, axes)
    else:
        direction = np.array(isinstance(context.spectrum, Waveguide) and context.spectrum.direction or [0.0])
        along = int(np.abs(direction).argmax() if direction.any() else spanned[0])
        plane = along, int(spanned[spanned != along][-1])
        third = places[:, 3 - sum(plane)]
        level = float(third.min() + _MIDDLE * np.ptp(third)) if len(spanned) == 3 else None
        shift = float(np.ptp(places[:, along])) * direction.any()
        factor = np.exp(1j * target.eigenvalue * direction[along] * shift) if shift else 1
        triangles = [
            cuts.triangles_of(patch, field, plane, level) for patch, field in zip(patches, fields, strict=True)
        ]
        crack = _CRACK * np.ptp(places[:, plane], axis=0).min()
        outlines = [cuts.outline(each, crack) for each in triangles]
        cut = _Cut(triangles, outlines, _region_names(inputs, patches), shift, factor)
        picture = _maps(cut, ["xyz"[axis] + unit for axis in plane], word, _solid_name(inputs))
        title += "" if level is None else f",\non the plane halfway along {'xyz'[3 - sum(plane)]}"
    picture.suptitle(title)
    return picture


def _region_names(inputs: Mapping[str, Any], patches: list[NodalField]) -> list[str]:
    """None for a single region."""
    model = table_in(inputs, "model")
    names = ["air", *(f"{name} (foam)" for name in model["foams"])] if model.get("foams") else ["air", "foam"]
    if is_built_in(inputs) and len(names) == len(patches):
        return list(map(style.literal, names))
    return [f"region {number}" for number in range(1, len(patches) + 1)] if len(patches) > 1 else []


def _solid_name(inputs: Mapping[str, Any]) -> str:
    if not is_built_in(inputs):
        return "outside the mesh"
    return "rigid cup" if table_in(inputs, "model").get("inclusion") else "solid"


def _profile(axes: Axes, positions: np.ndarray, values: np.ndarray) -> None:
    order = np.argsort(positions)
    parts = (("modulus", np.abs, "-"), ("real part", np.real, "--"), ("imaginary part", np.imag, ":"))
    for component, column in enumerate(values[order].T):
        suffix = f", component {component + 1}" if values.shape[1] > 1 else ""
        colour = style.COLOURS[component % len(style.COLOURS)]
        for part, take, dashes in parts:
            axes.plot(positions[order], take(column), dashes, color=colour, label=part + suffix)
    axes.grid(alpha=0.3)


def _linings(inputs: Mapping[str, Any], positions: np.ndarray) -> np.ndarray:
    """The two ends of each on the mesh, in rows."""
    model = table_in(inputs, "model")
    if not any(model.get(key) for key in ("lining", "upper_lining", "inner_lining")):
        return np.zeros((0, 2))
    airway = model.get("inner_radius") or 0, model.get("height") or model["radius"]
    rows = np.column_stack([[positions.min(), positions.max()], [parse_real(each, "size") for each in airway]])
    return rows[np.ptp(rows, axis=1) > _CRACK * np.ptp(positions)]


def _maps(cut: _Cut, labels: list[str], word: str, solid: str) -> Figure:
    """The real part, and below it the modulus, which for thin layers is a close-up."""
    left, low, right, high = shapely.total_bounds(cut.outlines)
    counts = [int(np.clip(_ROW_SHAPE * (high - low) / cut.shift, *_PERIODS)) if cut.shift else 1] * 2
    spans = [(low, high)] * 2
    _, bottom, _, top = shapely.total_bounds(cut.outlines[1:] or cut.outlines)
    if cut.shift and top - bottom < _THIN * (high - low):
        room = (_HEADROOM - 1) * (top - bottom)
        counts[1] = _PERIODS[0]
        spans[1] = (max(low, bottom - room), min(high, top + room))
    ends = [right + (count - 1) * cut.shift for count in counts]
    shapes = np.clip([np.ptp(span) / (end - left) for span, end in zip(spans, ends, strict=True)], 0.25, 1)
    picture = style.figure(1.9 + 3.5 * shapes.sum())
    panels = picture.subplots(2, height_ratios=shapes)
    at_nodes = np.linalg.norm(np.concatenate(cut.triangles)[..., 2:], axis=2).max()
    largest = at_nodes * max(1, abs(cut.factor)) ** (counts[0] - 1)
    for axes, count, span, end, is_modulus in zip(panels, counts, spans, ends, (False, True), strict=True):
        values = cut.row(count, span) / largest
        shown, look = (np.linalg.norm(values, axis=2), _MODULUS) if is_modulus else (values[..., 0].real, _REAL_PART)
        image = axes.imshow(shown, origin="lower", extent=(left, end, *span), interpolation="nearest", **look)
        part = "modulus" if is_modulus else "real part" + (" of component 1" if values.shape[2] > 1 else "")
        picture.colorbar(image, label=f"relative {word}", shrink=0.9)
        axes.set(aspect="equal", xlabel=labels[0], ylabel=labels[1], xlim=(left, end), ylim=span, facecolor=_SOLID)
        axes.set_title(part.capitalize() + (f", over {count} periods" if count > 1 else ""), size=11)
        axes.locator_params(nbins=5)
        _name_regions(axes, cut, count, shapely.box(left, span[0], end, span[1]), _ROOM if spans[1] != span else 0)
    if shapely.union_all(cut.outlines).area < (1 - _CRACK) * (right - left) * (high - low) or solid == "rigid cup":
        key = Rectangle((0, 0), 1, 1, facecolor=_SOLID, edgecolor="black")
        picture.legend([key], [solid], loc="outside lower center", frameon=False)
    return picture


def _name_regions(axes: Axes, cut: _Cut, count: int, frame: shapely.Polygon, least: float) -> None:
    """Each gets its outline, and its name where it has most room, if that is `least` of the frame's perimeter."""
    areas = cut.areas(count)
    for ring in shapely.get_rings(shapely.get_parts(areas)):
        axes.plot(*shapely.get_coordinates(ring).T, color="black", lw=0.6)
    for name, area in zip(cut.names, areas, strict=False):
        if (seen := area.intersection(frame)).area:
            radius = shapely.maximum_inscribed_circle(seen)
            if radius.length > least * frame.length:
                axes.annotate(name, shapely.get_coordinates(radius)[0], ha="center", va="center", **TAG)
