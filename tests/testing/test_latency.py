"""With work held back, broken programs are caught, and pyvma's own calls are right and silent."""

import pytest

import pyvma
from pyvma import AllocationFlags as Flags
from pyvma import ImageUsage
from pyvma.testing import checked_allocator
from pyvma.testing._checked import discard
from pyvma.testing._strategies import PRESETS
from rig.held_work import holding
from rig.scenarios import STORAGE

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


def test_a_ticket_is_done_after_the_latency_with_no_wait(late):
    simulator = late.device.simulator
    with late.create_buffer(SIZE, STORAGE) as buffer:
        stalls, ticket = simulator.stalls, writing(late, buffer)
        for _ in range(simulator.latency):
            assert not ticket.done and on_device(buffer, simulator) != DATA
            simulator.end_frame()
        assert ticket.done and on_device(buffer, simulator) == DATA
        assert simulator.stalls == stalls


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
