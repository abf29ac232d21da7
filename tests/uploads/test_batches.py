"""Batches of transfers, their tickets, and the staging memory that transfers keep."""

import gc
import json
import mmap
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from ctypes import c_uint32, c_uint64

import numpy as np
import pytest

from pyvma import AllocationFlags as Flags
from pyvma import Allocator, Device, ImageLayout, MemoryUsage, StateError, VulkanError
from pyvma.testing import fail_each_call
from pyvma.testing._commands import Commands, recording
from rig.held_work import holding
from rig.scenarios import (
    BAR,
    DEVICE,
    KIB,
    MIB,
    NON_COHERENT,
    RGBA8,
    STORAGE,
    TEXTURE,
    UPLOAD,
    assert_intact,
    behind_a_hole,
    checkerboard,
    pattern,
    place,
)
from rig.structs import borrow

BOUND = 32 * MIB
MEMORIES = [("discrete", DEVICE), ("discrete", UPLOAD), ("mobile", NON_COHERENT)]
on_both_drivers = pytest.mark.parametrize("driver", ["simulated", "emulated"])


def zeroed(allocator, size=64, **options):
    """Not by `data=`, which may take mappable memory and stage nothing."""
    buffer = allocator.create_buffer(size, STORAGE, **options)
    buffer.write(bytes(size))
    return buffer


def calls_of(allocator, work):
    before = allocator.device.simulator.calls
    work()
    return allocator.device.simulator.calls - before


def fill_through(allocator, commands, buffer, byte):
    numbers = map(c_uint64, (commands, buffer.handle, 0, buffer.size))
    word = c_uint32(byte * 0x01010101)
    Commands(allocator.device).call("vkCmdFillBuffer", *numbers, word, returns=False)


def test_single_writes_reuse_their_buffer_command_pool_and_fence(simulate):
    allocator = simulate()
    buffers = [allocator.create_buffer(4 * KIB, STORAGE) for _ in range(500)]
    buffers[0].write(b"first")
    calls = calls_of(allocator, lambda: [buffer.write(bytes(4 * KIB)) for buffer in buffers])
    assert [name for name in calls if "Create" in name or "Allocate" in name or "Map" in name] == []
    assert calls.total() <= 8 * 500


@on_both_drivers
def test_a_thousand_writes_take_one_submission_and_a_call_each(simulate, driver):
    allocator = simulate()
    contents = {allocator.create_buffer(4 * KIB, STORAGE): pattern(n, 4 * KIB) for n in range(1000)}

    def upload():
        with allocator.transfers() as batch:
            for buffer, data in contents.items():
                batch.write(buffer, data)

    calls = calls_of(allocator, upload)
    assert (calls["vkQueueSubmit"], calls["vkCmdPipelineBarrier"]) == (1, 2)
    assert calls.total() <= 1050
    with allocator.transfers() as batch:
        found = [batch.read(buffer) for buffer in contents]
    assert [one.result() for one in found] == list(contents.values())


def test_kept_staging_is_empty_memory_that_trim_gives_back(simulate):
    allocator = simulate()
    buffer, simulator = zeroed(allocator), allocator.device.simulator
    buffer.read()
    total = allocator.statistics()
    assert (total.allocation_count, len(allocator.allocations()), simulator.buffers) == (1, 1, 1)
    assert (total.block_count, total.block_bytes) == (3, simulator.reserved_bytes)
    assert total.block_bytes <= 16 * MIB
    allocator.create_pool(DEVICE)
    text = allocator.dump()
    pools = json.loads(text)["DefaultPools"].values()
    blocks = [block["TotalBytes"] for pool in pools for block in pool["Blocks"].values()]
    assert (len(blocks), sum(blocks)) == (3, total.block_bytes)
    assert [pool["Name"] for pool in json.loads(text)["CustomPools"]["Type 0"]] == ["0"]
    allocator.trim()
    assert simulator.memory_objects == 1
    assert simulator.calls["vkDestroyCommandPool"] == simulator.calls["vkCreateCommandPool"] == 1


