"""The reference cell, with its inferred frequency and cup."""

from typing import Any

import branchpoint as bp

START = {"porous_density": 1 + 0.1j}
MESH_SIZES = {"3k": 0.006, "25k": 0.00195, "140k": 0.00097, "300k": 0.000725, "600k": 0.000565, "1M": 0.00047}


def reference_cell(mesh_size: float | None, **changes: Any) -> bp.Problem:
    inputs = {
        "frequency": 2000,
        "period": 0.024,
        "air_height": 0.135,
        "porous_height": 0.025,
        "foam": bp.forms.Foam(
            porosity=0.99, tortuosity=1.17, resistivity=6900, viscous_length=1e-4, thermal_length=2.4e-4
        ),
        "inclusion": bp.geometries.Cup(outer_radius=0.01075, wall=0.001, height=0.015, centre_height=0.013),
    }
    return bp.forms.bloch_cell(**(inputs | changes), mesh_size=mesh_size)
