"""`compact` keeps memory tight in a running program: bounded, with no wait, and then at rest."""

import contextlib

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import (
    Allocator,
    BufferUsage,
    ExternalMemoryHandleType,
    ImageLayout,
    ImageUsage,
    StateError,
    VmaWarning,
    VulkanError,
)
from rig.frames import Frames
from rig.scenarios import (
    KIB,
    MIB,
    NON_COHERENT,
    RGBA8,
    STORAGE,
    UPLOAD,
    assert_intact,
    checkerboard,
    copy_all,
    pattern,
    place,
)
from rig.structs import ADDRESSED, borrow

SIZE = 256 * KIB


def fragmented(allocator, count=32, size=SIZE, usage=STORAGE, **options):
    """Buffers with their contents, between holes of the same size."""
    contents = checkerboard(lambda: allocator.create_buffer(size, usage, **options), count)
    allocator.trim()
    return contents


def reserved(allocator):
    return allocator.statistics().block_bytes


@pytest.fixture
def frames(simulate):
    return Frames(simulate(frames_in_use=2))


def test_it_wins_the_memory_back_and_never_waits(frames):
    allocator, simulator = frames.allocator, frames.simulator
    made = [allocator.create_buffer(MIB, BufferUsage.VERTEX_BUFFER) for _ in range(64)]
    for seed, buffer in enumerate(made[1::2]):
        buffer.write(pattern(seed, KIB))
    for buffer in made[::2]:
        allocator.retire(buffer)
    stalls = simulator.stalls
    assert frames.run(40)
    assert simulator.stalls == stalls
    assert reserved(allocator) - allocator.statistics().staging_bytes <= 32 * MIB * 1.15
    assert [buffer.read(size=KIB) for buffer in made[1::2]] == [pattern(n, KIB) for n in range(32)]


def test_the_old_handle_and_memory_last_until_the_frames_in_flight_are_done(frames):
    allocator, simulator = frames.allocator, frames.simulator
    contents = fragmented(allocator)
    before = {buffer: (buffer.handle, buffer.generation) for buffer in contents}
    moved = frames.until_a_move()
    assert all((buffer.handle, buffer.generation) > (0, before[buffer][1]) for buffer in moved)
    assert all(buffer.handle != before[buffer][0] for buffer in moved)
    left = []
    for _ in range(3):
        assert allocator.collect() == 0
        left.append(allocator.statistics().retired_bytes)
        frames.advance()
    assert left == [len(moved) * SIZE] * 3
    assert (allocator.statistics().retired_bytes, simulator.buffers) == (0, len(contents))


def test_collecting_everything_leaves_what_a_copy_still_needs(frames):
    contents = fragmented(frames.allocator)
    moved = frames.until_a_move()
    assert frames.allocator.collect(everything=True) == 0
    assert frames.allocator.statistics().retired_bytes == len(moved) * SIZE
    assert_intact(contents)


def write(allocator, buffer, data):
    buffer.write(b"new", 5)
    return data[:5] + b"new" + data[8:]


def write_in_a_batch(allocator, buffer, data):
    with allocator.transfers() as batch:
        batch.write(buffer, b"new", 5)
    return data[:5] + b"new" + data[8:]


def view(allocator, buffer, data):
    with buffer.map() as memory:
        assert memory == data
        memory[:3] = b"new"
        buffer.flush()
    return b"new" + data[3:]


def copy(allocator, buffer, data):
    with allocator.create_buffer(SIZE, STORAGE) as other:
        with allocator.transfers() as batch:
            batch.copy(buffer, other)
        assert other.read() == data
    return data


