"""Read the JSON dumps of pyvma, VMA 2 and VMA 3 into one typed model, and draw them.

Nothing here needs Vulkan.
"""

from pyvma.dump._dump import Dump
from pyvma.dump._json import DumpError
from pyvma.dump._model import (
    Allocation,
    Arena,
    Block,
    Breakdown,
    Heap,
    MemoryType,
    Pool,
    Statistics,
    UnusedRange,
)
from pyvma.dump._read import load_dump, parse_dump

__all__ = [
    "Allocation",
    "Arena",
    "Block",
    "Breakdown",
    "Dump",
    "DumpError",
    "Heap",
    "MemoryType",
    "Pool",
    "Statistics",
    "UnusedRange",
    "load_dump",
    "parse_dump",
]
