"""Nastran's bulk data. Gmsh drops the nodes on some continuation lines, and both it and meshio ignore local systems."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from branchpoint.errors import InputError
from branchpoint.meshes.formats.foreign import foreign_blocks
from branchpoint.meshes.raw import RawMesh, unusable
from branchpoint.textfiles import decode, read_bytes

# By card, the shape and the most nodes.
_ELEMENTS = dict.fromkeys(("CBAR", "CBEAM", "CROD"), ("interval", 2)) | {
    "CTRIA3": ("triangle", 3),
    "CTRIAR": ("triangle", 3),
    "CTRIA6": ("triangle", 6),
    "CQUAD4": ("quadrilateral", 4),
    "CQUADR": ("quadrilateral", 4),
    "CQUAD8": ("quadrilateral", 8),
    "CQUAD": ("quadrilateral", 9),
    "CTETRA": ("tetrahedron", 10),
    "CHEXA": ("hexahedron", 20),
}
_UNUSABLE = ("CPENTA", "CPYRA", "CTRIAX", "CQUADX", "CSHEAR")
_DEEPEST_INCLUDE = 20


def _cards(path: Path, depth: int = 0) -> list[list[str]]:
    """Each with the fields of its continuation lines: small, large or free."""
    cards: list[list[str]] = []
    text = re.split(r"(?mi)^ *BEGIN BULK.*", decode(read_bytes(path, "file")))[-1]
    for line in re.sub(r"\$.*", "", re.split(r"(?mi)^ENDDATA", text)[0]).expandtabs(8).split("\n"):
        if (included := re.match(r"""(?i)INCLUDE +['"]?([^'"]+)""", line)) and depth < _DEEPEST_INCLUDE:
            cards += _cards(path.parent / included[1].strip().replace("\\", "/"), depth + 1)
        elif line.strip():
            name = (line.partition(",")[0] if "," in line else line[:8]).strip().upper()
            width = 16 if "*" in name else 8
            fields = line.split(",")[1:] if "," in line else [line[k : k + width] for k in range(8, 72, width)]
            if len(fields) <= 64 // width + 1 and not (len(fields) > 64 // width and fields[-1].strip().isdigit()):
                fields = [*fields, *[""] * 8][: 64 // width]  # the last marks a continuation
            if name[:1] not in ("", "+", "*") or not cards:
                cards.append([name.rstrip("*")])
            cards[-1] += [field.strip() for field in fields]
    return cards


def _real(field: str) -> float:
    """An exponent needs no letter."""
    return float(re.sub(r"(?<=[\d.])(?=[+-])", "e", field.replace(" ", "").lower().replace("d", "e")) or 0)


def read(path: Path) -> RawMesh:
    """An element's group is its property."""
    cards = _cards(path)
    if any(card[0] in ("GRID", "GRDSET") and int(card[2] or 0) for card in cards):
        raise InputError("Nodes in local coordinate systems are not supported. Export them in the basic system.")
    places = {int(card[1]): [*map(_real, card[3:6])] for card in cards if card[0] == "GRID"}
    index, points = {node: k for k, node in enumerate(places)}, np.reshape([*places.values()], (-1, 3))
    found = defaultdict(list)
    for name, *fields in cards:
        if name.startswith(_UNUSABLE):
            raise unusable(name)
        if name in _ELEMENTS:
            shape, most = _ELEMENTS[name]
            nodes = [index.get(int(field), -1) for field in fields[2 : 2 + most] if field.strip("0")]
            found[shape, len(nodes)].append([int(fields[1] or fields[0]), *nodes])
    tables = [(shape, np.array(rows)) for (shape, _), rows in found.items()]
    return RawMesh(points, [b for shape, t in tables for b in foreign_blocks(shape, t[:, 1:], points, t[:, 0])], {})
