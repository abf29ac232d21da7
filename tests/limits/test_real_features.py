"""Features that only newer drivers have. The driver, never pyvma, says whether a test can run."""

import contextlib
import ctypes
import importlib
import types
import warnings

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import Allocator, ImageLayout, OutOfDeviceMemoryError, ResourceKind, VmaWarning
from rig.driver_spy import Spy, chained, link
from rig.scenarios import COPYABLE, KIB, MIB, STORAGE, pattern
from rig.structs import HOST, PRIORITY, borrow, buffer_info, priority_info, struct, usage2_info

# The `vulkan` package lacks these constants.
DISJOINT, DISJOINT_FEATURE, PLANES = 0x200, 0x400000, (0x10, 0x20)


@pytest.fixture
def commands(real_driver):
    # The `vulkan` package cannot be imported where there is no loader.
    return importlib.import_module("rig.command_buffers")


@pytest.fixture
def vk(commands):
    return commands.vk


@pytest.fixture
def require(vk, real_device):
    def require(extension):
        offered = vk.vkEnumerateDeviceExtensionProperties(real_device.physical_device, None)
        if extension not in [each.extensionName for each in offered]:
            pytest.skip(f"the driver lacks {extension}")
        assert extension in real_device.extensions

    return require


@pytest.fixture
def spied(real_device):
    """An allocator on the real driver, and a spy between the two."""
    entry = real_device._get_instance_proc_addr
    spy = Spy(types.SimpleNamespace(get_instance_proc_addr=entry), lenient=False)
    options = {"queue": real_device.queue, "queue_family": real_device.queue_family}
    options |= {"extensions": real_device.extensions, "get_instance_proc_addr": spy.lookup}
    with borrow(real_device, **options) as device, Allocator(device) as allocator:
        yield allocator, spy


def reported_budget(vk, device, heap=0):
    """The driver's usage and budget."""
    budget = vk.VkPhysicalDeviceMemoryBudgetPropertiesEXT()
    properties = vk.VkPhysicalDeviceMemoryProperties2(pNext=budget)
    gpu = vk.ffi.cast("VkPhysicalDevice", device.physical_device)
    vk.lib.vkGetPhysicalDeviceMemoryProperties2(gpu, vk.ffi.addressof(properties))
    return budget.heapUsage[heap], budget.heapBudget[heap]


def test_budgets_are_the_drivers(vk, real_device, require):
    require("VK_EXT_memory_budget")
    with Allocator(real_device) as allocator, allocator.allocate(MIB) as allocation:
        heap = real_device.memory_types[allocation.memory_type].heap
        # Other processes move the figures, so wait for a moment in which they stand still.
        for frame in range(1000):
            before = reported_budget(vk, real_device, heap)
            allocator.frame_index = frame
            ours = allocator.budgets()[heap]
            if before == reported_budget(vk, real_device, heap) == (ours.usage, ours.budget):
                break
        assert (ours.usage, ours.budget) == (max(before[0], ours.block_bytes), before[1])
        assert (ours.allocation_bytes, ours.block_bytes >= MIB) == (MIB, True)


def test_within_budget_stops_at_the_drivers_budget(vk, real_device, require):
    require("VK_EXT_memory_budget")
    if real_device.device_type != "cpu":
        pytest.skip("only a software driver hands out its whole budget at no cost")
    step = reported_budget(vk, real_device)[1] // 32
    with Allocator(real_device) as allocator, contextlib.ExitStack() as stack:
        flags = Flags.WITHIN_BUDGET | Flags.DEDICATED_MEMORY
        with pytest.raises(OutOfDeviceMemoryError):
            for _ in range(33):
                stack.enter_context(allocator.allocate(step, flags=flags))
        # Without the driver's figure, it would have stopped at 80% of the heap.
        assert allocator.budgets()[0].block_bytes >= 31 * step


