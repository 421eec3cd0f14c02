"""`locate`: checks what was asked, and picks the search that answers it."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from branchpoint import limits
from branchpoint.arguments import require_tables
from branchpoint.digits import show_complex
from branchpoint.errors import InputError, match_name, warn
from branchpoint.problem.definition import Definition
from branchpoint.problem.parsing import Number
from branchpoint.problem.problem import Problem, definition_of, refinement_of
from branchpoint.problem.spectrum import Values
from branchpoint.results.point import Tile
from branchpoint.results.result import Result
from branchpoint.search import settings as defaults
from branchpoint.search.arguments import Interval, SearchArguments
from branchpoint.search.bounds import Bounds, model_over
from branchpoint.search.box import Box
from branchpoint.search.dimensions.driver import from_a_start, in_a_box
from branchpoint.search.driver import perform
from branchpoint.search.region.disc import Disc, grid, tile_holds
from branchpoint.search.region.model_checks import WATCHED
from branchpoint.search.running import Request
from branchpoint.search.sensitivity import read_others
from branchpoint.search.separation import SEPARATION_ORDER, at_eigenvalues, exact_over
from branchpoint.search.settings import Settings, read_box, read_budget, read_disc, read_interval
from branchpoint.search.start.multiple import search as search_multiple
from branchpoint.search.start.paper import search as search_as_in_paper
from branchpoint.search.start.search import search as search_start
from branchpoint.search.task import Task
from branchpoint.solvers.options import Options

_METHODS = ("reduced", "taylor")
_CHECKS_ON_THE_RIM = 12
_ORDER_OF_A_SCAN = 4


def locate(
    problem: Problem,
    start: Mapping[str, Number] | None = None,
    *,
    region: Mapping[str, Mapping[str, Interval]] | None = None,
    bounds: Mapping[str, Interval] | None = None,
    eigenvalues: Mapping[str, Number] | None = None,
    method: str = "reduced",
    modes: int | None = None,
    pair: Sequence[int] | None = None,
    multiplicity: int = 2,
    order: int = defaults.DEFAULT_ORDER,
    terms: int | None = None,
    direction: Mapping[str, Number] | None = None,
    tolerance: float | None = None,
    accuracy: float | None = None,
    sensitivity: bool | Sequence[str] | None = None,
    time_limit: float | None = None,
    max_factorizations: int | None = None,
    petsc_options: Options | None = None,
) -> Result:
    """Find values of the parameters at which eigenvalues of L(λ, ν)x = 0 merge.

    The keys of `start`, `region` or `bounds` name the free parameters. Values are in the problem's own units, which are
    SI for the built-in models. Collective: every rank makes the call, and gets the result.

    Parameters
    ----------
    problem
        A built-in model, or the result of `from_form` or `from_matrices`.
    start
        A guess, such as `{"nu": 1 + 1j}`. The search finds the points near it.
    region
        A box, such as `{"nu": {"re": (-2, 2), "im": (-1, 1)}}`. The search finds every point in it, and says whether
        its list is complete.
    bounds
        Intervals for one or two real parameters, such as `{"a": (0, 1), "b": (2, 3)}`. With two, `start` adds a guess.
    eigenvalues
        The disc of eigenvalues that a region searches, such as `{"centre": 0, "radius": 50}`. Other searches take their
        modes near its centre.
    method
        "reduced" searches a reduced model, and verifies each point on the full problem. "taylor" is the algorithm of
        Nennig and Perrey-Debain (2020), whose points are not verified.
    modes
        How many modes to search among. The default is 6, or 4 for a periodic cell.
    pair
        The numbers of the modes that should meet, counted from 1 as `modes` lists them. By default, any.
    multiplicity
        How many modes meet. `start` or `region` then names one parameter fewer than this.
    order
        The order of the Taylor series about the start.
    terms
        The number of Puiseux coefficients. The default is 6, or `order` for "taylor".
    direction
        With several parameters, the direction of the Puiseux series, by name. By default it is the first parameter.
    tolerance
        The relative error allowed in the parameters of the discrete problem. The default is 1e-9, or 0.02 for "taylor".
    accuracy
        The relative error allowed against the continuous problem. The mesh is refined until it is met.
    sensitivity
        The names of other parameters, or True for all. Each point then gets its rates of change with them.
    time_limit
        Seconds after which the search returns what it has verified.
    max_factorizations
        How many sparse factorisations the search may make.
    petsc_options
        PETSc's options for this call alone, such as `{"mat_mumps_icntl_7": 2}`.

    Returns
    -------
    Result
        The points with their errors and Puiseux series, and `notes` on whatever may be missing.

    Examples
    --------
    The eigenvalues of [[0, 1], [1, ν]] merge at ν = ±2i.

    >>> terms = [(np.array([[0, 1], [1, 0]]), "1"), (np.diag([0, 1]), "nu"), (np.eye(2), "-lam")]
    >>> result = bp.locate(bp.from_matrices(terms), region={"nu": {"re": (-1, 1), "im": (1, 3)}})
    >>> abs(result.exceptional_points[0].parameters["nu"] - 2j) < 1e-9, result.complete
    (True, True)
    """
    require_tables(start=start, region=region, bounds=bounds, petsc_options=petsc_options)
    inputs = SearchArguments(
        start=start,
        region=region,
        bounds=bounds,
        eigenvalues=eigenvalues,
        method=method,
        modes=modes,
        pair=pair,
        multiplicity=multiplicity,
        order=order,
        terms=terms,
        direction=direction,
        tolerance=tolerance,
        accuracy=accuracy,
        sensitivity=sensitivity,
        time_limit=time_limit,
        max_factorizations=max_factorizations,
        petsc_options=petsc_options,
    )
    definition = definition_of(problem)
    is_taylor = match_name(str(method), _METHODS, "method") == "taylor"
    centre, radius = read_disc(eigenvalues)
    pair = defaults.read_pair(pair)
    modes, order, terms = map(limits.as_whole, (modes, order, terms))
    multiplicity = limits.whole_number("multiplicity", multiplicity, 2, limits.MULTIPLICITY)
    accuracy = defaults.read_accuracy(accuracy)
    settings = Settings(
        tolerance=defaults.TAYLOR_TOLERANCE
        if is_taylor and tolerance is None
        else defaults.tolerance_for(tolerance, accuracy),
        accuracy=accuracy,
        terms=(max(order, defaults.DEFAULT_TERMS) if is_taylor else defaults.DEFAULT_TERMS) if terms is None else terms,
        modes=defaults.mode_count(definition.spectrum, pair, multiplicity) if modes is None else modes,
        has_default_modes=modes is None and pair is None,
        order=order,
        pair=pair,
        multiplicity=multiplicity,
        centre=centre,
        radius=radius,
        direction=None if direction is None else definition.read(direction),
        budget=read_budget(time_limit, max_factorizations),
        sensitivity=read_others(definition, sensitivity),
    )
    if bool(region) == bool(start or bounds):
        raise InputError(
            "Say where to search with either `start`, `region` or `bounds`; only `bounds` takes a start too."
        )
    if is_taylor and (region or bounds or multiplicity > 2):
        raise InputError('method = "taylor" takes a `start` in one parameter. Leave `method` out for this search.')
    if bounds and multiplicity > 2:
        raise InputError(
            "`multiplicity` goes with `start` or `region`. A search within `bounds` is for pairs of modes."
        )
    if is_taylor and sensitivity:
        raise InputError('`sensitivity` needs verified points, and method = "taylor" gives none. Leave `method` out.')
    if is_taylor and accuracy:
        raise InputError('`accuracy` follows verified points, and method = "taylor" gives none. Leave `method` out.')
    request = Request(inputs, petsc_options, settings.budget)
    named = definition.read(start or {})

    if region or bounds and len(bounds) == 1:
        if pair:
            raise InputError("`pair` numbers the modes at a `start`. In a region, choose them with `eigenvalues`.")
        boxes = _boxes(definition, region, bounds, multiplicity)
        unused = _on_a_start_outside(definition, named, boxes)
        box = Box.of(boxes, is_real=not region)
        hints = definition.warn_of_slips({key: [*map(complex, each.re, each.im)] for key, each in boxes.items()})
        found = _in_a_box(problem, box, settings, request)
        return _hinted(replace(found, notes=found.notes + unused), hints)
    if bounds:
        intervals = read_bounds(definition, bounds, named)
        guess = np.array([named[key] for key in intervals]) if named else None
        return _in_a_box(problem, Box.of(intervals, is_real=True, start=guess), settings, request)

    if len(named) != multiplicity - 1:
        raise InputError(
            f"`start` names {len(named)} parameters, but {multiplicity} modes meet at isolated values of "
            f"{multiplicity - 1}. Set multiplicity = {len(named) + 1}, give `bounds` for two real parameters, or "
            "fix the others in the model."
        )
    definition.check_ranges([named])
    hints = definition.warn_of_slips({key: [value] for key, value in named.items()})
    search = search_as_in_paper if is_taylor else search_start if multiplicity == 2 else search_multiple
    depth = max(order, 30) if multiplicity == 2 else 6
    near_start = partial(search, start=np.array(list(named.values())), settings=settings)
    task = Task(near_start, [named], depth, settings, request, free=len(named), is_verified=not is_taylor)
    refinement = refinement_of(problem)
    if refinement and definition.dimensions.keys() & named.keys():
        return _hinted(from_a_start(definition, refinement, task), hints)
    return _hinted(perform(problem, task), hints)


def _in_a_box(problem: Problem, box: Box, settings: Settings, request: Request) -> Result:
    definition = definition_of(problem)
    free = len(box.names)
    order = _ORDER_OF_A_SCAN if box.is_scanned else SEPARATION_ORDER // free
    task = Task(
        box.search(settings), box.corners(), order, settings, request, free, box.is_scanned, (box.low, box.high)
    )
    refinement = refinement_of(problem)
    if refinement and definition.dimensions.keys() & set(box.names):
        definition.require_alive()
        return in_a_box(definition, refinement, task, box)
    if not box.is_scanned:
        return perform(problem, replace(task, near=_exact_over(definition, box.names, box.tiles, settings)))
    bounds = Bounds(box.low.real, box.high.real)
    near, checks = (list(map(box.named, bounds.nodes(count))) for count in (3, 6))
    near = exact_over(definition, near, order, settings.centre, checks)
    return perform(problem, replace(task, near=near, model_alone=partial(model_over, bounds=bounds, settings=settings)))


def _on_a_start_outside(problem: Definition, start: Values, intervals: Mapping[str, Tile]) -> list[str]:
    """Notes on a start that is not used. A search in one real parameter covers its whole interval, and needs none."""
    notes = []
    for key, value in start.items():
        if key not in intervals:
            notes.append(f"The start of {key} is not used, since `bounds` frees another. Give its value in the model.")
        elif not tile_holds(intervals[key], value):
            notes.append(
                f"The start {key} = {show_complex(value, 6)} lies outside its bounds, and only the bounds were "
                "searched. Widen them, or leave them out to search near the start."
            )
    for note in notes if problem.comm.rank == 0 else []:
        warn(note)
    return notes


def _hinted(result: Result, hints: list[str]) -> Result:
    """Add the hints to an empty result's notes, since a warning is easily missed."""
    return result if result.exceptional_points else replace(result, notes=result.notes + hints)


