"""Air, and porous materials in the Johnson–Champoux–Allard model."""

import cmath
import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from branchpoint import limits
from branchpoint.errors import InputError, match_name

_BULK_MODULUS = 1.4 * 101_325  # γ times the standard pressure


@dataclass(frozen=True, kw_only=True)
class Air:
    """Give `sound_speed` or `bulk_modulus`, not both. The other three matter only inside a foam."""

    density: float = 1.213
    sound_speed: float | None = None
    bulk_modulus: float | None = None
    viscosity: float = 1.839e-5
    heat_capacity_ratio: float = 1.4
    prandtl_number: float = 0.71

    def __post_init__(self) -> None:
        _require_positive(self, "air")
        if self.sound_speed and self.bulk_modulus:
            raise InputError("The air has both sound_speed and bulk_modulus, and each fixes the other. Keep one.")

    @property
    def speed(self) -> float:
        return self.sound_speed or math.sqrt((self.bulk_modulus or _BULK_MODULUS) / self.density)


type AirInput = Air | Mapping[str, float] | None


@dataclass(frozen=True, kw_only=True)
class Foam:
    """A rigid-framed porous material."""

    porosity: float
    tortuosity: float
    resistivity: float
    viscous_length: float
    thermal_length: float

    def __post_init__(self) -> None:
        _require_positive(self, "foam")
        if self.porosity > 1:
            raise InputError(f"foam.porosity = {self.porosity:g} exceeds 1. Give a fraction, not a percentage.")

    def equivalent_fluid(self, frequency: float, air: Air | None = None) -> tuple[complex, complex]:
        """The density and the bulk modulus, both with the porosity included."""
        air = air or Air()
        return jca(2 * math.pi * frequency, air.density, air.speed, air, cmath.sqrt, **dataclasses.asdict(self))


def jca(
    omega: Any,
    density: Any,
    sound_speed: Any,
    air: Air,
    sqrt: Callable[[Any], Any],
    *,
    porosity: Any,
    tortuosity: Any,
    resistivity: Any,
    viscous_length: Any,
    thermal_length: Any,
    thermal_permeability: Any = None,
) -> tuple[Any, Any]:
    """The equivalent density and bulk modulus, from numbers or formulas. A `thermal_permeability` makes it JCAL."""
    eta, gamma = air.viscosity, air.heat_capacity_ratio
    viscous = omega * density * tortuosity / (resistivity * porosity)
    shape = 4 * eta * tortuosity / (resistivity * porosity * viscous_length**2)
    rho = density * tortuosity / porosity * (1 + 1j * sqrt(1 - 1j * shape * viscous) / viscous)
    of_tubes = porosity * thermal_length**2 / 8
    permeability = of_tubes if thermal_permeability is None else thermal_permeability
    thermal = omega * density * air.prandtl_number * permeability / (porosity * eta)
    shape = 0.5 if thermal_permeability is None else 0.5 * permeability / of_tubes
    relaxation = 1 + 1j * sqrt(1 - 1j * shape * thermal) / thermal
    bulk = density * sound_speed**2 / porosity / (gamma - (gamma - 1) / relaxation)
    return rho, bulk


def duct_air(air: AirInput) -> Air:
    """The ducts default to the paper's air for its duct."""
    if isinstance(air, Air):
        return air
    given = record(Air, air, "air")
    named = {key.lower() for key in air or {}}
    defaults = {} if named & {"sound_speed", "bulk_modulus"} else {"sound_speed": 340.0}
    return dataclasses.replace(given, **defaults, density=given.density if "density" in named else 1.2)


def _require_positive(material: Any, label: str) -> None:
    for key, value in dataclasses.asdict(material).items():
        if value is not None:
            limits.positive(f"{label}.{key}", value)


def record[Record](kind: type[Record], given: Record | Mapping[str, Any] | None, label: str) -> Record:
    """A dataclass from an instance of it, or from a mapping of its fields."""
    if isinstance(given, kind):
        return given
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    if not isinstance(given, Mapping | None):
        raise InputError(f"{label} = {given!r} is not a table. Give one with the keys {', '.join(fields)}.")
    values = {match_name(key, fields, f"key of {label}"): value for key, value in (given or {}).items()}
    missing = [key for key, field in fields.items() if field.default is dataclasses.MISSING and key not in values]
    if missing:
        raise InputError(f"{label} lacks {', '.join(missing)}. Add {'them' if missing[1:] else 'it'}.")
    return kind(**values)
