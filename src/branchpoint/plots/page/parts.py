"""What a report is made of. All text is plain: the template escapes it."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from branchpoint.plots import style
from branchpoint.results.tables import Column

type Facts = Sequence[tuple[str, str]]

_QUALITY = 75
# In pixels, round each panel of a wide figure.
_MARGIN = 4


@dataclass(frozen=True)
class Picture:
    caption: str
    images: Sequence[str]

    @classmethod
    def of(cls, figure: Figure, caption: str) -> "Picture":
        """A wide figure comes panel by panel, so that a narrow screen can stack them."""
        if figure.get_figwidth() <= style.WIDTH:
            return cls(caption, [_encoded(_pixels(figure))])
        whole = _pixels(figure)
        boxes = [axes.get_tightbbox().padded(_MARGIN) for axes in figure.axes]
        crops = [
            (max(x0, 0), max(whole.height - y1, 0), min(x1, whole.width), whole.height - max(y0, 0))
            for x0, y0, x1, y1 in (box.extents for box in boxes)
        ]
        return cls(caption, [_encoded(whole.crop(each)) for each in crops])


def _pixels(figure: Figure) -> Image.Image:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _encoded(image: Image.Image) -> str:
    """WebP holds smooth maps and sharp text in a fraction of the size of PNG."""
    image.save(stream := io.BytesIO(), "webp", quality=_QUALITY, method=1)
    return base64.b64encode(stream.getvalue()).decode()


@dataclass(frozen=True)
class PageTable:
    """With `panels`, each row chooses the one of that name. `cards` show a table that is too wide row by row."""

    columns: Sequence[Column]
    panels: Sequence[str] = ()
    cards: bool = False
    is_sortable: bool = False


@dataclass(frozen=True)
class PageSection:
    heading: str
    paragraphs: Sequence[str] = ()
    tables: Sequence[PageTable] = ()
    pictures: Sequence[Picture] = ()


@dataclass(frozen=True)
class Panel:
    """One point. `sheets` holds what the page's script draws its Riemann sheets from."""

    name: str
    title: str
    facts: Facts
    pictures: Sequence[Picture] = ()
    details: Sequence[PageSection] = ()
    sheets: Mapping[str, Any] | None = None


@dataclass(frozen=True, kw_only=True)
class Page:
    """In the order of reading. `setting` names the model, and `scope` says what range the `answer` holds for.

    `caveats` are the reasons not to take the answer as it stands.
    """

    title: str
    setting: str = ""
    answer: str
    scope: str = ""
    facts: Facts = ()
    caveats: Sequence[str] = ()
    remarks: Sequence[str] = ()
    lead: Picture | None = None
    sections: Sequence[PageSection] = ()
    panels: Sequence[Panel] = ()
    later: Sequence[PageSection] = ()
    terms: Facts = ()
    inputs: Facts = ()
    folded: Sequence[PageSection] = ()
    cost: str = ""
    versions: Mapping[str, str] = field(default_factory=dict)


def pictures_of(figures: Mapping[str, Figure], captions: Mapping[str, str]) -> list[Picture]:
    return [Picture.of(figure, captions[kind]) for kind, figure in figures.items()]


def in_unit(text: str, unit: str | None) -> str:
    return f"{text} {unit}" if unit else text
