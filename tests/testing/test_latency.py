"""With work held back, broken programs are caught, and pyvma's own calls are right and silent."""

import ctypes
from functools import partial
from types import SimpleNamespace

import pytest

import pyvma
from pyvma import AllocationFlags as Flags
from pyvma import ImageUsage
from pyvma.testing import checked_allocator
from pyvma.testing._checked import discard
from pyvma.testing._strategies import PRESETS
from rig.frames import Frames
from rig.held_work import holding
from rig.scenarios import KIB, MIB, STORAGE, UPLOAD, checkerboard, place

DATA, SIZE = bytes(range(1, 129)) * 2, 256
RANDOM = Flags.HOST_ACCESS_RANDOM


@pytest.fixture(params=PRESETS)
def late(request):
    with checked_allocator(request.param, frames_in_use=2, debug_fill=True) as allocator:
        allocator.device.simulator.latency = 2
        yield allocator


def on_device(buffer, simulator):
    return simulator.read_device(buffer.allocation.memory, buffer.allocation.offset, SIZE)


def writing(allocator, buffer):
    batch = allocator.transfers()
    batch.write(buffer, DATA)
    return batch.submit()


def halved(allocator, **options):
    """Buffers with their contents, in blocks that are half empty."""
    contents = checkerboard(lambda: allocator.create_buffer(256 * KIB, STORAGE, **options), 32)
    allocator.trim()
    return contents


@pytest.mark.parametrize("waits", [False, True])
@pytest.mark.parametrize("step", ["write", "read", "destroy", "reuse"])
def test_a_program_that_does_not_wait_for_its_copy_is_caught(step, waits):
    allocator = pyvma.Allocator(pyvma.Device.simulated())
    simulator = allocator.device.simulator
    simulator.latency = 2
    source, target = (allocator.create_buffer(SIZE, STORAGE | 3, flags=RANDOM) for _ in range(2))
    source.write(DATA)
    with holding(allocator.device) as gpu:
        gpu.submit(gpu.copying(source, target))
        gpu.finish() if waits else gpu.release()
        if step == "write":
            source.write(bytes(SIZE))
        if step in ("destroy", "reuse"):
            source.destroy()
        if step == "reuse":
            allocator.create_buffer(SIZE, STORAGE | 3, flags=RANDOM).write(bytes(SIZE))
        if step != "read":
            gpu.finish()
        assert (target.read() == DATA) == (waits or step == "destroy")
    found = ["in use by a submission" in each for each in simulator.violations]
    assert found == [True] * (not waits and step in ("destroy", "reuse"))
    discard(allocator)


@pytest.mark.parametrize("waits", [False, True])
@pytest.mark.parametrize("step", ["write", "read"])
@pytest.mark.parametrize("move", ["compact", "resize"])
def test_an_access_that_overtakes_the_copy_of_a_move_gives_wrong_bytes(simulate, move, step, waits):
    """The broken variant goes to the memory itself, as a `write` or `read` with no wait would."""
    frames = Frames(simulate(frames_in_use=2))
    allocator, simulator = frames.allocator, frames.simulator
    contents = halved(allocator, pool=allocator.create_pool(UPLOAD))
    buffer = frames.until_a_move()[0] if move == "compact" else next(iter(contents))
    if move == "resize":
        buffer.resize(8 * buffer.size)
    direct = simulator.write_device, simulator.read_device
    raw = (partial(call, *place(buffer.allocation)) for call in direct)
    write, read = (buffer.write, buffer.read) if waits else raw
    if step == "write":
        write(DATA)
        frames.advance()
        frames.advance()
    assert (read(SIZE) == (DATA if step == "write" else contents[buffer][:SIZE])) == waits


@pytest.mark.parametrize("is_early", [False, True])
@pytest.mark.parametrize("user", ["the copy", "a frame in flight"])
def test_an_old_range_that_is_reused_early_is_caught(user, is_early):
    """The broken variants write over it, or free it without regard to frames."""
    allocator = pyvma.Allocator(pyvma.Device.simulated(), frames_in_use=2)
    frames, simulator = Frames(allocator), allocator.device.simulator
    target = allocator.create_buffer(SIZE, STORAGE | 3, flags=RANDOM)
    contents = halved(allocator)
    before = {it: (SimpleNamespace(handle=it.handle), place(it.allocation)) for it in contents}
    buffer = frames.until_a_move()[0]
    old, old_place = before[buffer]
    if user == "the copy":
        for _ in range(0 if is_early else simulator.latency):
            frames.advance()
        simulator.write_device(*old_place, bytes(SIZE))
        assert (buffer.read() == contents[buffer]) != is_early
    else:
        buffer.read()
        with holding(allocator.device) as gpu:
            gpu.submit(gpu.copying(old, target))
            allocator.collect(everything=is_early)
        assert is_early or target.read() == contents[buffer][:SIZE]
    found = ["in use by a submission" in each for each in simulator.violations]
    assert any(found) == (is_early and user != "the copy") and all(found)
    discard(allocator)


@pytest.mark.parametrize("step", ["write", "read"])
def test_the_address_of_a_mapped_buffer_waits_for_the_copy_of_its_resize(late, step):
    with late.create_buffer(usage=STORAGE, data=DATA, flags=RANDOM | Flags.MAPPED) as buffer:
        buffer.resize(8 * MIB)
        memory = (ctypes.c_char * SIZE).from_address(buffer.allocation.mapped_address)
        if step == "write":
            memory.raw = DATA[::-1]
            buffer.flush()
        found = buffer.read(SIZE)[::-1] if step == "write" else memory.raw
        assert found == DATA


