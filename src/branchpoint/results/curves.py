"""What `trace` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from branchpoint.digits import counted, show_complex, show_values
from branchpoint.results import documents
from branchpoint.results.archive import write_archive
from branchpoint.results.files import write_for
from branchpoint.results.point import ExceptionalPoint
from branchpoint.results.result import RESULT_RECORDS
from branchpoint.results.tables import Column, ShownAsTable, as_text, show_cost, wrapped
from branchpoint.runtime.parallel import Comm


@dataclass(frozen=True, kw_only=True, eq=False)
class Curve:
    """One curve of exceptional points, as verified points in their order.

    Attributes
    ----------
    parameters
        The real values of each of the two parameters, by name.
    eigenvalues
        The merged eigenvalue at each point.
    multiplicities
        How many eigenvalues merge there. That is one more at a cusp.
    errors
        The estimated relative error of each point, across the curve.
    closed
        Whether the curve is a loop. Its first point is not repeated at the end.

    Examples
    --------
    >>> circle = traced.curves[0]
    >>> set(circle.multiplicities.tolist()), list(circle.parameters)
    ({2}, ['a', 'b'])
    """

    parameters: Mapping[str, np.ndarray]
    eigenvalues: np.ndarray
    multiplicities: np.ndarray
    errors: np.ndarray
    closed: bool
    _sides: np.ndarray = field(repr=False)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Curves(ShownAsTable):
    """What `trace` returns. It is the same on every rank.

    In the examples here, `traced` is the result of the example of `trace`.

    Attributes
    ----------
    bounds
        The interval of each parameter.
    curves
        Each `Curve`. Two that have different eigenvalues may lie on the same parameters.
    triple_points
        The cusps, at which a third eigenvalue joins, each as a verified `ExceptionalPoint` without its vectors.
    notes
        How the curves were sought, and where any was given up.
    unknowns, factorizations, timings, inputs, versions
        The size of the problem, the work, the times in seconds, what was asked for, and the software that computed it.

    Examples
    --------
    >>> len(traced.curves), traced.triple_points
    (1, [])
    """

    bounds: Mapping[str, tuple[float, float]] = field(metadata={"since": 4})
    curves: list[Curve]
    triple_points: list[ExceptionalPoint]
    notes: Sequence[str]
    unknowns: int = 0
    factorizations: int = 0
    timings: Mapping[str, float] = field(default_factory=dict)
    inputs: Mapping[str, Any] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)
    _units: Mapping[str, str] = field(default_factory=dict)
    _comm: Comm | None = field(default=None, metadata={"transient": True})

    def to_dict(self) -> dict[str, Any]:
        """Return the document that `--json` prints.

        Returns
        -------
        dict
            Plain values, in which a complex number is [re, im].

        Examples
        --------
        >>> traced.to_dict()["curves"][0]["closed"]
        True
        """
        keys = ["bounds", "notes", "unknowns", "factorizations", "timings"]
        curves = [{key: own for key, own in vars(each).items() if not key.startswith("_")} for each in self.curves]
        points = {"curves": curves, "triple_points": list(map(documents.point_document, self.triple_points))}
        own = {key: getattr(self, key) for key in keys}
        return documents.plain({"format_version": documents.JSON_VERSION, **own, **points})

    def __repr__(self) -> str:
        return f"<{counted(len(self.curves), 'curve')} of exceptional points in {' and '.join(self.bounds)}>"

    def __str__(self) -> str:
        """The table that the command line prints."""
        cost = show_cost(self.unknowns, self.factorizations, self.timings)
        table = f"{as_text(curve_columns(self))}\n\n" if self.curves else ""
        return table + wrapped([*remarks_on_curves(self), *self.notes, cost])

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the curves, for `load`. Collective.

        Parameters
        ----------
        path
            The file, by convention with the suffix .npz.
        overwrite
            Whether to replace a file that exists.

        Examples
        --------
        >>> traced.save("curves.npz")
        >>> bp.load("curves.npz").curves[0].closed
        True
        """
        write_for(self, path, overwrite, lambda file: write_archive(file, self, CURVES_RECORDS))

    def to_csv(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write a table with one row for each point of each curve. Collective.

        Parameters
        ----------
        path
            The file.
        overwrite
            Whether to replace a file that exists.

        Examples
        --------
        >>> traced.to_csv("curves.csv")
        >>> Path("curves.csv").read_text().split(",")[:4]
        ['curve', 'closed', 'a', 'b']
        """
        write_for(self, path, overwrite, partial(documents.write_csv, rows=curve_rows(self)))


def complex_sides(curve: Curve) -> np.ndarray:
    """Return at each point the unit normal, in shares of the bounds, along which the squared gap becomes negative.

    It is zero at a cusp, and where the squared gap is not real.
    """
    return curve._sides


def units_of_curves(traced: Curves) -> Mapping[str, str]:
    return traced._units


def curve_rows(traced: Curves) -> list[dict[str, Any]]:
    """Return a row for each point, as a CSV file has them."""
    rows = []
    for number, curve in enumerate(traced.curves, 1):
        arrays = {"eigenvalue": curve.eigenvalues, "multiplicity": curve.multiplicities, "error": curve.errors}
        for index in range(len(curve.eigenvalues)):
            first = {"curve": number, "closed": curve.closed}
            own = {key: each[index].item() for key, each in arrays.items()}
            given = {
                f"input_{key}" if key in first | own else key: each[index].item()
                for key, each in curve.parameters.items()
            }
            rows.append(documents.flat({**first, **given, **own}))
    return rows


def curve_columns(traced: Curves) -> list[Column]:
    """Return a table with the extent of each curve."""
    curves = traced.curves

    def extent(values: np.ndarray) -> str:
        noise = 1e-8 * np.abs(values).max()
        ends = (0.0 if abs(end) <= noise else end for end in (values.min(), values.max()))
        return " to ".join(dict.fromkeys(show_complex(end, 5) for end in ends))

    columns = [
        Column("curve", [str(number) for number in range(1, len(curves) + 1)]),
        Column("points", [str(len(each.eigenvalues)) for each in curves]),
        Column("closed", ["yes" if each.closed else "no" for each in curves]),
        Column("merging", [str(each.multiplicities.min()) for each in curves]),
    ]
    for key in traced.bounds:
        columns.append(Column(key, [extent(each.parameters[key]) for each in curves], traced._units.get(key, "")))
    return columns


def remarks_on_curves(traced: Curves) -> list[str]:
    places = [show_values(each.parameters) for each in traced.triple_points]
    return [f"The curves have cusps, which are triple points, at {'; '.join(places)}."] if places else []


# The tags and the fields of these records are the file format: see docs/results.md before renaming any.
CURVES_RECORDS: dict[str, type] = {**RESULT_RECORDS, "curves": Curves, "curve": Curve}
