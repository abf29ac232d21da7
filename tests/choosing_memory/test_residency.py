"""`compact` keeps video memory within its budget, and for what has the highest priority."""

import random

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import ImageLayout, ImageUsage, MemoryProperty, VmaWarning
from rig.frames import Frames
from rig.held_work import holding
from rig.scenarios import GIB, KIB, MIB, RGBA8, STORAGE, gpu, pattern

BUDGET = ["VK_EXT_memory_budget"]
TARGET = ImageUsage.COLOR_ATTACHMENT | ImageUsage.SAMPLED


def card(size):
    return gpu([size, GIB], [(0, 1), (1, 6)], extensions=BUDGET, device_type="discrete")


def texture(allocator, side=2048, usage=ImageUsage.SAMPLED, **options):
    image = allocator.create_image((side, side), RGBA8, usage, movable=True, **options)
    image.layout = ImageLayout.UNDEFINED
    with allocator.transfers() as batch:
        batch.write(image, pattern(image.handle, 16), extent=(2, 2))
    image.allocation.user_data = pattern(image.handle, 16)
    if usage == TARGET:
        image.layout = image.layout
    return image


def assert_whole(images):
    assert [it for it in images if it.read(extent=(2, 2)) != it.allocation.user_data] == []


def is_local(resource):
    return MemoryProperty.DEVICE_LOCAL in resource.allocation.properties


def usage(allocator):
    return allocator.budgets()[0].usage


def test_the_least_wanted_give_way_to_a_falling_budget_and_come_back(simulate):
    frames = Frames(simulate(frames_in_use=2))
    allocator, simulator = frames.allocator, frames.simulator
    images = [texture(allocator) for _ in range(120)]
    frames.run(2)
    for image in images[:40]:
        image.touch()
    for image in images[100:]:
        image.priority = 0.9
    stalls = simulator.stalls
    simulator.set_budget(0, GIB)
    assert len(frames.run(200)) < 130
    assert 0.9 * GIB <= usage(allocator) <= GIB
    assert all(map(is_local, images[:40] + images[100:]))
    assert frames.run(200) == []
    simulator.set_budget(0, 4 * GIB)
    frames.run(100)
    assert all(map(is_local, images))
    assert (frames.run(200), simulator.stalls) == ([], stalls)
    assert allocator.budgets()[1].usage < 8 * MIB
    assert_whole(images)


