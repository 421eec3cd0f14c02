"""The map of a waveguide's least attenuation, whose peak is an exceptional point."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from branchpoint import limits
from branchpoint.acoustics.waveguide import DECIBELS_PER_NEPER, Waveguide
from branchpoint.errors import InputError
from branchpoint.plots import style
from branchpoint.plots.labels import number_points
from branchpoint.results.inputs import table_in
from branchpoint.results.point import ExceptionalPoint
from branchpoint.results.point_tables import acoustic_cells
from branchpoint.results.result import Result, chosen, context_of
from branchpoint.results.surrogate import Surrogate, compressed

RESOLUTION = 41
# The map is blank where an eigenvalue's relative error is above this.
_TRUSTED = 0.02
# A map's own basis holds the modes at so many nodes each way, but for this share. It must do this much better.
_SNAPSHOTS = 3
_LEFT_OUT = 1e-3
_CLOSELY_TRUSTED = 0.005
# Without a region, it reaches this share of the point's value to each side; in two real parameters, whose
# peak is a narrow ridge, the second share of that.
_REACH, _REAL_REACH = 0.4, 0.4
# The peak is a cusp, so lines are added through it, and at these shares of a step beside it.
_BESIDE_A_PEAK = np.array([-0.3, -0.05, 0, 0.05, 0.3])
# A point is on the map's surface if that has its attenuation within this share.
_ON_THE_SURFACE = 0.05
_MOST_PEAKS = 3
_COLOURS = 16
_MOST_LINES = 1001


@dataclass(frozen=True)
class _Plane:
    """That of one complex parameter, or of two real ones. The others keep their `fixed` values."""

    names: tuple[str, ...]
    fixed: dict[str, complex]

    def place(self, point: ExceptionalPoint) -> complex:
        first, *second = (point.parameters[name] for name in self.names)
        return complex(first.real, second[0].real) if second else first

    def values(self, places: np.ndarray) -> dict[str, np.ndarray]:
        own = (places.real + 0j, places.imag + 0j) if self.names[1:] else (places,)
        return {**self.fixed, **dict(zip(self.names, own, strict=True))}

    def holds(self, point: ExceptionalPoint) -> bool:
        return all(point.parameters[name] == value for name, value in self.fixed.items() if name not in self.names)


def _window(result: Result, plane: _Plane, point: int) -> np.ndarray:
    """The lowest and the highest value along each axis."""
    if result.tiles and np.ptp([tile.im for tile in result.tiles]):
        ends = np.array([(tile.re, tile.im) for tile in result.tiles])
        return np.column_stack([ends.min(axis=(0, 2)), ends.max(axis=(0, 2))])
    centre = plane.place(chosen(result, point))
    middle = np.array([centre.real, centre.imag])
    sizes = _REAL_REACH * np.abs(middle) if plane.names[1:] else np.full(2, abs(centre))
    window = middle[:, None] + _REACH * np.outer(np.where(sizes, sizes, 1), [-1, 1])
    within = result.model and result.model.within or {}
    for axis, key in enumerate(plane.names):
        if key in within:
            window[axis] = np.clip(window[axis], *np.real(within[key]))
    return window


def _least_decay(result: Result, plane: _Plane, point: int, places: np.ndarray) -> np.ndarray:
    """In dB/m, and NaN where it is not trusted."""
    guide = style.guide(result)
    if result.model:
        middle = {**result.model.values, **plane.fixed}
        target = guide.target(middle)
        count = guide.needed(2)
        if result.model.small.is_polynomial:  # the least attenuated mode may be any that propagates
            distances = np.abs(result.model.near(target, result.model.small.eigenvalue_count)(middle) - target)
            count = max(count, int(np.sum(distances < guide.propagating_radius(middle))) + 1)
        return _from_a_model(
            guide, result.model.near(target, min(result.model.small.eigenvalue_count, count)), plane, places
        )
    if len(modes := chosen(result, point).modes) == 2 and result.pairs:
        pair = result.pair(*modes)
        errors = np.broadcast_to(pair.error(places), (2, *places.shape))
        return _of_first_modes(guide, plane.values(places), pair(places), errors, _TRUSTED)
    raise InputError("This result holds no reduced model and no series to draw a map from. Draw `sheets` instead.")


def _from_a_model(guide: Waveguide, model: Surrogate, plane: _Plane, places: np.ndarray) -> np.ndarray:
    """A map first takes the span of the modes at a few of its nodes, and the whole model where that is in doubt."""
    decay = np.full(places.shape, np.nan)
    models = [(model, _TRUSTED)]
    if places.ndim == 2 and model.small.is_polynomial:
        rows, columns = (np.linspace(0, count - 1, _SNAPSHOTS).astype(int) for count in places.shape)
        models.insert(0, (compressed(model, plane.values(places[np.ix_(rows, columns)]), _LEFT_OUT), _CLOSELY_TRUSTED))
    for each, trusted in models:
        is_due = np.isnan(decay)
        values = plane.values(places[is_due])
        decay[is_due] = _of_first_modes(guide, values, *each.evaluate(values, 1e-6), trusted)
    return decay


def _of_first_modes(
    guide: Waveguide, values: dict[str, np.ndarray], eigenvalues: np.ndarray, errors: np.ndarray, trusted: float
) -> np.ndarray:
    """Return the first mode's attenuation at each of the values, or NaN if its relative error is not `trusted`."""
    decay = np.full(eigenvalues.shape[1:], np.nan)
    grids = {name: np.broadcast_to(each, decay.shape) for name, each in values.items()}
    eigenvalues = np.nan_to_num(eigenvalues, nan=1e30, posinf=1e30)
    for index in np.ndindex(decay.shape):
        here = {name: complex(each[index]) for name, each in grids.items()}
        found = eigenvalues[:, *index]
        for first in guide.select(found, here)[:1]:
            if errors[first, *index] < trusted * abs(found[first]):
                decay[index] = DECIBELS_PER_NEPER * guide.axial(found[first], here).imag
    return decay


