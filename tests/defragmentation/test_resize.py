"""`Buffer.resize` keeps the contents, waits for nothing, and copies a byte a few times at most."""

import itertools

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import (
    Allocator,
    ExternalMemoryHandleType,
    OutOfDeviceMemoryError,
    StateError,
    VmaError,
)
from rig.frames import Frames
from rig.held_work import holding
from rig.scenarios import ALGORITHMS, KIB, MIB, STORAGE, UPLOAD, gpu, pattern, place
from rig.structs import HOST, borrow

DATA = pattern(1, 4 * KIB)


@pytest.mark.parametrize("is_hemmed_in", [False, True])
def test_a_cache_that_keeps_growing_is_copied_under_three_times_over(simulate, is_hemmed_in):
    allocator = simulate()
    simulator, copied = allocator.device.simulator, 0
    cache = allocator.create_buffer(64 * KIB, STORAGE, data=DATA)
    simulator.latency, stalls = 1, simulator.stalls
    for size in range(128 * KIB, 256 * MIB + 1, 64 * KIB):
        before, generation = place(cache.allocation), cache.generation
        cache.resize(size)
        assert (cache.size, cache.generation) == (size, generation + 1)
        if place(cache.allocation) != before:
            copied += size - 64 * KIB
            is_hemmed_in and allocator.create_buffer(64 * KIB, STORAGE)
        simulator.end_frame()
    assert (copied < 3 * 256 * MIB, simulator.stalls) == (True, stalls)
    assert cache.read(size=len(DATA)) == DATA
    assert simulator.peak_reserved_bytes < 3 * 256 * MIB


def test_it_grows_in_place_where_the_next_bytes_are_free(simulate):
    buffer = simulate().create_buffer(usage=STORAGE, data=DATA)
    before = place(buffer.allocation)
    buffer.resize(32 * KIB)
    assert (place(buffer.allocation), buffer.allocation.size) == (before, 32 * KIB)
    assert buffer.read()[: len(DATA)] == DATA


PLACES = {
    "device": lambda allocator: {},
    "host": lambda allocator: {"flags": HOST},
    "mapped": lambda allocator: {"flags": HOST | Flags.MAPPED},
    "dedicated": lambda allocator: {"flags": Flags.DEDICATED_MEMORY},
    "losable": lambda allocator: {"flags": Flags.CAN_BECOME_LOST},
} | {
    name: lambda allocator, name=name: {"pool": allocator.create_pool(0, algorithm=name)}
    for name in ALGORITHMS
}


@pytest.mark.parametrize("settings", [{}, {"debug_margin": 16, "debug_fill": True}], ids=str)
@pytest.mark.parametrize("profile", ["discrete", "mobile"])
@pytest.mark.parametrize("where", PLACES)
def test_the_contents_that_fit_are_kept(simulate, where, profile, settings):
    allocator = simulate(profile, **settings)
    frames, options = Frames(allocator), PLACES[where](allocator)
    buffer = allocator.create_buffer(usage=STORAGE, data=DATA, name="cache", **options)
    data, allocation = DATA, buffer.allocation
    for seed, size in enumerate([5000, 4999, 3 * MIB, 3 * MIB + 1, 100, 100, 1, 70 * KIB]):
        allocator.create_buffer(KIB, STORAGE, **options)
        buffer.resize(size)
        if where in ("host", "mapped"):
            with buffer.map() as view:
                assert (len(view), view[: len(data)]) == (size, data[:size])
        assert buffer.read()[: len(data)] == data[:size]
        buffer.write(data := pattern(seed, size))
        seed % 3 or frames.advance()
        allocator.validate()
    assert (buffer.allocation, buffer.name) == (allocation, "cache")
    assert allocation.size < MIB and allocation.is_dedicated == (where == "dedicated")


