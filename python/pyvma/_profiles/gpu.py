"""What a report says of one GPU, in Vulkan's own words, and the profile that follows from it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from pyvma._text import shorten

# In the order of VkPhysicalDeviceType.
_DEVICE_TYPES = ("other", "integrated", "discrete", "virtual", "cpu")
_NEWEST_MINOR = 4
_LIMITS = {
    "bufferImageGranularity": "buffer_image_granularity",
    "nonCoherentAtomSize": "non_coherent_atom_size",
    "maxMemoryAllocationCount": "max_memory_allocation_count",
    "maxMemoryAllocationSize": "max_memory_allocation_size",
}
# A profile's extension stands for its feature too, so a stated feature outranks the list.
_FEATURES = {
    "bufferDeviceAddress": "VK_KHR_buffer_device_address",
    "deviceCoherentMemory": "VK_AMD_device_coherent_memory",
    "memoryPriority": "VK_EXT_memory_priority",
}
FACTS = frozenset({"deviceName", "deviceType", "apiVersion", *_LIMITS, *_FEATURES})
INSTANCE_EXTENSIONS = frozenset(
    {"VK_KHR_external_memory_capabilities", "VK_KHR_get_physical_device_properties2"}
)
_EXTENSIONS = INSTANCE_EXTENSIONS | {
    *_FEATURES.values(),
    "VK_EXT_external_memory_host",
    "VK_EXT_memory_budget",
    "VK_KHR_bind_memory2",
    "VK_KHR_dedicated_allocation",
    "VK_KHR_device_group",
    "VK_KHR_external_memory",
    "VK_KHR_external_memory_fd",
    "VK_KHR_external_memory_win32",
    "VK_KHR_get_memory_requirements2",
    "VK_KHR_image_format_list",
    "VK_KHR_maintenance3",
    "VK_KHR_maintenance4",
    "VK_KHR_maintenance5",
}
# Without prefix or suffix, in the order of their bits.
HEAP_FLAGS = ("DEVICE_LOCAL", "MULTI_INSTANCE", "SEU_SAFE", "TILE_MEMORY")
TYPE_FLAGS = (
    "DEVICE_LOCAL",
    "HOST_VISIBLE",
    "HOST_COHERENT",
    "HOST_CACHED",
    "LAZILY_ALLOCATED",
    "PROTECTED",
    "DEVICE_COHERENT",
    "DEVICE_UNCACHED",
    "RDMA_CAPABLE",
)
_FLAG = re.compile(r"(?:VK_)?(?:MEMORY_(?:HEAP|PROPERTY)_)?(.*?)(?:_BIT)?(?:_(?:KHR|AMD|NV|QCOM))?")
_NUMBER = re.compile("0[xX][0-9a-fA-F]{1,16}|[0-9]{1,20}")


@dataclass
class Gpu:
    """`facts` has those of `FACTS` that the report states, spelt as the report spells them."""

    source: str
    heaps: list[dict[str, int]] = field(default_factory=list)
    types: list[dict[str, int]] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    extensions: set[str] = field(default_factory=set)

    @property
    def name(self) -> str:
        name = str(self.facts.get("deviceName") or f"GPU of {self.source}")
        return name.partition("\0")[0].encode(errors="replace").decode()

    @property
    def device_type(self) -> str:
        stated = _spelling(self.facts.get("deviceType"))
        named = (
            name for at, name in enumerate(_DEVICE_TYPES) if stated == str(at) or name in stated
        )
        return next(named, "other")

    def profile(self) -> dict[str, Any]:
        """A profile in which whatever the report leaves out keeps its default."""
        extensions = self.extensions & _EXTENSIONS
        for feature in _FEATURES.keys() & self.facts:
            if _spelling(self.facts[feature]) in ("1", "true"):
                extensions |= {_FEATURES[feature]}
            else:
                extensions -= {_FEATURES[feature]}
        profile: dict[str, Any] = {
            "name": self.name,
            "source": self.source,
            "device_type": self.device_type,
            "extensions": sorted(extensions),
            "heaps": self.heaps,
            "types": self.types,
        }
        if "apiVersion" in self.facts:
            profile["api_version"] = _api_version(self.facts["apiVersion"])
        limits = _LIMITS.keys() & self.facts
        return profile | {_LIMITS[name]: number(self.facts[name], name) for name in limits}


def _spelling(value: object) -> str:
    """Some tools rewrite 2 as 2.0, which is exact while a double holds every digit."""
    is_whole = isinstance(value, float) and value.is_integer() and value < 2**53
    return f"{value:.0f}" if is_whole else str(value).lower()


def number(value: object, place: str) -> int:
    """A whole number, or one written in decimal or hexadecimal with any remarks in brackets."""
    text = _spelling(value).partition("(")[0].strip()
    if _NUMBER.fullmatch(text):
        return int(text, 16 if "x" in text else 10)
    found = "nothing" if value is None else f"'{shorten(str(value), 40)}'"
    raise ValueError(f"{place}: expected a whole number, found {found}")


def flag_bits(names: Iterable[object], known: tuple[str, ...], place: str) -> int:
    """The bits of flags that are named in any tool's manner, or are given as numbers."""
    bits = 0
    for name in names:
        match = _FLAG.fullmatch(str(name).strip())
        if match and match[1] in known:
            bits |= 1 << known.index(match[1])
        elif _NUMBER.fullmatch(str(name)):
            bits |= number(name, place)
        else:
            raise ValueError(f"{place}: unknown flag '{shorten(str(name), 60)}'")
    return bits


def _api_version(stated: object) -> str:
    """From `1.3.230`, Vulkan's packed number, or both. A newer version acts as the newest known."""
    if match := re.search(r"(?<![0-9.])1\.([0-9]{1,4})", _spelling(stated)):
        minor = int(match[1])
    else:
        minor = number(stated, "apiVersion") >> 12 & 0x3FF
    return f"1.{min(minor, _NEWEST_MINOR)}"
