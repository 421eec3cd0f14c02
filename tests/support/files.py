"""Where the examples and the public data lie, and case files made from them."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"{name} is other people's data, kept outside the project, and is absent here")
    return path


def write(folder, text, name="case.toml"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def meshed_cell(mesh_size):
    """The example of the cell, on a given mesh."""
    return example("bloch-cell", "accuracy = 1e-3", "", "[search]", f"mesh_size = {mesh_size}\n[search]")


def example(name, *replacements):
    text = (EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")
    for old, new in zip(replacements[::2], replacements[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text