@style.picture_of(Result)
def attenuation(result: Result, point: int = 0, resolution: int = RESOLUTION) -> Figure:
    """Map the attenuation of the least attenuated mode, over the region or round a point.

    Parameters
    ----------
    result
        The result of a search on a guide.
    point
        The index of the point among the result's, from 0.
    resolution
        The number of grid lines each way.

    Returns
    -------
    matplotlib.figure.Figure
        Contours in dB/m, which are blank where the reduced model is not accurate.

    Examples
    --------
    >>> bp.plots.attenuation(duct_result, resolution=11).savefig("attenuation.png")
    """
    style.guide(result)
    resolution = limits.whole_number("resolution", resolution, 2, _MOST_LINES)
    free = context_of(result).free
    points = result.exceptional_points
    is_real = len(table_in(result.inputs, "search").get("bounds") or ()) == 2
    plane = _Plane(free[: 1 + is_real], dict(points[point].parameters) if points[point:] else {})
    window = _window(result, plane, point)
    inside = {
        index: place
        for index, each in enumerate(points)
        if plane.holds(each) and _is_within(place := plane.place(each), window)
    }
    peaks = _peaks(result, plane, point, inside)
    peak_places = np.array([inside[index] for index in peaks][:_MOST_PEAKS], complex)
    across, up = (
        _lines(ends, resolution, take(peak_places)) for ends, take in zip(window, (np.real, np.imag), strict=True)
    )
    decay = _least_decay(result, plane, point, across + 1j * up[:, None])
    heights = np.append(decay[np.isfinite(decay)], list(peaks.values()))
    if not len(heights):
        raise InputError(
            "The reduced model is not accurate enough anywhere in this map. Search a smaller region, or from a start."
        )

    picture = style.figure(5)
    axes = picture.subplots()
    levels = MaxNLocator(_COLOURS).tick_values(heights.min(), heights.max())
    bar = picture.colorbar(axes.contourf(across, up, decay, levels=levels, cmap="viridis"), label="attenuation (dB/m)")
    for index, height in peaks.items():
        words = f"point {index + 1}: {acoustic_cells(points[index])['dB/m']} dB/m"
        style.draw(axes, [inside[index]], label=words if list(peaks).index(index) < _MOST_PEAKS else "", **style.STAR)
        bar.ax.plot([0.5], [height], clip_on=False, **style.STAR | {"ms": 13})
    if others := [place for index, place in inside.items() if index not in peaks]:
        style.draw(
            axes, others, label="point of other modes", **style.STAR | {"mfc": "white", "mec": "black", "ms": 12}
        )
    is_slice = len(plane.fixed) > len(plane.names)
    title = "The least attenuated mode" + (f",\nround {style.name_of(result, point)}" if is_slice else "")
    axes.set(xlim=window[0], ylim=window[1], title=title)
    number_points(axes, inside)
    if is_real:
        axes.set(xlabel=style.label(result, free[0]), ylabel=style.label(result, free[1]))
    else:
        style.complex_plane(axes, result, free[0])
    axes.locator_params(axis="x", nbins=5)
    style.legend_below(picture, axes)
    return picture


def _is_within(place: complex, window: np.ndarray) -> bool:
    return bool(window[0, 0] <= place.real <= window[0, 1] and window[1, 0] <= place.imag <= window[1, 1])


def _peaks(result: Result, plane: _Plane, point: int, places: dict[int, complex]) -> dict[int, float]:
    """The attenuation of those points at which the least attenuated mode is one of the two that meet."""
    surface = _least_decay(result, plane, point, np.array(list(places.values()), complex))
    heights = {index: result.exceptional_points[index].acoustics["attenuation_db_per_m"] for index in places}
    return {
        index: height
        for (index, height), drawn in zip(heights.items(), surface, strict=True)
        if abs(drawn - height) <= _ON_THE_SURFACE * abs(height)
        or (np.isnan(drawn) and 1 in result.exceptional_points[index].modes)
    }


def _lines(ends: np.ndarray, count: int, peaks: np.ndarray) -> np.ndarray:
    even, step = np.linspace(ends[0], ends[1], count, retstep=True)
    return np.union1d(even, np.clip(peaks[:, None] + step * _BESIDE_A_PEAK, *ends))
