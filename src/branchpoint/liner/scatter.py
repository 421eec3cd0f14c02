"""What tolerances in manufacture do to the loss."""

from collections.abc import Mapping

import numpy as np
from scipy.stats import norm, qmc

from branchpoint.errors import InputError
from branchpoint.liner.band import Band
from branchpoint.liner.section import loss_db
from branchpoint.liner.silencer import Silencer
from branchpoint.liner.stand_in import StandIn
from branchpoint.parallel import progress
from branchpoint.problem.definition import Definition
from branchpoint.problem.expression import name
from branchpoint.problem.parsing import parse_real
from branchpoint.results.loss import PERCENTILES
from branchpoint.stack import MPI

# A wider normal distribution would reach zero among the samples.
_WIDEST = 0.3
# Samples: at least, and at most for each input that scatters.
_FEWEST, _MOST = 128, 256


def read_scatter(given: Mapping[str, float] | None, definition: Definition) -> dict[str, float]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"scatter = {given!r} is not a table. Write it like {{ wool_resistivity = 0.1 }}.")
    scatter = {definition.parameter(key): parse_real(value, f"scatter.{key}") for key, value in (given or {}).items()}
    for key, value in scatter.items():
        if not 0 <= value <= _WIDEST or key == "frequency":
            raise InputError(
                f"scatter.{key} = {value:g} is out of range. Give an input of the liner a relative standard deviation "
                f"from 0 to {_WIDEST}, such as 0.1 for ten per cent."
            )
    return scatter


def percentiles(
    silencer: Silencer, band: Band, scatter: Mapping[str, float], nominal_db: np.ndarray, accuracy: float | None
) -> dict[str, np.ndarray]:
    """Each input is normal, and independent of the others. A complex one scatters alike in every direction."""
    nominal = np.column_stack([silencer.value(name(key), band.samples.ravel()) for key in scatter])
    count, is_complex = len(scatter), nominal.imag.any(axis=0)

    def inputs(samples: int) -> np.ndarray:
        # Centred in their strata, which one input alone then fills evenly.
        shares = qmc.Sobol(2 * count, rng=0).random(samples)
        deviates = norm.ppf((np.floor(shares * samples) + 0.5) / samples)
        deviates = np.where(
            is_complex, (deviates[:, :count] + 1j * deviates[:, count:]) / np.sqrt(2), deviates[:, :count]
        )
        return nominal * (1 + np.array(list(scatter.values())) * deviates[:, None])

    model = StandIn(silencer, band, list(scatter), inputs(16), accuracy)
    offset = nominal_db - loss_db(model.powers(nominal))
    samples = 2 ** int(np.log2(np.clip(model.affordable(), _FEWEST, _MOST * (count + is_complex.sum()))))
    losses = []
    with progress(MPI.COMM_SELF, "scatter", samples) as bar:
        for each in inputs(samples):
            losses.append(loss_db(model.powers(each)) + offset)
            bar.update()
    return {key: np.percentile(losses, float(key), axis=0, method="hazen") for key in PERCENTILES}
