"""The report: its words, a study's curves, and the page in a real browser."""

import base64
import html
import re
from dataclasses import replace

import numpy as np
import pytest
from support import exact
from support.browser import assert_reads_well
from support.commands import output_of, run
from support.files import EXAMPLES, ROOT
from support.models import WOOL, pencil, region

import branchpoint as bp
from branchpoint.plots.page.inputs import input_facts
from branchpoint.plots.page.search import search_page
from branchpoint.plots.page.study import study_page
from branchpoint.plots.riemann import surface
from branchpoint.plots.studied import study_figures
from branchpoint.results.study import read_study

HOSTILE = "</pre></script><img src=x onerror=\"document.title='run'\"> {{ 7*7 }} $\\frac$"


def text_of(path):
    return html.unescape(re.sub(r"<(script|style).*?</\1>|<[^>]*>", "", path.read_text(), flags=re.DOTALL))


@pytest.mark.slow
def test_a_track_shows_its_curve_and_then_one_point_at_a_time(opened, duct, tmp_path):
    result = bp.track(duct, {"impedance": 500 + 400j}, over={"frequency": [200, 250]})
    replace(result, model=None, inputs={**result.inputs, HOSTILE: HOSTILE}, notes=[HOSTILE]).save(
        tmp_path / "a&<b>.npz"
    )
    output_of("branchpoint", "report", tmp_path / "a&<b>.npz")
    page = opened(tmp_path / "a&<b>.html")
    assert page.title() == "a&<b>" and page.inner_text("body").count(HOSTILE) == 3
    assert "from 200 to 250 Hz" in page.inner_text(".answer") and "445.80374" in page.inner_text("table")
    assert page.locator(".panel:visible h2").all_inner_texts() == ["Point 1 at frequency = 200 Hz"]

    assert "optimal impedance" in page.inner_text(".remarks") and "For another frequency" in page.inner_text(".remarks")
    assert page.inner_text(".setting") == "Lined duct: height 1 m."
    page.locator("tbody tr").nth(1).locator("td").nth(2).click()
    page.wait_for_selector("#point-2 canvas")
    assert page.locator(".panel:visible h2").all_inner_texts() == ["Point 2 at frequency = 250 Hz"]
    values, eigenvalues = surface(result.exceptional_points[1])
    real, imaginary = np.array(page.evaluate("[...document.querySelectorAll('.scene')].map(each => each.nodes)"))
    np.testing.assert_allclose(real[..., 2] + 1j * imaginary[..., 2], eigenvalues)
    np.testing.assert_allclose(real[..., :2] @ [1, 1j], values)

    (scene := page.locator(".scene").first).scroll_into_view_if_needed()
    camera = "document.querySelector('.scene').view.azimuth"
    before, frame, picture = page.evaluate(camera), scene.bounding_box(), scene.evaluate("each => each.toDataURL()")
    page.mouse.move(frame["x"] + 250, frame["y"] + 200)
    page.mouse.down()
    page.mouse.move(frame["x"] + 400, frame["y"] + 230, steps=2)
    page.mouse.up()
    page.wait_for_function(f"Math.abs({camera} - {before}) > 0.1")
    assert scene.evaluate("each => each.toDataURL()") != picture
    page.click("#sheets button")
    assert scene.evaluate("each => each.toDataURL()") == picture
    scene.press("ArrowRight")
    assert page.evaluate(camera) > before
    scene.press("Home")
    assert page.evaluate(camera) == before
    page.click(".panel:visible a[rel=prev]")
    page.wait_for_selector("#point-1 canvas")
    assert_reads_well(page, "verified point")


@pytest.mark.slow
def test_a_design_opens_with_its_dimensions_and_its_loss(opened, tmp_path):
    design = bp.load(ROOT / "tests/data/format-2-design.npz")
    bp.plots.report(design, tmp_path / "a.html")
    page = opened(tmp_path / "a.html")
    assert f"{design.objective_db:.2f} dB" in page.inner_text(".answer") and "180.6+435.2j Pa·s/m" in page.inner_text(
        ".headline"
    )
    assert_reads_well(page, "transmission loss")


