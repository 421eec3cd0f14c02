"""The manual's commands that need a package index, Docker or a cluster, or that take many minutes.

They run as written, as far as this machine allows. Programs that it lacks have stand-ins, which pass the work on.
"""

import json
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from support.commands import output_of, run_afresh
from support.files import EXAMPLES, PAGES, ROOT, example, write

import branchpoint as bp

pytestmark = pytest.mark.slow

TEXT = "\n".join(page.read_text() for page in PAGES)
BLOCKS = re.findall(r"```text\n(.*?)```", TEXT, re.DOTALL)
LINES = [line for block in BLOCKS for line in block.splitlines()]
BENCHMARKS = sorted({each.strip() for each in re.findall(r"\./run python (benchmarks/[^`#\n]+)", TEXT)})


def block_with(words):
    (block,) = [each for each in BLOCKS if words in each]
    return block


def with_stand_ins(folder, script, **programs):
    """Run a script in the folder, where each of the `programs` is the given body of a shell script."""
    (folder / "bin").mkdir()
    for name, body in programs.items():
        write(folder / "bin", f"#!/bin/bash\nset -e\n{body}\n", name).chmod(0o755)
    opening = f"set -e; shopt -s expand_aliases; PATH={folder}/bin:$PATH\n"
    return output_of("bash", write(folder, opening + script, "script.sh"), cwd=folder)


@pytest.mark.skipif(not shutil.which("dpkg-query"), reason="These are Debian's packages.")
def test_the_debian_packages_exist_and_are_those_of_the_image():
    (line,) = [each for each in LINES if each.startswith("apt-get install")]
    packages = line.split()[2:]
    assert set(packages) <= set((ROOT / "Dockerfile").read_text().split())
    if not list(Path("/var/lib/apt/lists").glob("*Packages*")):
        pytest.skip("apt has no list of packages here.")
    assert run_afresh(*line.split(), "--simulate").returncode == 0


@pytest.mark.parametrize("line", [each for each in LINES if each.startswith("pip install")])
def test_pip_installs_the_package(line, tmp_path):
    """Without its dependencies, which scripts/check-package installs too."""
    source = tmp_path / "source"
    for name in ("src", "forms", "geometries", "examples"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", "*.egg-info"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    commit = "git init -q && git add . && git -c user.name=test -c user.email=test@localhost commit -qm source"
    output_of("sh", "-ec", commit, cwd=source)
    words = shlex.split(line.replace("/path/to/branchpoint", str(source)))
    options = ["--no-deps", "--no-build-isolation", "--target", tmp_path / "installed"]
    output_of(sys.executable, "-m", *words, *options, cwd=source)
    assert (tmp_path / "installed/branchpoint/forms/bloch.py").exists()
    assert (
        "Provides-Extra: stack" in (tmp_path / f"installed/branchpoint-{bp.__version__}.dist-info/METADATA").read_text()
    )


def test_the_conda_environment_is_the_one_that_its_script_checks():
    packages = block_with("micromamba create").splitlines()[0].partition("conda-forge ")[2]
    assert packages and packages in (ROOT / "scripts/check-conda").read_text()


def test_the_commands_for_a_container_run_in_its_working_folder(tmp_path):
    write(tmp_path, example("lined-duct"), "case.toml")
    shutil.copy(EXAMPLES / "duct_optimum.py", tmp_path / "driver.py")
    assert "\nWORKDIR /data\n" in (ROOT / "Dockerfile").read_text()
    docker = """
        [ "$1" = build ] && { echo "$3" > image; exit; }
        until [ "$1" = -v ]; do shift; done
        [ "$2" = "$PWD:/data" ]
        [ "$3" = "$(cat image)" ]
        exec "${@:4}"
    """
    assert with_stand_ins(tmp_path, block_with("docker build"), docker=docker).count("445.80374") == 3


def test_the_batch_job_runs_its_study(tmp_path):
    write(tmp_path, example("lined-duct"), "lined-duct.toml")
    write(tmp_path, '[study]\ncase = "lined-duct.toml"\ngrid = { frequency = [200] }\n', "study.toml")
    (tmp_path / "branchpoint-environment/bin").mkdir(parents=True)
    (tmp_path / "branchpoint-environment/bin/activate").touch()
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    (tmp_path / "cache").symlink_to(cache)
    job = f"HOME={tmp_path} SCRATCH={tmp_path}\n{block_with('#SBATCH')}"
    with_stand_ins(tmp_path, job, module="", srun='exec mpirun -n 4 "$@"')
    assert "445.80374" in (tmp_path / "study-results/table.csv").read_text()


@pytest.mark.parametrize("script", sorted({each.split()[0] for each in BENCHMARKS}))
def test_a_benchmark_starts_and_knows_the_words_that_the_manual_gives_it(script):
    explained = output_of("python", script, "--help", cwd=ROOT)
    given = [word for each in BENCHMARKS if each.split()[0] == script for word in each.split()[1:]]
    assert "usage" in explained.lower()
    assert [word for word in given if not word.isdigit() and word not in explained] == []


# Each benchmark that has a size, at its smallest, and words that it prints at its end.
SMALLEST = {
    "trial/run.py flame 400 1": "| All | 1 | 1 |",
    "silencers.py --count 1": "1 silencers, 0 beyond",
    "silencers.py --whole --count 1": "1 silencers, 0 beyond",
    "paths.py --count 1": "The median path",
    "cups.py 0 1 --digits 2": "| 1e-02 |",
}


@pytest.mark.parametrize(("command", "words"), SMALLEST.items())
def test_a_benchmark_runs_at_its_smallest(command, words):
    assert words in output_of("python", *f"benchmarks/{command}".split(), cwd=ROOT)


@pytest.mark.parametrize(
    ("task", "size", "found"),
    [
        ("default", "3k", "points"),
        ("taylor", "3k", "points"),
        ("nonlinear", "our fibre", "eigenvalues"),
        ("nonlinear", "their fibre", "eigenvalues"),
        ("study2", "line", "memory"),
    ],
)
def test_a_measurement_of_speed_runs(task, size, found, tmp_path):
    """Each finds two of something. The commands that gather these would install the peer, and take many minutes."""
    output_of("python", "benchmarks/worker.py", task, size, tmp_path / "figures.json", cwd=ROOT)
    assert len(json.loads((tmp_path / "figures.json").read_text())[found]) == 2
