"""Finds multiple eigenvalues that no parameter moves or splits, such as the null space of a curl–curl operator.

They are set aside. Their modes may be too many for any basis, so that the small model keeps growing new ones near them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from branchpoint.reduced.model import SmallModel
from branchpoint.reduced.spectra import ROUNDING_MARGIN, Spectra, sample
from branchpoint.reduced.training import Demand, mode_demands

# Two equal eigenvalues are what a symmetry gives, and are searched as one mode, unless they are defective.
_LEAST_COPIES = 3
# Vectors are parallel, and their eigenvalue defective, if they differ by less than this.
_PARALLEL = 1e-5
# Eigenvalues this near each other, for the spread, and not yet told apart, are converged until they are.
_SUSPECT = 1e-2
# An eigenvalue that may belong to a permanent one is converged to this share of the spread. Nothing nearer is searched.
RESOLUTION = 1e-5
# A permanent eigenvalue's slope is rounding: below this share of the others', or of a spread for each unit of ν.
_STILL = 1e-7


@dataclass(frozen=True)
class Inquiry:
    """The permanent eigenvalues that are new, and what must converge before more can be said."""

    found: list[complex]
    demands: list[Demand]


def inquire(model: SmallModel, spectra: Spectra, matters: np.ndarray, scales: np.ndarray) -> Inquiry:
    """Among the eigenvalues of the first sample that `matters` marks. `scales` are those of the parameters."""
    allowed = np.where(matters & spectra.is_set_aside, spectra.allowing(RESOLUTION * model.spread), np.inf)
    eigenvalues, gaps, blur, rounding = (
        spectra.eigenvalues[0],
        spectra.gaps()[0],
        spectra.blur()[0],
        spectra.rounding[0],
    )
    usable = spectra.is_mode[0] & matters[0]
    linked = (gaps <= np.minimum(blur[:, None] + blur, _SUSPECT * model.spread)) & usable & usable[:, None]
    equal = linked & (gaps <= ROUNDING_MARGIN * (rounding[:, None] + rounding))
    moves = scales @ np.abs(spectra.slopes[0])
    found = []
    for members in _clusters(linked):
        copies = max(_clusters(equal[np.ix_(members, members)]), key=len, default=members[:0])
        is_multiple = len(copies) >= _LEAST_COPIES or is_defective(spectra, 0, members[copies])
        if not is_multiple:
            if len(members) >= _LEAST_COPIES and np.median(moves[members]) < _SUSPECT * model.spread:
                allowed[0, members] = spectra.allowing(0)[0, members]
        elif abs(scales @ spectra.slopes[0][:, members[copies]].mean(axis=1)) <= _STILL * max(
            model.spread, moves.max()
        ):
            value = complex(eigenvalues[members[copies]].mean())
            slack = ROUNDING_MARGIN * rounding[members[copies]].max()
            found += [value] if _stays(model, spectra.values[0], scales, value, len(copies), slack) else []
    return Inquiry(found, mode_demands(model, spectra, allowed))


def _clusters(linked: np.ndarray) -> list[np.ndarray]:
    count, labels = connected_components(linked, directed=False)
    return [members for label in range(count) if len(members := np.flatnonzero(labels == label)) > 1]


def is_defective(spectra: Spectra, row: int, copies: np.ndarray) -> bool:
    return len(copies) > 1 and np.linalg.svd(spectra.vectors[row][:, copies], compute_uv=False)[-1] < _PARALLEL


def _stays(
    model: SmallModel, values: np.ndarray, scales: np.ndarray, value: complex, copies: int, slack: float
) -> bool:
    """Whether as many eigenvalues may still be there after a step in ν. Slopes also vanish where modes only touch."""
    there = sample(model, (values + 0.05 * scales * np.exp(0.6j))[None], value, 2 * copies, tolerance=0)
    return (np.abs(there.eigenvalues - value) <= there.blur() + slack).sum() >= min(copies, _LEAST_COPIES)


def note_on(model: SmallModel) -> list[str]:
    """What a result says of the eigenvalues that were set aside."""
    size = RESOLUTION * model.spread
    return [
        f"λ = {value if abs(value) > size else 0:.6g} is a multiple eigenvalue for every parameter value, as a null "
        f"space is. It was set aside, with whatever stays within {100 * size:.0e} of it, and the other modes were searched."
        for value in model.permanent
    ]
