"""Allocation and mapping on the default Vulkan device, under the validation layer."""

import importlib
import random
import re

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import Allocator, BufferUsage, CorruptionError, Device
from rig.scenarios import ALGORITHMS, COPYABLE, KIB, MIB, STORAGE, assert_intact, pages, pattern


@pytest.fixture
def gpu_commands(real_driver):
    # The `vulkan` package cannot be imported where there is no loader.
    return importlib.import_module("rig.command_buffers")


def test_the_validation_layer_speaks_on_a_bad_call(gpu_commands):
    with Device.open(validation=True) as device, Allocator(device) as allocator:
        flags = Flags.DONT_BIND | Flags.DEDICATED_MEMORY | Flags.CAN_ALIAS
        with (
            allocator.create_buffer(KIB, STORAGE, flags=flags) as buffer,
            allocator.allocate(4 * KIB, flags=Flags.DEDICATED_MEMORY) as room,
        ):
            assert device.validation_messages == []
            gpu_commands.vk.vkBindBufferMemory(device.handle, buffer.handle, room.memory, 1)
            buffer.destroy()
    # The rule has had two numbers.
    rule = re.compile("VUID-vkBindBufferMemory-(memoryOffset-01036|None-10739)")
    assert any(map(rule.search, device.validation_messages))


@pytest.mark.compares_copies
@pytest.mark.parametrize("algorithm", [None, *ALGORITHMS])
def test_churned_buffers_and_images_keep_their_bytes_and_their_pages(
    real_device, gpu_commands, algorithm
):
    chance, contents, images = random.Random(1), {}, []
    with Allocator(real_device, preferred_block_size=MIB) as allocator:
        pool = algorithm and allocator.create_pool(
            allocator.find_memory_type(flags=Flags.HOST_ACCESS_RANDOM), algorithm=algorithm
        )
        for turn in range(300):
            buffer = allocator.create_buffer(chance.randrange(1, 20000), COPYABLE, pool=pool)
            contents[buffer] = pattern(turn, buffer.size)
            buffer.write(contents[buffer])
            if turn % 20 == 0:
                images.append(gpu_commands.create_texture(allocator, pool=pool))
            if turn % 3 == 0:
                victim = chance.choice(list(contents))
                del contents[victim]
                victim.destroy()
        texels = pattern(0, gpu_commands.TEXTURE_BYTES)
        for image in images:
            gpu_commands.upload(allocator, image, texels, gpu_commands.SOURCE)
        assert_intact(contents)
        for buffer in list(contents)[::20]:
            assert gpu_commands.read_through_handle(allocator, buffer) == contents[buffer]
        page = real_device.limits.buffer_image_granularity
        of_images = set().union(*(pages(image.allocation, page) for image in images))
        assert not any(of_images & pages(buffer.allocation, page) for buffer in contents)
        allocator.validate()
        for resource in [*contents, *images]:
            resource.destroy()


def test_overlapping_views_and_a_suspension_never_map_twice(real_device):
    flags = Flags.HOST_ACCESS_RANDOM
    with (
        Allocator(real_device, preferred_block_size=MIB) as allocator,
        allocator.create_buffer(100, STORAGE, flags=flags | Flags.MAPPED) as persistent,
        allocator.create_buffer(100, STORAGE, flags=flags) as plain,
    ):
        with plain.map() as first, plain.map(), persistent.map() as second:
            first[:3], second[:3] = b"one", b"two"
            allocator.flush([plain, (persistent, 1, 2)])
        with allocator.mappings_suspended():
            assert plain.read(3) == b"one"
        assert persistent.read(3) == b"two"


@pytest.mark.needs_execution
def test_the_device_reaches_an_allocation_through_its_alias(real_device, gpu_commands):
    with (
        Allocator(real_device, preferred_block_size=MIB) as allocator,
        allocator.allocate(100),
        allocator.allocate(4 * KIB, 256) as allocation,
    ):
        allocation.write(pattern(1, 4 * KIB))
        alias = allocation.create_aliasing_buffer(KIB, COPYABLE, offset=KIB)
        assert gpu_commands.read_through_handle(allocator, alias) == allocation.read(KIB, KIB)


@pytest.mark.parametrize("flags", [0, Flags.DEDICATED_MEMORY])
def test_buffers_have_distinct_device_addresses(real_device, flags):
    usage = STORAGE | BufferUsage.SHADER_DEVICE_ADDRESS
    with (
        Allocator(real_device, preferred_block_size=MIB) as allocator,
        allocator.create_buffer(KIB, usage, flags=flags) as first,
        allocator.create_buffer(KIB, usage, flags=flags) as second,
    ):
        assert abs(first.device_address - second.device_address) >= KIB


@pytest.mark.needs_execution
def test_an_overrun_by_the_device_is_caught(real_device, gpu_commands):
    settings = {"preferred_block_size": MIB, "debug_margin": 256, "detect_corruption": True}
    with (
        Allocator(real_device, **settings) as allocator,
        allocator.create_buffer(2 * KIB, COPYABLE, flags=Flags.DEDICATED_MEMORY) as source,
        allocator.create_buffer(
            2 * KIB, COPYABLE, flags=Flags.DEDICATED_MEMORY | Flags.DONT_BIND
        ) as too_long,
    ):
        victim = allocator.allocate(KIB, name="too short")
        source.write(bytes(2 * KIB))
        bind = gpu_commands.vk.vkBindBufferMemory
        bind(real_device.handle, too_long.handle, victim.memory, victim.offset)
        with gpu_commands.submitted(real_device) as commands:
            gpu_commands.copy_buffer(commands, source.handle, too_long.handle, KIB + 4)
        with pytest.raises(CorruptionError, match="too short"):
            victim.free()
