"""Fills the cache of compiled forms for the built-in models at their usual degrees."""

from pathlib import Path

import branchpoint as bp
from branchpoint import examples

foam = bp.forms.Foam(porosity=0.99, tortuosity=1.17, resistivity=6900, viscous_length=1e-4, thermal_length=2.4e-4)
section = Path(examples.__file__).with_name("section.geo")

for degree in (1, 2, 3, 4):
    bp.forms.lined_duct(frequency=200, height=1, degree=degree)
    bp.forms.flow_duct(frequency=200, height=1, mach=0.1, degree=degree)
    bp.forms.circular_duct(frequency=200, radius=1, azimuthal_order=1, degree=degree)
wool = [{"kind": "miki", "thickness": 0.1, "resistivity": 10000}]
for liner in ({"wall": wool}, {"lining": wool}):
    bp.loss(bp.forms.lined_duct(frequency=200, height=1, **liner), length=1)
    bp.loss(bp.forms.circular_duct(frequency=200, radius=1, **liner), length=1)
bp.forms.duct_section(frequency=800, mesh=section, mesh_unit="mm", lined=["floor"])
cell = bp.forms.bloch_cell(
    frequency=2000, period=0.024, air_height=0.03, porous_height=0.025, foam=foam, mesh_size=0.02
)
bp.loss(cell, cells=1, accuracy=1e-2)
