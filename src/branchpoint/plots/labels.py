"""The numbers of the points on a map, placed so that they cover neither each other nor a point."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

TAG = {"bbox": {"facecolor": "white", "alpha": 0.8, "pad": 1, "edgecolor": "none"}, "fontsize": 10, "zorder": 9}

# At most this many points get numbers. Those within this share of the axes get one label between them.
_NUMBERED, _APART = 20, 0.02
# In typographic points: a letter's width, a label's height, a marker's width, and the distances that are tried.
_LETTER, _HEIGHT, _MARKER = 6.5, 14.0, 7.0
_DISTANCES = (4, 16, 30, 45, 60)
_DIRECTIONS = ((1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1))
# The layout is settled only when the figure is drawn, and may leave the axes this share of their present size.
_SHRINKING = 0.85


def number_points(axes: Axes, places: Mapping[int, complex]) -> None:
    """Write each point's number beside it, from its index. A label that could be another's gets a line."""
    axes.autoscale_view()
    axes.apply_aspect()
    labels = _shared_labels(axes, places)
    scale = _SHRINKING * 72 / axes.figure.dpi
    frame = Bbox(scale * axes.bbox.get_points())
    anchors = np.array([scale * axes.transData.transform((place.real, place.imag)) for place in labels])
    taken = [_box(anchor, _MARKER, _MARKER) for anchor in anchors]
    for anchor, (place, text) in zip(anchors, labels.items(), strict=True):
        width = _LETTER * len(text) + 3
        distance, offset = _clearest_offset(anchor, width, anchors, taken, frame)
        taken.append(_box(anchor + offset, width, _HEIGHT))
        gaps = np.linalg.norm(anchors - (anchor + offset), axis=1)
        is_in_doubt = distance > _DISTANCES[0] or np.sum(gaps < 1.3 * np.linalg.norm(offset)) > 1
        line = {"arrowstyle": "-", "lw": 0.6, "shrinkA": 0, "shrinkB": 4} if is_in_doubt else None
        layout = {"textcoords": "offset points", "ha": "center", "va": "center", "arrowprops": line}
        axes.annotate(text, (place.real, place.imag), offset, **layout, **TAG)


def _shared_labels(axes: Axes, places: Mapping[int, complex]) -> dict[complex, str]:
    sizes = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
    numbers = dict[complex, list[str]]()
    for index, place in list(places.items())[:_NUMBERED]:
        offsets = {each: np.hypot(*np.array([(each - place).real, (each - place).imag]) / sizes) for each in numbers}
        shared = next((each for each, offset in offsets.items() if offset < _APART), place)
        numbers.setdefault(shared, []).append(str(index + 1))
    return {place: ", ".join(own) for place, own in numbers.items()}


def _box(centre: np.ndarray, width: float, height: float) -> Bbox:
    return Bbox.from_bounds(centre[0] - width / 2, centre[1] - height / 2, width, height)


def _clearest_offset(
    anchor: np.ndarray, width: float, anchors: np.ndarray, taken: Sequence[Bbox], frame: Bbox
) -> tuple[int, np.ndarray]:
    """Return the distance and the offset of the nearest place that overlaps least.

    If it can, that place is nearer its own point than any other, and lies within the frame.
    """

    def faults(candidate: tuple[int, np.ndarray]) -> int:
        box = _box(anchor + candidate[1], width, _HEIGHT)
        is_inside = frame.contains(box.x0, box.y0) and frame.contains(box.x1, box.y1)
        gaps = np.linalg.norm(anchors - (anchor + candidate[1]), axis=1)
        misleads = gaps.min() < 0.999 * np.linalg.norm(candidate[1])
        return 4 * box.count_overlaps(taken) + 2 * int(misleads) + (not is_inside)

    half = np.array([width, _HEIGHT]) / 2
    pairs = itertools.product(_DISTANCES, _DIRECTIONS)
    return min(((distance, (half + distance) * direction) for distance, direction in pairs), key=faults)
