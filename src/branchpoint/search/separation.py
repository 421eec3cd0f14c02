"""Chooses where the terms that do not separate are made exact, and checks the outcome.

A coefficient c(x, λ, ν) that is no product of a function of x and one of λ and ν is replaced by a short sum of such
products. That sum is exact only near given values of λ and ν.
"""

from collections.abc import Callable, Sequence

import numpy as np

from branchpoint.errors import NumericalError
from branchpoint.problem.definition import Definition
from branchpoint.problem.expression import EIGENVALUE
from branchpoint.problem.operator import Operator
from branchpoint.problem.spectrum import Values

_MOST_RUNS = 4
# Over a range of values, such a term is made exact with its derivatives up to this order.
SEPARATION_ORDER = 12


def exact_over(
    problem: Definition, near: Sequence[Values], order: int, centre: complex | None, checks: Sequence[Values]
) -> list[Values]:
    """Return `near`, with as many of the `checks` as it takes to make the operator exact at them all. Collective."""
    near, checks = list(near), list(checks)
    folded = problem.folds_at(checks)  # nothing there is believed
    checks = [row for row in checks if row not in folded]
    while (misfits := problem.misfits(near, order, centre, checks)).max(initial=0) > 1:
        # Without derivatives, each value adds only one function. Then the worse half of the misses join at once.
        worst = np.argsort(-misfits, kind="stable")[: 1 if order else (np.count_nonzero(misfits > 1) + 1) // 2]
        near += [checks[index] for index in worst]
        checks = [row for index, row in enumerate(checks) if index not in worst]
    return near


def at_eigenvalues(values: Values, eigenvalues: np.ndarray | Sequence[complex]) -> list[Values]:
    """Return these values of the parameters once with each finite eigenvalue."""
    return [{**values, EIGENVALUE: complex(each)} for each in eigenvalues if np.isfinite(each)]


def run_exactly[Outcome](
    problem: Definition,
    near: Sequence[Values],
    order: int,
    centre: complex | None,
    compute: Callable[[Operator], tuple[Outcome, Sequence[Values]]],
) -> tuple[Outcome, Operator]:
    """Run `compute` on the problem's operator, and again with more terms if that was not exact where it mattered.

    `compute` returns its outcome, and the values on which the outcome rests. The operator comes back destroyed, with
    the count of all the runs' factorisations. Collective.
    """
    near = list(near)
    factorizations = 0
    for _ in range(_MOST_RUNS):
        with problem.bind(near, order, centre) as operator:
            outcome, used = compute(operator)
        factorizations += operator.factorizations
        if len(more := exact_over(problem, near, order, centre, used)) == len(near):
            operator.factorizations = factorizations
            return outcome, operator
        near = more
    raise NumericalError(
        "The form has a parameter inside a function of position, and that term varies too fast near the points to be "
        "interpolated. Start closer to them, or search a smaller region."
    )
