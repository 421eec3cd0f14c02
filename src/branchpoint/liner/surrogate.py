"""A silencer's loss as a function of some inputs, cheaply enough to ask thousands of times."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from branchpoint.errors import InputError
from branchpoint.liner.band import Band
from branchpoint.liner.frequency_ranges import in_ranges, range_tops
from branchpoint.liner.hierarchy import SilencerHierarchy
from branchpoint.liner.loudness import settled
from branchpoint.liner.piecewise import PiecewiseSilencer
from branchpoint.liner.quadrature import BandRule
from branchpoint.liner.refinement import default_accuracy, with_resistances
from branchpoint.liner.sections.interface import DiscreteSilencer, difference, loss_db
from branchpoint.liner.silencer import Silencer
from branchpoint.runtime.budget import Budget
from branchpoint.runtime.parallel import Comm, shared_map
from branchpoint.runtime.stack import MPI

_TOLERANCE = 3e-3
# The dense solves that a task may take, if their order is at most the second figure.
_SOLVES, _SMALL = 30_000, 24
_PROBED_FREQUENCIES = 3
# The samples to a decade of the rules that a band may get. A rule is judged by one of at least the second density.
_DENSITIES = (10, 14, 20, 28, 40, 56, 80, 160, 320, 640, 1280)
_REFERENCE = 160
# Loud sound's iteration may leave this much to explore. A local search takes differences, and needs far less.
_LOOSELY = 1e-2
_SMOOTHLY = 2e-5
_TYPICAL_STEPS = 4
# A reduced basis is made for no added resistance, and for so many Pa·s/m.
_TYPICAL_RESISTANCE = 400.0


def powers_over(discrete: DiscreteSilencer, band: Band, level: float | None) -> np.ndarray:
    """Return the powers at each of the band's frequencies, from its fixed samples."""
    if level is None or not discrete.resistances:
        return band.summed(discrete.powers(band.rows()[band.is_used]))
    return settled(discrete, band, level, _TOLERANCE, Budget()).powers


def prepare(discrete: DiscreteSilencer, rows: np.ndarray, tolerance: float) -> None:
    """Make any reduced basis for these rows of values, whatever the added resistances will be."""
    typical = np.outer([0, _TYPICAL_RESISTANCE] if discrete.resistances else [0], np.ones(discrete.resistances))
    discrete.prepare(with_resistances(np.tile(rows, (len(typical), 1)), typical), tolerance)


def _shared_powers(comm: Comm, discrete: DiscreteSilencer, rows: np.ndarray) -> np.ndarray:
    """Deal the rows of values out to the ranks in turn, since the higher frequencies cost more. Collective."""
    shares = [slice(first, None, comm.size) for first in range(min(comm.size, len(rows)))]
    powers = np.zeros((len(rows), 3))
    for share, own in zip(shares, shared_map(comm, lambda share: discrete.powers(rows[share]), shares), strict=True):
        powers[share] = own
    return powers


class Resolution(NamedTuple):
    """The `error` of the bands' samples before they were chosen anew, and whether the new ones are enough."""

    error: float
    is_enough: bool


