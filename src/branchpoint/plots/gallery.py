"""Every picture that a result allows."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from branchpoint.errors import InputError, match_name
from branchpoint.plots import liner, maps, mode, riemann, style, truncation
from branchpoint.problem.problem import Problem
from branchpoint.results.files import write_all
from branchpoint.results.loss import Loss
from branchpoint.results.result import Result


def _painters(result: Result | Loss, point: int, problem: Problem | None) -> dict[str, Callable[[], Figure]]:
    if isinstance(result, Loss):
        return {painter.__name__: partial(painter, result) for painter in (liner.loss, liner.impedance, liner.pressure)}
    if point:
        style.chosen(result, point)
    return {
        "region": lambda: maps.region(result),
        "tracked": lambda: maps.tracked(result),
        "attenuation": lambda: maps.attenuation(result, point),
        "mode-shape": lambda: mode.mode_shape(result, point),
        "sheets": lambda: riemann.sheets(result, point),
        "loci": lambda: riemann.loci(result, point),
        "puiseux-error": lambda: riemann.puiseux_error(result, point, problem),
        "roots": lambda: truncation.roots(result, style.chosen(result, point).modes if point else None),  # type: ignore[arg-type]
        "convergence": lambda: truncation.convergence(result, point),
    }


def pictures(
    result: Result | Loss, kinds: Sequence[str] | None, point: int, problem: Problem | None
) -> dict[str, Figure]:
    """The named figures; with no names, all that the result has the data for."""
    painters, drawn = _painters(result, point, problem), {}
    for kind in [match_name(kind.replace("_", "-"), painters, "picture") for kind in kinds or painters]:
        try:
            drawn[kind] = painters[kind]()
        except InputError:
            if kinds:
                raise
    return drawn


def save_pictures(
    result: Result | Loss,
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
