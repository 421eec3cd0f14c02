"""The rigid ducts at a silencer's two ends, as two-ports between their modes and the waves of the first joint."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from branchpoint.liner.sections.rigid_duct import RigidModes
from branchpoint.liner.sections.scattering import Scattering, junction

type EndsKind = Literal["airway", "casing", "pod"]


@dataclass(frozen=True)
class Ends:
    """The two-ports before the first section and after the last, for a stack of rows of values.

    Their outer waves are the lowest modes of the rigid duct, each at unit power. In each row so many are `propagating`,
    and the others must not be used. `mean_squares`, shape (rows, modes), is each incident mode's mean square pressure.
    `modes` describes the duct, unless its flow is sheared.
    """

    inlet: Scattering
    outlet: Scattering
    propagating: np.ndarray
    mean_squares: np.ndarray
    modes: RigidModes | None = None

    @classmethod
    def of(cls, modes: RigidModes, trace: np.ndarray, wavenumbers: np.ndarray, machs: np.ndarray) -> "Ends":
        """Match all modes of a rigid duct to a joint, whose waves see the duct's unknowns through this `trace`.

        Mode n at unit power has the trace √κₙ Pₙ, where P is the modal projection. So the sum of their admittances,
        PᵀκP, is the duct's exact Dirichlet-to-Neumann map. `wavenumbers` and `machs` are the duct's k and M.
        """
        rates = modes.relative_wavenumbers
        count = max(int(modes.propagating.max()), 1)
        inlet = junction(np.sqrt(rates)[..., None] * modes.modal_projection, trace[None], count)
        dopplers = 1 / (1 - machs[:, None] ** 2) - (machs / wavenumbers)[:, None] * rates[:, :count].real
        carried = rates[:, :count].real * modes.areas[:, None]
        mean_squares = np.divide(dopplers**2, carried, out=np.zeros_like(carried), where=carried > 0)
        return cls(inlet, inlet.flipped, modes.propagating, mean_squares, modes)

    def of_rows(self, places: np.ndarray) -> "Ends":
        """Return the ends for a stack whose rows are these of its own. Only a stack of the same rows keeps `modes`."""
        if len(places) == len(self.propagating):
            return self
        inlet = self.inlet.of_rows(places)
        return Ends(inlet, self.outlet.of_rows(places), self.propagating[places], self.mean_squares[places])
