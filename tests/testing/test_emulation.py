"""A profile's memory over the real driver, under the validation layer."""

import ctypes
import importlib
import mmap
import os
import runpy
from contextlib import ExitStack
from dataclasses import astuple

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.stateful import run_state_machine_as_test

from pyvma import AllocationFlags as Flags
from pyvma import (
    Allocator,
    Device,
    ImageUsage,
    MemoryUsage,
    OutOfDeviceMemoryError,
    StateError,
    VulkanError,
)
from pyvma.testing import (
    AllocatorMachine,
    checked_allocator,
    device_profile,
    emulated_allocator,
    fail_each_call,
)
from pyvma.testing._checked import open_device
from rig.paths import ROOT
from rig.scenarios import COPYABLE, DEVICE, GIB, KIB, MIB, RGBA8, STORAGE, gpu, pattern, place

__all__ = ["device_profile", "emulated_allocator"]

CACHED = Flags.HOST_ACCESS_RANDOM


@pytest.fixture
def driver():
    return "emulated"


@pytest.fixture
def commands(real_driver):
    # The `vulkan` package cannot be imported where there is no loader.
    return importlib.import_module("rig.command_buffers")


@pytest.fixture
def fill(commands):
    """The program's own submission, which the emulation does not see."""

    def fill(allocator, buffer, byte, offset=0):
        with commands.submitted(allocator.device) as recording:
            size = buffer.size - offset
            commands.vk.vkCmdFillBuffer(recording, buffer.handle, offset, size, byte * 0x01010101)

    return fill


def on_device(allocator, buffer):
    return allocator.device.simulator.read_device(*place(buffer.allocation), buffer.size)


def test_the_memory_is_the_profiles_and_the_handles_are_real(shared_device, device_profile):
    with (
        open_device(device_profile, shared_device) as device,
        Device.simulated(device_profile) as model,
    ):
        assert (device.heaps, device.memory_types) == (model.heaps, model.memory_types)
        assert device.device_type == model.device_type
        assert (device.handle, device.queue) == (shared_device.handle, shared_device.queue)
        both = set(model.extensions) & set(shared_device.extensions) - {"VK_EXT_debug_utils"}
        assert set(device.extensions) == both | {"VK_EXT_memory_budget"}
        assert "emulated" in repr(device)


def test_each_limit_is_the_stricter_of_the_two(shared_device):
    real = shared_device.limits
    loose = gpu(non_coherent_atom_size=1, max_memory_allocation_count=0, api_version="1.4")
    with open_device(loose, shared_device) as device:
        assert astuple(device.limits)[:3] == astuple(real)[:3]
        assert device.limits.max_memory_allocation_size <= real.max_memory_allocation_size
        assert device.api_version == shared_device.api_version
    strict = gpu(
        buffer_image_granularity=MIB,
        non_coherent_atom_size=512,
        max_memory_allocation_count=9,
        max_memory_allocation_size=MIB,
        api_version="1.1",
    )
    with open_device(strict, shared_device) as device:
        assert (astuple(device.limits)[:4], device.api_version) == ((MIB, 512, 9, MIB), (1, 1))


def test_device_only_memory_is_staged_and_cannot_be_mapped(simulate):
    allocator = simulate("discrete")
    buffer = allocator.create_buffer(KIB, STORAGE, memory_usage=MemoryUsage.GPU_ONLY)
    with pytest.raises(StateError, match="host-visible"):
        buffer.map()
    buffer.write(pattern(1, KIB))
    assert on_device(allocator, buffer) == pattern(1, KIB)
    assert allocator.device.simulator.calls["vkCmdCopyBuffer"] == 1


@pytest.mark.needs_execution
@pytest.mark.parametrize("flags", [0, Flags.MAPPED])
def test_non_coherent_memory_needs_its_flush_and_its_invalidation(simulate, fill, flags):
    allocator = simulate("mobile")
    buffer = allocator.create_buffer(64, COPYABLE, flags=CACHED | flags)
    fill(allocator, buffer, 1)
    with buffer.map() as view:
        assert view != b"\1" * 64
        buffer.invalidate()
        assert view == b"\1" * 64
        view[:4] = b"host"
        assert on_device(allocator, buffer) == b"\1" * 64
        buffer.flush()
    assert on_device(allocator, buffer) == b"host" + b"\1" * 60


