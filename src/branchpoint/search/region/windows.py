"""Which eigenvalues a region search looks at: the disc, and within it one window for each scale of eigenvalues."""

import numpy as np

from branchpoint.errors import InputError
from branchpoint.problem.operator import Operator
from branchpoint.problem.polynomial import PolynomialWeights
from branchpoint.reduced.basis import SKETCH_ROWS, Basis
from branchpoint.reduced.companion import polynomial_distances
from branchpoint.reduced.model import EPSILON, ReducedModel
from branchpoint.reduced.spectra import sample
from branchpoint.runtime.parallel import joined, on_root
from branchpoint.search.region.disc import Disc, Window
from branchpoint.search.settings import Settings
from branchpoint.solvers.balance import balance

# Up to this many unknowns, the default is every eigenvalue.
EVERY_EIGENVALUE_UP_TO = 32
_ROOM = 1.5
# Eigenvalues this many times nearer the centre than the rest get a window, and a balance, of their own.
_SCALE_GAP = 1e3
_MOST_WINDOWS = 4
# The QZ algorithm tells nothing beyond this range of sizes.
_RANGE = 0.01 / EPSILON


def disc_for(operator: Operator, values: np.ndarray, middle: np.ndarray, settings: Settings) -> Disc:
    """Return the disc of eigenvalues to search. Collective.

    It is the user's if one was given, else the spectrum's default, else a disc round every eigenvalue of a small
    polynomial problem. `values`, shape (samples, parameters), covers the region, and `middle` is its centre.
    """
    centre = settings.centre or 0j
    radius = settings.radius
    is_polynomial = isinstance(operator.weights, PolynomialWeights)
    if radius is None and (default := operator.spectrum.disc(operator.weights.named(middle))):
        centre = default[0] if settings.centre is None else centre
        radius = default[1]
    if radius is None:
        if operator.size > EVERY_EIGENVALUE_UP_TO or operator.spectrum.ranks_by_importance or not is_polynomial:
            raise InputError(
                "Say which eigenvalues matter in the region, as in eigenvalues = { centre = 0, radius = 50 }."
            )
        scale = balance(operator, values, centre)
        distances = _distances(operator, _whole_model(operator, scale), values, centre)
        radius = _ROOM * max((float(row.max(initial=0)) for row in distances), default=0) or scale
    return Disc(centre, radius)


def windows_for(operator: Operator, values: np.ndarray, middle: np.ndarray, settings: Settings) -> list[Window]:
    """Split the disc into nested windows, one for each scale of eigenvalues, the widest first. Collective."""
    disc = disc_for(operator, values, middle, settings)
    is_polynomial = isinstance(operator.weights, PolynomialWeights)
    centre = disc.centre
    radii = [disc.radius]
    while is_polynomial and Basis.is_identity_for(operator) and len(radii) < _MOST_WINDOWS:
        if not (inner := _inner_radius(operator, values, middle, Disc(centre, radii[-1]))):
            break
        radii.append(inner)
    return [Window(Disc(centre, outer), inner) for outer, inner in zip(radii, [*radii[1:], 0.0], strict=True)]


def _whole_model(operator: Operator, spread: float) -> ReducedModel:
    """Return the full problem as a dense reduced model, whose residual is zero."""
    matrices = np.array([joined(operator.comm, operator.rows_of(row).toarray()) for row in np.eye(len(operator.terms))])
    return ReducedModel(operator.weights, matrices, np.zeros((len(matrices), SKETCH_ROWS, operator.size)), spread)


def _distances(operator: Operator, model: ReducedModel, values: np.ndarray, centre: complex) -> list[np.ndarray]:
    return on_root(operator.comm, lambda: [polynomial_distances(model, row, centre, _RANGE).values for row in values])


def _inner_radius(operator: Operator, values: np.ndarray, middle: np.ndarray, disc: Disc) -> float | None:
    """Return the radius of a disc round two or more distinct eigenvalues that stay far closer to the centre than the
    rest, or None.
    """
    balance(operator, values, disc.centre, disc.radius)
    rows = _distances(operator, _whole_model(operator, disc.radius), values, disc.centre)
    count = min(map(len, rows))
    table = np.minimum([np.append(row, np.inf)[: count + 1] for row in rows], disc.radius)
    for inside in range(count, 1, -1):
        farthest = table[:, inside - 1].max()
        if _SCALE_GAP * farthest < table[:, inside].min():
            inner = Disc(disc.centre, _ROOM * max(farthest, disc.radius / _RANGE))
            balance(operator, values, inner.centre, inner.radius)
            model = _whole_model(operator, inner.radius)
            return inner.radius if on_root(operator.comm, lambda: _differ(model, middle, inner)) else None  # noqa: B023
    return None


def _differ(model: ReducedModel, values: np.ndarray, disc: Disc) -> bool:
    """Tell whether the disc holds distinct eigenvalues, and not just copies of one that rounding has spread."""
    try:
        spectra = sample(model, values[None], disc.centre, model.eigenvalue_count)
    except np.linalg.LinAlgError:
        return False
    inside = np.flatnonzero(disc.holds(spectra.eigenvalues[0]))
    cluster_radius = spectra.cluster_radius()[0, inside]
    gaps = spectra.gaps()[0][np.ix_(inside, inside)]
    return bool((np.isfinite(gaps) & (gaps > cluster_radius[:, None] + cluster_radius)).any())
