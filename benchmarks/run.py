"""Every benchmark, side by side in one run, as Markdown tables. See docs/performance.md."""

import collections
import compileall
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import psutil
import typer

import branchpoint as bp

HERE = Path(__file__).parent
# The cell's two points with no mesh error, to about 2e-5: extrapolated from graded tetrahedra of degree 4.
LIMIT = np.array([0.932124 + 0.426523j, 0.881880 - 0.584850j])
METHODS = {
    "default": "`locate`",
    "taylor": '`method = "taylor"`, order 14',
    "peer": "SLEPc + EasterEig, order 14",
    "factorisation": "one factorisation",
}
# A machine's speed drifts, so the short run stands on both sides of the long ones, and its median counts.
ROUND = ["default", "peer", "default", "taylor", "default", "factorisation"]


def measure(task: str, size: str, ranks: int = 1) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "figures.json")
        command = ["mpirun", "-n", str(ranks), sys.executable, HERE / "worker.py", task, size, output]
        finished = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL, check=False)
        if finished.returncode:
            sys.exit(f"{task} at {size} on {ranks} ranks failed:\n{finished.stderr[-2000:]}")
        return json.loads(output.read_text())


def median_of(runs: list[dict[str, Any]]) -> dict[str, Any]:
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def accuracy(figures: dict[str, Any], reference: dict[str, Any]) -> str:
    """The relative error of each of the two points, against a run to 1e-12."""
    if not figures.get("points"):
        return ""
    found, wanted = (np.array(each["points"]) @ [1, 1j] for each in (figures, reference))
    return ", ".join(f"{np.abs(found / point - 1).min():.0e}" for point in wanted[:2])


def methods(size: str, rank_counts: list[int], repeats: int) -> None:
    reference, times = measure("tight", size, max(rank_counts)), {}
    header(f"{reference['unknowns']} unknowns", "Ranks", "Method", "Seconds", "Of which", "Peak MB", "Errors")
    for ranks in rank_counts:
        runs = [(task, measure(task, size, ranks)) for task in ROUND * repeats]
        for task, label in METHODS.items():
            figures = times[task, ranks] = median_of([run for name, run in runs if name == task])
            phases = ", ".join(
                f"{name} {seconds:.3g}" for name, seconds in figures.get("phases", {}).items() if name != "roots"
            )
            row(
                ranks,
                label,
                f"{figures['seconds']:.3g}",
                phases,
                f"{figures['peak_mb']:.0f}",
                accuracy(figures, reference),
            )
    first = rank_counts[0]
    ours, paper, peer, factors = (times[task, first] for task in METHODS)
    eigensolve, own = peer["phases"]["eigensolve"], paper["phases"]
    ratios = {
        "peer / locate": peer["seconds"] / ours["seconds"],
        "locate / eigensolve": ours["seconds"] / eigensolve,
        "locate / factorisation": ours["seconds"] / factors["seconds"],
        "memory, locate / factorisation": ours["peak_mb"] / factors["peak_mb"],
        "(modes + derivatives) / eigensolve": (own["eigensolve"] + own["derivatives"]) / eigensolve,
        "the same, over our own condensed eigensolve": 1 + own["derivatives"] / own["eigensolve"],
        **{
            f"locate, {first} rank / {ranks}": ours["seconds"] / times["default", ranks]["seconds"]
            for ranks in rank_counts[1:]
        },
    }
    print(
        f"\nMesh {ours['mesh']:.2g} s, assembly {ours['assemble']:.2g} s. "
        + "; ".join(f"{k}: {v:.2f}" for k, v in ratios.items())
    )


def command_seconds(case: str) -> tuple[float, float]:
    """The whole command, and its solve, in the median of three runs after one that compiles the forms."""
    runs = []
    for _ in range(4):
        began = time.perf_counter()
        output = subprocess.run(
            ["branchpoint", "locate", HERE.parent / "examples" / case, "--json"], capture_output=True, check=True
        )
        runs.append((time.perf_counter() - began, json.loads(output.stdout)["timings"]["solve"]))
    return sorted(runs[1:])[1]


