"""Strategies that draw every profile key, setting, option and flag, in any combination.

The keywords may contradict each other or the device. `_fitting` settles that when they are used.
"""

from collections.abc import Sequence
from typing import Any

from hypothesis import strategies as st

from pyvma import AllocationFlags as Flags
from pyvma import MemoryProperty as Property
from pyvma import MemoryUsage, ResourceKind
from pyvma.testing._chains import LINKS
from pyvma.testing._strategies import ALGORITHMS, KIB, MIB, STRATEGIES, Keywords, sizes

_ABSENT = ...
_COHERENT = Property.HOST_VISIBLE | Property.HOST_COHERENT
_CACHED = Property.HOST_VISIBLE | Property.HOST_CACHED
_AMD = Property.DEVICE_COHERENT_AMD | Property.DEVICE_UNCACHED_AMD
_ANYWHERE = [0, _COHERENT, _CACHED, _COHERENT | _CACHED, Property.PROTECTED, _COHERENT | _AMD]
_ON_DEVICE = [0, _CACHED, Property.LAZILY_ALLOCATED, Property.RDMA_CAPABLE_NV]
_EXTENSIONS = [
    ["VK_EXT_memory_budget", "VK_KHR_get_physical_device_properties2"],
    ["VK_EXT_memory_priority"],
    ["VK_AMD_device_coherent_memory"],
    ["VK_KHR_bind_memory2"],
    ["VK_KHR_dedicated_allocation", "VK_KHR_get_memory_requirements2"],
    ["VK_KHR_maintenance3", "VK_KHR_get_physical_device_properties2"],
]
_EXTENSIONS_OF_1_1 = [
    ["VK_KHR_buffer_device_address"],
    ["VK_KHR_external_memory_fd"],
    ["VK_EXT_external_memory_host"],
    ["VK_KHR_maintenance4"],
    ["VK_KHR_maintenance5"],
]
# Transfer, compute, graphics, and video decoding, which cannot copy.
_FAMILIES: list[Keywords] = [
    {"flags": 4},
    {"flags": 4, "min_image_transfer_granularity": [0, 0, 0]},
    {"flags": 2, "min_image_transfer_granularity": [1, 1, 1]},
    {"flags": 1},
    {"flags": 0x20, "min_image_transfer_granularity": [0, 0, 0]},
]
_CHAINS = [*((name,) for name in LINKS), tuple(LINKS), ("export", "flags")]


# Composites, because hypothesis prints what `map` gives as a call, which cannot be pasted.
@st.composite
def _present(draw: st.DrawFn, padded: dict[str, st.SearchStrategy[Any]]) -> Keywords:
    return {key: value for key, one in padded.items() if (value := draw(one)) is not _ABSENT}


def _sometimes(one_in: int, **choices: Sequence[Any]) -> st.SearchStrategy[Keywords]:
    """Each keyword once in so many draws, with one of its values. It shrinks to none."""
    return _present(
        {
            key: st.sampled_from([_ABSENT] * (one_in - 1) * len(values) + list(values))
            for key, values in choices.items()
        }
    )


@st.composite
def _merged(draw: st.DrawFn, *parts: st.SearchStrategy[Keywords]) -> Keywords:
    return {key: value for part in parts for key, value in draw(part).items()}


@st.composite
def _flags(draw: st.DrawFn, rows: list[st.SearchStrategy[Any]]) -> Flags:
    return Flags(sum(map(draw, rows)))


_HEAP_SIZES = st.sampled_from([2 * MIB, MIB + 1000, 8192 * MIB, 64 * MIB, 300 * KIB, 0])
_BUDGETS = _sometimes(3, budget=[200 * KIB, MIB, 0, 1 << 62], usage=[0, 100 * KIB, 1 << 62])
_LARGE_TILE = {"from_extent": 32, "size": 16 * KIB, "alignment": 128}
_LIMITS = _merged(
    _sometimes(
        2,
        format_version=[1],
        name=["GPU", '<"\N{SNOWMAN}">'],
        source=["drawn"],
        device_type=["discrete", "integrated", "virtual", "cpu", "other"],
        buffer_image_granularity=[1024, 0, 1, 64, 4096, 65536],
        non_coherent_atom_size=[256, 0, 1, 128],
        buffer_alignment=[4, 1, 256, 4096],
        image_alignment=[1024, 16, 65536],
        image_tiles=[[{"size": 4096, "alignment": 4096, "extra": 8}, _LARGE_TILE]],
        depth_tiles=[[_LARGE_TILE]],
        prefers_dedicated_from=[8 * KIB, 0, 40 * KIB],
        requires_dedicated_from=[8 * KIB, 1, KIB, 40 * KIB],
    ),
    _sometimes(
        3,
        max_memory_allocation_count=[8, 0, 1, 3, 40],
        max_memory_allocation_size=[100_000, 0, 32 * KIB, MIB],
    ),
)


