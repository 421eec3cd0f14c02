"""Where a model's inputs make sense, and where its laws hold."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from branchpoint.errors import InputError
from branchpoint.problem.expression import Expression

# The ends of a table or a law are often given to a few digits only.
_SLACK = 1e-9


@dataclass(frozen=True)
class Range:
    """`formula` should lie above `low`, and at most at `high`. `complaint` has {} for a value that does not.

    Outside a strict range the input is refused. Outside another, the answer is merely doubtful.
    """

    formula: Expression
    low: float
    high: float
    complaint: str
    is_strict: bool = True

    def doubts(self, values: Mapping[str, np.ndarray]) -> list[str]:
        """At any of these values. Complex ones belong to no real object, and pass."""
        found = np.atleast_1d(self.formula.evaluate(values)).astype(complex)
        found = found.real[np.abs(found.imag) <= _SLACK * np.abs(found)]
        outside = found[(found <= self.low * (1 - _SLACK)) | (found > self.high * (1 + _SLACK))]
        if not len(outside):
            return []
        message = self.complaint.replace("{}", f"{outside.max() if outside.max() > self.high else outside.min():.6g}")
        if self.is_strict:
            raise InputError(message)
        return [message]
