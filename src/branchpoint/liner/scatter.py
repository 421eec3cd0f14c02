"""What tolerances in manufacture do to the loss."""

from collections.abc import Mapping

import numpy as np

from branchpoint.errors import InputError, brief
from branchpoint.liner.band import Band
from branchpoint.liner.sections.interface import loss_db
from branchpoint.liner.silencer import Silencer
from branchpoint.liner.surrogate import LossSurrogate
from branchpoint.problem.parsing import parse_real
from branchpoint.problem.spectrum import Values
from branchpoint.results.loss import PERCENTILES
from branchpoint.runtime.parallel import progress
from branchpoint.runtime.stack import MPI

# A wider normal distribution would reach zero among the samples.
_WIDEST = 0.3
# Samples: at least, and at most for each input that scatters.
_FEWEST, _MOST = 128, 256
# To make up for samples that are left out, their number is doubled at most so often.
_MOST_DOUBLINGS = 4
# The samples that show a reduced model its range, and those of them at which the bands' quadrature is checked.
_PROBES = 16
_BAND_PROBES = 4


def read_scatter(given: Mapping[str, float] | None, silencer: Silencer) -> dict[str, float]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"scatter = {brief(given)} is not a table. Write it like {{ wool_resistivity = 0.1 }}.")
    scatter = {key: parse_real(value, f"scatter.{key}") for key, value in silencer.by_parameter(given).items()}
    if len(scatter) < len(given or {}):
        raise InputError(f"`scatter` names one input twice, among {', '.join(given or {})}. Keep one.")
    for key, value in scatter.items():
        if not 0 <= value <= _WIDEST or key == "frequency":
            raise InputError(
                f"scatter.{key} = {value:g} is out of range. Give an input of the liner a relative standard deviation "
                f"from 0 to {_WIDEST}, such as 0.1 for ten per cent."
            )
    return scatter


def specimens(
    silencer: Silencer, band: Band, scatter: Mapping[str, float], nominal_db: np.ndarray, accuracy: float | None
) -> tuple[np.ndarray, list[str]]:
    """Return the losses of a sample of silencers as made, in dB and shape (specimens, frequencies), with notes on it.

    Each input is normal, and independent of the others. A complex one scatters alike in every direction. The joint
    distribution is truncated to what can be made.
    """
    names = list(scatter)

    def nominal(frequencies: np.ndarray) -> np.ndarray:
        return np.column_stack([silencer.value(key, frequencies) for key in names])

    is_complex = nominal(band.samples.ravel()).imag.any(axis=0)

    def rows(factors: np.ndarray, frequency: float) -> list[Values]:
        values = nominal(np.array([frequency])) * factors
        return [{"frequency": frequency, **dict(zip(names, row, strict=True))} for row in values]

    def draw(count: int) -> np.ndarray:
        """Factors on the nominal values, with a row for each sample that can be made."""
        factors = 1 + np.array(list(scatter.values())) * deviates(count, is_complex)
        if not (is_physical := silencer.is_physical(rows(factors, band.samples.max()))).any():
            raise InputError(f"No liner with this scatter of {', '.join(names)} could be made. Check their values.")
        return factors[is_physical]

    probes = draw(_PROBES)
    checks = nominal(band.samples.max(keepdims=True).ravel()) * draw(_MOST)
    model = LossSurrogate(silencer, band, names, nominal(band.samples.ravel()) * probes[:, None], accuracy, checks)
    notes = []
    if not model.resolve_bands(lambda frequencies: nominal(frequencies) * probes[:_BAND_PROBES, None]).is_enough:
        notes.append(
            "The loss has peaks too narrow for the samples of a band, so the percentiles are less accurate than shown."
        )
    centre = nominal(model.band.samples.ravel())
    offset = nominal_db - loss_db(model.powers(centre))

    count = 2 ** int(np.log2(np.clip(model.affordable(), _FEWEST, _MOST * (len(names) + is_complex.sum()))))
    factors = draw(count)
    if share := 1 - len(factors) / count:
        factors = draw(count * 2 ** min(round(-np.log2(1 - share)), _MOST_DOUBLINGS))
        notes.append(
            f"A normal scatter would make {100 * share:.2g} % of the liners unphysical, or too large to fit. Those are "
            "left out, so the percentiles are of a truncated distribution."
        )
    ends = rows(factors, band.extent.min()) + rows(factors, band.extent.max())
    if not silencer.check_ranges([{"frequency": each} for each in band.extent]):
        notes += [f"Within the scatter: {warning}" for warning in silencer.check_ranges(ends)]

    losses = []
    with progress(MPI.COMM_SELF, "scatter", len(factors)) as bar:
        for each in factors:
            losses.append(loss_db(model.powers(centre * each)) + offset)
            bar.update()
    return np.array(losses), notes


def percentiles(losses: np.ndarray) -> dict[str, np.ndarray]:
    return {key: np.percentile(losses, float(key), axis=0, method="hazen") for key in PERCENTILES}


def deviates(count: int, is_complex: np.ndarray) -> np.ndarray:
    """Standard normal Sobol samples, in rows. They are centred in their strata, which one input alone fills evenly."""
    from scipy.stats import norm, qmc  # slow to load, and most losses have no scatter

    inputs = len(is_complex)
    shares = qmc.Sobol(2 * inputs, rng=0).random(count)
    real, imaginary = np.hsplit(norm.ppf((np.floor(shares * count) + 0.5) / count), 2)
    return np.where(is_complex, (real + 1j * imaginary) / np.sqrt(2), real)
