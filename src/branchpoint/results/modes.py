"""What `modes` returns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from branchpoint import limits
from branchpoint.digits import show_fixed, show_supported, show_values
from branchpoint.errors import InputError, match_name
from branchpoint.problem.expression import EIGENVALUE
from branchpoint.problem.fields import NodalField, Span
from branchpoint.problem.punctured_domain import Singularity
from branchpoint.problem.spectrum import Spectrum
from branchpoint.results import documents
from branchpoint.results.archive import write_archive
from branchpoint.results.files import write_for
from branchpoint.results.point_tables import singular_remarks
from branchpoint.results.result import RESULT_RECORDS
from branchpoint.results.tables import Column, ShownAsTable, as_text, wrapped
from branchpoint.runtime.parallel import Comm
from branchpoint.solvers.eigensolver import BACKWARD_ERROR

_FORMAT_4 = {"since": 4}
# These follow from the fields of the first release, so a study's digest leaves them out.
_DERIVED = {"since": 4, "derived": True}
_RATE_ERROR = 1e-7


@dataclass(frozen=True)
class Drawing:
    """What a picture of a mode needs: how modes are described, the mesh, and the model's inputs."""

    spectrum: Spectrum = field(metadata=_FORMAT_4)
    patches: tuple[NodalField, ...]
    span: Span | None
    inputs: Mapping[str, Any]


