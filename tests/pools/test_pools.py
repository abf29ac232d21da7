"""Custom pools: their blocks, limits and settings."""

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import MemoryProperty, NoMemoryTypeError, OutOfDeviceMemoryError, StateError
from pyvma import ResourceKind as Kind
from rig.scenarios import (
    ALGORITHMS,
    DEVICE,
    KIB,
    MIB,
    STORAGE,
    UPLOAD,
    free,
    gpu,
    offsets,
    one_block,
)

every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)


@every_algorithm
def test_a_pool_keeps_its_allocations_apart_and_fixes_their_type(simulate, algorithm):
    allocator = simulate()
    pool = allocator.create_pool(UPLOAD, algorithm=algorithm, name="staging")
    outside = allocator.allocate(KIB, memory_type_bits=1 << UPLOAD)
    inside = allocator.allocate(KIB, pool=pool, required=MemoryProperty.DEVICE_LOCAL)
    assert (inside.pool, inside.memory_type, outside.pool) == (pool, UPLOAD, None)
    assert inside.memory != outside.memory
    assert (pool.name, pool.memory_type, pool.algorithm) == ("staging", UPLOAD, algorithm)
    assert pool.statistics().allocation_count == 1


@every_algorithm
def test_a_full_pool_fails_by_name_instead_of_falling_back(simulate, algorithm):
    allocator = simulate()
    pool = allocator.create_pool(DEVICE, algorithm=algorithm, block_size=MIB, max_blocks=2)
    pool.name = "terrain"
    made = [allocator.allocate(MIB // 2, pool=pool) for _ in range(4)]
    assert {allocation.memory_size for allocation in made} == {MIB}
    with pytest.raises(OutOfDeviceMemoryError, match="terrain"):
        allocator.allocate(1, pool=pool)
    assert allocator.device.simulator.memory_objects == 2


def test_a_fixed_block_size_is_neither_exceeded_nor_halved(simulate):
    allocator = simulate()
    pool = allocator.create_pool(DEVICE, block_size=MIB)
    with pytest.raises(OutOfDeviceMemoryError, match=str(MIB)):
        allocator.allocate(MIB + 1, pool=pool)
    allocator.device.simulator.fail("vkAllocateMemory")
    with pytest.raises(OutOfDeviceMemoryError):
        allocator.allocate(KIB, pool=pool)
    assert allocator.device.simulator.calls["vkAllocateMemory"] == 1


@every_algorithm
def test_without_a_block_size_a_pool_sizes_blocks_as_the_default_ones(simulate, algorithm):
    allocator = simulate(preferred_block_size=8 * MIB)
    pool = allocator.create_pool(DEVICE, algorithm=algorithm)
    assert allocator.allocate(KIB, pool=pool).memory_size == MIB
    assert allocator.allocate(20 * MIB, pool=pool).is_dedicated


@every_algorithm
def test_min_blocks_are_allocated_at_once_and_kept(simulate, algorithm):
    allocator = simulate(keep_empty_blocks=0)
    simulator = allocator.device.simulator
    with allocator.create_pool(DEVICE, algorithm=algorithm, block_size=MIB, min_blocks=2) as pool:
        assert simulator.memory_objects == 2
        made = [allocator.allocate(MIB, pool=pool) for _ in range(4)]
        assert simulator.calls["vkAllocateMemory"] == 4
        free(made)
        assert (allocator.trim(), simulator.memory_objects) == (0, 2)
    assert simulator.memory_objects == 0


@every_algorithm
def test_a_pools_min_alignment_applies_to_every_allocation(simulate, algorithm):
    allocator = simulate(gpu())
    pool = one_block(allocator, MIB, algorithm=algorithm, min_alignment=512)
    assert offsets(allocator.allocate(10, pool=pool) for _ in range(3)) == [0, 512, 1024]


@every_algorithm
def test_a_pool_may_ignore_granularity(simulate, algorithm):
    allocator = simulate()
    pool = one_block(allocator, MIB, algorithm=algorithm, ignore_granularity=True)
    kinds = [Kind.BUFFER, Kind.IMAGE_OPTIMAL, Kind.UNKNOWN]
    assert offsets(allocator.allocate(256, kind=kind, pool=pool) for kind in kinds) == [0, 256, 512]


def test_a_dedicated_allocation_belongs_to_its_pool(simulate):
    allocator = simulate()
    pool = allocator.create_pool(UPLOAD)
    own = allocator.allocate(KIB, pool=pool, flags=Flags.DEDICATED_MEMORY)
    assert (own.pool, own.memory_type, own.is_dedicated) == (pool, UPLOAD, True)
    counts = pool.statistics()
    assert (counts.block_count, counts.dedicated_count, counts.dedicated_bytes) == (1, 1, KIB)
    with pytest.raises(StateError):
        pool.close()


def test_a_resource_that_excludes_the_pools_type_is_refused(simulate):
    allocator = simulate(gpu(types=[(0, 1), (0, 7)], buffer_memory_type_bits=0b01))
    pool = allocator.create_pool(1, name="uploads")
    with pytest.raises(NoMemoryTypeError, match=r"uploads.*memoryTypeBits"):
        allocator.create_buffer(KIB, STORAGE, pool=pool)
    assert allocator.device.simulator.buffers == 0


def test_a_pool_with_allocations_stays_open_and_usable(simulate):
    allocator = simulate()
    pool = allocator.create_pool(DEVICE, name="meshes")
    first = allocator.allocate(KIB, pool=pool)
    with pytest.raises(StateError, match="meshes"):
        pool.close()
    free([first, allocator.allocate(KIB, pool=pool)])
    pool.close()
    assert allocator.statistics().block_count == 0


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"memory_type": 4}, "memory.type"),
        ({"algorithm": "slab"}, "buddy"),
        ({"min_blocks": 3, "max_blocks": 2}, "min_blocks"),
        ({"max_blocks": 0}, "max_blocks"),
        ({"block_size": 0}, "block_size"),
        ({"min_alignment": 3}, "min_alignment"),
        ({"priority": 2.0}, "priority"),
    ],
)
def test_a_bad_setting_is_named(simulate, settings, cause):
    with pytest.raises(ValueError, match=cause):
        simulate().create_pool(**{"memory_type": DEVICE, **settings})
