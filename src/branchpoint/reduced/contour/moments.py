"""Contour integrals of L⁻¹ and of tr L⁻¹L′ round a polygon, by adaptive Gauss–Legendre quadrature.

A square has the coordinate u = (λ − centre)/half. The moments are

    Mₖ = (1/2πi) ∮ uᵏ L⁻¹ du,    tₖ = (1/2πi) ∮ uᵏ d(log det L)

By the argument principle, tₖ is the sum of uᵏ over the eigenvalues inside.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from branchpoint.reduced.model import ReducedModel

POWERS = 16
_NODES = (6, 10, 16)
# A panel starts with more nodes from each of these lengths on, in half-widths of its square.
_LONG = (0.04, 0.25)
# The errors allowed on a panel: in the integral of a weight, for its size; and in that of the trace.
_OF_WEIGHTS, _OF_TRACE = 1e-11, 4e-4
# An eigenvalue that is missed puts the count off by a quarter at least.
_COUNT_SLACK, _CHECKED_POWERS = 0.02, 3
_MOST_NODES = 12_000
# From this size on, the inverses cost far more than choosing their nodes.
_COSTLY_FROM = 40
# So many entries of the inverses stay in the processor's cache.
_ENTRIES_AT_ONCE = 100_000
# Slopes need a few digits only, and come from differences over this share of the local length.
_STEP = 1e-4


@dataclass(frozen=True)
class Edges:
    """Straight edges in u, with the inside on their left. Each is on the square's rim, or goes round a singularity."""

    starts: np.ndarray
    ends: np.ndarray
    is_rim: np.ndarray

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Edges":
        return Edges(self.starts[chosen], self.ends[chosen], self.is_rim[chosen])

    @classmethod
    def joined(cls, parts: Sequence["Edges"]) -> "Edges":
        return cls(*(np.concatenate([getattr(part, key) for part in parts]) for key in ("starts", "ends", "is_rim")))

    @property
    def spans(self) -> np.ndarray:
        return self.ends - self.starts


@dataclass(frozen=True)
class Panels:
    """Edges that each take the Gauss rule of one grade."""

    grade: int
    edges: Edges

    @classmethod
    def of(cls, edges: Edges) -> list["Panels"]:
        grades = np.searchsorted(_LONG, np.abs(edges.spans))
        return [cls(grade, edges[grades == grade]) for grade in np.unique(grades)]

    @property
    def nodes(self) -> np.ndarray:
        return self.edges.starts[:, None] + self.edges.spans[:, None] * _rule(_NODES[self.grade])[0]

    def tails(self, samples: np.ndarray) -> np.ndarray:
        """The last two Legendre coefficients of samples at the nodes. Their square is about the quadrature's error."""
        return np.abs(samples @ _rule(_NODES[self.grade])[2]).sum(axis=-1)

    def finer(self, chosen: np.ndarray, *, is_thrifty: bool = False) -> list["Panels"]:
        """Return the chosen panels with more nodes, or else halved.

        If it `is_thrifty`, a half starts again from the fewest nodes. That takes more rounds, but saves nodes.
        """
        own = self.edges[chosen]
        if self.grade + 1 < len(_NODES):
            return [Panels(self.grade + 1, own)] if len(own) else []
        middles = (own.starts + own.ends) / 2
        halves = Edges(own.starts, middles, own.is_rim), Edges(middles, own.ends, own.is_rim)
        if is_thrifty or not len(own):
            return Panels.of(Edges.joined(halves))
        return [Panels(self.grade, Edges.joined(halves))]


@dataclass(frozen=True)
class Moments:
    """`of_inverse` holds the Mₖ, shape (POWERS, r, r), and `of_trace` the tₖ, shape (POWERS,).

    `size` is that of the integrand. `nodes` and `weights` are the quadrature rule of the rim.
    """

    of_inverse: np.ndarray
    of_trace: np.ndarray
    size: float
    edges: Edges
    nodes: np.ndarray
    weights: np.ndarray

    def are_explained_by(self, units: np.ndarray) -> bool:
        """Whether eigenvalues at these u give the count t₀, and the next two moments of the trace."""
        with np.errstate(all="ignore"):
            sums = units ** np.arange(_CHECKED_POWERS)[:, None] @ self._shares(units)
        return bool((np.abs(sums - self.of_trace[:_CHECKED_POWERS]) <= _COUNT_SLACK).all())

    def _shares(self, units: np.ndarray) -> np.ndarray:
        """What an eigenvalue adds to the count: 1 inside and 0 outside, but blurred along the rim."""
        starts, ends = (part[~self.edges.is_rim] - units[:, None] for part in (self.edges.starts, self.edges.ends))
        return (1 / (self.nodes - units[:, None])) @ self.weights + np.log(ends / starts).sum(axis=1) / (2j * np.pi)


