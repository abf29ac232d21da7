"""Commands on a real device's queue, through the `vulkan` package, and images with known texels."""

import contextlib

import vulkan as vk

from pyvma import AllocationFlags, ImageLayout
from rig.scenarios import COPYABLE, RGBA8, TEXTURE

WIDTH, HEIGHT, MIPS, LAYERS = 40, 24, 4, 3
EXTENTS = [(WIDTH >> mip, HEIGHT >> mip, 1) for mip in range(MIPS)]
TEXTURE_BYTES = sum(4 * LAYERS * width * height for width, height, _ in EXTENTS)
SOURCE, TARGET = ImageLayout.TRANSFER_SRC_OPTIMAL, ImageLayout.TRANSFER_DST_OPTIMAL


@contextlib.contextmanager
def submitted(device):
    """A command buffer that is submitted and waited for on leaving. The host sees its writes."""
    info = vk.VkCommandPoolCreateInfo(queueFamilyIndex=device.queue_family)
    pool = vk.vkCreateCommandPool(device.handle, info, None)
    try:
        info = vk.VkCommandBufferAllocateInfo(commandPool=pool, commandBufferCount=1)
        buffers = vk.vkAllocateCommandBuffers(device.handle, info)
        vk.vkBeginCommandBuffer(buffers[0], vk.VkCommandBufferBeginInfo())
        yield buffers[0]
        barrier = vk.VkMemoryBarrier(
            srcAccessMask=vk.VK_ACCESS_MEMORY_WRITE_BIT, dstAccessMask=vk.VK_ACCESS_HOST_READ_BIT
        )
        stages = vk.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT, vk.VK_PIPELINE_STAGE_HOST_BIT
        vk.vkCmdPipelineBarrier(buffers[0], *stages, 0, 1, [barrier], 0, None, 0, None)
        vk.vkEndCommandBuffer(buffers[0])
        vk.vkQueueSubmit(device.queue, 1, [vk.VkSubmitInfo(pCommandBuffers=[buffers[0]])], None)
        vk.vkQueueWaitIdle(device.queue)
    finally:
        vk.vkDestroyCommandPool(device.handle, pool, None)


@contextlib.contextmanager
def in_layout(commands, image, layout, *, before, after):
    transition(commands, image, before, layout)
    yield
    transition(commands, image, layout, after)


def accesses(layout):
    return {
        SOURCE: vk.VK_ACCESS_TRANSFER_READ_BIT,
        TARGET: vk.VK_ACCESS_TRANSFER_WRITE_BIT,
        ImageLayout.SHADER_READ_ONLY_OPTIMAL: vk.VK_ACCESS_SHADER_READ_BIT,
    }.get(layout, vk.VK_ACCESS_MEMORY_READ_BIT | vk.VK_ACCESS_MEMORY_WRITE_BIT)


def transition(commands, image, old, new):
    barrier = vk.VkImageMemoryBarrier(
        srcAccessMask=accesses(old),
        dstAccessMask=accesses(new),
        oldLayout=old,
        newLayout=new,
        image=image,
        subresourceRange=vk.VkImageSubresourceRange(
            vk.VK_IMAGE_ASPECT_COLOR_BIT, 0, MIPS, 0, LAYERS
        ),
    )
    stage = vk.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT
    vk.vkCmdPipelineBarrier(commands, stage, stage, 0, 0, None, 0, None, 1, [barrier])


def mip_level(mip):
    return vk.VkImageSubresourceLayers(vk.VK_IMAGE_ASPECT_COLOR_BIT, mip, 0, LAYERS)


def packed_regions():
    regions, offset = [], 0
    for mip, extent in enumerate(EXTENTS):
        regions.append(
            vk.VkBufferImageCopy(
                bufferOffset=offset,
                imageSubresource=mip_level(mip),
                imageExtent=vk.VkExtent3D(*extent),
            )
        )
        offset += 4 * LAYERS * extent[0] * extent[1]
    return regions


def staging_buffer(allocator):
    flags = AllocationFlags.HOST_ACCESS_RANDOM | AllocationFlags.DEDICATED_MEMORY
    return allocator.create_buffer(TEXTURE_BYTES, COPYABLE, flags=flags)


def create_texture(allocator, **options):
    return allocator.create_image(
        (WIDTH, HEIGHT), RGBA8, TEXTURE, mip_levels=MIPS, array_layers=LAYERS, **options
    )


def upload(allocator, image, texels, layout):
    with staging_buffer(allocator) as staging:
        staging.write(texels)
        with (
            submitted(allocator.device) as commands,
            in_layout(commands, image.handle, TARGET, before=ImageLayout.UNDEFINED, after=layout),
        ):
            vk.vkCmdCopyBufferToImage(
                commands, staging.handle, image.handle, TARGET, MIPS, packed_regions()
            )
    image.layout = layout


def download(allocator, image):
    with staging_buffer(allocator) as staging:
        with (
            submitted(allocator.device) as commands,
            in_layout(commands, image.handle, SOURCE, before=image.layout, after=image.layout),
        ):
            vk.vkCmdCopyImageToBuffer(
                commands, image.handle, SOURCE, staging.handle, MIPS, packed_regions()
            )
        return staging.read()


def copy_buffer(commands, source, target, size):
    vk.vkCmdCopyBuffer(commands, source, target, 1, [vk.VkBufferCopy(0, 0, size)])


def copy_texture(commands, image, target):
    regions = [
        vk.VkImageCopy(
            srcSubresource=mip_level(mip),
            dstSubresource=mip_level(mip),
            extent=vk.VkExtent3D(*size),
        )
        for mip, size in enumerate(EXTENTS)
    ]
    with (
        in_layout(commands, image.handle, SOURCE, before=image.layout, after=image.layout),
        in_layout(commands, target, TARGET, before=ImageLayout.UNDEFINED, after=image.layout),
    ):
        vk.vkCmdCopyImage(commands, image.handle, SOURCE, target, TARGET, MIPS, regions)


def read_through_handle(allocator, buffer):
    """What the device finds in the VkBuffer, which shows where that is really bound."""
    flags = AllocationFlags.HOST_ACCESS_RANDOM
    with allocator.create_buffer(buffer.size, COPYABLE, flags=flags) as copy:
        with submitted(allocator.device) as commands:
            copy_buffer(commands, buffer.handle, copy.handle, buffer.size)
        return copy.read()
