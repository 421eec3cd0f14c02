"""From UFL forms to the matrices Aⱼ and the weights fⱼ(λ, ν). Every form passes through here, built in or not."""

import time
from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse

from branchpoint.assembly.blocks import Forms, blocks_of
from branchpoint.assembly.dimensions import shape_of
from branchpoint.assembly.layout import Layout
from branchpoint.assembly.marks import marks_of
from branchpoint.assembly.spanning import independent_ties
from branchpoint.assembly.splitting import Splitter
from branchpoint.assembly.terms import BlockTerms
from branchpoint.assembly.ties import Tie, tie_equations
from branchpoint.errors import InputError
from branchpoint.problem.constraints import Constraints
from branchpoint.problem.definition import Definition
from branchpoint.problem.expression import ZERO
from branchpoint.problem.problem import Problem
from branchpoint.problem.rows import RowMatrix
from branchpoint.problem.shape import Motion
from branchpoint.problem.spectrum import Spectrum
from branchpoint.problem.terms import Term, VaryingTerm
from branchpoint.runtime.parallel import joined, release_dropped, total

from dolfinx import fem, mesh


def from_form(
    form: Forms,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    ties: Sequence[Tie] = (),
    guide: Spectrum | None = None,
    entity_maps: Sequence[mesh.EntityMap] = (),
) -> Problem:
    """Build the eigenproblem form(u, v) = 0 for all v. Collective over the mesh's communicator.

    The form is split into terms fⱼ(λ, ν) Aⱼ. Each matrix is assembled once, and the fⱼ are differentiated exactly.

    Parameters
    ----------
    form
        A sesquilinear UFL form that holds `eigenvalue` and `parameter` symbols, and is analytic in them. It may be on a
        MixedFunctionSpace, or be a list of forms on several spaces.
    bcs
        Dirichlet conditions. They set their unknowns to zero, and add no finite eigenvalue.
    ties
        Conditions from `periodic` and `continuity`, which Lagrange multipliers impose.
    guide
        A `Waveguide`, if λ is a wavenumber or its square. Modes are then numbered by their attenuation.
    entity_maps
        The maps that relate submeshes, as for `dolfinx.fem.form`.

    Returns
    -------
    Problem
        Its parameters are the form's, in the form's own units.

    Examples
    --------
    The lowest eigenvalue of −u″ = λu on [0, π], with u = 0 at both ends, is 1.

    >>> import ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> domain = mesh.create_interval(MPI.COMM_WORLD, 20, [0, np.pi])
    >>> space = fem.functionspace(domain, ("Lagrange", 3))
    >>> u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    >>> form = (ufl.inner(u.dx(0), v.dx(0)) - bp.eigenvalue(domain) * ufl.inner(u, v)) * ufl.dx
    >>> ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(np.sin(x[0]), 0))
    >>> problem = bp.from_form(form, bcs=[fem.dirichletbc(0j, ends, space)])
    >>> round(float(bp.modes(problem, count=1).eigenvalues[0].real), 6)
    1.0
    """
    return Problem(definition_from(form, bcs=bcs, ties=ties, guide=guide, entity_maps=entity_maps))


def definition_from(
    form: Forms,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    ties: Sequence[Tie] = (),
    guide: Spectrum | None = None,
    entity_maps: Sequence[mesh.EntityMap] = (),
    motion: Motion | None = None,
) -> Definition:
    """Do the work of `from_form`. With a `motion`, the form is `moved` by it whenever a dimension changes."""
    began = time.perf_counter()
    splitter = Splitter()
    spaces, blocks = blocks_of(form)
    split = [BlockTerms(block, splitter) for block in blocks]
    layout, constraints = _constrain(spaces, bcs, ties)
    release_dropped(layout.comm)

    terms: list[Term] = []
    varying: list[VaryingTerm] = []
    counts = []
    for block in split:
        own, others = block.assembled(layout, entity_maps)
        counts.append(len(own))
        terms += own
        varying += others
    if not terms:  # the first term carries the layout
        height = np.diff(layout.starts)[layout.comm.rank]
        terms.append(Term(RowMatrix(layout.comm, scipy.sparse.csr_array((height, layout.starts[-1]))), (ZERO,)))
    if total(layout.comm, sum(not np.isfinite(term.matrix.rows.data.sum()) for term in terms)):
        raise InputError("The form assembles to NaN or infinite entries. Look for a division by zero, or flat cells.")
    return Definition(
        comm=layout.comm,
        terms=tuple(terms),
        defaults=dict(splitter.defaults),
        spectrum=guide or Spectrum(),
        varying=tuple(varying),
        constraints=constraints,
        patches=layout.patches(),
        terms_by_form=tuple(counts),
        timings={"assemble": time.perf_counter() - began},
        inputs={
            "kind": "forms",
            "parameters": {k: each.value for k, each in splitter.defaults.items() if not each.names},
        },
        to_functions=layout.functions,
        marks=partial(marks_of, layout.comm, [block.form for block in blocks], entity_maps),
        shape=shape_of(blocks, layout, motion) if motion else None,
    )


def _constrain(
    spaces: list[fem.FunctionSpace], bcs: Sequence[fem.DirichletBC], ties: Sequence[Tie]
) -> tuple[Layout, Constraints | None]:
    """Lay out the unknowns, with one Lagrange multiplier for each independent tie or Dirichlet condition."""
    fields = Layout(spaces)
    comm = fields.comm
    zeros = [np.zeros(0, int)]
    for condition in bcs:
        space = condition.function_space
        zeros.append(joined(comm, fields.rows(space)[condition.dof_indices()[0]]))
    equations = tie_equations(ties, fields)
    if not (len(equations.equal) or equations.blended or sum(map(len, zeros))):
        return fields, None
    tied, weights = independent_ties(equations, np.concatenate(zeros), fields.starts[-1])
    layout = Layout(spaces, int(np.diff(np.searchsorted(tied, fields.starts))[comm.rank]))

    def moved(rows: np.ndarray) -> np.ndarray:
        """Shift row numbers past the multipliers of the ranks before."""
        return rows + (layout.starts - fields.starts)[np.searchsorted(fields.starts, rows, side="right") - 1]

    weights = scipy.sparse.csr_array(
        (weights.data, moved(weights.indices), weights.indptr), (len(tied), layout.starts[-1])
    )
    return layout, Constraints.build(comm, layout.starts, moved(tied), weights)
