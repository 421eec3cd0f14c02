"""A flat or round duct as it was asked for: its walls, its flow, and the pieces of its cross-section."""

import functools
import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from branchpoint.errors import InputError
from branchpoint.forms.formulas import OMEGA, SPEED, Formulas
from branchpoint.forms.layers import Layer, Stack, StackInput, read_stack
from branchpoint.forms.materials import Air
from branchpoint.geometries.line import shares, with_corners
from branchpoint.parallel import Comm
from branchpoint.problem.expression import ZERO, Expression, name, number
from branchpoint.problem.parsing import Number, parse_complex

MACH = name("mach")
# On the mesh, a sheet is a gap of this share of the airway.
_GAP = 1e-7
_LEAST_IN_A_LAYER = 4


@dataclass(frozen=True)
class Side:
    """One boundary of the airway. Its parameters start with `prefix`; one that has a prefix is rigid by default."""

    prefix: str
    formulas: Formulas
    is_lined: bool
    lining: Stack | None = None

    @classmethod
    def read(
        cls,
        prefix: str,
        impedance: Number | None,
        wall: StackInput | None,
        lining: StackInput | None,
        *,
        air: Air,
        comm: Comm,
        has_flow: bool = False,
    ) -> "Side":
        keys = {f"{prefix}impedance": impedance, f"{prefix}wall": wall, f"{prefix}lining": lining}
        if len(given := [f"`{key}`" for key, value in keys.items() if value is not None]) > 1:
            raise InputError(f"{given[0]} and {given[1]} both describe the same liner. Keep one.")
        key, mach = f"{prefix}impedance", MACH if has_flow else None
        if lining is not None:
            stack = read_stack(lining, f"{prefix}lining", air, comm, mach)
            return cls(prefix, stack.formulas, True, stack)
        formulas = Formulas({f"{prefix}admittance": 1 / name(key)}, losses=(name(f"{prefix}admittance"),))
        if wall is not None:
            stack = read_stack(wall, f"{prefix}wall", air, comm, mach)
            own = stack.formulas
            formulas |= Formulas({**own.defaults, key: stack.impedance()}, own.ranges)
        elif impedance is not None or prefix:
            formulas |= Formulas({key: number(math.inf if impedance is None else parse_complex(impedance, key))})
        return cls(prefix, formulas, bool(given) or not prefix)

    @property
    def facing(self) -> Expression:
        """Its impedance at normal incidence."""
        return self.lining.impedance() if self.lining else 1 / name(f"{self.prefix}admittance")


@dataclass(frozen=True)
class Piece:
    """The airway, or a fluid `layer`. It runs between `ends` on the mesh, and between `places` in truth."""

    layer: Layer | None
    ends: tuple[float, float]
    places: tuple[Expression, Expression]

    @property
    def stretch(self) -> Expression:
        """Of the mesh, which lets the dimensions vary."""
        return (self.places[1] - self.places[0]) / (self.ends[1] - self.ends[0])


@dataclass(frozen=True)
class Joint:
    """Two places on the mesh, the airway's side first, between which the unknown jumps into the piece `behind`.

    Sheets of this `impedance` stand there. With none, a uniform flow slips over a bare lining.
    """

    impedance: Expression
    front: float
    back: float
    place: Expression
    faces_airway: bool
    behind: Piece


@dataclass(frozen=True)
class Parts:
    """The pieces in rising order, and the joints between those that do not touch."""

    pieces: list[Piece]
    joints: list[Joint]


