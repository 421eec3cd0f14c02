"""Points where three or four modes meet, against exact resultants."""

import itertools
import math

import flint
import mpmath
import numpy as np
import scipy.sparse as sp
from cases import Case, Point, family, pick
from planted import far_spectrum, transforms


def equations_of(matrices):
    """det(A₀ + Σ νₖAₖ − λ) and its derivatives in λ, over the integers. λ is the first variable."""
    eigenvalue, *symbols = flint.fmpz_mpoly_ctx.get(("x", len(matrices)), "lex").gens()
    size = len(matrices[0])

    def entry(i, j):
        own = sum(symbol * int(matrix[i, j]) for symbol, matrix in zip(symbols, matrices[1:], strict=True))
        return own + int(matrices[0][i, j]) - eigenvalue * int(i == j)

    orders = itertools.permutations(range(size))
    equations = [sum(round(np.linalg.det(np.eye(size)[[*o]])) * math.prod(map(entry, range(size), o)) for o in orders)]
    for _ in symbols:
        equations.append(equations[-1].derivative(0))
    return equations


def value(polynomial, place):
    return sum(int(c) * math.prod(x ** int(k) for x, k in zip(place, ks, strict=True)) for ks, c in polynomial.terms())


@mpmath.workdps(60)
def exact_points(matrices):
    """Resultants eliminate one variable after another. Their roots are put back, and the extraneous ones dropped.

    None if some zero is not simple.
    """
    equations, count = equations_of(matrices), len(matrices)
    pivots, rest = [], equations
    for variable in range(count):
        pivots.append(rest[-1])
        rest = [each.resultant(rest[-1], variable) for each in rest[:-1]]
    if any(pivot.degrees()[variable] < 1 for variable, pivot in enumerate(pivots)):
        return None
    terms = {int(ks[-1]): c for ks, c in pivots[-1].terms()}
    with flint.ctx.workdps(60):
        roots = flint.fmpz_poly([terms.get(k, 0) for k in range(max(terms) + 1)]).complex_roots()
    places = [
        (mpmath.mpc(*(part.mid().str(60, radius=False) for part in (root.real, root.imag))),) for root, _ in roots
    ]
    for variable in range(count - 2, -1, -1):
        longer = []
        for place in places:
            series = [mpmath.mpc(0)] * (pivots[variable].degrees()[variable] + 1)
            for ks, c in pivots[variable].terms():
                series[int(ks[variable])] += int(c) * math.prod(
                    x ** int(k) for x, k in zip(place, ks[variable + 1 :], strict=True)
                )
            if abs(series[-1]) < 1e-20:
                return None
            longer += [(mpmath.mpc(root), *place) for root in np.roots(np.array(series[::-1], complex))]
        places = longer
    found = []
    for place in places:
        if all(abs(value(each, place)) < 1e-3 * (1 + max(map(abs, place))) ** 2 for each in equations):
            for _ in range(8):
                jacobian = np.array([[value(e.derivative(k), place) for k in range(count)] for e in equations], complex)
                if np.linalg.cond(jacobian) > 1e7:
                    return None
                step = np.linalg.solve(jacobian, np.array([value(each, place) for each in equations], complex))
                place = [x - complex(change) for x, change in zip(place, step, strict=True)]
            # An extraneous root amid close zeros passes the first test, and Newton's method then wanders.
            if np.abs(step).max() < 1e-12 and all(
                np.abs(np.array(place, complex) - other).max() > 1e-9 for other in found
            ):
                found.append(np.array(place, complex))
    return [Point(tuple(place[1:]), place[0], multiplicity=count) for place in found]


def planted(rng, seed, size, names, is_diagonal):
    while True:
        matrices = rng.integers(-4, 5, (1 + len(names), size, size))
        if is_diagonal:
            matrices[1:] = [np.diag(row) for row in np.eye(size, dtype=int)[: len(names)]]
        if truth := exact_points(matrices):
            break
    n, how = pick(seed // 2, size, 40, 400), pick(seed // 6, "similar", "congruent", "equivalent")
    blocks = [*matrices, -np.eye(size)]
    rest = [far_spectrum(rng, n - size, 16), *[np.zeros(n - size)] * len(names), -np.ones(n - size)]
    left, right = transforms(rng, n, how) if n > size else (sp.identity(n),) * 2
    wholes = [left @ sp.block_diag([block, sp.diags(far)]) @ right for block, far in zip(blocks, rest, strict=True)]
    half = 1.2 * np.median([np.abs(point.values).max() for point in truth])
    boxes = {name: {"re": (-half, half), "im": (-0.3 * half, half)} for name in names}
    search = {"region": boxes, "eigenvalues": {"centre": 0, "radius": 10.3}, "multiplicity": len(names) + 1}
    return Case(f"{size}×{size} n={n} {how}", list(zip(wholes, ["1", *names, "lam"], strict=True)), search, truth)


@family
def triple(seed, rng):
    return planted(rng, seed, pick(seed // 3, 3, 4), ["a", "b"], seed % 2)


@family
def quadruple(seed, rng):
    return planted(rng, seed, 4, ["a", "b", "c"], True)
