"""Small GPUs, pools and layouts that the example-based tests start from."""

import itertools
import random

from pyvma import BufferUsage, ImageUsage

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
ALGORITHMS = ["tlsf", "linear", "buddy"]
EFFORTS = ["fast", "balanced", "full", "extensive"]

# The memory types of the "discrete" preset, and the non-coherent one of "mobile".
DEVICE, UPLOAD, READBACK, BAR = range(4)
NON_COHERENT = 2

STORAGE = BufferUsage.STORAGE_BUFFER
COPYABLE = BufferUsage.TRANSFER_SRC | BufferUsage.TRANSFER_DST
TEXTURE = ImageUsage.SAMPLED | ImageUsage.TRANSFER_SRC | ImageUsage.TRANSFER_DST
RGBA8 = 37  # VK_FORMAT_R8G8B8A8_UNORM


def gpu(heaps=(8 * GIB,), types=((0, 7),), **keys):
    """A profile from heap sizes and (heap, flags) pairs: by default one mappable, coherent type."""
    local = {heap for heap, flags in types if flags & 1}
    return {
        "heaps": [{"size": size, "flags": int(i in local)} for i, size in enumerate(heaps)],
        "types": [{"heap": heap, "flags": flags} for heap, flags in types],
        **keys,
    }


def one_block(allocator, size, memory_type=0, **settings):
    """A pool that may not grow."""
    return allocator.create_pool(memory_type, block_size=size, max_blocks=1, **settings)


def behind_a_hole(allocator, make, memory_type=UPLOAD):
    """Makes something in a pool of its own, with ample free space before it."""
    pool = one_block(allocator, MIB, memory_type)
    with allocator.allocate(512 * KIB, pool=pool):
        return make(pool=pool)


def pattern(seed, size):
    return random.Random(seed).randbytes(size)


def place(allocation):
    return allocation.memory, allocation.offset


def offsets(allocations):
    return [allocation.offset for allocation in allocations]


def free(allocations):
    for allocation in allocations:
        allocation.free()


def assert_disjoint(allocations, gap=0):
    spans = sorted((getattr(a, "memory", 0), a.offset, a.size) for a in allocations)
    for (memory, offset, size), (next_memory, next_offset, _) in itertools.pairwise(spans):
        assert memory != next_memory or offset + size + gap <= next_offset


def pages(allocation, page_size):
    """The pages that an allocation touches."""
    first, last = allocation.offset, allocation.offset + allocation.size - 1
    return {(allocation.memory, n) for n in range(first // page_size, last // page_size + 1)}


def checkerboard(make, count):
    """Makes `count` allocations or buffers and frees every second one, starting with the first.

    Returns the survivors, each with the pattern that was written to it.
    """
    made = [make() for _ in range(count)]
    free(getattr(item, "allocation", item) for item in made[::2])
    contents = {item: pattern(seed, item.size) for seed, item in enumerate(made[1::2])}
    for item, data in contents.items():
        item.write(data)
    return contents


def assert_intact(contents):
    assert [item for item, data in contents.items() if item.read() != data] == []


def copy_all(run):
    """Makes every move of a run with `read` and `write`. Returns each pass's sources."""
    passes = []
    with run:
        for step in run:
            with step:
                for move in step.moves:
                    move.destination.write(move.source.read())
                passes.append([move.source for move in step.moves])
    return passes
