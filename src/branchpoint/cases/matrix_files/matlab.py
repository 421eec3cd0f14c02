"""MATLAB's binary files: by SciPy up to version 7, and as HDF5 for version 7.3."""

import io
import re
from functools import partial

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from branchpoint.cases.matrix_files.contents import Tree

# Version 4 has no signature. It starts with a small type, two sizes, whether it is complex, and its name's length.
_VERSION_4 = re.compile(rb"(?s)(?:..\0\0.{8}[\0\1]\0\0\0.\0\0\0|\0\0...{8}\0\0\0[\0\1]\0\0\0.)[A-Za-z]")


def is_matlab(content: bytes) -> bool:
    return content.startswith(b"MATLAB") and b"\0" in content[:600] or bool(_VERSION_4.match(content))


def read(content: bytes) -> Tree:
    if content.startswith(b"MATLAB 7.3"):
        return _from_hdf5(h5py.File(io.BytesIO(content)))

    def variable(name: str) -> Tree:
        return _from_scipy(scipy.io.loadmat(io.BytesIO(content), variable_names=[name], spmatrix=False)[name])

    names = [name for name, *_ in scipy.io.whosmat(io.BytesIO(content)) if not name.startswith("__")]
    return {name: partial(variable, name) for name in names}


def _from_scipy(value: np.ndarray | scipy.sparse.sparray) -> Tree:
    if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction):
        return None
    if value.dtype.names:
        items: list[Tree] = [{key: _from_scipy(item[key]) for key in value.dtype.names} for item in value.ravel("F")]
        return items[0] if len(items) == 1 else items
    if value.dtype == object:
        return [None if item is None else _from_scipy(item) for item in value.ravel("F")]
    return value if value.dtype.kind in "biufc" else None


def _numbers(dataset: h5py.Dataset) -> np.ndarray:
    return dataset["real"] + 1j * dataset["imag"] if dataset.dtype.names else dataset[()]


def _from_hdf5(item: h5py.Group | h5py.Dataset) -> Tree:
    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        if "data" not in item:
            return scipy.sparse.csc_array(shape)
        return scipy.sparse.csc_array((_numbers(item["data"]), *(item[k][()].astype(int) for k in ("ir", "jc"))), shape)
    if isinstance(item, h5py.Group):
        parts = {key: part for key, part in item.items() if not key.startswith("#")}
        if parts and all(_is_references(part) and "MATLAB_class" not in part.attrs for part in parts.values()):
            rows = zip(*(part[()].ravel() for part in parts.values()), strict=True)  # an array of structs, by field
            return [{key: partial(_from_hdf5, item.file[k]) for key, k in zip(parts, row, strict=True)} for row in rows]
        return {key: partial(_from_hdf5, part) for key, part in parts.items()}
    if _is_references(item):
        return [partial(_from_hdf5, item.file[reference]) for reference in item[()].ravel()]
    is_other = item.attrs.get("MATLAB_class") == b"char" or {"MATLAB_empty", "MATLAB_object_decode"} & set(item.attrs)
    return None if is_other else _numbers(item).T


def _is_references(item: h5py.Group | h5py.Dataset) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None
