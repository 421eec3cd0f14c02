"""Mode matching: the scattering matrix of a uniform section, from its waves.

The field is u(x) = V₊ exp(iS₊x) c₊ + V₋ exp(iS₋(x − L)) c₋, where each wave counts from the end at which it is largest.
Both faces are matched at once, so no exponential grows, and it does not matter which way a wave truly runs.
"""

from dataclasses import dataclass

import numpy as np

from branchpoint.liner.sections.scattering import JointWaves, Scattering
from branchpoint.liner.sections.waves import Waves
from branchpoint.problem.rows import product


@dataclass(frozen=True)
class Face:
    """How a joint's waves meet the state w = (u, F) on a section's face, which is its field above its flux.

    For the waves a that enter, `conditions` w = `loads` a. The waves that leave are `readout` w + `direct` a.
    """

    conditions: np.ndarray
    loads: np.ndarray
    readout: np.ndarray
    direct: np.ndarray

    @classmethod
    def of_trace(cls, trace: np.ndarray, inward: int) -> "Face":
        """For power waves with the trace T: TᵀT u ± F = 2 Tᵀ a, and T u − a leaves. `inward` is 1 at the inlet.

        An unknown that T does not see has no flux, so it ends on a rigid plate.
        """
        waves, unknowns = trace.shape
        return cls(
            conditions=np.hstack([trace.T @ trace, inward * np.eye(unknowns)]),
            loads=2 * trace.T,
            readout=np.hstack([trace, np.zeros_like(trace)]),
            direct=-np.eye(waves),
        )


@dataclass(frozen=True)
class MatchedSection:
    """`amplitudes`, shape (rows, waves, entering waves), are those of the section's waves for each one that enters.

    In a uniform flow the pressure is u + i (M/k) ∂u/∂x, with M/k in `slownesses`, shape (rows, unknowns). A section
    that `is_mirrored` was solved from its outlet to its inlet.
    """

    scattering: Scattering
    waves: Waves
    lengths: np.ndarray
    amplitudes: np.ndarray
    slownesses: np.ndarray | None = None
    is_mirrored: bool = False

    def _amplitudes_for(self, entering: JointWaves) -> np.ndarray:
        return self.amplitudes @ np.concatenate(entering[::-1] if self.is_mirrored else entering, axis=1)

    def pressures(self, entering: JointWaves, count: int) -> tuple[np.ndarray, np.ndarray]:
        fields, slopes = self.waves.sampled(self._amplitudes_for(entering), self.lengths, count)
        if self.slownesses is not None:
            fields = fields - self.slownesses[:, None, :, None] * slopes
        return (np.arange(count) + 0.5) / count, fields[:, ::-1] if self.is_mirrored else fields

    def fields(self, entering: JointWaves, shares: np.ndarray) -> np.ndarray:
        """Return the unknowns at these shares of the length, shape (rows, places, unknowns, sources)."""
        return self.waves.fields(
            self._amplitudes_for(entering), self.lengths, 1 - shares if self.is_mirrored else shares
        )

    def on_faces(self, entering: JointWaves) -> np.ndarray:
        amplitudes = self._amplitudes_for(entering)
        unknowns = self.waves.vectors.shape[1]
        fields = [self.waves.on_face(side, self.lengths)[:, :unknowns] @ amplitudes for side in (0, 1)]
        return np.concatenate(fields, axis=-1)


def matched(waves: Waves, lengths: np.ndarray, inlet: Face, outlet: Face) -> MatchedSection:
    """Solve for the amplitudes of all waves, once for each wave that enters."""
    at_inlet = waves.on_face(0, lengths)
    at_outlet = waves.on_face(1, lengths)
    system = np.concatenate([product(inlet.conditions, at_inlet), product(outlet.conditions, at_outlet)], axis=1)
    scales = 1 / np.abs(system.view(float)).max(axis=2, keepdims=True)  # a graded mesh's rows differ by many orders
    system.view(float)[:] *= scales
    amplitudes = np.linalg.solve(system, side_by_side(inlet.loads, outlet.loads) * scales)
    readout = np.concatenate([product(inlet.readout, at_inlet), product(outlet.readout, at_outlet)], axis=1)
    matrix = readout @ amplitudes + side_by_side(inlet.direct, outlet.direct)
    return MatchedSection(Scattering.of(matrix, *inlet.direct.shape), waves, lengths, amplitudes)


def side_by_side(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the block diagonal matrix. Either block may be empty."""
    rows, columns = first.shape
    both = np.zeros(np.add(first.shape, second.shape), np.result_type(first, second))
    both[:rows, :columns] = first
    both[rows:, columns:] = second
    return both