def test_priorities_reach_the_driver(require, spied):
    require("VK_EXT_memory_priority")
    allocator, spy = spied

    def priority_of(allocation):
        with allocation:
            found = spy.chains["vkAllocateMemory"][PRIORITY]
            return type(priority_info()).from_buffer_copy(found).priority

    assert priority_of(allocator.allocate(KIB)) == 0.5
    assert priority_of(allocator.allocate(KIB, flags=Flags.DEDICATED_MEMORY, priority=1)) == 1
    with allocator.create_pool(allocator.find_memory_type(), priority=0.25) as pool:
        assert priority_of(allocator.allocate(KIB, pool=pool)) == 0.25


@pytest.mark.compares_copies
def test_a_usage_in_maintenance5s_struct_holds_through_a_move(real_device, require, commands):
    require("VK_KHR_maintenance5")
    usage = usage2_info(usage=STORAGE)
    # With that struct Vulkan ignores the plain usage, so the transfer usages must be added to it.
    info = buffer_info(size=KIB, usage=0, pNext=ctypes.addressof(usage))
    with Allocator(real_device) as allocator:
        hole = allocator.create_buffer(KIB, STORAGE, flags=HOST)
        with allocator.create_buffer(info, flags=HOST, data=pattern(1, KIB)) as buffer:
            assert commands.read_through_handle(allocator, buffer) == pattern(1, KIB)
            hole.destroy()
            assert allocator.defragment(algorithm="full").moved == [buffer.allocation]
            assert commands.read_through_handle(allocator, buffer) == pattern(1, KIB)


@pytest.mark.compares_copies
def test_a_sparse_buffer_is_bound_from_pages(vk, real_device, commands):
    gpu, handle = real_device.physical_device, real_device.handle
    family = vk.vkGetPhysicalDeviceQueueFamilyProperties(gpu)[real_device.queue_family]
    if not family.queueFlags & vk.VK_QUEUE_SPARSE_BINDING_BIT:
        pytest.skip("the driver lacks sparse binding")
    sparse = vk.VK_BUFFER_CREATE_SPARSE_BINDING_BIT
    info = vk.VkBufferCreateInfo(flags=sparse, size=512 * KIB, usage=COPYABLE)
    with Allocator(real_device) as allocator, contextlib.ExitStack() as stack:
        buffer = vk.vkCreateBuffer(handle, info, None)
        stack.callback(vk.vkDestroyBuffer, handle, buffer, None)
        needs = vk.vkGetBufferMemoryRequirements(handle, buffer)
        page = needs.alignment
        # So that the first page would be misaligned, were its alignment lost.
        stack.enter_context(allocator.allocate(100, kind=ResourceKind.BUFFER))
        pages = allocator.allocate_pages(
            needs.size // page,
            page,
            page,
            kind=ResourceKind.BUFFER,
            memory_type_bits=needs.memoryTypeBits,
        )
        # Backwards, so that the buffer is not one range of memory.
        pages = [stack.enter_context(each) for each in reversed(pages)]
        binds = [
            vk.VkSparseMemoryBind(index * page, page, each.memory, each.offset)
            for index, each in enumerate(pages)
        ]
        of_buffer = vk.VkSparseBufferMemoryBindInfo(buffer=buffer, pBinds=binds)
        vk.vkQueueBindSparse(
            real_device.queue, 1, [vk.VkBindSparseInfo(pBufferBinds=[of_buffer])], None
        )
        vk.vkQueueWaitIdle(real_device.queue)

        data = pattern(1, info.size)
        source = stack.enter_context(allocator.create_buffer(usage=COPYABLE, data=data))
        with commands.submitted(real_device) as recording:
            commands.copy_buffer(recording, source.handle, buffer, info.size)
        assert b"".join(each.read() for each in pages) == data


