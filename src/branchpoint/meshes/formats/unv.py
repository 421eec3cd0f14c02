"""I-DEAS universal files, as Salome, NX and Gmsh write them. Gmsh's own reader loses Salome's groups.

A file is a list of numbered datasets, each between two lines of -1. Those of nodes, elements, groups, units and
coordinate systems are read. The rest hold results, loads, materials and views, which are no part of a mesh.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from branchpoint.errors import InputError
from branchpoint.meshes.formats.foreign import foreign_blocks
from branchpoint.meshes.raw import ElementBlock, FileNotes, RawMesh, unusable
from branchpoint.textfiles import decode, read_bytes

_NODES = (781, 2411)
# By dataset: the length of an element's first record, and the place of its material's number in that.
_ELEMENT_RECORDS = {780: (8, 5), 2412: (6, 3)}
# By dataset: how many integers describe each member of a group.
_MEMBER_LENGTHS = dict.fromkeys((752, 2417, 2429, 2430, 2432), 2) | dict.fromkeys((2435, 2452, 2467, 2477), 4)
_UNITS = 164
_SYSTEMS = 2420
_OBSOLETE_ELEMENTS = 71
_MEMBER_IS_ELEMENT = 8

# These have a second record, with their orientation.
_BEAMS = (11, 21, 22, 23, 24, 25, 31, 32)
# Rigid links, springs, dampers, gaps and masses.
_NO_PART_OF_A_DOMAIN = (121, 122, 136, 137, 138, 139, 141, 142, 151, 152, 161)
# By type of element: its shape, and the places of its corners. The nodes are listed round the element.
_TYPES = {
    **dict.fromkeys((41, 51, 61, 74, 81, 91), ("triangle", [0, 1, 2])),
    **dict.fromkeys((42, 52, 62, 72, 82, 92), ("triangle", [0, 2, 4])),
    **dict.fromkeys((44, 54, 64, 71, 84, 94), ("quadrilateral", [0, 1, 2, 3])),
    **dict.fromkeys((45, 55, 65, 75, 85, 95), ("quadrilateral", [0, 2, 4, 6])),
    111: ("tetrahedron", [0, 1, 2, 3]),
    118: ("tetrahedron", [0, 2, 4, 9]),
    115: ("hexahedron", [0, 1, 2, 3, 4, 5, 6, 7]),
    116: ("hexahedron", [0, 2, 4, 6, 12, 14, 16, 18]),
}
_GROUPING = "In Salome, make a group of edges, faces or volumes."


@dataclass(frozen=True)
class _Element:
    """`nodes` holds the labels of its nodes, the corners first."""

    shape: str
    nodes: list[int]
    material: int


@dataclass(frozen=True)
class _Group:
    number: int
    name: str
    elements: list[int]


def read(path: Path) -> RawMesh:
    """The groups are those of the file. In a file with none, they are the elements' material numbers."""
    nodes: list[np.ndarray] = []
    elements: dict[int, _Element] = {}
    groups: list[_Group] = []
    local_systems: list[int] = []
    unit = None
    for number, lines in _datasets(decode(read_bytes(path, "file"))):
        if number in _NODES:
            nodes.append(_reals(lines).reshape(-1, 7))
        elif number in _ELEMENT_RECORDS:
            elements |= _elements(lines, *_ELEMENT_RECORDS[number])
        elif number in _MEMBER_LENGTHS:
            groups += _groups(lines, _MEMBER_LENGTHS[number])
        elif number == _SYSTEMS:
            local_systems += _local_systems(lines)
        elif number == _UNITS:
            unit = 1 / _reals(lines[1:2])[0]
        elif number == _OBSOLETE_ELEMENTS:
            raise InputError("Its elements are in the obsolete dataset 71. Export them as dataset 2412.")
    if not nodes:
        raise InputError("It has no nodes in dataset 2411. Export the mesh itself, in the present universal format.")
    table = np.concatenate(nodes)  # label, system of the coordinates, system of the displacements, colour, x, y, z
    if np.isin(table[:, 1], local_systems).any():
        raise InputError("Nodes in local coordinate systems are not supported. Export them in the global one.")
    points = table[:, 4:]
    index = {int(label): place for place, label in enumerate(table[:, 0])}
    if len(index) < len(points):
        raise InputError("Two of its nodes have one label, as when it holds several meshes. Export one by itself.")

    def blocks_of(labels: list[int], *, by_material: bool = False) -> list[ElementBlock]:
        rows = defaultdict(list)
        for element in (elements[label] for label in labels if label in elements):
            places = [index.get(node, -1) for node in element.nodes]
            rows[element.shape, len(places)].append([element.material, *places])
        blocks = []
        for (shape, _), own in rows.items():
            array = np.array(own)
            blocks += foreign_blocks(shape, array[:, 1:], points, array[:, 0] if by_material else None)
        return blocks

    blocks = blocks_of(list(elements), by_material=not any(group.elements for group in groups))
    names: dict[tuple[int, int], str] = {}
    for group in groups:
        for block in blocks_of(group.elements):
            if names.setdefault((block.dimension, group.number), group.name) != group.name:
                raise InputError(f"Two of its groups have the number {group.number}. Export it again.")
            blocks.append(replace(block, groups=(group.number,)))
    unread = {group.name.casefold(): "it holds nodes, and no elements" for group in groups if not group.elements}
    return RawMesh(points, blocks, names, notes=FileNotes(_GROUPING, unread, length_unit=unit))


