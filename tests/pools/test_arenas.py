"""Arenas give thousands of small ranges in a few buffers, which behave as buffers do."""

import itertools
import random
from dataclasses import asdict

import numpy as np
import pytest

from pyvma import AllocationFlags as Flags
from pyvma import (
    Allocator,
    ArenaStatistics,
    BufferUsage,
    Device,
    OutOfDeviceMemoryError,
    StateError,
    VmaError,
)
from pyvma._cli import main
from pyvma.dump import load_dump
from rig.frames import Frames
from rig.scenarios import GIB, KIB, MIB, NON_COHERENT, STORAGE, UPLOAD, gpu, one_block, pattern

UNIFORM, VERTEX = BufferUsage.UNIFORM_BUFFER, BufferUsage.VERTEX_BUFFER
MEMORIES = {
    "device": ("discrete", {}),
    "host": ("discrete", {"memory_type_bits": 1 << UPLOAD}),
    "non-coherent": ("mobile", {"memory_type_bits": 1 << NON_COHERENT}),
    "mapped": (
        "mobile",
        {"memory_type_bits": 1 << NON_COHERENT, "flags": Flags.MAPPED | Flags.HOST_ACCESS_RANDOM},
    ),
}


@pytest.fixture(params=MEMORIES)
def arena_in_any_memory(request, simulate):
    profile, options = MEMORIES[request.param]
    allocator = simulate(profile)
    return allocator, allocator.create_arena(VERTEX, **options)


def assert_apart(slices, unit=1):
    spans = sorted((it.generation, it.offset, it.offset + it.size) for it in slices)
    for (buffer, _, end), (other, start, _) in itertools.pairwise(spans):
        assert buffer != other or (end - 1) // unit < start // unit


def test_twenty_thousand_uniforms_take_a_few_buffers(simulate):
    allocator = simulate()
    simulator, arena = allocator.device.simulator, allocator.create_arena(UNIFORM, name="objects")
    slices = [arena.allocate(64) for _ in range(20_000)]
    alignment = allocator.device.limits.min_uniform_buffer_offset_alignment
    assert simulator.buffers == len({it.generation for it in slices}) <= 6
    assert {it.offset % alignment for it in slices} == {0}
    assert_apart(slices)
    found = arena.statistics()
    assert (found.name, found.slice_count, found.slice_bytes) == ("objects", 20_000, 1_280_000)
    assert found.buffer_bytes <= 1.5 * 20_000 * alignment
    for part in slices:
        part.free()
    assert simulator.buffers == 1
    allocator.trim()
    assert (simulator.buffers, simulator.memory_objects) == (0, 0)


@pytest.mark.parametrize("driver", ["simulated", "emulated"])
def test_a_slice_reads_writes_fills_and_copies_within_its_own_bounds(arena_in_any_memory):
    allocator, arena = arena_in_any_memory
    model = {}
    for seed in range(12):
        data = pattern(seed, 21 + seed)
        model[arena.allocate(data=data)] = bytearray(data)
    a, b, c, d, e, f = list(model)[3:9]
    a.write(b"new", 5)
    model[a][5:8] = b"new"
    b.fill(b"x")
    model[b][:] = b"x" * b.size
    c.copy_to(d, 10, 2, 3)
    model[d][3:13] = model[c][2:12]
    with allocator.create_buffer(usage=VERTEX, data=bytes(64)) as buffer:
        with allocator.transfers() as batch:
            batch.write(e, b"batch", 1)
            batch.fill(f, b"y", 4)
            batch.copy(e, buffer)
            found, target = batch.read(f), bytearray(4)
            batch.read_into(e, target, 1)
        model[e][1:6], model[f][4:] = b"batch", b"y" * (f.size - 4)
        assert (found.result(), target, buffer.read(e.size)) == (model[f], b"batc", model[e])
        buffer.copy_to(a, 2, 1)
        model[a][:2] = b"ba"
    for beyond in (
        lambda: a.write(bytes(a.size + 1)),
        lambda: a.write(b"x", a.size),
        lambda: a.read(1, a.size),
        lambda: a.fill(0, 0, a.size + 1),
        lambda: f.copy_to(a),
        lambda: arena.allocate(4, data=b"12345"),
    ):
        with pytest.raises(ValueError, match=r"beyond|not fit"):
            beyond()
    assert {part: part.read() for part in model} == model
    assert a.to_numpy("u2", 3, 2).tobytes() == np.asarray(a)[2:8].tobytes() == model[a][2:8]


