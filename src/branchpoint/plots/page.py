"""A result as one HTML page that needs no network."""

import base64
import contextlib
import io
import json
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path

import numpy as np

from branchpoint.errors import InputError
from branchpoint.plots import style
from branchpoint.plots.gallery import pictures
from branchpoint.plots.riemann import surface
from branchpoint.results.documents import display_rows, show_complex
from branchpoint.results.files import write_for
from branchpoint.results.loss import Loss, remarks_on, tables_of
from branchpoint.results.result import Result, remarks

_MOST_SHEETS = 3  # browsers allow only a few 3D scenes on a page
_STYLE = """body { font: 16px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-size: .9rem; display: block; overflow-x: auto }
th, td { padding: .3rem .7rem; border-bottom: 1px solid #ccc; text-align: left; white-space: nowrap }
img { max-width: 100%; max-height: 30rem; margin: .5rem }
pre { background: #f4f4f4; padding: 1rem; overflow-x: auto }"""


def report(result: Result | Loss, path: str | Path, *, title: str | None = None, overwrite: bool = False) -> None:
    """Write the tables, the pictures and Riemann sheets that one can rotate. Collective."""

    def write(file: Path) -> None:
        usual = "Transmission loss" if isinstance(result, Loss) else "Exceptional points"
        file.write_text(_page(result, usual if title is None else title), encoding="utf-8")

    write_for(result, path, overwrite, write)


def _table(rows: Sequence[Mapping[str, str]]) -> str:
    columns = list({key: None for row in rows for key in row})
    lines = ["".join(f"<th>{escape(key)}</th>" for key in columns)]
    lines += ["".join(f"<td>{escape(row.get(key, ''))}</td>" for key in columns) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _points(result: Result) -> list[str]:
    parts = ["<p>No exceptional point was found.</p>"] * (not result.exceptional_points)
    for heading, points in (("Exceptional points", result.exceptional_points), ("Crossings", result.crossings)):
        if points:
            parts += [
                f"<h2>{heading}</h2>",
                _table([{"point": str(n), **row} for n, row in enumerate(display_rows(points), 1)]),
            ]
    parts += [f"<p>{escape(line)}</p>" for line in remarks(result)]
    for index, point in enumerate(result.exceptional_points[:_MOST_SHEETS]):
        terms = zip(point.puiseux.coefficients[:8], point.puiseux.uncertainty, strict=False)
        rows = [
            {"term": f"a{k}", "value": show_complex(a), "error": f"{error:.0e}"} for k, (a, error) in enumerate(terms)
        ]
        parts += [f"<h2>Point {index + 1}: Puiseux series and Riemann sheets</h2>", _table(rows)]
        with contextlib.suppress(InputError):
            parts += [_sheets(result, index), "<p>Drag to rotate.</p>"]
    return parts


def _page(result: Result | Loss, title: str) -> str:
    from plotly.offline import get_plotlyjs

    parts = [f"<h1>{escape(title)}</h1>"]
    if isinstance(result, Loss):
        parts += [*map(_table, tables_of(result)), *(f"<p>{escape(line)}</p>" for line in remarks_on(result))]
    else:
        parts += _points(result)
    parts.append("<h2>Pictures</h2>")
    for kind, picture in pictures(result, None, 0, None).items():
        if kind != "sheets":
            picture.savefig(stream := io.BytesIO(), format="png")
            parts.append(
                f'<img alt="{kind}" src="data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}">'
            )
    parts += ["<h2>Inputs</h2>", f"<pre>{escape(json.dumps(result.inputs, indent=1, ensure_ascii=False))}</pre>"]
    parts += ["<h2>Versions</h2>", _table([result.versions])]
    head = f'<meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style>'
    head += "" if isinstance(result, Loss) else f"<script>{get_plotlyjs()}</script>"
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n' + "\n".join(parts) + "\n</body></html>\n"


def _sheets(result: Result, index: int) -> str:
    from plotly import graph_objects, subplots

    point = result.exceptional_points[index]
    values, eigenvalues = surface(point)
    picture = subplots.make_subplots(
        1, 2, specs=[[{"type": "surface"}] * 2], subplot_titles=["Re λ", "Im λ"], horizontal_spacing=0.02
    )
    for column, (part, take) in enumerate((("Re", np.real), ("Im", np.imag)), 1):
        sheet = graph_objects.Surface(
            x=values.real, y=values.imag, z=take(eigenvalues), colorscale="Viridis", showscale=False
        )
        picture.add_trace(sheet, 1, column)
        quantities = {"x": (style.moving_name(point), "Re"), "y": (style.moving_name(point), "Im"), "z": ("lam", part)}
        titles = {f"{axis}axis_title": escape(style.label(result, *quantity)) for axis, quantity in quantities.items()}
        picture.update_scenes(titles, aspectmode="cube", camera_eye={"x": 1.7, "y": 1.7, "z": 0.8}, row=1, col=column)
    picture.update_layout(height=520, margin={"l": 0, "r": 0, "t": 30, "b": 0})
    return picture.to_html(
        full_html=False, include_plotlyjs=False, div_id=f"sheets-{index + 1}", config={"displaylogo": False}
    )
