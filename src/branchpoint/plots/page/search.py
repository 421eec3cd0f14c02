"""The report of a search: the answer, its picture, the table, and one point at a time."""

from typing import Any

import numpy as np

from branchpoint.digits import counted, show_supported
from branchpoint.errors import InputError
from branchpoint.plots import style
from branchpoint.plots.gallery import possible_pictures
from branchpoint.plots.page.inputs import input_facts
from branchpoint.plots.page.parts import Facts, Page, PageSection, PageTable, Panel, Picture, in_unit, pictures_of
from branchpoint.plots.page.setting import scope_of, setting_of, varied_by
from branchpoint.plots.page.terms import search_terms
from branchpoint.plots.riemann import series_radius
from branchpoint.problem.expression import EIGENVALUE
from branchpoint.results.documents import plain
from branchpoint.results.inputs import kind_in
from branchpoint.results.point import ExceptionalPoint, has_slower_mode
from branchpoint.results.point_tables import (
    ON_TOLERANCES,
    acoustic_cells,
    point_columns,
    rate_columns,
    rejection_line,
    show_value,
    tolerance_columns,
    tracked_values,
)
from branchpoint.results.result import Result, caveats_on, context_of, cost_of, has_curves, headline, remarks, units_in
from branchpoint.results.tables import Column
from branchpoint.units import labelled

_CAPTIONS = {
    "tracked": "Each dot is a verified point, and a row of the table.",
    "region": "Where the search looked, with the points numbered as in the table.",
    "attenuation": "How fast the slowest-decaying mode dies away. Where two such modes meet, the map has a peak.",
    "mode-shape": "The mode shape at the point, which the merged modes share.",
    "geometry": "The cell to scale, cut through its middle. The dimensions in bold were searched for.",
    "loci": "How the eigenvalues move as the parameter passes the point, or goes round it.",
    "puiseux-error": "The error of the Puiseux series, against the distance from the point.",
    "roots": "Spurious roots lie along the circle, and move when the order changes. A true root stays in place.",
    "convergence": "The root of the series about the start, as terms are added.",
}
_OF_THE_METHOD = ("loci", "puiseux-error", "roots", "convergence")
# A picture takes up to half a second and 60 kB. This many points get their mode, and this many all their pictures.
_WITH_A_MODE, _WITH_ALL = 16, 3
_HEADLINE_DIGITS, _TERMS = 6, 8


def search_page(result: Result) -> Page:
    units = units_in(result)
    points = result.exceptional_points
    kinds = ["tracked"] if result.tracked else ["region", "attenuation"]
    overview = possible_pictures(result, kinds) or possible_pictures(result, ["roots"])
    pictures = pictures_of(overview, _CAPTIONS)
    sections, panels = [], []
    for kind, own in (("point", points), ("crossing", result.crossings)):
        if own:
            columns = point_columns(own, units, result.tracked)
            panels += [_panel(result, kind, index, columns) for index in range(len(own))]
            table = PageTable(columns, [panel.name for panel in panels[-len(own) :]])
            hint = (
                ["Choose a row to see its point below the table. Its number takes you there."]
                if len(points + result.crossings) > 1
                else []
            )
            sections.append(PageSection("Exceptional points" if own is points else "Crossings", hint, [table]))
    rejected = counted(len(result.rejected), "rejected candidate")
    scope = scope_of(result)
    caveats = caveats_on(result)
    if result.rejected:
        caveats.append(f"The end of this page lists {rejected}, which could not be verified.")
    return Page(
        title="Exceptional points",
        setting=setting_of(result.inputs, varied_by(result)),
        answer=_answer(result),
        scope=scope,
        facts=_headline(result),
        caveats=caveats,
        remarks=[*_on_a_track(result), *(each for each in remarks(result) if each not in scope)],
        lead=next(iter(pictures), None),
        sections=sections,
        panels=panels,
        later=[PageSection("The attenuation over the region", pictures=pictures[1:])] if len(pictures) > 1 else [],
        terms=search_terms([result]),
        inputs=input_facts(result.inputs, units),
        folded=[PageSection(rejected, list(map(rejection_line, result.rejected)))] if result.rejected else [],
        cost=cost_of(result),
        versions=result.versions,
    )


def _answer(result: Result) -> str:
    if has_curves(result):
        return headline(result)[0]
    points = result.exceptional_points
    if result.tracked and points:
        first, *_, last = tracked_values(points, result.tracked) * 2
        span = in_unit(f"{first} to {last}", units_in(result).get(result.tracked))
        values = f"{counted(len(points), 'value')} of {result.tracked}"
        return f"The exceptional point was followed through {values}, from {span}."
    found = counted(len(points), "exceptional point") if points else "no exceptional point"
    found += f" and {counted(len(result.crossings), 'crossing')}" if result.crossings else ""
    answer = f"The search found {found}, and its list is complete." if result.complete else f"The search found {found}."
    return f"{answer} The first point:" if len(points) > 1 else answer


