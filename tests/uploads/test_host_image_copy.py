"""With VK_EXT_host_image_copy the host fills a new texture, unless the image would lose by it."""

from ctypes import CFUNCTYPE, c_int32, c_uint32, c_uint64, c_void_p

import numpy as np
import pytest

from pyvma import AllocationFlags as Flags
from pyvma import (
    Allocator,
    Device,
    Format,
    ImageLayout,
    ImageTiling,
    ImageUsage,
    OutOfDeviceMemoryError,
    VulkanError,
)
from rig.frames import Frames
from rig.intercepts import intercepted
from rig.scenarios import GIB, KIB, MIB, RGBA8, TEXTURE, assert_intact, gpu, one_block, pattern
from rig.structs import borrow

EXTENSION = "VK_EXT_host_image_copy"
UNIFIED = gpu(types=[(0, 1), (0, 7)], device_type="integrated", extensions=[EXTENSION])
SMALL_BAR = gpu((8 * GIB, GIB, 256 * MIB), [(0, 1), (1, 6), (2, 7)], extensions=[EXTENSION])
DATA = pattern(1, 4 * 32 * 16)
SUBMIT = CFUNCTYPE(c_int32, c_void_p, c_uint32, c_void_p, c_uint64)


@pytest.fixture
def bare_swiftshader(swiftshader):
    """It has the extension where Debian 12's lavapipe and layer do not."""
    with Device.open(loader=swiftshader.with_name("libvk_swiftshader.so")) as device:
        yield device


@pytest.fixture(params=["simulated", "real_device", "bare_swiftshader"])
def watched(request, simulate):
    """An allocator, and the list of its submissions."""
    is_simulated, submissions = request.param == "simulated", []
    owner = simulate(UNIFIED).device if is_simulated else request.getfixturevalue(request.param)
    if EXTENSION not in owner.extensions:
        pytest.skip(f"the driver lacks {EXTENSION}")

    def submit(real, *arguments):
        submissions.append(arguments)
        return real(*arguments)

    with intercepted(owner, {"vkQueueSubmit": (SUBMIT, submit)}) as allocator:
        yield allocator, submissions


