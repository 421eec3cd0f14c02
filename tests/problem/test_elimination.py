"""Products and sums with the ties eliminated, against dense matrices that are condensed by hand."""

import numpy as np
import pytest
import scipy.sparse
from support.commands import output_of
from support.files import write

from branchpoint.problem import elimination, rows
from branchpoint.problem.constraints import Constraints
from branchpoint.problem.expression import ONE
from branchpoint.problem.operator import Operator
from branchpoint.problem.polynomial import PolynomialWeights
from branchpoint.problem.rows import RowMatrix
from branchpoint.problem.spectrum import Spectrum
from branchpoint.runtime.parallel import joined
from branchpoint.runtime.stack import MPI


def check(comm, has_ties):
    """Each rank has nine unknowns, and with ties three of those are tied, whose multipliers follow."""
    generator = np.random.default_rng(3)
    height = 9 + 3 * has_ties
    size = height * comm.size
    starts = height * np.arange(comm.size + 1)
    own = slice(*starts[comm.rank : comm.rank + 2])
    places = np.arange(size) % height
    pattern = (generator.random((size, size)) < 0.4) & (places < 9) & (places < 9)[:, None]
    first, second, third = generator.standard_normal((3, size, size))
    dense = [pattern * first, pattern * second, (pattern.T & (places < 4)) * (third + 1j * first)]
    prolongation, constraints = np.eye(size), None
    if has_ties:
        tied = np.flatnonzero(np.isin(places, (1, 4, 8)))
        free = np.setdiff1d(np.flatnonzero(places < 9), tied)
        shares = np.zeros((len(tied), size), complex)
        shares[0::3, free[-1]] = np.exp(0.7j)
        shares[1::3, free[[0, 3, -2]]] = 0.2, 0.5, 0.3  # every third is a Dirichlet condition
        constraints = Constraints.build(comm, starts, tied, scipy.sparse.csr_array(shares))
        prolongation = np.eye(size, dtype=complex)
        prolongation[tied] = shares
        prolongation = prolongation[:, free]

    sources = []
    for matrix in dense:
        sources.append(RowMatrix(comm, scipy.sparse.csr_array(matrix[own]), sources[-1] if sources else None))
    assert np.shares_memory(sources[0].rows.indices, sources[1].rows.indices) and sources[1].rows.dtype == float
    with Operator(comm, sources, PolynomialWeights((), ((ONE,),) * 3), Spectrum(), constraints) as operator:
        mine = operator.own_rows
        left, right = 2.0 ** generator.integers(-5, 5, (2, operator.size))
        operator.rescale(left[mine], right[mine])
        condensed = [left[:, None] * (prolongation.conj().T @ each @ prolongation) * right for each in dense]
        block = generator.standard_normal((operator.size, 4)).view(complex)
        weights = np.array([2 - 1j, 0.5, 3j])
        summed = np.tensordot(weights, condensed, 1)
        np.testing.assert_allclose(joined(comm, operator.rows_of(weights).toarray()), summed, atol=1e-10)
        for transpose in (False, True):
            found = joined(comm, operator.weighted(weights, block[mine], transpose=transpose))
            np.testing.assert_allclose(found, (summed.T if transpose else summed) @ block, atol=1e-9)
        moduli = np.array(
            [left[:, None] * (abs(prolongation.T) @ abs(each) @ abs(prolongation)) * right for each in dense]
        )
        np.testing.assert_allclose(operator.row_sums, moduli.sum(axis=2)[:, mine])
        np.testing.assert_allclose(operator.column_sums, moduli.sum(axis=1)[:, mine])
        np.testing.assert_allclose(operator.fields(block[mine]), (prolongation @ (right[:, None] * block))[own])


@pytest.mark.parametrize("has_ties", [False, True])
@pytest.mark.parametrize("is_in_parts", [False, True])
def test_on_one_rank(monkeypatch, has_ties, is_in_parts):
    if is_in_parts:
        monkeypatch.setattr(rows, "_ENTRIES_AT_ONCE", 7)
        monkeypatch.setattr(elimination, "_LARGE_MATRIX", 0)
    check(MPI.COMM_SELF, has_ties)


ON_SEVERAL = f"""
import runpy
tests = runpy.run_path({__file__!r})
for entries in (7, 10**6):
    tests["rows"]._ENTRIES_AT_ONCE = tests["elimination"]._LARGE_MATRIX = entries
    for has_ties in (False, True):
        tests["check"](tests["MPI"].COMM_WORLD, has_ties)
print("checked")
"""


@pytest.mark.slow
def test_on_three_ranks(tmp_path):
    assert output_of("python", write(tmp_path, ON_SEVERAL, "several.py"), ranks=3).count("checked") == 3


def test_rows_that_are_out_of_order_or_repeat_an_entry():
    given = scipy.sparse.csr_array(([1.0, 2, 3, 4, 5, 6], [0, 2, 2, 0, 1, 1], [0, 2, 4, 6]), (3, 3))
    found = RowMatrix(MPI.COMM_SELF, given).rows
    assert (found.indices.tolist(), found.data.tolist()) == ([0, 2, 0, 2, 1], [1, 2, 4, 3, 11])
