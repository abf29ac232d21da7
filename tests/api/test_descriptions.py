"""Buffers, images and devices say what they are."""

import ctypes

import pytest

import pyvma
from pyvma import AllocationFlags, BufferUsage, Format, ImageTiling, ImageUsage

RGBA, SAMPLED = Format.R8G8B8A8_UNORM, ImageUsage.SAMPLED


class Extent2D(ctypes.Structure):
    _fields_ = (("width", ctypes.c_uint32), ("height", ctypes.c_uint32))


class Extent3D(Extent2D):
    _fields_ = (("depth", ctypes.c_uint32),)


@pytest.fixture
def vk(real_driver):
    return pytest.importorskip("vulkan")


def test_formats_have_the_numbers_of_another_binding(vk):
    theirs = {each: getattr(vk, f"VK_FORMAT_{each.name}", None) for each in Format}
    known = {ours: number for ours, number in theirs.items() if number is not None}
    assert len(known) > 240
    assert [ours for ours, number in known.items() if ours != number] == []


def test_an_image_describes_itself_until_it_is_destroyed(simulate):
    image = simulate().create_image((64, 32), 37, 4, mip_levels=3, array_layers=2, name="wall")
    assert (image.extent, image.mip_levels, image.array_layers) == ((64, 32, 1), 3, 2)
    assert (image.format, image.usage, image.tiling) == (RGBA, SAMPLED, ImageTiling.OPTIMAL)
    assert (type(image.format), type(image.usage)) == (Format, ImageUsage)
    assert (image.name, image.samples, image.row_pitch) == ("wall", 1, None)
    image.destroy()
    for name in ("extent", "format", "usage", "name", "row_pitch"):
        with pytest.raises(pyvma.StateError, match="destroyed"):
            getattr(image, name)


def test_a_buffer_has_the_usage_asked_for_and_its_allocations_name(simulate):
    buffer = simulate().create_buffer(256, 0x80, name="mesh", flags=AllocationFlags.CAN_ALIAS)
    alias = buffer.allocation.create_aliasing_buffer(16, BufferUsage.INDEX_BUFFER)
    assert buffer.usage is BufferUsage.VERTEX_BUFFER
    assert (alias.usage, alias.name) == (BufferUsage.INDEX_BUFFER, "mesh")
    buffer.name = "terrain"
    assert (buffer.allocation.name, alias.name) == ("terrain", "terrain")


@pytest.mark.parametrize(
    ("format", "pitch"),
    [(RGBA, 40), (Format.D16_UNORM_S8_UINT, 20), (Format.G8_B8R8_2PLANE_420_UNORM, 10)],
)
def test_the_row_pitch_is_that_of_the_first_aspect(simulate, format, pitch):
    image = simulate().create_image((10, 4), format, SAMPLED, tiling=ImageTiling.LINEAR)
    assert image.row_pitch == pitch


def test_the_row_pitch_and_the_offset_alignments_are_the_drivers(real_device, vk):
    device = vk.ffi.cast("VkDevice", real_device.handle)
    with (
        pyvma.Allocator(real_device) as allocator,
        allocator.create_image((5, 3), RGBA, SAMPLED, tiling=ImageTiling.LINEAR) as image,
    ):
        part = vk.VkImageSubresource(aspectMask=vk.VK_IMAGE_ASPECT_COLOR_BIT)
        assert (
            image.row_pitch == vk.vkGetImageSubresourceLayout(device, image.handle, part).rowPitch
        )
    gpu = vk.ffi.cast("VkPhysicalDevice", real_device.physical_device)
    properties = vk.vkGetPhysicalDeviceProperties(gpu)
    for kind in ("uniform", "storage", "texel"):
        theirs = getattr(properties.limits, f"min{kind.title()}BufferOffsetAlignment")
        assert getattr(real_device.limits, f"min_{kind}_buffer_offset_alignment") == theirs


def test_a_region_may_be_given_as_structs(simulate, vk):
    usage = SAMPLED | ImageUsage.TRANSFER_SRC
    image = simulate().create_image((2, 2), RGBA, usage, data=bytes(range(16)))
    assert image.read(offset=vk.VkOffset2D(0, 1), extent=vk.VkExtent2D(1, 1)) == bytes(range(8, 12))
    with pytest.raises(TypeError, match="must be a VkOffset2D"):
        image.read(offset=vk.VkExtent2D(1, 1))


def test_an_extent_may_be_a_struct_or_a_pointer_to_one(simulate, vk):
    allocator, flat, deep = simulate(), Extent2D(8, 4), vk.VkExtent3D(8, 4, 2)
    for extent in (flat, ctypes.byref(flat), ctypes.pointer(flat), vk.VkExtent2D(8, 4), [8, 4]):
        assert allocator.create_image(extent, RGBA, SAMPLED).extent == (8, 4, 1)
    for extent in (deep, vk.ffi.addressof(deep), Extent3D(8, 4, 2), vk.ffi.new("int[]", [8, 4, 2])):
        assert allocator.create_image(extent, RGBA, SAMPLED).extent == (8, 4, 2)
    for wrong in (vk.VkOffset2D(8, 4), vk.ffi.cast("VkExtent2D *", 0), ctypes.POINTER(Extent2D)()):
        with pytest.raises(TypeError, match="extent"):
            allocator.create_image(wrong, RGBA, SAMPLED)


def test_an_images_repr_gives_its_extent_and_format(simulate):
    allocator = simulate()
    for extent, shown in [((8,), "8"), ((8, 1), "8x1"), ((8, 4, 2), "8x4x2")]:
        image = allocator.create_image(extent, RGBA, SAMPLED, name="bricks")
        assert f': {shown} R8G8B8A8_UNORM, "bricks", ' in repr(image)
    alias = image.allocation.create_aliasing_image((2, 2), Format.R8_UNORM, SAMPLED)
    assert ": 2x2 R8_UNORM, alias at 0 in " in repr(alias)
    image.destroy()
    assert repr(image) == "<pyvma.Image destroyed>"
