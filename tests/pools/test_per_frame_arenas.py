"""A per-frame arena needs no free, no flush and no size, and spares the frames in flight."""

import collections
import random

import pytest

from pyvma import BufferUsage, StateError
from rig.frames import Frames
from rig.scenarios import BAR, KIB, MIB, NON_COHERENT, pattern

UNIFORM = BufferUsage.UNIFORM_BUFFER
MEMORIES = [("discrete", 0), ("mobile", 1 << NON_COHERENT)]


def ring_in(allocator, bits=0, usage=UNIFORM):
    return allocator.create_arena(usage, per_frame=True, memory_type_bits=bits, name="ring")


def test_it_is_in_video_memory_that_the_host_can_write(simulate):
    allocator = simulate()
    ring_in(allocator).allocate(data=b"abcd")
    assert allocator.statistics().memory_types[BAR].allocation_count == 1
    assert allocator.device.simulator.calls["vkQueueSubmit"] == 0


@pytest.mark.parametrize("in_flight", [0, 1, 3])
@pytest.mark.parametrize(("profile", "bits"), MEMORIES)
def test_the_device_sees_each_frames_bytes_however_the_frames_vary(
    simulate, profile, bits, in_flight
):
    allocator, draw = simulate(profile, frames_in_use=in_flight), random.Random(in_flight)
    frames, ring = Frames(allocator, in_flight), ring_in(allocator, bits)
    alive, readbacks = collections.deque(maxlen=in_flight + 1), []
    for frame in range(60):
        frames.advance()
        count = draw.choice([0, 1, 5, 5, 5, 80])
        data = [pattern(frame * 100 + n, draw.randint(1, 5000)) for n in range(count)]
        alive.append({ring.allocate(data=one): one for one in data})
        batch = allocator.transfers()
        readbacks += [(batch.read(part), one) for part, one in list(alive[-1].items())[::7]]
        batch.submit()
        if frame % 10 == 0:
            assert all(part.read() == one for made in alive for part, one in made.items())
        assert ring.statistics().slice_count == sum(map(len, alive))
    allocator.trim()
    assert all(found.result() == one for found, one in readbacks)


def test_a_slice_ends_when_its_frame_is_due_and_no_sooner(simulate):
    allocator = simulate(frames_in_use=2)
    allocator.frame_index = 10
    ring = ring_in(allocator)
    part = ring.allocate(data=b"abcd")
    for end in (part.free, lambda: allocator.retire(part)):
        with pytest.raises(StateError, match='"ring" is per-frame'):
            end()
    for frame in (10, 11, 0, 12):
        allocator.frame_index = frame
        ring.allocate(data=b"other")
        assert part.read() == b"abcd"
    for frame in (13, 10):
        allocator.frame_index = frame
        ring.allocate(data=b"other")
        for use in (part.read, lambda: part.offset, lambda: part.write(b"x")):
            with pytest.raises(StateError, match="its frame is due"):
                use()


def test_a_slice_that_a_batch_names_keeps_its_bytes_beyond_its_frame(simulate):
    allocator = simulate()
    ring = ring_in(allocator)
    with allocator.transfers() as batch:
        found = batch.read(ring.allocate(data=b"abcd"))
        for frame in range(1, 100):
            allocator.frame_index = frame
            ring.allocate(data=b"efgh")
    assert (found.result(), ring.statistics().buffer_count) == (b"abcd", 2)


@pytest.mark.parametrize("count", [1, 3000])
@pytest.mark.parametrize(("profile", "bits"), MEMORIES)
def test_a_steady_frame_makes_no_driver_call_but_a_flush(simulate, profile, bits, count):
    allocator = simulate(profile, frames_in_use=2)
    simulator, ring, buffers = allocator.device.simulator, ring_in(allocator, bits), []
    for frame in range(80 if count == 1 else 12):
        allocator.frame_index = frame
        calls = simulator.calls
        for _ in range(count):
            ring.allocate(data=bytes(64))
        ring.allocate(64).write(bytes(64))
        made = simulator.calls - calls
        assert frame < 4 or made == ({"vkFlushMappedMemoryRanges": count + 1} if bits else {})
        buffers.append(ring.statistics().buffer_count)
    assert len(set(buffers[3:])) == 1


def test_it_grows_for_a_spike_and_shrinks_after_it(simulate):
    allocator = simulate(frames_in_use=2)
    ring, held = ring_in(allocator, usage=BufferUsage.VERTEX_BUFFER), []
    for frame in range(100):
        allocator.frame_index = frame
        for _ in range(2000 if frame == 10 else 2):
            ring.allocate(16 * KIB)
        held.append(ring.statistics().buffer_bytes)
    assert 31 * MIB < max(held) < 100 * MIB
    assert max(held[:10]) < max(held[80:]) * 8 <= 16 * MIB


def test_writing_waits_for_no_earlier_work_but_a_batch_that_names_the_slice(simulate):
    frames = Frames(simulate(frames_in_use=2))
    allocator, simulator, ring = frames.allocator, frames.simulator, ring_in(frames.allocator)
    named, batch = ring.allocate(data=b"abcd"), allocator.transfers()
    assert batch.command_buffer
    found = batch.read(named)
    batch.submit()
    stalls = simulator.stalls
    ring.allocate(data=b"efgh").write(b"ij")
    assert simulator.stalls == stalls
    named.write(b"klmn")
    assert found.result() == b"abcd"
