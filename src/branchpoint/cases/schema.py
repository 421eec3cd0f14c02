"""The keys of a case file. Ranges are checked by the Python interface, which case files only feed."""

import functools
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo, model_validator

from branchpoint.errors import InputError, brief, match_keys, match_name
from branchpoint.problem.parsing import parse_complex, parse_real

# The tables of a model whose entries are parameters.
DOTTED = ("air", "inclusion", "dimensions")


def _whole(value: Any, info: ValidationInfo) -> int:
    number = parse_real(value, str(info.field_name))
    if not number.is_integer():
        raise InputError(f"{info.field_name} = {brief(value)} is not a whole number. Give one.")
    return int(number)


def _with_dotted_keys(given: Any) -> Any:
    """TOML reads `air.temperature = …` as a table within the table. This gives the dotted key back."""
    if not isinstance(given, Mapping):
        return given
    table: dict[str, Any] = {}
    for key, value in given.items():
        is_dotted = key.lower() in DOTTED and isinstance(value, Mapping) and not value.keys() & {"re", "im"}
        own = {f"{key}.{inner}": item for inner, item in value.items()} if is_dotted else {key: value}
        if twice := table.keys() & own.keys():
            raise InputError(f"The key '{min(twice)}' stands twice, with quotes and without. Keep one.")
        table |= own
    return table


Real = Annotated[float, BeforeValidator(lambda value, info: parse_real(value, info.field_name))]
Complex = Annotated[complex, BeforeValidator(lambda value, info: parse_complex(value, info.field_name))]
Whole = Annotated[int, BeforeValidator(_whole)]
Named = dict[str, Any]
ByParameter = Annotated[Named, BeforeValidator(_with_dotted_keys)]
Group = Annotated[str, BeforeValidator(lambda value: str(value) if isinstance(value, int) else value)]


