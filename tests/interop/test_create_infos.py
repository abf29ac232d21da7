"""Valid buffers and images reach the driver as they were meant, and invalid ones not at all."""

import ctypes
import mmap
from ctypes import c_uint32, c_uint64, c_void_p

import pytest

import pyvma
from pyvma import ImageLayout, ImageTiling, ImageUsage
from rig.driver_spy import UNKNOWN, chained, image_info, link, spied
from rig.scenarios import RGBA8, STORAGE
from rig.structs import (
    ADDRESS,
    ADDRESSED,
    CAPTURE,
    EXTERNAL_BUFFER,
    FLAGS,
    ZEROED,
    buffer_info,
    flags_info,
    struct,
    usage2_info,
)

USAGE_2, EXTERNAL_IMAGE, STENCIL = 1000470006, 1000072001, 1000246000
TILE_MEMORY, CAPTURE_REPLAY, PROTECTED, MUTABLE = 1 << 27, 0x10, 0x8, 0x8
D24S8, ASTC_3D, TWO_PLANE_444, PVRTC1 = 129, 1000288000, 1000330000, 1000054000
PREINITIALIZED = {"tiling": ImageTiling.LINEAR, "initial_layout": ImageLayout.PREINITIALIZED}

list_info = struct(1000147000, count=c_uint32, formats=c_void_p)
address_info = struct(1000257002, address=c_uint64)


def views(*formats):
    array = (c_uint32 * len(formats))(*formats)
    info = list_info(count=len(formats), formats=ctypes.addressof(array))
    info.array = array
    return info


@pytest.mark.parametrize("bit", [29, 31, 33])
def test_a_usage_that_only_flags2_has_goes_in_that_struct(bit):
    usage = int(STORAGE) | 1 << bit
    for arguments in [(64, usage), (chained(buffer_info(size=64), usage2_info(usage=usage)),)]:
        with spied(lenient=True) as (allocator, spy), allocator.create_buffer(*arguments):
            wide = spy.chains["vkCreateBuffer"][USAGE_2]
            assert wide.first | wide.second << 32 == usage | 3
            assert spy.infos["vkCreateBuffer"].usage == STORAGE | 3
        with spied(extensions=[]) as (allocator, _), pytest.raises(pyvma.StateError, match="nce5"):
            allocator.create_buffer(*arguments)


def test_tile_memory_gets_no_transfer_usage():
    with spied(lenient=True) as (allocator, spy):
        allocator.create_buffer(64, STORAGE | TILE_MEMORY).destroy()
        assert spy.infos["vkCreateBuffer"].usage == STORAGE | TILE_MEMORY


@pytest.mark.parametrize(
    ("method", "arguments", "options", "flags"),
    [
        ("create_buffer", (64, ADDRESSED), {"create_flags": CAPTURE_REPLAY}, ADDRESS | CAPTURE),
        ("create_buffer", (64, STORAGE), {"create_flags": 0x20}, ADDRESS | CAPTURE),
        ("create_image", ((8, 8), RGBA8, 4), {"create_flags": 1 << 16}, ADDRESS | CAPTURE),
        ("create_image", ((8, 8), RGBA8, 4), {"initial_layout": 1000620000}, ZEROED),
    ],
)
def test_a_resource_gets_memory_with_the_flags_that_it_needs(method, arguments, options, flags):
    with spied(lenient=True) as (allocator, spy):
        create = getattr(allocator, method)
        with create(*arguments, **options) as resource:
            assert resource.allocation.is_dedicated
            assert spy.chains["vkAllocateMemory"][FLAGS].first == flags
        pool = allocator.create_pool(0, next=flags_info(flags=flags))
        with create(*arguments, **options, pool=pool) as resource:
            assert not resource.allocation.is_dedicated


def test_a_capture_replay_alias_needs_memory_with_that_flag():
    with spied(lenient=True) as (allocator, _):
        with allocator.allocate(4096, 256) as plain, pytest.raises(ValueError, match="CAPTURE"):
            plain.create_aliasing_buffer(64, ADDRESSED, create_flags=CAPTURE_REPLAY)
        with allocator.allocate(4096, next=flags_info(flags=CAPTURE)) as memory:
            assert memory.create_aliasing_buffer(64, ADDRESSED, create_flags=CAPTURE_REPLAY).handle


def test_external_memory_structs_join_the_keyword_beside_any_other_struct():
    with spied(lenient=True) as (allocator, spy):
        info = chained(buffer_info(size=64, usage=STORAGE), address_info(), link(), link())
        info.rest.rest.sType, info.rest.rest.first = EXTERNAL_BUFFER, 1
        allocator.create_buffer(info, export=2).destroy()
        assert spy.chains["vkCreateBuffer"][EXTERNAL_BUFFER].first == 3
        assert UNKNOWN in spy.chains["vkCreateBuffer"]

        external = link(sType=EXTERNAL_IMAGE, first=1)
        stencil = link(sType=STENCIL, first=ImageUsage.TRANSFER_SRC)
        info = chained(image_info(format=D24S8), stencil, external)
        allocator.create_image(info, export=2).destroy()
        seen = spy.chains["vkCreateImage"]
        assert (seen[EXTERNAL_IMAGE].first, seen[STENCIL].first, external.first) == (3, 1, 1)

        with pytest.raises(ValueError, match="put it first"):
            allocator.create_image(chained(image_info(), link(), external), export=2)


