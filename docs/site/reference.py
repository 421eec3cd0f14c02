"""A Sphinx extension that writes the reference: the public names from their docstrings, and the case files' keys from
the schema that reads them. The pages hold a comment in the place of each, which Markdown does not show.
"""

import dataclasses
import inspect
import types
import typing
from collections.abc import Iterator

from sphinx.application import Sphinx

import branchpoint as bp
from branchpoint.cases import schema

_TYPES = {
    float: "number",
    complex: "complex number",
    int: "whole number",
    str: "text",
    bool: "true or false",
    dict: "table",
    list: "list",
}
_SECTIONS = {"[search]": schema.Search, "[loss]": schema.Loss, "[design]": schema.Design, "[study]": schema.Study}
_SECTIONS |= {"[sweep]": schema.SweepOptions}
_INNER = {"`air`": schema.Air, "`inclusion`": schema.Inclusion, "An entry of `terms`": schema.Term}
# The calls that take each table's keys as their keywords, and whose docstrings explain them.
_CALLS = {"[search]": "locate", "[loss]": "loss", "[design]": "design", "[study]": "study", "[sweep]": "sweep"}
_OWN_MODELS = {"matrices": "from_matrices", "forms": "from_form"}


def _public_names() -> Iterator[str]:
    for module in (bp, bp.forms, bp.geometries, bp.plots):
        members = {name: getattr(module, name) for name in module.__all__}
        yield f"## `{module.__name__}`\n\n```{{eval-rst}}\n.. currentmodule:: {module.__name__}\n"
        for name, member in members.items():
            if inspect.isclass(member):
                yield f".. autoclass:: {name}\n   :members:\n"
            elif callable(member):
                yield f".. autofunction:: {name}\n"
        yield "```\n"


def _type_of(annotation: object) -> str:
    origin = typing.get_origin(annotation)
    if origin in (typing.Union, types.UnionType, typing.Annotated):
        return _type_of(typing.get_args(annotation)[0])
    if inspect.isclass(annotation) and issubclass(annotation, schema.Table):
        return "table"
    return _TYPES.get(origin or annotation, "several forms")


def _table(title: str, keys: type[schema.Table], call: str | None) -> Iterator[str]:
    yield f"## {title}\n"
    if call:
        yield f"{{py:func}}`branchpoint.{call}` explains the keys that it shares with this table.\n"
    yield "| Key | Type | Required |\n| --- | --- | --- |"
    for key, field in keys.model_fields.items():
        yield f"| `{key}` | {_type_of(field.annotation)} | {'yes' if field.is_required() else ''} |"
    yield ""


def _case_keys() -> Iterator[str]:
    for kind, keys in schema.MODELS.items():
        call = _OWN_MODELS.get(kind, f"forms.{kind.replace('-', '_')}")
        yield from _table(f"`[model]` of the kind `{kind}`", keys, call)
    for title, keys in _INNER.items():
        yield from _table(title, keys, None)
    for title, keys in _SECTIONS.items():
        yield from _table(f"`{title}`", keys, _CALLS[title])


def _fill(app: Sphinx, page: str, source: list[str]) -> None:
    for comment, lines in (("<!-- public names -->", _public_names), ("<!-- case keys -->", _case_keys)):
        if comment in source[0]:
            source[0] = source[0].replace(comment, "\n".join(lines()))


def _without_private_arguments(app: Sphinx, kind: str, name: str, item: object, *_: object) -> tuple[str, None] | None:
    """A record with private fields is only ever returned, so its constructor is not shown."""
    fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
    return ("", None) if kind == "class" and any(field.name.startswith("_") for field in fields) else None


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("autodoc-process-signature", _without_private_arguments)
    app.connect("source-read", _fill)
    return {"parallel_read_safe": True}
