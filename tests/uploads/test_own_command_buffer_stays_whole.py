"""A batch whose command buffer was taken is never split, since that would lose all bound state."""

from ctypes import c_void_p

import pytest

from pyvma import OutOfDeviceMemoryError
from rig.held_work import holding
from rig.scenarios import DEVICE, KIB, MIB, RGBA8, STORAGE, TEXTURE, pattern

PIECE = pattern(1, 4 * KIB) * (2 * KIB)
ON_DEVICE = {"memory_type_bits": 1 << DEVICE}


def restarts(allocator):
    calls = allocator.device.simulator.calls
    return [calls[name] for name in ("vkQueueSubmit", "vkEndCommandBuffer", "vkBeginCommandBuffer")]


def target_of(allocator, form, data):
    if form == "buffer":
        return allocator.create_buffer(usage=STORAGE, data=data, **ON_DEVICE)
    extent = (2048, len(data) // (4 * 2048))
    return allocator.create_image(extent, RGBA8, TEXTURE, data=data, **ON_DEVICE)


@pytest.mark.parametrize("form", ["buffer", "image"])
@pytest.mark.parametrize(("pieces", "calls"), [(5, 1), (1, 9)], ids=["one call", "many calls"])
def test_it_writes_any_amount_in_one_submission(simulate, form, pieces, calls):
    allocator, data = simulate(), PIECE * pieces
    target = target_of(allocator, form, bytes(len(data)))
    with allocator.transfers() as batch:
        assert batch.command_buffer
        before = restarts(allocator)
        for _ in range(calls):
            batch.write(target, data)
        assert restarts(allocator) == before
    assert restarts(allocator)[0] == before[0] + 1
    assert target.read() == data


@pytest.mark.parametrize("form", ["buffer", "image"])
def test_it_reads_any_amount_in_one_submission(simulate, form):
    allocator = simulate()
    source = target_of(allocator, form, PIECE)
    with allocator.transfers() as batch:
        assert batch.command_buffer
        before, reads = restarts(allocator), [batch.read(source) for _ in range(5)]
        assert restarts(allocator) == before
    assert all(found.result() == PIECE for found in reads)


def test_what_was_staged_before_it_was_taken_does_not_split_it(simulate):
    allocator = simulate()
    target = target_of(allocator, "buffer", bytes(len(PIECE)))
    with allocator.transfers() as batch:
        for _ in range(3):
            batch.write(target, PIECE)
        assert batch.command_buffer
        for _ in range(2):
            batch.write(target, PIECE)
        batch.cancel()
    assert target.read() == bytes(len(PIECE))


@pytest.mark.parametrize("call", ["write", "read"])
@pytest.mark.parametrize("form", ["buffer", "image"])
def test_with_no_room_to_stage_the_call_raises_and_the_batch_is_as_it_was(simulate, form, call):
    # Video memory has room for the targets alone, and host memory for less than one of them.
    allocator = simulate(heap_size_limits={0: 9 * MIB, 1: 6 * MIB})
    large, simulator = target_of(allocator, form, PIECE), allocator.device.simulator
    first, second = (target_of(allocator, "buffer", bytes(8)) for _ in range(2))
    with holding(allocator.device) as gpu, allocator.transfers() as batch:
        batch.write(first, b"earlier!")
        gpu.record_copy(c_void_p(batch.command_buffer), first, second)
        before, copies = restarts(allocator), simulator.calls["vkCmdCopyBuffer"]
        with pytest.raises(OutOfDeviceMemoryError):
            batch.write(large, bytes(len(PIECE))) if call == "write" else batch.read(large)
        assert (restarts(allocator), simulator.calls["vkCmdCopyBuffer"]) == (before, copies)
        # The staging that the failed call took is to be had again.
        batch.write(first, b"later")
        found = batch.read(second)
    assert (first.read(), found.result()) == (b"laterer!", b"earlier!")
    assert large.read() == PIECE