def whole_command(arguments: list[str | Path], ranks: int = 1) -> dict[str, Any]:
    """From before the launcher starts until it has ended, with any JSON. The memory is the largest rank's."""
    command = (["mpirun", "-n", str(ranks)] if ranks > 1 else []) + ["branchpoint", *map(str, arguments)]
    began = time.perf_counter()
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
        output, (_, status, usage) = run.stdout.read(), os.wait4(run.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed.")
    document = json.loads(output) if "--json" in command else {}
    return {"seconds": time.perf_counter() - began, "peak_mb": usage.ru_maxrss / 1e3, **document}


def true_answers() -> None:
    """The whole command at each accuracy, on both sides of the peer's solve."""
    example, runs = (HERE.parent / "examples/bloch-cell.toml").read_text(), collections.defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:

        def commands(*settings: tuple[str, int]) -> None:
            for wanted, ranks in settings:
                (case := Path(folder, "cell.toml")).write_text(
                    example.replace("accuracy = 1e-3", f"accuracy = {wanted}")
                )
                runs[wanted, ranks].append(whole_command(["locate", case, "--json"], ranks))

        usual = [(wanted, ranks) for ranks in (1, 2) for wanted in ("1e-3", "1e-4")]
        commands(*usual)
        peer = measure("peer", "140k")
        commands(*usual, *usual, ("1e-5", 1))

    def off(points: list[list[float]]) -> str:
        return f"{np.abs((np.array(points) @ [1, 1j])[:, None] / LIMIT - 1).min(axis=0).max():.1e}"

    columns = "Run", "Ranks", "Unknowns", "Seconds", "Times faster", "Peak MB", "Estimate", "Off the limit"
    header("Time to a true answer", *columns)
    row(
        METHODS["peer"],
        1,
        peer["unknowns"],
        f"{peer['seconds']:.3g}",
        "",
        f"{peer['peak_mb']:.0f}",
        "",
        off(peer["points"]),
    )
    for (wanted, ranks), figures in sorted(runs.items(), key=lambda item: item[0][::-1]):
        run = median_of(figures)
        points = run["exceptional_points"]
        row(
            f"`accuracy = {wanted}`",
            ranks,
            run["unknowns"],
            f"{run['seconds']:.3g}",
            f"{peer['seconds'] / run['seconds']:.1f}",
            f"{run['peak_mb']:.0f}",
            f"{max(point['discretisation_error'] for point in points):.1e}",
            off([point["parameters"]["porous_density"] for point in points]),
        )


def searches(repeats: int) -> None:
    header("Searches, one rank", "Search", "Seconds", "Notes")
    for case in ("lined-duct.toml", "duct-region.toml"):
        whole, solve = command_seconds(case)
        row(f"`{case}`, the whole command", f"{whole:.2f}", f"solve {solve:.2f} s")
    rounds = [
        {task: measure(task, "25k") for task in ("default", "peer", "region", "tracking")} for _ in range(repeats)
    ]
    one, peer, region, tracking = (median_of([each[task] for each in rounds]) for task in rounds[0])
    found = (
        f"{len(region['points'])} points, complete: {region['complete']}, factorisations: {region['factorizations']}"
    )
    row(
        "the cell's region, 25k",
        f"{region['seconds']:.3g}",
        f"{region['seconds'] / peer['seconds']:.2f} of SLEPc + EasterEig; {found}",
    )
    row(
        f"tracking over {len(tracking['points'])} frequencies, 25k",
        f"{tracking['seconds']:.3g}",
        f"{tracking['seconds'] / one['seconds']:.1f} times one `locate`",
    )


def liners() -> None:
    header("Loss and design, one rank", "Run", "Seconds", "Peak MB", "Notes")
    for task in ("lining", "flow", "point"):
        measure("liner", task)
    runs = {
        "lining": "200 frequencies of a wool-lined duct",
        "flow": "200 frequencies of a perforate in a flow",
        "design": "A design of four inputs over 20 frequencies",
        "point": "One `locate` of the cell at `accuracy = 1e-2`",
        "20": "50 frequencies of 20 cells, the same",
        "2000": "The same for 2000 cells",
    }
    for task, label in runs.items():
        figures = measure("liner", task)
        row(label, f"{figures['seconds']:.3g}", f"{figures['peak_mb']:.0f}", figures["note"])


def beyond_polynomials() -> None:
    header("A dispersive resonator, one rank", "Run", "Seconds", "Peak MB", "Notes")
    for dimension in (3, 2):
        runs = [(task, measure("beyond", f"{task} {dimension}")) for task in ["point", "modes"] * 3]
        for task, label in (("point", "`locate`"), ("modes", "SLEPc's NLEIGS, two modes")):
            run = median_of([run for name, run in runs if name == task])
            row(f"{dimension}D, {label}", f"{run['seconds']:.3g}", f"{run['peak_mb']:.0f}", run["note"])
    header("The duct's triple points, one rank", "Run", "Seconds", "Errors", "Notes")
    labels = {"triples": "`locate`", "iterative": "EasterEig, iterative", "homotopy": "EasterEig, homotopy"}
    runs = [(task, measure("beyond", task)) for task in [*labels] * 3]
    wanted = np.array(runs[0][1]["points"]) @ [1, 1j]
    for task, label in labels.items():
        run = median_of([run for name, run in runs if name == task])
        errors = np.abs((np.array(run["points"]) @ [1, 1j])[:, None] / wanted - 1).max(axis=2).min(axis=0)
        row(
            label,
            f"{run['seconds']:.3g}",
            f"{errors.min():.0e} to {errors.max():.0e}" * (task != "triples"),
            run["note"],
        )


def studies() -> None:
    header("Studies", "Study", "Seconds", "Notes")
    one, two = (measure("study16", "25k", ranks) for ranks in (1, 2))
    row("16 cells of 25k, one rank", f"{one['seconds']:.3g}", f"{one['per_case']:.2f} s a case; {one['failed']} failed")
    row(
        "the same, two ranks",
        f"{two['seconds']:.3g}",
        f"{one['seconds'] / two['seconds']:.2f} times faster; {two['per_case']:.2f} s a case; {two['failed']} failed",
    )
    for label, count, size, ranks in (
        ("cells of 3k, one rank", 200, "3k", 1),
        ("unclosed ducts, a group of two", 3000, "duct", 2),
    ):
        long = measure(f"study{count}", size, ranks)
        memory = ", ".join(
            f"{long['memory'][count // part - 1]:.0f} MB at case {count // part}" for part in (20, 4, 2, 1)
        )
        row(f"{count} {label}", f"{long['seconds']:.3g}", f"{memory}; {long['failed']} failed")


def sizes(runs: list[tuple[str, int]]) -> None:
    columns = "Unknowns", "Ranks", "Mesh and assembly", "Seconds", "Of which", "Peak MB", "Estimated errors"
    header("`locate` by size", *columns)
    for size, ranks in runs:
        run = measure("default", size, ranks)
        phases = ", ".join(f"{name} {seconds:.3g}" for name, seconds in run["phases"].items())
        errors = ", ".join(f"{error:.0e}" for error in run["errors"])
        times = f"{run['mesh'] + run['assemble']:.0f}", f"{run['seconds']:.3g}"
        row(run["unknowns"], ranks, *times, phases, f"{run['peak_mb']:.0f}", errors)


def set_up() -> None:
    """Hold every process to one thread, install the peer, and name the machine."""
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    compileall.compile_dir(Path(bp.__file__).parent, quiet=1)  # as pip does; or each command may compile the source
    install = [sys.executable, "-m", "pip", "install", "--quiet"]
    subprocess.run([*install, "-r", HERE / "requirements.txt"], check=True)
    # The peer's SymPy brings an older mpmath than the tests need.
    subprocess.run([*install, "--no-deps", "-r", HERE.parent / "requirements-dev.txt"], check=True)
    print(f"{platform.machine()}, {os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB")


def main(
    parts: Annotated[
        list[str] | None,
        typer.Argument(help="Any of sizes, accuracy, 25k, 140k, 300k, searches, beyond, liners, studies, 600k, 1M."),
    ] = None,
    ranks: Annotated[list[int] | None, typer.Option(help="By default 1 and 2; at 300k 1, for memory.")] = None,
    repeats: Annotated[int, typer.Option(help="Rounds at 25k, of which the median counts.")] = 3,
) -> None:
    set_up()
    for part in parts or ["sizes", "accuracy", "140k", "searches", "beyond", "liners", "studies"]:
        if part == "searches":
            searches(repeats)
        elif part == "accuracy":
            true_answers()
        elif part == "beyond":
            beyond_polynomials()
        elif part == "liners":
            liners()
        elif part == "studies":
            studies()
        elif part == "sizes":
            sizes([("3k", 1), ("25k", 1), ("140k", 1), ("300k", 1), ("300k", 2)])
        elif part in ("600k", "1M"):
            sizes([(part, max(ranks or [1]))])
        else:
            methods(part, ranks or ([1] if part == "300k" else [1, 2]), repeats if part == "25k" else 1)


if __name__ == "__main__":
    typer.run(main)
