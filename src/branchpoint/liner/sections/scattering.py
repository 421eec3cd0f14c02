"""Scattering matrices of two-ports, and their composition by the star product (Redheffer 1962).

A joint between two sections has a pressure u and an axial flux F, in the basis of its aperture. With a real reference
admittance TᵀT they make the power waves (Kurokawa 1965)

    forward = (T u + T⁻ᵀ F)/2,        backward = (T u − T⁻ᵀ F)/2

The power through the joint is |forward|² − |backward|², evanescent modes included. So a passive section's matrix is a
contraction, and products of such matrices are stable at any length. The reference admittance changes no result.

Every array has a leading axis for the rows of values, so that many frequencies are composed at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np


class JointWaves(NamedTuple):
    """The waves at one joint, each of shape (rows, waves, sources)."""

    forward: np.ndarray
    backward: np.ndarray


@dataclass(frozen=True)
class Scattering:
    """The blocks S₁₁, S₂₁, S₁₂ and S₂₂, each of shape (rows, waves that leave, waves that enter).

    `reflection` and `transmission` are for waves that enter at the inlet, and the other two for the outlet.
    """

    reflection: np.ndarray
    transmission: np.ndarray
    back_transmission: np.ndarray
    back_reflection: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, leaving: int, entering: int) -> "Scattering":
        """Split a whole matrix, whose first `leaving` rows and first `entering` columns belong to the inlet."""
        return cls(
            reflection=matrix[:, :leaving, :entering],
            transmission=matrix[:, leaving:, :entering],
            back_transmission=matrix[:, :leaving, entering:],
            back_reflection=matrix[:, leaving:, entering:],
        )

    @property
    def flipped(self) -> "Scattering":
        """The same two-port, turned round."""
        return Scattering(self.back_reflection, self.back_transmission, self.transmission, self.reflection)

    def of_rows(self, places: np.ndarray) -> "Scattering":
        blocks = self.reflection, self.transmission, self.back_transmission, self.back_reflection
        return Scattering(*(block[places] for block in blocks))

    def _reverberated(self, other: "Scattering", forward: np.ndarray) -> np.ndarray:
        """Sum all reflections between this two-port and the next: (I − S₂₂ S′₁₁)⁻¹ forward."""
        loop = self.back_reflection @ other.reflection
        return np.linalg.solve(np.eye(loop.shape[-1]) - loop, forward)

    def then(self, other: "Scattering") -> "Scattering":
        """Join another two-port to this one's outlet."""
        returned = self.back_reflection @ other.back_transmission
        passed = np.broadcast_to(self.transmission, (len(returned), *self.transmission.shape[1:]))
        forward = self._reverberated(other, np.concatenate([passed, returned], axis=-1))
        from_inlet, from_outlet = np.split(forward, [self.transmission.shape[-1]], axis=-1)
        return Scattering(
            reflection=self.reflection + self.back_transmission @ (other.reflection @ from_inlet),
            transmission=other.transmission @ from_inlet,
            back_transmission=self.back_transmission @ (other.back_transmission + other.reflection @ from_outlet),
            back_reflection=other.back_reflection + other.transmission @ from_outlet,
        )

    def between(self, other: "Scattering", entering: JointWaves) -> JointWaves:
        """Return the waves at the joint with the next two-port, from those that enter the pair at its two ends."""
        from_outlet = other.back_transmission @ entering.backward
        forward = self._reverberated(other, self.transmission @ entering.forward + self.back_reflection @ from_outlet)
        return JointWaves(forward, other.reflection @ forward + from_outlet)


def junction(first: np.ndarray, second: np.ndarray, kept: int | None = None) -> Scattering:
    """Return the two-port of no length between two sets of waves, which see one pressure u through their traces.

    The traces T₁ and T₂ have the shape (rows, waves, unknowns). The fluxes balance when

        (T₁ᵀT₁ + T₂ᵀT₂) u = 2 T₁ᵀ a₁ + 2 T₂ᵀ a₂

    for the waves a₁ and a₂ that enter, and T u − a leaves. An unknown that one side does not see meets a rigid plate
    there. Of the first side's waves only so many are `kept`; the others leave and never return.
    """
    admittance = transposed(first) @ first + transposed(second) @ second
    first = first[:, :kept]
    rows = len(admittance)
    both = np.concatenate([np.broadcast_to(each, (rows, *each.shape[1:])) for each in (first, second)], axis=1)
    matrix = 2 * both @ np.linalg.solve(admittance, transposed(both)) - np.eye(both.shape[1])
    return Scattering.of(matrix, first.shape[1], first.shape[1])


def waves_at_joints(parts: Sequence[Scattering], entering: JointWaves) -> list[JointWaves]:
    """Return the waves at each joint between two-ports in series, from those that enter at the two ends."""
    upstream = list(accumulate(parts[:-1], Scattering.then))
    backward = entering.backward
    found = []
    for before, after in zip(reversed(upstream), reversed(parts[1:]), strict=True):
        found.append(before.between(after, JointWaves(entering.forward, backward)))
        backward = found[-1].backward
    return found[::-1]


def reference_admittances(masses: np.ndarray, stiffnesses: np.ndarray, wavenumber: float) -> np.ndarray:
    """Choose a joint's admittance for each unknown, from the diagonals of the mass and the stiffness matrix.

    It is the geometric mean of the plane wave's and of the evanescent wave's that this unknown alone can hold. So no
    wave is reflected so strongly that rounding would show.
    """
    return masses * np.sqrt(wavenumber * np.sqrt(wavenumber**2 + stiffnesses / masses))


def transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)
