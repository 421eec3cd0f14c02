"""What every search returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from branchpoint.acoustics.flow_guide import FlowGuide
from branchpoint.acoustics.units import units_of
from branchpoint.acoustics.waveguide import Waveguide
from branchpoint.arguments import as_path
from branchpoint.digits import counted, show_values
from branchpoint.errors import InputError, brief
from branchpoint.problem.analytic import AnalyticWeights
from branchpoint.problem.fields import NodalField, Span, ToFunctions
from branchpoint.problem.polynomial import PolynomialWeights
from branchpoint.problem.punctured_domain import Singularity
from branchpoint.problem.spectrum import Spectrum
from branchpoint.reduced.model import ReducedModel
from branchpoint.results import cad, documents, shapes
from branchpoint.results.archive import write_archive
from branchpoint.results.files import write_for
from branchpoint.results.inputs import is_built_in, kind_in, table_in
from branchpoint.results.point import (
    ON_A_CURVE,
    TRACK_ENDED,
    ExceptionalPoint,
    PairSeries,
    Rates,
    Rejection,
    Tile,
    Tolerance,
)
from branchpoint.results.point_tables import (
    ON_TOLERANCES,
    points_as_text,
    rate_columns,
    rejection_line,
    singular_remarks,
    slowest_remarks,
    tolerance_columns,
)
from branchpoint.results.surrogate import Surrogate
from branchpoint.results.tables import ShownAsTable, as_text, show_cost, wrapped
from branchpoint.runtime.parallel import Comm
from branchpoint.series.approximants import Pade, PairFunction, Puiseux, Taylor

if TYPE_CHECKING:
    from dolfinx.fem import Function

_LISTED_TILES = 5


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(ShownAsTable):
    """What `locate` and `track` return. It is the same on every rank, and outlives its problem.

    In the examples here, `duct_result` is the result of the example of `forms.lined_duct`.

    Attributes
    ----------
    exceptional_points, crossings
        The verified multiple eigenvalues that are defective, and those that are not.
    rejected
        The candidates that did not become points, each with its reason.
    complete, tiles, singularities
        Of a region search: whether its count and its list agree, its rectangles, and the poles and cuts that it
        avoided.
    notes
        What a reader of the points should know, in sentences.
    reach, next_start, pairs
        Of a search from a start: how far its series see, where to start next, and the paper's g and h for each pair.
    model
        The reduced model, which gives the eigenvalues near the points cheaply.
    tracked
        The name of the input that `track` varied.
    unknowns, factorizations, timings
        The size of the problem, and the cost of the search. Times are in seconds.
    inputs, versions
        What was asked for, and the software that computed it.

    Examples
    --------
    >>> [point.modes for point in duct_result.exceptional_points]
    [(1, 2)]
    """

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
    _patches: tuple[NodalField, ...] = ()
    _span: Span | None = field(default=None, metadata={"since": 3})
    _comm: Comm | None = field(default=None, metadata={"transient": True})
    _to_functions: ToFunctions | None = field(default=None, metadata={"transient": True})

    @property
    def unresolved(self) -> list[Tile]:
        """The tiles of a region search in which a point may be missing."""
        return [tile for tile in self.tiles if tile.reason]

    def taylor(self, mode: int) -> Taylor:
        """Return the Taylor series of one mode about the start.

        Parameters
        ----------
        mode
            The mode's number at the start.

        Returns
        -------
        Taylor
            A function of the parameter, with an `error` estimate.

        Examples
        --------
        >>> duct_result.taylor(1).centre
        (500+400j)
        """
        if str(mode) not in self._series:
            raise InputError(
                f"This result has no series for mode {brief(mode)} (it has: {', '.join(self._series) or 'none'}). "
                "Series come from a search with a `start` in one parameter, for modes that are simple there."
            )
        return self._series[str(mode)]

    def pade(self, mode: int) -> Pade:
        """Return the Padé approximant of one mode about the start.

        Parameters
        ----------
        mode
            The mode's number at the start.

        Returns
        -------
        Pade
            A function of the parameter, with an `error` estimate.

        Examples
        --------
        >>> bool(np.isclose(duct_result.pade(1)(510 + 400j), duct_result.taylor(1)(510 + 400j)))
        True
        """
        return self.taylor(mode).pade()

    def pair(self, first: int, second: int) -> PairFunction:
        """Return the eigenvalues (g ± √h)/2 of two modes, as series about the start. They hold through their
        exceptional point.

        Parameters
        ----------
        first, second
            The modes' numbers at the start.

        Returns
        -------
        PairFunction
            A function of the parameter that gives both eigenvalues, with an `error` estimate.

        Examples
        --------
        >>> duct_result.pair(1, 2)(450 + 360j).shape
        (2,)
        """
        for series in self.pairs:
            if sorted(map(str, series.modes)) == sorted(map(str, (first, second))):
                return series.function
        known = ", ".join(str(series.modes) for series in self.pairs) or "none"
        raise InputError(f"This result has no series for modes {brief(first)} and {brief(second)}. It has: {known}.")

    def functions(self, vector: np.ndarray) -> "list[Function]":
        """Convert a point's vector to DOLFINx functions, on the mesh that `accuracy` chose. Collective.

        Parameters
        ----------
        vector
            One of a point's vectors.

        Returns
        -------
        list of dolfinx.fem.Function
            One function for each of the problem's spaces.

        Examples
        --------
        >>> duct = bp.forms.lined_duct(frequency=200, height=1.0)
        >>> result = bp.locate(duct, {"impedance": 500 + 400j}, pair=(1, 2), accuracy=1e-4)
        >>> len(result.functions(result.exceptional_points[0].eigenvector))
        1
        """
        if self._to_functions is None:
            raise InputError(
                "Only a new result of a search with `accuracy` holds a mesh. Use the problem's `functions` instead."
            )
        return self._to_functions(vector)

    def to_dict(self) -> dict[str, Any]:
        """Return the document that `--json` prints.

        Returns
        -------
        dict
            Plain values, in which a complex number is [re, im].

        Examples
        --------
        >>> duct_result.to_dict()["exceptional_points"][0]["multiplicity"]
        2
        """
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
        return described(self)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write everything that is needed to plot and evaluate the result again, for `load`. Collective.

        No file can hold a Python function that had to be sampled, so the reduced model of such a problem is left out.

        Parameters
        ----------
        path
            The file, by convention with the suffix .npz.
        overwrite
            Whether to replace a file that exists.

        Examples
        --------
        >>> duct_result.save("duct.npz")
        >>> len(bp.load("duct.npz").exceptional_points)
        1
        """
        is_sampled = self.model and any(formula.is_sampled for formula in self.model.small.weights.formulas)
        kept = replace(self, model=None) if is_sampled else self
        write_for(self, path, overwrite, lambda file: write_archive(file, kept, RESULT_RECORDS))

    def to_csv(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write a table with one row for each point. Collective.

        Parameters
        ----------
        path
            The file.
        overwrite
            Whether to replace a file that exists.

        Examples
        --------
        >>> duct_result.to_csv("points.csv")
        >>> Path("points.csv").read_text().split(",")[:3]
        ['kind', 'impedance_re', 'impedance_im']
        """
        write_for(self, path, overwrite, lambda file: documents.write_csv(file, point_rows(self)))

    def to_vtu(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the mode shapes, the Jordan vectors and any Bloch pressure, for ParaView. Collective.

        Parameters
        ----------
        path
            The file, with the suffix .vtu.
        overwrite
            Whether to replace a file that exists.

        Examples
        --------
        >>> duct_result.to_vtu("modes.vtu")
        >>> Path("modes.vtu").exists()
        True
        """
        named = {f"point_{n}": point for n, point in enumerate(self.exceptional_points, 1)}
        named |= {f"crossing_{n}": point for n, point in enumerate(self.crossings, 1)}
        shapes.require_shapes(self._patches, list(named.values()))
        write_for(self, path, overwrite, lambda file: shapes.write_vtu(file, self._patches, named, self._spectrum))

    def to_cad(self, path: str | Path, point: int = 0, *, overwrite: bool = False) -> None:
        """Write the built-in cell's inclusion at a point as a solid, in millimetres. Collective.

        Parameters
        ----------
        path
            The file. Its suffix is .step or .stp for the exact solid, or .stl for triangles.
        point
            The index of the point among the result's, from 0.
        overwrite
            Whether to replace a file that exists.

        Examples
        --------
        >>> duct_result.to_cad("cup.step")
        Traceback (most recent call last):
        branchpoint.errors.InputError: Only the built-in cell has an inclusion to write, and this model has none.
        """
        values = {**(found := chosen(self, point)).parameters, **(found.dimensions or {})}
        cad.require_real(found.parameters)
        write_for(self, path, overwrite, cad.writer_of(cad.cell_of(self.inputs, values), as_path(path)))


def chosen(result: Result, index: int) -> ExceptionalPoint:
    if not isinstance(index, int | np.integer):
        raise InputError(f"point = {brief(index)} is not the number of a point. They count from 0.")
    if not 0 <= index < len(result.exceptional_points):
        raise InputError(f"That needs point number {index + 1}, and the result has {len(result.exceptional_points)}.")
    return result.exceptional_points[index]


@dataclass(frozen=True)
class Context:
    """What the package keeps with a result, beside its public fields.

    These are the names of the free parameters, how modes are described, the mesh for drawing, and the communicator that
    writes its files. `span` is for a duct that is stretched from its mesh.
    """

    free: tuple[str, ...]
    spectrum: Spectrum
    patches: tuple[NodalField, ...]
    comm: Comm | None
    to_functions: ToFunctions | None = None
    span: Span | None = None


def context_of(result: Result) -> Context:
    return Context(result._free, result._spectrum, result._patches, result._comm, result._to_functions, result._span)


def in_context(result: Result, context: Context) -> Result:
    return replace(
        result,
        _free=context.free,
        _spectrum=context.spectrum,
        _patches=context.patches,
        _comm=context.comm,
        _to_functions=context.to_functions,
        _span=context.span,
    )


def with_series(result: Result, series: Mapping[int, Taylor]) -> Result:
    """With the Taylor series of its modes, by number."""
    return replace(result, _series={str(number): each for number, each in series.items()})


def units_in(result: Result) -> dict[str, str]:
    """Return the units by name. A file of an earlier release may lack some of a built-in model's."""
    names = [*result._free, result.tracked or ""]
    points = result.exceptional_points + result.crossings
    lengths = [
        *table_in(table_in(result.inputs, "model"), "dimensions"),
        *(k for p in points for k in p.dimensions or ()),
    ]
    own = {**units_of(names), **dict.fromkeys(lengths, "m")} if is_built_in(result.inputs) else {}
    return {**own, **result._spectrum.units}


def has_curves(result: Result) -> bool:
    """Whether a whole curve of points crosses what was searched."""
    reasons = [each.reason for each in result.rejected] + [tile.reason for tile in result.tiles]
    return ON_A_CURVE in reasons or any(point.on_curve for point in result.exceptional_points)


def headline(result: Result) -> list[str]:
    """Return one line, or none if the table of points says it all."""
    if has_curves(result):
        return ["A whole curve of exceptional points crosses the range that was searched."]
    return [] if result.exceptional_points else ["No exceptional point was found."]


def described(result: Result, *, lists_rejected: bool = False) -> str:
    parts = headline(result)
    units = units_in(result)
    for title, points in (("Exceptional points", result.exceptional_points), ("Crossings", result.crossings)):
        if points:
            parts.append(f"{title}\n{points_as_text(points, units, result.tracked)}")
    if rates := rate_columns(result.exceptional_points, units):
        parts.append(f"Sensitivities\n{as_text(rates)}")
    if tolerances := tolerance_columns(result.exceptional_points, units):
        parts.append(f"Tolerances\n{as_text(tolerances)}\n{wrapped([ON_TOLERANCES])}")
    if lists_rejected and result.rejected:
        parts.append(f"Rejected candidates\n{wrapped(map(rejection_line, result.rejected))}")
    summary = [] if lists_rejected else _on_rejected(result)
    return "\n\n".join([*parts, wrapped([*summary, *caveats_on(result), *remarks(result), cost_of(result)])])


def _on_rejected(result: Result) -> list[str]:
    """One line, or none."""
    count = len(result.rejected) - bool(end_of_track(result))
    line = (
        f"Rejected {counted(count, 'candidate')} that could not be verified; --rejected, or result.rejected, says why."
    )
    return [line] if count else []


def end_of_track(result: Result) -> Rejection | None:
    return next((each for each in result.rejected if each.reason.startswith(TRACK_ENDED)), None)


def caveats_on(result: Result) -> list[str]:
    """Return the reasons why points may be missing, as far as the result's fields tell."""
    end = end_of_track(result)
    lines = [f"Tracking stopped at {show_values(end.parameters)}: {end.reason}."] if end else []
    if result.complete is False:
        lines.append("The list may NOT be complete.")
    for tile in result.unresolved[:_LISTED_TILES]:
        others = "".join(f", {name} in {_box(box)}" for name, box in (tile.others or {}).items())
        lines.append(f"Unresolved: {_box(tile)}{others}: {tile.reason}.")
    if (more := len(result.unresolved) - _LISTED_TILES) > 0:
        lines.append(f"… and {counted(more, 'more tile')}, which --json lists.")
    return lines


def remarks(result: Result) -> list[str]:
    lines = ["The list is complete."] if result.complete else []
    lines += singular_remarks(result.singularities or [])
    lines += slowest_remarks(result.exceptional_points)
    is_refined = "accuracy" in table_in(result.inputs, "search")
    lacks_estimate = any(point.discretisation_error is None for point in result.exceptional_points + result.crossings)
    if kind_in(result.inputs) != "matrices" and not is_refined and lacks_estimate:
        lines.append("The mesh's own error is not included. Set `accuracy` in the search, such as 1e-3, to get it.")
    return [*lines, *result.notes]


def cost_of(result: Result) -> str:
    return show_cost(result.unknowns, result.factorizations, result.timings)


def _box(tile: Tile) -> str:
    re, im = (f"[{low:.6g}, {high:.6g}]" for low, high in (tile.re, tile.im))
    return f"{re} × {im}i"


def point_rows(result: Result) -> list[dict[str, Any]]:
    """Return a row for each point, as a CSV file has them."""
    kinds = (("exceptional point", result.exceptional_points), ("crossing", result.crossings))
    return [documents.point_row(point, kind) for kind, points in kinds for point in points]


# The tags and the fields of these records are the file format: see docs/results.md before renaming any.
RESULT_RECORDS: dict[str, type] = {
    "result": Result,
    "point": ExceptionalPoint,
    "rejection": Rejection,
    "rates": Rates,
    "tolerance": Tolerance,
    "tile": Tile,
    "pair_series": PairSeries,
    "taylor": Taylor,
    "puiseux": Puiseux,
    "surrogate": Surrogate,
    "small_model": ReducedModel,
    "weights": PolynomialWeights,
    "analytic_weights": AnalyticWeights,
    "singularity": Singularity,
    "spectrum": Spectrum,
    "waveguide": Waveguide,
    "flow_guide": FlowGuide,
    "patch": NodalField,
}
