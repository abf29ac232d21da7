"""Odd buffers and images on the real driver: refused, or so valid that the layer is silent."""

import contextlib
import itertools
import os
import random

import pytest

from pyvma import Allocator, Device, ImageLayout, ImageUsage, OutOfDeviceMemoryError
from rig.child_process import attempt, in_child
from rig.scenarios import MIB, RGBA8, STORAGE, TEXTURE

EXTENSION_FORMATS = [(54, 8), (66, 14), (156, 34), (330, 4), (340, 2), (464, 1), (470, 2)]
FORMATS = [-1, *range(186), 2**31 - 1]
FORMATS += [
    10**9 + 1000 * block + i for block, count in EXTENSION_FORMATS for i in range(count + 1)
]
BITS = [1 << bit for bit in range(32)]


@contextlib.contextmanager
def validated():
    with Device.open(validation=True) as device, Allocator(device) as allocator:
        yield allocator
    assert device.validation_messages == [], {text[:80] for text in device.validation_messages}


def made(create, *arguments, **keywords):
    resource = attempt(create, *arguments, **keywords)
    if resource:
        resource.destroy()
    return resource is not None


@in_child
def test_odd_buffers_never_reach_the_driver(real_driver):
    with validated() as allocator:
        create = allocator.create_buffer
        accepted = [bit for bit in range(64) if made(create, 16, 1 << bit)]
        assert accepted == [*range(9), 17]
        assert not any(made(create, 16, STORAGE, create_flags=bit) for bit in BITS)
        assert not any(made(create, size, STORAGE) for size in [0, 2**40, 2**63, 2**64 - 1])
        for families in ([0], [0, 0], [0, 99], [0, 2**32 - 1]):
            assert not made(create, 16, STORAGE, queue_families=families)
        for bit in BITS:
            assert bit == 1 or not made(create, 16, STORAGE, export=bit)
            made(create, 16, STORAGE, flags=bit)
            attempt(allocator.find_memory_type, buffer_usage=bit)
            attempt(allocator.find_memory_type, image_usage=bit)


@in_child
def test_odd_images_never_reach_the_driver(real_driver):
    pick = random.Random(0).choice
    extents = [(7,), (8, 8), (8, 8), (7, 5), (4, 4, 4), (0, 1), (2**32 - 1,) * 3, (2**16, 1)]
    odd = {
        "create_flags": [*BITS, *BITS[:12], 0x88],
        "image_type": [-1, 0, 1, 2, 3],
        "mip_levels": [0, 2, 4, 33],
        "array_layers": [0, 6, 2**32 - 1],
        "samples": [0, 3, 4, 4, 64, 2**31],
        "tiling": [-1, 1, 1, 2, 1000158000],
        "initial_layout": [1, 8],
    }
    with validated() as allocator:
        create, count = allocator.create_image, 0
        for format, usage, extent in itertools.product(FORMATS, BITS[:8], [(8, 8), (7, 5)]):
            count += made(create, extent, format, usage)
        for _ in range(8000):
            keywords = {key: pick(odd[key]) for key in (pick([*odd]), pick([*odd]))}
            usage = pick([TEXTURE, pick(BITS), pick(range(256))])
            count += made(create, pick(extents), pick([RGBA8, pick(FORMATS)]), usage, **keywords)
        assert count > 500


@in_child
def test_an_image_whose_size_overflows_is_refused(real_driver):
    with validated() as allocator:
        for extent, layers in [((16384, 16384), 256), ((2048, 2048, 2048), 1), ((16384, 16384), 1)]:
            with pytest.raises((OutOfDeviceMemoryError, ValueError), match="exceeds"):
                allocator.create_image(extent, 109, TEXTURE, array_layers=layers)


@in_child
def test_a_layout_that_the_image_cannot_have_is_refused(real_driver):
    with validated() as allocator, allocator.create_pool(0, block_size=MIB) as pool:
        for layout in [*range(-1, 10), 2_000_000_000]:
            gap = allocator.allocate(MIB // 2, pool=pool)
            usage = ImageUsage.TRANSFER_SRC | ImageUsage.TRANSFER_DST
            with allocator.create_image((8, 8), RGBA8, usage, pool=pool) as image:
                gap.free()
                if layout in (0, 1, 6, 7, 8):
                    image.layout = ImageLayout(layout)
                else:
                    with pytest.raises(ValueError, match=r"(?i)layout"):
                        image.layout = layout


@in_child
def test_a_queue_family_that_the_device_lacks_is_refused(real_driver):
    with Device.open() as owner, pytest.raises(ValueError, match="no queue family 99"):
        handles = owner.instance, owner.physical_device, owner.handle
        Device.from_handles(*handles, api_version=(1, 1), queue=owner.queue, queue_family=99)


@pytest.mark.needs_kernel
@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="counting descriptors needs /proc")
@in_child
def test_a_failed_import_neither_leaks_a_descriptor_nor_closes_it_twice(real_driver):
    with validated() as allocator, allocator.allocate(4096, export=1) as exported:
        fd, before = exported.export_fd(), len(os.listdir("/proc/self/fd"))
        with pytest.raises(ValueError, match="memory_size"):
            allocator.allocate(16 * MIB, import_fd=fd)
        with pytest.raises(ValueError, match="999"):
            allocator.allocate(4096, import_fd=999)
        with open(os.devnull, "rb") as other:
            if imported := attempt(allocator.allocate, 4096, import_fd=other.fileno()):
                imported.free()
        assert len(os.listdir("/proc/self/fd")) == before
