"""Small blocks, whose discriminants and resultants are solved in mpmath, hidden by sparse transforms.

All entries are short binary fractions, so the matrices are exact in floating point. A block is
{(power of λ, power of ν): matrix}; a polynomial is an array [power of λ, power of ν].
"""

import itertools

import mpmath
import numpy as np
import scipy.signal
import scipy.sparse as sp
from cases import Case, Point, pick, region


def dyadic(rng, *shape, real=False):
    parts = (2 * rng.integers(-32, 32, (2, *shape)) + 1) / 64
    return parts[0] if real else parts[0] + 1j * parts[1]


def pencil(a, b):
    return {(0, 0): np.array(a), (0, 1): np.array(b), (1, 0): -np.eye(len(a))}


def random_pencil(rng, size, real=False):
    return pencil(dyadic(rng, size, size, real=real), dyadic(rng, size, size, real=real))


def determinant(block):
    size = len(block[0, 0])
    entries = np.zeros((size, size, *(np.max(list(block), axis=0) + 1)), complex)
    for (i, j), matrix in block.items():
        entries[:, :, i, j] = matrix
    total = 0
    for order in itertools.permutations(range(size)):
        product = np.array([[round(np.linalg.det(np.eye(size)[list(order)]))]])
        for row, column in enumerate(order):
            product = scipy.signal.convolve2d(product, entries[row, column])
        total = total + product
    return total[: np.flatnonzero(total.any(axis=1))[-1] + 1]


@mpmath.workdps(50)
def common_zeros(p, q):
    """Every (ν, λ) with p = q = 0, from their resultant, which is interpolated at roots of unity."""

    def at(polynomial, nu):
        return [sum(mpmath.mpc(c) * nu**j for j, c in enumerate(row) if c) for row in polynomial[::-1]]

    def resultant(nu):
        a, b, m, n = at(p, nu), at(q, nu), len(p) - 1, len(q) - 1
        rows = [[0] * k + a + [0] * (n - 1 - k) for k in range(n)] + [[0] * k + b + [0] * (m - 1 - k) for k in range(m)]
        return mpmath.det(mpmath.matrix(rows))

    count = (p.shape[1] - 1) * (len(q) - 1) + (q.shape[1] - 1) * (len(p) - 1) + 1
    nodes = mpmath.unitroots(count)
    samples = [resultant(node) for node in nodes]
    series = [sum(s * nodes[-j * k % count] for j, s in enumerate(samples)) for k in range(count)]
    while len(series) > 1 and abs(series[-1]) <= 1e-35 * max(map(abs, series)):
        series.pop()
    zeros = []
    for nu in mpmath.polyroots(series, maxsteps=500, extraprec=200, asc=True) if len(series) > 1 else []:
        candidates = np.roots(np.array(at(q, nu), complex))
        zeros.append((complex(nu), candidates[np.abs(np.polyval(np.array(at(p, nu), complex), candidates)).argmin()]))
    return zeros


def block_points(blocks, constants=(), meeting="crossing"):
    """The blocks' own points, and those where they meet each other or a constant eigenvalue."""
    own = [determinant(block) for block in blocks]
    fixed = [np.array([[value], [-1]], complex) for value in constants]
    points = [
        Point(*zero) for p in own if len(p) > 2 for zero in common_zeros(p, p[1:] * np.arange(1, len(p))[:, None])
    ]
    pairs = [*itertools.combinations(own, 2), *itertools.product(own, fixed)]
    return points + [Point(*zero, meeting) for p, q in pairs for zero in common_zeros(p, q)]


def far_spectrum(rng, count, nearest=3.0):
    """Eigenvalues outside the disc, which grow as a 1D or a 2D Laplacian's do."""
    return np.round(16 * (nearest + 0.5 * np.arange(count) ** rng.choice([1.0, 2.0]))) / 16


def stacked(blocks, constants, power=1):
    """Block-diagonal terms; each constant c gives c − λ^power."""
    rest = {(0, 0): sp.diags(np.asarray(constants, complex)), (power, 0): -sp.identity(len(constants))}
    parts = [*blocks, rest]
    keys = sorted({key for part in parts for key in part})
    return {key: sp.block_diag([sp.csr_matrix(part.get(key, 0 * part[0, 0])) for part in parts], "csr") for key in keys}


def transforms(rng, n, how):
    """Sparse, well-conditioned and not orthogonal."""
    eye, order = sp.identity(n, format="csr"), rng.permutation(n)

    def band(offset, mask=1):
        return sp.diags(rng.choice([-0.5, -0.25, 0.25, 0.5], n - abs(offset)) * mask, offset)

    if how == "similar":
        first, second, third = (band(k, np.arange(n - 1) % 2 == odd) for k, odd in [(1, 0), (-1, 1), (-1, 0)])
        left, right = (eye + first) @ (eye + second) @ (eye + third), (eye - third) @ (eye - second) @ (eye - first)
    elif how == "decoupled":
        left = right = eye
    else:
        left = (eye + band(1)) @ (eye + band(-2))
        right = left.T if how == "congruent" else (eye + band(-1)) @ (eye + band(3))
    rows = eye[rng.permutation(n)] if how == "shuffled" else eye
    return rows @ left @ eye[order], eye[order].T @ right


def hidden(rng, terms, how, rows=None, columns=None, nu="nu"):
    """A key's second member is a power of `nu`, or else a coefficient as text."""
    left, right = transforms(rng, terms[0, 0].shape[0], how)
    left = left if rows is None else sp.diags(rows) @ left
    right = right if columns is None else right @ sp.diags(columns)

    def text(i, j):
        return "*".join(["lam"] * i + ([f"({j})"] if isinstance(j, str) else [f"({nu})"] * j)) or "1"

    return [((left @ matrix @ right).tocsr(), text(*key)) for key, matrix in terms.items()]


def setting(seed, rng):
    return int(rng.choice([200, 500, 1000, 2000, 5000])), pick(seed, "similar", "congruent", "equivalent")


def filled(rng, blocks, n, inside=()):
    return stacked(blocks, [*inside, *far_spectrum(rng, n - len(inside) - sum(len(b[0, 0]) for b in blocks))])


def usual():
    return region((-1, 1), (-1, 1), 0, 2)


def random_planted(rng, n, how, label="", **options):
    blocks = [random_pencil(rng, size) for size in pick(rng.integers(4), [2], [3], [3], [2, 2])]
    inside = dyadic(rng, rng.integers(3))
    terms = hidden(rng, filled(rng, blocks, n, inside), how, **options)
    return Case(f"n={n} {how} {label}", terms, usual(), block_points(blocks, inside))
