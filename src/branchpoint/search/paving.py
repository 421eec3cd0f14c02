"""Splits a box into tiles until count and search agree on each."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from branchpoint.parallel import progress, shared_map
from branchpoint.reduced.subspace import Subspace
from branchpoint.reduced.training import Feeder
from branchpoint.results.point import Tile
from branchpoint.search.loop import DEFECTIVE, Disc
from branchpoint.search.tile import POLE, Probe, Verdict, Zero, circle_of, examine_tile, is_same

_SMALLEST_TILE = 2.0**-14
_SMALLEST_TILE_AT_POLE = 2.0**-7
_MOST_TILES = 4000
_BATCH = 6


def _probe(subspace: Subspace) -> Probe | None:
    return None if subspace.is_whole else Probe(subspace.probe(), subspace.factored_weights)


def _split(tile: Tile) -> list[Tile]:
    """Halves along each side that is not much the shorter."""
    longest = max(np.ptp(tile.re), np.ptp(tile.im))
    re, im = (
        [(low, (low + high) / 2), ((low + high) / 2, high)] if high - low > 0.7 * longest else [(low, high)]
        for low, high in (tile.re, tile.im)
    )
    return [Tile(re=across, im=up) for across in re for up in im]


def _smallest_for(verdict: Verdict) -> float:
    """How far splitting can help a tile, as a share of the box."""
    if verdict.demands:
        return 0.1
    return {POLE: _SMALLEST_TILE_AT_POLE, DEFECTIVE: np.inf}.get(verdict.reason, _SMALLEST_TILE)


class Paving:
    """Works through the tiles in batches, which the ranks share; the batches are the same on any number of ranks."""

    def __init__(self, subspace: Subspace, disc: Disc, tiles: list[Tile], out_of_time: Callable[[], bool]) -> None:
        self._subspace, self._disc, self._out_of_time = subspace, disc, out_of_time
        self._queue = [(tile, 1 / len(tiles)) for tile in tiles]
        self._scale = max(circle_of(tile).radius for tile in tiles)
        self._feeder, self._can_grow = Feeder(subspace), True
        self._known: list[Zero] = []
        self._done: list[tuple[Tile, list[Zero]]] = []

    def run(self) -> list[tuple[Tile, list[Zero]]]:
        examined, reason = 0, ""
        with progress(self._subspace.comm, "searching the region", 1.0) as self._bar:
            while self._queue and not reason:
                if self._out_of_time():
                    reason = "the time limit was reached"
                elif examined >= _MOST_TILES:
                    reason = f"the search stops after {_MOST_TILES} tiles; give a smaller region or disc"
                else:
                    batch, self._queue = self._queue[:_BATCH], self._queue[_BATCH:]
                    self._examine(batch)
                    examined += len(batch)
        return self._done + [(replace(tile, reason=reason), self._known) for tile, _ in self._queue]

    def _size(self, tile: Tile) -> float:
        return circle_of(tile).radius / self._scale

    def _examine(self, batch: list[tuple[Tile, float]]) -> None:
        subspace, disc = self._subspace, self._disc
        probe, model = _probe(subspace), subspace.model
        verdicts = shared_map(
            subspace.comm,
            lambda tile: examine_tile(model, probe, disc, tile, self._known, self._size(tile) <= _SMALLEST_TILE),
            [tile for tile, _ in batch],
        )
        demands, again = [], []
        for (tile, share), verdict in zip(batch, verdicts, strict=True):
            self._known += [zero for zero in verdict.zeros if not any(is_same(zero, old, disc) for old in self._known)]
            size = self._size(tile)
            # A large tile's circle reaches far outside the box, where the model need not be accurate.
            if verdict.demands and size < 0.3 and self._can_grow:
                demands += verdict.demands
                again.append((tile, share))
            elif verdict.reason and size > _smallest_for(verdict):
                parts = _split(tile)
                self._queue += [(part, share / len(parts)) for part in parts]
            else:
                spent = ", and the budget of factorisations or of basis vectors is used up" if verdict.demands else ""
                self._done.append((replace(tile, reason=verdict.reason + spent), verdict.zeros))
                self._bar.update(min(share, 1 - self._bar.n))
        if demands:
            self._can_grow, self._known = self._feeder.meet(demands), []
            self._queue = again + self._queue
        else:
            self._feeder = Feeder(subspace)
