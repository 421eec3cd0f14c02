"""Pictures of modes along a path, and of curves of exceptional points."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from branchpoint.acoustics.waveguide import DECIBELS_PER_NEPER
from branchpoint.digits import show_complex
from branchpoint.plots import style
from branchpoint.results.curves import Curve, Curves, complex_sides, units_of_curves
from branchpoint.results.sweep import AVOIDED, CROSSING, EXCEPTIONAL, Meeting, Sweep, units_of_sweep, unknown_of
from branchpoint.search.bounds import Bounds
from branchpoint.search.branches.path import Path

_DASHES = ("-", "--", "-.", ":")
_MARKS = {
    EXCEPTIONAL: style.STAR | {"ms": 13},
    CROSSING: style.STAR | {"marker": "X", "ms": 7, "mfc": "black"},
    AVOIDED: style.STAR | {"marker": "o", "ms": 7, "mfc": "none", "mec": "black"},
}
# So many values get markers, branches a place in the legend, and corners of a path a tick.
_MARKED_UP_TO, _NAMED_UP_TO, _MOST_CORNERS = 30, 10, 8
# The path has a corner where its direction changes by this much.
_CORNER = 1e-6
# A tick on the complex side of a curve is this share of the bounds long.
_TICK = 0.018


def _look(sweep: Sweep, column: int) -> dict:
    count = len(style.COLOURS)
    return {
        "color": style.COLOURS[column % count],
        "ls": _DASHES[column % len(_DASHES)] if len(sweep.modes) <= _NAMED_UP_TO else "-",
        "lw": 1.4,
        "marker": "." if len(sweep.eigenvalues) <= _MARKED_UP_TO else "",
        "label": f"mode {sweep.modes[column]}" if len(sweep.modes) <= _NAMED_UP_TO else None,
    }


def _label(sweep: Sweep, name: str, part: str = "") -> str:
    return f"{part} {style.with_unit(name, units_of_sweep(sweep).get(name))}".strip()


def _path_of(sweep: Sweep) -> Path:
    return Path(np.column_stack(list(sweep.parameters.values())).astype(complex))


def _monotonic_input(sweep: Sweep) -> str | None:
    """Return the input that can serve as the horizontal axis, if there is one."""
    moving = [key for key, values in sweep.parameters.items() if (values != values[0]).any()] or [*sweep.parameters][:1]
    values = sweep.parameters[moving[0]]
    is_plain = len(moving) == 1 and np.isrealobj(values)
    return moving[0] if is_plain and ((np.diff(values) >= 0).all() or (np.diff(values) <= 0).all()) else None


def _indices_of(sweep: Sweep) -> list[float]:
    """Return where each meeting lies on the path, as a fractional index of its values."""
    path = _path_of(sweep)
    starts = path.values[:-1] / path.extents
    steps = np.diff(path.values, axis=0) / path.extents
    indices = []
    for meeting in sweep.meetings:
        offsets = np.array(list(meeting.parameters.values())) / path.extents - starts
        with np.errstate(invalid="ignore"):
            shares = np.clip(np.nan_to_num((np.vecdot(steps, offsets) / np.vecdot(steps, steps)).real), 0, 1)
        misses = np.linalg.norm(offsets - shares[:, None] * steps, axis=1)
        indices.append(float(misses.argmin() + shares[misses.argmin()]) if len(misses) else 0.0)
    return indices


def _mark_corners(axes: Axes, sweep: Sweep) -> None:
    """Name the corners of a path in several inputs, as a band diagram does."""
    path = _path_of(sweep)
    moves = np.flatnonzero(np.diff(path.distances) > 0)
    directions = np.diff(path.values, axis=0)[moves] / path.extents / np.diff(path.distances)[moves, None]
    turns = moves[1:][np.abs(np.diff(directions, axis=0)).max(axis=1, initial=0) > _CORNER]
    corners = np.unique([0, *turns, len(path.values) - 1])
    names = ", ".join(_label(sweep, key) for key in sweep.parameters)
    if len(corners) > _MOST_CORNERS:
        corners = np.unique(np.linspace(0, len(path.values) - 1, 5).round().astype(int))
    rounded = np.round(path.values / path.extents, 9) * np.nan_to_num(path.extents, posinf=0)
    shown = np.where(np.isfinite(path.extents), rounded, path.values) + 0.0
    axes.set_xticks(
        path.distances[corners], ["\n".join(show_complex(each, 3) for each in row) for row in shown[corners]]
    )
    axes.set_xlabel(f"along the path of {names}")


def _mark_meetings(axes: Axes, meetings: Sequence[Meeting], across: Sequence[float], up: Sequence[float]) -> None:
    for kind, look in _MARKS.items():
        if own := [index for index, each in enumerate(meetings) if each.kind == kind]:
            axes.plot(np.take(across, own), np.take(up, own), label=kind, **look)


def _wavenumber_of(sweep: Sweep, meeting: Meeting, index: float) -> complex:
    """Return the wavenumber of a meeting. Of two square roots, that is the one nearer its branch's."""
    assert sweep.wavenumbers is not None
    if np.allclose(sweep.wavenumbers, sweep.eigenvalues, equal_nan=True):
        return meeting.eigenvalue
    root = np.sqrt(meeting.eigenvalue)
    near = sweep.wavenumbers[round(index), meeting.columns[0]]
    return root if abs(root - near) <= abs(root + near) else -root


