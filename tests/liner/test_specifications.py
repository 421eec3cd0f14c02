"""Designs to a specification: targets, least lengths, constraints and percentiles of manufacture."""

import numpy as np
import pytest
from mode_matching import plane_loss
from scipy.optimize import brentq, differential_evolution, minimize_scalar
from scipy.stats import norm

import branchpoint as bp

pytestmark = pytest.mark.filterwarnings("ignore::branchpoint.InputWarning")

TONES = np.array([500.0, 900.0, 1400.0])
BOUNDS = {"screen_resistance": (50, 2000), "gap_thickness": (0.02, 0.2)}


def duct():
    wall = [
        {"name": "screen", "kind": "resistive", "resistance": 400},
        {"name": "gap", "kind": "air", "thickness": 0.08},
    ]
    return bp.forms.lined_duct(frequency=500, height=0.1, wall=wall, elements=1)


def oracle(resistance, depth, length, frequency=TONES):
    impedance = resistance + 408j / np.tan(2 * np.pi * frequency * depth / 340)
    return plane_loss(frequency, impedance, 0.1, length, count=16)


def greatest(score, bounds):
    return -differential_evolution(lambda x: -score(np.exp(x)), np.log(bounds), rng=0, tol=1e-4, popsize=12).fun


def values(design):
    return [design.parameters[key].real for key in design.parameters]


@pytest.mark.slow
def test_the_shortest_silencer_that_meets_a_target(tmp_path):
    target = np.array([12, 15, 8])
    bounds = {**BOUNDS, "length": (0.1, 2)}
    found = bp.design(duct(), bounds=bounds, frequency=TONES, target=target, minimise="length")

    def shortest(x):
        def margin(length):
            return (oracle(*x, length) - target).min()

        return -brentq(margin, 0.05, 2, xtol=1e-6) if margin(2) > 0 else -2 + margin(2)

    length = found.parameters["length"].real
    assert length == pytest.approx(-greatest(shortest, list(BOUNDS.values())), rel=2e-3)
    assert found.meets_target and not len(found.failing) and found.minimised == {"length": length}
    assert 0 <= (found.transmission_loss_db - target).min() < 0.02 and (oracle(*values(found)) > target - 1e-3).all()
    assert f"The target is met, with length = {length:.4g}." in str(found)
    found.save(tmp_path / "a.npz")
    assert bp.load(tmp_path / "a.npz").to_dict() == found.to_dict()
    lines = {line.get_label(): line.get_ydata() for line in bp.plots.loss(found).axes[0].lines}
    assert lines["target"].tolist() == target.tolist()


@pytest.mark.slow
def test_a_target_out_of_reach_gives_the_nearest_design_and_the_bands_that_fail(tmp_path):
    target = np.array([60, 0, 60])
    keys = {"frequency": TONES, "target": target, "minimise": "length"}
    found = bp.design(duct(), bounds={**BOUNDS, "length": (0.1, 0.4)}, **keys)
    nearest = greatest(lambda x: (oracle(*x, 0.4) - target).min(), list(BOUNDS.values()))
    assert (found.transmission_loss_db - target).min() > nearest - 0.01
    assert found.transmission_loss_db == pytest.approx(oracle(*values(found)), abs=0.1)
    assert found.meets_target is False and found.failing.tolist() == [500, 1400]
    (note,) = [note for note in found.notes if "not met" in note]
    assert "at 500 Hz" in note and "at 1400 Hz" in note and "900" not in note
    bp.plots.report(found, tmp_path / "a.html")
    assert "The target is not met. The nearest design" in (tmp_path / "a.html").read_text()


@pytest.mark.slow
def test_the_greatest_overall_loss_within_constraints():
    spectrum = np.array([90, 84, 80])
    constraints = ["gap_thickness + length/10 <= 0.1", "100 < screen_resistance ≤ 1e3"]
    keys = {"frequency": TONES, "spectrum": spectrum, "objective": "overall", "constraints": constraints}
    found = bp.design(duct(), bounds={**BOUNDS, "length": (0.1, 0.79)}, **keys)

    def overall(x):
        powers = 10 ** (spectrum / 10)
        return 10 * np.log10(powers.sum() / (powers @ 10 ** (-oracle(*x, 1 - 10 * x[1]) / 10)))

    resistance, depth, length = values(found)
    assert depth + length / 10 <= 0.1 and 100 < resistance <= 1000
    assert (
        found.objective_db
        == found.overall_db
        == pytest.approx(greatest(overall, [(100, 1e3), (0.021, 0.09)]), abs=5e-3)
    )


