"""The losses of a design, and of its specimens in manufacture, cheaply enough for a search."""

from collections.abc import Callable
from operator import methodcaller
from typing import Any

import numpy as np
from scipy.stats import qmc

from branchpoint.liner.request import LossRequest
from branchpoint.liner.scatter import deviates
from branchpoint.liner.sections.interface import loss_db
from branchpoint.liner.space import DesignSpace
from branchpoint.liner.surrogate import LossSurrogate

# The designs that show the surrogate its range, and those at which terms that do not separate are checked.
_SAMPLES = 8
_CHECKS = 64
# To explore, the bands need only be right to this share of their loss, which is checked at so many designs.
_ROUGH_BANDS = 0.02
_BAND_PROBES = 4
# A band of little loss counts for little beside one of so many dB, and may be full of narrow peaks.
_FLOOR_DB = 10.0
# The specimens of a quadratic model, and those that are solved for if so many designs with them can be afforded.
_MODELLED = 512
_SOLVED = 64
_FEWEST_DESIGNS = 40
# The three-point Gauss–Hermite rule has its nodes at so many standard deviations.
_STAR = np.sqrt(3)


class DesignModel:
    """Gives the losses at a place in the design's unit cube. If it `is_robust`, those are of a sample of specimens.

    That sample comes from a quadratic in each input that scatters, through its nominal value and one on either side.
    The fine model solves each specimen instead, where that costs little. Making the model and `resolve_bands` are
    collective on the request's team.
    """

    def __init__(self, request: LossRequest, space: DesignSpace, *, is_robust: bool) -> None:
        self._silencer = request.silencer
        self._space = space
        self._comm = request.team.comm
        scatter = request.scatter if is_robust else {}
        self._names = list(dict.fromkeys([*space.names, *scatter]))
        frequencies = request.band.samples.ravel()

        # Each real direction of scatter moves one input by a share of itself.
        is_complex = np.array([key in space.boxes or self._is_complex(key, frequencies) for key in scatter], bool)
        spreads = np.array([[scatter.get(key, 0) * (key == each) for key in self._names] for each in scatter])
        spreads = spreads.reshape(len(scatter), len(self._names))
        self._directions = np.vstack([spreads, 1j * spreads[is_complex]])

        def drawn(count: int) -> np.ndarray:
            found = deviates(count, is_complex) if scatter else np.zeros((1, 0))
            return np.hstack([found.real, found.imag[:, is_complex]])

        self._modelled = drawn(_MODELLED)
        self._solved = drawn(_SOLVED)

        shares = np.vstack([qmc.Sobol(space.size, rng=1).random(_SAMPLES), np.zeros(space.size), np.ones(space.size)])
        samples = np.array([self._inputs(each, frequencies) for each in shares])
        highest = frequencies.max(keepdims=True)
        checks = np.vstack([self._inputs(each, highest) for each in qmc.Sobol(space.size, rng=2).random(_CHECKS)])
        checks = checks * (1 + self._solved @ self._directions)
        self.surrogate = LossSurrogate(request.silencer, request.band, self._names, samples, request.accuracy, checks)
        probes = shares[:_BAND_PROBES]
        self.surrogate.resolve_bands(
            lambda own: np.array([self._inputs(each, own) for each in probes]), _ROUGH_BANDS / 2, _FLOOR_DB, self._comm
        )

    def _is_complex(self, key: str, frequencies: np.ndarray) -> bool:
        return key not in self._space.names and bool(self._silencer.value(key, frequencies).imag.any())

    def _inputs(self, shares: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Return the nominal inputs at each frequency: the design's own, and then those that only scatter."""
        own = np.tile(self._space.values(shares), (len(frequencies), 1))
        others = [self._silencer.value(key, frequencies) for key in self._names[len(self._space.names) :]]
        return np.column_stack([own, *others])

    def nominal(self, shares: np.ndarray) -> np.ndarray:
        return self._inputs(shares, self.surrogate.band.samples.ravel())

    def resolve_bands(self, shares: np.ndarray) -> bool:
        """Give the bands enough samples for this design. Returns whether those that it had were misleading."""
        found = self.surrogate.resolve_bands(
            lambda frequencies: self._inputs(shares, frequencies)[None], largest_floor=_FLOOR_DB, comm=self._comm
        )
        return found.error > _ROUGH_BANDS

    def affordable(self) -> float:
        return self.surrogate.affordable() / (1 + 2 * len(self._directions))

    def focus(self, shares: np.ndarray) -> None:
        self.surrogate.focus(self.nominal(shares))

    def losses(self, designs: np.ndarray, is_fine: bool = False, is_smooth: bool = True) -> np.ndarray:
        """Return the losses in dB for rows of shares, shape (designs, specimens, frequencies)."""
        nominal = np.array([self.nominal(shares) for shares in designs])

        def at(moves: np.ndarray) -> np.ndarray:
            inputs = (nominal[:, None] * (1 + moves[:, None])).reshape(-1, *nominal.shape[1:])
            powers = self.surrogate.powers_of_each(inputs, is_fine=is_fine, is_smooth=is_smooth)
            return loss_db(powers).reshape(len(designs), len(moves), -1)

        if len(self._directions) and is_fine and self.surrogate.affordable() > _SOLVED * _FEWEST_DESIGNS:
            return at(self._solved @ self._directions)
        star = at(np.vstack([np.zeros(nominal.shape[2]), _STAR * self._directions, -_STAR * self._directions]))
        centre = star[:, :1]
        above, below = np.split(star[:, 1:], 2, axis=1)
        slopes = (above - below) / (2 * _STAR)
        curvatures = (above + below - 2 * centre) / (2 * _STAR**2)
        return centre + self._modelled @ slopes + self._modelled**2 @ curvatures


class SharedModel:
    """A `DesignModel` on each rank of a request's team. Rank 0 has its `own`, and deals out batches of designs."""

    def __init__(self, request: LossRequest, space: DesignSpace, *, is_robust: bool) -> None:
        self._team = request.team
        self._team.each(_build, (space, is_robust))
        self.own: DesignModel = self._team.objects["model"]

    def resolve_bands(self, shares: np.ndarray) -> bool:
        return bool(self._team.each(_call, methodcaller("resolve_bands", shares)))

    def focus(self, shares: np.ndarray) -> None:
        self._team.each(_call, methodcaller("focus", shares))

    def losses(self, designs: np.ndarray, *, is_fine: bool = False, is_smooth: bool = True) -> np.ndarray:
        parts = np.array_split(designs, min(self._team.size, len(designs)))
        return np.concatenate(
            self._team.map(_call, [methodcaller("losses", part, is_fine, is_smooth) for part in parts])
        )


def _build(objects: dict[str, Any], arguments: tuple[DesignSpace, bool]) -> None:
    space, is_robust = arguments
    objects["model"] = DesignModel(objects["request"], space, is_robust=is_robust)


def _call(objects: dict[str, Any], method: Callable[[DesignModel], Any]) -> Any:
    return method(objects["model"])