@pytest.mark.parametrize("seed", range(6))
def test_mixed_sizes_and_priorities_settle_under_each_budget(simulate, seed):
    frames, draw = Frames(simulate(card(256 * MIB), frames_in_use=2)), random.Random(seed)
    allocator, made = frames.allocator, {}
    for index in range(150):
        size = draw.choice([4 * KIB, 300 * KIB, MIB, 3 * MIB]) + 256 * draw.randrange(99)
        buffer = allocator.create_buffer(size, STORAGE, priority=draw.choice([0.1, 0.5, 0.9]))
        buffer.write(pattern(index, 64))
        made[buffer] = pattern(index, 64)
    for budget in (64 * MIB, 20 * MIB, 100 * MIB, 250 * MIB):
        frames.simulator.set_budget(0, budget)
        frames.run(250)
        assert frames.run(100) == []
        assert usage(allocator) <= budget
        inside = [buffer for buffer in made if is_local(buffer)]
        outside = [buffer for buffer in made if not is_local(buffer)]
        assert not outside or sum(buffer.size for buffer in inside) > 0.75 * budget
        # What stays out is larger than all that is less wanted and in.
        for wanted in outside:
            lower = sum(buffer.size for buffer in inside if buffer.priority < wanted.priority)
            assert lower < max(wanted.size, budget // 8)
    assert outside == []
    assert [buffer for buffer, data in made.items() if buffer.read(size=64) != data] == []


@pytest.mark.parametrize("side", [512, 1024])
def test_a_render_target_trades_places_with_old_textures(simulate, side):
    frames = Frames(simulate(card(128 * MIB), frames_in_use=2))
    allocator, images = frames.allocator, []
    frames.simulator.set_budget(0, 128 * MIB)
    while not images or is_local(images[-1]):
        images.append(texture(allocator, side))
    target = texture(allocator, 2880, TARGET)
    assert (is_local(target), target.priority, images[0].priority) == (False, 0.75, 0.5)
    frames.run(100)
    assert is_local(target)
    assert frames.run(100) == []
    assert sum(it.allocation.size for it in images if is_local(it)) > 80 * MIB
    target.priority = 0.2
    frames.run(100)
    assert not is_local(target) and sum(map(is_local, images)) >= len(images) - 2
    assert_whole([target, *images])


def test_a_spilled_target_that_cannot_move_draws_a_warning(simulate):
    frames = Frames(simulate(card(16 * MIB)))
    with frames.allocator.create_buffer(16 * MIB, STORAGE):
        frames.allocator.create_image((1024, 1024), RGBA8, TARGET, name="scene")
    with pytest.warns(VmaWarning, match="scene"):
        frames.run(3)


def test_a_temporary_that_spilled_comes_back_once_there_is_room(simulate):
    allocator = simulate(card(64 * MIB))
    allocator.device.simulator.latency = 1
    first, batch = allocator.create_buffer(40 * MIB, STORAGE), allocator.transfers()
    batch.fill(first)
    ticket = batch.submit()
    allocator.retire(first, ticket=ticket)
    second = allocator.create_buffer(40 * MIB, STORAGE)
    assert not is_local(second)
    ticket.wait()
    allocator.collect()
    assert allocator.compact() == [second] and is_local(second)


def test_what_must_be_in_video_memory_stays_over_the_budget(simulate):
    frames = Frames(simulate(card(256 * MIB)))
    required = MemoryProperty.DEVICE_LOCAL
    frames.allocator.create_buffer(8 * MIB, STORAGE, required=required)
    frames.allocator.create_buffer(8 * MIB, STORAGE, memory_type_bits=1)
    frames.allocator.create_buffer(8 * MIB, STORAGE, pool=frames.allocator.create_pool(0))
    frames.simulator.set_budget(0, MIB)
    assert frames.run(30) == []


@pytest.mark.parametrize(
    "profile", ["integrated", "mobile", card(GIB) | {"device_type": "integrated"}]
)
def test_nothing_spills_for_the_budget_where_all_memory_is_the_same(simulate, profile):
    frames = Frames(simulate(profile))
    for _ in range(8):
        frames.allocator.create_buffer(4 * MIB, STORAGE)
    frames.simulator.set_budget(0, MIB)
    assert frames.run(30) == []


def test_a_buffer_that_has_spilled_is_still_read_and_written_after_earlier_work(simulate):
    frames = Frames(simulate(card(256 * MIB)))
    allocator = frames.allocator
    source, target = (allocator.create_buffer(usage=STORAGE, data=x * MIB) for x in (b"1", b"2"))
    frames.simulator.set_budget(0, 1)
    frames.run(10)
    assert not is_local(source) and not is_local(target)
    with holding(allocator.device) as own:
        own.submit(own.copying(source, target))
        own.release()
        source.write(b"3")
        assert target.read() == b"1" * MIB


@pytest.mark.parametrize(
    ("extensions", "dedicated"), [([], False), (["VK_EXT_memory_priority"], True)]
)
def test_a_priority_makes_a_large_request_dedicated_only_for_the_drivers_sake(
    simulate, extensions, dedicated
):
    allocator = simulate(gpu(extensions=extensions))
    buffer = allocator.create_buffer(200 * MIB, STORAGE, priority=0.9)
    assert (buffer.allocation.is_dedicated, buffer.priority) == (dedicated, 0.9)
    with pytest.raises(ValueError, match="from 0 to 1"):
        buffer.priority = 2


@pytest.mark.parametrize("flags", [Flags(0), Flags.DEDICATED_MEMORY])
def test_an_attachment_with_no_contents_moves_without_transfer_usages(simulate, flags):
    frames = Frames(simulate(card(16 * MIB)))
    with frames.allocator.create_buffer(16 * MIB, STORAGE):
        target = frames.allocator.create_image((1024, 1024), RGBA8, TARGET, flags=flags)
    target.layout = ImageLayout.UNDEFINED
    assert frames.run(3) == [target] and is_local(target)
