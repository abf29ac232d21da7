"""What is retired is dead to its owner at once, and stays in place until the GPU is done."""

import gc
import mmap
import warnings

import pytest

import pyvma
from pyvma import AllocationFlags as Flags
from pyvma import Allocator, Device, OutOfDeviceMemoryError, StateError, VulkanError
from pyvma.testing import check_invariants, checked_allocator, fail_each_call
from rig.held_work import holding
from rig.scenarios import COPYABLE, KIB, MIB, RGBA8, TEXTURE, UPLOAD, gpu, one_block, pattern, place
from rig.structs import borrow

HOST = Flags.HOST_ACCESS_RANDOM
LOST, NO_HOST_MEMORY = -4, -1


def held(allocator):
    return allocator.statistics().allocation_count


@pytest.fixture(params=["simulated", "real", "emulated"])
def device(request):
    if request.param == "simulated":
        device = Device.simulated()
    else:
        request.getfixturevalue("real_driver")
        emulate = "discrete" if request.param == "emulated" else None
        device = Device.open(validation=True, emulate=emulate)
    with device:
        yield device
    assert device.validation_messages == []
    assert not device.simulator or device.simulator.violations == []


@pytest.fixture
def allocator(simulate):
    return simulate(frames_in_use=2)


@pytest.fixture
def work(allocator):
    with holding(allocator.device) as work:
        yield work


@pytest.mark.parametrize("wait", ["frames", "fence", "timeline"])
def test_a_frame_in_flight_reads_its_own_vertices(device, wait):
    old, new = pattern(1, KIB), pattern(2, KIB)
    with Allocator(device, frames_in_use=2, debug_fill=True) as allocator, holding(device) as work:
        vertices, drawn = (allocator.create_buffer(KIB, COPYABLE, flags=HOST) for _ in range(2))
        vertices.write(old)
        allocator.frame_index, spot = 10, place(vertices.allocation)
        until = {
            "frames": {},
            "fence": {"fence": work.fence()},
            "timeline": {"semaphore": work.timeline(), "value": 10},
        }[wait]
        work.submit(work.copying(vertices, drawn), **until)

        allocator.frame_index = 11
        allocator.retire(vertices, **until)
        replacement = allocator.create_buffer(KIB, COPYABLE, flags=HOST)
        replacement.write(new)
        allocator.frame_index = 13
        assert (allocator.collect(), held(allocator)) == (0, 3)
        assert place(replacement.allocation) != spot

        work.finish()
        allocator.frame_index = 14
        assert (drawn.read(), held(allocator)) == (old, 2)
        drawn.destroy(), replacement.destroy()


def test_destroying_in_place_of_retiring_is_caught():
    device = Device.simulated()
    with Allocator(device) as allocator, holding(device) as work:
        vertices, drawn = (allocator.create_buffer(KIB, COPYABLE) for _ in range(2))
        work.submit(work.copying(vertices, drawn))
        vertices.destroy()
        work.finish()
        drawn.destroy()
    assert ["in use by a submission" in each for each in device.simulator.violations] == [True]


def test_a_temporary_outlives_a_batch_that_is_not_yet_submitted(device):
    with Allocator(device, debug_fill=True) as allocator, holding(device) as work:
        temporary, result = (allocator.create_buffer(KIB, COPYABLE, flags=HOST) for _ in range(2))
        temporary.write(pattern(3, KIB))
        commands, fence = work.copying(temporary, result), work.fence()
        allocator.retire(temporary, fence=fence)
        allocator.frame_index += 100
        assert allocator.collect() == 0
        work.submit(commands, fence=fence)
        work.finish()
        assert (allocator.collect(), result.read()) == (1, pattern(3, KIB))
        result.destroy()


def test_what_the_callers_commands_in_a_batch_use_waits_for_its_ticket(device):
    with Allocator(device, debug_fill=True) as allocator, holding(device) as work:
        source, target = (allocator.create_buffer(KIB, COPYABLE, flags=HOST) for _ in range(2))
        source.write(pattern(5, KIB))
        work.submit()  # which holds up all that follows
        batch = allocator.transfers()
        work.record_copy(batch.command_buffer, source, target)
        allocator.retire(source, ticket=batch.submit())
        allocator.frame_index += 100
        assert (allocator.collect(), held(allocator)) == (0, 2)
        work.finish()
        assert (allocator.collect(), target.read()) == (1, pattern(5, KIB))
        target.destroy()


