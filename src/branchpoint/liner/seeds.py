"""The exceptional points that a design is seeded from, and compared with."""

import itertools
import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import qmc

from branchpoint.errors import BranchpointError
from branchpoint.liner.band import Band
from branchpoint.liner.optimum import guessed_optimum
from branchpoint.liner.silencer import LENGTH, Silencer
from branchpoint.liner.space import DesignSpace
from branchpoint.problem.expression import name
from branchpoint.problem.tape import Tape
from branchpoint.results.point import ExceptionalPoint
from branchpoint.search.locate import locate

_STARTS, _MOST_PAIRS = 16, 3
_MATCHED = 1e-7
_STEP = 1e-7
_FIT_LIMITS = {"xtol": 1e-12, "ftol": 1e-12, "gtol": 1e-14, "max_nfev": 60}
# Fits that end within this share of the bounds are the same.
_SAME = 1e-3


@dataclass(frozen=True)
class Seed:
    """A point of the design's unit cube at which two modes merge at this frequency, or else come as near as
    they can.
    """

    shares: np.ndarray
    frequency: float
    is_point: bool = True


def seeds(
    silencer: Silencer, band: Band, space: DesignSpace, accuracy: float | None, seconds: float | None
) -> list[Seed]:
    """Find exceptional points at the band's centre. Inputs that a point does not fix keep the model's values, within
    bounds. A silencer in segments has no one point.
    """
    if not silencer.is_plain:
        return []
    if LENGTH in silencer.in_segment(0, dict.fromkeys(space.names)):
        liner = space.without("length")
        length = space.values(space.usual(silencer))[space.names.index("length")]

        def with_length(shares: np.ndarray) -> np.ndarray:
            return space.shares({"length": length, **dict(zip(liner.names, liner.values(shares), strict=True))})

        found_in_liner = seeds(silencer, band, liner, accuracy, seconds) if liner.size else []
        return [replace(seed, shares=with_length(seed.shares)) for seed in found_in_liner]
    silencer = silencer.with_values({"frequency": band.centre})
    usual = dict(zip(space.names, space.values(space.usual(silencer)), strict=True))

    def points(held: dict[str, complex], **search: object) -> list[ExceptionalPoint]:
        is_remeshed = bool(silencer.base.definition.dimensions.keys() & set(space.names))
        rough = max(accuracy or 0, 1e-2) if is_remeshed or accuracy and not silencer.is_line else None
        try:
            with warnings.catch_warnings(action="ignore"):
                found = locate(silencer.with_values(held).problem, accuracy=rough, time_limit=seconds, **search)  # type: ignore[arg-type]
        except BranchpointError:
            return []
        return [point for point in found.exceptional_points if point.modes and not point.acoustics["cut_off"]]

    if _shape_the_wall_alone(silencer, space):
        held = {key: value for key, value in usual.items() if key not in ("impedance", "admittance")}
        found = points(
            held, start={"impedance": guessed_optimum(silencer, band.centre)}, pair=(1, 2) if silencer.is_line else None
        )
        return [
            seed
            for point in [each for each in found if each.acoustics["passive"]][:_MOST_PAIRS]
            for seed in _matching(silencer, space, point.parameters["impedance"], band.centre)
        ]
    searches: list[dict[str, object]] = [{"start": {key: usual[key]}} for key in space.names if key not in space.bounds]
    pairs = list(itertools.combinations(space.bounds, 2))
    searches += [{"bounds": {key: space.bounds[key] for key in pair}, "modes": 3} for pair in pairs]
    if len(space.names) == len(space.bounds) == 1 and np.ptp(band.frequencies):
        searches.append(
            {"bounds": {**space.bounds, "frequency": (band.frequencies.min(), band.frequencies.max())}, "modes": 3}
        )
    for search in searches[:_MOST_PAIRS]:
        found_at = [{"frequency": band.centre, **usual, **point.parameters} for point in points(usual, **search)]
        if inside := [Seed(space.shares(each), each["frequency"].real) for each in found_at if space.holds(each)]:
            return inside
    return []


def _shape_the_wall_alone(silencer: Silencer, space: DesignSpace) -> bool:
    definition = silencer.base.definition
    if "admittance" not in definition.parameters or space.size < 2:
        return False
    return not definition.in_effect(("admittance", *space.names)).intersection(space.names) - {"admittance"}


def _matching(silencer: Silencer, space: DesignSpace, impedance: complex, frequency: float) -> list[Seed]:
    """Find inputs that give the wall this impedance. With more than two inputs there are many, of which some
    are found.
    """
    admittance = Tape([silencer.base.definition.resolver(space.names)(name("admittance"))])

    def misfits(designs: np.ndarray) -> np.ndarray:
        (ratios,) = admittance.evaluate(dict(zip(space.names, space.values(designs).T, strict=True)))
        ratios = ratios * impedance
        return np.nan_to_num(((ratios - 1) / (ratios + 1))[:, None].view(float), nan=1)

    def jacobian(shares: np.ndarray) -> np.ndarray:
        steps = np.where(shares + _STEP > 1, -_STEP, _STEP)
        here, *beside = misfits(np.vstack([shares, shares + np.diag(steps)]))
        return (beside - here).T / steps

    found: list[Seed] = []
    for start in qmc.Sobol(space.size, rng=0).random(_STARTS):
        fit = least_squares(lambda shares: misfits(shares[None])[0], start, jacobian, bounds=(0, 1), **_FIT_LIMITS)
        if all(np.abs(fit.x - other.shares).max() > _SAME for other in found):
            found.append(Seed(fit.x, frequency, bool(np.abs(fit.fun).max() < _MATCHED)))
    return found
