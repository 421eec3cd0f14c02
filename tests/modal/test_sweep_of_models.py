"""Modes along a path, for forms and the built-in models, against their dispersion relations."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from scipy.optimize import brentq, newton
from support.commands import document_of, output_of
from support.files import EXAMPLES, example, write
from support.models import FOAM, interval

import branchpoint as bp
from branchpoint.problem.problem import definition_of

from dolfinx import fem, mesh

pytestmark = pytest.mark.slow

AIR = {"density": 1.2, "sound_speed": 340}


def continued(relation, start, values, steps=400):
    """The roots of relation(x, value) at each value, by many small steps of the secant method."""
    rows = [newton(relation, start, args=(values[0],), tol=1e-13, x1=start * (1 + 1e-7))]
    for first, last in zip(values, values[1:], strict=False):
        roots = rows[-1]
        for value in np.linspace(first, last, steps)[1:]:
            roots = np.array([newton(relation, x, args=(value,), tol=1e-12, x1=x + 1e-6) for x in roots])
        rows.append(roots)
    return np.array(rows)


def duct_relation(squared, frequency, impedance=400 + 300j, height=1.0):
    """α tan αh = −ikρc/Z, with α² = k² − β²."""
    k = 2 * np.pi * frequency / 340
    alpha = np.sqrt(k**2 - squared + 0j)
    return alpha * np.sin(alpha * height) + 1j * k * 408 / impedance * np.cos(alpha * height)


@pytest.fixture(scope="module")
def lined():
    return bp.forms.lined_duct(frequency=50, height=1.0, impedance=400 + 300j, elements=40, degree=6, air=AIR)


def test_five_modes_of_a_lined_duct_keep_their_labels(lined):
    frequencies = np.array([50, 200, 600, 1000.0])
    sweep = bp.sweep(lined, {"frequency": frequencies}, count=5)
    np.testing.assert_allclose(sweep.eigenvalues[0], bp.modes(lined, count=5).eigenvalues, rtol=1e-10)
    exact = continued(duct_relation, sweep.eigenvalues[0], frequencies)
    np.testing.assert_allclose(sweep.eigenvalues, exact, rtol=1e-9)
    assert np.abs(bp.modes(lined, {"frequency": 1000}, count=5).eigenvalues - exact[-1, 1]).min() > 1  # it has left
    around = [continued(duct_relation, exact[2], [600, 600 + step], 2)[1] for step in (-0.01, 0.01)]
    np.testing.assert_allclose(sweep.rates["frequency"][2], (around[1] - around[0]) / 0.02, rtol=1e-6)
    slowness = (np.sqrt(around[1]) - np.sqrt(around[0])).real / 0.02 / (2 * np.pi)
    np.testing.assert_allclose(sweep.group_velocity[2], 1 / slowness, rtol=1e-6)
    assert sweep.complete and not sweep.notes and sweep.backward_errors.max() < 1e-6


def test_each_vector_solves_the_problem_and_follows_the_last(lined):
    sweep = bp.sweep(lined, {"frequency": np.linspace(50, 150, 11)}, count=3)
    listed = bp.modes(lined, {"frequency": 150}, count=3)
    cosines = np.abs(np.vecdot(listed.vectors.T, sweep.vectors[-1].T)) / np.linalg.norm(listed.vectors, axis=0) ** 2
    np.testing.assert_allclose(cosines, 1, atol=1e-6)
    np.testing.assert_allclose(sweep.vectors[0], bp.modes(lined, count=3).vectors, atol=1e-6)
    assert np.abs(np.diff(list(sweep.vectors), axis=0)).max() < 0.1


def test_a_height_and_a_loop_round_the_ducts_best_impedance(lined):
    heights = np.array([1.0, 0.8, 0.5])
    sweep = bp.sweep(lined, {"height": heights}, at={"frequency": 400}, count=3)
    exact = continued(lambda x, height: duct_relation(x, 400, height=height), sweep.eigenvalues[0], heights)
    np.testing.assert_allclose(sweep.eigenvalues, exact, rtol=1e-9)
    loop = {"impedance": {"centre": 446 + 349j, "radius": 40, "count": 6}}
    sweep = bp.sweep(lined, loop, at={"frequency": 200}, count=3)
    assert sweep.permutation == [1, 0, 2]
    np.testing.assert_allclose(sweep.geometric_phase, [np.pi, np.pi, 0], atol=1e-5)


@pytest.mark.parametrize("accuracy", [1e-3, 1e-7])
def test_an_accuracy_is_met_and_its_errors_hold(accuracy):
    rough = bp.forms.lined_duct(frequency=50, height=1.0, impedance=400 + 300j, elements=3, degree=1, air=AIR)
    frequencies = np.array([50, 700, 1500.0])
    sweep = bp.sweep(rough, {"frequency": frequencies}, count=5, accuracy=accuracy)
    misses = np.abs(sweep.eigenvalues - continued(duct_relation, sweep.eigenvalues[0], frequencies))
    assert sweep.discretisation_error <= accuracy and (misses <= sweep.errors).all()


def test_a_resonator_without_loss_passes_its_pole():
    """The admittance i tan kd of a cavity passes through infinity, and each mode takes the place of another."""
    cavity = [{"name": "cavity", "kind": "air", "thickness": 0.2}]
    duct = bp.forms.lined_duct(frequency=100, height=0.3, wall=cavity, elements=12, degree=6, air=AIR)
    frequencies = np.array([300, 600.0])
    sweep = bp.sweep(duct, {"frequency": frequencies}, count=3)
    alphas = np.sqrt((2 * np.pi * frequencies[:, None] / 340) ** 2 - sweep.eigenvalues[:, 1:]).real
    k = 2 * np.pi * frequencies[:, None] / 340
    np.testing.assert_allclose(alphas * np.tan(0.3 * alphas) / (k * np.tan(0.2 * k)), -1, rtol=1e-7)
    np.testing.assert_array_equal(np.floor(alphas * 0.3 / np.pi), [[0, 1], [0, 1]])
    assert np.isnan(sweep.eigenvalues[1, 0]) and "mode 1 at frequency = 42" in sweep.notes[0]


def test_flow_modes_in_both_directions():
    duct = bp.forms.flow_duct(frequency=200, height=0.4, mach=0.3, impedance=800 + 200j, elements=12, degree=6, air=AIR)

    def relation(beta, frequency):
        k = 2 * np.pi * frequency / 340
        alpha = np.sqrt((k - 0.3 * beta) ** 2 - beta**2)
        return alpha * np.sin(0.4 * alpha) + 1j * (k - 0.3 * beta) ** 2 / k * 408 / (800 + 200j) * np.cos(0.4 * alpha)

    both = bp.modes(duct, count=2, direction="both")
    assert [each["direction"] for each in both.acoustics] == ["forward"] * 2 + ["backward"] * 2
    assert both.numbers == (1, 2, 1, 2) and (both.eigenvalues.imag * [1, 1, -1, -1] > 0).all()
    np.testing.assert_allclose(
        [each["attenuation_db_per_m"] for each in both.acoustics], 8.68589 * abs(both.eigenvalues.imag), rtol=1e-5
    )
    for direction, start in (("forward", both.eigenvalues[:2]), ("backward", both.eigenvalues[2:])):
        sweep = bp.sweep(duct, {"frequency": [200, 900]}, count=2, direction=direction)
        np.testing.assert_allclose(sweep.eigenvalues, continued(relation, start, [200, 900]), rtol=1e-8)
        np.testing.assert_allclose(sweep.wavenumbers, sweep.eigenvalues)
        assert (np.sign(sweep.group_velocity[1]) == (1 if direction == "forward" else -1)).all()


def test_cut_on_in_a_rigid_duct_with_flow_keeps_the_forward_wave():
    duct = bp.forms.flow_duct(frequency=100, height=0.4, mach=0.3, elements=12, degree=6, air=AIR)
    frequencies = np.array([100, 500, 1000.0])
    sweep = bp.sweep(duct, {"frequency": frequencies}, at={"admittance": 0}, count=3)
    k = 2 * np.pi * frequencies[:, None] / 340
    exact = (-0.3 * k + np.sqrt(k**2 - 0.91 * (np.arange(3) * np.pi / 0.4) ** 2 + 0j)) / 0.91
    np.testing.assert_allclose(sweep.eigenvalues, exact, rtol=1e-8)
    cut_ons = [each.parameters["frequency"].real for each in sweep.meetings if each.kind == "exceptional point"]
    np.testing.assert_allclose(cut_ons, np.sqrt(0.91) * 340 / 0.8 * np.array([1, 2]), rtol=1e-7)


def lamb(k, omega, is_symmetric=True):
    p, q = np.sqrt(omega**2 / 3.5 - k**2 + 0j), np.sqrt(omega**2 - k**2 + 0j)
    if is_symmetric:
        return (q**2 - k**2) ** 2 * np.sin(q / 2) / q * np.cos(p / 2) + 4 * k**2 * p * np.sin(p / 2) * np.cos(q / 2)
    return (q**2 - k**2) ** 2 * np.sin(p / 2) / p * np.cos(q / 2) + 4 * k**2 * q * np.sin(q / 2) * np.cos(p / 2)


def test_lamb_modes_with_a_backward_wave():
    plain = runpy.run_path(EXAMPLES / "lamb_plate.py")["problem"](MPI.COMM_WORLD)
    plate = bp.Problem(replace(definition_of(plain), spectrum=bp.Waveguide(wavenumber="omega")))
    omegas = np.array([5.0, 5.3, 5.6, 5.8])
    sweep = bp.sweep(plate, {"omega": omegas}, count=5)
    for column, start in enumerate(sweep.eigenvalues[0]):
        is_symmetric = abs(lamb(start, 5, True)) < abs(lamb(start, 5, False))
        path = [5, *(omegas + 0.01j), 5.8]  # with a trace of loss, which passes the zero-group-velocity point
        exact = continued(lambda k, omega, kind=is_symmetric: lamb(k, omega, kind), np.array([start]), path, 100)
        assert sweep.eigenvalues[-1, column] == pytest.approx(exact[-1, 0], rel=1e-7)
    assert (np.abs(sweep.eigenvalues[-1].imag) < 1e-8).all() and (sweep.group_velocity[-1] > 0).all()
    (backward,) = np.flatnonzero(sweep.eigenvalues[-1].real < 0)
    k = sweep.eigenvalues[-1, backward].real
    slope = -(lamb(k + 1e-6, 5.8) - lamb(k - 1e-6, 5.8)) / (lamb(k, 5.8 + 1e-6) - lamb(k, 5.8 - 1e-6))
    assert sweep.group_velocity[-1, backward] == pytest.approx(slope.real, rel=1e-5)
    (point,) = (each for each in sweep.meetings if backward in each.columns and each.kind == "exceptional point")
    assert abs(lamb(point.eigenvalue + 1e-4, point.parameters["omega"])) < 1e-5


def layered(contrast):
    """−(u′ + iθu)″ = λ n² u on a cell of length 1, with n = 1 in one half and `contrast` in the other."""
    domain, space, u, v, x = interval(16, 6)
    index = fem.Function(fem.functionspace(domain, ("DG", 0)))
    index.interpolate(lambda points: np.where(points[0] < 0.5, 1, contrast))
    theta = bp.parameter(domain, "theta")
    stiffness = (u.dx(0) + 1j * theta * u) * (ufl.conj(v.dx(0)) - 1j * theta * ufl.conj(v))
    form = (stiffness - bp.eigenvalue(domain) * index**2 * ufl.inner(u, v)) * ufl.dx
    return bp.from_form(form, ties=[bp.periodic(space, [1.0])])


def test_the_bands_of_a_layered_cell_through_their_closed_gaps():
    """With an index of 3, every fourth gap is closed, and the two bands there cross at θ = 0."""
    phases = np.linspace(-np.pi, np.pi, 9)
    sweep = bp.sweep(layered(3), {"theta": phases}, count=5)
    omega = np.sqrt(np.abs(sweep.eigenvalues.real))
    relation = np.cos(omega / 2) * np.cos(1.5 * omega) - 5 / 3 * np.sin(omega / 2) * np.sin(1.5 * omega)
    np.testing.assert_allclose(relation, np.outer(np.cos(phases), np.ones(5)), atol=1e-7)
    np.testing.assert_allclose(omega[4, 3:], 2 * np.pi, rtol=1e-8)
    np.testing.assert_allclose(sweep.rates["theta"][4, 3], -sweep.rates["theta"][4, 4], rtol=1e-5)
    assert abs(sweep.rates["theta"][4, 3]) > 1
    np.testing.assert_allclose(sweep.eigenvalues[-1, :3], sweep.eigenvalues[0, :3], rtol=1e-8)
    np.testing.assert_allclose(sweep.petermann, 1, rtol=1e-6)


def test_an_empty_square_lattice_round_its_zone():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3, mesh.CellType.quadrilateral)
    space = fem.functionspace(domain, ("Lagrange", 7))
    u, v = ufl.TrialFunction(space), ufl.conj(ufl.TestFunction(space))
    k = ufl.as_vector([bp.parameter(domain, "kx"), bp.parameter(domain, "ky")])
    form = (ufl.dot(ufl.grad(u) + 1j * k * u, ufl.grad(v) - 1j * k * v) - bp.eigenvalue(domain) * u * v) * ufl.dx
    lattice = bp.from_form(form, ties=[bp.periodic(space, [1, 0]), bp.periodic(space, [0, 1])])
    corners = np.pi * np.array([[0, 0], [1, 0], [1, 1], [0, 0]])
    path = np.column_stack([np.interp(np.linspace(0, 3, 13), range(4), each) for each in corners.T])
    sweep = bp.sweep(lattice, {"kx": path[:, 0], "ky": path[:, 1]}, count=5)
    waves = 2 * np.pi * (np.indices((5, 5)).reshape(2, -1).T - 2)
    exact = ((path[:, None] + waves) ** 2).sum(axis=2)
    assert sweep.complete and (np.abs(sweep.eigenvalues[..., None] - exact[:, None]).min(axis=2) < 1e-6).all()
    assert (np.abs(sweep.eigenvalues[:5, :, None] - exact[:5, None]).max(axis=0).min(axis=1) < 1e-6).all()


def test_the_built_in_cell_gives_frequencies_for_bloch_phases():
    sizes = {"period": 0.05, "air_height": 0.04, "porous_height": 0.02, "mesh_size": 0.02, "degree": 3}
    cell = bp.forms.bloch_cell(frequency=1000, foam=FOAM, porous_density=2.4, porous_bulk_modulus=1e5, air=AIR, **sizes)
    phases = np.linspace(0.5, 3, 4)
    sweep = bp.sweep(cell, {"bloch_phase": phases}, unknown="frequency", count=1, eigenvalues={"centre": 400})

    def relation(frequency, beta):
        air, foam = (np.sqrt((2 * np.pi * frequency) ** 2 / each - beta**2 + 0j) for each in (340**2, 1e5 / 2.4))
        return (air / 1.2 * np.tan(0.04 * air) + foam / 2.4 * np.tan(0.02 * foam)).real

    exact = [
        brentq(relation, 0.97 * near, 1.03 * near, (phase / 0.05,))
        for near, phase in zip(sweep.eigenvalues[:, 0].real, phases, strict=True)
    ]
    np.testing.assert_allclose(sweep.eigenvalues[:, 0], exact, rtol=1e-4)
    assert "the frequency" in str(sweep)


def test_a_coefficient_that_does_not_separate_and_a_long_path():
    """−u″ + a⁴x²u = λu has the eigenvalues (2n + 1) a². A well that moves keeps them."""
    domain, _, u, v, x = interval(120, 6, 24)
    a, centre = bp.parameter(domain, "a"), bp.parameter(domain, "centre")
    well = a**4 * (x - centre) ** 2 + 0.3 * ufl.exp(-((x - centre) ** 2)) * bp.parameter(domain, "bump")
    problem = bp.from_form((ufl.inner(u.dx(0), v.dx(0)) + (well - bp.eigenvalue(domain)) * ufl.inner(u, v)) * ufl.dx)
    strengths = np.array([1, 2, 3.0])
    sweep = bp.sweep(problem, {"a": strengths, "centre": [10, 11, 12]}, at={"bump": 0}, count=4)
    np.testing.assert_allclose(sweep.eigenvalues, np.outer(strengths**2, [1, 3, 5, 7]), rtol=1e-7)
    sweep = bp.sweep(problem, {"centre": [11, 12, 13]}, at={"a": 1, "bump": 1}, count=2)
    np.testing.assert_allclose(sweep.eigenvalues, sweep.eigenvalues[[0, 0, 0]], rtol=1e-8)
    assert np.abs(sweep.rates["centre"]).max() < 1e-6


def test_a_time_limit_leaves_the_rest_as_nan(lined):
    sweep = bp.sweep(lined, {"frequency": np.linspace(50, 1000, 10_000)}, count=5, time_limit=0.5)
    assert not sweep.complete and np.isnan(sweep.eigenvalues[-1]).all() and "time limit" in sweep.notes[-1]


def test_the_command_on_one_two_and_three_ranks(tmp_path):
    case = write(tmp_path, example("dispersion", "count = 96", "count = 6"))
    serial, *others = (document_of("sweep", case, ranks=ranks) for ranks in (1, 2, 3))
    for document in others:
        np.testing.assert_allclose(document["eigenvalues"], serial["eigenvalues"], rtol=1e-8)
        np.testing.assert_allclose(document["petermann"], serial["petermann"], rtol=1e-5)
    saved = tmp_path / "sweep.npz"
    printed = output_of("branchpoint", "sweep", case, "--out", saved, "--csv", tmp_path / "sweep.csv", ranks=2)
    sweep = bp.load(saved)
    assert str(sweep) == printed.rstrip() and sweep.vectors[5].shape == (161, 5)
    table = np.genfromtxt(tmp_path / "sweep.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["eigenvalue_im"].reshape(6, 5), sweep.eigenvalues.imag)
    assert output_of("branchpoint", "plot", saved).split()[0].endswith("dispersion.png")
    assert "follows 5 modes over 6 values" in (tmp_path / output_of("branchpoint", "report", saved).strip()).read_text()


@pytest.mark.parametrize(("command", "rows"), [("sweep", 2 * 3 * 5), ("modes", 2 * 10)])
def test_a_study_runs_them_and_has_a_report(tmp_path, command, rows):
    text = example("dispersion", "count = 96", "count = 3") + f'[study]\nrun = "{command}"\ngrid.height = [0.9, 1.0]\n'
    done = bp.study(write(tmp_path, text))
    assert (done.failed, len(done.rows)) == (0, rows) and done.rows[0]["mode"] == 1
    assert bp.study(write(tmp_path, text)).computed == 0
    bp.plots.report(done, tmp_path / "study.html")
    assert "data:image" in (tmp_path / "study.html").read_text()


def test_the_numbers_of_a_sweep_table_may_stand_in_quotes(tmp_path):
    model = '[model]\nkind = "lined-duct"\nfrequency = 50\nheight = 1\nimpedance = "400+300j"\nelements = 10\n'
    (tmp_path / "a.toml").write_text(f'{model}[sweep]\nfrequency = ["50", "60"]\nModes = ["2"]\ntime_limit = "99"')
    duct = bp.forms.lined_duct(frequency=60, height=1, impedance=400 + 300j, elements=10)
    assert bp.run_case(tmp_path / "a.toml").eigenvalues[1] == pytest.approx(bp.modes(duct, count=2).eigenvalues[1:])
