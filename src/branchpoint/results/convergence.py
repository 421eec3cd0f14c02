"""The discretisation error of a point, from its values on several meshes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# Unstructured meshes converge unevenly, so the estimate carries Roache's factor of safety.
_SAFETY = 1.25
_RATES = (0.5, 16.0)


@dataclass(frozen=True)
class Extrapolation:
    """`errors` are relative, one for each mesh. `rate` is None where the values show no order of convergence."""

    limit: complex
    rate: float | None
    errors: np.ndarray


def extrapolate(sizes: Sequence[float], values: Sequence[complex]) -> Extrapolation:
    """Fits limit + C hᵖ to the three finest meshes, by least squares in the complex plane."""
    order = np.argsort(sizes)
    found = np.asarray(values, complex)
    h = np.asarray(sizes, float)[order[:3]] / min(sizes)
    finest = found[order[:3]]

    def fit(rate: float) -> tuple[complex, float]:
        system = np.stack([np.ones(len(h)), h**rate], axis=1)
        offsets = finest - finest[0]
        coefficients = np.linalg.lstsq(system, offsets)[0]
        return finest[0] + coefficients[0], float(np.linalg.norm(system @ coefficients - offsets))

    if len(h) == 3:
        from scipy.optimize import minimize_scalar  # slow to load, and few commands come here

        rate = float(minimize_scalar(lambda p: fit(p)[1], bounds=_RATES, method="bounded").x)
        limit, misfit = fit(rate)
        if _RATES[0] + 0.01 < rate < _RATES[1] - 0.01:
            return Extrapolation(limit, rate, (_SAFETY * np.abs(found - limit) + misfit) / (abs(limit) or 1))
    scatter = 3 * np.abs(finest - finest[0]).max()
    return Extrapolation(finest[0], None, (np.abs(found - finest[0]) + scatter) / (abs(finest[0]) or 1))
