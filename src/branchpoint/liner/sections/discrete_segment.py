"""One segment on one mesh, with its formulas in the inputs that vary."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from branchpoint.acoustics.parameters import DENSITY, OMEGA, SPEED
from branchpoint.acoustics.perforate import resistance_per_velocity
from branchpoint.liner.sections.chain import Placement
from branchpoint.liner.sections.pencils import Pencil
from branchpoint.liner.sections.rigid_duct import MeanFlow, values_of
from branchpoint.problem.definition import Definition, DuctDescription
from branchpoint.problem.expression import Expression, name
from branchpoint.problem.liner_layout import Perforate
from branchpoint.problem.spectrum import Values
from branchpoint.problem.terms import Resolver

WAVENUMBER = OMEGA / SPEED
# The step in a resistance, in Pa·s/m, by which an admittance is differentiated. That is a Möbius function of it.
_STEP = 1e-4


@dataclass(frozen=True)
class DiscreteSegment:
    """The `definition` has this segment's liner. A segment that `is_rigid` has the rigid duct's matrices instead.

    Terms that do not separate are expanded about the values `near`, and checked at the `checks`. With loud sound, each
    of the `perforates` has an added resistance, which is the last of those values.
    """

    definition: Definition
    near: Sequence[Values]
    checks: Sequence[Values]
    placement: Placement
    is_rigid: bool = False
    perforates: tuple[Perforate, ...] = ()

    @property
    def duct(self) -> DuctDescription:
        assert self.definition.duct
        return self.definition.duct

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.near[0])

    @cached_property
    def resolve(self) -> Resolver:
        return self.definition.resolver(self.names)

    @cached_property
    def flow(self) -> MeanFlow:
        return MeanFlow(self.resolve(WAVENUMBER), self.resolve(self.duct.mach))

    def lengths(self, formulas: Sequence[Expression], rows: np.ndarray) -> np.ndarray:
        """Evaluate formulas that `resolve` gave, for a silencer's rows of values: shape (rows, formulas)."""
        own = rows[:, self.placement.columns]
        return np.column_stack([values_of(each, self.names[: own.shape[1]], own).real for each in formulas])

    def pencil(self, powers: int | None = None) -> Pencil:
        return Pencil.of(self.definition, self.near, self.checks, powers=powers)

    def pencil_of(self, build: Callable[[], Definition]) -> Pencil:
        """Return the matrices of another form on the same mesh, such as the rigid duct's."""
        with destroyed_after(build()) as built:
            return Pencil.of(replace(built, defaults=self.definition.defaults), self.near, self.checks)

    def when_loud(self, slices: int, first_resistance: int) -> "DiscreteSegment":
        """Return the segment in slices, with an added resistance on each perforate that takes effect."""
        definition = self.definition
        perforates = perforates_in_effect(definition, self.names)
        if self.is_rigid or not perforates:
            return self
        added = {added_resistance(each): 0j for each in perforates}
        defaults = dict(definition.defaults)
        for admittance in {each.admittance for each in perforates}:
            sheets = {each.impedance: added_resistance(each) for each in perforates if each.admittance == admittance}
            defaults[admittance] = _with_added(definition, name(admittance), sheets)
        return replace(
            self,
            definition=replace(definition, defaults=defaults),
            near=[{**values, **added} for values in self.near],
            checks=[{**values, **added} for values in self.checks],
            placement=replace(self.placement, slices=slices, perforates=len(added), first_resistance=first_resistance),
            perforates=perforates,
        )

    def gauge_factor(self, perforate: Perforate) -> Expression:
        """Return the square of the added resistance, over that of the pressure that drives the perforate.

        By reciprocity, the velocity through a sheet of resistance R, in a stack of admittance Y, is p √(−∂Y/∂R).
        """
        key = added_resistance(perforate)
        admittance = self.resolve(name(perforate.admittance))
        slope = (admittance.substitute({key: name(key) + _STEP}) - admittance) / _STEP
        per_velocity = resistance_per_velocity(DENSITY, name(f"{perforate.prefix}porosity"))
        return self.resolve(per_velocity**2 * perforate.area_ratio) * slope


def added_resistance(perforate: Perforate) -> str:
    return f"added resistance of {perforate.prefix} in {perforate.admittance}"


def perforates_in_effect(definition: Definition, free: Sequence[str] = ()) -> tuple[Perforate, ...]:
    """Return those whose impedance no given or free value overrides."""
    assert definition.duct
    return tuple(
        each
        for each in definition.duct.perforates
        if each.admittance not in definition.defaults  # a lining's joints are named on a silencer's own meshes only
        or each.impedance in definition.resolver((*free, each.impedance))(name(each.admittance)).names
    )


def _with_added(definition: Definition, formula: Expression, sheets: dict[str, str]) -> Expression:
    """Write a formula out as far as these sheets' impedances, and add to each the parameter that `sheets` names."""

    def written_out(key: str) -> Expression:
        if key in sheets:
            return name(key) + name(sheets[key])
        if key not in definition.defaults:
            return name(key)
        own = _with_added(definition, definition.defaults[key], sheets)
        return name(key) if own == definition.defaults[key] else own

    return formula.substitute({key: written_out(key) for key in formula.names})


@contextlib.contextmanager
def destroyed_after(definition: Definition) -> Iterator[Definition]:
    try:
        yield definition
    finally:
        definition.destroy()
