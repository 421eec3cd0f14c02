"""Every eigenvalue in a square of λ, outside the holes and the cuts' polygons.

A square is done when the eigenvalues that Newton's method confirms reproduce the argument principle's count, and its
next moments. Otherwise it is quartered.
"""

from dataclasses import dataclass, replace

import numpy as np
import shapely

from branchpoint.problem.punctured_domain import PuncturedDomain, square
from branchpoint.problem.singularities import QUARTERS
from branchpoint.reduced.contour.groups import Group, confirmed, is_crowded, realised
from branchpoint.reduced.contour.holes import domains
from branchpoint.reduced.contour.moments import Edges, Panels, integrate, resolving
from branchpoint.reduced.model import InvariantPair, ReducedModel

_CORNERS = np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j])
_WHOLE_RIM = Edges(_CORNERS, np.roll(_CORNERS, -1), np.full(4, True))
# Eigenvalues this near each other, for their square, are corrected together. The second serves long Jordan chains.
_LINKS = (2e-3, 4e-2)
# A rough eigenvalue this little outside a square may lie inside.
_EDGE = 1e-3
_MOST_SQUARES, _SMALLEST = 200, 2.0**-13
# The search for some number of eigenvalues runs over these multiples of the spread, about one of so many centres to
# a half-width.
_NEAR_REACHES, _CENTRES = np.array([1.1, 3, 10, 40]), 6
# With no spread to go by, it runs over these multiples of the scale at which the matrices change.
_BLIND_REACHES = 4.0 ** np.arange(-12, 7)


# By punctured domain and square, its edges and the panels that served at the last values.
type _Outlines = dict[tuple[PuncturedDomain, complex, float], tuple[Edges, list[Panels]]]


@dataclass(frozen=True)
class Enclosed:
    """The eigenvalues in a punctured domain. None is lacking within `reach` of the centre."""

    groups: list[Group]
    domain: PuncturedDomain
    reach: float

    @property
    def eigenvalues(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, complex), *(group.eigenvalues for group in self.groups)])

    def modes_within(self, model: ReducedModel, centre: complex) -> np.ndarray:
        """Return the sorted distances of the eigenvalues within reach that are not set aside."""
        eigenvalues = self.eigenvalues
        for each in model.permanent:
            eigenvalues = eigenvalues[np.abs(eigenvalues - each.eigenvalue) > each.hole]
        distances = np.sort(np.abs(eigenvalues - centre))
        return distances[distances <= self.reach]


def within(model: ReducedModel, values: np.ndarray, centre: complex, reach: float) -> list[Enclosed]:
    """Find every eigenvalue within reach of the centre, for each row of values."""
    each = zip(values, domains(model, values, centre, reach), strict=True)
    outlines: _Outlines = {}
    return [_enclosed(model, row, domain, centre, reach, outlines) for row, domain in each]


def nearest(model: ReducedModel, values: np.ndarray, centre: complex, count: int, spare: int = 0) -> Enclosed:
    """Find at least `count` eigenvalues round the centre, if there are so many within a few tens of spreads.

    The last `spare` of them are not sought farther than a spread beyond the others.
    """
    return _widened(model, values, centre, count, _NEAR_REACHES, spare=spare)


def nearest_at_any_scale(model: ReducedModel, values: np.ndarray, centre: complex, count: int) -> Enclosed:
    """The same where the spread is not yet known, in squares that grow from a very small one."""
    return _widened(model, values, centre, count, _BLIND_REACHES, is_blind=True)


def _widened(
    model: ReducedModel,
    values: np.ndarray,
    centre: complex,
    count: int,
    reaches: np.ndarray,
    *,
    spare: int = 0,
    is_blind: bool = False,
) -> Enclosed:
    """Try ever wider squares. A wider one has wider holes, so it may show fewer eigenvalues; the best is kept."""
    tried: list[tuple[int, Enclosed]] = []
    for reach in model.spread * reaches:
        # Nearby centres share a square, whose obstacles are then known.
        half = 2 ** (np.ceil(4 * np.log2(reach)) / 4)
        middle = complex(np.round(centre / half * _CENTRES) * half / _CENTRES)
        own = replace(model, spread=reach) if is_blind else model
        (domain,) = domains(own, values[None], middle, half * (1 + 1 / _CENTRES))
        found = _enclosed(own, values, domain, centre, half, {})
        distances = found.modes_within(model, centre)
        tried.append((len(distances), found))
        if len(distances) >= count or found.reach < reach and len(found.groups):
            break
        if spare and len(distances) >= count - spare and found.reach >= distances[-1] + model.spread:
            return found
    return max(tried, key=lambda each: (min(each[0], count), len(each[1].eigenvalues)))[1]


