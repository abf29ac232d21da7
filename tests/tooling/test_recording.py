"""`Allocator.recording`: a live program's workload, as `pyvma replay` reads it."""

import json
import os
import runpy
from concurrent.futures import ThreadPoolExecutor

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import Allocator, Device, MemoryUsage, StateError
from pyvma._cli import main
from rig.paths import EXAMPLES
from rig.scenarios import (
    KIB,
    MIB,
    READBACK,
    RGBA8,
    STORAGE,
    TEXTURE,
    behind_a_hole,
    free,
    gpu,
    one_block,
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "work.txt"


def lines(path):
    return [line for line in path.read_text().splitlines() if not line.startswith("#")]


def replay(path, capsys):
    capsys.readouterr()
    assert main(["replay", str(path), "--simulate", "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_allocations_resources_and_frames_are_written_in_order(simulate, path):
    allocator = simulate()
    allocator.create_buffer(64, STORAGE).destroy()  # with a block there, the shortcuts could serve
    path.write_text("an older, longer file\n" * 100)
    with allocator.recording(path):
        bare, buffer = allocator.allocate(100, 4), allocator.create_buffer(512, STORAGE)
        allocator.frame_index = 5
        allocator.frame_index = 5
        image = allocator.create_image((16, 16), RGBA8, TEXTURE, flags=Flags.DEDICATED_MEMORY)
        bare.free()
        buffer.destroy()
        image.destroy()
        free(allocator.allocate_pages(2, KIB, 64))
    allocator.allocate(1).free()
    assert lines(path) == [
        *("a 1 100 4 b d", "a 2 512 256 b d", "n", "a 3 1024 256 i d", "f 1", "f 2", "f 3"),
        *("a 4 1024 64 b d", "a 5 1024 64 b d", "f 4", "f 5"),
    ]


@pytest.mark.parametrize("profile", ["discrete", "integrated", "mobile"])
def test_the_access_is_what_was_asked_for_on_any_gpu(simulate, path, profile):
    allocator = simulate(profile)
    with allocator.recording(path):
        for flags in (0, Flags.HOST_ACCESS_SEQUENTIAL_WRITE, Flags.HOST_ACCESS_RANDOM):
            allocator.create_buffer(8, STORAGE, flags=flags)
        for usage in (MemoryUsage.GPU_ONLY, MemoryUsage.CPU_ONLY, MemoryUsage.GPU_TO_CPU):
            allocator.allocate(8, memory_usage=usage)
    assert "".join(line[-1] for line in lines(path)) == "durdur"


def test_what_is_live_comes_first_and_a_later_pool_is_recorded(simulate, path):
    allocator = simulate()
    old = allocator.allocate(10, 2)
    allocator.allocate(20, 2, flags=Flags.HOST_ACCESS_RANDOM)
    lost = allocator.create_lost_allocation()
    with allocator.recording(path):
        free([old, lost])
        allocator.allocate(30, 2, pool=allocator.create_pool(READBACK))
    assert lines(path) == ["a 1 10 2 b d", "a 2 20 2 b r", "f 1", "a 3 30 2 b r"]


def test_an_eviction_is_one_free(simulate, path):
    allocator = simulate()
    pool = one_block(allocator, KIB)
    with allocator.recording(path):
        victim = allocator.allocate(KIB, 1, pool=pool, flags=Flags.CAN_BECOME_LOST)
        allocator.frame_index = 10
        allocator.allocate(KIB, 1, pool=pool, flags=Flags.CAN_MAKE_OTHER_LOST)
        victim.free()
    assert lines(path) == ["a 1 1024 1 b d", "n", "f 1", "a 2 1024 1 b d"]


def test_a_move_is_not_recorded(simulate, path):
    allocator = simulate()
    buffer = behind_a_hole(allocator, lambda pool: allocator.create_buffer(KIB, STORAGE, pool=pool))
    with allocator.recording(path):
        assert allocator.defragment().moved == [buffer.allocation]
        buffer.destroy()
    assert lines(path) == ["a 1 1024 256 b u", "f 1"]


def test_a_migration_is_not_recorded(simulate, path):
    allocator = simulate(gpu([8 * MIB, 64 * MIB], [(0, 1), (1, 6)]))
    with allocator.allocate(8 * MIB, memory_type_bits=1):
        buffer = allocator.create_buffer(KIB, STORAGE)
    with allocator.recording(path):
        assert allocator.defragment(migrate=True, prefer_device_copies=True).moved
        assert buffer.allocation.memory_type == 0
        buffer.destroy()
    assert lines(path) == ["a 1 1024 256 b d", "f 1"]


def test_threads_make_one_valid_workload(simulate, path, capsys):
    allocator = simulate()

    def churn(flags):
        for _ in range(200):
            allocator.create_buffer(KIB, STORAGE, flags=flags).destroy()

    with allocator.recording(path), ThreadPoolExecutor(4) as threads:
        list(threads.map(churn, [0, 0, Flags.HOST_ACCESS_RANDOM, Flags.DEDICATED_MEMORY]))
    report = replay(path, capsys)
    assert (report["allocations"], report["frees"]) == (800, 800)


def test_a_second_recording_must_wait_for_the_first(simulate, path, tmp_path):
    allocator, other = simulate(), tmp_path / "other.txt"
    other.write_text("kept")
    with allocator.recording(path):
        with pytest.raises(StateError, match="already"):
            allocator.recording(other)
        allocator.allocate(8, 1)
    assert other.read_text() == "kept"
    with allocator.recording(other):
        pass
    assert lines(path) == lines(other) == ["a 1 8 1 b d"]


def test_the_file_is_whole_after_an_exception_or_a_close(path):
    with Device.simulated() as device, Allocator(device) as allocator:
        with pytest.raises(KeyError), allocator.recording(path):
            allocator.allocate(8, 1).free()
            allocator.close()
            raise KeyError
        with pytest.raises(StateError, match="closed"):
            allocator.recording(path)
    assert lines(path) == ["a 1 8 1 b d", "f 1"]


def test_a_file_that_cannot_be_made_is_named(simulate, tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        simulate().recording(tmp_path / "absent" / "work.txt")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs /dev/full")
def test_a_full_disk_fails_the_recording_and_no_allocation(simulate):
    allocator, pages = simulate(), []
    with pytest.raises(OSError, match="No space"), allocator.recording("/dev/full"):
        pages = allocator.allocate_pages(5000, 16, 16)
    assert len(pages) == 5000


@pytest.mark.needs_execution
def test_the_demos_recording_replays_to_the_same_peak_of_live_bytes(real_driver, path, capsys):
    demo = runpy.run_path(str(EXAMPLES / "demo.py"))
    scene, peaks = demo["Scene"], []

    def watched(add):
        def add_and_look(self):
            add(self)
            peaks.append(sum(heap.allocation_bytes for heap in self.allocator.budgets()))

        return add_and_look

    scene.add_buffer, scene.add_image = watched(scene.add_buffer), watched(scene.add_image)
    with Device.open() as device:
        demo["run"](device, path)
    report = replay(path, capsys)
    assert report["peak"]["allocation_bytes"] == max(peaks) > 50 * MIB
    assert report["allocations"] == report["frees"] == len(peaks) + 1  # and one sample image
