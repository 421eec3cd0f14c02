"""The numbered modes of the full problem, whatever its dependence on λ."""

from dataclasses import replace

import numpy as np

from branchpoint.problem.operator import Operator
from branchpoint.problem.polynomial import PolynomialWeights
from branchpoint.reduced.subspace import subspace_near
from branchpoint.runtime.budget import Budget
from branchpoint.search.listing import ModeListing
from branchpoint.solvers.eigensolver import find_modes
from branchpoint.solvers.krylov import Eigenpairs
from branchpoint.solvers.nonlinear import converged


def eigenpairs_at(
    operator: Operator, values: np.ndarray, count: int, budget: Budget | None = None, *, is_checked: bool = True
) -> Eigenpairs:
    """Return the first `count` eigenpairs at the parameters' `values`, or fewer if there are no more. Collective.

    A problem that is polynomial in λ goes to SLEPc's Krylov solvers. For any other, SLEPc needs a guess for each mode
    or a region without singularities, and it counts nothing. So the reduced model locates the modes and counts them by
    the argument principle. With `is_checked`, random right-hand sides test that it lacks no mode of the full problem.
    The modes are then converged on the same basis, and SLEPc refines any for which that fails.
    """
    budget = budget or Budget()
    if isinstance(operator.weights, PolynomialWeights):
        return find_modes(operator, values, count, budget, is_checked=is_checked)
    target = operator.spectrum.target(operator.weights.named(values))
    needed = operator.spectrum.needed(count)
    with subspace_near(operator, values, target, needed, budget, is_probed=is_checked) as subspace:
        small = ModeListing(subspace, values, target, count, is_checked=is_checked).modes()
        guesses = replace(small, vectors=subspace.lift(small.vectors))
        spread = subspace.spread
    found = converged(operator, values, guesses, spread) if len(small.eigenvalues) else guesses
    return replace(found, singularities=small.singularities, caveats=small.caveats)
