"""The report of a study: curves over its grid, and a table of its cases."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from branchpoint.acoustics.units import units_of
from branchpoint.digits import counted, show_fixed, show_supported
from branchpoint.plots.curves import show_input, varied
from branchpoint.plots.page.inputs import input_facts, listed
from branchpoint.plots.page.parts import Facts, Page, PageSection, PageTable, Picture, in_unit
from branchpoint.plots.page.setting import setting_of, varied_by
from branchpoint.plots.page.short_names import with_short_names
from branchpoint.plots.page.terms import loss_terms, search_terms
from branchpoint.plots.studied import PointMeasure, loss_scores, points_of, ranking_of, study_figures, tracked_in
from branchpoint.results.curves import Curves
from branchpoint.results.inputs import is_built_in, kind_in
from branchpoint.results.loading import Outcome
from branchpoint.results.loss import Design, Loss, errors_db, on_mesh_errors
from branchpoint.results.modes import Modes, drawing_of, mode_columns
from branchpoint.results.point import SLOWEST, has_slower_mode, total_error
from branchpoint.results.point_tables import acoustic_cells, point_columns
from branchpoint.results.result import Result, caveats_on, headline, remarks, units_in
from branchpoint.results.study import Cases, StudiedCase, is_of_the_mesh
from branchpoint.results.study_records import TABLE
from branchpoint.results.sweep import Sweep, units_of_sweep
from branchpoint.results.tables import Column
from branchpoint.units import Units

_MOST_CASES, _MOST_REMARKS = 500, 12
_HEADLINE_DIGITS, _OF_A_STUDY = 4, 7
_EVIDENCE = ("modes", "error", "mesh error", "verified", "material")


def study_page(cases: Cases) -> Page:
    cases, meanings = with_short_names(cases)
    results = [case.result for case in cases if case.result]
    searches = [each for each in results if isinstance(each, Result)]
    losses = [each for each in results if isinstance(each, Loss)]
    units = _units(cases)
    given = [input_facts(_inputs_of(each), units) for each in results]
    pictures = [Picture.of(figure, caption) for figure, caption in study_figures(cases, units)]
    states = Counter(case.status for case in cases)
    lacking = {"failed": "failed", "pending": "did not run yet", "unreadable": "cannot be read"}
    caveats = [f"{counted(states[key], 'case')} {words}." for key, words in lacking.items() if states[key]]
    said = {case.number: [case.message] if case.message else [] for case in cases}
    said |= {case.number: _caveats(case.result) for case in cases if isinstance(case.result, Result)}
    noted = {case.number: _remarks(case.result) for case in cases if case.result}
    glossary = [f"{name}: {meaning}." for name, meaning in meanings]
    cut = []
    if len(cases) > _MOST_CASES:
        cut.append(f"These are the first {_MOST_CASES} cases; {TABLE} has them all.")
    if any(map(tracked_in, cases)):
        cut.append("A tracked point has one row for its first value and one for its last.")
    return Page(
        title="Study",
        setting=_setting(results, given),
        answer=_answer(cases),
        facts=_best(cases, units) if losses else [*_ranges(cases, units), *_most_attenuating(cases, units)],
        caveats=caveats + _by_cases(said, len(cases)),
        remarks=on_mesh_errors(losses) + _by_cases(noted, len(results)),
        lead=next(iter(pictures), None),
        sections=[
            *([PageSection("More curves", pictures=pictures[1:])] if len(pictures) > 1 else []),
            *([PageSection("The values that have short names", glossary)] if glossary else []),
            PageSection("Cases", cut, [PageTable(_columns(cases[:_MOST_CASES], units), cards=True, is_sortable=True)]),
        ],
        terms=[*(search_terms(searches) if searches else ()), *(loss_terms(losses) if losses else ())],
        inputs=_inputs(cases, given, units),
        versions=getattr(results[0], "versions", {}) if results else {},
    )


def _inputs_of(result: Outcome) -> Mapping[str, Any]:
    return drawing_of(result).inputs if isinstance(result, Modes) else result.inputs


def _setting(results: Sequence[Outcome], given: Sequence[Facts]) -> str:
    """Describe the model, without the inputs in which the cases differ. `given` holds each result's inputs."""
    if not results or len({kind_in(_inputs_of(each)) for each in results}) > 1:
        return ""
    facts = list(map(set, given))
    differing = {key.lower().rpartition(".")[2] for key, _ in set.union(*facts) - set.intersection(*facts)}
    for each in results:
        differing |= set(varied_by(each))
    return setting_of(_inputs_of(results[0]), differing)


