"""Reads the GPU out of a dump: its heaps and types, and from version 3 its name and limits."""

import re

from pyvma._profiles.gpu import FACTS, HEAP_FLAGS, TYPE_FLAGS, Gpu, flag_bits
from pyvma.dump._json import Node
from pyvma.dump._read import read_document

_POOLS = {"DefaultPools", "CustomPools", "Pools", "DedicatedAllocations"}


def gpu_of_dump(root: Node) -> Gpu:
    """Budgets are left out: they were those of one moment."""
    dump = read_document(Node({key: root.fields[key] for key in root.fields.keys() - _POOLS}))
    if dump.is_virtual:
        raise ValueError("this is the dump of a virtual block, which describes no GPU")
    general = root.optional_child("General").fields
    gpu = Gpu(f"a {dump.format} dump", facts={key: general[key] for key in FACTS & general.keys()})
    gpu.facts["deviceName"] = dump.gpu

    def bits(names: tuple[str, ...], known: tuple[str, ...], place: str) -> int:
        # A flag with no name is in decimal in VMA's dumps, and in binary in pyvma's.
        is_ours = dump.format == "pyvma"
        flags = (int(n, 2) if is_ours and re.fullmatch("10{1,31}", n) else n for n in names)
        return flag_bits(flags, known, place)

    for index, heap in enumerate(dump.heaps):
        if heap.index != index or heap.size is None:
            raise ValueError(f"the dump does not give the size of heap {index}")
        gpu.heaps.append(
            {"size": heap.size, "flags": bits(heap.flags, HEAP_FLAGS, f"heap {index}")}
        )
    for index, entry in enumerate(dump.memory_types):
        if entry.index != index:
            raise ValueError(f"the dump does not list memory type {index}")
        flags = bits(entry.flags, TYPE_FLAGS, f"memory type {index}")
        gpu.types.append({"heap": entry.heap, "flags": flags})
    for key, listed in (("memoryHeapCount", gpu.heaps), ("memoryTypeCount", gpu.types)):
        if (stated := root.optional_child("General").optional_number(key) or 0) > len(listed):
            raise ValueError(f"{key} is {stated}, but the dump lists {len(listed)}")
    return gpu
