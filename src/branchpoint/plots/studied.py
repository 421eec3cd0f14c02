"""What is drawn of a study: its points, or its losses."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from branchpoint.plots import style
from branchpoint.plots.curves import PlottedCurve, Quantities, curves_over, draw_curves, varied
from branchpoint.problem.expression import EIGENVALUE
from branchpoint.results.loss import Design, Loss
from branchpoint.results.modes import Modes
from branchpoint.results.point import SLOWEST, ExceptionalPoint, absolute_errors, has_slower_mode
from branchpoint.results.result import Result
from branchpoint.results.study import Cases, StudiedCase, is_of_the_mesh
from branchpoint.results.sweep import Sweep, unknown_of
from branchpoint.units import Units

# Curves are drawn over this many inputs, and for this many groups of modes.
_MOST_INPUTS, _MOST_GROUPS = 3, 4


def points_of(case: StudiedCase) -> list[ExceptionalPoint]:
    return case.result.exceptional_points if isinstance(case.result, Result) else []


def tracked_in(case: StudiedCase) -> str | None:
    return case.result.tracked if isinstance(case.result, Result) else None


def loss_scores(loss: Loss) -> dict[str, float]:
    """In decibels. The first is the one that ranks the cases."""
    finite = loss.transmission_loss_db[np.isfinite(loss.transmission_loss_db)]
    if not len(finite):
        return {}
    scores = (
        {"least loss": finite.min(), "mean loss": finite.mean()} if loss.frequency[1:].size else {"loss": finite[0]}
    )
    objective = loss.objective if isinstance(loss, Design) else "overall"
    if objective == "mean":
        scores = dict(reversed(scores.items()))
    if loss.overall_db is not None:
        overall = {"overall loss": loss.overall_db}
        scores = overall | scores if objective == "overall" else scores | overall
    if isinstance(loss, Design) and loss.percentile is not None:
        scores = {f"{objective} loss at {loss.percentile:g} %": loss.objective_db} | scores
    return scores


def ranking_of(loss: Loss) -> tuple[str, tuple[bool, float]]:
    """Return what a study ranks this case by, and a key that is greatest for the best. A target must be met first."""
    measure, score = next(iter(loss_scores(loss).items()))
    is_met = not isinstance(loss, Design) or loss.meets_target is not False
    if isinstance(loss, Design) and loss.minimised and is_met:
        ((measure, cost),) = loss.minimised.items()
        score = -cost
    return measure, (is_met, score)


@dataclass(frozen=True)
class PointMeasure:
    """A point as real quantities. Only the `complex_names` get an imaginary part."""

    units: Units
    complex_names: frozenset[str]
    shows_slowest: bool

    @classmethod
    def of(cls, cases: Cases, units: Units) -> "PointMeasure":
        names = {
            name
            for case in cases
            for point in points_of(case)
            for name, error in absolute_errors(point).items()
            if abs(point.parameters.get(name, point.eigenvalue).imag) > error
        }
        return cls(units, frozenset(names), any(has_slower_mode(point) for case in cases for point in points_of(case)))

    def __call__(self, point: ExceptionalPoint, tracked: str | None = None) -> dict[str, float]:
        values = {name: value for name, value in point.parameters.items() if name != tracked}
        row: dict[str, float] = {}
        errors = absolute_errors(point)
        for name, value in (values if point.acoustics else {**values, EIGENVALUE: point.eigenvalue}).items():
            value = value if abs(value) > errors[name] else 0j  # or its rounding would decide which points are joined
            row |= _parts(name, value, self.units, is_complex=name in self.complex_names)
        if point.acoustics:
            row["attenuation (dB/m)"] = point.acoustics["attenuation_db_per_m"]
        if self.shows_slowest and point.acoustics:
            row["slowest mode (dB/m)"] = point.acoustics.get(SLOWEST, math.nan)
        return row


def _parts(name: str, value: complex, units: Units, *, is_complex: bool) -> dict[str, float]:
    label = style.with_unit(name, units.get(name))
    return {f"Re {label}": value.real, f"Im {label}": value.imag} if is_complex else {label: value.real}


def study_figures(cases: Cases, units: Units) -> Iterator[tuple[Figure, str]]:
    """Each with its caption, the most telling first."""
    yield from _tracks(cases, units)
    yield from _loss_curves(cases, units)
    yield from _sweeps(cases, units)
    measure = PointMeasure.of(cases, units)
    names = varied(cases)[:_MOST_INPUTS]
    groups = list(dict.fromkeys(point.modes for case in cases if not tracked_in(case) for point in points_of(case)))
    for position, modes in enumerate(groups[:_MOST_GROUPS]):
        title = f"Where modes {', '.join(map(str, modes))} meet" if modes else "Exceptional points"
        for name in names[:1] if position else names:
            curves = curves_over(cases, name, partial(_measured, measure, modes, is_of_the_mesh(name)))
            caption = f"Each marker is a case, over {name}. Lines join the nearest points, and break where none is."
            if position + 1 == _MOST_GROUPS and len(groups) > _MOST_GROUPS:
                caption += " The table has the points of further modes."
            yield draw_curves(curves, name, title, units), caption
    for name in names:
        if curves := curves_over(cases, name, partial(_scored, units)):
            yield draw_curves(curves, name, "The loss of each case", units), f"Each marker is a case, over {name}."
        if curves := curves_over(cases, name, partial(_listed, units)):
            caption = (
                f"Each marker is a mode of a case, over {name}. Lines join the nearest, and may not follow a mode."
            )
            yield draw_curves(curves, name, "The modes of each case", units), caption


def _listed(units: Units, case: StudiedCase) -> list[Quantities]:
    eigenvalues = case.result.eigenvalues.tolist() if isinstance(case.result, Modes) else []
    return [_parts(EIGENVALUE, each, units, is_complex=True) for each in eigenvalues]


def _sweeps(cases: Cases, units: Units) -> Iterator[tuple[Figure, str]]:
    """The branches of all cases, over the first input of their paths."""
    names = varied(cases)
    curves = []
    across = ""
    for case in cases:
        if isinstance(sweep := case.result, Sweep):
            name, values = next(iter(sweep.parameters.items()))
            across = name if np.isrealobj(values) else "number of the value"
            places = (values if np.isrealobj(values) else np.arange(1.0, len(values) + 1)).tolist()
            for branch in sweep.eigenvalues.T.tolist():
                rows = [_parts(unknown_of(sweep), each, units, is_complex=True) for each in branch]
                curves.append(PlottedCurve(_fixed(case, names), places, rows))
    if curves:
        yield draw_curves(curves, across, "Modes along the path", units), "Each curve is one mode of a case."


def _measured(measure: PointMeasure, modes: tuple[int, ...], is_of_mesh: bool, case: StudiedCase) -> list[Quantities]:
    return [
        measure(point) | ({"mesh error": error} if is_of_mesh and (error := point.discretisation_error) else {})
        for point in points_of(case)
        if point.modes == modes and not tracked_in(case)
    ]


def _scored(units: Units, case: StudiedCase) -> list[Quantities]:
    if not isinstance(case.result, Loss) or not (scores := loss_scores(case.result)):
        return []
    row = {f"{key} (dB)": score for key, score in scores.items()}
    for name, value in case.result.parameters.items() if isinstance(case.result, Design) else ():
        row |= _parts(name, value, units, is_complex=bool(value.imag))
    return [row]


def _fixed(case: StudiedCase, names: Sequence[str]) -> dict[str, float | complex | str]:
    return {name: case.inputs[name] for name in names}


def _tracks(cases: Cases, units: Units) -> Iterator[tuple[Figure, str]]:
    measure = PointMeasure.of(cases, units)
    names = varied(cases)
    for name in dict.fromkeys(filter(None, (tracked_in(case) for case in cases if points_of(case)))):
        curves = [
            PlottedCurve(
                _fixed(case, names),
                [each.parameters[name].real for each in points],
                [measure(each, name) for each in points],
            )
            for case in cases
            if tracked_in(case) == name and (points := points_of(case))
        ]
        yield draw_curves(curves, name, "The tracked exceptional point", units), "Each curve is a case."


def _loss_curves(cases: Cases, units: Units) -> Iterator[tuple[Figure, str]]:
    curves = []
    names = varied(cases)
    for case in cases:
        if isinstance(loss := case.result, Loss) and len(order := np.argsort(loss.frequency)) > 1:
            rows = [{"transmission loss (dB)": value} for value in loss.transmission_loss_db[order]]
            curves.append(PlottedCurve(_fixed(case, names), loss.frequency[order].tolist(), rows))
    if curves:
        yield draw_curves(curves, "frequency", "Transmission loss", units), "Each curve is a case."
