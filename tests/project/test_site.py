"""The manual as a site: it builds with no warning, and works on a phone and by keyboard."""

import re

import pytest
from support.browser import tab_to
from support.commands import output_of
from support.files import ROOT
from support.public_names import NAMES

from branchpoint.cases import schema

DOCS = ROOT / "docs"


@pytest.mark.slow
def test_the_site(tmp_path, request):
    output_of("sphinx-build", "-W", "-q", DOCS, tmp_path)
    reference, keys = ((tmp_path / f"{name}.html").read_text() for name in ("api", "case-keys"))
    public = [name.replace("bp.", "branchpoint.") for name in NAMES if name.startswith("bp.")]
    assert public and [name for name in public if f'id="{name}"' not in reference] == []
    assert all(f">{key}<" in keys for table in schema.MODELS.values() for key in table.model_fields)

    opened = request.getfixturevalue("opened")  # only now, so that the site is built where there is no browser
    page = opened(tmp_path / "index.html")
    page.set_viewport_size({"width": 400, "height": 800})
    for source in DOCS.glob("*.md"):
        opened(tmp_path / f"{source.stem}.html")
        assert page.evaluate("document.documentElement.scrollWidth") <= 400, source.name
        assert page.evaluate("[...document.images].every(each => each.naturalWidth)"), source.name
        assert page.locator(".equation math").count() == source.read_text().count("$$") // 2

    opened(tmp_path / "index.html")
    tab_to(page, "[aria-label='Open the menu']").press("Enter")
    link = tab_to(page, ".sidebar-tree a[href='method.html']")
    page.wait_for_function("document.activeElement.getBoundingClientRect().left >= 0")
    link.press("Enter")
    page.wait_for_url("**/method.html")
    assert page.locator(".equation math").first.bounding_box()["height"] > 15

    tab_to(page, "[aria-label='Open the menu']").press("Enter")
    page.keyboard.press("Shift+Tab")
    page.keyboard.type("Petermann")
    page.keyboard.press("Enter")
    page.wait_for_selector("#search-results a[href^='paths.html']")


@pytest.mark.slow
def test_the_script_draws_every_picture_of_the_manual(tmp_path):
    output_of("python", ROOT / "scripts/draw_pictures.py", tmp_path)
    shown = {name for page in DOCS.glob("*.md") for name in re.findall(r"\(images/([\w.-]+)\)", page.read_text())}
    assert len(shown) >= 8
    assert shown == {each.name for each in tmp_path.iterdir()} == {each.name for each in (DOCS / "images").iterdir()}