def _on_a_track(result: Result) -> list[str]:
    """Say what the tracked point is good for, and how to get it at a value that the table lacks."""
    points = result.exceptional_points
    if not result.tracked or not points:
        return []
    name = result.tracked
    lines = [
        f"For another {name}, add it to the values in `[track]`, or in `over`. Or set it in the model and run "
        "`locate`, with the nearest row of the table as the `start`."
    ]
    is_optimal = all(point.acoustics and 1 in point.modes and not has_slower_mode(point) for point in points)
    if is_optimal and context_of(result).free[0].endswith("impedance"):
        meaning = "the two least attenuated modes merge, and no wall near it attenuates the slower one more."
        lines.insert(0, f"At each {name}, this point is the optimal impedance of a long liner: {meaning}")
    return lines


def _headline(result: Result) -> Facts:
    """Of the first point; or of a track, at both its ends."""
    points = result.exceptional_points
    units = units_in(result)
    if not points:
        return []
    ends = [points[0], points[-1]] if result.tracked and points[1:] else points[:1]
    names = [name for name in points[0].parameters if name != result.tracked]
    facts = []
    for name in names if points[0].acoustics else [*names, EIGENVALUE]:
        text = " to ".join(show_value(point, name, _HEADLINE_DIGITS) for point in ends)
        facts.append(("eigenvalue" if name == EIGENVALUE else name, in_unit(text, units.get(name))))
    if points[0].acoustics:
        cells = list(map(acoustic_cells, ends))
        facts.append(("attenuation", " to ".join(row["dB/m"] for row in cells) + " dB/m"))
        if any(map(has_slower_mode, ends)):
            facts.append(("slowest mode", " to ".join(row.get("slowest dB/m", "unknown") for row in cells) + " dB/m"))
        if all(row.get("material") == "active" for row in cells):
            facts.append(("material", "active: it must supply energy"))
    if points[0].modes:
        facts.append(("modes that meet", ", ".join(map(str, points[0].modes))))
    return facts


def _is_among(result: Result, index: int, count: int) -> bool:
    """Whether it is one of the first points; of a track, one of those spread evenly along it."""
    last = len(result.exceptional_points) - 1
    return index in np.rint(np.linspace(0, last, count)) if result.tracked else index < count


def _panel(result: Result, kind: str, index: int, columns: list[Column]) -> Panel:
    facts = [(each.title, in_unit(each.cells[index], each.unit)) for each in columns[1:] if each.cells[index]]
    name = f"{kind}-{index + 1}"
    title = f"{kind.capitalize()} {index + 1}"
    title += " at {} = {}".format(*facts[0]) if result.tracked else ""
    if kind == "crossing":
        return Panel(name, title, facts)
    point = result.exceptional_points[index]
    details = []
    if rates := rate_columns([point], units_in(result)):
        details.append(PageSection("Sensitivities", tables=[PageTable(rates[1:], cards=True)]))
    if tolerances := tolerance_columns([point], units_in(result)):
        details.append(PageSection("Tolerances", [ON_TOLERANCES], [PageTable(tolerances[1:], cards=True)]))
    details.append(_series(result, point))
    kinds = list(_OF_THE_METHOD)
    if result.tracked or index and not result.tiles:
        kinds.insert(0, "attenuation")
    if not _is_among(result, index, _WITH_ALL):
        details.append(PageSection("More pictures", [f"`branchpoint plot RESULT --point {index + 1}` draws them."]))
    elif more := _pictures(result, kinds, index):
        details.append(PageSection("More pictures", pictures=more))
    shapes = _pictures(result, ["geometry", "mode-shape"] if _is_among(result, index, _WITH_A_MODE) else [], index)
    return Panel(name, title, facts, shapes, details, _sheets(result, point))


def _pictures(result: Result, kinds: list[str], index: int) -> list[Picture]:
    return pictures_of(possible_pictures(result, kinds, index), _CAPTIONS)


def _series(result: Result, point: ExceptionalPoint) -> PageSection:
    series = point.puiseux
    name = style.moving_name(point)
    terms = list(zip(series.coefficients[:_TERMS], series.uncertainty, strict=False))
    columns = [
        Column("k", [str(k) for k in range(len(terms))]),
        Column("aₖ", [show_supported(value, error, _TERMS) for value, error in terms]),
        Column("absolute error", [f"{error:.0e}" for _, error in terms]),
    ]
    text = f"λ = Σ aₖ δ^(k/{series.branches}), where δ is the offset from the point in {name}."
    return PageSection(
        "Puiseux series",
        [text if kind_in(result.inputs) == "matrices" else f"{text} The errors leave out the mesh's."],
        [PageTable(columns)],
    )


def _sheets(result: Result, point: ExceptionalPoint) -> dict[str, Any] | None:
    try:
        reach = series_radius(point) ** (1 / point.puiseux.branches)
    except InputError:
        return None
    series = point.puiseux
    units = units_in(result)
    name = style.moving_name(point)
    labels = [labelled(name, units.get(name)), labelled("λ", units.get(EIGENVALUE))]
    own = {"centre": complex(series.centre), "coefficients": series.coefficients + 0j, "branches": series.branches}
    return plain({**own, "reach": reach, "labels": labels})
