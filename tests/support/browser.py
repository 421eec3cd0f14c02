"""A real browser, for the reports and the site."""

import shutil

import pytest

FLAGS = ["--enable-unsafe-swiftshader", "--use-angle=swiftshader", "--disable-background-networking"]
FLAGS += ["--disable-component-update"]
CLIPPED = """[document.documentElement, ...document.querySelectorAll('.frame')]
    .filter(each => each.scrollWidth > each.clientWidth).length"""


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright  # here, since the check of the oldest dependencies lacks it

    if not shutil.which("chromium"):
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield (launched := playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS))
        launched.close()


@pytest.fixture
def opened(browser):
    """Opens a report, which may load nothing else and raise no error."""
    page, strays = browser.new_page(viewport={"width": 1300, "height": 900}), []
    page.on("request", lambda request: request.url.startswith(("data:", "blob:", "file:")) or strays.append(request))
    page.on("pageerror", strays.append)
    yield lambda path: page.goto(path.as_uri()) and page
    page.close()
    assert not strays, strays


def assert_reads_well(page, lead):
    for width in (400, 800, 1300):
        page.set_viewport_size({"width": width, "height": 900})
        page.evaluate("scrollTo(0, 0), new Promise(requestAnimationFrame)")
        answer, picture, table = (page.locator(each).first.bounding_box() for each in (".answer", "img", "table"))
        assert answer["y"] < 100 and picture["y"] < 500 and picture["y"] + picture["height"] < table["y"], picture
        assert picture["width"] > 350 and not page.evaluate(CLIPPED), width
    assert lead in page.locator("img").first.get_attribute("alt")


def tab_to(page, selector, most=400):
    """Presses Tab until the focus is on a visible element that matches."""
    for _ in range(most):
        page.keyboard.press("Tab")
        if page.evaluate("selector => document.activeElement.matches(selector)", selector):
            return page.locator(":focus")
    pytest.fail(f"The keyboard does not reach {selector}.")
