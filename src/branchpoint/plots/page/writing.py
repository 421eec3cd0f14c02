"""Turns a result or a study into its page."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol, runtime_checkable

import jinja2
from markupsafe import Markup, escape

from branchpoint.arguments import as_path
from branchpoint.errors import InputError, brief, warn
from branchpoint.plots.page.liner import loss_page
from branchpoint.plots.page.parts import Page
from branchpoint.plots.page.paths import curves_page, modes_page, sweep_page
from branchpoint.plots.page.search import search_page
from branchpoint.plots.page.study import study_page
from branchpoint.results.curves import Curves
from branchpoint.results.files import write_all, write_for
from branchpoint.results.loading import Outcome, load_outcome
from branchpoint.results.loss import Loss
from branchpoint.results.modes import Modes
from branchpoint.results.result import Result
from branchpoint.results.study import cases_left_out, read_study, study_folder
from branchpoint.results.sweep import Sweep
from branchpoint.runtime.parallel import on_root, world

# A table of more rows scrolls in a box, so that what follows it stays within reach.
_LONG_TABLE = 40


@runtime_checkable
class Tabled(Protocol):
    """What `study` returns."""

    @property
    def table(self) -> Path: ...


def report(
    result: Outcome | Tabled | str | Path, path: str | Path, *, title: str | None = None, overwrite: bool = False
) -> None:
    """Write a result as one HTML page that needs no network. Collective.

    Parameters
    ----------
    result
        A `Result`, a `Loss`, a `Design`, `Modes`, a `Sweep` or `Curves`; the path of a saved one; what `study` returns;
        or a study's folder.
    path
        The file to write.
    title
        The page's title. By default it names the kind of result.
    overwrite
        Whether a file that exists may be replaced.

    Examples
    --------
    >>> bp.plots.report(duct_loss, "liner.html", title="A wool lining")
    >>> "A wool lining" in Path("liner.html").read_text()
    True
    """
    write_report(result, path, title, overwrite, warnings=())


def write_report(
    result: Outcome | Tabled | str | Path,
    path: str | Path,
    title: str | None,
    overwrite: bool,
    warnings: Sequence[str],
) -> None:
    """`report`, with these warnings on the page and on standard error."""

    def write(file: Path) -> None:
        page = _with_warnings(_page_of(source), warnings)
        file.write_text(_rendered(page if title is None else replace(page, title=title)), encoding="utf-8")

    if not isinstance(result, Outcome | Tabled | str | Path):
        raise InputError(
            f"A report needs the result of a search, a sweep, a loss, a design or a study, not {brief(result)}."
        )
    source = result.table if isinstance(result, Tabled) else result
    if isinstance(source, Outcome):
        write_for(source, path, overwrite, write)
    else:
        on_root(world(None), lambda: write_all({as_path(path): write}, overwrite))


def _with_warnings(page: Page, warnings: Sequence[str]) -> Page:
    for warning in warnings:
        warn(warning)
    return replace(page, caveats=[*warnings, *page.caveats])


def _page_of(source: Outcome | str | Path) -> Page:
    if isinstance(source, Result):
        return search_page(source)
    if isinstance(source, Loss):
        return loss_page(source)
    if isinstance(source, Modes):
        return modes_page(source)
    if isinstance(source, Sweep):
        return sweep_page(source)
    if isinstance(source, Curves):
        return curves_page(source)
    path = Path(source).expanduser()
    if folder := study_folder(path):
        cases = read_study(folder)
        return _with_warnings(study_page(cases), cases_left_out(folder, cases))
    return _page_of(load_outcome(path))


def _breakable(text: str) -> Markup:
    """A narrow column may break a dotted key, a long name, or a complex number between its parts; but no exponent."""
    pieces = map(escape, re.split(r"(?<=[a-z][._])(?=\w)|(?<=\d)(?=[-+]\d)", text))
    return Markup(re.sub(r"-?\d[\d.]*e[-+]\d+j?", r'<span class="number">\g<0></span>', "<wbr>".join(pieces)))


def _rendered(page: Page) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("branchpoint.plots.page", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["breakable"] = _breakable
    has_sheets = any(panel.sheets for panel in page.panels)
    return templates.get_template("page.html").render(page=page, has_sheets=has_sheets, long_table=_LONG_TABLE)
