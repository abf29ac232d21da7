"""Allocations that can be evicted: their age, the choice of victims, and what is left of them."""

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import OutOfDeviceMemoryError, StateError
from rig.scenarios import ALGORITHMS, KIB, STORAGE, free, gpu, offsets, one_block

LOSABLE, EVICT = Flags.CAN_BECOME_LOST, Flags.CAN_MAKE_OTHER_LOST
every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)


def full_cache(allocator, sizes=(KIB,) * 4, **settings):
    pool = one_block(allocator, sum(sizes), **settings)
    return pool, [allocator.allocate(size, pool=pool, flags=LOSABLE) for size in sizes]


def lost(allocations):
    return [index for index, allocation in enumerate(allocations) if allocation.is_lost]


@every_algorithm
@pytest.mark.parametrize(
    ("of_allocator", "of_pool", "safe"), [(0, None, 0), (2, None, 2), (5, 1, 1)]
)
def test_an_allocation_is_safe_for_frames_in_use_frames(
    simulate, algorithm, of_allocator, of_pool, safe
):
    allocator = simulate(gpu(), frames_in_use=of_allocator)
    allocator.frame_index = 10
    pool, made = full_cache(allocator, algorithm=algorithm, frames_in_use=of_pool)
    allocator.frame_index += safe
    with pytest.raises(OutOfDeviceMemoryError):
        allocator.allocate(KIB, pool=pool, flags=EVICT)
    assert pool.make_allocations_lost() == 0
    allocator.frame_index += 1
    newcomer = allocator.allocate(KIB, pool=pool, flags=EVICT)
    assert lost(made) == [newcomer.offset // KIB]


@every_algorithm
def test_eviction_needs_both_flags(simulate, algorithm):
    allocator = simulate(gpu())
    pool = one_block(allocator, 2 * KIB, algorithm=algorithm)
    made = [allocator.allocate(KIB, pool=pool, flags=flags) for flags in (LOSABLE, 0)]
    allocator.frame_index = 5
    for size, flags in [(KIB, 0), (KIB, LOSABLE), (2 * KIB, EVICT)]:
        with pytest.raises(OutOfDeviceMemoryError):
            allocator.allocate(size, pool=pool, flags=flags)
    assert lost(made) == []


@pytest.mark.parametrize("algorithm", ["tlsf", "buddy"])
def test_touching_protects_an_allocation_and_asking_does_not(simulate, algorithm):
    allocator = simulate(gpu())
    pool, made = full_cache(allocator, algorithm=algorithm)
    allocator.frame_index = 1
    assert all(made[index].touch() for index in (0, 1, 3))
    assert (made[2].is_lost, made[2].offset) == (False, 2 * KIB)
    assert allocator.allocate(KIB, pool=pool, flags=EVICT).offset == 2 * KIB
    assert [allocation.touch() for allocation in made] == [True, True, False, True]


@every_algorithm
def test_free_space_and_new_blocks_come_before_eviction(simulate, algorithm):
    allocator = simulate(gpu())
    pool = allocator.create_pool(0, algorithm=algorithm, block_size=2 * KIB, max_blocks=2)
    old = allocator.allocate(KIB, pool=pool, flags=LOSABLE)
    allocator.frame_index = 5
    for _ in range(3):
        allocator.allocate(KIB, pool=pool, flags=EVICT)
    assert (old.is_lost, pool.statistics().block_count) == (False, 2)


@every_algorithm
def test_nothing_is_evicted_for_a_request_that_would_still_fail(simulate, algorithm):
    allocator = simulate(gpu())
    pool, made = full_cache(allocator, algorithm=algorithm)
    allocator.frame_index = 1
    made[1].touch()
    with pytest.raises(OutOfDeviceMemoryError):
        allocator.allocate(3 * KIB, pool=pool, flags=EVICT)
    assert lost(made) == []


@pytest.mark.parametrize("algorithm", ["tlsf", "buddy"])
def test_the_smallest_sufficient_victim_is_taken(simulate, algorithm):
    allocator = simulate(gpu())
    pool, made = full_cache(allocator, (4096, 2048, 512, 512, 1024), algorithm=algorithm)
    allocator.frame_index = 1
    allocator.allocate(512, pool=pool, flags=EVICT)
    assert lost(made) in ([2], [3])


def test_a_victim_beside_free_space_is_preferred_to_a_larger_one(simulate):
    allocator = simulate(gpu())
    pool, made = full_cache(allocator, (1000, 10, 900, 100, 10))
    made[2].free()
    allocator.frame_index = 1
    made[1].touch()
    assert allocator.allocate(1000, pool=pool, flags=EVICT).offset == 1010
    assert [made[index].is_lost for index in (0, 1, 3, 4)] == [False, False, True, False]


def test_among_equals_the_least_recently_used_goes_first(simulate):
    allocator = simulate(gpu())
    pool, made = full_cache(allocator)
    for index in (2, 0, 3, 1):
        allocator.frame_index += 1
        made[index].touch()
    allocator.frame_index += 1
    newcomers = [allocator.allocate(KIB, pool=pool, flags=EVICT) for _ in range(4)]
    assert offsets(newcomers) == [2 * KIB, 0, 3 * KIB, KIB]


def test_a_buddy_pool_evicts_buddies_not_mere_neighbours(simulate):
    allocator = simulate(gpu())
    pool, made = full_cache(allocator, algorithm="buddy")
    allocator.frame_index = 1
    made[0].touch()
    assert allocator.allocate(2 * KIB, pool=pool, flags=EVICT).offset == 2 * KIB
    assert lost(made) == [2, 3]


def test_a_ring_evicts_from_its_front_lap_after_lap(simulate):
    allocator = simulate(gpu())
    pool, made = full_cache(allocator, algorithm="linear")
    for size, offset, casualties in [(1500, 0, 2), (500, 1500, 2), (2000, 2000, 4), (1000, 0, 5)]:
        allocator.frame_index += 1
        made.append(allocator.allocate(size, pool=pool, flags=LOSABLE | EVICT))
        assert (made[-1].offset, lost(made)) == (offset, list(range(casualties)))


def test_a_ring_does_not_evict_past_a_front_that_is_in_use(simulate):
    allocator = simulate(gpu())
    pool, made = full_cache(allocator, algorithm="linear")
    allocator.frame_index = 1
    made[0].touch()
    with pytest.raises(OutOfDeviceMemoryError):
        allocator.allocate(KIB, pool=pool, flags=EVICT)
    assert lost(made) == []


def test_a_wrapped_ring_counts_each_lost_allocation_once(simulate):
    allocator = simulate(gpu(), frames_in_use=1)
    allocator.frame_index = 1
    pool, made = full_cache(allocator, algorithm="linear")
    free(made[:2])
    made = made[2:] + [allocator.allocate(KIB, pool=pool, flags=LOSABLE) for _ in range(2)]
    assert offsets(made) == [2048, 3072, 0, 1024]
    allocator.frame_index = 10
    assert pool.make_allocations_lost() == 4
    emptied = pool.statistics()
    assert (emptied.allocation_count, emptied.unused_bytes) == (0, 4096)
    free(made)
    assert pool.statistics() == emptied
    assert allocator.budgets()[0].allocation_bytes == 0


def test_default_pools_evict_once_the_heap_is_full(simulate):
    allocator = simulate(gpu(), heap_size_limits={0: 1024 * KIB})
    made = [allocator.allocate(16 * KIB, flags=LOSABLE) for _ in range(64)]
    allocator.frame_index = 1
    allocator.allocate(16 * KIB, flags=EVICT)
    assert len(lost(made)) == 1


def test_a_viewed_allocation_is_not_evicted(simulate):
    allocator = simulate(gpu())
    pool, made = full_cache(allocator)
    with made[1].map():
        allocator.frame_index = 5
        assert pool.make_allocations_lost() == 3
    assert lost(made) == [0, 2, 3]


def test_a_lost_buffer_cannot_be_used_but_can_be_destroyed_after_its_pool(simulate):
    allocator = simulate(gpu())
    pool = one_block(allocator, KIB)
    buffer = allocator.create_buffer(KIB, STORAGE, pool=pool, flags=LOSABLE, name="old tile")
    allocator.frame_index = 1
    successor = allocator.create_buffer(KIB, STORAGE, pool=pool, flags=EVICT)
    for use in (buffer.read, buffer.as_array, buffer.flush, lambda: buffer.write(b"x")):
        with pytest.raises(StateError, match="lost"):
            use()
    assert buffer.allocation.name == "old tile"
    successor.destroy()
    pool.close()
    buffer.destroy()
    assert allocator.device.simulator.buffers == 0


def test_an_allocation_created_lost_holds_no_memory(simulate):
    allocator = simulate()
    with allocator.create_lost_allocation() as placeholder:
        assert (placeholder.is_lost, placeholder.touch()) == (True, False)
        with pytest.raises(StateError, match="lost"):
            placeholder.read()
        assert allocator.statistics().allocation_count == 0
    assert allocator.device.simulator.calls["vkAllocateMemory"] == 0


@every_algorithm
def test_memory_that_the_driver_makes_dedicated_is_never_evicted(simulate, algorithm):
    allocator = simulate(gpu(requires_dedicated_from=1 << 20))
    pool = allocator.create_pool(0, algorithm=algorithm, block_size=4 << 20, max_blocks=1)

    kept = allocator.allocate(4096, pool=pool)
    dedicated = allocator.create_buffer(2 << 20, STORAGE, pool=pool, flags=LOSABLE)
    allocator.frame_index = 5

    assert pool.make_allocations_lost() == 0
    with pytest.raises(OutOfDeviceMemoryError):
        allocator.allocate(4 << 20, pool=pool, flags=EVICT)
    allocator.validate()
    assert dedicated.allocation.touch() and not kept.is_lost
    dedicated.destroy()
    assert allocator.device.simulator.memory_objects == 1


def test_a_cache_in_the_default_pools_can_evict_for_a_large_request(simulate):
    allocator = simulate(gpu([64 << 20]))
    made = [allocator.allocate(256 * KIB, flags=LOSABLE) for _ in range(256)]
    allocator.frame_index = 1
    allocator.allocate(8 << 20, flags=LOSABLE | EVICT)
    assert sum(each.is_lost for each in made) == 32


@pytest.mark.parametrize("sizes", [(KIB, 64 * KIB), (64 * KIB, KIB)], ids=["into", "out of"])
def test_a_resize_into_or_out_of_dedicated_memory_decides_whether_it_can_be_lost(simulate, sizes):
    allocator = simulate(gpu(requires_dedicated_from=8 * KIB))
    pool = allocator.create_pool(0)
    buffer = allocator.create_buffer(sizes[0], STORAGE, pool=pool, flags=LOSABLE)
    buffer.resize(sizes[1])
    allocator.frame_index = 5
    is_shared = sizes[1] == KIB
    assert buffer.allocation.is_dedicated != is_shared
    assert (pool.make_allocations_lost(), buffer.allocation.is_lost) == (is_shared, is_shared)
    allocator.validate()
