"""Reads the JSON of the Vulkan Hardware Database and of `vulkaninfo`.

Their layouts differ from version to version, but all call things by Vulkan's names. So the reader
looks for those names wherever they lie, and the first that it finds counts.
"""

from collections.abc import Iterator
from typing import Any

from pyvma._profiles.gpu import FACTS, HEAP_FLAGS, TYPE_FLAGS, Gpu, flag_bits, number
from pyvma._profiles.vulkaninfo import REMEDY

_MARKS = {
    "capabilities",
    "environment",
    "VkPhysicalDeviceProperties",
    "VkPhysicalDeviceMemoryProperties",
}
# A layer's extensions are not the GPU's, and the formats are most of a report.
_SKIPPED = {"layers", "ArrayOfVkLayerProperties", "formats", "ArrayOfVkFormatProperties"}


def is_report(document: dict[str, Any]) -> bool:
    """Whether a JSON object has the look of a report."""
    memory = document.get("memory")
    return not _MARKS.isdisjoint(document) or (isinstance(memory, dict) and "memoryHeaps" in memory)


def gpu_of_report(document: dict[str, Any]) -> Gpu:
    """Read a report, which describes one GPU."""
    is_database = "environment" in document
    gpu = Gpu("a Vulkan Hardware Database report" if is_database else "vulkaninfo")
    memory = None
    for item in _objects(document):
        if memory is None and item.get("memoryHeaps"):
            memory = item
        for key in FACTS & item.keys():
            gpu.facts.setdefault(key, item[key])
        # The database lists what extensions add as records of a name and a value.
        if (name := str(item.get("name"))) in FACTS and _is_current(item):
            gpu.facts.setdefault(name, item.get("value", item.get("supported")))
        if isinstance(extension := item.get("extensionName"), str):
            gpu.extensions.add(extension)
        if isinstance(extensions := item.get("extensions"), dict):
            gpu.extensions.update(extensions)
    if memory is None:
        origin = "report" if is_database else "JSON from vulkaninfo"
        raise ValueError(f"this {origin} lists no memory heaps; {REMEDY}")
    for place, heap in _entries(memory, "memoryHeaps", "memoryHeapCount"):
        flags = _flags(heap.get("flags"), HEAP_FLAGS, f"{place}.flags")
        gpu.heaps.append({"size": number(heap.get("size"), f"{place}.size"), "flags": flags})
    for place, entry in _entries(memory, "memoryTypes", "memoryTypeCount"):
        index = number(entry.get("heapIndex"), f"{place}.heapIndex")
        flags = _flags(entry.get("propertyFlags"), TYPE_FLAGS, f"{place}.propertyFlags")
        gpu.types.append({"heap": index, "flags": flags})
    return gpu


def _is_current(record: dict[str, Any]) -> bool:
    """An older extension has a feature of the same name as the one that pyvma uses."""
    return record.get("extension") != "VK_EXT_buffer_device_address"


def _objects(value: Any) -> Iterator[dict[str, Any]]:
    if isinstance(value, dict):
        yield value
        value = [child for key, child in value.items() if key not in _SKIPPED]
    for child in value:
        if isinstance(child, dict | list):
            yield from _objects(child)


def _entries(memory: dict[str, Any], key: str, count_key: str) -> Iterator[tuple[str, Any]]:
    """The entries in use: Vulkan's arrays have a fixed length, and some tools write them whole."""
    entries = memory.get(key)
    if not (isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)):
        raise ValueError(f"{key}: expected an array of objects")
    count = number(memory.get(count_key, len(entries)), count_key)
    if count > len(entries):
        raise ValueError(f"{count_key} is {count}, but {key} lists {len(entries)}")
    return ((f"{key}[{index}]", entry) for index, entry in enumerate(entries[:count]))


def _flags(value: object, known: tuple[str, ...], place: str) -> int:
    return flag_bits(value, known, place) if isinstance(value, list) else number(value, place)
