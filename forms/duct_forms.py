"""The weak forms across a flat or round duct, for modes p = φ(y) exp(iβx − iωt), with Z = p/(v·n) on a liner."""

import copy
from dataclasses import dataclass, replace
from functools import partial

import basix.ufl
import numpy as np
import ufl
from ufl import inner
from ufl.core.expr import Expr

from branchpoint.acoustics.parameters import DENSITY, SPEED
from branchpoint.assembly.forms import from_form
from branchpoint.assembly.symbols import eigenvalue, formula
from branchpoint.forms.duct_guides import channel_guide
from branchpoint.forms.duct_mesh import FREE_WAVENUMBER, DuctMesh
from branchpoint.forms.joints import joint_terms
from branchpoint.geometries.line import LOWER
from branchpoint.problem.definition import Definition, DuctDescription
from branchpoint.problem.expression import ONE, Expression, name
from branchpoint.problem.liner_layout import Liner, Perforate
from branchpoint.problem.problem import definition_of

from dolfinx import fem


@dataclass(frozen=True)
class DuctForms:
    """A duct's form, as the `airway`'s part and those of the `liners`. The airway's alone is the rigid duct's."""

    duct: DuctMesh
    airway: ufl.Form
    liners: list[ufl.Form]
    pressure_space: fem.FunctionSpace
    is_first_order: bool


def pressure_forms(duct: DuctMesh) -> DuctForms:
    """Return the weak form of the lined duct in the pressure φ, with the test function q.

    Without flow the eigenvalue is λ = β², in 1/m². With k = ω/c and a wall of admittance Y = 1/Z, the form is
    (Nennig and Perrey-Debain 2020, section 4.1)

        ∫ [(k² − λ) φ q̄ − φ′q̄′] dy + i k ρ₀c Y φ q̄ |wall = 0

        (K₀ + λ K₁) φ = 0,    K₀ = k² M − S + i k ρ₀c Y Γ,    K₁ = −M

    M, S and Γ are the mass, the stiffness and the wall's mass matrix. The rest extends that:

    - A round duct weights each integral by r, and adds m² φ q̄/r² to S.
    - Each layer of a lining adds the same integral with its own k², times ρ₀/ρ.
    - A uniform flow replaces k² by (k − Mβ)², and multiplies Y by (1 − Mβ/k)² (Ingard 1959, Myers 1980). The
      eigenvalue is then λ = β, and K₂ appears. The airway's unknown is the potential, which has the same modes.
    - A sheared flow gives the equation of Pridmore-Brown (1958). Times (k − Mβ)/k, it is cubic in β.
    """
    channel = duct.channel
    space = fem.functionspace(duct.mesh, ("Lagrange", duct.degree))
    phi = ufl.TrialFunction(space)
    q = ufl.TestFunction(space)
    k = formula(duct.mesh, FREE_WAVENUMBER)
    lam = eigenvalue(duct.mesh)
    beta_squared = lam**2 if channel.has_flow else lam

    piece = channel.airway
    mach, shear = duct.profile()
    r = duct.radius(piece)
    convected = k - mach * lam
    airway = duct.stretch(piece) * (convected**2 - beta_squared) * inner(phi, q) * r - duct.stiffness(piece, phi, q)
    if channel.is_sheared:
        airway = (convected * airway + 3 * lam * shear * inner(phi.dx(0), q) * r) / k

    layers = []
    for layer in (each for each in channel.parts.pieces if each.layer):
        density_ratio, k_squared = duct.medium(layer)
        mass = duct.stretch(layer) * inner(phi, q) * duct.radius(layer)
        integrand = density_ratio * ((k_squared - beta_squared) * mass - duct.stiffness(layer, phi, q))
        layers.append(integrand * duct.dx(layer))

    power = 3 if channel.is_sheared else 2
    walls = _walls(duct, phi, q, [FREE_WAVENUMBER * duct.doppler(end) ** power for end in (0, 1)])
    return DuctForms(duct, airway * duct.dx(piece), layers + walls, space, is_first_order=False)


def euler_forms(duct: DuctMesh) -> DuctForms:
    """Return the weak form of the linearised Euler equations, for a finite section in a sheared flow.

    The unknowns are the pressure p and ρ₀c times the axial, transverse and azimuthal velocities u, v and w. With
    D = k − Mβ, the equations are linear in λ = β:

        D p − β u + i (r v)′/r − m w/r = 0        D u − β p + i M′v = 0        D v + i p′ = 0        D w − m p/r = 0

    They have the modes of Pridmore-Brown's equation, and their unknowns stay continuous where the liner ends. In a
    lining only p and u are kept, and v and w are set to zero.
    """
    channel = duct.channel
    degrees = [duct.degree, duct.degree - 1]
    if channel.order:
        degrees.append(duct.degree)
    velocities = [basix.ufl.element("DG", "interval", degree) for degree in degrees]
    pressure = basix.ufl.element("Lagrange", "interval", duct.degree)
    space = fem.functionspace(duct.mesh, basix.ufl.mixed_element([pressure, *velocities]))
    pairs = list(zip(ufl.TrialFunctions(space), ufl.TestFunctions(space), strict=True))
    (p, q), (u, du), (v, dv), *swirl = pairs
    k = formula(duct.mesh, FREE_WAVENUMBER)
    beta = eigenvalue(duct.mesh)

    piece = channel.airway
    mach, shear = duct.profile()
    stretch = duct.stretch(piece)
    mass = sum(inner(*pair) for pair in pairs)
    volume = (k - mach * beta) * mass - beta * (inner(u, q) + inner(p, du)) + 1j * shear * inner(v, du)
    airway = (stretch * volume + 1j * (inner(p.dx(0), dv) - inner(v, q.dx(0)))) * duct.radius(piece)
    for w, dw in swirl:
        airway -= duct.order * stretch * (inner(w, q) + inner(p, dw))

    layers = []
    for layer in (each for each in channel.parts.pieces if each.layer):
        density_ratio, k_squared = duct.medium(layer)
        volume = density_ratio * k_squared / k * inner(p, q) + k / density_ratio * inner(u, du)
        volume += k * sum(inner(*pair) for pair in pairs[2:]) - beta * (inner(u, q) + inner(p, du))
        integrand = duct.stretch(layer) * volume * duct.radius(layer) - density_ratio / k * duct.stiffness(layer, p, q)
        layers.append(integrand * duct.dx(layer))

    walls = _walls(duct, p, q, [duct.doppler(end) for end in (0, 1)])
    return DuctForms(duct, airway * duct.dx(piece), layers + walls, space.sub(0), is_first_order=True)


