"""Live, retired, staging and empty bytes are told apart wherever memory is reported."""

import json
import pickle

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import OutOfDeviceMemoryError
from pyvma._cli import main
from pyvma.dump import Breakdown, parse_dump
from rig.scenarios import KIB, MIB, STORAGE, gpu

SMALL = gpu([64 * MIB, 64 * MIB], [(0, 1), (1, 14)])
EXPECTED = [Breakdown(MIB, 3 * MIB, 0, 40 * MIB), Breakdown(0, 0, 2 * MIB, 0)]


def breakdown(it):
    return Breakdown(it.live_bytes, it.retired_bytes, it.staging_bytes, it.empty_bytes)


@pytest.fixture
def allocator(simulate):
    allocator, own = simulate(SMALL), {"flags": Flags.DEDICATED_MEMORY}
    allocator.create_buffer(MIB, STORAGE, name="weights", **own).write(b"data")
    allocator.retire(allocator.allocate(3 * MIB, name="old", **own))
    allocator.create_pool(0, block_size=20 * MIB, min_blocks=2)
    return allocator


def test_in_statistics_and_dumps(allocator):
    assert list(map(breakdown, allocator.statistics().heaps)) == EXPECTED
    assert breakdown(allocator.statistics()) == Breakdown(MIB, 3 * MIB, 2 * MIB, 40 * MIB)
    assert [heap.breakdown for heap in parse_dump(allocator.dump(False)).heaps] == EXPECTED
    names = {one.name for one in parse_dump(allocator.dump()).allocations()}
    assert names == {"weights", "old (retired)"}


def test_in_a_pickle_and_one_without_them_still_loads(allocator):
    total = allocator.statistics()
    assert breakdown(pickle.loads(pickle.dumps(total))) == breakdown(total)
    state, older = total.__getstate__(), object.__new__(type(total))
    older.__setstate__(state[:12] + state[16:])
    assert (older, older.live_bytes) == (total, 0)


def test_in_inspect(allocator, tmp_path, capsys):
    path = tmp_path / "dump.json"
    path.write_text(allocator.dump(), encoding="utf-8")
    main(["inspect", str(path)])
    rows = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "0 1 MiB 3 MiB 0 B 40 MiB 0 B" in rows
    main(["inspect", str(path), "--json"])
    assert json.loads(capsys.readouterr().out)["heaps"][1]["breakdown"]["staging_bytes"] == 2 * MIB


def test_in_the_error_for_a_request_beyond_the_heap(allocator):
    with pytest.raises(OutOfDeviceMemoryError) as caught:
        allocator.allocate(128 * MIB, memory_type_bits=1)
    message = str(caught.value)
    assert f"{128 * MIB} bytes exceed the size of heap 0, {64 * MIB}" in message
    assert f"{MIB} are live, {3 * MIB} retired, 0 staging and {40 * MIB} in empty" in message
    assert "split it" in message and "defragment" not in message


def test_staging_in_borrowed_space_is_not_taken_for_retired(simulate):
    allocator = simulate(gpu([64 * MIB, MIB], [(0, 1), (1, 14)]))
    buffer = allocator.create_buffer(KIB, STORAGE)
    with allocator.transfers() as batch:
        batch.write(buffer, bytes(KIB))
        assert breakdown(allocator.statistics().heaps[1]) == Breakdown(0, 0, KIB, 0)


@pytest.mark.parametrize("is_under_way", [False, True])
def test_a_recording_has_the_staging(simulate, tmp_path, is_under_way):
    allocator, path = simulate(SMALL), tmp_path / "workload.txt"
    buffer, batch = allocator.create_buffer(KIB, STORAGE), allocator.transfers()
    if is_under_way:
        batch.write(buffer, b"data")
    with allocator.recording(path), batch:
        batch.write(buffer, b"data")
    staged, freed = path.read_text(encoding="utf-8").splitlines()[2:]
    assert (staged.split()[:3], freed) == (["a", "2", str(2 * MIB)], "f 2")
