"""Several resources in one allocation, and binding by hand."""

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import ResourceKind, StateError
from rig.scenarios import KIB, RGBA8, STORAGE, TEXTURE, gpu, pages, pattern


@pytest.mark.parametrize("memory_type", [0, 1])
def test_aliases_see_the_same_bytes_at_their_offsets(simulate, memory_type):
    allocator = simulate()
    allocator.allocate(100, memory_type_bits=1 << memory_type)
    allocation = allocator.allocate(KIB, 256, memory_type_bits=1 << memory_type)
    whole = allocation.create_aliasing_buffer(KIB, STORAGE)
    tail = allocation.create_aliasing_buffer(512, STORAGE, offset=512)
    whole.write(pattern(1, KIB))
    assert tail.read() == pattern(1, KIB)[512:]
    tail.write(b"new", 10)
    assert allocation.read(3, 522) == b"new"
    assert whole.allocation is tail.allocation is allocation


def test_an_alias_leaves_the_memory_but_the_memory_takes_its_aliases(simulate):
    allocator = simulate()
    simulator = allocator.device.simulator
    allocation = allocator.allocate(4 * KIB, 256)
    allocation.create_aliasing_buffer(KIB, STORAGE).destroy()
    assert (allocation.is_freed, simulator.buffers) == (False, 0)
    buffer = allocation.create_aliasing_buffer(KIB, STORAGE)
    allocation.create_aliasing_image((16, 16), RGBA8, TEXTURE)
    allocation.free()
    assert (simulator.buffers, simulator.images) == (0, 0)
    with pytest.raises(StateError):
        buffer.read()


@pytest.mark.parametrize(
    ("size", "offset", "cause"), [(2 * KIB, 0, "1024"), (512, 768, "1024"), (256, 100, "align")]
)
def test_an_alias_that_does_not_fit_is_refused_and_leaves_no_buffer(simulate, size, offset, cause):
    allocator = simulate()
    with pytest.raises(ValueError, match=cause):
        allocator.allocate(KIB, 256).create_aliasing_buffer(size, STORAGE, offset=offset)
    assert allocator.device.simulator.buffers == 0


def test_an_alias_that_excludes_the_memory_type_is_refused(simulate):
    allocator = simulate(gpu(types=[(0, 1), (0, 7)], image_memory_type_bits=0b01))
    allocation = allocator.allocate(4 * KIB, 256, memory_type_bits=0b10)
    with pytest.raises(ValueError, match="memory types 0b1"):
        allocation.create_aliasing_image((16, 16), RGBA8, TEXTURE)
    assert allocator.device.simulator.images == 0


@pytest.mark.parametrize("flags", [0, Flags.CAN_ALIAS])
def test_an_aliasing_image_never_shares_a_page_with_another_allocations_buffer(simulate, flags):
    allocator = simulate()
    first, second = (allocator.create_buffer(256, STORAGE, flags=flags) for _ in range(2))
    if pages(first.allocation, 1024) & pages(second.allocation, 1024):
        with pytest.raises(ValueError, match=r"(?i)kind|granularity"):
            first.allocation.create_aliasing_image((8, 8), RGBA8, TEXTURE)
    else:
        image = first.allocation.create_aliasing_image((8, 8), RGBA8, TEXTURE)
        assert image.allocation is first.allocation


def test_dedicated_memory_takes_aliases_only_with_can_alias(simulate):
    allocator = simulate()
    tied = allocator.create_buffer(KIB, STORAGE, flags=Flags.DEDICATED_MEMORY)
    with pytest.raises((ValueError, StateError), match="CAN_ALIAS"):
        tied.allocation.create_aliasing_buffer(KIB, STORAGE)
    loose = allocator.create_buffer(KIB, STORAGE, flags=Flags.DEDICATED_MEMORY | Flags.CAN_ALIAS)
    loose.write(b"both")
    assert loose.allocation.create_aliasing_buffer(KIB, STORAGE).read(4) == b"both"


def test_dont_bind_leaves_the_binding_to_the_caller(simulate):
    allocator = simulate()
    buffer = allocator.create_buffer(KIB, STORAGE, flags=Flags.DONT_BIND)
    image = allocator.create_image((16, 16), RGBA8, TEXTURE, flags=Flags.DONT_BIND)

    def binds():
        return sum(n for call, n in allocator.device.simulator.calls.items() if "Bind" in call)

    assert binds() == 0
    buffer.allocation.bind_buffer(buffer.handle)
    image.allocation.bind_image(image.handle)
    assert binds() == 2


def behind_a_hole_at_an_odd_offset(allocator, size, offset=64 * KIB, **options):
    """An allocation that asks for no alignment, and that would move to offset 4."""
    options["pool"] = allocator.create_pool(1, block_size=256 * KIB)
    allocator.allocate(4, kind=ResourceKind.BUFFER, pool=options["pool"])
    with allocator.allocate(offset - 4, kind=ResourceKind.BUFFER, pool=options["pool"]):
        return allocator.allocate(size, kind=ResourceKind.BUFFER, **options)


def test_an_allocation_keeps_the_alignment_of_its_aliases_when_it_moves(simulate):
    allocator = simulate()
    allocation = behind_a_hole_at_an_odd_offset(allocator, 4 * KIB)
    alias = allocation.create_aliasing_buffer(KIB, STORAGE)
    alias.write(b"kept")
    assert allocator.defragment([allocation], algorithm="full").moved == [allocation]
    assert (allocation.offset, alias.read(4)) == (256, b"kept")


def test_an_image_alias_keeps_its_pages_to_itself_when_it_moves(simulate):
    allocator = simulate()
    allocation = behind_a_hole_at_an_odd_offset(allocator, 4 * KIB)
    allocation.create_aliasing_image((32, 32), RGBA8, TEXTURE)
    with allocator.begin_defragmentation(allocation.pool, algorithm="full") as run:
        for defrag_pass in run:
            with defrag_pass:
                pass
    assert allocation.offset == KIB


def test_an_alias_that_is_aligned_by_chance_keeps_its_allocation_in_place(simulate):
    allocator = simulate()
    allocation = behind_a_hole_at_an_odd_offset(allocator, 4 * KIB, offset=64 * KIB - 16)
    allocation.create_aliasing_buffer(KIB, STORAGE, offset=16)
    assert allocator.defragment([allocation]).skipped == {allocation: "not copyable"}


def test_an_alias_made_in_mid_move_is_not_rebound_out_of_line(simulate):
    allocator = simulate()
    allocation = behind_a_hole_at_an_odd_offset(allocator, 4 * KIB)
    with allocator.begin_defragmentation(allocation.pool, algorithm="full") as run:
        defrag_pass = next(iter(run))
        allocation.create_aliasing_buffer(KIB, STORAGE)
        with pytest.raises(StateError, match="misaligned"), defrag_pass:
            pass
    assert allocation.offset == 64 * KIB
