"""Builds dumps in VMA 3's layout for tests, and finds the stored ones."""

import json
import random

from pyvma.dump import parse_dump
from rig.paths import FIXTURES

FOLDER = FIXTURES / "dumps"
MIB = 1 << 20
MARKUP = '</script></title><img src=x onerror="window.ran=1"><!-- & $title'
CONTROLS = "a\x00\x1b[31m\x07\x9b\u202e\n\ud800\uffffz"


def fixture(name):
    return json.loads((FOLDER / name).read_text(encoding="utf-8"))


def used(size, name=None, kind="BUFFER", **more):
    return {"Type": kind, "Size": size, **({} if name is None else {"Name": name}), **more}


def free(size):
    return {"Type": "FREE", "Size": size}


def block(size, *ranges):
    """A block with the ranges end to end, and the rest free."""
    placed, offset = [], 0
    for item in (*ranges, free(size - sum(item["Size"] for item in ranges))):
        if item["Size"]:
            placed.append({"Offset": offset, **item})
        offset += item["Size"]
    gaps = [item["Size"] for item in placed if item["Type"] == "FREE"]
    return {
        "TotalBytes": size,
        "UnusedBytes": sum(gaps),
        "Allocations": len(placed) - len(gaps),
        "UnusedRanges": len(gaps),
        "Suballocations": placed,
    }


def pool(*blocks, dedicated=(), **more):
    return {
        **more,
        "PreferredBlockSize": blocks[0]["TotalBytes"] if blocks else MIB,
        "Blocks": {str(index): item for index, item in enumerate(blocks)},
        "DedicatedAllocations": list(dedicated),
    }


def statistics(*pools):
    blocks = [item for entry in pools for item in entry["Blocks"].values()]
    own = [item["Size"] for entry in pools for item in entry["DedicatedAllocations"]]
    size = sum(item["TotalBytes"] for item in blocks) + sum(own)
    return {
        "BlockCount": len(blocks) + len(own),
        "BlockBytes": size,
        "AllocationCount": sum(item["Allocations"] for item in blocks) + len(own),
        "AllocationBytes": size - sum(item["UnusedBytes"] for item in blocks),
        "UnusedRangeCount": sum(item["UnusedRanges"] for item in blocks),
    }


def document(default, *custom, gpu="Test GPU", budget=1 << 30):
    """A detailed dump with one heap and one memory type."""
    totals = statistics(default, *custom)
    heap = {
        "Flags": ["DEVICE_LOCAL"],
        "Size": budget,
        "Budget": {"BudgetBytes": budget, "UsageBytes": totals["BlockBytes"]},
        "Stats": totals,
        "MemoryPools": {"Type 0": {"Flags": ["DEVICE_LOCAL"], "Stats": totals}},
    }
    return {
        "General": {"API": "Vulkan", "GPU": gpu, "pyvmaDumpVersion": 1},
        "Total": totals,
        "MemoryInfo": {"Heap 0": heap},
        "DefaultPools": {"Type 0": default},
        "CustomPools": {"Type 0": list(custom)},
    }


def named_everywhere(name):
    """A dump with `name` in every place that holds a user's text."""
    wide = used(512, name, CustomData=name)
    result = document(pool(block(1024, wide)), pool(block(64), Name=f"0 - {name}"), gpu=name)
    heap = result["MemoryInfo"]["Heap 0"]
    heap["Flags"] = heap["MemoryPools"]["Type 0"]["Flags"] = [name]
    return result


def crowded(count, per_block=2000):
    """A dump of `count` allocations, named `item 0` and so on, with gaps among them."""
    rng = random.Random(count)
    blocks = []
    for first in range(0, count, per_block):
        ranges = []
        for index in range(first, min(first + per_block, count)):
            kind = ("BUFFER", "IMAGE_OPTIMAL", "UNKNOWN")[index // 150 % 3]
            ranges.append(used(rng.randrange(256, 24576, 256), f"item {index}", kind, Usage=6))
            if rng.random() < 0.2:
                ranges.append(free(rng.randrange(256, 8192, 256)))
        blocks.append(block(per_block << 15, *ranges))
    return document(pool(*blocks), budget=64 << 30)


def save(folder, content, name="dump.json"):
    path = folder / name
    path.write_text(json.dumps(content), encoding="utf-8")
    return path


def parse(content):
    return parse_dump(json.dumps(content))