def test_a_ticket_must_be_the_allocators_own_and_may_be_done_already(allocator, simulate):
    allocation = allocator.allocate(KIB)
    with pytest.raises(ValueError, match="another allocator"):
        allocator.retire(allocation, ticket=simulate().transfers().submit())
    allocator.retire(allocation, ticket=allocator.transfers().submit())
    assert allocator.collect() == 1


@pytest.mark.parametrize("is_alias", [False, True])
def test_what_is_due_still_waits_for_a_batch_that_writes_it(allocator, work, is_alias):
    buffer = allocator.create_buffer(KIB, COPYABLE, flags=Flags.CAN_ALIAS)
    if is_alias:
        buffer = buffer.allocation.create_aliasing_buffer(KIB, COPYABLE)
    simulator = allocator.device.simulator
    work.submit()
    batch, buffers = allocator.transfers(), simulator.buffers
    batch.write(buffer, bytes(KIB))
    ticket = batch.submit()
    allocator.retire(buffer)
    allocator.frame_index = 9
    assert (ticket.done, simulator.buffers) == (False, buffers)
    work.finish()
    assert (ticket.done, simulator.buffers) == (True, buffers - 1)


def test_a_batch_that_ends_leaves_a_retired_alias_until_it_is_due(allocator):
    alias = allocator.allocate(KIB).create_aliasing_buffer(KIB, COPYABLE)
    with allocator.transfers() as batch:
        batch.write(alias, bytes(KIB))
        allocator.retire(alias)
    assert allocator.device.simulator.buffers == 1
    allocator.frame_index = 3
    assert allocator.device.simulator.buffers == 0


@pytest.mark.parametrize(
    "make",
    [
        lambda allocator: allocator.allocate(KIB),
        lambda allocator: allocator.create_buffer(KIB, COPYABLE),
        lambda allocator: allocator.create_buffer(KIB, COPYABLE, flags=Flags.DEDICATED_MEMORY),
        lambda allocator: allocator.create_image((8, 8), RGBA8, TEXTURE),
    ],
)
def test_it_is_dead_at_once_and_held_until_due(allocator, make):
    simulator, thing = allocator.device.simulator, make(allocator)
    allocation, handles = getattr(thing, "allocation", thing), simulator.buffers + simulator.images
    before = allocator.statistics(), allocator.budgets()
    with thing:
        allocator.retire(thing)
    allocator.retire(thing)
    assert allocation.is_freed and allocator.allocations() == []
    with pytest.raises(StateError), thing:
        pass
    allocator.frame_index = 2
    allocator.validate(), allocator.trim()
    assert (allocator.statistics(), allocator.budgets()) == before
    assert simulator.buffers + simulator.images == handles
    allocator.frame_index = 3
    assert (held(allocator), simulator.buffers, simulator.images) == (0, 0, 0)


def test_a_pool_counts_its_own_frames(allocator):
    allocator.retire(allocator.allocate(KIB, pool=allocator.create_pool(0, frames_in_use=0)))
    allocator.retire(allocator.allocate(KIB))
    allocator.frame_index = 1
    assert held(allocator) == 1


def test_a_frame_index_that_goes_back_or_cannot_advance_frees_nothing(allocator):
    allocator.frame_index = 10
    allocator.retire(allocator.allocate(KIB))
    for allocator.frame_index in (0, 5, 10, 12):
        assert held(allocator) == 1
    allocator.frame_index = 2**64 - 1
    allocator.retire(allocator.allocate(KIB))
    assert (allocator.collect(), held(allocator)) == (0, 1)
    assert (allocator.collect(everything=True), held(allocator)) == (1, 0)


def test_timeline_values_come_due_in_their_own_order(allocator, work):
    timeline, other = work.timeline(), work.timeline()
    for semaphore, value in [(timeline, 7), (timeline, 3), (other, 1), (timeline, 5)]:
        allocator.retire(allocator.allocate(value * KIB), semaphore=semaphore, value=value)
    work.signal(timeline, 5)
    assert (allocator.collect(), allocator.statistics().allocation_bytes) == (2, 8 * KIB)
    allocator.collect(everything=True)


