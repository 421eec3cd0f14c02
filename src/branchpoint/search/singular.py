"""What a result says of the poles and cuts among its eigenvalues."""

from dataclasses import replace

import numpy as np

from branchpoint.problem.analytic import AnalyticWeights
from branchpoint.problem.operator import Operator
from branchpoint.problem.punctured_domain import Singularity
from branchpoint.reduced.contour.squares import nearest
from branchpoint.reduced.model import ReducedModel
from branchpoint.reduced.spectra import Spectra
from branchpoint.results.result import Result
from branchpoint.runtime.parallel import on_root


def singularities_among(
    model: ReducedModel, values: np.ndarray, target: complex, count: int
) -> tuple[Singularity, ...]:
    """Return the poles and cuts that are no farther from the target than its first `count` eigenvalues."""
    if not isinstance(model.weights, AnalyticWeights):
        return ()
    found = nearest(model, values, target, count)
    distances = found.modes_within(model, target)
    radius = distances[count - 1] if len(distances) >= count else found.reach
    return tuple(found.domain.singularities(model.weights, values, target, radius))


def singularities_within(model: ReducedModel, spectra: Spectra, target: complex, count: int) -> tuple[Singularity, ...]:
    """The same from one sample's `spectra`, which hold at least those eigenvalues."""
    assert isinstance(model.weights, AnalyticWeights)
    distances = np.abs(spectra.eigenvalues[0, spectra.is_mode[0]] - target)
    distances = np.sort(distances[distances <= spectra.reach])
    radius = distances[count - 1] if len(distances) >= count else spectra.reach
    return tuple(spectra.domains[0].singularities(model.weights, spectra.values[0], target, radius))


def with_singularities(result: Result, operator: Operator) -> Result:
    """Add to a result the singularities among the modes at the centre of its reduced model. Collective."""
    model = result.model
    if model is None or model.small.is_polynomial or result.singularities is not None:
        return result
    values = np.array(list(model.values.values()))
    count = operator.spectrum.needed(model.count)
    found = on_root(operator.comm, lambda: singularities_among(model.small, values, model.target, count))
    return replace(result, singularities=list(found))
