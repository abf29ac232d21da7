"""Likely mistakes draw a warning that says what to write, and pointers are never data."""

import contextlib
import ctypes
import enum
import warnings

import numpy as np
import pytest

import pyvma
from pyvma import (
    AllocationFlags,
    BufferUsage,
    ImageLayout,
    ImageTiling,
    ImageUsage,
    MemoryProperty,
    MemoryUsage,
    ResourceKind,
    VmaWarning,
)

LOCAL, STORAGE = MemoryProperty.DEVICE_LOCAL, BufferUsage.STORAGE_BUFFER
IMAGE = ((8, 8), 37, ImageUsage.SAMPLED)
MISTAKES = [
    (lambda a: a.allocate(64, flags=LOCAL), "DEDICATED_MEMORY; write required=MemoryProperty.DEV"),
    (lambda a: a.allocate(64, flags=MemoryProperty.HOST_VISIBLE), "required=MemoryProperty.HOST"),
    (lambda a: a.allocate(64, required=AllocationFlags.MAPPED), "flags=AllocationFlags.MAPPED"),
    (lambda a: a.allocate(64, preferred=MemoryUsage.GPU_ONLY), "memory_usage=MemoryUsage.GPU_ONLY"),
    (lambda a: a.allocate(64, memory_usage=STORAGE), "usage=BufferUsage.STORAGE_BUFFER"),
    (lambda a: a.allocate(64, memory_type_bits=LOCAL), "a plain number.*required="),
    (lambda a: a.allocate(64, export=LOCAL), "ExternalMemoryHandleType is expected"),
    (lambda a: a.allocate(64, priority=MemoryUsage.GPU_ONLY), "a plain number"),
    (lambda a: a.allocate(64, AllocationFlags.MAPPED), "read as 4; write flags="),
    (lambda a: a.allocate_pages(2, 64, kind=ImageTiling.LINEAR), "ResourceKind.UNKNOWN"),
    (lambda a: a.create_buffer(64, ImageUsage.STORAGE), "write BufferUsage.STORAGE_BUFFER instead"),
    (lambda a: a.create_buffer(64, ImageUsage.SAMPLED), "write a member of BufferUsage"),
    (lambda a: a.create_buffer(STORAGE, 64), "usage=BufferUsage.STORAGE_BUFFER"),
    (lambda a: a.create_buffer(64, STORAGE, create_flags=AllocationFlags.MAPPED), "write flags="),
    (lambda a: a.create_image((8, 8), 37, STORAGE | 1), r"TRANSFER_SRC \| ImageUsage.STORAGE inst"),
    (lambda a: a.create_image((8, 8), ImageUsage.SAMPLED, 37), "usage=ImageUsage.SAMPLED"),
    (lambda a: a.create_image(*IMAGE, tiling=ImageLayout.GENERAL), "ImageTiling.LINEAR"),
    (lambda a: a.create_image(*IMAGE, initial_layout=ImageTiling.OPTIMAL), "write tiling="),
    (lambda a: a.create_image((8, 8), ImageUsage.SAMPLED, 4), "read as Format.R5G6B5_UNORM_PACK16"),
    (lambda a: a.create_image((8, 8), 37, pyvma.Format.R8_UNORM), "write format=Format.R8_UNORM"),
    (lambda a: a.create_pool(LOCAL, min_blocks=1), "a plain number"),
    (lambda a: a.create_pool(0, export=LOCAL), "ExternalMemoryHandleType"),
    (lambda a: a.find_memory_type(buffer_usage=ImageUsage.TRANSFER_DST), "BufferUsage.TRANSFER_D"),
    (lambda a: a.find_memory_type(image_usage=BufferUsage.TRANSFER_DST), "ImageUsage.TRANSFER_D"),
    (lambda a: pyvma.VirtualBlock(64).allocate(1, flags=ResourceKind.BUFFER), "kind="),
]


@pytest.mark.parametrize(("call", "advice"), MISTAKES)
def test_an_enum_of_the_wrong_class_draws_advice_even_if_the_call_fails(simulate, call, advice):
    allocator = simulate()
    with (
        pytest.warns(VmaWarning, match=advice) as caught,
        contextlib.suppress(pyvma.VmaError, ValueError),
    ):
        call(allocator)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize(("call", "advice"), MISTAKES)
