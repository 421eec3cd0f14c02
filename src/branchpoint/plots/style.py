"""What the pictures share: colours that colour-blind readers can tell apart, labels with units, and marks."""

import functools
import inspect
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from branchpoint.acoustics.waveguide import Waveguide
from branchpoint.digits import show_complex
from branchpoint.errors import InputError, brief
from branchpoint.plots.labels import number_points
from branchpoint.problem.expression import EIGENVALUE
from branchpoint.results.point import ExceptionalPoint
from branchpoint.results.result import Result, chosen, context_of, units_in

# Okabe and Ito's palette. Lines differ in dashes or markers as well.
BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#777777"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, "#E69F00", "#56B4E9", "black", GREY)
# In inches. At this width a picture's words can still be read when it fills a phone's screen.
WIDTH = 5.2
_NOTEBOOK_DPI = 110
STAR = {"marker": "*", "ls": "", "ms": 17, "mfc": ORANGE, "mec": "white", "mew": 0.9, "zorder": 10}
# Values that span more than the first factor get a logarithmic axis; beyond the second, it shows powers of ten.
WIDE_RANGE, _PLAIN_RANGE = 15, 300
WIDE_BAND = 5  # the first of those, for frequencies
# The letters that fit across a picture, and those that a legend's key takes up.
_LEGEND_LETTERS, _KEY_LETTERS = 70, 9


class NotebookFigure(Figure):
    """A notebook shows a plain figure only after pyplot has been set up. This one needs no such step."""

    def _repr_png_(self) -> bytes:
        self.savefig(stream := io.BytesIO(), format="png", dpi=_NOTEBOOK_DPI)
        return stream.getvalue()


def figure(height: float, width: float = WIDTH) -> Figure:
    return NotebookFigure(figsize=(width, height), dpi=160, layout="constrained")


def label(result: Result, name: str, part: str = "") -> str:
    """An axis label such as "Re impedance (Pa·s/m)"; the name "lam" stands for the eigenvalue."""
    return f"{part} {with_unit(name, units_in(result).get(name))}".strip()


def with_unit(name: str, unit: str | None) -> str:
    return literal("λ" if name == EIGENVALUE else name.replace("_", " ")) + (f" ({literal(unit)})" if unit else "")


def literal(text: str) -> str:
    """Matplotlib would read what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")


def name_of(result: Result, index: int) -> str:
    """Such as "point 3", or for a tracked one "point 3, frequency = 250 Hz"."""
    if not (name := result.tracked):
        return f"point {index + 1}"
    value = show_complex(chosen(result, index).parameters[name], 6)
    return literal(f"point {index + 1}, {name} = {value} {units_in(result).get(name, '')}".strip())


def scale_to(axis: Axis, values: np.ndarray, wide_range: float = WIDE_RANGE) -> None:
    """Logarithmic, with plain numbers, if they span a wide range."""
    values = values[np.isfinite(values)]
    if len(values) and 0 < wide_range * values.min() < values.max():
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
        if values.max() < _PLAIN_RANGE * values.min():
            axis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
            axis.set_major_formatter("{x:g}")


def complex_plane(axes: Axes, result: Result, name: str) -> None:
    axes.set(xlabel=label(result, name, "Re"), ylabel=label(result, name, "Im"))


def draw(axes: Axes, values: Any, *style: Any, **options: Any) -> Any:
    return axes.plot(np.real(values), np.imag(values), *style, **options)


def moving_name(point: ExceptionalPoint) -> str:
    """The parameter in which the point's Puiseux series runs."""
    names = [name for name, value in point.direction.items() if value]
    return names[0] if len(names) == 1 else "distance along the direction"


def along(point: ExceptionalPoint, positions: np.ndarray) -> dict[str, np.ndarray]:
    """The parameter values at positions of the Puiseux series' variable."""
    return {
        name: value + point.direction[name] * (positions - point.puiseux.centre)
        for name, value in point.parameters.items()
    }


def guide(result: Result) -> Waveguide:
    spectrum = context_of(result).spectrum
    if not isinstance(spectrum, Waveguide):
        raise InputError("This picture is for waveguides, whose eigenvalue is a wavenumber. Draw `sheets` instead.")
    return spectrum


def mark_points(axes: Axes, result: Result, place: Callable[[ExceptionalPoint], complex]) -> None:
    """Above all else, and numbered as the rows of the table."""
    if result.crossings:
        look = STAR | {"marker": "X", "ms": 9, "mfc": PURPLE}
        draw(axes, list(map(place, result.crossings)), label="crossing", **look)
    if result.exceptional_points:
        draw(axes, list(map(place, result.exceptional_points)), label="exceptional point", **STAR)
    number_points(axes, dict(enumerate(map(place, result.exceptional_points))))


def legend_below(picture: Figure, *panels: Axes) -> None:
    unique = {label: handle for axes in panels for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    if unique:
        lengths = np.array([len(label) + _KEY_LETTERS for label in unique])
        widths = {n: sum(map(max, np.array_split(lengths, n))) for n in range(1, len(unique) + 1)}
        columns = max((n for n, width in widths.items() if width <= _LEGEND_LETTERS), default=1)
        picture.legend(unique.values(), unique.keys(), loc="outside lower center", ncols=columns, frameon=False)


def picture_of[**Inputs](*kinds: type) -> Callable[[Callable[Inputs, Figure]], Callable[Inputs, Figure]]:
    """Makes a public picture refuse a `result` of another kind, and a `point` that is no whole number."""

    def decorate(draw: Callable[Inputs, Figure]) -> Callable[Inputs, Figure]:
        @functools.wraps(draw)
        def checked(*args: Inputs.args, **keywords: Inputs.kwargs) -> Figure:
            given = inspect.signature(draw).bind(*args, **keywords).arguments
            if not isinstance(given["result"], kinds):
                names = " or ".join(kind.__name__ for kind in kinds)
                raise InputError(f"This picture needs a {names}, but got {brief(given['result'])}.")
            if not isinstance(given.get("point", 0), int | np.integer):
                raise InputError(f"point = {brief(given['point'])} is not the number of a point. They count from 0.")
            return draw(*args, **keywords)

        return checked

    return decorate
