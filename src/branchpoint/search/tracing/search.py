"""Traces every curve that has a seed, and verifies its points on the full operator."""

from dataclasses import replace

import numpy as np

from branchpoint.digits import counted, show_values
from branchpoint.problem.operator import Operator
from branchpoint.reduced.subspace import Subspace, subspace_near
from branchpoint.results.curves import Curve, Curves
from branchpoint.results.point import ExceptionalPoint
from branchpoint.search.bounds import Bounds
from branchpoint.search.guesses import Guess, candidates_near, verify
from branchpoint.search.numbering import resolve_modes
from branchpoint.search.reporting import on_the_axis, record
from branchpoint.search.settings import Settings
from branchpoint.search.tracing.arclength import Arc, Continuation, Sample
from branchpoint.search.tracing.equations import Coordinates
from branchpoint.search.tracing.seeds import Seeds, seeds_within
from branchpoint.verify.points import Classification, Point
from branchpoint.verify.verifier import Verifier

# λ counts in units of so many spreads, so that a curve's length is mostly that in the parameters.
_SPREADS = 4
# Samples are kept this far apart, unless the curve turns by this angle between them.
_SPACING, _TURN = 0.01, 0.1
# A seed must be real to this share of the bounds, and verifying may move a sample by the second.
_REAL, _DRIFT = 1e-3, 1e-5
# The verifier's unknown counts this share of the bounds.
_SCALE = 0.1
_SAME_POINT = 1e-6


def search(operator: Operator, bounds: Bounds, settings: Settings) -> Curves:
    """Return the curves of exceptional points within the bounds, among the first modes. Collective."""
    middle = bounds.middle
    target = operator.spectrum.target(operator.weights.named(middle))
    with subspace_near(operator, middle, target, operator.spectrum.needed(settings.modes), settings.budget) as subspace:
        resolve_modes(subspace, middle, settings.modes, None, 1)
        spread = subspace.spread
        seeds = seeds_within(subspace, bounds, settings)
        subspace.spread = spread
        eigenvalues = np.array([each.eigenvalue for each in seeds.guesses])
        unit = max(_SPREADS * spread, float(np.abs(eigenvalues - eigenvalues[:1]).max(initial=0)))
        tracer = _Tracer(subspace, Coordinates(bounds, unit), settings)
        for guess in seeds.guesses:
            if not settings.budget.is_spent(operator.comm):
                tracer.trace_from(guess)
    names = operator.weights.names
    return Curves(
        bounds={key: (float(low), float(high)) for key, low, high in zip(names, bounds.low, bounds.high, strict=True)},
        curves=sorted(tracer.curves, key=_order),
        triple_points=tracer.triple_points,
        notes=[*_on_the_scope(seeds, bool(tracer.curves), settings.budget.ran_out), *tracer.notes()],
    )


def _order(curve: Curve) -> tuple[float, ...]:
    means = [values.mean() for values in curve.parameters.values()]
    return tuple(float(f"{each:.3e}") for each in (*means, curve.eigenvalues.real.mean()))


def _on_the_scope(seeds: Seeds, has_curves: bool, ran_out: bool) -> list[str]:
    summary = seeds.summary
    outcome = "These curves were found" if has_curves else "No curve was found"
    notes = [
        f"{outcome} among {summary.among}, from a scan of {summary.cells} cells and from ten lines across the bounds. "
        "That is no proof that there is no other: a small loop could lie between them."
    ]
    if ran_out:
        notes.append("The time limit cut the search short, so curves may be missing.")
    elif summary.is_exhausted or not summary.is_accurate:
        notes.append("The scan did not settle over all the bounds, so curves may be missing.")
    if seeds.isolated:
        notes.append(
            "Modes may also meet at isolated points, which are not listed. `locate` with these `bounds` finds those."
        )
    return notes


