"""What the eigenvalues on one circle of ν say about the inside: the data from which points are counted.

For a cluster that keeps to itself, the discriminant D(ν) = ∏ (λᵢ − λⱼ)² is analytic inside. It has a simple zero at
each ordinary exceptional point, and a double one at each crossing. Its logarithmic derivative is a symmetric function of
each sample's eigenvalues and their slopes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from branchpoint.judge.permanent import is_defective
from branchpoint.reduced.model import SmallModel
from branchpoint.reduced.spectra import ROUNDING_MARGIN, Spectra, sample, sample_within
from branchpoint.search.region.accuracy import MARGIN, VECTOR_ERROR, Need, Shortfall, needs_of, probe_demands
from branchpoint.search.region.clusters import Curves, analytic_group, clusters_touching, is_closed
from branchpoint.search.region.disc import Disc, Window

POLE = "it holds a pole or a branch cut of the problem"
DEFECTIVE = "an eigenvalue is defective for every value of the parameter"
_TOO_FAR = "the eigenvalues that touch the disc range too far beyond it"
_VISITOR = "an eigenvalue passes through the disc inside this tile"
# A count, or a sum that should vanish, may be off by this much. A zero that is missed adds at least a half.
COUNT_SLACK = 0.25
# Clusters are followed out to these multiples of the disc's radius. Beyond, a smaller tile is cheaper.
_REACHES = (1.4, 2.6)
# Farther modes are used if they happen to be this accurate. To train them would mean resolving all the modes between.
_FAR_VECTOR_ERROR = 1e-2
# A model with this few eigenvalues gives them all.
_ALL_UP_TO = 50
_GLANCES = 4
# The model's zeros are the operator's, by Rouché's theorem, if its gaps are right to this share.
_GAP_ERROR = 0.03
# A gap near the margin that tells copies apart is on one side of a far smaller margin, all round a small circle.
_COPY_MARGINS = (ROUNDING_MARGIN, 30)
# Eigenvalues farther apart than this share of the disc's radius are no copies, however rough they are.
_ALIKE = 1e-3
# At a glance, rough eigenvalues farther apart than this share are taken to differ.
_SURELY_APART = 1e-5
# Analytic weights have no negative frequencies above this share of their size, at this many samples.
_ANALYTIC, _WEIGHT_SAMPLES = 1e-11, 256


class UnresolvedError(Exception):
    """The circle cannot be trusted, for the reason given; a smaller one may do."""


@dataclass(frozen=True)
class Cluster:
    """The curves of its distinct eigenvalues, and how many eigenvalues it has with their copies."""

    curves: Curves
    size: int

    def discriminant(self) -> np.ndarray:
        """(ν − centre) D′/D at each sample."""
        first, second = np.triu_indices(self.curves.eigenvalues.shape[1], 1)
        rates, gaps = (part[:, first] - part[:, second] for part in (self.curves.rates, self.curves.eigenvalues))
        return 2 * (rates / gaps).sum(axis=1)

    def passages(self, eigenvalue: complex) -> np.ndarray:
        """The same for ∏ (λᵢ − eigenvalue)."""
        return (self.curves.rates / (self.curves.eigenvalues - eigenvalue)).sum(axis=1)


@dataclass(frozen=True)
class Contour:
    circle: Disc
    clusters: list[Cluster]
    is_defective: bool


def is_regular(model: SmallModel, circle: Disc) -> bool:
    """Whether every weight is analytic within the circle."""
    values = circle.rim(_WEIGHT_SAMPLES)[:, None]
    table = model.weights.at(values)
    if not np.isfinite(table).all():
        return False
    spectrum = np.abs(np.fft.fft(table, axis=0, norm="forward"))
    noise = np.finfo(float).eps * model.weights.rounding(values).max(axis=0)
    return bool((spectrum[-_WEIGHT_SAMPLES // 8 :].max(axis=0) <= _ANALYTIC * spectrum.max(axis=0) + noise).all())


def trace(
    model: SmallModel, probes: np.ndarray | None, window: Window, circle: Disc, samples: int
) -> Contour | Shortfall:
    """With no `probes`, the model is exact."""
    if not is_regular(model, circle):
        raise UnresolvedError(POLE)
    values, disc = circle.rim(samples), window.disc
    if probes is not None and probe_demands(model, probes, disc, values):
        return Shortfall(values, [])
    is_cheap = model.eigenvalue_count <= _ALL_UP_TO
    if probes is not None and not is_cheap and (needs := _plain_needs(model, disc, values[:: samples // _GLANCES])):
        return Shortfall(values[:0], needs)
    for reach in [np.inf] if is_cheap else disc.radius * np.array(_REACHES):
        spectra = sample_within(model, values[:, None], disc.centre, reach)
        present = spectra.is_mode & ~window.hides(spectra.eigenvalues)
        allowed = np.where(spectra.is_mode & disc.holds(spectra.eigenvalues, MARGIN), VECTOR_ERROR, np.inf)
        if needs := needs_of(spectra, allowed):
            return Shortfall(values[:0], needs)
        if not disc.holds(spectra.shift):
            raise UnresolvedError("the eigenvalues are too sensitive to be placed")
        rates = spectra.slopes[:, 0] * (values - circle.centre)[:, None]
        curves = Curves.of(spectra.eigenvalues, rates, ROUNDING_MARGIN * spectra.rounding, disc)
        chosen = analytic_group(curves, present, disc, spectra.shift)
        marks = clusters_touching(curves, present if chosen is None else chosen, disc, spectra.shift)
        group = np.any([np.zeros_like(present), *marks], axis=0)
        extent = np.abs(curves.eigenvalues - disc.centre) + curves.widths * (chosen is None)
        is_far = ~disc.holds(spectra.eigenvalues, _REACHES[-1])
        is_far_and_rough = is_far & (spectra.vector_errors > _FAR_VECTOR_ERROR)
        if (
            is_far_and_rough[group].any()
            or spectra.reach < np.inf
            and _REACHES[-1] * disc.radius < extent[group].max(initial=0)
        ):
            raise UnresolvedError(_TOO_FAR)
        if extent[group].max(initial=0) < spectra.reach:
            break
    else:
        raise UnresolvedError(_TOO_FAR)
    if not all(map(is_closed, marks)):
        raise UnresolvedError("the eigenvalues move too fast to be followed")

    # Whatever else det L winds round the shift for is an eigenvalue that visits the disc only inside the circle.
    counted = group | spectra.is_mode & window.hides(spectra.eigenvalues)
    own = np.where(counted, rates / np.where(counted, spectra.eigenvalues - spectra.shift, 1), 0).sum(axis=1)
    if not abs(np.mean(spectra.pull[:, 0] * (values - circle.centre) - own)) < COUNT_SLACK:
        raise UnresolvedError(_VISITOR)
    return _with_copies_merged(model, spectra, curves, marks, circle, disc)


def _plain_needs(model: SmallModel, disc: Disc, values: np.ndarray) -> list[Need]:
    """What a few samples show to be lacking, before all are paid for."""
    spectra = sample_within(model, values[:, None], disc.centre, MARGIN * disc.radius)
    gaps = np.where(spectra.is_mode[:, None], spectra.gaps(), np.inf).min(axis=2)
    allowed = np.minimum(
        spectra.allowing(np.where(gaps > _SURELY_APART * disc.radius, _GAP_ERROR * gaps, np.inf)), VECTOR_ERROR
    )
    return needs_of(spectra, np.where(spectra.is_mode & disc.holds(spectra.eigenvalues, MARGIN), allowed, np.inf))


def _with_copies_merged(
    model: SmallModel, spectra: Spectra, curves: Curves, marks: list[np.ndarray], circle: Disc, disc: Disc
) -> Contour | Shortfall:
    """Eigenvalues that agree to rounding at one ν do so at all. So the first sample settles how many differ, and the
    others need only be accurate beyond the gaps between those."""
    clusters, copies, defective = [], np.zeros(spectra.eigenvalues.shape[1], bool), False
    allowed, is_near = np.full(spectra.eigenvalues.shape, np.inf), disc.holds(spectra.eigenvalues, _REACHES[-1])
    for own in marks:
        gaps = np.where(own[:, :, None] & own[:, None], spectra.gaps(), np.inf)
        if own[0].sum() == 1:
            clusters.append(Cluster(curves.members(own), 1))
            continue
        labels = _copy_labels(spectra, gaps, disc)
        counts, is_same = labels.max(axis=1), labels[:, :, None] == labels[:, None]
        is_same[counts < counts[0]] = False
        apart = np.where(is_same, np.inf, gaps).min(axis=2)
        allowed[own & is_near] = np.minimum(spectra.allowing(_GAP_ERROR * apart), VECTOR_ERROR)[own & is_near]
        copies |= is_same[0].sum(axis=1) > 1
        if not np.ptp(counts):
            clusters.append(_merged(curves, own, labels))
            defective |= any(is_defective(spectra, 0, np.flatnonzero(row)) for row in is_same[0, own[0]])
    needs = needs_of(spectra, allowed)
    if (copies & ~is_near[0] & (spectra.truncation > ROUNDING_MARGIN * spectra.rounding)[0]).any():
        raise UnresolvedError(_TOO_FAR)
    if copies.any():
        exact = sample(model, spectra.values[:1], disc.centre, len(copies), tolerance=0)
        is_copy = (
            np.abs(exact.eigenvalues[..., None] - spectra.eigenvalues[0, copies]).min(axis=2) <= _ALIKE * disc.radius
        )
        wanted = exact.allowing(_GAP_ERROR * exact.gaps().min(axis=2))
        needs = needs_of(exact, np.where(is_copy & exact.is_mode, wanted, np.inf)) + needs
    if needs:
        return Shortfall(np.zeros(0, complex), needs)
    if len(clusters) < len(marks):
        raise UnresolvedError("some eigenvalues can barely be told apart")
    return Contour(circle, clusters, defective)


def _copy_labels(spectra: Spectra, gaps: np.ndarray, disc: Disc) -> np.ndarray:
    """A label for each eigenvalue of each sample, shared by those that are not told apart."""
    for margin in _COPY_MARGINS:
        blur = np.minimum(spectra.blur(margin), _ALIKE * disc.radius)
        linked = gaps <= blur[:, :, None] + blur[:, None]
        labels = np.array([connected_components(each)[1] if each.any() else np.arange(len(each)) for each in linked])
        counts = labels.max(axis=1)
        if (counts <= counts[0]).all():
            break
    return labels


def _merged(curves: Curves, own: np.ndarray, labels: np.ndarray) -> Cluster:
    members, labels = curves.members(own), labels[own].reshape(len(own), -1)
    shares = np.array([row == np.unique(row)[:, None] for row in labels], float)
    shares /= shares.sum(axis=2, keepdims=True)
    parts = (members.eigenvalues, members.rates, members.widths)
    return Cluster(Curves(*((shares @ part[..., None])[..., 0] for part in parts)), labels.shape[1])
