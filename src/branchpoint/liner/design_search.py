"""A design's search: it explores a surrogate, polishes the best hills, and confirms the winner at full size."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from branchpoint.errors import InputError
from branchpoint.liner.between import note_on_gaps
from branchpoint.liner.design_model import SharedModel
from branchpoint.liner.loss import measure
from branchpoint.liner.optimiser import Assess, Optimiser
from branchpoint.liner.refinement import sweep
from branchpoint.liner.request import LossRequest
from branchpoint.liner.sections.interface import loss_db
from branchpoint.liner.seeds import Seed, seeds
from branchpoint.liner.silencer import LENGTH, SURROUNDINGS, Silencer
from branchpoint.liner.space import DesignSpace
from branchpoint.liner.specification import Assessment, Specification
from branchpoint.results.loss import Design, Loss, PointDesign, errors_db
from branchpoint.runtime.budget import Budget

# Of a time limit, this share may go on each search for exceptional points.
_FOR_SEEDS = 0.15
# If full size moves the objective by more than this share, the search may have been misled.
_MISLED = 0.03
# A design at its target is corrected at most so often, until its true margin lies within so many dB above it.
_MOST_CORRECTIONS = 4
_TIGHT_DB = 0.02
# Once the time is up, a design that lacks so many dB is not corrected. Nor is one that moves by less than this share.
_FAR_SHORT_DB = 1.0
_STILL = 1e-6


@dataclass(frozen=True)
class _Confirmed:
    """A design at full size. `made` holds its specimens' losses, and `assured` those less the numerical error."""

    shares: np.ndarray
    silencer: Silencer
    loss: Loss
    made: np.ndarray
    assured: np.ndarray


def _optimiser(request: LossRequest, space: DesignSpace, specification: Specification) -> Optimiser:
    return Optimiser(space.size, specification.room, request.budget, is_noisy=request.silencer.level is not None)


def _polished(
    space: DesignSpace, specification: Specification, objects: dict[str, Any], start: np.ndarray
) -> tuple[np.ndarray, float]:
    """Search locally on one rank of a team. Returns the best place and its cost."""

    def assess(designs: np.ndarray) -> list[Assessment]:
        return list(map(specification.assess, designs, objects["model"].losses(designs)))

    return _optimiser(objects["request"], space, specification).polish(assess, start)


def _request_design(objects: dict[str, Any], values: dict[str, complex]) -> None:
    """Set this rank's request to the loss of one design, with no time limit. The original request is kept."""
    original = objects.setdefault("original request", objects["request"])
    objects["request"] = replace(original, silencer=original.silencer.with_values(values), budget=Budget())


