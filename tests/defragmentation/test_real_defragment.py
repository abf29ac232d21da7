"""Every level of defragmentation on the default Vulkan device, under the validation layer.

Each runs on the driver's own memory, and on emulated device-only and non-coherent memory.
"""

import importlib
import itertools

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import Allocator, Device, Image, ImageLayout, StateError
from pyvma.testing._checked import check_driver
from rig.scenarios import COPYABLE, DEVICE, EFFORTS, KIB, MIB, NON_COHERENT, pattern, place

LAYOUTS = [
    ImageLayout.SHADER_READ_ONLY_OPTIMAL,
    ImageLayout.GENERAL,
    ImageLayout.TRANSFER_DST_OPTIMAL,
]
pytestmark = pytest.mark.compares_copies
MEMORY_TYPES = {None: None, "discrete": DEVICE, "mobile": NON_COHERENT}


@pytest.fixture(params=MEMORY_TYPES, ids=["plain", "device-only", "non-coherent"])
def emulated(request):
    return request.param


@pytest.fixture
def real_device(real_driver, emulated):
    with Device.open(validation=True, emulate=emulated) as device:
        yield device
    check_driver(device)


class Scene:
    """A pool that two thirds of its buffers and mipmapped array images have left."""

    def __init__(self, allocator, memory_type):
        # The `vulkan` package cannot be imported where there is no loader.
        self.gpu = importlib.import_module("rig.command_buffers")
        self.allocator = allocator
        if memory_type is None:
            memory_type = allocator.find_memory_type(flags=Flags.HOST_ACCESS_RANDOM)
        self.pool = allocator.create_pool(memory_type, block_size=256 * KIB)
        made = [
            self.gpu.create_texture(allocator, pool=self.pool)
            if n % 2
            else allocator.create_buffer(9001 + 501 * n, COPYABLE, pool=self.pool)
            for n in range(48)
        ]
        self.contents, layouts = {}, itertools.cycle(LAYOUTS)
        for seed, resource in enumerate(made):
            if seed % 3:
                resource.destroy()
            elif isinstance(resource, Image):
                self.contents[resource] = pattern(seed, self.gpu.TEXTURE_BYTES)
                self.gpu.upload(allocator, resource, self.contents[resource], next(layouts))
            else:
                self.contents[resource] = pattern(seed, resource.size)
                resource.write(self.contents[resource])
        self.blocks = self.pool.statistics().block_count

    def submitted(self):
        return self.gpu.submitted(self.allocator.device)

    def places(self):
        return {item: (place(item.allocation), item.handle) for item in self.contents}

    def assert_intact(self):
        for resource, data in self.contents.items():
            read = (
                self.gpu.download if isinstance(resource, Image) else self.gpu.read_through_handle
            )
            assert read(self.allocator, resource) == data, resource
        self.allocator.validate()

    def assert_compacted(self, result):
        assert {type(a.resource).__name__ for a in result.moved} == {"Buffer", "Image"}
        assert self.pool.statistics().block_count == self.blocks - result.blocks_freed < self.blocks
        self.assert_intact()


@pytest.fixture
def scene(real_device, emulated):
    with Allocator(real_device, preferred_block_size=MIB) as allocator:
        scene = Scene(allocator, MEMORY_TYPES[emulated])
        yield scene
        for resource in scene.contents:
            resource.destroy()


@pytest.mark.parametrize("algorithm", EFFORTS)
@pytest.mark.parametrize("prefer_device_copies", [False, True], ids=["host", "queue"])
def test_defragment_keeps_every_byte(scene, algorithm, prefer_device_copies):
    choices = {"algorithm": algorithm, "prefer_device_copies": prefer_device_copies}
    result = scene.allocator.defragment(**choices)
    assert (result.complete, result.skipped) == (True, {})
    scene.assert_compacted(result)


@pytest.mark.parametrize("algorithm", EFFORTS)
@pytest.mark.parametrize("prefer_device_copies", [False, True], ids=["mixed", "device"])
def test_recorded_copies_keep_every_byte(scene, algorithm, prefer_device_copies):
    with scene.submitted() as commands:
        job = scene.allocator.record_defragmentation(
            commands, algorithm=algorithm, prefer_device_copies=prefer_device_copies
        )
    scene.assert_compacted(job.finish())


