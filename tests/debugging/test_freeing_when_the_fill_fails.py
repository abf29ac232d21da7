"""`debug_fill` overwrites what is freed if it can. If the driver fails, the free still happens."""

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import ImageTiling
from rig.scenarios import KIB, NON_COHERENT, RGBA8, STORAGE, TEXTURE, pattern

OPTIONS = {"flags": Flags.HOST_ACCESS_RANDOM, "memory_type_bits": 1 << NON_COHERENT}


def buffer(allocator):
    return allocator.create_buffer(KIB, STORAGE, **OPTIONS)


def image(allocator):
    return allocator.create_image((16, 16), RGBA8, TEXTURE, tiling=ImageTiling.LINEAR, **OPTIONS)


def collect(allocator, made):
    allocator.retire(made)
    assert allocator.collect(everything=True) == 1


FREES = {
    "free": (lambda allocator: allocator.allocate(KIB, **OPTIONS), lambda _, made: made.free()),
    "destroy a buffer": (buffer, lambda _, made: made.destroy()),
    "destroy an image": (image, lambda _, made: made.destroy()),
    "free under a buffer": (buffer, lambda _, made: made.allocation.free()),
    "leave a with block": (buffer, lambda _, made: made.__exit__(None, None, None)),
    "collect": (buffer, collect),
}


@pytest.mark.parametrize("result", [-1, -2, -4], ids=["host memory", "device memory", "lost"])
@pytest.mark.parametrize("call", ["vkFlushMappedMemoryRanges", "vkMapMemory"])
@pytest.mark.parametrize("margin", [0, 16])
@pytest.mark.parametrize("way", FREES)
def test_it_is_freed_and_its_neighbours_are_unharmed(simulate, way, margin, call, result):
    allocator = simulate("mobile", debug_fill=True, debug_margin=margin)
    simulator, (make, free) = allocator.device.simulator, FREES[way]
    before, made, after = buffer(allocator), make(allocator), buffer(allocator)
    allocation = getattr(made, "allocation", made)
    before.write(pattern(1, KIB))
    after.write(pattern(2, KIB))
    allocator.trim()  # unmaps the block
    simulator.fail(call, result=result)
    free(allocator, made)
    assert (simulator.injected_failures, allocation.is_freed) == (1, True)
    assert (allocator.statistics().allocation_count, simulator.buffers, simulator.images) == (
        2,
        2,
        0,
    )
    assert (before.read(), after.read()) == (pattern(1, KIB), pattern(2, KIB))
    # The pattern that was not flushed must not land on what the device writes there next.
    successor = buffer(allocator)
    successor.fill(b"next")
    allocator.trim()
    assert successor.read() == b"next" * (KIB // 4)
    allocator.validate()
