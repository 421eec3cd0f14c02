"""The equations of a curve of exceptional points, on the reduced model.

With borders b and c near the null vectors of L, the bordered system

    [L  b] [x]   [0]
    [cᴴ 0] [f] = [1]

defines a scalar f(λ, ν) whose zeros are the eigenvalues (Govaerts 2000). Let fₖ be its Taylor coefficients in λ. Where
m eigenvalues merge, f₀ to fₘ₋₁ vanish, and the last two of those are solved for. They are four real equations in λ and
two real parameters. A symmetry makes them dependent, so their solutions form a curve. That curve is smooth in these
four unknowns, also where its projection on the parameters has a cusp.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from branchpoint.problem.weights import Offsets
from branchpoint.reduced.model import ReducedModel
from branchpoint.search.bounds import Bounds
from branchpoint.series.jet import monomials

# The map from the unit square to the parameters is differenced over this step.
_STEP = 1e-5


@dataclass(frozen=True)
class Coordinates:
    """A *place* has four real coordinates: two in the unit square of the `bounds`, and the parts of λ over `unit`."""

    bounds: Bounds
    unit: float

    def values(self, place: np.ndarray) -> np.ndarray:
        return self.bounds.values(place[:2])

    def eigenvalue(self, place: np.ndarray) -> complex:
        return complex(*place[2:]) * self.unit

    def place(self, values: np.ndarray, eigenvalue: complex) -> np.ndarray:
        return np.append(self.bounds.shares(values), [eigenvalue.real / self.unit, eigenvalue.imag / self.unit])

    def scales(self, place: np.ndarray) -> np.ndarray:
        """Return the derivative of each parameter in its own coordinate."""
        return (self.bounds.values(place[:2] + _STEP) - self.bounds.values(place[:2] - _STEP)).real / (2 * _STEP)


@dataclass(frozen=True)
class Equations:
    """The `misfits` at one place, shape (4,), and their `jacobian`, shape (4, 4), scaled so that they are distances.

    `normal` is the gradient of fₘ₋₂/fₘ in the unit square. For a pair that is −∇h/4, whatever the borders, so it tells
    a curve from one beside it. `residual_coefficients`, shape (J, r, m), are those of the Jordan chain.
    """

    misfits: np.ndarray
    jacobian: np.ndarray
    normal: np.ndarray
    residual_coefficients: np.ndarray

    @property
    def tangent(self) -> np.ndarray:
        return np.linalg.svd(self.jacobian)[2][-1]


def borders_at(model: ReducedModel, coordinates: Coordinates, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return b and cᴴ, from the smallest singular vectors of L."""
    factors = model.weights.of_terms(coordinates.eigenvalue(place), coordinates.values(place))
    outer, sizes, inner = np.linalg.svd(model.combined(factors))
    return outer[:, -1] * (sizes[0] or 1), inner[-1]


def equations_at(
    model: ReducedModel,
    coordinates: Coordinates,
    place: np.ndarray,
    multiplicity: int,
    borders: tuple[np.ndarray, np.ndarray],
) -> Equations:
    """Raises LinAlgError where L or the bordered matrix is not regular.

    With L = Σ Lᵢ zⁱ in z = (λ − λ₀)/unit, the series of x and of the adjoint solution y follow from one factorisation.
    Then ∂fₖ/∂ν = −Σ yᵢᵀ (∂Lⱼ/∂ν) xₗ, over i + j + l = k.
    """
    offsets = Offsets(coordinates.values(place), np.diag(coordinates.scales(place)), monomials(2, 1))
    with np.errstate(all="ignore"):
        table, _ = model.weights.expanded(
            coordinates.eigenvalue(place), coordinates.unit, offsets, np.zeros((1, 1)), multiplicity
        )
    table = np.pad(table, ((0, 0), (0, multiplicity + 1), (0, 0)))[:, : multiplicity + 1]
    if not np.isfinite(table).all():
        raise np.linalg.LinAlgError("the problem is singular there")
    matrices = model.combined(table)
    size = model.size
    bordered = np.block([[matrices[0, 0], borders[0][:, None]], [borders[1], 0]])
    factors = lu_factor(bordered)
    right, left = (_series(factors, own, trans) for own, trans in ((matrices[0], 0), (matrices[0].swapaxes(1, 2), 1)))
    scalar = right[:, size]
    right, left = right[:, :size], left[:, :size]
    misfits = []
    gradients = []
    for k in (multiplicity - 2, multiplicity - 1):
        terms = [left[i] @ matrices[1:, j] @ right[k - i - j] for i in range(k + 1) for j in range(k + 1 - i)]
        misfits.append(scalar[k])
        gradients.append(np.append(-np.sum(terms, axis=0), (k + 1) * scalar[k + 1] * np.array([1, 1j])))
    lengths = np.linalg.norm(gradients, axis=1)
    if not (np.isfinite(lengths).all() and lengths.all() and scalar[multiplicity]):
        raise np.linalg.LinAlgError("the equations are degenerate there")
    scaled = np.column_stack([gradients, misfits]) / lengths[:, None]
    real = np.vstack([scaled.real, scaled.imag])
    chain = [table[0, : k + 1].T @ right[k::-1] / np.linalg.norm(right[: k + 1]) for k in range(multiplicity)]
    return Equations(real[:, 4], real[:, :4], gradients[0][:2] / scalar[multiplicity], np.stack(chain, axis=2))


def _series(factors: tuple[np.ndarray, np.ndarray], matrices: np.ndarray, trans: int) -> np.ndarray:
    """Return the Taylor coefficients of the bordered system's solution, shape (orders, r + 1)."""
    size = matrices.shape[1]
    series = np.zeros((len(matrices), size + 1), complex)
    for k in range(len(matrices)):
        load = -np.sum([matrices[i] @ series[k - i, :size] for i in range(1, k + 1)], axis=0) + np.zeros(size)
        series[k] = lu_solve(factors, np.append(load, k == 0), trans, check_finite=False)
    return series
