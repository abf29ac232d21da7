"""Hypothesis strategies. Each gives plain keyword arguments, so a failing example can be pasted."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

from hypothesis import strategies as st

from pyvma import AllocationFlags as Flags
from pyvma import MemoryProperty as Property
from pyvma import ResourceKind
from pyvma._options import Algorithm

T = TypeVar("T")
Profile: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
Keywords: TypeAlias = dict[str, Any]

PRESETS = ("discrete", "discrete-small-bar", "integrated", "mobile")
ALGORITHMS: tuple[Algorithm, ...] = ("tlsf", "linear", "buddy")
STRATEGIES = (
    Flags(0),
    Flags.STRATEGY_MIN_MEMORY,
    Flags.STRATEGY_MIN_TIME,
    Flags.STRATEGY_MIN_OFFSET,
)
HOST_ACCESS = Flags.HOST_ACCESS_RANDOM | Flags.HOST_ACCESS_SEQUENTIAL_WRITE
KIB, MIB = 1 << 10, 1 << 20

_COHERENT = Property.HOST_VISIBLE | Property.HOST_COHERENT
_HOST_TYPES = (
    _COHERENT,
    _COHERENT | Property.HOST_CACHED,
    Property.HOST_VISIBLE | Property.HOST_CACHED,
)


def chosen_by(attribute: str) -> st.SearchStrategy[Any]:
    """Draws from the running machine's attribute, which a subclass may have replaced."""
    return st.runner().flatmap(lambda machine: getattr(machine, attribute))


def some(items: Sequence[T], which: slice) -> Sequence[T]:
    """A slice whose start wraps round, so that it is never empty while there are items."""
    return items[which.start % len(items) :: which.step][: which.stop] if items else []


# Cheaper for hypothesis than a bundle, and one step can free every other allocation.
SELECTIONS = st.builds(
    slice, st.integers(0, 11), st.sampled_from([1, 3, None, None]), st.sampled_from([2, 1, 3, -1])
)


def sizes(largest: int) -> st.SearchStrategy[int]:
    """Sizes of every magnitude, and those beside a power of two, where rounding goes wrong."""
    edges = {(1 << power) + step for power in range(largest.bit_length()) for step in (-1, 0, 1)}
    return st.one_of(
        st.integers(1, largest),
        st.sampled_from(sorted(size for size in edges if 1 <= size <= largest)),
        st.integers(1, 16).map(lambda sixteenths: max(1, largest * sixteenths // 16)),
    )


@st.composite
def _profiles(draw: st.DrawFn) -> Keywords:
    heaps, types = [], []
    for heap in range(draw(st.integers(1, 3))):
        local = int(heap == 0 or draw(st.booleans()))
        heaps.append({"size": draw(st.sampled_from([8192, 256, 64, 3000])) * MIB, "flags": local})
        choices = st.sampled_from([0, *_HOST_TYPES])
        for host in draw(st.lists(choices, min_size=1, max_size=3, unique=True)):
            types.append({"heap": heap, "flags": int(host | local)})
    # Vulkan promises a coherent type, and lists a type before those with more properties.
    if not any(entry["flags"] & Property.HOST_COHERENT for entry in types):
        types.append({"heap": len(heaps) - 1, "flags": int(_COHERENT | heaps[-1]["flags"])})
    types.sort(key=lambda entry: entry["flags"].bit_count())
    return {
        "heaps": heaps,
        "types": types,
        "api_version": draw(st.sampled_from(["1.3", "1.0", "1.1", "1.2", "1.4"])),
        "buffer_image_granularity": draw(st.sampled_from([1, 64, 1024, 4096, 65536])),
        "non_coherent_atom_size": draw(st.sampled_from([64, 1, 128, 256])),
        "buffer_alignment": draw(st.sampled_from([16, 4, 256])),
        "image_alignment": draw(st.sampled_from([256, 1024, 65536])),
    }


def profiles() -> st.SearchStrategy[Keywords]:
    """GPUs that Vulkan allows, for `Device.simulated` and `checked_allocator`.

    They have one to three heaps of at least 64 MiB, and differ in memory types, Vulkan version,
    granularity and alignments.
    """
    return _profiles()


def requests(*, max_size: int = 64 * KIB, eviction: bool = False) -> st.SearchStrategy[Keywords]:
    """Arguments for `allocator.allocate(**request)`: `size`, `alignment`, `kind` and `flags`.

    With `eviction`, the flags may include CAN_BECOME_LOST and CAN_MAKE_OTHER_LOST.
    """
    if max_size < 1:
        raise ValueError(f"max_size must be at least 1, not {max_size}")
    access = [Flags(0), Flags.HOST_ACCESS_RANDOM, Flags.HOST_ACCESS_SEQUENTIAL_WRITE]
    uses = [*access, Flags.HOST_ACCESS_RANDOM | Flags.MAPPED]
    if eviction:
        both = Flags.CAN_BECOME_LOST | Flags.CAN_MAKE_OTHER_LOST
        losses = (both, both, Flags.CAN_BECOME_LOST, Flags.CAN_MAKE_OTHER_LOST)
        uses += [use | loss for use in access for loss in losses]
    return st.fixed_dictionaries(
        {
            "size": sizes(max_size),
            "alignment": st.sampled_from([1, 4, 16, 64, 256, 4096]),
            "kind": st.sampled_from(ResourceKind),
            "flags": st.sampled_from([use | strategy for strategy in STRATEGIES for use in uses]),
        }
    )


def pool_settings(*, algorithm: Algorithm | None = None) -> st.SearchStrategy[Keywords]:
    """Keywords for `allocator.create_pool(memory_type, **settings)`, by default of any algorithm.

    The pools are small, so that they fill up: a fixed block size is between 64 and 512 KiB.
    """
    if algorithm not in (None, *ALGORITHMS):
        raise ValueError(f"algorithm must be one of {ALGORITHMS}, not {algorithm!r}")
    return st.fixed_dictionaries(
        {
            "algorithm": st.sampled_from([algorithm] if algorithm else ALGORITHMS),
            "block_size": st.sampled_from([128 * KIB, 64 * KIB, 200_000, 512 * KIB, None]),
            "min_blocks": st.integers(0, 1),
            "max_blocks": st.sampled_from([1, 2, 4, None]),
            "min_alignment": st.sampled_from([1, 32, 512]),
            "frames_in_use": st.sampled_from([None, 0, 2]),
        }
    )
