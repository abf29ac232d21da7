"""A struct in an allocate-info's chain means what its keyword does."""

import ctypes
import mmap
import os
from ctypes import c_uint32, c_uint64, c_void_p

import pytest

import pyvma
from rig.driver_spy import UNKNOWN, chained, link, spied
from rig.scenarios import STORAGE
from rig.structs import (
    ADDRESS,
    ADDRESSED,
    EXPORT,
    EXTERNAL_BUFFER,
    FLAGS,
    HOST,
    MASK,
    PRIORITY,
    ZEROED,
    buffer_info,
    export_info,
    flags_info,
    priority_info,
    struct,
)

fd_info = struct(1000074000, kind=c_uint32, fd=ctypes.c_int)
host_info = struct(1000178000, kind=c_uint32, pointer=c_void_p)
win32_info = struct(1000073000, kind=c_uint32, handle=c_void_p, name=c_void_p)
dedicated_info = struct(1000127001, image=c_uint64, buffer=c_uint64)
capture_info = struct(1000257003, address=c_uint64)


def is_open(fd):
    try:
        return bool(os.fstat(fd))
    except OSError:
        return False


def address_of(memory):
    return ctypes.addressof(ctypes.c_char.from_buffer(memory))


@pytest.mark.parametrize("kind", [1, 2], ids=["descriptor", "win32"])
def test_a_chained_import_keeps_the_exporters_bytes(kind):
    with (
        spied(debug_fill=True) as (allocator, spy),
        allocator.create_buffer(4096, STORAGE, flags=HOST, export=kind) as source,
    ):
        source.write(b"shared")
        if kind == 1:
            chain = fd_info(kind=1, fd=source.allocation.export_fd())
        else:
            chain = win32_info(kind=2, handle=source.allocation.export_win32_handle())
        with allocator.create_buffer(4096, STORAGE, flags=HOST, next=chain) as twin:
            assert twin.read(6) == source.read(6) == b"shared"
            assert spy.chains["vkCreateBuffer"][EXTERNAL_BUFFER].first == kind


def test_chained_host_memory_is_checked_and_gets_a_type_that_can_hold_it():
    host = mmap.mmap(-1, 8192)
    host[:4] = b"host"
    with spied(debug_fill=True) as (allocator, _):
        with pytest.raises(ValueError, match="multiple of 4096"):
            allocator.allocate(4096, next=host_info(kind=0x80, pointer=address_of(host) + 1))
        with allocator.allocate(8192, next=host_info(kind=0x80, pointer=address_of(host))) as ours:
            assert (ours.memory_type, host[:4]) == (1, b"host")


def test_a_chained_descriptor_is_taken_only_by_a_call_that_succeeds():
    with spied() as (allocator, spy), allocator.allocate(4096, export=1) as source:
        chain = fd_info(kind=1, fd=source.export_fd())
        spy.simulator.fail("vkBindBufferMemory")
        with pytest.raises(pyvma.VmaError):
            allocator.create_buffer(4096, STORAGE, next=chain, memory_type_bits=1)
        assert is_open(chain.fd)
        with allocator.create_buffer(4096, STORAGE, next=chain, memory_type_bits=1):
            assert not is_open(chain.fd)


def test_a_dma_buf_gets_a_type_that_the_driver_names():
    with spied(lenient=True) as (allocator, spy):
        spy.fd_types = 0b10
        chain = fd_info(kind=0x200, fd=os.open(os.devnull, os.O_RDONLY))
        with allocator.create_buffer(4096, STORAGE, next=chain) as buffer:
            assert buffer.allocation.memory_type == 1
            assert spy.chains["vkCreateBuffer"][EXTERNAL_BUFFER].first == 0x200


def test_a_pool_imports_its_one_block_once():
    with (
        spied(debug_fill=True) as (allocator, _),
        allocator.allocate(8192, flags=HOST, export=1) as source,
    ):
        source.write(b"shared")
        chain = fd_info(kind=1, fd=source.export_fd())
        with pytest.raises(ValueError, match="block_size"):
            allocator.create_pool(1, next=chain)
        with allocator.create_pool(1, block_size=8192, next=chain) as pool:
            assert not is_open(chain.fd)
            allocator.allocate(8192, pool=pool).free()
            allocator.trim()
            with allocator.create_buffer(8192, STORAGE, pool=pool) as buffer:
                assert buffer.read(6) == b"shared"
                for flags in (0, pyvma.AllocationFlags.DEDICATED_MEMORY):
                    with pytest.raises(pyvma.OutOfDeviceMemoryError):
                        allocator.allocate(8192, pool=pool, flags=flags)


