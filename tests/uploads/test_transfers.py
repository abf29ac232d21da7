"""`read` and `write` on coherent, non-coherent and device-only memory."""

import array

import numpy as np
import pytest

from pyvma import AllocationFlags as Flags
from pyvma import Allocator, Device, StateError
from rig.scenarios import DEVICE, KIB, MIB, NON_COHERENT, STORAGE, UPLOAD, pattern
from rig.structs import borrow

MEMORIES = {
    "coherent": ("discrete", UPLOAD),
    "non-coherent": ("mobile", NON_COHERENT),
    "staged": ("discrete", DEVICE),
    "staged on mobile": ("mobile", DEVICE),
}


@pytest.fixture(params=["simulated", "emulated"])
def driver(request):
    return request.param


@pytest.fixture(params=MEMORIES)
def make_buffer(request, simulate):
    """Makes buffers with no transfer usage, none of them at the start of its block."""
    profile, memory_type = MEMORIES[request.param]
    allocator = simulate(profile)

    def make(size, **options):
        return allocator.create_buffer(size, STORAGE, memory_type_bits=1 << memory_type, **options)

    make(300)
    make.simulator = allocator.device.simulator
    make.allocator = allocator
    return make


@pytest.mark.needs_execution
@pytest.mark.parametrize("flags", [0, Flags.DEDICATED_MEMORY])
@pytest.mark.parametrize("size", [1, 1001, MIB + 3])
def test_the_device_sees_what_is_written_and_the_host_what_the_device_wrote(
    make_buffer, size, flags
):
    buffer, simulator = make_buffer(size, flags=flags), make_buffer.simulator
    where = buffer.allocation.memory, buffer.allocation.offset
    buffer.write(pattern(1, size))
    assert simulator.read_device(*where, size) == pattern(1, size)
    simulator.write_device(*where, pattern(2, size))
    assert buffer.read() == pattern(2, size)
    assert simulator.unflushed() == []


@pytest.mark.parametrize("size", [1, 1000, 1024])
def test_all_of_a_dedicated_buffers_allocation_is_written_and_read(make_buffer, size):
    buffer = make_buffer(size, flags=Flags.DEDICATED_MEMORY)
    data = pattern(1, buffer.allocation.size)
    assert len(buffer.allocation.read()) == len(data)
    buffer.allocation.write(data)
    buffer.allocation.write(b"z", len(data) - 1)
    data = data[:-1] + b"z"
    assert (buffer.allocation.read(), buffer.read()) == (data, data[:size])
    assert buffer.allocation.read(offset=max(len(data) - 2, 0)) == data[-2:]


@pytest.mark.needs_execution
def test_a_partial_write_keeps_what_the_device_wrote_beside_it(make_buffer):
    buffer = make_buffer(200)
    make_buffer.simulator.write_device(
        buffer.allocation.memory, buffer.allocation.offset, b"." * 200
    )
    buffer.write(b"abc", offset=63)
    assert buffer.read() == b"." * 63 + b"abc" + b"." * 134
    assert buffer.read(3, offset=64) == b"bc."


def test_a_bare_allocation_reads_and_writes_too(simulate):
    allocator = simulate()
    first, second = allocator.allocate(1001), allocator.allocate(1001)
    first.write(pattern(1, 1001))
    second.write(pattern(2, 1001))
    assert (first.read(), second.read()) == (pattern(1, 1001), pattern(2, 1001))


@pytest.mark.parametrize(
    "data",
    [
        bytearray(b"abcd"),
        memoryview(b"xabcdx")[1:-1],
        array.array("i", [1, -2, 3]),
        np.arange(6, dtype="f8").reshape(2, 3),
        np.zeros(2, dtype=[("position", "f4", 3), ("id", "u2")]),
        np.float32(1.5),
        np.arange(12, dtype="u2")[::2],
        np.arange(6, dtype="u2").reshape(2, 3).T,
    ],
    ids=["bytearray", "slice", "array", "matrix", "records", "scalar", "strided", "transposed"],
)
def test_any_buffer_is_written_in_its_logical_order(make_buffer, data):
    buffer, expected = make_buffer(64), memoryview(data).tobytes()
    buffer.write(data, 4)
    assert buffer.read(len(expected), 4) == expected


def test_read_into_fills_an_array(make_buffer):
    buffer, target = make_buffer(64), np.zeros((2, 3), "i4")
    buffer.write(np.arange(16, dtype="i4"))
    buffer.read_into(target, offset=8)
    assert target.tolist() == [[2, 3, 4], [5, 6, 7]]


@pytest.mark.parametrize(
    "target", [b"1234", np.broadcast_to(np.uint8(0), 4)], ids=["read-only", "broadcast"]
)
def test_read_into_refuses_a_target_that_it_cannot_fill(make_buffer, target):
    with pytest.raises((TypeError, ValueError), match=r"writable|contiguous"):
        make_buffer(64).read_into(target)


