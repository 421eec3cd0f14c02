"""What `loss` and `design` return."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from branchpoint.parallel import Comm
from branchpoint.results import documents
from branchpoint.results.archive import write_archive
from branchpoint.results.files import write_for

PERCENTILES = ("5", "50", "95")
_FORMAT_2 = {"since": 2}
_TRANSIENT = {"transient": True}


@dataclass(frozen=True)
class Along:
    """At each of the `places` along a section, the airway's rms pressure over the source's, at one `frequency`.

    A flat or round duct also has a column of `pressures` for each place, with a row for each position `across` it.
    `airway` holds the positions at which that meets a lining.
    """

    places: np.ndarray
    levels: np.ndarray
    frequency: float = 0.0
    across: np.ndarray | None = None
    pressures: np.ndarray | None = None
    airway: tuple[float, ...] = ()


@dataclass(frozen=True)
class Optimum:
    """The impedance, over ρc, at which a wall's two least attenuated modes meet."""

    frequency: np.ndarray
    normalised_impedance: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Loss:
    """A finite section's transmission loss, and the shares of the incident power that it reflects and absorbs.

    Each array has an entry for each frequency, NaN where the source does not propagate. The same on every rank.
    """

    frequency: np.ndarray = field(metadata=_FORMAT_2)
    transmission_loss_db: np.ndarray
    reflected: np.ndarray
    absorbed: np.ndarray
    discretisation_error: np.ndarray | None = None
    percentiles_db: Mapping[str, np.ndarray] | None = None
    normalised_impedance: np.ndarray | None = None
    unknowns: int = 0
    notes: Sequence[str] = ()
    timings: Mapping[str, float] = field(default_factory=dict)
    inputs: Mapping[str, Any] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)
    _along: tuple[Along, ...] = ()
    _optimum: Optimum | None = None
    _find_optimum: Callable[[], Optimum | None] | None = field(default=None, metadata=_TRANSIENT)
    _comm: Comm | None = field(default=None, metadata=_TRANSIENT)

    @property
    def absorption_coefficient(self) -> np.ndarray | None:
        """Of the liner alone, at normal incidence."""
        if self.normalised_impedance is None:
            return None
        with np.errstate(all="ignore"):
            return np.where(
                np.isfinite(self.normalised_impedance), 1 - np.abs(1 - 2 / (self.normalised_impedance + 1)) ** 2, 0
            )

    def to_dict(self) -> dict[str, Any]:
        """The document that `--json` prints."""
        keys = ["frequency", "transmission_loss_db", "reflected", "absorbed", "discretisation_error"]
        keys += ["percentiles_db"] * bool(self.percentiles_db)
        keys += ["normalised_impedance", "absorption_coefficient", "unknowns", "timings", "notes"]
        return documents.plain({"format_version": documents.JSON_VERSION, **{key: getattr(self, key) for key in keys}})

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at {len(self.frequency)} frequencies>"

    def __str__(self) -> str:
        """The table that the command line prints."""
        return "\n\n".join([*(documents.aligned(rows) for rows in tables_of(self)), "\n".join(remarks_on(self))])

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write everything needed to plot again, for `load`. Collective."""
        write_for(
            self,
            path,
            overwrite,
            lambda file: write_archive(file, replace(self, _optimum=optimum_of(self)), LOSS_RECORDS),
        )

    def to_csv(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write one row for each frequency. Collective."""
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
    """The best `parameters` found, with their loss. `objective_db` is the band's least or mean loss."""

    parameters: Mapping[str, complex]
    objective: str
    objective_db: float
    exceptional_point: PointDesign | None

    def to_dict(self) -> dict[str, Any]:
        own = ("parameters", "objective", "objective_db", "exceptional_point")
        return super().to_dict() | documents.plain({key: getattr(self, key) for key in own})


LOSS_RECORDS: dict[str, type] = {
    "loss": Loss,
    "design": Design,
    "point_design": PointDesign,
    "along": Along,
    "optimum": Optimum,
}


def with_context[Kind: Loss](
    loss: Kind, comm: Comm | None, find_optimum: Callable[[], Optimum | None] | None = None
) -> Kind:
    """With who writes its files. The optimum costs a search, so it is found only for a picture or a file."""
    return replace(loss, _comm=comm, _find_optimum=find_optimum or loss._find_optimum)


def with_fields(loss: Loss, fields: Sequence[Along]) -> Loss:
    return replace(loss, _along=tuple(fields))


def fields_of(loss: Loss) -> tuple[Along, ...]:
    return loss._along


def optimum_of(loss: Loss) -> Optimum | None:
    return loss._optimum or (loss._find_optimum() if loss._find_optimum else None)


def loss_rows(loss: Loss) -> list[dict[str, Any]]:
    """As a CSV file has them."""
    keys = ("frequency", "transmission_loss_db", "reflected", "absorbed", "discretisation_error")
    columns = {key: getattr(loss, key) for key in (*keys, "normalised_impedance", "absorption_coefficient")}
    columns |= {f"percentile_{key}_db": values for key, values in (loss.percentiles_db or {}).items()}
    constants: dict[str, Any] = {}
    if isinstance(loss, Design):
        constants = {
            **{key: value if value.imag else value.real for key, value in loss.parameters.items()},
            "objective_db": loss.objective_db,
        }
        columns["exceptional_point_db"] = loss.exceptional_point and loss.exceptional_point.transmission_loss_db
    rows = [
        {key: values[index].item() for key, values in columns.items() if values is not None}
        for index in range(len(loss.frequency))
    ]
    return [documents.plain(documents.flat(row | constants)) for row in rows]


def _shown(value: float, layout: str) -> str:
    return format(round(value, 10) + 0.0, layout) if np.isfinite(value) else "–"


def tables_of(loss: Loss) -> list[list[dict[str, str]]]:
    columns = {"frequency (Hz)": (loss.frequency, ".6g"), "loss (dB)": (loss.transmission_loss_db, ".2f")}
    columns |= {f"{key} % (dB)": (values, ".2f") for key, values in (loss.percentiles_db or {}).items()}
    tables = []
    if isinstance(loss, Design):
        designs: dict[str, Design | PointDesign] = {"best": loss}
        if point := loss.exceptional_point:
            designs[f"exceptional point at {point.frequency:.4g} Hz"] = point
            columns["exceptional point (dB)"] = point.transmission_loss_db, ".2f"
        rows = [
            {"": key, **{title: documents.show_complex(each.parameters[key], 4) for title, each in designs.items()}}
            for key in loss.parameters
        ]
        tables.append(
            [
                *rows,
                {
                    "": f"{loss.objective} loss (dB)",
                    **{title: f"{each.objective_db:.2f}" for title, each in designs.items()},
                },
            ]
        )
    columns |= {"reflected": (loss.reflected, ".4f"), "absorbed": (loss.absorbed, ".4f")}
    rows = [
        {key: _shown(values[index], layout) for key, (values, layout) in columns.items()}
        for index in range(len(loss.frequency))
    ]
    return [*tables, rows]


def remarks_on(loss: Loss) -> list[str]:
    if loss.discretisation_error is None:
        mesh = ["The mesh's own error is not included. Set `accuracy`, such as 1e-2, to get it."]
    else:
        errors = loss.discretisation_error * np.maximum(np.abs(loss.transmission_loss_db), 1)
        mesh = [f"The mesh's error is within about {np.nanmax(errors):.0e} dB."] if np.isfinite(errors).any() else []
    return [*mesh, *loss.notes, f"{loss.unknowns} unknowns, solved in {loss.timings.get('solve', 0):.2g} s."]