class _Tracer:
    """Collects the `curves` and their `triple_points`. All methods but `notes` are collective."""

    def __init__(self, subspace: Subspace, coordinates: Coordinates, settings: Settings) -> None:
        self._subspace = subspace
        self._coordinates = coordinates
        self._settings = settings
        self._arcs: list[Arc] = []
        self._untraced: list[np.ndarray] = []
        self._unverified = 0
        self.curves: list[Curve] = []
        self.triple_points: list[ExceptionalPoint] = []

    def _shown(self, place: np.ndarray) -> str:
        return show_values(self._subspace.operator.weights.named(self._coordinates.values(place)))

    def notes(self) -> list[str]:
        notes = [
            f"A curve could not be followed beyond {self._shown(place)}, as {reason}."
            for arc in self._arcs
            for place, reason in arc.endings
        ]
        if self._untraced:
            notes.append(
                f"Modes meet at {self._shown(self._untraced[0])}, but no curve could be followed from there"
                + (f", nor from {counted(len(self._untraced) - 1, 'other place')}." if self._untraced[1:] else ".")
            )
        if self._unverified:
            notes.append(f"{counted(self._unverified, 'point')} of the curves could not be verified, and are left out.")
        return notes

    def trace_from(self, guess: Guess) -> None:
        """Trace the curve through a rough point, unless it is known."""
        subspace = self._subspace
        coordinates = self._coordinates
        (candidate,) = candidates_near(subspace, [guess])
        if not candidate or not coordinates.bounds.hold(candidate.values):
            return
        place = coordinates.place(candidate.values, candidate.pair.mean)
        if (np.abs(candidate.values.imag) > _REAL * coordinates.scales(place)).any() or self._is_known(place):
            return
        (classifications,) = Verifier(subspace, self._settings.goal).examine([candidate])
        if not (point := self._on_the_axis(classifications, place, _REAL)):
            return
        place = coordinates.place(point.candidate.values, point.candidate.pair.mean)
        continuation = Continuation(subspace, coordinates, point.vectors.shape[1])
        seed = continuation.sample_near(place)
        if seed and any(arc.holds(seed) for arc in self._arcs):
            return
        if not seed or len((arc := continuation.through(seed)).samples) < 2:
            self._untraced.append(place)
            return
        self._arcs.append(arc)
        self._add(arc)

    def _is_known(self, place: np.ndarray) -> bool:
        for multiplicity in sorted({arc.multiplicity for arc in self._arcs}):
            sample = Continuation(self._subspace, self._coordinates, multiplicity).sample_near(place)
            if sample and any(arc.multiplicity == multiplicity and arc.holds(sample) for arc in self._arcs):
                return True
        return False

    def _on_the_axis(self, classifications: list[Classification], place: np.ndarray, drift: float) -> Point | None:
        """Return the exceptional point among these that has real parameters, at this place."""
        values = self._coordinates.values(place)
        scales = self._coordinates.scales(place)
        for each in classifications:
            if isinstance(each, Point) and not each.is_crossing:
                is_real = np.abs(each.place.values.imag) <= 10 * each.place.errors + 1e-12 * scales
                if (is_real & (np.abs(each.place.values - values) <= drift * scales)).all():
                    return on_the_axis(each)
        return None

    def _guess(self, sample: Sample, multiplicity: int) -> Guess:
        """A sample is verified along the axis that crosses the curve more steeply, and a cusp in both parameters."""
        coordinates = self._coordinates
        directions = np.diag(_SCALE * coordinates.scales(sample.place)) + 0j
        values = coordinates.values(sample.place)
        eigenvalue = coordinates.eigenvalue(sample.place)
        if sample.is_cusp:
            return Guess(values, eigenvalue, directions, size=multiplicity + 1, multiplicity=3)
        return Guess(values, eigenvalue, directions[:, [np.abs(sample.normal).argmax()]], size=multiplicity)

    def _add(self, arc: Arc) -> None:
        operator = self._subspace.operator
        bounds = self._coordinates.bounds
        samples = _thinned(arc.samples)
        verifier = Verifier(self._subspace, self._settings.goal)
        verdicts = verify(verifier, [self._guess(each, arc.multiplicity) for each in samples])
        records = []
        sides = []
        for sample, classifications in zip(samples, verdicts, strict=True):
            if point := self._on_the_axis(classifications, sample.place, _DRIFT):
                records.append(record(operator, point))
                sides.append(_complex_side(sample))
                if sample.is_cusp and not any(_is_same(records[-1], other) for other in self.triple_points):
                    self.triple_points.append(replace(records[-1], vectors=None))
            elif sample is not samples[0] and sample is not samples[-1]:  # an end may lie where curves cross
                self._unverified += 1
        if records:
            values = np.clip(
                [[value.real for value in each.parameters.values()] for each in records], bounds.low, bounds.high
            )
            curve = Curve(
                parameters=dict(zip(operator.weights.names, values.T.copy(), strict=True)),
                eigenvalues=np.array([each.eigenvalue for each in records]),
                multiplicities=np.array([each.multiplicity for each in records]),
                errors=np.array([each.error for each in records]),
                closed=arc.is_closed,
                _sides=np.array(sides),
            )
            self.curves.append(curve)


def _complex_side(sample: Sample) -> np.ndarray:
    normal = sample.normal / np.linalg.norm(sample.normal)
    return np.zeros(2) if sample.is_cusp or np.linalg.norm(normal.imag) > _REAL else normal.real


def _is_same(first: ExceptionalPoint, second: ExceptionalPoint) -> bool:
    own, other = (np.array([*each.parameters.values(), each.eigenvalue]) for each in (first, second))
    return bool(np.allclose(own, other, _SAME_POINT, 0))


def _thinned(samples: list[Sample]) -> list[Sample]:
    """Drop the samples that only crowd towards a cusp or a crossing of curves, but keep the ends."""
    cusps = [each.place for each in samples if each.is_cusp]
    kept = samples[:1]
    for sample in samples[1:-1]:
        is_apart = np.linalg.norm(sample.place - kept[-1].place) >= _SPACING
        has_turned = sample.tangent @ kept[-1].tangent <= np.cos(_TURN)
        is_clear = all(np.linalg.norm(sample.place - each) >= _SPACING / 4 for each in cusps)
        if sample.is_cusp or is_clear and (is_apart or has_turned):
            kept.append(sample)
    return kept + samples[-1:]
