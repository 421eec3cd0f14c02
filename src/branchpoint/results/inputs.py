"""The inputs that a result records: a case file's document, whose keys are in any letter case, or a call's keywords."""

from collections.abc import Mapping
from typing import Any


def table_in(inputs: Mapping[str, Any], section: str) -> dict[str, Any]:
    """With its keys in lower case; empty if there is none."""
    tables = [table for key, table in inputs.items() if key.strip().lower() == section and isinstance(table, Mapping)]
    return {key.strip().lower(): value for table in tables for key, value in table.items()}


def kind_in(inputs: Mapping[str, Any]) -> str:
    return str(table_in(inputs, "model").get("kind", "matrices")).strip().lower().replace("_", "-")


def is_built_in(inputs: Mapping[str, Any]) -> bool:
    """Only such a model's names imply their units."""
    return kind_in(inputs) not in ("matrices", "forms")
