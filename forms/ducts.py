"""Uniform ducts with locally reacting walls: p = φ(section) exp(iβx), and Z = p / (v·n) on a liner."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from ufl import grad, inner
from ufl.core.expr import Expr

from branchpoint import limits
from branchpoint.assembly.forms import from_form
from branchpoint.assembly.symbols import eigenvalue, parameter
from branchpoint.errors import InputError
from branchpoint.forms.materials import Air, record
from branchpoint.forms.mesh_ladder import MeshFile, MeshLadder
from branchpoint.geometries.line import LOWER, UPPER, line
from branchpoint.geometries.section import LINED, check_section, section
from branchpoint.meshes.raw import RawMesh
from branchpoint.parallel import Comm, on_root, world
from branchpoint.problem.definition import Definition
from branchpoint.problem.ladder import Levels
from branchpoint.problem.parsing import parse_complex, parse_real
from branchpoint.problem.problem import Problem, definition_of, recorded, with_ladder
from branchpoint.problem.spectrum import Waveguide

from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

type AirInput = Air | Mapping[str, float] | None

_WAVENUMBER = "(2*pi*frequency/sound_speed)"
_UNITS = {"frequency": "Hz", "density": "kg/m³", "sound_speed": "m/s", "height": "m", "radius": "m"}
_UNITS |= {"impedance": "Pa·s/m", "upper_impedance": "Pa·s/m", "admittance": "m/(Pa·s)", "upper_admittance": "m/(Pa·s)"}
# With `accuracy`: the degree, and the first number of elements. Twice the elements leave 1/256 of the error in the
# end, but more while a layer at the wall is thinner than they are.
_LADDER_DEGREE, _FEWEST, _LEAST_RATIO = 4, 32, 0.3


class _Duct:
    """What the ducts share: the trial and test pressures, the measures and the air."""

    def __init__(self, mesh: Mesh, tags: MeshTags, degree: int, frequency: float, air: Air) -> None:
        self.mesh, self.space = mesh, fem.functionspace(mesh, ("Lagrange", degree))
        self.p, self.q = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.dx, self.ds = ufl.Measure("dx", mesh), ufl.Measure("ds", mesh, subdomain_data=tags)
        self.density, self.speed = parameter(mesh, "density", air.density), parameter(mesh, "sound_speed", air.speed)
        self.k = 2 * math.pi * parameter(mesh, "frequency", limits.positive("frequency", frequency)) / self.speed

    def admittance(self, impedance: Any, wall: str = "") -> Expr:
        """ρc/Z. Either Z or 1/Z may be set free; an upper wall with neither is rigid."""
        value = parse_complex(impedance, f"{wall}impedance") if impedance is not None else math.inf if wall else None
        inverse = parameter(self.mesh, f"{wall}admittance", 1 / parameter(self.mesh, f"{wall}impedance", value))
        return self.density * self.speed * inverse


def _refinable(define: Callable[[int, int], Problem], elements: int, degree: int, fewest: int = _FEWEST) -> Problem:
    """`define(elements, degree)` on the given mesh, with a ladder of ever twice the elements."""
    ladder = Levels(lambda level: definition_of(define(fewest * 2**level, _LADDER_DEGREE)), _LEAST_RATIO)
    return with_ladder(definition_of(define(elements, degree)), lambda _: ladder)


def _channel(
    comm: Comm | None, frequency: float, height: float, air: AirInput, elements: int, degree: int
) -> tuple[_Duct, Any]:
    """A 2D duct, and the stretch of its mesh, which lets the height vary."""
    mesh, tags = line(world(comm), limits.positive("height", height), elements, degree)
    return _Duct(mesh, tags, degree, frequency, _air(air)), parameter(mesh, "height", height) / height


def _guide(size: str, *, walls: Sequence[str] = ("",), squared: bool = True) -> Waveguide:
    """The default disc holds the first few transverse modes."""
    reach = f"({_WAVENUMBER}^2 + (4*pi/{size})^2)"
    return Waveguide(
        wavenumber=_WAVENUMBER,
        squared=squared,
        losses=tuple(f"{wall}admittance" for wall in walls),
        quantities={f"normalised_{wall}impedance": f"1/({wall}admittance*density*sound_speed)" for wall in walls},
        disc_centre=f"{_WAVENUMBER}^2" if squared else "0",
        disc_radius=f"(4*pi/{size})^2" if squared else f"sqrt{reach}",
        units={**_UNITS, "lam": "1/m²" if squared else "1/m"},
    )


@recorded("lined-duct")
def lined_duct(
    *,
    frequency: float,
    height: float,
    impedance: complex | str | None = None,
    upper_impedance: complex | str | None = None,
    air: AirInput = None,
    elements: int = 100,
    degree: int = 2,
    comm: Comm | None = None,
) -> Problem:
    """A 2D duct lined at y = 0, and at y = height if `upper_impedance` is given or free. λ = β²."""

    def define(elements: int, degree: int) -> Problem:
        duct, stretch = _channel(comm, frequency, height, air, elements, degree)
        mesh, p, q, k, dx, ds = duct.mesh, duct.p, duct.q, duct.k, duct.dx, duct.ds
        form = (
            (stretch * (k**2 - eigenvalue(mesh)) * inner(p, q) - inner(grad(p), grad(q)) / stretch) * dx
            + 1j * k * duct.admittance(impedance) * inner(p, q) * ds(LOWER)
            + 1j * k * duct.admittance(upper_impedance, "upper_") * inner(p, q) * ds(UPPER)
        )
        return from_form(form, guide=_guide("height", walls=("", "upper_")))

    return _refinable(define, elements, degree)


@recorded("flow-duct")
def flow_duct(
    *,
    frequency: float,
    height: float,
    mach: float,
    impedance: complex | str | None = None,
    upper_impedance: complex | str | None = None,
    air: AirInput = None,
    elements: int = 100,
    degree: int = 2,
    comm: Comm | None = None,
) -> Problem:
    """The lined duct with a uniform mean flow along +x and Ingard–Myers walls. λ = β."""
    if not abs(parse_real(mach, "mach")) < 1:
        raise InputError(f"mach = {mach} is not subsonic. Give a value between −1 and 1.")

    def define(elements: int, degree: int) -> Problem:
        duct, stretch = _channel(comm, frequency, height, air, elements, degree)
        mesh, p, q, k, dx, ds = duct.mesh, duct.p, duct.q, duct.k, duct.dx, duct.ds
        beta = eigenvalue(mesh)
        convected = (k - parameter(mesh, "mach", parse_real(mach, "mach")) * beta) ** 2
        form = (
            (stretch * (convected - beta**2) * inner(p, q) - inner(grad(p), grad(q)) / stretch) * dx
            + 1j * convected / k * duct.admittance(impedance) * inner(p, q) * ds(LOWER)
            + 1j * convected / k * duct.admittance(upper_impedance, "upper_") * inner(p, q) * ds(UPPER)
        )
        return from_form(form, guide=_guide("height", walls=("", "upper_"), squared=False))

    return _refinable(define, elements, degree)


@recorded("circular-duct")
def circular_duct(
    *,
    frequency: float,
    radius: float,
    azimuthal_order: int = 0,
    impedance: complex | str | None = None,
    air: AirInput = None,
    elements: int = 100,
    degree: int = 2,
    comm: Comm | None = None,
) -> Problem:
    """A round duct, lined all round, for modes that vary as exp(imθ). λ = β²."""
    m = abs(limits.whole_number("azimuthal_order", azimuthal_order, -1000, 1000))

    def define(elements: int, degree: int) -> Problem:
        mesh, tags = line(world(comm), limits.positive("radius", radius), elements, degree)
        duct = _Duct(mesh, tags, degree, frequency, _air(air))
        p, q, k, ds, dx = duct.p, duct.q, duct.k, duct.ds, duct.dx(degree=2 * degree + 4)
        r, stretch = ufl.SpatialCoordinate(mesh)[0], parameter(mesh, "radius", radius) / radius
        form = (
            (stretch**2 * (k**2 - eigenvalue(mesh)) * inner(p, q) - inner(grad(p), grad(q))) * r * dx
            - m**2 * (inner(p, q) / r) * dx
            + 1j * k * duct.admittance(impedance) * stretch * inner(p, q) * r * ds(UPPER)
        )
        axis = fem.dirichletbc(0j, fem.locate_dofs_topological(duct.space, 0, tags.find(LOWER)), duct.space)
        return from_form(form, bcs=[axis] if m else [], guide=_guide(f"(radius/{1 + m / 8})"))

    # The modes hug the wall, within about m^(−2/3) of the radius.
    return _refinable(define, elements, degree, _FEWEST + round(2 * m ** (2 / 3)))


@recorded("duct-section")
def duct_section(
    *,
    frequency: float,
    mesh: str | Path,
    lined: Sequence[str | int],
    mesh_unit: str = "m",
    impedance: complex | str | None = None,
    air: AirInput = None,
    degree: int = 2,
    comm: Comm | None = None,
) -> Problem:
    """A duct of any 2D section, from a mesh file, lined on the named or numbered groups of curves. λ = β²."""
    fluid, groups = _air(air), [lined] if isinstance(lined, str | int) else lined
    wavelength, file = fluid.speed / limits.positive("frequency", frequency), MeshFile(Path(mesh), mesh_unit)
    limits.whole_number("degree", degree, 1, limits.ELEMENT_DEGREE)

    def extent() -> float:
        check_section(file.read(), mesh, wavelength, degree)
        return float(file.read().extent().max())

    size = on_root(world(comm), extent)

    def define(build: Callable[[], RawMesh], degree: int) -> Definition:
        domain, tags = section(world(comm), build, groups)
        duct = _Duct(domain, tags, degree, frequency, fluid)
        p, q, k, dx, ds = duct.p, duct.q, duct.k, duct.dx, duct.ds
        form = ((k**2 - eigenvalue(domain)) * inner(p, q) - inner(grad(p), grad(q))) * dx
        form += 1j * k * duct.admittance(impedance) * inner(p, q) * ds(LINED)
        return definition_of(from_form(form, guide=_guide(repr(2 * size))))

    ladder = partial(MeshLadder, world(comm), file, define, degree, np.zeros((0, 2)))
    return with_ladder(define(file.read, degree), ladder)


def _air(air: AirInput) -> Air:
    """The ducts default to the paper's air for its duct."""
    if isinstance(air, Air):
        return air
    given = record(Air, air, "air")
    named = {key.lower() for key in air or {}}
    defaults = {} if named & {"sound_speed", "bulk_modulus"} else {"sound_speed": 340.0}
    return dataclasses.replace(given, **defaults, density=given.density if "density" in named else 1.2)
