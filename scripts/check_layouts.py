"""Writes, defragments and reads back on every memory layout in a file.

    python scripts/check_layouts.py gpu-layouts.json [--sample N] [--validate] [--simulate]

The file holds the distinct layouts of the Vulkan Hardware Database (vulkan.gpuinfo.org, CC BY
4.0). Each is emulated over one real device, and gets a buffer for the device alone, one for
uploads and one for reading back. The exit status is 1 if any layout fails.
"""

import argparse
import json
import random
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from pyvma import AllocationFlags as Flags
from pyvma import Allocator, BufferUsage, Device, VmaError
from pyvma.testing import checked_allocator

ACCESSES = (Flags(0), Flags.HOST_ACCESS_SEQUENTIAL_WRITE, Flags.HOST_ACCESS_RANDOM)
SIZE = 1001


def read_layouts(path: Path) -> list[dict[str, Any]]:
    """Each layout as a profile, named after its newest report."""
    table = json.loads(path.read_text(encoding="utf-8"))
    return [
        {
            "name": f"report {report}",
            "api_version": api,
            "extensions": [name for bit, name in enumerate(table["extensions"]) if mask >> bit & 1],
            "heaps": [{"size": size, "flags": flags} for size, flags in heaps],
            "types": [{"heap": heap, "flags": flags} for heap, flags in types],
            "buffer_image_granularity": page,
            "non_coherent_atom_size": atom,
            "max_memory_allocation_count": count,
            "max_memory_allocation_size": largest,
        }
        for _, report, api, mask, heaps, types, page, atom, count, largest in table["layouts"]
    ]


def is_broken(profile: dict[str, Any]) -> bool:
    """Whether a report has no heap, or a heap whose flags are negative."""
    return not profile["heaps"] or any(heap["flags"] < 0 for heap in profile["heaps"])


def exercise(allocator: Allocator, rng: random.Random) -> None:
    usage = BufferUsage.STORAGE_BUFFER
    gaps = [allocator.create_buffer(4 * SIZE, usage, flags=flags) for flags in ACCESSES]
    contents = {
        allocator.create_buffer(SIZE, usage, flags=flags): rng.randbytes(SIZE) for flags in ACCESSES
    }
    for buffer, data in contents.items():
        buffer.write(data)
    for gap in gaps:
        gap.destroy()
    if not allocator.defragment(algorithm="full").moved:
        raise AssertionError("nothing moved")
    for buffer, data in contents.items():
        if buffer.read() != data:
            raise AssertionError(f"wrong bytes in memory type {buffer.allocation.memory_type}")
        buffer.destroy()


def check(profile: dict[str, Any], real: Device | None, rng: random.Random) -> str | None:
    """What went wrong on one layout."""
    try:
        with checked_allocator(profile, emulate=real or False) as allocator:
            exercise(allocator, rng)
    except (AssertionError, ValueError, VmaError) as error:
        return f"{type(error).__name__}: {error}"
    return None


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("layouts", type=Path)
    parser.add_argument("--sample", type=int, metavar="N", help="check N layouts, not all")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--validate", action="store_true", help="enable the validation layer")
    parser.add_argument("--simulate", action="store_true", help="use the simulator, not a driver")
    options = parser.parse_args(argv)
    rng, layouts = random.Random(options.seed), read_layouts(options.layouts)
    chosen = [profile for profile in layouts if not is_broken(profile)]
    broken, failed = len(layouts) - len(chosen), 0
    if options.sample is not None:
        chosen = rng.sample(chosen, min(options.sample, len(chosen)))
    with nullcontext() if options.simulate else Device.open(validation=options.validate) as real:
        for profile in chosen:
            if fault := check(profile, real, rng):
                failed += 1
                print(f"{profile['name']}: {fault}", flush=True)
    print(f"{len(chosen):,} layouts checked, {failed:,} failed; {broken} left out as broken")
    return int(failed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