def test_nothing_is_kept_where_no_empty_block_is_wanted(simulate):
    allocator = simulate(keep_empty_blocks=0)
    zeroed(allocator).destroy()
    simulator = allocator.device.simulator
    assert (simulator.memory_objects, simulator.calls["vkDestroyFence"]) == (0, 1)


@pytest.mark.parametrize("is_in_flight", [False, True])
def test_staging_yields_to_an_allocation_that_needs_its_room(simulate, is_in_flight):
    allocator = simulate(heap_size_limits={1: 8 * MIB})
    buffer, batch = allocator.create_buffer(5 * MIB, STORAGE), allocator.transfers()
    batch.write(buffer, bytes(5 * MIB))
    batch.submit() if is_in_flight else batch.finish()
    assert allocator.allocate(8 * MIB, memory_type_bits=1 << UPLOAD).size == 8 * MIB


def test_a_batch_stages_through_the_last_free_space(simulate):
    allocator = simulate(heap_size_limits={0: 4 * MIB, 1: 2 * MIB}, preferred_block_size=16 * MIB)
    buffer, data = allocator.create_buffer(4 * MIB, STORAGE), pattern(1, 4 * MIB)
    allocator.allocate(MIB, memory_type_bits=1 << UPLOAD)
    with allocator.transfers() as batch:
        batch.write(buffer, data)
        assert len(allocator.allocations()) == 2
    assert_intact({buffer: data})


@pytest.mark.parametrize("form", ["single", "batch", "exposed", "tickets"])
def test_staging_is_bounded_whatever_is_written(simulate, form):
    allocator, data = simulate(), pattern(1, 4 * KIB) * (2 * KIB)
    buffer, simulator = allocator.create_buffer(len(data), STORAGE), allocator.device.simulator
    with allocator.transfers() as batch:
        commands = form == "exposed" and batch.command_buffer
        for _ in range(1 if form == "single" else 11):
            if form == "tickets":
                with allocator.transfers() as another:
                    another.write(buffer, data)
                    another.submit()
            else:
                buffer.write(data) if form == "single" else batch.write(buffer, data)
        assert not commands or commands == batch.command_buffer
    staging = simulator.peak_reserved_bytes - buffer.allocation.memory_size
    # A batch whose command buffer was taken cannot be split, so it holds all that it stages.
    limits = {"single": 6 * MIB, "exposed": 11 * len(data) + BOUND}
    assert staging <= limits.get(form, 2 * BOUND)
    assert simulator.reserved_bytes - buffer.allocation.memory_size <= BOUND
    assert_intact({buffer: data})


def test_a_large_write_fills_staging_while_the_device_copies(simulate):
    allocator = simulate()
    buffer, simulator = allocator.create_buffer(8 * MIB, STORAGE), allocator.device.simulator
    simulator.fail("vkWaitForFences", result=-4)
    with pytest.raises(VulkanError):
        buffer.write(bytes(8 * MIB))
    assert simulator.calls["vkQueueSubmit"] == 3  # before the first wait


@pytest.mark.parametrize(
    ("options", "is_staged"),
    [
        ({}, True),
        (
            {
                "flags": Flags.HOST_ACCESS_SEQUENTIAL_WRITE
                | Flags.HOST_ACCESS_ALLOW_TRANSFER_INSTEAD
            },
            True,
        ),
        ({"flags": Flags.HOST_ACCESS_SEQUENTIAL_WRITE}, False),
        ({"memory_usage": MemoryUsage.CPU_TO_GPU}, False),
    ],
)
def test_the_device_reads_uncached_memory_in_bulk_unless_the_host_asked_to(
    simulate, options, is_staged
):
    allocator, size = simulate(), 64 * KIB
    simulator, pool = allocator.device.simulator, allocator.create_pool(BAR, block_size=2 * size)
    contents = checkerboard(lambda: allocator.create_buffer(size, STORAGE, pool=pool, **options), 4)
    assert len(allocator.defragment().moved) == 1
    assert simulator.uncached_bytes_read == (0 if is_staged else size)
    assert_intact(contents)
    assert simulator.uncached_bytes_read == (0 if is_staged else 3 * size)
    assert calls_of(allocator, lambda: next(iter(contents)).read(64))["vkQueueSubmit"] == 0