def test_collecting_reads_each_fence_and_semaphore_once(allocator, work):
    fence, timeline = work.fence(), work.timeline()
    for value in range(1, 200):
        allocator.retire(allocator.allocate(16), fence=fence)
        allocator.retire(allocator.allocate(16), semaphore=timeline, value=value)
    before = allocator.device.simulator.calls
    allocator.collect()
    calls = allocator.device.simulator.calls - before
    assert calls == {"vkGetFenceStatus": 1, "vkGetSemaphoreCounterValue": 1}
    allocator.collect(everything=True)


def test_a_fence_that_is_reset_unseen_frees_at_its_next_signal(device):
    with Allocator(device) as allocator, holding(device) as work:
        fence = work.fence()
        allocator.retire(allocator.allocate(KIB), fence=fence)
        for due in (0, 1):
            work.reset(fence)
            assert allocator.collect() == 0
            work.submit(fence=fence)
            work.finish()
            assert not due or allocator.collect() == 1


def test_a_fence_that_was_never_reset_counts_as_done(allocator, work):
    allocator.retire(allocator.allocate(KIB), fence=work.fence(signalled=True))
    assert allocator.collect() == 1


@pytest.mark.parametrize("last", ["seen", "everything", "close"])
def test_a_fence_may_be_destroyed_once_it_is_done_with(device, last):
    with Allocator(device) as allocator, holding(device) as work:
        fence = work.fence(signalled=last == "seen")
        allocator.retire(allocator.allocate(KIB), fence=fence)
        if last == "seen":
            assert allocator.collect() == 1
        work.destroy(fence)
        if last != "close":
            allocator.collect(everything=last == "everything")
            allocator.frame_index += 1
            assert held(allocator) == 0


def test_a_fence_that_is_destroyed_too_soon_is_caught():
    device = Device.simulated()
    with Allocator(device) as allocator, holding(device) as work:
        allocator.retire(allocator.allocate(KIB), fence=(fence := work.fence()))
        work.destroy(fence)
        with pytest.raises(VulkanError):
            allocator.collect()
        assert held(allocator) == 1
    assert "destroyed" in device.simulator.violations[0]


@pytest.mark.parametrize(("result", "left"), [(LOST, 0), (NO_HOST_MEMORY, 2)])
def test_only_a_lost_device_frees_what_cannot_be_asked_about(allocator, work, result, left):
    allocator.retire(allocator.allocate(KIB), fence=work.fence())
    allocator.retire(allocator.allocate(KIB), semaphore=work.timeline(), value=1)
    allocator.device.simulator.fail("*", times=2, result=result)
    with pytest.raises(VulkanError) as caught:
        allocator.collect()
    assert (caught.value.result, held(allocator)) == (result, left)
    assert allocator.collect(everything=True) == left


def test_a_view_refuses_retirement(allocator):
    buffer = allocator.create_buffer(KIB, COPYABLE, flags=HOST)
    with buffer.map(), pytest.raises(BufferError):
        allocator.retire(buffer)
    allocator.frame_index = 9
    assert allocator.allocations() == [buffer.allocation]


def test_wrong_arguments_retire_nothing(allocator, simulate):
    allocation = allocator.allocate(KIB)
    for until in ({"semaphore": 1}, {"value": 1}, {"fence": 1, "semaphore": 1, "value": 1}):
        with pytest.raises(TypeError, match="a semaphore and a value"):
            allocator.retire(allocation, **until)
    for until in ({"fence": 0}, {"semaphore": 0, "value": 1}):
        with pytest.raises(ValueError, match="null"):
            allocator.retire(allocation, **until)
    with pytest.raises(TypeError, match="not list"):
        allocator.retire([allocation])
    old = simulate(gpu(api_version="1.1"))
    with pytest.raises(ValueError, match="another allocator"):
        old.retire(allocation)
    with pytest.raises(StateError, match="VK_KHR_timeline_semaphore"):
        old.retire(old.allocate(KIB), semaphore=1, value=1)
    assert (len(allocator.allocations()), len(old.allocations())) == (1, 1)


