"""Short names for the tables that a study takes as values, such as whole walls, which fit no axis or column."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from branchpoint.plots.page.parts import Facts
from branchpoint.results.study import Cases

_LONGEST = 24


def with_short_names(cases: Cases) -> tuple[Cases, Facts]:
    """Return the cases with a name such as "wall 2" for each such value, and what each name stands for."""
    names: dict[tuple[str, Any], str] = {}
    meanings = []
    for key in cases[0].inputs:
        tables = {text: table for case in cases if (table := _table_in(text := case.inputs[key]))}
        for number, (text, table) in enumerate(tables.items(), 1):
            names[key, text] = f"{key.rpartition('.')[2]} {number}"
            meanings.append((names[key, text], _in_words(table)))
    renamed = [
        replace(case, inputs={key: names.get((key, value), value) for key, value in case.inputs.items()})
        for case in cases
    ]
    return renamed, meanings


def _table_in(value: object) -> list | dict | None:
    """A study records a table or a list as JSON. A short list of numbers reads well as it is."""
    if not isinstance(value, str) or "{" not in value and len(value) <= _LONGEST:
        return None
    try:
        table = json.loads(value)
    except ValueError:
        return None
    return table if isinstance(table, list | dict) else None


def _in_words(value: Any) -> str:
    if isinstance(value, Mapping):
        entries = ", ".join(f"{key} = {_in_words(item)}" for key, item in value.items() if key != "kind")
        return f"{value.get('kind', '')} ({entries})".strip()
    if isinstance(value, list):
        are_layers = any(isinstance(item, Mapping) for item in value)
        return ", then ".join(map(_in_words, value)) if are_layers else f"[{', '.join(map(_in_words, value))}]"
    return str(value)
