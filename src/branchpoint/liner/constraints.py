"""Formulas and inequalities in a design's inputs. Text is parsed, never run."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from branchpoint.errors import InputError, brief
from branchpoint.liner.segments import naming
from branchpoint.liner.silencer import LENGTH, Place, Silencer
from branchpoint.liner.space import DesignSpace
from branchpoint.problem.expression import ZERO, Expression, name
from branchpoint.problem.parsing import parse_coefficient

_RELATIONS = re.compile(r"(<=|>=|≤|≥|<|>)")
_EXAMPLE = '["wool_thickness + gap_thickness <= 0.06"]'
_SAMPLES = 64
_ROUNDING = 1e-12


@dataclass(frozen=True)
class DesignFormula:
    """A real formula of the design's unit cube. `scale` is the range of its values there."""

    text: str
    formula: Expression
    space: DesignSpace
    scale: float = 1.0

    @classmethod
    def of(cls, text: str, formula: Expression, space: DesignSpace) -> "DesignFormula":
        samples = space.values(qmc.Sobol(space.size, rng=0).random(_SAMPLES))
        values = np.atleast_1d(formula.evaluate(dict(zip(space.names, samples.T, strict=True))))
        if not np.isfinite(values).all() or (np.abs(values.imag) > _ROUNDING * np.abs(values)).any():
            raise InputError("It is complex or infinite within the bounds. Write it in real inputs.")
        return cls(text, formula, space, float(np.ptp(values.real) or np.abs(values).max() or 1))

    def __call__(self, shares: np.ndarray) -> float:
        return float(
            np.real(self.formula.evaluate(dict(zip(self.space.names, self.space.values(shares), strict=True))))
        )


def _in_the_design(text: str, silencer: Silencer, space: DesignSpace) -> Expression:
    """Parse a formula, and write it in the inputs that the design varies. `length` is the whole silencer's."""

    def at(place: Place) -> Expression:
        segment = silencer.segments[place.segment]
        varied = silencer.in_segment(place.segment, {key: name(key) for key in space.names})
        if place.parameter == LENGTH:
            return varied.get(LENGTH, ZERO + segment.extent)
        return segment.definition.resolver((*varied, "frequency"))(name(place.parameter)).substitute(varied)

    def meaning(word: str) -> Expression:
        if word.lower() == "length" and "length" not in silencer.inputs:
            if any(segment.counts_cells for segment in silencer.segments):
                raise InputError("A row of cells has a number of `cells`, and no `length`. Use the cell's own inputs.")
            return sum((at(Place(index, LENGTH)) for index in range(len(silencer.segments))), ZERO)
        key = silencer.parameter(word)
        first, *others = map(at, silencer.inputs[key])
        if any(other != first for other in others):
            raise InputError(f"The segments differ in '{key}'. Put a segment's name before it.")
        if "frequency" in first.names:
            raise InputError(f"'{key}' changes with the frequency. Use the inputs from which it comes.")
        return first

    formula = parse_coefficient(re.sub(r"\binclusion\.(?=[a-z])", "inclusion_", text), "the formula")
    return formula.substitute({word: meaning(word) for word in formula.names})


def read_cost(given: object, silencer: Silencer, space: DesignSpace) -> DesignFormula:
    """Read what a design is to make least."""
    if not isinstance(given, str):
        raise InputError(f'minimise = {brief(given)} is not an input. Name one, as in minimise = "length".')
    with naming(f"minimise = {brief(given)}"):
        formula = _in_the_design(given, silencer, space)
        if not formula.names:
            raise InputError("The design does not vary it. Give it `bounds`.")
        return DesignFormula.of(given.strip(), formula, space)


def read_constraints(given: object, silencer: Silencer, space: DesignSpace) -> list[DesignFormula]:
    """Read inequalities such as "a + b <= 0.06" or "1 < a/b < 2". Each result is not negative where one holds."""
    texts = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise InputError(f"constraints = {brief(given)} is not a list of inequalities. Write it like {_EXAMPLE}.")
    found = []
    for text in texts:
        with naming(f"the constraint {brief(text)}"):
            parts = _RELATIONS.split(text)
            if len(parts) == 1 or any("=" in side for side in parts[::2]):
                raise InputError(f"It is not an inequality. Use <= or >=, as in {_EXAMPLE}.")
            sides = [_in_the_design(side, silencer, space) for side in parts[::2]]
            for relation, (left, right) in zip(parts[1::2], itertools.pairwise(sides), strict=True):
                room = DesignFormula.of(text, right - left if relation[0] in "<≤" else left - right, space)
                if room.formula.names:
                    found.append(room)
                elif room.formula.value.real < -_ROUNDING * abs(left.value):
                    raise InputError("It fails, and the design varies none of its inputs. Give one of them `bounds`.")
    return found
