"""Problems in random units, with symmetry, with points of high order, and with no unit mass matrix."""

import mpmath
import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.special
from cases import Case, Point, family, pick, region
from other_families import bounds_one, start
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
    usual,
)
from region_families import close_pair, convection, nullspace, planted, quadratic, triangular


def scrambled(rng, terms, bits=40):
    """Every row and column in a unit of its own, the equations in another order, and so the unknowns."""
    n = terms[0][0].shape[0]
    rows, columns = (sp.diags(2.0 ** rng.integers(-bits, bits + 1, n)).tocsr()[rng.permutation(n)] for _ in range(2))
    return [(rows @ sp.csr_matrix(matrix) @ columns.T, text) for matrix, text in terms]


@family
def any_units(seed, rng):
    """The other families' problems, scaled by up to 2^±40 and permuted."""
    kinds = planted, triangular, close_pair, convection, quadratic, nullspace, bounds_one, start
    case = pick(seed, *kinds)(1000 + seed // len(kinds))
    return Case(case.label, scrambled(rng, case.problem), case.search, case.truth, case.wanted, case.floor)


@family
def copies(seed, rng):
    """Every mode of a block is there two or three times, as with a symmetry; another block crosses them."""
    (n, how), block, count = setting(seed, rng), random_pencil(rng, 2 + seed % 2), 2 + seed // 2 % 2
    others = [random_pencil(rng, 1)] * (seed // 4 % 2)
    terms = filled(rng, [block] * count + others, n)
    return Case(f"n={n} {how} ×{count}", hidden(rng, terms, how), usual(), block_points([block, *others]))


@family
def near_copies(seed, rng):
    """Two blocks that differ by 2^-8 to 2^-24, as when a mesh breaks a symmetry."""
    (n, how), block, gap = setting(seed, rng), random_pencil(rng, 2), 2.0 ** -pick(seed // 3, 8, 12, 16, 20, 24)
    n = min(n, 500)  # larger ones have entries so stiff that rounding them would close the smallest gaps
    twin = block | {(0, 0): block[0, 0] + gap * dyadic(rng, 2, 2)}
    terms, truth = filled(rng, [block, twin], n), exact_points([block, twin])
    return Case(f"n={n} {how} δ={gap:.0e}", hidden(rng, terms, how), usual(), truth)


@mpmath.workdps(60)
def exact_points(blocks):
    """For 2 × 2 pencils whose determinants need more digits than a float has."""

    def invariants(block, nu):
        matrix = mpmath.matrix(block[0, 0].tolist()) + nu * mpmath.matrix(block[0, 1].tolist())
        return matrix[0, 0] + matrix[1, 1], matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]

    def roots(function, degree):
        nodes = mpmath.unitroots(degree + 1)
        series = [sum(function(z) * z**-k for z in nodes) for k in range(degree + 1)]
        while abs(series[-1]) < 1e-45:
            series.pop()
        return mpmath.polyroots(series, maxsteps=2000, extraprec=400, asc=True)

    def own(block):
        zeros = roots(lambda nu: invariants(block, nu)[0] ** 2 - 4 * invariants(block, nu)[1], 2)
        return [Point(complex(nu), complex(invariants(block, nu)[0] / 2)) for nu in zeros]

    def differences(nu):
        (t, d), (u, e) = (invariants(block, nu) for block in blocks)
        return t, d, t - u, d - e

    def resultant(nu):
        t, d, dt, dd = differences(nu)
        return dd**2 - t * dd * dt + d * dt**2

    shared = [
        Point(complex(nu), complex(differences(nu)[3] / differences(nu)[2]), "crossing") for nu in roots(resultant, 4)
    ]
    return [*own(blocks[0]), *own(blocks[1]), *shared]


@family
def hidden_order(seed, rng):
    """A point of order three to six inside a large matrix, from a region or from a start."""
    (n, how), size, shape = setting(seed, rng), pick(seed // 3, 3, 4, 5, 6), pick(seed, "ring", "open")
    up, at, level = np.eye(size, k=1), 0.5 * dyadic(rng), dyadic(rng) / 2
    moving = np.eye(size, k=1 - size) if shape == "ring" else up.T / 2
    block = pencil(up + level * np.eye(size) - at * moving, moving)
    search = usual() if seed % 5 else {"start": {"nu": at + 0.1 + 0.05j}}
    truth, terms = [Point(at, level, "ep", size)], stacked([block], far_spectrum(rng, n - size, 3 if seed % 5 else 12))
    return Case(f"n={n} {how} N={size} {shape}", hidden(rng, terms, how), search, truth, truth)


@family
def touching(seed, rng):
    """Zeros of higher order in ν: modes that touch, or that are defective where their gap vanishes smoothly."""
    (n, how), at, level, zero = setting(seed, rng), 0.5 * dyadic(rng), dyadic(rng), np.zeros((2, 2))
    flip, up, down = np.diag([0.5, -0.5]), np.eye(2, k=1), np.eye(2, k=-1)
    kind, series = pick(
        seed // 3,
        ("crossing", [zero, zero, flip]),
        ("ep", [up, flip]),
        ("ep", [up, zero, zero, down / 2]),
        ("crossing", [zero, up, down]),
    )
    polynomial = [np.polynomial.polynomial.polypow([-at, 1], k) for k in range(len(series))]
    block = {
        (0, j): sum(matrix * p[j] for matrix, p in zip(series, polynomial, strict=True) if j < len(p))
        for j in range(len(series))
    }
    block |= {(0, 0): block[0, 0] + level * np.eye(2), (1, 0): -np.eye(2)}
    terms = stacked([block], far_spectrum(rng, n - 2, 6))
    return Case(f"n={n} {how} form {seed // 3 % 4}", hidden(rng, terms, how), usual(), [Point(at, level, kind)])


@family
def constrained(seed, rng):
    """A cubic block, beside unknowns with no mass and pairs with Lagrange multipliers: many infinite eigenvalues."""
    n, how = setting(seed, rng)
    block = {(power, 0): dyadic(rng, 2, 2) for power in range(3)} | {
        (3, 0): -np.eye(2),
        (seed % 2, 1): dyadic(rng, 2, 2),
    }
    tied = {(0, 0): np.array([[2.0, 1], [1, 0]]), (1, 0): np.diag([-1.0, 0])}
    massless = {(0, 0): sp.identity(n // 4)}
    terms = stacked([block, *[tied] * 10, massless], far_spectrum(rng, n - 22 - n // 4))
    return Case(f"n={n} {how}", hidden(rng, terms, how), usual(), block_points([block]))


@family
def damper(seed, rng):
    """A steel rod of lumped masses in SI units, held by a penalty of 1e20 and more, with a dashpot of strength ν."""
    n, site, penalty = int(rng.choice([12, 24, 60])), rng.uniform(0.3, 1), 2.0 ** pick(seed, 70, 100, 120)
    springs, masses = 2.0**30 * (1 + dyadic(rng, n, real=True) / 4), 2.0**-4 * (1 + dyadic(rng, n, real=True) / 4)
    stretch = sp.diags([-1.0, 1], [0, 1], (n, n + 1))
    stiffness, at = (stretch.T @ sp.diags(springs) @ stretch).toarray(), max(1, int(site * n))
    squares, shapes = scipy.linalg.eigh(stiffness[1:, 1:], np.diag(masses))
    stiffness[0, 0], unit = penalty, np.sqrt(squares[0])
    with mpmath.workdps(40):

        def response(s):
            """The velocity at the dashpot for a unit force, from the chain's continued fractions."""
            left, right = mpmath.mpf(springs[0]), 0
            for node in range(at - 1):
                left = 1 / (1 / (left + s**2 * masses[node]) + 1 / mpmath.mpf(springs[node + 1]))
            for node in range(n - 1, at - 1, -1):
                right = 1 / (1 / (right + s**2 * masses[node]) + 1 / mpmath.mpf(springs[node]))
            return s / (left + right + s**2 * masses[at - 1])

        # d/ds Σ w s/(s² + ω²) vanishes at ±s. In t = s², its zeros are the eigenvalues of a bordered matrix.
        poles, weights = -squares / unit**2, shapes[at - 1] ** 2
        chain = scipy.linalg.block_diag(*[[[pole, 1], [0, pole]] for pole in poles])
        inputs, outputs = np.tile([0.0, 1], n), np.ravel(np.column_stack([2 * poles * weights, weights]))
        zeros = scipy.linalg.eigvals(
            np.block([[chain, inputs[:, None]], [outputs, 0]]), np.diag(np.r_[np.ones(2 * n), 0])
        )
        radius = 0.5 * (np.sqrt(squares[3]) + np.sqrt(squares[4]))
        guesses = [
            sign * unit * np.sqrt(t + 0j) for t in zeros[np.abs(zeros) < 1.5 * (radius / unit) ** 2] for sign in (1, -1)
        ]
        roots = [
            unit
            * mpmath.findroot(
                lambda x: mpmath.diff(lambda y: response(unit * y), x), (g / unit, g / unit * (1 + 1e-9)), verify=False
            )
            for g in guesses
        ]
        truth = [Point(complex(-1 / response(s)), complex(s)) for s in roots]
    terms = [(stiffness, "1"), (np.diag(np.r_[0, masses]), "lam^2"), (np.diag(np.eye(n + 1)[at]), "nu*lam")]
    matched = np.sqrt(2.0**26)
    search = region((0.1 * matched, 3.1 * matched), (-1.4 * matched, 1.5 * matched), 0, radius)
    return Case(f"n={n} at {at} penalty={penalty:.0e}", terms, search, truth, floor=1e-12)