def resize(allocator, buffer, data):
    buffer.resize(8 * SIZE)
    buffer.resize(SIZE // 8)
    return data[: SIZE // 8]


def defragment(allocator, buffer, data):
    allocator.defragment(algorithm="full")
    return data


ENDS = {
    "destroy": lambda allocator, buffer, _: buffer.destroy(),
    "free": lambda allocator, buffer, _: buffer.allocation.free(),
    "retire": lambda allocator, buffer, _: allocator.retire(buffer),
}
USES = {use.__name__: use for use in (write, write_in_a_batch, view, copy, resize, defragment)}


@pytest.mark.parametrize("use", [*USES, *ENDS, "read"])
@pytest.mark.parametrize(
    ("profile", "memory_type"), [("discrete", 0), ("discrete", UPLOAD), ("mobile", NON_COHERENT)]
)
def test_later_calls_see_the_move_as_done(simulate, profile, memory_type, use):
    if (use, memory_type) == ("view", 0):
        return
    allocator = simulate(profile, frames_in_use=2, debug_fill=True, debug_margin=16)
    frames, pool = Frames(allocator), allocator.create_pool(memory_type)
    contents = fragmented(allocator, pool=pool)
    for buffer in frames.until_a_move():
        data = (USES | ENDS).get(use, lambda *all: all[2])(allocator, buffer, contents.pop(buffer))
        contents |= {buffer: data} if data else {}
    # What takes the places of those that have ended must not be overwritten by their copies.
    for seed in range(8):
        data = pattern(100 + seed, SIZE)
        contents[allocator.create_buffer(usage=STORAGE, data=data, pool=pool)] = data
    assert_intact(contents)
    frames.run(8)
    assert_intact(contents)
    allocator.validate()
    allocator.check_corruption()


def set_fixed(buffer):
    buffer.movable = False


def alias(buffer):
    buffer.allocation.create_aliasing_buffer(KIB, STORAGE)


STAYS = {
    "made fixed": ({"movable": False}, None),
    "set fixed": ({}, set_fixed),
    "host access": ({"flags": Flags.HOST_ACCESS_RANDOM}, None),
    "or transfer": (
        {"flags": Flags.HOST_ACCESS_RANDOM | Flags.HOST_ACCESS_ALLOW_TRANSFER_INSTEAD},
        None,
    ),
    "can alias": ({"flags": Flags.CAN_ALIAS}, None),
    "aliased": ({}, alias),
    "concurrent": ({"queue_families": [0, 1]}, None),
    "addressed": ({"usage": ADDRESSED}, lambda buffer: buffer.device_address),
}


@pytest.mark.parametrize("why", STAYS)
def test_it_leaves_alone_what_it_cannot_move_safely(frames, why):
    options, prepare = STAYS[why]
    contents = fragmented(frames.allocator, **options)
    for buffer in contents if prepare else ():
        prepare(buffer)
    assert frames.run(40) == []


def test_it_leaves_alone_what_is_exported_bare_viewed_or_in_an_open_batch(frames):
    allocator = frames.allocator
    fragmented(allocator, pool=allocator.create_pool(0, export=ExternalMemoryHandleType.OPAQUE_FD))
    for algorithm in ("linear", "buddy"):
        fragmented(allocator, pool=allocator.create_pool(0, algorithm=algorithm))
    bare = allocator.create_pool(0)
    checkerboard(lambda: allocator.allocate(SIZE, pool=bare), 32)
    viewed = fragmented(allocator, pool=allocator.create_pool(UPLOAD))
    named, batch = fragmented(allocator), allocator.transfers()
    for buffer in named:
        batch.write(buffer, named[buffer])
    with contextlib.ExitStack() as views:
        for buffer in viewed:
            views.enter_context(buffer.map())
        assert frames.run(40) == []
        batch.submit()
        moved = set(frames.run(40))
        assert moved and moved <= set(named)
    assert set(frames.run(40)) & set(viewed)


@pytest.mark.parametrize("why", ["concurrent", "addressed", "set fixed"])
def test_what_is_set_movable_moves_from_then_on(frames, why):
    options, prepare = STAYS[why]
    contents = fragmented(frames.allocator, **options)
    for buffer in contents:
        prepare and prepare(buffer)
        assert not buffer.movable
    frames.run(20)
    for buffer in contents:
        buffer.movable = True
        assert why != "addressed" or buffer.device_address
    assert frames.run(20)
    assert_intact(contents)


@pytest.mark.parametrize("how", ["defragment", "named", "passes", "migrate", "resize"])
def test_what_is_not_movable_stays_whatever_is_asked(simulate, how):
    allocator = simulate()
    contents = fragmented(allocator, movable=False)
    places = [place(buffer.allocation) for buffer in contents]
    if how == "passes":
        assert copy_all(allocator.begin_defragmentation()) == []
    elif how == "resize":
        with pytest.raises(StateError, match="not to be movable"):
            next(iter(contents)).resize(2 * SIZE)
    else:
        result = allocator.defragment(
            list(contents) if how == "named" else None, migrate=how == "migrate"
        )
        assert (result.moved, set(result.skipped.values())) == ([], {"not movable"})
    assert [place(buffer.allocation) for buffer in contents] == places


def textures(allocator, **options):
    made = [
        allocator.create_image(
            (256, 256), RGBA8, ImageUsage.SAMPLED, data=pattern(seed, SIZE), **options
        )
        for seed in range(32)
    ]
    for image in made[::2]:
        image.destroy()
    return {image: pattern(2 * index + 1, SIZE) for index, image in enumerate(made[1::2])}


def test_images_keep_their_pixels_and_layout(frames):
    contents = textures(frames.allocator, movable=True)
    assert frames.run(40)
    assert {image.layout for image in contents} == {ImageLayout.SHADER_READ_ONLY_OPTIMAL}
    assert_intact(contents)


def test_images_that_keep_memory_from_being_won_draw_one_warning(frames):
    contents = textures(frames.allocator, name="grass")
    with pytest.warns(VmaWarning, match="grass.*movable=True") as caught:
        assert frames.run(60) == []
    assert len(caught) == 1
    for image in contents:
        image.layout = ImageLayout.UNDEFINED
    assert frames.run(20)


@pytest.mark.parametrize("step", [SIZE // 2, SIZE, 3 * SIZE + 1])
def test_no_run_of_calls_moves_more_than_their_limits_and_one_resource(frames, step):
    fragmented(frames.allocator, 64)
    moved = [SIZE * len(frames.run(1, max_bytes=step)) for _ in range(120)]
    assert sum(moved) >= 8 * SIZE and max(moved) <= max(step, SIZE)
    for length in (2, 5, 20):
        assert max(sum(moved[i : i + length]) for i in range(120)) <= length * step + SIZE


@pytest.mark.parametrize("movable", [True, False])
def test_it_comes_to_rest_and_then_calls_the_driver_no_more(frames, movable):
    fragmented(frames.allocator, 200, 64 * KIB + 256, movable=movable)
    frames.run(100)
    for _ in range(100):
        frames.advance()
        calls = frames.simulator.calls
        assert frames.allocator.compact() == []
        assert frames.simulator.calls == calls


def test_a_block_that_is_mostly_waste_is_replaced_by_a_smaller_one(frames):
    allocator = frames.allocator
    allocator.create_buffer(128 * MIB, STORAGE).destroy()
    data = pattern(1, SIZE)
    small = allocator.create_buffer(usage=STORAGE, data=data, memory_type_bits=1)
    assert small.allocation.memory_size == 128 * MIB
    frames.run(30)
    assert (small.allocation.memory_size, small.read()) == (SIZE * 2, data)


def test_emptying_blocks_never_takes_a_heap_over_its_budget(frames):
    allocator, simulator = frames.allocator, frames.simulator
    allocator.create_buffer(64 * MIB, STORAGE).destroy()
    allocator.create_buffer(8 * MIB, STORAGE)
    simulator.set_budget(0, 66 * MIB)
    assert frames.run(40) == []
    simulator.set_budget(0, 80 * MIB)
    assert frames.run(40)
    assert simulator.peak_reserved_bytes <= 80 * MIB


def test_it_takes_few_steps_ahead_of_a_device_that_is_not_keeping_up(frames):
    contents = fragmented(frames.allocator, 64)
    frames.simulator.latency = 50
    assert len(frames.run(40, max_bytes=SIZE)) == 3
    frames.simulator.latency = 2
    assert len(frames.run(60, max_bytes=SIZE)) > 3
    assert_intact(contents)


def test_a_program_that_counts_no_frames_gets_its_memory_back_too(simulate):
    allocator = simulate()
    contents = fragmented(allocator, 64)
    for _ in range(40):
        allocator.compact()
    assert reserved(allocator) <= len(contents) * SIZE * 1.2
    assert_intact(contents)


@pytest.mark.parametrize("result", [-1, -2, -4], ids=["host memory", "device memory", "lost"])
def test_only_a_lost_device_raises_and_every_resource_stays_whole(simulate, result):
    for index in range(1000):
        frames = Frames(simulate(frames_in_use=2))
        allocator, simulator = frames.allocator, frames.simulator
        contents = fragmented(allocator, 8, MIB)
        simulator.fail("*", after=index, result=result)
        try:
            frames.run(6)
        except VulkanError:
            assert result == -4
        if not simulator.injected_failures:
            simulator.clear_failures()
            break
        frames.run(30)
        assert reserved(allocator) <= 5 * MIB
        assert_intact(contents)
        allocator.validate()
    assert 5 < index < 999


def test_it_needs_a_queue(simulate):
    with borrow(simulate().device) as device, Allocator(device) as allocator:
        for _ in range(2):
            with pytest.raises(StateError, match="no queue"):
                allocator.compact()