@pytest.mark.slow
def test_a_region_opens_with_its_map_and_says_what_its_words_mean():
    result = bp.locate(pencil([[0, 1], [0, 0]], [[0, 0], [1, 0]], "1/nu - 2"), **region((-1, 1), (-1, 1), 0, 1))
    page = search_page(result)
    terms = dict(page.terms)
    assert "Where the search looked" in page.lead.caption and dict(page.facts)["nu"] == "0.5"
    assert result.complete is False and "complete" not in page.answer and "NOT" in page.caveats[0]
    assert (
        "may be missing" in terms["complete"]
        and "Every point" in terms["verified"]
        and "no mesh" in terms["mesh error"]
    )
    assert f"{result.exceptional_points[0].error:.0e}" in terms["error"]


@pytest.mark.slow
def test_a_page_of_many_points_weighs_under_two_megabytes(tmp_path):
    matrices = np.random.default_rng(0).standard_normal((2, 6, 6))
    result = bp.locate(pencil(*matrices, "nu"), region={"nu": {"re": (-4, 4), "im": (-4, 4)}})
    bp.plots.report(result, tmp_path / "a.html")
    assert len(result.exceptional_points) > 20 and (tmp_path / "a.html").stat().st_size < 2e6


@pytest.mark.slow
def test_results_of_the_first_release_and_empty_ones_have_reports(tmp_path):
    bp.plots.report(ROOT / "tests/data/format-1-region.npz", tmp_path / "old.html")
    bp.plots.report(bp.locate(pencil(np.diag([1, 5]), np.eye(2)), **region((0, 1), (0, 1), 0, 9)), tmp_path / "no.html")
    assert "complete" in text_of(tmp_path / "old.html") and "no exceptional point" in text_of(tmp_path / "no.html")
    bp.plots.report(ROOT / "tests/data/format-1-studies/study-results", tmp_path / "study.html")
    assert "The study found" in text_of(tmp_path / "study.html")


def test_inputs_have_their_units_and_complex_numbers_are_no_intervals(duct):
    result = bp.locate(duct.with_values({"frequency": 210}), {"impedance": 500 + 400j}, pair=(1, 2))
    facts = dict(input_facts(result.inputs, {}))
    assert facts["search.start.impedance"] == "500+400j Pa·s/m" and facts["search.pair"] == "1, 2"
    assert facts["model.parameters.frequency"] == "210 Hz" and facts["model.height"] == "1 m"
    own = {"model": {"kind": "matrices"}, "search": {"bounds": {"height": [1, 2]}}}
    assert dict(input_facts(own, {}))["search.bounds.height"] == "1 to 2"


def lines_of(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines}


@pytest.mark.slow
def test_a_study_has_curves_over_its_grid(opened, tmp_path):
    def case(comm, frequency, height):
        duct = bp.forms.lined_duct(frequency=frequency, height=height, elements=20, degree=4, comm=comm)
        return bp.locate(duct, {"impedance": (2.5 + 2j) * frequency * height}, pair=(1, 2))

    done = bp.study(case, grid={"height": [1, 0.5], "frequency": [300, 100, -1, 200]}, output=tmp_path / "a.b")
    (first, _), (second, _) = study_figures(read_study(tmp_path / "a.b"), {"frequency": "Hz", "height": "m"})
    for height in (1, 0.5):  # the best impedance is proportional to both
        expected = [[-1, np.nan], *([f, exact.DUCT_IMPEDANCES[0].imag * f / 200 * height] for f in (100, 200, 300))]
        np.testing.assert_allclose(lines_of(first.axes[1])[f"height = {height} m"], expected, rtol=1e-6)
    assert (first.axes[-1].get_xlabel(), second.axes[-1].get_xlabel()) == ("frequency (Hz)", "height (m)")

    assert output_of("branchpoint", "report", tmp_path / "a.b", ranks=2).strip() == str(tmp_path / "a.b/report.html")
    page = opened(tmp_path / "a.b/report.html")
    assert "6 exceptional points" in page.inner_text(".answer") and "2 cases failed" in page.inner_text(".doubts")
    assert page.locator("tbody tr").count() == done.cases
    # The attenuation at the point grows as the duct narrows, and as the frequency falls.
    assert re.search(r"case 6: [\d.]+ dB/m at 100 Hz, 0.5 m", page.inner_text(".headline"))
    assert_reads_well(page, "Each marker is a case")


