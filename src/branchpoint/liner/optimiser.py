"""Finds the best design in a unit cube: by differential evolution, and then by SLSQP.

Designs are ranked by Deb's (2000) rules: first by how far they break the constraints, then by what they lack of the
target, and only then by their merit.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import OptimizeResult, differential_evolution, minimize
from scipy.stats import qmc

from branchpoint.liner.specification import Assessment
from branchpoint.runtime.budget import Budget
from branchpoint.runtime.parallel import progress
from branchpoint.runtime.stack import MPI

# Assesses rows of shares. Many at once cost less for each.
type Assess = Callable[[np.ndarray], Sequence[Assessment]]
type Figures = Callable[[np.ndarray], np.ndarray]

# Evaluations: at least the first for each input, and at most the second times the square of their number.
_FEWEST = 80
_MOST = 200
# Of the evaluations, this share goes on an even sample, before the population evolves.
_SAMPLED = 0.3
_MEMBERS_PER_INPUT = 8
# The evolution ends once its members' costs agree to this share.
_AGREED = 1e-3
# Starts of the local search, which lie at least this far apart.
_LOCAL_STARTS = 3
_APART = 0.2
_FEWEST_STEPS = 20
_STEPS_PER_INPUT = 8
# The tolerance of the local search, and the step of its differences.
_EXACT = 1e-6, 1e-5
_NOISY = 2e-4, 3e-3
# The costs of a design that misses its target, and of one that breaks a constraint, start here.
_MISSED = 1e4
_BROKEN = 1e8
# SLSQP comes to a bound from outside. So it is asked for this much more: in dB, and as a share of a constraint's range.
_SPARE_DB = 2e-3
_SPARE_ROOM = 1e-7


def _cost_of(found: Assessment) -> float:
    shortfall = -found.margins.min(initial=0)
    return _MISSED + shortfall if shortfall else -float(found.merits.min())


class _Remembered:
    """Assesses each design once. Shares are clipped to the unit cube."""

    def __init__(self, assess: Assess) -> None:
        self._assess = assess
        self.seen: dict[bytes, Assessment] = {}

    def __call__(self, designs: np.ndarray) -> list[Assessment]:
        keys = [shares.tobytes() for shares in np.clip(designs, 0, 1)]
        if new := [key for key in dict.fromkeys(keys) if key not in self.seen]:
            self.seen.update(zip(new, self._assess(np.array(list(map(np.frombuffer, new)))), strict=True))
        return [self.seen[key] for key in keys]


class Optimiser:
    """For `size` inputs that each run from 0 to 1. `room` gives figures that must not be negative, at little cost.

    A model that `is_noisy`, as an iteration leaves it, is differenced over longer steps and polished less finely.
    """

    def __init__(self, size: int, room: Figures, budget: Budget, *, is_noisy: bool = False) -> None:
        self._tolerance, self._step = _NOISY if is_noisy else _EXACT
        self._size = size
        self._room = room
        self._budget = budget

    def breach(self, shares: np.ndarray) -> float:
        return -float(self._room(shares).min(initial=0))

    def cost(self, assess: Assess, shares: np.ndarray) -> float:
        """Return one number that ranks designs, the best least."""
        if breach := self.breach(shares):
            return _BROKEN * (1 + breach)
        return _cost_of(assess(shares[None])[0])

    def allowed(self, shares: np.ndarray) -> np.ndarray:
        """Return the nearest place that keeps the constraints, if one is found."""
        if not self.breach(shares):
            return shares
        found = minimize(
            lambda x: ((x - shares) ** 2).sum(),
            shares,
            jac=lambda x: 2 * (x - shares),
            method="SLSQP",
            bounds=[(0, 1)] * self._size,
            constraints={"type": "ineq", "fun": lambda x: self._room(x) - _SPARE_ROOM},
            options={"ftol": _SPARE_ROOM / 100},
        )
        return np.clip(found.x, 0, 1)

    def explore(self, assess: Assess, seeds: Sequence[np.ndarray], affordable: float) -> list[np.ndarray]:
        """Search globally, from the seeds and a Sobol sample, with about `affordable` evaluations (Storn and Price
        1997).

        Returns the best few places that lie well apart, as starts for `polish`.
        """
        count = int(np.clip(affordable, _FEWEST * self._size, _MOST * self._size**2))
        members = max(_MEMBERS_PER_INPUT * self._size, 12)
        remembered = _Remembered(assess)
        seen = remembered.seen
        with progress(MPI.COMM_SELF, "searching the designs", count) as bar:

            def costs_of(designs: np.ndarray) -> np.ndarray:
                breaches = np.array(list(map(self.breach, designs)))
                costs = _BROKEN * (1 + breaches)
                allowed = np.flatnonzero(breaches == 0)
                for batch in np.split(allowed, range(1 if not seen else members, len(allowed), members)):
                    if not seen or not self._budget.is_spent(MPI.COMM_SELF):
                        costs[batch] = list(map(_cost_of, remembered(designs[batch])))
                        bar.update(min(len(seen), count) - bar.n)
                return costs

            def is_done(intermediate_result: OptimizeResult) -> bool:
                costs = intermediate_result.population_energies
                costs = costs - _MISSED if costs.min() >= _MISSED else costs
                return len(seen) >= count or self._budget.ran_out or costs.std() <= _AGREED * abs(costs.mean())

            sobol = qmc.Sobol(self._size, rng=0).random_base2(round(np.log2(_SAMPLED * count)))
            sample = np.array(list(map(self.allowed, [*seeds, *sobol])))
            first = sample[np.argsort(costs_of(sample), kind="stable")[:members]]
            if seen:
                differential_evolution(
                    lambda columns: costs_of(columns.T),
                    [(0, 1)] * self._size,
                    init=first,
                    rng=0,
                    tol=0,
                    recombination=0.9,
                    polish=False,
                    callback=is_done,
                    updating="deferred",
                    vectorized=True,
                )
        starts: list[np.ndarray] = []
        for place in map(np.frombuffer, sorted(seen, key=lambda key: _cost_of(seen[key]))):
            if len(starts) < _LOCAL_STARTS and all(np.abs(place - other).max() > _APART for other in starts):
                starts.append(place)
        return starts

    def polish(self, assess: Assess, start: np.ndarray) -> tuple[np.ndarray, float]:
        """Search locally from a start. Returns the best place and its `cost`.

        A start that misses the target first climbs towards it. One that then still misses is the nearest design.
        """
        remembered = _Remembered(assess)

        def best_of(places: Sequence[np.ndarray]) -> np.ndarray:
            return min(places, key=functools.partial(self.cost, remembered))

        def lacks(shares: np.ndarray) -> bool:
            return bool((remembered(shares[None])[0].margins < 0).any())

        def towards_target(designs: np.ndarray) -> list[Assessment]:
            return [Assessment(each.margins, np.zeros(0)) for each in remembered(designs)]

        best = start
        if lacks(best):
            best = best_of(self._climb(towards_target, best, lambda x: not lacks(x)))
        if not lacks(best):
            best = best_of(self._climb(remembered, best, lambda x: False))
        return best, self.cost(remembered, best)

    def _climb(self, assess: Assess, start: np.ndarray, is_enough: Callable[[np.ndarray], bool]) -> list[np.ndarray]:
        """Raise the least of the merits, with no margin negative. Returns the places that were passed.

        A least has kinks. So the smooth problem is solved instead: maximise t, with t ≤ each of the merits.
        """
        passed = [start]
        if self._budget.is_spent(MPI.COMM_SELF):
            return passed
        first = assess(start[None])[0].merits
        unit = max(abs(first.min()), 1)

        def figures(designs: np.ndarray) -> np.ndarray:
            pairs = zip(designs, assess(designs), strict=True)
            return np.array(
                [
                    np.concatenate([each.merits / unit, each.margins - _SPARE_DB, self._room(shares) - _SPARE_ROOM])
                    for shares, each in pairs
                ]
            )

        def inequalities(x: np.ndarray) -> np.ndarray:
            found = figures(x[None, :-1])[0]
            found[: len(first)] -= x[-1]
            return found

        def jacobian(x: np.ndarray) -> np.ndarray:
            """By differences that stay within the cube, all in one batch."""
            shares = np.clip(x[:-1], 0, 1)
            steps = np.where(shares + self._step > 1, -self._step, self._step)
            here, *beside = figures(np.vstack([shares, shares + np.diag(steps)]))
            return np.column_stack([(beside - here).T / steps, -1.0 * (np.arange(len(here)) < len(first))])

        def keep(x: np.ndarray) -> None:
            passed.append(np.clip(x[:-1], 0, 1))
            if self._budget.is_spent(MPI.COMM_SELF) or not self.breach(passed[-1]) and is_enough(passed[-1]):
                raise StopIteration

        with contextlib.suppress(StopIteration):  # before SciPy 1.17, SLSQP does not catch it
            found = minimize(
                lambda x: -x[-1],
                np.append(start, first.min() / unit),
                jac=lambda x: -np.eye(len(x))[-1],
                method="SLSQP",
                bounds=[(0, 1)] * self._size + [(None, None)],
                constraints={"type": "ineq", "fun": inequalities, "jac": jacobian},
                callback=keep,
                options={"maxiter": max(_FEWEST_STEPS, _STEPS_PER_INPUT * self._size), "ftol": self._tolerance},
            )
            passed.append(np.clip(found.x[:-1], 0, 1))
        return [*passed, self.allowed(passed[-1])]
