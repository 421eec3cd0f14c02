"""How a guide's operator changes with the frequency. That gives each wave's group velocity, and so its direction."""

import re
from collections.abc import Callable, Collection

import numpy as np

from branchpoint.problem.polynomial import PolynomialWeights
from branchpoint.problem.weights import Weights

# From eigenvalues and the free parameters' values, ∂fⱼ/∂k for the free wavenumber k: shape (terms, eigenvalues).
type FrequencySlopes = Callable[[np.ndarray, np.ndarray], np.ndarray]

_NAME_OF_A_FREQUENCY = re.compile(r".*(freq|omega|ω).*|[fwk]_?0?", re.IGNORECASE)
_NAME_IN_HERTZ = re.compile(r"(?!.*(angular|omega|ω)).*freq.*|f_?0?", re.IGNORECASE)


def frequency_among(names: Collection[str]) -> str | None:
    """Choose the frequency among the parameters of a free wavenumber. Any would serve, since making k complex by any is
    a loss.
    """
    return min(names, key=lambda each: (not _NAME_OF_A_FREQUENCY.fullmatch(each), each), default=None)


def swept_frequency(swept: Collection[str], of_wavenumber: Collection[str]) -> str | None:
    """Choose the frequency among swept inputs. One with a short name, such as w, must be in the free wavenumber."""
    named = [each for each in swept if _NAME_OF_A_FREQUENCY.fullmatch(each)]
    return frequency_among([each for each in named if each in of_wavenumber or len(each) > 3])


def radians_per_unit(frequency: str, unit: str | None) -> float:
    """Return dω/dp for the parameter p with this name and unit. It is in Hz if either says so, and else it is ω."""
    is_in_hertz = unit.strip().lower() == "hz" if unit else bool(_NAME_IN_HERTZ.fullmatch(frequency))
    return 2 * np.pi if is_in_hertz else 1.0


def slopes_in(weights: Weights, frequency: str, eigenvalues: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The derivatives of the fⱼ in one of the weights' parameters, shape (terms, eigenvalues)."""
    factors = weights.linearised(0, eigenvalues[None], values[None]).factors
    return factors[0, 1 + weights.names.index(frequency)]


def slopes_of_stiffness(weights: Weights, eigenvalues: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return a substitute for ∂fⱼ/∂k, for a guide that names no frequency.

    The term in the highest, even power of β is the stiffness along the guide. Lowering it moves a wave the same way as
    raising the frequency. The result is zero if there is no such term.
    """
    if not isinstance(weights, PolynomialWeights) or weights.degree % 2:
        return np.zeros((len(weights.formulas), len(eigenvalues)))
    return -weights.at(values)[-1][:, None] * eigenvalues**weights.degree


def is_hermitian(forms: np.ndarray, factors: np.ndarray) -> bool:
    """Tell whether Σ factors[j] Aⱼ is a multiple of a Hermitian matrix, from an operator's `mirrored_forms`."""
    direct, mirrored = factors @ forms
    phases = direct / np.where(mirrored != 0, mirrored.conj(), 1)
    rounding = 1e-14 * (np.abs(factors) @ np.abs(forms)).max() / max(np.abs(direct).min(), 1e-300)
    return bool(np.abs(phases - phases[0]).max() <= rounding < 1e-6)
