"""Integrals of L⁻¹ and of tr L⁻¹L′ round a polygon, on Gauss panels that shrink where either needs it."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from branchpoint.reduced.model import SmallModel

POWERS = 16
_NODES = (6, 10, 16)
# A panel starts with more nodes from each of these lengths on, in half-widths of its square.
_LONG = (0.04, 0.25)
# The errors allowed on a panel: in the integral of a weight, for its size; and in that of the trace.
_OF_WEIGHTS, _OF_TRACE = 1e-11, 4e-4
_MOST_NODES = 12_000
_ENTRIES_AT_ONCE = 2_000_000
# Slopes need a few digits only, and come from differences over this share of the local length.
_STEP = 1e-4


@dataclass(frozen=True)
class Edges:
    """In the units of a square. An edge is on its `rim`, or else goes round an obstacle. The inside is on the left."""

    starts: np.ndarray
    ends: np.ndarray
    is_rim: np.ndarray


@dataclass(frozen=True)
class Moments:
    """Of the powers of u, over 2πi. `size` is that of the integrand. `nodes` and `weights` are the rim's."""

    of_inverse: np.ndarray
    of_trace: np.ndarray
    size: float
    edges: Edges
    nodes: np.ndarray
    weights: np.ndarray

    def shares(self, units: np.ndarray) -> np.ndarray:
        """What an eigenvalue adds to the count: 1 inside and 0 outside, but blurred along the rim."""
        starts, ends = (part[~self.edges.is_rim] - units[:, None] for part in (self.edges.starts, self.edges.ends))
        return (1 / (self.nodes - units[:, None])) @ self.weights + np.log(ends / starts).sum(axis=1) / (2j * np.pi)


@functools.cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On [0, 1], with what gives the last two Legendre coefficients. Their square is about the rule's error."""
    nodes, weights = legendre.leggauss(count)
    last = legendre.legvander(nodes, count - 1)[:, -2:] * weights[:, None] * (np.arange(count - 2, count) + 0.5)
    return (nodes + 1) / 2, weights / 2, last


def with_slopes(
    model: SmallModel, values: np.ndarray, eigenvalues: np.ndarray, lengths: np.ndarray | complex
) -> tuple[np.ndarray, np.ndarray]:
    """The weights, and roughly their derivatives in λ. Each is smooth over its length, in that direction."""
    steps = lengths * np.maximum(_STEP, 1e-12 * np.abs(eigenvalues / lengths))
    places = np.array([eigenvalues, eigenvalues + steps, eigenvalues - steps])
    here, ahead, behind = model.weights.of_terms(places, values)
    with np.errstate(all="ignore"):
        return here, (ahead - behind) / (places[1] - places[2])[..., None]


def traces(model: SmallModel, inverses: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The derivative of log det L."""
    return (np.tensordot(inverses, model.matrices, ([-2, -1], [2, 1])) * slopes).sum(axis=-1)


def integrate(model: SmallModel, values: np.ndarray, centre: complex, half: float, edges: Edges) -> Moments | None:
    """For λ = centre + half × u. None if the weights vary too fast, or L is singular."""
    of_inverse, of_trace, size = np.zeros((POWERS, model.size**2), complex), np.zeros(POWERS, complex), 0.0
    rim_nodes, rim_weights, spent = [np.zeros(0)], [np.zeros(0)], 0
    grades = np.searchsorted(_LONG, np.abs(edges.ends - edges.starts))
    panels = [(grade, *(part[grades == grade] for part in vars(edges).values())) for grade in np.unique(grades)]
    while panels:
        grade, starts, ends, is_rim = panels.pop()
        places, shares, last = _rule(_NODES[grade])
        if len(starts) > (most := max(1, _ENTRIES_AT_ONCE // (len(places) * model.size**2))):
            panels += [(grade, starts[part], ends[part], is_rim[part]) for part in (slice(most), slice(most, None))]
            continue
        spans, spent = (ends - starts)[:, None], spent + len(starts) * len(places)
        nodes, lengths = starts[:, None] + spans * places, np.abs(ends - starts)
        factors, slopes = with_slopes(model, values, centre + half * nodes, half * spans)
        if spent > _MOST_NODES or not np.isfinite([factors, slopes]).all():
            return None
        tails = np.abs(factors.swapaxes(1, 2) @ last).sum(axis=2) / np.maximum(np.abs(factors).max(axis=1), 1e-300)
        is_good = tails.max(axis=1) ** 2 * lengths <= _OF_WEIGHTS
        if is_good.any():
            try:
                inverses = np.linalg.inv(model.combined(factors[is_good]))
            except np.linalg.LinAlgError:
                return None
            logarithmic = half * traces(model, inverses, slopes[is_good])
            # Across a cut, a pole near one side is none for the other. So only the rim may blur eigenvalues.
            is_sharp = is_rim[is_good] | ((np.abs(logarithmic @ last).sum(axis=1) * lengths[is_good]) ** 2 <= _OF_TRACE)
            is_good[is_good] = is_sharp
            weights = spans * shares / (2j * np.pi)
            powers = (weights[is_good] * nodes[is_good] ** np.arange(POWERS)[:, None, None]).reshape(POWERS, -1)
            flat = (inverses if is_sharp.all() else inverses[is_sharp]).reshape(-1, model.size**2)
            of_inverse += powers @ flat
            of_trace += powers @ logarithmic[is_sharp].ravel()
            size += float(np.abs(powers[0]) @ np.linalg.norm(flat.view(float), axis=1))
            rim_nodes.append(nodes[is_good & is_rim].ravel())
            rim_weights.append(weights[is_good & is_rim].ravel())
        if not is_good.all():
            starts, ends, is_rim = starts[~is_good], ends[~is_good], is_rim[~is_good]
            middles = (starts + ends) / 2
            halved = np.append(starts, middles), np.append(middles, ends), np.tile(is_rim, 2)
            panels.append((grade + 1, starts, ends, is_rim) if grade + 1 < len(_NODES) else (grade, *halved))
    if not (np.isfinite(size) and np.isfinite(of_trace).all()):
        return None
    matrices = of_inverse.reshape(POWERS, model.size, model.size)
    return Moments(matrices, of_trace, size, edges, np.concatenate(rim_nodes), np.concatenate(rim_weights))
