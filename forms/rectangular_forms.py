"""The weak form across a rectangular duct, for modes p = φ(x, y) exp(iβz − iωt)."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import basix
import numpy as np
import scipy.sparse
import ufl
from ufl import inner

from branchpoint.acoustics.layers import RECTANGLE_SIDES, Layer
from branchpoint.acoustics.parameters import DENSITY, OMEGA, SPEED, Formulas
from branchpoint.acoustics.waveguide import Waveguide
from branchpoint.assembly.forms import definition_from
from branchpoint.assembly.symbols import eigenvalue, formula
from branchpoint.forms.cross_section import Side
from branchpoint.geometries.rectangle import Rectangle
from branchpoint.problem.definition import Definition, DuctDescription
from branchpoint.problem.expression import ZERO, Expression, name
from branchpoint.problem.liner_layout import Liner, Perforate
from branchpoint.problem.rows import RowMatrix
from branchpoint.problem.terms import Term

from dolfinx import fem

# Nodes within this share of the duct's size lie on one line.
_ON_LINE = 1e-12


@dataclass(frozen=True)
class RectangularSection:
    """A duct of these `sizes`, which are its width and its height in m, with one liner on the `lined` sides."""

    sizes: tuple[float, float]
    side: Side
    lined: tuple[str, ...]
    formulas: Formulas
    guide: Waveguide

    @property
    def fluids(self) -> list[Layer]:
        """The layers of its lining that have a thickness."""
        return [layer for layer in self.side.lining.layers if layer.role == "fluid"] if self.side.lining else []

    @property
    def sheets(self) -> list[list[Layer]]:
        """The sheets in front of each of those."""
        found: list[list[Layer]] = [[]]
        for layer in self.side.lining.layers if self.side.lining else ():
            if layer.role == "fluid":
                found.append([])
            else:
                found[-1].append(layer)
        return found[:-1]

    def stretch(self, axis: int, layer: int) -> Expression:
        """Return a true width over that on the mesh, for the airway (0) or a layer. It makes dimensions parameters."""
        if not layer:
            return name(("width", "height")[axis]) / self.sizes[axis]
        return self.fluids[layer - 1]["thickness"] / self.fluids[layer - 1].depth


def define_rectangle(section: RectangularSection, grid: Rectangle, degree: int, *, has_ends: bool) -> Definition:
    """Assemble the eigenproblem, whose eigenvalue is λ = β², in 1/m². Collective.

    With the test function q, the form is

        Σ ∫ (ρ₀/ρ) [(ω²ρ/B − λ) φ q̄ − ∇φ·∇q̄] dx + iωρ₀ Σ ∫ Y φ q̄ ds + iωρ₀ Σ ∫ [φ][q̄]/Z ds = 0

    The sums run over the gas and the layers, of density ρ and bulk modulus B; over the walls, of admittance Y; and over
    the lining's sheets, of impedance Z, across which φ jumps by [φ]. In a section that `has_ends`, each perforated
    sheet's 1/Z is a parameter, so that loud sound can change it.
    """
    mesh = grid.mesh
    space = fem.functionspace(mesh, ("Lagrange", degree))
    phi = ufl.TrialFunction(space)
    q = ufl.TestFunction(space)
    dx = ufl.Measure("dx", mesh, subdomain_data=grid.regions, metadata={"quadrature_degree": 2 * degree})
    ds = ufl.Measure("ds", mesh, subdomain_data=grid.walls, metadata={"quadrature_degree": 2 * degree})

    def helmholtz(along_x: int, along_y: int, *, is_gas: bool) -> ufl.Form:
        density, modulus = (DENSITY, DENSITY * SPEED**2) if is_gas else section.fluids[max(along_x, along_y) - 1].medium
        wide = section.stretch(0, along_x)
        high = section.stretch(1, along_y)
        ratio = DENSITY / density
        squared = formula(mesh, OMEGA**2 * density / modulus) - eigenvalue(mesh)
        mass = formula(mesh, ratio * wide * high) * squared * inner(phi, q)
        stiffness = formula(mesh, ratio * high / wide) * inner(phi.dx(0), q.dx(0))
        stiffness += formula(mesh, ratio * wide / high) * inner(phi.dx(1), q.dx(1))
        return (mass - stiffness) * dx(grid.tag(along_x, along_y))

    def defined(form: ufl.Form) -> Definition:
        return section.formulas.added_to(definition_from(form, guide=section.guide))

    airway = helmholtz(0, 0, is_gas=True)
    regions = list(itertools.product(*(np.unique(axis.layers).tolist() for axis in grid.axes)))[1:]
    liners = [helmholtz(*region, is_gas=False) for region in regions]
    perforates = []
    for number, side in enumerate(() if section.side.lining else RECTANGLE_SIDES):
        admittance = 1j * OMEGA * DENSITY * name(f"{side}_admittance") * section.stretch(number // 2, 0)
        liners.append(formula(mesh, admittance) * inner(phi, q) * ds(number + 1))
        perforates += section.side.perforates(f"{side}_admittance") if side in section.lined else []
    definition = defined(sum(liners, airway))

    terms = list(definition.terms)
    defaults = dict(definition.defaults)
    for layer, sheets in enumerate(section.sheets, 1):
        admittance = 1 / sum((each["impedance"] for each in sheets), ZERO)
        prefixes = [each.prefix for each in sheets if each.kind == "perforate"]
        for side in section.lined if sheets else ():
            key = f"the admittance of joint {layer} at the {side}"
            perforates += [Perforate(prefix, key) for prefix in prefixes]
            if has_ends and prefixes:
                defaults[key] = admittance
            own = name(key) if key in defaults else admittance
            terms += _sheet_terms(section, grid, definition, degree, layer, side, 1j * OMEGA * DENSITY * own)

    duct = DuctDescription(
        rigid=lambda: defined(airway),
        filled=(lambda: defined(sum((helmholtz(*each, is_gas=True) for each in regions), airway))) if regions else None,
        facing=section.side.facing,
        liners=tuple(section.side.liner if side in section.lined else Liner() for side in RECTANGLE_SIDES),
        perforates=tuple(perforates),
        has_own_mesh=True,
    )
    return replace(definition, terms=tuple(terms), defaults=defaults, duct=duct)


def _sheet_terms(
    section: RectangularSection,
    grid: Rectangle,
    definition: Definition,
    degree: int,
    layer: int,
    side: str,
    factor: Expression,
) -> list[Term]:
    """Return factor × ∫ [φ][q̄] ds on one side of the sheet in front of a layer, with a term for each stretch.

    The integral joins two meshes' nodes, which no UFL measure does. It is taken by Lobatto's rule at those nodes.
    """
    along, is_upper = divmod(RECTANGLE_SIDES.index(side), 2)
    across = grid.axes[1 - along]
    inside = np.flatnonzero(across.layers < layer)
    line = across.nodes[inside[-1] + 1 if is_upper else inside[0]]
    axis = grid.axes[along]
    cells = np.flatnonzero(axis.layers < layer)

    patch = definition.patches[0]
    zones = np.zeros(len(patch.points), int)
    zones[patch.cells] = grid.zones_at(patch.points[patch.cells].mean(axis=1))[:, None]
    slack = _ON_LINE * np.ptp(patch.points)
    places = patch.points[:, along]
    is_on = np.abs(patch.points[:, 1 - along] - line) < slack
    is_on &= (places > axis.nodes[cells[0]] - slack) & (places < axis.nodes[cells[-1] + 1] + slack)

    def trace(zone: int) -> scipy.sparse.csr_array:
        nodes = np.flatnonzero(is_on & (zones == zone))
        return _selection(patch.rows[nodes[np.argsort(places[nodes])], 0], definition.unknowns)

    jump = trace(grid.zones[layer - 1]) - trace(grid.zones[layer])
    points, lobatto = basix.make_quadrature(basix.CellType.interval, 2 * degree - 1, basix.QuadratureType.gll)
    own_rows = definition.terms[0].matrix.own_rows()
    terms = []
    for each in np.unique(axis.layers[cells]).tolist():
        widths = np.diff(axis.nodes)[cells] * (axis.layers[cells] == each)
        weights = np.zeros(jump.shape[0])
        nodes = degree * np.arange(len(cells))[:, None] + np.arange(degree + 1)
        np.add.at(weights, nodes, np.outer(widths, lobatto[np.argsort(points[:, 0])]))
        matrix = scipy.sparse.csr_array(jump.T @ scipy.sparse.diags_array(weights) @ jump)
        terms.append(Term(RowMatrix(definition.comm, matrix[own_rows]), (factor * section.stretch(along, each),)))
    return terms


def _selection(columns: Sequence[int] | np.ndarray, size: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), size))
