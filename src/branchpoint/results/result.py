"""What every search returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from branchpoint.errors import InputError
from branchpoint.parallel import Comm
from branchpoint.problem.analytic import AnalyticWeights
from branchpoint.problem.canvas import Patch, ToFunctions
from branchpoint.problem.clearing import Singularity
from branchpoint.problem.polynomial import PolynomialWeights
from branchpoint.problem.spectrum import FlowGuide, Spectrum, Waveguide
from branchpoint.reduced.model import SmallModel
from branchpoint.results import documents, shapes
from branchpoint.results.archive import write_archive
from branchpoint.results.files import write_for
from branchpoint.results.point import ExceptionalPoint, PairSeries, Rates, Rejection, Tile
from branchpoint.results.surrogate import Surrogate
from branchpoint.series.approximants import Pade, PairFunction, Puiseux, Taylor

if TYPE_CHECKING:
    from dolfinx.fem import Function


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The same on every rank, and independent of the problem, which may be destroyed."""

    exceptional_points: list[ExceptionalPoint] = field(default_factory=list)
    crossings: list[ExceptionalPoint] = field(default_factory=list)
    rejected: list[Rejection] = field(default_factory=list)
    complete: bool | None = None
    tiles: list[Tile] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    reach: float | None = None
    next_start: Mapping[str, complex] | None = None
    pairs: list[PairSeries] = field(default_factory=list)
    model: Surrogate | None = None
    tracked: str | None = None
    unknowns: int = 0
    factorizations: int = 0
    timings: Mapping[str, float] = field(default_factory=dict)
    inputs: Mapping[str, Any] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)
    singularities: list[Singularity] | None = field(default=None, metadata={"since": 3})
    _free: tuple[str, ...] = ()
    _series: Mapping[str, Taylor] = field(default_factory=dict)
    _spectrum: Spectrum = field(default_factory=Spectrum)
    _patches: tuple[Patch, ...] = ()
    _comm: Comm | None = field(default=None, metadata={"transient": True})
    _to_functions: ToFunctions | None = field(default=None, metadata={"transient": True})

    @property
    def unresolved(self) -> list[Tile]:
        return [tile for tile in self.tiles if tile.reason]

    def taylor(self, mode: int) -> Taylor:
        """The series of one mode about the start."""
        if str(mode) not in self._series:
            raise InputError(
                f"This result has no series for mode {mode} (it has: {', '.join(self._series) or 'none'}). "
                "Series come from a search with a `start` in one parameter, for modes that are simple there."
            )
        return self._series[str(mode)]

    def pade(self, mode: int) -> Pade:
        return self.taylor(mode).pade()

    def pair(self, first: int, second: int) -> PairFunction:
        """(g ± √h)/2 for two modes, about the start."""
        for series in self.pairs:
            if set(series.modes) == {first, second}:
                return series.function
        known = ", ".join(str(series.modes) for series in self.pairs) or "none"
        raise InputError(f"This result has no series for modes {first} and {second}. It has: {known}.")

    def functions(self, vector: np.ndarray) -> "list[Function]":
        """One of the points' vectors as DOLFINx functions, on the mesh that `accuracy` chose. Collective."""
        if self._to_functions is None:
            raise InputError(
                "Only a new result of a search with `accuracy` holds a mesh. Use the problem's `functions` instead."
            )
        return self._to_functions(vector)

    def to_dict(self) -> dict[str, Any]:
        """The document that `--json` prints."""
        return {
            "format_version": documents.JSON_VERSION,
            "unknowns": self.unknowns,
            "exceptional_points": [documents.point_document(point) for point in self.exceptional_points],
            "crossings": [documents.point_document(point) for point in self.crossings],
            **documents.plain(
                {
                    "complete": self.complete,
                    "factorizations": self.factorizations,
                    "timings": self.timings,
                    "rejected": self.rejected,
                    "unresolved": self.unresolved,
                    "pairs": [{"modes": pair.modes, "root_radius": pair.root_radius} for pair in self.pairs],
                    "reach": self.reach,
                    "next_start": self.next_start,
                    "notes": self.notes,
                    "singularities": self.singularities or [],
                }
            ),
        }

    def __repr__(self) -> str:
        return f"<Result: {len(self.exceptional_points)} exceptional points, {len(self.crossings)} crossings>"

    def __str__(self) -> str:
        """The table that the command line prints."""
        parts = [] if self.exceptional_points else ["No exceptional point was found."]
        for title, points in (("Exceptional points", self.exceptional_points), ("Crossings", self.crossings)):
            if points:
                parts.append(f"{title}\n{documents.aligned(documents.display_rows(points))}")
        if rates := documents.rate_rows(self.exceptional_points):
            parts.append(f"Sensitivities\n{documents.aligned(rates)}")
        parts.append("\n".join(remarks(self)))
        return "\n\n".join(parts)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write everything needed to plot and evaluate again, for `load`. Collective.

        No file holds a Python function that had to be sampled, so the small model of such a problem is left out.
        """
        is_sampled = self.model and any(formula.is_sampled for formula in self.model.small.weights.formulas)
        kept = replace(self, model=None) if is_sampled else self
        write_for(self, path, overwrite, lambda file: write_archive(file, kept, RESULT_RECORDS))

    def to_csv(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write one row for each point. Collective."""
        write_for(self, path, overwrite, lambda file: documents.write_csv(file, point_rows(self)))

    def to_vtu(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the mode shapes, the Jordan vectors and any Bloch pressure, for ParaView. Collective."""
        named = {f"point_{n}": point for n, point in enumerate(self.exceptional_points, 1)}
        named |= {f"crossing_{n}": point for n, point in enumerate(self.crossings, 1)}
        shapes.require_shapes(self._patches, list(named.values()))
        write_for(self, path, overwrite, lambda file: shapes.write_vtu(file, self._patches, named, self._spectrum))


@dataclass(frozen=True)
class Context:
    """What the package keeps with a result, beside its public fields: the names of the free parameters, how modes are
    described, the mesh for drawing, and who writes its files."""

    free: tuple[str, ...]
    spectrum: Spectrum
    patches: tuple[Patch, ...]
    comm: Comm | None
    to_functions: ToFunctions | None = None


def context_of(result: Result) -> Context:
    return Context(result._free, result._spectrum, result._patches, result._comm, result._to_functions)


def in_context(result: Result, context: Context) -> Result:
    return replace(
        result,
        _free=context.free,
        _spectrum=context.spectrum,
        _patches=context.patches,
        _comm=context.comm,
        _to_functions=context.to_functions,
    )


def with_series(result: Result, series: Mapping[int, Taylor]) -> Result:
    """With the Taylor series of its modes, by number."""
    return replace(result, _series={str(number): each for number, each in series.items()})


def remarks(result: Result) -> list[str]:
    """The lines below the table."""
    lines = []
    for rejection in result.rejected:
        lines.append(f"Rejected a candidate at {documents.show_values(rejection.parameters)}: {rejection.reason}.")
    if result.complete is not None:
        lines.append("The list is complete." if result.complete else "The list may NOT be complete.")
    for tile in result.unresolved[:5]:
        others = "".join(f", {name} in {_box(box)}" for name, box in (tile.others or {}).items())
        lines.append(f"  Unresolved: {_box(tile)}{others}: {tile.reason}.")
    if len(result.unresolved) > 5:
        lines.append(f"  … and {len(result.unresolved) - 5} more tiles, which --json lists.")
    lines += documents.singular_remarks(result.singularities or [])
    if _lacks_accuracy(result):
        lines.append("The mesh's own error is not included. Set `accuracy` in the search, such as 1e-3, to get it.")
    plural = "" if result.factorizations == 1 else "s"
    cost = f"{result.unknowns} unknowns, {result.factorizations} factorisation{plural}"
    return [*lines, *result.notes, f"{cost}, solved in {result.timings.get('solve', 0):.2g} s."]


def _box(tile: Tile) -> str:
    re, im = (f"[{low:.6g}, {high:.6g}]" for low, high in (tile.re, tile.im))
    return f"{re} × {im}i"


def _lacks_accuracy(result: Result) -> bool:
    """Whether points on a mesh were found without it. A case file's keys may be in any letter case."""
    given = {
        (section.strip().lower(), key.strip().lower()): value
        for section, table in result.inputs.items()
        if isinstance(table, Mapping)
        for key, value in table.items()
    }
    is_meshed = str(given.get(("model", "kind"), "matrices")).strip().lower() != "matrices"
    return is_meshed and ("search", "accuracy") not in given and bool(result.exceptional_points or result.crossings)


def point_rows(result: Result) -> list[dict[str, Any]]:
    """One for each point, as a CSV file has them."""
    kinds = (("exceptional point", result.exceptional_points), ("crossing", result.crossings))
    return [documents.point_row(point, kind) for kind, points in kinds for point in points]


# The tags and the fields of these records are the file format: see docs/results.md before renaming any.
RESULT_RECORDS: dict[str, type] = {
    "result": Result,
    "point": ExceptionalPoint,
    "rejection": Rejection,
    "rates": Rates,
    "tile": Tile,
    "pair_series": PairSeries,
    "taylor": Taylor,
    "puiseux": Puiseux,
    "surrogate": Surrogate,
    "small_model": SmallModel,
    "weights": PolynomialWeights,
    "analytic_weights": AnalyticWeights,
    "singularity": Singularity,
    "spectrum": Spectrum,
    "waveguide": Waveguide,
    "flow_guide": FlowGuide,
    "patch": Patch,
}
