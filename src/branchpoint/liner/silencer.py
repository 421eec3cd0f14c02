"""A silencer: lengths of a built-in model between two rigid ducts, with its source, and the inputs that may vary."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from branchpoint import limits
from branchpoint.errors import InputError, match_name, rekeyed
from branchpoint.liner.sections.discrete_segment import perforates_in_effect
from branchpoint.liner.sections.ends import EndsKind
from branchpoint.liner.sections.interface import Source
from branchpoint.liner.segments import MOST_CELLS, Segment, naming, read_segments
from branchpoint.problem.definition import Definition, DuctDescription
from branchpoint.problem.expression import ZERO, Expression, name
from branchpoint.problem.parsing import parse_real
from branchpoint.problem.problem import Problem, definition_of, refinement_of
from branchpoint.problem.ranges import Severity
from branchpoint.problem.spectrum import Values
from branchpoint.runtime.stack import MPI
from branchpoint.units import IN_MILLIMETRES

# The inputs that are no part of the liner. The power in the rigid ducts has no meaning unless all are real.
SURROUNDINGS = (
    *("frequency", "height", "width", "radius", "inner_radius", "air_height", "mach", "boundary_layer"),
    *("density", "sound_speed", "temperature", "pressure", "viscosity"),
)
_OF_THE_GAS = ("bulk_modulus", "heat_capacity_ratio", "prandtl_number")
# Stands for a segment's length among its parameters. No formula can have this name.
LENGTH = "the length"
# A segment that is more metres long than this was given in millimetres.
_LONGEST = 50.0
# In dB re 20 µPa. The troughs of a louder wave would reach a vacuum.
_LOUDEST = 190.0


class Place(NamedTuple):
    """An input is this `parameter` of the segment with this index."""

    segment: int
    parameter: str


@dataclass(frozen=True)
class Silencer:
    """The `segments` from the inlet on. `model` is the user's own, and `base` the one whose mesh the segments share.

    `level` is that of the incident sound, in dB re 20 µPa, or None where the liners are taken as linear.
    """

    model: Definition
    base: Segment
    segments: tuple[Segment, ...]
    source: Source
    ends: EndsKind = "airway"
    level: float | None = None

    @classmethod
    def read(
        cls,
        problem: Problem,
        length: float | None,
        cells: int | None,
        source: str | int,
        *,
        segments: object = None,
        ends: str = "airway",
        level: float | None = None,
    ) -> "Silencer":
        """Check what a user gave. Collective."""
        definition = definition_of(problem)
        refinement = refinement_of(problem)
        if not (duct := definition.duct) or not refinement:
            if definition.inputs.get("kind") == "bloch-cell":
                raise InputError("A row of cells runs along one axis. Give a `direction` such as [1, 0] or [0, 1].")
            raise InputError(
                "Loss needs a duct or a cell of branchpoint.forms, whose rigid duct is known. Use one of those."
            )
        definition.require_alive()
        base = Segment(definition, refinement, 1.0, counts_cells=duct.axis is not None)
        if segments is not None:
            if length is not None or cells is not None:
                raise InputError("`segments` takes the place of `length` and `cells`. Give those in each segment.")
            base, parts = read_segments(base, segments, _shared_inputs(definition))
        else:
            base = replace(base, extent=_read_extent(duct, length, cells))
            parts = (base,)
        silencer = cls(definition, base, parts, _read_source(source), _read_ends(ends), _read_level(level))
        silencer._require_casing()
        return silencer

    def _require_casing(self) -> None:
        if self.ends == "airway":
            return
        duct = self.duct
        lined = [each for each in self.segments if not each.is_rigid]
        deep = [liner for each in lined for liner in each.duct.liners if liner.depth != ZERO]
        ends = f'ends = "{self.ends}"'
        if self.ends == "pod" and "inner_radius" not in self.inputs:
            raise InputError(f'{ends} is for a round duct with a hub. Give `inner_radius`, or use ends = "casing".')
        if duct.is_sheared:
            raise InputError(
                f"With {ends} the flow speeds up past the noses, and its profile there is not known. Use a uniform "
                'flow, or ends = "airway".'
            )
        if not self.is_line and any(liner.is_local for liner in deep):
            raise InputError(
                f"With {ends} the liner stands in the duct, but the layers of a `wall` lie outside this model's mesh. "
                'Give them as a `lining` or as `foams`, or use ends = "airway".'
            )
        if self.ends == "casing" and not deep and not duct.filled:
            raise InputError(
                f"With {ends} the rigid ducts are wider by the liner's depth, and an impedance has none. Give the "
                'liner as layers, or use ends = "airway".'
            )

    @property
    def duct(self) -> DuctDescription:
        return self.base.duct

    @property
    def is_plain(self) -> bool:
        """Whether it is one length of the model itself."""
        return not self.segments[0].name

    @property
    def is_line(self) -> bool:
        """Whether it is a flat or round duct, whose matrices are small."""
        return bool(self.duct.span)

    @functools.cached_property
    def is_analytic(self) -> bool:
        """Whether its liners follow formulas alone. A measured table may have any feature between two frequencies."""
        return not any(segment.definition.interpolated for segment in self.segments)

    @property
    def problem(self) -> Problem:
        """The model of a plain silencer, with its present values."""
        return Problem(self.base.definition, self.base.refinement)

    @functools.cached_property
    def shared(self) -> tuple[str, ...]:
        """The inputs on which the rigid ducts may depend."""
        return self.base.definition.parameters if self.is_plain else _shared_inputs(self.base.definition)

    @functools.cached_property
    def inputs(self) -> dict[str, tuple[Place, ...]]:
        """Each input's places. A parameter's own name stands for it in every segment, and `<segment>_<name>` in one."""
        places: dict[str, tuple[Place, ...]] = {}
        for index, segment in enumerate(self.segments):
            for key in segment.definition.parameters:
                if key in self.shared or not segment.is_rigid and key not in segment.rigid_walls:
                    places[key] = (*places.get(key, ()), Place(index, key))
        if self.is_plain:
            return places if self.base.counts_cells else {"length": (Place(0, LENGTH),), **places}
        own = {
            f"{self.segments[place.segment].name}_{key}": (place,)
            for key, each in places.items()
            if key not in self.shared
            for place in each
        }
        lengths = {
            f"{segment.name}_length": (Place(index, LENGTH),)
            for index, segment in enumerate(self.segments)
            if not segment.counts_cells
        }
        return {**own, **places, **lengths}

    def parameter(self, key: str) -> str:
        """The input that a user's word names."""
        word = str(key).strip().lower()
        if word not in map(str.lower, self.inputs):
            if word == "length" and not self.is_plain:
                raise InputError(
                    "Here `length` is the sum of the segments' lengths. Vary those, as in "
                    f"{self.segments[0].name}_length."
                )
            if self.is_plain or word in self.base.definition.aliases or word in self.base.definition.absent:
                key = self.base.definition.parameter(key)
        found = match_name(key, self.inputs, "parameter")
        if self.is_ambiguous(found):
            names = [f"{self.segments[place.segment].name}_{found}" for place in self.inputs[found][:2]]
            raise InputError(f"The segments differ in '{found}'. Name one, as in {' or '.join(names)}.")
        return found

    def is_ambiguous(self, key: str) -> bool:
        """Whether it stands for parameters of several segments that have different values."""
        if len(places := self.inputs[key]) == 1 or key in self.shared:
            return False
        with contextlib.suppress(InputError):
            return len({self.formula(place) for place in places}) > 1
        return False

    def by_parameter[Value](self, table: Mapping[str, Value] | None) -> dict[str, Value]:
        return rekeyed(table or {}, self.parameter)

    def formula(self, place: Place) -> Expression:
        """Return an input's present value, as a formula in the frequency."""
        segment = self.segments[place.segment]
        if place.parameter == LENGTH:
            return ZERO + segment.extent
        return segment.definition.resolver(("frequency",))(name(place.parameter))

    def value(self, key: str, frequencies: np.ndarray) -> np.ndarray:
        return _over(self.formula(self.inputs[key][0]), frequencies)

    def evaluate(self, formula: Expression, frequencies: np.ndarray, segment: int = 0) -> np.ndarray:
        """Evaluate a formula in one segment's parameters."""
        return _over(self.segments[segment].definition.resolver(("frequency",))(formula), frequencies)

    def in_segment[Value](self, index: int, values: Mapping[str, Value]) -> dict[str, Value]:
        """Return what these values of inputs give one segment, by the names of its own parameters."""
        places = [(key, place) for key in values for place in self.inputs[key] if place.segment == index]
        own: dict[str, str] = {}
        for key, place in places:
            if own.setdefault(place.parameter, key) != key:
                raise InputError(f"One input stands twice, as '{own[place.parameter]}' and as '{key}'. Keep one.")
        return {parameter: values[key] for parameter, key in own.items()}

    def parameters_in[Value](self, index: int, values: Mapping[str, Value]) -> dict[str, Value]:
        """The same without its length."""
        return {key: value for key, value in self.in_segment(index, values).items() if key != LENGTH}

    def with_values(self, values: Mapping[str, complex]) -> "Silencer":
        segments = []
        for index, segment in enumerate(self.segments):
            own = self.in_segment(index, values)
            extent = own.pop(LENGTH, segment.extent).real
            segments.append(replace(segment.with_values(own), extent=extent))
        if self.is_plain:
            return replace(self, base=segments[0], segments=(segments[0],))
        # The mesh is made for the first lined segment's thicknesses.
        first = next((index for index, each in enumerate(segments) if not each.is_rigid), 0)
        known = self.base.definition.parameters
        own = {key: value for key, value in self.parameters_in(first, values).items() if key in known}
        return replace(self, base=self.base.with_values(own), segments=tuple(segments))

    @contextlib.contextmanager
    def alone(self, **changes: object) -> Iterator["Silencer"]:
        """Yield the silencer on this rank's own communicator, with these inputs of the model changed."""
        is_alive = bool(self.model.terms[0].matrix)
        if self.base.definition.comm.size == 1 and is_alive and not changes:
            yield self
            return
        with contextlib.ExitStack() as cleanup:

            def rebuilt(segment: Segment) -> Segment:
                other = segment.rebuilt(comm=MPI.COMM_SELF, **changes)
                cleanup.callback(other.definition.destroy)
                return other

            base = rebuilt(self.base)
            segments = (
                (base,) if self.is_plain else tuple(map(rebuilt, self.segments)) if self.is_line else self.segments
            )
            yield replace(self, base=base, segments=segments)

    def _each(self, rows: Sequence[Values]) -> Iterator[tuple[Segment, list[Values]]]:
        """Yield each segment that has a liner, or else the first, with its own rows of values."""
        lined = [index for index, segment in enumerate(self.segments) if not segment.is_rigid] or [0]
        for index in lined:
            yield self.segments[index], self._own_rows(index, rows, self.parameters_in)

    @staticmethod
    def _own_rows(
        index: int, rows: Sequence[Values], select: Callable[[int, Mapping[str, str]], dict[str, str]]
    ) -> list[Values]:
        """Apply `in_segment` or `parameters_in` to many rows, of which most name the same inputs."""
        names = functools.cache(lambda keys: select(index, {key: key for key in keys}).items())
        return [{parameter: row[key] for parameter, key in names(tuple(row))} for row in rows]

    def check_ranges(
        self, rows: Sequence[Values], refused: Severity = Severity.INVALID, varied: Sequence[str] | None = None
    ) -> list[str]:
        """Return the warnings for these rows of values. A value of the severity `refused` raises InputError.

        With `varied`, only the ranges that depend on those inputs are checked.
        """
        texts = []
        for index, segment in enumerate(self.segments):
            lengths = [row.get(LENGTH, segment.extent).real for row in self._own_rows(index, rows, self.in_segment)]
            with naming(segment.label):
                limits.positive("length", min(lengths))
            if max(lengths) > _LONGEST and not segment.counts_cells:
                texts.append(segment.said(f"length = {max(lengths):g} {IN_MILLIMETRES} {max(lengths) / 1e3:g}."))
        for segment, (free, *own) in self._each([dict.fromkeys(varied or (), 0j), *rows]):
            definition = segment.definition
            if varied is not None:
                definition = replace(definition, ranges=definition.ranges_of(tuple(free)))
            with naming(segment.label):
                texts += map(segment.said, definition.check_ranges(own, refused))
        return texts

    def is_physical(self, rows: Sequence[Values]) -> np.ndarray:
        """For each row of values, whether such a silencer could be made."""
        return np.all([segment.definition.is_physical(own) for segment, own in self._each(rows)], axis=0)

    def must_be_real(self, key: str) -> bool:
        index, parameter = self.inputs[key][0]
        return parameter == LENGTH or self.segments[index].definition.must_be_real(parameter)

    def require_effect(self, names: Sequence[str]) -> None:
        for segment, (own,) in self._each([dict.fromkeys(names, 0j)]):
            definition = segment.definition
            with naming(segment.label):
                definition.require_effect([key for key in own if self.is_plain or key not in self.shared])
                if self.level is not None and perforates_in_effect(definition) != perforates_in_effect(
                    definition, [*own]
                ):
                    raise InputError(
                        "With a `level`, a perforate's resistance changes along the liner, so the wall has no one "
                        "impedance to vary. Vary the inputs of its layers."
                    )


