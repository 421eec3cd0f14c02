"""The command line. Each command imports what it needs, so that --help loads nothing heavy."""

import atexit
import gc
import json
import os
import re
import shlex
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from branchpoint.console import command
from branchpoint.errors import InputError
from branchpoint.runtime import threads
from branchpoint.runtime.supervisor import guard

if TYPE_CHECKING:
    from branchpoint import Curves, Loss, Modes, Result, Sweep

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)

_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_WITH_PETSC_OPTIONS = {"allow_extra_args": True, "ignore_unknown_options": True}
CaseFile = Annotated[Path, typer.Argument(metavar="CASE.toml", help="The case file.")]
ResultFile = Annotated[Path, typer.Argument(metavar="RESULT", help="A result saved with --out.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document, and nothing else.")]
Out = Annotated[Path | None, typer.Option(help="Save the whole result, for plot, report and Python.")]
LossTable = Annotated[Path | None, typer.Option(help="Write a row for each frequency.")]
Solid = Annotated[Path | None, typer.Option(help="Write the cell's inclusion as a .step or an .stl file.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]


def _print_versions(wanted: bool) -> None:
    if wanted:
        with command() as say:
            from branchpoint.runtime.versions import versions

            say("\n".join(f"{name} {version}" for name, version in versions().items()))
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_versions, is_eager=True, help="Name the stack's versions.")
    ] = False,
) -> None:
    """Find the exceptional points of an eigenproblem L(λ, ν)x = 0, and design acoustic liners.

    An exceptional point is a value of the parameter ν at which two eigenvalues merge, and their eigenvectors with them.
    A case file describes a problem. To begin, `branchpoint example` lists some that you can copy and change.

    The exit status is 0 if the command ran, even if it found nothing. It is 1 after a numerical failure, and 2 for
    bad input.
    """


def _petsc_options(words: list[str]) -> dict[str, str | None]:
    options: dict[str, str | None] = {}
    for position, word in enumerate(words):
        if re.fullmatch(r"-[A-Za-z]\w+", word):
            options[word] = None
        elif position and words[position - 1] in options and not word.startswith("--"):
            options[words[position - 1]] = word
        else:
            raise InputError(f"Unknown argument '{word}'. See --help; PETSc options have one dash, as in -ksp_view.")
    return options


def _shown(result: "Result | Loss | Modes | Sweep | Curves", as_json: bool) -> str:
    return json.dumps(result.to_dict(), allow_nan=False) if as_json else str(result)


