"""What programs written for VMA do, and what real drivers report, is accepted."""

import gc
import weakref

import pytest

import pyvma
from pyvma import AllocationFlags, ImageUsage
from rig.scenarios import MIB, RGBA8, STORAGE
from rig.structs import (
    PROFILE,
)


@pytest.mark.parametrize("algorithm", ["tlsf", "linear", "buddy"])
def test_an_alignment_of_0_counts_as_1(simulate, algorithm):
    allocator = simulate()
    pool = allocator.create_pool(0, algorithm=algorithm, block_size=MIB, min_alignment=0)
    for options in ({}, {"min_alignment": 0}, {"pool": pool}, {"pool": pool, "min_alignment": 0}):
        made = [allocator.allocate(3, 0, **options), *allocator.allocate_pages(2, 3, 0, **options)]
        assert {each.alignment for each in made} == {allocator.allocate(3, 1, **options).alignment}
    assert allocator.create_buffer(3, STORAGE, min_alignment=0).allocation.alignment > 1
    allocator.validate()
    blocks = [pyvma.VirtualBlock(1024, algorithm=algorithm) for _ in range(2)]
    for _ in range(3):
        assert blocks[0].allocate(3, 0).offset == blocks[1].allocate(3, 1).offset


@pytest.mark.parametrize("rest", [-1, None, 2**64 - 1, 0, MIB])
def test_heap_size_limits_may_fill_all_16_entries(simulate, rest):
    allocator = simulate(PROFILE, heap_size_limits=[4 * MIB, *[rest] * 15])
    allocator.allocate(3 * MIB)
    with pytest.raises(pyvma.OutOfDeviceMemoryError):
        allocator.allocate(3 * MIB)


def test_a_pool_overrides_the_option_memory_type_bits_but_not_a_resources_needs(simulate):
    allocator = simulate(PROFILE | {"buffer_memory_type_bits": 0b10})
    pool = allocator.create_pool(0)
    assert allocator.find_memory_type(pool=pool, memory_type_bits=0b10) == 0
    for _ in range(2):  # into a new block, and then by the shortcut
        assert allocator.allocate(64, pool=pool, memory_type_bits=0b10).memory_type == 0
    with pytest.raises(pyvma.NoMemoryTypeError):
        allocator.create_buffer(64, STORAGE, pool=pool, memory_type_bits=0b01)


def test_two_images_may_be_bound_to_one_bare_allocation(simulate):
    allocator = simulate()
    shared = allocator.allocate(MIB, 4096)
    for side in (64, 128):
        image = allocator.create_image(
            (side, side), RGBA8, ImageUsage.SAMPLED, flags=AllocationFlags.DONT_BIND
        )
        shared.bind_image(image.handle)
    assert allocator.device.simulator.violations == []


def test_closing_a_pool_lets_go_of_its_lost_allocations_data(simulate):
    class Data:
        pass

    allocator, lost, kept = simulate(), Data(), Data()
    pool = allocator.create_pool(0, block_size=MIB)
    flags = AllocationFlags.CAN_BECOME_LOST
    allocator.create_buffer(64, STORAGE, pool=pool, flags=flags, user_data=lost)
    allocator.allocate(64, user_data=kept)
    lost, kept, allocator.frame_index = weakref.ref(lost), weakref.ref(kept), 5
    assert pool.make_allocations_lost() == 1
    pool.close()
    gc.collect(0)
    assert lost() is None and kept() is not None


@pytest.mark.parametrize(
    "limit",
    [
        "max_memory_allocation_count",
        "max_memory_allocation_size",
        "buffer_image_granularity",
        "non_coherent_atom_size",
    ],
)
def test_a_limit_of_0_means_none_and_an_empty_heap_is_passed_over(simulate, limit):
    heaps = [{"size": 0, "flags": 1}, {"size": 1 << 30}]
    types = [{"heap": 0, "flags": 1}, {"heap": 1, "flags": 10}]
    allocator = simulate({"heaps": heaps, "types": types, limit: 0})
    for flags in (0, AllocationFlags.DEDICATED_MEMORY, AllocationFlags.WITHIN_BUDGET):
        buffer = allocator.create_buffer(100, STORAGE, flags=flags)
        buffer.write(b"abc", 7)
        assert (buffer.allocation.memory_type, buffer.read(3, 7)) == (1, b"abc")
    with pytest.raises(pyvma.OutOfDeviceMemoryError):
        allocator.allocate(1, memory_type_bits=1)
    assert allocator.budgets()[0].budget == 0
    assert "<svg" in pyvma.dump.parse_dump(allocator.dump()).to_svg()


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [("usage", "memory_usage"), ("requiredFlags", "required"), ("preferredFlags", "preferred")],
)
def test_a_field_of_vmas_create_info_is_told_its_keyword(simulate, theirs, ours):
    allocator = simulate()
    for call in (lambda **options: allocator.allocate(64, **options), allocator.find_memory_type):
        with pytest.raises(TypeError, match=f'unexpected keyword argument "{theirs}".* {ours}='):
            call(**{theirs: 1})
