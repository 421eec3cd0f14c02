"""Repeats a sweep on ever finer meshes, until its eigenvalues meet an accuracy."""

import itertools
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from branchpoint.digits import show_values
from branchpoint.errors import InputError, NumericalError
from branchpoint.problem.definition import Definition
from branchpoint.problem.hierarchy import MeshHierarchy, Size, size_of
from branchpoint.results.sweep import AVOIDED, Sweep, named_modes
from branchpoint.runtime.budget import OUT_OF_TIME, Budget
from branchpoint.search.refinement.history import remaining_errors
from branchpoint.search.refinement.levels import LevelBuilder
from branchpoint.search.refinement.staircase import Staircase
from branchpoint.series.assignment import matched_pairs

type Run = Callable[[Definition], Sweep]

# An eigenvalue passes through zero at a cut-on. So its error is relative to no less than this share of its branch's
# largest modulus, nor than the second share of that of all branches.
_OF_ITS_BRANCH, _OF_ALL_BRANCHES = 0.1, 1e-3
# Refinement ends after so many levels that did not bring the worst change down to this share. Tiny ones do not count.
_MOST_IDLE, _PROGRESS, _TINY = 3, 0.8, 1000
_WALL_SAFETY = 1.25


def _sizes(eigenvalues: np.ndarray) -> np.ndarray:
    moduli = np.nan_to_num(np.abs(eigenvalues))
    least = np.maximum(_OF_ITS_BRANCH * moduli.max(axis=0, initial=0), _OF_ALL_BRANCHES * moduli.max(initial=0))
    return np.maximum(moduli, np.where(least > 0, least, 1))