@pytest.mark.parametrize("way", ["write", "new view", "open view", "view closed since", "address"])
def test_writing_the_stale_value_again_reaches_the_device(simulate, fill, way):
    allocator = simulate("mobile")
    flags = CACHED | (Flags.MAPPED if way == "address" else 0)
    counter = allocator.create_buffer(64, COPYABLE, flags=flags)
    counter.write(bytes(64))
    with ExitStack() as views:
        view = (
            views.enter_context(counter.map())
            if way in ("open view", "view closed since")
            else None
        )
        fill(allocator, counter, 7)
        if way == "write":
            counter.write(bytes(64))
        elif way == "address":
            ctypes.memset(counter.allocation.mapped_address, 0, 64)
        else:
            (view or views.enter_context(counter.map()))[:] = bytes(64)
        if way == "view closed since":
            views.close()
        counter.flush()
    assert on_device(allocator, counter) == bytes(64)


@pytest.mark.needs_execution
def test_a_flush_keeps_what_the_device_wrote_where_the_host_did_not(simulate, fill):
    allocator = simulate("mobile")
    buffer = allocator.create_buffer(512, COPYABLE, flags=CACHED)
    buffer.write(bytes(512))
    fill(allocator, buffer, 7, offset=256)
    with buffer.map() as view:
        view[:4] = b"head"
    buffer.flush()
    assert on_device(allocator, buffer) == b"head" + bytes(252) + b"\7" * 256
    fill(allocator, buffer, 9)
    buffer.flush()
    assert buffer.read() == b"\x09" * 512


@pytest.mark.needs_execution
def test_the_allocators_own_flushes_keep_what_the_device_wrote(simulate, fill):
    allocator = simulate("mobile")
    buffer = allocator.create_buffer(64, COPYABLE, flags=CACHED | Flags.MAPPED)
    buffer.write(bytes(64))
    fill(allocator, buffer, 7)
    assert buffer.read() == b"\7" * 64


def test_a_debug_fill_replaces_what_the_device_wrote_unseen(simulate, fill):
    allocator = simulate("mobile", debug_fill=True)
    buffer = allocator.create_buffer(64, COPYABLE, flags=CACHED)
    where = place(buffer.allocation)
    buffer.write(b"\xef" * 64)
    fill(allocator, buffer, 7)
    buffer.destroy()
    assert allocator.device.simulator.read_device(*where, 64) == b"\xef" * 64


def test_a_small_heap_fills_and_a_budget_shrinks(simulate):
    allocator = simulate(gpu([8 * MIB], extensions=["VK_EXT_memory_budget"]))
    with allocator.allocate(6 * MIB), pytest.raises(OutOfDeviceMemoryError):
        allocator.allocate(6 * MIB)
    allocator.device.simulator.set_budget(0, MIB)
    allocator.frame_index += 1
    with pytest.raises(OutOfDeviceMemoryError, match="budget"):
        allocator.allocate(2 * MIB, flags=Flags.WITHIN_BUDGET)


def test_a_heap_may_be_larger_than_the_real_one_but_no_memory_object(simulate, shared_device):
    real = max(heap.size for heap in shared_device.heaps)
    if shared_device.device_type != "cpu" or real > 2 * GIB:
        pytest.skip("it needs a software driver with a small heap, whose memory is taken on use")
    allocator = simulate(gpu([64 * GIB], [(0, 1)]))
    for _ in range(3):
        allocator.allocate(GIB)
    assert allocator.device.simulator.reserved_bytes >= 3 * GIB
    with pytest.raises(OutOfDeviceMemoryError):
        allocator.allocate(real + 1)