@pytest.mark.parametrize("per_frame", [False, True])
def test_no_two_slices_share_an_atom_of_memory_that_is_not_coherent(simulate, per_frame):
    allocator = simulate("mobile")
    arena = allocator.create_arena(VERTEX, per_frame=per_frame, memory_type_bits=1 << NON_COHERENT)
    slices = [arena.allocate(1 + size % 7, alignment=1 + size % 5) for size in range(200)]
    assert_apart(slices, allocator.device.limits.non_coherent_atom_size)


@pytest.mark.parametrize("per_frame", [False, True])
@pytest.mark.parametrize("usage", [VERTEX, UNIFORM, STORAGE, BufferUsage.UNIFORM_TEXEL_BUFFER])
def test_an_offset_suits_the_usage_and_any_alignment(simulate, usage, per_frame):
    allocator, draw = simulate(), random.Random(1)
    limits, arena = allocator.device.limits, allocator.create_arena(usage, per_frame=per_frame)
    least = {
        VERTEX: 4,
        UNIFORM: limits.min_uniform_buffer_offset_alignment,
        STORAGE: limits.min_storage_buffer_offset_alignment,
    }.get(usage, limits.min_texel_buffer_offset_alignment)
    slices = []
    for alignment in draw.choices([0, 1, 3, 12, 20, 64, 1000, 4096, 1 << 40], k=120):
        slices.append(arena.allocate(draw.randint(1, 3000), alignment=alignment))
        assert slices[-1].offset % max(alignment, 1) == slices[-1].offset % least == 0
    assert_apart(slices)
    allocator.validate()


@pytest.mark.parametrize("per_frame", [False, True])
def test_the_binding_range_lies_inside_the_buffer(simulate, per_frame):
    arena = simulate().create_arena(UNIFORM, per_frame=per_frame, binding_range=16 * KIB)
    first = last = arena.allocate(4)
    size = arena.statistics().buffer_bytes
    while (part := arena.allocate(4)).generation == first.generation:
        last = part
    assert size - 17 * KIB < last.offset <= size - 16 * KIB


@pytest.mark.parametrize("per_frame", [False, True])
def test_a_large_request_gets_its_own_buffer_within_the_devices_limits(simulate, per_frame):
    allocator = simulate(gpu(max_memory_allocation_size=GIB))
    arena = allocator.create_arena(VERTEX, per_frame=per_frame)
    small, large = arena.allocate(16), arena.allocate(GIB)
    assert (large.offset, large.generation != small.generation) == (0, True)
    with pytest.raises(ValueError, match="maxBufferSize"):
        arena.allocate(GIB + 1)
    with pytest.raises(ValueError, match=r"65536 bytes.*maxUniformBufferRange"):
        allocator.create_arena(UNIFORM, per_frame=per_frame).allocate(64 * KIB + 1)
    with pytest.raises(ValueError, match=r"binding_range.*maxUniformBufferRange"):
        allocator.create_arena(UNIFORM, per_frame=per_frame, binding_range=64 * KIB + 1)
    assert allocator.create_arena(UNIFORM | VERTEX).allocate(MIB).size == MIB
    if not per_frame:
        large.free()
        assert arena.statistics().buffer_bytes == MIB


def test_it_makes_do_with_smaller_buffers_sooner_than_fail(simulate):
    allocator = simulate()
    arena = allocator.create_arena(VERTEX, pool=one_block(allocator, 100 * KIB))
    slices = []
    with pytest.raises(OutOfDeviceMemoryError):
        while True:
            slices.append(arena.allocate(KIB))
    assert len(slices) == arena.statistics().slice_count >= 96


def test_an_arena_with_no_slice_does_not_keep_its_pool_open(simulate):
    allocator = simulate()
    with allocator.create_pool(0) as pool:
        allocator.create_arena(VERTEX, pool=pool).allocate(16).free()
    assert allocator.device.simulator.memory_objects == 0


