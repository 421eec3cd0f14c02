"""Sweeps of so many frequencies that they take a reduced basis and a rational fit."""

import laws
import numpy as np
import pytest
import sweeps
from mode_matching import plane_loss
from support.exact import DUCT_IMPEDANCES
from support.files import write
from support.models import WOOL

import branchpoint as bp
from branchpoint.liner.sections.chain import Chain

pytestmark = pytest.mark.filterwarnings("ignore::branchpoint.InputWarning")


@pytest.fixture
def solved(monkeypatch):
    """The order of the matrices, once for each row of values that is solved."""
    orders, solve = [], Chain.solve
    monkeypatch.setattr(
        Chain, "solve", lambda self, rows: (orders.extend([self.order] * len(rows)), solve(self, rows))[1]
    )
    return orders


def assert_within_its_error(found, expected, known_to=1e-6):
    misses = np.abs(found.transmission_loss_db - expected) / np.maximum(expected, 1)
    assert (misses <= found.discretisation_error + known_to).all() and found.discretisation_error.max() <= 1e-4


@pytest.mark.parametrize("unit", [1, 1e-2, 30])
def test_a_resonator_over_three_cut_ons_takes_few_and_small_solves(solved, unit):
    """The frequencies are in no order, one stands twice, and one is a cut-on frequency itself."""
    frequencies = (
        np.random.default_rng(0).permutation(np.r_[np.linspace(100, 4000, 900), 100, 1700 * (1 - 1e-9)]) / unit
    )
    wall = [{"kind": "resistive", "resistance": 150}, {"kind": "air", "thickness": 0.04 * unit}]
    duct = bp.forms.lined_duct(frequency=800, height=0.1 * unit, wall=wall, elements=1)
    found = bp.loss(duct, length=0.5 * unit, frequency=frequencies)
    impedances = 150 + laws.on_rigid(frequencies, laws.free(), 0.04 * unit)
    assert_within_its_error(found, plane_loss(frequencies, impedances, 0.1 * unit, 0.5 * unit, count=22), 3e-6)
    assert len(solved) < len(frequencies) and np.median(solved) <= 10
    reflections = [(np.abs(matrix[: len(matrix) // 2, 0]) ** 2).sum() for matrix in found.scattering]
    np.testing.assert_allclose(reflections, found.reflected, atol=1e-12)


def test_a_sweep_through_an_exceptional_point():
    """The wall is the paper's optimum at 200 Hz, where the modes are no basis. Beside it, mode matching holds."""
    frequencies = np.arange(100.0, 300.5, 0.5)
    duct = bp.forms.lined_duct(frequency=200, height=1.0, impedance=DUCT_IMPEDANCES[0], elements=1)
    found = bp.loss(duct, length=2.0, frequency=frequencies)
    beside = np.where(np.isin(frequencies, [200, 170]), frequencies * (1 + 1e-7), frequencies)
    expected = plane_loss(beside, DUCT_IMPEDANCES[0], 1.0, 2.0, count=40)
    is_clear = frequencies != 170  # a cut-on, where the loss has a square root
    misses = np.abs(found.transmission_loss_db / expected - 1)
    assert (misses <= found.discretisation_error + 2e-5)[is_clear].all() and np.isfinite(misses).all()


def test_a_narrow_dip_in_a_table_is_not_fitted_over(tmp_path):
    frequencies = np.arange(500.0, 1500)
    impedances = np.where(frequencies == 1011, 200, 800) + 0j
    text = "".join(f"{frequency} {each.real} 0\n" for frequency, each in zip(frequencies, impedances, strict=True))
    table = {"kind": "table", "file": write(tmp_path, text, "z.csv"), "convention": "exp(-iwt)", "normalised": False}
    duct = bp.forms.lined_duct(frequency=800, height=0.1, wall=[table], elements=1)
    found = bp.loss(duct, length=0.3, frequency=frequencies[300:700])
    expected = plane_loss(frequencies[300:700], impedances[300:700], 0.1, 0.3, count=30)
    np.testing.assert_allclose(found.transmission_loss_db, expected, rtol=2e-4)


@pytest.mark.slow
def test_a_reduced_basis_conserves_power_across_linings_of_three_depths(solved):
    segments = [{"length": 0.15, "lining": [{"kind": "air", "thickness": depth}]} for depth in (0.05, 0.03, 0.08)]
    duct = bp.forms.lined_duct(frequency=800, height=0.1, elements=1)
    found = bp.loss(duct, segments=segments, frequency=np.linspace(200, 2500, 60), accuracy=1e-2)
    for matrix in found.scattering:
        np.testing.assert_allclose(matrix.conj().T @ matrix, np.eye(len(matrix)), atol=1e-7)
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-8)
    assert min(solved) < 0.7 * max(solved)


@pytest.mark.slow
def test_a_large_loss_is_right_relative_to_itself():
    duct = bp.forms.lined_duct(frequency=800, height=0.02, lining=[WOOL], elements=1)
    frequencies = np.linspace(100, 3000, 300)
    found = bp.loss(duct, length=1.5, frequency=frequencies)
    few = bp.loss(duct, length=1.5, frequency=frequencies[7::20], accuracy=1e-5)
    assert few.transmission_loss_db.max() > 150
    np.testing.assert_allclose(found.transmission_loss_db[7::20], few.transmission_loss_db, rtol=1.1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_seeded_sweeps_against_a_solve_of_each_frequency(seed):
    assert sweeps.excess(seed, frequencies=120, accuracy=1e-3)[0] <= 1


@pytest.mark.slow
def test_a_loss_that_turns_round_between_meshes_keeps_a_true_estimate():
    """The error at a corner between two linings falls late, and has the other sign than that of the elements."""
    duct, keys = sweeps.seeded(10, frequencies=36)
    rough, fine = (bp.loss(duct, accuracy=accuracy, **keys) for accuracy in (1e-2, 1e-4))
    misses = np.abs(rough.transmission_loss_db - fine.transmission_loss_db) / np.maximum(fine.transmission_loss_db, 1)
    assert (misses <= rough.discretisation_error + fine.discretisation_error).all()
