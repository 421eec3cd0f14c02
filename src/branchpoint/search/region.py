"""Every point in a box of parameter values, verified, and whether the list is complete."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from branchpoint.errors import InputError
from branchpoint.parallel import on_root, shared_map
from branchpoint.problem.operator import Operator
from branchpoint.problem.spectrum import Waveguide
from branchpoint.reduced.model import SmallModel
from branchpoint.reduced.refinement import Outcome, refine
from branchpoint.reduced.subspace import Subspace
from branchpoint.reduced.training import Demand, train
from branchpoint.results.point import Tile
from branchpoint.results.result import Result
from branchpoint.search.loop import MARGIN, Disc, Sampler
from branchpoint.search.paving import Paving
from branchpoint.search.reporting import distinct, findings, least_attenuated_first, surrogate
from branchpoint.search.settings import Settings
from branchpoint.search.survey import mode_numbers
from branchpoint.search.tile import Probe, Zero, circle_of, is_same, mode_demands

type Box = tuple[tuple[float, float], tuple[float, float]]

# The small model's zeros are a little off, so those just outside a tile or the disc are refined too.
_EDGE = 0.02


def grid(box: Box, count: int, inset: float = 0.0) -> np.ndarray:
    """Values spread over the box, a little askew so that none falls on a pole at a round number."""
    shares = np.linspace(inset + 0.0113, 0.9917 - inset, count)
    re, im = (low + (high - low) * shares for low, high in box)
    return np.unique(re[:, None] + 1j * im)


def search(operator: Operator, box: Box, settings: Settings, is_real: bool = False) -> Result:
    """With `is_real`, the box is an interval of the real axis."""
    comm, began = operator.comm, time.perf_counter()
    nodes = grid(box, 5, 0.2)
    middle = nodes[[len(nodes) // 2]]
    disc = _eigenvalue_disc(operator, box, middle, settings)

    def out_of_time() -> bool:
        return settings.time_limit is not None and comm.bcast(time.perf_counter() - began > settings.time_limit)

    with Subspace(operator, middle, disc.centre, 8, disc.radius, settings.max_factorizations) as subspace:
        if not subspace.is_whole:
            _train(subspace, box, disc, out_of_time)
        pending, outcomes, tiles = [Tile(re=box[0], im=box[1])], [], []
        for is_last in (False, False, True):
            covered = Paving(subspace, disc, pending, out_of_time).run()
            found, doubtful = _verified(subspace, disc, covered, settings)
            if doubtful and not is_last and not out_of_time():
                # The basis has grown at just those points, so a second look at their tiles sees them better.
                pending = [covered[index][0] for index in doubtful]
            else:
                pending = []
            outcomes += [
                each
                for index, own in enumerate(found)
                for each in own
                if each.evidence or not pending or index not in doubtful
            ]
            tiles += [
                replace(tile, reason=tile.reason or doubtful.get(index, ""))
                for index, (tile, _) in enumerate(covered)
                if tile not in pending
            ]
            if not pending:
                break
        model = subspace.model

    inside = [each for each in outcomes if _within(each, box, disc) or not each.evidence]
    inside = distinct(inside, model.spread) + [each for each in inside if not each.evidence]
    numbers = shared_map(comm, lambda each: mode_numbers(operator, model, each.candidate), inside)
    inside = [_finished(each, modes, is_real) for each, modes in zip(inside, numbers, strict=True)]
    result = findings(operator, model, inside, settings, least_attenuated_first)
    count = on_root(comm, lambda: int(disc.holds(Sampler(model, disc, middle[0])(middle)[0]).sum()))
    notes = [] if settings.radius else [f"Eigenvalues were sought within {disc.radius:.4g} of {disc.centre:.4g}."]
    if is_real and not result.exceptional_points:
        notes.append("None was found within the bounds.")
    return replace(
        result,
        tiles=tiles,
        complete=not any(tile.reason for tile in tiles),
        notes=result.notes + notes,
        model=surrogate(operator, model, middle, disc.centre, max(count, 2)),
    )


def _eigenvalue_disc(operator: Operator, box: Box, middle: np.ndarray, settings: Settings) -> Disc:
    if settings.radius:
        return Disc(settings.centre or 0j, settings.radius)
    if default := operator.spectrum.disc(operator.weights.named(middle)):
        return Disc(default[0] if settings.centre is None else settings.centre, default[1])
    centre = settings.centre or 0j
    if Subspace.would_be_whole(operator) and not isinstance(operator.spectrum, Waveguide):
        with Subspace(operator, middle, centre, 1000) as subspace:
            model = subspace.model
        eigenvalues = on_root(operator.comm, lambda: model.eigenpairs(grid(box, 9)[:, None], centre, 1000)[0])
        return Disc(centre, 1.5 * float(np.abs(eigenvalues[np.isfinite(eigenvalues)] - centre).max(initial=0)) or 1.0)
    raise InputError("Say which eigenvalues matter in the region, as in eigenvalues = { centre = 0, radius = 50 }.")


def _train(subspace: Subspace, box: Box, disc: Disc, out_of_time: Callable[[], bool]) -> None:
    """A first pass over the whole box, stricter than the tiles' checks so that few of those fail."""
    half = float(np.hypot(np.ptp(box[0]), np.ptp(box[1]))) / 16
    values = grid(((box[0][0] - half, box[0][1] + half), (box[1][0] - half, box[1][1] + half)), 5)
    sizes = np.nan_to_num(np.abs(subspace.model.weights.at(values[:, None])), nan=np.inf).reshape(len(values), -1)
    values = values[(sizes <= 30 * np.median(sizes, axis=0)).all(axis=1)]  # not beside a pole
    subspace.probe()

    def by_probing(model: SmallModel) -> tuple[None, list[Demand]]:
        repeated = np.repeat(values, 4)
        rim = Disc(disc.centre, MARGIN * disc.radius).at(np.arange(len(repeated)) * 2.39996)
        return None, Probe(subspace.probe(), subspace.factored_weights).demands(model, repeated, rim, 1.3)

    def by_modes(model: SmallModel) -> tuple[None, list[Demand]]:
        eigenvalues, vectors, _ = Sampler(model, disc, complex(values.mean()) + 0.1 * half)(values)
        return None, mode_demands(model, disc, values, eigenvalues, vectors, 1.5)

    if len(values) and train(subspace, by_probing, out_of_time)[1]:
        train(subspace, by_modes, out_of_time)


