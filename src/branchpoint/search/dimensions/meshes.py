"""Decides whether a problem's mesh can be moved to other dimensions, or must be made anew."""

import contextlib
from collections.abc import Iterator, Sequence

from branchpoint.digits import show_values
from branchpoint.errors import InputError, warn
from branchpoint.problem.definition import Definition
from branchpoint.problem.shape import MOST_DISTORTION
from branchpoint.problem.spectrum import Values

# The moved boundary of a script must be this near the true one, for a call that does not verify on another mesh.
DEVIATION = 1e-8


def serves(definition: Definition, rows: Sequence[Values], distortion: float, deviation: float) -> bool:
    """Tell whether a problem's mesh, moved to each row of values, is within both limits. Collective."""
    if not (names := definition.moving_dimensions(tuple(rows[0]))):
        return True
    if not definition.distortions(rows).max() <= distortion:
        return False
    assert definition.shape
    lengths = [definition.with_values(row).dimensions for row in rows]
    return bool(definition.shape.motion.deviations(names, lengths).max() <= deviation)


@contextlib.contextmanager
def on_a_mesh_for(problem: Definition, values: Values) -> Iterator[Definition]:
    """Yield the problem itself if its mesh can be moved to these values, and else one on a new mesh. Collective."""
    problem.require_alive()
    if not problem.moving_dimensions(tuple(values)):
        yield problem
        return
    dimensions = problem.with_values(values).dimensions
    problem.require_fit(dimensions)
    try:
        is_served = serves(problem, [values], MOST_DISTORTION, DEVIATION)
    except InputError:  # the script's topology changes on the way
        is_served = False
    definition = problem if is_served else problem.remeshed(dimensions)
    try:
        if not is_served and definition.distortions([values])[0] > MOST_DISTORTION:
            raise InputError(f"No mesh can follow {show_values(values)}. Keep a dimension's imaginary part smaller.")
        yield definition
    finally:
        if not is_served:
            definition.destroy()


def warn_of_rough_derivatives(problem: Definition, free: tuple[str, ...], order: int) -> None:
    """Warn on rank 0 if the mesh's motion is not known up to this order. Collective."""
    if not (problem.shape and (names := problem.moving_dimensions(free))):
        return
    exact = problem.shape.motion.displacement(names).exact_order
    if exact is not None and order > exact and problem.comm.rank == 0:
        warn(
            f"The script's geometry is not a polynomial in {' and '.join(names)}, and was fitted by one. Derivatives "
            f"beyond order {exact} are rough. For exact ones, make the lengths that the script derives its dimensions."
        )