def test_the_device_moves_many_small_buffers_in_uncached_memory(simulate):
    allocator = simulate()
    pool = allocator.create_pool(BAR, block_size=256 * KIB)
    contents = checkerboard(lambda: allocator.create_buffer(4 * KIB, STORAGE, pool=pool), 512)
    assert len(allocator.defragment().moved) >= 100
    assert allocator.device.simulator.uncached_bytes_read == 0
    assert_intact(contents)


def test_default_buffers_of_a_real_mobile_gpu_are_not_read_by_the_host(simulate, shared_data):
    allocator = simulate(next(shared_data.rglob("mali_g710*.json")))
    assert zeroed(allocator, MIB).read() == bytes(MIB)
    assert allocator.device.simulator.uncached_bytes_read == 0


def test_uncached_memory_is_read_directly_when_there_is_no_room_to_stage(simulate):
    allocator = simulate(heap_size_limits={0: 2 * MIB, 1: 0})
    assert zeroed(allocator, 2 * MIB, memory_type_bits=1 << BAR).read() == bytes(2 * MIB)


@on_both_drivers
@pytest.mark.parametrize(("profile", "memory_type"), MEMORIES)
def test_random_calls_take_effect_in_order(simulate, driver, profile, memory_type):
    allocator, draw = simulate(profile), random.Random(1)
    whole = allocator.allocate(1024, 256, memory_type_bits=1 << memory_type, flags=Flags.CAN_ALIAS)
    views = [(whole.create_aliasing_buffer(512, STORAGE, offset=at), at) for at in (0, 256, 512)]
    own = zeroed(allocator, 512, memory_type_bits=1 << memory_type)
    whole.write(bytes(1024))
    model, reads = bytearray(1536), []

    def choose(size):
        target, base = draw.choice([*views, (own, 1024), (whole, 0)])
        offset = draw.randrange(512 - size)
        return target, offset, slice(base + offset, base + offset + size)

    with allocator.transfers() as batch:
        for _ in range(150):
            size, kind = draw.randrange(90), draw.randrange(4)
            (target, offset, to), (source, start, of) = choose(size), choose(size)
            if kind == 0:
                model[to] = draw.randbytes(size)
                batch.write(target, model[to], offset)
            elif kind == 1:
                word = draw.randbytes(4)
                model[to] = (word * size)[:size]
                batch.fill(target, word, offset, size)
            elif kind == 2:
                reads.append((batch.read(target, size, offset), bytes(model[to])))
            elif abs(to.start - of.start) >= size:
                model[to] = model[of]
                batch.copy(source, target, size, start, offset)
    assert [found.result() for found, _ in reads] == [expected for _, expected in reads]
    assert whole.read() + own.read() == model


def test_barriers_come_only_where_ranges_meet(simulate):
    allocator = simulate()
    buffer, batch = zeroed(allocator), allocator.transfers()
    batch.write(buffer, b"ab")
    batch.write(buffer, b"cd", 2)
    batch.read(buffer, 4, 8)
    batch.read(buffer, 4, 8)
    found = batch.read(buffer, 2, 1)
    calls = calls_of(allocator, batch.finish)
    assert (calls["vkCmdPipelineBarrier"], calls["vkCmdCopyBuffer"]) == (3, 3)
    assert found.result() == b"bc"


def test_a_batch_takes_unflushed_writes_along(simulate):
    allocator = simulate("mobile")
    buffer = zeroed(allocator, flags=Flags.HOST_ACCESS_RANDOM)
    with buffer.map() as view:
        view[:4] = b"view"
    with allocator.transfers() as batch:
        batch.write(buffer, b"E", 2)
        found = batch.read(buffer, 4)
    assert found.result() == buffer.read(4) == b"viEw"


