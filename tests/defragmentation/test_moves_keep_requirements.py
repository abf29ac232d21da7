"""What was bound to an allocation before a move can be bound to it afterwards."""

import contextlib
from ctypes import byref, c_uint64

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import BufferUsage, ResourceKind
from pyvma.testing._commands import Commands
from rig.scenarios import GIB, KIB, MIB, copy_all, gpu, pattern
from rig.structs import buffer_info

VIDEO, HOST = 0, 1
SIZE = 8 * KIB
BARE = {"kind": ResourceKind.BUFFER}


def card(**keys):
    return gpu([64 * MIB, GIB], [(0, 7), (1, 6)], **keys)


@contextlib.contextmanager
def video_memory_full(allocator):
    with allocator.allocate(64 * MIB, memory_type_bits=1 << VIDEO, flags=Flags.DEDICATED_MEMORY):
        yield


def take_the_first_bytes(allocator, memory_type=VIDEO):
    """The next free offset then suits no resource."""
    return allocator.allocate(100, memory_type_bits=1 << memory_type, **BARE)


def bind_own_buffer(allocator, allocation, offset=0):
    device, handle = allocator.device, c_uint64()
    call, info = Commands(device).call, buffer_info(size=KIB, usage=BufferUsage.UNIFORM_BUFFER)
    call("vkCreateBuffer", device.handle, byref(info), None, byref(handle))
    try:
        allocation.bind_buffer(handle.value, offset)
    finally:
        call("vkDestroyBuffer", device.handle, handle, None, returns=False)


@pytest.mark.parametrize("offset", [0, 4 * KIB])
@pytest.mark.parametrize("alignment", [16, 256, 4 * KIB])
def test_migration_keeps_the_alignment_of_the_callers_buffer(simulate, alignment, offset):
    allocator = simulate(card(buffer_alignment=alignment))
    with video_memory_full(allocator):
        bare = allocator.allocate(SIZE, 4, **BARE)
    bind_own_buffer(allocator, bare, offset)
    bare.write(pattern(1, SIZE))
    take_the_first_bytes(allocator)
    assert allocator.defragment([bare], migrate=True).moved == [bare]
    assert (bare.memory_type, bare.alignment, bare.offset % alignment) == (VIDEO, alignment, 0)
    assert bare.read() == pattern(1, SIZE)
    bind_own_buffer(allocator, bare, offset)


def test_migration_finds_a_place_that_suits_an_alias(simulate):
    allocator = simulate(card())
    with video_memory_full(allocator):
        bare = allocator.allocate(SIZE, 4, **BARE)
    bare.create_aliasing_buffer(KIB, BufferUsage.UNIFORM_BUFFER)
    take_the_first_bytes(allocator)
    assert allocator.defragment([bare], migrate=True).moved == [bare]
    assert (bare.memory_type, bare.alignment, bare.offset % 256) == (VIDEO, 256, 0)


def test_migration_keeps_a_buffer_aligned_where_its_allocation_is_not(simulate):
    allocator = simulate(card())
    with video_memory_full(allocator):
        take_the_first_bytes(allocator, HOST)
        bare = allocator.allocate(SIZE, 4, **BARE)
    assert bare.offset == 100
    bind_own_buffer(allocator, bare, 156)
    allocator.defragment([bare], migrate=True)
    bind_own_buffer(allocator, bare, 156)


def test_migration_keeps_to_the_memory_types_of_the_callers_buffer(simulate):
    allocator = simulate(card(buffer_memory_type_bits=1 << HOST))
    with video_memory_full(allocator):
        bare = allocator.allocate(SIZE, 256, **BARE)
    bind_own_buffer(allocator, bare)
    allocator.defragment([bare], migrate=True)
    assert bare.memory_type == HOST


@pytest.mark.parametrize("in_passes", [False, True])
def test_the_alignment_lasts_through_later_moves(simulate, in_passes):
    allocator = simulate(card())
    with video_memory_full(allocator):
        bare = allocator.allocate(SIZE, 4, **BARE)
    bind_own_buffer(allocator, bare)
    take_the_first_bytes(allocator)
    with allocator.allocate(2 * SIZE - 100, **BARE):
        allocator.defragment([bare], migrate=True)
        assert (bare.memory_type, bare.offset) == (VIDEO, 2 * SIZE)
    if in_passes:
        copy_all(allocator.begin_defragmentation(algorithm="full"))
    else:
        allocator.defragment([bare], algorithm="full")
    assert (bare.offset, bare.alignment) == (256, 256)