def test_a_generation_never_repeats_though_handles_may(simulate):
    allocator, seen = simulate(), []
    for _ in range(4):
        with allocator.create_arena(VERTEX) as arena:
            for _ in range(2):
                with arena.allocate(8 * MIB) as part:
                    seen.append(part.generation)
    assert len(set(seen)) == 8


def test_an_address_is_the_buffers_plus_the_offset(simulate):
    allocator = simulate()
    arena = allocator.create_arena(BufferUsage.SHADER_DEVICE_ADDRESS | VERTEX)
    first, second = arena.allocate(3), arena.allocate(3, alignment=128)
    assert second.device_address - first.device_address == second.offset - first.offset > 0
    assert second.device_address % 128 == 0
    with pytest.raises(StateError, match="SHADER_DEVICE_ADDRESS"):
        _ = allocator.create_arena(VERTEX).allocate(3).device_address


ENDS = {
    "retired": lambda allocator, part, batch: allocator.retire(part),
    "retired with the batch": lambda allocator, part, batch: batch.retire(part, part),
    "freed under the batch": lambda allocator, part, batch: part.free(),
}


@pytest.mark.parametrize("end", ENDS)
def test_a_range_serves_no_other_slice_while_the_device_may_use_it(arena_in_any_memory, end):
    allocator, arena = arena_in_any_memory
    frames, batch = Frames(allocator, 1), allocator.transfers()
    part = arena.allocate(data=b"1" * 256)
    place, found = (part.generation, part.offset), batch.read(part)
    ENDS[end](allocator, part, batch)
    ticket = batch.submit()
    with pytest.raises(StateError, match="has been freed"):
        part.read()
    other = arena.allocate(256)
    assert (other.generation, other.offset) != place
    other.write(b"2" * 256)
    ticket.wait()
    frames.advance()
    assert (found.result(), arena.statistics().slice_count) == (b"1" * 256, 1)
    again = arena.allocate(256)
    assert (again.generation, again.offset) == place


def test_what_is_retired_and_due_comes_before_a_new_buffer(simulate):
    allocator = simulate()
    arena = allocator.create_arena(VERTEX)
    for _ in range(10):
        part, batch = arena.allocate(MIB), allocator.transfers()
        batch.fill(part)
        allocator.retire(part, ticket=(ticket := batch.submit()))
        ticket.wait()
    assert arena.statistics().buffer_count == 1


def test_closing_leaves_what_is_retired_or_in_a_batch_until_it_is_due(simulate):
    allocator = simulate(frames_in_use=1)
    simulator, arena = allocator.device.simulator, allocator.create_arena(VERTEX, name="meshes")
    kept, retired, named = (arena.allocate(MIB, data=b"abcd") for _ in range(3))
    allocator.retire(retired)
    with allocator.transfers() as batch:
        found = batch.read(named, 4)
        arena.close()
        assert allocator.statistics().retired_bytes == 2 * MIB
    assert (found.result(), allocator.statistics().retired_bytes) == (b"abcd", MIB)
    allocator.frame_index = 2
    allocator.trim()
    assert (simulator.buffers, allocator.statistics().arenas) == (0, ())
    for call in (kept.read, lambda: kept.handle, lambda: arena.allocate(1), arena.statistics):
        with pytest.raises(StateError, match='"meshes" has been closed'):
            call()
    arena.close()
    kept.free()


def test_a_slice_never_moves(simulate):
    frames = Frames(simulate())
    allocator = frames.allocator
    allocator.create_buffer(64 * MIB, VERTEX).destroy()
    with allocator.create_buffer(32 * MIB, VERTEX):
        part = allocator.create_arena(VERTEX).allocate(data=b"abcd")
    handle = part.handle
    frames.simulator.set_budget(0, 1)
    assert frames.run(40) == allocator.defragment(algorithm="full", migrate=True).moved == []
    assert (part.handle, part.read()) == (handle, b"abcd")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"movable": True}, "movable"),
        ({"flags": Flags.CAN_BECOME_LOST}, "CAN_BECOME_LOST"),
        ({"flags": Flags.DONT_BIND}, "DONT_BIND"),
        ({"import_fd": 0}, "no import"),
        ({"min_alignment": 12}, "power of two"),
        ({"priority": 2}, "from 0 to 1"),
    ],
)
def test_options_that_no_arena_can_have_are_refused_at_once(simulate, options, cause):
    with pytest.raises(ValueError, match=cause):
        simulate().create_arena(VERTEX, **options)


