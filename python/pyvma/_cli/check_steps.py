"""The steps of `pyvma check`. Each `check_NAME` is listed in check.py's `STEPS`.

A step gets a new allocator, raises on a fault, and destroys what it made. It may return keys for
the report. Of the testing kit, only what needs no extras may be imported here.
"""

import random
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from statistics import median
from time import perf_counter
from typing import Any, TypeAlias

from pyvma import (
    AllocationFlags,
    Allocator,
    Buffer,
    BufferUsage,
    Format,
    Image,
    ImageUsage,
    MemoryProperty,
    MemoryUsage,
    NoMemoryTypeError,
    OutOfDeviceMemoryError,
)
from pyvma._cli.devices import profile_of
from pyvma._cli.driver_name import driver_name
from pyvma.testing._invariants import check_invariants
from pyvma.testing._layout import require

Contents: TypeAlias = dict[Buffer | Image, bytes]

_MIB = 1 << 20
_BUFFER = BufferUsage.STORAGE_BUFFER | BufferUsage.TRANSFER_SRC | BufferUsage.TRANSFER_DST
_TEXTURE = ImageUsage.SAMPLED | ImageUsage.TRANSFER_SRC | ImageUsage.TRANSFER_DST
# Every driver has these, and any bits are a valid texel. With each, the bytes of a texel.
_FORMATS = {
    Format.R8_UNORM: 1,
    Format.R8G8B8A8_UNORM: 4,
    Format.R32G32B32A32_UINT: 16,
    Format.D16_UNORM: 2,
}
_new_bytes = random.Random(1).randbytes


def check_open(allocator: Allocator) -> dict[str, Any]:
    return {"driver": driver_name(allocator.device), "profile": profile_of(allocator)}


def check_memory_types(allocator: Allocator) -> dict[str, Any]:
    """The device reads what the host wrote in each type, and the host what the device wrote."""
    checked, size = [], 100_003
    for index, source, target in _buffers_of_each_type(allocator, size):
        expected = bytearray(size)
        # The second round would find the first one's bytes in a stale cache.
        for start, end in ((0, size), (1001, 70_002)):
            expected[start:end] = _new_bytes(end - start)
            source.write(expected[start:end], start)
            with allocator.transfers() as batch:
                batch.copy(source, target)
            _compare(target.read(), bytes(expected), f"a copy in memory type {index}")
        check_invariants(allocator, [source, target])
        checked.append(index)
    require(checked, "no memory type would hold a buffer")
    return {"memory_types": checked}


def check_images(allocator: Allocator) -> None:
    """Each level and layer keeps its texels, with buffers as neighbours, and mipmaps are made."""
    buffers: Contents = {}
    images, parts = [], []
    for format, texel in _FORMATS.items():
        for extent in ((5, 3), (301, 200)):
            image = allocator.create_image(extent, format, _TEXTURE, mip_levels=3, array_layers=2)
            images.append(image)
            for level, layer in ((0, 0), (0, 1), (2, 1)):
                width, height = (max(side >> level, 1) for side in extent)
                parts.append((image, level, layer, data := _new_bytes(width * height * texel)))
                image.write(data, level, layer)
            buffers |= _new_buffer(allocator, 1001)
    for image, level, layer, data in parts:
        what = f"level {level}, layer {layer} of a {image.extent} image in {image.format.name}"
        _compare(image.read(level, layer), data, what)
    colour = b"\xff\x00\xff\xff"  # which no filter rounds
    with allocator.create_image((64, 64), Format.R8G8B8A8_UNORM, _TEXTURE, mip_levels=7) as image:
        image.write(colour * 64 * 64)
        image.generate_mipmaps()
        _compare(image.read(6), colour, "the last generated mip level")
        check_invariants(allocator, [image, *images, *buffers])
    for image in images:
        image.destroy()
    _compare_and_destroy(allocator, buffers)


def check_defragmentation(allocator: Allocator) -> None:
    """Buffers and images keep their bytes, whether the host or the device moves them."""
    for on_device in (False, True):
        contents = _scatter(allocator, AllocationFlags.HOST_ACCESS_RANDOM)
        result = allocator.defragment(algorithm="full", prefer_device_copies=on_device)
        require(result.moved, "nothing moved")
        _compare_and_destroy(allocator, contents)


