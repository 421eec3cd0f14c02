"""The transmission loss of a silencer between rigid ducts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from branchpoint.arguments import require_tables
from branchpoint.errors import InputError
from branchpoint.liner.interpolation import interpolation_errors
from branchpoint.liner.notes import notes_on
from branchpoint.liner.outline import outline_of
from branchpoint.liner.refinement import Sweep, default_accuracy, joined, sweep
from branchpoint.liner.request import Decibels, Frequencies, LossArguments, LossRequest, Segments
from branchpoint.liner.scatter import percentiles, specimens
from branchpoint.liner.sections.interface import DiscreteSilencer, are_finite, loss_db, reflected
from branchpoint.problem.expression import name
from branchpoint.problem.problem import Problem
from branchpoint.results.loss import Loss, errors_db, with_fields
from branchpoint.solvers.options import Options


def loss(
    problem: Problem,
    *,
    length: float | None = None,
    cells: int | None = None,
    segments: Segments | None = None,
    ends: str = "airway",
    frequency: Frequencies | None = None,
    source: str | int = "plane",
    level: float | None = None,
    bands: str | None = None,
    spectrum: Decibels | None = None,
    weighting: str | None = None,
    scatter: Mapping[str, float] | None = None,
    accuracy: float | None = None,
    time_limit: float | None = None,
    petsc_options: Options | None = None,
) -> Loss:
    """Compute the transmission loss of a silencer between two rigid ducts, by mode matching. Collective.

    Parameters
    ----------
    problem
        A built-in duct or periodic cell.
    length
        The length of a duct's lined section, in m.
    cells
        For a periodic cell, the number of cells in the row.
    segments
        In place of those, a list of tables from the inlet on. Each has a "length" in m, or "cells", the model's liner
        keys, and perhaps a "name". One with no liner is rigid.
    ends
        "airway" for rigid ducts of the airway's shape. With "casing" they are as wide as the airway and its liners
        together, which stand in the duct behind rigid noses. "pod" also ends a round duct's hub there.
    frequency
        In Hz: a number, a list, or a table with "from", "to", "count" and "spacing". By default it is the model's.
    source
        "plane" for the plane wave, the number of a mode of the rigid duct, or "all" for equal power in each that
        propagates.
    level
        The incident sound's level, in dB re 20 µPa. A perforate's resistance then follows the local velocity. Each
        frequency has that level alone; with a `spectrum`, all have it together.
    bands
        "third-octave" or "octave" averages the power over each such band that the frequencies reach.
    spectrum, weighting
        The incident sound power in dB at each frequency or in each band, and "A" or "C" to weight its total.
    scatter
        The relative standard deviation of inputs, by name. The result then has percentiles of the loss.
    accuracy
        The relative error allowed in the loss, or in 1 dB if the loss is less. The mesh is refined until it is met.
    time_limit
        Seconds after which the refinement stops.
    petsc_options
        PETSc's options for this call alone.

    Returns
    -------
    Loss
        The loss in dB at each frequency, with its error, and the shares of power that are reflected and absorbed.
        For tones it has the scattering matrix, and for a spectrum the fall of the total.

    Examples
    --------
    >>> wool = {"kind": "miki", "thickness": 0.1, "resistivity": 10000}
    >>> duct = bp.forms.lined_duct(frequency=500, height=0.1, lining=[wool])
    >>> curve = bp.loss(duct, length=1.0, frequency=[250, 500])
    >>> bool(curve.transmission_loss_db[1] > curve.transmission_loss_db[0] > 0)
    True
    """
    require_tables(petsc_options=petsc_options)
    arguments = LossArguments(
        length=length,
        cells=cells,
        segments=segments,
        ends=ends,
        frequency=frequency,
        source=source,
        level=level,
        bands=bands,
        spectrum=spectrum,
        weighting=weighting,
        scatter=scatter,
        accuracy=accuracy,
        time_limit=time_limit,
        petsc_options=petsc_options,
    )
    request = LossRequest.read(problem, arguments)
    request.check_ranges()
    request.silencer.require_effect(list(request.scatter))
    return request.run("loss", lambda own: measure(own)[0])


def _shared_sweep(request: LossRequest) -> Sweep:
    """Deal the frequencies out to the team, in turn. Those of a loud spectrum act on each other, and stay together."""
    count = len(request.band.frequencies)
    ranks = min(request.team.size, count)
    if ranks == 1 or request.silencer.level is not None and request.band.spectrum:
        return sweep(request.silencer, request.band, request.accuracy, request.budget)
    indices = [np.arange(first, count, ranks) for first in range(ranks)]
    parts = request.team.map(_sweep_of_some, indices)
    return joined([replace(parts[0], drawn=request.team.objects["drawn"]), *parts[1:]], indices)


def _sweep_of_some(objects: dict[str, Any], chosen: np.ndarray) -> Sweep:
    """The mesh that is drawn stays on its rank."""
    request = objects["request"]
    found = sweep(request.silencer, request.band, request.accuracy, request.budget, chosen)
    objects["drawn"] = found.drawn
    return replace(found, drawn=DiscreteSilencer())


def measure(request: LossRequest) -> tuple[Loss, np.ndarray]:
    """Compute the loss that was requested, with its errors, notes and percentiles. On the team's first rank.

    It also returns the losses of the specimens that stand for the scatter, or else of the nominal one alone.
    """
    silencer = request.silencer
    band = request.band
    found = _shared_sweep(request)
    losses = loss_db(found.powers)
    back = reflected(found.powers)
    if not found.powers[:, 0].any():
        raise InputError(
            f"The source does not propagate in the rigid duct at up to {band.frequencies.max():g} Hz. Raise the "
            "frequency, or choose a lower mode or azimuthal order."
        )
    impedances = None
    lined = [index for index, segment in enumerate(silencer.segments) if not segment.is_rigid]
    if len(lined) == 1 and (facing := silencer.segments[lined[0]].duct.facing):
        impedances = silencer.evaluate(facing / name("density") / name("sound_speed"), band.frequencies, lined[0])
        impedances = impedances if silencer.is_plain or np.isfinite(impedances).any() else None
    of_tables = interpolation_errors(silencer, band, request.accuracy)
    errors = None
    if found.errors is not None:
        errors = found.errors + found.solved.of_quadrature + found.solved.of_iteration + sum(of_tables.values())
    accuracy = request.accuracy or default_accuracy(silencer)
    notes = request.check_ranges() + notes_on(silencer, band, found, of_tables, accuracy)
    made = losses[None]
    if request.scatter:
        made, on_scatter = specimens(silencer, band, request.scatter, losses, request.accuracy)
        notes += on_scatter
    has_matrices = band.edges is None
    matrix_errors = None
    if has_matrices and found.matrix_errors is not None:
        is_given = are_finite(found.solved.matrices)
        matrix_errors = np.where(is_given, found.matrix_errors + sum(of_tables.values()), np.nan)
    result = Loss(
        frequency=band.frequencies,
        transmission_loss_db=losses,
        reflected=back,
        absorbed=1 - back - 10 ** (-losses / 10),
        discretisation_error=None if errors is None else np.where(np.isnan(losses), np.nan, errors),
        percentiles_db=percentiles(made) if request.scatter else None,
        normalised_impedance=impedances,
        scattering=tuple(found.solved.matrices) if has_matrices else None,
        scattering_error=matrix_errors,
        unknowns=found.unknowns,
        notes=notes,
        _outline=outline_of(silencer),
    )
    if spectrum := band.spectrum:
        result = replace(
            result,
            overall_db=float(spectrum.overall_db(losses)),
            overall_error_db=None if errors is None else spectrum.overall_error_db(losses, errors_db(result)),
            spectrum=spectrum.levels_db,
            weighting=spectrum.weighting,
        )
    extremes = dict.fromkeys([np.nanargmin(losses), np.nanargmax(losses)] if np.isfinite(losses).any() else [])
    fields = []
    for index in map(int, extremes):
        if along := found.drawn.along(found.drawn_row(band, index)):
            fields.append(replace(along, frequency=float(band.frequencies[index])))
    return with_fields(result, fields), made
