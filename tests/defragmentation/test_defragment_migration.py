"""`defragment(migrate=True)` brings back what fell to a worse memory type."""

import importlib

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import Allocator, Device, ImageLayout, ImageUsage, MemoryUsage, ResourceKind, StateError
from pyvma.testing._commands import recording
from rig.scenarios import (
    EFFORTS,
    GIB,
    KIB,
    MIB,
    RGBA8,
    STORAGE,
    TEXTURE,
    assert_intact,
    free,
    gpu,
    pattern,
    place,
)

VIDEO, HOST = 0, 1
# Property flags of memory types.
LOCAL, COHERENT, NON_COHERENT = 1, 6, 10


def card(video=LOCAL, host=COHERENT):
    return gpu([64 * MIB, GIB], [(0, video), (1, host)], extensions=["VK_EXT_memory_budget"])


def spilled(allocator, make):
    """Makes something while video memory is full, and then empties that."""
    with allocator.allocate(64 * MIB, memory_type_bits=1 << VIDEO, flags=Flags.DEDICATED_MEMORY):
        return make()


def spilled_buffers(allocator, count=1, size=4 * KIB, **options):
    def make():
        return [allocator.create_buffer(size, STORAGE, **options) for _ in range(count)]

    contents = {buffer: pattern(seed, size) for seed, buffer in enumerate(spilled(allocator, make))}
    for buffer, data in contents.items():
        assert buffer.allocation.memory_type == HOST
        buffer.write(data)
    return contents


def types(items):
    return [item.allocation.memory_type for item in items]


def test_textures_that_overflowed_return_to_video_memory_and_only_when_asked(simulate):
    allocator = simulate("discrete-small-bar", heap_size_limits={0: 64 * MIB})
    textures = [allocator.create_image((1024, 1024), RGBA8, TEXTURE) for _ in range(20)]
    for texture in textures:
        texture.layout = ImageLayout.UNDEFINED
    free(texture.allocation for texture in textures[:10])
    kept, before = textures[10:], types(textures[10:])
    assert before.count(VIDEO) == 6
    allocator.defragment(algorithm="full")
    assert types(kept) == before
    result = allocator.defragment(migrate=True)
    assert types(kept) == [VIDEO] * 10
    assert result.complete and {texture.allocation for texture in kept[6:]} <= set(result.moved)
    assert allocator.statistics().memory_types[before[-1]].block_bytes == 0


@pytest.mark.parametrize("algorithm", EFFORTS)
@pytest.mark.parametrize("flags", [Flags(0), Flags.DEDICATED_MEMORY])
def test_a_buffer_stays_the_same_object_with_its_labels(simulate, algorithm, flags):
    allocator = simulate(card())
    contents = spilled_buffers(allocator, name="mesh", user_data=["mine"], flags=flags)
    [buffer] = contents
    allocation, handle = buffer.allocation, buffer.handle
    result = allocator.defragment(migrate=True, algorithm=algorithm)
    assert (result.moved, result.skipped, result.bytes_moved) == ([allocation], {}, 4 * KIB)
    assert (allocation.memory_type, allocation.is_dedicated) == (VIDEO, bool(flags))
    assert (allocation.name, allocation.user_data, allocation.resource) == (
        "mesh",
        ["mine"],
        buffer,
    )
    assert buffer.handle != handle and allocator.device.simulator.buffers == 1
    assert allocator.defragment(migrate=True, algorithm=algorithm).moved == []
    assert_intact(contents)
    allocator.validate()
    buffer.destroy()
    assert allocation.is_freed and allocator.statistics().allocation_count == 0