@dataclass(frozen=True, kw_only=True)
class Channel:
    """A round duct has an azimuthal `order`.

    The lower side is None on the axis. `inputs` holds the values of the duct's own parameters.
    """

    air: Air
    inputs: Mapping[str, float]
    airway: Piece
    sides: tuple[Side | None, Side]
    order: int | None = None

    @property
    def has_flow(self) -> bool:
        return "mach" in self.inputs

    @property
    def is_sheared(self) -> bool:
        return "boundary_layer" in self.inputs

    @property
    def width(self) -> float:
        return self.airway.ends[1] - self.airway.ends[0]

    @functools.cached_property
    def formulas(self) -> Formulas:
        own = Formulas({key: number(value) for key, value in self.inputs.items()})
        return functools.reduce(operator.or_, (side.formulas for side in self.sides if side), own)

    @functools.cached_property
    def parts(self) -> Parts:
        pieces, joints = [self.airway], []
        for side, end, place, sign in zip(self.sides, self.airway.ends, self.airway.places, (-1, 1), strict=True):
            layers, faces_airway = side.lining.layers if side and side.lining else (), True
            sheets, is_slipping = ZERO, self.has_flow and not self.is_sheared
            for layer in layers:
                if layer.role == "sheet":
                    sheets += layer["impedance"]
                    continue
                front, is_jump = end, sheets != ZERO or faces_airway and is_slipping
                back = front + sign * _GAP * self.width * is_jump
                end, start, place = back + sign * layer.depth, place, place + sign * layer["thickness"]
                pieces.append(
                    Piece(layer, (back, end), (start, place)) if sign > 0 else Piece(layer, (end, back), (place, start))
                )
                joints += [Joint(sheets, front, back, start, faces_airway, pieces[-1])] * is_jump
                sheets, faces_airway = ZERO, False
        return Parts(sorted(pieces, key=lambda piece: piece.ends), joints)

    def without_shear(self) -> "Channel":
        return replace(self, inputs={key: value for key, value in self.inputs.items() if key != "boundary_layer"})

    def _boundary_layers(self) -> tuple[float, float]:
        lower, upper = (self.inputs.get("boundary_layer", 0) / self.width * bool(s and s.is_lined) for s in self.sides)
        return lower, upper

    def nodes(self, elements: int) -> list[np.ndarray]:
        """For modes: `elements` in the airway, and in a layer as many for its depth, within reason."""

        def of(piece: Piece) -> np.ndarray:
            if not piece.layer:
                return shares(elements, self._boundary_layers())
            least = max(_LEAST_IN_A_LAYER, elements // 4)
            return shares(int(np.clip(elements * piece.layer.depth / self.width, least, max(least, elements))))

        return [np.interp(of(piece), [0, 1], piece.ends) for piece in self.parts.pieces]

    def graded_nodes(self, level: int, values: Mapping[str, Any]) -> list[np.ndarray]:
        """For a finite section, at degree 4: about an element to half a wave, and small ones at the airway's edges."""
        nodes, pieces = [], self.parts.pieces
        for index, piece in enumerate(pieces):
            layer, layers = piece.layer, self._boundary_layers() if piece is self.airway else (0.0, 0.0)
            slowness = (layer["porous_density"] / layer["porous_bulk_modulus"]) ** 0.5 if layer else 1 / SPEED
            phase = np.abs(self.formulas.value(OMEGA * slowness * (piece.places[1] - piece.places[0]), values)).max()
            phase /= 1 - np.abs(self.formulas.value(MACH, values)).max() ** 2 if self.has_flow and not layer else 1
            count = math.ceil(
                1.35**level * (0.5 + phase / 5 + 2 * np.count_nonzero(layers) + (self.order or 0) ** 0.5 / 2)
            )
            if piece is self.airway:
                is_corner = [bool(side and side.is_lined) for side in self.sides]
            else:
                is_corner = [
                    self.airway in pieces[max(index - 1, 0) : index],
                    self.airway in pieces[index + 1 : index + 2],
                ]
            first, last = (
                each * (level // 2 if thickness else level + 1)
                for each, thickness in zip(is_corner, layers, strict=True)
            )
            nodes.append(np.interp(with_corners(shares(count, layers), (first, last)), [0, 1], piece.ends))
        return nodes
