"""The waves of a uniform section with no flow or a uniform one. They are exact along the section's length."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from branchpoint.liner.sections.interface import Section, distinct_rows
from branchpoint.liner.sections.matching import Face, MatchedSection, matched
from branchpoint.liner.sections.pencils import Pencil
from branchpoint.liner.sections.rigid_duct import MeanFlow
from branchpoint.liner.sections.waves import Group, Schur, Waves, fades_backwards

# A passive guide has no eigenvalue in this direction from the origin, whether that is β or β².
_CLEAR = np.exp(-1.1j)
# The entries of a shifted and inverted companion matrix are of order one, unless a penalty adds to them.
_STIFF = 30
# Wavenumbers that span no more than this factor lose nothing that matters to rounding.
_HARMLESS_RANGE = 1e3
# Modes are no good basis if it magnifies rounding by more than this, as near an exceptional point or a cut-on.
_WORST_CONDITION = 1e3


def _modes(matrices: np.ndarray, scales: np.ndarray) -> tuple[Waves, np.ndarray]:
    """Return the modes of K₀ + β²K₁ in both directions, and mark the rows for which they are no good basis.

    `matrices` has the shape (rows, 2, unknowns, unknowns). A mode's flux is −β K₁ v.
    """
    constant = matrices[:, 0]
    square = matrices[:, 1]
    shifts = scales * _CLEAR
    inverses, vectors = np.linalg.eig(-np.linalg.solve(constant + shifts[:, None, None] * square, square))
    wavenumbers = 1j * np.sqrt(-shifts[:, None] - 1 / inverses)  # the root that decays
    fluxes = -square @ vectors * wavenumbers[:, None]
    is_near_point = np.abs(np.linalg.inv(vectors)).max(axis=(1, 2)) > _WORST_CONDITION
    is_near_cut_on = np.abs(wavenumbers).min(axis=1) * _WORST_CONDITION < np.sqrt(scales)
    waves = Waves(
        vectors=np.concatenate([vectors, vectors], axis=2),
        fluxes=np.concatenate([fluxes, -fluxes], axis=2),
        wavenumbers=np.concatenate([wavenumbers, -wavenumbers], axis=1),
        origins=np.repeat([[0, 1]], wavenumbers.shape[1], axis=1),
        groups={},
    )
    return waves, is_near_point | is_near_cut_on


def _modes_in_flow(matrices: np.ndarray, scales: np.ndarray, in_flow: np.ndarray) -> tuple[Waves, np.ndarray]:
    """Return the modes of K₀ + βK₁ + β²K₂, and mark the rows for which they are no good basis.

    `matrices` has the shape (rows, 3, unknowns, unknowns). The companion matrix is that of `_companion`.
    """
    constant, linear, square = matrices.swapaxes(0, 1)
    rows, size, _ = constant.shape
    units = _unit_of_wavenumbers(constant, square, np.sqrt(scales))[:, None, None]
    shifts = units * _CLEAR
    slopes = np.concatenate([units * (linear + 2 * shifts * square), units**2 * square], axis=2)
    top = -np.linalg.solve(constant + shifts * linear + shifts**2 * square, slopes)
    is_stiff = np.abs(top[..., :size][..., ~in_flow]).max(axis=(1, 2), initial=0) > _STIFF
    if is_stiff.all():
        return Waves.of_shape(rows, size, 2 * size), is_stiff
    below = np.broadcast_to(np.eye(size, 2 * size), top.shape)
    inverses, vectors = np.linalg.eig(np.concatenate([top, below], axis=1))
    wavenumbers = shifts[:, 0] + units[:, 0] / inverses
    fields = vectors[:, size:]
    fluxes = -square @ fields * wavenumbers[:, None] - _carried(linear, in_flow) @ fields
    states = np.concatenate([fields, fluxes], axis=1)
    states /= np.abs(states).max(axis=2, keepdims=True)
    is_near_point = np.abs(np.linalg.inv(states)).max(axis=(1, 2)) > _WORST_CONDITION
    return Waves(fields, fluxes, wavenumbers, 1 * (wavenumbers.imag < 0), {}), is_stiff | is_near_point


def _carried(linear: np.ndarray, in_flow: np.ndarray) -> np.ndarray:
    """K₁ comes of the derivatives along the flow. Only those of the test functions that are `in_flow` make a flux."""
    return linear * (1 + in_flow[:, None] - in_flow) / 2


def _companion(shifted: np.ndarray, slopes: np.ndarray, in_flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix T = [−shifted⁻¹ slopes; I 0] of order 2n, as S⁻¹TS, and the change of coordinates S.

    Where a flow slides along a lining, the penalty on the pressure's jump adds a term of rank one and of size 1/h to
    T. Rounding would then swamp the waves that fade fastest. So the jump itself is made a coordinate, and scaled.
    """
    size = len(shifted)
    factors = scipy.linalg.lu_factor(shifted, check_finite=False)
    top = -scipy.linalg.lu_solve(factors, slopes, check_finite=False)
    change = np.eye(2 * size, dtype=complex)
    candidates = np.flatnonzero(~in_flow) if in_flow.any() else np.zeros(0, int)
    has_jumps = False
    while len(candidates) and (sizes := np.abs(top[:, candidates])).max() > _STIFF:
        row, column = np.unravel_index(sizes.argmax(), sizes.shape)
        pivot = candidates[column]
        multipliers = top[row] / top[row, pivot]
        multipliers[pivot] = 0
        change -= np.outer(change[:, pivot], multipliers)
        # The large terms must cancel before the solve, which would spread their rounding over every row.
        top = -scipy.linalg.lu_solve(factors, slopes @ change, check_finite=False)
        candidates = np.delete(candidates, column)
        has_jumps = True
    companion = np.vstack([top, change[:size]])
    if not has_jumps:
        return companion, change
    balanced, (scales, _) = scipy.linalg.matrix_balance(
        np.linalg.solve(change, companion), permute=False, separate=True
    )
    return balanced, change * scales


