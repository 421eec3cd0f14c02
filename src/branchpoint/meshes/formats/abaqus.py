"""Abaqus input files. meshio knows no acoustic elements, instances or surfaces, and misplaces some sets."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from branchpoint.errors import InputError
from branchpoint.meshes.formats.foreign import foreign_blocks
from branchpoint.meshes.raw import CORNERS, DIMENSIONS, Block, RawMesh, unusable
from branchpoint.textfiles import decode, read_bytes

# By dimension, the types of elements, with their number of nodes.
_TYPES = {
    1: r"(?:T[23]D|AC1D|DC1D|R2D|ASI2D)(\d)",
    2: r"(?:CP[ES]G?|[AD]?CAX|(?:A|D|EM)C2D|[RM]3D|ASI3D|D?S|STRI)(\d)",
    3: r"(?:A|D|EM|Q)?C?3D(\d+)",
}
_SHAPES = {(1, 2): "interval", (1, 3): "interval", (2, 3): "triangle", (2, 6): "triangle"}
_SHAPES |= {(2, n): "quadrilateral" for n in (4, 8, 9)} | {(3, n): "tetrahedron" for n in (4, 10)}
_SHAPES |= {(3, n): "hexahedron" for n in (8, 20, 27)}
_NO_PART_OF_A_DOMAIN = r"MASS|ROTARYI|SPRING|DASHPOT|CONN|B[23]"
_GENERATORS = ("system", "ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "parameter")
_DEEPEST_INCLUDE = 20

# An element, by its instance and its number; with the number of one of its sides, or 0.
type Member = tuple[str, int, int]


@dataclass(frozen=True)
class _Card:
    keyword: str
    options: dict[str, str]
    rows: list[list[str]]

    @property
    def words(self) -> list[str]:
        return [word for row in self.rows for word in row if word]


@dataclass
class _Part:
    """`sets` has each set's or surface's members, by its kind and its name in lower case."""

    nodes: dict[int, np.ndarray] = field(default_factory=dict)
    elements: dict[int, tuple[str, list[int]]] = field(default_factory=dict)
    sets: defaultdict[tuple[str, str], list[Member]] = field(default_factory=lambda: defaultdict(list))


def _cards(path: Path, cards: list[_Card], depth: int = 0) -> list[_Card]:
    for line in re.sub(r"(?m)^(\*[^*].*,) *\n(?=.*=)", r"\1", decode(read_bytes(path, "file"))).split("\n"):
        words = [word.strip().strip('"') for word in line.split(",")]
        if not any(words) or words[0].startswith("**"):
            continue
        if not words[0].startswith("*"):
            for card in cards[-1:]:
                card.rows.append(words)
            continue
        options = {key.strip().lower(): value.strip(' "') for key, _, value in (w.partition("=") for w in words[1:])}
        if (keyword := words[0][1:].lower().replace(" ", "")) != "include":
            cards.append(_Card(keyword, options, []))
        if "input" in options and keyword in ("include", "node", "element") and depth < _DEEPEST_INCLUDE:
            _cards(path.parent / options["input"].replace("\\", "/"), cards, depth + 1)
    return cards


def _numbers(words: list[str]) -> np.ndarray:
    return np.array([word.lower().replace("d", "e") or 0 for word in words], float)


def _members(word: str, instance: str, scope: _Part, instances: dict[str, _Part]) -> list[Member]:
    """A number or a set, which may start with its instance's name."""
    word = word.lower()
    if word.partition(".")[0] in instances and "." in word:
        instance, _, word = word.partition(".")
    if word.isdigit():
        return [(instance, int(word), 0)]
    if ("elset", word) not in (sets := instances[instance].sets if instance else scope.sets):
        raise InputError(f"It uses the set '{word}' without defining it. Export it again, with its sets.")
    return [(own or instance, number, 0) for own, number, _ in sets["elset", word]]


def _add_elements(card: _Card, scope: _Part) -> None:
    kind = card.options["type"].upper()
    key = next(((d, int(found[1])) for d, pattern in _TYPES.items() if (found := re.match(pattern, kind))), (0, 0))
    if key not in _SHAPES and not re.match(_NO_PART_OF_A_DOMAIN, kind):
        raise unusable(kind)
    rows = np.array(card.words, int).reshape(-1, key[1] + 1).tolist() if key in _SHAPES else []
    scope.elements |= {row[0]: (_SHAPES[key], row[1 :: 2 if key == (1, 3) else 1]) for row in rows}
    if "elset" in card.options:
        scope.sets["elset", card.options["elset"].lower()] += [("", row[0], 0) for row in rows]


