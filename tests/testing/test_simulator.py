"""What the simulator shows to Python of the host's and the device's use of memory."""

import pytest

from pyvma import AllocationFlags as Flags
from pyvma.testing import checked_allocator
from rig.scenarios import STORAGE

CACHED, UNCACHED = Flags.HOST_ACCESS_RANDOM, Flags.HOST_ACCESS_SEQUENTIAL_WRITE


def test_a_write_with_no_barrier_is_seen_by_the_device_alone(simulate):
    allocator = simulate("mobile")
    simulator, allocation = allocator.device.simulator, allocator.allocate(4, flags=UNCACHED)
    where = allocation.memory, allocation.offset
    with allocation.map() as view:
        simulator.write_device(*where, b"card", barrier=False)
        assert view != b"card" and simulator.read_device(*where, 4) == b"card"
        simulator.write_device(*where, b"more")
        assert view == b"more"


@pytest.mark.parametrize(("value", "stays_open"), [(bytes(64), True), (b"host" * 16, False)])
def test_a_view_can_restore_what_the_device_overwrote(simulate, value, stays_open):
    allocator = simulate("mobile")
    simulator, allocation = allocator.device.simulator, allocator.allocate(64, flags=CACHED)
    where = allocation.memory, allocation.offset
    allocation.write(value)
    with allocation.map() as view:
        simulator.write_device(*where, b"card" * 16)
        if stays_open:
            view[:] = value
            allocation.flush()
    if not stays_open:
        with allocation.map() as view:
            view[:] = value
            allocation.flush()
    assert simulator.read_device(*where, 64) == value


def test_bytes_reserved_mapped_and_read_uncached_are_counted(simulate):
    allocator = simulate("mobile")
    simulator = allocator.device.simulator
    with allocator.allocate(4096, flags=UNCACHED | Flags.DEDICATED_MEMORY | Flags.MAPPED) as memory:
        memory.read()
        assert (simulator.reserved_bytes, simulator.mapped_bytes) == (4096, 4096)
    allocator.trim()
    assert (simulator.reserved_bytes, simulator.mapped_bytes) == (0, 0)
    assert (simulator.peak_reserved_bytes, simulator.peak_mapped_bytes) == (4096, 4096)
    allocator.allocate(4096, flags=CACHED).read()
    assert simulator.uncached_bytes_read == 4096
    assert simulator.warnings == []


def test_a_missing_flush_is_reported_with_the_name_of_a_buffer_that_is_gone():
    with (
        pytest.raises(
            AssertionError, match=r'missing flush.* in allocation "bones" \(\d+ bytes\);'
        ),
        checked_allocator() as allocator,
        allocator.create_buffer(64, STORAGE, flags=CACHED, name="camera") as camera,
        allocator.create_buffer(64, STORAGE, flags=CACHED, name="bones") as bones,
        bones.map() as forgotten,
        camera.map() as flushed,
    ):
        forgotten[:4] = flushed[:4] = b"pose"
        camera.flush()
