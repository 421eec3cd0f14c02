"""Which eigenvalues matter, in what order, and what to say of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from branchpoint.problem.expression import Expression
from branchpoint.problem.parsing import parse_coefficient

type Values = Mapping[str, complex]
type Formula = str | Expression

DECIBELS_PER_NEPER = 20 / np.log(10)
# A surface mode falls by more nepers than this across the airway. Modes at an exceptional point fall by 1 to 3.
_CONFINED = 5
# βM/k is below 1/2 for sound, and 1 or more for vorticity, which a mesh scatters within a wedge of this slope.
_SLOWER_THAN_SOUND, _WEDGE = 0.75, 0.3


@dataclass(frozen=True, kw_only=True)
class Spectrum:
    """The default: modes are numbered by their distance from `centre`."""

    centre: complex | None = None
    units: Mapping[str, str] = field(default_factory=dict)

    def resolved(self, resolve: Callable[[Expression], Expression]) -> "Spectrum":
        """The same, with its formulas in the free parameters alone."""
        return self

    def target(self, values: Values) -> complex:
        """The modes of interest are sought near this."""
        return self.centre or 0j

    def disc(self, values: Values) -> tuple[complex, float] | None:
        """The default disc of a region search."""
        return None

    def needed(self, count: int) -> int:
        """How many eigenvalues near the target should hold `count` modes."""
        return count

    @property
    def has_continuum(self) -> bool:
        """Whether a crowd of eigenvalues that are no modes may lie nearer the target than the modes do."""
        return False

    def in_continuum(self, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        return np.zeros(len(eigenvalues), bool)

    def on_surface(self, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        """Which are true modes, but get no number."""
        return np.zeros(len(eigenvalues), bool)

    def select(self, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        """The indices of the eigenvalues that count as modes, in the order of their numbers."""
        distance = np.abs(eigenvalues - self.target(values))
        # Rounded, so that ties break the same way on any number of ranks.
        keys = np.array([eigenvalues.imag, eigenvalues.real, distance]) / (distance.max(initial=0) or 1)
        return np.lexsort(np.round(keys, 10) * [[-1], [-1], [1]])

    def describe(self, eigenvalue: complex, values: Values) -> dict[str, Any]:
        return {}


@dataclass(frozen=True, kw_only=True)
class Waveguide(Spectrum):
    """Marks λ as an axial wavenumber, or its square: forward modes are then numbered by attenuation.

    The formulas are text in the problem's parameters. `wavenumber` is that of the free wave; the material is passive
    where no formula in `losses` has a negative real part, and with no `losses` that is left open; `quantities` are
    reported with each point. `disc_centre` and `disc_radius` give a region search its eigenvalues. Bloch wavenumbers
    repeat every 2π/`period`, and `direction` is that of their phase factor.
    """

    wavenumber: Formula
    squared: bool = False
    losses: tuple[Formula, ...] = ()
    quantities: Mapping[str, Formula] = field(default_factory=dict)
    disc_centre: Formula = "0"
    disc_radius: Formula | None = None
    period: float | None = None
    direction: tuple[float, ...] | None = None

    def resolved(self, resolve: Callable[[Expression], Expression]) -> "Waveguide":
        def done(formula: Formula) -> Expression:
            return resolve(_expression(formula))

        return replace(
            self,
            wavenumber=done(self.wavenumber),
            losses=tuple(map(done, self.losses)),
            quantities={key: done(formula) for key, formula in self.quantities.items()},
            disc_centre=done(self.disc_centre),
            disc_radius=None if self.disc_radius is None else done(self.disc_radius),
        )

    def target(self, values: Values) -> complex:
        if self.centre is not None:
            return self.centre
        free = _value(self.wavenumber, values)
        if self.period:
            zone = 2 * np.pi / self.period
            free -= zone * round(free.real / zone)
        return free**2 if self.squared else free

    def disc(self, values: Values) -> tuple[complex, float] | None:
        if self.disc_radius is None:
            return None
        return _value(self.disc_centre, values), abs(_value(self.disc_radius, values))

    def needed(self, count: int) -> int:
        # A fixed least number keeps the numbering the same for any usual count.
        return max(count + 2, 12) if self.squared else 2 * count + 2

    def is_passive(self, values: Values) -> bool | None:
        """None where there are no losses to tell by."""
        if not self.losses:
            return None
        losses = [_value(formula, values) for formula in self.losses]
        return all(not np.isfinite(loss) or loss.real >= -1e-12 * abs(loss) for loss in losses)

    def _is_forward(self, wavenumbers: np.ndarray, values: Values) -> np.ndarray:
        """In a passive guide a forward wave decays; with gain it may grow, and its phase decides."""
        lean = 1.0 if self.is_passive(values) is False else 1e-9
        return wavenumbers.imag + lean * wavenumbers.real > 0

    def axial(self, eigenvalues: Any, values: Values) -> np.ndarray:
        """The axial wavenumbers."""
        if not self.squared:
            return np.asarray(eigenvalues)
        roots = np.sqrt(np.asarray(eigenvalues, complex))
        return np.where(self._is_forward(roots, values), roots, -roots)

    def select(self, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        axial = self.axial(eigenvalues, values)
        kept = np.full(len(axial), True) if self.squared else self._is_forward(axial, values)
        if self.period:
            kept &= np.abs(axial.real - 1e-3 / self.period) <= np.pi / self.period
        decay = np.round(np.abs(axial.imag) / (np.abs(axial).max(initial=0) or 1), 10)
        order = np.lexsort([-axial.real, decay])
        return order[kept[order]]

    def describe(self, eigenvalue: complex, values: Values) -> dict[str, Any]:
        axial = complex(self.axial(eigenvalue, values))
        reduced = axial * self.period / np.pi if self.period else 0j
        at_band_edge = abs(reduced.real) > 0.5 and abs(reduced - round(reduced.real)) < 1e-3
        at_zero = abs(axial) < 1e-5 * abs(_value(self.wavenumber, values))
        quantities = {key: _value(formula, values) for key, formula in self.quantities.items()}
        return {
            "wavenumber": axial,
            "attenuation_db_per_m": DECIBELS_PER_NEPER * axial.imag,
            "passive": self.is_passive(values),
            "cut_off": bool(not self.squared and (at_zero or at_band_edge)),
            **{key: value for key, value in quantities.items() if np.isfinite(value)},
        }


@dataclass(frozen=True, kw_only=True)
class FlowGuide(Waveguide):
    """A duct with a mean flow, whose λ is β. `width` is the airway's, or 0 if there are to be no surface modes."""

    mach: Formula = field(metadata={"since": 2})
    width: Formula
    is_sheared: bool

    def resolved(self, resolve: Callable[[Expression], Expression]) -> "Waveguide":
        own = replace(self, mach=resolve(_expression(self.mach)), width=resolve(_expression(self.width)))
        return Waveguide.resolved(own, resolve)

    def _flow(self, values: Values) -> tuple[complex, complex]:
        return _value(self.wavenumber, values), _value(self.mach, values)

    def _is_forward(self, wavenumbers: np.ndarray, values: Values) -> np.ndarray:
        """Energy stands still at the cut-on wavenumber, and not at zero."""
        k, mach = self._flow(values)
        return super()._is_forward(wavenumbers + (k * mach / (1 - mach**2)).real, values)

    @property
    def has_continuum(self) -> bool:
        return self.is_sheared

    def in_continuum(self, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        return is_convected(eigenvalues, *self._flow(values)) & self.is_sheared

    def on_surface(self, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        (k, mach), width = self._flow(values), abs(_value(self.width, values))
        decay = np.abs(np.sqrt((k - mach * eigenvalues) ** 2 - eigenvalues**2).imag) * width
        return (decay > _CONFINED) & bool(mach) & ~self.in_continuum(eigenvalues, values)

    def select(self, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        order = super().select(eigenvalues, values)
        return order[~(self.in_continuum(eigenvalues, values) | self.on_surface(eigenvalues, values))[order]]


def is_convected(wavenumbers: np.ndarray, k: complex, mach: complex) -> np.ndarray:
    """Whether each wave drifts with the flow, at β = k/M(y), rather than travelling as sound."""
    with np.errstate(invalid="ignore"):
        slowness = wavenumbers * mach / k
    return (slowness.real > _SLOWER_THAN_SOUND) & (np.abs(slowness.imag) < _WEDGE * slowness.real)


def _expression(formula: Formula) -> Expression:
    return formula if isinstance(formula, Expression) else parse_coefficient(formula)


def _value(formula: Formula, values: Values) -> complex:
    return complex(_expression(formula).evaluate({key: np.complex128(value) for key, value in values.items()}))
