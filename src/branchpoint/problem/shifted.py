"""A problem in which parameters p are replaced by p + δ, for derivatives in them.

δ is what varies. So a parameter that is a formula in others keeps that formula.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from branchpoint.problem.definition import Definition
from branchpoint.problem.expression import name
from branchpoint.problem.spectrum import Values


@dataclass(frozen=True)
class Shifted:
    """`offsets` maps the name of each δ to its parameter's, and those that are `used` have an effect on the `problem`.

    `values` are those of the parameters. One that is infinite gets no δ.
    """

    problem: Definition
    offsets: dict[str, str]
    used: list[str]
    values: dict[str, complex]

    @classmethod
    def of(cls, problem: Definition, free: Values, others: Sequence[str]) -> "Shifted":
        """Shift the `others`, while the `free` parameters have these values."""
        resolve = problem.resolver(tuple(free))
        values = {key: complex(resolve(name(key)).evaluate(free)) for key in others if key in problem.defaults}
        offsets = {f"+{key}": key for key, value in values.items() if np.isfinite(value)}
        sums = {key: problem.defaults[key] + name(offset) for offset, key in offsets.items()}
        varied = replace(problem, defaults={**problem.defaults, **sums})
        in_effect = varied.in_effect([*free, *offsets]) if offsets else frozenset()
        used = [each for each in offsets if each in in_effect]
        return cls(varied.with_values({each: 0 for each in offsets if each not in used}), offsets, used, values)
