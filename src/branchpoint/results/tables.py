"""Tables of text, and how they fit a terminal."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from branchpoint.digits import counted, show_seconds
from branchpoint.units import labelled

WIDTH = 100
_GAP = "  "


@dataclass(frozen=True)
class Column:
    """Where room is short, a table does without the columns that are a `detail`, and gives them in another way."""

    title: str
    cells: Sequence[str]
    unit: str = ""
    detail: bool = False

    @property
    def heading(self) -> str:
        return labelled(self.title, self.unit)


class ShownAsTable:
    """A notebook shows such a record as `print` does, while a list of them keeps each one's short `repr`."""

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        return {"text/plain": str(self)}


def _lines(columns: Sequence[Column]) -> list[str]:
    has_units = any(column.unit for column in columns)
    heads = [[each.title, each.unit and f"({each.unit})"] if has_units else [each.title] for each in columns]
    texts = [[*head, *each.cells] for head, each in zip(heads, columns, strict=True)]
    widths = [max(map(len, text)) for text in texts]
    return [_GAP.join(map(str.ljust, row, widths)).rstrip() for row in zip(*texts, strict=True)]


def fits(columns: Sequence[Column]) -> bool:
    return max(map(len, _lines(columns))) <= WIDTH


def as_text(columns: Sequence[Column]) -> str:
    """Columns that do not fit go on in a further block, which repeats the first."""
    blocks = [list(columns[:2])]
    for column in columns[2:]:
        if fits([*blocks[-1], column]):
            blocks[-1].append(column)
        else:
            blocks.append([columns[0], column])
    return "\n\n".join("\n".join(_lines(block)) for block in blocks)


def show_cost(unknowns: int, factorizations: int, timings: Mapping[str, float]) -> str:
    size = f"{counted(unknowns, 'unknown')}, {counted(factorizations, 'factorisation')}"
    return f"{size}, solved in {show_seconds(timings.get('solve', 0))}."


def wrapped(remarks: Iterable[str]) -> str:
    return "\n".join(
        textwrap.fill(remark, WIDTH, subsequent_indent=_GAP, break_on_hyphens=False, break_long_words=False)
        for remark in remarks
    )
