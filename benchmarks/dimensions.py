"""Searches in the cup's dimensions: round trips on seeded cups, and the cost of one. See docs/performance.md.

Exits with 1 if a round trip misses its cup.
"""

import os
import time
from typing import Annotated, Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import typer
from cell import reference_cell
from run import HERE, header, median_of, row, whole_command

import branchpoint as bp
from branchpoint.problem.expression import name
from branchpoint.problem.problem import definition_of

NAMES = ("inclusion_outer_radius", "inclusion_height")
FOAM = {"porosity": 0.99, "tortuosity": 1.17, "viscous_length": 1e-4, "thermal_length": 2.4e-4}
FIRST_GUESS = {"outer_radius": 0.01, "wall": 0.001, "height": 0.012, "centre_height": 0.013}
BOUNDS = dict(zip(NAMES, ((0.009, 0.0115), (0.011, 0.018)), strict=True))
# The foam and the frequency at which the reference cup has a point.
RESISTIVITY, FREQUENCY = 6761.44, 1366.609
ALLOWED = 2e-3

app = typer.Typer()


def cell_with(cup: dict[str, Any], resistivity: float, frequency: float) -> bp.Problem:
    return reference_cell(None, inclusion=cup, foam={**FOAM, "resistivity": resistivity}, frequency=frequency)


def seeded_cup(seed: int) -> dict[str, Any]:
    uniform = np.random.default_rng(seed).uniform
    return {
        "outer_radius": uniform(0.0095, 0.0113),
        "wall": uniform(0.0007, 0.0014),
        "height": uniform(0.012, 0.017),
        "centre_height": uniform(0.012, 0.014),
    }


@app.command()
def round_trips(
    first: Annotated[int, typer.Argument(help="The first seed.")] = 0,
    count: Annotated[int, typer.Argument(help="How many cups.")] = 5,
) -> None:
    """Find the foam and the frequency of each cup's point on fixed meshes, and then the cup from those."""
    header("Round trips", "Seed", "Radius, mm", "Height, mm", "Resistivity", "Hz", "Off", "Estimate", "Seconds")
    is_sound = True
    for seed in range(first, first + count):
        cup = seeded_cup(seed)
        with cell_with(cup, RESISTIVITY, FREQUENCY) as cell:
            bounds = {"resistivity": (2000, 25000), "frequency": (1000, 2000)}
            point = bp.locate(cell, bounds=bounds, pair=(1, 2), modes=3, accuracy=1e-3).exceptional_points[0]
        resistivity, frequency = (value.real for value in point.parameters.values())
        began = time.perf_counter()
        with cell_with({**cup, "outer_radius": 0.01, "height": 0.012}, resistivity, frequency) as cell:
            points = bp.locate(cell, bounds=BOUNDS, pair=(1, 2), accuracy=1e-3).exceptional_points
        wanted = np.array([cup["outer_radius"], cup["height"]])
        errors = [np.abs([each.parameters[key] for key in NAMES] / wanted - 1).max() for each in points]
        is_sound &= len(points) == 1 and errors[0] <= ALLOWED
        row(
            seed,
            *(f"{1e3 * length:.3f}" for length in wanted),
            f"{resistivity:.0f}",
            f"{frequency:.1f}",
            ", ".join(f"{error:.1e}" for error in errors) or "not found",
            ", ".join(f"{each.discretisation_error:.1e}" for each in points),
            f"{time.perf_counter() - began:.0f}",
        )
    raise typer.Exit(not is_sound)


def by_remeshing() -> tuple[float, int, np.ndarray]:
    """Newton's method on the cup, with finite differences of remeshed cells: the seconds, the searches and the cup.

    It drives the complex density of the cell's point to that of the foam, to the same accuracy.
    """
    began = time.perf_counter()
    with cell_with(FIRST_GUESS, RESISTIVITY, FREQUENCY) as cell:
        of_foam = definition_of(cell).resolver(())(name("porous_density")).value
    searches = 0

    def misfit(lengths: np.ndarray) -> np.ndarray:
        nonlocal searches
        searches += 1
        cup = {**FIRST_GUESS, "outer_radius": lengths[0], "height": lengths[1]}
        with cell_with(cup, RESISTIVITY, FREQUENCY) as cell:
            result = bp.locate(cell, {"porous_density": of_foam}, pair=(1, 2), accuracy=1e-3)
        return np.array([result.exceptional_points[0].parameters["porous_density"] - of_foam]).view(float)

    lengths = np.array([FIRST_GUESS["outer_radius"], FIRST_GUESS["height"]])
    low, high = np.array(list(BOUNDS.values())).T
    for _ in range(12):
        here = misfit(lengths)
        slopes = np.column_stack([(misfit(lengths + step) - here) / step.max() for step in np.diag(0.005 * lengths)])
        change = -np.linalg.solve(slopes, here)
        lengths = np.clip(lengths + change, low, high)
        if np.abs(change / lengths).max() < 0.02:  # the next step would be about its square
            break
    return time.perf_counter() - began, searches, lengths


@app.command()
def cost() -> None:
    """Time the whole command for the cup, beside that for the cell from a start, in the median of three."""
    cases = {"The cell from a start": "bloch-cell.toml", "The cup's radius and height": "cup.toml"}
    runs = [
        {label: whole_command(["locate", HERE.parent / "examples" / case, "--json"]) for label, case in cases.items()}
        for _ in range(3)
    ]
    figures = {label: median_of([each[label] for each in runs]) for label in cases}
    unit = next(iter(figures.values()))["seconds"]
    header("At an accuracy of 1e-3", "Search", "Seconds", "Of the first", "Peak MB")
    for label, each in figures.items():
        row(label, f"{each['seconds']:.3g}", f"{each['seconds'] / unit:.1f}", f"{each['peak_mb']:.0f}")
    seconds, searches, lengths = by_remeshing()
    row(f"Newton's method on {searches} remeshed cells", f"{seconds:.3g}", f"{seconds / unit:.1f}", "")
    found = figures["The cup's radius and height"]["exceptional_points"][0]["dimensions"]
    print(
        f"\nThe search gives {[1e3 * found[key] for key in NAMES]} mm, and Newton's method {(1e3 * lengths).tolist()}."
    )


if __name__ == "__main__":
    app()
