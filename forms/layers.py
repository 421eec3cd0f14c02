"""Stacks of layers, from the airway to the rigid backing: as a wall that reacts locally, or as a lining."""

import functools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from branchpoint import limits
from branchpoint.errors import InputError, match_name
from branchpoint.forms.formulas import (
    DENSITY,
    FREQUENCY,
    OMEGA,
    SPEED,
    Formulas,
    as_parameters,
    read_inputs,
    split_kind,
)
from branchpoint.forms.impedance_table import read_table
from branchpoint.forms.materials import Air
from branchpoint.forms.porous import LAWS, LIMP, Porous
from branchpoint.parallel import Comm, on_root
from branchpoint.problem.expression import EIGENVALUE, ZERO, Expression, combine, name, sqrt
from branchpoint.problem.parsing import parse_coefficient
from branchpoint.problem.ranges import Range

type StackInput = Sequence[Mapping[str, Any]] | Mapping[str, Any] | str

_KINDS = ("perforate", "resistive", "air", *LAWS, "formula", "table")
_ALIASES = {"sheet": "resistive", "resistive-sheet": "resistive"}
# A grazing flow adds this times ρc|M|/φ to a perforate's resistance, in Bauer's model of 1977.
_GRAZING = 0.3


@dataclass(frozen=True)
class Layer:
    """A sheet has an `impedance` across it, and a backing one at its face. A fluid has a `depth`, as it was given.

    Their parameters start with `prefix`.
    """

    role: Literal["sheet", "fluid", "backing"]
    prefix: str
    formulas: Formulas
    depth: float = 0.0

    def __getitem__(self, key: str) -> Expression:
        return name(self.prefix + key)


@dataclass(frozen=True)
class Stack:
    layers: tuple[Layer, ...]

    @property
    def formulas(self) -> Formulas:
        return functools.reduce(operator.or_, (layer.formulas for layer in self.layers))

    def impedance(self, trace: Expression = ZERO) -> Expression:
        """At its face, for a wave with this wavenumber along it."""
        behind: Expression | None = None
        for layer in reversed(self.layers):
            if layer.role != "fluid":
                behind = layer["impedance"] + (behind or ZERO)
                continue
            density = layer["porous_density"]
            across = sqrt(OMEGA**2 * density / layer["porous_bulk_modulus"] - trace**2)
            own, tangent = OMEGA * density / across, combine("tan", across * layer["thickness"])
            behind = (
                own * (behind - 1j * own * tangent) / (own - 1j * behind * tangent) if behind else 1j * own / tangent
            )
        assert behind
        return behind


def read_stack(given: StackInput, key: str, air: Air, comm: Comm, mach: Expression | None = None) -> Stack:
    """`key` is the model's, such as "upper_wall". `mach` is that of a flow past the first layer. Collective."""
    tables = [{"kind": "formula", "impedance": given}] if isinstance(given, str) else given
    tables = [tables] if isinstance(tables, Mapping) else tables
    if not isinstance(tables, list | tuple) or not 0 < len(tables) <= limits.LAYERS:
        raise InputError(
            f"{key} takes a list of 1 to {limits.LAYERS} layers, from the airway to the backing, such as "
            '[{ name = "wool", kind = "miki", thickness = 0.1, resistivity = 10000 }].'
        )
    layers = [_layer(table, key, index, air, comm, None if index else mach) for index, table in enumerate(tables)]
    prefixes, roles = [layer.prefix for layer in layers], [layer.role for layer in layers]
    if twice := [prefix for prefix in prefixes if prefixes.count(prefix) > 1]:
        raise InputError(f"Two layers of {key} are called '{twice[0][:-1]}'. Give each a `name` of its own.")
    if "backing" in roles and key.endswith("lining"):
        raise InputError(f"A formula or a table reacts locally, so it cannot be part of {key}. Make it a `wall`.")
    if "backing" in roles[:-1]:
        raise InputError(f"A formula or a table stands for all that lies behind it. Make it the last layer of {key}.")
    if roles[-1] == "sheet":
        raise InputError(
            f"The last layer of {key} is a sheet, which does nothing against the rigid backing. Layers run from the "
            "airway to the backing: put air or a porous layer after it."
        )
    return Stack(tuple(layers))


