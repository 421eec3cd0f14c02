"""Bloch waves in a periodic cell of air and porous material: p = φ exp(i k_B κ·x), with φ periodic."""

import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from ufl import dot, grad, inner
from ufl.core.expr import Expr

from branchpoint import limits
from branchpoint.assembly.forms import from_form
from branchpoint.assembly.symbols import eigenvalue, parameter
from branchpoint.assembly.ties import continuity, periodic
from branchpoint.errors import InputError
from branchpoint.forms.materials import Air, Foam, jca, record
from branchpoint.geometries.cell import Cup, expected_unknowns, layered_cell
from branchpoint.geometries.lattice import lattice
from branchpoint.meshes.raw import RawMesh
from branchpoint.meshes.reading import read_mesh, warn_of_scale
from branchpoint.parallel import Comm, machine_count, world
from branchpoint.problem.parsing import parse_complex
from branchpoint.problem.problem import Problem, recorded
from branchpoint.problem.spectrum import Waveguide

from dolfinx import fem

type FoamInput = Foam | Mapping[str, float]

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


@recorded("bloch-cell")
def bloch_cell(
    *,
    frequency: float,
    foam: FoamInput | None = None,
    period: float | None = None,
    air_height: float | None = None,
    porous_height: float | None = None,
    inclusion: Cup | Mapping[str, Any] | None = None,
    mesh_size: float | None = None,
    mesh: str | Path | None = None,
    mesh_unit: str = "m",
    air_group: str | int = "air",
    foams: Mapping[str | int, FoamInput] | None = None,
    periodic_axes: Sequence[str] | None = None,
    direction: Sequence[float] = (1,),
    porous_density: complex | str | None = None,
    porous_bulk_modulus: complex | str | None = None,
    air: Air | Mapping[str, float] | None = None,
    degree: int = 2,
    comm: Comm | None = None,
) -> Problem:
    """A lined periodic guide, from its dimensions or from a mesh file. λ = k_B along `direction`.

    `foam` fills the group "porous". `foams` gives each of several groups its own; their parameters then start with
    the group's name, as in `core_resistivity`. `porous_density` and `porous_bulk_modulus`, given or free, take the
    place of the JCA values.
    """
    comm, fluid = world(comm), record(Air, air, "air")
    limits.whole_number("degree", degree, 1, limits.ELEMENT_DEGREE)
    wavelength = fluid.speed / limits.positive("frequency", frequency)
    if (foam is None) == (not foams):
        raise InputError("Give either `foam`, for the group 'porous', or `foams`, with one entry for each group.")
    materials = {key: record(Foam, value, "foam") for key, value in (foams or {"porous": foam or {}}).items()}
    given = {"porous_density": porous_density, "porous_bulk_modulus": porous_bulk_modulus}
    overrides = {key: parse_complex(value, key) for key, value in given.items() if value is not None}
    if overrides and len(materials) > 1:
        raise InputError("porous_density and porous_bulk_modulus suit one foam. With several, use `with_values`.")
    sizes = {"period": period, "air_height": air_height, "porous_height": porous_height, "mesh_size": mesh_size}
    if mesh is None:
        build = _built_in(sizes, inclusion, degree, machine_count(comm))
    else:
        build = _from_file(mesh, mesh_unit, {**sizes, "inclusion": inclusion}, wavelength, degree, machine_count(comm))
    cell = lattice(comm, build, air_group, list(materials), periodic_axes)
    kappa = _unit_vector(direction, cell.periods)

    domain = cell.meshes[0]
    omega = 2 * math.pi * parameter(domain, "frequency", frequency)
    density, speed = parameter(domain, "density", fluid.density), parameter(domain, "sound_speed", fluid.speed)
    media = [(density, density * speed**2)]
    prefixes = [_prefix(label) for label in cell.labels[1:]] if len(materials) > 1 else [""]
    for prefix, material in zip(prefixes, materials.values(), strict=True):
        inputs = {key: parameter(domain, prefix + key, value) for key, value in dataclasses.asdict(material).items()}
        rho, bulk = jca(omega, density, speed, fluid, ufl.sqrt, **inputs)
        media.append(
            (parameter(domain, f"{prefix}porous_density", rho), parameter(domain, f"{prefix}porous_bulk_modulus", bulk))
        )

    spaces = [fem.functionspace(region, ("Lagrange", degree)) for region in cell.meshes]
    forms = [_helmholtz(space, *medium, omega, kappa) for space, medium in zip(spaces, media, strict=True)]
    ties = [*(periodic(spaces, shift) for shift in cell.periods), continuity(*spaces)]
    return from_form(forms, ties=ties, guide=_guide(prefixes, cell.periods, kappa)).with_values(overrides)


def _built_in(sizes: dict[str, Any], inclusion: Any, degree: int, machines: int) -> Callable[[], RawMesh]:
    *lengths, given_size = sizes.values()
    if None in lengths:
        raise InputError("The cell needs period, air_height and porous_height, or else a mesh file in `mesh`.")
    period, air_height, porous_height = (limits.positive(key, sizes[key]) for key in list(sizes)[:3])
    size = min(period, porous_height) / 10 if given_size is None else limits.positive("mesh_size", given_size)
    cup = None if inclusion is None else record(Cup, inclusion, "inclusion")
    if cup:
        cup.check_fit(period, porous_height)
    unknowns = expected_unknowns(period, air_height, porous_height, size, degree)
    limits.check_size(unknowns, 3, machines, f"Raise mesh_size = {size:g}; it is in metres, like every length.")
    return lambda: layered_cell(period, air_height, porous_height, cup, size)


def _from_file(
    path: str | Path, unit: str, unused: dict[str, Any], wavelength: float, degree: int, machines: int
) -> Callable[[], RawMesh]:
    clashing = [key for key, value in unused.items() if value is not None]
    if clashing:
        raise InputError(f"`mesh` takes the place of the built-in geometry. Remove {', '.join(clashing)}.")

    def read() -> RawMesh:
        raw = read_mesh(path, unit)
        unknowns = len(raw.cells()[1]) * degree**raw.dimension / math.factorial(raw.dimension)
        limits.check_size(unknowns, raw.dimension, machines, "Use a coarser mesh or a lower degree.")
        warn_of_scale(raw, wavelength, degree)
        return raw

    return read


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
