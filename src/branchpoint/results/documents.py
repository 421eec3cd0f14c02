"""A result's records as JSON values and as table rows."""

import csv
import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from branchpoint.problem.clearing import Singularity
from branchpoint.problem.singularities import BRANCH_CUT, BRANCH_POINT
from branchpoint.results.point import ExceptionalPoint

# Of the JSON documents. Fields are only ever added to them, which needs no new version.
JSON_VERSION = 1
_NAMED_SINGULARITIES = 4


def plain(value: Any) -> Any:
    """What JSON can hold: a complex number becomes [re, im], and one that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, complex):
        return [plain(value.real), plain(value.imag)]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if dataclasses.is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if isinstance(value, str | int | None) else str(value)


def point_document(point: ExceptionalPoint) -> dict[str, Any]:
    return plain(
        {
            "parameters": point.parameters,
            "eigenvalue": point.eigenvalue,
            "multiplicity": point.multiplicity,
            "puiseux": point.puiseux.coefficients,
            "error": point.error,
            "discretisation_error": point.discretisation_error,
            "settled": point.settled,
            "verified": point.verified,
            "modes": point.modes,
            "backward_errors": point.backward_errors,
            "puiseux_errors": point.puiseux.uncertainty,
            "puiseux_root": point.puiseux.branches,
            "sensitivities": point.sensitivities,
            **point.acoustics,
        }
    )


def flat(values: Mapping[str, Any]) -> dict[str, Any]:
    """One column for each real number."""
    row: dict[str, Any] = {}
    for key, value in values.items():
        row |= {f"{key}_re": value.real, f"{key}_im": value.imag} if isinstance(value, complex) else {key: value}
    return row


def point_row(point: ExceptionalPoint, kind: str) -> dict[str, Any]:
    own: dict[str, Any] = {"eigenvalue": point.eigenvalue, "multiplicity": point.multiplicity, "error": point.error}
    own |= {"verified": point.verified, "modes": " & ".join(map(str, point.modes))}
    if point.discretisation_error is not None or point.settled is not None:
        own |= {"discretisation_error": point.discretisation_error, "settled": point.settled}
    for other, rates in (point.sensitivities or {}).items():
        own |= {
            f"d_{key}_d_{other}": rate for key, rate in {**rates.parameters, "eigenvalue": rates.eigenvalue}.items()
        }
    return flat({"kind": kind, **point.parameters, **own, **point.acoustics})


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    if isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))):
        return "'" + value
    return str(value).lower() if isinstance(value, bool) else value


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    columns = list({key: None for row in rows for key in row})
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(key, "")) for key in columns] for row in rows)


def show_complex(value: complex, digits: int = 10) -> str:
    return f"{value.real:.{digits}g}{value.imag:+.{digits}g}j" if value.imag else f"{value.real:.{digits}g}"


def show_values(values: Mapping[str, complex]) -> str:
    return ", ".join(f"{key} = {show_complex(value, 6)}" for key, value in values.items())


def singular_remarks(singularities: Sequence[Singularity]) -> list[str]:
    """One line, or none."""

    def described(each: Singularity) -> str:
        digits = max(0, 4 - math.floor(math.log10(each.radius)) - 3 * (each.kind == BRANCH_CUT))
        place = show_complex(complex(round(each.eigenvalue.real, digits) + 0, round(each.eigenvalue.imag, digits)), 8)
        where = {BRANCH_CUT: "a branch cut through", BRANCH_POINT: "a branch point, with its cut, at"}
        return f"{where.get(each.kind, f'a {each.kind} at')} λ = {place} ({each.radius:.2g})"

    more = len(singularities) - _NAMED_SINGULARITIES
    listed = [*map(described, singularities[:_NAMED_SINGULARITIES]), *[f"{more} more, which --json lists"] * (more > 0)]
    text = f"Eigenvalues were not searched within the distance in brackets of: {'; '.join(listed)}."
    is_cut = any(each.kind in (BRANCH_CUT, BRANCH_POINT) for each in singularities)
    return [text + " Roots and logarithms take their principal branch." * is_cut] if listed else []


def _mesh_error(point: ExceptionalPoint) -> str:
    if point.discretisation_error is None:
        return "unsettled" if point.settled is False else "unknown"
    return f"{point.discretisation_error:.0e}"


def display_rows(points: Sequence[ExceptionalPoint]) -> list[dict[str, str]]:
    is_refined = any(point.discretisation_error is not None or point.settled is False for point in points)
    return [_display_row(point, is_refined) for point in points]


def _display_row(point: ExceptionalPoint, is_refined: bool) -> dict[str, str]:
    row = {key: show_complex(value) for key, value in point.parameters.items()}
    row |= {"eigenvalue": show_complex(point.eigenvalue, 8), "modes": ", ".join(map(str, point.modes))}
    row |= {"multiplicity": str(point.multiplicity)} if point.multiplicity > 2 else {}
    row["error"] = f"{point.error:.0e}"
    row |= {"mesh error": _mesh_error(point)} if is_refined else {}
    row["verified"] = "yes" if point.verified else "no"
    return row | display_acoustics(point.acoustics)


def rate_rows(points: Sequence[ExceptionalPoint]) -> list[dict[str, str]]:
    return [
        {"point": str(number), "p": other}
        | {
            f"d {key}/dp": show_complex(rate, 6)
            for key, rate in {**own.parameters, "eigenvalue": own.eigenvalue}.items()
        }
        for number, point in enumerate(points, 1)
        for other, own in (point.sensitivities or {}).items()
    ]


def display_acoustics(acoustics: Mapping[str, Any]) -> dict[str, str]:
    if not acoustics:
        return {}
    row = {"dB/m": f"{round(acoustics['attenuation_db_per_m'], 3) + 0:.3f}"}
    if acoustics["passive"] is not None:
        row["material"] = "passive" if acoustics["passive"] else "active"
    for key, value in acoustics.items():
        if isinstance(value, complex) and key != "wavenumber":
            row[key.replace("_", " ")] = show_complex(value, 4)
    return row | ({"note": "cut-off"} if acoustics["cut_off"] else {})


def aligned(rows: Sequence[Mapping[str, str]]) -> str:
    columns = list({key: None for row in rows for key in row})
    lines = [columns, *([row.get(key, "") for key in columns] for row in rows)]
    widths = [max(len(line[index]) for line in lines) for index in range(len(columns))]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
