"""Each driver call fails in turn in a program that moves and slices, with work held back."""

from collections import Counter
from functools import partial

import pytest

import pyvma
from pyvma import AllocationFlags as Flags
from pyvma import MemoryProperty
from pyvma.testing import check_invariants, fail_each_call
from rig.frames import Frames
from rig.machines import missed, tables
from rig.scenarios import KIB, MIB, RGBA8, STORAGE, TEXTURE, gpu, pattern, place

RESULTS = {"host memory": -1, "device memory": -2, "lost": -4}
LOST = RESULTS["lost"]
SIZE = 4 * KIB


def is_local(resource):
    return MemoryProperty.DEVICE_LOCAL in resource.allocation.properties


class Program:
    """It repeats a call that has failed, so every run must end with the same bytes."""

    def __init__(self, allocator, result, counts):
        self.allocator, self.frames = allocator, Frames(allocator)
        self.simulator, self.result, self.counts = self.frames.simulator, result, counts
        self.contents, self.calls_due, self.calls_run = {}, [], []

    def state(self):
        return {it: (it.handle, it.generation, place(it.allocation)) for it in self.contents}

    def step(self, call, *arguments, **options):
        failures, before = self.simulator.injected_failures, self.state()
        try:
            return call(*arguments, **options)
        except pyvma.VmaError:
            if self.simulator.injected_failures == failures:
                raise
        assert call.__name__ != "compact" or self.result == LOST
        assert self.state() == before
        check_invariants(self.allocator, self.contents)
        self.allocator.validate()
        return call(*arguments, **options)

    def move(self, call, *arguments):
        failures, stalls = self.simulator.injected_failures, self.simulator.stalls
        moved = self.step(call, *arguments)
        assert self.simulator.stalls == stalls or self.result == LOST
        self.counts[f"failures in {call.__name__}"] += self.simulator.injected_failures - failures
        return moved

    def buffer(self, size=SIZE, **options):
        buffer = self.step(self.allocator.create_buffer, size, STORAGE, **options)
        self.contents[buffer] = data = pattern(buffer.handle, size)
        self.simulator.write_device(*place(buffer.allocation), data)
        return buffer

    def end(self, resource, call):
        del self.contents[resource]
        self.step(call, resource)

    def resize(self, buffer, size):
        before = place(buffer.allocation)
        self.move(buffer.resize, size)
        self.contents[buffer] = self.contents[buffer][:size]
        is_in_place = place(buffer.allocation) == before
        self.counts["resizes in place" if is_in_place else "resizes that move"] += 1

    def run_frames(self, count, share):
        """With that share of each heap of video memory for its budget."""
        for index, heap in enumerate(self.allocator.device.heaps):
            if heap.flags & 1:
                self.simulator.set_budget(index, max(1, heap.size * share))
        for _ in range(count):
            self.frames.advance()
            was_local = {it: is_local(it) for it in self.contents}
            for it in self.move(self.allocator.compact):
                change = is_local(it) - was_local[it]
                self.counts[{-1: "spills", 0: "compact moves", 1: "restores"}[change]] += 1
                self.calls_due.append(it)
                self.allocator.retire(partial(self.calls_run.append, it))

    def use_arenas(self):
        allocator = self.allocator
        # Memory that is not coherent, if there is any.
        types = allocator.device.memory_types
        visible = [i for i, it in enumerate(types) if it.flags & MemoryProperty.HOST_VISIBLE]
        bits = 1 << min(visible, key=lambda i: types[i].flags & MemoryProperty.HOST_COHERENT)
        plain = self.step(allocator.create_arena, STORAGE)
        ring = self.step(allocator.create_arena, STORAGE, per_frame=True, memory_type_bits=bits)
        with plain, ring:
            kept, freed = (self.step(plain.allocate, data=b"abcdefgh", alignment=12) for _ in "12")
            passing = self.step(ring.allocate, data=b"12345678")

            def gather():
                with allocator.transfers() as batch:
                    batch.copy(passing, kept, 2)
                    batch.fill(freed)
                    return batch.submit()

            ticket = self.step(gather)
            self.step(freed.free)
            self.step(passing.write, b"new", 5)
            self.step(ticket.wait)
            assert (self.step(kept.read), self.step(passing.read)) == (b"12cdefgh", b"12345new")
            self.step(allocator.retire, kept)
        allocator.frame_index += 3
        check_invariants(allocator, [])
        self.counts["failures in arenas"] += self.simulator.injected_failures

    def play(self):
        allocator = self.allocator
        texels = pattern(0, SIZE)
        image = self.step(allocator.create_image, (32, 32), RGBA8, TEXTURE, data=texels)
        self.contents[image] = texels
        cache = self.buffer(priority=0.9)
        pinned = self.buffer(movable=False, flags=Flags.DEDICATED_MEMORY)
        # The second block of this pool can be emptied into the first.
        pool = self.step(allocator.create_pool, cache.allocation.memory_type, block_size=4 * SIZE)
        gap, _, mesh = (self.buffer(size, pool=pool) for size in (2 * SIZE, SIZE, 2 * SIZE))
        self.end(gap, allocator.retire)
        self.resize(cache, SIZE - 1)
        self.resize(cache, 40 * KIB)
        self.run_frames(5, 0)
        self.step(mesh.write, b"new")
        self.contents[mesh] = b"new" + self.contents[mesh][3:]
        image.priority = 1
        self.run_frames(5, 1)
        self.resize(cache, KIB)
        self.end(cache, pyvma.Buffer.destroy)
        self.step(allocator.defragment)
        assert self.step(image.read) == texels and pinned.generation == 0
        self.end(image, allocator.retire)
        self.simulator.latency = 0
        for buffer, data in list(self.contents.items()):
            assert self.simulator.read_device(*place(buffer.allocation), len(data)) == data
            self.end(buffer, pyvma.Buffer.destroy)
        allocator.frame_index += 3
        assert self.calls_run == self.calls_due


def fail_each(profile, result, **settings):
    counts = Counter()
    fail_each_call(
        lambda allocator: Program(allocator, result, counts).play(),
        profile,
        results=[result],
        preferred_block_size=64 * KIB,
        frames_in_use=2,
        **settings,
    )
    states = ["compact moves", "resizes in place", "resizes that move"]
    states += ["spills", "restores"] * (profile["device_type"] == "discrete")
    assert missed(counts, [*states, "failures in compact", "failures in resize"]) == []


@pytest.mark.parametrize("result", RESULTS)
def test_a_failure_at_any_driver_call_loses_nothing_under_the_debug_options(result):
    types = [(0, 11), (1, 6), (1, 10)]
    card = gpu([MIB, MIB], types, extensions=["VK_EXT_memory_budget"], device_type="discrete")
    fail_each(card, RESULTS[result], debug_margin=16, detect_corruption=True, debug_fill=True)


def test_a_failure_at_any_driver_call_loses_nothing_on_any_real_table(shared_data):
    for index, table in enumerate(tables(shared_data).values()):
        fail_each(table, list(RESULTS.values())[index % 3])


@pytest.mark.parametrize("result", RESULTS.values(), ids=RESULTS)
@pytest.mark.parametrize("profile", ["mobile", "discrete"])
@pytest.mark.parametrize("settings", [{}, {"debug_margin": 16, "detect_corruption": True}])
def test_a_failure_at_any_driver_call_loses_no_slice(profile, result, settings):
    counts = Counter()
    fail_each_call(
        lambda allocator: Program(allocator, result, counts).use_arenas(),
        profile,
        results=[result],
        frames_in_use=2,
        **settings,
    )
    assert counts["failures in arenas"] > 10
