"""Opens whatever was saved."""

from dataclasses import replace
from pathlib import Path

from branchpoint.arguments import as_path
from branchpoint.errors import InputError
from branchpoint.results.archive import read_archive
from branchpoint.results.curves import CURVES_RECORDS, Curves
from branchpoint.results.loss import LOSS_RECORDS, Loss
from branchpoint.results.modes import MODES_RECORDS, Modes
from branchpoint.results.polynomial import POLYNOMIAL_RECORDS, CharacteristicPolynomial
from branchpoint.results.result import RESULT_RECORDS, Result
from branchpoint.results.sweep import SWEEP_RECORDS, Sweep
from branchpoint.runtime.parallel import Comm, lasting, on_each, world
from branchpoint.runtime.stack import MPI

# What a command or a case of a study gives.
Outcome = Result | Loss | Modes | Sweep | Curves
_RECORDS = RESULT_RECORDS | LOSS_RECORDS | POLYNOMIAL_RECORDS | MODES_RECORDS | SWEEP_RECORDS | CURVES_RECORDS


def load(path: str | Path, *, comm: Comm | None = None) -> Outcome | CharacteristicPolynomial:
    """Open a saved file, of this release or of any earlier one. Collective.

    Parameters
    ----------
    path
        A file that `save` or `--out` wrote.
    comm
        The MPI communicator. By default it is the world.

    Returns
    -------
    Result, Loss, Design, Modes, Sweep, Curves or CharacteristicPolynomial
        What was saved, whole on every rank.

    Examples
    --------
    >>> duct_result.save("duct.npz")
    >>> str(bp.load("duct.npz")) == str(duct_result)
    True
    """
    return replace(
        on_each(
            world(comm),
            lambda: read_archive(as_path(path), _RECORDS),
        ),
        _comm=lasting(world(comm)),
    )


def load_outcome(path: Path) -> Outcome:
    """Whatever was saved that has pictures and a report. Not collective."""
    saved = load(path, comm=MPI.COMM_SELF)
    if isinstance(saved, CharacteristicPolynomial):
        raise InputError(f"'{path}' holds a characteristic polynomial, which has no report. Open it with `bp.load`.")
    return saved