def _datasets(text: str) -> Iterator[tuple[int, list[str]]]:
    """Each dataset's number and lines."""
    pieces = re.split(r"(?m)^ {0,4}-1[ \t]*$", text)
    if len(pieces) == 1:
        raise InputError("It has no dataset, so it is not a universal file. Export it again.")
    if len(pieces) % 2 == 0 or any(piece.strip() for piece in pieces[2:-1:2]):
        raise InputError("It is truncated: a dataset lacks its last line, -1. Export or copy it again.")
    for piece in pieces[1::2]:
        header, *lines = piece.strip().split("\n")
        yield int(header.split()[0].rstrip("b")), lines


def _reals(lines: list[str]) -> np.ndarray:
    return np.array(" ".join(lines).lower().replace("d", "e").split(), float)


def _elements(lines: list[str], record_length: int, material_place: int) -> dict[int, _Element]:
    integers = [int(word) for line in lines for word in line.split()]
    beam_length = 3 if record_length == 6 else 5
    elements = {}
    position = 0
    while position < len(integers):
        record = integers[position : position + record_length]
        label, kind, *_, count = record
        position += record_length + (beam_length if kind in _BEAMS else 0)
        nodes = integers[position : position + count]
        position += count
        if count < 1 or len(nodes) < count:
            raise InputError(f"Its element {label} lacks some of its nodes. Export it again.")
        if kind in _BEAMS:
            elements[label] = _Element("interval", [nodes[0], nodes[-1]], record[material_place])
        elif kind in _TYPES:
            shape, corners = _TYPES[kind]
            order = corners + [place for place in range(count) if place not in corners]
            elements[label] = _Element(shape, [nodes[place] for place in order], record[material_place])
        elif kind not in _NO_PART_OF_A_DOMAIN:
            raise unusable(f"{kind}, of {count} nodes")
    return elements


def _groups(lines: list[str], member_length: int) -> Iterator[_Group]:
    rest = iter(lines)
    for header in rest:
        number, *_, count = map(int, header.split())
        name = next(rest, "").strip()
        integers: list[int] = []
        while len(integers) < count * member_length:
            line = next(rest, None)
            if line is None:
                raise InputError(f"Its group '{name}' has fewer members than it states. Export it again.")
            integers += map(int, line.split())
        members = np.reshape(integers, (count, member_length))
        yield _Group(number, name, members[members[:, 0] == _MEMBER_IS_ELEMENT, 1].tolist())


def _local_systems(lines: list[str]) -> Iterator[int]:
    """The labels of the coordinate systems that differ from the global Cartesian one."""
    for first in range(2, len(lines), 6):
        label, kind, *_ = map(int, lines[first].split())
        transformation = _reals(lines[first + 2 : first + 6]).reshape(4, 3)
        if kind != 0 or not np.allclose(transformation, np.eye(4, 3), rtol=0, atol=1e-12):
            yield label