def _boxes(
    problem: Definition,
    region: Mapping[str, Mapping[str, Interval]] | None,
    bounds: Mapping[str, Interval] | None,
    multiplicity: int,
) -> dict[str, Tile]:
    """The box of each free parameter. One real interval is a box of no height."""
    if not region:
        return read_bounds(problem, bounds or {}, {})
    if not isinstance(region, Mapping) or set(region) == {"re", "im"} - set(problem.parameters):
        raise InputError("A `region` gives each parameter a box, as in { nu = { re = [-2, 2], im = [-1, 1] } }.")
    boxes = {key: read_box(box, f"region.{key}") for key, box in problem.by_parameter(region).items()}
    if not len(region) == len(boxes) == multiplicity - 1:
        raise InputError(
            f"`region` names {', '.join(region)}, but {multiplicity} modes meet at isolated values of "
            f"{multiplicity - 1}. Set multiplicity = {len(boxes) + 1}, or change the region."
        )
    return boxes


def read_bounds(problem: Definition, bounds: Mapping[str, Interval], start: Mapping[str, complex]) -> dict[str, Tile]:
    """Check one or two real intervals, and any start within them. Each becomes a box of no height."""
    if not isinstance(bounds, Mapping) or len(bounds) > 2:
        raise InputError("`bounds` takes one or two real parameters, as in { frequency = [500, 3000] }.")
    intervals = {key: read_interval(ends, f"bounds.{key}") for key, ends in problem.by_parameter(bounds).items()}
    if start and set(start) != set(intervals):
        raise InputError(f"`start` and `bounds` must name the same parameters: {', '.join(intervals)}.")
    for key, (low, high) in intervals.items():
        if low == high:
            raise InputError(f"bounds.{key} has no width. Widen it, or fix {key} in the model.")
        if start and (start[key].imag or not low <= start[key].real <= high):
            raise InputError(f"start.{key} must be real and within its bounds, [{low:g}, {high:g}].")
    corners = [dict(zip(intervals, ends, strict=True)) for ends in itertools.product(*intervals.values())]
    # Dimensions that do not fit are cut from the search.
    others = [each for each in problem.ranges if not each.formula.names & problem.dimensions.keys() & intervals.keys()]
    for warning in replace(problem, ranges=tuple(others)).check_ranges(corners, as_search_bounds=True):
        if problem.comm.rank == 0:
            warn(warning)
    return {key: Tile(re=ends, im=(0.0, 0.0)) for key, ends in intervals.items()}


def _exact_over(problem: Definition, names: Sequence[str], boxes: Sequence[Tile], settings: Settings) -> list[Values]:
    """Choose the values about which to separate the terms that need it, so that they are exact over a whole region."""

    def rows(count: int) -> list[Values]:
        nodes = itertools.product(*(grid(box, count) for box in boxes))
        return [dict(zip(names, map(complex, node), strict=True)) for node in nodes]

    near, checks = (rows(3), rows(6)) if len(boxes) == 1 else (rows(2)[:: 1 + 4 ** (len(boxes) - 2)], rows(2))
    if problem.varies_with_eigenvalue and settings.radius:
        rim = Disc(settings.centre or 0j, WATCHED * settings.radius).rim(_CHECKS_ON_THE_RIM)
        checks = [row for each in near for row in at_eigenvalues(each, rim)]
        near = near[len(near) // 2 :][:1]
    return exact_over(problem, near, SEPARATION_ORDER // len(boxes), settings.centre, checks)
