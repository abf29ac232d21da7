"""Defragmentation in passes whose moves the caller makes, in pools and virtual blocks."""

import ctypes
import functools
import itertools
import threading
from types import SimpleNamespace

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import CorruptionError, StateError, VirtualBlock
from pyvma import ResourceKind as Kind
from rig.scenarios import (
    EFFORTS,
    KIB,
    MIB,
    STORAGE,
    assert_disjoint,
    assert_intact,
    checkerboard,
    copy_all,
    free,
    gpu,
    offsets,
    one_block,
    pages,
    place,
)


@pytest.fixture(params=["pool", "virtual block"])
def block(request, simulate):
    """One block of 8 MiB, with the calls that a pool and a virtual block have in common."""
    if request.param == "virtual block":
        return VirtualBlock(8 * MIB)
    allocator = simulate(gpu())
    pool = one_block(allocator, 8 * MIB)
    return SimpleNamespace(
        allocate=functools.partial(allocator.allocate, pool=pool),
        begin_defragmentation=functools.partial(allocator.begin_defragmentation, pool),
        statistics=pool.statistics,
        validate=allocator.validate,
    )


def scatter(block, count=8, size=KIB):
    """Leaves `count` allocations, each behind a hole of its size."""
    made = [block.allocate(size, name=str(n), user_data=[n]) for n in range(2 * count)]
    free(made[::2])
    return made[1::2]


def commit_all(run):
    """Accepts every move, with no contents to copy. Returns each pass's sources."""
    passes = []
    for step in run:
        with step:
            passes.append([move.source for move in step.moves])
    return passes


@pytest.mark.parametrize("algorithm", EFFORTS)
def test_passes_close_the_holes_and_repoint_the_same_objects(block, algorithm):
    live, moves = scatter(block), 0
    with block.begin_defragmentation(algorithm=algorithm) as run:
        for step in run:
            with step:
                assert_disjoint(live + [move.destination for move in step.moves])
                targets = {move.source: move.destination.offset for move in step.moves}
                assert all(move.destination.size == KIB for move in step.moves)
            assert {source: source.offset for source in targets} == targets
            assert all(move.destination.is_freed for move in step.moves)
            moves += len(targets)
    assert sorted(offsets(live)) == list(range(0, 8 * KIB, KIB))
    assert [(a.name, a.user_data) for a in live] == [(str(n), [n]) for n in range(1, 16, 2)]
    assert (run.result.complete, run.result.bytes_moved) == (True, moves * KIB)
    assert set(run.result.moved) <= set(live)
    block.validate()


def test_later_passes_are_as_full_as_the_first(block):
    scatter(block, 10000, 256)
    passes = commit_all(block.begin_defragmentation(max_allocations_per_pass=1000))
    assert [len(sources) for sources in passes] == [1000] * 5
    assert len(set(itertools.chain(*passes))) == 5000
    assert block.statistics().unused_range_count == 1


@pytest.mark.parametrize("algorithm", EFFORTS)
def test_allocations_above_the_byte_limit_do_not_hold_up_small_ones(block, algorithm):
    holes = [block.allocate(4 * KIB) for _ in range(200)]
    small = [block.allocate(4 * KIB) for _ in range(200)]
    large = [block.allocate(128 * KIB) for _ in range(20)]
    free(holes)
    run = block.begin_defragmentation(algorithm=algorithm, max_bytes_per_pass=64 * KIB)
    passes = commit_all(run)
    assert [len(sources) for sources in passes] == [16] * 12 + [8]
    assert set(itertools.chain(*passes)) == set(small)
    assert large[0].offset == 1600 * KIB


def test_a_spent_time_budget_still_moves_one_allocation_a_pass(block):
    scatter(block)
    run = block.begin_defragmentation(time_budget=0)
    assert [len(sources) for sources in commit_all(run)] == [1] * 4
    assert run.result.complete


@pytest.mark.parametrize("algorithm", EFFORTS)
def test_a_run_ends_even_if_every_move_is_ignored(block, algorithm):
    live, offered = scatter(block), []
    before = offsets(live), block.statistics()
    with block.begin_defragmentation(algorithm=algorithm, max_allocations_per_pass=3) as run:
        for step in run:
            with step:
                for move in step.moves:
                    assert move.source not in offered
                    offered.append(move.source)
                    move.ignore()
    assert offered
    assert (offsets(live), block.statistics(), run.result.moved) == (*before, [])


def test_a_destroyed_move_frees_both_places_at_the_commit(block):
    scatter(block)
    with block.begin_defragmentation() as run, next(run) as step:
        doomed, ignored, *copied = step.moves
        doomed.destroy()
        ignored.ignore()
        assert not doomed.source.is_freed
    assert doomed.source.is_freed
    assert set(run.result.moved) == {move.source for move in copied}
    assert block.statistics().allocation_count == 7


