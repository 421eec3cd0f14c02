"""Moving local rows between SciPy's containers and distributed PETSc matrices."""

import numpy as np
import scipy.sparse

from branchpoint.runtime.parallel import Comm
from branchpoint.runtime.stack import MPI, PETSc

type Mat = PETSc.Mat

_BLOCK_PRODUCT_FROM = 5000


def from_rows(comm: Comm, rows: scipy.sparse.sparray, *, is_private: bool = False) -> Mat:
    """A square PETSc matrix from each rank's rows, given with global column numbers. Collective.

    A matrix that `is_private` never gets a new entry, which would make PETSc free its arrays. It may keep those of the
    rows, in place of a copy.
    """
    rows = scipy.sparse.csr_array(rows)
    rows.sum_duplicates()
    arrays = [np.require(each, PETSc.IntType, ["C", "W"]) for each in (rows.indptr, rows.indices)]
    arrays.append(np.require(rows.data, complex, ["C", "W"]))
    sizes = (rows.shape[0], None), (rows.shape[0], rows.shape[1])
    if comm.size > 1:
        return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)
    view = PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm)  # faster than filling row by row
    if is_private:
        return view
    matrix = view.duplicate(copy=True)
    view.destroy()
    return matrix


def local_rows(matrix: Mat) -> scipy.sparse.csr_array:
    pointers, columns, entries = matrix.getValuesCSR()
    return scipy.sparse.csr_array((entries, columns, pointers), shape=(len(pointers) - 1, matrix.getSize()[1]))


def have_one_pattern(first: Mat, second: Mat) -> bool:
    """Tell whether two matrices have the same sparsity pattern. Collective."""
    counts = {matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"] for matrix in (first, second)}
    patterns = (each.getRowIJ() if each.comm.size == 1 else each.getValuesCSR()[:2] for each in (first, second))
    is_same = len(counts) == 1 and all(map(np.array_equal, *patterns))
    return first.comm.tompi4py().allreduce(is_same, MPI.LAND)


def dense_view(matrix: Mat, block: np.ndarray, side: int) -> Mat:
    """A PETSc matrix that shares a column-major block's memory, laid out as `matrix`'s rows (0) or columns (1)."""
    sizes = (matrix.getSizes()[side], (PETSc.DECIDE, block.shape[1]))
    view = PETSc.Mat().createDense(sizes, array=block.reshape(-1, order="F"), comm=matrix.comm)
    view.assemble()  # on a rank that owns no row, an empty array does not count as assembled
    return view


def _block_product(matrix: Mat, block: np.ndarray) -> np.ndarray:
    """Multiply several columns at once. Reading the matrix once repays the set-up on large matrices."""
    given = dense_view(matrix, block, 1)
    product = matrix.matMult(given)
    result = np.array(product.getDenseArray(readonly=True), order="F")
    given.destroy()
    product.destroy()
    return result


def times(matrix: Mat, block: np.ndarray, *, transpose: bool = False) -> np.ndarray:
    """A or Aᵀ times a distributed block, of which each rank holds its rows. Collective."""
    if block.shape[1] >= 4 and not transpose and matrix.getSize()[1] >= _BLOCK_PRODUCT_FROM:
        return _block_product(matrix, np.asfortranarray(block, complex))
    given, product = matrix.createVecs()[:: -1 if transpose else 1]
    result = np.empty((product.getLocalSize(), block.shape[1]), complex, order="F")
    block = np.require(block, complex, ["F", "W"])
    for column in range(block.shape[1]):
        given.placeArray(block[:, column])
        product.placeArray(result[:, column])
        (matrix.multTranspose if transpose else matrix.mult)(given, product)
        given.resetArray()
        product.resetArray()
    given.destroy()
    product.destroy()
    return result
