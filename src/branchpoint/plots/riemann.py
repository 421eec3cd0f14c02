"""Pictures of the eigenvalues round one point."""

import dataclasses
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from branchpoint.errors import InputError
from branchpoint.modal.modes import modes
from branchpoint.plots import style
from branchpoint.problem.problem import Problem, definition_of
from branchpoint.problem.spectrum import Spectrum
from branchpoint.results.point import ExceptionalPoint
from branchpoint.results.result import Result, chosen
from branchpoint.results.surrogate import eigenvalues_within


def series_radius(point: ExceptionalPoint) -> float:
    """Where the series is good to about a line's width on the scale of its own splitting."""
    series = point.puiseux
    if len(series.coefficients) < 2:
        raise InputError(
            "This point has no Puiseux series to draw: its eigenvalues do not form a single cycle round it."
        )
    radii = series.step * np.geomspace(1e-6, 0.3, 60)
    values = series(series.centre + radii)
    good = series.error(series.centre + radii) <= 0.1 * np.abs(values - point.eigenvalue).max(axis=0)
    return float(radii[np.flatnonzero(good).max(initial=20)])


def surface(point: ExceptionalPoint, rings: int = 16, rays: int = 48) -> tuple[np.ndarray, np.ndarray]:
    """ν and λ on a polar grid that winds once for each sheet. It is regular in the root of ν − ν*, so has no cut."""
    series = point.puiseux
    angles = np.linspace(0, 2 * np.pi, rays * series.branches + 1)
    roots = np.outer(np.linspace(0, series_radius(point) ** (1 / series.branches), rings), np.exp(1j * angles))
    return series.centre + roots**series.branches, np.polynomial.polynomial.polyval(roots, series.coefficients)


@style.picture_of(Result)
def sheets(result: Result, point: int = 0) -> Figure:
    """Plot the Riemann surface of the merging eigenvalues, from the Puiseux series.

    Parameters
    ----------
    result
        The result of a search.
    point
        The index of the point among the result's, from 0.

    Returns
    -------
    matplotlib.figure.Figure
        The real and the imaginary part of λ, over the plane of the parameter.

    Examples
    --------
    >>> bp.plots.sheets(duct_result).savefig("sheets.png")
    """
    target = chosen(result, point)
    values, eigenvalues = surface(target)
    name = style.moving_name(target)
    picture = style.figure(4.8, 2 * style.WIDTH)
    for position, (part, take) in enumerate((("Re", np.real), ("Im", np.imag)), 1):
        axes = picture.add_subplot(1, 2, position, projection="3d")
        axes.plot_surface(
            values.real,
            values.imag,
            take(eigenvalues),
            cmap="viridis",
            rstride=1,
            cstride=1,
            lw=0.1,
            edgecolor="#ffffff55",
        )
        style.complex_plane(axes, result, name)
        axes.set_zlabel(style.label(result, "lam", part), labelpad=8)
        axes.set_title(f"{part} λ round {style.name_of(result, point)}")
        axes.set_box_aspect(None, zoom=0.88)
        axes.locator_params(nbins=4)
        # Seen from across the line where the sheets cross, so that neither hides the other.
        cut = np.degrees(-2 * np.angle(target.puiseux.coefficients[1])) + (180 if part == "Re" else 0)
        axes.view_init(elev=18, azim=45 + 90 * round((cut - 15) / 90) - 12)
    return picture


def _reference(
    result: Result, point: ExceptionalPoint, positions: np.ndarray, problem: Problem | None
) -> tuple[np.ndarray, str]:
    """Eigenvalues near the point's, along the first axis, from something other than the Puiseux series."""
    values = style.along(point, positions)
    count = point.puiseux.branches + 1
    if problem is not None:
        rows = ({name: column.flat[index] for name, column in values.items()} for index in range(positions.size))
        plain = Problem(dataclasses.replace(definition_of(problem), spectrum=Spectrum()))  # backward modes count too
        found = [modes(plain, row, count=count, eigenvalues={"centre": point.eigenvalue}).eigenvalues for row in rows]
        return np.array([np.resize(row, count) for row in found]).T.reshape(count, *positions.shape), "direct solves"
    if result.model is None:
        raise InputError(
            "This result has no reduced model to compare with. Pass the problem (--case) for direct solves."
        )
    size = result.model.small.eigenvalue_count
    reach = 1.5 * np.abs(point.puiseux(positions) - point.eigenvalue).max()
    return eigenvalues_within(result.model.near(point.eigenvalue, min(count, size)), values, reach), "the reduced model"


