"""What `sweep` returns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from branchpoint.digits import counted, show_complex, show_supported, show_values
from branchpoint.problem.expression import EIGENVALUE
from branchpoint.results import documents
from branchpoint.results.archive import write_archive
from branchpoint.results.files import write_for
from branchpoint.results.tables import Column, ShownAsTable, as_text, show_cost, wrapped
from branchpoint.runtime.parallel import Comm

EXCEPTIONAL, CROSSING, AVOIDED = "exceptional point", "crossing", "avoided crossing"
_DIGITS = 7
# A table in a terminal shows at most so many values, and a remark so many meetings.
_MOST_ROWS, _MOST_MEETINGS = 25, 6


@dataclass(frozen=True, kw_only=True)
class Meeting:
    """A place on a path at which branches meet another eigenvalue, or nearly do.

    Attributes
    ----------
    kind
        "exceptional point", "crossing" or "avoided crossing".
    parameters, eigenvalue
        Where it is.
    columns
        The branches that take part, counted from 0. The other eigenvalue may be one that was not followed.
    gap
        How near an avoided crossing's eigenvalues come, to about a third. Of the others, the least gap that could have
        been seen.
    """

    kind: str
    parameters: Mapping[str, complex]
    eigenvalue: complex
    columns: tuple[int, ...]
    gap: float


@dataclass(frozen=True, kw_only=True)
class VectorBlock:
    """Some of a sweep's vectors, as `basis @ coordinates`. `rows` and `columns` give their values and branches."""

    rows: np.ndarray
    columns: np.ndarray
    basis: np.ndarray
    coordinates: np.ndarray


