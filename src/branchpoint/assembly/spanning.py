"""Reduces redundant ties to independent ones: a spanning tree, with every chain followed to its end."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from branchpoint.assembly.ties import Equations
from branchpoint.errors import InputError

_LONGEST_CHAIN = 20
_NO_TERMS = np.zeros(0, int), np.zeros(0)


def independent_ties(equations: Equations, zeros: np.ndarray, size: int) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """Return the sorted tied rows, and the weights of each on rows that are not tied, shape (tied rows, size).

    Edges, corners and the rim of an interface are tied more than once, and a multiplier for each of those ties would
    make the matrix singular. So each class of equal unknowns keeps one root, with at most one equation.
    """
    involved = [equations.equal.ravel(), zeros, *(np.append(columns, row) for row, columns, _ in equations.blended)]
    rows = np.unique(np.concatenate(involved))
    count = len(rows)
    edges = np.searchsorted(rows, equations.equal)
    graph = scipy.sparse.coo_array((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), (count, count))
    _, classes = connected_components(graph, directed=False)
    root = np.unique(classes, return_index=True)[1][classes]
    scales = _scales(edges, equations.factors, root)

    rules: dict[int, tuple[np.ndarray, np.ndarray]] = {
        int(index): _NO_TERMS for index in root[np.searchsorted(rows, zeros)]
    }
    for row, columns, weights in equations.blended:
        own, others = np.searchsorted(rows, row), np.searchsorted(rows, columns)
        if root[own] not in root[others]:
            rules.setdefault(int(root[own]), (root[others], weights * scales[others] / scales[own]))
    plain = np.setdiff1d(np.arange(count), list(rules))
    step = scipy.sparse.csr_array(
        (
            np.concatenate([scales[plain], *(weights for _, weights in rules.values())]),
            (
                np.concatenate([plain, *(np.full(len(others), own) for own, (others, _) in rules.items())]).astype(int),
                np.concatenate([root[plain], *(others for others, _ in rules.values())]).astype(int),
            ),
        ),
        (count, count),
    )
    is_tied = root != np.arange(count)
    is_tied[list(rules)] = True
    resolved = step[np.flatnonzero(is_tied)]
    for _ in range(_LONGEST_CHAIN):
        if not is_tied[resolved.indices].any():
            return rows[is_tied], scipy.sparse.csr_array(
                (resolved.data, rows[resolved.indices], resolved.indptr), (is_tied.sum(), size)
            )
        resolved = resolved @ step
    raise InputError(
        "The ties define some unknowns in terms of each other, so none of those is free. Tie each pair of faces "
        "once, in one direction."
    )


def _scales(edges: np.ndarray, factors: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return the factor that gives each unknown from the root of its class."""
    if (factors == 1).all():
        return np.ones(len(root))
    scales = np.where(root == np.arange(len(root)), 1, np.nan + 0j)
    first, second = edges.T
    while np.isnan(scales).any():
        for near, far, ratios in ((second, first, factors), (first, second, 1 / factors)):
            is_new = np.isnan(scales[far]) & ~np.isnan(scales[near])
            scales[far[is_new]] = (ratios * scales[near])[is_new]
    if not np.allclose(scales[first], factors * scales[second]):
        raise InputError("The phases of two ties contradict each other. Tie each pair of faces once.")
    return scales