@style.picture_of(Result)
def puiseux_error(result: Result, point: int = 0, problem: Problem | None = None) -> Figure:
    """Map the relative error of a point's Puiseux series.

    Parameters
    ----------
    result
        The result of a search.
    point
        The index of the point among the result's, from 0.
    problem
        The problem, to compare with direct solves, which is collective. By default the reduced model is used.

    Returns
    -------
    matplotlib.figure.Figure
        Contours of the error's logarithm, in the plane of the parameter.

    Examples
    --------
    >>> bp.plots.puiseux_error(duct_result).savefig("puiseux_error.png")
    """
    rings, rays = (12, 24) if problem is None or problem.unknowns < 2000 else (4, 6)
    return error_map(result, point, problem, rings, rays)


def error_map(result: Result, point: int, problem: Problem | None, rings: int, rays: int) -> Figure:
    """Draw `puiseux_error` from a polar grid of this size."""
    target = chosen(result, point)
    angles = 2 * np.pi * np.arange(rays) / rays
    positions = target.puiseux.centre + 2 * series_radius(target) * np.outer(
        np.linspace(0.3, 1, rings) ** 2, np.exp(1j * angles)
    )
    reference, source = _reference(result, target, positions, problem)
    errors = np.abs(target.puiseux(positions)[:, None] - reference).min(axis=1).max(axis=0) / np.abs(reference[0])
    picture = style.figure(4.7)
    axes = picture.subplots()
    digits = np.log10(np.maximum(errors, 1e-16)).ravel()
    filled = axes.tricontourf(positions.real.ravel(), positions.imag.ravel(), digits, levels=10, cmap="cividis")
    picture.colorbar(filled, label="log₁₀ of the relative error")
    style.draw(axes, [target.puiseux.centre], **style.STAR)
    axes.set_aspect("equal")
    axes.locator_params(nbins=5)
    terms = len(target.puiseux.coefficients)
    picture.suptitle(f"{terms} terms of the series against {source},\nround {style.name_of(result, point)}")
    style.complex_plane(axes, result, style.moving_name(target))
    return picture


@style.picture_of(Result)
def loci(result: Result, point: int = 0) -> Figure:
    """Plot the eigenvalues along paths near a point, from its Puiseux series.

    Parameters
    ----------
    result
        The result of a search.
    point
        The index of the point among the result's, from 0.

    Returns
    -------
    matplotlib.figure.Figure
        Two lines that pass the point on either side, and one loop round it, which swaps the eigenvalues.

    Examples
    --------
    >>> bp.plots.loci(duct_result).savefig("loci.png")
    """
    target = chosen(result, point)
    series = target.puiseux
    radius = 0.7 * series_radius(target)
    name = style.moving_name(target)
    turns = np.exp(2j * np.pi * np.arange(series.branches) / series.branches)

    def branches(offsets: np.ndarray) -> np.ndarray:
        roots = np.abs(offsets) ** (1 / series.branches) * np.exp(1j * np.unwrap(np.angle(offsets)) / series.branches)
        return np.polynomial.polynomial.polyval(np.outer(turns, roots), series.coefficients)

    def arrowed(axes: Axes, path: np.ndarray, colour: str, dashes: str, **options: Any) -> None:
        style.draw(axes, path, dashes, color=colour, **options)
        style.draw(axes, path[:1], "o", color=colour)
        tail, head = path[len(path) * 3 // 4 - 2 :][[0, 2]]
        axes.annotate(
            "", (head.real, head.imag), (tail.real, tail.imag), arrowprops={"arrowstyle": "-|>", "color": colour}
        )

    picture = style.figure(4.4, 13)
    plane, passing, loop = picture.subplots(1, 3)
    for side, colour, dashes in ((1, style.BLUE, "-"), (-1, style.ORANGE, "--")):
        line = radius * (np.linspace(-1, 1, 201) + 0.08j * side)
        arrowed(plane, series.centre + line, colour, dashes)
        for path in branches(line):
            arrowed(passing, path, colour, dashes)
    circle = 0.7 * radius * np.exp(np.linspace(0, 2j * np.pi, 201))
    arrowed(plane, series.centre + circle, style.GREEN, "-.")
    for index, path in enumerate(branches(circle)):
        arrowed(
            loop,
            path,
            (style.GREEN, style.PURPLE, style.GREY)[index % 3],
            ("-.", ":", "--")[index % 3],
            label=f"eigenvalue {index + 1}",
        )
    loop.legend(loc="upper right", fontsize=9)
    panels = (
        (plane, series.centre, name, f"Three paths, from their dots,\nround {style.name_of(result, point)}"),
        (passing, target.eigenvalue, "lam", "Passing on either side"),
        (loop, target.eigenvalue, "lam", "One loop swaps the eigenvalues"),
    )
    for axes, centre, quantity, title in panels:
        style.draw(axes, [centre], **style.STAR | {"ms": 13, "mfc": "black"})
        style.complex_plane(axes, result, quantity)
        axes.set_title(title)
        axes.set_aspect("equal", adjustable="datalim")
        axes.locator_params(nbins=5)
    return picture