def test_a_warning_that_is_an_error_leaves_nothing_allocated(simulate, call, advice):
    allocator = simulate()
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match=advice):
        call(allocator)
    assert allocator.device.simulator.calls["vkAllocateMemory"] == 0


def test_aliases_and_layouts_are_watched_too(simulate):
    image = simulate().create_image(*IMAGE, flags=AllocationFlags.CAN_ALIAS)
    with pytest.warns(VmaWarning, match="BufferUsage.TRANSFER_SRC"):
        image.allocation.create_aliasing_buffer(16, ImageUsage.TRANSFER_SRC)
    with pytest.warns(VmaWarning, match="ImageLayout.GENERAL"):
        image.layout = ImageTiling.LINEAR
    assert image.layout == ImageLayout.GENERAL


def test_plain_ints_and_the_enums_of_other_libraries_draw_no_warning(simulate):
    class Theirs(enum.IntFlag):
        ONE = 1

    with warnings.catch_warnings(action="error"):
        for one in (1, True, Theirs.ONE, np.uint8(1)):
            assert simulate().create_buffer(64, one, flags=one).allocation.is_dedicated


@pytest.mark.parametrize(
    "objects",
    [
        np.array([1.5, 2.5, 3.5], object),
        np.array([1.5, 2.5, 3.5], object)[::2],
        memoryview(np.array([1.5, 2.5, 3.5], object))[::-1],
        np.full((2, 3), None).T,
        np.zeros(4, [("number", "i8"), ("thing", "O")])[::2],
        np.zeros(4, [("number", "i8"), ("thing", "O")])[["number"]],
        memoryview((ctypes.py_object * 4)(1, 2, 3, 4))[::2],
    ],
)
def test_python_objects_are_refused_in_any_layout_by_all_that_takes_bytes(simulate, objects):
    allocator = simulate()
    buffer = allocator.create_buffer(256, STORAGE)
    for call in (
        buffer.write,
        buffer.read_into,
        buffer.allocation.write,
        buffer.allocation.read_into,
        allocator.import_host_memory,
        lambda data: allocator.device.simulator.write_device(buffer.allocation.memory, 0, data),
    ):
        with pytest.raises(TypeError, match="Python objects"):
            call(objects)


@pytest.mark.parametrize("data", [bytes(32), np.zeros((2, 4, 4), "u1")], ids=["bytes", "array"])
def test_data_in_the_wrong_place_is_told_where_it_goes(simulate, data):
    allocator = simulate()
    for usage in ([], [BufferUsage.VERTEX_BUFFER]):
        with pytest.raises(TypeError, match=r"create_buffer\(usage=..., data=...\)"):
            allocator.create_buffer(data, *usage)
    with pytest.raises((TypeError, ValueError), match=r"format, usage, data=...\)"):
        allocator.create_image(data, 37, ImageUsage.TRANSFER_DST)
    buffer = allocator.create_buffer(np.int64(32), BufferUsage.VERTEX_BUFFER)
    image = allocator.create_image(np.array([4, 2]), 37, ImageUsage.TRANSFER_DST)
    with pytest.raises(TypeError, match="give extent, format and usage"):
        allocator.create_image(np.array([4, 2]), 37)
    with allocator.transfers() as batch:
        for target in (buffer, buffer.allocation, image):
            with pytest.raises(TypeError, match=r"target comes first: write\(target, data\)"):
                batch.write(data, target)
        for call in (lambda: batch.write(data, data), lambda: batch.read(data)):
            with pytest.raises(TypeError, match="a Buffer, an Image or an Allocation, not"):
                call()


@pytest.mark.parametrize("data", [[1, 2], "text", 3])
def test_data_that_has_no_bytes_is_told_how_to_get_some(simulate, data):
    allocator = simulate()
    buffer = allocator.create_buffer(64, STORAGE)
    advice = f"data= must be a bytes-like object, not {type(data).__name__}; .*numpy.array"
    with allocator.transfers() as batch:
        for call in (
            lambda: allocator.create_buffer(data=data),
            lambda: allocator.create_buffer(usage=STORAGE, data=data),
            lambda: buffer.write(data),
            lambda: buffer.allocation.write(data=data),
            lambda: batch.write(buffer, data),
        ):
            with pytest.raises(TypeError, match=advice):
                call()
