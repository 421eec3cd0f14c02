"""Reads XDMF meshes as DOLFINx and meshio write them: grids of elements, with a whole number on each as its group."""

from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from branchpoint.errors import InputError
from branchpoint.meshes.raw import Block, RawMesh

_TOPOLOGIES = {
    "polyline": ("interval", 2),
    "edge_3": ("interval", 3),
    "triangle": ("triangle", 3),
    "triangle_6": ("triangle", 6),
    "quadrilateral": ("quadrilateral", 4),
    "quadrilateral_9": ("quadrilateral", 9),
    "tetrahedron": ("tetrahedron", 4),
    "tetrahedron_10": ("tetrahedron", 10),
    "hexahedron": ("hexahedron", 8),
}
_MIXED_CODES = {2: "polyline", 4: "triangle", 5: "quadrilateral", 6: "tetrahedron", 9: "hexahedron"}
_MIXED_CODES |= {34: "edge_3", 35: "quadrilateral_9", 36: "triangle_6", 38: "tetrahedron_10"}
_TETRAHEDRON_TO_GMSH = [0, 1, 2, 3, 4, 5, 6, 7, 9, 8]


def read_xdmf(path: Path) -> RawMesh:
    root = ElementTree.parse(path).getroot()
    points = _array(root.findall(".//Geometry")[0], path)
    blocks = []
    for grid in root.iter("Grid"):
        topology = grid.find("Topology")
        if topology is None:
            continue
        marks = [
            _array(attribute, path).ravel()
            for attribute in grid.findall("Attribute")
            if attribute.get("Center") == "Cell" and "geometrical" not in attribute.get("Name", "")
        ]
        for kind, nodes, positions in _elements(topology, path):
            shape, count = _TOPOLOGIES[kind]
            nodes = nodes[:, _TETRAHEDRON_TO_GMSH] if count == 10 else nodes
            groups = marks[0][positions].astype(int) if marks else np.zeros(len(nodes), int)
            blocks += [Block(shape, nodes[groups == g], (int(g),) if marks else ()) for g in np.unique(groups)]
    return RawMesh(np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1]))), blocks, {})


def _elements(topology: ElementTree.Element, path: Path) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Each kind of element, with its nodes and its positions in the grid."""
    kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    data = _array(topology, path).astype(np.int64)
    if kind == "polyvertex":
        return []
    if kind in _TOPOLOGIES:
        nodes = data.reshape(-1, _TOPOLOGIES[kind][1])
        return [(kind, nodes, np.arange(len(nodes)))]
    if kind != "mixed":
        raise InputError(f"Its elements of type '{kind}' cannot be used. Save the mesh in MSH format.")
    found: dict[str, list[np.ndarray]] = {}
    start = position = 0
    while start < len(data):
        code = data[start]
        start += 2 if code <= 2 else 1  # points and lines state their number of nodes
        count = 1 if code == 1 else _TOPOLOGIES[_MIXED_CODES[code]][1]
        if code != 1:
            found.setdefault(_MIXED_CODES[code], []).append(np.append(data[start : start + count], position))
        start, position = start + count, position + 1
    return [(kind, np.array(rows)[:, :-1], np.array(rows)[:, -1]) for kind, rows in found.items()]


def _array(element: ElementTree.Element, path: Path) -> np.ndarray:
    item = element.findall("DataItem")[0]
    shape, text = [int(size) for size in item.attrib["Dimensions"].split()], (item.text or "").strip()
    if item.get("Format", "XML") == "XML":
        return np.array(text.split(), float).reshape(shape)
    file, _, dataset = text.rpartition(":")
    if not (path.parent / file).is_file():
        raise InputError(f"Its data file '{file}' is missing. Keep that file beside it.")
    with h5py.File(path.parent / file) as store:
        return store[dataset][()].reshape(shape)
