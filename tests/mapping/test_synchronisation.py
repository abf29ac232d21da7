"""pyvma's own flushes and barriers: neither the host's writes nor the device's are lost."""

import ctypes

import pytest

from pyvma import AllocationFlags as Flags
from pyvma.testing._commands import recording
from rig.scenarios import KIB, MIB, NON_COHERENT, STORAGE, UPLOAD, behind_a_hole, pattern, place

MEMORIES = [("discrete", UPLOAD), ("mobile", NON_COHERENT)]


@pytest.fixture(params=["simulated", "emulated"])
def driver(request):
    return request.param


def cached_buffer(allocator, size=256, flags=0):
    flags |= Flags.HOST_ACCESS_RANDOM
    return allocator.create_buffer(size, STORAGE, flags=flags, memory_type_bits=1 << NON_COHERENT)


def movable_buffer(allocator, memory_type, flags=0):
    def make(**options):
        return allocator.create_buffer(256, STORAGE, flags=flags, **options)

    return behind_a_hole(allocator, make, memory_type)


def defragment(allocator, level, **choices):
    if level == "direct":
        return allocator.defragment(**choices)
    with recording(allocator.device) as commands:
        job = allocator.record_defragmentation(commands.handle, **choices)
        commands.submit()
    return job.finish()


def test_a_write_keeps_unflushed_neighbours_and_what_the_device_wrote(simulate):
    allocator = simulate("mobile")
    buffer, simulator = cached_buffer(allocator), allocator.device.simulator
    memory, offset = place(buffer.allocation)
    buffer.write(bytes(buffer.size))
    with buffer.map() as view:
        view[:4] = b"head"
        simulator.write_device(memory, offset + 100, b"tail")
        buffer.write(b"b" * 80, 8)
    buffer.flush()
    expected = b"head" + bytes(4) + b"b" * 80 + bytes(12) + b"tail"
    assert simulator.read_device(memory, offset, 104) == buffer.read(104) == expected


def test_a_write_of_whole_atoms_replaces_what_the_device_wrote_unseen(simulate):
    allocator = simulate("mobile")
    buffer, simulator = cached_buffer(allocator, flags=Flags.MAPPED), allocator.device.simulator
    buffer.write(b"h" * 256)
    simulator.write_device(*place(buffer.allocation), b"d" * 256)
    buffer.write(b"h" * 256)
    assert simulator.read_device(*place(buffer.allocation), 256) == b"h" * 256


def test_a_read_returns_unflushed_writes_and_keeps_them(simulate):
    buffer = cached_buffer(simulate("mobile"), flags=Flags.MAPPED)
    ctypes.memmove(buffer.allocation.mapped_address, b"headtail", 8)
    assert buffer.read(4) == b"head"
    assert ctypes.string_at(buffer.allocation.mapped_address, 8) == b"headtail"


@pytest.mark.parametrize(("size", "shift"), [(100, 0), (100, 30), (16 * MIB + 100, 30)])
def test_the_data_of_a_transfer_may_be_a_view_of_the_same_memory(simulate, size, shift):
    buffer, data = cached_buffer(simulate("mobile"), size + 2 * shift), pattern(1, size)
    with buffer.map() as view:
        view[:size] = data
        buffer.write(view[:size], shift)
        buffer.read_into(view[2 * shift :], shift)
        buffer.flush()
    is_intact = buffer.read(size, 2 * shift) == data
    assert is_intact


@pytest.mark.parametrize("level", ["direct", "recorded"])
@pytest.mark.parametrize("prefer_device_copies", [False, True])
@pytest.mark.parametrize("flags", [0, Flags.MAPPED])
def test_unflushed_writes_survive_a_move(simulate, level, prefer_device_copies, flags):
    allocator = simulate("mobile")
    buffer = movable_buffer(allocator, NON_COHERENT, flags)
    with buffer.map() as view:
        view[:4] = b"kept"
    result = defragment(allocator, level, prefer_device_copies=prefer_device_copies)
    assert result.moved == [buffer.allocation]
    assert allocator.device.simulator.read_device(*place(buffer.allocation), 4) == b"kept"
    assert buffer.read(4) == b"kept"


@pytest.mark.parametrize("level", ["direct", "recorded"])
@pytest.mark.parametrize(("profile", "memory_type"), MEMORIES)
@pytest.mark.parametrize("driver", ["simulated"])  # no other can hold a write back
def test_a_host_move_takes_device_writes_that_no_barrier_has_followed(
    simulate, level, profile, memory_type
):
    allocator = simulate(profile)
    buffer, simulator = movable_buffer(allocator, memory_type), allocator.device.simulator
    simulator.write_device(*place(buffer.allocation), b"card", barrier=False)
    assert defragment(allocator, level).moved == [buffer.allocation]
    assert simulator.read_device(*place(buffer.allocation), 4) == b"card"
    assert simulator.calls["vkCmdCopyBuffer"] == 0


def test_host_moves_take_one_submission_however_many_passes_they_need(simulate):
    allocator = simulate()
    pool = allocator.create_pool(UPLOAD, block_size=64 * KIB)
    gap, *pages = (allocator.allocate(size, pool=pool) for size in [16] + [7 * KIB] * 9)
    gap.free()
    assert set(allocator.defragment(pools=[pool], algorithm="full").moved) >= set(pages[:2])
    assert allocator.device.simulator.calls["vkQueueSubmit"] == 1
