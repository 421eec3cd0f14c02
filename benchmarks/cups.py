"""Checks `accuracy` on seeded cups, each run against one that is ten times finer. See docs/validation.md.

Exits with 1 if a point is farther off than the accuracy, or than twice its estimate.
"""

import itertools
import os
import time
from typing import Annotated, Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import typer
from cell import START, reference_cell

import branchpoint as bp

PERIOD, POROUS_HEIGHT = 0.024, 0.025


def seeded_cup(seed: int) -> dict[str, Any]:
    """Any opening; from a third of the period to nearly all of it; walls from thin to thick."""
    uniform, opening = np.random.default_rng(seed).uniform, ("down", "up", "sideways")[seed % 3]
    radius, height = uniform(0.35, 0.96) * PERIOD / 2, uniform(0.25, 0.9) * PERIOD
    half = radius if opening == "sideways" else height / 2
    return {
        "outer_radius": radius,
        "wall": min(radius, height) * 10 ** uniform(-1.5, -0.4),
        "height": height,
        "centre_height": half + (POROUS_HEIGHT - 2 * half) * uniform(0.05, 0.95),
        "opening": opening,
    }


def values_of(result: bp.Result) -> np.ndarray:
    return np.array([point.parameters["porous_density"] for point in result.exceptional_points])


def main(
    first: Annotated[int, typer.Argument(help="The first seed.")] = 0,
    count: Annotated[int, typer.Argument(help="How many cups.")] = 10,
    digits: Annotated[int, typer.Option(help="The finest accuracy to check is 10^-digits.")] = 4,
) -> None:
    print(
        "| Seed | Opening | Accuracy | Points | Unknowns | Seconds | Estimate | Off the finer run | Of the estimate |"
    )
    print("| --- " * 9 + "|")
    is_sound = True
    for seed in range(first, first + count):
        cup, runs = seeded_cup(seed), []
        with reference_cell(None, inclusion=cup) as cell:
            for accuracy in 10.0 ** -np.arange(2, digits + 2):
                began = time.perf_counter()
                runs.append((accuracy, bp.locate(cell, START, accuracy=accuracy), time.perf_counter() - began))
        for (accuracy, result, seconds), _ in itertools.pairwise(runs):
            # Two accuracies may end on one mesh, which would show nothing.
            finer = next(
                run
                for wanted, run, _ in runs
                if wanted < accuracy and (run.unknowns > result.unknowns or run is runs[-1][1])
            )
            errors = np.abs(values_of(result)[:, None] / values_of(finer) - 1).min(axis=1)
            estimates = np.array([point.discretisation_error for point in result.exceptional_points], float)
            is_sound &= bool((errors <= np.minimum(accuracy, 2 * estimates)).all())
            figures = (
                f"{seconds:.1f}",
                f"{estimates.max():.1e}",
                f"{errors.max():.1e}",
                f"{(errors / estimates).max():.2f}",
            )
            cells = seed, cup["opening"], f"{accuracy:.0e}", len(errors), result.unknowns, *figures
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)
        for note in {note for _, result, _ in runs for note in result.notes}:
            print(f"    {note}")
    raise typer.Exit(not is_sound)


if __name__ == "__main__":
    typer.run(main)