@pytest.mark.needs_execution
@pytest.mark.parametrize(
    ("format", "side", "block"),
    [(RGBA8, 1, 4), (Format.R8_UNORM, 1, 1), (Format.BC7_UNORM_BLOCK, 4, 16)],
)
def test_each_level_and_layer_arrives_with_no_staging_and_no_submission(
    watched, format, side, block
):
    allocator, submissions = watched
    sizes = [-(-(37 >> n) // side) * -(-(22 >> n) // side) * block for n in range(3)]
    levels = [pattern(size, 2 * size) for size in sizes]
    with allocator.create_image((37, 22), format, TEXTURE, array_layers=2, data=levels) as image:
        assert (submissions, allocator.statistics().staging_bytes) == ([], 0)
        assert (image.layout, image.usage) == (ImageLayout.SHADER_READ_ONLY_OPTIMAL, TEXTURE)
        assert [image.read(level, 0) + image.read(level, 1) for level in range(3)] == levels


@pytest.mark.needs_execution
@pytest.mark.parametrize("shape", [(3, 5), (700, 500), (2, 600, 500), (40, 100, 90)])
def test_an_array_with_strides_is_packed_in_pieces(watched, shape):
    allocator, submissions = watched
    words = np.random.default_rng(1).integers(1 << 32, size=shape[::-1], dtype="u4").T
    with allocator.create_image(shape[::-1], Format.R32_UINT, TEXTURE, data=words) as image:
        assert submissions == []
        assert image.read() == words.tobytes()


def test_a_real_driver_and_its_layer_accept_the_calls(real_device):
    with Allocator(real_device) as allocator:
        for format, size in (
            (Format.R8_UNORM, 1),
            (Format.R8G8B8A8_SRGB, 4),
            (Format.R32G32B32A32_UINT, 16),
            (Format.BC7_UNORM_BLOCK, 1),  # of these, the one that Turnip and Honeykrisp take
        ):
            for side in (4, 100, 512):
                data = bytes(size * side * side)
                with allocator.create_image((side, side), format, TEXTURE, data=data) as image:
                    assert image.layout == ImageLayout.SHADER_READ_ONLY_OPTIMAL
                    assert len(image.read()) == len(data)


@pytest.mark.parametrize(
    ("profile", "usage", "options"),
    [
        (UNIFIED | {"extensions": []}, TEXTURE, {}),
        (SMALL_BAR, TEXTURE, {}),
        (UNIFIED, TEXTURE | ImageUsage.STORAGE, {}),  # of which the simulator reports a loss
        (UNIFIED, TEXTURE | ImageUsage.COLOR_ATTACHMENT, {}),
        (UNIFIED, TEXTURE, {"mipmaps": True}),
        (UNIFIED, TEXTURE, {"tiling": ImageTiling.LINEAR}),
        (UNIFIED, TEXTURE, {"flags": Flags.CAN_ALIAS}),
        (UNIFIED, TEXTURE, {"memory_type_bits": 1}),
    ],
)
def test_an_image_that_would_lose_is_staged_as_ever(simulate, profile, usage, options):
    allocator = simulate(profile)
    image = allocator.create_image((32, 16), RGBA8, usage, data=DATA, **options)
    assert allocator.device.simulator.calls["vkTransitionImageLayoutEXT"] == 0
    assert (image.allocation.memory_type, image.read()) == (0, DATA)


@pytest.mark.parametrize("memory_type", [0, 1])
def test_a_pools_memory_type_decides(simulate, memory_type):
    allocator = simulate(UNIFIED)
    pool = one_block(allocator, MIB, memory_type)
    image = allocator.create_image((32, 16), RGBA8, TEXTURE, data=DATA, pool=pool)
    assert allocator.device.simulator.calls["vkCopyMemoryToImageEXT"] == memory_type
    assert image.read() == DATA


def test_it_is_staged_where_only_unmappable_memory_has_room(simulate):
    allocator = simulate(UNIFIED)
    with allocator.create_image((32, 16), RGBA8, TEXTURE):
        with pytest.raises(OutOfDeviceMemoryError):
            allocator.allocate(256, memory_type_bits=2, flags=Flags.NEVER_ALLOCATE)
        image = allocator.create_image(
            (32, 16), RGBA8, TEXTURE, data=DATA, flags=Flags.NEVER_ALLOCATE
        )
        assert (image.allocation.memory_type, image.read()) == (0, DATA)


@pytest.mark.parametrize("call", ["vkTransitionImageLayoutEXT", "vkCopyMemoryToImageEXT"])
def test_after_a_failure_it_is_staged_or_with_no_queue_undone(simulate, call):
    allocator = simulate(UNIFIED)
    simulator = allocator.device.simulator
    simulator.fail(call, times=2, result=-5)
    with allocator.create_image((32, 16), RGBA8, TEXTURE, data=DATA) as image:
        assert image.read() == DATA
    with borrow(allocator.device, extensions=[EXTENSION]) as device, Allocator(device) as bare:
        with pytest.raises(VulkanError, match=call):
            bare.create_image((32, 16), RGBA8, TEXTURE, data=DATA)
        assert simulator.images == 0
        with bare.create_image((32, 16), RGBA8, TEXTURE, data=DATA) as image:
            assert image.layout == ImageLayout.SHADER_READ_ONLY_OPTIMAL


def test_the_simulator_refuses_a_copy_that_no_transition_came_before():
    transition = CFUNCTYPE(c_int32, c_void_p, c_uint32, c_void_p)
    dropped = {"vkTransitionImageLayoutEXT": (transition, lambda *_: 0)}
    with Device.simulated(UNIFIED) as owner, intercepted(owner, dropped) as allocator:
        allocator.create_image((32, 16), RGBA8, TEXTURE, data=DATA).destroy()
        [violation] = owner.simulator.violations
    assert "is in layout UNDEFINED, not SHADER_READ_ONLY_OPTIMAL" in violation


def test_compaction_moves_it(simulate):
    frames, contents = Frames(simulate(UNIFIED, frames_in_use=2)), {}
    for seed in range(32):
        data = pattern(seed, 256 * KIB)
        image = frames.allocator.create_image(
            (256, 256), RGBA8, ImageUsage.SAMPLED, data=data, movable=True
        )
        contents[image] = data
    for image in list(contents)[::2]:
        del contents[image]
        image.destroy()
    assert frames.simulator.calls["vkQueueSubmit"] == 0
    assert frames.run(40)
    assert_intact(contents)
