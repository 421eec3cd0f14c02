"""Draws the manual's pictures from the examples: ./run python scripts/draw_pictures.py [FOLDER]"""

import io
import runpy
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import branchpoint as bp

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = ROOT / "examples"


def pictures() -> Iterator[tuple[str, Figure]]:
    duct = bp.run_case(EXAMPLES / "lined-duct.toml")
    yield "sheets", bp.plots.sheets(duct)
    yield "roots", bp.plots.roots(duct)
    yield "attenuation", bp.plots.attenuation(duct)
    yield "region", bp.plots.region(bp.run_case(EXAMPLES / "duct-region.toml"))
    yield "cell-mode", bp.plots.mode_shape(bp.run_case(EXAMPLES / "bloch-cell.toml"))
    yield "loss", bp.plots.loss(bp.run_case(EXAMPLES / "liner.toml", "design"))
    yield "silencer", bp.plots.geometry(bp.run_case(EXAMPLES / "silencer.toml", "loss"))
    yield "dispersion", bp.plots.dispersion(bp.run_case(EXAMPLES / "dispersion.toml"))
    yield "loci", bp.plots.loci(runpy.run_path(str(EXAMPLES / "mathieu.py"))["result"])

    dimer = bp.from_matrices([(1 - np.eye(2), "1"), (np.diag([1j, -1j]), "gain"), (np.eye(2), "-lam")])
    yield "loop", bp.plots.branches(bp.sweep(dimer, over={"gain": {"centre": 1, "radius": 0.3, "count": 48}}))
    chain = np.eye(3, k=1) + np.eye(3, k=-1)
    terms = [(chain, "1"), (np.diag([1j, 0, -1j]), "gain"), (np.diag([0, 1, 0]), "detuning"), (np.eye(3), "-lam")]
    traced = bp.trace(bp.from_matrices(terms), bounds={"detuning": (-3, 3), "gain": (0, 2)})
    yield "phases", bp.plots.phase_diagram(traced)


def main(folder: Path) -> None:
    for name, figure in pictures():
        figure.savefig(stream := io.BytesIO(), format="png", dpi=120)
        # A palette keeps the repository small.
        Image.open(stream).convert("RGB").quantize(128).save(folder / f"{name}.png", optimize=True)
        print(folder / f"{name}.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else ROOT / "docs/images")
