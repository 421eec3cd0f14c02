"""A compiler that is missing or slow, and a cache that is unusable or was left half written."""

import os
import time

import pytest
from support.commands import launch, output_of, run
from support.files import write

pytestmark = pytest.mark.slow

FORMS = """
import ufl
import branchpoint as bp
from dolfinx import fem, mesh

def problem(comm):
    space = fem.functionspace(line := mesh.create_unit_interval(comm, 4), ("P", 1))
    mass = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx
    return bp.from_form((2 - bp.eigenvalue(line)) * mass)
"""
CASE = '[model]\nkind = "forms"\nfile = "forms.py"\n'
# It waits for as long as a file exists, and counts its calls.
SLOW = '#!/bin/sh\necho call >> "$0.calls"\nwhile [ -e "$0.hold" ]; do sleep 0.1; done\nexec gcc "$@"\n'


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    write(tmp_path, FORMS, "forms.py")
    return "branchpoint", "modes", write(tmp_path, CASE), "--count", 1


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(("variable", "words"), [("CC", "is missing"), ("XDG_CACHE_HOME", "set XDG_CACHE_HOME")])
def test_one_message_with_the_remedy(command, tmp_path, monkeypatch, variable, words, ranks):
    monkeypatch.setenv(variable, str(tmp_path / "case.toml" / "nothing"))
    finished = run(*command, ranks=ranks)
    assert finished.returncode == 1 and finished.stderr.count("error:") == 1 and words in finished.stderr
    assert "Traceback" not in finished.stderr


def test_a_live_compilation_is_waited_for_and_a_dead_one_is_not(command, tmp_path, monkeypatch):
    os.chmod(compiler := write(tmp_path, SLOW, "cc"), 0o755)
    monkeypatch.setenv("CC", str(compiler))
    hold, calls = write(tmp_path, "", "cc.hold"), tmp_path / "cc.calls"
    with launch(*command) as first, launch(*command) as second:
        while not calls.exists():
            time.sleep(0.05)
        time.sleep(4)  # longer than a stale mark is waited for
        assert calls.read_text().count("call") == 1
        hold.unlink()
        assert [process.wait(100) for process in (first, second)] == [0, 0]
    (ready,) = tmp_path.glob("cache/fenics/*/*.cached")
    ready.unlink()
    assert "eigenvalue" in output_of(*command)
    for library in tmp_path.glob("cache/fenics/*/*.so"):
        library.write_bytes(b"")
    assert "Delete it" in run(*command).stderr
