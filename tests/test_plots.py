"""Pictures, and the report in a real browser."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from support import EXAMPLES, output_of, reference_cell, run

import branchpoint as bp
from branchpoint.plots.riemann import surface

HOSTILE = "</pre></script><img src=x onerror=\"document.title='run'\">"


@pytest.fixture(scope="module")
def result():
    return bp.run_case(EXAMPLES / "lined-duct.toml")


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("lined-duct", "attenuation convergence loci mode-shape puiseux-error roots sheets"),
        ("matrices", "loci puiseux-error region sheets"),
        ("duct-tracking", "attenuation loci mode-shape puiseux-error sheets tracked"),
        ("triple-point", "attenuation loci mode-shape puiseux-error sheets"),
    ],
)
def test_plot_draws_what_a_result_allows(tmp_path, name, kinds):
    bp.run_case(EXAMPLES / f"{name}.toml").save(tmp_path / "a.npz")
    output_of("branchpoint", "plot", tmp_path / "a.npz")
    assert sorted(path.stem for path in (tmp_path / "a-plots").iterdir()) == kinds.split()
    assert run("branchpoint", "plot", tmp_path / "a.npz", "--kind", "sheets").returncode == 2


def test_sheets_are_continuous_and_are_the_eigenvalues(result, linear_duct):
    values, eigenvalues = surface(result.exceptional_points[0])
    assert np.abs(np.diff(eigenvalues[-1])).max() < 0.1 * np.ptp(eigenvalues[-1].real)
    assert eigenvalues[-1, 0] == pytest.approx(eigenvalues[-1, -1]) and values[5, 3] == pytest.approx(values[5, 51])
    direct = bp.modes(linear_duct, {"impedance": values[5, 3]}, count=2).eigenvalues
    np.testing.assert_allclose(np.sort(eigenvalues[5, [3, 51]]), np.sort(direct), rtol=1e-3)


def test_the_attenuation_map_peaks_at_the_point_and_has_units(result):
    axes, bar = bp.plots.attenuation(result).axes
    assert axes.collections[0].zmax == pytest.approx(
        result.exceptional_points[0].acoustics["attenuation_db_per_m"], rel=1e-2
    )
    assert axes.get_xlabel() == "Re impedance (Pa·s/m)" and "dB/m" in bar.get_ylabel()


def test_the_cut_through_the_cell_has_the_area_of_its_fluid():
    picture = bp.plots.mode_shape(bp.locate(reference_cell(0.003), {"porous_density": 1 + 0.1j}))
    corners = np.array([path.vertices[:3] for path in picture.axes[0].collections[0].get_paths()])
    area = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2
    assert 0.024 * 0.16 - area == pytest.approx(0.0215 * 0.015 - 0.0195 * 0.014, rel=0.1)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium on the PATH")
def test_the_report_is_self_contained_rotates_and_keeps_text_as_text(result, tmp_path):
    replace(result, inputs={"note": HOSTILE}, notes=[HOSTILE]).save(tmp_path / "a&<b>.npz")
    output_of("branchpoint", "report", tmp_path / "a&<b>.npz")
    flags = [
        "--enable-unsafe-swiftshader",
        "--use-angle=swiftshader",
        "--disable-background-networking",
        "--disable-component-update",
    ]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page, requests, errors = browser.new_page(viewport={"width": 1200, "height": 1300}), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto((tmp_path / "a&<b>.html").as_uri())
        page.wait_for_selector("#sheets-1 canvas")
        camera = "document.getElementById('sheets-1')._fullLayout.scene._scene.getCamera().eye.x"
        before, frame = page.evaluate(camera), page.locator("#sheets-1").bounding_box()
        page.mouse.move(frame["x"] + 250, frame["y"] + 250)
        page.mouse.down()
        page.mouse.move(frame["x"] + 400, frame["y"] + 280, steps=5)
        page.mouse.up()
        page.wait_for_function(f"Math.abs({camera} - {before}) > 0.1")
        assert (
            page.title() == "a&<b>" and HOSTILE in page.inner_text("body") and "445.80374" in page.inner_text("table")
        )
        assert (
            page.evaluate("[...document.querySelectorAll('img[alt]')].filter(image => image.naturalWidth).length") == 6
        )
        assert not errors and [url for url in requests if not url.startswith(("data:", "blob:"))] == [page.url]
        page.screenshot(path=tmp_path / "report.png", full_page=True)
        browser.close()