def check_compaction(allocator: Allocator) -> None:
    """What moves between frames has its bytes at once, and still when the old memory has gone."""
    contents, moved = _scatter(allocator), 0
    for frame in range(64):
        allocator.frame_index = frame
        for resource in allocator.compact(max_bytes=_MIB):
            _compare_resource(resource, contents[resource])
            moved += 1
    require(moved, "nothing moved")
    allocator.collect(everything=True)
    _compare_and_destroy(allocator, contents)


def check_timings(allocator: Allocator) -> dict[str, Any]:
    """What the calls cost that an allocator tries to avoid."""
    times = defaultdict(list)

    @contextmanager
    def timed(call: str) -> Iterator[None]:
        start = perf_counter()
        yield
        times[call].append(1e6 * (perf_counter() - start))

    alone, mappable = AllocationFlags.DEDICATED_MEMORY, AllocationFlags.HOST_ACCESS_RANDOM
    for _ in range(5):
        for mib in (2, 32):
            with timed(f"vkAllocateMemory, {mib} MiB"):
                memory = allocator.allocate(mib * _MIB, flags=alone)
            with timed(f"vkFreeMemory, {mib} MiB"):
                memory.free()
        with (
            allocator.allocate(2 * _MIB, flags=alone | mappable) as memory,
            timed("vkMapMemory, 2 MiB"),
            memory.map(),
        ):
            pass
        with (
            allocator.create_buffer(256, _BUFFER) as buffer,
            timed("vkQueueSubmit, and the wait"),
            allocator.transfers() as batch,
        ):
            batch.fill(buffer)
    for index, buffer, _ in _buffers_of_each_type(allocator, _MIB // 4):
        if buffer.allocation.properties & MemoryProperty.HOST_VISIBLE:
            with buffer.map() as view:
                for _ in range(3):
                    with timed(f"reading 256 KiB of type {index}"):
                        bytes(view)
    return {"microseconds": {call: round(median(each), 1) for call, each in times.items()}}


def _buffers_of_each_type(allocator: Allocator, size: int) -> Iterator[tuple[int, Buffer, Buffer]]:
    """Two buffers in each memory type that accepts them, has room, and may be copied."""
    for index, entry in enumerate(allocator.device.memory_types):
        if entry.flags & (MemoryProperty.LAZILY_ALLOCATED | MemoryProperty.PROTECTED):
            continue
        only: dict[str, Any] = {"memory_usage": MemoryUsage.UNKNOWN, "memory_type_bits": 1 << index}
        with (
            suppress(NoMemoryTypeError, OutOfDeviceMemoryError),
            allocator.create_buffer(size, _BUFFER, **only) as first,
            allocator.create_buffer(size, _BUFFER, **only) as second,
        ):
            yield index, first, second


def _new_buffer(allocator: Allocator, size: int, flags: int = 0) -> Contents:
    data = _new_bytes(size)
    return {allocator.create_buffer(usage=_BUFFER, data=data, flags=flags): data}


def _scatter(allocator: Allocator, flags: int = 0) -> Contents:
    """Buffers and images with known bytes, in blocks that three quarters of them have left.

    Half the buffers get the flags.
    """
    contents: Contents = {}
    for turn in range(32):
        contents |= _new_buffer(allocator, 200_001 + 1000 * turn)
        contents |= _new_buffer(allocator, 70_001, flags)
        extent = (256, 130 + turn)
        data = _new_bytes(4 * extent[0] * extent[1])
        contents[allocator.create_image(extent, Format.R8G8B8A8_UNORM, _TEXTURE, data=data)] = data
    for position, resource in enumerate(list(contents)):
        if position % 4 != 3:
            del contents[resource]
            resource.destroy()
    return contents


def _compare_and_destroy(allocator: Allocator, contents: Contents) -> None:
    check_invariants(allocator, contents)
    for resource, data in contents.items():
        _compare_resource(resource, data)
        resource.destroy()


def _compare_resource(resource: Buffer | Image, expected: bytes) -> None:
    kind = "an image" if isinstance(resource, Image) else "a buffer"
    _compare(resource.read(), expected, f"{kind} in memory type {resource.allocation.memory_type}")


def _compare(found: bytes, expected: bytes, what: str) -> None:
    if found != expected:
        wrong = [at for at, (a, b) in enumerate(zip(found, expected, strict=True)) if a != b]
        raise AssertionError(
            f"{what}: {len(wrong):,} of {len(expected):,} bytes are wrong, from byte {wrong[0]:,}"
        )
