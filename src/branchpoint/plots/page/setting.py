"""What a reader needs beside the answer: the model that it is for, and the range that was searched."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from branchpoint.plots.page.inputs import input_facts
from branchpoint.plots.page.parts import in_unit
from branchpoint.results.curves import Curves
from branchpoint.results.inputs import is_built_in, kind_in
from branchpoint.results.loading import Outcome
from branchpoint.results.loss import Design, Loss
from branchpoint.results.point import DISC_SEARCHED, Tile
from branchpoint.results.result import Result, context_of, units_in
from branchpoint.units import Units

_MAIN_INPUTS = ("frequency", "width", "height", "radius", "inner_radius", "period", "air_height", "mach", "mesh")


def _facts_by_key(inputs: Mapping[str, Any], units: Units) -> dict[str, str]:
    return {key.lower(): text for key, text in input_facts(inputs, units)}


def setting_of(inputs: Mapping[str, Any], varied: Collection[str] = ()) -> str:
    """Such as "Lined duct: frequency 200 Hz, height 1 m." It leaves out the inputs that the run `varied`."""
    if not is_built_in(inputs):
        return ""
    facts = _facts_by_key(inputs, {})
    values = {name: facts.get(f"model.parameters.{name}", facts.get(f"model.{name}")) for name in _MAIN_INPUTS}
    shown = [f"{name.replace('_', ' ')} {text}" for name, text in values.items() if text and name not in varied]
    model = kind_in(inputs).replace("-", " ").capitalize()
    return f"{model}: {', '.join(shown)}." if shown else ""


def varied_by(result: Outcome) -> list[str]:
    """Return the names of the inputs that a run sets by itself, so that the model's values of them say nothing."""
    if isinstance(result, Result):
        return [*context_of(result).free, result.tracked or ""]
    if isinstance(result, Loss):
        return ["frequency", *(result.parameters if isinstance(result, Design) else ())]
    return list(result.bounds if isinstance(result, Curves) else result.parameters)


def scope_of(result: Result) -> str:
    """The box and the disc of a region search, in words. It is empty for other searches."""
    if not result.tiles:
        return ""
    units = units_in(result)
    boxes = {context_of(result).free[0]: result.tiles}
    for tile in result.tiles:
        for name, box in (tile.others or {}).items():
            boxes.setdefault(name, []).append(box)
    ranges = "; ".join(_range(name, tiles, units.get(name)) for name, tiles in boxes.items())
    return f"The search covered {ranges}. {_disc(result)}".strip()


def _range(name: str, tiles: list[Tile], unit: str | None) -> str:
    real, imaginary = np.array([tile.re for tile in tiles]), np.array([tile.im for tile in tiles])
    text = f"{name} from {real.min():.6g} to {real.max():.6g}"
    if imaginary.any():
        text = f"Re {text} and Im {name} from {imaginary.min():.6g} to {imaginary.max():.6g}"
    return in_unit(text, unit)


def _disc(result: Result) -> str:
    """A disc that the search chose is in its notes, and one that was given is in its inputs."""
    facts = _facts_by_key(result.inputs, units_in(result))
    if radius := facts.get("search.eigenvalues.radius"):
        return f"{DISC_SEARCHED} {radius} of {facts.get('search.eigenvalues.centre', 'the default centre')}."
    return next((note for note in result.notes if note.startswith(DISC_SEARCHED)), "")