def test_an_exception_cancels_the_whole_pass(block):
    live = scatter(block)
    before = offsets(live), block.statistics()
    with pytest.raises(KeyError), block.begin_defragmentation() as run, next(run) as step:
        step.moves[0].destroy()
        raise KeyError
    assert (offsets(live), block.statistics()) == before
    assert (run.result.moved, run.result.complete) == ([], False)


@pytest.mark.parametrize("closed", [True, False], ids=["closed", "dropped"])
def test_an_abandoned_run_gives_back_its_destinations(block, closed):
    live = scatter(block)
    before = offsets(live), block.statistics()
    run = block.begin_defragmentation()
    destination = next(run).moves[0].destination
    if closed:
        run.close()
    else:
        del run
    assert destination.is_freed
    assert (offsets(live), block.statistics()) == before
    assert commit_all(block.begin_defragmentation())


def test_passes_must_end_in_turn(block):
    scatter(block)
    with block.begin_defragmentation(max_allocations_per_pass=1) as run:
        step = next(run)
        with pytest.raises(StateError, match="open"):
            next(run)
        step.commit()
        for late in (step.commit, step.moves[0].ignore, step.moves[0].destroy):
            with pytest.raises(StateError, match="ended"):
                late()
        assert run.result.moved == [step.moves[0].source]


def test_a_destination_cannot_be_freed_by_hand(block):
    scatter(block)
    with block.begin_defragmentation() as run, next(run) as step, pytest.raises(StateError):
        step.moves[0].destination.free()
    assert block.statistics().allocation_count == 8


@pytest.mark.parametrize("ending", ["commit", "cancel"])
def test_a_source_may_be_freed_and_replaced_during_its_pass(block, ending):
    live = scatter(block, 100, 4 * KIB)
    with block.begin_defragmentation(max_allocations_per_pass=8) as run:
        step = next(run)
        source = step.moves[0].source
        source.free()
        live[live.index(source)] = block.allocate(4 * KIB)
        getattr(step, ending)()
        commit_all(run)
    assert source.is_freed
    assert source not in run.result.moved
    assert_disjoint(live)
    counts = block.statistics()
    assert (counts.allocation_count, counts.allocation_bytes) == (100, 400 * KIB)
    block.validate()