@pytest.mark.parametrize("flags", [0, Flags.NEVER_ALLOCATE, Flags.DEDICATED_MEMORY])
def test_what_is_due_is_freed_before_growing_or_failing(allocator, work, flags):
    pool, timeline = allocator.create_pool(0, block_size=MIB), work.timeline()
    for _ in range(4):
        allocator.retire(allocator.allocate(MIB // 4, pool=pool), semaphore=timeline, value=1)
    work.signal(timeline, 1)
    allocator.allocate(MIB // 4, pool=None if flags & Flags.DEDICATED_MEMORY else pool, flags=flags)
    assert (held(allocator), allocator.device.simulator.calls["vkAllocateMemory"]) == (
        1,
        2 if flags & Flags.DEDICATED_MEMORY else 1,
    )


def test_it_is_neither_moved_nor_evicted(allocator):
    pool = one_block(allocator, 4 * KIB, UPLOAD, frames_in_use=1000)
    hole, buffer = (allocator.create_buffer(KIB, COPYABLE, pool=pool) for _ in range(2))
    spot = place(hole.allocation)
    hole.destroy(), allocator.retire(buffer)
    assert allocator.defragment(pools=[pool], algorithm="full").bytes_moved == 0
    assert place(allocator.allocate(KIB, pool=pool, flags=Flags.STRATEGY_MIN_OFFSET)) == spot

    cache = one_block(allocator, KIB)
    entry = allocator.allocate(KIB, pool=cache, flags=Flags.CAN_BECOME_LOST)
    allocator.frame_index = 50
    allocator.retire(entry)
    assert cache.make_allocations_lost() == 0
    with pytest.raises(OutOfDeviceMemoryError, match="Retired and not yet due: 1024 bytes"):
        allocator.allocate(KIB, pool=cache, flags=Flags.CAN_MAKE_OTHER_LOST)


def test_retiring_the_source_of_a_move_drops_the_move(allocator):
    pool = one_block(allocator, 4 * KIB, UPLOAD)
    hole, source = (allocator.allocate(KIB, pool=pool) for _ in range(2))
    alias = source.create_aliasing_buffer(KIB, COPYABLE)
    hole.free()
    with allocator.begin_defragmentation(pool, algorithm="full") as run, next(iter(run)) as step:
        for busy in (alias, step.moves[0].destination):
            with pytest.raises(StateError, match="part of a move"):
                allocator.retire(busy)
        allocator.retire(source)
    assert (held(allocator), allocator.device.simulator.buffers) == (1, 1)
    assert allocator.allocate(KIB, pool=pool, flags=Flags.STRATEGY_MIN_OFFSET).offset == 0


def test_a_retired_alias_holds_its_allocation_in_place(simulate):
    allocator = simulate(debug_fill=True)
    pool, simulator = one_block(allocator, 4 * KIB, UPLOAD), allocator.device.simulator
    hole, memory = (allocator.allocate(KIB, pool=pool) for _ in range(2))
    first, second = (memory.create_aliasing_buffer(KIB, COPYABLE) for _ in range(2))
    memory.write(pattern(4, KIB))
    spot = place(memory)
    hole.free(), allocator.retire(first)
    with pytest.raises(StateError, match="no longer exists"):
        first.read()
    assert allocator.defragment([memory], algorithm="full").skipped == {memory: "pinned"}
    allocator.frame_index = 1
    assert (simulator.buffers, second.read()) == (1, pattern(4, KIB))

    allocator.retire(second), memory.free()
    assert (simulator.buffers, simulator.read_device(*spot, KIB)) == (1, pattern(4, KIB))
    allocator.frame_index = 2
    assert (simulator.buffers, held(allocator)) == (0, 0)
    assert simulator.read_device(*spot, KIB) == b"\xef" * KIB


def test_an_overrun_found_in_passing_is_raised_by_the_next_collect(simulate):
    allocator = simulate(debug_margin=16)
    allocation = allocator.allocate(KIB, flags=HOST, name="spill")
    memory, offset = place(allocation)
    allocator.retire(allocation)
    allocator.device.simulator.write_device(memory, offset + KIB, b"!")
    allocator.frame_index = 1
    with pytest.raises(pyvma.CorruptionError, match="spill"):
        allocator.collect()
    assert (allocator.collect(), held(allocator)) == (0, 0)


def test_closing_a_pool_and_trimming_free_only_what_is_due(allocator, work):
    pools, timeline = [allocator.create_pool(0, block_size=MIB) for _ in range(2)], work.timeline()
    for value, pool in enumerate(pools, 1):
        allocator.retire(allocator.allocate(KIB, pool=pool), semaphore=timeline, value=value)
    assert allocator.trim() == 0
    work.signal(timeline, 1)
    allocator.trim()
    assert [pool.statistics().block_count for pool in pools] == [0, 1]
    with pytest.raises(StateError, match="retired but not yet due"):
        pools[1].close()
    work.signal(timeline, 2)
    pools[1].close()


def test_a_lost_allocation_may_be_retired_and_its_pool_closed(allocator):
    with one_block(allocator, KIB, frames_in_use=0) as pool:
        buffer = allocator.create_buffer(KIB, COPYABLE, pool=pool, flags=Flags.CAN_BECOME_LOST)
        allocator.frame_index = 1
        assert pool.make_allocations_lost() == 1
        allocator.retire(buffer)
    successor = allocator.allocate(KIB, pool=one_block(allocator, KIB))
    allocator.frame_index = 9
    assert (allocator.allocations(), allocator.device.simulator.buffers) == ([successor], 0)


@pytest.mark.parametrize("is_borrowed", [False, True])
def test_closing_waits_for_the_queue_and_reports_no_leak(device, is_borrowed):
    used = device
    if is_borrowed:
        used = borrow(device, with_queue=True)
    with holding(device) as work, warnings.catch_warnings(action="error"):
        allocator = Allocator(used)
        buffers = [allocator.create_buffer(KIB, COPYABLE) for _ in range(2)]
        work.submit(work.copying(*buffers))
        work.release()
        for buffer in buffers:
            allocator.retire(buffer)
        allocator.close()
    used.close()


def test_a_dropped_allocator_reports_no_leak_of_what_is_retired():
    device = Device.simulated()
    allocator = Allocator(device)
    allocator.retire(allocator.create_buffer(KIB, COPYABLE))
    with warnings.catch_warnings(record=True, action="always") as caught:
        del allocator
        gc.collect()
    assert (caught, device.simulator.memory_objects, device.simulator.buffers) == ([], 0, 0)


@pytest.mark.parametrize("through", ["allocation", "alias"])
def test_imported_host_memory_is_held_until_due(allocator, through):
    host = mmap.mmap(-1, 64 * KIB)
    allocation = allocator.import_host_memory(host)
    if through == "alias":
        allocator.retire(allocation.create_aliasing_buffer(KIB, COPYABLE))
        allocation.free()
    else:
        allocator.retire(allocation)
    with pytest.raises(BufferError):
        host.close()
    allocator.frame_index = 3
    host.close()


def test_a_failure_at_any_driver_call_loses_nothing_retired():
    def frames(allocator):
        with holding(allocator.device) as work:
            fence, timeline = work.fence(), work.timeline()
            for until in ({}, {"fence": fence}, {"semaphore": timeline, "value": 1}):
                allocator.retire(allocator.create_buffer(KIB, COPYABLE, flags=HOST), **until)
                allocator.retire(allocator.create_image((8, 8), RGBA8, TEXTURE), **until)
            work.signal(timeline, 1)
            allocator.frame_index = 1
            allocator.collect()
            assert held(allocator) in (2, 0)  # the fence is never signalled, but may be lost
            allocator.collect(everything=True)

    assert fail_each_call(frames, "discrete", debug_fill=True) > 60


def test_the_testing_kit_takes_nothing_retired_for_a_leak():
    with checked_allocator("discrete") as allocator, allocator.allocate(KIB) as kept:
        allocator.retire(allocator.create_buffer(KIB, COPYABLE))
        check_invariants(allocator, [kept])
        with pytest.raises(AssertionError, match="a leak"):
            check_invariants(allocator, [])
