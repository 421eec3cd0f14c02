"""Coefficients that are Python functions."""

import copyreg
import inspect
import numbers
import operator
import uuid
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from branchpoint.errors import InputError
from branchpoint.problem.expression import EIGENVALUE, FUNCTIONS, Expression, combine, name, number
from branchpoint.runtime.budget import interrupt_if_overrun
from branchpoint.runtime.parallel import Comm, errors_are_shared
from branchpoint.series.sampled import Sampled

_OPERATIONS: dict[str, Callable[..., Expression]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "positive": lambda value: value,
    "square": lambda value: value**2,
    "reciprocal": lambda value: 1 / value,
}
# The function is tried at these arguments, and its derivatives along both axes compared.
_TRIED = np.array([0.613 + 0.271j, 37.3 + 5.9j, 2.9e-3 + 1.1e-3j])
_STEP, _ANALYTIC = 1e-6, 1e-3
# This rank's copy of each sampled function, by a key that all ranks of its problem share.
_BY_KEY: weakref.WeakValueDictionary[str, Callable[..., Any]] = weakref.WeakValueDictionary()


class _Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """Takes the place of a number, and records the arithmetic that is done to it. Anything else is a TypeError."""

    def __init__(self, expression: Expression) -> None:
        self.expression = expression

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: object, **options: object) -> "_Traced":
        word = function.__name__
        if method != "__call__" or options.keys() - {"out"} or word not in (*_OPERATIONS, *FUNCTIONS):
            raise TypeError(word)
        operands = list(map(_expression, inputs))
        return _Traced(combine(word, *operands) if word in FUNCTIONS else _OPERATIONS[word](*operands))

    def __bool__(self) -> bool:
        raise TypeError("a condition")


def _expression(value: object) -> Expression:
    if isinstance(value, _Traced):
        return value.expression
    if not isinstance(value, numbers.Complex):
        raise TypeError(value)
    return number(complex(value))


def _with_key(key: str) -> Sampled:
    return Sampled(_BY_KEY[key])


def _pickled(sampled: Sampled) -> tuple[Callable[..., Sampled], tuple[object]]:
    """Ranks send each other reduced models, whose weights may hold a function that cannot be pickled. So its key goes
    in its place. That key means nothing outside this run.
    """
    keys = [key for key, function in _BY_KEY.items() if function is sampled.function]
    return (_with_key, (keys[0],)) if keys and errors_are_shared() else (Sampled, (sampled.function,))


copyreg.pickle(Sampled, _pickled)


def from_callable(comm: Comm, function: Callable[..., Any], label: str) -> Expression:
    """Turn a user's function into a formula. Its arguments are `lam` and the parameters, by name; any with a default
    keeps that. Collective.

    A function made of NumPy's elementary ones is traced, and has exact derivatives. Any other is sampled on circles.
    """
    key = comm.bcast(uuid.uuid4().hex)
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        arguments = {}.values()
    needed = [each for each in arguments if each.default is each.empty]
    if not needed or any(each.kind not in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY) for each in needed):
        raise InputError(
            f"{label.capitalize()} is a function with no named arguments. Name them after the eigenvalue and the "
            "parameters, as in `lambda lam, g: g * np.exp(-0.7 * lam)`."
        )
    words = [each.name for each in needed]
    symbols = [name(EIGENVALUE if word.lower() in (EIGENVALUE, "λ") else word) for word in words]

    def call(*values: object) -> Any:
        interrupt_if_overrun()
        return function(**dict(zip(words, values, strict=True)))

    try:
        return _expression(call(*map(_Traced, symbols)))
    except Exception:  # whatever it is, it shows again below if numbers cause it too
        sampled = Sampled(call)
    _BY_KEY[key] = call
    _require_analytic(sampled, words, label)
    return Expression(sampled, tuple(symbols))


def _require_analytic(function: Sampled, words: list[str], label: str) -> None:
    """Check the Cauchy–Riemann equations in each argument, by central differences at a few points."""
    places = _TRIED * 1.1 ** np.arange(len(words))[:, None]
    for index, word in enumerate(words):
        steps = _STEP * places[index] * np.array([1, -1, 1j, -1j])[:, None]
        try:
            with np.errstate(all="ignore"):
                values = function.at(*places[:index], places[index] + steps, *places[index + 1 :])
        except Exception as error:
            raise InputError(
                f"{label.capitalize()} fails on complex numbers ({type(error).__name__}: {error}). It must take one "
                "for each argument and return one: use NumPy or cmath, not math."
            ) from None
        along, across = values[0] - values[1], (values[2] - values[3]) / 1j
        if (np.abs(along - across) > _ANALYTIC * (np.abs(along) + _STEP * np.abs(values[0]))).any():
            raise InputError(
                f"{label.capitalize()} is not analytic in {word}: it has no complex derivative. Write it without abs, "
                "real, imag or conj."
            )
