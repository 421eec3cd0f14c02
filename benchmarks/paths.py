"""Checks the labels of `sweep` on seeded paths, against a continuation that cannot jump. See docs/validation.md.

    ./run python benchmarks/paths.py --count 480

Each problem is made of small blocks H(t) whose eigenvalues cross or nearly cross between a few coarse values. The
reference follows each block by itself, in steps that the Bauer–Fike theorem shows to be safe. The product gets the
blocks mixed, rescaled, and in some problems doubled, hidden in a large sparse matrix, or with a function of λ for λ.
Exits with 1 if a label is wrong without a note, or an error is understated.
"""

import os
import time
from collections import Counter
from dataclasses import dataclass
from typing import Annotated

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import scipy.linalg
import scipy.sparse
import typer
from scipy.optimize import linear_sum_assignment

import branchpoint as bp

KINDS = ("hermitian", "complex", "crossing", "loop", "two inputs")
DRESSINGS = ("plain", "units", "copies", "large", "quadratic", "delay", "mass", "large units")
# The function of λ that equals an eigenvalue of H, with its derivative. Each is one to one where those lie.
FUNCTIONS = {
    "quadratic": ("(lam + 0.02*lam^2)", lambda x: x + 0.02 * x**2, lambda x: 1 + 0.04 * x),
    "delay": ("(lam + 0.1*exp(-0.2*lam))", lambda x: x + 0.1 * np.exp(-0.2 * x), lambda x: 1 - 0.02 * np.exp(-0.2 * x)),
}


@dataclass
class Case:
    """Each block is H₀ + t H₁ + u H₂. `path` has a row (t, u) for each value."""

    blocks: list[np.ndarray]
    path: np.ndarray
    least_coupling: float


def complex_normal(generator, *shape):
    return generator.standard_normal((*shape, 2)) @ [1, 1j]


def block(generator, size, kind):
    """Straight lines with weak couplings. Complex lines are aimed to miss each other by about their coupling."""
    couplings = 10 ** generator.uniform(-6.3, -1, (size, size))
    couplings = np.triu(couplings, 1) + np.triu(couplings, 1).T
    offsets, slopes = generator.uniform(-1, 1, size), generator.uniform(-1, 1, size) * generator.choice([1, 1, 3], size)
    if kind in ("complex", "loop"):
        couplings = couplings * np.exp(2j * np.pi * generator.random((size, size)))
        offsets = offsets + 1j * generator.uniform(-2, 2, size) * np.abs(
            couplings[0] + couplings[1, 0] * np.eye(size)[0]
        )
    if kind == "loop":
        couplings = couplings + 0.1 * complex_normal(generator, size, size) * generator.integers(2)
    second = np.diag(generator.uniform(-1, 1, size)) * (kind == "two inputs")
    least = np.abs(couplings[np.triu_indices(size, 1)]).min()
    return np.array([np.diag(offsets) + couplings, np.diag(slopes), second], complex), least


def seeded(seed):
    generator = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    sizes = generator.integers(2, 5, 2) if kind == "crossing" else generator.integers(2, 8, 1)
    blocks, couplings = zip(*(block(generator, size, kind) for size in sizes), strict=True)
    count = generator.integers(2, 7)
    first = np.sort(np.append([-1, 1], generator.uniform(-1, 1, count - 2)))[:: generator.choice([1, -1])]
    path = np.column_stack([first, generator.uniform(-1, 1, count) * (kind == "two inputs")]).astype(complex)
    if kind == "loop":
        corners = generator.uniform(-0.5, 0.5) + 0.6 * np.exp(2j * np.pi * np.sort(generator.random(count + 1)))
        path = np.column_stack([np.append(corners, corners[0]), np.zeros(count + 2)])
    return Case(list(blocks), path, min(couplings))


def continued(terms, path):
    """Return a block's eigenvalues at each value, shape (values, size). No step can move one a quarter of a gap."""
    here = path[0]
    values, vectors = np.linalg.eig(np.tensordot([1, *here], terms, 1))
    rows = [values]
    for goal in path[1:]:
        while (here != goal).any():
            change = np.linalg.solve(vectors, np.tensordot([0, *(goal - here)], terms, 1) @ vectors)
            gap = (np.abs(values - values[:, None]) + np.diag(np.full(len(values), np.inf))).min()
            share = gap / 4 / np.linalg.norm(scipy.linalg.matrix_balance(change)[0], 2)
            here = goal if share >= 1 else here + share * (goal - here)
            found, vectors = np.linalg.eig(np.tensordot([1, *here], terms, 1))
            order = np.abs(values[:, None] - found).argmin(axis=1)
            values, vectors = found[order], vectors[:, order]
        rows.append(values)
    return np.array(rows)


