"""The manual's commands and snippets, the driver scripts and the notebooks all run."""

import re
import runpy
import tomllib

import nbclient
import nbformat
import pytest
from support.commands import output_of
from support.files import EXAMPLES, PAGES, ROOT, write

import branchpoint as bp
from branchpoint.cases import schema

TUTORIAL = ROOT / "docs/tutorial.md"
BLOCK = re.compile(r"```(sh|python)\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
# The first is this run, and test_site.py runs the others.
ELSEWHERE = ("./run pytest\n", "./run python scripts/draw_pictures.py\n./run sphinx-build -W docs site\n")
BLOCKS = [
    pytest.param(*block, id=f"{page.stem}-{number}")
    for page in PAGES
    for number, block in enumerate(BLOCK.findall(page.read_text()))
    if page != TUTORIAL and block[1] not in ELSEWHERE
]


def words_and_numbers(line):
    """Without the estimates of errors, which follow the machine's rounding."""
    parts = re.split(r"(\d+\.?\d*)", re.sub(r"\de-\d\d", "", line))
    return "".join(parts[::2]).split(), list(map(float, parts[1::2]))


def typed(line, cwd):
    if plain := re.fullmatch(r"(?:mpirun -n (\d) )?(branchpoint [\w ./-]+)", line):
        return output_of(*plain[2].split(), ranks=int(plain[1] or 1), cwd=cwd)
    return output_of("sh", "-ec", line, cwd=cwd)


def follow(language, code, shown, folder):
    if language == "python":
        assert "bp" in runpy.run_path(write(folder, code, "snippet.py"))
        return
    cwd = ROOT if code.startswith("./run") else folder
    output = "".join(typed(line.removeprefix("./run "), cwd) for line in code.splitlines())
    lines = map(words_and_numbers, output.splitlines())
    assert output
    for line in shown.replace("…\n", "").splitlines():
        words, numbers = words_and_numbers(line)
        assert (words, pytest.approx(numbers, rel=5e-3)) in lines, (line, output)


@pytest.mark.slow
@pytest.mark.parametrize(("language", "code", "shown"), BLOCKS)
def test_what_the_manual_shows(language, code, shown, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(language, code, shown, tmp_path)


@pytest.mark.slow
def test_the_tutorial_from_its_first_step_to_its_last(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in BLOCK.findall(TUTORIAL.read_text()):
        follow(*block, tmp_path)
    quoted = re.findall(r"```toml\n(.*?)```", TUTORIAL.read_text(), re.DOTALL)
    assert quoted and all(part in (tmp_path / "liner.toml").read_text() for part in quoted)
    assert all((tmp_path / name).exists() for name in ("design.html", "design.csv", "loss.png"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        file = page.parent / (target or page.name)
        assert file.exists()
        headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_tables_of_case_files_that_are_quoted_have_known_keys_and_types(page):
    tables = {"search": schema.Search, "loss": schema.Loss, "design": schema.Design, "study": schema.Study}
    for text in re.findall(r"```toml\n(.*?)```", page.read_text(), re.DOTALL):
        document = tomllib.loads(text)
        if "kind" in document.get("model", {}):
            assert schema.read_model(document["model"]).kind == document["model"]["kind"]
        for name in tables.keys() & document.keys():
            assert schema.validated(tables[name], document[name], name).model_fields_set == set(document[name])


def test_the_version_is_the_same_everywhere():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == bp.__version__
    assert f"\nversion: {bp.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "ranks", "expected"),
    [
        ("duct_optimum", 1, "445.80374"),
        ("flutter", 1, "2.08578643"),
        ("lamb_plate", 1, "5.4606141"),
        ("mathieu", 1, "1  1.4687686"),
        ("parallel_cell", 2, "\n1  0.94"),
    ],
)
def test_driver_scripts(name, ranks, expected):
    assert output_of("python", EXAMPLES / f"{name}.py", ranks=ranks).count(expected) == 1


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
