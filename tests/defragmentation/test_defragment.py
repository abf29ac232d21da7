"""Defragmentation that copies for the caller, on simulated GPUs."""

import ctypes

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import Allocator, Device, ImageLayout, ImageUsage, StateError, VulkanError
from pyvma import ResourceKind as Kind
from rig.scenarios import (
    DEVICE,
    EFFORTS,
    KIB,
    MIB,
    NON_COHERENT,
    RGBA8,
    STORAGE,
    TEXTURE,
    UPLOAD,
    assert_disjoint,
    assert_intact,
    behind_a_hole,
    checkerboard,
    free,
    gpu,
    offsets,
    one_block,
    pages,
    pattern,
    place,
)
from rig.structs import borrow


@pytest.fixture(params=["simulated", "emulated"])
def driver(request):
    return request.param


def half_empty_pool(allocator, memory_type=UPLOAD):
    """Four blocks of 32 KiB, each left with four buffers of 4 KiB."""
    pool = allocator.create_pool(memory_type, block_size=32 * KIB)
    return pool, checkerboard(lambda: allocator.create_buffer(4 * KIB, STORAGE, pool=pool), 32)


def of_kind(allocator, kind, size, pool):
    """An allocation that can move: bare for a buffer, or that of an image whose contents may go."""
    if kind == Kind.BUFFER:
        return allocator.allocate(size, 256, kind=kind, pool=pool)
    image = allocator.create_image((size // 64, 16), RGBA8, TEXTURE, pool=pool)
    image.layout = ImageLayout.UNDEFINED
    return image.allocation


@pytest.mark.needs_execution
@pytest.mark.parametrize("algorithm", EFFORTS)
@pytest.mark.parametrize(
    ("profile", "memory_type", "by_device"),
    [("discrete", UPLOAD, False), ("mobile", NON_COHERENT, False), ("discrete", DEVICE, True)],
)
def test_half_empty_blocks_are_merged_and_buffers_keep_their_bytes(
    simulate, algorithm, profile, memory_type, by_device
):
    allocator = simulate(profile)
    simulator = allocator.device.simulator
    pool, contents = half_empty_pool(allocator, memory_type)
    allocator.trim()  # the block that staged the writes
    before = {buffer: (place(buffer.allocation), buffer.handle) for buffer in contents}
    calls = simulator.calls
    result = allocator.defragment(algorithm=algorithm)
    assert (result.complete, result.skipped) == (True, {})
    assert (result.blocks_freed, result.bytes_freed) == (2, 64 * KIB)
    assert (len(result.moved), result.bytes_moved) == (8, 32 * KIB)
    assert pool.statistics().unused_bytes == 0
    assert ((simulator.calls - calls)["vkCmdCopyBuffer"] > 0) == by_device
    assert (simulator.calls - calls)["vkAllocateMemory"] == 0
    for buffer, (old_place, old_handle) in before.items():
        moved = buffer.allocation in result.moved
        assert (place(buffer.allocation) != old_place) == (buffer.handle != old_handle) == moved
        assert simulator.read_device(*place(buffer.allocation), 4 * KIB) == contents[buffer]
    assert simulator.buffers == 16
    assert allocator.defragment(algorithm=algorithm).moved == []
    allocator.validate()


def test_an_allocator_with_nothing_to_move_reports_a_complete_result(simulate):
    result = simulate().defragment()
    assert (result.complete, result.moved, result.bytes_moved) == (True, [], 0)


def test_a_host_copy_takes_what_the_device_last_wrote(simulate):
    allocator = simulate("mobile")
    buffer = behind_a_hole(allocator, lambda **o: allocator.create_buffer(4, STORAGE, **o), 2)
    buffer.write(b"host")
    allocator.device.simulator.write_device(*place(buffer.allocation), b"card")
    assert allocator.defragment().moved == [buffer.allocation]
    assert buffer.read() == b"card"


@pytest.mark.parametrize("driver", ["simulated"])  # it needs two queue families
def test_a_moved_buffer_is_the_same_in_all_but_place_and_handle(simulate):
    allocator, payload = simulate(), object()
    options = {"name": "hero", "user_data": payload, "queue_families": [0, 1]}
    buffer = behind_a_hole(
        allocator, lambda **o: allocator.create_buffer(99, STORAGE, **o, **options)
    )
    allocation, describe = buffer.allocation, allocator.device.simulator._buffer_info
    before = describe(buffer.handle), allocation.size, allocation.alignment, allocation.pool
    assert allocator.defragment().moved[0] is allocation is buffer.allocation
    assert (
        describe(buffer.handle),
        allocation.size,
        allocation.alignment,
        allocation.pool,
    ) == before
    assert (allocation.offset, allocation.name, allocation.user_data) == (0, "hero", payload)


@pytest.mark.parametrize("blocks", [1, 2])
@pytest.mark.parametrize("prefer_device_copies", [False, True])
def test_persistent_mappings_follow_moves_and_views_hold_still(
    simulate, blocks, prefer_device_copies
):
    allocator = simulate()
    pool = allocator.create_pool(UPLOAD, block_size=MIB)
    flags = iter([0, 0, 0, Flags.MAPPED] * 8)
    contents = checkerboard(
        lambda: allocator.allocate(64 * KIB, pool=pool, flags=next(flags)), 16 * blocks
    )
    viewed, persistent = list(contents)[-2], [a for a in contents if a.mapped_address]
    choices = {"pools": [pool], "prefer_device_copies": prefer_device_copies}
    with viewed.map() as first, viewed.map() as second:
        result = allocator.defragment(**choices)
        assert result.skipped == {viewed: "pinned"}
        assert first == second == contents[viewed]
    assert set(result.moved) & set(persistent)
    assert allocator.defragment(**choices).skipped == {}
    for allocation in persistent:
        assert ctypes.string_at(allocation.mapped_address, 64 * KIB) == contents[allocation]
    assert_intact(contents)
    assert pool.statistics().block_count == 1
    free(contents)


def test_a_host_move_may_overlap_its_source(simulate):
    allocator = simulate(gpu())
    pool = one_block(allocator, 4096)
    # Of one kind, since an emulated GPU has at least the real driver's granularity.
    gap, large = (allocator.allocate(n, kind=Kind.BUFFER, pool=pool) for n in (64, 4000))
    large.write(pattern(1, 4000))
    gap.free()
    assert allocator.defragment([large], algorithm="full", prefer_device_copies=True).moved == []
    assert allocator.defragment([large], algorithm="full").moved == [large]
    assert (large.offset, large.read()) == (0, pattern(1, 4000))


@pytest.mark.parametrize(
    "choices", [{"prefer_device_copies": True}, {"max_host_bytes": 0}, {"max_host_allocations": 0}]
)
def test_the_device_copies_host_visible_memory_on_request(simulate, choices):
    allocator = simulate()
    _, contents = half_empty_pool(allocator)
    calls = allocator.device.simulator.calls
    assert allocator.defragment(**choices).blocks_freed == 2
    made = allocator.device.simulator.calls - calls
    assert made["vkCmdCopyBuffer"] > 0 == made["vkMapMemory"]
    assert_intact(contents)


@pytest.mark.parametrize(
    ("limits", "by_host", "by_device"),
    [
        ({"max_host_allocations": 3}, 3, 8),
        ({"max_host_bytes": 12 * KIB - 1}, 2, 8),
        ({"max_device_allocations": 3}, 8, 3),
        ({"max_device_bytes": 12 * KIB}, 8, 3),
        ({"max_device_bytes": 0}, 8, 0),
        ({"max_host_allocations": 1, "max_device_allocations": 2}, 1, 2),
    ],
)
def test_host_and_device_limits_are_separate(simulate, limits, by_host, by_device):
    allocator = simulate()
    contents = half_empty_pool(allocator, UPLOAD)[1] | half_empty_pool(allocator, DEVICE)[1]
    result = allocator.defragment(**limits)
    types = [allocation.memory_type for allocation in result.moved]
    assert (types.count(UPLOAD), types.count(DEVICE), result.complete) == (
        by_host,
        by_device,
        False,
    )
    assert_intact(contents)


@pytest.mark.parametrize("limit", [{"max_allocations": 4}, {"max_bytes": 17 * KIB}])
def test_limited_calls_add_up_to_a_whole_defragmentation(simulate, limit):
    allocator = simulate()
    _, contents = half_empty_pool(allocator)
    results = [allocator.defragment(**limit) for _ in range(2)]
    summary = [(len(result.moved), result.blocks_freed, result.complete) for result in results]
    assert summary == [(4, 1, False), (4, 1, True)]
    assert_intact(contents)


def test_only_what_is_listed_moves(simulate):
    allocator = simulate()
    (_, listed), (named_pool, _), (other_pool, _) = (half_empty_pool(allocator) for _ in range(3))
    chosen = list(listed)[-4:]
    assert allocator.defragment([]).moved == allocator.defragment(pools=[]).moved == []
    result = allocator.defragment(chosen, [named_pool])
    outside = {allocation.resource for allocation in result.moved if allocation.pool != named_pool}
    assert outside == set(chosen)
    assert (named_pool.statistics().block_count, other_pool.statistics().block_count) == (2, 4)


def test_bare_and_aliased_allocations_move_only_when_named(simulate):
    allocator = simulate()
    bare = behind_a_hole(allocator, lambda **o: allocator.allocate(KIB, **o))
    owner = behind_a_hole(allocator, lambda **o: allocator.create_buffer(KIB, STORAGE, **o))
    alias = owner.allocation.create_aliasing_buffer(512, STORAGE, offset=512)
    alias.write(b"shared")
    old_handle = alias.handle
    result = allocator.defragment()
    assert (result.moved, result.skipped) == (
        [],
        {bare: "not named", owner.allocation: "not named"},
    )
    assert set(allocator.defragment([owner], [bare.pool]).moved) == {bare, owner.allocation}
    assert alias.handle != old_handle
    assert alias.read(6) == owner.read(6, 512) == b"shared"


def test_dedicated_and_lost_allocations_are_skipped_with_the_reason(simulate):
    allocator = simulate()
    own = allocator.allocate(KIB, flags=Flags.DEDICATED_MEMORY)
    lost = allocator.create_lost_allocation()
    result = allocator.defragment([own, lost])
    assert (result.moved, result.skipped) == ([], {own: "dedicated", lost: "lost"})


def test_a_moved_allocation_keeps_its_age(simulate):
    allocator = simulate()
    old = behind_a_hole(
        allocator, lambda **o: allocator.allocate(KIB, flags=Flags.CAN_BECOME_LOST, **o)
    )
    allocator.frame_index = 5
    assert allocator.defragment([old]).moved == [old]
    assert (old.pool.make_allocations_lost(), old.is_lost) == (1, True)


@pytest.mark.parametrize(
    ("usage", "layout", "reason"),
    [
        (TEXTURE, None, "unknown layout"),
        (ImageUsage.SAMPLED, ImageLayout.GENERAL, "not copyable"),
        (ImageUsage.SAMPLED, ImageLayout.UNDEFINED, None),
    ],
)
def test_an_image_moves_only_if_it_can_be_copied_or_its_contents_may_go(
    simulate, usage, layout, reason
):
    allocator = simulate()
    image = behind_a_hole(allocator, lambda **o: allocator.create_image((8, 8), RGBA8, usage, **o))
    image.layout = layout
    assert allocator.defragment().skipped.get(image.allocation) == reason
    assert image.allocation.offset == (512 * KIB if reason else 0)
    assert (image.layout, allocator.device.simulator.images) == (layout, 1)


def test_exportable_memory_moves_only_when_named(simulate):
    allocator = simulate()
    pool = one_block(allocator, MIB, UPLOAD, export=1)
    with allocator.allocate(4 * KIB, pool=pool):
        buffer = allocator.create_buffer(KIB, STORAGE, pool=pool)
    assert allocator.defragment().skipped == {buffer.allocation: "external"}
    assert allocator.defragment([buffer]).moved == [buffer.allocation]


def test_device_only_memory_is_skipped_where_there_is_no_queue():
    with (
        Device.simulated() as owner,
        borrow(owner) as device,
        Allocator(device) as allocator,
    ):
        with allocator.allocate(4 * KIB):
            buffer = allocator.create_buffer(KIB, STORAGE)
        with buffer:
            assert allocator.defragment().skipped == {buffer.allocation: "no queue"}


@pytest.mark.parametrize("algorithm", EFFORTS)
@pytest.mark.parametrize("prefer_device_copies", [False, True])
def test_buffers_and_images_share_no_page_afterwards(simulate, algorithm, prefer_device_copies):
    allocator = simulate(gpu(buffer_image_granularity=4096))
    pool = one_block(allocator, 128 * KIB)  # Turnip pads each image to two pages
    made = [of_kind(allocator, kind, KIB, pool) for kind in [Kind.BUFFER, Kind.IMAGE_OPTIMAL] * 8]
    free(made[:4])
    assert allocator.defragment(
        pools=[pool], algorithm=algorithm, prefer_device_copies=prefer_device_copies
    ).moved
    buffers, images = ({p for a in made[n::2] for p in pages(a, 4096)} for n in (4, 5))
    assert not buffers & images
    assert_disjoint(made[4:])


def test_extensive_gathers_buffers_below_images(simulate):
    allocator = simulate(gpu(buffer_image_granularity=4096))
    pool = one_block(allocator, 128 * KIB)
    kinds = [Kind.IMAGE_OPTIMAL, Kind.BUFFER] * 4
    made = [of_kind(allocator, kind, 5 * KIB, pool) for kind in kinds]
    allocator.defragment(pools=[pool], algorithm="extensive")
    assert sorted(offsets(made[1::2])) == [n * KIB for n in (0, 5, 10, 15)]
    # A copy on the device cannot overlap its source, so the images keep some gaps.
    assert sorted(offsets(made[::2])) == [n * KIB for n in (24, 32, 37, 42)]


def test_min_blocks_outlast_a_defragmentation(simulate):
    allocator = simulate()
    pool = allocator.create_pool(UPLOAD, block_size=32 * KIB, min_blocks=3)
    checkerboard(lambda: allocator.allocate(4 * KIB, pool=pool), 32)
    assert allocator.defragment(pools=[pool]).blocks_freed == 1
    assert pool.statistics().block_count == 3


@pytest.mark.parametrize("algorithm", ["linear", "buddy"])
def test_linear_and_buddy_pools_are_refused_when_named_and_else_left_alone(simulate, algorithm):
    allocator = simulate()
    pool = one_block(allocator, MIB, UPLOAD, algorithm=algorithm)
    contents = checkerboard(lambda: allocator.create_buffer(KIB, STORAGE, pool=pool), 4)
    for attempt in (
        lambda: allocator.defragment(pools=[pool]),
        lambda: allocator.defragment(contents),
        lambda: allocator.begin_defragmentation(pool),
    ):
        with pytest.raises(ValueError, match=f"(?i){algorithm}"):
            attempt()
    assert allocator.defragment().moved == []


def test_a_bad_list_or_algorithm_moves_nothing(simulate):
    allocator = simulate()
    _, contents = half_empty_pool(allocator)
    first, *rest = contents
    first_allocation, before = first.allocation, allocator.dump()
    with pytest.raises(ValueError, match="twice"):
        allocator.defragment([*contents, first_allocation])
    with pytest.raises(ValueError, match="allocator"):
        allocator.defragment([*contents, simulate().allocate(KIB)])
    with pytest.raises(ValueError, match="balanced"):
        allocator.defragment(algorithm="best")
    assert allocator.dump() == before
    first.destroy()
    with pytest.raises(StateError, match=r"freed|no longer exists"):
        allocator.defragment([*rest, first_allocation])


def test_an_error_tells_what_had_moved_and_a_second_call_finishes(simulate):
    allocator = simulate()
    contents = half_empty_pool(allocator, UPLOAD)[1] | half_empty_pool(allocator, DEVICE)[1]
    before = {buffer.allocation: place(buffer.allocation) for buffer in contents}
    allocator.device.simulator.fail("vkQueueSubmit")
    with pytest.raises((VulkanError, MemoryError), match="vkQueueSubmit") as failure:
        allocator.defragment()
    partial = failure.value.partial_result
    assert not partial.complete
    assert set(partial.moved) == {a for a in before if place(a) != before[a]}
    assert len(partial.moved) + len(allocator.defragment().moved) == 16
    assert_intact(contents)


def test_device_copies_work_where_a_large_buffer_would_need_dedicated_memory(simulate):
    allocator = simulate(gpu(types=[(0, 1), (0, 7)], requires_dedicated_from=16 * KIB))
    buffers = [allocator.create_buffer(4 * KIB, STORAGE) for _ in range(32)]
    for index, buffer in enumerate(buffers):
        buffer.write(bytes([index]) * 4 * KIB)
    for buffer in buffers[::2]:
        buffer.destroy()
    assert len(allocator.defragment().moved) == 8
    assert all(buffers[index].read() == bytes([index]) * 4 * KIB for index in range(1, 32, 2))
    with pytest.raises(StateError, match="memory of its own"):
        allocator.allocate(16 * KIB).read()
