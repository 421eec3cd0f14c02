"""The jobs that users wait for, each as a ratio to a yardstick in the same run. See docs/performance.md.

    ./run python benchmarks/speed.py                 # every row, in about half an hour
    ./run python benchmarks/speed.py loss design     # some of them
    ./run python benchmarks/speed.py growth          # cost against size

The two sides of a ratio run in turn, three times, and the median of each counts. Forms are compiled beforehand.
"""

import statistics
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from run import HERE, header, measure, median_of, row, set_up, whole_command

type Run = Callable[[], dict[str, Any]]

EXAMPLES = HERE.parent / "examples"
ROUNDS = 3


def in_turn(**runs: Run) -> dict[str, dict[str, Any]]:
    """Return each run's figures, with the median of its seconds."""
    rounds = [{key: run() for key, run in runs.items()} for _ in range(ROUNDS)]
    return {
        key: {**rounds[0][key], "seconds": statistics.median(each[key]["seconds"] for each in rounds)} for key in runs
    }


def ratio(job: str, first: dict[str, Any], second: dict[str, Any], target: str, note: str = "") -> None:
    row(
        job,
        f"{first['seconds']:.3g}",
        f"{second['seconds']:.3g}",
        f"{first['seconds'] / second['seconds']:.2f}",
        target,
        note,
    )


def changed(folder: Path, name: str, example: str, old: str, new: str) -> Path:
    text = (EXAMPLES / example).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new))
    return folder / name


def locate(case: Path, ranks: int = 1) -> Run:
    return partial(whole_command, ["locate", case, "--json"], ranks)


def cell(folder: Path) -> None:
    """The peer's solve takes minutes, so all that is set beside the cell shares its rounds."""
    rough = EXAMPLES / "bloch-cell.toml"
    fine = changed(folder, "fine.toml", "bloch-cell.toml", "accuracy = 1e-3", "accuracy = 1e-4")
    foam = changed(folder, "foam.toml", "real-foam.toml", "[search]", "[search]\naccuracy = 1e-3")
    saved = folder / "cell.bp"
    whole_command(["locate", rough, "--json", "--out", saved])
    report = partial(whole_command, ["report", saved, "--overwrite"])
    found = in_turn(
        rough=locate(rough),
        report=report,
        foam=locate(foam),
        fine=locate(fine),
        peer=partial(measure, "peer", "140k"),
    )
    peer, rough, fine = found["peer"], found["rough"], found["fine"]
    ratio("SLEPc + EasterEig at 140k, over the cell to 1e-3", peer, rough, "≥ 25", f"{rough['peak_mb']:.0f} MB")
    ratio("The same, over the cell to 1e-4", peer, fine, "≥ 10", f"{fine['peak_mb']:.0f} MB")
    ratio("A real foam to 1e-3, over the cell from a start", found["foam"], rough, "≤ 2.5")
    megabytes = saved.with_suffix(".html").stat().st_size / 1e6
    page = f"{megabytes:.2f} MB; the solve alone takes {rough['timings']['solve']:.2g} s"
    ratio("`report` of the cell, over its `locate`", found["report"], rough, "≤ 2", page)


def liner(_: Path) -> None:
    runs = {key: locate(EXAMPLES / f"{key}.toml") for key in ("liner", "lined-duct")}
    for run in runs.values():
        run()
    found = in_turn(**{key.replace("-", "_"): run for key, run in runs.items()})
    ratio("`locate` of `liner.toml`, over `lined-duct.toml`", found["liner"], found["lined_duct"], "≤ 2.5")


def loss(_: Path) -> None:
    found = measure("flat", "loss")
    note = f"they differ by at most {found['difference']:.1e} dB"
    ratio("A flat duct's loss at 2000 frequencies, over mode matching", found["ours"], found["script"], "≤ 2", note)


def design(_: Path) -> None:
    found = measure("flat", "design")
    note = f"{found['ours']['least_db']:.3f} dB against {found['script']['least_db']:.3f} dB"
    ratio("Its design, over that script under differential evolution", found["ours"], found["script"], "≤ 1.5", note)


