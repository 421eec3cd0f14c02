"""A digest of what a function's results depend on beside its text: bound, default, captured and global values."""

import ast
import collections
import contextlib
import dataclasses
import dis
import enum
import functools
import hashlib
import inspect
import io
import logging
import numbers
import operator
import sysconfig
import textwrap
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from branchpoint.problem.definition import Definition
from branchpoint.problem.expression import Expression
from branchpoint.problem.problem import Problem, definition_of
from branchpoint.problem.rows import RowMatrix
from branchpoint.problem.sparse import from_rows
from branchpoint.runtime.stack import MPI, PETSc
from branchpoint.studies.released_names import CLASS_NAMES, MODEL_DIGESTS

_LIBRARIES = tuple(sysconfig.get_path(key) for key in ("stdlib", "platstdlib", "purelib", "platlib"))
# What a function only calls these on, or only assigns to, is its output.
_COLLECTING = ("append", "extend", "add", "write", "put", "set")
_DEEPEST = 100
_IN_DOLFINX = {"Function": "x.array", "Constant": "value", "Mesh": "geometry.x", "MeshTags": "values"}


def source_of(function: Callable) -> str:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        return getattr(function, "__qualname__", type(function).__name__)


def state_of(function: Callable) -> list[str]:
    """Empty if its text says everything. Collective, if the function holds a problem or a distributed matrix."""
    if not inspect.isfunction(function):
        return [digest(function)]
    used = {key: value for key, value in _used_by(function).items() if not _is_a_library(value)}
    return [digest(used)] if used else []


def digest(value: object) -> str:
    known: dict[int, tuple[object, str]] = {}

    def visit(value: object, depth: int) -> str:
        if inspect.isfunction(value) and _is_ours(value) and value.__name__ in MODEL_DIGESTS:
            return MODEL_DIGESTS[value.__name__]
        if id(value) not in known and depth < _DEEPEST:
            whole = hashlib.sha256(_released_name(type(value)).encode())
            known[id(value)] = value, "itself"
            for part in _parts(value, functools.partial(visit, depth=depth + 1)):
                whole.update(hashlib.sha256(part if isinstance(part, bytes) else ascii(part).encode()).digest())
            known[id(value)] = value, whole.hexdigest()
        return known.get(id(value), (value, ""))[1]

    return visit(value, 0)


def _parts(value: object, inner: Callable[[object], str]) -> Iterator[str | bytes]:
    match value:
        case None | str() | bytes() | numbers.Number() | np.generic() | range() | enum.Enum() | Path():
            yield repr(value)
        case np.ndarray():
            yield from (
                str(value.dtype),
                str(value.shape),
                inner(value.tolist()) if value.dtype == object else value.tobytes(),
            )
        case Mapping():
            yield from sorted(inner(key) + inner(item) for key, item in value.items())
        case list() | tuple() | collections.deque():
            yield from map(inner, value)
        case set() | frozenset():
            yield from sorted(map(inner, value))
        case functools.partial():
            yield from map(inner, (value.func, value.args, value.keywords))
        case types.MethodType():
            yield from map(inner, (value.__func__, value.__self__))
        case types.BuiltinMethodType() if not _is_a_library(value):
            yield from (value.__name__, inner(value.__self__))
        case types.CodeType():
            yield from (value.co_code, inner(value.co_consts), inner(value.co_names))
        case Problem():
            own = definition_of(value)
            yield from map(inner, (own.inputs, _as_first_released(own), own.spectrum, own.terms))
        case RowMatrix():  # as the PETSc matrix that it was when studies were first released
            matrix = from_rows(value.comm, value.rows) if value else PETSc.Mat()
            yield from _parts(matrix, inner)
            matrix.destroy()
        case PETSc.Mat():
            yield f"{value.getSize()} {value.norm():.12g}" if value else ""
        case MPI.Comm() | logging.Logger() | io.IOBase() | tqdm():
            pass
        case _ if type(value).__module__.startswith("dolfinx") and (path := _IN_DOLFINX.get(type(value).__name__)):
            yield inner(operator.attrgetter(path)(value))
        case _ if _is_a_library(value):
            yield _released_name(value)
        case types.FunctionType():
            yield from (source_of(value), inner(_used_by(value)))
        case types.ModuleType():
            yield inner(_members(value))
        case type():
            yield from (inner(value.__bases__), inner(_members(value)))
        case _ if dataclasses.is_dataclass(value):
            yield from (inner(type(value)), *(inner(getattr(value, name)) for name in _hashed_fields(value)))
        case staticmethod() | classmethod() | property():
            yield inner(getattr(value, "fget", None) or getattr(value, "__func__", None))
        case _:
            yield from (inner(type(value)), inner(_members(value)))
            with contextlib.suppress(Exception):  # a handle of a library has no state to give
                yield inner(value.__reduce_ex__(4)[1:3])


