"""Sharing memory: file descriptors, host pointers and Win32 handles."""

import mmap
import os
import random
import stat
from contextlib import ExitStack

import pytest

import pyvma
from pyvma import AllocationFlags, Allocator, Device
from pyvma import ExternalMemoryHandleType as HandleType
from rig.scenarios import STORAGE

HOST = AllocationFlags.HOST_ACCESS_RANDOM
DATA = random.Random(1).randbytes(8192)
WINDOWS = {
    "heaps": [{"size": 1 << 30, "flags": 1}],
    "types": [{"heap": 0, "flags": 7}],
    "extensions": ["VK_KHR_external_memory_win32"],
}


@pytest.fixture(params=["real", "simulated"])
def new_allocator(request, simulate):
    """Makes allocators, each on a device of its own."""
    if request.param == "simulated":
        yield simulate
        return
    request.getfixturevalue("real_driver")
    devices = []
    with ExitStack() as cleanup:

        def make():
            devices.append(cleanup.enter_context(Device.open(validation=True)))
            return cleanup.enter_context(Allocator(devices[-1]))

        yield make
    assert [message for device in devices for message in device.validation_messages] == []


def exportable(allocator):
    buffer = allocator.create_buffer(len(DATA), STORAGE, flags=HOST, export=HandleType.OPAQUE_FD)
    buffer.write(DATA)
    return buffer


def like(allocation):
    return {"memory_type_bits": 1 << allocation.memory_type, "flags": HOST}


def open_descriptors():
    return len(os.listdir("/dev/fd"))


@pytest.mark.needs_kernel
def test_a_dedicated_buffer_shows_the_same_bytes_on_another_device(new_allocator):
    with exportable(new_allocator()) as source:
        fd = source.allocation.export_fd()
        options = like(source.allocation)
        with new_allocator().create_buffer(len(DATA), STORAGE, import_fd=fd, **options) as copy:
            os.close(fd)
            assert source.allocation.is_dedicated and copy.allocation.is_dedicated
            assert copy.read() == DATA
            copy.write(b"reply")
            assert source.read() == b"reply" + DATA[5:]


@pytest.mark.needs_kernel
def test_a_pooled_buffer_shows_the_same_bytes_at_its_offset(new_allocator):
    ours, theirs = new_allocator(), new_allocator()
    memory_type = ours.find_memory_type(buffer_usage=STORAGE, flags=HOST)
    with (
        ours.create_pool(memory_type, block_size=1 << 20, export=HandleType.OPAQUE_FD) as pool,
        ours.create_buffer(1000, STORAGE, pool=pool),
        ours.create_buffer(len(DATA), STORAGE, pool=pool) as source,
    ):
        source.write(DATA)
        place = source.allocation
        assert place.offset >= 1000 and not place.is_dedicated
        fd = place.export_fd()
        with theirs.allocate(place.memory_size, import_fd=fd, **like(place)) as block:
            os.close(fd)
            assert block.read(len(DATA), place.offset) == DATA
            alias = block.create_aliasing_buffer(len(DATA), STORAGE, offset=place.offset)
            alias.write(b"reply")
            assert source.read(5) == b"reply"


@pytest.mark.needs_kernel
def test_an_import_outlives_the_exporter(new_allocator):
    with exportable(new_allocator()) as source:
        fd, options = source.allocation.export_fd(), like(source.allocation)
    with new_allocator().create_buffer(len(DATA), STORAGE, import_fd=fd, **options) as copy:
        os.close(fd)
        assert copy.read() == DATA


@pytest.mark.needs_kernel
def test_descriptors_stay_the_callers_and_none_leaks(new_allocator):
    ours, theirs = new_allocator(), new_allocator()
    before = open_descriptors()
    with exportable(ours) as source:
        fd, second = source.allocation.export_fd(), source.allocation.export_fd()
        options = like(source.allocation)
        assert fd != second
        for _ in range(2):
            with theirs.create_buffer(len(DATA), STORAGE, import_fd=fd, **options) as copy:
                assert copy.read() == DATA
    assert os.path.sameopenfile(fd, second)
    os.close(fd)
    os.close(second)
    assert open_descriptors() == before


