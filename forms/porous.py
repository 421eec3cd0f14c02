"""Porous materials as equivalent fluids."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from branchpoint.errors import match_name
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
from branchpoint.forms.materials import Air, Foam, jca
from branchpoint.problem.expression import ONE, Expression, name, sqrt
from branchpoint.problem.ranges import Range

type PorousInput = Foam | Mapping[str, Any]

_JCA = ("porosity", "tortuosity", "resistivity", "viscous_length", "thermal_length")
LAWS = {
    "delany-bazley": ("resistivity",),
    "miki": ("resistivity",),
    "jca": _JCA,
    "jcal": (*_JCA, "thermal_permeability"),
}
LIMP = "frame_density"
# Both empirical laws were fitted to the same measurements, which span this range of their variable.
_FITTED = 0.01, 1.0


@dataclass(frozen=True)
class Porous:
    kind: str
    inputs: Mapping[str, float]

    @classmethod
    def read(cls, given: PorousInput, label: str) -> "Porous":
        kind, rest = split_kind(dataclasses.asdict(given) if isinstance(given, Foam) else given, label)
        kind = match_name(kind or "jca", LAWS, f"kind of {label}")
        return cls(kind, read_inputs(rest, LAWS[kind], [LIMP], label))

    def formulas(self, prefix: str, air: Air) -> Formulas:
        """Its inputs, with `porous_density` and `porous_bulk_modulus`, which include the porosity."""
        inputs = {key: name(prefix + key) for key in self.inputs}
        frame, ranges = inputs.pop(LIMP, None), []
        if self.kind.startswith("jca"):
            density, modulus = jca(OMEGA, DENSITY, SPEED, air, sqrt, **inputs)
        else:
            density, modulus, fitted = _empirical(self.kind, inputs["resistivity"], prefix + "resistivity")
            ranges.append(fitted)
        if frame is not None:  # Panneton's limp frame
            total = frame + inputs.get("porosity", ONE) * DENSITY
            density = (total * density - DENSITY**2) / (total + density - 2 * DENSITY)
        keys = f"{prefix}porous_density", f"{prefix}porous_bulk_modulus"
        return as_parameters(self.inputs, prefix) | Formulas(
            dict(zip(keys, (density, modulus), strict=True)),
            tuple(ranges),
            (-1j * name(keys[0]), 1j * name(keys[1])),
        )


def _empirical(kind: str, resistivity: Expression, label: str) -> tuple[Expression, Expression, Range]:
    if kind == "miki":
        x, variable = FREQUENCY / resistivity, f"frequency/{label}"
        impedance, index = 1 + (0.0699 + 0.107j) * x**-0.632, 1 + (0.109 + 0.160j) * x**-0.618
    else:
        x, variable = DENSITY * FREQUENCY / resistivity, f"density·frequency/{label}"
        impedance = 1 + 0.0571 * x**-0.754 + 0.087j * x**-0.732
        index = 1 + 0.0978 * x**-0.7 + 0.189j * x**-0.595
    complaint = (
        f"{variable} reaches {{}}, outside the range from {_FITTED[0]:g} to {_FITTED[1]:g} to which the {kind.title()} "
        "law was fitted. The material is extrapolated there; JCA has no such limit."
    )
    return DENSITY * impedance * index, DENSITY * SPEED**2 * impedance / index, Range(x, *_FITTED, complaint, False)


def prefixes_of(labels: Iterable[str]) -> list[str]:
    """What the parameters of each porous group of a mesh start with: nothing, if there is only one."""
    words = [re.sub(r"\W+", "_", label.strip().lower()) for label in labels]
    return (
        [f"{word}_" if word.isidentifier() else f"group_{word}_" for word in words]
        if len(words) > 1
        else [""] * len(words)
    )