def _units(cases: Cases) -> dict[str, str]:
    units: dict[str, str] = {}
    for case in cases:
        if case.result and is_built_in(_inputs_of(case.result)):
            units |= units_of([*case.inputs, *getattr(case.result, "parameters", ()), "frequency"])
        units |= units_of_sweep(case.result) if isinstance(case.result, Sweep) else {}
        units |= drawing_of(case.result).spectrum.units if isinstance(case.result, Modes) else {}
        units |= units_in(case.result) if isinstance(case.result, Result) else {}
    return units


def _caveats(result: Result) -> list[str]:
    """In words that cases can share."""
    rejected = ["Candidates were rejected; the case's own report lists them."] if result.rejected else []
    return caveats_on(result)[:1] + rejected + headline(result)


def _remarks(result: Outcome) -> list[str]:
    return remarks(result) if isinstance(result, Result) else list(result.notes)


def _by_cases(lines: Mapping[int, Sequence[str]], count: int) -> list[str]:
    """Each line once, with the cases that have it, unless all `count` do."""
    numbers: dict[str, list[str]] = {}
    for number, own in lines.items():
        for line in own:
            numbers.setdefault(line, []).append(str(number))

    def named(own: list[str]) -> str:
        more = f" and {len(own) - _MOST_REMARKS} more" if len(own) > _MOST_REMARKS else ""
        noun = "Cases" if len(own) > 1 else "Case"
        return f"{noun} {', '.join(own[:_MOST_REMARKS])}{more}: " if len(own) < count else ""

    shown = [named(own) + line for line, own in numbers.items()]
    more = [f"… and {len(shown) - _MOST_REMARKS} more, in the cases' own results."] if shown[_MOST_REMARKS:] else []
    return shown[:_MOST_REMARKS] + more


def _given(case: StudiedCase, names: Sequence[str], units: Units) -> Facts:
    return [(name, in_unit(show_input(case.inputs[name]), units.get(name))) for name in names]


def _answer(cases: Cases) -> str:
    over = f" over {' and '.join(names)}" if (names := varied(cases)) else ""
    if not (done := [case for case in cases if case.result]):
        return f"None of the {counted(len(cases), 'case')}{over} has a result."
    if not any(isinstance(case.result, Result | Loss) for case in done):
        return f"The study has the results of {counted(len(done), 'case')}{over}. {TABLE} has all their numbers."
    if not any(isinstance(case.result, Loss) for case in done):
        count = sum(len(points_of(case)) for case in done)
        found = f"The study found {counted(count, 'exceptional point')} in {counted(len(done), 'case')}{over}."
        is_all = all(tracked_in(case) or len(points_of(case)) < 2 for case in done)
        spans = " They span:" if is_all else " The cases' first points span:"
        return found + spans if count else found
    best = _winner(cases)
    if not best or not isinstance(best.result, Loss):
        return "No case has a loss."
    measure, (is_met, _) = ranking_of(best.result)
    unmet = "" if is_met else "No case meets its target. "
    return f"{unmet}Of {counted(len(done), 'case')}{over}, case {best.number} is the best by its {measure}:"


def _ranges(cases: Cases, units: Units) -> Facts:
    measure = PointMeasure.of(cases, units)
    firsts = [(case, point) for case in cases for point in points_of(case)[: None if tracked_in(case) else 1]]
    rows = [measure(point, tracked_in(case)) for case, point in firsts]
    facts = []
    error = max((total_error(point) for _, point in firsts), default=0)
    for key in dict.fromkeys(key for row in rows for key in row):
        values = [row[key] for row in rows if np.isfinite(row.get(key, np.nan))]
        ends = [show_supported(end, error * abs(end), _HEADLINE_DIGITS) for end in (min(values), max(values))]
        facts.append((key, " to ".join(dict.fromkeys(ends))))
    return facts


def _most_attenuating(cases: Cases, units: Units) -> Facts:
    """Name the case whose slowest mode decays fastest, at a point that a passive liner can have.

    Where the slowest mode is not known, the merged one bounds it from above. So a winner that has only that is unsure.
    """
    names = [name for name in varied(cases) if not is_of_the_mesh(name)]
    candidates = [
        (point.acoustics.get(SLOWEST, point.acoustics["attenuation_db_per_m"]), case, point)
        for case in cases
        for point in points_of(case)
        if point.acoustics and acoustic_cells(point).get("material") != "active"
    ]
    candidates = [each for each in candidates if np.isfinite(each[0])]
    if not names or not candidates:
        return []
    _, case, point = max(candidates, key=lambda each: each[0])
    cells = acoustic_cells(point)
    given = ", ".join(text if name in units else f"{name} = {text}" for name, text in _given(case, names, units))
    decay = cells["slowest dB/m"] if has_slower_mode(point) else cells["dB/m"]
    if SLOWEST not in point.acoustics:
        return [("perhaps best", f"case {case.number}: at most {decay} dB/m at {given}; a slower mode may remain")]
    return [("best", f"case {case.number}: {decay} dB/m at {given}")]


