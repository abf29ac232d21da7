"""Defragmentation that moves what is left of large blocks into a smaller new one."""

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import MemoryUsage, ResourceKind
from pyvma.testing._commands import recording
from rig.scenarios import (
    DEVICE,
    EFFORTS,
    GIB,
    KIB,
    MIB,
    STORAGE,
    UPLOAD,
    assert_intact,
    free,
    gpu,
    pattern,
    place,
)


def copied(allocator, **choices):
    return allocator.defragment(**choices)


def recorded(allocator, **choices):
    with recording(allocator.device) as commands:
        job = allocator.record_defragmentation(commands.handle, **choices)
        commands.submit()
    return job.finish()


def in_passes(allocator, **choices):
    simulator = allocator.device.simulator
    with allocator.begin_defragmentation(max_allocations_per_pass=1, **choices) as run:
        for step in run:
            with step:
                [move] = step.moves
                data = simulator.read_device(*place(move.source), move.source.size)
                simulator.write_device(*place(move.destination), data)
    return run.result


def reserved(allocator):
    return allocator.device.simulator.reserved_bytes


def survivors(allocator, count=1, size=64 * KIB, **options):
    """Buffers with known contents, in what is left of a spike of 1 GiB."""
    spike = [allocator.allocate(16 * MIB, **options) for _ in range(64)]
    spike.pop().free()
    kept = [allocator.create_buffer(size, STORAGE, **options) for _ in range(count)]
    free(spike)
    contents = {buffer: pattern(seed, size) for seed, buffer in enumerate(kept)}
    for buffer, data in contents.items():
        buffer.write(data)
    allocator.trim()
    assert reserved(allocator) >= 16 * MIB
    return contents


@pytest.mark.parametrize("algorithm", EFFORTS)
@pytest.mark.parametrize("level", [copied, recorded, in_passes])
@pytest.mark.parametrize(
    ("settings", "size"),
    [({}, 64 * KIB), ({"policy": "fewest_calls"}, KIB), ({"preferred_block_size": 256 * MIB}, KIB)],
)
def test_a_small_survivor_does_not_keep_a_large_block(simulate, settings, size, level, algorithm):
    allocator = simulate(**settings)
    contents = survivors(allocator, size=size)
    before = reserved(allocator)
    result = level(allocator, algorithm=algorithm)
    assert allocator.statistics().memory_types[DEVICE].block_bytes == 2 * MIB
    assert (result.complete, result.moved) == (True, [buffer.allocation for buffer in contents])
    assert (result.blocks_freed, result.bytes_freed) == (0, before - 2 * MIB)
    calls = allocator.device.simulator.calls["vkAllocateMemory"]
    assert level(allocator, algorithm=algorithm).moved == []
    assert allocator.device.simulator.calls["vkAllocateMemory"] == calls
    assert_intact(contents)
    allocator.validate()


def test_a_mapped_survivor_is_mapped_in_its_new_block(simulate):
    allocator = simulate("mobile", policy="fewest_calls")
    [buffer] = survivors(allocator, flags=Flags.MAPPED | Flags.HOST_ACCESS_RANDOM)
    with buffer.map() as view:
        view[:4] = b"late"
    assert allocator.defragment().moved == [buffer.allocation]
    assert (reserved(allocator), buffer.read(4)) == (2 * MIB, b"late")
    assert buffer.allocation.mapped_address


@pytest.mark.parametrize(
    "bounds", [{"block_size": 64 * MIB}, {"max_blocks": 8}, {"min_blocks": 1}], ids=str
)
def test_a_pool_keeps_the_blocks_that_its_settings_ask_for(simulate, bounds):
    allocator = simulate()
    pool = allocator.create_pool(UPLOAD, **bounds)
    allocator.create_buffer(KIB, STORAGE, pool=pool)
    before = reserved(allocator)
    assert allocator.defragment().moved == []
    assert reserved(allocator) == before >= 64 * MIB


def test_a_custom_pool_of_automatic_blocks_shrinks(simulate):
    allocator = simulate()
    pool = allocator.create_pool(UPLOAD)
    contents = survivors(allocator, pool=pool)
    allocator.defragment()
    assert pool.statistics().block_bytes == 2 * MIB
    assert_intact(contents)


def test_no_block_is_taken_beyond_the_budget(simulate):
    allocator = simulate(policy="fewest_calls")
    survivors(allocator)
    before = reserved(allocator)
    allocator.device.simulator.set_budget(0, before + MIB)
    result = allocator.defragment()
    assert (result.complete, reserved(allocator)) == (True, before)
    allocator.device.simulator.set_budget(0, before + 2 * MIB)
    assert allocator.defragment().bytes_freed == before - 2 * MIB


@pytest.mark.parametrize(
    ("limit", "enough"),
    [("max_allocations", 4), ("max_bytes", 256 * KIB), ("max_device_allocations", 4)],
)
def test_no_block_is_taken_for_a_move_that_a_limit_would_leave_half_done(simulate, limit, enough):
    allocator = simulate(policy="fewest_calls")
    survivors(allocator, 4)
    before = reserved(allocator)
    allocator.defragment(**{limit: enough - 1})
    assert reserved(allocator) == before
    assert len(allocator.defragment(**{limit: enough}).moved) == 4
    assert reserved(allocator) == 2 * MIB


def test_a_pinned_survivor_keeps_its_block_and_no_other_is_taken(simulate):
    allocator = simulate(policy="fewest_calls")
    pinned, _ = survivors(allocator, 2, memory_usage=MemoryUsage.CPU_ONLY)
    before = reserved(allocator)
    with pinned.map():
        allocator.defragment()
    assert reserved(allocator) == before


def test_a_cancelled_run_gives_its_new_block_back(simulate):
    allocator = simulate(policy="fewest_calls")
    survivors(allocator)
    before = reserved(allocator)
    with recording(allocator.device) as commands:
        job = allocator.record_defragmentation(commands.handle)
        assert reserved(allocator) == before + 2 * MIB
    job.cancel()
    assert reserved(allocator) == before


def test_a_run_that_an_ignored_move_leaves_with_more_memory_is_not_complete(simulate):
    allocator = simulate(policy="fewest_calls")
    survivors(allocator, 2)
    before = reserved(allocator)
    with allocator.begin_defragmentation() as run:
        for step in run:
            with step:
                step.moves[0].ignore()
    assert reserved(allocator) == before + 2 * MIB
    assert (run.result.complete, run.result.bytes_freed) == (False, 0)


def test_a_recorded_game_ends_within_a_tenth_of_its_live_bytes(simulate, shared_data):
    allocator = simulate(
        gpu([1024 * GIB] * 2, [(0, 1), (1, 6), (1, 14)], buffer_image_granularity=1)
    )
    live = {}
    for line in (shared_data / "renderers" / "0ad-zink.txt").read_text().splitlines():
        match line.split():
            case ["a", name, size, alignment, _, access]:
                live[name] = allocator.allocate(
                    int(size),
                    int(alignment),
                    kind=ResourceKind.BUFFER,
                    memory_type_bits=1 << "dur".index(access),
                )
            case ["f", name]:
                live.pop(name).free()
    for is_first in (True, False):
        with allocator.begin_defragmentation() as run:
            for step in run:
                step.commit()
        assert (run.result.bytes_freed > 0) == is_first
        assert reserved(allocator) <= 1.1 * sum(allocation.size for allocation in live.values())