@pytest.mark.slow
def test_a_percentile_moves_the_design_off_a_narrow_peak():
    keys = {"bounds": {"screen_resistance": (20, 800)}, "length": 0.5, "frequency": 900}
    scatter = {"gap_thickness": 0.15}
    nominal, robust = (bp.design(duct(), **keys, scatter=scatter, percentile=each) for each in (None, 5))
    depths = 0.08 * (1 + 0.15 * norm.ppf((np.arange(400) + 0.5) / 400))

    def fifth(resistance):
        return np.percentile(oracle(resistance, depths, 0.5, 900.0), 5)

    best = minimize_scalar(lambda each: -fifth(each), bounds=(20, 800), method="bounded")
    of_sampling = 0.04 * oracle(best.x, depths, 0.5, 900.0).std()
    assert robust.objective_db == pytest.approx(-best.fun, abs=of_sampling) and robust.percentile == 5
    assert fifth(values(robust)[0]) > max(-best.fun - 0.05, fifth(values(nominal)[0]) + 0.5)
    assert robust.objective_db == robust.percentiles_db["5"][0] < robust.transmission_loss_db[0] < nominal.objective_db


@pytest.mark.slow
def test_a_target_holds_at_a_percentile():
    keys = {"frequency": 900, "target": 20, "minimise": "length", "scatter": {"screen_resistance": 0.1}}
    found = bp.design(duct(), bounds={"length": (0.1, 2)}, percentile=5, **keys)
    expected = brentq(lambda length: oracle(400 * 1.1645, 0.08, length, 900.0) - 20, 0.1, 2)
    assert found.meets_target and values(found) == pytest.approx([expected], rel=3e-3)


@pytest.mark.slow
def test_the_lengths_of_segments():
    """Each tone has a segment that is tuned to it, and no shorter pair meets both targets."""
    segments = [
        {
            "name": name,
            "length": 0.3,
            "wall": [{"kind": "resistive", "resistance": 150}, {"kind": "air", "thickness": 85 / tone}],
        }
        for name, tone in zip(("low", "high"), TONES, strict=False)
    ]
    model = bp.forms.lined_duct(frequency=500, height=0.1, elements=1)
    keys = {"frequency": TONES[:2], "target": [25, 25], "minimise": "length"}
    found = bp.design(model, segments=segments, bounds={"low_length": (0.02, 1), "high_length": (0.02, 1)}, **keys)
    lengths = np.array(values(found))
    assert found.meets_target and found.minimised["length"] == pytest.approx(lengths.sum())
    assert found.liner["low_air_thickness"] == 0.17 and found.liner["resistive_resistance"] == 150
    for share in np.linspace(0.1, 0.9, 9):
        shorter = [
            {**each, "length": 0.995 * lengths.sum() * part}
            for each, part in zip(segments, (share, 1 - share), strict=True)
        ]
        assert bp.loss(model, segments=shorter, frequency=TONES[:2], accuracy=1e-2).transmission_loss_db.min() < 25


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"objective": "overall"}, "needs a `spectrum`"),
        ({"minimise": "gap_thickness"}, "needs a `target`"),
        ({"target": [1, 2]}, "`target` has 2 values"),
        ({"target": 10, "minimise": "length"}, "does not vary it"),
        ({"target": 10, "minimise": "gap_thikness"}, "In minimise = 'gap_thikness': Unknown parameter"),
        ({"percentile": 5}, "needs a `scatter`"),
        ({"percentile": 0.05, "scatter": {"gap_thickness": 0.1}}, "from 1 to 99"),
        ({"constraints": ["gap_thickness = 0.05"]}, "not an inequality"),
        ({"constraints": ["gap_thickness == 0.05"]}, "not an inequality"),
        ({"constraints": ["gap_thikness <= 0.05"]}, "Did you mean 'gap_thickness'"),
        ({"constraints": ["length <= 0.1"]}, "varies none of its inputs"),
        ({"constraints": ["impedance <= 900"]}, "changes with the frequency"),
        ({"constraints": ["gap_thickness >= 0.5"]}, "No design within the bounds was found to keep"),
        ({"constraints": ["__import__('os').mkdir('run') < 1"]}, "cannot be read"),
        ({"constraints": ["open('run', 'w') < gap_thickness"]}, "cannot be read"),
    ],
)
def test_faulty_specifications(keys, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(bp.InputError, match=words):
        bp.design(duct(), bounds={"gap_thickness": (0.02, 0.2)}, length=0.5, **keys)
    assert not list(tmp_path.iterdir())
