"""The parameters that a material or a liner brings to a model, as formulas in its own inputs and in the air's."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from branchpoint.errors import InputError, match_name, warn
from branchpoint.problem.definition import Definition
from branchpoint.problem.expression import Expression, name, number
from branchpoint.problem.parsing import parse_real
from branchpoint.problem.ranges import Range

FREQUENCY, DENSITY, SPEED = name("frequency"), name("density"), name("sound_speed")
OMEGA = 2 * math.pi * FREQUENCY

_MAY_VANISH = ("grazing",)


@dataclass(frozen=True)
class Formulas:
    """The material is passive where none of the `losses` has a negative real part."""

    defaults: Mapping[str, Expression] = field(default_factory=dict)
    ranges: tuple[Range, ...] = ()
    losses: tuple[Expression, ...] = ()

    def __or__(self, other: "Formulas") -> "Formulas":
        for key in sorted(self.defaults.keys() & other.defaults.keys()):
            if self.defaults[key] != other.defaults[key]:
                raise InputError(f"Two layers give '{key}' different values. Give each a `name` of its own.")
        return Formulas(
            {**self.defaults, **other.defaults},
            tuple(dict.fromkeys(self.ranges + other.ranges)),
            self.losses + other.losses,
        )

    def added_to(self, definition: Definition) -> Definition:
        return replace(definition, defaults={**definition.defaults, **self.defaults}, ranges=self.ranges)

    def value(self, formula: Expression, values: Mapping[str, Any]) -> Any:
        """`values` hold the air and the frequency, and override any other parameter."""
        while pending := (formula.names - values.keys()) & self.defaults.keys():
            formula = formula.substitute({key: self.defaults[key] for key in pending})
        if missing := sorted(formula.names - values.keys()):
            raise InputError(f"The parameter '{missing[0]}' has no value. Write a number in its place.")
        return formula.evaluate(values)

    def warn_of_laws(self, values: Mapping[str, Any], *, is_final: bool = False) -> None:
        """Only values that are final can be refused: a search or a band may yet replace a model's own."""
        for each in self.ranges:
            if is_final or not each.is_strict:
                for doubt in replace(each, formula=name("value")).doubts({"value": self.value(each.formula, values)}):
                    warn(doubt)


def read_inputs(
    given: Mapping[str, Any], required: Collection[str], optional: Collection[str], label: str
) -> dict[str, float]:
    """A table of positive numbers."""
    known = [*required, *optional]
    table = {match_name(str(key), known, f"key of {label}"): value for key, value in given.items()}
    if len(table) < len(given):
        raise InputError(f"A key of {label} stands twice, in different letter case. Keep one.")
    if missing := [key for key in required if key not in table]:
        raise InputError(f"{label} lacks {', '.join(missing)}. Add {'them' if missing[1:] else 'it'}.")
    inputs = {key: parse_real(value, f"{label}.{key}") for key, value in table.items()}
    for key, value in inputs.items():
        for each in _ranges(key, number(value), f"{label}.{key}"):
            each.doubts({})
    return inputs


def _ranges(key: str, formula: Expression, label: str) -> list[Range]:
    low, sign = (-1e-300, "is negative") if key in _MAY_VANISH else (0, "is not a positive number")
    ranges = [Range(formula, low, math.inf, f"{label} = {{}} {sign}. Give a value above zero, in SI units.")]
    if key == "porosity":
        ranges.append(Range(formula, 0, 1, f"{label} = {{}} exceeds 1. Give a fraction, not a percentage."))
    return ranges


def as_parameters(inputs: Mapping[str, float], prefix: str) -> Formulas:
    return Formulas(
        {prefix + key: number(value) for key, value in inputs.items()},
        tuple(each for key in inputs for each in _ranges(key, name(prefix + key), prefix + key)),
    )


def split_kind(given: Any, label: str) -> tuple[str | None, dict[str, Any]]:
    """A table's `kind`, in a standard spelling, and the rest of it."""
    if not isinstance(given, Mapping):
        raise InputError(f'{label} = {given!r} is not a table. Give one like {{ kind = "miki", resistivity = 10000 }}.')
    rest = {key: value for key, value in given.items() if str(key).strip().lower() != "kind"}
    kinds = [str(value) for key, value in given.items() if key not in rest]
    return "-".join(kinds[0].lower().replace("_", " ").replace("–", " ").split()) if kinds else None, rest
