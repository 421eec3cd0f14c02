"""The built-in ducts, against their dispersion relations."""

import numpy as np
import scipy.sparse as sp
import scipy.special
from cases import Case, Point, box_round, family, is_inside, pick
from rank_one import polished

import branchpoint as bp


def duct_case(rng, label, problem, frequency, size, reach, roots, wall):
    """`roots` are transverse wavenumbers times `size`, where ρc/Z = wall/(ik size). The disc is the default one.

    Each closed-form point is then moved to the mesh's, since `error` is that of the discrete problem.
    """
    k, rigid = 2 * np.pi * frequency / 340, {"admittance": 0}

    def matrix(power, **options):
        held = problem.matrix(power, rigid, **options)
        return sp.csr_matrix(held.getValuesCSR()[::-1], held.getSize())

    a, m, liner = matrix(0), -matrix(1), matrix(0, derivative={"admittance": 1}).diagonal()
    site = np.abs(liner).argmax()
    exact = 1.2 * 340 * 1j * k * size / wall
    truth = [polished(a, m, np.eye(1, len(liner), site)[0], k**2 - (root / size) ** 2) for root in roots]
    truth = [Point(liner[site] / p.values, p.eigenvalue) for p in truth]
    within = np.abs(roots / size) ** 2 < reach
    mesh_error = np.abs(np.array([p.values for p in truth]) / exact - 1)[within].max(initial=0)
    chosen = exact[exact.real > 0][: rng.integers(1, 4)]
    re, im = box_round(chosen, rng.uniform(0.2, 0.5) * np.abs(chosen).min())
    search = {"region": {"impedance": {"re": re, "im": im}}}
    wanted = [p for p, held in zip(truth, within, strict=True) if held and is_inside(p, search)]
    label += f" mesh error={mesh_error:.0e} passive points in disc={sum(within & (exact.real > 0))}"
    return Case(label, problem, search, truth, wanted, floor=1e-11)


def newton_roots(function, guesses):
    """Distinct roots in the first quadrant and their conjugates, by increasing real part."""
    with np.errstate(all="ignore"):
        for _ in range(60):
            step = function(guesses) * 2e-6 / (function(guesses + 1e-6) - function(guesses - 1e-6))
            guesses = guesses - step / np.maximum(1, np.abs(step))
    roots = np.sort(guesses[(np.abs(step) < 1e-9) & (guesses.imag > 0.1) & (guesses.real > 0.1)])
    roots = roots[np.r_[True, np.abs(np.diff(roots)) > 1e-6]]
    return np.r_[roots, roots.conj()]


@family
def lined_duct(seed, rng):
    frequency, height = 10 ** rng.uniform(1, 4.3), 10 ** rng.uniform(-2.3, 0.7)
    roots = newton_roots(lambda x: np.sin(2 * x) + 2 * x, np.pi * (np.arange(6) + 0.7) + 1.5j)
    problem, label = bp.forms.lined_duct(frequency=frequency, height=height), f"f={frequency:.0f} h={height:.3g}"
    return duct_case(rng, label, problem, frequency, height, (4 * np.pi / height) ** 2, roots, -roots * np.tan(roots))


@family
def circular_duct(seed, rng):
    frequency, radius = 10 ** rng.uniform(1.5, 4), 10 ** rng.uniform(-1.5, 0.3)
    m = pick(seed, 0, 1, 2, 5, 10, 24, 50, 100)

    def wall(x):
        return x * scipy.special.jvp(m, x) / scipy.special.jv(m, x)

    limit = 4 * np.pi * (1 + m / 8)
    guesses = np.add.outer(np.arange(m + 1, 1.1 * limit + 3, 0.7), [1.5j, 3j]).ravel()
    roots = newton_roots(lambda x: wall(x) ** 2 + x**2 - m**2, guesses)
    roots = roots[np.abs(roots) < 1.1 * limit]
    problem = bp.forms.circular_duct(frequency=frequency, radius=radius, azimuthal_order=m)
    label = f"f={frequency:.0f} a={radius:.3g} m={m}"
    return duct_case(rng, label, problem, frequency, radius, (limit / radius) ** 2, roots, wall(roots))


@family
def flow_duct(seed, rng):
    """From the textbook estimate, which with flow lies far from the point of the lowest two modes."""
    mach, frequency, height = rng.uniform(-0.35, 0.4), rng.uniform(600, 3000), 0.0508
    k, root = 2 * np.pi * frequency / 340, 2.106196115245330 - 1.125364305800930j

    def impedance(beta, mach):
        alpha = np.sqrt((k - mach * beta) ** 2 - beta**2)
        return -408j * (k - mach * beta) ** 2 / (k * alpha * np.tan(alpha * height))

    beta, circle = np.sqrt(k**2 - (root / height) ** 2), np.exp(2j * np.pi * np.arange(16) / 16)
    for speed in np.r_[np.linspace(0, mach, 60), [mach] * 3]:  # Z(β) is stationary at the point
        for _ in range(3):
            _, slope, curvature = np.fft.fft(impedance(beta + 0.5 * circle, speed))[:3]
            beta -= 0.25 * slope / curvature
    truth = [Point(impedance(beta, mach), beta)]
    search = {"start": {"impedance": -408j * k * height / (root * np.tan(root)) / (1 + mach) ** 2}}
    problem = bp.forms.flow_duct(frequency=frequency, height=height, mach=mach, elements=16, degree=5)

    def is_a_point(point):
        around = impedance(point.eigenvalue + 0.1 * circle, mach)
        value, slope, curvature = np.fft.fft(around)[:3] / len(circle)
        return abs(value / point.parameters["impedance"] - 1) < 1e-5 and abs(slope) < 1e-2 * abs(curvature)

    return Case(f"M={mach:.2f} f={frequency:.0f}", problem, search, truth, truth, floor=1e-8, confirms=is_a_point)
