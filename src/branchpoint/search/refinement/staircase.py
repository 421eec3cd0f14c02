"""Whether the boundaries of a form's materials follow its mesh, or are staircases that move with it.

A staircase is off by up to half a cell, and may stand still for several levels. A quiet refinement then looks like
convergence. Only the marks of finer levels can tell, and those cost an assembly but no solve.
"""

from functools import partial

import numpy as np

from branchpoint.problem.definition import Definition, Marks
from branchpoint.problem.hierarchy import MeshHierarchy
from branchpoint.runtime.budget import Budget
from branchpoint.search.refinement.levels import LevelBuilder

# Levels are built ahead up to this size, or until their cells are this share of the accuracy.
_MOST_UNKNOWNS = 30_000
_OF_THE_ACCURACY = 0.01
# A measure that changes by less than this share has stood still.
_STILL = 1e-11
# A mesh that follows a curved boundary changes its measure as a power of the cell size, between these.
_SMOOTH_ORDERS = 1.5, 4.5
# So many of the finest steps that are known count in any case.
_LATEST = 3
_LONGEST_REST = 8


class Staircase:
    """The marks of each level from 0 on. All methods are collective."""

    def __init__(self, hierarchy: MeshHierarchy) -> None:
        self._hierarchy = hierarchy
        self._levels: dict[int, Marks] = {}

    def record(self, level: int, definition: Definition) -> None:
        if self._hierarchy.may_move_boundaries and definition.marks and level not in self._levels:
            self._levels[level] = definition.marks()

    def look_ahead(self, levels: LevelBuilder, unknowns: int, accuracy: float, budget: Budget) -> None:
        """Assemble finer levels for their marks alone, from the first level, which has so many unknowns."""
        growth = 1.0
        while self._levels and growth * unknowns <= _MOST_UNKNOWNS and not budget.is_spent(levels.comm):
            level = max(self._levels)
            last = self._levels[level]
            if last.cell_size <= _OF_THE_ACCURACY * accuracy or not len(last.measures) and level >= 1:
                return
            try:
                with levels.aside(partial(self._hierarchy.build, level + 1)) as definition:
                    self.record(level + 1, definition)
                    growth = definition.unknowns / unknowns
                    unknowns = definition.unknowns
            except Exception:  # the user's function may know only a few levels; if one is needed, it fails again
                return
            if level + 1 not in self._levels or self._levels[level + 1].cell_size >= last.cell_size:
                return

    def _change(self, level: int) -> float:
        """Of the measures, on the step to this level."""
        before, after = self._levels[level - 1].measures, self._levels[level].measures
        if before.shape != after.shape:  # a thin region may hold no cell of a coarse mesh
            return 1.0
        change = float((np.abs(after - before) / np.maximum(np.abs(after) + np.abs(before), 1e-300)).max(initial=0))
        return change if change > _STILL else 0.0

    def _is_smooth(self, level: int) -> bool:
        """Whether the step to this level changes the measures by what a curved boundary would."""
        before, after = self._change(level - 1), self._change(level)
        refinement = self._levels[level].cell_size / self._levels[level - 1].cell_size
        most, least = (before * refinement**order for order in _SMOOTH_ORDERS)
        return least <= after <= most or after == 0 and least <= _STILL

    def shares_left(self, level: int) -> dict[int, float] | None:
        """None if the boundaries are right at this level, or converge as the rest does.

        Otherwise, for each level at which they moved: the share of that move by which they may still be off.
        """
        if level not in self._levels:
            return None
        top = max(self._levels)
        steps = range(max(1, min(level + 1, top - _LATEST + 1)), top + 1)
        moved = [each for each in range(1, top + 1) if self._change(each)]
        # A staircase stands still for n levels once in 2ⁿ times. A boundary that a fine mesh meets does so for good.
        is_still = not moved or moved[-1] <= level and top - moved[-1] >= min(_LATEST * len(moved), _LONGEST_REST)
        if is_still or len(steps) > 1 and all(map(self._is_smooth, steps[1:][-_LATEST:])) and self._change(steps[0]):
            return None
        size = self._levels[level].cell_size
        return {each: size / self._levels[each].cell_size for each in moved if each <= level}
