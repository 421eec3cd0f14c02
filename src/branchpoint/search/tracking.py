"""Follows one exceptional point as another input varies."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from branchpoint import limits
from branchpoint.errors import InputError
from branchpoint.problem.parsing import parse_real
from branchpoint.problem.problem import Problem
from branchpoint.results.result import Result
from branchpoint.search import continuation, remeshing
from branchpoint.search import settings as defaults
from branchpoint.search.reporting import run_search
from branchpoint.search.settings import Settings, read_disc


def track(
    problem: Problem | Callable[[float], Problem],
    start: Mapping[str, Any],
    *,
    over: Mapping[str, Sequence[float] | np.ndarray],
    pair: Sequence[int] | None = None,
    modes: int | None = None,
    eigenvalues: Mapping[str, Any] | None = None,
    terms: int = defaults.DEFAULT_TERMS,
    tolerance: float = defaults.DEFAULT_TOLERANCE,
    petsc_options: Mapping[str, Any] | None = None,
) -> Result:
    """The point nearest `start` at the first value of `over={"frequency": [...]}`, followed through the rest.

    The result has one verified point for each value. Steps in between adapt so as to stay on the branch; if it is
    lost, the result ends there and says why. For an input that changes the mesh, pass a function that builds the
    problem from its value. Collective.
    """
    inputs = {key: value for key, value in locals().items() if key != "problem"}
    if not isinstance(over, Mapping) or len(over) != 1 or not isinstance(start, Mapping) or len(start) != 1:
        raise InputError(
            'Tracking takes one parameter in `start` and one in `over`, as in over={"frequency": [100, 200]}.'
        )
    ((name, given),) = over.items()
    path = [parse_real(value, name) for value in np.atleast_1d(np.asarray(given, object)).ravel()]
    limits.whole_number(f"the number of values of {name}", len(path), 1, limits.TRACK_VALUES)

    def settings_for(built: Problem) -> Settings:
        count = defaults.mode_count(built, pair, 2) if modes is None else modes
        chosen = None if pair is None else tuple(pair)
        return Settings(tolerance=tolerance, terms=terms, modes=count, pair=chosen, centre=read_disc(eigenvalues)[0])

    if not isinstance(problem, Problem):
        return remeshing.follow(problem, start, name, path, settings_for, inputs, petsc_options)
    name, named, settings = problem._name(name), problem._read(start), settings_for(problem)
    if name in named:
        raise InputError(f"'{name}' cannot be both the unknown in `start` and the input in `over`.")
    near = [{**named, name: complex(value)} for value in (path[0], path[len(path) // 2], path[-1])]
    search = partial(continuation.follow, start=next(iter(named.values())), path=path, settings=settings)
    return replace(run_search(problem, near, 8, search, settings.centre, inputs, petsc_options), tracked=name)
