"""What `loss` and `design` return."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from branchpoint.acoustics.units import units_of
from branchpoint.arguments import as_path
from branchpoint.digits import show_fixed, show_seconds, show_supported
from branchpoint.results import cad, documents
from branchpoint.results.archive import write_archive
from branchpoint.results.files import write_for
from branchpoint.results.inputs import table_in
from branchpoint.results.loss_views import AxialField, Block, Optimum, Outline
from branchpoint.results.tables import Column, ShownAsTable, as_text, wrapped
from branchpoint.runtime.parallel import Comm
from branchpoint.units import labelled

PERCENTILES = ("5", "50", "95")
# A percentile's error, as a share of the band from 5 to 95 %: that is 4 % of a standard deviation.
_OF_SAMPLING = 0.012
# Digits. A best design lies on a flat top, so more would tell a designer nothing.
_OF_A_DIMENSION = 4
_FORMAT_2 = {"since": 2}
_FORMAT_4 = {"since": 4}
_TRANSIENT = {"transient": True}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Loss(ShownAsTable):
    """What `loss` returns. It is the same on every rank.

    Each array has an entry for each frequency, which is NaN where the source does not propagate. In the examples here,
    `duct_loss` is the result of the example of `loss`.

    Attributes
    ----------
    frequency
        The frequencies, or the bands' nominal centres, in Hz.
    transmission_loss_db
        The incident over the transmitted power, in dB.
    reflected, absorbed
        Shares of the incident power. The rest is `transmitted`.
    discretisation_error
        The estimated error of the loss, relative to it or to 1 dB. It is None where none was estimated.
    percentiles_db
        With `scatter`, the loss at the percentiles "5", "50" and "95".
    normalised_impedance
        The liner's impedance at normal incidence, over ρc. It is None if several segments are lined.
    scattering, scattering_error
        For each tone, the matrix [S₁₁ S₁₂; S₂₁ S₂₂] of the N modes that propagate, shape (2N, 2N), and the estimated
        error of its entries. Amplitudes carry unit power, and their phases refer to the silencer's two ends. On
        a mesh of two or three dimensions, a matrix is None where more than ten modes propagate.
    spectrum, weighting
        The incident sound power in dB, and the weighting of its total, if those were given.
    overall_db, overall_error_db
        With a spectrum, the fall of that total, and its estimated error.
    notes
        What the error does not cover, in sentences.
    unknowns, timings, inputs, versions
        The size of the mesh, the times in seconds, what was asked for, and the software that computed it.

    Examples
    --------
    >>> duct_loss.frequency.tolist()
    [250.0, 500.0]
    """

    frequency: np.ndarray = field(metadata=_FORMAT_2)
    transmission_loss_db: np.ndarray
    reflected: np.ndarray
    absorbed: np.ndarray
    discretisation_error: np.ndarray | None = None
    percentiles_db: Mapping[str, np.ndarray] | None = None
    normalised_impedance: np.ndarray | None = None
    scattering: Sequence[np.ndarray | None] | None = field(default=None, metadata=_FORMAT_4)
    scattering_error: np.ndarray | None = field(default=None, metadata=_FORMAT_4)
    spectrum: np.ndarray | None = field(default=None, metadata=_FORMAT_4)
    weighting: str | None = field(default=None, metadata=_FORMAT_4)
    overall_db: float | None = field(default=None, metadata=_FORMAT_4)
    overall_error_db: float | None = field(default=None, metadata=_FORMAT_4)
    unknowns: int = 0
    notes: Sequence[str] = ()
    timings: Mapping[str, float] = field(default_factory=dict)
    inputs: Mapping[str, Any] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)
    _along: tuple[AxialField, ...] = ()
    _optimum: Optimum | None = None
    _outline: Outline | None = field(default=None, metadata=_FORMAT_4)
    _find_optimum: Callable[[], Optimum | None] | None = field(default=None, metadata=_TRANSIENT)
    _comm: Comm | None = field(default=None, metadata=_TRANSIENT)

    @property
    def transmitted(self) -> np.ndarray:
        """The share of the incident power that passes."""
        return 10 ** (-self.transmission_loss_db / 10)

    @property
    def absorption_coefficient(self) -> np.ndarray | None:
        """The absorption coefficient of the liner alone, at normal incidence."""
        if self.normalised_impedance is None:
            return None
        with np.errstate(all="ignore"):
            return np.where(
                np.isfinite(self.normalised_impedance), 1 - np.abs(1 - 2 / (self.normalised_impedance + 1)) ** 2, 0
            )

    def to_dict(self) -> dict[str, Any]:
        """Return the document that `--json` prints.

        Returns
        -------
        dict
            Plain values, in which NaN is None.

        Examples
        --------
        >>> duct_loss.to_dict()["frequency"]
        [250.0, 500.0]
        """
        keys = ["frequency", "transmission_loss_db", "reflected", "transmitted", "absorbed", "discretisation_error"]
        if self.percentiles_db:
            keys.append("percentiles_db")
        if self.spectrum is not None:
            keys += ["spectrum", "weighting", "overall_db", "overall_error_db"]
        if self.scattering is not None:
            keys += ["scattering", "scattering_error"]
        keys += ["normalised_impedance", "absorption_coefficient", "unknowns", "timings", "notes"]
        return documents.plain({"format_version": documents.JSON_VERSION, **{key: getattr(self, key) for key in keys}})

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at {len(self.frequency)} frequencies>"

    def __str__(self) -> str:
        """The table that the command line prints."""
        return f"{as_text(loss_columns(self))}\n\n{wrapped([*remarks_on(self), cost_of_loss(self)])}"

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write everything that is needed to plot the loss again, for `load`. Collective.

        Parameters
        ----------
        path
            The file, by convention with the suffix .npz.
        overwrite
            Whether to replace a file that exists.

        Examples
        --------
        >>> duct_loss.save("loss.npz")
        >>> bp.load("loss.npz").frequency.tolist()
        [250.0, 500.0]
        """
        write_for(
            self,
            path,
            overwrite,
            lambda file: write_archive(file, replace(self, _optimum=optimum_of(self)), LOSS_RECORDS),
        )

    def to_csv(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write a table with one row for each frequency. Collective.

        Parameters
        ----------
        path
            The file.
        overwrite
            Whether to replace a file that exists.

        Examples
        --------
        >>> duct_loss.to_csv("loss.csv")
        >>> Path("loss.csv").read_text().split(",")[:2]
        ['frequency', 'transmission_loss_db']
        """
        write_for(self, path, overwrite, partial(documents.write_csv, rows=loss_rows(self)))


@dataclass(frozen=True, kw_only=True)
class PointDesign:
    """Inputs at which two modes meet at `frequency`, and what they give over the band."""

    parameters: Mapping[str, complex]
    frequency: float
    objective_db: float
    transmission_loss_db: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Design(Loss):
    """What `design` returns: the best inputs that were found, with their `Loss`.

    In the examples here, `duct_design` is the result of the example of `design`.

    Attributes
    ----------
    parameters
        The best values of the inputs that were varied, in SI units.
    liner
        Every input of the liner to build, those that were not varied too. It is None in a file of an earlier release.
    objective, objective_db
        "least", "mean" or "overall", and that loss over the band in dB.
    percentile
        The percentile of manufacture at which the objective and the target are taken, if one was given.
    target_db, meets_target, failing
        With a target: the loss required, whether the design reaches it by more than its numerical error, and the
        frequencies at which it does not.
    minimised
        With `minimise`: that formula, and its value.
    exceptional_point
        For comparison, the best design at which two modes merge. It is None if there is none within the bounds.

    Examples
    --------
    >>> list(duct_design.parameters)
    ['wool_resistivity']
    """

    parameters: Mapping[str, complex]
    objective: str
    objective_db: float
    exceptional_point: PointDesign | None
    liner: Mapping[str, complex] | None = field(default=None, metadata=_FORMAT_4)
    percentile: float | None = field(default=None, metadata=_FORMAT_4)
    target_db: np.ndarray | float | None = field(default=None, metadata=_FORMAT_4)
    meets_target: bool | None = field(default=None, metadata=_FORMAT_4)
    failing: np.ndarray | None = field(default=None, metadata=_FORMAT_4)
    minimised: Mapping[str, float] | None = field(default=None, metadata=_FORMAT_4)

    def __str__(self) -> str:
        return f"{as_text(design_columns(self))}\n\n{super().__str__()}"

    def to_dict(self) -> dict[str, Any]:
        """Return the document that `--json` prints.

        Returns
        -------
        dict
            That of the loss, with the design's own fields.

        Examples
        --------
        >>> duct_design.to_dict()["objective"]
        'least'
        """
        own = ["parameters", "liner", "objective", "objective_db", "exceptional_point"]
        if_given = ("percentile", "target_db", "meets_target", "failing", "minimised")
        own += [key for key in if_given if getattr(self, key) is not None]
        return super().to_dict() | documents.plain({key: getattr(self, key) for key in own})

    def to_cad(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the built-in cell's inclusion as a solid, in millimetres, to print or to machine. Collective.

        Parameters
        ----------
        path
            The file. Its suffix is .step or .stp for the exact solid, or .stl for triangles.
        overwrite
            Whether to replace a file that exists.

        Examples
        --------
        >>> duct_design.to_cad("cup.step")
        Traceback (most recent call last):
        branchpoint.errors.InputError: Only the built-in cell has an inclusion to write, and this model has none.
        """
        write_for(self, path, overwrite, cad.writer_of(cad.cell_of(self.inputs, self.parameters), as_path(path)))


LOSS_RECORDS: dict[str, type] = {
    "loss": Loss,
    "design": Design,
    "point_design": PointDesign,
    "along": AxialField,
    "optimum": Optimum,
    "outline": Outline,
    "block": Block,
}


def with_context[Kind: Loss](
    loss: Kind, comm: Comm | None, find_optimum: Callable[[], Optimum | None] | None = None
) -> Kind:
    """Attach the communicator that writes its files. The optimum costs a search, so it is found only for a picture or a
    file.
    """
    return replace(loss, _comm=comm, _find_optimum=find_optimum or loss._find_optimum)


def with_fields(loss: Loss, fields: Sequence[AxialField]) -> Loss:
    return replace(loss, _along=tuple(fields))


def fields_of(loss: Loss) -> tuple[AxialField, ...]:
    return loss._along


def outline_in(loss: Loss) -> Outline | None:
    return loss._outline


def optimum_of(loss: Loss) -> Optimum | None:
    return loss._optimum or (loss._find_optimum() if loss._find_optimum else None)


def loss_rows(loss: Loss) -> list[dict[str, Any]]:
    """Return a row for each frequency, as a CSV file has them."""
    keys = ("frequency", "transmission_loss_db", "reflected", "absorbed", "discretisation_error")
    columns = {key: getattr(loss, key) for key in (*keys, "normalised_impedance", "absorption_coefficient")}
    columns |= {f"percentile_{key}_db": values for key, values in (loss.percentiles_db or {}).items()}
    constants: dict[str, Any] = {}
    if loss.spectrum is not None:
        columns["spectrum"] = loss.spectrum
        constants["overall_db"] = loss.overall_db
    if isinstance(loss, Design):
        if loss.target_db is not None:
            columns["target_db"] = np.broadcast_to(loss.target_db, loss.frequency.shape)
            constants["meets_target"] = loss.meets_target
        constants |= {
            **{key: value if value.imag else value.real for key, value in loss.parameters.items()},
            "objective_db": loss.objective_db,
            **{key: value if value.imag else value.real for key, value in (loss.liner or {}).items()},
        }
        columns["exceptional_point_db"] = loss.exceptional_point and loss.exceptional_point.transmission_loss_db
    rows = [
        {key: values[index].item() for key, values in columns.items() if values is not None}
        for index in range(len(loss.frequency))
    ]
    return [documents.plain(documents.flat(row | constants)) for row in rows]


def errors_db(loss: Loss) -> np.ndarray:
    """The estimated error at each frequency, NaN where that is not known."""
    errors = np.nan if loss.discretisation_error is None else loss.discretisation_error
    return errors * np.maximum(np.abs(loss.transmission_loss_db), 1)


def show_objective(design: Design, value: float) -> str:
    errors = errors_db(design)
    error = errors[np.argmin(design.transmission_loss_db)] if design.objective == "least" else errors.mean()
    if design.objective == "overall" and design.overall_error_db is not None:
        error = design.overall_error_db
    if design.percentile is not None and (spread := design.percentiles_db):
        error = np.fmax(error, _OF_SAMPLING * (spread["95"] - spread["5"]).min())
    return show_fixed(value, error, 2)


def units_of_liner(design: Design) -> dict[str, str]:
    names = design.liner or design.parameters
    lengths = table_in(table_in(design.inputs, "model"), "dimensions")
    return units_of(names) | {key: "m" for key in names if key.lower() in lengths}


def design_columns(design: Design) -> list[Column]:
    designs: dict[str, Design | PointDesign] = {"best": design}
    if point := design.exceptional_point:
        designs[f"exceptional point at {point.frequency:.5g} Hz"] = point
    liner = design.liner or design.parameters
    units = units_of_liner(design)
    names = [labelled(name, units.get(name)) for name in liner]
    at = "" if design.percentile is None else f" at {design.percentile:g} %"
    unit = total_unit(design) if design.objective == "overall" else "dB"
    columns = [Column("", [*names, f"{design.objective} loss{at} ({unit})"])]
    for title, each in designs.items():
        values = [show_supported(value, 0, _OF_A_DIMENSION) for value in {**liner, **each.parameters}.values()]
        columns.append(Column(title, [*values, show_objective(design, each.objective_db)]))
    return columns


def loss_columns(loss: Loss) -> list[Column]:
    def cells(values: np.ndarray, errors: np.ndarray | None, decimals: int) -> list[str]:
        errors = np.zeros(len(values)) if errors is None else errors
        return [show_fixed(value, error, decimals) for value, error in zip(values, errors, strict=True)]

    mesh = errors_db(loss)
    curves = {"loss": (loss.transmission_loss_db, mesh)}
    if spread := loss.percentiles_db:
        sampling = _OF_SAMPLING * (spread["95"] - spread["5"])
        curves |= {f"{key} %": (row, np.fmax(mesh, sampling)) for key, row in spread.items()}
    if isinstance(loss, Design) and loss.exceptional_point:
        curves["exceptional point"] = loss.exceptional_point.transmission_loss_db, mesh
    if isinstance(loss, Design) and isinstance(loss.target_db, np.ndarray):
        curves["target"] = loss.target_db, np.zeros(len(mesh))
    shares = {"reflected": loss.reflected, "absorbed": loss.absorbed}
    return [
        Column("frequency", [f"{value:.6g}" for value in loss.frequency], "Hz"),
        *(Column(title, cells(row, errors, 2), "dB") for title, (row, errors) in curves.items()),
        *(Column(title, cells(row, loss.discretisation_error, 4)) for title, row in shares.items()),
    ]


def on_mesh_errors(losses: Sequence[Loss]) -> list[str]:
    """Return one line on the numerical error, or none."""
    if any(loss.discretisation_error is None for loss in losses):
        return ["The mesh's own error is not included. Set `accuracy`, such as 1e-2, to get it."]
    errors = [error for loss in losses for error in errors_db(loss) if np.isfinite(error)]
    return [f"The numerical error is within about {max(errors):.0e} dB."] if errors else []


def total_unit(loss: Loss) -> str:
    return f"dB({loss.weighting})" if loss.weighting else "dB"


def show_overall(loss: Loss) -> str:
    assert loss.overall_db is not None
    error = np.nan if loss.overall_error_db is None else loss.overall_error_db
    return f"{show_fixed(loss.overall_db, error, 2)} {total_unit(loss)}"


def on_the_target(loss: Loss) -> list[str]:
    """Return one line on a target that is met. One that is not has a note."""
    if not isinstance(loss, Design) or not loss.meets_target:
        return []
    made = "" if loss.percentile is None else f" by {100 - loss.percentile:g} % of the silencers made"
    least = [f", with {text} = {value:.4g}" for text, value in (loss.minimised or {}).items()]
    return [f"The target is met{made}{''.join(least)}."]


def remarks_on(loss: Loss) -> list[str]:
    overall = [] if loss.overall_db is None else [f"The total sound power falls by {show_overall(loss)}."]
    return [*on_the_target(loss), *overall, *on_mesh_errors([loss]), *loss.notes]


def cost_of_loss(loss: Loss) -> str:
    return f"{loss.unknowns} unknowns, solved in {show_seconds(loss.timings.get('solve', 0))}."
