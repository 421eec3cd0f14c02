"""The public interface: its names, its calls, and the records that those return."""

import dataclasses
import inspect

import branchpoint as bp

# The classes that calls return, by the name that the reference gives an instance.
RETURNED = {"problem": bp.Problem, "result": bp.Result, "point": bp.ExceptionalPoint, "curve": bp.Loss}
RETURNED |= {"best": bp.Design, "listing": bp.Modes, "series": bp.Derivatives, "report": bp.StudyReport}
RETURNED |= {"polynomial": bp.CharacteristicPolynomial, "sweep": bp.Sweep, "traced": bp.Curves, "arc": bp.Curve}


def public(module, prefix):
    for name in module.__all__:
        item = getattr(module, name)
        yield from public(item, f"{prefix}{name}.") if inspect.ismodule(item) else [(prefix + name, item)]


def is_called(item):
    return inspect.isfunction(item) or dataclasses.is_dataclass(item) and item not in RETURNED.values()


NAMES = dict(public(bp, "bp."))
CALLS = {name: item for name, item in NAMES.items() if is_called(item)}
CALLS |= {
    f"{instance}.{name}".removesuffix(".__call__"): method
    for instance, kind in RETURNED.items()
    for name, method in vars(kind).items()
    if inspect.isfunction(method) and (name == "__call__" or not name.startswith("_"))
}
CALLS["foam.equivalent_fluid"] = bp.forms.Foam.equivalent_fluid


def parameters(call):
    return [each for each in inspect.signature(call).parameters.values() if each.name != "self"]