@app.command(context_settings=_WITH_PETSC_OPTIONS)
def locate(
    context: typer.Context,
    case: CaseFile,
    as_json: AsJson = False,
    out: Out = None,
    csv: Annotated[Path | None, typer.Option(help="Write the points as a table.")] = None,
    vtu: Annotated[Path | None, typer.Option(help="Write the mode shapes for ParaView.")] = None,
    cad: Solid = None,
    rejected: Annotated[
        bool, typer.Option("--rejected", help="List each rejected candidate, with the reason.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Find a case's exceptional points, or track one.

    PETSc's options, such as -mat_mumps_icntl_7 2, may follow the others.
    """
    _run(
        "locate",
        context,
        case,
        as_json,
        {"save": out, "to_csv": csv, "to_vtu": vtu, "to_cad": cad},
        overwrite,
        lists_rejected=rejected,
    )


def _run(
    name: str,
    context: typer.Context,
    case: Path,
    as_json: bool,
    files: dict[str, Path | None],
    overwrite: bool,
    *,
    lists_rejected: bool = False,
    listing: tuple[int | None, str] | None = None,
) -> None:
    """`files` has a path, or None, for each of the result's methods that write one.

    `listing` is the count and the direction of a list of modes.
    """
    with command() as say:
        from branchpoint.cases.case import Case
        from branchpoint.cases.running import require_inclusion, require_shapes, run
        from branchpoint.results.files import check_destination
        from branchpoint.results.loading import Outcome
        from branchpoint.results.result import Result, described
        from branchpoint.runtime.parallel import on_root, world
        from branchpoint.solvers.options import overridden

        paths = {method: path.expanduser() for method, path in files.items() if path}
        if len({os.path.realpath(path) for path in [case, *paths.values()]}) <= len(paths):
            raise InputError("The case, --out, --csv, --vtu and --cad must be different files. Rename one.")
        for path in paths.values():
            on_root(world(None), partial(check_destination, path, overwrite))
        given = Case.read(case, world(None))
        if "to_vtu" in paths:
            require_shapes(given)
        if "to_cad" in paths:
            require_inclusion(given, paths["to_cad"])
        options = overridden(given.sections.petsc, _petsc_options(context.args))
        if listing:
            from branchpoint.cases.modal import list_modes

            result: Outcome = list_modes(given, world(None), options, *listing)
        else:
            result = run(given, name, world(None), options)
        failures = []
        for method, path in paths.items():
            try:
                getattr(result, method)(path, overwrite=overwrite)
            except InputError as error:  # raised on every rank
                failures.append(str(error))
        if lists_rejected and not as_json and isinstance(result, Result):
            say(described(result, lists_rejected=True))
        else:
            say(_shown(result, as_json))
        if failures:
            rest = " The other files are written." if len(failures) < len(paths) else ""
            raise InputError(" ".join(failures) + rest)


@app.command(context_settings=_WITH_PETSC_OPTIONS)
def loss(
    context: typer.Context,
    case: CaseFile,
    as_json: AsJson = False,
    out: Out = None,
    csv: LossTable = None,
    overwrite: Overwrite = False,
) -> None:
    """Give a silencer's transmission loss over frequency.

    PETSc's options, such as -mat_mumps_icntl_7 2, may follow the others.
    """
    _run("loss", context, case, as_json, {"save": out, "to_csv": csv}, overwrite)


@app.command(context_settings=_WITH_PETSC_OPTIONS)
def design(
    context: typer.Context,
    case: CaseFile,
    as_json: AsJson = False,
    out: Out = None,
    csv: LossTable = None,
    cad: Solid = None,
    overwrite: Overwrite = False,
) -> None:
    """Find the liner that loses most, or meets a target.

    The case's [design] table names the inputs to vary, with their bounds.

    PETSc's options, such as -mat_mumps_icntl_7 2, may follow the others.
    """
    _run("design", context, case, as_json, {"save": out, "to_csv": csv, "to_cad": cad}, overwrite)


@app.command(context_settings=_WITH_PETSC_OPTIONS)
def modes(
    context: typer.Context,
    case: CaseFile,
    count: Annotated[
        int | None, typer.Option(help="The number of modes: by default the case's `modes`, or 10.")
    ] = None,
    direction: Annotated[str, typer.Option(help="Of a guide's waves: forward, backward or both.")] = "forward",
    as_json: AsJson = False,
    out: Out = None,
    csv: Annotated[Path | None, typer.Option(help="Write a row for each mode.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """List the modes at a case's start.

    They are numbered as the key `pair` counts them.

    PETSc's options, such as -mat_mumps_icntl_7 2, may follow the others.
    """
    _run("modes", context, case, as_json, {"save": out, "to_csv": csv}, overwrite, listing=(count, direction))


@app.command(context_settings=_WITH_PETSC_OPTIONS)
def sweep(
    context: typer.Context,
    case: CaseFile,
    as_json: AsJson = False,
    out: Out = None,
    csv: Annotated[Path | None, typer.Option(help="Write a row for each value and mode.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Follow modes while an input varies.

    The case's [sweep] table gives the input's values.

    PETSc's options, such as -mat_mumps_icntl_7 2, may follow the others.
    """
    _run("sweep", context, case, as_json, {"save": out, "to_csv": csv}, overwrite)


@app.command(context_settings=_WITH_PETSC_OPTIONS)
def trace(
    context: typer.Context,
    case: CaseFile,
    as_json: AsJson = False,
    out: Out = None,
    csv: Annotated[Path | None, typer.Option(help="Write a row for each point of each curve.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Trace curves of exceptional points in two parameters.

    The key `bounds` of the case's [search] table gives a real interval for each.

    PETSc's options, such as -mat_mumps_icntl_7 2, may follow the others.
    """
    _run("trace", context, case, as_json, {"save": out, "to_csv": csv}, overwrite)


@app.command()
def study(
    file: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    out: Annotated[Path | None, typer.Option(help="The folder for the results, in place of the file's.")] = None,
    ranks_per_case: Annotated[int | None, typer.Option(help="The number of ranks that work on each case.")] = None,
    retry_failed: Annotated[bool, typer.Option("--retry-failed", help="Run the failed cases again.")] = False,
    time_limit: Annotated[
        float | None, typer.Option(help="The time limit for each case in seconds, in place of the study file's.")
    ] = None,
) -> None:
    """Run many cases, or resume a study that was stopped.

    Under mpirun, the cases run side by side on groups of ranks.
    """
    with command() as say:
        from branchpoint.studies.study import study

        done = study(file, output=out, ranks_per_case=ranks_per_case, retry_failed=retry_failed, time_limit=time_limit)
        say(f"{done}\nFor its curves, run: branchpoint report {shlex.quote(str(done.table.parent))}")


@app.command()
def plot(
    result: ResultFile,
    kind: Annotated[
        list[str] | None, typer.Option(help="A picture to draw; by default all that the result allows.")
    ] = None,
    point: Annotated[int, typer.Option(help="The point's row in the table, from 1.")] = 1,
    case: Annotated[Path | None, typer.Option(help="The case, to check the Puiseux series by direct solves.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder for the pictures: by default RESULT's name with -plots.")
    ] = None,
    file_format: Annotated[str, typer.Option("--format", help="png, pdf or svg.")] = "png",
    overwrite: Overwrite = False,
) -> None:
    """Draw a saved result.

    The kinds are roots, convergence, region, sheets, attenuation, puiseux-error, loci, tracked, mode-shape and
    geometry; for a loss or a design, they are loss, impedance, pressure and geometry. A sweep has dispersion and
    branches, traced curves have phase-diagram, and a list of modes has mode-shape.
    """
    with command() as say:
        from branchpoint.cases.case import Case
        from branchpoint.plots.gallery import save_pictures
        from branchpoint.results.files import check_destination
        from branchpoint.results.loading import load_outcome
        from branchpoint.runtime.parallel import on_root
        from branchpoint.runtime.stack import MPI

        def draw() -> list[Path]:
            folder = out or result.with_name(f"{result.stem}-plots")
            check_destination(folder.expanduser() / "picture", overwrite=True)
            problem = Case.read(case, MPI.COMM_SELF).build(MPI.COMM_SELF) if case else None
            return save_pictures(load_outcome(result), folder, kind, point - 1, problem, file_format, overwrite)

        say("\n".join(map(str, on_root(MPI.COMM_WORLD, draw))))


@app.command()
def report(
    result: Annotated[
        Path, typer.Argument(metavar="RESULT", help="A result saved with --out, a study's file, or a study's folder.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            help="The page to write: by default RESULT's name with .html, or report.html in a study's folder."
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a saved result or a study as one HTML page."""
    with command() as say:
        from branchpoint.plots.page.writing import write_report
        from branchpoint.runtime.parallel import on_root, world
        from branchpoint.studies.plans import changes_since_the_run, folder_of

        folder = on_root(world(None), partial(folder_of, source := result.expanduser()))
        page = out or (folder / "report.html" if folder else source.with_suffix(".html"))
        warnings = []
        if folder and source.suffix.lower() == ".toml":
            warnings = on_root(world(None), partial(changes_since_the_run, source, folder))
        write_report(folder or source, page, folder.resolve().name if folder else source.stem, overwrite, warnings)
        say(page)


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="Leave it out to list the examples.")] = None,
    out: Annotated[Path, typer.Option(help="The folder to write in.")] = Path(),
    overwrite: Overwrite = False,
) -> None:
    """Write an example case and its files, or list them."""
    with command() as say:
        from branchpoint.cases.examples import catalogue, write_example
        from branchpoint.runtime.parallel import on_root, world

        say(
            catalogue()
            if name is None
            else "\n".join(map(str, on_root(world(None), lambda: write_example(name, out, overwrite))))
        )


def main() -> None:
    # Otherwise BLAS starts a thread per core in every rank.
    if not threads.are_chosen():
        os.environ |= dict.fromkeys(threads.VARIABLES, "1")
    # The imports make many lasting objects, which the collector would otherwise go through again and again.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    guard()
    app(prog_name="branchpoint")
