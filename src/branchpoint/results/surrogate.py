"""The reduced model as a function that users call."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from branchpoint.errors import InputError, match_keys
from branchpoint.reduced.model import ReducedModel
from branchpoint.reduced.spectra import sample
from branchpoint.series.approximants import Approximant

_BATCH = 64


@dataclass(frozen=True)
class Surrogate(Approximant):
    """The `count` eigenvalues nearest `target`, nearest first, with no solve at full size; NaN at a pole.

    It takes an array of the first parameter, the others staying at `values`, or a mapping of names to arrays. A model
    on a mesh that moves with some dimensions holds only `within` their lowest and highest values. Beyond those, and
    farther from the real axis than they are apart, it gives NaN.
    """

    small: ReducedModel
    values: Mapping[str, complex]
    target: complex
    count: int
    within: Mapping[str, tuple[complex, complex]] | None = field(default=None, metadata={"since": 4})

    def __post_init__(self) -> None:
        object.__setattr__(self, "centre", next(iter(self.values.values())))
        object.__setattr__(self, "step", abs(self.centre) or 1.0)

    def near(self, target: complex, count: int) -> "Surrogate":
        """The same model, for other eigenvalues."""
        if not 1 <= count <= self.small.eigenvalue_count:
            raise InputError(f"The reduced model has {self.small.eigenvalue_count} eigenvalues, not {count}.")
        return Surrogate(self.small, self.values, complex(target), count, self.within)

    def evaluate(
        self, value: ArrayLike | Mapping[str, ArrayLike], tolerance: float = 1e-12
    ) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and an estimate of each one's error, both of shape (count, *ν.shape)."""
        grid = _grid(self, value)
        rows = grid.reshape(-1, grid.shape[-1])
        eigenvalues = np.full((len(rows), self.count), np.nan + 0j)
        errors = np.full((len(rows), self.count), np.inf)
        regular = _regular(self, rows)
        for first in range(0, len(regular), _BATCH):
            batch = regular[first : first + _BATCH]
            spectra = sample(self.small, rows[batch], self.target, self.count + 1, tolerance=tolerance)
            found = spectra.eigenvalues
            residuals = spectra.vector_errors + 0.01 * tolerance
            # Close to a merging, the error grows from the residual to its square root.
            closeness = np.maximum(np.minimum(spectra.gaps().min(axis=2) / self.small.spread, 1), np.sqrt(residuals))
            eigenvalues[batch] = found[:, : self.count]
            errors[batch] = (self.small.spread * residuals / closeness)[:, : self.count]
        shape = (self.count, *grid.shape[:-1])
        return eigenvalues.T.reshape(shape), errors.T.reshape(shape)

    def __call__(self, value: ArrayLike | Mapping[str, ArrayLike]) -> np.ndarray:
        return self.evaluate(value)[0]

    def error(self, value: ArrayLike | Mapping[str, ArrayLike]) -> np.ndarray:
        return self.evaluate(value)[1].max(axis=0)


def _grid(model: Surrogate, value: ArrayLike | Mapping[str, ArrayLike]) -> np.ndarray:
    """Return the values of all the model's parameters, along a last axis."""
    names = model.small.weights.names
    given = value if isinstance(value, Mapping) else {names[0]: value}
    chosen = {**model.values, **match_keys(given, names, "parameter")}
    return np.stack(np.broadcast_arrays(*(np.asarray(chosen[key], complex) for key in names)), axis=-1)


def _regular(model: Surrogate, rows: np.ndarray) -> np.ndarray:
    """Return the indices of the rows of values at which the model holds."""
    is_regular = model.small.weights.is_finite(rows)
    for key, (low, high) in (model.within or {}).items():
        own = rows[:, model.small.weights.names.index(key)]
        is_regular &= (low.real <= own.real) & (own.real <= high.real)
        is_regular &= np.abs(own.imag - np.clip(own.imag, low.imag, high.imag)) <= (high - low).real
    return np.flatnonzero(is_regular)


def eigenvalues_within(model: Surrogate, value: Mapping[str, ArrayLike], reach: float) -> np.ndarray:
    """Return what calling the model does, but sooner: eigenvalues beyond this `reach` of the target may stay rough."""
    if not model.small.is_polynomial:
        return model(value)
    grid = _grid(model, value)
    rows = grid.reshape(-1, grid.shape[-1])
    eigenvalues = np.full((len(rows), model.count), np.nan + 0j)
    regular = _regular(model, rows)
    for first in range(0, len(regular), _BATCH):
        batch = regular[first : first + _BATCH]
        spectra = sample(model.small, rows[batch], model.target, model.count, reach)
        eigenvalues[batch] = spectra.eigenvalues[:, : model.count]
    return eigenvalues.T.reshape(model.count, *grid.shape[:-1])


def compressed(model: Surrogate, value: Mapping[str, ArrayLike], left_out: float) -> Surrogate:
    """Return a smaller model, on the span of the modes at these values but for its singular values below `left_out`."""
    rows = _grid(model, value).reshape(-1, len(model.values))
    if not len(rows := rows[_regular(model, rows)]):
        return model
    vectors = sample(model.small, rows, model.target, model.count).vectors
    basis, sizes, _ = np.linalg.svd(np.hstack(list(vectors)), full_matrices=False)
    size = max(int((sizes > left_out).sum()), model.count)
    return replace(model, small=model.small.projected(basis[:, :size]))