@pytest.mark.parametrize("version", ["1.0", "1.1", "1.3"])
def test_the_programs_own_resources_get_the_profiles_requirements(simulate, commands, version):
    wishes = {"buffer_alignment": 4096, "buffer_memory_type_bits": 0b10, "api_version": version}
    allocator, vk = simulate(gpu(types=[(0, 7), (0, 1)], **wishes)), commands.vk
    device, info = allocator.device.handle, vk.VkBufferCreateInfo(size=100, usage=COPYABLE)
    buffers = [vk.vkCreateBuffer(device, info, None) for _ in range(2)]
    allocations = [allocator.allocate_for_buffer(buffer) for buffer in buffers]
    for allocation, buffer in zip(allocations, buffers, strict=True):
        allocation.bind_buffer(buffer)
        vk.vkDestroyBuffer(device, buffer, None)
    assert [(a.memory_type, a.offset) for a in allocations] == [(1, 0), (1, 4096)]


def test_images_get_dedicated_and_lazily_allocated_memory(simulate):
    allocator = simulate(gpu(types=[(0, 1), (0, 17)], requires_dedicated_from=10_000))
    small, large = (allocator.create_image((n, n), RGBA8, ImageUsage.SAMPLED) for n in (8, 100))
    assert (small.allocation.is_dedicated, large.allocation.is_dedicated) == (False, True)
    usage = ImageUsage.COLOR_ATTACHMENT | ImageUsage.TRANSIENT_ATTACHMENT
    lazy = allocator.create_image(
        (8, 8), RGBA8, usage, memory_usage=MemoryUsage.GPU_LAZILY_ALLOCATED
    )
    assert lazy.allocation.memory_type == 1


def test_host_memory_is_imported_in_the_profiles_types(simulate, shared_device):
    if "VK_EXT_external_memory_host" not in shared_device.extensions:
        pytest.skip("the driver cannot import host memory")
    allocator, host = simulate("discrete"), mmap.mmap(-1, 64 * KIB)
    host[:4] = b"host"
    with allocator.import_host_memory(host, memory_type_bits=0b100) as allocation:
        assert (allocation.memory_type, allocation.read(4)) == (2, b"host")


def test_uses_of_one_real_device_do_not_meet(simulate, shared_device):
    first, second = simulate("mobile"), simulate("discrete")
    first.device.simulator.fail("*", times=1000, result=-4)
    with Allocator(shared_device) as plain, plain.create_buffer(KIB, STORAGE):
        second.create_buffer(KIB, STORAGE).write(b"data")
    with pytest.raises(VulkanError, match="DEVICE_LOST"):
        first.create_buffer(KIB, STORAGE)
    assert first.device.simulator.peak_reserved_bytes == 0
    assert second.device.simulator.injected_failures == 0


def test_there_is_a_limit_to_open_emulations_but_not_to_closed_ones(shared_device):
    for _ in range(2):
        with ExitStack() as stack, pytest.raises(StateError, match="64 emulated devices"):
            for _ in range(65):
                stack.enter_context(open_device("mobile", shared_device))


def test_what_an_emulation_cannot_do_is_refused_with_the_reason():
    with (
        Device.simulated("discrete") as real,
        checked_allocator("mobile", emulate=real) as allocator,
        allocator.create_buffer(4, STORAGE, memory_type_bits=1 << DEVICE) as buffer,
    ):
        simulator = allocator.device.simulator
        buffer.write(b"data")
        assert buffer.read() == b"data"
        with pytest.raises(StateError, match="keeps memory"):
            on_device(allocator, buffer)
        with pytest.raises(StateError, match="barriers"):
            simulator.write_device(*place(buffer.allocation), b"card", barrier=False)
        with pytest.raises(StateError, match="validation_messages"):
            _ = simulator.warnings


@pytest.mark.needs_execution
def test_a_device_that_is_emulated_over_lasts_as_long_as_it_is_needed(real_driver):
    real = Device.open()
    with checked_allocator("discrete", emulate=real) as allocator:
        real.close()
        with allocator.create_buffer(4, STORAGE) as buffer:
            buffer.write(b"data")
            assert buffer.read() == b"data"


