"""Sizes, offsets, alignments, margins, counts and limits near 2^64, on small and huge heaps."""

import contextlib
import itertools
import json
import random
import warnings

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import Allocator, Device, VirtualBlock
from rig.child_process import assert_clean, attempt, in_child
from rig.scenarios import ALGORITHMS, EFFORTS, STORAGE, assert_disjoint, gpu

TOP = 2**64
SIZES = [1, 3, 4096, 2**32, 2**62, 2**63 - 1, 2**63, 2**63 + 1, TOP - 4096, TOP - 2, TOP - 1]
ALIGNMENTS = [1, 1, 256, 2**32, 2**62, 2**63, TOP - 1]
FLAGS = [0, 0, Flags.UPPER_ADDRESS, Flags.STRATEGY_MIN_OFFSET, Flags.STRATEGY_MIN_TIME]


def skip_through(run):
    with run or contextlib.nullcontext(()) as passes:
        for step in itertools.islice(passes, 4):
            step.commit()


@in_child
def test_huge_virtual_blocks_stay_consistent():
    pick = random.Random(1).choice
    for size, algorithm, margin in itertools.product(SIZES, ALGORITHMS, [0, 16, 2**63, TOP - 1]):
        block = attempt(VirtualBlock, size, algorithm=algorithm, debug_margin=margin)
        live = []
        for turn in range(60 if block else 0):
            if made := attempt(block.allocate, pick(SIZES), pick(ALIGNMENTS), flags=pick(FLAGS)):
                live.append(made)
            if live and turn % 5 == 0:
                live.pop(pick(range(len(live)))).free()
            if turn % 20 == 19:
                attempt(block.grow, pick(SIZES))
                limits = {"max_bytes_per_pass": pick(SIZES), "time_budget": pick([None, 1e19])}
                skip_through(
                    attempt(block.begin_defragmentation, algorithm=pick(EFFORTS), **limits)
                )
                block.validate()
                assert_disjoint(live)
                assert all(a.offset + a.size <= block.size for a in live)
                assert block.statistics().allocation_bytes == sum(a.size for a in live)
                json.loads(block.dump())


def huge_allocator(pick):
    profile = gpu(
        heaps=[pick([2**30, 2**63, TOP - 1]), pick([2**63, TOP - 1])],
        types=[(0, 1), (1, 1), (1, pick([6, 10]))],
        buffer_image_granularity=pick([1, 1024, 2**63]),
        non_coherent_atom_size=pick([64, 64, 2**20]),
        extensions=pick([[], ["VK_EXT_memory_budget"]]),
    )
    return attempt(
        Allocator,
        Device.simulated(profile),
        preferred_block_size=pick([None, *SIZES]),
        heap_size_limits=pick([None, None, {0: pick(SIZES)}]),
        keep_empty_blocks=pick([0, 1, TOP - 1]),
        frames_in_use=pick([0, TOP - 1]),
        debug_margin=pick([0, 0, 0, 16, 2**63, TOP - 1]),
    )


def misuse(allocator, pick):
    pools, live = [None], []
    flags = [*FLAGS, Flags.DEDICATED_MEMORY, Flags.WITHIN_BUDGET, 0x18, 0x18]
    for _ in range(3):
        settings = {"block_size": pick([None, *SIZES]), "max_blocks": pick([None, 1, TOP - 1])}
        settings |= {"min_alignment": pick(ALIGNMENTS), "min_blocks": pick([0, 0, 2])}
        pools += [
            attempt(allocator.create_pool, pick([0, 2]), algorithm=pick(ALGORITHMS), **settings)
        ]
    for _ in range(25):
        options = {"pool": pick(pools), "flags": pick(flags)}
        allocator.frame_index = pick([0, 5, TOP - 1])
        size, alignment = pick(SIZES), pick(ALIGNMENTS)
        live += [attempt(allocator.allocate, size, alignment, kind=pick([1, 2, 5]), **options)]
        live += (
            attempt(allocator.allocate_pages, pick([0, 3, TOP - 1]), pick(SIZES), **options) or []
        )
        if buffer := attempt(allocator.create_buffer, pick(SIZES), STORAGE, **options):
            live.append(buffer.allocation)
        if (target := pick(live)) and not target.is_freed:
            attempt(target.write, b"xy", pick(SIZES))
            attempt(target.read, pick([1, *SIZES[4:-1]]), pick([0, *SIZES]))
            attempt(target.flush, pick(SIZES), pick([1, TOP - 2]))
            attempt(target.create_aliasing_buffer, pick(SIZES), STORAGE, offset=pick([0, *SIZES]))
            attempt(target.map)
            pick([target.touch, target.free])()
    limits = {"max_bytes_per_pass": pick(SIZES), "time_budget": pick([None, 1e19])}
    skip_through(attempt(allocator.begin_defragmentation, pick(pools), **limits))
    allocator.validate()
    assert_disjoint(a for a in live if a and not a.is_freed and not a.is_lost)
    json.loads(allocator.dump())
    allocator.statistics(), allocator.budgets(), allocator.trim(), repr(allocator)


@in_child
def test_huge_numbers_on_huge_heaps_leave_the_allocator_consistent():
    warnings.simplefilter("ignore", ResourceWarning)
    warnings.filterwarnings("ignore", ".* is for an optimal-tiling image")
    for seed in range(100):
        print("seed", seed)
        pick = random.Random(seed).choice
        if allocator := huge_allocator(pick):
            misuse(allocator, pick)
            allocator.close()
            assert_clean(allocator.device)


@in_child
def test_reading_more_than_a_bytes_object_holds_is_a_memory_error():
    allocator = Allocator(Device.simulated(gpu(heaps=[TOP - 1], types=[(0, 1)])))
    for size in (2**62, 2**63 - 1, 2**63):
        with allocator.allocate(size) as allocation, pytest.raises(MemoryError):
            allocation.read()


@in_child
def test_counts_beyond_the_device_fail_and_leave_nothing():
    with Allocator(Device.simulated()) as allocator:
        assert attempt(allocator.create_pool, 0, block_size=1, min_blocks=TOP - 1) is None
        assert attempt(allocator.allocate_pages, TOP - 1, 1) is None
        assert attempt(allocator.allocate_pages, 2**24, 2**28) is None
        assert allocator.statistics().allocation_count == 0
    assert_clean(allocator.device)