@st.composite
def profiles(draw: st.DrawFn) -> Keywords:
    heaps: list[Keywords] = []
    types = []
    for heap in range(draw(st.integers(1, 3))):
        local = int(heap == 0 or draw(st.booleans()))
        heaps.append({"size": draw(_HEAP_SIZES), "flags": local, **draw(_BUDGETS)})
        kinds = st.sampled_from(_ANYWHERE + _ON_DEVICE * local)
        for flags in draw(st.lists(kinds, min_size=1, max_size=3, unique=True)):
            types.append({"heap": heap, "flags": int(flags | local)})
    # Vulkan promises a coherent type that every buffer accepts.
    promised = {"heap": len(heaps) - 1, "flags": int(_COHERENT | heaps[-1]["flags"])}
    types += [promised] * (promised not in types)
    types.sort(key=lambda entry: entry["flags"].bit_count())
    masks = [mask | 1 << types.index(promised) for mask in (0, 0x5555, 0xAAAA, 0xFFFE)]
    version = draw(st.sampled_from(["1.3", "1.0", "1.1", "1.2", "1.4"]))
    groups = _EXTENSIONS + _EXTENSIONS_OF_1_1 * (version != "1.0")
    profile = {
        "heaps": heaps,
        "types": types,
        "api_version": version,
        "extensions": sorted({name for group in groups if draw(st.booleans()) for name in group}),
        **draw(_LIMITS),
        **draw(_sometimes(3, buffer_memory_type_bits=masks, image_memory_type_bits=masks)),
    }
    if draw(st.booleans()):
        is_protected = any(entry["flags"] & Property.PROTECTED for entry in types)
        others = draw(st.lists(st.sampled_from(_FAMILIES), max_size=2))
        profile["queue_families"] = [{"flags": 7 | 0x10 * is_protected}, *map(dict, others)]
        profile["queue_family"] = draw(st.integers(0, len(others)))
    return profile


ALLOCATOR_SETTINGS = _merged(
    _sometimes(
        2,
        policy=["fewest_calls", "memory"],
        preferred_block_size=[256 * KIB, 100_000, MIB],
        # A list of all 16 possible heaps suits any device.
        heap_size_limits=[{0: MIB}, [2 * MIB] * 16, [500_000] * 16],
        keep_empty_blocks=[0, 1, 2],
        frames_in_use=[1, 0],
        debug_fill=[True],
    ),
    st.sampled_from(
        [
            *[{}] * 3,
            {"debug_margin": 16},
            {"debug_margin": 5, "detect_corruption": True},
            {"debug_margin": 256, "detect_corruption": False},
        ]
    ),
)

POOL_SETTINGS = _merged(
    st.fixed_dictionaries(
        {
            "algorithm": st.sampled_from(["tlsf", *ALGORITHMS]),
            "block_size": st.sampled_from([128 * KIB, 64 * KIB, 200_001, None, None]),
        }
    ),
    st.sampled_from(
        [
            {"min_blocks": least, "max_blocks": most}
            for least, most in [(0, 1), (1, 1), (0, 2), (2, 4), (0, None), (1, None)]
        ]
    ),
    _sometimes(2, min_alignment=[32, 0, 512], frames_in_use=[0, 2], name=["pool"]),
    _sometimes(5, priority=[1.0, 0.0], ignore_granularity=[True], export=[1], next=_CHAINS),
)

_ACCESS = [Flags.HOST_ACCESS_RANDOM, Flags.HOST_ACCESS_SEQUENTIAL_WRITE]
_LOSS = Flags.CAN_BECOME_LOST | Flags.CAN_MAKE_OTHER_LOST
# One of each row.
_FLAGS = [
    STRATEGIES,
    [0] * 4 + _ACCESS * 2 + [one | Flags.HOST_ACCESS_ALLOW_TRANSFER_INSTEAD for one in _ACCESS],
    [0, 0, _LOSS, _LOSS, Flags.CAN_BECOME_LOST, Flags.CAN_MAKE_OTHER_LOST],
    *([0, 0, 0, flag] for flag in (Flags.MAPPED, Flags.WITHIN_BUDGET)),
    *([0] * 5 + [flag] for flag in (Flags.CAN_ALIAS, Flags.DONT_BIND)),
]

REQUESTS = _merged(
    st.fixed_dictionaries(
        {
            "size": sizes(64 * KIB),
            "alignment": st.sampled_from([1, 0, 4, 16, 256, 4096]),
            "kind": st.sampled_from(ResourceKind),
            "flags": _flags([st.sampled_from(row) for row in _FLAGS]),
        }
    ),
    _sometimes(
        4,
        memory_usage=list(MemoryUsage),
        preferred=list(Property),
        min_alignment=[64, 0, 1024],
        priority=[0.0, 1.0],
        movable=[False, True],
        user_data=["mine"],
        trait=["linear", "addressed", "protected", "concurrent"],
    ),
    _sometimes(8, required=list(Property), memory_type_bits=[1, 2, 0b1100, 0]),
    _sometimes(12, export=[1], import_fd=[True], next=_CHAINS),
)
"""`next` names links, `import_fd` asks for an import, and `trait` is of the buffer or image."""
