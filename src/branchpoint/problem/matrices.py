"""Problems made from matrices and scalar coefficients."""

import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from branchpoint.arguments import as_table
from branchpoint.errors import InputError
from branchpoint.problem.callables import from_callable
from branchpoint.problem.definition import Definition
from branchpoint.problem.expression import EIGENVALUE, name, powers_of_eigenvalue
from branchpoint.problem.parsing import parse_coefficient
from branchpoint.problem.problem import Problem
from branchpoint.problem.rows import RowMatrix
from branchpoint.problem.sparse import local_rows
from branchpoint.problem.terms import Term
from branchpoint.runtime.parallel import Comm, lasting, on_each, on_root, release_dropped, world
from branchpoint.runtime.stack import PETSc


def from_matrices(
    terms: Sequence[tuple[Any, Any]], *, parameters: Mapping[str, Any] | None = None, comm: Comm | None = None
) -> Problem:
    """Build the eigenproblem L = Σ coefficient × matrix. Collective.

    Parameters
    ----------
    terms
        Pairs of a matrix and its coefficient, such as `(A, "1"), (B, "nu"), (M, "-lam^2")`. A PETSc matrix is copied,
        and of a NumPy or SciPy one, rank 0's is distributed. In a coefficient, `lam` is the eigenvalue and other names
        are parameters. It may be any analytic formula, or a function such as `lambda lam, g: g * np.exp(-lam)`.
    parameters
        Values for the parameters that a search will not set free.
    comm
        The MPI communicator. By default it is that of the PETSc matrices, or else the world.

    Returns
    -------
    Problem
        It has the units of the matrices and coefficients.

    Examples
    --------
    The eigenvalues of this problem are ±√(1 + ν²), which merge at ν = i.

    >>> A, B = np.diag([1.0, -1.0]), np.array([[0.0, 1.0], [1.0, 0.0]])
    >>> problem = bp.from_matrices([(A, "1"), (B, "nu"), (np.eye(2), "-lam")])
    >>> round(bp.locate(problem, {"nu": 0.8j}).exceptional_points[0].parameters["nu"].imag, 9)
    1.0
    """
    began = time.perf_counter()
    terms = list(terms) if isinstance(terms, Iterable) else []
    if not terms or any(not isinstance(term, tuple | list) or len(term) != 2 for term in terms):
        raise InputError('Give the terms as pairs of a matrix and a coefficient, such as [(A, "1"), (M, "-lam")].')
    distributed = [matrix for matrix, _ in terms if isinstance(matrix, PETSc.Mat)]
    comm = lasting(distributed[0].comm.tompi4py() if distributed and comm is None else world(comm))
    release_dropped(comm)
    if any(matrix.comm.size not in (1, comm.size) for matrix in distributed):
        raise InputError("The PETSc matrices live on different communicators. Put them all on the problem's.")
    coefficients = []
    for position, (_, given) in enumerate(terms, 1):
        label = f"the coefficient of term {position}"
        coefficients.append(from_callable(comm, given, label) if callable(given) else parse_coefficient(given, label))
    # Names that differ only in letter case are one parameter, spelt as it first appears.
    spelling: dict[str, str] = {}
    names = [key for coefficient in coefficients for key in sorted(coefficient.names - {EIGENVALUE})]
    same = {key: name(spelling.setdefault(key.casefold(), key)) for key in names}
    powers = [powers_of_eigenvalue(coefficient.substitute(same)) for coefficient in coefficients]

    spread = [matrix for matrix in distributed if matrix.comm.size == comm.size]
    if any(comm.allgather(len({matrix.getOwnershipRange() for matrix in spread if matrix.size == spread[0].size}) > 1)):
        raise InputError("The PETSc matrices split their rows differently between the ranks. Give them one layout.")
    pieces = [_checked_rows(comm, matrix, position) for position, (matrix, _) in enumerate(terms, 1)]
    shapes = [shape for _, shape, _ in pieces]
    if len(set(shapes)) > 1 or shapes[0][0] != shapes[0][1] or not shapes[0][0]:
        listed = ", ".join(f"term {n}: {rows}×{columns}" for n, (rows, columns) in enumerate(shapes, 1))
        raise InputError(f"The matrices must be square and of one size, but their sizes are {listed}.")
    starts = spread[0].getOwnershipRanges() if spread else np.linspace(0, shapes[0][0], comm.size + 1).astype(int)
    built: list[Term] = []
    for (rows, _, is_whole), coefficient in zip(pieces, powers, strict=True):
        if is_whole:
            rows = comm.scatter(None if comm.rank else [rows[starts[r] : starts[r + 1]] for r in range(comm.size)])
        built.append(Term(RowMatrix(comm, rows.copy(), built[-1].matrix if built else None), coefficient))
    inputs = {"kind": "matrices", "coefficients": [getattr(given, "__qualname__", str(given)) for _, given in terms]}
    timings = {"assemble": time.perf_counter() - began}
    return Problem(Definition(comm=comm, terms=tuple(built), timings=timings, inputs=inputs)).with_values(
        as_table("parameters", parameters)
    )


def _checked_rows(comm: Comm, matrix: Any, position: int) -> tuple[Any, tuple[int, int], bool]:
    """Return this rank's rows, the matrix's shape, and whether it is whole. A whole matrix has all its rows on
    rank 0.
    """
    is_whole = not (isinstance(matrix, PETSc.Mat) and matrix.comm.size == comm.size)

    def read() -> Any:
        if is_whole and comm.rank:
            return None
        if isinstance(matrix, PETSc.Mat):
            converted = matrix.convert("aij", PETSc.Mat())
            rows = local_rows(converted)
            converted.destroy()
        else:
            try:
                rows = scipy.sparse.csr_array(matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix, complex))
                _, _ = rows.shape
            except (TypeError, ValueError):
                raise InputError(
                    f"Term {position} does not start with a matrix. Give a 2D NumPy, SciPy or PETSc matrix of numbers."
                ) from None
        if not np.isfinite(rows.data).all():
            raise InputError(f"The matrix of term {position} holds NaN or infinite entries. Mend it where it was made.")
        return rows

    rows = on_each(comm, read)
    return rows, on_root(comm, lambda: rows.shape) if is_whole else matrix.getSize(), is_whole