def rotations(generator, size):
    """A sparse orthogonal matrix: four layers of plane rotations."""
    product = scipy.sparse.eye_array(size, format="csr")
    for _ in range(4):
        angles = generator.uniform(0, 2 * np.pi, size // 2)
        cosines, sines = np.cos(angles), np.sin(angles)
        planes = np.moveaxis([[cosines, sines], [-sines, cosines]], 2, 0)
        layer = scipy.sparse.bsr_array((planes, np.arange(size // 2), np.arange(size // 2 + 1))).tocsr()
        product = layer[np.roll(np.arange(size), 1)] @ product
    return product


def dressed(case, dressing, generator):
    """Return the problem, its inputs, and the function that turns eigenvalues of H into its own."""
    blocks = case.blocks * (2 if dressing == "copies" else 1)
    terms = [scipy.linalg.block_diag(*(each[k] for each in blocks)) for k in range(3)]
    size = len(terms[0])
    terms.append(np.eye(size))
    if "large" in dressing:
        whole = int(generator.choice([400, 3000]))
        others = [
            np.linspace(9, 4000, whole - size),
            np.ones(whole - size),
            np.zeros(whole - size),
            np.ones(whole - size),
        ]
        terms = [
            scipy.sparse.block_diag([each, scipy.sparse.diags_array(own)])
            for each, own in zip(terms, others, strict=True)
        ]
        right = rotations(generator, whole)
        left = right.T if generator.integers(2) else rotations(generator, whole).T
    else:
        right = np.linalg.qr(complex_normal(generator, size, size))[0]
        left = right.conj().T if dressing != "mass" else np.eye(size) + 0.3 * complex_normal(generator, size, size)
    unit, step, origin, shift = 1.0, 1.0, 0.0, 0.0
    if "units" in dressing:
        unit, step = 10 ** generator.uniform(-8, 8, 2)
        origin, shift = generator.uniform(-30, 30, 2)
        rows, columns = (scipy.sparse.diags_array(10 ** generator.uniform(-4, 4, left.shape[0])) for _ in range(2))
        left, right = rows @ left, right @ columns
    formula, function, slope = FUNCTIONS.get(dressing, ("lam", lambda x: x, lambda x: 1))
    weights = ["1", f"t/{float(step)!r} - ({float(origin)!r})", "u", f"{float(shift)!r} - {formula}/{float(unit)!r}"]
    kept = [0, 1, 2, 3] if case.path[:, 1].any() else [0, 1, 3]
    problem = bp.from_matrices([(left @ terms[k] @ right, weights[k]) for k in kept])
    over = {"t": (case.path[:, 0] + origin) * step, **({"u": case.path[:, 1]} if 2 in kept else {})}

    def own(values):
        roots = values + shift
        for _ in range(30):
            roots = roots - (function(roots) - values - shift) / slope(roots)
        return roots * unit

    return problem, over, own, unit


def trial(seed):
    """Return the verdict, the greatest error as a share of the stated one, and a line that describes the problem."""
    case = seeded(seed)
    generator = np.random.default_rng([seed, 1])
    dressing = DRESSINGS[seed // len(KINDS) % len(DRESSINGS)]
    problem, over, own, unit = dressed(case, dressing, generator)
    blocks = case.blocks * (2 if dressing == "copies" else 1)
    exact = own(np.hstack([continued(each, case.path) for each in blocks]))
    count = int(generator.integers(1, exact.shape[1] + 1))
    with problem:
        sweep = bp.sweep(problem, over, count=count, eigenvalues={"centre": complex(own(np.zeros(1))[0])})
    columns = linear_sum_assignment(np.abs(sweep.eigenvalues[0, :, None] - exact[0]))[1]
    misses = np.abs(sweep.eigenvalues - exact[:, columns])
    doubts = [note for note in sweep.notes if "Raise `count`" not in note]
    is_right = bool((misses <= 1e-8 * unit).all())
    excess = float((misses / (sweep.errors + 1e-13 * np.abs(exact).max())).max()) if is_right else 0.0
    if is_right and sweep.permutation is not None:
        ends = np.abs(exact[-1, columns, None] - exact[0, columns]) <= 1e-9 * unit
        is_right = all(
            row[end] if end is not None else dressing == "copies" or not row.any()
            for row, end in zip(ends, sweep.permutation, strict=True)
        )
    verdict = ("right, with a note" if doubts else "right") if is_right else "doubted" if doubts else "WRONG"
    label = f"{KINDS[seed % len(KINDS)]}, {dressing}: {count} of {exact.shape[1]}, coupling {case.least_coupling:.0e}"
    return verdict, excess, " | ".join([label, *doubts])


def main(
    first: Annotated[int, typer.Option(help="The first seed.")] = 0,
    count: Annotated[int, typer.Option(help="How many paths.")] = 480,
) -> None:
    verdicts, excesses, seconds = Counter(), [], []
    for seed in range(first, first + count):
        began = time.perf_counter()
        verdict, excess, label = trial(seed)
        seconds.append(time.perf_counter() - began)
        verdicts[verdict] += 1
        excesses.append(excess)
        print(f"{seed} | {verdict} | {excess:.2f} of its error | {seconds[-1]:.1f} s | {label}", flush=True)
    print(f"\n{dict(verdicts)}. The largest miss is {max(excesses):.2f} of its stated error.")
    print(f"The median path takes {np.median(seconds):.1f} s with its reference, and the slowest {max(seconds):.1f} s.")
    raise typer.Exit(bool(verdicts["WRONG"]) or max(excesses) > 1)


if __name__ == "__main__":
    typer.run(main)
