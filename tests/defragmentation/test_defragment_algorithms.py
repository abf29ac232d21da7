"""What each defragmentation algorithm promises beyond the one before."""

import itertools
import random

import pytest

from rig.scenarios import EFFORTS, KIB, assert_disjoint, assert_intact, copy_all, free, gpu, pattern

BLOCK = 64 * KIB
every_seed = pytest.mark.parametrize("seed", range(3))


def churned(allocator, seed, share_freed=0.4):
    """A pool of mixed sizes with a share of them freed, and the survivors' contents."""
    chance, pool = random.Random(seed), allocator.create_pool(0, block_size=BLOCK)
    sizes = [chance.choice([256, 1024, 3072, 9216, 20480]) for _ in range(150)]
    made = [allocator.allocate(size, 256, pool=pool) for size in sizes]
    free(chance.sample(made, int(150 * share_freed)))
    contents = {a: pattern(n, a.size) for n, a in enumerate(made) if not a.is_freed}
    for allocation, data in contents.items():
        allocation.write(data)
    return pool, contents


@every_seed
@pytest.mark.parametrize("algorithm", ["fast", "balanced"])
def test_fast_and_balanced_move_nothing_twice(simulate, algorithm, seed):
    allocator = simulate(gpu())
    pool, contents = churned(allocator, seed)
    run = allocator.begin_defragmentation(pool, algorithm=algorithm, max_allocations_per_pass=5)
    moved = list(itertools.chain(*copy_all(run)))
    assert len(moved) == len(set(moved)) > 0
    assert_intact(contents)


@every_seed
def test_full_leaves_no_hole_that_a_later_allocation_of_its_block_fits(simulate, seed):
    allocator = simulate(gpu())
    pool, contents = churned(allocator, seed)
    copy_all(allocator.begin_defragmentation(pool, algorithm="full"))
    end, widest = {}, {}
    for allocation in sorted(contents, key=lambda a: a.offset):
        memory = allocation.memory
        widest[memory] = max(widest.get(memory, 0), allocation.offset - end.get(memory, 0))
        end[memory] = allocation.offset + allocation.size
        assert widest[memory] < allocation.size
    assert_intact(contents)


@every_seed
@pytest.mark.parametrize("share_freed", [0.2, 0.6])
def test_more_effort_never_keeps_more_blocks_and_full_is_near_the_least(
    simulate, seed, share_freed
):
    kept = []
    for algorithm in EFFORTS:
        allocator = simulate(gpu())
        pool, contents = churned(allocator, seed, share_freed)
        allocator.defragment(pools=[pool], algorithm=algorithm)
        assert_disjoint(contents)
        assert_intact(contents)
        kept.append(pool.statistics().block_count)
    assert kept == sorted(kept, reverse=True)
    assert kept[2] <= -(-pool.statistics().allocation_bytes // BLOCK) + 1
