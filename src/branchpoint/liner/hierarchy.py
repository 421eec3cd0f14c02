"""A silencer on its own mesh, or on the levels of its mesh hierarchy. All of it runs on one rank."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from branchpoint.errors import InputError
from branchpoint.liner.sections.chain import Placement
from branchpoint.liner.sections.discrete_segment import WAVENUMBER, DiscreteSegment, destroyed_after
from branchpoint.liner.sections.interface import DiscreteSilencer, Source
from branchpoint.liner.sections.line_chain import line_chain
from branchpoint.liner.sections.meshed import MeshedSilencer
from branchpoint.liner.sections.orders import AzimuthalOrders
from branchpoint.liner.sections.periodic import PeriodicSilencer, opened
from branchpoint.liner.sections.rigid_duct import values_of
from branchpoint.liner.segments import Segment, naming
from branchpoint.liner.silencer import LENGTH, Silencer
from branchpoint.problem.definition import Definition
from branchpoint.problem.expression import Expression
from branchpoint.problem.hierarchy import EigenvectorPair, MeshHierarchy, RefinementGoal, Size
from branchpoint.problem.spectrum import Values
from branchpoint.runtime import memory

# The values about which terms that do not separate are made exact.
_MOST_NEAR = 6
_MOST_CHECKS = 400
# With loud sound, each level halves the slices, up to this one. A given mesh gets those of the second.
_FINEST_SLICES = 6
_SLICES_ON_OWN_MESH = 2
# On the first level a slice is about as long as the airway is wide, within these numbers of them.
_FEWEST_SLICES = 2
_MOST_SLICES = 16
# A tone's standing waves modulate the resistance, so its slices also span at most so many radians.
_RADIANS_IN_A_SLICE = 3.0
_MOST_FOR_A_TONE = 64
# Lengths that agree to this share are the same.
_SAME = 1e-9


def _require_room(silencer: Silencer, wavenumber: float, frequency: float) -> None:
    """By Weyl's law, k²A/4π modes propagate in an area A. A section's dense matrices hold each a few times."""
    extents = np.ptp(silencer.base.definition.patches[0].points, axis=0)
    if silencer.duct.axis is not None:
        extents = np.delete(extents, silencer.duct.axis)
    phases = wavenumber * extents[extents > 0]
    modes = phases.prod() / (4 * np.pi) if len(phases) == 2 else phases.sum() / np.pi
    memory.check_dense_size(modes, f"At frequency = {frequency:g}", "Lower the frequency, and check the mesh's unit.")


def _distinct(definition: Definition, names: Sequence[str], rows: np.ndarray) -> list[Values]:
    """Return the rows that differ in the inputs of the terms that do not separate, or at most a spread of those."""
    resolve = definition.resolver(tuple(names))
    inside = set(definition.dimensions).union(*(term.substitute(resolve).names for term in definition.varying))
    varied = rows[:, [key in inside for key in names]]
    chosen = np.sort(np.unique(varied, axis=0, return_index=True)[1]) if varied.size else np.zeros(1, int)
    return [dict(zip(names, row, strict=True)) for row in rows[chosen[:: 1 + len(chosen) // _MOST_CHECKS]]]


class _Inputs:
    """One segment's parameters among the rows of values. `columns` holds the column of each, and of its length."""

    def __init__(self, segment: Segment, columns: dict[str, int], rows: np.ndarray, checks: np.ndarray) -> None:
        self.segment = segment
        extent_column = columns.pop(LENGTH, None)
        self.placement = Placement(tuple(columns.values()), segment.extent, extent_column)
        self._names = tuple(columns)
        self._checks = checks
        self._rows = self.placement.own(rows)
        spread = np.unique(np.linspace(0, len(rows) - 1, _MOST_NEAR).astype(int))
        self.near = [dict(zip(columns, row, strict=True)) for row in self._rows[spread]]
        self.checks = _distinct(segment.definition, self._names, self.placement.own(checks))

    def values_in(self, known: Collection[str]) -> list[Values]:
        """Return the given values and each row's, of the parameters that are `known`."""
        given = {key: value for key, value in self.segment.refinement.values.items() if key in known}
        varied = [key for key in self._names if key in known]
        rows = self._rows[:, [key in known for key in self._names]].tolist()
        return [given | dict(zip(varied, row, strict=True)) for row in rows]

    def evaluate(self, formulas: Sequence[Expression]) -> np.ndarray:
        """Return the real values of formulas at every row and check, shape (formulas, rows)."""
        resolve = self.segment.definition.resolver(self._names)
        own = self.placement.own(self._checks)
        return np.array([values_of(resolve(each), self._names, own).real for each in formulas])

    def on(self, definition: Definition) -> DiscreteSegment:
        return DiscreteSegment(definition, self.near, self.checks, self.placement, self.segment.is_rigid)