@pytest.mark.parametrize("settings", [{}, {"debug_margin": 16, "debug_fill": True}], ids=str)
@pytest.mark.parametrize("by_device", [False, True])
@pytest.mark.parametrize("flags", [Flags(0), Flags.DEDICATED_MEMORY])
@pytest.mark.parametrize("host", [COHERENT, NON_COHERENT])
@pytest.mark.parametrize("video", [LOCAL, LOCAL | COHERENT, LOCAL | NON_COHERENT])
def test_every_byte_goes_along_even_past_the_end_of_a_buffer(
    simulate, video, host, flags, by_device, settings
):
    allocator = simulate(card(video, host), **settings)
    [buffer] = spilled_buffers(allocator, size=1001, flags=flags)
    allocation = buffer.allocation
    assert allocation.size > buffer.size
    allocation.write(pattern(7, allocation.size))
    allocator.defragment(migrate=True, prefer_device_copies=by_device)
    assert (allocation.memory_type, allocation.read()) == (VIDEO, pattern(7, allocation.size))
    allocator.validate()


def test_a_bare_allocation_migrates_with_its_aliases_once_it_is_named(simulate):
    allocator = simulate(card())
    bare = spilled(allocator, lambda: allocator.allocate(8 * KIB, 256, kind=ResourceKind.BUFFER))
    alias = bare.create_aliasing_buffer(KIB, STORAGE, offset=4 * KIB)
    alias.write(b"kept")
    assert allocator.defragment(migrate=True).skipped == {bare: "not named"}
    assert allocator.defragment([bare], migrate=True).moved == [bare]
    assert (bare.memory_type, alias.read(4)) == (VIDEO, b"kept")
    alias.destroy()
    assert allocator.device.simulator.buffers == 0


def test_an_allocation_that_has_migrated_moves_within_its_new_pool(simulate):
    allocator = simulate(card())
    contents = spilled_buffers(allocator, 4)
    allocator.defragment(migrate=True)
    *gone, last = sorted(contents, key=lambda buffer: buffer.allocation.offset)
    gone.pop(0).destroy()
    assert allocator.defragment([last], algorithm="fast").moved == [last.allocation]
    gone.pop(0).destroy()
    with allocator.begin_defragmentation() as run:
        for step in run:
            with step:
                assert [move.source for move in step.moves] == [gone[0].allocation]
    assert run.result.moved == [gone[0].allocation] and last.read() == contents[last]


def test_render_targets_take_the_room_first_and_none_goes_beyond_the_budget(simulate):
    allocator = simulate(card())

    def make():
        usages = [TEXTURE, TEXTURE | ImageUsage.COLOR_ATTACHMENT, TEXTURE]
        flags = Flags.DEDICATED_MEMORY
        return [allocator.create_image((1024, 1024), RGBA8, use, flags=flags) for use in usages]

    images = spilled(allocator, make)
    reasons = allocator.defragment(migrate=True).skipped
    assert list(reasons.values()) == ["unknown layout"] * 3
    for image in images:
        image.layout = ImageLayout.UNDEFINED
    allocator.device.simulator.set_budget(0, 6 * MIB)
    result = allocator.defragment(migrate=True)
    assert (types(images), result.complete) == ([HOST, VIDEO, HOST], True)
    assert list(result.skipped.values()) == ["dedicated"] * 2
    assert images[1].layout == ImageLayout.UNDEFINED


def test_a_hole_in_a_heap_that_is_over_its_budget_is_no_room(simulate):
    allocator = simulate(card())
    contents = spilled_buffers(allocator)
    allocator.create_buffer(KIB, STORAGE)
    allocator.device.simulator.set_budget(0, KIB)
    allocator.defragment(migrate=True)
    assert types(contents) == [HOST]


@pytest.mark.parametrize(
    ("video", "expected"), [(LOCAL, HOST), (LOCAL | NON_COHERENT, HOST), (LOCAL | COHERENT, VIDEO)]
)
def test_what_is_mapped_goes_only_where_it_can_be_used_as_before(simulate, video, expected):
    allocator = simulate(card(video))
    contents = spilled_buffers(allocator, memory_usage=MemoryUsage.GPU_ONLY, flags=Flags.MAPPED)
    allocator.defragment(migrate=True)
    [buffer] = contents
    assert types(contents) == [expected] and buffer.allocation.mapped_address
    with buffer.map() as view:
        assert bytes(view) == contents[buffer]