@pytest.mark.parametrize(("profile", "memory_type"), MEMORIES)
def test_an_exception_cancels_everything(simulate, profile, memory_type):
    allocator = simulate(profile)
    buffer = zeroed(allocator, memory_type_bits=1 << memory_type)
    with pytest.raises(KeyError), allocator.transfers() as batch:
        batch.write(buffer, b"never")
        found = batch.read(buffer)
        with pytest.raises(StateError, match="has not run"):
            found.result()
        raise KeyError
    assert buffer.read() == bytes(64)
    with pytest.raises(StateError, match="cancelled"):
        found.result()
    for call in (lambda: batch.write(buffer, b"late"), batch.submit, batch.__enter__):
        with pytest.raises(StateError, match="ended"):
            call()


def test_a_refused_call_leaves_the_batch_as_it_was(simulate):
    allocator = simulate()
    buffer, foreign = zeroed(allocator), zeroed(simulate())
    with allocator.transfers() as batch:
        batch.write(buffer, b"kept")
        for error, text, call in [
            (ValueError, "beyond the 64", lambda: batch.write(buffer, bytes(65))),
            (ValueError, "overlap", lambda: batch.copy(buffer, buffer, 8, 0, 7)),
            (ValueError, "another allocator", lambda: batch.fill(foreign)),
            (TypeError, "mip_level", lambda: batch.write(buffer, b"x", mip_level=1)),
            (TypeError, "not str", lambda: batch.read("buffer")),
        ]:
            with pytest.raises(error, match=text):
                call()
    assert buffer.read(5) == b"kept\0"


@pytest.fixture
def unvalidated(real_driver):
    """The validation layer stalls when two threads wait for fences behind a host's signal."""
    with Device.open(emulate="discrete") as device, Allocator(device) as allocator:
        yield allocator
    assert device.simulator.violations == []


@pytest.mark.needs_execution
def test_a_ticket_waits_for_the_device_and_keeps_what_it_uses(unvalidated):
    allocator = unvalidated
    source, target = zeroed(allocator), zeroed(allocator, flags=Flags.HOST_ACCESS_RANDOM)
    with holding(allocator.device) as gpu:
        gpu.submit()
        with allocator.transfers() as batch:
            batch.write(source, b"later")
            batch.copy(source, target)
            found, ticket = batch.read(target, 5), batch.submit()
        source.destroy()
        assert (ticket.done, found.done, ticket.wait(0.001)) == (False, False, False)
        assert allocator.statistics().allocation_count == 2
        # A second thread's batch is not held up by a wait for the first.
        waiter = threading.Thread(target=ticket.wait)
        waiter.start()
        other = allocator.transfers()
        other.fill(target, 0, 60)
        other.submit()
        gpu.release()
        assert target.read(5) == found.result() == b"later"
        waiter.join()
    assert (ticket.wait(), ticket.done, allocator.statistics().allocation_count) == (True, True, 1)
    target.destroy()


def test_a_failure_on_the_device_comes_from_the_ticket(simulate):
    allocator = simulate()
    batch = allocator.transfers()
    found, ticket = batch.read(zeroed(allocator)), batch.submit()
    allocator.device.simulator.fail("vkWaitForFences", result=-4)
    assert ticket.done
    for call in (ticket.wait, found.result):
        with pytest.raises(VulkanError, match="DEVICE_LOST"):
            call()


@on_both_drivers
def test_what_is_destroyed_in_a_batch_lasts_until_it_is_over(simulate, driver):
    allocator = simulate(debug_fill=True)
    host = allocator.allocate(KIB, 256, flags=Flags.CAN_ALIAS)
    pool = allocator.create_pool(UPLOAD)
    owner, alias = zeroed(allocator, pool=pool), host.create_aliasing_buffer(64, STORAGE)
    image = allocator.create_image((2, 2), RGBA8, TEXTURE, data=bytes(range(16)))
    with allocator.transfers() as batch:
        batch.write(alias, b"alias")
        found = batch.read(owner), batch.read(image)
        for resource in (owner, alias, image):
            resource.destroy()
            with pytest.raises(StateError):
                batch.read(resource)
        with pytest.raises(StateError, match="batch"):
            pool.close()
    assert [one.result() for one in found] == [bytes(64), bytes(range(16))]
    assert host.read(5) == b"alias"
    simulator = allocator.device.simulator
    assert (allocator.statistics().allocation_count, simulator.buffers, simulator.images) == (
        1,
        0,
        0,
    )