@style.picture_of(Sweep)
def dispersion(result: Sweep) -> Figure:
    """Plot a sweep's branches along its path: a dispersion diagram, or a band diagram.

    Parameters
    ----------
    result
        The result of `sweep`.

    Returns
    -------
    matplotlib.figure.Figure
        For a guide, Re β and the attenuation in dB/m. Otherwise the real part of the eigenvalues, and their imaginary
        part unless that is zero. Exceptional points, crossings and narrow avoided crossings are marked.

    Examples
    --------
    >>> bp.plots.dispersion(duct_sweep).savefig("dispersion.png")
    """
    indices = _indices_of(result)
    panels: dict[str, Callable[[np.ndarray], np.ndarray]]
    if result.wavenumbers is None:
        values = result.eigenvalues
        points = np.array([each.eigenvalue for each in result.meetings], complex)
        is_complex = (np.abs(values.imag) > np.fmax(result.errors, 1e-9 * np.abs(values))).any()
        parts = {"Re": np.real, "Im": np.imag} if is_complex else {"": np.real}
        panels = {_label(result, unknown_of(result), key): part for key, part in parts.items()}
    else:
        values = result.wavenumbers
        points = np.array(
            [_wavenumber_of(result, *each) for each in zip(result.meetings, indices, strict=True)], complex
        )
        has_units = bool(units_of_sweep(result).get(unknown_of(result)))
        panels = {"Re β (1/m)" if has_units else "Re β": np.real}
        panels["attenuation (dB/m)" if has_units else "Im β"] = lambda each: (
            each.imag * (DECIBELS_PER_NEPER if has_units else 1)
        )
    name = _monotonic_input(result)
    across = result.parameters[name] if name else _path_of(result).distances
    picture = style.figure(2.2 + 1.9 * len(panels))
    every = picture.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (label, part) in zip(every, panels.items(), strict=True):
        for column, branch in enumerate(part(values).T):
            axes.plot(across, branch, **_look(result, column))
        _mark_meetings(
            axes, result.meetings, np.interp(indices, np.arange(len(across)), across).tolist(), part(points).tolist()
        )
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    if name:
        every[-1].set_xlabel(_label(result, name))
    else:
        _mark_corners(every[-1], result)
    picture.align_ylabels()
    style.legend_below(picture, *every)
    return picture


@style.picture_of(Sweep)
def branches(result: Sweep) -> Figure:
    """Plot a sweep's branches in the complex plane. Round an exceptional point, each ends where another began.

    Parameters
    ----------
    result
        The result of `sweep`.

    Returns
    -------
    matplotlib.figure.Figure
        The eigenvalues, with a dot at the first value and an arrow at the last.

    Examples
    --------
    >>> bp.plots.branches(duct_sweep).savefig("branches.png")
    """
    picture = style.figure(4.8)
    axes = picture.subplots()
    for column, branch in enumerate(result.eigenvalues.T):
        look = _look(result, column)
        known = branch[np.isfinite(branch)]
        style.draw(axes, known, **look)
        style.draw(axes, known[:1], "o", color=look["color"], ms=6)
        if len(earlier := known[known != known[-1:]][-1:]):
            tip, tail = ((each.real, each.imag) for each in (known[-1], known[-1] + (earlier[0] - known[-1]) / 10))
            axes.annotate("", tip, tail, arrowprops={"arrowstyle": "-|>", "color": look["color"], "mutation_scale": 16})
    points = np.array([each.eigenvalue for each in result.meetings], complex)
    _mark_meetings(axes, result.meetings, points.real.tolist(), points.imag.tolist())
    unknown = unknown_of(result)
    axes.set(xlabel=_label(result, unknown, "Re"), ylabel=_label(result, unknown, "Im"))
    axes.grid(alpha=0.3)
    style.legend_below(picture, axes)
    return picture


def _ticks(curve: Curve, bounds: Bounds) -> np.ndarray:
    """Return a short line from each point, towards the side on which the two eigenvalues are a complex pair."""
    values = np.column_stack(list(curve.parameters.values()))
    return np.stack([values, bounds.values(bounds.shares(values) + _TICK * complex_sides(curve)).real], axis=1)


@style.picture_of(Curves)
def phase_diagram(result: Curves) -> Figure:
    """Plot the curves of exceptional points in the plane of their two parameters.

    Parameters
    ----------
    result
        The result of `trace`.

    Returns
    -------
    matplotlib.figure.Figure
        The curves, with their triple points. Ticks mark the side on which the two eigenvalues differ in their
        imaginary parts, where PT symmetry is broken.

    Examples
    --------
    >>> bp.plots.phase_diagram(traced).savefig("phases.png")
    """
    picture = style.figure(5.0)
    axes = picture.subplots()
    bounds = Bounds(*np.array(list(result.bounds.values())).T)
    for number, curve in enumerate(result.curves, 1):
        colour = style.COLOURS[(number - 1) % len(style.COLOURS)]
        across, up = (np.append(each, each[: int(curve.closed)]) for each in curve.parameters.values())
        label = f"curve {number}" if len(result.curves) <= _NAMED_UP_TO else None
        axes.plot(across, up, _DASHES[(number - 1) % len(_DASHES)], color=colour, lw=1.8, label=label)
        axes.add_collection(LineCollection(list(_ticks(curve, bounds)), colors=colour, linewidths=0.7))
    if result.triple_points:
        places = np.array([list(each.parameters.values()) for each in result.triple_points]).real
        axes.plot(*places.T, label="triple point", **style.STAR)
    for axis, is_logarithmic, (key, ends) in zip("xy", bounds.is_logarithmic, result.bounds.items(), strict=True):
        label = style.with_unit(key, units_of_curves(result).get(key))
        axes.set(**{f"{axis}scale": "log" if is_logarithmic else "linear", f"{axis}label": label})
        axes.set(**{f"{axis}lim": ends})
    axes.set_title("Ticks point to where the pair is complex" if result.curves else "No curve was found", size=11)
    axes.grid(alpha=0.3)
    style.legend_below(picture, axes)
    return picture