@dataclass(frozen=True)
class BranchVectors:
    """The vectors of a sweep. Item i has the shape (unknowns, branches), and is computed when it is asked for.

    The `factors` turn each branch's vectors so that its first one is real and positive where it is largest.
    """

    blocks: Sequence[VectorBlock]
    factors: np.ndarray
    count: int
    unknowns: int

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.__getitem__, range(self.count))

    def __getitem__(self, index: int) -> np.ndarray:
        vectors = self.transported(range(self.count)[index])
        with np.errstate(invalid="ignore"):
            return vectors / np.abs(vectors).max(axis=0)

    def transported(self, row: int) -> np.ndarray:
        """Return the vectors at one value, with the lengths that parallel transport gives them."""
        vectors = np.full((self.unknowns, len(self.factors)), complex(np.nan, np.nan))
        for block in self.blocks:
            if (is_own := block.rows == row).any():
                vectors[:, block.columns[is_own]] = block.basis @ block.coordinates[:, is_own]
        return vectors * self.factors


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sweep(ShownAsTable):
    """What `sweep` returns. It is the same on every rank.

    Each array has a row i for each value, and a column j for each branch. It is NaN where a branch was not followed. In
    the examples here, `duct_sweep` is the result of the example of `sweep`.

    Attributes
    ----------
    parameters
        The values of each input along the path.
    modes
        The number that each branch has as a mode at the first value.
    eigenvalues, errors
        The eigenvalues, and their estimated absolute errors. With `accuracy`, those include the mesh's.
    backward_errors
        The backward error of each mode on the full operator.
    rates
        For each input, the partial derivative of the eigenvalues in it. It is NaN at an exceptional point.
    wavenumbers
        Of a guide: the axial wavenumbers β, in 1/m. Otherwise None.
    group_velocity
        Of a guide that is swept in frequency: 1/(d Re β/dω), in m/s, and NaN for a wave that only decays. Otherwise
        None.
    petermann
        The Petermann factor, which is infinite at an exceptional point. It is NaN unless L = A − λM, with M a multiple
        of a Hermitian, positive semidefinite matrix.
    vectors
        `vectors[i]` has a column for each branch, whose largest modulus is 1. Its phase is continuous along the path,
        by parallel transport. Any Lagrange multipliers are zero.
    permutation, geometric_phase
        On a closed path: the column at whose first value each column ends, or None if that mode was not followed; and
        the phase, in radians, that its vector gains by the time that the branch has come back to itself. The phase is
        complex if the vector's length changes too. On an open path both are None.
    meetings
        The exceptional points, the crossings and the narrow avoided crossings on the path, in its order. Each has its
        `kind`, `parameters`, `eigenvalue` and `gap`, and the `columns` of its branches.
    discretisation_error
        With `accuracy`: the largest relative error that the mesh leaves. It is None if that is not known.
    complete, notes
        Whether every branch was followed to the last value; and whatever makes a label or a number doubtful.
    unknowns, factorizations, timings, inputs, versions
        The size of the problem, the work, the times in seconds, what was asked for, and the software that computed it.

    Examples
    --------
    >>> duct_sweep.eigenvalues.shape, duct_sweep.vectors[0].shape, duct_sweep.complete
    ((3, 2), (201, 2), True)
    """

    parameters: Mapping[str, np.ndarray] = field(metadata={"since": 4})
    modes: tuple[int, ...]
    eigenvalues: np.ndarray
    errors: np.ndarray
    backward_errors: np.ndarray
    rates: Mapping[str, np.ndarray]
    wavenumbers: np.ndarray | None
    group_velocity: np.ndarray | None
    petermann: np.ndarray
    vectors: BranchVectors
    permutation: list[int | None] | None
    geometric_phase: np.ndarray | None
    meetings: Sequence[Meeting]
    discretisation_error: float | None = None
    complete: bool
    notes: Sequence[str]
    unknowns: int = 0
    factorizations: int = 0
    timings: Mapping[str, float] = field(default_factory=dict)
    inputs: Mapping[str, Any] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)
    _units: Mapping[str, str] = field(default_factory=dict)
    _unknown: str = EIGENVALUE
    _comm: Comm | None = field(default=None, metadata={"transient": True})

    def to_dict(self) -> dict[str, Any]:
        """Return the document that `--json` prints. It has all but the vectors.

        Returns
        -------
        dict
            Plain values, in which a complex number is [re, im], and NaN is None.

        Examples
        --------
        >>> duct_sweep.to_dict()["parameters"]
        {'frequency': [200.0, 300.0, 400.0]}
        """
        keys = ["parameters", "modes", "eigenvalues", "errors", "backward_errors", "rates", "wavenumbers"]
        keys += ["group_velocity", "petermann", "permutation", "geometric_phase", "meetings", "discretisation_error"]
        keys += ["complete", "notes", "unknowns", "factorizations", "timings"]
        return documents.plain({"format_version": documents.JSON_VERSION, **{key: getattr(self, key) for key in keys}})

    def __repr__(self) -> str:
        values, branches = self.eigenvalues.shape
        return f"<Sweep of {counted(branches, 'mode')} over {counted(values, 'value')} of {', '.join(self.parameters)}>"

    def __str__(self) -> str:
        """The table that the command line prints."""
        count = len(self.eigenvalues)
        rows = np.unique(np.linspace(0, count - 1, _MOST_ROWS).round().astype(int))
        cut = [f"These are {len(rows)} of the {count} values. A CSV file has them all."] if len(rows) < count else []
        cost = show_cost(self.unknowns, self.factorizations, self.timings)
        remarks = [*cut, *remarks_on_sweep(self), *self.notes, cost]
        return f"{as_text(sweep_columns(self, rows))}\n\n{wrapped(remarks)}"

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the whole sweep, with its vectors, for `load`. Collective.

        Parameters
        ----------
        path
            The file, by convention with the suffix .npz.
        overwrite
            Whether to replace a file that exists.

        Examples
        --------
        >>> duct_sweep.save("sweep.npz")
        >>> bp.load("sweep.npz").modes
        (1, 2)
        """
        write_for(self, path, overwrite, lambda file: write_archive(file, self, SWEEP_RECORDS))

    def to_csv(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write a table with one row for each value and branch. Collective.

        Parameters
        ----------
        path
            The file.
        overwrite
            Whether to replace a file that exists.

        Examples
        --------
        >>> duct_sweep.to_csv("sweep.csv")
        >>> Path("sweep.csv").read_text().split(",")[:3]
        ['frequency', 'mode', 'eigenvalue_re']
        """
        write_for(self, path, overwrite, partial(documents.write_csv, rows=sweep_rows(self)))


