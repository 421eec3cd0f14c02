"""What a loss's error estimate does not cover, or did not reach."""

from collections.abc import Mapping

import numpy as np

from branchpoint.acoustics.layers import LINER_KEYS
from branchpoint.liner.band import Band
from branchpoint.liner.refinement import Sweep
from branchpoint.liner.sections.discrete_segment import perforates_in_effect
from branchpoint.liner.sections.interface import DEEPEST, loss_db
from branchpoint.liner.silencer import Silencer
from branchpoint.problem.expression import name

# A gain of power, or a wall's negative resistance beside its modulus, that is more than the solver's error.
_GAIN = 1e-3
_ACTIVE = 1e-9
# From this level on, in dB, a wave steepens within a few metres.
_STEEPENS = 155


def notes_on(
    silencer: Silencer, band: Band, found: Sweep, of_tables: Mapping[str, np.ndarray], accuracy: float
) -> list[str]:
    """Return the notes on a loss. `of_tables` holds the errors of each measured table's interpolation."""
    return [
        *_on_accuracy(band, found, of_tables, accuracy),
        *_on_the_source(silencer, band, found),
        *_on_the_powers(silencer, band, found.powers),
        *_on_the_layout(silencer),
        *_on_the_level(silencer),
        *silencer.duct.remarks,
    ]


def _on_accuracy(band: Band, found: Sweep, of_tables: Mapping[str, np.ndarray], accuracy: float) -> list[str]:
    def worst(errors: np.ndarray) -> str:
        decibels = np.nan_to_num(errors * np.maximum(np.abs(loss_db(found.powers)), 1))
        return f"{decibels.max():.2g} dB at {band.frequencies[decibels.argmax()]:g} Hz"

    missed = f"The accuracy of {accuracy:g} was not reached, as"
    notes = []
    if found.obstacle:
        notes.append(
            f"{missed} {found.obstacle}. Each frequency has its own mesh error, where that could be estimated."
        )
    if (found.solved.of_quadrature > accuracy).any():
        notes.append(
            f"{missed} the loss has more narrow peaks within a band than could be integrated in the time allowed. That "
            f"leaves up to {worst(found.solved.of_quadrature)}."
        )
    if (found.solved.of_iteration > accuracy).any():
        notes.append(
            f"{missed} the resistances that the loud sound adds did not settle. That leaves up to "
            f"{worst(found.solved.of_iteration)}."
        )
    for label, errors in of_tables.items():
        if (errors > accuracy).any():
            notes.append(
                f"{missed} the table of {label} is interpolated between its rows. That leaves up to {worst(errors)}."
            )
    return notes


def _on_the_source(silencer: Silencer, band: Band, found: Sweep) -> list[str]:
    notes = []
    if not found.powers[:, 0].all():
        total = " The overall loss leaves those frequencies out." if band.spectrum else ""
        notes.append(f"Where no loss is given, the source does not propagate.{total}")
    highest = found.drawn_row(band, int(band.frequencies.argmax()))
    highest[0] = band.samples.max()
    if silencer.is_line or not (modes := found.drawn.rigid_modes(highest)):
        return notes
    if modes.airways > 1:
        notes.append(
            f"The section has {modes.airways} separate airways. Each is taken to be open at both ends, and the plane "
            "wave enters them all alike. If one is a closed air gap behind a lining, the true loss is different."
        )
    mode = silencer.source.mode
    if mode and mode <= modes.propagating[0] and modes.has_twin(mode - 1):
        notes.append(
            f"Mode {mode} of the rigid duct shares its cut-on frequency with another, so the mesh decides which "
            "mixture "
            'of them is the source. Use source = "all", or average over them.'
        )
    return notes


def _on_the_powers(silencer: Silencer, band: Band, powers: np.ndarray) -> list[str]:
    notes = []
    if np.isnan(powers).any():
        notes.append("Where no loss is given, the liner's impedance is zero or not a number.")
    if (powers[:, 1:].sum(axis=1) > (1 + _GAIN) * powers[:, 0]).any():
        notes.append(
            "At some frequencies more sound leaves than comes in. The liner is active there, or it draws on the flow "
            "and may whistle; do not rely on its loss."
        )
    else:
        notes += _on_active_walls(silencer, band)
    if (loss_db(powers) >= DEEPEST).any():
        notes.append(f"Rounding hides losses beyond {DEEPEST} dB, which are given as that.")
    return notes


def _on_active_walls(silencer: Silencer, band: Band) -> list[str]:
    notes = []
    for index, segment in enumerate(silencer.segments):
        walls = {"admittance", "upper_admittance", "inner_admittance"} & segment.definition.defaults.keys()
        for wall in () if segment.is_rigid else sorted(walls):
            admittances = silencer.evaluate(name(wall), band.extent, index)
            if (is_active := admittances.real < -_ACTIVE * np.abs(admittances)).any():
                where = f"At {band.extent[is_active][0]:g} Hz"
                notes.append(segment.said(f"{where} the wall's resistance is negative: it absorbs less than nothing."))
    return notes


def _unused_liners(silencer: Silencer) -> list[str]:
    """Return the model's own liner keys that no segment repeats, where some segment leaves that wall rigid."""
    unused = []
    lined = [segment for segment in silencer.segments if not segment.is_rigid]
    for key, liner in silencer.model.inputs.items():
        if not key.endswith(LINER_KEYS) or liner is None or silencer.duct.axis is not None:
            continue
        side = key[: key.rfind("_") + 1]
        covered = [
            segment.definition.inputs
            for segment in lined
            if f"{side}admittance" not in segment.rigid_walls
            and any(segment.definition.inputs.get(side + each) is not None for each in LINER_KEYS)
        ]
        if len(covered) < len(silencer.segments) and all(str(inputs.get(key)) != str(liner) for inputs in covered):
            unused.append(key)
    return unused


def _on_the_layout(silencer: Silencer) -> list[str]:
    notes = [
        f"The model's own `{key}` is not used. That wall is rigid in each segment that gives it no liner."
        for key in _unused_liners(silencer)
    ]
    if silencer.ends != "airway" and silencer.evaluate(silencer.duct.mach, np.ones(1))[0]:
        notes.append(
            "`mach` is that in the airway, and the flow in the casing is slower in the ratio of their areas. The flow "
            "is "
            "taken to follow the noses without separating, and the error does not cover that."
        )
    if silencer.ends == "casing" and "inner_radius" in silencer.shared:
        notes.append(
            "The hub is taken to continue through both rigid ducts, without its liner. For a hub that ends, use "
            'ends = "pod".'
        )
    return notes


def _on_the_level(silencer: Silencer) -> list[str]:
    if silencer.level is None:
        return []
    notes = []
    if not any(perforates_in_effect(each.definition) for each in silencer.segments if not each.is_rigid):
        notes.append("The `level` changes nothing here: only a perforate's resistance follows it, and there is none.")
    elif not silencer.is_line:
        notes.append(
            "A perforate's resistance follows the rms velocity over its side of the duct, at each place along it. The "
            "error does not cover how that velocity varies across the side."
        )
    if silencer.level >= _STEEPENS:
        notes.append(
            f"At {silencer.level:g} dB the wave steepens as it travels, and porous layers resist more. Neither is "
            "modelled, so the error does not cover them."
        )
    return notes
