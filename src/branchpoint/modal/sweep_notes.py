"""What a sweep says of its doubtful labels and numbers."""

from collections.abc import Sequence

import numpy as np

from branchpoint.digits import show_values
from branchpoint.results.sweep import CROSSING, EXCEPTIONAL, named_modes
from branchpoint.search.branches.checks import FollowedBranches

# A crossing gets a note if a gap of this share of the spread could have passed for one.
_BLURRED = 1e-8
_LARGEST_BACKWARD_ERROR = 1e-6
_MOST_PLACES = 4


def notes_on(found: FollowedBranches, names: Sequence[str], values: np.ndarray, modes: Sequence[int]) -> list[str]:
    """Return the notes for branches that have these numbers, along these `values` of the inputs."""

    def places(each: Sequence[tuple[np.ndarray, Sequence[int]]]) -> str:
        texts = [f"{named_modes(modes, own)} at {show_values(dict(zip(names, at, strict=True)))}" for at, own in each]
        texts = list(dict.fromkeys(texts))
        more = f"; and {len(texts) - _MOST_PLACES} more" if texts[_MOST_PLACES:] else ""
        return "; ".join(texts[:_MOST_PLACES]) + more

    events = found.events
    notes = []
    if points := [(each.values, each.columns) for each in events.meetings if each.kind == EXCEPTIONAL]:
        notes.append(
            f"The path passes through an exceptional point: {places(points)}. Analytic continuation ends there. Beyond "
            "it, the labels are those of a path that passes on the side of the greater imaginary part."
        )
    if blurred := [each for each in events.meetings if each.kind == CROSSING and each.gap > _BLURRED * each.spread]:
        notes.append(
            "These were taken for crossings, but rounding would hide a gap of "
            f"{max(each.gap for each in blurred):.0e}: {places([(each.values, each.columns) for each in blurred])}."
        )
    if events.ambiguous:
        notes.append(
            f"The path turns where eigenvalues are equal, so the branches could continue in more than one way: "
            f"{places(events.ambiguous)}. Each branch continues as the mode whose vector is closest to its own."
        )
    if events.unresolved:
        notes.append(
            "Floating point cannot resolve the path, and the labels beyond may be exchanged: "
            f"{places(events.unresolved)}. An exceptional point or a pole may lie there."
        )
    if events.lost:
        notes.append(
            "These branches run off to infinity or meet a singularity, and are NaN from there on: "
            f"{places(events.lost)}."
        )
    if events.may_lack_a_mode:
        notes.append(
            "The reduced model may lack a mode that lies among the branches. A very narrow avoided crossing with "
            "such a mode would have been taken for a true crossing."
        )
    if found.ending:
        reached = int(np.isfinite(found.eigenvalues).any(axis=1).sum())
        notes.append(f"The modes were followed over {reached} of the {len(values)} values only, as {found.ending}.")
    if (found.backward_errors > _LARGEST_BACKWARD_ERROR).any():
        notes.append(
            "Some modes do not solve the full problem well: a backward error is "
            f"{np.nanmax(found.backward_errors):.0e}. Do not rely on those; `backward_errors` shows which they are."
        )
    return notes