def test_imported_memory_outlives_the_batch_that_uses_it(simulate):
    allocator, memory = simulate(), mmap.mmap(-1, 64 * KIB)
    with allocator.transfers() as batch, allocator.import_host_memory(memory) as imported:
        batch.write(imported, b"late")
        imported.free()
        with pytest.raises(BufferError):
            memory.close()
    assert memory[:4] == b"late"
    memory.close()


def test_what_a_batch_names_is_neither_moved_nor_evicted(simulate):
    allocator = simulate()
    flags = Flags.CAN_BECOME_LOST
    buffer = behind_a_hole(allocator, lambda **pool: zeroed(allocator, flags=flags, **pool))
    before, pool = place(buffer.allocation), buffer.allocation.pool
    allocator.frame_index = 9
    with allocator.transfers() as batch:
        batch.write(buffer, b"here")
        assert allocator.defragment().skipped == {buffer.allocation: "pinned"}
        assert pool.make_allocations_lost() == 0
    assert place(buffer.allocation) == before
    with allocator.transfers() as batch:
        batch.fill(buffer, 0, 4)
        batch.submit()  # and nobody looks at the ticket
    with allocator.begin_defragmentation(pool) as run:
        step, batch = next(run), allocator.transfers()
        batch.copy(step.moves[0].source, step.moves[0].destination)
        with pytest.raises(BufferError, match="batch"):
            step.commit()
        batch.submit()
        step.commit()
    assert (buffer.read(4), buffer.allocation.offset) == (b"here", 0)


@on_both_drivers
def test_the_callers_commands_run_in_order_with_the_calls(simulate, driver):
    allocator = simulate()
    buffer = zeroed(allocator, 4)
    with allocator.transfers() as batch:
        batch.write(buffer, b"1111")
        commands, first = batch.command_buffer, batch.read(buffer)
        fill_through(allocator, commands, buffer, ord("2"))
        batch.write(buffer, b"3")
        second = batch.read(buffer)
        fill_through(allocator, commands, buffer, ord("4"))
    assert (first.result(), second.result(), buffer.read()) == (b"1111", b"3222", b"4444")


@on_both_drivers
def test_a_recorded_batch_runs_in_the_callers_command_buffer(simulate, driver):
    allocator = simulate("mobile")
    buffer, image = zeroed(allocator, 16), allocator.create_image((2, 2), RGBA8, TEXTURE)
    submissions = allocator.device.simulator.calls["vkQueueSubmit"]
    with recording(allocator.device) as commands:
        with allocator.transfers(commands.handle) as batch:
            batch.write(image, bytes(range(16)))
            fill_through(allocator, batch.command_buffer, buffer, 7)
            found = batch.read(buffer), batch.read(image)
        with pytest.raises(StateError, match="finish"):
            batch.submit()
        assert allocator.device.simulator.calls["vkQueueSubmit"] == submissions
        buffer.destroy()
        allocator.trim()
        commands.submit()
    assert not found[0].done
    batch.finish()
    assert [one.result() for one in found] == [b"\7" * 16, bytes(range(16))]
    assert allocator.statistics().allocation_count == 1


def test_cancelling_puts_back_the_layout_that_was_recorded(simulate):
    allocator = simulate()
    image = allocator.create_image((2, 2), RGBA8, TEXTURE)
    with recording(allocator.device) as commands:
        batch = allocator.transfers(commands.handle)
        batch.transition(image, ImageLayout.GENERAL)
        assert image.layout == ImageLayout.GENERAL
        batch.cancel()
    assert image.layout is None


def test_a_dropped_batch_is_cancelled_unless_its_commands_may_still_run(simulate):
    allocator = simulate()
    buffer = zeroed(allocator, 4)
    with pytest.warns(ResourceWarning, match="never submitted"):
        allocator.transfers().write(buffer, b"lost")
    assert buffer.read() == bytes(4)
    with recording(allocator.device) as commands:
        with pytest.warns(ResourceWarning, match="never finished"):
            allocator.transfers(commands.handle).write(buffer, b"runs")
        allocator.trim()
        commands.submit()
    assert buffer.read() == b"runs"


