"""Changes of the unknown: to the waves that travel backward, and to a parameter in place of λ.

Both only rewrite the weights fⱼ of an operator. So the solvers see an ordinary problem.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from branchpoint.errors import InputError, match_name
from branchpoint.problem.definition import Definition, weights_of
from branchpoint.problem.expression import EIGENVALUE, Expression, name, powers_of_eigenvalue
from branchpoint.problem.operator import Operator
from branchpoint.problem.spectrum import Spectrum, Values
from branchpoint.search.separation import at_eigenvalues

FORWARD, BACKWARD, BOTH = "forward", "backward", "both"
BLOCH_PHASE = "bloch_phase"
# What the problem's own eigenvalue is called among the parameters, while another is the unknown.
_FORMER = "former λ"


def read_direction(problem: Definition, given: object, choices: Sequence[str]) -> str:
    direction = match_name(str(given), choices, "direction")
    if direction != FORWARD and problem.spectrum.free_wavenumber is None:
        raise InputError("Only a guide's modes have a direction. Leave `direction` out, or give `from_form` a `guide`.")
    return direction


def _rewrite(operator: Operator, names: tuple[str, ...], replacements: Mapping[str, Expression]) -> None:
    rows = tuple(powers_of_eigenvalue(each.substitute(replacements)) for each in operator.weights.formulas)
    operator.weights = weights_of(names, rows)


class Variables:
    """The problem's own: λ is the unknown, and the inputs are parameters."""

    # The problem's own eigenvalues are this times the operator's.
    sign = 1

    def change(self, operator: Operator) -> None:
        """Rewrite a newly bound operator in these variables."""

    def to_bind(self, inputs: Values) -> Values:
        """Return the row of values near which the problem is bound, for these values of the inputs."""
        return inputs

    def used(self, inputs: Values, eigenvalues: np.ndarray) -> list[Values]:
        """Return the rows of the problem's own values on which these eigenvalues of the operator rest."""
        return at_eigenvalues(inputs, self.sign * eigenvalues)


class Reversed(Variables):
    """The guide as it looks from its other end. Its forward waves are the problem's backward ones, with −λ for λ."""

    sign = -1

    def change(self, operator: Operator) -> None:
        _rewrite(operator, operator.weights.names, {EIGENVALUE: -name(EIGENVALUE)})
        operator.spectrum = operator.spectrum.reversed()
        if slopes := operator.frequency_slopes:
            operator.frequency_slopes = lambda eigenvalues, values: slopes(-eigenvalues, values)


def for_direction(problem: Definition, direction: str) -> Variables:
    """A guide whose eigenvalue is β² has the same eigenvalues in both directions."""
    return Reversed() if direction == BACKWARD and problem.spectrum.lists_both_directions else Variables()


@dataclass
class Exchanged(Variables):
    """The parameter `unknown` is solved for, near `centre`. The input `former` is `scale` times the problem's own λ."""

    unknown: str
    centre: complex
    former: str
    scale: float
    inputs: tuple[str, ...]

    def change(self, operator: Operator) -> None:
        names = tuple(_FORMER if key == self.former else key for key in self.inputs)
        _rewrite(operator, names, {EIGENVALUE: name(_FORMER) / self.scale, self.unknown: name(EIGENVALUE)})
        operator.spectrum = Spectrum(centre=self.centre)
        operator.frequency_slopes = None

    def _row(self, inputs: Values, unknown: complex) -> Values:
        others = {key: value for key, value in inputs.items() if key != self.former}
        return {self.unknown: unknown, **others, EIGENVALUE: inputs[self.former] / self.scale}

    def to_bind(self, inputs: Values) -> Values:
        return self._row(inputs, self.centre)

    def used(self, inputs: Values, eigenvalues: np.ndarray) -> list[Values]:
        return [self._row(inputs, complex(each)) for each in eigenvalues if np.isfinite(each)]


def exchanged(problem: Definition, unknown: str, inputs: tuple[str, ...], centre: complex | None) -> Exchanged:
    """Check that the `inputs` give the problem's own eigenvalue, now that a parameter is the `unknown`."""
    given = [key for key in inputs if key in (EIGENVALUE, BLOCH_PHASE)]
    if len(given) != 1 or unknown in inputs:
        raise InputError(
            f"To solve for {unknown}, `over` must leave that out, and give the problem's own eigenvalue instead: "
            f"either as '{EIGENVALUE}' or, for a periodic guide, as '{BLOCH_PHASE}'."
        )
    scale = 1.0 if given[0] == EIGENVALUE else problem.spectrum.phase_length
    if scale is None:
        raise InputError(f"This problem has no period along its waves. Give their wavenumbers as '{EIGENVALUE}'.")
    if unknown in problem.dimensions:
        raise InputError(
            f"{unknown} moves the mesh, and cannot be solved for. Sweep it, or use `locate` with `bounds`."
        )
    if centre is None:
        centre = complex(problem.resolver(())(name(unknown)).value) if unknown in problem.defaults else 0j
    return Exchanged(unknown, centre, given[0], scale, inputs)
