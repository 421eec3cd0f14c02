"""Bloch waves in a periodic cell of air and porous material: p = φ exp(i k_B κ·x), with φ periodic."""

import dataclasses
import itertools
import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from ufl import dot, grad, inner
from ufl.core.expr import Expr

from branchpoint.assembly.forms import from_form
from branchpoint.assembly.symbols import eigenvalue, parameter
from branchpoint.assembly.ties import continuity, periodic
from branchpoint.errors import InputError
from branchpoint.forms.materials import Air, Foam, jca
from branchpoint.geometries.lattice import Lattice
from branchpoint.problem.definition import Definition
from branchpoint.problem.ladder import Aim
from branchpoint.problem.problem import definition_of
from branchpoint.problem.spectrum import Waveguide

from dolfinx import fem

_UNITS = {"porous_density": "kg/m³", "porous_bulk_modulus": "Pa", "resistivity": "Pa·s/m²"}
_UNITS |= {"viscous_length": "m", "thermal_length": "m"}


def _helmholtz(
    space: fem.FunctionSpace, density: Expr, bulk_modulus: Expr, omega: Expr, direction: np.ndarray
) -> ufl.Form:
    """One region's weak form. Its boundary terms are the multipliers of the ties, or vanish on rigid walls."""
    mesh = space.mesh
    phi, psi = ufl.TrialFunction(space), ufl.TestFunction(space)
    k, kappa = eigenvalue(mesh), fem.Constant(mesh, direction.astype(complex))
    dx = ufl.dx(mesh, degree=2 * space.ufl_element().degree + 1)
    stiffness, mass = inner(grad(phi), grad(psi)), inner(phi, psi)
    convection = inner(dot(kappa, grad(phi)), psi) - inner(phi, dot(kappa, grad(psi)))
    return ((-stiffness + 1j * k * convection - k**2 * mass) / density + omega**2 / bulk_modulus * mass) * dx


@dataclasses.dataclass(frozen=True)
class BlochWaves:
    frequency: float
    fluid: Air
    materials: Mapping[str | int, Foam]
    direction: Sequence[float]

    def define(self, cell: Lattice, degree: int, *, is_odd: bool = False) -> Definition:
        """With `is_odd`, the cell is a half, and the pressure vanishes on both its mirror planes."""
        kappa, domain, fluid = _unit_vector(self.direction, cell.periods), cell.meshes[0], self.fluid
        omega = 2 * math.pi * parameter(domain, "frequency", self.frequency)
        density, speed = parameter(domain, "density", fluid.density), parameter(domain, "sound_speed", fluid.speed)
        media = [(density, density * speed**2)]
        prefixes = [_prefix(label) for label in cell.labels[1:]] if len(self.materials) > 1 else [""]
        for prefix, material in zip(prefixes, self.materials.values(), strict=True):
            inputs = {
                key: parameter(domain, prefix + key, value) for key, value in dataclasses.asdict(material).items()
            }
            rho, bulk = jca(omega, density, speed, fluid, ufl.sqrt, **inputs)
            media.append(
                (
                    parameter(domain, f"{prefix}porous_density", rho),
                    parameter(domain, f"{prefix}porous_bulk_modulus", bulk),
                )
            )

        spaces = [fem.functionspace(region, ("Lagrange", degree)) for region in cell.meshes]
        forms = [_helmholtz(space, *medium, omega, kappa) for space, medium in zip(spaces, media, strict=True)]
        ties = [periodic(spaces, shift, matching=cell.is_matching) for shift in cell.periods]
        ties.append(continuity(*spaces, matching=cell.is_matching))
        bcs = [_on_mirror_planes(space, cell.periods[0]) for space in spaces] if is_odd else []
        return definition_of(from_form(forms, bcs=bcs, ties=ties, guide=_guide(prefixes, cell.periods, kappa)))

    def wavelengths(self, aim: Aim) -> tuple[float, float]:
        """The shortest that the search will meet in the air, and about that in the foam."""
        frequency, (foam,) = aim.largest("frequency", self.frequency), self.materials.values()
        density, bulk_modulus = foam.equivalent_fluid(frequency, self.fluid)
        slowness = math.sqrt(aim.largest("porous_density", abs(density)) / abs(bulk_modulus))
        return self.fluid.speed / frequency, 1 / (frequency * max(slowness, 1 / self.fluid.speed))


def _on_mirror_planes(space: fem.FunctionSpace, period: np.ndarray) -> fem.DirichletBC:
    across, half = int(period[0] != 0), period.max() / 2
    unknowns = fem.locate_dofs_geometrical(space, lambda x: np.isclose(np.abs(2 * x[across] / half - 1), 1, 1e-9))
    return fem.dirichletbc(0j, unknowns, space)


def _unit_vector(direction: Sequence[float], periods: np.ndarray) -> np.ndarray:
    vector = np.zeros(max(3, len(direction)))
    vector[: len(direction)] = direction
    along = np.zeros(len(vector), bool)
    along[: periods.shape[1]] = periods.any(axis=0)
    if not vector.any() or vector[~along].any() or not np.isfinite(vector).all():
        axes = " and ".join("xyz"[index] for index in np.flatnonzero(along))
        raise InputError(f"direction = {list(direction)} must be nonzero and lie along {axes}, where the cell repeats.")
    return vector[: periods.shape[1]] / np.linalg.norm(vector)


def _prefix(label: str) -> str:
    word = re.sub(r"\W+", "_", label.strip().lower())
    return f"{word}_" if word.isidentifier() else f"group_{word}_"


def _guide(prefixes: list[str], periods: np.ndarray, kappa: np.ndarray) -> Waveguide:
    wavenumber = "(2*pi*frequency/sound_speed)"
    along = np.abs(periods @ kappa)
    losses = ([f"-1j*{prefix}porous_density", f"1j*{prefix}porous_bulk_modulus"] for prefix in prefixes)
    return Waveguide(
        wavenumber=wavenumber,
        losses=tuple(itertools.chain(*losses)),
        quantities={f"{prefix}relative_density": f"{prefix}porous_density/density" for prefix in prefixes},
        disc_centre=f"0.75*{wavenumber}",
        disc_radius=wavenumber,
        period=float(along.max()) if np.count_nonzero(along) == 1 else None,
        direction=tuple(kappa.tolist()),
        units={prefix + key: unit for prefix in prefixes for key, unit in _UNITS.items()}
        | {"lam": "1/m", "frequency": "Hz", "density": "kg/m³", "sound_speed": "m/s"},
    )
