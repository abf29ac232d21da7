"""The ways to colour a memory map: each sorts allocations into a few groups."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from pyvma.dump._labels import KIND_LABELS
from pyvma.dump._model import KINDS, Allocation, Kind

# After Okabe and Ito's palette, whose hues stay apart under the common colour blindnesses.
BLUE, ORANGE, GREEN, RED, PURPLE = "#3d8fe0", "#eb9f1e", "#1fb088", "#de6a3c", "#b583d6"
_YELLOW, _SKY, _GREY = "#e3d435", "#8fd0f5", "#98a3b6"

COLOURS: dict[Kind, str] = dict(zip(KINDS, (BLUE, ORANGE, GREEN, RED, PURPLE), strict=True))


class Group(NamedTuple):
    label: str
    colour: str


class Scheme(NamedTuple):
    groups: tuple[Group, ...]
    index_of: Callable[[Allocation], int]


_TRANSFER = 0x3
# A group, and the Vulkan usage bits that put a buffer and an image in it. The first to fit wins.
_USES = (
    (Group("Depth", PURPLE), 0, 0x20),
    (Group("Attachment", RED), 0, 0x10 | 0x40 | 0x80),
    (Group("Texture", ORANGE), 0, 0x4),
    (Group("Vertex, index", BLUE), 0x40 | 0x80, 0),
    (Group("Uniform", GREEN), 0x4 | 0x10, 0),
    (Group("Storage", _SKY), 0x8 | 0x20, 0x8),
)
_OTHER_USES = (Group("Transfer only", _YELLOW), Group("Other or unknown", _GREY))


@lru_cache(maxsize=1024)
def _use_of(kind: Kind, usage: int | None) -> int:
    if usage and kind != "UNKNOWN":  # buffers and images give the same bit different meanings
        for index, (_, of_buffer, of_image) in enumerate(_USES):
            if usage & (of_buffer if kind == "BUFFER" else of_image):
                return index
        if not usage & ~_TRANSFER:
            return len(_USES)
    return len(_USES) + 1


SCHEMES = {
    "kind": Scheme(
        tuple(Group(KIND_LABELS[kind], COLOURS[kind]) for kind in KINDS),
        lambda item: KINDS.index(item.kind),
    ),
    "usage": Scheme(
        (*(group for group, _, _ in _USES), *_OTHER_USES),
        lambda item: _use_of(item.kind, item.usage),
    ),
}


def scheme_named(name: str) -> Scheme:
    """The scheme that a user asked for."""
    if name not in SCHEMES:
        raise ValueError(f"colour must be {' or '.join(map(repr, SCHEMES))}, not {name!r}")
    return SCHEMES[name]
