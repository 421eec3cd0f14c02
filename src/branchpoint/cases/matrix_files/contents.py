"""What a matrix file holds, and how a term picks from that."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from branchpoint import limits
from branchpoint.errors import InputError, match_name

_LISTED = 12
_STEP = re.compile(r"\s*(?:\.?\s*([^.{}()\s][^.{}()]*?)|\{\s*(\d+)\s*\}|\(\s*(\d+)\s*\))\s*(?=[.{(]|$)")


@dataclass(frozen=True)
class Entries:
    """A list that states no size. Each entry has a label for its row and one for its column, along the first axis:
    an index, or a node and a degree of freedom, along the last."""

    labels: np.ndarray
    values: np.ndarray

    @property
    def T(self) -> "Entries":
        return Entries(self.labels[::-1], self.values)

    def conj(self) -> "Entries":
        return Entries(self.labels, self.values.conj())


type Matrix = np.ndarray | scipy.sparse.sparray | Entries
# Named parts, numbered ones, one that is read only if it is wanted, or None for anything that is not numbers.
type Tree = Matrix | dict[str, Tree] | list[Tree] | Callable[[], Tree] | None


def require_size(*sides: int) -> None:
    if max(sides) > limits.UNKNOWNS:
        raise InputError(f"its size, {max(sides)}, is beyond the limit of {limits.UNKNOWNS:.0e} unknowns.")


def steps_of(variable: str | None) -> list[str | int]:
    """Of a path as MATLAB writes it, such as "S.coeffs{2}"."""
    if _STEP.sub("", text := (variable or "").strip()):
        raise InputError(f'variable = "{variable}" is not a name. Write it like "K", "S.K" or "coeffs{{2}}".')
    return [int(cell or item) if cell or item else key for key, cell, item in _STEP.findall(text)]


def _opened(tree: Tree) -> Tree:
    return tree() if callable(tree) else tree


def _matrices(tree: Tree, path: str) -> Iterator[tuple[str, Matrix]]:
    tree = _opened(tree)
    if isinstance(tree, dict):
        for key, part in tree.items():
            yield from _matrices(part, f"{path}.{key}".lstrip("."))
    elif isinstance(tree, list):
        for number, part in enumerate(tree, 1):
            yield from _matrices(part, f"{path}{{{number}}}")
    elif tree is not None and not callable(tree):
        yield path, tree


def chosen(tree: Tree, variable: str | None) -> Matrix:
    path = ""
    for step in [variable] if isinstance(tree, dict) and variable in tree else steps_of(variable):
        tree = _opened(tree)
        if isinstance(tree, dict) and isinstance(step, str):
            path = f"{path}.{(key := match_name(step, tree, 'variable'))}".lstrip(".")
            tree = tree[key]
        elif isinstance(tree, list) and isinstance(step, int) and 0 < step <= len(tree):
            tree = tree[step - 1]
            path = f"{path}{{{step}}}"
        elif isinstance(tree, dict) and step == 1:
            continue
        elif isinstance(tree, dict | list):
            raise _several(list(_matrices(tree, path)))
        else:
            raise InputError(f"{path or 'it'} holds one matrix, with no parts. Shorten or remove `variable`.")
    found = list(_matrices(tree, path))
    if len(found) != 1:
        raise _several(found)
    return found[0][1]


def _several(found: Sequence[tuple[str, Matrix]]) -> InputError:
    if not found:
        return InputError("there is no matrix of numbers in it. Check `variable`, or save the matrix by itself.")
    names = [name for name, _ in found]
    listed = ", ".join(names[:_LISTED]) + (", …" if len(names) > _LISTED else "")
    return InputError(f'it holds {listed}. Name one in the term, as in variable = "{names[0]}".')


def sized(matrices: Sequence[Matrix]) -> list[np.ndarray | scipy.sparse.sparray]:
    """Lists of entries share one numbering, since a mass or a damper need not touch every unknown."""
    lists = [each for each in matrices if isinstance(each, Entries)]
    sides = [each.shape[0] for each in matrices if not isinstance(each, Entries) and each.ndim == 2]
    if len({each.labels.shape[2] for each in lists}) > 1:
        raise InputError("Some matrices name nodes and some count rows, so they cannot be matched. Export them alike.")
    if lists:
        every = np.concatenate([each.labels.reshape(-1, each.labels.shape[2]) for each in lists])
        distinct, numbers = np.unique(every, axis=0, return_inverse=True)
        size = sides[0] if sides else len(distinct)
        if len(distinct) != size:
            numbers = every[:, 0] - (every.min() > 0)
            if every.shape[1] > 1 or numbers.max() >= size:
                raise InputError(
                    f"The lists of entries have {len(distinct)} unknowns, and another matrix has {size} rows, so they "
                    "cannot be matched. Export all the matrices in one format."
                )
        places = iter(np.split(numbers.ravel(), np.cumsum([2 * len(each.values) for each in lists])))
    return [
        scipy.sparse.csr_array((each.values, tuple(next(places).reshape(2, -1))), (size, size))
        if isinstance(each, Entries)
        else each
        for each in matrices
    ]
