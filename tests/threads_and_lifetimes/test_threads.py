"""Eight threads on the same pools: no deadlock and no torn data."""

import contextlib
import ctypes
import json
import random
import sys
import threading
import time
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import (
    Allocator,
    Device,
    MemoryProperty,
    OutOfDeviceMemoryError,
    StateError,
    VirtualBlock,
)
from rig.child_process import assert_clean, attempt, in_child, run_python
from rig.intercepts import WAIT, intercepted
from rig.machines import SCALE, missed, tables
from rig.scenarios import (
    COPYABLE,
    DEVICE,
    KIB,
    MIB,
    NON_COHERENT,
    STORAGE,
    assert_disjoint,
    one_block,
    place,
)

THREADS = 8
CALLED = []


def together(work):
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(THREADS) as executor:
        return list(executor.map(work, range(THREADS)))


def end_frame(allocator, rng, counts):
    """What a renderer does between frames, while the budget comes and goes."""
    device = allocator.device
    if device.simulator:
        device.simulator.end_frame()
        if rng.random() < 0.2:
            budget = rng.choice([1, device.heaps[0].size])
            for heap in [i for i, heap in enumerate(device.heaps) if heap.flags & 1]:
                device.simulator.set_budget(heap, budget)
    allocator.frame_index += 1
    for _ in allocator.compact(max_bytes=rng.choice([None, 4 * KIB])):
        counts["compact moves"] += 1
        # It may run on any thread, and appending to a list is atomic.
        allocator.retire(partial(CALLED.append, None))


def resize(buffer, data, rng, counts):
    """Returns the new contents."""
    size, before = rng.randrange(1, 6 * KIB), place(buffer.allocation)
    buffer.resize(size)
    counts["resizes in place" if place(buffer.allocation) == before else "resizes that move"] += 1
    tail = rng.randbytes(max(0, size - len(data)))
    buffer.write(tail, min(size, len(data)))
    return data[:size] + tail


def pin(allocator, buffer, rng, counts):
    buffer.movable, buffer.priority = False, rng.random()
    before = buffer.generation, place(buffer.allocation)
    end_frame(allocator, rng, counts)
    assert (buffer.generation, place(buffer.allocation)) == before
    buffer.movable = True


def arenas_in(allocator, pools):
    """Each with whether it is per-frame. The last pool is host-visible."""
    kinds = [*((pool, False) for pool in pools), (pools[-1], True), (None, True)]
    return [(allocator.create_arena(STORAGE, pool=pool, per_frame=it), it) for pool, it in kinds]