def test_holes_filled_between_passes_are_not_used_as_destinations(block):
    live = scatter(block, 40)
    for step in block.begin_defragmentation(max_allocations_per_pass=2):
        step.commit()
        live += [block.allocate(KIB, flags=Flags.STRATEGY_MIN_OFFSET) for _ in range(3)]
        live.pop(len(live) // 2).free()
        assert_disjoint(live)
    assert block.statistics().allocation_count == len(live)


def test_another_thread_may_allocate_and_free_throughout(block):
    live = scatter(block, 200, 4 * KIB)

    def churn():
        for turn in range(1000):
            index = turn * 37 % 200
            live[index].free()
            live[index] = block.allocate(4 * KIB)
            block.statistics()

    thread = threading.Thread(target=churn)
    with block.begin_defragmentation(max_allocations_per_pass=8) as run, next(run):
        thread.start()
    while thread.is_alive():
        commit_all(block.begin_defragmentation(max_allocations_per_pass=8))
    assert_disjoint(live)
    assert block.statistics().allocation_bytes == 800 * KIB
    block.validate()


@pytest.mark.parametrize(
    "options",
    [
        {"max_bytes_per_pass": 0},
        {"max_allocations_per_pass": 0},
        {"time_budget": -1},
        {"algorithm": "best"},
    ],
)
def test_a_bad_option_is_refused_at_the_start(block, options):
    with pytest.raises(ValueError, match=r"limit|time_budget|algorithm"):
        block.begin_defragmentation(**options)


def test_without_a_pool_the_default_pools_shrink_and_custom_ones_stay(simulate):
    allocator = simulate(preferred_block_size=64 * KIB)
    pool, contents = allocator.create_pool(1, block_size=32 * KIB), {}
    for options in ({"memory_type_bits": 0b010}, {"memory_type_bits": 0b100}, {"pool": pool}):
        contents |= checkerboard(functools.partial(allocator.allocate, 4 * KIB, **options), 64)
    before, run = allocator.statistics(), allocator.begin_defragmentation()
    copy_all(run)
    assert {(a.memory_type, a.pool) for a in run.result.moved} == {(1, None), (2, None)}
    after = allocator.statistics()
    assert before.block_bytes - after.block_bytes == run.result.bytes_freed > 0
    assert before.block_count - after.block_count == run.result.blocks_freed
    assert_intact(contents)


def test_a_hand_moved_buffer_is_rebound_and_stays_mapped(simulate):
    allocator = simulate(gpu())
    pool = allocator.create_pool(0, block_size=4 * KIB)
    contents = checkerboard(
        lambda: allocator.create_buffer(KIB, STORAGE, pool=pool, flags=Flags.MAPPED), 8
    )
    with allocator.begin_defragmentation(pool) as run, next(run) as step:
        handles = {move.source.resource: move.replacement() for move in step.moves}
        for move in step.moves:
            with move.source.map() as source, move.destination.map() as destination:
                destination[:] = source
    assert {buffer: buffer.handle for buffer in handles} == handles
    assert allocator.device.simulator.buffers == 4
    for buffer, data in contents.items():
        assert ctypes.string_at(buffer.allocation.mapped_address, KIB) == data


def test_a_view_keeps_an_allocation_out_of_a_pass_or_keeps_the_pass_open(simulate):
    allocator = simulate(gpu())
    pool = one_block(allocator, MIB)
    *_, pinned = checkerboard(lambda: allocator.allocate(KIB, pool=pool), 16)
    with pinned.map(), allocator.begin_defragmentation(pool) as run:
        step = next(run)
        assert pinned not in [move.source for move in step.moves]
        source = step.moves[0].source
        before = place(source)
        with source.map(), pytest.raises(BufferError):
            step.commit()
        assert place(source) == before
        step.commit()
        assert place(source) != before


def test_what_one_run_is_moving_is_busy_for_another(simulate):
    allocator = simulate(gpu())
    pool = one_block(allocator, MIB)
    contents = checkerboard(lambda: allocator.allocate(KIB, pool=pool), 16)
    with (
        allocator.begin_defragmentation(pool, max_allocations_per_pass=1) as run,
        next(run) as step,
    ):
        (move,) = step.moves
        assert allocator.defragment(contents).skipped == {move.source: "busy"}
        move.destination.write(move.source.read())
    assert_intact(contents)


def test_should_stop_cuts_a_pass_short_and_its_exception_reserves_nothing(simulate):
    allocator = simulate(gpu())
    pool = one_block(allocator, MIB)
    checkerboard(lambda: allocator.allocate(KIB, pool=pool), 16)
    before = pool.statistics()
    with (
        allocator.begin_defragmentation(pool, should_stop=lambda: 1 / 0) as run,
        pytest.raises(ZeroDivisionError),
    ):
        next(run)
    assert pool.statistics() == before
    passes = copy_all(allocator.begin_defragmentation(pool, should_stop=lambda: True))
    assert [len(sources) for sources in passes] == [1] * 4


@pytest.mark.parametrize("algorithm", EFFORTS)
def test_no_pass_puts_a_buffer_and_an_image_on_one_page(simulate, algorithm):
    allocator = simulate(gpu(buffer_image_granularity=4096))
    pool = one_block(allocator, 64 * KIB)
    kinds = [Kind.BUFFER, Kind.IMAGE_OPTIMAL] * 8
    made = [allocator.allocate(KIB, 256, kind=kind, pool=pool) for kind in kinds]
    free(made[:4])
    with allocator.begin_defragmentation(pool, algorithm=algorithm) as run:
        for step in run:
            with step:
                used = {Kind.BUFFER: set(), Kind.IMAGE_OPTIMAL: set()}
                for allocation in made[4:] + [move.destination for move in step.moves]:
                    used[allocation.kind] |= pages(allocation, 4096)
                assert not used[Kind.BUFFER] & used[Kind.IMAGE_OPTIMAL]
    assert run.result.moved


def test_a_pass_does_not_hide_an_overrun(simulate):
    allocator = simulate(gpu(), debug_margin=16, detect_corruption=True)
    pool = one_block(allocator, MIB)
    with allocator.allocate(KIB, pool=pool):
        culprit = allocator.allocate(KIB, pool=pool, name="culprit")
    allocator.device.simulator.write_device(culprit.memory, culprit.offset + KIB, b"\x01")
    with pytest.raises(CorruptionError, match="culprit"):
        copy_all(allocator.begin_defragmentation(pool))
        culprit.free()


def test_a_virtual_block_keeps_odd_alignments_when_it_moves():
    block = VirtualBlock(1000)
    block.allocate(5)
    with block.allocate(500):
        vertices = block.allocate(120, 12)
    commit_all(block.begin_defragmentation())
    assert vertices.offset == 12


@pytest.mark.parametrize("algorithm", ["linear", "buddy"])
def test_only_a_tlsf_virtual_block_can_be_defragmented(algorithm):
    with pytest.raises(ValueError, match=f"(?i){algorithm}"):
        VirtualBlock(1024, algorithm=algorithm).begin_defragmentation()
