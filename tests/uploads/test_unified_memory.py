"""`data=` goes straight into mappable video memory, and the buffer then behaves as if staged."""

import json

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import Allocator, ExternalMemoryHandleType, MemoryUsage, StateError
from rig.frames import Frames
from rig.held_work import holding
from rig.scenarios import (
    COPYABLE,
    DEVICE,
    GIB,
    KIB,
    MIB,
    STORAGE,
    assert_intact,
    gpu,
    one_block,
    pattern,
)
from rig.structs import borrow

DATA = pattern(1, 100_003)
LOCAL, COHERENT, CACHED, CACHED_COHERENT = 1, 7, 11, 15


def one_heap(*flags, device_type="integrated"):
    return gpu(types=[(0, each) for each in flags], device_type=device_type)


def upload(allocator, **options):
    """The memory type that `data=` takes, and whether it submits anything."""
    calls = allocator.device.simulator.calls["vkQueueSubmit"]
    with allocator.create_buffer(usage=STORAGE, data=DATA, **options) as buffer:
        submits = allocator.device.simulator.calls["vkQueueSubmit"] > calls
        assert buffer.read() == DATA
        return buffer.allocation.memory_type, submits


@pytest.mark.parametrize("driver", ["simulated", "emulated"])
@pytest.mark.parametrize(
    ("profile", "expected"),
    [
        ("integrated", (1, False)),
        ("mobile", (1, False)),
        ("radv-renoir", (3, False)),
        ("discrete", (3, False)),
        ("discrete-small-bar", (0, True)),
        ("radv-navi21", (0, True)),
        (one_heap(LOCAL, CACHED_COHERENT, COHERENT), (2, False)),
        (one_heap(LOCAL, CACHED_COHERENT), (1, False)),
        (one_heap(LOCAL, CACHED), (1, False)),
        (one_heap(LOCAL, CACHED, device_type="discrete"), (0, True)),
        (gpu((GIB, GIB), [(0, LOCAL), (1, 6)], device_type="integrated"), (0, True)),
    ],
)
def test_nothing_is_submitted_where_mappable_memory_is_as_good(simulate, profile, expected):
    allocator = simulate(profile)
    assert upload(allocator) == expected
    with allocator.create_buffer(len(DATA), STORAGE) as plain:
        assert plain.allocation.memory_type == 0


def test_real_gpus_keep_their_heap_and_the_integrated_ones_submit_nothing(simulate, shared_data):
    for path in (shared_data / "devices").glob("*.json"):
        allocator = simulate(json.loads(path.read_text(encoding="utf-8")))
        (memory_type, submits), types = upload(allocator), allocator.device.memory_types
        with allocator.create_buffer(len(DATA), STORAGE) as plain:
            assert types[memory_type].heap == types[plain.allocation.memory_type].heap, path.name
        is_mappable = allocator.device.device_type == "integrated" or "_rebar" in path.name
        assert submits != is_mappable, path.name


def test_the_callers_own_choice_of_memory_stands(simulate):
    allocator = simulate("discrete")
    instead = Flags.HOST_ACCESS_RANDOM | Flags.HOST_ACCESS_ALLOW_TRANSFER_INSTEAD
    for options in (
        {"pool": one_block(allocator, MIB)},
        {"memory_type_bits": 1 << DEVICE},
        {"memory_usage": MemoryUsage.AUTO_PREFER_HOST},
        {"memory_usage": MemoryUsage.GPU_ONLY, "flags": Flags.MAPPED},
        {"flags": instead},
        {"export": ExternalMemoryHandleType.OPAQUE_FD},
    ):
        with allocator.create_buffer(len(DATA), STORAGE, **options) as plain:
            assert upload(allocator, **options)[0] == plain.allocation.memory_type, options


def test_it_is_staged_into_free_space_once_the_heap_is_full(simulate):
    profile = gpu((4 * MIB, GIB), [(0, LOCAL), (0, COHERENT), (1, 6)])
    allocator = simulate(profile, preferred_block_size=4 * MIB)
    with allocator.create_buffer(256, STORAGE) as first:
        rest = 4 * MIB - allocator.statistics().block_bytes
        with allocator.allocate(rest, flags=Flags.DEDICATED_MEMORY):
            assert upload(allocator) == (first.allocation.memory_type, True)


def test_it_is_staged_if_the_memory_cannot_be_mapped(simulate):
    allocator = simulate("integrated")
    allocator.device.simulator.fail("vkMapMemory", result=-5)
    assert upload(allocator) == (1, True)


def test_it_needs_no_queue(simulate):
    with (
        borrow(simulate("integrated").device) as device,
        Allocator(device) as allocator,
        allocator.create_buffer(usage=STORAGE, data=DATA) as buffer,
    ):
        assert buffer.read() == DATA


def test_it_cannot_be_mapped_any_more_than_on_another_gpu(simulate):
    buffer = simulate("integrated").create_buffer(usage=STORAGE, data=DATA)
    with pytest.raises(StateError, match="HOST_ACCESS"):
        buffer.map()


def test_later_reads_and_writes_come_after_the_programs_own_work(simulate):
    allocator = simulate("integrated")
    first, second, later = (pattern(seed, 64) for seed in range(3))
    source = allocator.create_buffer(usage=STORAGE | COPYABLE, data=first)
    target = allocator.create_buffer(usage=STORAGE | COPYABLE, data=second)
    allocator.device.simulator.latency = 2

    def submit_copy(queue):
        queue.submit(queue.copying(source, target))
        queue.release()

    with holding(allocator.device) as queue:
        submit_copy(queue)
        assert target.read() == first
        target.write(second)
        submit_copy(queue)
        source.write(later)
        assert (source.read(), target.read()) == (later, first)


def scattered(allocator, size):
    contents = {}
    for seed in range(32):
        data = pattern(seed, size)
        contents[allocator.create_buffer(usage=STORAGE, data=data)] = data
    for buffer in list(contents)[::2]:
        del contents[buffer]
        buffer.destroy()
    return contents


def test_compaction_moves_it(simulate):
    frames = Frames(simulate("mobile", frames_in_use=2))
    contents = scattered(frames.allocator, 256 * KIB)
    assert frames.simulator.calls["vkQueueSubmit"] == 0
    assert frames.run(40)
    assert_intact(contents)


def test_defragmentation_keeps_what_the_device_wrote_with_no_barrier_to_the_host(simulate):
    allocator = simulate(one_heap(LOCAL, CACHED_COHERENT))
    contents = {buffer: data[::-1] for buffer, data in scattered(allocator, KIB).items()}
    for buffer, data in contents.items():
        memory, offset = buffer.allocation.memory, buffer.allocation.offset
        allocator.device.simulator.write_device(memory, offset, data, barrier=False)
    assert allocator.defragment(algorithm="full").moved
    assert_intact(contents)