def test_a_bad_profile_is_refused_before_a_driver_is_opened():
    with pytest.raises(ValueError, match="heaps"):
        Device.open("no such device", emulate={"heaps": [], "types": []})


@pytest.mark.needs_execution
def test_the_fixture_takes_the_programs_own_commands(fill, emulated_allocator):
    with emulated_allocator.create_buffer(8, COPYABLE) as buffer:
        fill(emulated_allocator, buffer, 1)
        assert buffer.read() == b"\1" * 8


def test_the_kit_reports_a_missing_flush(real_driver):
    with (
        pytest.raises(AssertionError, match=r"missing flush.*forgotten"),
        checked_allocator(emulate=True) as allocator,
        allocator.create_buffer(4, STORAGE, flags=CACHED, name="forgotten") as buffer,
        buffer.map() as view,
    ):
        view[:] = b"lost"


def test_the_kit_reports_what_the_validation_layer_says_in_that_run(commands):
    with Device.open(validation=True) as real:
        for emulate in (True, real):
            with (
                pytest.raises(AssertionError, match="WRITE-AFTER-WRITE"),
                checked_allocator(emulate=emulate) as allocator,
                allocator.create_buffer(4, COPYABLE) as buffer,
                commands.submitted(allocator.device) as recording,
            ):
                for value in (1, 2):
                    commands.vk.vkCmdFillBuffer(recording, buffer.handle, 0, 4, value)
        with checked_allocator(emulate=real) as allocator:
            assert allocator.device.validation_messages == []


@pytest.mark.needs_execution
@pytest.mark.parametrize("profile", ["discrete", "mobile"])
def test_staging_and_moving_survive_each_failure(shared_device, profile):
    def work(allocator):
        with allocator.create_buffer(KIB, STORAGE):
            buffer = allocator.create_buffer(KIB, STORAGE)
        with buffer:
            buffer.write(b"data")
            assert allocator.defragment(algorithm="full").moved
            assert buffer.read(4) == b"data"

    assert fail_each_call(work, profile, results=[-1], emulate=shared_device) > 30


@pytest.mark.compares_copies
def test_the_state_machine_runs_emulated(real_driver):
    names = set()

    class Emulated(AllocatorMachine):
        emulate = True

        def open_device(self, profile):
            device = super().open_device(profile)
            assert device.simulator.is_emulation
            names.add(device.name)
            return device

    limits = {
        "max_examples": 6,
        "stateful_step_count": 12,
        "suppress_health_check": list(HealthCheck),
    }
    run_state_machine_as_test(
        Emulated, settings=settings(deadline=None, derandomize=True, **limits)
    )
    assert len(names) > 1


@pytest.fixture(scope="module")
def check_layouts():
    return runpy.run_path(str(ROOT / "scripts" / "check_layouts.py"))["main"]


@pytest.mark.needs_execution
def test_a_sample_of_all_real_layouts_keeps_every_byte(
    real_driver, shared_data, check_layouts, capsys
):
    layouts = os.fspath(shared_data / "gpu-layouts.json")
    assert check_layouts([layouts, "--sample", "100", "--validate"]) == 0
    assert "100 layouts checked, 0 failed; 4 left out as broken" in capsys.readouterr().out


@pytest.mark.needs_execution
def test_the_layout_check_names_a_layout_that_fails(real_driver, check_layouts, tmp_path, capsys):
    good, tiny, broken = ([[size, 1]] * bool(size) for size in (GIB, 64, 0))
    rows = [
        [1, n, "1.1", 1, heaps, [[0, 1], [0, 6], [0, 11]], 1, 64, 4096, 0]
        for n, heaps in enumerate([good, tiny, broken])
    ]
    path = tmp_path / "layouts.json"
    path.write_text(
        f'{{"extensions": ["VK_EXT_memory_budget"], "layouts": {rows}}}'.replace("'", '"')
    )
    assert check_layouts([str(path)]) == 1
    out = capsys.readouterr().out
    assert "report 1: OutOfDeviceMemoryError" in out
    assert "2 layouts checked, 1 failed; 1 left out as broken" in out