def use_slices(allocator, arenas, slices, rng, counts):
    """Its neighbours in each arena are other threads' slices, and any thread may end a frame."""
    (arena, per_frame), data = rng.choice(arenas), rng.randbytes(rng.randrange(1, 300))
    try:
        part = arena.allocate(data=data, alignment=rng.choice([1, 12]))
        with allocator.transfers() as batch:
            batch.fill(part, 0, size=len(data) // 2)
            data = bytes(len(data) // 2) + data[len(data) // 2 :]
            found = batch.read(part)
            if is_freed := not per_frame and rng.random() < 0.3:
                part.free()
            batch.submit()
        assert found.result() == data
        assert is_freed or part.read() == data
    except StateError as error:
        if not (per_frame and "its frame is due" in str(error)):
            raise
        return
    counts[
        "per-frame slices" if per_frame else "freed under a batch" if is_freed else "slices"
    ] += 1
    if not (per_frame or is_freed):
        slices[part] = data
    if len(slices) > 3:
        part = rng.choice([*slices])
        assert part.read() == slices.pop(part)
        rng.choice([allocator.retire, type(part).free])(part)


def churn(allocator, pools, cache, arenas, seed, turns):
    """Each thread checks its own buffers, while the others move and evict them."""
    rng, mine, slices, counts = random.Random(seed), {}, {}, Counter()
    for _ in range(turns):
        pool, size = rng.choice(pools), rng.randrange(1, 3 * KIB)
        buffer = allocator.create_buffer(size, STORAGE, pool=pool if rng.random() < 0.7 else None)
        mine[buffer] = rng.randbytes(size)
        buffer.write(mine[buffer])
        buffer = rng.choice([*mine])
        assert buffer.read() == mine[buffer]
        is_local = MemoryProperty.DEVICE_LOCAL in buffer.allocation.properties
        if buffer.allocation.user_data not in (None, is_local):
            counts["restores" if is_local else "spills"] += 1
        buffer.allocation.user_data = is_local
        match rng.randrange(14):
            case 0:
                allocator.defragment(prefer_device_copies=rng.random() < 0.5)
            case 1:
                json.loads(allocator.dump())
                allocator.budgets(), allocator.trim(), allocator.validate()
                allocator.collect(), allocator.allocations()
            case 2 | 3 if buffer.allocation.pool is pools[-1]:
                mine[buffer] = rng.randbytes(buffer.size)
                with buffer.map() as view:
                    view[:] = mine[buffer]
                    buffer.flush()
            case 4 | 5:
                allocator.frame_index += 1
                flags = Flags.CAN_BECOME_LOST | Flags.CAN_MAKE_OTHER_LOST
                with (
                    contextlib.suppress(OutOfDeviceMemoryError, StateError),
                    allocator.allocate(2 * KIB, pool=cache, flags=flags) as entry,
                ):
                    entry.write(bytes([seed]) * 2 * KIB)
                    cache.make_allocations_lost()
                    assert entry.read() == bytes([seed]) * 2 * KIB
            case 6 | 7:
                end_frame(allocator, rng, counts)
            case 8 | 9:
                mine[buffer] = resize(buffer, mine[buffer], rng, counts)
            case 10:
                pin(allocator, buffer, rng, counts)
            case 11 | 12:
                use_slices(allocator, arenas, slices, rng, counts)
        if len(mine) > 8:
            buffer = rng.choice([*mine])
            assert buffer.read() == mine.pop(buffer)
            rng.choice([allocator.retire, type(buffer).destroy])(buffer)
    for buffer, data in mine.items():
        assert buffer.read() == data
        buffer.destroy()
    for part, data in slices.items():
        assert part.read() == data
        part.free()
    return counts


def stress(device, memory_types, turns):
    """Returns how often the threads have met each kind of move."""
    CALLED.clear()
    if device.simulator:
        device.simulator.latency = 2
    with Allocator(device, frames_in_use=2) as allocator:
        pools = [allocator.create_pool(index, block_size=16 * KIB) for index in memory_types]
        cache = one_block(allocator, 4 * KIB, memory_types[-1])
        arenas = arenas_in(allocator, pools)
        work = partial(churn, allocator, pools, cache, arenas, turns=turns)
        counts = sum(together(work), Counter())
        allocator.validate()
        # This waits for the copies that are still held.
        allocator.trim()
        allocator.frame_index = 2**32
        assert not any(arena.slice_count for arena in allocator.statistics().arenas)
        # This releases the arenas' buffers, which are empty now.
        allocator.trim()
        assert allocator.statistics().allocation_count == 0
        assert len(CALLED) == counts["compact moves"]
    return counts


@in_child
def test_threads_share_pools_on_the_simulator():
    device = Device.simulated("mobile")
    counts = stress(device, [DEVICE, NON_COHERENT], 150)
    assert missed(counts, ["slices", "per-frame slices", "freed under a batch"]) == []
    assert_clean(device)


def stress_tables(folder):
    for name, table in tables(Path(folder)).items():
        print(name)
        device, counts = Device.simulated(table), Counter()
        kinds = [entry.flags for entry in device.memory_types]
        local = next(i for i, flags in enumerate(kinds) if flags & MemoryProperty.DEVICE_LOCAL)
        visible = next(i for i, flags in enumerate(kinds) if flags & MemoryProperty.HOST_VISIBLE)
        states = ["compact moves", "resizes in place", "resizes that move"]
        states += ["spills", "restores"] * (device.device_type == "discrete")
        # The threads' order is not seeded, so it goes on until they have met each state.
        for _ in range(20):
            counts += stress(device, [local, visible], 25 * SCALE)
            assert_clean(device)
            if not missed(counts, states):
                break
        assert missed(counts, states) == [], counts


def test_threads_move_each_others_buffers_on_every_real_table(shared_data):
    program = (
        f"import sys, {Path(__file__).parent.name}.test_threads as t; t.stress_tables(sys.argv[1])"
    )
    assert len(run_python(program, str(shared_data)).split()) >= 22


@pytest.mark.parametrize("step", ["write", "read"])
def test_an_access_waits_for_a_move_that_began_while_it_was_waiting(simulate, step):
    device, movers = simulate().device, []

    def wait(real, *arguments):
        while arguments[-1] and movers:
            with ThreadPoolExecutor(1) as executor:
                executor.submit(movers.pop()).result()
        return real(*arguments)

    with intercepted(device, {"vkWaitForFences": (WAIT, wait)}) as allocator:
        buffer = allocator.create_buffer(4, STORAGE | COPYABLE, flags=Flags.HOST_ACCESS_RANDOM)
        device.simulator.latency = 2
        batch = allocator.transfers()
        batch.fill(buffer, b"fill")
        batch.submit()
        movers.append(partial(buffer.resize, 8 * MIB))
        if step == "write":
            buffer.write(b"last")
        assert (buffer.read(4), buffer.generation) == (b"last" if step == "write" else b"fill", 1)


@pytest.mark.needs_execution
@in_child
def test_threads_share_pools_and_the_queue_on_the_real_driver(real_driver):
    with Device.open(validation=True) as device:
        stress(device, [0, 0], 60)
    assert device.validation_messages == [], device.validation_messages[:3]


@in_child
def test_reads_and_writes_of_one_buffer_are_never_torn():
    with Allocator(Device.simulated("mobile")) as allocator:
        for flags in (0, Flags.HOST_ACCESS_RANDOM):
            with allocator.create_buffer(64 * KIB, STORAGE, flags=flags) as buffer:

                def work(seed, buffer=buffer):
                    for _ in range(30):
                        buffer.write(bytes([seed]) * buffer.size)
                        data = buffer.read()
                        assert data == data[:1] * buffer.size

                together(work)


@in_child
def test_whoever_sees_a_pool_empty_may_close_it():
    with Allocator(Device.simulated()) as allocator:
        for _ in range(40):
            pool, lock = allocator.create_pool(0, block_size=KIB), threading.Lock()
            pages = allocator.allocate_pages(THREADS, KIB, pool=pool)

            def work(index, pool=pool, lock=lock, pages=pages):
                pages[index].free()
                with lock:
                    if (statistics := attempt(pool.statistics)) and not statistics.allocation_count:
                        return pool.close() is None
                return False

            assert sum(together(work)) == 1
            assert_clean(allocator.device)


@in_child
def test_an_allocator_may_be_closed_while_other_threads_use_it():
    warnings.simplefilter("ignore", ResourceWarning)
    for delay in range(20):
        allocator = Allocator(Device.simulated("mobile"))
        pools = [allocator.create_pool(index, block_size=8 * KIB) for index in (0, NON_COHERENT)]
        arenas = arenas_in(allocator, pools)

        def work(seed, allocator=allocator, pools=pools, arenas=arenas, delay=delay):
            if seed > 1:
                with contextlib.suppress(StateError):
                    churn(allocator, pools, pools[1], arenas, seed, 10**9)
            time.sleep(delay / 1000)
            while "closed" not in repr(allocator):
                attempt(allocator.close)

        together(work)
        assert_clean(allocator.device)
        allocator.device.close()


@in_child
def test_threads_share_a_virtual_block():
    block = VirtualBlock(1 << 20)

    def work(_):
        made = [block.allocate(size) for size in range(1, 200)]
        for allocation in made[::2]:
            allocation.free()
        block.validate()
        return made[1::2]

    assert_disjoint(allocation for made in together(work) for allocation in made)


@in_child
def test_a_driver_that_calls_python_does_not_deadlock_with_a_getter():
    """A caller's debug callback runs inside driver calls, as this vkAllocateMemory does."""
    owner, pointer = Device.simulated(), ctypes.c_void_p
    lookup = ctypes.CFUNCTYPE(pointer, pointer, ctypes.c_char_p)
    allocate = ctypes.CFUNCTYPE(ctypes.c_int, *[pointer] * 4)
    of_instance = lookup(owner.simulator.get_instance_proc_addr)
    of_device = lookup(of_instance(owner.instance, b"vkGetDeviceProcAddr"))
    real_allocate = allocate(of_device(owner.handle, b"vkAllocateMemory"))

    def replacing(find, name, function):
        address = ctypes.cast(function, pointer).value
        return lookup(lambda handle, asked: address if asked == name else find(handle, asked))

    slow = allocate(lambda *arguments: time.sleep(0.001) or real_allocate(*arguments))
    inner = replacing(of_device, b"vkAllocateMemory", slow)
    outer = replacing(of_instance, b"vkGetDeviceProcAddr", inner)
    handles = owner.instance, owner.physical_device, owner.handle
    device = Device.from_handles(*handles, api_version=(1, 3), get_instance_proc_addr=outer)
    with Allocator(device) as allocator, allocator.create_pool(0) as pool:

        def work(_):
            for _ in range(10):
                with allocator.create_buffer(16, STORAGE, pool=pool, flags=1) as buffer:
                    assert (buffer.size, buffer.allocation.offset, pool.name) == (16, 0, None)
                    assert repr(allocator) and not buffer.allocation.is_freed

        together(work)
    assert_clean(owner)