class LossSurrogate:
    """The loss as a cheap function of the inputs in `names`, on a coarse mesh or a reduced basis. `samples` show their
    range. The `checks`, if given, are rows of inputs that span all that will be asked for.
    """

    def __init__(
        self,
        silencer: Silencer,
        band: Band,
        names: Sequence[str],
        samples: np.ndarray,
        accuracy: float | None,
        checks: np.ndarray | None = None,
    ) -> None:
        self._band = band
        self._is_line = silencer.is_line
        self._is_refined = accuracy is not None
        probes = np.argsort(band.samples.ravel())[
            np.unique(np.linspace(0, band.samples.size - 1, _PROBED_FREQUENCIES).astype(int))
        ]
        self._rows = np.concatenate([band.rows(each)[probes] for each in samples])
        self._silencer = silencer
        self._names = ["frequency", *names]
        self._checks = self._rows
        if checks is not None:
            self._checks = np.vstack([self._rows, np.column_stack([np.full(len(checks), band.samples.max()), checks])])
        self._accuracy = accuracy or default_accuracy(silencer)
        self._last_resistances: dict[bool, np.ndarray] = {}
        self._rules: list[BandRule] = []
        self._densities = np.zeros(len(band.frequencies), int)

    def _hierarchy(self, highest: float = np.inf) -> SilencerHierarchy:
        """Return the meshes for the frequencies up to this one."""
        rows, checks = (
            np.column_stack([np.minimum(each[:, 0].real, highest), each[:, 1:]]) for each in (self._rows, self._checks)
        )
        is_noise = self._band.edges is not None
        return SilencerHierarchy(self._silencer, self._names, rows, self._accuracy, checks, is_noise=is_noise)

    @functools.cached_property
    def _line_levels(self) -> Callable[[int], DiscreteSilencer]:
        """A flat or round duct's levels. Its lower frequencies get coarser meshes, unless their slices would differ."""
        tops = np.array([self._band.samples.max()])
        if self._silencer.level is None or self._band.edges is not None:
            tops = range_tops(self._silencer, self._band.extent)
        hierarchies = [self._hierarchy(top) for top in tops]
        return functools.cache(lambda level: in_ranges([each.at(level) for each in hierarchies], tops))

    @functools.cached_property
    def _rough_level(self) -> int:
        """The first level, if the next one changes little at the probes; else that one."""

        def linear(level: int) -> np.ndarray:
            discrete = self._line_levels(level)
            return discrete.powers(with_resistances(self._rows, np.zeros((1, discrete.resistances))))

        return int(difference(linear(0), linear(1)).max() > (_LOOSELY if self.is_loud else _TOLERANCE))

    @functools.cached_property
    def _rough(self) -> DiscreteSilencer:
        silencer = self._silencer
        if self._is_line:
            discrete = self._line_levels(self._rough_level)
            prepare(discrete, self._rows, _TOLERANCE)
            return discrete
        if silencer.base.definition.dimensions.keys() & set(self._names):
            if silencer.level is not None:
                raise InputError("With a `level`, the dimensions of a mesh cannot vary. Vary them in a study instead.")
            return PiecewiseSilencer(silencer, self._names, self._rows, self._checks, _TOLERANCE)
        meshes = self._hierarchy()
        discrete = meshes.at(1) if silencer.duct.has_own_mesh or self._is_refined else meshes.on_own_mesh()
        prepare(discrete, self._rows, _TOLERANCE)
        return discrete

    @functools.cached_property
    def _fine(self) -> DiscreteSilencer:
        return self._line_levels(self._rough_level + 1) if self._is_line else self._rough

    def focus(self, inputs: np.ndarray) -> None:
        """Make the fine mesh's basis accurate near these inputs."""
        prepare(self._fine, self._band.rows(inputs), _TOLERANCE / 10)

    def resolve_bands(
        self,
        inputs: Callable[[np.ndarray], np.ndarray],
        tolerance: float = _TOLERANCE,
        largest_floor: float = 1.0,
        comm: Comm = MPI.COMM_SELF,
    ) -> Resolution:
        """Give each band the fewest samples that meet the tolerance, but no fewer than it had.

        From the samples' frequencies, `inputs` gives the sets of values at which to check. The tolerance is relative to
        the band's loss, or to a floor. That is the greatest loss of any band, between 1 dB and `largest_floor`.

        Collective on `comm`, whose ranks each have a copy of the surrogate, and share the solves.
        """
        band = self._band
        if band.edges is None:
            return Resolution(0.0, True)
        if not self._rules:
            typical = np.append(inputs(band.samples[:1, 0])[0, 0], np.zeros(self._rough.resistances))

            def count(logarithm: float) -> int:
                return self._rough.propagating(np.append(10**logarithm, typical))

            self._rules = [BandRule(count, edges) for edges in band.edges]

        def with_densities(densities: np.ndarray) -> Band:
            return band.with_rules(
                [rule.with_density(_DENSITIES[each]) for rule, each in zip(self._rules, densities, strict=True)]
            )

        def powers(own: Band, chosen: np.ndarray) -> np.ndarray:
            """Loud sound is taken as it would be on the liner's linear resistance, which has the narrowest peaks."""
            part = own.part(chosen)
            none = np.zeros((1, self._rough.resistances))
            rows = [with_resistances(part.rows(each)[part.is_used], none) for each in inputs(part.samples.ravel())]
            return part.summed(_shared_powers(comm, self._rough, np.vstack(rows)).reshape(len(rows), -1, 3))

        every = np.arange(len(band.frequencies))
        densities = np.full(len(every), _DENSITIES.index(_REFERENCE) - 1)
        reference = powers(with_densities(densities), every)
        floors = np.clip(np.nan_to_num(loss_db(reference)).max(axis=1, keepdims=True), 1, largest_floor)

        def misses(found: np.ndarray, better: np.ndarray) -> np.ndarray:
            return np.nan_to_num(np.abs(loss_db(found) - loss_db(better)) / np.maximum(loss_db(better), floors)).max(
                axis=0
            )

        pending = every
        while len(pending) and densities.max() + 1 < len(_DENSITIES):
            densities[pending] += 1
            finer = powers(with_densities(densities), pending)
            changes = misses(reference[:, pending], finer)
            reference[:, pending] = finer
            pending = pending[changes > tolerance]
        resolution = Resolution(float(misses(powers(band, every), reference).max()), not len(pending))

        # A rule may be right by chance, so each band keeps the one before the first that fails.
        pending = np.flatnonzero(densities > self._densities)
        while len(pending):
            coarser = densities - np.isin(every, pending)
            errors = misses(powers(with_densities(coarser), pending), reference[:, pending])
            densities[pending[errors <= tolerance]] -= 1
            pending = pending[(errors <= tolerance) & (densities[pending] > self._densities[pending])]
        self._densities = np.maximum(densities, self._densities)
        self._band = with_densities(self._densities)
        return resolution

    @property
    def band(self) -> Band:
        return self._band

    @property
    def is_loud(self) -> bool:
        return self._silencer.level is not None

    def powers(self, inputs: np.ndarray, *, is_fine: bool = False, is_smooth: bool = True) -> np.ndarray:
        """Return the powers at each frequency. Loud sound's iteration starts where the last one ended, and leaves some
        noise unless the result `is_smooth`.
        """
        discrete = self._fine if is_fine else self._rough
        if (level := self._silencer.level) is None or not discrete.resistances:
            return self.powers_of_each(inputs[None], is_fine=is_fine)[0]
        tolerance = _SMOOTHLY if is_smooth else _LOOSELY
        found = settled(discrete, self._band, level, tolerance, Budget(), inputs, self._last_resistances.get(is_fine))
        self._last_resistances[is_fine] = found.resistances
        return found.powers

    def powers_of_each(self, inputs: np.ndarray, *, is_fine: bool = False, is_smooth: bool = True) -> np.ndarray:
        """Return the powers for several sets of inputs, which are solved in one stack if the liners are linear."""
        discrete = self._fine if is_fine else self._rough
        if discrete.resistances:
            return np.array([self.powers(each, is_fine=is_fine, is_smooth=is_smooth) for each in inputs])
        powers = discrete.powers(np.vstack([self._band.rows(each)[self._band.is_used] for each in inputs]))
        return self._band.summed(powers.reshape(len(inputs), -1, 3))

    def affordable(self) -> float:
        """Return how many evaluations over the band take about half a minute. It goes by size, so that runs repeat."""
        solves = self._band.is_used.sum() * self._rough.sections * (_TYPICAL_STEPS if self._rough.resistances else 1)
        return _SOLVES / solves / max(1, self._rough.order / _SMALL) ** 1.5
