"""The pairs of modes that a scan for one numbered pair can pass over, since other modes stay well ahead of them."""

import itertools

import numpy as np

from branchpoint.problem.spectrum import Spectrum
from branchpoint.search.numbering import Numbering
from branchpoint.series.sampled import unit_circle

# An eigenvalue is allowed to move this many times as far across a cell as its slopes say.
_SLOPE_MARGIN = 2
# A mode is well ahead if its figure stays below this share of the pair's.
_WELL_AHEAD = 0.7
_CIRCLE = np.append(0, unit_circle(8))


def outranked_pairs(spectrum: Spectrum, numbering: Numbering, spans: np.ndarray, last: int) -> set[tuple[int, int]]:
    """Return the pairs that cannot both be among the first `last` modes, wherever in a cell they may merge.

    `spans` is the change of the parameters across half the cell, shape (parameters, 2). A pair holds two positions in
    the numbering at its centre. The mean of two eigenvalues is smooth where they merge, and their value there.
    """
    modes = numbering.modes
    named = numbering.model.weights.named(numbering.values)
    eigenvalues = numbering.eigenvalues[modes]
    slopes = spans.T @ numbering.spectra.slopes[0][:, modes]
    errors = numbering.spectra.cluster_radius()[0, modes]
    pairs = np.array(list(itertools.combinations(range(len(modes)), 2)), int).reshape(-1, 2)

    def ranges(centres: np.ndarray, moves: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the figures at these eigenvalues, and how far each may change."""
        radii = _SLOPE_MARGIN * np.abs(moves).sum(axis=0) + errors
        figures = spectrum.ranked_figures(centres[:, None] + radii[:, None] * _CIRCLE, named)
        return figures[:, 0], np.abs(figures - figures[:, :1]).max(axis=1, initial=0)

    own, own_changes = ranges(eigenvalues, slopes, errors)
    means, changes = ranges(eigenvalues[pairs].mean(axis=1), slopes[:, pairs].mean(axis=2), errors[pairs].sum(axis=1))
    least = np.minimum(means, own[pairs].min(axis=1)) - changes
    is_ahead = (own + own_changes < _WELL_AHEAD * least[:, None]) & (np.arange(len(modes)) < pairs[:, :1])
    return {(first, second) for first, second in pairs[is_ahead.sum(axis=1) > last - 2].tolist()}