@pytest.mark.needs_execution
def test_recorded_copies_are_made_by_the_device_and_not_before_submission(scene):
    buffers = [item for item in scene.contents if not isinstance(item, Image)]
    for buffer in buffers:
        buffer.write(bytes(buffer.size))
    scene.allocator.trim()  # or an empty staging block would count among those freed
    scene.blocks = scene.pool.statistics().block_count
    vk, handles = scene.gpu.vk, {buffer: buffer.handle for buffer in buffers}
    with scene.submitted() as commands:
        # A copy made at recording time would miss these bytes.
        for buffer, handle in handles.items():
            scene.contents[buffer] = b"\xab" * (buffer.size & ~3) + bytes(buffer.size & 3)
            vk.vkCmdFillBuffer(commands, handle, 0, buffer.size & ~3, 0xABABABAB)
        job = scene.allocator.record_defragmentation(commands, prefer_device_copies=True)
    scene.assert_compacted(job.finish())


def test_recorded_moves_cannot_be_used_until_they_are_finished(scene):
    buffers, refused = [item for item in scene.contents if not isinstance(item, Image)], set()
    with scene.submitted() as commands:
        job = scene.allocator.record_defragmentation(commands, buffers, prefer_device_copies=True)
        for buffer in buffers:
            try:
                buffer.write(scene.contents[buffer])
            except StateError:
                refused.add(buffer.allocation)
    assert set(job.finish().moved) == refused != set()
    scene.assert_intact()


def test_a_cancelled_recording_leaves_everything_in_place(scene):
    before = scene.places(), scene.pool.statistics()
    with scene.submitted() as commands:
        job = scene.allocator.record_defragmentation(commands, prefer_device_copies=True)
    job.cancel()
    with pytest.raises(StateError):
        job.finish()
    assert (scene.places(), scene.pool.statistics()) == before
    scene.assert_intact()


def test_a_recording_keeps_to_its_device_limit(scene):
    with scene.submitted() as commands:
        job = scene.allocator.record_defragmentation(
            commands, max_host_bytes=0, max_device_allocations=2
        )
    result = job.finish()
    assert (len(result.moved), result.complete) == (2, False)
    scene.assert_intact()


@pytest.mark.parametrize("algorithm", EFFORTS)
def test_hand_made_passes_keep_every_byte(scene, algorithm):
    limits = {"algorithm": algorithm, "max_allocations_per_pass": 3}
    with scene.allocator.begin_defragmentation(scene.pool, **limits) as run:
        for step in run:
            with step, scene.submitted() as commands:
                for move in step.moves:
                    old = move.source.resource
                    if isinstance(old, Image):
                        scene.gpu.copy_texture(commands, old, move.replacement())
                    else:
                        scene.gpu.copy_buffer(commands, old.handle, move.replacement(), old.size)
    scene.assert_compacted(run.result)


def test_the_callers_own_buffer_can_be_bound_to_a_destination(real_device):
    gpu, device = importlib.import_module("rig.command_buffers"), real_device.handle
    info = gpu.vk.VkBufferCreateInfo(size=KIB, usage=COPYABLE)
    old, new = (gpu.vk.vkCreateBuffer(device, info, None) for _ in range(2))
    with Allocator(real_device, preferred_block_size=MIB) as allocator:
        with allocator.allocate(8 * KIB):
            allocation = allocator.allocate_for_buffer(old)
        with allocation:
            allocation.bind_buffer(old)
            allocation.write(pattern(1, KIB))
            with allocator.begin_defragmentation() as run, next(run) as step:
                step.moves[0].destination.bind_buffer(new)
                with gpu.submitted(real_device) as commands:
                    gpu.copy_buffer(commands, old, new, KIB)
                gpu.vk.vkDestroyBuffer(device, old, None)
            assert (allocation.offset, allocation.read(KIB)) == (0, pattern(1, KIB))
            gpu.vk.vkDestroyBuffer(device, new, None)
