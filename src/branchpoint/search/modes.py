"""The modes at given parameter values, and their derivatives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from branchpoint import limits
from branchpoint.errors import InputError, NumericalError
from branchpoint.parallel import joined
from branchpoint.problem.problem import Problem
from branchpoint.results import documents
from branchpoint.results.archive import FORMAT_VERSION
from branchpoint.search.settings import read_disc
from branchpoint.search.taylor import as_taylor, mode_series, require_modes
from branchpoint.series.approximants import Taylor
from branchpoint.solvers.eigensolver import find_modes
from branchpoint.solvers.options import solver_settings


@dataclass(frozen=True)
class Modes:
    """Mode n has `eigenvalues[n - 1]` and column n − 1 of `vectors`, which are whole on every rank."""

    parameters: Mapping[str, complex]
    eigenvalues: np.ndarray
    vectors: np.ndarray
    acoustics: list[Mapping[str, Any]]

    def to_dict(self) -> dict[str, Any]:
        pairs = enumerate(zip(self.eigenvalues, self.acoustics, strict=True), 1)
        listed = [{"mode": number, "eigenvalue": value, **more} for number, (value, more) in pairs]
        document = {"format_version": FORMAT_VERSION, "unknowns": len(self.vectors), "parameters": self.parameters}
        return documents.plain({**document, "modes": listed})

    def __str__(self) -> str:
        rows = []
        for number, (value, more) in enumerate(zip(self.eigenvalues, self.acoustics, strict=True), 1):
            rows.append({"mode": str(number), "eigenvalue": documents.show_complex(value)})
            if more:
                rows[-1]["wavenumber"] = documents.show_complex(more["wavenumber"], 7)
                rows[-1]["dB/m"] = documents.display_acoustics(more)["dB/m"]
        return documents.aligned(rows)


@dataclass(frozen=True)
class Derivatives:
    """Column n of `vectors` goes with `eigenvalue.scaled[n]`: both are coefficients of ((ν − ν₀)/step)ⁿ."""

    eigenvalue: Taylor
    vectors: np.ndarray


def modes(
    problem: Problem,
    at: Mapping[str, Any] | None = None,
    *,
    count: int = 10,
    eigenvalues: Mapping[str, Any] | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Modes:
    """The first `count` modes, by SLEPc on the full problem. Collective.

    A waveguide's forward modes are numbered by attenuation; other problems' by distance from
    `eigenvalues["centre"]`, by default 0.
    """
    limits.whole_number("count", count, 1, limits.MODES)
    named = problem._read(at or {})
    values = np.array(list(named.values()), complex)
    with (
        solver_settings(petsc_options),
        problem._bind([named], 0, read_disc(eigenvalues)[0]) as operator,
    ):
        found, fields = find_modes(operator, values, count)
        factors = np.polynomial.polynomial.polyval(found, operator.weights.at(values))
        whole, _ = operator.complete(fields, operator.apply([fields * row for row in factors]))
        fields, whole = joined(problem.comm, fields), joined(problem.comm, whole)
        vectors = whole / fields[np.abs(fields).argmax(axis=0), np.arange(len(found))]
        return Modes(named, found, vectors, [operator.spectrum.describe(value, named) for value in found])


def derivatives(
    problem: Problem,
    at: Mapping[str, Any],
    *,
    modes: tuple[int, ...] | list[int] = (1,),
    order: int = 20,
    eigenvalues: Mapping[str, Any] | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> list[Derivatives]:
    """Taylor coefficients of the numbered eigenpairs in the one parameter of `at`, by the bordered solver.

    It takes one eigensolve, and one factorisation for each mode. Collective.
    """
    named = problem._read(at)
    if len(named) != 1:
        raise InputError("`at` must name one parameter. For mixed derivatives use characteristic_polynomial.")
    limits.whole_number("order", order, 1, limits.ORDER)
    highest = max([limits.whole_number("a mode", mode, 1, limits.MODES) for mode in modes], default=1)
    values = np.array(list(named.values()))
    with (
        solver_settings(petsc_options),
        problem._bind([named], order, read_disc(eigenvalues)[0]) as operator,
    ):
        found, count = mode_series(operator, values, modes, max(highest, 3), order)
    require_modes(modes, count)
    result = []
    for mode in modes:
        if (series := found[mode]) is None:
            raise NumericalError(f"Mode {mode} is not simple here. Use characteristic_polynomial for its group.")
        result.append(Derivatives(as_taylor(series, values[0]), joined(problem.comm, series.vectors)))
    return result
