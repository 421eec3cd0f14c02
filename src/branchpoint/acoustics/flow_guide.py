"""The spectrum of a duct with a mean flow, which adds surface modes and a continuum of convected waves."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from branchpoint.acoustics.waveguide import WINDOW_MARGIN, Formula, Waveguide, as_expression, value_of
from branchpoint.problem.expression import Expression
from branchpoint.problem.spectrum import Values

# A surface mode falls by more nepers than this across the airway. Modes at an exceptional point fall by 1 to 3.
_CONFINED = 5
# βM/k is below 1/2 for sound, and 1 or more for vorticity, which a mesh scatters within a wedge of this slope.
_SLOWER_THAN_SOUND, _WEDGE = 0.75, 0.3


@dataclass(frozen=True, kw_only=True)
class FlowGuide(Waveguide):
    """A duct with a mean flow, whose λ is β. `width` is the airway's, or 0 if there are to be no surface modes."""

    mach: Formula = field(metadata={"since": 2})
    width: Formula
    is_sheared: bool

    _has_flow: ClassVar[bool] = True

    def resolved(self, resolve: Callable[[Expression], Expression]) -> "Waveguide":
        own = replace(self, mach=resolve(as_expression(self.mach)), width=resolve(as_expression(self.width)))
        return Waveguide.resolved(own, resolve)

    def reversed(self) -> "FlowGuide":
        return replace(self, centre=super().reversed().centre, mach=-as_expression(self.mach))

    def _flow(self, values: Values) -> tuple[complex, complex]:
        return value_of(self.wavenumber, values), value_of(self.mach, values)

    def _standing(self, values: Values) -> float:
        k, mach = self._flow(values)
        return -(k * mach / (1 - mach**2)).real

    @property
    def has_continuum(self) -> bool:
        return self.is_sheared

    def in_continuum(self, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        return is_convected(eigenvalues, *self._flow(values)) & self.is_sheared

    def on_surface(self, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        k, mach = self._flow(values)
        width = abs(value_of(self.width, values))
        decay = np.abs(np.sqrt((k - mach * eigenvalues) ** 2 - eigenvalues**2).imag) * width
        return (decay > _CONFINED) & bool(mach) & ~self.in_continuum(eigenvalues, values)

    def propagating_radius(self, values: Values) -> float:
        """Forward waves run from the cut-on wavenumber −kM/(1 − M²) to the plane wave's, k/(1 + M)."""
        k, mach = map(np.complex128, self._flow(values))
        ends = np.array([-k * mach / (1 - mach**2), k / (1 + mach)])
        return 0.0 if self.centre is not None else WINDOW_MARGIN * float(np.abs(ends - k).max())


def is_convected(wavenumbers: np.ndarray, k: complex, mach: complex) -> np.ndarray:
    """Whether each wave drifts with the flow, at β = k/M(y), rather than travelling as sound."""
    with np.errstate(invalid="ignore"):
        slowness = wavenumbers * mach / k
    return (slowness.real > _SLOWER_THAN_SOUND) & (np.abs(slowness.imag) < _WEDGE * slowness.real)
