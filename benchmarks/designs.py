"""The cost of whole silencers, as ratios of processor time within one run.

    ./run python benchmarks/designs.py segments
    ./run python benchmarks/designs.py design

The design is set beside a long differential evolution. That has the product's own cheap model of the loss, which is the
fastest at hand, and its winner is solved in full as the product's is.
"""

import argparse
import statistics
import time
import warnings
from functools import partial

import numpy as np
from scipy.optimize import differential_evolution

import branchpoint as bp
from branchpoint.liner.design_model import DesignModel
from branchpoint.liner.request import LossRequest
from branchpoint.liner.space import DesignSpace

SHEET = {"name": "sheet", "kind": "perforate", "thickness": 0.001, "hole_diameter": 0.001, "porosity": 0.05}
WOOL = {"name": "wool", "kind": "miki", "thickness": 0.05, "resistivity": 10000}
FAN = {"frequency": [63, 4000], "bands": "octave", "spectrum": [90, 86, 82, 79, 77, 75, 71], "weighting": "A"}
# Three screens over cavities. Each cavity is rigid at some frequencies, so the best depths lie on one of many hills.
RESONATOR = [
    {"name": "screen", "kind": "resistive", "resistance": 400},
    {"name": "cavity", "kind": "air", "thickness": 0.05},
]
NAMES = ("first", "second", "third")
BOUNDS = {"screen_resistance": (100, 3000), "cavity_thickness": (0.02, 0.25)}


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


def segments():
    duct = bp.forms.lined_duct(frequency=500, height=0.1, elements=1)
    flowing = bp.forms.flow_duct(frequency=500, height=0.1, mach=0.2, elements=1)
    tones = np.linspace(100, 4000, 200)
    print("| Liners, at 200 frequencies | One segment, s | Three, s | Ratio |\n| --- | --- | --- | --- |")
    for title, model, key, depths in (
        ("Walls", duct, "wall", (0.05, 0.03, 0.08)),
        ("Walls in a flow", flowing, "wall", (0.05, 0.03, 0.08)),
        ("Linings of one depth", duct, "lining", (0.05, 0.05, 0.05)),
        ("Linings of three depths", duct, "lining", (0.05, 0.03, 0.08)),
    ):
        liners = [
            {key: [{**SHEET, "porosity": porosity}, {**WOOL, "thickness": depth}]}
            for porosity, depth in zip((0.05, 0.1, 0.2), depths, strict=True)
        ]
        layouts = [{"length": 0.9, **liners[0]}], [{"length": 0.3, **liner} for liner in liners]
        runs = [partial(bp.loss, model, segments=each, frequency=tones) for each in layouts]
        times = [[timed(run)[1] for run in runs] for _ in range(4)]  # the first compiles the forms
        one, three = (statistics.median(each) for each in zip(*times[1:], strict=True))
        print(f"| {title} | {one:.2f} | {three:.2f} | {three / one:.1f} |", flush=True)


def design(generations):
    duct = bp.forms.lined_duct(frequency=500, height=0.1, elements=1)
    parts = [{"name": name, "length": 0.3, "wall": RESONATOR} for name in NAMES]
    bounds = {f"{name}_{key}": ends for name in NAMES for key, ends in BOUNDS.items()}
    keys = {"segments": parts, **FAN}
    runs = [timed(lambda: bp.design(duct, bounds=bounds, objective="overall", **keys)) for _ in range(3)]
    best, seconds = runs[0][0], statistics.median(each for _, each in runs)
    print("| Search | Loss, dB(A) | Seconds |\n| --- | --- | --- |")
    print(f"| `design` | {best.overall_db:.3f} | {seconds:.3g} |", flush=True)

    def evolved():
        others = dict.fromkeys(("length", "cells", "level", "scatter", "accuracy", "time_limit"))
        request = LossRequest.read(duct, {**keys, **others, "source": "plane", "ends": "airway"})
        space = DesignSpace.read(request.silencer, bounds, None)
        model = DesignModel(request, space, is_robust=False)
        model.resolve_bands(space.shares(best.parameters))  # or it would chase the gaps between a band's samples

        def costs(columns):
            designs = columns.reshape(space.size, -1).T
            return -request.band.spectrum.overall_db(model.losses(designs)[:, 0])

        whole_generations = {"vectorized": True, "updating": "deferred"}
        found = differential_evolution(
            costs, [(0, 1)] * space.size, maxiter=generations, tol=0, rng=1, **whole_generations
        )
        fixed = {key: value.real for key, value in zip(space.names, space.values(found.x), strict=True)}
        winner = [{**part, "parameters": {key: fixed[f"{part['name']}_{key}"] for key in BOUNDS}} for part in parts]
        return bp.loss(duct, **{**keys, "segments": winner}).overall_db, found.nit

    (loss, steps), long = timed(evolved)
    print(f"| Differential evolution, {steps} generations | {loss:.3f} | {long:.3g} |")
    print(f"\n`design` is {loss - best.overall_db:.3f} dB short, in 1/{long / seconds:.1f} of the time.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=("segments", "design"))
    parser.add_argument("--generations", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bp.InputWarning)
    segments() if options.task == "segments" else design(options.generations)


if __name__ == "__main__":
    main()