def test_a_failed_import_leaves_the_descriptor_open_and_leaks_none(simulate):
    source, theirs = exportable(simulate()).allocation, simulate()
    fd = source.export_fd()
    before = open_descriptors()
    theirs.device.simulator.fail("vkAllocateMemory")
    with pytest.raises(pyvma.OutOfDeviceMemoryError):
        theirs.allocate(source.memory_size, import_fd=fd, **like(source))
    assert open_descriptors() == before and stat.S_ISREG(os.fstat(fd).st_mode)
    os.close(fd)


def test_a_bad_descriptor_is_an_error(simulate):
    allocator = simulate()
    reader, writer = os.pipe()
    with pytest.raises(pyvma.VulkanError, match="INVALID_EXTERNAL_HANDLE"):
        allocator.allocate(4096, import_fd=reader)
    os.close(reader)
    os.close(writer)
    for fd in (reader, -1):
        with pytest.raises(ValueError, match="descriptor"):
            allocator.allocate(4096, import_fd=fd)
    assert allocator.statistics().block_count == 0


def test_only_memory_made_for_export_can_be_exported(simulate):
    with pytest.raises(pyvma.StateError, match="set `export`"):
        simulate().allocate(64).export_fd()


def test_a_missing_extension_is_named(simulate):
    allocator = simulate("mobile")
    with pytest.raises(pyvma.StateError, match="VK_KHR_external_memory_fd"):
        allocator.allocate(64, export=HandleType.OPAQUE_FD)
    with pytest.raises(pyvma.StateError, match="VK_KHR_external_memory_win32"):
        allocator.create_pool(0, export=HandleType.OPAQUE_WIN32)
    with pytest.raises(pyvma.StateError, match="VK_EXT_external_memory_host"):
        allocator.import_host_memory(mmap.mmap(-1, 4096))


def test_defragmentation_leaves_shared_memory_where_the_importer_expects_it(simulate):
    allocator = simulate()
    pool = allocator.create_pool(1, block_size=1 << 20, export=HandleType.OPAQUE_FD)
    hole, buffer = (allocator.create_buffer(4096, STORAGE, pool=pool) for _ in range(2))
    os.close(buffer.allocation.export_fd())
    hole.destroy()
    result = allocator.defragment(algorithm="full")
    assert (result.moved, result.skipped) == ([], {buffer.allocation: "external"})


@pytest.mark.needs_kernel
def test_imported_host_memory_is_shared_and_held_until_freed(new_allocator):
    host = mmap.mmap(-1, len(DATA))
    with new_allocator().import_host_memory(host, flags=HOST) as allocation:
        host[:] = DATA
        assert allocation.read() == DATA
        allocation.create_aliasing_buffer(4096, STORAGE, offset=4096).write(b"reply")
        assert host[4096:4101] == b"reply"
        with pytest.raises(BufferError):
            host.close()
    host.close()


@pytest.mark.parametrize("part", [slice(1, 4097), slice(0, 100), slice(0, 0), slice(None, None, 2)])
def test_host_memory_that_is_misaligned_or_strided_is_refused_and_let_go(simulate, part):
    with mmap.mmap(-1, 8192) as host, memoryview(host)[part] as view, pytest.raises(ValueError):
        simulate().import_host_memory(view)


def test_read_only_host_memory_is_refused(simulate):
    with pytest.raises((TypeError, ValueError), match=r"writable|read-only"):
        simulate().import_host_memory(mmap.mmap(-1, 4096, access=mmap.ACCESS_READ))


def test_a_win32_handle_shares_bytes_on_the_simulator(simulate):
    allocator = simulate(WINDOWS)
    source = allocator.create_buffer(len(DATA), STORAGE, export=HandleType.OPAQUE_WIN32)
    source.write(DATA)
    handle = source.allocation.export_win32_handle()
    assert allocator.create_buffer(len(DATA), STORAGE, import_win32_handle=handle).read() == DATA
    with pytest.raises(pyvma.VulkanError, match="INVALID_EXTERNAL_HANDLE"):
        allocator.allocate(len(DATA), import_win32_handle=handle + 1)
