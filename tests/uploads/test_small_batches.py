"""Many batches in flight: the staging that they share, and the temporaries that they retire."""

import ctypes

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import CorruptionError, MemoryProperty, StateError
from pyvma.testing._commands import recording
from rig.intercepts import with_slow_queue
from rig.scenarios import KIB, MIB, RGBA8, STORAGE, TEXTURE, gpu, pattern

CHUNK = 2 * MIB


NON_COHERENT = gpu([256 * MIB] * 2, [(0, 1), (1, 6), (1, 10)])


@pytest.fixture(params=["discrete", NON_COHERENT], ids=["coherent", "non-coherent"])
def slow(simulate, request):
    with with_slow_queue(simulate(request.param).device) as (allocator, queue):
        yield allocator, queue


def submit(allocator, method, *arguments):
    batch = allocator.transfers()
    return getattr(batch, method)(*arguments), batch.submit()


@pytest.mark.parametrize("company", ["none", "open", "cancelled"])
def test_tiny_batches_share_staging_and_none_waits(slow, company):
    allocator, queue = slow
    buffer, reads = allocator.create_buffer(4, STORAGE), []
    spare = allocator.create_buffer(4, STORAGE)
    queue.hold()
    for number in range(100):
        other = allocator.transfers()
        if company != "none":
            other.write(spare, b"else")
        if company != "open":
            other.cancel()
        batch = allocator.transfers()
        batch.write(buffer, pattern(number, 4))
        reads.append(batch.read(buffer))
        batch.submit()
        if company == "open":
            other.submit()
    assert (queue.waits, reads[0].done) == (0, False)
    assert allocator.statistics().staging_bytes == (3 if company == "open" else 2) * CHUNK
    assert [read.result() for read in reads] == [pattern(number, 4) for number in range(100)]
    allocator.trim()
    assert allocator.statistics().staging_bytes == 0


def test_only_the_bytes_in_flight_throttle(slow):
    allocator, queue = slow
    buffer, data = allocator.create_buffer(MIB, STORAGE), bytes(MIB // 2)
    queue.hold()
    for _ in range(65):
        submit(allocator, "write", buffer, data)
    assert queue.waits == 0
    allocator.transfers().cancel()
    assert queue.waits == 1


def test_what_a_batch_retires_goes_when_it_has_run(slow):
    allocator, queue = slow
    buffer, memory = allocator.create_buffer(KIB, STORAGE), allocator.allocate(KIB)
    image = allocator.create_image((8, 8), RGBA8, TEXTURE)
    size = allocator.statistics().live_bytes
    queue.hold()
    _, ticket = submit(allocator, "retire", buffer, image, memory, buffer)
    assert memory.is_freed and allocator.allocations() == []
    assert allocator.collect(everything=True) == 0
    assert allocator.statistics().retired_bytes == size
    ticket.wait()
    assert allocator.statistics().allocation_count == 0


@pytest.mark.parametrize("is_busy", [False, True])
def test_cancelling_frees_it_once_the_earlier_batches_have_run(slow, is_busy):
    allocator, queue = slow
    buffer, other = (allocator.create_buffer(KIB, STORAGE) for _ in range(2))
    if is_busy:
        queue.hold()
        submit(allocator, "fill", other)
    batch = allocator.transfers()
    batch.retire(buffer)
    batch.cancel()
    assert (queue.waits, allocator.statistics().allocation_count) == (0, 1 + is_busy)
    allocator.trim()
    assert allocator.statistics().allocation_count == 1


def test_it_outlasts_the_early_submissions_of_a_large_batch(simulate):
    allocator = simulate()
    temporary, large = (allocator.create_buffer(size, STORAGE) for size in (KIB, 70 * MIB))
    with allocator.transfers() as batch:
        batch.retire(temporary)
        batch.write(large, bytes(70 * MIB))
        assert allocator.statistics().retired_bytes == KIB
    assert allocator.statistics().retired_bytes == 0


def test_a_recorded_batch_keeps_it_until_it_is_finished(simulate):
    allocator = simulate()
    with recording(allocator.device) as commands:
        batch = allocator.transfers(commands.handle)
        batch.retire(allocator.allocate(KIB))
        commands.submit()
    assert allocator.statistics().retired_bytes == KIB
    batch.finish()
    assert allocator.statistics().allocation_count == 0


def test_one_refusal_retires_nothing(simulate):
    allocator = simulate()
    good, viewed = (allocator.allocate(KIB, flags=Flags.HOST_ACCESS_RANDOM) for _ in range(2))
    with allocator.transfers() as batch, viewed.map():
        for bad, error in [
            (viewed, BufferError),
            (7, TypeError),
            (simulate().allocate(1), ValueError),
        ]:
            with pytest.raises(error):
                batch.retire(good, bad)
    with pytest.raises(StateError, match="has ended"):
        batch.retire(good)
    assert not good.is_freed


def test_an_overrun_in_it_is_reported_by_the_next_collection(simulate):
    allocator = simulate("integrated", debug_margin=16)
    memory = allocator.allocate(64, flags=Flags.HOST_ACCESS_RANDOM | Flags.MAPPED)
    ctypes.memset(memory.mapped_address, 0, 65)
    with allocator.transfers() as batch:
        batch.retire(memory)
    with pytest.raises(CorruptionError):
        allocator.collect()


@pytest.mark.parametrize("required", [0, MemoryProperty.DEVICE_LOCAL])
def test_a_request_spills_past_retired_memory_unless_it_may_not(simulate, required):
    owner = simulate(gpu([64 * MIB, 512 * MIB], [(0, 1), (1, 14)])).device
    with with_slow_queue(owner) as (allocator, queue):
        old = allocator.create_buffer(40 * MIB, STORAGE)
        queue.hold()
        submit(allocator, "retire", old)
        new = allocator.create_buffer(40 * MIB, STORAGE, required=required)
        assert (new.allocation.memory_type, queue.waits) == ((0, 1) if required else (1, 0))
        allocator.trim()


@pytest.mark.parametrize("how", ["collect", "everything", "allocate"])
def test_what_a_finished_batch_has_retired_is_freed_with_no_wait_for_its_ticket(simulate, how):
    allocator = simulate(heap_size_limits={0: 64 << 20})
    simulator, batch = allocator.device.simulator, allocator.transfers()
    simulator.latency = 1
    batch.retire(allocator.allocate(40 << 20))
    batch.submit()
    simulator.end_frame()
    if how == "allocate":
        assert allocator.allocate(40 << 20).memory_type == 0
    else:
        allocator.collect(everything=how == "everything")
    assert allocator.statistics().retired_bytes == 0


def test_waiting_for_a_ticket_delivers_the_earlier_reads_in_order(simulate):
    allocator, shared, own = simulate(), bytearray(1), [bytearray(1) for _ in range(3)]
    buffer, tickets = allocator.create_buffer(4, STORAGE), []
    allocator.device.simulator.latency = 5
    for number, target in enumerate(own, 1):
        batch = allocator.transfers()
        batch.write(buffer, bytes([number]))
        batch.read_into(buffer, target)
        batch.read_into(buffer, shared)
        tickets.append(batch.submit())
    for ticket in reversed(tickets):
        ticket.wait()
        assert (b"".join(own), shared) == (b"\1\2\3", b"\3")
