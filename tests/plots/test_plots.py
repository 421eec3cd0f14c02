"""Pictures."""

import numpy as np
import pytest
from matplotlib.text import Text
from support.commands import output_of, run
from support.files import EXAMPLES
from support.models import WOOL, reference_cell

import branchpoint as bp
from branchpoint.plots.gallery import possible_pictures
from branchpoint.plots.riemann import surface

KINDS = "attenuation convergence loci mode-shape puiseux-error region roots sheets tracked".split()  # noqa: SIM905


@pytest.fixture(scope="module")
def result():
    return bp.run_case(EXAMPLES / "lined-duct.toml")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("matrices", "loci puiseux-error region sheets"),
        ("triple-point", "attenuation loci mode-shape puiseux-error sheets"),
    ],
)
def test_what_a_result_allows(name, kinds):
    assert list(possible_pictures(bp.run_case(EXAMPLES / f"{name}.toml"), KINDS)) == kinds.split()


@pytest.mark.slow
def test_the_command_draws_what_a_result_allows(tmp_path, result):
    result.save(tmp_path / "a.npz")
    output_of("branchpoint", "plot", tmp_path / "a.npz")
    drawn = sorted(path.stem for path in (tmp_path / "a-plots").iterdir())
    assert drawn == [kind for kind in KINDS if kind not in ("region", "tracked")]
    assert run("branchpoint", "plot", tmp_path / "a.npz", "--kind", "sheets").returncode == 2


def words_in(picture):
    return " ".join(text.get_text() for text in picture.findobj(Text))


@pytest.mark.slow
def test_a_tracked_points_pictures_give_its_frequency(duct):
    result = bp.track(duct, {"impedance": 500 + 400j}, over={"frequency": [200, 250]})
    pictures = possible_pictures(result, KINDS, 1)
    assert list(pictures) == ["attenuation", "loci", "mode-shape", "puiseux-error", "sheets", "tracked"]
    assert all("frequency = 250 Hz" in words_in(each) for kind, each in pictures.items() if kind != "tracked")


def test_the_star_lies_above_the_roots(result):
    lines = sorted(bp.plots.roots(result).axes[0].lines, key=lambda line: line.zorder)
    assert lines[-1].get_marker() == "*" and lines[-1].get_markersize() > 2 * max(
        line.get_markersize() for line in lines if line.get_marker() == "o"
    )


def test_sheets_are_continuous_and_are_the_eigenvalues(result, linear_duct):
    values, eigenvalues = surface(result.exceptional_points[0])
    assert np.abs(np.diff(eigenvalues[-1])).max() < 0.1 * np.ptp(eigenvalues[-1].real)
    assert eigenvalues[-1, 0] == pytest.approx(eigenvalues[-1, -1]) and values[5, 3] == pytest.approx(values[5, 51])
    direct = bp.modes(linear_duct, {"impedance": values[5, 3]}, count=2).eigenvalues
    np.testing.assert_allclose(np.sort(eigenvalues[5, [3, 51]]), np.sort(direct), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("re", [None, (75, 613)])
def test_the_attenuation_maps_scale_reaches_the_optimum(result, duct, re):
    found = bp.locate(duct, region={"impedance": {"re": re, "im": (5, 487)}}) if re else result
    axes, bar = bp.plots.attenuation(found, resolution=9).axes
    best = found.exceptional_points[0].acoustics["attenuation_db_per_m"]
    assert axes.collections[0].zmax == pytest.approx(best, rel=1e-2) and best <= bar.get_ylim()[1] < 1.1 * best
    assert axes.get_xlabel() == "Re impedance (Pa·s/m)" and "dB/m" in bar.get_ylabel()
    assert [line.get_label() for line in axes.lines] == ["point 1: 6.207 dB/m", *["point of other modes"] * bool(re)]


def test_two_real_parameters_are_the_axes_of_their_map():
    result = bp.locate(
        bp.forms.lined_duct(frequency=200, height=1.0, elements=30, wall="R + 1j*X"),
        bounds={"R": (350, 600), "X": (250, 500)},
        modes=2,
    )
    axes, _ = bp.plots.attenuation(result, resolution=9).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("R", "X") and axes.collections[0].zmax == pytest.approx(
        6.207, rel=1e-2
    )
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[445.8037, 357.2113]], rtol=1e-5)


def test_a_mode_is_drawn_at_the_dimensions_of_its_point(tmp_path):
    duct = bp.forms.lined_duct(frequency=885, height=0.1, lining=[WOOL], elements=20)
    bp.track(duct.with_values({"height": 0.11}), {"wool_resistivity": 5500}, over={"wool_thickness": [0.1, 0.12]}).save(
        tmp_path / "a.npz"
    )
    (axes,) = bp.plots.mode_shape(bp.load(tmp_path / "a.npz"), 1).axes
    np.testing.assert_allclose(axes.lines[0].get_xdata()[[0, -1]], [-0.12, 0.11])
    np.testing.assert_allclose(axes.patches[0].get_bbox().intervalx, [-0.12, 0], atol=1e-12)


def test_a_lining_is_shaded():
    duct = bp.forms.lined_duct(frequency=885, height=0.1, lining=[WOOL])
    (shade,) = bp.plots.mode_shape(bp.locate(duct, {"wool_resistivity": 5500}, pair=(1, 2))).axes[0].patches
    assert (shade.get_label(), shade.get_x(), shade.get_width()) == ("lining", pytest.approx(-0.1), pytest.approx(0.1))


@pytest.mark.slow
@pytest.mark.parametrize("direction", [(1, 0), (0, -1)])
def test_the_cells_mode_runs_over_several_periods_with_its_regions_named(direction):
    result = bp.locate(reference_cell(0.004, direction=direction), {"porous_density": 1 + 0.1j})
    picture, period = bp.plots.mode_shape(result), 0.024
    row, close_up = picture.axes[:2]
    count = round(np.ptp(row.get_xlim()) / period)
    assert count >= 5 and {text.get_text() for text in close_up.texts} == {"air", "foam"}
    assert "rigid cup" in words_in(picture) and row.get_xlabel() == ("x (m)" if direction[0] else "y (m)")

    values = row.images[0].get_array()
    solid = period * 0.16 * np.ma.getmaskarray(values).mean()
    assert solid == pytest.approx(0.0215 * 0.015 - 0.0195 * 0.014, rel=0.2)
    # Inside the cups, whose pressure is nearly uniform, Bloch's factor leads from each period to the next.
    middles = ((np.arange(count) + 0.5) / count * values.shape[1]).astype(int)
    real = values[int(0.013 / 0.16 * len(values)), middles].filled(np.nan)
    assert np.ptp(real) > 0.3
    factor = np.exp(1j * sum(direction) * period * result.exceptional_points[0].eigenvalue)
    np.testing.assert_allclose(real[2:], 2 * factor.real * real[1:-1] - abs(factor) ** 2 * real[:-2], atol=0.05)
