"""Searches from a start, within bounds, and along a path."""

import numpy as np
import scipy.sparse as sp
from cases import Case, Point, family, pick
from duct_families import newton_roots
from planted import (
    block_points,
    dyadic,
    far_spectrum,
    filled,
    hidden,
    pencil,
    random_pencil,
    setting,
    stacked,
)
from rank_one import rank_one_points, symmetric_modes, tridiagonal

import branchpoint as bp


@family
def bounds_one(seed, rng):
    """Real matrices, as in flutter, and one real parameter."""
    n, how = setting(seed, rng)
    blocks = [random_pencil(rng, size, real=True) for size in pick(seed // 3, [3], [2, 2], [4])]
    search = {"bounds": {"nu": (-1.5, 1.5)}, "eigenvalues": {"centre": 0, "radius": 2}}
    return Case(f"n={n} {how}", hidden(rng, filled(rng, blocks, n), how), search, block_points(blocks))


@family
def bounds_two(seed, rng):
    """ν = a + (0.5 + i)b, with a and b real. The search makes no claim to be complete."""
    n, how = setting(seed, rng)
    block = random_pencil(rng, 3)
    terms = hidden(rng, stacked([block], far_spectrum(rng, n - 3, 12)), how, nu="a + (0.5 + i)*b")
    truth = [Point((p.values.real - p.values.imag / 2, p.values.imag), p.eigenvalue) for p in block_points([block])]
    wanted = [p for p in truth if np.abs(p.values).max() < 1]
    return Case(f"n={n} {how}", terms, {"bounds": {"a": (-1, 1), "b": (-1, 1)}}, truth, wanted)


@family
def start(seed, rng):
    """The start is 10 % to 45 % of the way from a point to its nearest neighbour, in any direction."""
    if seed % 2:
        n, how = setting(seed, rng)
        block, far = random_pencil(rng, 3), far_spectrum(rng, n - 3, 12)
        terms, truth = hidden(rng, stacked([block], far), how), block_points([block], far[:8])
        point = sorted(truth, key=lambda p: abs(p.values))[rng.integers(3)]
    else:
        n, how = int(rng.choice([128, 256])), f"Pe={pick(seed // 2, 0, 8, 16, 32)}"
        drift = pick(seed // 2, 0, 8, 16, 32) / n / 2
        a, site = n * n * tridiagonal(n, -1 - drift, 2, -1 + drift), 0
        poles, weights = symmetric_modes(a, site)
        terms, truth = rank_one_points(a, sp.identity(n, format="csr"), site, poles, weights, 0, poles[15])
        point = truth[rng.integers(6)]
    gap = min(abs(p.values - point.values) for p in truth if p is not point)
    guess = point.values + gap * rng.uniform(0.1, 0.45) * np.exp(2j * np.pi * rng.random())
    return Case(f"n={n} {how}", terms, {"start": {"nu": guess}}, truth, [point])


@family
def track(seed, rng):
    """ν* = c + √(p + iδ), which passes within 2√δ of the other branch; or the duct's optimum, over frequency."""
    if seed % 4 == 3:
        root = newton_roots(lambda x: np.sin(2 * x) + 2 * x, np.array([np.pi * (rng.integers(3) + 0.7) + 1.5j]))[1]
        values = np.geomspace(50, 10 ** rng.uniform(2.5, 4), 6)
        k = 2 * np.pi * values / 340
        path = -1.2 * 340 * 1j * k / (root * np.tan(root))
        truth = [Point(*pair) for pair in zip(path, k**2 - root**2, strict=True)]
        search = {"start": {"impedance": 1.02 * path[0]}, "over": {"frequency": list(values)}}
        return Case("duct", bp.forms.lined_duct(frequency=50, height=1.0), search, truth, truth, floor=1e-6)
    n, how = setting(seed, rng)
    miss, at, level = 2.0 ** -int(rng.integers(1, 18)), dyadic(rng) + 2, dyadic(rng)
    block = pencil([[level - at, 1], [-1j * miss, level + at]], np.diag([1, -1])) | {(0, "p"): -np.eye(2, k=-1)}
    terms = {key: sp.block_diag([matrix, sp.csr_matrix((n - 2, n - 2))], "csr") for key, matrix in block.items()}
    terms[0, 0] += sp.diags(np.r_[0, 0, far_spectrum(rng, n - 2)])
    terms[1, 0] = -sp.identity(n, format="csr")
    values = np.linspace(1, -1, 2 * rng.integers(1, 5))
    truth = [Point(at + np.sqrt(p + 1j * miss), level) for p in values]
    search = {"start": {"nu": truth[0].values + 0.05}, "over": {"p": list(values)}}
    return Case(f"n={n} {how} δ={miss:.0e}", hidden(rng, terms, how), search, truth, truth)


@family
def multiplicity(seed, rng):
    """A companion block whose m − 1 parameters unfold its only point of order m."""
    (n, how), m = setting(seed, rng), 3 + seed % 2
    names, at, level = "abc"[: m - 1], dyadic(rng, m - 1) + 2, dyadic(rng)
    block = {(0, 0): level * np.eye(m) + np.eye(m, k=1), (1, 0): -np.eye(m)}
    terms = stacked([block], far_spectrum(rng, n - m, 5))
    for name, value, row in zip(names, at, np.eye(m - 1) + dyadic(rng, m - 1, m - 1) / 4, strict=True):
        terms[0, name] = sp.csr_matrix((row, (np.full(m - 1, m - 1), np.arange(m - 1))), (n, n))
        terms[0, 0] = terms[0, 0] - value * terms[0, name]
    guess = at + pick(seed // 2, 0.03, 0.1, 0.3) * dyadic(rng, m - 1)
    truth, search = (
        [Point(tuple(at), level, "ep", m)],
        {"start": dict(zip(names, guess, strict=True)), "multiplicity": m},
    )
    return Case(f"m={m} n={n} {how}", hidden(rng, terms, how), search, truth, truth)