def _walls(duct: DuctMesh, p: Expr, q: Expr, factors: list[Expression]) -> list[ufl.Form]:
    """Return the term factor × i ρ₀c Y p q̄ r of each locally reacting wall."""
    forms = []
    for end, side in enumerate(duct.channel.sides):
        if side and not side.lining:
            radius = duct.radius_at(duct.channel.airway.places[end])
            admittance = 1j * DENSITY * SPEED * radius * name(f"{side.prefix}admittance")
            forms.append(formula(duct.mesh, factors[end] * admittance) * inner(p, q) * duct.ds(end))
    return forms


def define_duct(forms: DuctForms, *, lacks_orders: bool = False, has_ends: bool = False) -> Definition:
    """Assemble the forms, add the joints between the pieces, and describe the duct for a loss. Collective.

    In a section that `has_ends`, each perforated joint's admittance is a parameter, so that loud sound can change it.
    """
    duct = forms.duct
    channel = duct.channel

    def assembled(form: ufl.Form | list[ufl.Form], *, has_axis: bool) -> Definition:
        bcs = []
        if has_axis and duct.order and channel.sides[0] is None:  # a spinning mode vanishes on the axis
            on_axis = fem.locate_dofs_topological(forms.pressure_space, 0, duct.line.ends.find(LOWER))
            bcs.append(fem.dirichletbc(0j, on_axis, forms.pressure_space))
        definition = definition_of(from_form(form, bcs=bcs, guide=channel_guide(channel)))
        return channel.formulas.added_to(definition)

    def rigid() -> Definition:
        """The airway's terms are those of the rigid duct."""
        if not has_ends or definition.varying or not definition.terms[0].matrix:
            return assembled(forms.airway, has_axis=False)
        own = definition.terms[: definition.terms_by_form[0]]
        return replace(definition, terms=tuple(replace(term, matrix=copy.copy(term.matrix)) for term in own))

    whole = [forms.airway, sum(forms.liners[1:], forms.liners[0])] if has_ends else sum(forms.liners, forms.airway)
    definition = assembled(whole, has_axis=True)
    terms = list(definition.terms)
    defaults = dict(definition.defaults)
    perforates = []
    for side, end, place in zip(channel.sides, channel.airway.ends, channel.airway.places, strict=True):
        if side:
            perforates += side.perforates(f"{side.prefix}admittance", end, None if channel.order is None else place)
    for number, joint in enumerate(channel.parts.joints, 1):
        admittance = f"the admittance of joint {number}"
        perforates += [Perforate(prefix, admittance, joint.front, joint.back) for prefix in joint.perforates]
        if has_ends and joint.perforates:
            defaults[admittance] = 1 / joint.impedance
            joint = replace(joint, impedance=1 / name(admittance))
        doppler = duct.doppler(int(joint.back > joint.front)) if joint.faces_airway else ONE
        scale = ONE if forms.is_first_order else FREE_WAVENUMBER
        terms += joint_terms(definition, joint, duct.degree, doppler, duct.radius_at(joint.place), scale)

    description = DuctDescription(
        rigid=rigid,
        facing=next(side.facing for side in channel.sides if side and not side.prefix),
        liners=tuple(side.liner if side else Liner() for side in channel.sides),
        perforates=tuple(perforates),
        mach=channel.greatest_mach,
        is_sheared=channel.is_sheared,
        is_first_order=forms.is_first_order,
        is_round=channel.order is not None,
        azimuthal_order=duct.order,
        airway=channel.airway.ends,
        cell_unknowns=partial(_cell_unknowns, forms.airway),
        has_own_mesh=True,
        remarks=channel.profile.remarks if channel.profile else (),
        lacks_orders=lacks_orders,
        span=tuple(end for piece in channel.parts.pieces for end in zip(piece.ends, piece.places, strict=True)),
        interfaces=tuple(
            place for side, place in zip(channel.sides, channel.airway.places, strict=True) if side and side.lining
        ),
    )
    return replace(definition, terms=tuple(terms), defaults=defaults, duct=description)


def _cell_unknowns(form: ufl.Form) -> np.ndarray:
    space = form.arguments()[0].ufl_function_space()
    middles = space.mesh.geometry.x[space.mesh.geometry.dofmaps[0], 0].mean(axis=1)
    return space.dofmap.list[np.argsort(middles)]