def test_unflushed_writes_go_along(simulate):
    allocator = simulate(card(LOCAL | NON_COHERENT, NON_COHERENT))
    [buffer] = spilled_buffers(allocator, memory_usage=MemoryUsage.CPU_TO_GPU)
    with buffer.map() as view:
        view[:4] = b"late"
        assert allocator.defragment(migrate=True).skipped == {buffer.allocation: "pinned"}
    assert allocator.defragment(migrate=True).moved == [buffer.allocation]
    assert allocator.device.simulator.read_device(*place(buffer.allocation), 4) == b"late"


def test_an_allocation_that_can_become_lost_keeps_its_age(simulate):
    allocator = simulate(card(), frames_in_use=1)
    old, recent = spilled_buffers(allocator, 2, flags=Flags.CAN_BECOME_LOST)
    allocator.frame_index = 5
    recent.allocation.touch()
    allocator.defragment(migrate=True)
    assert types([old, recent]) == [VIDEO, VIDEO]
    flags = Flags.CAN_MAKE_OTHER_LOST | Flags.NEVER_ALLOCATE
    with pytest.raises(MemoryError):
        while True:
            allocator.create_buffer(4 * KIB, STORAGE, flags=flags, memory_type_bits=1 << VIDEO)
    assert (old.allocation.is_lost, recent.allocation.is_lost) == (True, False)
    with pytest.raises(StateError, match="lost"):
        old.read()


@pytest.mark.parametrize(
    "limit",
    [{"max_allocations": 2}, {"max_bytes": 9 * KIB}, {"max_device_allocations": 2}],
    ids=str,
)
def test_limits_count_migrations(simulate, limit):
    allocator = simulate(card())
    contents = spilled_buffers(allocator, 3, flags=Flags.DEDICATED_MEMORY)
    result = allocator.defragment(migrate=True, **limit)
    assert (result.complete, sorted(types(contents))) == (False, [VIDEO, VIDEO, HOST])
    assert allocator.defragment(migrate=True, **limit).complete
    assert_intact(contents)


def test_what_is_where_it_asked_to_be_stays(simulate):
    allocator = simulate(card())
    pool = allocator.create_pool(HOST)
    wishes = [
        {"pool": pool},
        {"memory_usage": MemoryUsage.CPU_ONLY},
        {"memory_type_bits": 1 << HOST},
    ]
    buffers = [next(iter(spilled_buffers(allocator, **wish))) for wish in wishes]
    allocator.defragment(migrate=True)
    assert types(buffers) == [HOST] * 3


def test_recorded_copies_cannot_migrate(simulate):
    allocator = simulate(card())
    with recording(allocator.device) as commands, pytest.raises(ValueError, match="cannot migrate"):
        allocator.record_defragmentation(commands.handle, migrate=True)


@pytest.mark.compares_copies
@pytest.mark.parametrize("flags", [Flags(0), Flags.DEDICATED_MEMORY])
def test_a_real_driver_keeps_the_contents_of_what_migrates(real_driver, flags):
    # The `vulkan` package cannot be imported where there is no loader.
    commands = importlib.import_module("rig.command_buffers")
    device = Device.open(validation=True, emulate="discrete")
    with device, Allocator(device, heap_size_limits={0: 64 * MIB}) as allocator:
        options = {"flags": flags, "memory_type_bits": 1 << VIDEO | 1 << HOST}
        contents = spilled_buffers(allocator, size=1001, **options)
        image = spilled(allocator, lambda: commands.create_texture(allocator, **options))
        texels = pattern(1, commands.TEXTURE_BYTES)
        commands.upload(allocator, image, texels, ImageLayout.SHADER_READ_ONLY_OPTIMAL)
        assert len(allocator.defragment(migrate=True).moved) == 2
        assert types([*contents, image]) == [VIDEO, VIDEO]
        assert commands.download(allocator, image) == texels
        assert_intact(contents)
        free(item.allocation for item in [*contents, image])
    assert device.validation_messages == []
