"""A wall's measured impedance against frequency, from the columns of a table."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from branchpoint.acoustics.impedance_columns import impedance_columns
from branchpoint.acoustics.spreadsheet import read_sheet
from branchpoint.errors import InputError, brief, match_keys, warn

_KEYS = ("file", "convention", "normalised", "columns")
_CONVENTIONS = 'convention = "exp(+iwt)", as most instruments have it, or "exp(-iwt)"'
# In Pa·s/m, a wall's impedance is hundreds; as a multiple of ρc, a few.
_LOOKS_NORMALISED = 40


@dataclass(frozen=True)
class ImpedanceTable:
    """The `frequencies` rise, and the `impedances` have time as exp(−iωt)."""

    frequencies: np.ndarray
    impedances: np.ndarray
    is_normalised: bool
    caveats: tuple[str, ...]

    def warn(self) -> None:
        for caveat in self.caveats:
            warn(caveat)


def read_table(given: Mapping[str, Any], label: str) -> ImpedanceTable:
    keys = match_keys(given, _KEYS, f"key of {label}", {"normalized": "normalised"})
    if not isinstance(keys.get("file"), str | Path):
        raise InputError(f'{label} needs the name of a CSV file, as in file = "liner.csv".')
    is_conjugate = _is_conjugate(keys.get("convention"), label)
    path = Path(keys["file"])
    columns = impedance_columns(read_sheet(path), keys.get("columns"), path)
    every = columns.frequencies
    frequencies, values = _in_order(every, columns.impedances, path)
    values = values.conj() if is_conjugate else values
    is_normalised = keys.get("normalised")
    if not isinstance(is_normalised, bool | None):
        raise InputError(
            f"{label}.normalised = {brief(is_normalised)} is neither true nor false. Give one, with no quotes."
        )
    if is_normalised and columns.has_unit:
        raise InputError(f"The titles in '{path}' give the impedance a unit. Remove {label}.normalised = true.")
    if columns.has_unit:
        is_normalised = False
    is_small = bool(np.median(np.abs(values)) < _LOOKS_NORMALISED)
    caveats = []
    if is_normalised is None and is_small:
        raise InputError(
            f"The impedances in '{path}' look like multiples of ρc. Give {label} normalised = true, or false."
        )
    if bool(is_normalised) != is_small:
        caveats.append(f"The impedances in '{path}' look {'' if is_small else 'not '}normalised. Check `normalised`.")
    if values[0].imag < 0 < np.median(np.diff(values.imag)):
        caveats.append(f"The reactance in '{path}' runs the other way than a liner's does. Check its `convention`.")
    if len(gaps := np.setdiff1d(every[(every > frequencies[0]) & (every < frequencies[-1])], frequencies)):
        caveats.append(
            f"'{path}' has no impedance at {gaps[0]:g} Hz. Those rows are ignored, and the impedance is interpolated "
            "across them."
        )
    if (values.real < 0).any():
        caveats.append(
            f"'{path}' has a negative resistance at {frequencies[values.real < 0][0]:g} Hz, which would make the wall "
            "a source of sound."
        )
    return ImpedanceTable(frequencies, values, bool(is_normalised), tuple(caveats))


def _is_conjugate(convention: object, label: str) -> bool:
    if convention is None:
        raise InputError(f"{label} does not state the table's time convention. Add {_CONVENTIONS}.")
    text = re.sub(r"[\s*(){}^·]", "", str(convention).lower().replace("−", "-"))
    if not (found := re.fullmatch(r"(?:exp|e)?([+-]?)[ij](?:w|ω|omega)t", text)):
        raise InputError(f"{label}.convention = {brief(convention)} cannot be read. Give {_CONVENTIONS}.")
    return found[1] != "-"


def _in_order(frequencies: np.ndarray, values: np.ndarray, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Instruments write a row for 0 Hz, and gaps where they measured nothing."""
    is_usable = np.isfinite(frequencies + values) & (frequencies != 0)
    rows = np.unique(np.stack([frequencies, values], axis=1)[is_usable], axis=0)
    frequencies, values = rows[:, 0].real, rows[:, 1]
    if len(rows) < 2 or frequencies[0] < 0:
        raise InputError(f"'{path}' needs an impedance at two or more positive frequencies. Check its columns.")
    if len(twice := frequencies[1:][np.diff(frequencies) == 0]):
        raise InputError(f"'{path}' has two impedances at {twice[0]:g} Hz. Keep one measurement in the file.")
    return frequencies, values
