"""Pictures of the parameter plane."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from branchpoint.errors import InputError
from branchpoint.plots import style
from branchpoint.problem.spectrum import DECIBELS_PER_NEPER
from branchpoint.results.result import Result, context_of

_TRUSTED = 0.02


def region(result: Result) -> Figure:
    """The tiles of a region search, with its points; unresolved tiles are hatched."""
    if not result.tiles:
        raise InputError("This picture needs a search of a `region`.")
    picture = style.figure(6.4, 5.6)
    axes = picture.subplots()
    least = 0.02 * max(np.ptp([tile.re for tile in result.tiles]), np.ptp([tile.im for tile in result.tiles]))
    for tile in result.tiles:
        look = (
            {"facecolor": "#F0E442", "hatch": "///", "label": "unresolved"}
            if tile.reason
            else {"facecolor": "#E3F0F8", "label": "count and list agree"}
        )
        axes.add_patch(
            Rectangle(
                (tile.re[0], tile.im[0]),
                np.ptp(tile.re) or least,
                np.ptp(tile.im) or least,
                edgecolor=style.GREY,
                lw=0.6,
                **look,
            )
        )
    style.mark_points(axes, result, context_of(result).free[0])
    axes.autoscale_view()
    axes.set_title(f"Region search: {'complete' if result.complete else 'not complete'}")
    style.complex_plane(axes, result, context_of(result).free[0])
    style.legend_below(picture, axes)
    return picture


def _window(result: Result, point: int) -> tuple[np.ndarray, np.ndarray]:
    if result.tiles and np.ptp([tile.im for tile in result.tiles]):
        re, im = np.array([(tile.re, tile.im) for tile in result.tiles]).transpose(1, 0, 2)
        return np.array([re.min(), re.max()]), np.array([im.min(), im.max()])
    centre = style.chosen(result, point).parameters[context_of(result).free[0]]
    reach = 0.4 * (abs(centre) or 1) * np.array([-1, 1])
    return centre.real + reach, centre.imag + reach


def attenuation(result: Result, point: int = 0, resolution: int = 41) -> Figure:
    """The attenuation of the least attenuated mode, over the region or round a point; blank where not trusted."""
    guide, name = style.guide(result), context_of(result).free[0]
    fixed = dict(result.exceptional_points[point].parameters) if result.exceptional_points[point:] else {}
    re, im = (np.linspace(low, high, resolution) for low, high in _window(result, point))
    plane = re + 1j * im[:, None]
    if result.model:
        size = result.model.small.eigenvalue_count
        model = result.model.near(guide.target({**result.model.values, **fixed}), min(size, guide.needed(2)))
        eigenvalues, errors = model.evaluate({**fixed, name: plane}, 1e-6)
    else:
        pair = result.pair(*style.chosen(result, point).modes)
        eigenvalues, errors = pair(plane), np.broadcast_to(pair.error(plane), (2, *plane.shape))
    decay = np.full(plane.shape, np.nan)
    for row, column in np.ndindex(plane.shape):
        values, here = (
            {**fixed, name: complex(plane[row, column])},
            np.nan_to_num(eigenvalues[:, row, column], nan=1e30, posinf=1e30),
        )
        for first in guide.select(here, values)[:1]:
            if errors[first, row, column] < _TRUSTED * abs(here[first]):
                decay[row, column] = DECIBELS_PER_NEPER * guide.axial(here[first], values).imag
    picture = style.figure(6.6, 5.6)
    axes = picture.subplots()
    picture.colorbar(axes.contourf(re, im, decay, levels=16, cmap="viridis"), label="least attenuation (dB/m)")
    if not result.tracked:
        style.mark_points(axes, result, name)
    else:
        style.draw(axes, [fixed[name]], "*", ms=13, mfc=style.ORANGE, mec="white")
    axes.set(xlim=re[[0, -1]], ylim=im[[0, -1]], title="Attenuation of the least attenuated mode")
    style.complex_plane(axes, result, name)
    style.legend_below(picture, axes)
    return picture


def tracked(result: Result) -> Figure:
    """A tracked point against the input that varies, with its attenuation or else its eigenvalue."""
    if not result.tracked or not result.exceptional_points:
        raise InputError("This picture needs a tracked point.")
    points, name = result.exceptional_points, context_of(result).free[0]
    inputs = np.array([point.parameters[result.tracked].real for point in points])
    picture = style.figure(10, 4.2)
    left, right = picture.subplots(1, 2, sharex=True)

    def both_parts(axes: Axes, values: list[complex], quantity: str) -> None:
        axes.plot(inputs, np.real(values), "o-", ms=3, color=style.BLUE, label="real part")
        axes.plot(inputs, np.imag(values), "s--", ms=3, color=style.ORANGE, label="imaginary part")
        parts = np.array([np.real(values), np.imag(values)])
        axes.set(ylabel=style.label(result, quantity), yscale="log" if 0 < 20 * parts.min() < parts.max() else "linear")
        axes.legend()

    both_parts(left, [point.parameters[name] for point in points], name)
    if points[0].acoustics:
        right.plot(inputs, [point.acoustics["attenuation_db_per_m"] for point in points], "o-", ms=3, color=style.GREEN)
        right.set_ylabel("attenuation at the point (dB/m)")
    else:
        both_parts(right, [point.eigenvalue for point in points], "lam")
    for axes in (left, right):
        axes.set(
            xlabel=style.label(result, result.tracked),
            xscale="log" if 0 < 20 * inputs.min() < inputs.max() else "linear",
        )
        axes.grid(alpha=0.3)
    picture.suptitle("The tracked exceptional point")
    return picture