@pytest.mark.parametrize("pooled", [False, True])
def test_a_chained_export_joins_the_keyword_and_is_declared_by_the_buffer(pooled):
    with spied(lenient=True) as (allocator, spy):
        chain = export_info(handleTypes=1)
        options = {"next": chain, "export": 2}
        if pooled:
            options = {"pool": allocator.create_pool(0, **options)}
        with allocator.create_buffer(64, STORAGE, **options):
            assert spy.chains["vkAllocateMemory"][EXPORT].first == 3
            assert spy.chains["vkCreateBuffer"][EXTERNAL_BUFFER].first == 3
        assert chain.handleTypes == 1


@pytest.mark.parametrize("pooled", [False, True])
def test_the_callers_allocate_flags_are_joined_by_ours_in_a_copy(pooled):
    with spied(lenient=True) as (allocator, spy):
        flags = flags_info(flags=MASK, mask=1)
        chain = chained(priority_info(priority=0.0), capture_info(), flags, link(first=7))
        before = bytes(chain), bytes(flags)
        options = {"pool": allocator.create_pool(0, next=chain)} if pooled else {"next": chain}
        allocator.create_buffer(64, ADDRESSED, **options).destroy()
        seen = spy.chains["vkAllocateMemory"]
        assert (seen[FLAGS].first, seen[FLAGS].second) == (MASK | ADDRESS, 1)
        assert (seen[PRIORITY].first, seen[UNKNOWN].first) == (0, 7)
        assert (bytes(chain), bytes(flags)) == before


def test_flags_behind_an_unknown_struct_pass_unless_the_buffer_needs_more():
    with spied(lenient=True) as (allocator, spy):
        chain = chained(link(), flags_info())
        allocator.create_buffer(64, STORAGE, next=chain).destroy()
        assert spy.chains["vkAllocateMemory"][FLAGS].first == 0
        with pytest.raises(ValueError, match=r"DEVICE_ADDRESS.*put it first"):
            allocator.create_buffer(64, ADDRESSED, next=chain)


def test_memory_that_was_asked_for_zeroed_is_not_filled():
    with (
        spied(lenient=True, debug_fill=True) as (allocator, _),
        allocator.allocate(64, flags=HOST, next=flags_info(flags=ZEROED)) as memory,
    ):
        assert memory.read() != b"\xdc" * 64


def test_memory_that_a_chain_dedicates_takes_no_other_resource():
    with spied() as (allocator, _):
        unbound = pyvma.AllocationFlags.DONT_BIND
        with allocator.create_buffer(4096, STORAGE, flags=unbound) as buffer:
            chain = dedicated_info(buffer=buffer.handle)
            with pytest.raises(ValueError, match="names another resource"):
                allocator.create_buffer(4096, STORAGE, next=chain)
            with (
                allocator.allocate(4096, next=chain) as memory,
                pytest.raises(ValueError, match="dedicated to another"),
            ):
                memory.create_aliasing_buffer(64, STORAGE)


@pytest.mark.parametrize(
    ("chain", "options", "cause"),
    [
        (chained(export_info(), export_info()), {}, "twice"),
        (priority_info(priority=2), {}, "priority must be from 0 to 1"),
        (export_info(handleTypes=0x80), {}, "not exported"),
        (fd_info(kind=1, fd=-1), {}, "not a file descriptor"),
        (host_info(kind=0x80), {}, "null"),
        (win32_info(kind=2, handle=1), {"import_win32_handle": 1}, "only one thing"),
        (chained(win32_info(kind=2, handle=1), capture_info(address=1)), {}, "CaptureAddress"),
        (dedicated_info(image=1, buffer=1), {}, "not to both"),
    ],
)
def test_an_invalid_chain_never_reaches_the_driver(chain, options, cause):
    with spied() as (allocator, spy):
        with pytest.raises(ValueError, match=cause):
            allocator.allocate(4096, next=chain, **options)
        if not options:
            with pytest.raises(ValueError, match=cause):
                allocator.create_pool(0, next=chain)
        assert spy.infos == {}


def test_a_batch_cannot_import_through_a_chain():
    with spied() as (allocator, _), pytest.raises(ValueError, match="import"):
        allocator.allocate_pages(2, 4096, next=win32_info(kind=2, handle=1))


@pytest.mark.needs_kernel
def test_the_validation_layer_accepts_chains_that_are_merged(real_device):
    with pyvma.Allocator(real_device) as allocator:
        chain = chained(flags_info(), export_info(handleTypes=1))
        with allocator.create_buffer(buffer_info(size=4096, usage=ADDRESSED), next=chain) as source:
            source.write(b"shared")
            same = {"memory_type_bits": 1 << source.allocation.memory_type}
            chain = fd_info(kind=1, fd=source.allocation.export_fd())
            with allocator.create_buffer(4096, ADDRESSED, next=chain, **same) as twin:
                assert twin.read(6) == b"shared"