def units_of_sweep(sweep: Sweep) -> Mapping[str, str]:
    return sweep._units


def unknown_of(sweep: Sweep) -> str:
    """Return the name of what the eigenvalues are: "lam", or the parameter that was solved for in its place."""
    return sweep._unknown


def sweep_rows(sweep: Sweep) -> list[dict[str, Any]]:
    """Return a row for each value and branch, as a CSV file has them."""
    arrays = {"eigenvalue": sweep.eigenvalues, "error": sweep.errors}
    arrays |= {f"d_eigenvalue_d_{key}": rates for key, rates in sweep.rates.items()}
    optional = {"wavenumber": sweep.wavenumbers, "group_velocity": sweep.group_velocity, "petermann": sweep.petermann}
    arrays |= {key: each for key, each in optional.items() if each is not None and not np.isnan(each).all()}
    rows = []
    for row, column in np.ndindex(sweep.eigenvalues.shape):
        own = {"mode": sweep.modes[column], **{key: each[row, column].item() for key, each in arrays.items()}}
        given = {f"input_{key}" if key in own else key: each[row].item() for key, each in sweep.parameters.items()}
        cells = documents.flat({**given, **own})
        rows.append({key: "" if np.isnan(value) else value for key, value in cells.items()})
    return rows


def sweep_columns(sweep: Sweep, rows: np.ndarray) -> list[Column]:
    """Return the table of these values: the inputs, and then each branch's eigenvalues."""
    units = units_of_sweep(sweep)
    columns = [
        Column(key, [show_complex(value, 6) for value in values[rows]], units.get(key, ""))
        for key, values in sweep.parameters.items()
    ]
    for mode, values, errors in zip(sweep.modes, sweep.eigenvalues[rows].T, sweep.errors[rows].T, strict=True):
        cells = [show_supported(value, error, _DIGITS) for value, error in zip(values, errors, strict=True)]
        columns.append(Column(f"mode {mode}", cells, units.get(unknown_of(sweep), "")))
    return columns


def named_modes(modes: Sequence[int], columns: Sequence[int]) -> str:
    """Such as "mode 3" or "modes 1, 2 and 4", for the branches in these columns."""
    *others, last = (str(modes[column]) for column in columns)
    return f"modes {', '.join(others)} and {last}" if others else f"mode {last}"


def remarks_on_sweep(sweep: Sweep) -> list[str]:
    """Return what the table's columns are, where the branches cross, and how a closed path ends."""
    what = "the eigenvalue" if unknown_of(sweep) == EIGENVALUE else f"the {unknown_of(sweep)}"
    remarks = [f"Each column follows {what} of one mode, which is numbered at the first value."]
    for kind in (CROSSING, AVOIDED):
        places = [
            f"{named_modes(sweep.modes, each.columns)} at {show_values(each.parameters)}"
            + (f", by {each.gap:.1g}" if kind == AVOIDED else "")
            for each in sweep.meetings
            if each.kind == kind
        ]
        more = f"; and {len(places) - _MOST_MEETINGS} more" if places[_MOST_MEETINGS:] else ""
        remarks += [f"{kind.capitalize()}s: {'; '.join(places[:_MOST_MEETINGS])}{more}."] if places else []
    if sweep.permutation is not None and sweep.geometric_phase is not None:
        ends = ["another" if each is None else str(sweep.modes[each]) for each in sweep.permutation]
        moves = ", ".join(f"{mode} → {end}" for mode, end in zip(sweep.modes, ends, strict=True))
        phases = ", ".join(show_supported(each, 1e-5, 5) for each in sweep.geometric_phase)
        remarks.append(f"The path is closed. The modes go {moves}. Their geometric phases are {phases}.")
    if sweep.discretisation_error is not None:
        remarks.append(f"The mesh leaves a relative error of at most {sweep.discretisation_error:.1e}.")
    return remarks


# The tags and the fields of these records are the file format: see docs/results.md before renaming any.
SWEEP_RECORDS: dict[str, type] = {
    "sweep": Sweep,
    "meeting": Meeting,
    "branch_vectors": BranchVectors,
    "vector_block": VectorBlock,
}
