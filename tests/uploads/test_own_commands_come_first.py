"""A read or a write outside a batch comes after the commands that the caller put in one."""

from ctypes import c_void_p

import pytest

from pyvma import AllocationFlags as Flags
from rig.intercepts import with_slow_queue
from rig.scenarios import GIB, KIB, STORAGE, gpu, pattern

SIZE = 4 * KIB
OLD, NEW = pattern(1, SIZE), pattern(2, SIZE)
MEMORIES = {"device-only": 1, "uncached": 7, "non-coherent": 11, "cached": 15}
MAPPABLE = list(MEMORIES)[1:]
pytestmark = pytest.mark.parametrize("driver", ["simulated", "emulated"])


def read_into(buffer):
    target = bytearray(SIZE)
    buffer.read_into(target)
    return target


READS = {
    "read": lambda buffer: buffer.read(),
    "read_into": read_into,
    "to_numpy": lambda buffer: buffer.to_numpy().tobytes(),
    "allocation": lambda buffer: buffer.allocation.read(SIZE),
}


@pytest.fixture
def rig(simulate):
    profile = gpu([GIB], [(0, flags) for flags in MEMORIES.values()])
    with with_slow_queue(simulate(profile).device) as rig:
        yield rig


def holding(allocator, data, memory="cached"):
    bits = 1 << list(MEMORIES).index(memory)
    flags = Flags.HOST_ACCESS_RANDOM if memory in MAPPABLE else 0
    return allocator.create_buffer(usage=STORAGE, data=data, memory_type_bits=bits, flags=flags)


def copying(allocator, queue, source, target):
    """An open batch with a copy that the allocator cannot see."""
    batch = allocator.transfers()
    queue.gpu.record_copy(c_void_p(batch.command_buffer), source, target)
    return batch


@pytest.mark.parametrize("memory", MEMORIES)
@pytest.mark.parametrize("read", READS)
def test_a_read_gives_what_they_wrote(rig, memory, read):
    allocator, queue = rig
    source, target = holding(allocator, NEW), holding(allocator, OLD, memory)
    queue.hold()
    ticket = copying(allocator, queue, source, target).submit()
    assert READS[read](target) == NEW
    assert ticket.done


@pytest.mark.parametrize("memory", MEMORIES)
@pytest.mark.parametrize("through", ["buffer", "allocation"])
def test_a_write_leaves_their_input_alone(rig, memory, through):
    allocator, queue = rig
    source, target = holding(allocator, OLD, memory), holding(allocator, bytes(SIZE))
    queue.hold()
    ticket = copying(allocator, queue, source, target).submit()
    (source if through == "buffer" else source.allocation).write(NEW)
    assert ticket.done
    assert (target.read(), source.read()) == (OLD, NEW)


def test_a_read_waits_for_the_last_of_several_batches(rig):
    allocator, queue = rig
    buffers = [holding(allocator, data) for data in (NEW, OLD, OLD, OLD)]
    copying(allocator, queue, *buffers[:2]).submit()
    queue.hold()
    with allocator.transfers() as batch:
        batch.fill(buffers[3])
        batch.submit()
    ticket = copying(allocator, queue, *buffers[1:3]).submit()
    assert buffers[2].read() == NEW
    assert ticket.done


@pytest.mark.parametrize("memory", MAPPABLE)
def test_data_for_new_memory_does_not_wait(rig, memory):
    allocator, queue = rig
    source, target = holding(allocator, OLD), holding(allocator, OLD)
    queue.hold()
    ticket = copying(allocator, queue, source, target).submit()
    made = holding(allocator, NEW, memory)
    assert (queue.waits, ticket.done) == (0, False)
    assert made.read() == NEW


def test_a_read_waits_for_no_open_batch_and_none_that_cannot_touch_it(rig):
    allocator, queue = rig
    source, target, other = (holding(allocator, data) for data in (NEW, OLD, OLD))
    copying(allocator, queue, source, other).finish()
    queue.hold()
    with allocator.transfers() as batch:
        batch.fill(other)
        ticket = batch.submit()
    with copying(allocator, queue, source, target):
        assert (target.read(), ticket.done) == (OLD, False)
