"""What the pictures share: colours that colour-blind readers can tell apart, labels with units, and marks."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from branchpoint.errors import InputError
from branchpoint.problem.spectrum import Waveguide
from branchpoint.results.point import ExceptionalPoint
from branchpoint.results.result import Result, context_of

# Okabe and Ito's palette. Lines differ in dashes or markers as well.
BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#777777"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, "#E69F00", "#56B4E9", "black", GREY)


def figure(width: float = 6.4, height: float = 4.8) -> Figure:
    return Figure(figsize=(width, height), dpi=130, layout="constrained")


def label(result: Result, name: str, part: str = "") -> str:
    """An axis label such as "Re impedance (Pa·s/m)"; the name "lam" stands for the eigenvalue."""
    unit = context_of(result).spectrum.units.get(name)
    words = "λ" if name == "lam" else name.replace("_", " ").replace("$", r"\$")
    return f"{part} {words}".strip() + (f" ({unit})" if unit else "")


def complex_plane(axes: Axes, result: Result, name: str) -> None:
    axes.set(xlabel=label(result, name, "Re"), ylabel=label(result, name, "Im"))


def draw(axes: Axes, values: Any, *style: Any, **options: Any) -> Any:
    return axes.plot(np.real(values), np.imag(values), *style, **options)


def chosen(result: Result, index: int) -> ExceptionalPoint:
    if not 0 <= index < len(result.exceptional_points):
        raise InputError(
            f"This picture needs point number {index + 1}, and the result has {len(result.exceptional_points)}."
        )
    return result.exceptional_points[index]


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


def mark_points(axes: Axes, result: Result, name: str) -> None:
    """Numbered as the rows of the table."""
    kinds = (("exceptional point", result.exceptional_points, "*", 13), ("crossing", result.crossings, "X", 8))
    for kind, points, marker, size in kinds:
        if points:
            draw(
                axes,
                [point.parameters[name] for point in points],
                marker,
                ms=size,
                mfc=ORANGE,
                mec="white",
                label=kind,
                zorder=5,
            )
    for number, point in enumerate(result.exceptional_points[:20], 1):
        place = point.parameters[name]
        box = {"facecolor": "white", "alpha": 0.7, "pad": 0.6, "edgecolor": "none"}
        axes.annotate(str(number), (place.real, place.imag), (5, 6), textcoords="offset points", bbox=box, fontsize=9)


def legend_below(picture: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    if unique:
        picture.legend(
            unique.values(), unique.keys(), loc="outside lower center", ncols=min(3, len(unique)), frameon=False
        )
