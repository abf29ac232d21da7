"""Eight threads on the same pools: no deadlock and no torn data."""

import contextlib
import ctypes
import json
import random
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import Allocator, Device, OutOfDeviceMemoryError, StateError, VirtualBlock
from rig.child_process import assert_clean, attempt, in_child
from rig.scenarios import DEVICE, KIB, NON_COHERENT, STORAGE, assert_disjoint, one_block

THREADS = 8


def together(work):
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(THREADS) as executor:
        return list(executor.map(work, range(THREADS)))


def churn(allocator, pools, cache, seed, turns):
    """Each thread checks its own buffers, while the others move and evict them."""
    rng, mine = random.Random(seed), {}
    for _ in range(turns):
        pool, size = rng.choice(pools), rng.randrange(1, 3 * KIB)
        buffer = allocator.create_buffer(size, STORAGE, pool=pool)
        mine[buffer] = rng.randbytes(size)
        buffer.write(mine[buffer])
        buffer = rng.choice([*mine])
        assert buffer.read() == mine[buffer]
        match rng.randrange(8):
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
        if len(mine) > 8:
            buffer = rng.choice([*mine])
            assert buffer.read() == mine.pop(buffer)
            rng.choice([allocator.retire, type(buffer).destroy])(buffer)
    for buffer, data in mine.items():
        assert buffer.read() == data
        buffer.destroy()


def stress(device, memory_types, turns):
    with Allocator(device) as allocator:
        pools = [allocator.create_pool(index, block_size=16 * KIB) for index in memory_types]
        cache = one_block(allocator, 4 * KIB, memory_types[-1])
        together(lambda seed: churn(allocator, pools, cache, seed, turns))
        allocator.validate()
        allocator.frame_index = 2**32
        assert allocator.statistics().allocation_count == 0


@in_child
def test_threads_share_pools_on_the_simulator():
    device = Device.simulated("mobile")
    stress(device, [DEVICE, NON_COHERENT], 150)
    assert_clean(device)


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

        def work(seed, allocator=allocator, pools=pools, delay=delay):
            if seed > 1:
                with contextlib.suppress(StateError):
                    churn(allocator, pools, pools[1], seed, 10**9)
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
