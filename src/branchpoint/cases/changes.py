"""Sets keys of a case's document, as a study or a track does for each of its values."""

import copy
from collections.abc import Mapping
from typing import Any

from branchpoint.acoustics.layer_kinds import LAYER_KINDS
from branchpoint.cases import schema
from branchpoint.errors import InputError
from branchpoint.problem.sweeps import is_sweep

type Table = dict[str, Any]

_OPTIONAL_IN_A_LAYER = {key for kind in LAYER_KINDS.values() for key in kind.optional}


def changed(document: Mapping[str, Any], changes: Mapping[str, Any]) -> Table:
    """Return a copy of the document with new values.

    A key is a dotted path such as "search.order", or the name of a layer's parameter. One that names no section is in
    the model. An entry of `model.parameters` that would override a new value is removed. Two keys for one input are
    refused.
    """
    result = copy.deepcopy(dict(document))
    setters: dict[tuple[int, str], str] = {}
    # Whole lists and tables come first, so that they do not undo a change inside them.
    for dotted, value in sorted(changes.items(), key=lambda item: not isinstance(item[1], list | dict)):
        places = (
            _in_segments(result, dotted) or _in_layers(result, dotted) or [_at_path(result, _as_dotted(result, dotted))]
        )
        for table, key in places:
            earlier = setters.setdefault((id(table), key), dotted)
            if earlier != dotted:
                raise _twice(earlier, dotted)
            table[key] = copy.deepcopy(value)
        if not _is_among_parameters(dotted):
            names = parameters_set_by(dotted)
            _remove(_subtable(_subtable(result, "model"), "parameters"), names)
            for other in filter(_is_among_parameters, changes):
                if names & parameters_set_by(other):
                    raise _twice(dotted, other)
    return result


def flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads `foam.porosity = […]` as nested tables; this gives the dotted keys back."""
    result: dict[str, Any] = {}
    for key, value in table.items():
        is_nested = isinstance(value, Mapping) and value and not is_sweep(value)
        own = flattened(value, f"{prefix}{key}.") if is_nested else {prefix + key: value}
        if twice := result.keys() & own.keys():
            raise InputError(f"The key '{min(twice)}' stands twice, with quotes and without. Keep one.")
        result |= own
    return result


def _twice(first: str, second: str) -> InputError:
    return InputError(f"One input stands twice, as '{first}' and as '{second}'. Keep one.")


def _is_among_parameters(dotted: str) -> bool:
    return dotted.lower().removeprefix("model.").startswith("parameters.")


def parameters_set_by(dotted: str) -> set[str]:
    """The names, in lower case, that the parameter may have which this key gives its value."""
    match dotted.strip().lower().removeprefix("model.").removeprefix("parameters.").split("."):
        case ["air", key] | [key] if key in schema.Air.model_fields:
            return {key, f"air.{key}"}
        case ["inclusion", key]:
            return {f"inclusion_{key}", f"inclusion.{key}"}
        case [key] if key.startswith("inclusion_"):
            return {key, key.replace("_", ".", 1)}
        case ["loss", "length"]:
            return {"length"}
        case ["dimensions", key]:
            return {key, f"dimensions.{key}"}
        case [key] | ["foam", key]:
            return {key}
        case ["foams", group, key]:
            return {key, f"{group}_{key}", f"group_{group}_{key}"}
    return set()


def layers_of(model: Mapping[str, Any]) -> list[tuple[str, Table]]:
    """The table of each layer of every wall and lining, with what starts that stack's key, such as "upper_"."""
    stacks = {key.strip().lower(): stack for key, stack in model.items()}
    every = [
        (key[: key.rfind("_") + 1], layer)
        for key, stack in stacks.items()
        if key.endswith(("wall", "lining"))
        for layer in (stack if isinstance(stack, list) else [stack])
    ]
    return [(side, layer) for side, layer in every if isinstance(layer, dict)]