def _placed(part: _Part, rows: list[list[str]]) -> _Part:
    """An instance is moved, and then turned about the line through two points."""
    places = np.reshape([*part.nodes.values()], (-1, 3)) + (_numbers([*rows[0], "", ""][:3]) if rows else 0)
    if len(rows) > 1:
        first, second, (angle,) = np.split(_numbers(rows[1][:7]), [3, 6])
        turn = Rotation.from_rotvec(angle * (second - first) / np.linalg.norm(second - first), degrees=True)
        places = first + turn.apply(places - first)
    return _Part(dict(zip(part.nodes, places, strict=True)), dict(part.elements), part.sets.copy())


def _instances(cards: list[_Card]) -> dict[str, _Part]:
    """What stands in no part is the instance with no name."""
    parts: dict[str, _Part] = {}
    instances = {"": (scope := _Part())}
    for card in cards:
        keyword, options = card.keyword, {key: value.lower() for key, value in card.options.items()}
        if keyword in _GENERATORS and card.rows or keyword == "node" and options.get("system", "r") != "r":
            raise InputError(
                f"*{keyword.upper()} is not supported as it stands there. Export plain nodes and elements."
            )
        if keyword == "part":
            scope = parts[options["name"]] = _Part()
        elif keyword == "instance":
            if card.rows and not parts[options["part"]].nodes:
                raise InputError("An instance that is meshed by itself and moved is not supported. Mesh its part.")
            scope = instances[options["name"]] = _placed(parts[options["part"]], card.rows)
        elif keyword in ("endpart", "endinstance"):
            scope = instances[""]
        elif keyword == "node":
            scope.nodes |= {int(row[0]): _numbers([*row, "", ""][1:4]) for row in card.rows}
        elif keyword == "element":
            _add_elements(card, scope)
        elif keyword == "elset":
            words = card.words
            if "generate" in options:
                spans = ([int(word or 1) for word in [*row, ""][:3]] for row in card.rows)
                words = [str(number) for first, last, step in spans for number in range(first, last + 1, step)]
            members = [m for word in words for m in _members(word, options.get("instance", ""), scope, instances)]
            scope.sets["elset", options["elset"]] = scope.sets["elset", options["elset"]] + members
        elif keyword == "surface" and options.get("type", "element") == "element":
            sides = [(row[0], int(row[1][1])) for row in card.rows if re.fullmatch(r"[SsEe]\d", [*row, ""][1])]
            members = [(own, n, side) for word, side in sides for own, n, _ in _members(word, "", scope, instances)]
            scope.sets["surface", options["name"]] = members
    return instances if len(instances) > 1 or not parts else parts


def _groups(instances: dict[str, _Part]) -> Iterator[tuple[str, list[Member]]]:
    """A name that several instances use starts with the instance's. Abaqus's own sets start with an underscore."""
    uses = Counter(key for part in instances.values() for key in part.sets)
    for instance, part in instances.items():
        for key, members in part.sets.items():
            if not key[1].startswith("_"):
                name = f"{instance}.{key[1]}" if instance and uses[key] > 1 else key[1]
                yield name, [(own or instance, number, side) for own, number, side in members]


def read(path: Path) -> RawMesh:
    instances = _instances(_cards(path, []))
    index = {key: k for k, key in enumerate((name, node) for name, part in instances.items() for node in part.nodes)}
    points = np.reshape([place for part in instances.values() for place in part.nodes.values()], (-1, 3))

    def blocks_of(members: list[Member]) -> list[Block]:
        found = defaultdict(list)
        for instance, number, side in members:
            shape, nodes = instances[instance].elements.get(number, ("", []))
            if shape and side and DIMENSIONS[shape] == 2:
                shape, nodes, side = "interval", [nodes[side - 1], nodes[side % CORNERS[shape]]], 0
            if shape and not side:
                found[shape, len(nodes)].append([index.get((instance, node), -1) for node in nodes])
        return [b for (shape, _), rows in found.items() for b in foreign_blocks(shape, np.array(rows), points, None)]

    blocks, names = blocks_of([(name, n, 0) for name, part in instances.items() for n in part.elements]), {}
    for number, (name, members) in enumerate(_groups(instances), 1):
        for block in blocks_of(members):
            blocks.append(replace(block, groups=(number,)))
            names[block.dimension, number] = name
    return RawMesh(points, blocks, names)