def _is_ours(value: object) -> bool:
    return str(getattr(value, "__module__", "")).partition(".")[0] == "branchpoint"


def _released_name(value: object) -> str:
    """The name of a class, a function or a module, as the first release to have it spelt it."""
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
    return CLASS_NAMES.get(name, name) if _is_ours(value) else name


def _hashed_fields(record: Any) -> list[str]:
    """A field that format 4 or a later one added is left out while it is None, so that finished studies stay so. One
    that is derived from the older fields is always left out.
    """
    return [
        each.name
        for each in dataclasses.fields(record)
        if each.metadata.get("since", 1) < 4 or not (getattr(record, each.name) is None or "derived" in each.metadata)
    ]


def _as_first_released(definition: Definition) -> Mapping[str, Expression]:
    """The defaults, without the dimensions, which the inputs hold, and without those later corrections of a law that
    change nothing in this model.
    """
    resolve = definition.resolver(())
    idle = {factor for factor in definition.corrections if abs(resolve(factor).value - 1) < 1e-14}
    defaults = {key: formula for key, formula in definition.defaults.items() if key not in definition.dimensions}
    return {key: formula.without_factors(idle) for key, formula in defaults.items()} if idle else defaults


def _members(value: object) -> dict[str, object]:
    """Without Python's own bookkeeping."""
    return {
        key: item
        for key, item in getattr(value, "__dict__", {}).items()
        if not key.startswith(("__", "_abc")) or callable(item) and not isinstance(item, type)
    }


def _is_a_library(value: object) -> bool:
    """A module, a class or a function that the user did not write, and that holds no values of theirs."""
    if not (
        inspect.ismodule(value) or inspect.isclass(value) or inspect.isroutine(value) or isinstance(value, np.ufunc)
    ):
        return False
    if isinstance(getattr(value, "__self__", None), Mapping | list | np.ndarray):
        return False
    if inspect.ismethod(value) or inspect.isfunction(value) and "<locals>" in value.__code__.co_qualname:
        return False
    module = value if inspect.ismodule(value) else inspect.getmodule(value)
    if module is None or module.__name__ == "__main__":
        return not (inspect.isfunction(value) or inspect.isclass(value) or module)
    file = getattr(module, "__file__", None)
    return module.__name__.partition(".")[0] == "branchpoint" or not file or str(file).startswith(_LIBRARIES)


def _used_by(function: types.FunctionType) -> dict[str, object]:
    """Without its text, its code stands in."""

    def names_in(code: types.CodeType) -> set[str]:
        own = {each.argval for each in dis.get_instructions(code) if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        return own.union(*(names_in(each) for each in code.co_consts if isinstance(each, types.CodeType)))

    used = {key: function.__globals__[key] for key in sorted(names_in(function.__code__) & function.__globals__.keys())}
    for key, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            used[key] = cell.cell_contents
    try:
        outputs = _outputs(ast.parse(textwrap.dedent(inspect.getsource(function.__code__))))
    except (OSError, SyntaxError, AttributeError):
        outputs = set()
        used["<code>"] = function.__code__
    if function.__name__ == "<lambda>":  # its text is the whole line, which may hold several
        used["<code>"] = function.__code__.co_consts, function.__code__.co_names
    defaults = {"<defaults>": function.__defaults__, "<keywords>": function.__kwdefaults__}
    return {key: value for key, value in used.items() if key not in outputs} | {k: v for k, v in defaults.items() if v}


def _outputs(tree: ast.AST) -> set[str]:
    """The names that are only written to."""
    written: set[ast.AST] = set()
    for node in ast.walk(tree):
        match node:
            case ast.Expr(ast.Call(func=ast.Attribute(value=target, attr=word))) if word in _COLLECTING:
                written.add(target)
            case ast.Subscript(value=target, ctx=ast.Store()):
                written.add(target)
            case ast.Name(ctx=ast.Store()):
                written.add(node)
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    return {node.id for node in names} - {node.id for node in names if node not in written}
