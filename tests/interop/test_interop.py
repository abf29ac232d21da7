"""Handles, structs and chains from the `vulkan` package and ctypes, on every Vulkan version."""

import ctypes
import gc
import os
import subprocess
import sys
from ctypes import c_int32, c_uint64, c_void_p

import pytest

import pyvma
from pyvma import AllocationFlags, Allocator, BufferUsage, Device, ImageUsage
from rig.scenarios import RGBA8, STORAGE
from rig.structs import (
    GET_PROC_ADDR,
    HOST,
    PROFILE,
    borrow,
    buffer_info,
    export_info,
    priority_info,
    usage2_info,
)


@pytest.fixture
def vk(real_driver):
    import vulkan  # it needs the loader

    return vulkan


@pytest.fixture
def allocator(real_device):
    with Allocator(real_device) as allocator:
        yield allocator


def image_info(vk, **fields):
    defaults = {
        "imageType": vk.VK_IMAGE_TYPE_2D,
        "format": RGBA8,
        "extent": vk.VkExtent3D(64, 64, 1),
        "mipLevels": 1,
        "arrayLayers": 1,
        "samples": 1,
        "usage": vk.VK_IMAGE_USAGE_SAMPLED_BIT,
    }
    return vk.VkImageCreateInfo(**defaults | fields)


def check_works(device):
    with device, Allocator(device) as allocator:
        with allocator.create_buffer(5, STORAGE, flags=HOST) as buffer:
            buffer.write(b"hello")
            assert buffer.read() == b"hello"
        with allocator.create_image((8, 8), RGBA8, ImageUsage.SAMPLED) as image:
            assert image.allocation.size >= 256