def _spelling(table: Mapping[str, Any], key: str) -> str:
    """The key as the table has it, if it does in any letter case."""
    if key in table:
        return key
    return next((known for known in table if known.strip().lower() == key.strip().lower()), key)


def _subtable(table: Mapping[str, Any], key: str) -> Table:
    inner = table.get(_spelling(table, key))
    return inner if isinstance(inner, dict) else {}


def _remove(parameters: Table, names: set[str]) -> None:
    places = [(parameters, key) for key in parameters if key.strip().lower() in names]
    for title in schema.DOTTED:
        inner = _subtable(parameters, title)
        places += [(inner, key) for key in inner if f"{title}.{key.lower()}" in names]
    for table, key in places:
        del table[key]


def segments_in(loss: Mapping[str, Any]) -> dict[str, Table]:
    """The table of each segment, by its name in lower case."""
    listed = loss.get(_spelling(loss, "segments"))
    return {
        str(table.get(_spelling(table, "name"), f"segment_{number}")).strip().lower(): table
        for number, table in enumerate(listed if isinstance(listed, list) else [], 1)
        if isinstance(table, dict)
    }


def _in_segments(document: Mapping[str, Any], parameter: str) -> list[tuple[Table, str]]:
    """The places of an input such as `first_length`, which starts with a segment's name; or of a wall's impedance."""
    word = parameter.strip().lower()
    places = []
    for title, segment in segments_in(_subtable(document, "loss")).items():
        own = word.removeprefix(f"{title}_")
        key = _spelling(segment, own)
        if own != word:
            places += [(segment, key)] if key in segment else _among_layers(layers_of(segment), own)
        elif key in segment and own.endswith("impedance"):
            places.append((segment, key))
    return places


def _in_layers(document: Mapping[str, Any], parameter: str) -> list[tuple[Table, str]]:
    owners = [_subtable(document, "model"), *segments_in(_subtable(document, "loss")).values()]
    return _among_layers([layer for owner in owners for layer in layers_of(owner)], parameter)


def _among_layers(layers: list[tuple[str, Table]], parameter: str) -> list[tuple[Table, str]]:
    """Each layer that has this parameter among its inputs, with the input's key."""
    places = []
    for side, layer in layers:
        title = layer.get(_spelling(layer, "name"), f"{side}{layer.get(_spelling(layer, 'kind'))}")
        prefix = f"{str(title).strip().lower().replace('-', '_')}_"
        key = _spelling(layer, parameter.lower().removeprefix(prefix))
        if parameter.lower().startswith(prefix) and (key in layer or key in _OPTIONAL_IN_A_LAYER):
            places.append((layer, key))
    return places


def _as_dotted(document: Mapping[str, Any], key: str) -> str:
    """Return the path of the key that a dimension, `length` or `level` stands for. Any other stays as it is."""
    name = key.strip().lower().removeprefix("model.")
    if name.startswith("inclusion_") and name.removeprefix("inclusion_") in schema.Inclusion.model_fields:
        return name.replace("_", ".", 1)
    dimensions = _subtable(_subtable(document, "model"), "dimensions")
    if _spelling(dimensions, name) in dimensions:
        return f"dimensions.{name}"
    return f"loss.{name}" if key.strip().lower() in ("length", "level") and _subtable(document, "loss") else key


def _at_path(document: Table, dotted: str) -> tuple[Table, str]:
    """The table and the key that a dotted path ends in. Tables on the way are made."""
    keys = ["air", dotted] if dotted.lower() in schema.Air.model_fields else dotted.split(".")
    if keys[0].lower() not in schema.Sections.model_fields:
        keys = ["model", *keys]
    table = document
    for key in keys[:-1]:
        table = table.setdefault(_spelling(table, key), {})
        if not isinstance(table, dict):
            raise InputError(f"'{dotted}' reaches into {key}, which is not a table. Set that key whole.")
    return table, _spelling(table, keys[-1])