@dataclass(frozen=True)
class Modes(ShownAsTable):
    """The list of modes that `modes` returns. It is the same on every rank.

    Attributes
    ----------
    parameters
        The values at which the modes were computed.
    eigenvalues, vectors
        Mode n has `eigenvalues[n - 1]` and column n − 1 of `vectors`, whose largest field value is 1.
    acoustics
        For each mode of a guide, its wavenumber in 1/m and its attenuation in dB/m, among others.
    surface_modes
        The eigenvalues, in either direction, of the modes that a flow binds to a wall. They get no number.
    singularities
        The poles and cuts among the modes, beside which others may lie.
    complete, notes
        Whether an independent second pass found that no mode, and no copy of one, is missing; and if not, why.
    numbers
        The number of each mode. They count from 1, and again from 1 for a second direction.
    left_vectors
        The vectors y with yᴴL = 0 and yᴴ(−∂L/∂λ)x = 1, in columns. So for A − λM, yᴴMx = 1. Any Lagrange multipliers
        are zero in them. A defective mode has no such scale, and its largest entry is 1 instead.
    petermann
        Each mode's Petermann factor, as a `Sweep` defines it.
    rates
        For each parameter that `sensitivity` names, the derivative of each eigenvalue in it. Otherwise None.

    Examples
    --------
    >>> duct = bp.forms.lined_duct(frequency=200, height=1.0, impedance=400)
    >>> listing = bp.modes(duct, count=3)
    >>> listing.vectors.shape, listing.complete
    ((201, 3), True)
    """

    parameters: Mapping[str, complex]
    eigenvalues: np.ndarray
    vectors: np.ndarray
    acoustics: Sequence[Mapping[str, Any]]
    surface_modes: tuple[complex, ...] = ()
    singularities: tuple[Singularity, ...] = ()
    _unit: str = field(default="", repr=False)
    complete: bool = False
    notes: tuple[str, ...] = ()
    numbers: tuple[int, ...] = field(default=(), repr=False, metadata=_DERIVED)
    left_vectors: np.ndarray | None = field(default=None, repr=False, metadata=_DERIVED)
    petermann: np.ndarray | None = field(default=None, repr=False, metadata=_DERIVED)
    rates: Mapping[str, np.ndarray] | None = field(default=None, repr=False, metadata=_FORMAT_4)
    _held: Mapping[str, complex] | None = field(default=None, repr=False, metadata=_DERIVED)
    _drawing: Drawing | None = field(default=None, repr=False, metadata=_DERIVED)
    _comm: Comm | None = field(default=None, repr=False, metadata={**_DERIVED, "transient": True})

    def independent_of(self, parameter: str, tolerance: float = 1e-3) -> "Modes":
        """Keep the modes that hardly depend on a parameter. With a PML's strength, that leaves out the PML's own.

        Parameters
        ----------
        parameter
            One that `sensitivity` named.
        tolerance
            The largest modulus of p dλ/dp that a mode may have, as a share of that of λ. Here p is the parameter's
            value.

        Returns
        -------
        Modes
            Those modes, with the `numbers` that they had.

        Examples
        --------
        >>> terms = [(np.diag([1.0, 0, 3]), "1"), (np.diag([0, 2.0, 0]), "strength"), (np.eye(3), "-lam")]
        >>> listing = bp.modes(bp.from_matrices(terms), {"strength": 1}, sensitivity=["strength"])
        >>> listing.independent_of("strength").numbers
        (1, 3)
        """
        if not self.rates or not self._held:
            raise InputError(f"These modes have no rates. List them with sensitivity=[{str(parameter)!r}].")
        key = match_name(str(parameter), self.rates, "parameter that has rates")
        if not self._held[key]:
            raise InputError(f"{key} is zero, so a relative change of it moves no mode. Give it its true value.")
        changes = np.abs(self._held[key] * self.rates[key])
        kept = np.flatnonzero(~(changes > limits.positive("tolerance", tolerance) * np.abs(self.eigenvalues)))
        left_out = len(self.eigenvalues) - len(kept)
        return replace(
            self,
            eigenvalues=self.eigenvalues[kept],
            vectors=self.vectors[:, kept],
            acoustics=[self.acoustics[index] for index in kept.tolist()],
            numbers=tuple(self.numbers[index] for index in kept),
            left_vectors=None if self.left_vectors is None else self.left_vectors[:, kept],
            petermann=None if self.petermann is None else self.petermann[kept],
            rates={each: rates[kept] for each, rates in self.rates.items()},
            notes=(*self.notes, f"{left_out} of the {len(self.eigenvalues)} modes depend on {key}, and are left out."),
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the document that `--json` prints.

        Returns
        -------
        dict
            Plain values, in which a complex number is [re, im].

        Examples
        --------
        >>> duct = bp.forms.lined_duct(frequency=200, height=1.0, impedance=400)
        >>> [mode["mode"] for mode in bp.modes(duct, count=2).to_dict()["modes"]]
        [1, 2]
        """
        listed = [{**own, "rates": rates} for own, rates in zip(_described(self), _rates_by_mode(self), strict=True)]
        document = {
            "format_version": documents.JSON_VERSION,
            "unknowns": len(self.vectors),
            "parameters": self.parameters,
        }
        others = {"surface_modes": self.surface_modes, "singularities": self.singularities}
        return documents.plain({**document, "modes": listed, **others, "complete": self.complete, "notes": self.notes})

    def __str__(self) -> str:
        return f"{as_text(mode_columns(self))}\n\n{wrapped(remarks_on_modes(self))}".rstrip()

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the modes, with their vectors and their mesh, for `load`. Collective.

        Parameters
        ----------
        path
            The file, by convention with the suffix .npz.
        overwrite
            Whether to replace a file that exists.

        Examples
        --------
        >>> bp.modes(bp.forms.lined_duct(frequency=200, height=1.0, impedance=400), count=2).save("modes.npz")
        >>> bp.load("modes.npz").numbers
        (1, 2)
        """
        write_for(self, path, overwrite, lambda file: write_archive(file, self, MODES_RECORDS))

    def to_csv(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write a table with one row for each mode. Collective.

        Parameters
        ----------
        path
            The file.
        overwrite
            Whether to replace a file that exists.

        Examples
        --------
        >>> bp.modes(bp.forms.lined_duct(frequency=200, height=1.0, impedance=400), count=2).to_csv("modes.csv")
        >>> Path("modes.csv").read_text().split(",")[:2]
        ['mode', 'eigenvalue_re']
        """
        write_for(self, path, overwrite, partial(documents.write_csv, rows=mode_rows(self)))


def drawing_of(listing: Modes) -> Drawing:
    return listing._drawing or Drawing(Spectrum(units={EIGENVALUE: listing._unit}), (), None, {})


def _numbers(listing: Modes) -> Sequence[int]:
    return listing.numbers or range(1, len(listing.eigenvalues) + 1)


def _described(listing: Modes) -> list[dict[str, Any]]:
    factors = np.full(len(listing.eigenvalues), np.nan) if listing.petermann is None else listing.petermann
    each = zip(_numbers(listing), listing.eigenvalues.tolist(), listing.acoustics, factors.tolist(), strict=True)
    return [{"mode": number, "eigenvalue": value, **more, "petermann": factor} for number, value, more, factor in each]


def _rates_by_mode(listing: Modes) -> list[dict[str, complex]]:
    by_name = listing.rates or {}
    return [{key: complex(rates[index]) for key, rates in by_name.items()} for index in range(len(listing.eigenvalues))]


def mode_rows(listing: Modes) -> list[dict[str, Any]]:
    """Return a row for each mode, as a CSV file has them."""
    rows = []
    for own, rates in zip(_described(listing), _rates_by_mode(listing), strict=True):
        cells = documents.flat({**own, **{f"d_eigenvalue_d_{key}": rate for key, rate in rates.items()}})
        rows.append({key: value for key, value in cells.items() if not (isinstance(value, float) and np.isnan(value))})
    return rows


def _shown(values: Iterable[complex], digits: int, error: float = BACKWARD_ERROR) -> list[str]:
    return [show_supported(value, error * abs(value), digits) for value in values]


def mode_columns(listing: Modes) -> list[Column]:
    unit = listing._unit
    columns = [Column("mode", list(map(str, _numbers(listing))))]
    if any("direction" in each for each in listing.acoustics):
        columns.append(Column("direction", [each["direction"] for each in listing.acoustics]))
    columns.append(Column("eigenvalue", _shown(listing.eigenvalues, 10), unit))
    if any(listing.acoustics):
        wavenumbers = _shown([each["wavenumber"] for each in listing.acoustics], 7)
        columns.append(Column("wavenumber", wavenumbers, unit and "1/m"))
        columns.append(Column("dB/m", [show_fixed(each["attenuation_db_per_m"], 0, 3) for each in listing.acoustics]))
    for key, rates in (listing.rates or {}).items():
        noise = _RATE_ERROR * np.nanmax(np.abs(rates), initial=0)
        columns.append(Column(f"dλ/d {key}", [show_supported(each, noise, 5) for each in rates]))
    return columns


def remarks_on_modes(listing: Modes) -> list[str]:
    remarks = [f"These are the modes at {show_values(listing.parameters)}."] if listing.parameters else []
    if surface := ", ".join(_shown(listing.surface_modes, 7)):
        remarks.append(f"Surface modes, which get no number: {surface}")
    remarks += ["The list is complete.", *listing.notes] if listing.complete else listing.notes
    return [*remarks, *singular_remarks(listing.singularities)]


# The tags and the fields of these records are the file format: see docs/results.md before renaming any.
MODES_RECORDS: dict[str, type] = {**RESULT_RECORDS, "modes": Modes, "drawing": Drawing}
