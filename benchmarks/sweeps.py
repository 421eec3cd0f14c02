"""A seeded trial of dense sweeps, whose reduced bases and rational fits are set beside a plain solve of each frequency.

    ./run python benchmarks/sweeps.py --count 100

The plain solves are the product's own, to a tenth of the error. `silencers.py` holds those against a direct solve.
A sweep fails if its loss, its reflection or its scattering matrix is further off at any frequency than both state.
"""

import argparse
import contextlib
import sys
import warnings
from unittest import mock

import numpy as np

import branchpoint as bp
from branchpoint.liner import rational
from branchpoint.liner.sections import line_basis


def _stack(generator, size):
    """Layers from nearly lossless to heavily damped."""

    def between(low, high):
        return float(np.exp(generator.uniform(np.log(low), np.log(high))))

    depth = size * between(0.1, 1.5)
    sheet = {
        "kind": "perforate",
        "thickness": 0.001,
        "hole_diameter": between(3e-4, 3e-3),
        "porosity": between(0.01, 0.3),
    }
    wool = {"kind": "miki", "thickness": depth, "resistivity": between(100, 4000) / size}
    cavity = {"kind": "air", "thickness": depth}
    screen = {"kind": "resistive", "resistance": between(0.3, 3000)}
    foil = {"kind": "membrane", "surface_mass": size * between(0.05, 5)}
    stacks = (
        [wool],
        [sheet, cavity],
        [screen, cavity],
        [sheet, wool],
        [foil, wool],
        [foil, screen, cavity],
        [wool, cavity],
    )
    return stacks[generator.integers(len(stacks))]


def seeded(seed, frequencies=400):
    """Return a duct, and the keywords of its loss."""
    generator = np.random.default_rng(seed)
    size = float(10 ** generator.uniform(-2, 0.3))
    is_round = generator.random() < 0.35
    mach = float(generator.uniform(-0.3, 0.3)) if generator.random() < 0.25 else None
    key = "lining" if generator.random() < 0.4 else "wall"
    segments = []
    for _ in range(generator.choice([1, 1, 2, 3])):
        segment = {"length": size * float(10 ** generator.uniform(-0.3, 1.2)), key: _stack(generator, size)}
        if not is_round and generator.random() < 0.2:
            segment["upper_wall"] = _stack(generator, size)
        segments.append(segment)
    top = 340 / size * generator.uniform(0.2, 1.3)
    if is_round:
        duct = bp.forms.circular_duct(frequency=top, radius=size, mach=mach, elements=1)
    elif mach:
        duct = bp.forms.flow_duct(frequency=top, height=size, mach=mach, elements=1)
    else:
        duct = bp.forms.lined_duct(frequency=top, height=size, elements=1)
    spacing = np.geomspace if generator.random() < 0.3 else np.linspace
    return duct, {
        "segments": segments,
        "frequency": spacing(top / 30, top, frequencies),
        "source": "all" if generator.random() < 0.25 else "plane",
        "ends": "casing" if generator.random() < 0.25 else "airway",
    }


@contextlib.contextmanager
def solved_plainly():
    with (
        mock.patch.object(rational, "_FEWEST_FREQUENCIES", np.inf),
        mock.patch.object(line_basis, "_FEWEST_ROWS", np.inf),
    ):
        yield


def excess(seed, frequencies=400, accuracy=1e-4):
    """Return the largest share of the stated errors by which the two differ, and the sweep's notes."""
    duct, keys = seeded(seed, frequencies)
    fast = bp.loss(duct, accuracy=accuracy, **keys)
    with solved_plainly():
        plain = bp.loss(duct, accuracy=accuracy / 10, time_limit=20, **keys)
    allowed = fast.discretisation_error + plain.discretisation_error
    of_loss = np.abs(fast.transmission_loss_db - plain.transmission_loss_db) / np.maximum(plain.transmission_loss_db, 1)
    pairs = zip(fast.scattering, plain.scattering, strict=True)
    of_matrix = np.array(
        [np.abs(one - other).max(initial=0) if one.shape == other.shape else 0 for one, other in pairs]
    )
    shares = [of_loss / allowed, np.abs(fast.reflected - plain.reflected) / allowed]
    return float(np.nanmax([*shares, of_matrix / (fast.scattering_error + plain.scattering_error)])), fast.notes


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bp.InputWarning)
    shares = []
    for seed in range(options.first, options.first + options.count):
        share, notes = excess(seed)
        shares.append(share)
        missed = "; the accuracy was not reached" * any("was not reached" in note for note in notes)
        print(f"{seed}: {share:.2f} of the stated errors{missed}", flush=True)
    print(f"{sum(share <= 1 for share in shares)} of {len(shares)} are within them. The largest is {max(shares):.2f}.")
    sys.exit(max(shares) > 1)


if __name__ == "__main__":
    main()