def _winner(cases: Cases) -> StudiedCase | None:
    scores = {
        index: ranking_of(case.result)[1]
        for index, case in enumerate(cases)
        if isinstance(case.result, Loss) and loss_scores(case.result)
    }
    return cases[max(scores, key=scores.__getitem__)] if scores else None


def _loss_cells(loss: Loss) -> dict[tuple[str, str], str]:
    """By title and unit."""
    error = np.nan_to_num(errors_db(loss)).max()
    parameters = loss.parameters if isinstance(loss, Design) else {}
    units = units_of(parameters)
    cells = {
        (f"best {key}", units.get(key, "")): show_supported(value, 0, _HEADLINE_DIGITS)
        for key, value in parameters.items()
    }
    if isinstance(loss, Design) and loss.meets_target is not None:
        cells["target", ""] = "met" if loss.meets_target else "not met"
    return cells | {(key, "dB"): show_fixed(score, error, 2) for key, score in loss_scores(loss).items()}


def _best(cases: Cases, units: Units) -> Facts:
    if not (best := _winner(cases)) or not isinstance(best.result, Loss):
        return []
    own = [(title, in_unit(text, unit)) for (title, unit), text in _loss_cells(best.result).items()]
    return [*_given(best, varied(cases), units), *own]


def _columns(cases: Cases, units: Units) -> list[Column]:
    names = varied(cases) or list(cases[0].inputs)
    rows = [
        {("case", ""): str(case.number)}
        | {(name, units.get(name, "")): show_input(case.inputs[name]) for name in names}
        | cells
        for case in cases
        for cells in _rows_of(case, units)
    ]
    keys = dict.fromkeys(key for row in rows for key in row)
    return [Column(title, [row.get((title, unit), "") for row in rows], unit) for title, unit in keys]


def _rows_of(case: StudiedCase, units: Units) -> Iterator[dict[tuple[str, str], str]]:
    """A track gives its two ends."""
    if isinstance(case.result, Loss):
        yield _loss_cells(case.result)
    elif isinstance(case.result, Modes):
        columns = mode_columns(case.result)
        for index in range(len(case.result.eigenvalues)):
            yield {(_own_title(each, case), each.unit): each.cells[index] for each in columns}
    elif isinstance(case.result, Sweep):
        values, branches = map(str, case.result.eigenvalues.shape)
        yield {
            ("values", ""): values,
            ("modes", ""): branches,
            ("complete", ""): "yes" if case.result.complete else "NO",
        }
    elif isinstance(case.result, Curves):
        yield {("curves", ""): str(len(case.result.curves)), ("triple points", ""): str(len(case.result.triple_points))}
    elif case.result and (points := points_of(case)):
        columns = point_columns(points, units, case.result.tracked, _OF_A_STUDY)
        kept = [column for column in columns if not column.detail or column.title in _EVIDENCE]
        claim = {} if case.result.complete is None else {("complete", ""): "yes" if case.result.complete else "NO"}
        for index in sorted({0, len(points) - 1}) if case.result.tracked else range(len(points)):
            yield {(_own_title(each, case), each.unit): each.cells[index] for each in kept} | claim
    else:
        yield {("outcome", ""): "no point" if case.result else case.status}


def _own_title(column: Column, case: StudiedCase) -> str:
    """A parameter that was found may share its name with an input."""
    return "point" if column.title == "#" else f"{column.title} found" if column.title in case.inputs else column.title


def _inputs(cases: Cases, given: Sequence[Facts], units: Units) -> Facts:
    """What the study varies, and then what all its results share."""
    grid = {name: list(dict.fromkeys(case.inputs[name] for case in cases)) for name in cases[0].inputs}
    shared = set.intersection(*map(set, given)) if given else set()
    own = [
        (f"study: {name}", in_unit(listed(list(map(show_input, values))), units.get(name)))
        for name, values in grid.items()
    ]
    return own + [fact for facts in given[:1] for fact in facts if fact in shared]