class Table(BaseModel):
    """Keys match in any letter case; an unknown one is answered with the nearest known."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        known = [field.alias or key for key, field in cls.model_fields.items()]
        return match_keys(given, known, "key")


class Air(Table):
    density: Real | None = None
    sound_speed: Real | None = None
    bulk_modulus: Real | None = None
    viscosity: Real | None = None
    heat_capacity_ratio: Real | None = None
    prandtl_number: Real | None = None
    temperature: Real | None = None
    pressure: Real | None = None


class Inclusion(Table):
    outer_radius: Real
    wall: Real
    height: Real
    centre_height: Real
    opening: str | None = None


class Model(Table):
    kind: str
    parameters: ByParameter = {}


class Acoustic(Model):
    frequency: Real
    air: Air | None = None
    degree: Whole | None = None


class Duct(Acoustic):
    impedance: Complex | None = None
    wall: Any = None


class LinedDuct(Duct):
    height: Real
    lining: Any = None
    upper_impedance: Complex | None = None
    upper_wall: Any = None
    upper_lining: Any = None
    elements: Whole | None = None


class FlowDuct(LinedDuct):
    mach: Real
    boundary_layer: Real | None = None
    profile: Any = None


class CircularDuct(Duct):
    radius: Real
    azimuthal_order: Whole | None = None
    lining: Any = None
    inner_radius: Real | None = None
    inner_impedance: Complex | None = None
    inner_wall: Any = None
    inner_lining: Any = None
    mach: Real | None = None
    boundary_layer: Real | None = None
    profile: Any = None
    elements: Whole | None = None


class RectangularDuct(Duct):
    width: Real
    height: Real
    lining: Any = None
    lined: Any = None
    elements: Whole | None = None


class DuctSection(Duct):
    mesh: str
    facets: str | None = None
    mesh_unit: str | None = None
    mesh_name: str | None = None
    dimensions: Named | None = None
    lined: (
        Annotated[list[Group], BeforeValidator(lambda value: value if isinstance(value, list) else [value])] | None
    ) = None
    foams: dict[str, Named] | None = None


class BlochCell(Acoustic):
    foam: Named | None = None
    period: Real | None = None
    air_height: Real | None = None
    porous_height: Real | None = None
    inclusion: Inclusion | None = None
    mesh_size: Real | None = None
    mesh: str | None = None
    mesh_unit: str | None = None
    mesh_name: str | None = None
    dimensions: Named | None = None
    air_group: Group | None = None
    foams: dict[str, Named] | None = None
    periodic_axes: list[str] | None = None
    direction: list[Real] | None = None
    porous_density: Complex | None = None
    porous_bulk_modulus: Complex | None = None


class Term(Table):
    matrix: str
    coefficient: Any
    variable: Group | None = None
    precision: str | None = None
    transpose: bool = False
    adjoint: bool = False


class Matrices(Model):
    terms: list[Term]


class Forms(Model):
    file: str
    arguments: Named = {}


MODELS: dict[str, type[Model]] = {
    "lined-duct": LinedDuct,
    "flow-duct": FlowDuct,
    "circular-duct": CircularDuct,
    "rectangular-duct": RectangularDuct,
    "duct-section": DuctSection,
    "bloch-cell": BlochCell,
    "matrices": Matrices,
    "forms": Forms,
}


class Search(Table):
    start: ByParameter | None = None
    region: ByParameter | None = None
    bounds: ByParameter | None = None
    eigenvalues: Named | None = None
    method: str | None = None
    modes: Whole | None = None
    pair: list[Whole] | None = None
    multiplicity: Whole | None = None
    order: Whole | None = None
    terms: Whole | None = None
    direction: Named | None = None
    tolerance: Real | None = None
    accuracy: Real | None = None
    time_limit: Real | None = None
    max_factorizations: Whole | None = None
    sensitivity: Any = None


class SweepOptions(Table):
    """The keys of [sweep] beside its inputs."""

    count: Whole | None = None
    modes: list[Whole] | None = None
    direction: str | None = None
    unknown: str | None = None
    eigenvalues: Named | None = None
    accuracy: Real | None = None
    time_limit: Real | None = None


class Loss(Table):
    length: Real | None = None
    cells: Whole | None = None
    segments: Any = None
    ends: str | None = None
    frequency: Any = None
    source: Any = None
    level: Real | None = None
    bands: str | None = None
    spectrum: Any = None
    weighting: str | None = None
    scatter: ByParameter | None = None
    accuracy: Real | None = None
    time_limit: Real | None = None


class Design(Table):
    bounds: ByParameter | None = None
    region: ByParameter | None = None
    objective: str | None = None
    target: Any = None
    minimise: str | None = None
    constraints: Any = None
    percentile: Real | None = None
    scatter: ByParameter | None = None
    accuracy: Real | None = None
    time_limit: Real | None = None


class Sections(Table):
    model: Named
    search: Search = Field(default_factory=Search)
    track: Named = {}
    sweep: Named = {}
    loss: Loss | None = None
    design: Design | None = None
    petsc: Named = {}


class Study(Table):
    case: str | None = None
    run: str | None = None
    grid: Named = {}
    cases: list[Named] = []
    convergence: str | None = None
    ranks_per_case: Whole = 1
    output: str | None = None
    time_limit: Real | None = None


def validated[Kind: Table](kind: type[Kind], given: Any, where: str) -> Kind:
    """The first fault becomes the message: unknown keys before missing ones, which they usually explain."""
    try:
        return kind.model_validate(given)
    except ValidationError as errors:
        error = errors.errors()[0]
        path = functools.reduce(
            lambda text, part: f"{text}[{part + 1}]" if isinstance(part, int) else f"{text}.{part}", error["loc"], where
        ).lstrip(".")
        cause = error.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            raise InputError(f"In {path or 'the case file'}: {cause}") from None
        if error["type"] == "missing":
            raise InputError(f"The key {path} is missing. Add it; `branchpoint example` writes whole cases.") from None
        expected = "Input should be a table" if error["type"] in ("model_type", "dict_type") else error["msg"]
        raise InputError(f"{path} = {error['input']!r} is of the wrong type. {expected}.") from None


def read_model(given: Named) -> Model:
    kind = next((value for key, value in given.items() if key.strip().lower() == "kind"), None)
    if kind is None:
        raise InputError(f"The key model.kind is missing. Choose from: {', '.join(MODELS)}.")
    name = match_name(str(kind).strip().replace("_", "-").replace(" ", "-"), MODELS, "kind")
    return validated(MODELS[name], given, "model").model_copy(update={"kind": name})
