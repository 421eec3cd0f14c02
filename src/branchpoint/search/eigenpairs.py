"""The numbered modes of the full problem, whatever its dependence on λ."""

from dataclasses import replace

import numpy as np

from branchpoint.budget import Budget
from branchpoint.errors import NumericalError
from branchpoint.parallel import on_root
from branchpoint.problem.operator import Operator
from branchpoint.problem.polynomial import PolynomialWeights
from branchpoint.reduced.model import SmallModel
from branchpoint.reduced.subspace import subspace_near
from branchpoint.reduced.training import Demand, train
from branchpoint.search.numbering import Numbering, train_modes
from branchpoint.search.singular import singularities_among
from branchpoint.solvers.eigensolver import Eigenpairs, find_modes
from branchpoint.solvers.nonlinear import converged

_MODE_ERROR, _NEIGHBOUR_ERROR = 1e-6, 0.05


def eigenpairs_at(operator: Operator, values: np.ndarray, count: int) -> Eigenpairs:
    """The first `count`, or fewer if there are no more. Collective.

    SLEPc's solvers for what is no polynomial need a guess for each mode, or else a region that holds no singularity,
    and count nothing. So the small model says where the modes are.
    """
    if isinstance(operator.weights, PolynomialWeights):
        return find_modes(operator, values, count)
    target = operator.spectrum.target(operator.weights.named(values))

    def inspect(model: SmallModel) -> tuple[None, list[Demand]]:
        return None, Numbering.at(operator, model, values, count).mode_demands(_MODE_ERROR, _NEIGHBOUR_ERROR)

    def listed() -> Eigenpairs:
        numbering = Numbering.at(operator, model, values, count)
        modes = numbering.modes[:count]
        if not len(modes):
            raise NumericalError("No mode lies near the target. Move `eigenvalues.centre` nearer to one.")
        found = singularities_among(model, values, target, count)
        return Eigenpairs(numbering.eigenvalues[modes], numbering.spectra.vectors[0][:, modes], singularities=found)

    with subspace_near(operator, values, target, operator.spectrum.needed(count), Budget()) as subspace:
        train_modes(subspace, values, count, None, 0)
        train(subspace, inspect, modes=count)
        model = subspace.model
        small = on_root(operator.comm, listed)
        guesses = replace(small, vectors=subspace.lift(small.vectors))
    return replace(converged(operator, values, guesses, model.spread), singularities=small.singularities)
