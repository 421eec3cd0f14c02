"""Formulas as one list of operations, for those that are evaluated many times. Shared nodes are evaluated once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from branchpoint.problem.expression import Expression, function_of, slope_size


class Tape:
    """Gives what `Expression.evaluate` and `Expression.rounding` do, without walking the trees."""

    def __init__(self, formulas: Sequence[Expression]) -> None:
        self._formulas = tuple(formulas)
        seen: dict[Expression, int] = {}
        for formula in formulas:
            formula.fold(lambda *_: len(seen), seen)
        self.size = len(seen)
        self._numbers = [node.value if node.kind == "number" else None for node in seen]
        self._names = [(place, node.value) for node, place in seen.items() if node.kind == "name"]
        self._has_names = [bool(node.names) for node in seen]
        self._steps = [
            (place, node.kind, function_of(node.kind), [seen[operand] for operand in node.operands])
            for node, place in seen.items()
            if node.operands
        ]
        self._outputs = [seen[formula] for formula in formulas]

    def __reduce__(self) -> tuple[Any, ...]:
        """A tape goes to another rank as its formulas, since its operations cannot be pickled."""
        return Tape, (self._formulas,)

    def _run(self, known: Mapping[str, Any]) -> list[Any]:
        nodes = self._numbers.copy()
        for place, key in self._names:
            nodes[place] = known[key]
        with np.errstate(all="ignore"):
            for place, _, function, operands in self._steps:
                nodes[place] = function(*map(nodes.__getitem__, operands))
        return nodes

    def evaluate(self, known: Mapping[str, Any]) -> list[Any]:
        """Return each formula's value, at NumPy numbers, arrays or jets."""
        return list(map(self._run(known).__getitem__, self._outputs))

    def rounding(self, known: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Return each formula's running error bound, in units of machine epsilon."""
        nodes = self._run(known)
        with np.errstate(all="ignore"):
            sizes = list(map(abs, nodes))
            errors = sizes.copy()
            for place, kind, _, operands in self._steps:
                for index, operand in enumerate(operands):
                    if not self._has_names[operand]:
                        continue
                    if kind == "+":
                        carried = errors[operand]
                    elif kind == "*":
                        carried = sizes[operands[1 - index]] * errors[operand]
                    else:
                        carried = slope_size(kind, [nodes[each] for each in operands], index, nodes[place])
                        carried = carried * errors[operand]
                    errors[place] = errors[place] + carried
        return list(map(errors.__getitem__, self._outputs))
