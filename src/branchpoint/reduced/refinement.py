"""Enriches the basis until candidates, and their Puiseux coefficients, have converged on the full operator."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from branchpoint.parallel import on_root, progress, shared_map
from branchpoint.reduced.coalescence import Candidate, pairs_within
from branchpoint.reduced.estimation import History, read
from branchpoint.reduced.expansion import correct, expand
from branchpoint.reduced.structure import Structure, response
from branchpoint.reduced.subspace import Subspace
from branchpoint.reduced.verification import Evidence, verify

# Puiseux coefficients are derivatives of what the tolerance governs, and are allowed this much more error.
SERIES_ALLOWANCE = 1000
# A point whose accuracy rounding limits is still reported, with its true error, up to this error.
_WORST_ROUNDING = 1e-5
_ROUNDING_LEVEL = 1e-13
_ROUNDS = 80
_PATIENCE = 5


@dataclass(frozen=True)
class Outcome:
    """A verified point, with `evidence`; or else the `reason` for rejecting the candidate numbered `origin`."""

    origin: int
    candidate: Candidate
    reason: str = ""
    structure: Structure | None = None
    evidence: Evidence | None = None
    error: float = np.inf
    series_errors: np.ndarray = field(default_factory=lambda: np.zeros(0))
    radius: float = 1.0


class _Attempt(History):
    """One candidate on its way to an outcome."""

    def __init__(self, origin: int, candidate: Candidate, tolerance: float) -> None:
        super().__init__()
        self.origin, self._first, self.tolerance = origin, candidate, tolerance
        self.vector_tolerance = 1e-5
        self.rounds_served, self.refactorings = 0.0, 0

    @property
    def candidate(self) -> Candidate:
        return self.readings[-1].candidate if self.readings else self._first

    def excess(self) -> np.ndarray:
        """For each order of the vectors' series, how many times too large its residual is."""
        now, (point, series) = self.readings[-1], self.errors()
        excess = now.errors / (now.errors.max() or 1) * series.max() / (SERIES_ALLOWANCE * self.tolerance)
        # Only vectors accurate to rounding tell a crossing from two close points, or one multiple point from several.
        needed = 0 if self.candidate.pair.size > self.candidate.multiplicity else 1e-4 * now.structure.coupling
        vectors = now.errors[0] / min(self.vector_tolerance, max(needed, 10 * _ROUNDING_LEVEL))
        excess[0] = max(excess[0], point / self.tolerance, vectors)
        return excess

    def demand(self) -> np.ndarray:
        now = self.readings[-1]
        scaled = now.loads * (self.excess() / np.maximum(now.errors, 1e-300))[:, None, None, None]
        return np.concatenate(list(scaled), axis=2)

    def has_stalled(self) -> bool:
        if self.rounds_served < _PATIENCE or len(self.readings) <= _PATIENCE:
            return False
        order = self.excess().argmax()
        return bool(self.readings[-1].errors[order] > 0.2 * self.readings[-1 - _PATIENCE].errors[order])


def refine(subspace: Subspace, candidates: Sequence[Candidate], tolerance: float, terms: int) -> list[Outcome]:
    """An outcome for every candidate; several where a group turns out to hold several points. Collective."""
    active = [_Attempt(origin, candidate, tolerance) for origin, candidate in enumerate(candidates)]
    outcomes: list[Outcome] = []
    can_grow = True
    with progress(subspace.comm, "refining the points, round") as bar:
        for round_number in itertools.count():
            model, waiting = subspace.model, []
            readings = shared_map(subspace.comm, partial(read, model, terms=terms), [each.candidate for each in active])
            for attempt, reading in zip(active, readings, strict=True):
                if isinstance(reading, str):
                    outcomes.append(Outcome(attempt.origin, attempt.candidate, reading))
                    continue
                attempt.record(reading)
                outcome = _judge(subspace, attempt, can_grow and round_number < _ROUNDS)
                if outcome is None:
                    waiting.append(attempt)
                elif outcome.structure and not outcome.structure.coalesced:
                    parts = on_root(subspace.comm, partial(pairs_within, subspace.model, outcome.candidate))
                    waiting += [_Attempt(attempt.origin, part, tolerance) for part in parts]
                    outcomes += (
                        [] if parts else [Outcome(attempt.origin, outcome.candidate, "its eigenvalues do not meet")]
                    )
                else:
                    outcomes.append(outcome)
            if not waiting:
                return sorted(outcomes, key=lambda outcome: outcome.origin)
            active, fed = waiting, [attempt for attempt in waiting if attempt.readings]
            if fed:
                worst = [attempt.excess().max() for attempt in fed]
                for attempt, excess in zip(fed, worst, strict=True):
                    attempt.rounds_served += (excess >= 0.3 * max(worst)) / max(1, len(fed) / 2)
                can_grow = subspace.enrich([attempt.demand() for attempt in fed])
            bar.update()
    raise AssertionError("the loop ends by returning")


def _judge(subspace: Subspace, attempt: _Attempt, can_grow: bool) -> Outcome | None:
    """None while the attempt should go on."""
    comm, now, tolerance = subspace.comm, attempt.readings[-1], attempt.tolerance
    converged, stalled = comm.bcast((attempt.excess().max() <= 1, not can_grow or attempt.has_stalled()))
    if not converged and not stalled:
        return None
    if not now.structure.coalesced:
        return Outcome(attempt.origin, now.candidate, structure=now.structure)
    evidence = verify(subspace, now.candidate, now.structure)
    backward = evidence.backward_errors.max()
    error, series = comm.bcast(attempt.scatter() if not converged and backward <= _ROUNDING_LEVEL else attempt.errors())
    if not stalled and backward > max(tolerance, _ROUNDING_LEVEL) and now.errors[0] > 1e-3 * _ROUNDING_LEVEL:
        attempt.vector_tolerance = 0.3 * now.errors[0] * tolerance / backward
        return None
    is_short = backward > _ROUNDING_LEVEL or error > _WORST_ROUNDING
    if (
        not converged
        and is_short
        and attempt.refactorings < 2
        and subspace.refactor(now.candidate.pair.mean, now.candidate.values)
    ):
        attempt.refactorings, attempt.rounds_served = attempt.refactorings + 1, 0
        return None

    def measured_rounding() -> float:
        """The projection of a fresh residual would vanish but for rounding, so it is a sample of that."""
        model, candidate = subspace.model, now.candidate
        expansion = expand(
            model, correct(model, candidate.pair, candidate.values), candidate.values, candidate.directions, 3
        )
        return response(candidate, expansion, evidence.projected[None])[0]

    rounding = max(now.structure.rounding, 0 if subspace.is_whole else on_root(comm, measured_rounding), 1e-15)
    limit = max(tolerance, _WORST_ROUNDING) if backward <= _ROUNDING_LEVEL else tolerance
    if not backward <= max(tolerance, _ROUNDING_LEVEL):
        return Outcome(attempt.origin, now.candidate, f"its backward error on the full operator is {backward:.1e}")
    if error > limit or rounding > max(tolerance, _WORST_ROUNDING):
        cause = "it did not converge" if error > limit else "it is too sensitive to rounding"
        return Outcome(attempt.origin, now.candidate, f"{cause}: its error is about {max(error, rounding):.1e}")
    series_errors = np.maximum(series, rounding) * now.coefficient_sizes()
    return Outcome(
        attempt.origin, now.candidate, "", now.structure, evidence, error + rounding, series_errors, now.radius
    )