@functools.cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Gauss nodes and weights on [0, 1], and the matrix that gives the last two Legendre coefficients."""
    nodes, weights = legendre.leggauss(count)
    last = legendre.legvander(nodes, count - 1)[:, -2:] * weights[:, None] * (np.arange(count - 2, count) + 0.5)
    return (nodes + 1) / 2, weights / 2, last


def with_slopes(
    model: ReducedModel, values: np.ndarray, eigenvalues: np.ndarray, lengths: np.ndarray | complex
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights fⱼ, and their derivatives in λ by central differences, each of shape (..., J).

    The weights must be smooth over `lengths`, in the direction of those complex numbers.
    """
    steps = lengths * np.maximum(_STEP, 1e-12 * np.abs(eigenvalues / lengths))
    places = np.array([eigenvalues, eigenvalues + steps, eigenvalues - steps])
    here, ahead, behind = model.weights.of_terms(places, values)
    with np.errstate(all="ignore"):
        return here, (ahead - behind) / (places[1] - places[2])[..., None]


def traces(model: ReducedModel, inverses: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return d(log det L)/dλ = tr L⁻¹L′, from inverses (..., r, r) and the weights' slopes (..., J)."""
    return (np.tensordot(inverses, model.matrices, ([-2, -1], [2, 1])) * slopes).sum(axis=-1)


def resolving(
    model: ReducedModel, values: np.ndarray, centre: complex, half: float, panels: Sequence[Panels]
) -> list[Panels] | None:
    """Subdivide the panels until the weights are smooth on each. None if a singularity prevents that."""
    pending = list(panels)
    done = []
    spent = 0
    while pending:
        own = pending.pop()
        factors = model.weights.of_terms(centre + half * own.nodes, values).swapaxes(1, 2)
        if (spent := spent + factors[:, 0].size) > _MOST_NODES or not np.isfinite(factors).all():
            return None
        tails = (own.tails(factors) / np.maximum(np.abs(factors).max(axis=2), 1e-300)).max(axis=1)
        is_good = tails**2 * np.abs(own.edges.spans) <= _OF_WEIGHTS
        done.append(Panels(own.grade, own.edges[is_good]))
        pending += own.finer(~is_good, is_thrifty=model.size >= _COSTLY_FROM)
    grades = sorted({each.grade for each in done if len(each.edges)})
    return [Panels(grade, Edges.joined([each.edges for each in done if each.grade == grade])) for grade in grades]


def integrate(
    model: ReducedModel, values: np.ndarray, centre: complex, half: float, edges: Edges, panels: Sequence[Panels]
) -> Moments | None:
    """Compute the moments, and subdivide further where an eigenvalue lies near an edge. None if L is singular
    on one.
    """
    of_inverse = np.zeros((POWERS, model.size**2), complex)
    of_trace = np.zeros(POWERS, complex)
    size = 0.0
    rim_nodes = [np.zeros(0)]
    rim_weights = [np.zeros(0)]
    pending = list(panels)
    spent = 0
    while pending:
        own = pending.pop()
        if len(own.edges) > (most := max(1, _ENTRIES_AT_ONCE // (_NODES[own.grade] * model.size**2))):
            pending += [Panels(own.grade, own.edges[part]) for part in (slice(most), slice(most, None))]
            continue
        nodes = own.nodes
        spans = own.edges.spans
        is_rim = own.edges.is_rim
        factors, slopes = with_slopes(model, values, centre + half * nodes, half * spans[:, None])
        try:
            inverses = np.linalg.inv(model.combined(factors))
        except np.linalg.LinAlgError:
            return None
        logarithmic = half * traces(model, inverses, slopes)
        if (spent := spent + nodes.size) > _MOST_NODES or not np.isfinite(logarithmic).all():
            return None
        # Across a cut, a pole near one side is none for the other. So only the rim may blur eigenvalues.
        is_good = is_rim | ((own.tails(logarithmic) * np.abs(spans)) ** 2 <= _OF_TRACE)
        pending += own.finer(~is_good)
        weights = (spans * is_good)[:, None] * _rule(_NODES[own.grade])[1] / (2j * np.pi)
        powers = np.vander(nodes.ravel(), POWERS, increasing=True).T * weights.ravel()
        flat = inverses.reshape(nodes.size, -1)
        of_inverse += powers @ flat
        of_trace += powers @ logarithmic.ravel()
        size += float(np.abs(powers[0]) @ np.sqrt(np.vecdot(flat, flat).real))
        rim_nodes.append(nodes[is_rim].ravel())
        rim_weights.append(weights[is_rim].ravel())
    matrices = of_inverse.reshape(POWERS, model.size, model.size)
    return Moments(matrices, of_trace, size, edges, np.concatenate(rim_nodes), np.concatenate(rim_weights))
