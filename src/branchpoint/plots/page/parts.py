"""What a report is made of. All text is plain: the template escapes it."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from matplotlib.figure import Figure

from branchpoint.plots import style
from branchpoint.results.tables import Column

type Facts = Sequence[tuple[str, str]]

_MARGIN = 0.1  # inches, round a panel that is shown by itself


@dataclass(frozen=True)
class Picture:
    caption: str
    images: Sequence[str]

    @classmethod
    def of(cls, figure: Figure, caption: str) -> "Picture":
        """A wide figure comes panel by panel, so that a narrow screen can stack them."""
        boxes = [None]
        if figure.get_figwidth() > style.WIDTH:
            figure.draw_without_rendering()
            figure.set_layout_engine("none")
            inches = figure.dpi_scale_trans.inverted()
            boxes = [axes.get_tightbbox().transformed(inches).padded(_MARGIN) for axes in figure.axes]
        images = []
        for box in boxes:
            figure.savefig(stream := io.BytesIO(), format="png", bbox_inches=box)
            images.append(base64.b64encode(stream.getvalue()).decode())
        return cls(caption, images)


@dataclass(frozen=True)
class Table:
    """With `panels`, each row chooses the one of that name. A narrow screen shows a table of `cards` row by row."""

    columns: Sequence[Column]
    panels: Sequence[str] = ()
    cards: bool = False


@dataclass(frozen=True)
class Section:
    heading: str
    paragraphs: Sequence[str] = ()
    tables: Sequence[Table] = ()
    pictures: Sequence[Picture] = ()


@dataclass(frozen=True)
class Panel:
    """One point. `sheets` holds what the page's script draws its Riemann sheets from."""

    name: str
    title: str
    facts: Facts
    pictures: Sequence[Picture] = ()
    details: Sequence[Section] = ()
    sheets: Mapping[str, Any] | None = None


@dataclass(frozen=True, kw_only=True)
class Page:
    """In the order of reading. `doubts` are the reasons not to take the `answer` as it stands."""

    title: str
    answer: str
    facts: Facts = ()
    doubts: Sequence[str] = ()
    remarks: Sequence[str] = ()
    lead: Picture | None = None
    sections: Sequence[Section] = ()
    panels: Sequence[Panel] = ()
    later: Sequence[Section] = ()
    terms: Facts = ()
    inputs: Facts = ()
    folded: Sequence[Section] = ()
    cost: str = ""
    versions: Mapping[str, str] = field(default_factory=dict)


def pictures_of(figures: Mapping[str, Figure], captions: Mapping[str, str]) -> list[Picture]:
    return [Picture.of(figure, captions[kind]) for kind, figure in figures.items()]


def in_unit(text: str, unit: str | None) -> str:
    return f"{text} {unit}" if unit else text
