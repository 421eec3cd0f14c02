"""The reports as a reader uses them: on a phone, by keyboard, and for results that are not the usual ones."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from support.browser import CLIPPED, assert_reads_well, tab_to
from support.models import WOOL, pencil, region

import branchpoint as bp
from branchpoint.plots.page.liner import loss_page
from branchpoint.plots.page.search import search_page

pytestmark = pytest.mark.slow
SHEET = {"kind": "resistive", "resistance": 400}


@pytest.fixture
def on_a_phone(opened, tmp_path):
    def show(result):
        bp.plots.report(result, tmp_path / "a.html")
        page = opened(tmp_path / "a.html")
        page.set_viewport_size({"width": 400, "height": 800})
        page.evaluate("new Promise(requestAnimationFrame)")
        assert not page.evaluate(CLIPPED)
        return page

    return show


@pytest.fixture(scope="module")
def six_points(duct):
    return bp.locate(duct, region={"impedance": {"re": (75, 600), "im": (5, 500)}}, eigenvalues={"radius": 350})


def title_shown(page):
    return page.locator(".panel:visible h2").inner_text()


def test_a_complete_list_names_its_duct_its_box_and_its_disc(on_a_phone, six_points):
    page = on_a_phone(six_points)
    assert page.inner_text(".setting") == "Lined duct: frequency 200 Hz, height 1 m."
    scope = page.inner_text(".scope")
    assert "Re impedance from 75 to 600 and Im impedance from 5 to 500 Pa·s/m" in scope and "within 350 1/m²" in scope

    tab_to(page, "a[href='#point-2']").press("Enter")
    assert title_shown(page) == "Point 2"
    tab_to(page, "a[rel=next]")
    place = page.evaluate("scrollY")
    for number in (3, 4, 5, 6):
        page.keyboard.press("Enter")
        assert title_shown(page) == f"Point {number}" and abs(page.evaluate("scrollY") - place) < 2
    assert page.locator(":focus").get_attribute("rel") == "prev"
    scene = tab_to(page, "canvas")
    before = scene.evaluate("each => each.toDataURL()")
    page.keyboard.press("ArrowLeft")
    assert scene.evaluate("each => each.toDataURL()") != before

    (cell := page.locator(".chooser tbody td").nth(1)).scroll_into_view_if_needed()
    place = page.evaluate("scrollY")
    cell.dblclick(position={"x": 12, "y": 12})
    assert page.evaluate("getSelection().toString()").startswith("445") and page.evaluate("scrollY") == place
    page.locator("canvas").first.hover()
    place = page.evaluate("scrollY")
    page.mouse.wheel(0, 100)
    page.wait_for_function(f"scrollY > {place}")


def test_a_disc_that_the_search_chose_is_named_too(duct):
    page = search_page(bp.locate(duct, region={"impedance": {"re": (400, 500), "im": (300, 400)}}))
    assert f"within {(4 * np.pi) ** 2:.4g} of {(2 * np.pi * 200 / 340) ** 2:.4g}" in page.scope


def test_the_numbers_on_a_map_do_not_cover_each_other(six_points):
    matrices = np.random.default_rng(0).standard_normal((2, 6, 6))
    crowded = bp.locate(pencil(*matrices, "nu"), region={"nu": {"re": (-4, 4), "im": (-4, 4)}})
    for figure in (bp.plots.region(six_points), bp.plots.attenuation(six_points, 0, 5), bp.plots.region(crowded)):
        FigureCanvasAgg(figure).draw()
        boxes = [Text.get_window_extent(each) for each in figure.axes[0].texts]
        assert len(boxes) >= 5 and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_an_incomplete_region(on_a_phone):
    page = on_a_phone(
        bp.locate(pencil([[0, 1], [0, 0]], [[0, 0], [1, 0]], "1/nu - 2"), **region((-1, 1), (-1, 1), 0, 1))
    )
    assert "NOT" in page.inner_text(".doubts") and page.locator(".doubts").bounding_box()["y"] < 400
    assert "Re nu from -1 to 1" in page.inner_text(".scope")


def test_no_point(on_a_phone):
    page = on_a_phone(bp.locate(pencil(np.diag([1, 5]), np.eye(2)), **region((0, 1), (0, 1), 0, 9)))
    assert "no exceptional point" in page.inner_text(".answer") and "within 9 of 0" in page.inner_text(".scope")


def test_bands_with_scatter(on_a_phone):
    duct = bp.forms.lined_duct(frequency=500, height=0.1, lining=[WOOL | {"name": "wool"}])
    keys = {"frequency": [250, 1000], "bands": "octave", "scatter": {"wool_resistivity": 0.1}, "accuracy": 1e-2}
    page = on_a_phone(bp.loss(duct, length=0.5, **keys))
    assert page.inner_text(".setting") == "Lined duct: height 0.1 m."
    assert "95 %" in page.locator("table").first.inner_text() and "white line" in page.inner_text("body")
    assert_reads_well(page, "transmission loss")


def test_a_table_of_200_rows_scrolls_by_keyboard(on_a_phone):
    duct = bp.forms.lined_duct(frequency=500, height=0.1, impedance=800 + 400j)
    curve = bp.loss(duct, length=0.3, frequency=np.linspace(100, 1500, 200))
    page = on_a_phone(curve)
    assert page.locator("tbody tr").count() == 200 and "white line" not in page.inner_text("body")
    tab_to(page, ".frame.long").press("End")
    page.wait_for_function("document.activeElement.scrollTop > 3000")


def test_a_design_has_one_meaning_for_each_label():
    duct = bp.forms.lined_duct(frequency=800, height=0.1, wall=[SHEET, {"kind": "air", "thickness": 0.05}])
    bounds = {"resistive_resistance": (50, 900), "air_thickness": (0.02, 0.1)}
    best = bp.design(duct, bounds=bounds, length=0.3, frequency=[700, 900])
    labels = [{line.get_label() for line in draw(best).axes[0].lines} for draw in (bp.plots.loss, bp.plots.impedance)]
    assert any("exceptional point at" in each for each in labels[0]) and labels[1] == {
        "this liner",
        "optimal impedance",
    }
    assert "dashed" in loss_page(best).lead.caption
    assert "dashed" not in loss_page(replace(best, exceptional_point=None)).lead.caption


def test_a_study_of_walls_with_a_failed_case_sorts_by_keyboard(on_a_phone, tmp_path):
    def case(comm, wall):
        return bp.loss(bp.forms.lined_duct(frequency=500, height=0.1, wall=wall, comm=comm), length=0.3)

    walls = [[SHEET, {"kind": "air", "thickness": depth}] for depth in (0.05, 0.15, -1, 0.01)]
    done = bp.study(case, cases=[{"wall": wall} for wall in walls], output=tmp_path / "walls")
    page = on_a_phone(done)
    text = page.inner_text("body")
    assert "1 case failed" in page.inner_text(".doubts") and "{" not in text and "case 2 is the best" in text
    assert "wall 2: resistive (resistance = 400), then air (thickness = 0.15)." in text

    def order():
        return [int(each) for each in page.locator("tbody tr td:first-child").all_text_contents()]

    tab_to(page, ".sorting select")
    page.keyboard.type("loss")
    assert order() == [4, 1, 2, 3]
    tab_to(page, ".sorting input").press("Space")
    assert order() == [2, 1, 4, 3]
