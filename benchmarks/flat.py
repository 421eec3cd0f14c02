"""A flat duct's loss and design, beside what an engineer would write instead: `oracles/mode_matching.py`."""

import statistics
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution

import branchpoint as bp

sys.path.append(str(Path(__file__).parent / "oracles"))
import laws
from mode_matching import plane_loss

type Figures = dict[str, Any]

HEIGHT, LENGTH = 0.1, 0.5
SHEET = {"name": "sheet", "kind": "perforate", "thickness": 0.001, "hole_diameter": 0.0005, "porosity": 0.02}
SHEET["interaction"] = True  # as in the oracle's law
CAVITY = {"name": "cavity", "kind": "air", "thickness": 0.04}
WOOL = {"name": "wool", "kind": "miki", "thickness": 0.05, "resistivity": 10000}
BOUNDS = {
    "sheet_thickness": (3e-4, 3e-3),
    "sheet_hole_diameter": (2e-4, 2e-3),
    "sheet_porosity": (0.005, 0.3),
    "cavity_thickness": (0.005, 0.08),
}


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def in_turn(ours: Callable[[], Any], script: Callable[[], Any], rounds: int) -> tuple[Any, Any, Figures]:
    """Return both answers, and the median seconds of each. A first round loads the libraries."""
    runs = [(timed(ours), timed(script)) for _ in range(1 + rounds)]
    seconds = [statistics.median(each[side][1] for each in runs[1:]) for side in (0, 1)]
    return runs[0][0][0], runs[0][1][0], {"ours": {"seconds": seconds[0]}, "script": {"seconds": seconds[1]}}


def liner() -> bp.Problem:
    """That of `examples/liner.toml`, but for the end mass."""
    return bp.forms.lined_duct(frequency=800, height=HEIGHT, wall=[SHEET, CAVITY])


def script_loss(frequencies: np.ndarray, thickness: Any, diameter: Any, porosity: Any, depth: Any) -> np.ndarray:
    sheet = laws.backed_sheet(frequencies, thickness, diameter, porosity, laws.AIR.rho)
    return plane_loss(frequencies, sheet + laws.on_rigid(frequencies, laws.free(), depth), HEIGHT, LENGTH)


def loss() -> Figures:
    """Each from the liner's inputs to the decibels."""
    frequencies = np.linspace(100, 4000, 2000)
    inputs = SHEET["thickness"], SHEET["hole_diameter"], SHEET["porosity"], CAVITY["thickness"]
    ours, theirs, figures = in_turn(
        lambda: bp.loss(liner(), length=LENGTH, frequency=frequencies), lambda: script_loss(frequencies, *inputs), 7
    )
    return {**figures, "difference": np.abs(ours.transmission_loss_db - theirs).max()}


def design() -> Figures:
    """The script solves a whole generation in one stack, and SciPy has its defaults."""
    frequencies = np.geomspace(700, 2000, 20)

    def costs(columns: np.ndarray) -> np.ndarray:
        return -script_loss(frequencies, *columns.reshape(len(BOUNDS), -1, 1)).min(axis=1)

    ours, theirs, figures = in_turn(
        lambda: bp.design(liner(), length=LENGTH, frequency=frequencies, bounds=BOUNDS),
        lambda: differential_evolution(costs, list(BOUNDS.values()), rng=0, vectorized=True, updating="deferred"),
        3,
    )
    figures["ours"]["least_db"] = ours.objective_db
    figures["script"]["least_db"] = -float(theirs.fun)
    return figures


def sheared() -> Figures:
    duct = bp.forms.flow_duct(frequency=800, height=0.05, mach=0.3, boundary_layer=0.002, wall=[SHEET, CAVITY])
    bp.loss(duct, length=0.3, accuracy=1e-2)  # loads the libraries
    return {"seconds": timed(lambda: bp.loss(duct, length=0.3, frequency=np.linspace(400, 2500, 100)))[1]}


def design_of_segments() -> Figures:
    parts = [{"name": name, "length": 0.3, "wall": [SHEET, CAVITY]} for name in ("first", "second")]
    bounds = {f"{part['name']}_{key}": BOUNDS[key] for part in parts for key in ("sheet_porosity", "cavity_thickness")}
    keys = {"segments": parts, "bounds": bounds, "frequency": [400, 2000], "bands": "third-octave"}
    bp.design(liner(), length=LENGTH, bounds={"sheet_porosity": BOUNDS["sheet_porosity"]})  # loads the libraries
    return {"seconds": timed(lambda: bp.design(liner(), **keys))[1]}


def of_size(frequencies: int, segments: int) -> float:
    """Return the seconds of a second run, for a metre of wool whose resistivity rises from segment to segment."""
    parts = [{"length": 1 / segments, "lining": [{**WOOL, "resistivity": 10000 + 500 * n}]} for n in range(segments)]
    duct = bp.forms.lined_duct(frequency=500, height=HEIGHT)
    return [
        timed(lambda: bp.loss(duct, segments=parts, frequency=np.linspace(100, 4000, frequencies)))[1] for _ in range(2)
    ][1]


def measure(task: str) -> Figures:
    warnings.simplefilter("ignore", bp.InputWarning)
    match task.split():
        case ["frequencies", count]:
            return {"size": int(count), "seconds": of_size(int(count), 1)}
        case ["segments", count]:
            return {"size": int(count), "seconds": of_size(200, int(count))}
    return {"loss": loss, "design": design, "sheared": sheared, "segments": design_of_segments}[task]()
