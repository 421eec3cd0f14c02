"""Every picture that a result allows."""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from branchpoint.errors import InputError, match_name
from branchpoint.plots import decay, drawing, liner, maps, mode, paths, riemann, truncation
from branchpoint.problem.problem import Problem
from branchpoint.results.curves import Curves
from branchpoint.results.files import write_all
from branchpoint.results.loading import Outcome
from branchpoint.results.loss import Loss
from branchpoint.results.modes import Modes
from branchpoint.results.result import Result, chosen
from branchpoint.results.sweep import Sweep

# A map costs an eigensolve of the reduced model at each node, so a report's, which has several, are coarser.
_REPORT_RESOLUTION = 21
_REPORT_RINGS, _REPORT_RAYS = 5, 16


def _painters(
    result: Outcome, point: int, problem: Problem | None, resolution: int = decay.RESOLUTION
) -> dict[str, Callable[[], Figure]]:
    if isinstance(result, Loss):
        painters = {each.__name__: partial(each, result) for each in (liner.loss, liner.impedance, liner.pressure)}
        return {**painters, "geometry": lambda: drawing.geometry(result)}
    if isinstance(result, Modes):
        return {"mode-shape": partial(mode.mode_shape, result, point)}
    if isinstance(result, Sweep):
        return {"dispersion": partial(paths.dispersion, result), "branches": partial(paths.branches, result)}
    if isinstance(result, Curves):
        return {"phase-diagram": partial(paths.phase_diagram, result)}
    if point:
        chosen(result, point)
    return {
        "region": lambda: maps.region(result),
        "tracked": lambda: maps.tracked(result),
        "attenuation": lambda: decay.attenuation(result, point, resolution),
        "mode-shape": lambda: mode.mode_shape(result, point),
        "geometry": lambda: drawing.geometry(result, point),
        "sheets": lambda: riemann.sheets(result, point),
        "loci": lambda: riemann.loci(result, point),
        "puiseux-error": lambda: riemann.puiseux_error(result, point, problem),
        "roots": lambda: truncation.roots(result, chosen(result, point).modes if point else None),
        "convergence": lambda: truncation.convergence(result, point),
    }


def possible_pictures(result: Outcome, kinds: Sequence[str], point: int = 0) -> dict[str, Figure]:
    """For a report: those of the named figures that the result has the data for."""
    painters = _painters(result, point, None, _REPORT_RESOLUTION)
    if isinstance(result, Result):
        painters["puiseux-error"] = partial(riemann.error_map, result, point, None, _REPORT_RINGS, _REPORT_RAYS)
    return _drawn(painters, kinds)


def _drawn(painters: Mapping[str, Callable[[], Figure]], kinds: Iterable[str]) -> dict[str, Figure]:
    drawn = {}
    for kind in kinds:
        with contextlib.suppress(InputError):
            drawn[kind] = painters[kind]()
    return drawn


def pictures(result: Outcome, kinds: Sequence[str] | None, point: int, problem: Problem | None) -> dict[str, Figure]:
    """The named figures; with no names, all that the result has the data for."""
    painters = _painters(result, point, problem)
    named = [match_name(kind.replace("_", "-"), painters, "picture") for kind in kinds or ()]
    return {kind: painters[kind]() for kind in named} if named else _drawn(painters, painters)


def save_pictures(
    result: Outcome,
    folder: Path,
    kinds: Sequence[str] | None,
    point: int,
    problem: Problem | None,
    file_format: str,
    overwrite: bool,
) -> list[Path]:
    suffix = match_name(file_format, ("png", "pdf", "svg"), "format")
    files = {folder / f"{kind}.{suffix}": picture for kind, picture in pictures(result, kinds, point, problem).items()}
    if not files:
        raise InputError("This result has no point, series or region, so there is nothing to draw.")
    write_all({path: picture.savefig for path, picture in files.items()}, overwrite)
    return list(files)
