"""Measures branchpoint's promises on seeded problems whose answers are known independently. See docs/validation.md.

Prints a line for each problem, and a table of counts. Exits with 1 if a point was missed by a search that claimed to be
complete, if one was invented or misjudged, if an error was understated, or if a search crashed.
"""

import itertools
import multiprocessing
import os
import signal
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import Annotated

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import typer
from families import FAMILIES
from judging import judge, solve

import branchpoint as bp

# A search may overrun its limit by this many seconds.
GRACE = 15
COLUMNS = ["right", "incomplete", "time-out", "MISSED", "INVENTED", "optimistic", "wrong kind", "crash"]


class Alarm(BaseException):
    pass


def ring(*_):
    raise Alarm


def trial(name, seed, time_limit):
    warnings.simplefilter("ignore", bp.InputWarning)
    case, due = FAMILIES[name](seed), "?"
    began = time.perf_counter()
    signal.signal(signal.SIGALRM, ring)
    signal.alarm(time_limit + GRACE)
    try:
        result = solve(case, time_limit)
    except Alarm:
        faults = [("time-out", f"stopped by the alarm at {time_limit + GRACE} s")]
    except bp.BranchpointError as error:
        faults = [("incomplete", f"refused: {type(error).__name__}: {error}")]
    except Exception as error:
        faults = [("crash", f"{type(error).__name__}: {error}")]
    else:
        faults, due = judge(case, result)
    finally:
        signal.alarm(0)
    seconds, verdicts = time.perf_counter() - began, sorted({verdict for verdict, _ in faults}) or ["right"]
    print(f"{name} {seed} | {', '.join(verdicts)} | {seconds:.1f} s | {due} due | {case.label}", flush=True)
    for verdict, text in faults[:6]:
        print(f"    {verdict}: {text[:400]}", flush=True)
    return verdicts, seconds


def row(name, runs):
    counts, seconds = Counter(itertools.chain(*(verdicts for verdicts, _ in runs))), [each for _, each in runs]
    cells = name, len(runs), *(counts[key] for key in COLUMNS), f"{np.median(seconds):.1f}", f"{max(seconds):.1f}"
    return "| " + " | ".join(map(str, cells)) + " |"


def main(
    names: Annotated[str, typer.Argument(help=f"all, or some of {', '.join(FAMILIES)}, with commas between.")] = "all",
    first: Annotated[int, typer.Argument(help="The first seed.")] = 0,
    count: Annotated[int, typer.Argument(help="Problems in each family.")] = 36,
    processes: Annotated[int, typer.Option(help="Problems at once.")] = 1,
    time_limit: Annotated[int, typer.Option(help="Seconds for each.")] = 20,
) -> None:
    chosen = list(FAMILIES) if names == "all" else names.split(",")
    if unknown := set(chosen) - set(FAMILIES):
        raise typer.BadParameter(f"no family is called {', '.join(sorted(unknown))}")
    jobs = list(itertools.product(chosen, range(first, first + count), [time_limit]))
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        runs = list(pool.map(trial, *zip(*jobs, strict=True)))
    titles = ["Family", "Problems", *(column.capitalize() for column in COLUMNS), "Median s", "Worst s"]
    print("\n| " + " | ".join(titles) + " |\n" + "| --- " * len(titles) + "|")
    for index, name in enumerate(chosen):
        print(row(f"`{name}`", runs[index * count : (index + 1) * count]))
    print(row("All", runs))
    raise typer.Exit(any(set(verdicts) & set(COLUMNS[3:]) for verdicts, _ in runs))


if __name__ == "__main__":
    typer.run(main)