def _verified(
    subspace: Subspace, disc: Disc, covered: list[tuple[Tile, list[Zero]]], settings: Settings
) -> tuple[list[list[Outcome]], dict[int, str]]:
    """Each tile's outcomes on the full operator, and why some resolved tiles' outcomes do not bear out their zeros."""
    zeros: list[Zero] = []
    indices: list[list[int]] = []
    for tile, own in covered:
        box, slack = (tile.re, tile.im), _EDGE * circle_of(tile).radius
        indices.append([])
        for zero in own:
            if _in_box(zero.value, box, slack) and disc.holds(zero.candidate.pair.mean, 1 + _EDGE):
                position = next((k for k, other in enumerate(zeros) if is_same(zero, other, disc)), len(zeros))
                zeros += [zero] if position == len(zeros) else []
                indices[-1].append(position)
    outcomes = refine(subspace, [zero.candidate for zero in zeros], settings.tolerance, settings.terms)
    found = [[outcome for outcome in outcomes if outcome.origin in own] for own in indices]
    doubtful = {}
    for index, ((tile, _), results) in enumerate(zip(covered, found, strict=True)):
        expected = sum(zeros[position].order for position in indices[index])
        confirmed = sum(each.structure.zero_order for each in distinct(results, disc.radius) if each.structure)
        moved = any(
            abs(each.candidate.values[0] - zeros[each.origin].value) > _EDGE * circle_of(tile).radius
            for each in results
        )
        if not tile.reason and (confirmed != expected or moved):
            doubtful[index] = f"the count is {expected}, but {confirmed} were verified where expected"
    return found, doubtful


def _in_box(value: complex, box: Box, slack: float) -> bool:
    return all(
        low - slack <= part <= high + slack for part, (low, high) in zip((value.real, value.imag), box, strict=True)
    )


def _within(outcome: Outcome, box: Box, disc: Disc) -> bool:
    """The box is closed: a point within its error of an edge belongs to it."""
    value = complex(outcome.candidate.values[0])
    slack = (
        3 * outcome.error * max(abs(value), 1e-3 * abs(outcome.candidate.directions[0, 0])) if outcome.evidence else 0
    )
    return _in_box(value, box, slack + 1e-14 * abs(value)) and bool(disc.holds(outcome.candidate.pair.mean, 1 + 1e-12))


def _finished(outcome: Outcome, modes: tuple[int, ...], is_real: bool) -> Outcome:
    values = outcome.candidate.values
    return replace(
        outcome, candidate=replace(outcome.candidate, modes=modes, values=values.real + 0j if is_real else values)
    )