class SilencerHierarchy:
    """A silencer's levels for these rows of values of the inputs in `names`, of which the first is the frequency.

    They hold for those rows, and for any further `checks`. Loud sound that `is_noise` sets up no standing waves. If
    it `gives_matrices`, reduced bases are made for whole scattering matrices.
    """

    def __init__(
        self,
        silencer: Silencer,
        names: Sequence[str],
        rows: np.ndarray,
        accuracy: float,
        checks: np.ndarray | None = None,
        *,
        is_noise: bool = False,
        gives_matrices: bool = False,
    ) -> None:
        self._silencer = silencer
        self._arguments = (names, rows, accuracy, checks)
        self._accuracy = accuracy
        self._is_noise = is_noise
        self._gives_matrices = gives_matrices
        self._columns = len(names)
        self._rows = every = rows if checks is None else np.vstack([rows, checks])
        columns = {key: index for index, key in enumerate(names)}
        self._shared = _Inputs(
            silencer.base, {key: columns[key] for key in names if key in silencer.shared}, rows, every
        )
        self._inputs = [
            _Inputs(segment, silencer.in_segment(index, columns), rows, every)
            for index, segment in enumerate(silencer.segments)
        ]
        self._lined = [each for each in self._inputs if not each.segment.is_rigid]
        wavenumbers = np.abs(self._shared.evaluate([WAVENUMBER])[0, : len(rows)])
        self._highest = float(wavenumbers.max())
        self._top = rows[wavenumbers.argmax()]
        self._to_adapt: Callable[[], None] | None = None
        if silencer.is_line:
            self._meshed = self._lined or self._inputs[:1]
            self._hierarchies = [self._hierarchy_of(each.segment, each) for each in self._meshed]
        else:
            _require_room(silencer, self._highest, float(np.abs(rows[:, 0]).max()))
            self._require_one_geometry()
            self._hierarchies = [self._hierarchy_of(silencer.base, (self._lined or [self._shared])[0])]
        self.hierarchy = self._hierarchies[0]

    @functools.cached_property
    def has_corners(self) -> bool:
        """Whether the layers of two neighbouring linings end at different depths."""
        return any(map(self._corners, self._lined))

    def size(self, level: int) -> Size | None:
        """Return the size of the next level, where that is known before it is built."""
        self._adapt()
        return self.hierarchy.size(level)

    def _adapt(self) -> None:
        if self._to_adapt:
            self._to_adapt()
        self._to_adapt = None

    def _require_one_geometry(self) -> None:
        thicknesses = [each.evaluate(each.segment.duct.thicknesses) for each in self._lined]
        for each, own in zip(self._lined, thicknesses, strict=True):
            if not np.allclose(own, thicknesses[0], rtol=_SAME, atol=0):
                raise InputError(
                    each.segment.said(
                        "The linings of this model share one mesh. Give each the first one's thicknesses."
                    )
                )

    def _corners(self, inputs: _Inputs) -> tuple[float, ...]:
        """Return the places across a flat or round segment at which its layers, or a neighbour's, meet the other's."""

        def interfaces(each: _Inputs) -> np.ndarray:
            return np.unique(each.evaluate([place for _, place in each.segment.duct.span])[:, 0])

        if not self._silencer.is_line:
            return ()
        index = self._inputs.index(inputs)
        own = interfaces(inputs)
        corners: list[float] = []
        for neighbour in self._inputs[max(index - 1, 0) : index + 2]:
            theirs = own if neighbour.segment.is_rigid else interfaces(neighbour)
            for mine, other in ((own, theirs), (theirs, own)):
                is_apart = np.abs(mine[:, None] - other).min(axis=1) > _SAME * np.ptp(own)
                corners += mine[is_apart & (mine > other[0]) & (mine < other[-1])].tolist()
        return tuple(sorted(set(corners)))

    def _hierarchy_of(self, segment: Segment, inputs: _Inputs) -> MeshHierarchy:
        goal = RefinementGoal(
            self._accuracy,
            inputs.values_in(segment.definition.parameters),
            has_ends=True,
            dimensions=segment.definition.dimensions,
            corners=self._corners(inputs),
        )
        with naming(segment.label):
            hierarchy = segment.refinement.hierarchy(goal)
        if hierarchy.mirror:
            # Modes that are odd across the cell propagate once its period is a wavelength.
            period = opened(segment.definition, segment.duct.axis or 0, False).period
            if self._highest * period > 2 * np.pi:
                if self._silencer.source != Source(1):
                    return hierarchy.mirror.whole()
                self._gives_matrices = False
        return hierarchy

    def on_own_mesh(self) -> DiscreteSilencer:
        given = self._silencer.base.definition
        if given.is_on_own_mesh:
            return self._on_one_mesh(given, _SLICES_ON_OWN_MESH)
        with destroyed_after(given.remeshed({})) as definition:
            return self._on_one_mesh(definition, _SLICES_ON_OWN_MESH)

    def at(self, level: int) -> DiscreteSilencer:
        if not self._silencer.is_line:
            return self._meshed_level(level)
        orders = [self._line_level(level)]
        if not (self._silencer.duct.lacks_orders and self._silencer.source.mode is None):
            return orders[0]
        top = np.append(self._top, np.zeros(orders[0].resistances))
        for order in itertools.count(1):
            with self._silencer.alone(azimuthal_order=order, elements=1) as other:
                chain = SilencerHierarchy(other, *self._arguments, is_noise=self._is_noise)._line_level(level)
            if not chain.propagating(top):
                return AzimuthalOrders(orders)
            orders.append(chain)
        raise AssertionError

    def _line_level(self, level: int) -> DiscreteSilencer:
        silencer = self._silencer
        with contextlib.ExitStack() as cleanup:
            built = {}
            for inputs, hierarchy in zip(self._meshed, self._hierarchies, strict=True):
                definition = cleanup.enter_context(destroyed_after(hierarchy.build(level)))
                built[inputs] = definition.with_values(inputs.segment.refinement.values)
            base = self._shared.on(built[self._meshed[0]])
            segments = self._discrete(built, base, level)
            return line_chain(segments, base, silencer.ends, silencer.source, level, self._padded(segments))

    def _meshed_level(self, level: int) -> DiscreteSilencer:
        self._adapt()
        hierarchy = self.hierarchy
        with destroyed_after(hierarchy.build(level)) as definition:
            found = self._on_one_mesh(definition.with_values(self._silencer.base.refinement.values), level)
            if level >= hierarchy.last_uniform and isinstance(found, MeshedSilencer) and not found.is_dense:
                # Later, once its field is known. By reciprocity, that is its own left vector.
                self._to_adapt = lambda: hierarchy.adapt(level, definition, [EigenvectorPair(found.face, found.face)])
            elif level >= hierarchy.last_uniform:
                hierarchy.adapt(level, definition, [])
            return found

    def _on_one_mesh(self, definition: Definition, level: int) -> DiscreteSilencer:
        """Give each segment these matrices, with its own liner's formulas."""
        assert definition.duct
        silencer = self._silencer
        built = {}
        for inputs in self._lined:
            segment = inputs.segment
            defaults = definition.defaults if silencer.is_plain else segment.definition.defaults
            duct = replace(definition.duct, perforates=segment.duct.perforates)
            built[inputs] = replace(definition, defaults={**definition.defaults, **defaults}, duct=duct)
        base = self._shared.on(definition)
        segments = self._discrete(built, base, level)
        kind = MeshedSilencer if silencer.duct.axis is None else PeriodicSilencer
        found = kind(segments, base, silencer.ends, silencer.source, self._padded(segments))
        found.gives_matrices = self._gives_matrices
        return found

    def _discrete(self, built: dict[_Inputs, Definition], base: DiscreteSegment, level: int) -> list[DiscreteSegment]:
        segments = []
        column = self._columns
        for inputs in self._inputs:
            if inputs.segment.is_rigid:
                placement = replace(inputs.placement, columns=base.placement.columns)
                segments.append(replace(base, placement=placement, is_rigid=True))
                continue
            segment = inputs.on(built[inputs])
            if self._silencer.level is not None:
                segment = segment.when_loud(self._slices(inputs) * 2 ** min(level, _FINEST_SLICES), column)
                column += segment.placement.resistances
            segments.append(segment)
        return segments

    def _slices(self, inputs: _Inputs) -> int:
        length = inputs.placement.extents(self._rows).max()
        duct = inputs.segment.duct
        extents = np.ptp(inputs.segment.definition.patches[0].points, axis=0)
        width = duct.airway[1] - duct.airway[0] if duct.span else extents[extents > 0].min()
        count = np.clip(length / width, _FEWEST_SLICES, _MOST_SLICES)
        if not self._is_noise:
            count = max(count, min(length * self._highest / _RADIANS_IN_A_SLICE, _MOST_FOR_A_TONE))
        return math.ceil(count - _SAME)

    def _padded(self, segments: Sequence[DiscreteSegment]) -> np.ndarray:
        """Return the values at the highest frequency, with no added resistance."""
        return np.append(self._top, np.zeros(sum(each.placement.resistances for each in segments)))
