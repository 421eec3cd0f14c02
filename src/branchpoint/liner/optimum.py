"""The impedance that puts a duct's wall on its exceptional point: a guess at it, and its course over a band."""

import warnings
from dataclasses import replace

import numpy as np

from branchpoint.acoustics.flow_guide import FlowGuide
from branchpoint.acoustics.waveguide import Waveguide
from branchpoint.errors import BranchpointError
from branchpoint.liner.band import Band
from branchpoint.liner.sections.discrete_segment import WAVENUMBER
from branchpoint.liner.silencer import Silencer
from branchpoint.problem.expression import name
from branchpoint.problem.problem import Problem
from branchpoint.results.loss_views import Optimum
from branchpoint.search.tracking.track import track

# Cremer's impedance over ρc kL/π, for a channel of height L: a guess that any duct can start from.
_CREMER = 0.929 + 0.744j
_TRACKED = 17
# A picture must not wait longer for its optimum.
_SECONDS = 30


def guessed_optimum(silencer: Silencer, frequency: float) -> complex:
    """Guess the best impedance from Cremer's (1953). The default disc reaches 4π/L beyond the free wave, which
    gives L.
    """
    at = np.array([frequency])
    guide = silencer.base.definition.spectrum
    assert isinstance(guide, Waveguide)
    k, mach, own = (
        silencer.evaluate(each, at)[0].real
        for each in (WAVENUMBER, silencer.duct.mach, name("density") * name("sound_speed"))
    )
    if isinstance(guide, FlowGuide):
        span = silencer.duct.span
        size = silencer.evaluate(span[-1][1] - span[0][1], at)[0].real / (1 + silencer.duct.azimuthal_order / 8)
    else:
        size = 4 * np.pi / np.sqrt(silencer.evaluate(guide.disc_radius, at)[0].real)  # type: ignore[arg-type]
    return _CREMER * own * k * size / np.pi / (1 + mach) ** 2


def optimum_over(silencer: Silencer, band: Band) -> Optimum | None:
    """Track the wall's best impedance over the band. The result is None if there is no wall, or no point was found."""
    if not silencer.is_plain or "impedance" not in silencer.base.definition.parameters:
        return None
    low, high = band.frequencies.min(), band.frequencies.max()
    frequencies = np.geomspace(high, low, _TRACKED if high > low else 1)
    try:
        with warnings.catch_warnings(action="ignore"), silencer.alone() as alone:
            problem = Problem(replace(alone.base.definition, ranges=()), alone.base.refinement)
            start = {"impedance": guessed_optimum(alone, high)}
            points = track(
                problem, start, over={"frequency": frequencies}, pair=(1, 2), tolerance=1e-6, time_limit=_SECONDS
            ).exceptional_points
    except BranchpointError:
        return None
    impedances = np.array([point.acoustics["normalised_impedance"] for point in points])
    return Optimum(frequencies[: len(points)][::-1], impedances[::-1]) if points else None