def test_misuse_is_named(simulate):
    allocator, other = simulate(), simulate()
    arena = allocator.create_arena(VERTEX)
    with pytest.raises(ValueError, match="host-visible"):
        allocator.create_arena(VERTEX, per_frame=True, pool=allocator.create_pool(0))
    with pytest.raises(ValueError, match="at least one flag"):
        allocator.create_arena(0)
    with pytest.raises(ValueError, match="at least 1"):
        arena.allocate(0)
    with pytest.raises(ValueError, match="too large"):
        arena.allocate(1, alignment=2**64 - 1)
    with pytest.raises(TypeError, match=r"allocate\(data="):
        arena.allocate(b"data")
    with pytest.raises(ValueError, match="another allocator"):
        other.retire(arena.allocate(1))
    with pytest.raises(ValueError, match="another allocator"), other.transfers() as batch:
        batch.fill(arena.allocate(1))


@pytest.mark.parametrize("per_frame", [False, True])
@pytest.mark.parametrize("memory", MEMORIES)
def test_a_failure_at_any_driver_call_leaves_no_slice(simulate, memory, per_frame):
    for index in itertools.count():
        allocator = simulate(MEMORIES[memory][0])
        arena = allocator.create_arena(VERTEX, per_frame=per_frame, **MEMORIES[memory][1])
        simulator, made = allocator.device.simulator, []
        simulator.fail("*", after=index, result=-1)
        try:
            made.append(arena.allocate(data=b"abcd"))
        except VmaError:
            assert per_frame or arena.statistics().slice_count == 0
        simulator.clear_failures()
        made.append(arena.allocate(data=b"abcd"))
        assert {part.read() for part in made} == {b"abcd"}
        allocator.validate()
        if not simulator.injected_failures:
            break
    assert index > 2


def test_arenas_show_by_name_in_statistics_dumps_and_leak_reports(tmp_path, capsys):
    with Device.simulated() as device:
        allocator = Allocator(device)
        meshes = allocator.create_arena(VERTEX, name='"meshes"', user_data=[1])
        ring = allocator.create_arena(VERTEX, name="ring", per_frame=True)
        for size in (100, 200):
            meshes.allocate(size)
        allocator.retire(meshes.allocate(50))
        allocator.create_arena(VERTEX, name="tidy").allocate(8).free()
        ring.allocate(64)
        assert (meshes.name, meshes.user_data, allocator.allocations()) == ('"meshes"', [1], [])
        assert allocator.statistics().arenas == (
            ArenaStatistics('"meshes"', False, 1, MIB, 3, 350),
            ArenaStatistics("ring", True, 1, 64 * KIB, 1, 64),
            ArenaStatistics("tidy", False, 1, MIB, 0, 0),
        )
        (path := tmp_path / "dump.json").write_text(allocator.dump(), encoding="utf-8")
        dump = load_dump(path)
        assert [*map(asdict, dump.arenas)] == [*map(asdict, allocator.statistics().arenas)]
        assert "ring (arena)" in {one.name for one in dump.allocations()}
        main(["inspect", str(path)])
        assert '350 B 3 1 MiB 1 "meshes"' in " ".join(capsys.readouterr().out.split())
        with pytest.warns(ResourceWarning, match=r"1 leaked.*meshes.*2 slice\(s\) of 300 bytes"):
            allocator.close()
        assert (device.simulator.buffers, device.simulator.violations) == (0, [])


def test_trim_counts_the_memory_that_goes_with_an_empty_buffer(simulate):
    allocator = simulate()
    allocator.create_arena(VERTEX, flags=Flags.DEDICATED_MEMORY).allocate(8).free()
    assert (allocator.trim(), allocator.statistics().block_bytes) == (MIB, 0)