def _unit_of_wavenumbers(constant: np.ndarray, square: np.ndarray, lowest: np.ndarray | float) -> np.ndarray:
    """Return the modulus of the shift: about the `lowest` wavenumbers, or more on a strongly graded mesh.

    Let the highest wavenumber be R times the lowest, and the shift f times. Rounding then changes the highest waves by
    εR/f and the lowest by εf², and either would show as a loss of power. So f grows as the cube root of R.
    """
    stiffnesses, masses = (np.abs(np.diagonal(each, axis1=-2, axis2=-1)) for each in (constant, square))
    highest = np.sqrt((stiffnesses / np.where(masses > 0, masses, np.inf)).max(axis=-1))
    return lowest * np.maximum(highest / lowest / _HARMLESS_RANGE, 1) ** (1 / 3)


def _groups(matrices: np.ndarray, scale: float, length: float, in_flow: np.ndarray) -> tuple[Group, Group]:
    """Return the waves of K₀ + βK₁ + β²K₂ that count from the inlet, and those that count from the outlet."""
    constant, linear, square = matrices
    size = len(constant)
    unit = float(_unit_of_wavenumbers(constant, square, np.sqrt(scale)))
    shift = unit * _CLEAR
    slopes = np.hstack([unit * (linear + 2 * shift * square), unit**2 * square])
    companion, change = _companion(constant + shift * linear + shift**2 * square, slopes, in_flow)
    schur = Schur.of(companion, shift, unit)
    is_backward = fades_backwards(schur.eigenvalues, length)
    carried = _carried(linear, in_flow)

    def group(chosen: np.ndarray, origin: int) -> Group:
        basis, matrix = schur.group(chosen)
        fields = change[size:] @ basis
        return Group(fields, matrix, -square @ fields @ matrix - carried @ fields, origin)

    return group(~is_backward, 0), group(is_backward, 1)


class UniformSection(Section):
    """A length of the guide whose cross-section is `lined`. In a flow, its first `airway` unknowns are the potential.

    `cut_on` is about the square of the wavenumber, in 1/m², at which the second mode of the airway cuts on.
    """

    def __init__(self, lined: Pencil, flow: MeanFlow, cut_on: float, airway: int = 0) -> None:
        self._lined = lined
        self._flow = flow
        self._cut_on = cut_on
        self._in_flow = np.arange(lined.size) < (0 if lined.is_squared else airway)
        self.weights = lined.weights
        self.order = lined.size * (1 if lined.is_squared else 2)

    def within(self, basis: np.ndarray) -> "UniformSection":
        """Return its Galerkin projection on a real basis. The vectors in the flow come first, and lie in that alone."""
        in_flow = int(basis[self._in_flow].any(axis=0).sum())
        return UniformSection(self._lined.within(basis), self._flow, self._cut_on, in_flow)

    def _waves(self, rows: np.ndarray, scales: np.ndarray, lengths: np.ndarray) -> Waves:
        matrices = self._lined.dense(self.weights.at(rows))
        if self._lined.is_squared:
            waves, is_poor = _modes(matrices, scales)
        else:
            waves, is_poor = _modes_in_flow(matrices, scales, self._in_flow)
        groups = {}
        for row in np.flatnonzero(is_poor).tolist():
            quadratic = np.insert(matrices[row], 1, 0, axis=0) if self._lined.is_squared else matrices[row]
            groups[row] = _groups(quadratic, scales[row], lengths[row], self._in_flow)
        return replace(waves, groups=groups)

    def solve(self, rows: np.ndarray, extents: np.ndarray, inlet: np.ndarray, outlet: np.ndarray) -> MatchedSection:
        """Rows that differ only in another segment's inputs share their waves."""
        wavenumbers, machs = self._flow.at(self.weights.names, rows)
        distinct, places = distinct_rows(np.column_stack([rows, wavenumbers, extents]))
        scales = distinct[:, -2].real ** 2 + self._cut_on
        waves = self._waves(distinct[:, :-2], scales, distinct[:, -1].real).of_rows(places)
        solution = matched(waves, extents, Face.of_trace(inlet, 1), Face.of_trace(outlet, -1))
        return replace(solution, slownesses=np.outer(machs / wavenumbers, self._in_flow))