def test_pyvma_works_without_vulkan_cffi_or_numpy():
    program = """
import sys
sys.modules.update(dict.fromkeys(["vulkan", "cffi", "_cffi_backend", "numpy"]))
import ctypes, pyvma
with pyvma.Device.simulated() as owner:
    handles = owner.instance, owner.physical_device, owner.handle
    loader = owner.simulator.get_instance_proc_addr
    device = pyvma.Device.from_handles(
        *map(ctypes.c_void_p, handles), api_version=(1, 3), get_instance_proc_addr=loader
    )
    with pyvma.Allocator(device) as allocator, allocator.create_buffer(2, 32, flags=0x800) as b:
        b.write(b"ok")
        print(b.read().decode())
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("ok\n", "")


@pytest.mark.parametrize(
    "convert", [int, c_void_p, c_uint64, lambda n: ctypes.cast(n, ctypes.POINTER(c_int32))]
)
def test_handles_go_in_as_ints_and_ctypes_objects(simulate, convert):
    owner = simulate().device
    device = borrow(owner, convert)
    assert (device.instance, device.handle) == (owner.instance, owner.handle)
    check_works(device)


@pytest.mark.parametrize("kind", ["VkDevice", "void *", "uint64_t"])
def test_handles_go_in_as_cffi_objects(vk, real_device, kind):
    device = borrow(real_device, lambda handle: vk.ffi.cast(kind, handle))
    assert (device.handle, device.name) == (real_device.handle, real_device.name)
    check_works(device)


@pytest.mark.parametrize(
    ("handle", "error"),
    [("1", TypeError), (1.0, TypeError), (0, ValueError), (c_void_p(), ValueError)],
)
def test_what_is_no_handle_is_refused(simulate, handle, error):
    with pytest.raises(error):
        simulate().allocate_for_buffer(handle)


def test_a_callers_own_get_instance_proc_addr_is_used_and_kept_alive(simulate):
    owner, asked = simulate().device, []
    driver = GET_PROC_ADDR(owner.simulator.get_instance_proc_addr)
    spy = GET_PROC_ADDR(lambda instance, name: asked.append(name) or driver(instance, name))
    device = borrow(owner, get_instance_proc_addr=spy)
    del spy
    gc.collect()
    check_works(device)
    assert b"vkGetDeviceProcAddr" in asked
    assert owner.simulator.calls["vkCreateBuffer"] == 1


def test_a_loader_that_lacks_a_function_is_refused(simulate):
    with pytest.raises(ValueError, match="does not lead to vkGetDeviceProcAddr"):
        borrow(simulate().device, get_instance_proc_addr=GET_PROC_ADDR(lambda *_: None))


KHR = ["VK_KHR_get_memory_requirements2", "VK_KHR_dedicated_allocation", "VK_KHR_bind_memory2"]


@pytest.mark.parametrize(
    ("version", "extensions", "suffix"),
    [("1.0", [], ""), ("1.0", KHR, "2KHR"), *((f"1.{n}", [], "2") for n in range(1, 5))],
)
def test_each_version_is_served_through_its_own_entry_points(simulate, version, extensions, suffix):
    profile = {"api_version": version, "extensions": extensions, "prefers_dedicated_from": 4096}
    allocator = simulate(PROFILE | profile)
    assert allocator.device.api_version == (1, int(version[-1]))
    buffer = allocator.create_buffer(4096, STORAGE)
    buffer.write(b"staged")
    assert buffer.read(6) == b"staged"
    assert buffer.allocation.is_dedicated == bool(suffix)
    asked = {name for name in allocator.device.simulator.calls if "GetBufferMemory" in name}
    assert asked == {f"vkGetBufferMemoryRequirements{suffix}"}


@pytest.mark.parametrize("minor", range(5))
def test_a_real_instance_of_each_version_works(vk, minor):
    version = vk.VK_MAKE_VERSION(1, minor, 0)
    application = vk.VkApplicationInfo(apiVersion=version)
    instance = vk.vkCreateInstance(vk.VkInstanceCreateInfo(pApplicationInfo=application), None)
    physical = vk.vkEnumeratePhysicalDevices(instance)[0]
    supported = vk.VK_VERSION_MINOR(vk.vkGetPhysicalDeviceProperties(physical).apiVersion)
    queue = vk.VkDeviceQueueCreateInfo(queueFamilyIndex=0, pQueuePriorities=[1.0])
    raw = vk.vkCreateDevice(physical, vk.VkDeviceCreateInfo(pQueueCreateInfos=[queue]), None)
    device = Device.from_handles(instance, physical, raw, api_version=version)
    assert device.api_version == (1, min(minor, supported))
    check_works(device)
    vk.vkDestroyDevice(raw, None)
    vk.vkDestroyInstance(instance, None)


@pytest.mark.parametrize("form", [lambda info: info, ctypes.byref, ctypes.pointer])
def test_a_ctypes_create_info_goes_in_with_its_chain(simulate, form):
    usage = usage2_info(usage=STORAGE | BufferUsage.SHADER_DEVICE_ADDRESS)
    info = buffer_info(size=1000, pNext=ctypes.addressof(usage))
    untouched = bytes(info), bytes(usage)
    buffer = simulate().create_buffer(form(info))
    assert buffer.size == 1000
    assert buffer.device_address != 0  # only the chain asked for that usage
    assert (bytes(info), bytes(usage)) == untouched


@pytest.mark.parametrize(
    ("info", "keywords", "error", "cause"),
    [
        (buffer_info(size=1, usage=1, sType=14), {}, ValueError, "has sType 12, not 14"),
        (usage2_info(), {}, TypeError, "VkBufferCreateInfo of 56 bytes"),
        (b"\x0c" + bytes(55), {}, TypeError, "from cffi or ctypes, not bytes"),
        (buffer_info(size=1, usage=1), {"create_flags": 0}, TypeError, "cannot go with"),
    ],
)
def test_the_wrong_create_info_is_refused(simulate, info, keywords, error, cause):
    with pytest.raises(error, match=cause):
        simulate().create_buffer(info, **keywords)


@pytest.mark.needs_kernel
def test_a_cffi_buffer_info_goes_in_with_its_chain(vk, allocator):
    external = vk.VkExternalMemoryBufferCreateInfo(handleTypes=1)
    info = vk.VkBufferCreateInfo(pNext=external, size=1000, usage=STORAGE)
    export = vk.VkExportMemoryAllocateInfo(handleTypes=1)
    for form in (info, vk.ffi.addressof(info)):
        with allocator.create_buffer(form, next=export) as buffer:
            assert buffer.size == 1000
            os.close(buffer.allocation.export_fd())
            assert buffer.allocation.memory_type == allocator.find_memory_type(buffer_usage=form)


def test_a_cffi_image_info_goes_in_with_its_chain(vk, allocator):
    formats = vk.VkImageFormatListCreateInfo(pViewFormats=[RGBA8, vk.VK_FORMAT_R8G8B8A8_SRGB])
    info = image_info(vk, pNext=formats, flags=vk.VK_IMAGE_CREATE_MUTABLE_FORMAT_BIT, arrayLayers=3)
    with allocator.create_image(info) as image:
        assert image.allocation.size >= 64 * 64 * 4 * 3
    with pytest.raises(ValueError, match="MUTABLE_FORMAT"):  # which only the chain calls for
        allocator.create_image(image_info(vk, pNext=formats))


def test_a_buffer_moves_after_its_create_info_is_gone(simulate):
    allocator = simulate()
    hole = allocator.create_buffer(4096, STORAGE)
    usage = usage2_info(usage=STORAGE | BufferUsage.SHADER_DEVICE_ADDRESS)
    info = buffer_info(size=1000, pNext=ctypes.addressof(usage))
    buffer = allocator.create_buffer(info)
    for gone in (info, usage):
        ctypes.memset(ctypes.addressof(gone), 0xFF, ctypes.sizeof(gone))
    buffer.write(b"kept")
    address = buffer.device_address
    hole.destroy()
    assert allocator.defragment(algorithm="full").moved == [buffer.allocation]
    assert buffer.read(4) == b"kept"
    assert buffer.device_address not in (0, address)


@pytest.mark.parametrize("whole", [None, -1, 2**64 - 1])
def test_every_form_of_vk_whole_size_means_the_rest(simulate, whole):
    allocator = simulate("mobile")
    buffer = allocator.create_buffer(1024, STORAGE, flags=HOST | AllocationFlags.MAPPED)
    buffer.write(bytes(range(256)) * 4)
    assert buffer.read(whole, 1022) == buffer.allocation.read(whole, 1022) == b"\xfe\xff"
    buffer.flush(512, whole)
    allocator.flush([(buffer, 512, whole)])
    buffer.allocation.invalidate(512, whole)
    simulator, place = allocator.device.simulator, buffer.allocation
    rest = (place.memory, place.offset + 512, 512)
    assert [*simulator.flushed_ranges[-2:], simulator.invalidated_ranges[-1]] == [rest] * 3


@pytest.mark.parametrize("chained", [False, True])
@pytest.mark.parametrize("kind", ["Buffer", "Image"])
def test_the_callers_own_resource_is_given_memory_and_bound(vk, allocator, kind, chained):
    device = vk.ffi.cast("VkDevice", allocator.device.handle)
    texels = BufferUsage.UNIFORM_TEXEL_BUFFER
    info = vk.VkBufferCreateInfo(size=1000, usage=texels) if kind == "Buffer" else image_info(vk)
    handle = getattr(vk, f"vkCreate{kind}")(device, info, None)
    needs = getattr(vk, f"vkGet{kind}MemoryRequirements")(device, handle)
    group = getattr(vk, f"VkBind{kind}MemoryDeviceGroupInfo")(pDeviceIndices=[0])
    with (
        allocator.allocate(1),
        getattr(allocator, f"allocate_for_{kind.lower()}")(handle) as memory,
    ):
        assert (memory.size, memory.offset % needs.alignment) == (needs.size, 0)
        bind = getattr(memory, f"bind_{kind.lower()}")
        with pytest.raises(ValueError):
            bind(handle, needs.alignment)
        bind(handle, next=group if chained else None)
        # The layer objects to a view of an image that has no memory.
        if kind == "Image":
            colour = vk.VkImageSubresourceRange(1, 0, 1, 0, 1)
            view = vk.VkImageViewCreateInfo(
                image=handle, viewType=1, format=RGBA8, subresourceRange=colour
            )
            vk.vkDestroyImageView(device, vk.vkCreateImageView(device, view, None), None)
        else:  # and to a texel view of such a buffer
            view = vk.VkBufferViewCreateInfo(buffer=handle, format=RGBA8, range=1000)
            vk.vkDestroyBufferView(device, vk.vkCreateBufferView(device, view, None), None)
        getattr(vk, f"vkDestroy{kind}")(device, handle, None)


def test_a_chain_on_a_bind_reaches_the_driver(vk, real_driver):
    with Device.open(validation=True) as device, Allocator(device) as allocator:
        buffer = allocator.create_buffer(64, STORAGE, flags=AllocationFlags.DONT_BIND)
        buffer.allocation.bind_buffer(buffer.handle, next=export_info())  # not valid there
        buffer.destroy()
    assert any("VkBindBufferMemoryInfo-pNext" in text for text in device.validation_messages)


def test_a_chain_on_a_bind_needs_bind_memory2(simulate):
    allocator = simulate(PROFILE | {"api_version": "1.0"})
    buffer = allocator.create_buffer(64, STORAGE, flags=AllocationFlags.DONT_BIND)
    with pytest.raises(pyvma.StateError, match="VK_KHR_bind_memory2"):
        buffer.allocation.bind_buffer(buffer.handle, next=export_info())
    buffer.allocation.bind_buffer(buffer.handle)
    assert allocator.device.simulator.calls["vkBindBufferMemory"] == 1


@pytest.mark.parametrize("pooled", [False, True])
def test_a_whole_chain_reaches_vk_allocate_memory(pooled):
    # This device lacks the extension of the chain's second struct, so the driver will name it.
    with Device.simulated(PROFILE) as device, Allocator(device) as allocator:
        second = priority_info(priority=0.5)
        first = export_info(pNext=ctypes.addressof(second))
        options = {"pool": allocator.create_pool(0, next=first)} if pooled else {"next": first}
        if pooled:  # the pool has a copy
            first.pNext = None
        with allocator.allocate(64, **options) as allocation:
            assert allocation.is_dedicated != pooled
    [violation] = device.simulator.violations
    assert "VK_EXT_memory_priority" in violation


def test_a_circular_chain_is_refused_wherever_it_is_given(simulate):
    allocator, link = simulate(), export_info()
    link.pNext = ctypes.addressof(link)
    with pytest.raises(ValueError, match="circular"):
        allocator.allocate(64, next=link)
    with pytest.raises(ValueError, match="circular"):
        allocator.create_pool(0, next=link)


def test_device_addresses_follow_offsets_on_the_real_driver(allocator):
    usage = STORAGE | BufferUsage.SHADER_DEVICE_ADDRESS
    with allocator.create_buffer(100, usage) as one, allocator.create_buffer(100, usage) as two:
        distance = two.allocation.offset - one.allocation.offset
        assert two.device_address - one.device_address == distance != 0


def test_a_device_address_needs_the_extension_and_the_usage(simulate):
    with pytest.raises(pyvma.StateError, match="VK_KHR_buffer_device_address"):
        simulate(PROFILE).create_buffer(64, BufferUsage.SHADER_DEVICE_ADDRESS)
    with pytest.raises((pyvma.StateError, ValueError), match="SHADER_DEVICE_ADDRESS"):
        _ = simulate().create_buffer(64, STORAGE).device_address


def test_usage_bits_above_the_32nd_need_maintenance5(simulate):
    assert simulate("discrete").create_buffer(64, 1 << 33).size == 64
    with pytest.raises(pyvma.StateError, match="VK_KHR_maintenance5"):
        simulate("mobile").create_buffer(64, 1 << 33)


def test_a_disjoint_image_is_refused_before_the_driver_sees_it(simulate):
    allocator, two_planes, disjoint = simulate(), 1000156003, 0x200
    with pytest.raises(ValueError, match="DISJOINT image needs memory for each plane"):
        allocator.create_image((64, 64), two_planes, ImageUsage.SAMPLED, create_flags=disjoint)
    assert allocator.device.simulator.calls["vkCreateImage"] == 0


def test_a_create_info_made_of_temporaries_reaches_the_driver_and_is_copied(vk, simulate):
    allocator = simulate()
    families = allocator.device.simulator._buffer_info
    hole = allocator.create_buffer(4096, STORAGE)
    info = vk.VkBufferCreateInfo(
        size=4096, usage=STORAGE, sharingMode=1, pQueueFamilyIndices=list(reversed(range(2)))
    )
    name = "".join(["made ", "on the fly"])
    gc.collect()
    litter = [vk.ffi.new("uint32_t[]", [7, 7]) for _ in range(100)]
    buffer = allocator.create_buffer(info, name=name)
    assert families(buffer.handle)["queue_families"] == [1, 0]

    del info, name
    gc.collect()
    litter += [vk.ffi.new("uint32_t[]", [7, 7]) for _ in range(100)]
    hole.destroy()
    assert allocator.defragment().moved == [buffer.allocation]
    assert families(buffer.handle)["queue_families"] == [1, 0]
    assert buffer.allocation.name == "made on the fly"