def _layer(given: Any, key: str, index: int, air: Air, comm: Comm, mach: Expression | None) -> Layer:
    kind, rest = split_kind(given, f"{key}[{index + 1}]")
    if kind is None:
        raise InputError(f"Layer {index + 1} of {key} has no `kind`. Choose from: {', '.join(_KINDS)}.")
    kind = match_name(_ALIASES.get(kind, kind), _KINDS, "kind of layer")
    names = [rest.pop(each) for each in list(rest) if str(each).strip().lower() == "name"]
    title = str(names[0]).strip() if names else key[: key.rfind("_") + 1] + kind.replace("-", "_")
    if not title.isidentifier() or title.lower() in ("upper", "inner"):
        raise InputError(f"{title!r} cannot name a layer. Use letters, digits and underscores, such as 'sheet_1'.")
    prefix, label = f"{title}_", f"{key}.{title}"
    if kind in ("formula", "table"):
        impedance, ranges = _formula(rest, label) if kind == "formula" else _measured(rest, label, comm)
        return Layer("backing", prefix, Formulas({f"{prefix}impedance": impedance}, ranges))
    if kind in ("perforate", "resistive"):
        inputs, impedance = (
            _perforate(rest, prefix, label, air, mach) if kind == "perforate" else _resistive(rest, prefix, label)
        )
        own = Formulas({f"{prefix}impedance": impedance}, losses=(name(f"{prefix}impedance"),))
        return Layer("sheet", prefix, as_parameters(inputs, prefix) | own)
    inputs = read_inputs(rest, ["thickness", *LAWS.get(kind, ())], [LIMP] * (kind != "air"), label)
    depth = inputs.pop("thickness")
    if kind == "air":
        fluid = Formulas({f"{prefix}porous_density": DENSITY, f"{prefix}porous_bulk_modulus": DENSITY * SPEED**2})
    else:
        fluid = Porous(kind, inputs).formulas(prefix, air)
    return Layer("fluid", prefix, as_parameters({"thickness": depth}, prefix) | fluid, depth)


def _perforate(
    given: Mapping[str, Any], prefix: str, label: str, air: Air, mach: Expression | None
) -> tuple[dict[str, float], Expression]:
    """Maa's model, with the 9 that gives the mass of 4/3 at low frequency."""
    inputs = read_inputs(given, ("thickness", "hole_diameter", "porosity"), ["grazing"], label)
    t, d, porosity = (name(prefix + key) for key in ("thickness", "hole_diameter", "porosity"))
    x = d / 2 * sqrt(OMEGA * DENSITY / air.viscosity)
    resistance = 32 * air.viscosity / d**2 * (t * sqrt(1 + x**2 / 32) + 2**0.5 / 32 * x * d)
    mass = DENSITY * (t + t / sqrt(9 + x**2 / 2) + 0.85 * d)
    if mach is not None:
        inputs.setdefault("grazing", _GRAZING)
        resistance += name(f"{prefix}grazing") * DENSITY * SPEED * sqrt(mach**2)
    return inputs, (resistance - 1j * OMEGA * mass) / porosity


def _resistive(given: Mapping[str, Any], prefix: str, label: str) -> tuple[dict[str, float], Expression]:
    return read_inputs(given, ["resistance"], [], label), name(f"{prefix}resistance")


def _formula(given: Mapping[str, Any], label: str) -> tuple[Expression, tuple[Range, ...]]:
    table = {match_name(str(key), ["impedance"], f"key of {label}"): value for key, value in given.items()}
    if not table:
        raise InputError(f'{label} lacks impedance. Add it, as in impedance = "400 + 2e5j/frequency".')
    formula = parse_coefficient(table["impedance"], f"{label}.impedance")
    if circular := sorted(
        key for key in formula.names if key == EIGENVALUE or key.endswith(("impedance", "admittance"))
    ):
        raise InputError(f"{label}.impedance cannot depend on '{circular[0]}'. Use frequency, or a name of your own.")
    return formula, ()


def _measured(given: Mapping[str, Any], label: str, comm: Comm) -> tuple[Expression, tuple[Range, ...]]:
    table = on_root(comm, lambda: read_table(given, label))
    if comm.rank == 0:
        table.warn()
    low, high = table.curve.knots[0], table.curve.knots[-1]
    complaint = (
        f"The frequency {{}} Hz lies outside the measured table of {label}, which runs from {low:g} to {high:g} Hz. "
        "Keep within its range, or measure further."
    )
    impedance = combine(table.curve, FREQUENCY)
    return impedance * DENSITY * SPEED if table.is_normalised else impedance, (Range(FREQUENCY, low, high, complaint),)
