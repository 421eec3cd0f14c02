"""The partial characteristic polynomial of a group of modes, as a function that users call."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from numpy.typing import ArrayLike

from branchpoint import limits
from branchpoint.arguments import as_table
from branchpoint.digits import show_complex
from branchpoint.errors import match_keys
from branchpoint.results.archive import write_archive
from branchpoint.results.files import write_for
from branchpoint.results.tables import ShownAsTable
from branchpoint.runtime.parallel import Comm
from branchpoint.series.characteristic import discriminant, polynomial_roots
from branchpoint.series.jet import monomials
from branchpoint.series.puiseux import recentre


@dataclass(frozen=True)
class CharacteristicPolynomial(ShownAsTable):
    """Q(λ, ν) = ∏ (λ − λᵢ(ν)) over a group of modes, as `characteristic_polynomial` returns it.

    Its methods take `values`, which maps parameter names to numbers or arrays. A name left out stays at `centre`. In
    their examples, `polynomial` is λ² − 1 − ν².

    Attributes
    ----------
    centre
        The values of the parameters about which the series is taken.
    order
        Its highest total degree in them.

    Examples
    --------
    >>> polynomial.order
    4
    """

    centre: Mapping[str, complex]
    order: int = field(metadata={"since": 3})
    _steps: np.ndarray
    _mean: complex
    _series: np.ndarray  # row k: the coefficient of (λ − _mean)^(m−k)
    _comm: Comm | None = field(default=None, compare=False, metadata={"transient": True})

    def __str__(self) -> str:
        about = ", ".join(f"{name} = {show_complex(value, 6)}" for name, value in self.centre.items())
        return f"The characteristic polynomial of {len(self._series) - 1} modes, to order {self.order} about {about}."

    def _centred(self, values: Mapping[str, ArrayLike], order: int, along: int | None = None) -> np.ndarray:
        """The coefficients in λ, highest first on a last axis; or their derivatives `along` one parameter."""
        given = {
            **self.centre,
            **match_keys(as_table("values", values), self.centre, "parameter"),
        }
        offsets = np.broadcast_arrays(*(np.asarray(given[key]) - centre for key, centre in self.centre.items()))
        basis = monomials(len(self.centre), order)
        units = np.stack(offsets, axis=-1) / self._steps
        series = self._series.T[: len(basis)]
        exponents = basis.exponents
        if along is None:
            return basis.evaluate(series, units)
        lowered = np.maximum(exponents - np.eye(len(self.centre), dtype=int)[along], 0)
        return np.prod(units[..., None, :] ** lowered, axis=-1) * exponents[:, along] @ series / self._steps[along]

    def _in_lambda(self, centred: np.ndarray, eigenvalue: ArrayLike, derivative: int) -> np.ndarray:
        coefficients = polyder(np.moveaxis(centred, -1, 0)[::-1], derivative)
        return polyval(np.asarray(eigenvalue) - self._mean, coefficients, tensor=False)

    def __call__(self, eigenvalue: ArrayLike, values: Mapping[str, ArrayLike], derivative: int = 0) -> np.ndarray:
        """Evaluate Q, or one of its derivatives in λ.

        Parameters
        ----------
        eigenvalue
            λ, as a number or an array.
        values
            The parameters by name.
        derivative
            The order of the derivative in λ.

        Returns
        -------
        numpy.ndarray
            In the shape to which the arguments broadcast.

        Examples
        --------
        >>> round(complex(polynomial(3, {"nu": 2}, derivative=1)).real, 6)
        6.0
        """
        derivative = limits.whole_number("derivative", derivative, 0, limits.MODES)
        return self._in_lambda(self._centred(values, self.order), eigenvalue, derivative)

    def jacobian(self, eigenvalue: ArrayLike, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """Return the Jacobian of Q, ∂Q/∂λ, …, which all vanish where one mode more than there are parameters merge.

        Parameters
        ----------
        eigenvalue
            λ, as a number or an array.
        values
            The parameters by name.

        Returns
        -------
        numpy.ndarray
            On its last two axes, a row for each condition, and a column for λ and then for each parameter of `centre`.

        Examples
        --------
        >>> polynomial.jacobian(3, {"nu": 2})[0].real.round(6).tolist()
        [6.0, -4.0]
        """
        count = len(self.centre)
        own = self._centred(values, self.order)
        slopes = [self._centred(values, self.order, along) for along in range(count)]
        rows = [
            [self._in_lambda(own, eigenvalue, k + 1), *(self._in_lambda(each, eigenvalue, k) for each in slopes)]
            for k in range(count + 1)
        ]
        return np.moveaxis(np.array(rows), (0, 1), (-2, -1))

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the polynomial to a file that `load` reads. Collective.

        Parameters
        ----------
        path
            The file, by convention with the suffix .npz.
        overwrite
            Whether to replace a file that exists.

        Examples
        --------
        >>> polynomial.save("polynomial.npz")
        >>> bp.load("polynomial.npz").order
        4
        """
        write_for(self, path, overwrite, lambda file: write_archive(file, self, POLYNOMIAL_RECORDS))

    def eigenvalues(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """Return the roots of Q, which are the group's eigenvalues.

        Parameters
        ----------
        values
            The parameters by name.

        Returns
        -------
        numpy.ndarray
            The eigenvalues along the first axis, in no particular order.

        Examples
        --------
        >>> sorted(polynomial.eigenvalues({"nu": 0.75}).real.round(6).tolist())
        [-1.25, 1.25]
        """
        return self._mean + np.moveaxis(polynomial_roots(self._centred(values, self.order)), -1, 0)

    def discriminant(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """Return ∏ (λᵢ − λⱼ)², which vanishes where two modes of the group merge.

        Parameters
        ----------
        values
            The parameters by name.

        Returns
        -------
        numpy.ndarray
            In the shape of the values.

        Examples
        --------
        >>> bool(abs(polynomial.discriminant({"nu": 1j})) < 1e-6)
        True
        """
        return discriminant(polynomial_roots(self._centred(values, self.order)))

    def error(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """Estimate the eigenvalues' error, as how far they move when the last one or two orders are dropped.

        Parameters
        ----------
        values
            The parameters by name.

        Returns
        -------
        numpy.ndarray
            The largest such move, in the units of λ and in the shape of the values.

        Examples
        --------
        >>> bool(polynomial.error({"nu": 0.5}) < 1e-6)
        True
        """
        best, *lower = (polynomial_roots(self._centred(values, max(0, self.order - k))) for k in range(3))
        return np.max(
            [np.abs(best[..., :, None] - each[..., None, :]).min(axis=-1).max(axis=-1) for each in lower], axis=0
        )

    def coefficient(self, power: int, derivative: Mapping[str, int] | None = None) -> complex:
        """Return one Taylor coefficient of Q.

        Parameters
        ----------
        power
            The power of λ.
        derivative
            The power of (ν − centre) for each named parameter. It is 0 for the others.

        Returns
        -------
        complex
            The coefficient, which is the derivative divided by the factorials of those powers.

        Examples
        --------
        >>> round(polynomial.coefficient(0, {"nu": 2}).real, 6)
        -1.0
        """
        size = len(self._series) - 1
        orders = match_keys(as_table("derivative", derivative), self.centre, "parameter")
        exponent = np.array([limits.whole_number(key, orders.get(key, 0), 0, self.order) for key in self.centre])
        limits.whole_number("the total order", int(exponent.sum()), 0, self.order)
        column = self._series[::-1, monomials(len(self.centre), self.order).index(exponent)]
        return complex(
            recentre(column, -self._mean)[limits.whole_number("power", power, 0, size)] / np.prod(self._steps**exponent)
        )


POLYNOMIAL_RECORDS: dict[str, type] = {"characteristic_polynomial": CharacteristicPolynomial}