def _over(formula: Expression, frequencies: np.ndarray) -> np.ndarray:
    return np.broadcast_to(formula.evaluate({"frequency": frequencies + 0j}), frequencies.shape).astype(complex)


def _shared_inputs(definition: Definition) -> tuple[str, ...]:
    names = (*SURROUNDINGS, *_OF_THE_GAS, *definition.dimensions)
    return tuple(key for key in definition.parameters if key in names)


def _read_extent(duct: DuctDescription, length: float | None, cells: int | None) -> float:
    if duct.axis is None:
        if length is None or cells is not None:
            raise InputError(
                "Give the lined section's `length` in metres, or its `segments`. `cells` is for a row of Bloch cells."
            )
        return limits.positive("length", length)
    if cells is None or length is not None:
        raise InputError("Give the number of `cells` in the row, and no `length`.")
    return limits.whole_number("cells", cells, 1, MOST_CELLS)


def _read_source(given: str | int) -> Source:
    if isinstance(given, str) and not given.strip().isdigit():
        kind = match_name(given, ("plane", "all"), "source, which may also be a mode's number,")
        return Source(1 if kind == "plane" else None)
    return Source(limits.whole_number("source", int(given) if isinstance(given, str) else given, 1, 10**4))


def _read_ends(given: str) -> EndsKind:
    kinds: dict[str, EndsKind] = {"airway": "airway", "casing": "casing", "pod": "pod"}
    return kinds[match_name(given, kinds, "kind of `ends`")]


def _read_level(given: object) -> float | None:
    if given is None:
        return None
    if not 0 <= (level := parse_real(given, "level")) <= _LOUDEST:
        raise InputError(f"level = {level:g} is out of range. Give decibels re 20 µPa, from 0 to {_LOUDEST:g}.")
    return level