def _counterparts(finer: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    """Return the column of the coarser eigenvalue that belongs to each finer one, whatever its label; or −1."""
    columns = np.full(finer.shape, -1)
    for row, (own, others) in enumerate(zip(finer, coarser, strict=True)):
        known, given = np.flatnonzero(np.isfinite(own)), np.flatnonzero(np.isfinite(others))
        if len(known) and len(given):
            first, second = matched_pairs(np.abs(own[known, None] - others[given]))
            columns[row, known[first]] = given[second]
    return columns


def _gathered(array: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """An entry with no counterpart is NaN."""
    return np.take_along_axis(np.column_stack([array, np.full(len(array), np.nan)]), columns, axis=1)


def _changes(finer: Sweep, coarser: Sweep) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each eigenvalue moved beyond the solvers' errors, relative to its size; and its counterparts."""
    columns = _counterparts(finer.eigenvalues, coarser.eigenvalues)
    moves = np.abs(finer.eigenvalues - _gathered(coarser.eigenvalues, columns))
    changes = np.maximum(moves - finer.errors - _gathered(coarser.errors, columns), 0) / _sizes(finer.eigenvalues)
    return np.where(np.isfinite(finer.eigenvalues), np.nan_to_num(changes, nan=1), 0), columns


class SweepRefinement:
    """Runs a sweep on one level after another. All methods are collective."""

    def __init__(
        self, hierarchy: MeshHierarchy, levels: LevelBuilder, run: Run, accuracy: float, budget: Budget
    ) -> None:
        self._hierarchy = hierarchy.mirror.whole() if hierarchy.mirror else hierarchy
        self._levels = levels
        self._run = run
        self._accuracy = accuracy
        self._budget = budget
        self._staircase = Staircase(self._hierarchy)
        self._sweeps: list[Sweep] = []
        # By level, the changes on the step to it, in the columns of the latest sweep.
        self._changes: dict[int, np.ndarray] = {}

    def _solved(self, definition: Definition) -> Sweep:
        sweep = self._run(definition)
        self._levels.costs.timings["solve"] += sweep.timings["solve"]
        self._levels.costs.factorizations += sweep.factorizations
        return sweep

    def refined(self) -> Sweep:
        """Return the sweep of the finest level, with the mesh's error among its own."""
        hierarchy = self._hierarchy
        idle = 0
        obstacle = ""
        estimates = None
        for level in itertools.count():
            began = time.perf_counter()
            with self._levels.aside(partial(hierarchy.build, level)) as definition:
                if self._sweeps and definition.unknowns <= self._sweeps[-1].unknowns:
                    raise InputError(
                        f"Level {level} has {definition.unknowns} unknowns, and the one before had "
                        f"{self._sweeps[-1].unknowns}. Build a finer mesh, or a higher degree, at each level."
                    )
                if obstacle := self._add(level, definition):
                    break
                estimates = self._estimates(level)
                if estimates is not None and (estimates <= self._accuracy).all():
                    break
                is_idle = definition.unknowns > _TINY and not self._has_gained(level)
                idle = idle + 1 if is_idle else 0
                if idle >= _MOST_IDLE or level >= hierarchy.last:
                    obstacle = "finer meshes did not help" if idle >= _MOST_IDLE else "there is no finer mesh"
                    break
                if obstacle := self._prepare_next(level, definition, time.perf_counter() - began):
                    break
        return self._finished(estimates, obstacle)

    def _add(self, level: int, definition: Definition) -> str:
        """Solve a level, and return what prevents its use."""
        self._staircase.record(level, definition)
        if not level:
            self._staircase.look_ahead(self._levels, definition.unknowns, self._accuracy, self._budget)
        try:
            sweep = self._solved(definition)
        except NumericalError as error:
            if self._sweeps:
                return f"the next mesh failed ({str(error).rstrip('.')})"
            if level > self._hierarchy.first:
                raise
            return ""
        if self._budget.ran_out and self._sweeps:
            return OUT_OF_TIME
        if self._sweeps:
            latest, columns = _changes(sweep, self._sweeps[-1])
            self._changes = {key: np.nan_to_num(_gathered(each, columns), nan=1) for key, each in self._changes.items()}
            self._changes[level] = latest
        self._sweeps = [*self._sweeps[-1:], sweep]
        return OUT_OF_TIME if self._budget.ran_out else ""

    def _has_gained(self, level: int) -> bool:
        if level - 1 not in self._changes:
            return True
        return bool(self._changes[level].max() <= _PROGRESS * self._changes[level - 1].max())

    def _estimates(self, level: int) -> np.ndarray | None:
        """Return the relative error of each eigenvalue, once two changes show a rate.

        The error of one eigenvalue changes sign here and there along the path, where its own changes show no rate. So
        those that do not fall count in full.
        """
        if level - 1 not in self._changes:
            return None
        last, before = self._changes[level], self._changes[level - 1]
        estimates = remaining_errors(last, before, 0.0, self._hierarchy.least_ratio)
        estimates = np.where(np.isnan(estimates), 2 * np.maximum(last, before), estimates)
        for moved, share in (self._staircase.shares_left(level) or {}).items():
            estimates = np.maximum(estimates, 2 * share * self._changes.get(moved, 0))
        return estimates

    def _prepare_next(self, level: int, definition: Definition, seconds: float) -> str:
        if level >= self._hierarchy.last_uniform:
            self._hierarchy.adapt(level, definition, [])
        here = size_of(definition)
        growth = 2**here.dimension
        size = self._hierarchy.size(level + 1) or Size(growth * here.unknowns, growth * here.entries, here.dimension)
        return self._levels.obstacle(size, seconds * size.entries / here.entries)

    def _of_the_walls(self, finest: Sweep) -> tuple[np.ndarray | float, str]:
        """Return the error of walls that are flat facets, where they seem to stand for smooth ones; and its remedy."""
        if not (walls := self._hierarchy.other_walls()) or self._budget.is_spent(self._levels.comm):
            return 0.0, ""
        with self._levels.aside(walls.given) as first, self._levels.aside(walls.smooth) as second:
            given, smooth = self._solved(first), self._solved(second)
        changes = _gathered(_changes(given, smooth)[0], _counterparts(finest.eigenvalues, given.eigenvalues))
        return _WALL_SAFETY * np.nan_to_num(changes), walls.remedy

    def _finished(self, estimates: np.ndarray | None, obstacle: str) -> Sweep:
        if not self._sweeps:
            raise NumericalError(f"No mesh could be solved, as {obstacle}.")
        finest = self._sweeps[-1]
        notes = [*finest.notes, "The vectors belong to the mesh that `accuracy` chose, and not to the problem's own."]
        if estimates is None:
            notes.append(f"The error of the mesh is not known, and `errors` leaves it out, because {obstacle}.")
        else:
            of_walls, remedy = self._of_the_walls(finest)
            estimates = estimates + of_walls
            if estimates.max() > self._accuracy:
                cause = f", as {obstacle}." if obstacle else f". {remedy}"
                notes.append(f"The accuracy is not met: the mesh leaves an error of {estimates.max():.1e}{cause}")
            errors = finest.errors + estimates * _sizes(finest.eigenvalues)
            finest = replace(finest, errors=errors, discretisation_error=float(estimates.max()))
            notes += self._on_labels(finest)
        return replace(finest, notes=notes, factorizations=self._levels.costs.factorizations)

    def _on_labels(self, finest: Sweep) -> list[str]:
        """A gap that is no wider than the mesh's error may be the mesh's own."""
        coarser = self._sweeps[0].eigenvalues
        nearest = _gathered(coarser, _counterparts(finest.eigenvalues, coarser))
        labelled = _gathered(
            coarser, np.broadcast_to(np.minimum(np.arange(nearest.shape[1]), coarser.shape[1]), nearest.shape)
        )
        differs = np.abs(labelled - nearest) > 2 * (np.abs(finest.eigenvalues - nearest) + finest.errors)
        notes = []
        if differs.any():
            row = int(differs.any(axis=1).argmax())
            where = show_values({key: values[row] for key, values in finest.parameters.items()})
            notes.append(
                f"The last two meshes label {named_modes(finest.modes, np.flatnonzero(differs[row]).tolist())} "
                f"differently from {where} on, so the continuous problem may too."
            )
        largest = np.nan_to_num(finest.errors).max(axis=0)
        narrow = [
            each
            for each in finest.meetings
            if each.kind == AVOIDED and each.gap <= 2 * largest[list(each.columns)].max()
        ]
        if narrow:
            notes.append(
                f"An avoided crossing of {named_modes(finest.modes, narrow[0].columns)} at "
                f"{show_values(narrow[0].parameters)} is no wider than the mesh's error, so the continuous problem may "
                "have a true crossing there." + (f" That holds for {len(narrow) - 1} more." if narrow[1:] else "")
            )
        return notes
