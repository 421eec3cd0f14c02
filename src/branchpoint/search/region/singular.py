"""Poles and branch cuts in the disc of a region search: the eigenvalues near them are not searched, and the result says
so.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from branchpoint.digits import show_values
from branchpoint.problem.analytic import AnalyticWeights
from branchpoint.problem.operator import Operator
from branchpoint.problem.punctured_domain import PuncturedDomain, Singularity
from branchpoint.problem.singularities import do_move
from branchpoint.reduced.contour.holes import domains
from branchpoint.reduced.model import ReducedModel
from branchpoint.reduced.spectra import Spectra
from branchpoint.search.region.disc import Disc
from branchpoint.search.region.model_checks import WATCHED


@dataclass(frozen=True)
class ExcludedArea:
    """The singularities that exclude a part of the disc, at the parameters' `values`."""

    values: np.ndarray
    singularities: list[Singularity]


def excluded_area(
    model: ReducedModel, values: np.ndarray, cleared: Sequence[PuncturedDomain], disc: Disc
) -> ExcludedArea | None:
    """Return the excluded area at the first row of `values` that has one. `cleared` holds each row's domain."""
    if not isinstance(weights := model.weights, AnalyticWeights):
        return None
    for row, domain in zip(values, cleared, strict=True):
        if domain.obstacles and domain.hides_part_of(disc.centre, disc.radius):
            return ExcludedArea(row, domain.singularities(weights, row, disc.centre, disc.radius))
    return None


def excluded_areas_at(model: ReducedModel, values: np.ndarray, disc: Disc) -> list[ExcludedArea]:
    """Return the first excluded area among the rows of `values`, as a list of one or none."""
    if model.is_polynomial:
        return []
    found = excluded_area(model, values, domains(model, values, disc.centre, WATCHED * disc.radius), disc)
    return [found] if found else []


def has_obstacles(spectra: Spectra) -> bool:
    return any(domain.obstacles for domain in spectra.domains)


def beside_obstacles(spectra: Spectra) -> tuple[np.ndarray, np.ndarray]:
    """Return two masks of shape (samples, modes): the eigenvalues that were not counted, and those in an
    excluded area.
    """
    blocked, hidden = np.zeros((2, *spectra.eigenvalues.shape), bool)
    for row, domain in enumerate(spectra.domains):
        if domain.obstacles:
            blocked[row], hidden[row] = (how(spectra.eigenvalues[row]) for how in (domain.blocks, domain.hides))
    return blocked, hidden


def probe_points(spectra: Spectra, disc: Disc) -> np.ndarray:
    """Return a point in each connected part that the cuts leave of the disc.

    The resolvent is probed there, to detect eigenvalues that the reduced model lacks.
    """
    if not has_obstacles(spectra):
        return np.array([spectra.shift])
    return next(each for each in spectra.domains if each.obstacles).inner_points(disc.centre, disc.radius)


def reported(
    operator: Operator, spots: Sequence[ExcludedArea], middle: np.ndarray, is_resolved: bool
) -> tuple[list[Singularity] | None, list[str]]:
    """Return the singularities to report, and the notes on them.

    They are those of the sample nearest the middle of the box. Each has the largest radius that its kind had at any
    sample.
    """
    if not isinstance(weights := operator.weights, AnalyticWeights):
        return None, []
    if not spots:
        return [], []
    shown = min(spots, key=lambda spot: np.abs(spot.values - middle).max())
    every = [s for p in spots for s in p.singularities]
    widest = [replace(s, radius=max(e.radius for e in every if e.kind == s.kind)) for s in shown.singularities]
    notes = []
    if do_move(weights):
        notes.append(
            "Those singularities may move with the parameters. They are given at "
            f"{show_values(weights.named(shown.values))}."
        )
    if is_resolved:
        notes.append("Everywhere else in the disc, the count and the list agree.")
    return widest, notes
