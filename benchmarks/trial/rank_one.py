"""A + ν u uᵀ − λM has its points where g(λ) = uᵀ(A − λM)⁻¹u is stationary, at ν = −1/g."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from cases import Case, Point, box_round, region


def stationary_points(poles, weights):
    """All 2n − 2 zeros of the derivative of g = Σ w/(d − λ), by Aberth's method."""
    middles, gaps = (poles[1:] + poles[:-1]) / 2, np.diff(poles)
    roots = np.concatenate([middles + (0.03 + 0.5j) * gaps, middles - (0.02 + 0.45j) * gaps])
    moving = np.arange(len(roots))
    for _ in range(500):
        inverse = 1 / (poles - roots[moving, None])
        value = inverse**2 @ weights
        others = roots[moving, None] - roots
        others[np.arange(len(moving)), moving] = np.inf
        # Written so that a root that is hit exactly takes no step.
        step = value / (2 * (inverse**3 @ weights) - value * (2 * inverse.sum(axis=1) + (1 / others).sum(axis=1)))
        roots[moving] -= step
        moving = moving[np.abs(step) > 1e-9 / np.abs(inverse).max(axis=1) + 1e-14 * np.abs(roots[moving])]
        if not len(moving) and np.isfinite(roots).all():
            return roots
    raise ArithmeticError("the oracle did not converge")


def polished(a, m, u, eigenvalue):
    """Newton's method on g′, with the solves refined in extended precision."""
    wide_a, wide_m = a.astype(np.clongdouble), m.astype(np.clongdouble)
    for _ in range(8):
        factors = scipy.sparse.linalg.splu(sp.csc_matrix(a - eigenvalue * m, dtype=complex))
        load, series = u.astype(np.clongdouble), []
        for _ in range(3):
            x = np.zeros_like(load)
            for _ in range(3):
                x += factors.solve((load - wide_a @ x + eigenvalue * (wide_m @ x)).astype(complex))
            series.append(u @ x)
            load = wide_m @ x
        step = -series[1] / (2 * series[2])
        eigenvalue += complex(step)
        if abs(step * series[1]) < 1e-14 * abs(series[0]):
            break
    return Point(complex(-1 / (series[0] + step * series[1] / 2)), eigenvalue)


def rank_one_points(a, m, site, poles, weights, centre, radius):
    """The terms, and every point with λ near the disc, in order of Re λ."""
    u = np.eye(1, a.shape[0], site)[0]
    roots = np.sort(stationary_points(poles, weights))
    terms = [(a, "1"), (sp.diags(u).tocsr(), "nu"), (m, "-lam")]
    return terms, [polished(a, m, u, root) for root in roots if abs(root - centre) < 1.2 * radius]


def tridiagonal(n, below, diagonal, above):
    return sp.diags([below, diagonal, above], [-1, 0, 1], (n, n), "csr", dtype=float)


def symmetric_modes(a, site):
    """Of the symmetric matrix that a tridiagonal one is similar to."""
    poles, vectors = scipy.linalg.eigh_tridiagonal(a.diagonal(), -np.sqrt(a.diagonal(1) * a.diagonal(-1)))
    return poles, vectors[site] ** 2


def rank_one_case(rng, label, a, m, site, poles, weights, first, count, floor=1e-14):
    """A disc round `count` modes, and a box round up to three of their points."""
    low, high = poles[first], poles[first + count - 1]
    centre, radius = (low + high) / 2, 0.56 * (high - low)
    terms, truth = rank_one_points(a, m, site, poles, weights, centre, radius)
    values = np.array([p.values for p in truth if abs(p.eigenvalue - centre) < radius])
    chosen = values[np.argsort(np.abs(values - rng.choice(values)))[:3]]
    box = box_round(chosen, rng.uniform(0.1, 0.3) * np.abs(chosen - chosen[0]).max())
    return Case(label, terms, region(*box, centre, radius), truth, floor=floor)