@pytest.mark.compares_copies
def test_each_plane_of_a_disjoint_image_gets_its_own_allocation(vk, real_device, commands):
    two_planes, handle = vk.VK_FORMAT_G8_B8R8_2PLANE_420_UNORM, real_device.handle
    features = vk.vkGetPhysicalDeviceFormatProperties(real_device.physical_device, two_planes)
    if not features.linearTilingFeatures & DISJOINT_FEATURE:
        pytest.skip("the driver lacks disjoint linear images")
    info = vk.VkImageCreateInfo(
        flags=DISJOINT,
        imageType=vk.VK_IMAGE_TYPE_2D,
        format=two_planes,
        extent=vk.VkExtent3D(64, 64, 1),
        mipLevels=1,
        arrayLayers=1,
        samples=1,
        tiling=vk.VK_IMAGE_TILING_LINEAR,
        usage=vk.VK_IMAGE_USAGE_TRANSFER_DST_BIT,
    )
    with Allocator(real_device) as allocator, contextlib.ExitStack() as stack:
        image = vk.vkCreateImage(handle, info, None)
        stack.callback(vk.vkDestroyImage, handle, image, None)
        planes, links = [], []
        for aspect in PLANES:
            plane = vk.VkImagePlaneMemoryRequirementsInfo(planeAspect=aspect)
            query = vk.VkImageMemoryRequirementsInfo2(pNext=plane, image=image)
            answer = vk.VkMemoryRequirements2()
            vk.vkGetImageMemoryRequirements2(handle, query, vk.ffi.addressof(answer))
            needs = answer.memoryRequirements
            allocation = allocator.allocate(
                needs.size,
                needs.alignment,
                kind=ResourceKind.IMAGE_LINEAR,
                memory_type_bits=needs.memoryTypeBits,
            )
            planes.append(stack.enter_context(allocation))
            links.append(vk.VkBindImagePlaneMemoryInfo(planeAspect=aspect))
        binds = [
            vk.VkBindImageMemoryInfo(
                pNext=of_plane, image=image, memory=each.memory, memoryOffset=each.offset
            )
            for of_plane, each in zip(links, planes, strict=True)
        ]
        vk.vkBindImageMemory2(handle, len(binds), binds)

        # Both planes have rows of 64 bytes. The second has half as many, and gets the second half.
        data = pattern(1, 64 * 64)
        source = stack.enter_context(allocator.create_buffer(usage=COPYABLE, data=data))
        regions = [
            vk.VkBufferImageCopy(
                bufferOffset=offset,
                imageSubresource=vk.VkImageSubresourceLayers(aspect, 0, 0, 1),
                imageExtent=vk.VkExtent3D(side, side, 1),
            )
            for aspect, offset, side in zip(PLANES, (0, 2048), (64, 32), strict=True)
        ]
        with commands.submitted(real_device) as recording:
            general = ImageLayout.GENERAL
            barrier = vk.VkImageMemoryBarrier(
                dstAccessMask=vk.VK_ACCESS_TRANSFER_WRITE_BIT,
                newLayout=general,
                image=image,
                subresourceRange=vk.VkImageSubresourceRange(sum(PLANES), 0, 1, 0, 1),
            )
            stage = vk.VK_PIPELINE_STAGE_TRANSFER_BIT
            vk.vkCmdPipelineBarrier(recording, stage, stage, 0, 0, None, 0, None, 1, [barrier])
            vk.vkCmdCopyBufferToImage(recording, source.handle, image, general, 2, regions)
        for aspect, each, expected in zip(PLANES, planes, (data, data[2048:]), strict=True):
            at = vk.vkGetImageSubresourceLayout(handle, image, vk.VkImageSubresource(aspect, 0, 0))
            rows = [each.read(64, at.offset + y * at.rowPitch) for y in range(len(expected) // 64)]
            assert b"".join(rows) == expected


def test_binding_one_plane_by_itself_draws_a_warning(simulate):
    plane = struct(1000156002, aspect=ctypes.c_uint32)(aspect=PLANES[1])
    with (
        simulate().allocate(KIB) as allocation,
        warnings.catch_warnings(action="error"),
        pytest.raises(VmaWarning, match=r"all planes .* in one"),
    ):
        allocation.bind_image(1, next=chained(link(), plane))