def test_a_range_beyond_the_buffer_is_refused_even_inside_its_padding(make_buffer):
    buffer = make_buffer(100)
    buffer.write(b"x" * 100)
    for attempt in (
        lambda: buffer.write(b"y" * 101),
        lambda: buffer.write(b"y", 100),
        lambda: buffer.write(b"yy", 2**64 - 1),
        lambda: buffer.read(101),
        lambda: buffer.read(offset=101),
        lambda: buffer.read_into(bytearray(2), 99),
    ):
        with pytest.raises(ValueError, match="100"):
            attempt()
    assert buffer.read() == b"x" * 100


def test_empty_transfers_submit_nothing(make_buffer):
    buffer = make_buffer(100)
    buffer.write(b"", 100)
    assert buffer.read(0) == buffer.read(offset=100) == b""
    assert make_buffer.simulator.calls["vkQueueSubmit"] == 0


def test_a_transfer_leaves_no_allocation_or_buffer_behind(make_buffer):
    buffer = make_buffer(64 * KIB)
    buffer.write(buffer.read())
    assert make_buffer.allocator.statistics().allocation_count == 2
    assert make_buffer.simulator.buffers == 2


@pytest.mark.parametrize(("bits", "submissions"), [(0b1111, 0), (0b0001, 2)])
def test_allowing_a_transfer_needs_no_second_code_path(simulate, bits, submissions):
    allocator = simulate()
    flags = Flags.HOST_ACCESS_SEQUENTIAL_WRITE | Flags.HOST_ACCESS_ALLOW_TRANSFER_INSTEAD
    buffer = allocator.create_buffer(4, STORAGE, flags=flags | Flags.MAPPED, memory_type_bits=bits)
    buffer.write(b"data")
    assert buffer.read() == b"data"
    assert allocator.device.simulator.calls["vkQueueSubmit"] == submissions


def test_a_buffer_larger_than_the_room_for_staging_is_still_transferred(simulate):
    buffer = simulate(heap_size_limits={1: 4 * MIB, 0: 6 * MIB}).create_buffer(6 * MIB, STORAGE)
    data = pattern(1, 6 * MIB)
    buffer.write(data)
    assert buffer.read() == data


def test_a_buffer_is_made_from_data_and_read_as_an_array(make_buffer):
    data = np.arange(12, dtype="f4").reshape(3, 4).T
    buffer = make_buffer(None, data=data)
    assert buffer.size == 48
    assert np.array_equal(buffer.to_numpy("f4", (4, -1)), data)
    assert buffer.to_numpy("f4", 2, offset=4).tolist() == [4, 8]
    assert np.asarray(buffer).tobytes() == data.tobytes()
    assert make_buffer(64, data=b"head").read(4) == b"head"
    with pytest.raises(ValueError, match="48 bytes of data do not fit in a buffer of 8"):
        make_buffer(8, data=data)
    with pytest.raises(ValueError, match="only 12 fit"):
        buffer.to_numpy("f4", 13)


@pytest.mark.parametrize(
    ("value", "word"),
    [(0x04030201, b"\1\2\3\4"), (-1, b"\xff" * 4), (b"ab", b"abab"), (np.float32(1), b"\0\0\x80?")],
)
def test_a_fill_repeats_its_value_from_any_offset(make_buffer, value, word):
    source, target = make_buffer(None, data=b"." * 19), make_buffer(None, data=b"_" * 21)
    source.fill(value, 1, 17)
    source.copy_to(target, target_offset=1)
    assert target.read() == b"_." + (word * 5)[:17] + b"._"


@pytest.mark.parametrize("value", [1.0, b"abc", 2**32, "0"])
def test_a_fill_refuses_what_is_not_a_word(simulate, value):
    with pytest.raises((TypeError, ValueError), match="expected an integer"):
        simulate().create_buffer(4, STORAGE).fill(value)


def test_staging_without_a_queue_is_refused_with_the_reason():
    with (
        Device.simulated() as owner,
        borrow(owner) as device,
        Allocator(device) as allocator,
        allocator.create_buffer(4, STORAGE) as buffer,
        allocator.create_buffer(8, STORAGE, flags=Flags.HOST_ACCESS_RANDOM) as visible,
    ):
        for call in (lambda: buffer.write(b"data"), buffer.fill, allocator.transfers):
            with pytest.raises(StateError, match="queue"):
                call()
        visible.fill(b"ab", size=3)
        visible.copy_to(visible, 3, target_offset=3)
        assert visible.read(6) == b"abaaba"


def test_the_host_reads_uncached_memory_that_no_buffer_may_cover(simulate):
    # The cached type makes staging worth trying.
    heaps, types = [{"size": 1 << 30, "flags": 1}], [{"heap": 0, "flags": f} for f in (7, 15)]
    allocator = simulate({"heaps": heaps, "types": types, "requires_dedicated_from": 8192})
    data = bytes(range(256)) * 96
    with allocator.allocate(len(data)) as allocation:
        allocation.write(data)
        assert allocation.read() == data
    assert allocator.device.simulator.uncached_bytes_read == len(data)