@pytest.mark.parametrize(
    "info",
    [
        image_info(format=ASTC_3D, type=2, depth=8),
        image_info(format=1000460000),
        image_info(format=UNKNOWN),
        image_info(usage=1 << 30, flags=1 << 29),
        chained(image_info(format=0), struct(1000129005, format=c_uint64)(format=5)),
        chained(image_info(usage=0), struct(1000668002, usage=c_uint64)(usage=1 << 40)),
        chained(image_info(flags=MUTABLE), views(RGBA8, 43, UNKNOWN)),
    ],
)
def test_an_image_that_is_newer_than_we_know_passes_on_a_borrowed_device(info):
    with spied(lenient=True) as (allocator, spy), allocator.create_image(info):
        seen = spy.infos["vkCreateImage"]
        assert (seen.format, seen.usage, seen.flags) == (info.format, info.usage, info.flags)


def test_our_own_device_names_the_extension_that_a_format_needs(real_device):
    with pyvma.Allocator(real_device) as allocator:
        with pytest.raises(ValueError, match=r"ASTC_3x3x3.*VK_EXT_texture_compression_astc_3d"):
            allocator.create_image((8, 8, 8), ASTC_3D, ImageUsage.SAMPLED)
        with pytest.raises(ValueError, match="not a VkFormat"):
            allocator.create_image((8, 8), UNKNOWN, ImageUsage.SAMPLED)


@pytest.mark.parametrize(
    ("info", "cause"),
    [
        (image_info(layout=ImageLayout.PREINITIALIZED), "only a LINEAR image"),
        (chained(image_info(layout=8, tiling=1), link(sType=EXTERNAL_IMAGE, first=1)), "UNDEFINED"),
        (image_info(format=TWO_PLANE_444, levels=2), "one level"),
        (image_info(format=PVRTC1, width=12), "powers of two"),
        (image_info(flags=1 << 12), "needs a depth format"),
        (chained(image_info(), views(RGBA8, 43)), "MUTABLE_FORMAT"),
        (chained(image_info(flags=MUTABLE), views(RGBA8, 9)), "viewed as R8_UNORM"),
        (chained(image_info(), views(500)), "500 is not a VkFormat"),
        (chained(image_info(), views(), views()), "twice"),
        (chained(image_info(format=D24S8), link(sType=STENCIL, first=0x20)), "stencil usage"),
        (chained(image_info(tiling=1000158000), link()), "one modifier"),
        (buffer_info(size=64, usage=TILE_MEMORY | 0x80), "TILE_MEMORY"),
        (buffer_info(size=64, usage=0x80, flags=PROTECTED), "PROTECTED"),
        (buffer_info(size=64, usage=1 << 26), "PUSH_DESCRIPTORS"),
        (chained(buffer_info(size=64, usage=1), address_info(address=64)), "CAPTURE_REPLAY"),
        (chained(buffer_info(size=64), usage2_info(usage=1), usage2_info(usage=2)), "twice"),
    ],
)
def test_an_invalid_create_info_never_reaches_the_driver(info, cause):
    with spied(lenient=True) as (allocator, spy):
        with pytest.raises(ValueError, match=cause):
            (allocator.create_buffer if info.sType == 12 else allocator.create_image)(info)
        assert spy.infos == {}


def test_an_image_in_external_memory_cannot_be_preinitialized(simulate):
    allocator, image = simulate(), ((8, 8), RGBA8, ImageUsage.SAMPLED)
    with allocator.import_host_memory(mmap.mmap(-1, 65536)) as host:
        with pytest.raises(ValueError, match="UNDEFINED"):
            host.create_aliasing_image(*image, **PREINITIALIZED)
        with pytest.raises(ValueError, match="UNDEFINED"):
            allocator.create_image(*image, **PREINITIALIZED, export=1)
    assert allocator.create_image(*image, **PREINITIALIZED).handle


def test_the_driver_is_asked_once_for_the_limits_of_each_sort_of_image(simulate):
    allocator = simulate()
    for side in range(1, 20):
        for usage in (ImageUsage.SAMPLED, ImageUsage.STORAGE):
            allocator.create_image((side, side), RGBA8, usage).destroy()
    with pytest.raises(ValueError, match="exceeds"):
        allocator.create_image((1 << 20, 1), RGBA8, ImageUsage.SAMPLED)
    assert allocator.device.simulator.calls["vkGetPhysicalDeviceImageFormatProperties"] == 2


@pytest.mark.parametrize(
    ("extent", "keywords"),
    [
        ((0, 4), {}),
        ((16385, 4), {}),
        ((4, 16385), {}),
        ((4, 4), {"mip_levels": 0}),
        ((4, 7), {"mip_levels": 4}),
        ((4, 4), {"array_layers": 0}),
        ((4, 4), {"array_layers": 2049}),
        ((4, 4, 2), {"image_type": 1}),
        ((4, 4), {"samples": 3}),
        ((4, 4), {"initial_layout": 8}),
        ((4, 4), {"queue_families": [0, 0]}),
    ],
)
def test_a_valid_image_does_not_vouch_for_invalid_ones_of_its_sort(simulate, extent, keywords):
    allocator = simulate()
    allocator.create_image((4, 4), RGBA8, ImageUsage.SAMPLED)
    with pytest.raises(ValueError):
        allocator.create_image(extent, RGBA8, ImageUsage.SAMPLED, **keywords)
    assert allocator.device.simulator.calls["vkCreateImage"] == 1