@pytest.mark.parametrize("size", [5 * KIB, 8 * MIB], ids=["in place", "moved"])
@pytest.mark.parametrize("counts_frames", [False, True])
def test_the_old_handle_outlasts_earlier_work_and_its_frame(simulate, size, counts_frames):
    allocator = simulate(frames_in_use=1)
    simulator = allocator.device.simulator
    target = allocator.create_buffer(len(DATA), STORAGE)
    buffer = allocator.create_buffer(usage=STORAGE, data=DATA)
    if counts_frames:
        allocator.frame_index = 0
    with holding(allocator.device) as own:
        own.submit(own.copying(buffer, target))
        buffer.resize(size)
        allocator.collect(everything=not counts_frames)
        assert simulator.buffers == 3
    assert target.read() == DATA
    allocator.trim()
    assert simulator.buffers == 2 + counts_frames
    allocator.frame_index = 2
    assert simulator.buffers == 2


def test_it_refuses_what_others_rely_on(simulate):
    allocator = simulate()

    def make(**options):
        return allocator.create_buffer(KIB, STORAGE, **options)

    aliased, named = make(), make()
    alias = aliased.allocation.create_aliasing_buffer(16, STORAGE)
    exported = make(export=ExternalMemoryHandleType.OPAQUE_FD)
    with allocator.transfers() as batch:
        batch.fill(named)
        for buffer in (aliased, alias, exported, named, make(flags=Flags.CAN_ALIAS)):
            with pytest.raises(StateError, match="cannot be resized"):
                buffer.resize(2 * KIB)
        batch.submit()
    named.resize(2 * KIB)
    viewed = make(flags=HOST)
    with viewed.map(), pytest.raises(BufferError):
        viewed.resize(2 * KIB)
    with pytest.raises(ValueError, match="size"):
        viewed.resize(0)
    viewed.destroy()
    with pytest.raises(StateError, match="destroyed"):
        viewed.resize(1)


def test_it_does_without_room_ahead_sooner_than_fail(simulate):
    allocator = simulate(gpu([22 * MIB], [(0, 1)]))
    buffer = allocator.create_buffer(10 * MIB, STORAGE)
    buffer.resize(11 * MIB)
    state = buffer.size, buffer.handle, buffer.generation
    with pytest.raises(OutOfDeviceMemoryError):
        buffer.resize(30 * MIB)
    assert (buffer.size, buffer.handle, buffer.generation) == state


@pytest.mark.parametrize("required", [0, 1])
def test_shrinking_in_a_full_heap_neither_fails_nor_spills(simulate, required):
    allocator = simulate(heap_size_limits={0: 64 * MIB})
    buffer = allocator.create_buffer(64 * MIB, STORAGE, required=required)
    buffer.write(DATA)
    buffer.resize(MIB)
    assert (buffer.size, buffer.allocation.memory_type, buffer.read(len(DATA))) == (MIB, 0, DATA)


@pytest.mark.parametrize("size", [100, 5 * KIB, 8 * MIB])
@pytest.mark.parametrize("profile", ["discrete", "mobile"])
def test_a_failure_at_any_driver_call_changes_nothing(simulate, profile, size):
    for index in itertools.count():
        allocator = simulate(profile)
        simulator = allocator.device.simulator
        buffer = allocator.create_buffer(usage=STORAGE, data=DATA, flags=HOST)

        def state(buffer=buffer, simulator=simulator):
            allocation = buffer.allocation
            return buffer.handle, buffer.size, place(allocation), allocation.size, simulator.buffers

        before = state()
        simulator.fail("*", after=index, result=-1)
        try:
            buffer.resize(size)
        except VmaError:
            assert (state(), buffer.read()) == (before, DATA)
        simulator.clear_failures()
        assert buffer.read()[: len(DATA)] == DATA[: buffer.size]
        allocator.validate()
        if not simulator.injected_failures:
            break
    assert index > 2


def test_with_no_queue_the_host_copies_what_it_can_reach(simulate):
    with borrow(simulate().device) as device, Allocator(device) as allocator:
        options = {"memory_type_bits": 1 << UPLOAD, "flags": HOST}
        with allocator.create_buffer(usage=STORAGE, data=DATA, **options) as buffer:
            for size in (5 * KIB, 8 * MIB):
                buffer.resize(size)
                assert buffer.read(size=len(DATA)) == DATA
        refused = pytest.raises(StateError, match="no queue")
        with allocator.create_buffer(KIB, STORAGE) as buffer, refused:
            buffer.resize(8 * MIB)
