"""A distributed sparse matrix as each rank's own rows in SciPy. A real one stays real, which PETSc's cannot."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse

from branchpoint.runtime.parallel import Comm

type Sparse = scipy.sparse.csr_array

# A large matrix is worked on in parts of about so many entries, whose copies stay in the processor's cache.
_ENTRIES_AT_ONCE = 300_000


class RowMatrix:
    """This rank's `rows` of a square matrix, with global column numbers in rising order. Nothing may change them."""

    def __init__(self, comm: Comm, rows: scipy.sparse.sparray, like: "RowMatrix | None" = None) -> None:
        """Take the rows over. If their pattern is that of the matrix `like`, the two share it. Not collective."""
        self.comm = comm
        own = scipy.sparse.csr_array(rows)
        is_complex = np.iscomplexobj(own.data) and own.data.imag.any()
        entries = np.ascontiguousarray(own.data if is_complex else own.data.real, complex if is_complex else float)
        self._rows: Sparse | None = with_entries(own, entries)
        _make_canonical(self.rows)
        if like and have_one_pattern(like.rows, self.rows):
            self._rows = with_entries(like.rows, self.rows.data)

    @property
    def rows(self) -> Sparse:
        assert self._rows is not None, "the matrix was destroyed"
        return self._rows

    @property
    def size(self) -> int:
        return self.rows.shape[1]

    def own_rows(self) -> slice:
        """Return the global numbers of this rank's rows. Collective."""
        starts = starts_of(self.comm, self.rows.shape[0])
        return slice(*starts[self.comm.rank : self.comm.rank + 2].tolist())

    def entries(self) -> int:
        """Count the stored entries of all ranks. Collective."""
        return self.comm.allreduce(self.rows.nnz)

    def __bool__(self) -> bool:
        return self._rows is not None

    def destroy(self) -> None:
        self._rows = None


def starts_of(comm: Comm, count: int) -> np.ndarray:
    """Return where each rank's `count` rows start, and where the last one's end. Collective."""
    return np.cumsum([0, *comm.allgather(count)])


def with_entries(matrix: Sparse, entries: np.ndarray) -> Sparse:
    """Return a matrix that shares this one's pattern."""
    return scipy.sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)


def have_one_pattern(first: Sparse, second: Sparse) -> bool:
    if first.nnz != second.nnz or not np.array_equal(first.indptr, second.indptr):
        return False
    return np.may_share_memory(first.indices, second.indices) or np.array_equal(first.indices, second.indices)


def _make_canonical(matrix: Sparse) -> None:
    """Sort each row's columns, and add up any that repeat. As a rule, only rows with ghosts are out of order."""
    if matrix.has_canonical_format:
        return
    falls = np.flatnonzero(matrix.indices[1:] < matrix.indices[:-1]) + 1
    rows = np.searchsorted(matrix.indptr, falls, side="right") - 1
    rows = np.unique(rows[matrix.indptr[rows] != falls])
    part = matrix[rows]
    part.sort_indices()
    places = np.repeat(matrix.indptr[rows] - part.indptr[:-1], np.diff(part.indptr)) + np.arange(part.nnz)
    matrix.indices[places] = part.indices
    matrix.data[places] = part.data
    matrix.has_sorted_indices = True
    if not with_entries(matrix, matrix.data).has_canonical_format:
        matrix.sum_duplicates()
    matrix.has_canonical_format = True


def parts_of(matrices: Sequence[Sparse]) -> Iterator[slice]:
    """Split the rows of these matrices into runs with few enough entries."""
    counts = np.sum([each.indptr for each in matrices], axis=0)
    cuts = np.searchsorted(counts, np.arange(_ENTRIES_AT_ONCE, counts[-1], _ENTRIES_AT_ONCE))
    ends = np.unique([0, *cuts, len(counts) - 1]).tolist()
    yield from itertools.starmap(slice, itertools.pairwise(ends)) if len(ends) > 1 else [slice(0, 0)]


def rows_with(matrix: Sparse, part: slice, entries: np.ndarray) -> Sparse:
    """Return a run of a matrix's rows, with these entries."""
    pointers = matrix.indptr[part.start : part.stop + 1]
    columns = matrix.indices[pointers[0] : pointers[-1]]
    return scipy.sparse.csr_array((entries, columns, pointers - pointers[0]), (len(pointers) - 1, matrix.shape[1]))


def entries_of(matrix: Sparse, part: slice) -> np.ndarray:
    return matrix.data[matrix.indptr[part.start] : matrix.indptr[part.stop]]


def summed_parts(matrices: Sequence[Sparse], weights: Sequence[complex] | np.ndarray) -> Iterator[tuple[slice, Sparse]]:
    """Yield each run of rows of Σ wⱼAⱼ. Matrices of one pattern add up as plain arrays, and keep their zeros."""
    groups: list[list[tuple[complex, Sparse]]] = []
    for matrix, weight in zip(matrices, weights, strict=True):
        if weight != 0:
            if alike := next((each for each in groups if have_one_pattern(each[0][1], matrix)), None):
                alike.append((complex(weight), matrix))
            else:
                groups.append([(complex(weight), matrix)])
    patterns = [group[0][1] for group in groups]
    for part in parts_of(patterns or matrices[:1]):
        sums = []
        for (weight, first), *others in groups:
            entries = weight * entries_of(first, part)
            for weight, matrix in others:
                entries += weight * entries_of(matrix, part)
            if len(entries):
                sums.append(rows_with(first, part, entries))
        sums.sort(key=lambda each: each.nnz)
        shape = part.stop - part.start, matrices[0].shape[1]
        yield part, sum(sums[1:], sums[0]) if sums else scipy.sparse.csr_array(shape, dtype=complex)


def stacked(parts: Iterator[Sparse], expected: int) -> Sparse:
    """Stack runs of complex rows that hold about so many entries in all. Each run is let go once it is copied."""
    first = next(parts)
    if (second := next(parts, None)) is None:
        return first
    kind = np.int32 if 2 * expected <= np.iinfo(np.int32).max else np.int64
    room = expected + expected // 4  # ties bring in other ranks' entries, and unused room costs nothing
    entries, columns = np.empty(room, complex), np.empty(room, kind)
    pointers = [np.zeros(1, kind)]
    filled = 0
    for part in itertools.chain([first, second], parts):
        end = filled + part.nnz
        if end > len(entries):
            entries, columns = (np.resize(each, end + end // 4) for each in (entries, columns))
        entries[filled:end] = part.data
        columns[filled:end] = part.indices
        pointers.append((filled + part.indptr[1:]).astype(kind))
        filled = end
    starts = np.concatenate(pointers)
    return scipy.sparse.csr_array((entries[:filled], columns[:filled], starts), (len(starts) - 1, first.shape[1]))


def entries_in_a_sum(matrices: Sequence[Sparse]) -> int:
    """Bound the entries of a sum of these matrices."""
    return sum({each.indices.ctypes.data: each.nnz for each in matrices if each.nnz}.values())


def weighted_sum(matrices: Sequence[Sparse], weights: Sequence[complex] | np.ndarray) -> Sparse:
    return stacked((part for _, part in summed_parts(matrices, weights)), entries_in_a_sum(matrices))


def product(matrix: scipy.sparse.sparray | np.ndarray, block: np.ndarray) -> np.ndarray:
    """Multiply a block of columns, or a stack of them. A real matrix takes the real and imaginary parts as columns."""
    if np.iscomplexobj(matrix) or not np.iscomplexobj(block):
        return matrix @ block
    return (matrix @ np.ascontiguousarray(block).view(float)).view(complex)