class _Search:
    def __init__(self, request: LossRequest, space: DesignSpace, specification: Specification) -> None:
        self._request = request
        self._space = space
        self._specification = specification
        self.model = SharedModel(request, space, is_robust=specification.percentile is not None)
        self.optimiser = _optimiser(request, space, specification)

    def named(self, shares: np.ndarray) -> dict[str, complex]:
        return dict(zip(self._space.names, map(complex, self._space.values(shares)), strict=True))

    def assessor(self, *, is_fine: bool = False, is_smooth: bool = True, corrections: np.ndarray | float = 0) -> Assess:
        """`corrections` are added to the margins over the target."""

        def assess(designs: np.ndarray) -> list[Assessment]:
            losses = self.model.losses(designs, is_fine=is_fine, is_smooth=is_smooth)
            found = map(self._specification.assess, designs, losses)
            return [Assessment(each.merits, each.margins + corrections) for each in found]

        return assess

    def _hills(self, starts: Sequence[np.ndarray]) -> list[np.ndarray]:
        if not (hills := self.optimiser.explore(self.assessor(is_smooth=False), starts, self.model.own.affordable())):
            texts = " and ".join(dict.fromkeys(f'"{each.text}"' for each in self._specification.constraints))
            raise InputError(
                f"No design within the bounds was found to keep {texts}. Widen the bounds, or loosen that."
            )
        return hills

    def _highest(self, hills: Sequence[np.ndarray]) -> np.ndarray:
        """Each rank climbs hills of its own. All climb one together if it would leave the others idle."""
        team = self._request.team
        count = len(hills) - 1 if len(hills) % team.size == 1 else len(hills)
        tops = team.map(partial(_polished, self._space, self._specification), hills[:count]) if count else []
        tops += [self.optimiser.polish(self.assessor(), hill) for hill in hills[count:]]
        return min(tops, key=lambda found: found[1])[0]

    def best(self, starts: Sequence[np.ndarray]) -> np.ndarray:
        """A search may favour a design whose pass bands fall between the samples of a band. It then starts again."""
        hills = self._hills(starts)
        if self.model.resolve_bands(hills[0]):
            hills = self._hills([*hills, *starts])
        best = self._highest(hills)
        if self.model.resolve_bands(best):
            best = self._highest([best, *hills[1:]])
        self.model.focus(best)
        return self.optimiser.polish(self.assessor(is_fine=True), best)[0]

    def _measured(self, shares: np.ndarray) -> _Confirmed:
        team = self._request.team
        team.each(_request_design, self.named(shares))
        silencer = team.objects["request"].silencer
        loss, made = measure(team.objects["request"])
        if self._specification.percentile is None:
            made = loss.transmission_loss_db[None]
        return _Confirmed(shares, silencer, loss, made, made - np.nan_to_num(errors_db(loss)))

    def confirmed(self, shares: np.ndarray) -> _Confirmed:
        """Solve a design at full size. One that sits on its target is moved until the true loss, less its error, does.

        Each time, the surrogate's margins are corrected by what they were off at the last design.
        """
        specification = self._specification
        tried = [self._measured(shares)]
        optimiser = _optimiser(replace(self._request, budget=Budget()), self._space, specification)
        while specification.is_target_a_bound and len(tried) <= _MOST_CORRECTIONS:
            last = tried[-1]
            true = specification.assess(last.shares, last.assured).margins
            if true.min() >= 0 and (true.min() <= _TIGHT_DB or self._request.budget.is_late()):
                break
            corrections = true - self.assessor(is_fine=True)(last.shares[None])[0].margins
            if self._request.budget.is_late() and true.min() < -_FAR_SHORT_DB:
                break
            moved = optimiser.polish(self.assessor(is_fine=True, corrections=corrections), last.shares)[0]
            if np.abs(moved - last.shares).max() < _STILL:
                break
            tried.append(self._measured(moved))
        return min(
            tried, key=lambda each: optimiser.cost(lambda x: [specification.assess(x[0], each.assured)], each.shares)
        )

    def point_design(self, found: Sequence[Seed]) -> PointDesign | None:
        """Solve the best of the exceptional points at full size."""
        request = self._request
        points = [seed for seed in found if seed.is_point and not self.optimiser.breach(seed.shares)]
        if not points:
            return None
        seed = min(points, key=lambda each: self.optimiser.cost(self.assessor(), each.shares))
        silencer = request.silencer.with_values(self.named(seed.shares))
        if self._specification.percentile is None:
            made = loss_db(sweep(silencer, request.band, request.accuracy, Budget()).powers)[None]
            losses = made[0]
        else:
            confirmed = self._measured(seed.shares)
            made = confirmed.made
            losses = confirmed.loss.transmission_loss_db
        return PointDesign(
            parameters=self.named(seed.shares),
            frequency=seed.frequency,
            objective_db=self._specification.objective_db(made),
            transmission_loss_db=losses,
        )