@on_both_drivers
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_closing_waits_for_tickets_and_ends_open_batches(simulate, driver):
    allocator = simulate()
    buffer, sent, still_open = zeroed(allocator), allocator.transfers(), allocator.transfers()
    found, ticket = sent.read(buffer), sent.submit()
    still_open.write(buffer, b"never")
    assert still_open.command_buffer
    allocator.close()
    assert (ticket.wait(), found.result()) == (True, bytes(64))
    for call in (lambda: still_open.fill(buffer), still_open.finish, allocator.transfers):
        with pytest.raises(StateError, match="closed"):
            call()
    calls = allocator.device.simulator.calls
    assert calls["vkCreateCommandPool"] == calls["vkDestroyCommandPool"] == 2


@pytest.mark.parametrize("first_look", ["done", "result"])
def test_a_read_in_a_batch_that_closing_ended_is_done_and_says_why(simulate, first_look):
    allocator = simulate()
    batch = allocator.transfers()
    with zeroed(allocator) as buffer:
        found = batch.read(buffer)
    assert not found.done
    allocator.close()
    assert first_look == "result" or found.done
    with pytest.raises(StateError, match="closed before this read's batch"):
        found.result()
    assert found.done


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_finalizers_leave_a_borrowed_device_alone(simulate):
    owner = simulate().device
    device = borrow(owner, with_queue=True)
    allocator = Allocator(device)
    batch = allocator.transfers()
    batch.fill(zeroed(allocator))
    assert batch.command_buffer
    before = owner.simulator.calls
    del batch
    gc.collect()
    assert owner.simulator.calls == before
    allocator.close()
    device.close()


@pytest.mark.parametrize("is_shared", [False, True], ids=["own batches", "one batch"])
def test_threads_transfer_while_another_trims_and_defragments(simulate, is_shared):
    allocator = simulate("mobile")
    atlas, shared = allocator.create_image((4, 3), RGBA8, TEXTURE), allocator.transfers()

    def work(row):
        for turn in range(25):
            data, batch = (
                pattern(100 * row + turn, 16),
                shared if is_shared else allocator.transfers(),
            )
            with allocator.create_buffer(16, STORAGE) as buffer:
                batch.write(buffer, data)
                batch.write(atlas, data, (0, row), extent=(4, 1))
                yield batch.read(buffer), data
            is_shared or batch.submit()

    with ThreadPoolExecutor(3) as threads:
        futures = [threads.submit(list, work(row)) for row in range(3)]
        while not all(future.done() for future in futures):
            allocator.trim()
            allocator.defragment()
    shared.finish()
    rows = [future.result() for future in futures]
    assert all(found.result() == data for row in rows for found, data in row)
    assert atlas.read() == b"".join(row[-1][1] for row in rows)
    assert allocator.statistics().allocation_count == 1


@pytest.mark.parametrize("settings", [{}, {"heap_size_limits": {0: MIB}}], ids=["roomy", "short"])
def test_any_driver_call_of_a_batch_may_fail(settings):
    def work(allocator):
        pixels = np.arange(64, dtype="u1").reshape(4, 4, 4)
        with (
            allocator.create_buffer(usage=STORAGE, data=pixels) as buffer,
            allocator.allocate(64) as bare,
            allocator.create_image((4, 4), RGBA8, TEXTURE, mip_levels=3, data=pixels) as image,
        ):
            with allocator.transfers() as batch:
                batch.copy(buffer, bare)
                batch.generate_mipmaps(image)
                assert batch.command_buffer
                found = batch.read(bare), batch.read(image)
            assert [one.result() for one in found] == [pixels.tobytes()] * 2

    assert fail_each_call(work, **settings) > 90


@pytest.mark.parametrize("arguments", [(), (STORAGE,)])
def test_data_with_no_usage_is_told_how_to_give_one(simulate, arguments):
    with pytest.raises(TypeError, match=r"create_buffer\(usage="):
        simulate().create_buffer(*arguments, data=b"data")