def test_a_study_of_convergence_shows_no_digit_that_its_meshes_refute(tmp_path):
    def case(comm, elements):
        duct = bp.forms.lined_duct(frequency=200, height=1.0, elements=elements, degree=1, comm=comm)
        return bp.locate(duct, {"impedance": 500 + 400j}, pair=(1, 2))

    bp.study(case, grid={"elements": [10, 20, 40]}, convergence="elements", output=tmp_path)
    page = study_page(read_study(tmp_path))
    columns = {column.title: column.cells for column in page.sections[-1].tables[0].columns}
    assert columns["dB/m"] == ["6.2", "6.21", "6.21"] and "mesh error" in columns
    assert [remark for remark in page.remarks if "slowest to decay" not in remark] == []


def test_a_study_is_unsure_of_its_best_case_where_a_slower_mode_may_remain(tmp_path):
    def case(comm, height):
        duct = bp.forms.lined_duct(frequency=200, height=height, elements=10, comm=comm)
        result = bp.locate(duct, {"impedance": (500 + 400j) * height}, pair=(1, 2))
        point = result.exceptional_points[0]
        known = {key: value for key, value in point.acoustics.items() if height == 1 or "slowest" not in key}
        return replace(result, exceptional_points=[replace(point, acoustics=known)])

    for other, label, number in ((2, "best", 1), (0.5, "perhaps best", 2)):  # a narrower duct attenuates more
        bp.study(case, grid={"height": [1, other]}, output=tmp_path / label)
        assert dict(study_page(read_study(tmp_path / label)).facts)[label].startswith(f"case {number}:")


def test_a_line_follows_its_point_where_the_tables_order_changes(tmp_path):
    def case(comm, shift):  # points at ±(shift + i), listed by their real parts
        return bp.locate(
            pencil([[shift + 1j, 0], [0, -shift - 1j]], [[0, 1], [-1, 0]]), **region((-2, 2), (-2, 2), 0, 1)
        )

    bp.study(case, grid={"shift": [-0.4, -0.1, 0.2, 0.5]}, output=tmp_path)
    ((figure, _),) = study_figures(read_study(tmp_path), {})
    assert figure.axes[1].get_ylabel() == "Im nu"
    np.testing.assert_allclose(sorted(line.get_ydata().tolist() for line in figure.axes[1].lines), [[-1] * 4, [1] * 4])


@pytest.mark.slow
def test_a_study_of_losses_names_its_best_case_and_keeps_text_as_text(tmp_path):
    def case(comm, name, thickness):
        duct = bp.forms.lined_duct(frequency=500, height=0.1, lining=[WOOL | {"thickness": thickness}], comm=comm)
        return bp.loss(duct, length=1, frequency=[500, 250], accuracy=1e-2)

    cases = [{"name": name, "thickness": depth} for name, depth in ((HOSTILE, 0.03), ("=1+1", 0.1), ("c", 0.05))]
    done = bp.study(case, cases=cases, output=tmp_path)
    bp.plots.report(done, tmp_path / "a.html")
    text, least = (
        text_of(tmp_path / "a.html"),
        min(row["transmission_loss_db"] for row in done.rows if row["case"] == 2),
    )
    assert "case 2 is the best" in text and f"{least:.2f} dB" in text and HOSTILE in text and "'=1+1" not in text
    assert base64.b64decode(re.search('base64,([^"]+)', (tmp_path / "a.html").read_text())[1]).startswith(b"RIFF")

    (tmp_path / done.rows[2]["result"]).write_text("cut short")
    page = study_page(read_study(tmp_path))
    assert "case 3 is the best" in page.answer and "1 case cannot be read." in page.caveats


def test_what_has_no_report_is_named(tmp_path):
    (tmp_path / "spoilt").mkdir()
    (tmp_path / "spoilt/table.csv").write_text("case;status\n1;done\n")
    sources = {tmp_path: "Run the study first", tmp_path / "spoilt": "writes the table anew", 3: "needs the result"}
    for source, message in (sources | {ROOT / "tests/data/format-3-polynomial.npz": "no report"}).items():
        with pytest.raises(bp.InputError, match=message):
            bp.plots.report(source, tmp_path / "a.html")
    assert "--out" in run("branchpoint", "report", EXAMPLES / "lined-duct.toml").stderr
    assert not (tmp_path / "a.html").exists()