def test_a_resize_in_place_may_be_bound_over_what_held_work_uses(late):
    with late.create_buffer(SIZE, STORAGE) as buffer:
        before, ticket = place(buffer.allocation), writing(late, buffer)
        for size in (2 * SIZE, 3 * SIZE):
            buffer.resize(size)
        assert (place(buffer.allocation), ticket.done) == (before, False)
        assert buffer.read(SIZE) == DATA


def test_a_ticket_is_done_after_the_latency_with_no_wait(late):
    simulator = late.device.simulator
    with late.create_buffer(SIZE, STORAGE) as buffer:
        stalls, ticket = simulator.stalls, writing(late, buffer)
        for _ in range(simulator.latency):
            assert not ticket.done and on_device(buffer, simulator) != DATA
            simulator.end_frame()
        assert ticket.done and on_device(buffer, simulator) == DATA
        assert simulator.stalls == stalls


POLLS = {
    "frame": lambda allocator, buffer, ticket: setattr(allocator, "frame_index", 1),
    "ticket": lambda allocator, buffer, ticket: ticket.done,
    "compact": lambda allocator, buffer, ticket: allocator.compact(),
    "resize": lambda allocator, buffer, ticket: buffer.resize(buffer.size + 1),
}


@pytest.mark.parametrize("result", [-1, -2], ids=["host memory", "device memory"])
@pytest.mark.parametrize("poll", POLLS)
def test_a_poll_that_fails_does_not_turn_into_a_wait(simulate, poll, result):
    frames = Frames(simulate(frames_in_use=2))
    allocator, simulator = frames.allocator, frames.simulator
    contents = halved(allocator)
    buffer, *_ = frames.until_a_move()
    ticket = writing(allocator, allocator.create_buffer(SIZE, STORAGE))
    stalls = simulator.stalls
    simulator.fail("vkWaitForFences", result=result)
    POLLS[poll](allocator, buffer, ticket)
    assert (simulator.injected_failures, simulator.stalls) == (1, stalls)
    assert [it for it, data in contents.items() if it.read(len(data)) != data] == []


@pytest.mark.parametrize("flags", [0, RANDOM], ids=["staged", "direct"])
def test_reads_and_writes_come_after_a_held_batch(late, flags):
    with late.create_buffer(SIZE, STORAGE | 3, flags=flags) as buffer:
        batch = late.transfers()
        batch.fill(buffer, b"fill")
        batch.submit()
        stalls = late.device.simulator.stalls
        assert buffer.read() == b"fill" * 64
        assert late.device.simulator.stalls > stalls
        writing(late, buffer)
        buffer.write(b"last")
        assert buffer.read() == b"last" + DATA[4:]


@pytest.mark.parametrize("ending", ["destroy", "retire", "retire with the ticket"])
def test_the_source_of_a_held_copy_keeps_its_place_and_bytes(late, ending):
    source, target = (late.create_buffer(SIZE, STORAGE | 3) for _ in range(2))
    source.write(DATA)
    batch = late.transfers()
    batch.copy(source, target)
    ticket = batch.submit()
    if ending == "destroy":
        source.destroy()
    else:
        late.retire(source, **({} if ending == "retire" else {"ticket": ticket}))
    late.frame_index += 5
    assert not ticket.done
    with late.create_buffer(SIZE, STORAGE | 3) as other, target:
        other.write(bytes(SIZE))
        assert target.read() == DATA


@pytest.mark.parametrize(
    ("flags", "on_the_device", "gap"),
    [(0, True, 4096), (RANDOM, True, 4096), (RANDOM, False, 4096), (RANDOM, False, SIZE)],
    ids=["staged", "by the device", "by the host", "sliding"],
)
def test_defragmentation_keeps_the_bytes_of_held_batches(late, flags, on_the_device, gap):
    hole, buffer = (late.create_buffer(n, STORAGE | 3, flags=flags) for n in (gap, 4 * SIZE))
    usage = ImageUsage.SAMPLED | ImageUsage.TRANSFER_SRC | ImageUsage.TRANSFER_DST
    image = late.create_image((8, 8), 37, usage)
    hole.destroy()
    batch = late.transfers()
    batch.fill(buffer, b"fill")
    batch.write(image, DATA)
    ticket = batch.submit()
    options = {"algorithm": "full", "prefer_device_copies": on_the_device}
    moved = list(late.defragment(**options).moved)
    ticket.wait()
    moved += late.defragment(**options).moved
    assert buffer.allocation in moved
    with buffer, image:
        assert (buffer.read(), image.read()) == (b"fill" * SIZE, DATA)


def test_closing_waits_for_held_work():
    with checked_allocator("discrete") as allocator:
        simulator = allocator.device.simulator
        simulator.latency = 2
        buffer = allocator.create_buffer(SIZE, STORAGE)
        allocator.retire(buffer, ticket=writing(allocator, buffer))
        assert simulator.stalls == 0
    assert simulator.stalls == 1


def test_an_emulation_has_no_latency(real_driver):
    with pyvma.Device.open(emulate="discrete") as device:
        with pytest.raises(pyvma.StateError, match="use a simulated device"):
            device.simulator.latency = 1
        with pytest.raises(pyvma.StateError, match="use a simulated device"):
            _ = device.simulator.stalls
        assert device.simulator.latency == 0