def nonlinear(_: Path) -> None:
    labels = {"resonator": "2 modes of the 2D resonator", "gun": "21 of `gun`'s twin", "fibre": "2 of `fiber`'s twin"}
    for key, label in labels.items():
        found = in_turn(**{side: partial(measure, "nonlinear", f"{side} {key}") for side in ("our", "their")})
        ours, theirs = (np.array(found[side]["eigenvalues"]) @ [1, 1j] for side in ("our", "their"))
        apart = np.abs(ours[:, None] / theirs - 1).min(axis=1).max()
        note = f"they agree to {apart:.0e}; complete: {found['our']['complete']}"
        ratio(f"`modes`, over NLEIGS: {label}", found["our"], found["their"], "≤ 1", note)


def sweep(_: Path) -> None:
    """The yardstick is 200 solves, and so runs once, between ours."""
    first, theirs, *others = (measure("dispersion", side) for side in ("ours", "theirs", "ours", "ours"))
    ours = median_of([first, *others])
    own, listed = (np.array(each["eigenvalues"]) @ [1, 1j] for each in (ours, theirs))
    apart = np.median(np.abs(own[..., None] / listed[:, None] - 1).min(axis=2))
    memory = f"{ours['peak_mb']:.0f} MB against {theirs['peak_mb']:.0f}"
    note = f"{ours['unknowns']} unknowns; {memory}; median difference {apart:.0e}"
    ratio("SLEPc at each of 200 frequencies, over `sweep` of six modes", theirs, ours, "≥ 10", note)


def side_by_side(run: Run) -> dict[str, Any]:
    """Run two copies at once, and return the slower one's figures."""
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(lambda _: run(), range(2)), key=lambda each: each["seconds"])


def ranks(folder: Path) -> None:
    fine = changed(folder, "fine.toml", "bloch-cell.toml", "accuracy = 1e-3", "accuracy = 1e-4")
    found = in_turn(one=locate(fine), two=locate(fine, 2))
    ratio("The cell to 1e-4: one rank over two", found["one"], found["two"], "≥ 1.6")
    for task, label in (("sheared", "A loss sweep in a sheared flow"), ("segments", "A design of two segments")):
        found = in_turn(**{key: partial(measure, "flat", task, count) for key, count in (("one", 1), ("two", 2))})
        ratio(f"{label}: one rank over two", found["one"], found["two"], "≥ 1.6")
    job = partial(measure, "flat", "sheared")
    found = in_turn(one=job, two=partial(side_by_side, job))
    twice = {"seconds": 2 * found["one"]["seconds"]}
    ratio("Two such sweeps in turn, over both at once", twice, found["two"], "", "the most that two cores give")


ROWS = {each.__name__: each for each in (cell, liner, loss, design, nonlinear, sweep, ranks)}


def growth() -> None:
    """One run each, from a tenth of the usual size to ten times it."""
    header("Cost against size", "What grows", "Sizes", "Seconds", "Peak MB")
    for label, runs in {
        "Unknowns of the cell": [("default", size) for size in ("3k", "25k", "300k")],
        "Frequencies of a lining's loss": [("flat", f"frequencies {count}") for count in (20, 200, 2000)],
        "Segments, at 200 frequencies": [("flat", f"segments {count}") for count in (1, 3, 10, 30)],
        "Cases of a study of ducts": [(f"study{count}", "line") for count in (10, 100, 1000)],
    }.items():
        found = [measure(*each) for each in runs]
        columns = (("size", "d"), ("seconds", ".3g"), ("peak_mb", ".0f"))
        row(label, *("; ".join(format(each[key], layout) for each in found) for key, layout in columns))


def main(
    names: Annotated[list[str] | None, typer.Argument(help=f"Any of {', '.join(ROWS)}; or growth.")] = None,
) -> None:
    if unknown := set(names or ()) - {*ROWS, "growth"}:
        sys.exit(f"No row is called {', '.join(sorted(unknown))}.")
    set_up()
    if chosen := [name for name in names or ROWS if name in ROWS]:
        header("Ratios", "Job", "First, s", "Second, s", "Ratio", "Target", "Notes")
    for name in chosen:
        with tempfile.TemporaryDirectory() as folder:
            ROWS[name](Path(folder))
    if "growth" in (names or ()):
        growth()


if __name__ == "__main__":
    typer.run(main)
