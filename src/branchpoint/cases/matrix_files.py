"""Reads a matrix from Matrix Market, NumPy, MATLAB or PETSc binary files."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from branchpoint import limits
from branchpoint.errors import InputError, match_name
from branchpoint.textfiles import decode, read_bytes

_PETSC_MATRIX = 1211216


def read_matrix(path: Path, variable: str | None = None) -> Any:
    """A NumPy or SciPy matrix. The format is told from the content; `variable` picks one of several in a file."""
    content = read_bytes(path, "matrix file")
    try:
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        if content.startswith(b"PK"):
            return _from_npz(content, variable)
        if content.startswith(b"MATLAB") or path.suffix.lower() == ".mat" and not _petsc_integer(content):
            return _from_matlab(content, variable)
        if variable:
            raise InputError("it holds one matrix, with no name. Remove `variable`.")
        if content.startswith(b"\x93NUMPY"):
            return np.load(io.BytesIO(content), allow_pickle=False)
        if integer := _petsc_integer(content):
            return _from_petsc(content, integer)
        return _from_matrix_market(decode(content))
    except InputError as error:
        raise InputError(f"Cannot use '{path}': {error}") from None
    except (
        OSError,
        EOFError,
        LookupError,
        TypeError,
        ValueError,
        OverflowError,
        zlib.error,
        zipfile.BadZipFile,
        scipy.io.matlab.MatReadError,
    ) as error:
        raise InputError(f"Cannot read '{path}': {error}. It may be damaged or truncated; write it again.") from None


def _choose(names: Mapping[str, Any] | list[str], variable: str | None) -> str:
    if variable is None and len(names) != 1:
        raise InputError(f'it holds {", ".join(names) or "nothing"}. Name one in the term, as in variable = "K".')
    return next(iter(names)) if variable is None else match_name(variable, names, "variable")


def _from_npz(content: bytes, variable: str | None) -> Any:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        if {"format", "shape", "data"} <= set(arrays.files):
            return scipy.sparse.load_npz(io.BytesIO(content))
        return arrays[_choose(arrays.files, variable)]


def _from_matlab(content: bytes, variable: str | None) -> Any:
    """`variable` may pick from a cell array, counting from 1 as MATLAB does: "coeffs{2}"."""
    indexed = re.fullmatch(r"\s*(\w+)\s*\{\s*(\d+)\s*\}\s*", variable or "")
    if content.startswith(b"MATLAB 7.3"):
        return _from_matlab_hdf5(content, indexed[1] if indexed else variable, int(indexed[2]) if indexed else None)
    name = _choose([entry[0] for entry in scipy.io.whosmat(io.BytesIO(content))], indexed[1] if indexed else variable)
    value = scipy.io.loadmat(io.BytesIO(content), variable_names=[name], spmatrix=False)[name]
    return _from_cell(value.ravel(order="F"), name, indexed and int(indexed[2])) if value.dtype == object else value


def _from_cell(entries: Any, name: str, index: int | None) -> Any:
    if not index or index > len(entries):
        raise InputError(f'{name} is a cell array of {len(entries)}. Pick one of them, as in variable = "{name}{{1}}".')
    return entries[index - 1]


def _from_matlab_hdf5(content: bytes, variable: str | None, index: int | None) -> Any:
    def numbers(dataset: Any) -> np.ndarray:
        return dataset["real"] + 1j * dataset["imag"] if dataset.dtype.names else dataset[()]

    with h5py.File(io.BytesIO(content)) as store:
        name = _choose([key for key in store if not key.startswith("#")], variable)
        item = store[name]
        if item.attrs.get("MATLAB_class") == b"cell":
            item = store[_from_cell(item[()].ravel(), name, index)]
        if "MATLAB_sparse" not in item.attrs:
            return numbers(item).T
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        if "data" not in item:
            return scipy.sparse.csc_array(shape)
        return scipy.sparse.csc_array(
            (numbers(item["data"]), item["ir"][()].astype(int), item["jc"][()].astype(int)), shape
        )


def _petsc_integer(content: bytes) -> str | None:
    return next((f">i{width}" for width in (4, 8) if content[:width] == _PETSC_MATRIX.to_bytes(width)), None)


def _from_petsc(content: bytes, integer: str) -> Any:
    """PETSc's own loader takes only files from a build with the same scalars and indices; the length tells which."""
    _, rows, columns, entries = map(int, np.frombuffer(content, integer, 4))
    is_dense = entries == -1
    indices = np.frombuffer(content, integer, 4 if is_dense else 4 + rows + entries)
    count, rest = rows * columns if is_dense else entries, len(content) - indices.nbytes
    if rest not in (8 * count, 16 * count):
        raise InputError("it is truncated, or holds more than one object. Write one double-precision matrix to it.")
    values = np.frombuffer(content, ">f8" if rest == 8 * count else ">c16", count, indices.nbytes).astype(complex)
    if is_dense:
        return values.reshape(rows, columns)
    pointers = np.concatenate([[0], np.cumsum(indices[4 : 4 + rows])])
    matrix = scipy.sparse.csr_array((values, indices[4 + rows :].astype(np.int64), pointers), (rows, columns))
    matrix.check_format()
    return matrix


def _from_matrix_market(text: str) -> Any:
    """Checked first, because the reader takes "1,5" for 1 and ignores what follows a line's last number."""
    banner, _, body = text.lstrip().partition("\n")
    words = banner.lower().split()
    if len(words) != 5 or words[0] != "%%matrixmarket":
        raise InputError(
            "it is not a Matrix Market, .npz, .npy, .mat or PETSc binary file. A Matrix Market file starts with a "
            "line like '%%MatrixMarket matrix coordinate real general'."
        )
    body = re.sub(r"%.*", "", body).replace("−", "-").replace("\u00a0", " ").replace("\x1a", "")
    body = re.sub(r"(?<![eE])\+", "", re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", body))  # Fortran's spellings
    size, _, data = body.strip().partition("\n")
    if max(map(int, size.split()[:2])) > limits.UNKNOWNS:
        raise InputError(f"its size, {size.strip()}, is beyond the limit of {limits.UNKNOWNS:.0e} unknowns.")
    counts = [int(word) for word in size.split()]
    if (counts[2] if words[2] == "coordinate" else counts[0] * (counts[1] - 1) // 2) > data.count("\n") + 1:
        raise InputError(f"it is truncated: it has fewer entries than its size line, {size.strip()!r}, promises.")
    value = r"[-+]?\d+" if words[3] == "integer" else r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
    fields = [r"\d+"] * 2 * (words[2] == "coordinate") + [value] * {"pattern": 0, "complex": 2}.get(words[3], 1)
    odd = re.search(rf"(?mi)^(?![ \t]*(?:{r'[ \t]+'.join(fields)})?[ \t]*$).+", data)
    if odd:
        raise InputError(
            f"its line {odd[0].strip()[:60]!r} is not the {len(fields)} {words[3]} numbers that its header promises. "
            "Separate them with spaces, and use a decimal point, not a comma."
        )
    plain = re.sub(r"\n\s+", "\n", f"%%MatrixMarket {' '.join(words[1:])}\n{size}\n{data}\n")
    matrix = scipy.io.mmread(io.BytesIO(plain.encode()), spmatrix=False)
    if words[2] == "coordinate" and words[4] != "general":
        count = counts[2]
        stored = set(zip(matrix.row[:count].tolist(), matrix.col[:count].tolist(), strict=True))
        if any(row != column and (column, row) in stored for row, column in stored):
            raise InputError(f"it is marked {words[4]} but stores both triangles. Mark it general, or keep one.")
    return matrix