def _enclosed(
    model: ReducedModel, values: np.ndarray, domain: PuncturedDomain, centre: complex, reach: float, outlines: _Outlines
) -> Enclosed:
    """Subdivide the domain until each square's count agrees. A square that never does shortens the reach."""
    frame = domain.frame
    queue = [(0j, 1.0)]
    spent = 0
    groups: list[tuple[Group, float]] = []
    while queue:
        middle, half = queue.pop(0)
        spent = spent + 1
        distance = max(0.0, abs(complex(frame.at(middle)) - centre) - np.sqrt(2) * half * frame.half)
        if distance > reach:
            continue
        found, is_sure = _in_square(model, values, domain, middle, half, outlines)
        if not is_sure and half > _SMALLEST and spent + len(queue) < _MOST_SQUARES:
            queue += [(middle + half * quarter, half / 2) for quarter in QUARTERS]
            continue
        reach = reach if is_sure else min(reach, distance) or np.finfo(float).tiny
        groups = _joined(groups, found, _LINKS[0] * half * frame.half / 4)
    return Enclosed([group for group, _ in groups], domain, reach)


def _joined(known: list[tuple[Group, float]], found: list[Group], slack: float) -> list[tuple[Group, float]]:
    """Two squares may both find a group on their border. The one that holds more eigenvalues stands."""
    own = []
    for group in found:
        is_same = [np.abs(g.eigenvalues[:, None] - group.eigenvalues).min() < min(s, slack) for g, s in known]
        if sum(other.pair.size for (other, _), same in zip(known, is_same, strict=True) if same) < group.pair.size:
            known = [each for each, same in zip(known, is_same, strict=True) if not same]
            own.append((group, slack))
    return known + own


def _edges(domain: PuncturedDomain, middle: complex, half: float) -> Edges:
    """The boundary of a square less its holes and cuts."""
    whole = square(middle, half)
    if not domain.obstacles or not whole.intersects(domain.blocked):
        return _WHOLE_RIM
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(whole.difference(domain.blocked))))
    loops = [(shapely.get_coordinates(ring) @ [1, 1j] - middle) / half for ring in rings]
    starts, ends = (np.concatenate([_CORNERS[:0], *(loop[part] for loop in loops)]) for part in (np.s_[:-1], np.s_[1:]))
    starts, ends = starts[starts != ends], ends[starts != ends]
    return Edges(starts, ends, _outward((starts + ends) / 2) > 1 - 1e-9)


def _outward(units: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(units.real), np.abs(units.imag))


def _in_square(
    model: ReducedModel, values: np.ndarray, domain: PuncturedDomain, middle: complex, half: float, outlines: _Outlines
) -> tuple[list[Group], bool]:
    """The groups, and whether they are all. Those right beside a cut come too, if they happen to show."""
    centre = complex(domain.frame.at(middle))
    length = half * domain.frame.half
    if (key := (domain, middle, half)) not in outlines:
        outlines[key] = (edges := _edges(domain, middle, half)), Panels.of(edges)
    edges, panels = outlines[key]
    if (finer := resolving(model, values, centre, length, panels)) is None:
        return [], False
    outlines[key] = edges, finer
    moments = integrate(model, values, centre, length, edges, finer)
    if moments is None or is_crowded(abs(moments.of_trace[0]), model.size):
        return [], False
    if moments.are_explained_by(np.zeros(0, complex)) and not domain.obstacles.grain:
        return [], True
    scaled = realised(moments)
    units = np.diag(scaled.matrix)
    rough = InvariantPair(scaled.vectors, centre * np.eye(scaled.size) + length * scaled.matrix)
    wanted = (_outward(units) <= 1 + _EDGE) & ~domain.in_a_hole(np.diag(rough.matrix))
    for link in _LINKS:
        groups = confirmed(model, values, rough, wanted, length, link * length)
        found = (np.concatenate([units[:0], *(group.eigenvalues for group in groups)]) - centre) / length
        others = units[~wanted]
        others = others[np.abs(others[:, None] - found).min(axis=1, initial=np.inf) > link / 4]
        if moments.are_explained_by(np.append(found, others)):
            return groups, True
        if len(found) >= wanted.sum():
            break
    return groups, False
