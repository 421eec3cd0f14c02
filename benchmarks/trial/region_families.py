"""Searches of a region, on matrices."""

import numpy as np
import scipy.sparse as sp
from cases import Case, Point, family, pick, region
from planted import (
    block_points,
    dyadic,
    far_spectrum,
    filled,
    hidden,
    pencil,
    random_pencil,
    random_planted,
    setting,
    stacked,
    usual,
)
from rank_one import rank_one_case, symmetric_modes, tridiagonal


@family
def planted(seed, rng):
    return random_planted(rng, *setting(seed, rng))


@family
def shuffled(seed, rng):
    """The equations are not in the order of the unknowns."""
    return random_planted(rng, setting(seed, rng)[0], "shuffled")


@family
def quadratic(seed, rng):
    n, how = setting(seed, rng)
    block = {(0, 0): dyadic(rng, 2, 2), (1, 0): dyadic(rng, 2, 2), (2, 0): -np.eye(2)}
    block[pick(seed // 3, (0, 1), (1, 1))] = dyadic(rng, 2, 2)
    terms = stacked([block], -far_spectrum(rng, n - 2, 9), power=2)
    terms[1, 0] -= sp.diags(np.r_[0, 0, np.full(n - 2, 0.25)])
    return Case(f"n={n} {how}", hidden(rng, terms, how), usual(), block_points([block]))


@family
def triangular(seed, rng):
    """One-way coupling between two blocks, and with the far modes; where the blocks meet, they are defective."""
    n, how = setting(seed, rng)
    blocks, strength = [random_pencil(rng, 2), random_pencil(rng, 1 + seed % 2)], 4.0 ** rng.integers(6)
    terms, size = filled(rng, blocks, n), 3 + seed % 2
    coupling = sp.lil_matrix((n, n), dtype=complex)
    coupling[:2, 2:size] = dyadic(rng, 2, size - 2)
    coupling[:size, size : size + 20] = strength * dyadic(rng, size, 20)
    if rng.integers(2):
        terms = {key: matrix.T for key, matrix in terms.items()}
        coupling, how = coupling.T, how + " lower"
    terms[0, 0] = terms[0, 0] + coupling.tocsr()
    terms = hidden(rng, terms, how.split()[0])
    return Case(f"n={n} {how} coupling={strength:g}", terms, usual(), block_points(blocks, meeting="ep"))


@family
def convection(seed, rng):
    """Convection and diffusion with a Robin end. The modes grow by exp(Péclet/2) along the line."""
    n, peclet = int(rng.choice([128, 256, 512])), pick(seed, 4, 8, 16, 32, 48, 64)
    a = n * n * tridiagonal(n, -1 - peclet / n / 2, 2, -1 + peclet / n / 2)
    site = pick(seed // 6, 0, n - 1)
    m = sp.identity(n, format="csr")
    return rank_one_case(rng, f"n={n} Pe={peclet} site={site}", a, m, site, *symmetric_modes(a, site), 0, 4)


@family
def decoupled(seed, rng):
    """No mixing at all, and a steep block whose eigenvalues are in the disc only in a small part of the box."""
    n, slope, at = setting(seed, rng)[0], 4.0 ** (seed % 5), 0.75 * dyadic(rng)
    steep = slope * (np.diag([1.25, 0.75]) + dyadic(rng, 2, 2) / 8)
    blocks = [pencil(dyadic(rng, 2, 2) / 4 - at * steep, steep)]
    terms = stacked(blocks, far_spectrum(rng, n - 2))
    return Case(f"n={n} slope={slope:g}", hidden(rng, terms, "decoupled"), usual(), block_points(blocks))


@family
def scaled(seed, rng):
    """Rows and columns in mixed units: powers of two, for each of three fields."""
    n, how = int(rng.choice([12, 200, 1000])), rng.choice(["similar", "congruent", "equivalent"])
    sides, bits = pick(seed, "rows", "columns", "same", "both"), pick(seed // 4, 7, 13, 20, 27)
    first, second = (2.0 ** (bits * rng.permutation([-1, 0, 1]))[np.arange(n) % 3] for _ in range(2))
    rows, columns = {"rows": (first, None), "columns": (None, first), "same": (first, first)}.get(
        sides, (first, second)
    )
    return random_planted(rng, n, how, f"{sides} 2^±{bits}", rows=rows, columns=columns)


@family
def nullspace(seed, rng):
    """A third of the eigenvalues are zero, as for curl-curl. Every fourth disc holds them."""
    n, how = setting(seed, rng)
    centre = pick(seed, 2.25, 3.0, 4.0, 1.5)
    block = pencil(dyadic(rng, 3, 3) / 2 + centre * np.eye(3), dyadic(rng, 3, 3) / 2)
    terms = stacked([block], np.r_[np.zeros(n // 3), centre + far_spectrum(rng, n - 3 - n // 3)])
    search = region((-1, 1), (-1, 1), centre, 2)
    return Case(f"n={n} {how} centre={centre}", hidden(rng, terms, how), search, block_points([block], [0]))


@family
def hatano_nelson(seed, rng):
    """One point of order N: an open chain at one-way hopping, or a one-way ring at zero closing hop."""
    size, shape = pick(seed // 2, 3, 4, 6, 8, 5, 12, 20, 40), pick(seed, "open", "ring")
    up, eye = np.eye(size, k=1), np.eye(size)
    if shape == "open":
        terms, at = [(up + up.T, "1"), (up - up.T, "nu"), (eye, "-lam")], 1
    else:
        terms, at = [(up, "1"), (np.eye(size, k=1 - size), "nu"), (eye, "-lam")], 0
    search = region((at - 0.5, at + rng.uniform(0.2, 0.6)), (-0.3, 0.3), 0, 3)
    return Case(f"N={size} {shape}", terms, search, [Point(at, 0, "ep", size)])


@family
def close_pair(seed, rng):
    """An avoided crossing: two points 2δ apart, down to 1.5e-8."""
    n, how = setting(seed // 7, rng)
    gap, at, level = 2.0 ** -pick(seed, 7, 12, 16, 20, 23, 25, 27), 0.75 * dyadic(rng), dyadic(rng)
    block = pencil([[level - at, gap], [gap, level + at]], np.diag([1, -1]))
    truth = [Point(at + sign * 1j * gap, level) for sign in (1, -1)]
    return Case(f"n={n} {how} δ={gap:.1e}", hidden(rng, filled(rng, [block], n), how), usual(), truth)


@family
def penalty(seed, rng):
    """A small problem with one very stiff mode, as a penalty spring gives, searched with the default disc."""
    stiffness, block = 2.0 ** pick(seed, 10, 20, 24, 27, 30, 34, 40), random_pencil(rng, 2 + seed % 2)
    terms = hidden(rng, stacked([block], [stiffness]), "decoupled")
    return Case(f"stiffness={stiffness:.0e}", terms, {"region": usual()["region"]}, block_points([block]))


@family
def units(seed, rng):
    """λ and ν in very large or small units, or far from zero for their range, as in optics."""
    n, how = pick(seed // 6, 500, 12), pick(seed, "similar", "congruent", "equivalent")
    block, (lam, nu) = random_pencil(rng, 3), 2.0 ** rng.choice([-60, -30, 0, 30, 50], 2)
    centre, middle = pick(seed, (0, 0), (2**10, 0), (0, 2**10), (2**20, 0), (0, 2**20), (2**17, 2**17))
    terms = filled(rng, [block], n)
    terms[0, 0] = terms[0, 0] - centre * terms[1, 0] - middle * terms[0, 1]
    terms[1, 0], terms[0, 1] = terms[1, 0] / lam, terms[0, 1] / nu
    truth = [Point(nu * (p.values + middle), lam * (p.eigenvalue + centre)) for p in block_points([block])]
    search = region((nu * (middle - 1), nu * (middle + 1)), (-nu, nu), lam * centre, 2 * lam)
    label = f"n={n} {how} λ={lam:.0e}*({centre}±2) ν={nu:.0e}*({middle}±1)"
    return Case(label, hidden(rng, terms, how), search, truth)


@family
def dense(seed, rng):
    """Many modes in the disc, from the middle of a chain's band."""
    n, count = int(rng.choice([200, 400])), pick(seed, 8, 12, 20, 30, 45)
    a = tridiagonal(n, -1, dyadic(rng, n, real=True) / 16, -1)
    m, first = sp.identity(n, format="csr"), rng.integers(n // 8, n // 2)
    return rank_one_case(rng, f"n={n} modes={count}", a, m, 0, *symmetric_modes(a, 0), first, count)


@family
def coefficients(seed, rng):
    """The planted parameter is a function of ν, whose pole or cut lies just outside the box."""
    text, inverse = pick(
        seed,
        ("1/(nu + 1.25) - 1", lambda z: [1 / (z + 1) - 1.25]),
        ("2*sqrt(nu + 1.125) - 2", lambda z: [(z / 2 + 1) ** 2 - 1.125] if z.real > -2 else []),
        ("nu/(1 + nu^2/1.5625)", lambda z: np.roots([z / 1.5625, -1, z])),
        ("exp(2*nu) - 1", lambda z: [np.log(z + 1) / 2 + 1j * np.pi * k for k in (-1, 0, 1)]),
    )
    case = random_planted(rng, *setting(seed, rng), text, nu=text)
    case.truth = [Point(nu, p.eigenvalue, p.kind) for p in case.truth for nu in inverse(p.values)]
    return case