def best_design(request: LossRequest, space: DesignSpace, specification: Specification) -> Design:
    """Search, and confirm the winner and the best exceptional point at full size. On the team's first rank."""
    silencer = request.silencer
    band = request.band
    search = _Search(request, space, specification)
    usual = space.usual(silencer)
    if not (incoming := search.model.own.surrogate.powers(search.model.own.nominal(usual))[:, 0]).all():
        raise InputError(
            f"The source does not propagate at {band.frequencies[incoming == 0].max():g} Hz. Start the band higher, or "
            "choose a lower mode."
        )
    limit = request.inputs["time_limit"]
    points = seeds(silencer, band, space, request.accuracy, limit and _FOR_SEEDS * limit)
    best = search.confirmed(search.best([*(seed.shares for seed in points), usual]))
    score = specification.objective_db(best.made)

    notes = _on_the_target(specification, best)
    if request.budget.ran_out:
        notes.append("The time limit cut the search short, so a better design may exist.")
    point = None
    if silencer.is_plain and specification.target is None and not (point := search.point_design(points)):
        notes.append("No exceptional point of the lowest modes was found within the bounds, at the band's centre.")
    if held := space.at_edges(best.shares):
        notes.append(f"The best design lies on the bounds of {', '.join(held)}. Wider ones may give more.")
    expected = specification.objective_db(search.model.losses(best.shares[None], is_fine=True)[0])
    if abs(score - expected) > _MISLED * max(abs(score), 1):
        notes.append(
            f"The search's coarser model gave {expected:.2f} dB here, so the best design may differ slightly from "
            "this one."
        )
    if specification.objective != "overall" and not (specification.target is not None and np.ptp(specification.target)):
        nominal = replace(specification, percentile=None).objective_db(best.loss.transmission_loss_db[None])
        notes += note_on_gaps(best.silencer, band, specification.objective, nominal, request.accuracy)

    own: dict[str, Any] = {field.name: getattr(best.loss, field.name) for field in dataclasses.fields(best.loss)}
    own["notes"] = [*best.loss.notes, *notes]
    if specification.target is not None:
        shortfalls = specification.shortfalls_db(best.assured)
        is_by_band = isinstance(specification.target, np.ndarray)
        own["target_db"] = specification.target
        own["meets_target"] = not shortfalls.any()
        own["failing"] = band.frequencies[shortfalls > 0] if is_by_band else band.frequencies[:0]
    if specification.cost:
        own["minimised"] = {specification.cost.text: specification.cost(best.shares)}
    return Design(
        **own,
        parameters=search.named(best.shares),
        liner=_whole_liner(best.silencer, space.names),
        objective=specification.objective,
        objective_db=score,
        percentile=specification.percentile,
        exceptional_point=point,
    )


def _on_the_target(specification: Specification, best: _Confirmed) -> list[str]:
    if specification.target is None or not (shortfalls := specification.shortfalls_db(best.assured)).any():
        return []
    if isinstance(specification.target, np.ndarray):
        pairs = zip(specification.band.frequencies, shortfalls, strict=True)
        lacking = ", ".join(f"{shortfall:.2g} dB at {frequency:g} Hz" for frequency, shortfall in pairs if shortfall)
    else:
        lacking = f"{shortfalls[0]:.2g} dB of its {specification.objective} loss"
    return [
        f"The target is not met: no design within the bounds was found to meet it. This is the nearest, and it lacks "
        f"{lacking}. Widen the bounds, or lower the target."
    ]


def _whole_liner(silencer: Silencer, varied: Sequence[str]) -> dict[str, complex]:
    """Every input of the liners that takes effect, in the model's order, and whatever else the design varied.

    Among segments, an input has its segment's name unless that is not needed to tell it from others.
    """
    liner = {}
    for index, segment in enumerate(silencer.segments):
        definition = segment.definition
        names = silencer.in_segment(index, {key: key for key in varied})
        values = {key: complex(each.value) for key, each in definition.defaults.items() if each.kind == "number"}
        in_effect = definition.in_effect(list(values))
        if LENGTH in names or not silencer.is_plain and not segment.counts_cells:
            liner[names.get(LENGTH, f"{segment.name}_length")] = complex(segment.extent)
        for key, value in values.items():
            is_own = key in in_effect and key not in SURROUNDINGS and key in silencer.inputs and np.isfinite(value)
            is_rigid = segment.is_rigid or key in segment.rigid_walls
            if key in names:
                liner[names[key]] = value
            elif is_own and not is_rigid:
                is_clear = key in silencer.shared or not silencer.is_ambiguous(key)
                liner[key if is_clear else f"{segment.name}_{key}"] = value
    return liner
