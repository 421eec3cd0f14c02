"""The manual's commands and snippets, the driver scripts and the notebooks all run."""

import re
import runpy

import nbclient
import nbformat
import pytest
from support import EXAMPLES, ROOT, output_of, write

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = [
    pytest.param(language, code, id=f"{page.stem}-{number}")
    for page in PAGES
    for number, (language, code) in enumerate(re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.DOTALL))
]


@pytest.mark.parametrize(("language", "code"), BLOCKS)
def test_what_the_manual_shows(language, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if language == "python":
        assert "bp" in runpy.run_path(write(tmp_path, code, "snippet.py"))
    elif code.startswith("./run"):  # its other command is this test run
        assert "445.80374" in output_of("sh", "-ec", code.splitlines()[0].removeprefix("./run"), cwd=ROOT)
    else:
        assert output_of("sh", "-ec", code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.MULTILINE)
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]


@pytest.mark.parametrize(
    ("name", "ranks", "expected"),
    [
        ("duct_optimum", 1, "445.80374"),
        ("flutter", 1, "2.08578643"),
        ("lamb_plate", 1, "5.4606141"),
        ("parallel_cell", 2, "\n1  0.94"),
    ],
)
def test_driver_scripts(name, ranks, expected):
    assert output_of("python", EXAMPLES / f"{name}.py", ranks=ranks).count(expected) == 1


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
